import multiprocessing
import pickle
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from reachsec import (
    BiasAttack,
    ChiSquaredDetector,
    HiddenAttack,
    LuenbergerObserver,
    ModelError,
    Plant,
    ReplayAttack,
    ZeroAlarmAttack,
    simulate,
)
from tests.reference import brute_force, plants


@pytest.mark.parametrize("control", ["none", "gain", "dynamic"])
@pytest.mark.parametrize("attack", [None, HiddenAttack(60, start=9), ReplayAttack(20, 7)])
def test_trajectories_are_python_controls(control, attack):
    base = plants.random_plant(2, 3, 2)
    sys = ct.ss(base.F, base.G, base.C, np.full((2, 2), 0.3), 0.1)
    observer = LuenbergerObserver.kalman(Plant(sys, base.process_noise, base.sensor_noise))
    K = plants.lqr_gain(base)
    lag = ct.ss(0.2 * np.eye(2), -0.4 * K, np.eye(2), -0.5 * K, 0.1)
    controller = {"none": None, "gain": K, "dynamic": lag}[control]
    detector = ChiSquaredDetector(observer, 0.05)
    options = {"controller": controller, "from_rest": control == "dynamic"}
    run = simulate(detector, attack, steps=80, trials=3, seed=0, **options)
    inputs = run.process_noise[:, 1], run.sensor_noise[:, 1], run.attacks[:, 1]
    x = run.states[:, 1]
    e = run.errors[:, 1]
    expected = brute_force.replay(observer, *inputs, controller, x[:, 0], x[:, 0] - e[:, 0])
    assert_allclose(np.vstack([x, e, run.residuals[:, 1]]), np.vstack(expected), atol=1e-9)
    assert_array_equal(run.alarms, detector.evaluate(run.residuals).alarms)
    assert_allclose(run.time, 0.1 * np.arange(80))


def test_it_starts_in_the_steady_state(detector):
    K = plants.lqr_gain(detector.observer.plant)
    run = simulate(detector, steps=40, trials=40_000, seed=0, controller=K)
    first, last = (np.cov(np.vstack([run.states[..., k], run.errors[..., k]])) for k in (0, -1))
    assert_allclose(first, last, atol=0.06)
    assert_allclose(first[2:, 2:], detector.observer.error_covariance, rtol=0.04)


def test_an_unstable_plant_can_be_simulated():
    plant = Plant.from_matrices(1.5, None, 1, 1, 1, initial_covariance=9)
    detector = ChiSquaredDetector(LuenbergerObserver.kalman(plant), 0.05)
    assert simulate(detector, steps=1, trials=9000, seed=0).states.std() == pytest.approx(
        3, rel=0.03
    )
    long = simulate(detector, steps=3000, trials=30, seed=0)
    assert long.alarm_rate == pytest.approx(0.05, rel=0.05)
    attacked = simulate(detector, ZeroAlarmAttack(1), steps=300, seed=0)
    assert attacked.alarm_rate == 0
    assert attacked.peak_errors[0] > 1e40


def test_a_seed_fixes_the_noise_whatever_the_attack(detector):
    quiet, attacked = (simulate(detector, a, steps=20, seed=4) for a in (None, HiddenAttack()))
    assert_array_equal(quiet.process_noise, attacked.process_noise)
    assert not np.array_equal(quiet.errors, simulate(detector, steps=20, seed=5).errors)
    assert_array_equal(pickle.loads(pickle.dumps(quiet)).sensor_noise, quiet.sensor_noise)


def test_summaries_are_those_of_the_record(detector):
    attack = BiasAttack(9, start=30)
    options = {"steps": 70, "trials": 2600, "seed": 1}
    full, brief = (simulate(detector, attack, record=keep, **options) for keep in (True, False))
    assert brief.alarm_rate == full.alarms.mean()
    assert brief.attack_alarm_rate == full.alarms[:, 30:].mean()
    assert_array_equal(brief.peak_errors, abs(full.errors).max((1, 2)))
    assert_array_equal(brief.peak_states, abs(full.states).max((1, 2)))
    assert_allclose(brief.rms_errors, np.sqrt((full.errors**2).mean((1, 2))))
    with pytest.raises(ModelError, match="record=True"):
        _ = brief.errors


def test_memory_without_a_record_is_flat(detector):
    def peak(steps, trials):
        tracemalloc.start()
        simulate(detector, steps=steps, trials=trials, seed=0, record=False)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert max(peak(1000, 2500), peak(100, 25_000)) < 1.1 * peak(100, 2500)


def assert_same_on(executor):
    detector = plants.random_detector(0, 2, 2, kind="cusum")
    options = {"steps": 25, "trials": 5100, "seed": 7}
    here = simulate(detector, HiddenAttack(99), **options)
    there = simulate(detector, HiddenAttack(99), executor=executor, **options)
    assert_array_equal(here.errors, there.errors)
    assert_array_equal(here.alarms, there.alarms)
    brief = simulate(detector, HiddenAttack(99), executor=executor, record=False, **options)
    assert (brief.alarm_rate, *brief.peak_errors) == (here.alarm_rate, *here.peak_errors)


@pytest.mark.parametrize("count", [1, 3])
def test_threads_give_the_same_result(count):
    with ThreadPoolExecutor(count) as executor:
        assert_same_on(executor)


@pytest.mark.slow
def test_processes_give_the_same_result():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        assert_same_on(executor)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # Dask warns of its own sockets and deprecations
def test_dask_gives_the_same_result():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(host="127.0.0.1", **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert_same_on(client.get_executor())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 0}, "steps must be a whole number"),
        ({"trials": 1.5}, "trials must be a whole number"),
        ({"steps": 10**6, "trials": 10**6}, "limit of 500,000,000.*record=False"),
        ({"seed": -1}, "seed"),
        ({"attack": ZeroAlarmAttack}, "instance of Attack, got the class"),
        ({"attack": BiasAttack(1, start=10)}, "start=10 must be below steps=10"),
        ({"attack": BiasAttack([1, 2])}, r"bias must have shape \(1,\)"),
        ({"attack": BiasAttack(1, attacked_sensors="level")}, r"'level' is unknown.*'y\[0\]'"),
        ({"attack": HiddenAttack(2)}, r"above the detector's energy_budget\(1\)"),
        ({"attack": ZeroAlarmAttack([1, 1])}, r"direction must have shape \(1,\)"),
        ({"controller": [[-30, 0]]}, "unstable.*eigenvalue"),
        ({"executor": 4}, "concurrent.futures.Executor"),
        ({"noise": (np.zeros((10, 2)), np.zeros(10))}, r"process noise.*\(2, 10\)"),
    ],
)
def test_bad_input(detector, options, message):
    with pytest.raises(ModelError, match=message):
        simulate(detector, **{"steps": 10} | options)
