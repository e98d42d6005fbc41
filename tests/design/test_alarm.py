"""The design of a limit alarm."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import reachsec as rs
from tests.reference import plants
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
    assert design.false_alarm_rate is None
    assert "drifts" in repr(design)
    attack = design.previous_report.attacks[0]
    run = rs.simulate(design.analysis.detector, attack, steps=attack.steps + 1, alarms=design.alarm)
    assert 0 < np.argmax(run.alarms[0]) < np.argmax(run.outputs[0, 0] + 54.736 > 65)


def test_a_copy_of_an_unstable_plant_holds_within_a_horizon():
    design = unstable_oven_analysis(30).design_alarm({"y[0]": (None, 3)}, risk=RISK)
    assert design.report.safe
    assert not design.previous_report.safe
    assert design.report.attained[0] == pytest.approx(3, rel=0.01)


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
            lambda: heater(20).design_alarm(HOT, risk=RISK, false_alarm_rate=0.01),
            rs.InfeasibleError,
            "drifts",
        ),
    ],
)
def test_errors_name_their_cause(call, kind, message):
    with pytest.raises(kind, match=message):
        call()
