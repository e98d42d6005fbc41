"""An oven and a tank in service give the figures that direct sums gave for them."""

import control as ct
import pytest

import reachsec as rs

RISK = 1e-6
FALSE_ALARM_RATE = 1e-3
TOLERANCE = 1e-4
TEMPERATURE = 180


def _detector(plant):
    return rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), FALSE_ALARM_RATE)


def _oven(horizon, feedforward=0, attacked_sensors=None, set_points=None, **disturbances):
    """Return the analysis of the oven under its PI, whose command gains a share of the meter."""
    inputs = ["heat", "load"] if disturbances else ["heat"]
    B = [[0.06, 0.03][: len(inputs)]]
    sys = ct.ss(0.97, B, 1, 0, 2, inputs=inputs, outputs="T", states="x")
    point = {"heat": 40, "T": TEMPERATURE, "x": TEMPERATURE} | dict.fromkeys(inputs[1:], 0)
    plant = rs.Plant(sys, 0.002, 0.04, operating_point=point, **disturbances)

    controller = rs.Controller.output_feedback(ct.tf([2.1, -2], [1, -1], 2))
    if feedforward:
        law = ct.ss(1, [[-1, 0]], 0.1, [[-2.1, feedforward]], 2, inputs=["T", "load"])
        controller = rs.Controller(ct.ss(law, outputs="heat"))
    return rs.HiddenAttackAnalysis(
        _detector(plant),
        controller=controller,
        horizon=horizon,
        attacked_sensors=attacked_sensors,
        set_points=set_points,
    )


UNMEASURED = {"disturbances": {"load": (-1, 1)}}
MEASURED = {"measured_disturbances": {"load": (-3, 3)}}
SET_POINT = {"set_points": {"T": (TEMPERATURE - 5, TEMPERATURE + 2)}}

# The threshold, and then the reach: up within 30 samples, up ever, down ever, up with no attack.
OVEN_ROWS = {
    "none": ({}, [10.82757, 3.749455, 5.823613, 5.823613, 0.480148]),
    "unmeasured": (UNMEASURED, [14.11171, 4.844888, 7.524552, 7.524552, 0.775377]),
    "uneven": (
        {"disturbances": {"load": (-1, 3)}},
        [25.85542, 7.297683, 11.522357, 9.522357, 1.070606],
    ),
    "protected meter": (
        MEASURED | {"attacked_sensors": "T"},
        [10.82757, 4.635142, 6.709300, 6.709300, 1.365835],
    ),
    "feedforward": (
        MEASURED | {"attacked_sensors": "T", "feedforward": -0.5},
        [10.82757, 3.749455, 5.823613, 5.823613, 0.480148],
    ),
    "attacked meter": (MEASURED, [10.82757, 7.343413, 11.823613, 11.823613, 1.365835]),
    "set point": (SET_POINT, [10.82757, 6.083771, 8.157929, 11.157929, 2.814464]),
    "set point and load": (
        SET_POINT | UNMEASURED,
        [14.11171, 7.179204, 9.858867, 12.858867, 3.109693],
    ),
}


@pytest.mark.parametrize("row", OVEN_ROWS)
def test_the_oven(row):
    settings, expected = OVEN_ROWS[row]
    soon = _oven(30, **settings).safety({"T": (None, 200)}, risk=RISK)
    endless = _oven(None, **settings)
    up = endless.safety({"T": (None, 200)}, risk=RISK)
    down = endless.safety({"T": (160, None)}, risk=RISK)

    figures = [
        endless.detector.threshold,
        soon.reaches[0] - TEMPERATURE,
        up.reaches[0] - TEMPERATURE,
        TEMPERATURE - down.reaches[0],
        up.attack_free[0] - TEMPERATURE,
    ]
    assert figures == pytest.approx(expected, abs=TOLERANCE)


OUTFLOW = {"outflow": (-2, 2)}

# The threshold, and then the reach up: within 60 samples, and with no attack.
TANK_ROWS = {
    "none": ({}, None, [10.82757, 7.460002, 0.368072]),
    "unmeasured": ({"disturbances": OUTFLOW}, None, [13.87302, 9.603416, 0.679856]),
    "protected meter": (
        {"measured_disturbances": OUTFLOW},
        "level",
        [10.82757, 7.771786, 0.679856],
    ),
    "attacked meter": ({"measured_disturbances": OUTFLOW}, None, [10.82757, 9.860002, 0.679856]),
}


@pytest.mark.parametrize("row", TANK_ROWS)
def test_the_tank(row):
    disturbances, attacked_sensors, expected = TANK_ROWS[row]
    inputs = ["inflow", "outflow"] if disturbances else ["inflow"]
    sys = ct.ss(1, [[0.01, -0.01][: len(inputs)]], 1, 0, 1, inputs=inputs, outputs="level")
    analysis = rs.HiddenAttackAnalysis(
        _detector(rs.Plant(sys, 1e-3, 0.01, **disturbances)),
        controller=rs.Controller.output_feedback(10 + ct.tf(0.2, [1, -1], 1)),
        horizon=60,
        attacked_sensors=attacked_sensors,
    )
    report = analysis.safety({"level": (None, 20)}, risk=RISK)

    figures = [analysis.detector.threshold, report.reaches[0], report.attack_free[0]]
    assert figures == pytest.approx(expected, abs=TOLERANCE)
