import functools
import itertools

import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import reachsec as rs
from reachsec.design.gain.limit_ratio import RoomObjective
from reachsec.design.gain.volume import VolumeObjective
from reachsec.threats.limits import as_limits
from tests.reference import brute_force
from tests.reference.disturbed_plants import TANK_PI, disturbed_plant, drained_tank, servo

RISK = 1e-6
RATE = 0.01
LIMITS = {"y[1]": (None, 30)}


def at_gain(plant, L, **options):
    """Return the analysis of a freshly tuned chi-squared detector at a gain."""
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver(plant, L), RATE)
    return rs.HiddenAttackAnalysis(detector, **options)


def under_servo(plant, **options):
    return {"controller": servo(plant), "set_points": {"aim": (-3, 1)}, **options}


def assert_is_slope(gradient, log_size, L, length, tolerance):
    step = length * np.random.default_rng(0).normal(size=L.shape)
    change = (log_size(L + step) - log_size(L - step)) / 2
    scale = np.linalg.norm(gradient) * np.linalg.norm(step)
    assert np.vdot(gradient, step) == pytest.approx(change, abs=tolerance * scale)


@pytest.mark.parametrize(
    ("sensors", "question", "tolerance"),
    [
        (None, {"risk": RISK}, 1e-3),
        (["y[0]", "y[1]"], {"p": 0.9}, 1e-3),
        (None, {"p": 0.9999}, 1e-3),
        (["y[0]", "feed"], {"risk": RISK}, 0.03),
    ],
)
def test_the_objective_for_limits_is_the_retuned_ratio(sensors, question, tolerance):
    plant = disturbed_plant(1, units=(1e4, 1e-3, 1))
    options = under_servo(plant, attacked_sensors=sensors, horizon=6, attack_mean=0)
    kalman_gain = rs.LuenbergerObserver.kalman(plant).gain
    analysis = at_gain(plant, kalman_gain, **options)
    study = analysis._study(question.get("p"), "state", question.get("risk"))

    def log_ratio(L):
        return np.log(at_gain(plant, L, **options).safety(LIMITS, **question).ratios[0])

    L = 0.7 * kalman_gain
    point = RoomObjective(study, as_limits(LIMITS, study))(L)
    assert point.value == pytest.approx(log_ratio(L), abs=tolerance / 10)
    assert_is_slope(point.gradient, log_ratio, L, tolerance / 3, tolerance)


def test_the_gain_moves_what_the_disturbances_leave_before_the_attack():
    # With no sensor attacked and one step to go, little but the past depends on the gain.
    plant = disturbed_plant(2, size=30)
    K = ct.dlqr(plant.F, plant.G[:, :1], np.eye(3), 1)[0]
    options = {"controller": K, "attacked_sensors": ["feed"], "horizon": 1}
    L = 0.7 * rs.LuenbergerObserver.kalman(plant).gain
    study = at_gain(plant, L, **options)._study(None, "state", RISK)

    def log_ratio(L):
        return np.log(at_gain(plant, L, **options).safety(LIMITS, risk=RISK).ratios[0])

    point = RoomObjective(study, as_limits(LIMITS, study))(L)
    assert_is_slope(point.gradient, log_ratio, L, 5e-3, 0.03)


@pytest.mark.parametrize(
    ("sensors", "method", "horizon"),
    [(None, "lmi", None), (None, "paper", 9), (["y[0]"], "lmi", None), (["y[0]"], "paper", None)],
)
def test_the_objective_for_volume_is_the_retuned_ellipsoid(sensors, method, horizon):
    plant = disturbed_plant(1, units=(1e4, 1e-3, 1))
    options = under_servo(plant, attacked_sensors=sensors, horizon=horizon)
    kalman_gain = rs.LuenbergerObserver.kalman(plant).gain
    study = at_gain(plant, kalman_gain, **options)._study(None)

    def log_radius(L):
        return np.log(at_gain(plant, L, **options).ellipsoid(method=method).mean_radius)

    L = 0.7 * kalman_gain
    point = VolumeObjective(study, 1, method == "paper")(L)
    assert point.value == pytest.approx(log_radius(L), abs=1e-4)
    assert_is_slope(point.gradient, log_radius, L, 1e-3, 0.01)


TANK_LIMITS = {"level": (-9, 8)}
TANK_LOOP = {"controller": TANK_PI, "set_points": {"level": (-1, 0.5)}, "horizon": 60}


def tank_analysis(detector):
    return rs.HiddenAttackAnalysis(detector, **TANK_LOOP)


def tank_ratio(detector):
    return tank_analysis(detector).safety(TANK_LIMITS, risk=RISK).ratios.max()


def tank_design(detector, slack):
    gamma = slack * detector.observer.hinf_norm
    return tank_analysis(detector).redesign_gain(gamma, limits=TANK_LIMITS, risk=RISK)


def assert_is_best_on_tank(design, detector_on, gains, tolerance):
    """Compare with fresh detectors at some gains, all of which keep gamma."""
    observers = [rs.LuenbergerObserver(design.observer.plant, L) for L in gains]
    assert max(observer.hinf_norm for observer in observers) <= design.gamma
    ratios = [tank_ratio(detector_on(observer)) for observer in observers]
    # The threshold rises as the gain falls, so the best gain is not the least that gamma allows.
    assert 0 < np.argmin(ratios) < len(gains) - 1
    ratio = design.report.ratios.max()
    assert ratio <= min(ratios) * (1 + tolerance)
    assert ratio == pytest.approx(tank_ratio(detector_on(design.observer)), rel=1e-9)


@given(unit_exponent=st.integers(-6, 6))
@settings(max_examples=2)
def test_a_design_for_limits_is_the_best_of_a_scan_in_any_units(unit_exponent):
    detector_on = functools.partial(rs.ChiSquaredDetector, false_alarm_rate=1e-3)
    plant = drained_tank(10.0**unit_exponent)
    design = tank_design(detector_on(rs.LuenbergerObserver.kalman(plant)), slack=10)
    assert_is_best_on_tank(design, detector_on, np.geomspace(0.03, 0.12, 12), 1e-4)


@pytest.mark.slow
def test_a_design_for_a_detector_with_memory_is_the_best_of_a_scan():
    detector_on = functools.partial(rs.WindowedChiSquaredDetector, false_alarm_rate=RATE, window=4)
    design = tank_design(detector_on(rs.LuenbergerObserver.kalman(drained_tank())), slack=20)
    assert_is_best_on_tank(design, detector_on, np.geomspace(0.015, 0.3, 12), 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("sensors", [None, ["y[0]"]])
def test_a_design_for_two_states_is_the_best_of_a_grid(sensors):
    plant = disturbed_plant(0, n=2, m=1)
    options = under_servo(plant, horizon=10, attacked_sensors=sensors)
    limits = {"x[0]": (-30, 20), "x[1]": (None, 30)}
    analysis = at_gain(plant, rs.LuenbergerObserver.kalman(plant).gain, **options)
    design = analysis.redesign_gain(1.3 * analysis.observer.hinf_norm, limits=limits, risk=RISK)

    ratios = []
    for entries in itertools.product(np.linspace(-1.5, 1.5, 25), repeat=2):
        L = np.array(entries)[:, None]
        is_stable = abs(np.linalg.eigvals(plant.F - L @ plant.C)).max() < 1
        if is_stable and brute_force.noise_norm(plant, L, 200) <= design.gamma:
            ratios.append(at_gain(plant, L, **options).safety(limits, risk=RISK).ratios.max())
    assert len(ratios) > 10
    assert design.report.ratios.max() <= min(ratios) * (1 + 1e-3)


def test_a_given_threshold_stays_and_more_false_alarms_get_a_warning():
    observer = rs.LuenbergerObserver.kalman(drained_tank())
    with pytest.warns(UserWarning, match="raises its false alarm rate"):
        design = tank_design(rs.ChiSquaredDetector(observer, threshold=14), slack=3)
    assert design.analysis.detector.threshold == 14
    expected = tank_ratio(rs.ChiSquaredDetector(design.observer, threshold=14))
    assert design.report.ratios.max() == pytest.approx(expected)
    # With no price in the threshold, the least gain is the best.
    assert design.hinf_norm == pytest.approx(design.gamma, rel=1e-3)


def test_the_default_p_follows_the_rate_of_a_threshold_that_stays():
    observer = rs.LuenbergerObserver.kalman(drained_tank())
    analysis = tank_analysis(rs.ChiSquaredDetector(observer, threshold=14))
    with pytest.warns(UserWarning, match="raises its false alarm rate"):
        (design,) = analysis.tradeoff([3 * observer.hinf_norm])
    expected = tank_analysis(rs.ChiSquaredDetector(design.observer, threshold=14)).ellipsoid()
    assert design.ellipsoid.mean_radius == pytest.approx(expected.mean_radius)
    assert design.ellipsoid.mean_radius < 0.9 * design.previous.mean_radius


def test_the_new_analysis_keeps_the_whole_loop():
    plant = disturbed_plant(0, n=1, m=1, input_range={"u": (-1e3, 2e3)})
    true_plant = rs.Plant(
        ct.ss(0.98 * plant.F, plant.G, plant.C, plant.D, 1, inputs=plant.input_labels),
        plant.process_noise,
        plant.sensor_noise,
    )
    options = under_servo(
        plant,
        attacked_sensors=["y[0]"],
        attacked_actuators={"u": 0.1},
        true_plant=true_plant,
        horizon=5,
    )
    limits = {"y[0]": (-40, 30)}
    analysis = at_gain(plant, rs.LuenbergerObserver.kalman(plant).gain, **options)
    design = analysis.redesign_gain(1.1 * analysis.observer.hinf_norm, limits=limits, risk=RISK)
    expected = at_gain(plant, design.gain, **options).safety(limits, risk=RISK)
    assert_allclose(design.report.reaches, expected.reaches)
    assert design.analysis.safety(limits, risk=1e-3).guarantee.count("aim") == 1
    assert design.report.ratios.max() < analysis.safety(limits, risk=RISK).ratios.max()


def test_the_objective_follows_a_past_that_changes_its_length():
    # With a protected sensor each search starts from the last, whose loop may settle sooner.
    system = ct.ss(0.99, [[1, 0.1]], [[1], [1]], 0, 1, inputs=["u", "load"])
    plant = rs.Plant(system, 0.01, 0.04, disturbances={"load": (-1, 2)})
    options = {"controller": [[0.9]], "attacked_sensors": [0], "horizon": 5}
    limits = {"x[0]": (None, 30)}
    study = at_gain(plant, [[0.2, 0.2]], **options)._study(None, "state", RISK)
    objective = RoomObjective(study, as_limits(limits, study))
    for L in np.array([[[0.4, 0.4]], [[0.03, 0.03]], [[0.4, 0.4]]]):
        expected = at_gain(plant, L, **options).safety(limits, risk=RISK).ratios[0]
        assert np.exp(objective(L).value) == pytest.approx(expected, rel=0.01)


def test_the_sdp_holds_the_disturbances_and_the_forged_meter():
    plant = disturbed_plant(0, n=2, m=1, units=(1e4, 1e-3, 1), size=5)
    analysis = at_gain(plant, rs.LuenbergerObserver.kalman(plant).gain, noise_set="none")
    problem = analysis.redesign_problem(3 * analysis.observer.hinf_norm, b=0.9)
    problem.solve(solver="cvxopt")

    # The meter is forged within the range of its disturbance, and enters as that does.
    widths = np.r_[1e4, 0.5e-3, 1.0, 1.0]
    factors = [
        plant.G[:, [index]] * width for index, width in zip([1, 2, 3, 3], widths, strict=True)
    ]
    detector = analysis.detector
    factors.append(problem.gain() @ detector.whitening.root * np.sqrt(detector.threshold))
    supports = brute_force.brute_support(plant.F, factors, np.eye(2))
    extents = np.sqrt(np.linalg.inv(problem.P.np2d).diagonal())
    assert (supports <= extents).all()
    assert (supports >= extents / 3).all()


@pytest.mark.parametrize(("method", "input_range"), [("lmi", None), ("paper", {"pump": (-9, 5)})])
def test_an_unknown_controller_leaves_the_design_for_volume_as_it_is(method, input_range):
    plant = drained_tank(input_range=input_range)
    known = at_gain(plant, 0.3, controller=TANK_PI, horizon=2)
    unknown = at_gain(plant, 0.3, controller=rs.Controller.unknown(), horizon=2)
    gamma = 1.5 * known.observer.hinf_norm
    expected = known.redesign_gain(gamma, method=method).ellipsoid.mean_radius
    design = unknown.redesign_gain(gamma, method=method)
    assert design.ellipsoid.mean_radius == pytest.approx(expected)
    with pytest.raises(rs.ModelError, match="needs the real controller"):
        unknown.redesign_gain(gamma, limits=TANK_LIMITS, risk=RISK)
