"""The design of a limit alarm."""

import itertools

import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import reachsec as rs
from tests.reference import plants
from tests.reference.labelled_loops import drawn_loop
from tests.reference.real_loops import (
    HOT,
    PI,
    RISK,
    heater,
    oven,
    oven_analysis,
    unstable_oven_analysis,
)


def test_the_ovens_designs():
    analysis = oven_analysis()
    limits = {"y[0]": (None, 3)}
    design = analysis.design_alarm(limits, risk=RISK)
    assert design.alarm.limits["y[0]"] == (None, pytest.approx(2.125564, abs=1e-5))
    assert design.report.safe
    assert not design.previous_report.safe
    assert not design.alarm.observer.gain.any()
    design = analysis.design_alarm(limits, risk=RISK, false_alarm_rate=1e-6)
    assert_allclose(design.alarm.limits["y[0]"], [-0.891550, 0.891550], atol=1e-5)
    assert design.report.reaches[0] == pytest.approx(1.765986, abs=1e-4)
    assert design.false_alarm_rate == pytest.approx(1e-6)
    assert analysis.design_alarm({"y[0]": (None, 6)}, risk=RISK).alarm is None


def test_the_models_rate_is_the_simulated_one():
    analysis = oven_analysis()
    design = analysis.design_alarm({"y[0]": (-1.2, 1.3)}, risk=RISK)
    run = rs.simulate(
        analysis.detector, steps=3, trials=50_000, seed=0, controller=PI, alarms=design.alarm
    )
    assert run.limit_alarms.mean() == pytest.approx(design.false_alarm_rate, rel=0.1)


def test_a_design_on_a_true_plant_is_the_widest_there():
    design = oven_analysis(true_plant=[oven(), oven(G=0.072)]).design_alarm(
        {"y[0]": (None, 3)}, risk=RISK
    )
    assert design.report.safe
    assert design.alarm.limits["y[0]"][1] == pytest.approx((3 - 0.874436) / 1.2, rel=4e-3)


@pytest.mark.usefixtures("_published")
@pytest.mark.parametrize(
    ("attacked", "before", "level", "after"),
    [(None, 8.3009, 1.95979, 4.28639), ([0], 3.3577, 0.82965, 2.38737)],
)
def test_the_tanks_designs(attacked, before, level, after):
    detector = plants.published_detector("quadtank_nonminphase")
    K = plants.output_lqr(detector.observer.plant)
    analysis = rs.HiddenAttackAnalysis(detector, controller=K, attacked_sensors=attacked)
    design = analysis.design_alarm({"y[0]": (None, 1)}, risk=RISK, false_alarm_rate=1e-6)
    assert design.previous_report.reaches[0] == pytest.approx(before, rel=3e-3)
    assert design.alarm.limits["y[0]"][1] == pytest.approx(level, abs=1e-4)
    assert design.report.attained[0] / 0.99 > design.report.reaches[0] <= after + 1e-4
    assert attacked or design.report.reaches[0] == pytest.approx(after, abs=1e-4)


def test_the_heater_is_made_safe_and_its_attack_is_caught():
    design = heater().design_alarm(HOT, risk=RISK)
    assert design.report.safe
    assert design.false_alarm_rate < 1e-9
    assert "nan" not in repr(design)
    attack = design.previous_report.attacks[0]
    run = rs.simulate(design.analysis.detector, attack, steps=attack.steps + 1, alarms=design.alarm)
    assert 0 < np.argmax(run.alarms[0]) < np.argmax(run.outputs[0, 0] + 54.736 > 65)


def tank(F=1.0, horizon=60):
    """Return the analysis of a tank, which is an integrator, under a gain of 10 on its reading."""
    plant = rs.Plant.from_matrices(F, 0.01, 1, 1e-3, 0.01, dt=1)
    gain = rs.Controller.output_feedback(ct.tf(10, 1, 1))
    return rs.HiddenAttackAnalysis(
        plants.kalman_detector(plant, 1e-3), controller=gain, horizon=horizon
    )


def rebuilt(alarm):
    observer = rs.LuenbergerObserver(alarm.observer.plant, alarm.observer.gain)
    return rs.LimitAlarm(alarm.limits, observer)


def test_the_alarm_of_a_tank_needs_no_reset():
    analysis = tank()
    design = analysis.design_alarm({"y[0]": (-2, 2)}, risk=RISK, false_alarm_rate=1e-6)
    assert design.previous_report.reaches[1] == pytest.approx(6.789, abs=1e-3)
    assert 2.79 < design.report.attained[1] <= design.report.reaches[1] <= 2.81
    assert design.false_alarm_rate == pytest.approx(1e-6)

    widest = analysis.design_alarm({"y[0]": (-2, 2)}, risk=RISK)
    assert widest.report.reaches[1] == pytest.approx(2, rel=3e-3)
    gain = rs.Controller.output_feedback(ct.tf(10, 1, 1))
    alarms = [rebuilt(design.alarm), rebuilt(widest.alarm)]
    run = rs.simulate(
        analysis.detector, steps=1000, trials=100, seed=0, controller=gain, alarms=alarms
    )
    narrowest_rate, widest_rate = run.limit_alarms.mean(axis=(1, 2))
    assert narrowest_rate < 1e-4
    assert widest_rate == pytest.approx(widest.false_alarm_rate, rel=0.15)


@pytest.mark.parametrize(
    ("F", "reach", "reads_the_sensor"), [(0.999, 2.75, True), (0.99, 2.04, False)]
)
def test_a_tank_that_leaks_keeps_its_copy_only_if_that_is_about_as_good(F, reach, reads_the_sensor):
    design = tank(F).design_alarm({"y[0]": (-3, 3)}, risk=RISK, false_alarm_rate=1e-6)
    assert design.report.reaches[1] <= reach
    assert design.alarm.observer.gain.any() == reads_the_sensor


def test_the_levels_are_the_widest_for_a_limit_that_is_nearly_safe_without_them():
    design = tank().design_alarm({"y[0]": (-6.7, 6.7)}, risk=RISK)
    assert_allclose(design.report.ratios, 0.999, atol=1e-3)


def test_the_gain_is_the_best_for_its_horizon():
    analysis = tank(horizon=15)
    plant = analysis.plant
    design = analysis.design_alarm({"y[0]": (-2, 2)}, risk=RISK, false_alarm_rate=1e-6)
    reaches = []
    for gain in np.geomspace(0.01, 0.27, 8):
        # The plant and the estimate without an attack, driven by the two noises.
        A = [[0.9, 0], [gain - 0.1, 1 - gain]]
        B = np.array([[1, -0.1], [0, gain - 0.1]]) * np.sqrt([1e-3, 0.01])
        level = 4.891638 * np.sqrt(ct.dlyap(A, B @ B.T)[1, 1])
        alarm = rs.LimitAlarm({"y[0]": (-level, level)}, rs.LuenbergerObserver(plant, gain))
        controller = rs.Controller.output_feedback(ct.tf(10, 1, 1))
        watched = rs.HiddenAttackAnalysis(
            analysis.detector, controller=controller, horizon=15, alarms=alarm
        )
        reaches.append(watched.safety({"y[0]": (None, 2)}, risk=RISK).reaches[0])
    assert design.report.reaches[1] <= 1.005 * min(reaches)


def test_a_protected_flow_is_summed_into_the_level():
    plant = rs.Plant.from_matrices(
        [[0.5, 0], [0.05, 1]], [0.5, 0], np.eye(2), [1, 1e-4], [1e-4, 0.01]
    )
    analysis = rs.HiddenAttackAnalysis(
        plants.kalman_detector(plant, 1e-3), controller=[[0, 1]], horizon=600, attacked_sensors=[1]
    )
    design = analysis.design_alarm({"x[1]": (None, 5)}, risk=RISK, false_alarm_rate=1e-6)
    observer = design.alarm.observer
    assert observer.gain[1, 0] == pytest.approx(0.05, rel=1e-3)
    assert 4.753424 * np.sqrt(observer.error_covariance[1, 1]) <= 1.17
    assert design.report.safe


def test_an_unstable_plant_gets_a_stable_observer():
    design = unstable_oven_analysis(30).design_alarm({"y[0]": (None, 5)}, risk=RISK)
    assert not design.previous_report.safe
    assert design.report.safe
    assert design.report.attained[0] == pytest.approx(5, rel=0.01)
    assert rebuilt(design.alarm).limits == design.alarm.limits


@pytest.mark.parametrize("attacked", [[], [0]])
def test_an_integrator_without_noise_gets_a_stable_observer(attacked):
    plant = rs.Plant.from_matrices(1, 0.01, 1, 0, 0.01)
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver(plant, 0.3), 1e-3)
    analysis = rs.HiddenAttackAnalysis(
        detector, controller=10, horizon=30, attacked_sensors=attacked
    )
    design = analysis.design_alarm({"y[0]": (-2, 2)}, risk=RISK, false_alarm_rate=1e-6)
    assert 0 < design.alarm.observer.gain[0, 0] < 0.3
    assert design.report.safe


def unheld_drift():
    """Return the analysis of a held level, whose offset from a second one drifts."""
    plant = rs.Plant.from_matrices(np.eye(2), [0.1, 0.1], np.eye(2), 1e-3, 0.01)
    return rs.HiddenAttackAnalysis(plants.kalman_detector(plant), controller=[[1, 0]], horizon=30)


def test_an_alarm_on_a_signal_that_nothing_holds_gets_a_warning():
    with pytest.warns(UserWarning, match="drifts without any attack"):
        design = unheld_drift().design_alarm({"x[1]": (None, 2)}, risk=RISK)
    assert design.report.safe
    assert design.false_alarm_rate is None
    assert "drifts" in repr(design)


def narrowest_reaches(loop, sensors, horizon):
    """Return the reach under the narrowest alarm, for each set of protected sensors."""
    detector = plants.kalman_detector(loop.plant(), 1e-3)
    limits = {"s0": loop.levels("s0", 10)}
    reaches = {}
    for size in range(sensors + 1):
        for protected in itertools.combinations(range(sensors), size):
            attacked = sorted(set(range(sensors)) - set(protected))
            analysis = rs.HiddenAttackAnalysis(
                detector, controller=loop.K, horizon=horizon, attacked_sensors=attacked
            )
            design = analysis.design_alarm(limits, risk=RISK, false_alarm_rate=1e-4)
            assert rebuilt(design.alarm).limits == design.alarm.limits
            reaches[frozenset(protected)] = design.report.ratios[1]
    return reaches


@pytest.mark.parametrize(("drifts", "examples"), [(False, 5), (True, 2)])
def test_protecting_one_more_sensor_never_makes_the_reach_worse(drifts, examples):
    @given(st.integers(0, 10**6), st.sampled_from([5, 20]))
    @settings(max_examples=examples)
    def check(seed, horizon):
        reaches = narrowest_reaches(drawn_loop(seed, drifts=drifts), 2, horizon)
        for fewer, more in itertools.permutations(reaches, 2):
            if fewer < more:
                assert reaches[more] <= reaches[fewer] * 1.002

    check()


def test_a_sensor_that_would_widen_the_levels_is_left_out():
    plant = rs.Plant.from_matrices(0.97, 0.06, [1, 1], 0.002, [0.04, 0.2])
    detector = plants.kalman_detector(plant, 1e-3)
    reaches = []
    for attacked in [0, 1], [0]:
        analysis = rs.HiddenAttackAnalysis(detector, controller=0.05, attacked_sensors=attacked)
        design = analysis.design_alarm({0: (None, 3)}, risk=RISK, false_alarm_rate=1e-6)
        assert not design.alarm.observer.gain.any()
        reaches.append(design.report.reaches[0])
    assert reaches[1] <= reaches[0]


@pytest.mark.filterwarnings("ignore:without any attack, the detector")
@given(st.integers(0, 10**6), st.booleans(), st.booleans())
@settings(max_examples=4)
def test_the_rate_holds_on_every_true_plant(seed, drifts, direct):
    loop = drawn_loop(seed, drifts=drifts, direct=direct)
    detector = plants.kalman_detector(loop.plant(), 1e-3)
    true_plants = [loop.plant(0.7, 1.3), loop.plant(1.2, 0.8)]
    analysis = rs.HiddenAttackAnalysis(
        detector, controller=loop.K, horizon=10, true_plant=true_plants, attacked_sensors=[0]
    )
    limits = {"gauge0": loop.levels("gauge0", 10)}
    design = analysis.design_alarm(limits, risk=RISK, false_alarm_rate=0.05)
    rates = []
    for plant in true_plants:
        options = {"controller": loop.K, "true_plant": plant, "alarms": design.alarm}
        run = rs.simulate(detector, steps=2, trials=20_000, seed=seed, **options)
        rates.append(run.limit_alarms.mean())
    assert design.false_alarm_rate == pytest.approx(0.05)
    assert max(rates) == pytest.approx(0.05, rel=0.12)


def test_the_rate_of_the_widest_levels_is_the_true_plants():
    analysis = oven_analysis(true_plant=oven(G=0.04))
    narrowest = analysis.design_alarm({"y[0]": (None, 3)}, risk=RISK, false_alarm_rate=1e-3)
    widest = analysis.design_alarm({"y[0]": (None, 1.3)}, risk=RISK)
    options = {"controller": PI, "true_plant": oven(G=0.04), "seed": 0}
    alarms = [narrowest.alarm, widest.alarm]
    run = rs.simulate(analysis.detector, steps=1, trials=400_000, alarms=alarms, **options)
    rates = run.limit_alarms.mean(axis=(1, 2))
    assert_allclose(rates, [1e-3, widest.false_alarm_rate], rtol=0.15)
    assert "true plant" in repr(widest)


def test_a_limit_on_a_direct_term_gets_an_alarm():
    sys = ct.ss(0.97, 0.06, [[1], [0]], [[0], [0.05]], 2, outputs=["T", "power"])
    detector = plants.kalman_detector(rs.Plant(sys, 0.002, [0.04, 0.01]), 1e-3)
    analysis = rs.HiddenAttackAnalysis(detector, controller=5, horizon=30)
    design = analysis.design_alarm({"power": (None, 0.1)}, risk=RISK)
    assert not design.previous_report.safe
    assert design.report.safe
    assert design.alarm.limits["power"][1] == pytest.approx(0.1, rel=2e-3)


def test_a_useless_alarm_gets_a_warning():
    with pytest.warns(UserWarning, match="ring in 89% of the samples"):
        oven_analysis().design_alarm({"y[0]": (-0.9, 0.9)}, risk=RISK)


def test_without_a_controller_each_printed_result_says_so():
    analysis = rs.HiddenAttackAnalysis(oven_analysis().detector)
    for method in analysis.design_alarm, analysis.safety, analysis.choose_sensors:
        with pytest.warns(UserWarning, match="no controller"):
            result = method({"y[0]": (None, 3)}, risk=RISK)
        assert "no controller" in repr(result)
        assert "no controller" in result._repr_html_()
    assert "no controller" not in repr(oven_analysis().safety({"y[0]": (None, 3)}, risk=RISK))


def test_a_design_prints_no_nan_and_no_rate_that_means_nothing():
    design = oven_analysis().design_alarm({"y[0]": (-9, 5)}, risk=RISK)
    assert design.false_alarm_rate < 1e-100
    assert "rate below 1e-15" in repr(design)
    assert "nan" not in repr(design) + design._repr_html_()
    assert np.isnan(design.to_pandas()["level"][0])


NARROW = {"y[0]": (None, 0.8)}


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (
            lambda: unstable_oven_analysis().design_alarm(NARROW, risk=RISK),
            rs.UnboundedSetError,
            "copy of an unstable.*horizon",
        ),
        (
            lambda: oven_analysis().design_alarm(NARROW, risk=RISK),
            rs.InfeasibleError,
            "noise alone",
        ),
        (
            lambda: oven_analysis(attacked_actuators={0: 2}).design_alarm(
                {"y[0]": (None, 3)}, risk=RISK
            ),
            rs.InfeasibleError,
            "attacked actuator",
        ),
        (
            lambda: tank().design_alarm({"y[0]": (-1, 1)}, risk=RISK),
            rs.InfeasibleError,
            "plant drifts.*shorten the horizon",
        ),
        (
            lambda: unheld_drift().design_alarm({"x[1]": (-9, 9)}, risk=RISK, false_alarm_rate=0.1),
            rs.InfeasibleError,
            "drifts without any attack",
        ),
    ],
)
def test_errors_name_their_cause(call, kind, message):
    with pytest.raises(kind, match=message):
        call()
