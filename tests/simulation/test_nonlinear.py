import control as ct
import numpy as np
import pytest
import scipy.integrate
from numpy.testing import assert_allclose

import reachsec as rs

POINT = {"level": 4.0, "pump": 1.0, "sensor": 8.0}
NAMES = {"inputs": "pump", "outputs": "sensor"}


def tank(dt=0, states="level", rate=lambda x, u: u - 0.5 * np.sqrt(x), output=lambda x, u: 2 * x):
    def update(t, x, u, params):
        return x + dt * rate(x, u) if dt else rate(x, u)

    return ct.nlsys(update, lambda t, x, u, params: output(x, u), states=[states], dt=dt, **NAMES)


def analysis(point=POINT):
    linear = ct.ss(-0.125, 1, 2, 0, states=["level"], **NAMES)
    ranges = point and {"pump": (0, 1.5)}
    plant = rs.Plant.from_continuous(
        linear, 0.5, 1e-4, 0.01, operating_point=point, input_range=ranges
    )
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.place(plant, [0.6]), 0.01)
    return rs.HiddenAttackAnalysis(
        detector, controller=rs.Controller.output_feedback(0.5), horizon=30
    )


ATTACK = analysis().worst_case("level", of="state", risk=1e-4)
DETECTOR = analysis().detector


@pytest.mark.parametrize(("dt", "states"), [(0, "level"), (0.5, "level"), (0, "height")])
def test_a_worst_case_stays_silent_and_the_plant_follows_its_equations(dt, states):
    noise = None if states == "level" else (ATTACK.process_noise, ATTACK.sensor_noise)
    run = rs.simulate(DETECTOR, ATTACK, steps=31, true_plant=tank(dt, states), noise=noise)
    assert not run.alarms.any()
    assert_allclose(run.inputs, ATTACK.response.inputs, atol=1e-9)
    x = 4 + run.states[0, 0]
    u = 1 + run.inputs[0, 0, :-1]
    v = ATTACK.process_noise[0, :-1]
    following = x[:-1] + 0.5 * (u - 0.5 * np.sqrt(x[:-1]))
    if not dt:
        solved = scipy.integrate.solve_ivp(
            lambda t, x: u - 0.5 * np.sqrt(x), (0, 0.5), x[:-1], rtol=1e-10
        )
        following = solved.y[:, -1]
    assert_allclose(x[1:], following + v, atol=1e-6)
    assert_allclose(run.outputs, 2 * run.states, atol=1e-9)
    assert run.states[0, 0, -1] > 1.02 * ATTACK.reach  # a fuller tank drains less than the model


def test_covert_attacks_stay_silent_and_the_noise_is_the_models():
    options = {"steps": 40, "trials": 3, "seed": 0, "controller": ATTACK.controller}
    linear = tank(rate=lambda x, u: u - 1 - 0.125 * (x - 4))
    for attack in None, rs.ZeroAlarmAttack(1), rs.BiasAttack(0.3):
        model, real, system = (
            rs.simulate(DETECTOR, attack, true_plant=x, **options)
            for x in (None, linear, DETECTOR.observer.plant.sys)
        )
        assert_allclose(real.states, system.states, atol=1e-6)
        assert_allclose(real.residuals.std(), model.residuals.std(), rtol=0.1)
    assert not rs.simulate(
        DETECTOR, rs.ZeroAlarmAttack(1), true_plant=tank(), **options
    ).alarms.any()


@pytest.mark.parametrize(
    ("detector", "system", "message"),
    [
        (analysis(None).detector, tank(), "no operating point"),
        (DETECTOR, tank(states="h", rate=lambda x, u: u + x**2), "no operating point.*at rest"),
        (DETECTOR, tank(rate=lambda x, u: np.sqrt(3.9 - x)), "NaN"),
        (DETECTOR, tank(0.5, output=lambda x, u: np.sqrt(-x)), "NaN"),
        (DETECTOR, tank(output=lambda x, u: 20 * x), "in common.*is 80, and not 8"),
        (DETECTOR, tank(0.25), "dt=0.25"),
        (DETECTOR, tank(states="h"), "pass noise="),
        (DETECTOR, tank(output=lambda x, u: 2 * x + u**2 - 1), "algebraic loop"),
        (DETECTOR, ct.nlsys(lambda t, x, u, p: -x, states=1, inputs=1, outputs=1), "labels"),
        (DETECTOR, [DETECTOR.observer.plant], "one Plant"),
    ],
)
def test_errors_name_their_cause(detector, system, message):
    with pytest.raises(rs.ModelError, match=message):
        rs.simulate(detector, steps=9, seed=0, controller=ATTACK.controller, true_plant=system)
