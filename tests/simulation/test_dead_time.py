import control as ct
import numpy as np
import pytest
import scipy.integrate
from numpy.testing import assert_allclose

import reachsec as rs

DT = 0.5
DEAD_TIME = {"pump": 1.2, "drain": 0.9}
NAMES = {"inputs": ["pump", "drain"], "outputs": "sensor"}
LINEAR = ct.ss(-0.125, [[1, -1]], 2, [[0, 0.5]], states="level", **NAMES)
STEPS = 12
DRAIN = 0.2 + 0.1 * np.sin(np.arange(STEPS))


def rate(level, pump, drain):
    return pump - drain - 0.5 * np.sqrt(level)


def tank(dt=0, states="level"):
    def update(t, x, u, params):
        return x + dt * rate(x, *u) if dt else rate(x, *u)

    return ct.nlsys(update, lambda t, x, u, _: 2 * x + u[1] / 2, states=[states], dt=dt, **NAMES)


def run(true_plant, noise=None):
    plant = rs.Plant.from_continuous(
        LINEAR,
        DT,
        1e-4,
        0.01,
        dead_time=DEAD_TIME,
        operating_point={"level": 4, "pump": 1.2, "drain": 0.2, "sensor": 8.1},
        disturbances={"drain": (0, 0.4)},
    )
    return rs.simulate(
        rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), 0.01),
        steps=STEPS,
        seed=0,
        from_rest=True,
        controller=rs.Controller.output_feedback(0.2),
        disturbances={"drain": DRAIN},
        true_plant=true_plant,
        noise=noise,
    )


def test_a_nonlinear_true_plant_gets_each_input_as_late_as_the_model():
    response = run(tank())
    assert np.ptp(response.inputs[0]) > 0.01

    # Both dead times are whole in ticks of 0.1 s. Before the run, the inputs were at rest.
    pump = np.r_[np.full(12, 1.2), np.repeat(1.2 + response.inputs[0, 0], 5)]
    drain = np.r_[np.full(9, 0.2), np.repeat(DRAIN, 5)]
    level = np.array([4.0])
    for sample in range(STEPS):
        reading = 2 * level + drain[5 * sample] / 2
        assert_allclose(8.1 + response.outputs[0, 0, sample], reading, rtol=1e-6)
        for tick in range(5 * sample, 5 * sample + 5):
            inputs = (pump[tick], drain[tick])
            path = scipy.integrate.odeint(lambda x, _, *u: rate(x, *u), level, [0, 0.1], inputs)
            level = path[-1]
        level = level + response.process_noise[0, 0, sample]


def test_the_system_that_the_model_came_from_runs_as_the_model_does():
    assert_allclose(run(LINEAR).outputs, run(None).outputs, atol=1e-9)


@pytest.mark.parametrize("true_plant", [tank(dt=DT), tank(states="height")])
def test_a_system_that_cannot_take_the_dead_time_is_named(true_plant):
    with pytest.warns(UserWarning, match="true_plant runs without the model's dead time"):
        run(true_plant, noise=(np.zeros((1, STEPS)), np.zeros((1, STEPS))))
