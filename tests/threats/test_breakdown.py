"""A report splits each reach among the attack, the disturbances, the set points and the noise."""

import control as ct
import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

import reachsec as rs

RISK = 1e-6
F = 0.9
G = 0.2
E = 0.05
L = 0.3
GAIN = 1.5
PROCESS_NOISE = 0.002
SENSOR_NOISE = 0.04
THRESHOLD = 12.0
LIMITS = {"level": (-1e9, 1e9)}


def vessel(load=(-1, 3), set_point=(-0.5, 2), unit=1.0, **options):
    """Return the analysis of a first-order loop under proportional control, with a load."""
    sys = ct.ss(F, [[G, E * unit]], 1, 0, 1, inputs=["flow", "load"], outputs="level")
    load_range = {"load": np.divide(load, unit)}
    plant = rs.Plant(sys, PROCESS_NOISE, SENSOR_NOISE, disturbances=load_range)
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver(plant, L), threshold=THRESHOLD)
    controller = rs.Controller.output_feedback(ct.tf(GAIN, 1, 1))
    return rs.HiddenAttackAnalysis(
        detector, controller=controller, set_points={"level": set_point}, **options
    )


def parts_by_hand(load, set_point):
    """Return what each cause adds to the level under an endless attack.

    The attacker sets the residual r, so the estimate follows x̂⁺ = (F - G k) x̂ + (L - G k) r + G k s
    and the error follows e⁺ = F e - L r + E d + v. The level is their sum.
    """
    lags = np.arange(2000)
    closed_pole = F - G * GAIN
    error_variance = (PROCESS_NOISE + L**2 * SENSOR_NOISE) / (1 - (F - L) ** 2)
    largest_residual = np.sqrt(THRESHOLD * (error_variance + SENSOR_NOISE))
    residual_gains = (L - G * GAIN) * closed_pole**lags - L * F**lags
    return {
        "attack": largest_residual * abs(residual_gains).sum(),
        "disturbances": E * load / (1 - F),
        "set_points": G * GAIN * set_point / (1 - closed_pole),
        "noise": scipy.stats.norm.isf(RISK) * np.sqrt(PROCESS_NOISE / (1 - F**2)),
    }


@settings(max_examples=6)
@given(unit=st.sampled_from([1e-4, 1.0, 1e4]), highest_load=st.floats(0.1, 5))
def test_each_part_is_its_own_sum(unit, highest_load):
    report = vessel(load=(-1, highest_load), unit=unit).safety(LIMITS, risk=RISK)
    downwards = parts_by_hand(1, 0.5)
    upwards = parts_by_hand(highest_load, 2)
    assert list(report.breakdown) == list(upwards)
    for cause, parts in report.breakdown.items():
        assert parts == pytest.approx([downwards[cause], upwards[cause]], rel=1e-4), cause


@pytest.mark.parametrize(
    "options",
    [{"horizon": 8}, {"attacked_sensors": []}, {"alarms": rs.LimitAlarm({"flow": (-4, 5)})}],
    ids=str,
)
def test_the_parts_add_up_to_the_reach(options):
    report = vessel(**options).safety(LIMITS, risk=RISK)
    parts = np.array(list(report.breakdown.values()))
    assert parts.sum(axis=0) == pytest.approx(abs(report.reaches))
    assert (parts[1:] > 0).all()


def test_with_nothing_attacked_the_attack_adds_nothing():
    report = vessel(attacked_sensors=[]).safety(LIMITS, risk=RISK)
    assert not report.breakdown["attack"].any()


def test_a_report_shows_the_parts_and_says_what_it_allows_for():
    report = vessel().safety(LIMITS, risk=RISK)
    upwards = parts_by_hand(3, 2)
    for shown in repr(report), report._repr_html_():
        assert "set_points" in shown
        assert f"{upwards['disturbances']:g}" in shown
    table = report.to_pandas()
    assert table["from_set_points"].iloc[1] == pytest.approx(upwards["set_points"])
    guarantee = " ".join(report.guarantee.split())
    assert "the disturbance 'load' and the set point 'level'" in guarantee
    assert "before the attack and during it" in guarantee


def test_a_plant_at_rest_has_a_breakdown_but_prints_none(detector):
    analysis = rs.HiddenAttackAnalysis(detector)
    report = analysis.safety({0: (None, 100)}, of="error", risk=RISK)
    assert "set_points" not in repr(report)
    assert report.breakdown["disturbances"] == 0
    assert report.breakdown["attack"] + report.breakdown["noise"] == pytest.approx(report.reaches)


def test_a_verdict_that_leaves_out_the_past_says_so():
    analysis = vessel(horizon=3)
    assert "within 3 samples from rest" in repr(analysis.safety(LIMITS, p=0.9))
    assert "from rest" not in repr(analysis.safety(LIMITS, risk=RISK))
