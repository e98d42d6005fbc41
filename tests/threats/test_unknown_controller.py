"""A verdict under `Controller.unknown()` holds for any controller at all."""

import control as ct
import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

import reachsec as rs

F = 0.97
G = 0.06
E = 0.03
PROCESS_NOISE = 0.002
SENSOR_NOISE = 0.04
HEAT = 40.0
TEMPERATURE = 180.0
LIMITS = {"temperature": (None, 185)}
RISK = 1e-6


def oven(heat_range=(0, 100), unit=1.0):
    """Return the oven with an unmeasured load. Its heat is measured in `unit` percent."""
    sys = ct.ss(F, [[G * unit, E]], 1, 0, 2, inputs=["heat", "load"], outputs="temperature")
    return rs.Plant(
        sys,
        PROCESS_NOISE,
        SENSOR_NOISE,
        operating_point={"heat": HEAT / unit, "load": 0, "temperature": TEMPERATURE},
        input_range=heat_range and {"heat": np.divide(heat_range, unit)},
        disturbances={"load": (-1, 1)},
    )


def under_any_controller(plant, level=None, **options):
    """Return the analysis, with an alarm at a level on a copy of the model if one is given."""
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), 1e-3)
    if level is not None:
        copy = rs.LuenbergerObserver(plant, 0)
        options["alarms"] = rs.LimitAlarm({"temperature": (None, level)}, copy)
    return rs.HiddenAttackAnalysis(detector, controller=rs.Controller.unknown(), **options)


def distance_from_the_copy(risk):
    """Return how far the load and the noise can take the oven from a copy of its model."""
    return E / (1 - F) + scipy.stats.norm.isf(risk) * np.sqrt(PROCESS_NOISE / (1 - F**2))


@settings(max_examples=6)
@given(unit=st.sampled_from([1e-3, 1.0, 1e3]), horizon=st.sampled_from([None, 5]))
def test_without_an_alarm_only_the_range_holds_the_oven(unit, horizon):
    report = under_any_controller(oven(unit=unit), horizon=horizon).safety(LIMITS, risk=RISK)
    assert report.reaches[0] == pytest.approx(301.874436, abs=1e-4)
    assert report.verdict == "shown unsafe"
    assert "for any controller" in repr(report)


@pytest.mark.parametrize("heat_range", [(0, 100), None])
def test_the_oven_stays_within_a_fixed_distance_of_its_copy(heat_range):
    assert distance_from_the_copy(RISK) == pytest.approx(1.874436, abs=1e-6)
    report = under_any_controller(oven(heat_range), 183.125564).safety(LIMITS, risk=RISK)
    assert report.reaches[0] == pytest.approx(185, abs=1e-4)
    assert under_any_controller(oven(heat_range), 183.12).safety(LIMITS, risk=RISK).safe
    too_wide = under_any_controller(oven(heat_range), 183.3).safety(LIMITS, risk=RISK)
    assert too_wide.verdict == "shown unsafe"


def test_free_commands_with_no_alarm_have_no_bound():
    report = under_any_controller(oven(None)).safety(LIMITS, risk=RISK)
    assert report.reaches[0] == np.inf
    assert report.verdict == "shown unsafe"


def reach_of_the_error(plant, **options):
    analysis = under_any_controller(plant, **options)
    return analysis.safety({"temperature": (None, 3)}, of="error", risk=RISK).reaches[0]


@pytest.mark.parametrize("heat_range", [(0, 100), None])
def test_an_alarm_on_the_heat_leaves_the_attack_on_the_error(heat_range):
    plant = oven(heat_range)
    observer = rs.LuenbergerObserver.kalman(plant)
    threshold = rs.ChiSquaredDetector(observer, 1e-3).threshold
    largest_residual = np.sqrt(threshold * observer.residual_covariance.item())
    from_attack = observer.gain.item() * largest_residual / (1 - F)
    reach = reach_of_the_error(plant, alarms=rs.LimitAlarm({"heat": (1, 99)}))
    assert reach == pytest.approx(from_attack + distance_from_the_copy(RISK), rel=1e-4)


def test_a_true_plant_that_is_the_model_leaves_the_attack_on_the_error():
    assert reach_of_the_error(oven(), true_plant=oven()) >= reach_of_the_error(oven())


@pytest.mark.parametrize(
    ("levels", "direct_gain", "highest_heat"),
    [
        ({"heat": (-1, 1)}, 0, 1),
        ({"fan": (None, 1)}, 0, 3),
        # The fan can hide any temperature from this alarm.
        ({"reading": (-1, 1)}, 1, 3),
    ],
)
def test_an_alarm_works_beside_a_command_without_a_range(levels, direct_gain, highest_heat):
    sys = ct.ss(
        F, [[G, 0]], 1, [[0, direct_gain]], 2, inputs=["heat", "fan"], outputs="reading", states="T"
    )
    plant = rs.Plant(sys, PROCESS_NOISE, SENSOR_NOISE, input_range={"heat": (-3, 3)})
    analysis = under_any_controller(plant, alarms=rs.LimitAlarm(levels), attacked_sensors=[])
    (reach,) = analysis.safety({"T": (None, 10)}, risk=RISK).reaches
    from_noise = distance_from_the_copy(RISK) - E / (1 - F)
    assert reach == pytest.approx(highest_heat * G / (1 - F) + from_noise, rel=5e-3)


def relay(reading, last_heat):
    """Switch the heater between a low and a high stage, with a dead band."""
    heat = np.where(reading < TEMPERATURE - 0.1, 45.0, last_heat)
    return np.where(reading > TEMPERATURE + 0.1, 35.0, heat)


def cubic_with_a_rate_limit(reading, last_heat):
    """Move the heater by the cube of the error, and by at most 0.2% at a time."""
    change = np.clip(2 * (TEMPERATURE - reading) ** 3, -0.2, 0.2)
    return np.clip(last_heat + change, 0, 100)


def attacked_runs(controller, detector, level, trials=4000, steps=600):
    """Return the temperatures, as (time, trial), until the attacker cannot avoid the alarm.

    The load is at its highest. The attacker hides from the detector, and reads low until the copy
    is about to alarm. It then picks whichever reading makes the most heat that does not.
    """
    rng = np.random.default_rng(0)
    L = detector.observer.gain.item()
    residual_variance = detector.observer.residual_covariance.item()
    choices = np.linspace(-1, 1, 9)[:, None] * np.sqrt(detector.threshold * residual_variance)

    state = np.zeros(trials)
    estimate = 0.0
    copy = 0.0
    heat = HEAT
    temperatures = []
    for _ in range(steps):
        heats = controller(TEMPERATURE + estimate + choices, heat)[:, 0]
        next_copies = F * copy + G * (heats - HEAT)
        is_silent = TEMPERATURE + next_copies <= level
        choice = np.argmax(np.where(is_silent, heats, -heats - 1))
        if not is_silent[choice]:
            break
        heat = heats[choice]
        copy = next_copies[choice]
        estimate = F * estimate + G * (heat - HEAT) + L * choices[choice, 0]
        noise = np.sqrt(PROCESS_NOISE) * rng.normal(size=trials)
        state = F * state + G * (heat - HEAT) + E + noise
        temperatures.append(TEMPERATURE + state)
    return np.array(temperatures)


@pytest.mark.parametrize("controller", [relay, cubic_with_a_rate_limit])
def test_an_attacked_loop_under_a_nonlinear_controller_stays_within_the_bound(controller):
    risk = 0.01
    analysis = under_any_controller(oven())
    design = analysis.design_alarm({"temperature": (None, 186)}, risk=risk)
    (reach,) = design.report.reaches
    assert design.report.safe
    level = reach - distance_from_the_copy(risk)
    assert design.alarm.limits["temperature"][1] == pytest.approx(level, abs=1e-4)

    temperatures = attacked_runs(controller, analysis.detector, level)
    share_beyond = (temperatures > reach).mean(axis=1)
    assert share_beyond.max() <= 1.6 * risk
    # The attack is a real one: it takes the oven to within half a degree of the bound.
    assert np.quantile(temperatures, 1 - risk, axis=1).max() > reach - 0.5
    # Without the alarm, the same attack crosses the limit.
    assert attacked_runs(controller, analysis.detector, np.inf, trials=1).max() > 186


@pytest.mark.filterwarnings("ignore:without any attack")
def test_a_known_controller_that_clips_in_service_does_no_worse_than_any():
    plant = oven((38, 42))
    any_controller = under_any_controller(plant)
    pi = rs.Controller.output_feedback(ct.tf([2.1, -2], [1, -1], 2))
    # The heat cannot hold this set point, though in the linear loop it would.
    set_points = {"temperature": (175, 200)}
    known = rs.HiddenAttackAnalysis(any_controller.detector, controller=pi, set_points=set_points)
    highest = 2 * G / (1 - F) + distance_from_the_copy(RISK)
    for analysis in known, any_controller:
        (reach,) = analysis.safety(LIMITS, risk=RISK).reaches
        assert reach == pytest.approx(TEMPERATURE + highest, abs=1e-3)


def test_the_method_in_place_of_its_result_is_named():
    with pytest.raises(rs.ModelError, match=r"call it, as in Controller\.unknown"):
        rs.HiddenAttackAnalysis(
            under_any_controller(oven()).detector, controller=rs.Controller.unknown
        )
