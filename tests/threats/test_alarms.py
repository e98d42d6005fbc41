import control as ct
import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import reachsec as rs
from tests import plants
from tests.logs.generated import halves
from tests.physical import reach
from tests.real import (
    HOT,
    PI,
    RISK,
    drawn_case,
    heater,
    on_a_copy,
    oven,
    oven_analysis,
)

ROWS = [
    ({"u[0]": (-2.3, 2.3)}, 30, None, 3.502785),
    ({"u[0]": (-2.3, 2.3)}, 100, None, 5.245813),
    ({"y[0]": (-0.5, 0.5)}, 30, None, 3.274759),
    ({"y[0]": (-0.5, 0.5)}, 100, None, 5.554737),
    (None, None, None, 1.724436),
    (None, None, oven(G=0.072), 1.894436),
]


@pytest.mark.parametrize(("levels", "horizon", "true", "expected"), ROWS)
def test_the_ovens_reach_under_an_alarm(levels, horizon, true, expected):
    alarm = rs.LimitAlarm(levels) if levels else on_a_copy(-0.85, 0.85)
    report = oven_analysis(horizon=horizon, alarms=alarm, true_plant=true).safety(
        {"y[0]": (None, 1)}, risk=RISK
    )
    assert expected - 1e-6 <= report.reaches[0] <= expected + 1e-3
    assert report.attained[0] == pytest.approx(expected, rel=1e-3)
    run = report.attacks[0].response
    assert run.limit_alarms.shape == (1, *run.alarms.shape)
    assert not run.alarms.any()


@pytest.mark.filterwarnings("ignore:without any attack")
@pytest.mark.parametrize("kind", plants.BUILT_IN)
@given(st.integers(0, 10**6), st.sampled_from([-1, 1]), st.integers(-6, 6))
@settings(max_examples=2)
def test_bound_and_attack_meet_the_cone_program(kind, seed, sign, power):
    features = ["", "protected true", "actuator unstable", "protected actuator"][seed % 4]
    plain, case = (drawn_case(seed, "alarms " + features, kind, x) for x in (1.0, 10.0**power))
    truth, analysis = 10.0**power * next(plain.patterns(15, sign, 1e-3)), case.analysis(15)
    envelope = analysis.envelope("y[0]", risk=1e-3)
    assert (
        truth * (1 - 1e-5) <= (envelope.above if sign > 0 else envelope.below)[-1] <= 1.01 * truth
    )
    attack = analysis.worst_case(sign * case.true.C[0], of="state", risk=1e-3, steps=15)
    output, alarmed = case.replayed(attack)
    assert not alarmed
    assert sign * output == pytest.approx(truth, rel=0.01)


def test_a_one_sided_alarm_caps_one_side():
    analysis = oven_analysis(alarms=on_a_copy(None, 0.85))
    assert reach(analysis, "y[0]") == pytest.approx(1.724436, abs=1e-5)
    assert reach(analysis, "y[0]", -1) == pytest.approx(5.823613, rel=2e-3)


def test_simulate_monitor_and_the_system_agree():
    point = {"u[0]": 40, "y[0]": 180, "x[0]": 180}
    plant = oven(operating_point=point)
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), 1e-9)
    alarms = [
        rs.LimitAlarm({"u[0]": (39.2, None), "y[0]": (179.5, 180.4)}),
        rs.LimitAlarm({"y[0]": (179.8, 180.1)}, rs.LuenbergerObserver(plant, 0)),
        rs.LimitAlarm({0: (None, 180.1)}, rs.LuenbergerObserver(plant, 0.4)),
    ]
    run = rs.simulate(detector, steps=600, seed=0, controller=PI, alarms=alarms, from_rest=True)
    assert (run.alarms == run.limit_alarms.any(0)).all()
    u, y = run.inputs[0, 0], (run.outputs + run.sensor_noise)[0, 0]
    for alarm, on in zip(alarms, run.limit_alarms[:, 0], strict=True):
        assert 10 < on.sum() < 400
        assert (alarm.monitor({"u[0]": u + 40, "y[0]": y + 180}).alarms == on).all()
        signals = [u, y] if alarm.observer else [u + 40, y + 180]
        assert (ct.input_output_response(alarm.alarm_sys, run.time, signals).outputs[1] == on).all()
    assert_allclose(run.limit_alarms[0, 0], (u < -0.8) | (y < -0.5) | (y > 0.4))


@pytest.mark.parametrize("observed", [False, True])
def test_calibration_keeps_open_sides_and_its_rate(observed):
    def log(seed):
        run = rs.simulate(oven_analysis().detector, steps=6000, seed=seed, controller=PI)
        return {"u[0]": run.inputs[0, 0].copy(), "y[0]": run.outputs[0, 0]}

    alarm = on_a_copy(None, 9) if observed else rs.LimitAlarm({"u[0]": (-9, 9), "y[0]": (None, 9)})
    first = log(0)
    first["u[0]"][100:110] = np.nan
    calibrated = alarm.calibrate(first, 0.1)
    assert calibrated.limits["y[0]"][0] is None
    assert calibrated.monitor(first).alarm_rate == pytest.approx(0.1, abs=1e-3)
    assert calibrated.monitor(log(1)).alarm_rate == pytest.approx(0.1, rel=0.5)
    first["u[0]"][50] = -9999
    with pytest.warns(UserWarning, match="glitches.*: 50"):
        assert_allclose(
            alarm.calibrate(first, 0.1).limits["y[0]"][1], calibrated.limits["y[0]"][1], rtol=0.01
        )


@pytest.mark.usefixtures("_logs")
def test_levels_from_a_real_log_keep_near_their_rate():
    plant = plants.logged_observer("lqg").plant
    alarm = rs.LimitAlarm(
        {"T1": (0, 80)}, rs.LuenbergerObserver(plant, np.zeros((plant.nstates, 2)))
    )
    first, second = halves("lqg")
    alarms = alarm.calibrate(first, 0.05).monitor(second).alarms
    batches = [batch.mean() for batch in np.array_split(alarms, 10)]
    assert abs(np.mean(batches) - 0.05) < 2 * np.sqrt(2) * scipy.stats.sem(batches) < 0.15


def test_the_ovens_designs():
    analysis, limits = oven_analysis(), {"y[0]": (None, 3)}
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
    assert design.false_alarm_rate is None
    assert "drifts" in repr(design)
    attack = design.previous_report.attacks[0]
    run = rs.simulate(design.analysis.detector, attack, steps=attack.steps + 1, alarms=design.alarm)
    assert 0 < np.argmax(run.alarms[0]) < np.argmax(run.outputs[0, 0] + 54.736 > 65)


def test_the_platoons_ranges():
    F = [
        [1, 0, -0.5, 0.5, 0],
        [0, 1, 0, -0.5, 0.5],
        [0.2, 0, 0.6, 0.3, 0],
        [-0.2, 0.2, 0.3, 0.3, 0.3],
        [0, -0.2, 0, 0.3, 0.6],
    ]

    def analysis(ranges=None):
        plant = rs.Plant.from_matrices(
            F, 0.5 * np.eye(5, 3, -2), np.eye(5), 0, 1, dt=0.5, input_range=ranges
        )
        return rs.HiddenAttackAnalysis(
            rs.ChiSquaredDetector(rs.LuenbergerObserver(plant, np.zeros((5, 5))), 0.01)
        )

    limits = {"x[0]": (-1, None), "x[1]": (-1, None)}
    ranges = analysis().design_ranges(limits, risk=RISK)
    assert_allclose([*ranges.values()], np.outer([0.1957, 0.3906, 0.1957], [-1, 1]), rtol=1e-3)
    with pytest.warns(UserWarning, match="no controller"):
        assert (analysis(ranges).safety(limits, risk=RISK).response_times == np.inf).all()


def test_designed_ranges_are_safe_and_no_wider_ones_are():
    limits = {"y[0]": (None, 4.5)}
    (low, high) = oven_analysis().design_ranges(limits, risk=RISK)["u[0]"]
    assert -low == high == pytest.approx((4.5 - 0.874436) / 2, rel=1e-5)
    assert oven_analysis((low, high)).safety(limits, risk=RISK).safe
    assert oven_analysis((low, 1.02 * high)).safety(limits, risk=RISK).verdict == "shown unsafe"
    with pytest.warns(UserWarning, match="would be clipped"):
        oven_analysis().design_ranges({"y[0]": (None, 2)}, risk=RISK)


def unstable(horizon=None):
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(oven(1.02)), 1e-3)
    return rs.HiddenAttackAnalysis(detector, controller=PI, horizon=horizon)


def test_a_copy_of_an_unstable_plant_holds_within_a_horizon():
    design = unstable(30).design_alarm({"y[0]": (None, 3)}, risk=RISK)
    assert design.report.safe
    assert not design.previous_report.safe
    assert design.report.attained[0] == pytest.approx(3, rel=0.01)


NARROW = {"y[0]": (None, 0.8)}


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (
            lambda: oven_analysis(alarms=rs.LimitAlarm({"T": (-1, 1)})),
            rs.ModelError,
            "'T' is unknown",
        ),
        (
            lambda: rs.LimitAlarm({"T": (-1, 1)}, oven_analysis().observer),
            rs.ModelError,
            "'T' is unknown",
        ),
        (
            lambda: rs.LimitAlarm({"u[0]": (-1, 1)}, oven_analysis().observer),
            rs.ModelError,
            "an input",
        ),
        (
            lambda: oven_analysis(alarms=rs.LimitAlarm({"y[0]": (1, 2)})),
            rs.ModelError,
            "exclude the operating",
        ),
        (lambda: on_a_copy(1, 2), rs.ModelError, "exclude the operating"),
        (lambda: on_a_copy(None, None), rs.ModelError, "finite level"),
        (lambda: oven_analysis(alarms=NARROW), rs.ModelError, "instance of LimitAlarm"),
        (
            lambda: oven_analysis(
                alarms=rs.LimitAlarm(NARROW, rs.LuenbergerObserver(oven(G=0.07), 0))
            ),
            rs.ModelError,
            "another plant.*matrices",
        ),
        (
            lambda: unstable().design_alarm(NARROW, risk=RISK),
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
            lambda: heater(20).design_alarm(HOT, risk=RISK, false_alarm_rate=0.01),
            rs.InfeasibleError,
            "drifts",
        ),
        (
            lambda: oven_analysis().design_ranges(NARROW, risk=RISK),
            rs.InfeasibleError,
            "noise alone",
        ),
        (lambda: unstable().design_ranges(NARROW, risk=RISK), rs.UnboundedSetError, "horizon"),
    ],
)
def test_errors_name_their_cause(call, kind, message):
    with pytest.raises(kind, match=message):
        call()
