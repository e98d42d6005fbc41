import control as ct
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import reachsec as rs
from tests.reference import physical_loop, plants
from tests.reference.generated_logs import halves, heater_reach, lag, run
from tests.reference.physical_loop import reach

SIGNALS = ["Q1", "Q2"], ["T1", "T2"]


def identified(plant, log, *order, **options):
    return rs.Plant.identify(log, plant.input_labels, plant.output_labels, *order, **options)


@pytest.mark.slow
@pytest.mark.usefixtures("_logs")
@pytest.mark.filterwarnings("ignore:.*has glitches", "ignore:the log does not show")
@pytest.mark.parametrize(
    ("name", "most"), [("offset_free", [0.055, 0.116]), ("prbs", [0.063, 0.099])]
)
def test_real_logs(name, most):
    first, second = halves(name)
    observer = rs.LuenbergerObserver.kalman(rs.Plant.identify(first, *SIGNALS))
    assert (np.sqrt(np.mean(observer.residuals(second) ** 2, 1)) <= most).all()
    detector = rs.ChiSquaredDetector(observer, 0.01).calibrate(first)
    assert 0.01 / 1.5 < detector.monitor(second).alarm_rate < 0.015
    if name == "offset_free":
        assert observer.diagnose(second).simulation_fit.min() >= 0.9
        assert 7 < heater_reach(detector) < 10


@pytest.mark.usefixtures("_logs")
def test_the_glitch_of_a_real_log_does_not_loosen_the_detector():
    detector = rs.ChiSquaredDetector(plants.logged_observer("prbs"), 0.01)
    with pytest.warns(UserWarning, match="glitches"):
        calibrated = detector.calibrate(halves("prbs")[0])
    assert heater_reach(calibrated) + detector.observer.plant.operating_point[
        "T1"
    ] == pytest.approx(60.0, abs=0.2)


@pytest.mark.usefixtures("_logs")
def test_a_real_log_of_feedback_alone_is_refused():
    with pytest.raises(rs.ModelError, match="feedback alone moves 'Q1'.*set points"):
        rs.Plant.identify(halves("lqg")[0], *SIGNALS)


def known_plant(seed):
    rng = np.random.default_rng(seed)
    n = 1 + seed % 6
    m = 1 + (n > 2)
    T = np.eye(n) + 0.3 * rng.normal(size=(n, n))
    F = T @ np.diag(np.r_[0.98, rng.uniform(0.6, 0.96, n - 1)]) @ np.linalg.inv(T)
    gains = [0]
    while not 1 < gains[-1] <= gains[0] < 5:  # a loop on a gain that is nearly singular is fragile
        G = 0.1 * rng.normal(size=(n, m))
        C = rng.normal(size=(m, n))
        gains = scipy.linalg.svdvals(C @ np.linalg.solve(np.eye(n) - F, G))
    plant = rs.Plant.from_matrices(F, G, C, 0.002, 0.02, dt=1)
    K = np.linalg.inv(C @ np.linalg.solve(np.eye(n) - F, G))
    while abs(np.linalg.eigvals(F - G @ K @ C)).max() > 0.985 or np.linalg.norm(K, 2) > 3:
        K /= 2
    return plant, K


def reach_on(true, controller, detector, steps=3000):
    """By direct sums: forged residuals drive the model's estimate, and the true plant follows."""
    model = detector.observer.plant
    L = detector.observer.gain
    forged = physical_loop.root(detector.residual_covariance * detector.threshold)
    m = model.noutputs
    estimator = ct.ss(model.F, np.c_[model.G, L], model.C, np.c_[model.D, np.eye(m)], 1)
    # From the residual to the command, and on to the first true output.
    to_reading = ct.feedback(estimator, np.eye(2 * m, m) * controller)[:, m:]
    whole = true.sys[0, :] * controller * to_reading
    row = whole.C[0]
    attack = 0.0
    for _ in range(steps):
        attack = attack + np.linalg.norm(row @ whole.B @ forged)
        row = row @ whole.A
    spread = scipy.linalg.solve_discrete_lyapunov(true.F, true.process_noise)
    return attack + scipy.stats.norm.isf(1e-6) * np.sqrt(true.C[0] @ spread @ true.C[0])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the log does not show")
def test_the_reach_from_a_log_is_that_on_the_true_plant():
    ratios = []
    for seed in range(20):
        true, K = known_plant(seed)
        log = run(true, 4000, seed, hold=40, feedback=K if seed % 2 else None)
        if seed % 5 == 2:
            log = log.mask(
                np.random.default_rng(seed).random(log.shape)
                < 0.1 * log.columns.str.startswith("y")
            )
        model = identified(true, log, sensor_noise=true.sensor_noise)
        detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(model), 0.01)
        pi = ct.ss(np.eye(len(K)), np.eye(len(K)), 0.01 * K, K, 1)
        analysis = rs.HiddenAttackAnalysis(detector, controller=rs.Controller.output_feedback(pi))
        ratios.append(reach(analysis, "y[0]") / reach_on(true, pi, detector))
    assert np.sum(abs(np.array(ratios) - 1) < 0.1) >= 18, ratios
    assert min(ratios) >= 0.95


def step_response(plant, count=120):
    return ct.step_response(plant.sys, np.arange(count) * plant.dt).outputs


@pytest.mark.parametrize(
    ("denominator", "feedback"),
    [([1, -0.9] + [0] * 12, None), ([1, -1.8, 0.8], 0.1), ([1, -1.02], 3.0)],
    ids=["dead time", "integrator", "unstable"],
)
@pytest.mark.filterwarnings("ignore:the model is unstable", "ignore:the log does not show")
def test_awkward_dynamics(denominator, feedback):
    sys = ct.ss(ct.tf([0.1], denominator, 1))
    true = rs.Plant(sys, 0.01 * sys.B @ sys.B.T, 0.01)
    log = run(true, 4000, hold=60, feedback=feedback and np.array([[feedback]]))
    fitted_step, wanted = (step_response(x, 40) for x in (identified(true, log), true))
    assert_allclose(fitted_step, wanted, atol=0.05 * wanted.max())


def test_an_order_too_low_for_the_dead_time_is_named():
    true = rs.Plant(ct.tf([0.1], [1, -0.9] + [0] * 12, 1), 1e-4, 0.01)
    with pytest.warns(UserWarning, match="12 samples late.*order=2"):
        identified(true, run(true, 3000, hold=30), 2)


def test_a_plant_with_no_inputs():
    true = rs.Plant.from_matrices([[0.9, 0.3], [-0.3, 0.9]], None, [[1, 0]], 0.1, 0.05, dt=0.5)
    model = rs.Plant.identify(run(true, 4000), None, "y[0]")
    assert (model.nstates, model.ninputs, model.dt) == (2, 0, 0.5)
    assert_allclose(np.poly(model.F), np.poly(true.F), atol=0.02)


@given(st.integers(0, 10**6))
@settings(max_examples=3)
def test_units_and_offsets_do_not_matter(seed):
    true = known_plant(2)[0]
    rng = np.random.default_rng(seed)
    log = run(true, 1500, seed)
    units = 10 ** rng.uniform(-6, 6, 4)
    original, rescaled = (identified(true, x, 3) for x in (log, (log + 300) * units))
    expected = step_response(original) * (units[2:, None] / units[:2])[..., None]
    assert_allclose(step_response(rescaled), expected, rtol=1e-3)
    level = original.operating_point["y[1]"]
    assert rescaled.operating_point["y[1]"] == pytest.approx((level + 300) * units[3], rel=1e-5)


def test_the_given_point_and_ranges_are_kept():
    true = run(lag(), 2000)
    point = {"u[0]": 0, "y[0]": 0}
    ranges = {"u[0]": (-5, 5)}
    model = identified(
        lag(), true.assign(**{"u[0]": 3 * true["u[0]"]}), operating_point=point, input_range=ranges
    )
    assert model.input_range == ranges
    assert model.state_labels == ["z[0]"]  # or a true plant's x[0] would be taken for it
    assert model.operating_point.items() >= point.items()
    assert model.sys.dcgain() == pytest.approx(2, rel=0.03)


@pytest.mark.parametrize(
    ("log", "order", "message"),
    [
        (run(lag(), 500, size=0.0), None, "'u.0.' never moves.*steps"),
        (run(lag(), 3000, size=0.0, feedback=np.eye(1)), None, "feedback alone.*set points"),
        (run(lag(), 60, hold=5), 8, "60 samples.*order 8 takes 135"),
        (run(lag(), 60), 21, "order: 21 is past the limit of 20"),
    ],
)
def test_logs_that_show_no_model_are_refused(log, order, message):
    with pytest.raises(rs.ModelError, match=message):
        identified(lag(), log, order)


def test_a_model_that_explains_little_is_named():
    log = run(lag(), 2000).assign(**{"y[0]": np.random.default_rng(5).normal(size=2000)})
    with pytest.warns(UserWarning, match="explains little"):
        identified(lag(), log)


def test_diagnose_tells_a_wrong_model_from_wrong_noise():
    log = run(lag(), 4000)
    kalman = rs.LuenbergerObserver.kalman
    noise = kalman(lag(1e-5)).diagnose(log)
    assert "fit_noise" in noise.advice[0]
    assert noise.simulation_fit[0] > 0.9
    for gain in 0.0, 0.03:
        with pytest.warns(UserWarning, match="far beyond the model"):
            model = kalman(rs.Plant.from_matrices(0.97, gain, 1, 0.002, 0.03, dt=1)).diagnose(log)
        assert "the model is at fault" in model.advice[0]
        assert model.simulation_fit[0] == pytest.approx(gain / 0.06, abs=0.05)
        assert abs(model.autocorrelation[0]) <= 1
    drawn = noise.plot().axes.flat[0].get_lines()
    assert_allclose(drawn[0].get_ydata(), log["y[0]"])
    assert np.std(drawn[1].get_ydata() - log["y[0]"]) < 0.3
