"""A row's alarm depends on that row and on earlier ones, and on nothing later."""

import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import reachsec as rs
from tests.reference import plants
from tests.reference.generated_logs import board, lag, logged, run

# Warnings may look at the whole log, and these logs earn several.
ignore_warnings = pytest.mark.filterwarnings("ignore::UserWarning")


def plant_in_mixed_units(rng):
    n = rng.integers(1, 4)
    m = rng.integers(1, 4)
    base = plants.coupled_plant(rng.integers(10**6), n, m, rng.choice([0.5, 0.95, 1.01]))
    input_units = 10 ** rng.uniform(-4, 4, 2)
    units = 10 ** rng.uniform(-4, 4, (m, 1))
    D = rng.choice([0, 1]) * units * base.D / input_units
    sys = ct.ss(base.F, base.G / input_units, units * base.C, D, 1)
    sensor_noise = units * base.sensor_noise * units.T
    return rs.Plant(sys, base.process_noise, sensor_noise), input_units


def log_with_gaps(rng, plant, input_units, rows):
    """Return a log with a start, steps, lost values and dropped rows that are all random."""
    m, n = plant.C.shape
    hold = rng.choice([1, 15])
    u = np.repeat(rng.normal(size=(rows, 2)), hold, axis=0)[:rows] * input_units
    pushes = u @ plant.G.T + rng.multivariate_normal(np.zeros(n), plant.process_noise, rows)
    start = rng.choice([0, 2, 100]) * rng.normal(size=n)
    system = ct.ss(plant.F, np.eye(n), plant.C, 0, 1)
    y = ct.forced_response(system, U=pushes.T, X0=start, squeeze=False).outputs.T + u @ plant.D.T
    y += rng.normal(size=(rows, m)) * np.sqrt(plant.sensor_noise.diagonal())

    log = run(plant, rows)
    log[:] = np.hstack([u, y])
    is_lost = rng.random(log.shape) < rng.choice([0, 0, 0.02, 0.4], m + 2)
    for column in rng.integers(m + 2, size=2):
        first = rng.integers(rows)
        is_lost[first : first + 30, column] = True
    is_lost[rng.integers(3), :3] = False  # a column without any value would be refused
    is_kept = rng.random(rows) > rng.choice([0, 0.1])
    first = rng.integers(20, rows)
    is_kept[first : first + rng.choice([0, 25])] = False
    is_kept[:3] = True
    return log.mask(is_lost)[is_kept].set_axis(np.flatnonzero(is_kept))


def everything_that_monitors(plant):
    observer = rs.LuenbergerObserver.kalman(plant)
    m = plant.noutputs
    spread = np.sqrt(plant.sensor_noise[0, 0])
    levels = {"y[0]": (-2 * spread, spread)}
    monitors = [
        rs.ChiSquaredDetector(observer, threshold=2 * m),
        rs.WindowedChiSquaredDetector(observer, threshold=4 * m, window=3),
        rs.CusumDetector(observer, threshold=2, bias=1.2 * m),
        rs.SensorCusumDetector(observer, threshold=1, bias=1.0),
        rs.MewmaDetector(observer, threshold=2 * m, smoothing=0.3),
        plants.EachSensor(observer, threshold=1.5),
        rs.LimitAlarm(levels | {"u[0]": (None, 0)}),
        rs.LimitAlarm(levels, observer),
    ]
    if abs(np.linalg.eigvals(plant.F)).max() < 1:
        monitors.append(rs.LimitAlarm(levels, rs.LuenbergerObserver(plant, 0 * observer.gain)))
    return monitors


@ignore_warnings
@given(st.integers(0, 10**6))
@settings(max_examples=10)
def test_later_rows_do_not_change_earlier_alarms(seed):
    rng = np.random.default_rng(seed)
    plant, input_units = plant_in_mixed_units(rng)
    log = log_with_gaps(rng, plant, input_units, 150)
    other_log = log_with_gaps(rng, plant, input_units, 200)
    count = int(3 * (len(log) / 3) ** rng.random())
    past = log.iloc[:count]
    with_another_future = past.combine_first(other_log[other_log.index > past.index[-1]])

    for watcher in everything_that_monitors(plant):
        whole = watcher.monitor(log)
        size = np.nanmax(abs(whole.statistic[:count]), initial=whole.threshold)
        for changed_log in past, with_another_future:
            changed = watcher.monitor(changed_log)
            assert_array_equal(changed.alarms[:count], whole.alarms[:count])
            assert_allclose(changed.statistic[:count], whole.statistic[:count], atol=1e-6 * size)
            assert_array_equal(changed.judged[:count], whole.judged[:count])


@pytest.mark.parametrize("kind", ["mewma", "sensor_cusum"])
def test_a_longer_log_keeps_its_first_alarms(kind):
    detector = plants.make_detector(kind, rs.LuenbergerObserver.kalman(board()))
    log = logged(board(), 3000)
    log.loc[np.random.default_rng(0).random(3000) < 0.5, "T2"] = np.nan
    log.iloc[::7, 2] = np.nan
    first = detector.monitor(log.iloc[:1000])
    whole = detector.monitor(log)
    assert_array_equal(first.alarms, whole.alarms[:1000])
    assert_allclose(first.statistic, whole.statistic[:1000], atol=1e-8)


@pytest.mark.parametrize("offset", [0.5, 2, 50, 1e4])
def test_a_start_away_from_the_operating_point_raises_no_burst(offset):
    plant = board()
    detector = rs.WindowedChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), 1e-3, window=5)
    logs = [logged(plant, 25, seed, start=offset) for seed in range(15)]
    assert sum(detector.monitor(log).alarms.sum() for log in logs) <= 3


@pytest.mark.parametrize("hold", [1, 25])
@pytest.mark.parametrize("length", [1, 4, 40])
def test_lost_inputs_raise_no_false_alarms(hold, length):
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(lag()), 0.01)
    log = run(lag(), 4000, hold=hold)
    is_lost = np.repeat(np.random.default_rng(1).random(4000 // length) < 0.2, length)
    log.loc[is_lost, "u[0]"] = np.nan
    assert 0.003 < detector.monitor(log).alarm_rate < 0.015
    assert 0.003 < detector.monitor(log[~is_lost]).alarm_rate < 0.015


def test_a_first_step_that_the_log_misses_raises_no_alarm():
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(lag()), 1e-3)
    u = np.where(np.arange(200) < 60, 0.0, 40.0)
    y = ct.forced_response(lag().sys, U=u).outputs
    u[50:90] = np.nan
    assert not detector.monitor({"u[0]": u, "y[0]": y}).alarms.any()
