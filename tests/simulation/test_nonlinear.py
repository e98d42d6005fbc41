import pickle
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import control as ct
import numpy as np
import pytest
import scipy.integrate
from numpy.testing import assert_allclose

import reachsec as rs

POINT = {"level": 4.0, "pump": 1.0, "sensor": 8.0}
NAMES = {"inputs": "pump", "outputs": "sensor"}
LABELS = {"states": ["level"], **NAMES}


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


def test_a_failing_output_function_is_our_error_with_its_time():
    system = ct.nlsys(lambda t, x, u, _: 0 * x, lambda t, x, u, _: 2 * x + 0 / (t - 1), **LABELS)
    with pytest.raises(rs.ModelError, match="output function raised.*t = 1 s") as held:
        rs.simulate(DETECTOR, steps=9, seed=0, true_plant=system)
    assert isinstance(held.value.__cause__, ZeroDivisionError)


def test_a_response_does_not_change_with_what_it_was_given():
    params = {"gain": np.array([2.0])}
    system = ct.nlsys(
        lambda t, x, u, _: 4 - x, lambda t, x, u, p: p["gain"] * x, params=params, **LABELS
    )
    seed = [1, 2]
    gain = np.array([[0.5]])
    options = {"steps": 5, "true_plant": system, "controller": gain}
    expected = rs.simulate(DETECTOR, seed=[1, 2], **options)
    response = rs.simulate(DETECTOR, seed=seed, **options)
    params["gain"][0] = 3.0
    system.params["gain"] = 4.0
    seed[0] = 9
    gain[0] = 9
    assert_allclose(response.outputs, 2 * response.states)
    assert_allclose(response.sensor_noise, expected.sensor_noise)
    assert_allclose(response.inputs, -0.5 * (response.states - response.errors))


def test_a_state_whose_value_is_given_keeps_it_while_the_others_are_found():
    def update(t, x, u, params):
        return [u[0] - 0.5 * np.sqrt(x[0]), x[0] - x[1]]

    states = ["level", "float"]
    real = ct.nlsys(update, lambda t, x, u, params: 2 * x[0], states=states, **NAMES)
    linear = ct.ss([[-0.125, 0], [1, -1]], [1, 0], [2, 0], 0, states=states, **NAMES)
    point = POINT | {"level": 3.9, "sensor": 7.8}
    model = rs.Plant.from_continuous(linear, 0.5, 1e-12, 0.01, operating_point=point)
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(model), 0.01)
    run = rs.simulate(detector, steps=150, seed=0, true_plant=real, from_rest=True)
    assert 3.9 + run.states[0, 0, -1] == pytest.approx(4, abs=1e-3)


class Pickling(Executor):
    """Sends each job and its result through a pickle, as a pool of processes does."""

    def submit(self, function, job):
        future = Future()
        try:
            future.set_result(copied(copied(function)(copied(job))))
        except Exception as error:
            future.set_exception(error)
        return future


def copied(value):
    return pickle.loads(pickle.dumps(value))


LAG = ct.ss(-0.125, 1, 2, 0, **LABELS)


def draining(t, x, u, params):
    return u - 0.5 * np.sqrt(x)


def doubled(t, x, u, params):
    return 2 * x


@pytest.mark.parametrize(
    "system",
    [LAG, LAG.sample(0.5), ct.tf(2, [1, 0.125], **NAMES), ct.nlsys(draining, doubled, **LABELS)],
    ids=["continuous", "discrete", "transfer function", "nonlinear"],
)
def test_a_system_runs_on_a_worker_and_its_response_pickles(system):
    noise = (np.full((1, 4), 0.1), np.zeros((1, 4)))
    options = {"steps": 4, "true_plant": system, "noise": noise, "from_rest": True}
    here = rs.simulate(DETECTOR, **options)
    there = copied(rs.simulate(DETECTOR, executor=Pickling(), **options))
    assert here.outputs.any()
    assert_allclose(there.outputs, here.outputs)
    assert there.to_pandas().equals(here.to_pandas())


def test_work_that_cannot_be_sent_to_a_worker_is_our_error():
    class Local(rs.Attack):
        def inject(self, step):
            return step.missing if step.index > 2 else 0.0

    for options in {"attack": Local()}, {"true_plant": tank()}:
        assert copied(rs.simulate(DETECTOR, steps=2, **options)).steps == 2
        with pytest.raises(rs.ModelError, match="top level of a module"):
            rs.simulate(DETECTOR, steps=2, executor=Pickling(), **options)
    with ThreadPoolExecutor(1) as pool, pytest.raises(AttributeError, match="missing"):
        rs.simulate(DETECTOR, Local(), steps=9, executor=pool)
