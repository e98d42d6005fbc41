"""Runs under disturbances and set points that the user gives."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import control as ct
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import reachsec as rs
from tests.reference import plants
from tests.reference.loaded_loop import FEED, LoadedLoop, loaded_oven, within
from tests.reference.real_loops import PI

seeds = st.integers(0, 10_000)
unit_powers = st.sampled_from([0, 3, 6])
features = st.fixed_dictionaries(dict.fromkeys(["feedforward", "clips", "draught"], st.booleans()))


def oven_detector(**options):
    return rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(loaded_oven(**options)), 1e-3)


def silence(steps, states=1, sensors=1):
    return np.zeros((states, steps)), np.zeros((sensors, steps))


class Mirror(rs.Attack):
    """Shows a share of the feed on its meter, and a drift on each sensor."""

    def __init__(self, drift, **options):
        super().__init__(**options)
        self.drift = drift

    def inject(self, step):
        return self.drift * step.index

    def forge_meters(self, step):
        return {"feed": 0.3 * step.disturbances["feed"]}


@settings(max_examples=12)
@given(seeds, unit_powers, features)
def test_a_run_is_that_of_a_loop_written_by_hand(seed, powers, options):
    loop = LoadedLoop(seed, powers, **options)
    rng = np.random.default_rng(seed)
    disturbances = within(loop.disturbances, rng, (2, 30))
    set_points = within(loop.set_points, rng, 30)
    drift = 0.01 * loop.output_units[:, 0]
    values = {"disturbances": disturbances, "set_points": set_points}
    run = loop.simulate(
        Mirror(drift, start=9), steps=30, trials=2, seed=0, from_rest=True, **values
    )

    is_attacked = np.arange(30) >= 9
    last_trial = {label: values[1] for label, values in disturbances.items()}
    level = loop.input_levels[FEED]
    meter = level + np.where(is_attacked, 0.3, 1) * (last_trial["feed"] - level)
    delta = np.outer(drift, np.arange(30) * is_attacked)
    noise = run.process_noise[:, 1], run.sensor_noise[:, 1]
    hand = loop.by_hand(last_trial, set_points, *noise, delta, meter)

    def assert_close(actual, expected):
        sizes = abs(expected).max(axis=-1, keepdims=True)
        assert_allclose(actual / sizes, expected / sizes, atol=1e-9)

    assert_close(run.states[:, 1], hand["states"])
    assert_close(run.errors[:, 1], hand["states"] - hand["estimates"])
    assert_close(run.residuals[:, 1], hand["residuals"])
    assert_close(run.inputs[:, 1], hand["inputs"][: len(run.inputs)])
    assert_close(run.outputs[:, 1], loop.C @ hand["states"] + loop.D @ hand["inputs"])
    assert_close(run.meters["feed"][1], meter)
    table = run.to_pandas().query("trial == 1")
    assert_close(table["meter_feed"].to_numpy(), meter)
    for label, values in last_trial.items():
        assert_close(table[f"disturbance_{label}"].to_numpy(), values)
    for label, values in set_points.items():
        assert_close(table[f"set_point_{label}"].to_numpy(), values)


@settings(max_examples=12)
@given(seeds, unit_powers, st.booleans(), st.booleans())
def test_a_run_starts_where_steady_values_lead(seed, powers, feedforward, draught):
    loop = LoadedLoop(seed, powers, feedforward=feedforward, draught=draught)
    rng = np.random.default_rng(seed)
    values = {
        "disturbances": within(loop.disturbances, rng),
        "set_points": within(loop.set_points, rng),
    }
    # One seed gives one noise and one random start, so the difference is what the values add.
    loaded = loop.simulate(steps=8, seed=0, **values)
    idle = loop.simulate(steps=8, seed=0)
    held = [{key: np.full(300, value) for key, value in kind.items()} for kind in values.values()]
    hand = loop.by_hand(*held)
    for name, units in ("states", loop.state_units), ("residuals", loop.output_units):
        added = (getattr(loaded, name) - getattr(idle, name))[:, 0]
        assert_allclose((added - hand[name][:, -1:]) / units, 0, atol=1e-7)


def test_each_trial_starts_at_its_own_load_in_every_batch():
    loads = np.linspace(9, 13, 2600)[:, None] * np.ones(3)
    options = {"steps": 3, "trials": 2600, "seed": 0, "controller": PI}
    idle = rs.simulate(oven_detector(), **options)
    with ThreadPoolExecutor(1) as pool:
        run = rs.simulate(oven_detector(), disturbances={"load": loads}, executor=pool, **options)
    assert_allclose(run.inputs[0] - idle.inputs[0], -0.5 * (loads - 10), atol=1e-9)
    assert_array_equal(pickle.loads(pickle.dumps(run)).disturbances["load"], loads)


def test_what_is_left_out_stays_at_the_operating_point():
    run = rs.simulate(oven_detector(measured=True), steps=4, controller=PI)
    assert run.disturbances["load"].tolist() == run.meters["load"].tolist() == [[10] * 4]
    assert run.set_points == run.commands == {}
    assert not run.inputs[1].any()


def test_a_plant_that_never_settles_starts_with_a_steady_residual():
    tank = rs.Plant.from_matrices(1, [[0.01, -0.01]], 1, 1e-3, 0.01, disturbances={1: (-2, 2)})
    detector = plants.kalman_detector(tank)
    idle, drained = (rs.simulate(detector, steps=9, seed=0, disturbances={1: d}) for d in (0, 2))
    assert_allclose((drained.states - idle.states)[0, 0], -0.02 * np.arange(9), atol=1e-12)
    assert_allclose(drained.residuals - idle.residuals, -0.02 / detector.observer.gain.item())


def test_a_steady_state_that_the_actuator_cannot_hold_is_warned_of():
    detector = oven_detector(input_range={"heat": (0, 42)})
    with pytest.warns(UserWarning, match="needs 'heat' at 45, outside its input_range"):
        run = rs.simulate(detector, steps=50, seed=0, controller=PI, set_points={"T": 190})
    assert run.inputs[0].max() == 2


def test_the_worst_steady_load_gives_the_false_alarm_rate_from_the_first_sample():
    options = {"trials": 100_000, "seed": 0, "controller": PI, "record": False}
    detector = rs.ChiSquaredDetector(oven_detector().observer, 0.02)
    run = rs.simulate(detector, steps=2, disturbances={"load": 13}, **options)
    assert run.alarm_rate == pytest.approx(0.02, rel=0.05)


@pytest.mark.parametrize(
    ("kind", "tuning"),
    [
        (rs.ChiSquaredDetector, {}),
        (rs.CusumDetector, {"bias": 3}),
        (rs.SensorCusumDetector, {"bias": 1.1}),
        (rs.WindowedChiSquaredDetector, {"window": 5}),
        (rs.MewmaDetector, {"smoothing": 0.3}),
    ],
)
def test_a_zero_alarm_attack_is_silent_under_moving_disturbances(kind, tuning):
    loop = LoadedLoop(0, feedforward=True, draught=True)
    loop.detector = kind(loop.observer, threshold=12, **tuning)
    disturbances = within(loop.disturbances, np.random.default_rng(0), 100)
    options = {"steps": 100, "trials": 5, "seed": 0, "disturbances": disturbances}
    assert loop.simulate(**options).alarms.any()
    assert not loop.simulate(rs.ZeroAlarmAttack(), **options).alarms.any()


@pytest.mark.parametrize("size", [None, 400])
def test_a_hidden_attack_keeps_the_false_alarm_rate_under_a_moving_load(size):
    detector = rs.ChiSquaredDetector(oven_detector().observer, 0.02)
    load = np.resize(np.repeat([9, 13], 20), 200)
    options = {"steps": 200, "trials": 1000, "seed": 0, "controller": PI, "record": False}
    run = rs.simulate(detector, rs.HiddenAttack(size), disturbances={"load": load}, **options)
    assert run.alarm_rate <= 1.06 * 0.02


# A nonlinear plant


def draining_tank(state="level"):
    """Return a detector, and the tank with an inflow that it was linearised from."""
    names = {"inputs": ["inflow", "pump"], "outputs": "gauge"}

    def update(t, x, u, params):
        return u[0] + u[1] - 0.5 * np.sqrt(x)

    tank = ct.nlsys(update, lambda t, x, u, params: x, states=[state], **names)
    model = rs.Plant(
        ct.ss(-0.125, [[1, 1]], 1, 0, states=["level"], **names).sample(0.5),
        1e-8,
        1e-8,
        operating_point={"level": 4, "gauge": 4, "pump": 0.6, "inflow": 0.4},
        disturbances={"inflow": (0, 1)},
    )
    return plants.kalman_detector(model), tank


def test_a_nonlinear_plant_gets_its_disturbance_in_absolute_units():
    detector, tank = draining_tank()
    inflow = np.repeat([0.9, 0.1], 10)
    options = {"noise": silence(20), "from_rest": True, "true_plant": tank}
    run = rs.simulate(detector, steps=20, disturbances={"inflow": inflow}, **options)
    level = 4.0
    for k in range(19):
        assert run.states[0, 0, k] + 4 == pytest.approx(level, rel=1e-6)
        held = np.tile([[inflow[k]], [0.6]], 2)
        tight = {"rtol": 1e-9, "atol": 1e-9}
        response = ct.input_output_response(tank, [0, 0.5], held, level, solve_ivp_kwargs=tight)
        level = response.states[0, -1]


@pytest.mark.parametrize("state", ["level", "height"])
def test_a_nonlinear_plant_starts_in_its_own_steady_state(state):
    detector, tank = draining_tank(state)
    options = {"steps": 5, "seed": 0, "noise": silence(5), "true_plant": tank}
    run = rs.simulate(detector, disturbances={"inflow": 0.9}, **options)
    assert_allclose(run.outputs + 4, (2 * (0.9 + 0.6)) ** 2, atol=0.01)
    assert_allclose(run.disturbances["inflow"], 0.9)

    pi = rs.Controller.output_feedback(ct.tf([0.5, -0.45], [1, -1], 0.5))
    run = rs.simulate(detector, controller=pi, set_points={"gauge": 9}, **options)
    assert_allclose(run.outputs + 4, 9, atol=0.01)
    assert_allclose(run.inputs[1] + 0.6, 0.5 * 3 - 0.4, atol=0.01)


# Meters


def oven_under(attack, load):
    options = {"steps": len(load), "seed": 0, "controller": PI, "disturbances": {"load": load}}
    return rs.simulate(oven_detector(measured=True), attack, **options)


@pytest.mark.parametrize(
    ("attack", "on_sensor", "on_meter"),
    [
        (rs.BiasAttack(0.5), 0.5, 0),
        (rs.BiasAttack(0.5, attacked_sensors="T"), 0.5, 0),
        (rs.BiasAttack(0.5, attacked_sensors="load"), 0, 0.5),
        (rs.BiasAttack(0.5, attacked_sensors=["load", "T"]), 0.5, 0.5),
        (rs.BiasAttack({"load": 0.5}), 0, 0.5),
        (rs.BiasAttack(pd.Series({"load": 0.5, "T": 2})), 2, 0.5),
        (rs.BiasAttack({"load": 0.5, "T": 2}, attacked_sensors="T"), 2, 0),
    ],
)
def test_a_bias_reaches_the_meters_that_are_named(attack, on_sensor, on_meter):
    run = oven_under(attack, [9, 12, 11])
    assert_allclose(run.attacks, on_sensor)
    assert_allclose(run.meters["load"][0], np.add([9, 12, 11], on_meter))


def test_a_replay_plays_the_meters_too():
    run = oven_under(rs.ReplayAttack(3, 2), [9, 10, 11, 13, 13, 13])
    assert_allclose(run.meters["load"][0], [9, 10, 11, 10, 11, 10])
    protected = oven_under(rs.ReplayAttack(3, 2, attacked_sensors="T"), [9, 10, 11, 13, 13, 13])
    assert_allclose(protected.meters["load"], protected.disturbances["load"])


def test_an_attack_knows_the_set_points():
    class Cancel(rs.Attack):
        def inject(self, step):
            return step.set_points["T"]

    options = {"steps": 3, "controller": PI, "set_points": {"T": [180, 182, 175]}}
    assert_allclose(rs.simulate(oven_detector(), Cancel(), **options).attacks[0, 0], [0, 2, -5])


def test_an_attack_that_holds_only_a_meter_and_leaves_it_is_warned_of():
    with pytest.warns(UserWarning, match="ZeroAlarmAttack leaves honest"):
        oven_under(rs.ZeroAlarmAttack(attacked_sensors="load"), [10, 10])


def test_values_outside_a_range_are_simulated_with_a_warning():
    with pytest.warns(UserWarning, match=r"\['load'\] reaches 1, outside .* 9 to 13") as seen:
        run = oven_under(rs.BiasAttack(1), [10, 1])
    assert len(seen) == 1
    assert_allclose(run.inputs[1, 0], [0, -9])
    with pytest.warns(UserWarning, match="forged meter 'load' reaches 14, outside"):
        oven_under(rs.BiasAttack({"load": 1}), [10, 13])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"disturbances": {"lode": 10}}, "'lode' is unknown; use one of 'load'"),
        ({"disturbances": {"heat": 40}}, "'heat' is an input, but no disturbance"),
        ({"disturbances": {"load": 10, 1: 10}}, "names 'load' twice"),
        ({"disturbances": [10] * 5}, r"must be \{label: value\}"),
        ({"disturbances": {"load": (9, 13)}}, r"each of the steps=5 samples.*got \(2,\)"),
        ({"disturbances": {"load": np.full((5, 3), 10)}}, r"\(5,\) or \(3, 5\); got \(5, 3\)"),
        ({"disturbances": {"load": [10, 10, np.nan, 10, 10]}}, r"\['load'\].*NaN"),
        ({"disturbances": {"load": None}}, r"\['load'\]"),
        ({"disturbances": {"load": "high"}}, r"\['load'\]"),
        ({"set_points": {"T": np.inf}}, r"set_points\['T'\].*inf"),
        ({"set_points": {"T": [180] * 4}}, "each of the steps=5 samples"),
        ({"set_points": {"load": 10}}, "no set point 'load', but only 'T'"),
        ({"set_points": {"T": 180}, "controller": None}, "needs the real controller"),
        ({"set_points": {"T": 180}, "controller": 0.5}, "no set point 'T'"),
        ({"controller": rs.Controller.unknown()}, "needs the real controller"),
        ({"attack": rs.BiasAttack(1, attacked_sensors="load")}, "'load' has no meter"),
        ({"attack": rs.BiasAttack({"load": 1})}, "bias has the.*'load'.*'T'"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(rs.ModelError, match=message):
        rs.simulate(oven_detector(), **{"steps": 5, "trials": 3, "controller": PI} | options)
