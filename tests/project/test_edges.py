"""Answers that must not depend on how a loop is written, and edges that must not be silent."""

import functools
import io
import sys

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import reachsec as rs
from reachsec.base import workers
from reachsec.design import sensors
from reachsec.design.gain.limit_ratio import RoomObjective
from reachsec.threats.limits import as_limits
from tests import plants
from tests.project.test_interface import run_python

RISK = 1e-6
Z = ct.tf([1, 0], 1, 1)
PI, DERIVATIVE = 2 + 0.1 * Z / (Z - 1), 0.5 * (Z - 1) / (Z - 0.3)
seeds, exponents = st.integers(0, 10**6), st.integers(-6, 6)


def watched(*matrices, **options):
    return rs.ChiSquaredDetector(
        rs.LuenbergerObserver.kalman(rs.Plant.from_matrices(*matrices, **options)), 0.01
    )


LAG = watched(0.97, 0.06, 1, 0.002, 0.03, dt=1)


def reach(detector, controller, signal="y[0]", **options):
    analysis = rs.HiddenAttackAnalysis(detector, controller=controller, **options)
    return analysis.safety({signal: (None, 1e30)}, risk=RISK).reaches[0]


def test_a_pid_whose_pole_cancels():
    for pid in PI + PI * DERIVATIVE, PI * (1 + DERIVATIVE):
        assert reach(LAG, rs.Controller.output_feedback(pid)) == pytest.approx(4.74009, rel=1e-5)


def with_set_point(pi, pole=1.0):
    """The controller beside a mode that only the set point drives."""
    feedback = ct.ss(-pi, inputs="y[0]", outputs="back", name="back")
    forward = ct.ss(pole, 1, 0.3, 0.5, 1, inputs="sp", outputs="ahead", name="ahead")
    total = ct.summing_junction(["back", "ahead"], "u[0]", dt=1)
    joined = ct.interconnect([feedback, forward, total], inputs=["y[0]", "sp"], outputs=["u[0]"])
    return rs.Controller(joined, references="sp")


def test_two_degrees_of_freedom():
    analysis = rs.HiddenAttackAnalysis(LAG, controller=with_set_point(PI))
    assert analysis.reachable_set(0.99, of="state").support([1]) == pytest.approx(7.70547, rel=1e-5)


@settings(max_examples=12)
@given(seeds, exponents, exponents, st.booleans(), st.sampled_from([None, [0]]))
def test_every_way_to_write_a_controller_gives_one_answer(seed, into, out, integrating, attacked):
    rng, u, y = np.random.default_rng(seed), 10.0**into, 10.0**out
    F = 1.0 if integrating else 0.97
    detector = watched(F, 0.06 / u, [[y], [y]], 0.002, 0.03 * y**2, dt=1)
    pi = (rng.uniform(1, 3) + rng.uniform(0.02, 0.1) * Z / (Z - 1)) * u / y
    lead = rng.uniform(0.1, 0.5) * (Z - 1) / (Z - rng.uniform(0, 0.5))
    cancelling = (Z - (pole := rng.choice([0.995, 1.0, 1.3]))) / (Z - pole)
    plain = pi * (1 + lead)
    forms = [
        pi + pi * lead,
        plain * cancelling,
        plain / 2 + plain / 2,
        ct.ss(pi) + ct.ss(pi) * ct.ss(lead),
        ct.ss(lead) * ct.ss(pi) + ct.ss(pi),
    ]
    forms = [
        rs.Controller(
            ct.ss(-x, inputs="y[0]", outputs="u[0]")
            if isinstance(x, ct.StateSpace)
            else ct.tf(-x, inputs="y[0]", outputs="u[0]")
        )
        for x in (plain, *forms)
    ]
    forms.append(with_set_point(ct.ss(plain), pole))
    options = {
        "attacked_sensors": attacked,
        "horizon": 40 if integrating and not attacked else None,
    }
    found = []
    for controller in forms:
        analysis = rs.HiddenAttackAnalysis(
            detector, controller=controller, noise_set="covariance", **options
        )
        found.append(
            [
                analysis.reachable_set(of="state").support([1]),
                analysis.ellipsoid(of="state").mean_radius,
            ]
        )
    np.testing.assert_allclose(found, [found[0]] * len(found), rtol=3e-3 if attacked else 1e-5)


def test_an_unstable_mode_that_is_excited_is_refused_even_if_it_cancels():
    hidden = ct.ss(np.diag([1.0, 1.2]), [[1], [1]], [[0.1, 0]], 2.1, 1)
    with pytest.raises(rs.ModelError, match=r"eigenvalue 1\.2.*excite"):
        reach(LAG, rs.Controller.output_feedback(hidden))


def test_a_controller_without_a_sample_time_takes_the_plants():
    same = [
        reach(LAG, rs.Controller.output_feedback(ct.ss(1, 1, 0.1, 2.1, dt))) for dt in (1, None)
    ]
    assert same[0] == same[1]
    with pytest.raises(rs.ModelError, match="c2d"):
        reach(LAG, rs.Controller.output_feedback(ct.ss(1, 1, 0.1, 2.1, 0)))


def offset_free(K=(2, 3)):
    F, C = [[0.9, 0.3], [0, 1]], [[1, 0], [1, 0]]
    return watched(F, [0.1, 0], C, [0.01, 0.001 / 2.25], 0.1), K, "x[0]"


def test_rounding_is_no_coupling():
    assert reach(*offset_free(), attacked_sensors=[0]) == pytest.approx(1.68559, rel=3e-3)


def test_a_coupling_that_is_too_close_to_call_stays_sound_and_says_so():
    with pytest.warns(UserWarning, match="too close to call"):
        assert reach(*offset_free((2, 3 + 1e-8)), attacked_sensors=[0]) == np.inf
    assert reach(*offset_free((2, 3.01)), attacked_sensors=[0]) == np.inf


@given(
    seeds,
    st.lists(exponents, min_size=7, max_size=7),
    st.sampled_from(["load", "integrator", "none"]),
    st.sampled_from([None, [0]]),
)
def test_no_answer_depends_on_units(seed, powers, kind, attacked):
    rng = np.random.default_rng(seed)
    F = scipy.linalg.block_diag(
        plants.random_plant(seed, 2, 1, 0.8).F, 0.5 if kind == "none" else 1
    )
    G, load = np.r_[rng.normal(size=2), 0][:, None], rng.uniform(0.3, 3)
    C = np.c_[rng.normal(size=(2, 2)), [0, 0]]
    K = np.c_[ct.dlqr(F[:2, :2], G[:2], np.eye(2), 1)[0], load]
    F[:2, 2] = G[:2, 0] * load
    if kind == "integrator":
        G[2], C[:, 2] = 0.5, [1, 0.7]
        K = ct.dlqr(F, G, np.eye(3), 1)[0]

    def report(x, y, u):
        noises = 0.01 * x[:, 0] ** 2, 0.1 * y[:, 0] ** 2
        detector = watched(F * x / x.T, G * x / u, C * y / x.T, *noises)
        analysis = rs.HiddenAttackAnalysis(
            detector, controller=K * u / x.T, attacked_sensors=attacked
        )
        return analysis.safety({"x[0]": (None, 0.3 * x[0, 0])}, risk=RISK)

    units = 10.0 ** np.array(powers)[:, None] * rng.uniform(1, 2, (7, 1))
    plain, scaled = (
        report(np.ones((3, 1)), np.ones((2, 1)), 1),
        report(units[:3], units[3:5], units[5, 0]),
    )
    assert scaled.reaches[0] / units[0, 0] == pytest.approx(
        plain.reaches[0], rel=1e-2 if attacked else 1e-5
    )
    assert np.isfinite(plain.reaches[0]) == (kind == "none" or attacked is not None)
    assert scaled.verdict == plain.verdict == "shown unsafe"
    assert not scaled.attacks[0].response.alarms.any()


def test_a_set_point_that_is_named_like_the_residual():
    detector = watched([[0.9, 0.1], [0, 0.8]], [0, 1], [1, 0], 0.01, 0.01)
    sys = detector.observer.plant.sys
    K = ct.dlqr(sys, np.eye(2), 1)[0]
    law = ct.ss(
        [], [], [], np.c_[0.14, -K], True, inputs=["r[0]", "xhat[0]", "xhat[1]"], outputs="u[0]"
    )
    with pytest.warns(UserWarning, match='set point.*references="r"'):
        reach(detector, rs.Controller(law), "x[0]")
    assert reach(detector, rs.Controller(law, references="r"), "x[0]") == pytest.approx(
        1.862, abs=1e-3
    )


def test_a_verdict_without_a_controller_says_that_it_is_empty():
    analysis = rs.HiddenAttackAnalysis(LAG)
    for ask in (
        functools.partial(analysis.safety, {"y[0]": (None, 2)}),
        functools.partial(analysis.envelope, 0),
    ):
        with pytest.warns(UserWarning, match="no controller"):
            ask(risk=RISK)


@pytest.mark.parametrize("dear", [1e12, 1e30, np.inf])
def test_a_large_cost_hides_no_small_one(dear):
    detector = watched(0.9 * np.eye(2), np.eye(2), [[1, 1], [1, 0], [0, 1], [1, 1]], 0.01, 0.01)
    analysis = rs.HiddenAttackAnalysis(detector, controller=0.5 * np.eye(2), horizon=30)
    choice = analysis.choose_sensors(([1, 1], [1.2]), risk=1e-3, costs=[100, 1, 1, dear])
    assert (choice.cost, choice.proved_cheapest) == (2, True)
    with pytest.raises(rs.InfeasibleError, match="finite cost"):
        analysis.choose_sensors(([1, 1], [1.2]), risk=1e-3, costs=[np.inf] * 4)


@given(seeds)
def test_the_cheapest_set_is_that_of_brute_force(seed):
    rng = np.random.default_rng(seed)
    costs = 10.0 ** rng.integers(-9, 20, 7) * rng.integers(0, 3, 7)
    demands = [frozenset(rng.choice(7, rng.integers(1, 4)).tolist()) for _ in range(6)]
    sets = (frozenset(np.flatnonzero(bits).tolist()) for bits in np.ndindex((2,) * 7))
    least = min(sensors._total(x, costs) for x in sets if all(x & one for one in demands))
    assert sensors._total(sensors._cheapest(demands, costs), costs) == least


def test_an_unbounded_set_is_no_attack():
    detector = watched(np.diag([0.5, 1]), np.eye(2), np.eye(2), 0.01, 0.01)
    analysis = rs.HiddenAttackAnalysis(detector, controller=0.2 * np.eye(2))
    choice = analysis.choose_sensors({0: (-5, 5)}, 0.99)
    assert (choice.sensors, choice.report.reaches[1]) == ((), pytest.approx(0.674, abs=1e-3))


def in_far_units(unit):
    C = np.diag([1 / unit, unit])
    return watched(
        [[0.9, 0.05], [0.05, 0.9]], 0.1 * np.eye(2), C, [[0.01, 0.008], [0.008, 0.01]], 0.01 * C**2
    )


def test_sensors_in_far_units_keep_the_attack_silent_and_the_gradient_right():
    analysis = rs.HiddenAttackAnalysis(in_far_units(1e6), controller=np.eye(2), horizon=20)
    report = analysis.safety({"x[1]": (None, 1)}, risk=RISK)
    assert report.attained[0] <= report.reaches[0]
    assert report.attained[0] == pytest.approx(3.122585, rel=1e-5)
    assert not report.attacks[0].response.alarms.any()
    slopes = []
    for unit in 1, 1e9:
        detector = in_far_units(unit)
        study = rs.HiddenAttackAnalysis(detector, controller=np.eye(2), horizon=20)._study(
            None, "state", RISK
        )
        objective = RoomObjective(study, as_limits({"x[1]": (None, 1)}, study))
        slopes.append(objective(detector.observer.gain).gradient / [1 / unit, unit])
    np.testing.assert_allclose(*slopes, rtol=1e-6)


class Undeclared(rs.SensorCusumDetector):
    quiet_symmetry = None


@pytest.mark.parametrize("kind", [rs.SensorCusumDetector, Undeclared])
def test_no_symmetry_is_guessed(kind):
    F = [[-0.52, 0.08, 0.42], [-0.35, 0.21, -0.44], [0.46, 0.34, -0.4]]
    C = [[1.1, 0.96, 0.29], [-1.65, -1.44, -0.1]]
    plant = rs.Plant.from_matrices(F, [1.01, -1.08, -0.66], C, [0.04, 0.34, 0.17], [0.13, 0.21])
    observer = rs.LuenbergerObserver(plant, [[0.03, 0.16], [-0.09, 0], [0.03, -0.22]])
    options = {"controller": [-0.16, -0.05, 0.23], "attacked_sensors": [1], "horizon": 20}
    analysis = rs.HiddenAttackAnalysis(kind(observer, bias=1.23, threshold=1.15), **options)
    report = analysis.safety({"y[1]": (None, 1)}, risk=RISK)
    assert 5.6 < report.attained[0] <= 5.641 and 5.639 <= report.reaches[0] < 5.68  # noqa: PT018


def test_a_wrong_symmetry_is_found_and_none_is_inherited_by_another_test():
    class Wrong(plants.EachSensor):
        quiet_symmetry = "norm"

    class Changed(rs.CusumDetector):
        def update(self, state, zeta):
            return state, abs(zeta[0])

    assert Changed.quiet_symmetry is None
    with pytest.raises(rs.ModelError, match="declared as 'norm'"):
        rs.check_detector(Wrong(plants.random_detector(0, 2, 2).observer, threshold=3))


@pytest.mark.parametrize("kind", [*plants.BUILT_IN, "subclass"])
@settings(max_examples=3)
@given(seeds)
def test_a_reach_never_falls_as_the_attacker_gains(kind, seed):
    observer = rs.LuenbergerObserver.kalman(plants.coupled_plant(seed, 2, 2))
    make = {
        "chi_squared": rs.ChiSquaredDetector,
        "cusum": functools.partial(rs.CusumDetector, bias=3),
        "sensor_cusum": functools.partial(rs.SensorCusumDetector, bias=1.1),
        "windowed": functools.partial(rs.WindowedChiSquaredDetector, window=4),
        "mewma": functools.partial(rs.MewmaDetector, smoothing=0.3),
    }.get(kind, plants.EachSensor)
    K, options, before = (
        plants.lqr_gain(observer.plant),
        {"attacked_sensors": [], "horizon": 5},
        None,
    )
    for threshold, change in (
        (2, {}),
        (2, {"attacked_sensors": [1]}),
        (3, {}),
        (3, {"horizon": 9}),
        (3, {"attacked_actuators": {0: 0.3}}),
        (3, {"attacked_sensors": None}),
    ):
        options |= change
        analysis = rs.HiddenAttackAnalysis(
            make(observer, threshold=threshold), controller=K, **options
        )
        report = analysis.safety({"x[0]": (None, 1e-9)}, risk=1e-3)
        if before is not None:  # each bound is only within the search's gap of the truth
            assert report.reaches[0] >= max(before.attained[0], 0.99 * before.reaches[0])
        before = report


@pytest.mark.parametrize("sensors", [1, 2])
def test_a_design_for_an_input_alone_ends_at_the_zero_gain(sensors):
    observer = watched(0.6, 1, np.ones((sensors, 1)), 0.04, 0.01).observer
    detector = plants.make_detector("windowed" if sensors > 1 else "", observer, 0.01)
    gamma = 2.5 * sensors * observer.hinf_norm
    with pytest.warns(UserWarning, match="L = 0"):
        design = rs.HiddenAttackAnalysis(detector, controller=0.3).redesign_gain(
            gamma, limits={"u[0]": (-1, 1)}, risk=RISK
        )
    assert not design.gain.any()


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's address-space limit")
def test_the_longest_horizon_is_answered_or_refused_within_3_gb():
    run_python("""
        import resource
        import numpy as np, pytest
        import reachsec as rs

        resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9,) * 2)
        def report(F, horizon):
            plant = rs.Plant.from_matrices(F, None, np.eye(2), 0.01, 0.01)
            detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), 0.01)
            analysis = rs.HiddenAttackAnalysis(detector, attacked_sensors=[0], horizon=horizon)
            return analysis.safety({0: (None, 1)}, risk=1e-6, of="error")

        longest, short = (report([[0.9, 0.05], [0.05, 0.9]], x) for x in (10**7, 300))
        assert longest.reaches == pytest.approx(short.reaches, rel=0.01)
        assert longest.verdict == "shown unsafe"
        with pytest.raises(rs.ModelError, match="samples in a search"):
            report(np.eye(2), 10**7)
    """)


def test_the_labels_of_tables_name_the_operating_point_and_the_limits():
    F = pd.DataFrame([[0.9, 0.1], [0, 0.8]], ["a", "b"], ["a", "b"])
    G, C = pd.DataFrame({"pump": [0, 1]}, ["a", "b"]), pd.DataFrame([[1, 0]], ["gauge"], ["a", "b"])
    point = {"a": 3, "pump": 1, "gauge": 3}
    detector = watched(F, G, C, 0.01, 0.01, operating_point=point, input_range={"pump": (-9, None)})
    assert detector.observer.plant.operating_point == {"x[0]": 3, "u[0]": 1, "y[0]": 3}
    assert reach(detector, [0.1, 0.2], "a") == reach(detector, [0.1, 0.2], "x[0]")
    assert not detector.monitor({"pump": np.ones(9), "gauge": np.full(9, 3)}).alarms.any()


@pytest.mark.filterwarnings("ignore:No artists")
def test_a_users_legend_keeps_its_place_and_each_entry_once():
    _, ax = plt.subplots()
    ax.legend()
    rs.Ellipsoid(np.eye(2)).plot(ax=ax, label="first")
    ax.legend(loc="lower right")
    plot = rs.Ellipsoid(2 * np.eye(2)).plot(ax=ax, label="second")
    assert [text.get_text() for text in plot.legend.get_texts()] == ["first", "second"]
    plot.figure.canvas.draw()
    corner = ax.transAxes.inverted().transform(plot.legend.get_window_extent().p0)
    assert corner[0] > 0.5 > corner[1]


def test_the_choice_of_sensors_shows_a_count_without_a_total(monkeypatch):
    monkeypatch.setattr(workers, "QUIET_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", shown := io.StringIO())
    analysis = rs.HiddenAttackAnalysis(in_far_units(1), controller=np.eye(2), horizon=5)
    analysis.choose_sensors({0: (-9, 9)}, risk=RISK)
    assert "choosing sensors: 1set" in shown.getvalue()
    assert "%" not in shown.getvalue()
