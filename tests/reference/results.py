"""One of every object that the package returns, with labels that are awkward to show."""

import control as ct
import numpy as np

import reachsec as rs
from tests.reference import plants

# Matplotlib takes "$" for a formula and hides a label that starts with "_". HTML takes "<b>".
STATES = ["cost $a_$", "_x"]
SENSORS = ["<b>", "$y$"]


def every_result():
    """Return an object of each kind by name, all from one small plant with these labels."""
    sys = ct.ss(plants.F, plants.G, np.eye(2), 0, 0.1, states=STATES, outputs=SENSORS)
    plant = rs.Plant(sys, plants.R1, 1)
    detector = plants.kalman_detector(plant, 0.05)
    K = plants.lqr_gain(plant)
    analysis = rs.HiddenAttackAnalysis(detector, controller=K)
    gamma = detector.observer.hinf_norm
    alarmed = analysis.design_alarm({"<b>": (None, 4.3)}, risk=1e-3, false_alarm_rate=1e-4)
    ranged = rs.Plant(sys, plants.R1, 1, input_range={0: (-2, 3)})
    with_every_feature = rs.HiddenAttackAnalysis(
        plants.kalman_detector(ranged, 0.05),
        controller=K,
        horizon=9,
        true_plant=[plant, plant],
        alarms=rs.LimitAlarm(alarmed.alarm.limits, rs.LuenbergerObserver(ranged, np.zeros((2, 2)))),
    )
    columns = np.random.default_rng(0).normal(size=(3, 99))
    log = dict(zip(["u[0]", *SENSORS], columns, strict=True))
    return {
        "plant": plant,
        "observer": detector.observer,
        "detector": detector,
        "analysis": analysis,
        "levels": analysis.levels(),
        "attack": rs.ZeroAlarmAttack([1, 0], attacked_sensors=["<b>"]),
        "ellipsoid": analysis.ellipsoid(),
        "set": analysis.reachable_set(),
        "design": analysis.redesign_gain(gamma),
        "worst": analysis.worst_case("_x", of="state"),
        "run": rs.simulate(detector, rs.BiasAttack(4, start=5), steps=12, trials=3, seed=0),
        "safety": analysis.safety(dict.fromkeys([*STATES, "<b>"], (-1, 99))),
        "ranking": analysis.rank_sensors(),
        "tradeoff": analysis.tradeoff([gamma, 1.1 * gamma]),
        "response": detector.evaluate(np.ones((2, 5))),
        "controller": rs.Controller.output_feedback(ct.ss(1, [[1, 0]], 0.1, 0, 0.1)),
        "at a risk": analysis.safety({"<b>": (None, 3)}, risk=1e-3),
        "envelope": analysis.envelope("<b>", risk=1e-3),
        "impact": analysis.impact_curve("<b>", [0.1, 0.01], risk=1e-3),
        "choice": analysis.choose_sensors({"<b>": (None, 3.8)}, risk=1e-3),
        "for limits": analysis.redesign_gain(gamma, limits={"<b>": (None, 9)}, risk=1e-3),
        "alarm": alarmed.alarm,
        "alarm design": alarmed,
        "real": with_every_feature.safety({"<b>": (None, 3)}, risk=1e-3),
        "monitored": alarmed.alarm.monitor({"u[0]": np.arange(50.0)}),
        "diagnosis": detector.observer.diagnose(log),
    }
