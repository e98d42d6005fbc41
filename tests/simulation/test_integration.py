"""A continuous true plant against exact solutions: units, walls, dry friction and stiffness."""

import math
import re

import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import reachsec as rs

DT = 0.5


def run(derivative, first, steps, dt=0):
    """Return the times and the absolute states of a plant without noise, whose model is poor."""
    n = len(first)
    names = {"states": [f"s{index}" for index in range(n)], "inputs": "u", "outputs": "y"}
    system = ct.nlsys(lambda t, x, u, _: derivative(t, x), lambda t, x, u, _: x[0], dt=dt, **names)
    lags = ct.ss(0.9 * np.eye(n), np.zeros((n, 1)), np.eye(1, n), 0, DT, **names)
    point = dict(zip(names["states"], first, strict=True), u=0)
    observer = rs.LuenbergerObserver.kalman(rs.Plant(lags, 1, 1, operating_point=point))
    silence = (np.zeros((n, steps)), np.zeros((1, steps)))
    detector = rs.ChiSquaredDetector(observer, 0.01)
    response = rs.simulate(detector, steps=steps, true_plant=system, from_rest=True, noise=silence)
    return response.time, response.states[:, 0] + np.array(first)[:, None]


def braked(t):
    """Return the position and speed of a mass that friction stops at t = 1 / 0.7."""
    moving = np.minimum(t, 1 / 0.7)
    return [moving - 0.35 * moving**2, 1 - 0.7 * moving]


def clutched(t):
    """Return the speeds of two shafts, whose clutch slips until t = 1 / 1.2."""
    slipping = np.minimum(t, 1 / 1.2)
    together = 0.1 * (t - slipping)
    return [1 - 0.7 * slipping + together, 0.5 * slipping + together]


STIFF = np.array([[0, -1], [1e6, -1e6]])
POLES, MODES = np.linalg.eig(STIFF)
# Each has its derivative, its first state, and its exact solution.
PLANTS = {
    "smooth": (
        lambda t, x: [-x[0], -5 * x[1] ** 2],
        [1, 1],
        lambda t: [np.exp(-t), 1 / (1 + 5 * t)],
    ),
    "at rest": (lambda t, x: [1, x[0] ** 2], [0, 0], lambda t: [t, t**3 / 3]),
    "a load within a sample": (
        lambda t, x: [float(t > 0.8) - x[0]],
        [0],
        lambda t: [(t > 0.8) * (1 - np.exp(0.8 - t))],
    ),
    "stiff": (
        lambda t, x: STIFF @ x,
        [1, 0],
        lambda t: MODES * np.linalg.solve(MODES, [1, 0]) @ np.exp(np.outer(POLES, t)),
    ),
    "a tank that empties": (
        lambda t, x: [-math.sqrt(x[0]), 1 - x[1]],
        [0.64, 0],
        lambda t: [np.maximum(0.8 - t / 2, 0) ** 2, 1 - np.exp(-t)],
    ),
    "a tank that fills": (
        lambda t, x: np.sqrt(3.9 - x),
        [3.26],
        lambda t: [3.9 - np.maximum(0.8 - t / 2, 0) ** 2],
    ),
    "a mass that sticks": (lambda t, x: [x[1], 0.3 - np.sign(x[1])], [0, 1], braked),
    "a mass that breaks away": (
        lambda t, x: [t / 0.7 - np.sign(x[0])],
        [0],
        lambda t: [np.maximum(t - 0.7, 0) ** 2 / 1.4],
    ),
    "a clutch": (
        lambda t, x: [0.3 - np.sign(x[0] - x[1]), 0.5 * np.sign(x[0] - x[1])],
        [1, 0],
        clutched,
    ),
}


@pytest.mark.parametrize("name", PLANTS)
@settings(max_examples=2)
@given(st.lists(st.integers(-9, 9), min_size=2, max_size=2))
def test_each_sample_ends_where_it_should_in_any_units(name, exponents):
    derivative, first, solution = PLANTS[name]
    units = 10.0 ** np.array(exponents[: len(first)])
    time, states = run(lambda t, x: units * derivative(t, x / units), units * first, 5)
    assert_allclose(states / units[:, None], solution(time), atol=1e-5)


def test_a_small_deviation_on_a_large_level_is_resolved():
    time, (states,) = run(lambda t, x: 1e9 - x, [1e9 + 0.1], 6)
    assert_allclose(states - 1e9, 0.1 * np.exp(-time), atol=5e-6)


@pytest.mark.parametrize("large", ["pressure", "p"])
def test_states_of_far_sizes_keep_the_false_alarm_rate(large):
    """The true plant's states are the model's or, under another label, must be searched for."""
    levels = np.array([1e9, 1e-6])
    rates = np.array([0.01, 20.0])
    names = {"inputs": "u", "outputs": ["gauge", "probe"]}
    variances = (1e-4 * levels) ** 2
    point = {"pressure": 1e9, "trace": 1e-6, "u": 0, "gauge": 1e9, "probe": 1e-6}
    linear = ct.ss(np.diag(-rates), [[0], [0]], np.eye(2), 0, states=["pressure", "trace"], **names)
    model = rs.Plant.from_continuous(linear, DT, variances, variances, operating_point=point)
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(model), 1e-3)
    system = ct.nlsys(
        lambda t, x, u, _: -rates * levels * np.log(x / levels), states=[large, "trace"], **names
    )
    expected = rs.simulate(detector, steps=60, seed=0, from_rest=True)
    noise = (expected.process_noise, expected.sensor_noise)
    real = rs.simulate(detector, steps=60, true_plant=system, noise=noise, from_rest=True)
    assert not real.alarms.any()
    assert_allclose(real.statistic, expected.statistic, atol=1e-3)


@pytest.mark.parametrize("units", [(1e9, 1e-6), (1e-9, 1e-9)])
def test_the_rest_of_a_mass_with_friction_is_found_in_any_units(units):
    """At rest the spring holds it at 4, and a kick too weak for the friction leaves it there."""
    units = np.array(units)
    names = {"inputs": "u", "outputs": "y"}
    model = rs.Plant(ct.ss(0.9, 0.4, 1, 0, DT, **names), 1, 1, operating_point={"u": 1, "y": 4})
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(model), 0.01)

    def update(t, x, u, params):
        position, speed = x / units
        return units * [speed, 4 * u[0] - position - 0.1 * np.sign(speed)]

    system = ct.nlsys(update, lambda t, x, u, _: x[0] / units[0], states=["p", "v"], **names)
    kicks = np.outer([0.05, 0] * units, [1, 0, 0])
    options = {"noise": (kicks, np.zeros((1, 3))), "from_rest": True, "controller": 0.01}
    response = rs.simulate(detector, steps=3, true_plant=system, **options)
    assert_allclose(response.outputs[0, 0], [0, 0.05, 0.05], atol=1e-6)


def test_the_plant_is_never_tried_past_the_sample_or_the_run():
    times = []

    def towards_a_wall(t, x):
        times.append(t)
        return [-1 + 0 * math.sqrt(x[0])]

    _, (states,) = run(towards_a_wall, [1.501], 4)
    assert_allclose(states, [1.501, 1.001, 0.501, 0.001])
    assert max(times) == 3 * DT
    samples = np.floor(np.array(times) / DT)
    assert (np.diff(samples) >= 0).all()


def failing_after(time, result):
    return lambda t, x: result() if t > time else -x


@pytest.mark.parametrize(
    ("derivative", "dt", "error", "cause", "time"),
    [
        (lambda t, x: [-1 + 0 * math.sqrt(x[0])], 0, "raised ValueError", ValueError, 1.2),
        (lambda t, x: -1 + 0 * np.sqrt(x), 0, "returned NaN", type(None), 1.2),
        (lambda t, x: x**3, 0, "could not be integrated", type(None), 0.5 / 1.2**2),
        (lambda t, x: -1 / x, 0, "could not be integrated", type(None), 0.72),
        (failing_after(0.999, lambda: {}["k"]), 0, "raised KeyError", KeyError, 1),
        (failing_after(0.9, lambda: {}["k"]), DT, "raised KeyError", KeyError, 1),
        (failing_after(0.9, lambda: [np.inf]), DT, "returned NaN or inf", type(None), 1),
        (failing_after(0.9, lambda: [1j]), DT, "complex", type(None), 1),
        (failing_after(0.9, lambda: [1, 2]), DT, r"returned \[1, 2\].*length 1", type(None), 1),
        (failing_after(0.9, lambda: None), DT, r"returned \[None\]", type(None), 1),
    ],
)
def test_a_failure_is_our_error_with_its_time_and_cause(derivative, dt, error, cause, time):
    with pytest.raises(rs.ReachsecError, match=error) as held:
        run(derivative, [1.2], 6, dt)
    assert isinstance(held.value.__cause__, cause)
    (shown,) = re.findall(r"t = (\S+) s", str(held.value))
    assert float(shown) == pytest.approx(time, abs=1e-3)
