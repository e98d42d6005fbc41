"""A coarse sensor is used, and one that is stuck, held or interpolated is left out."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import reachsec as rs
from reachsec.logs.frozen_readings import frozen_readings
from reachsec.logs.reading import read_log
from tests.reference import plants
from tests.reference.lag_logs import (
    UNITS,
    binary_steps,
    in_units,
    lag_log,
    lag_plant,
    roughly_screened,
    rows_left_out,
    with_warnings,
)


def frozen_rows(log, inputs=("u",), outputs=("y",)):
    is_frozen = frozen_readings(read_log(log, inputs, outputs, None))
    return np.flatnonzero(is_frozen.any(axis=1)).tolist()


def coarse_log(seed=0):
    """Return a slow, quiet run from cold, with levels 0.3225 apart that are printed to 0.01."""
    u = 50 + 8 * np.sin(np.arange(900) / 12)
    log = lag_log(u, seed, pole=0.99, start=-30, noise=0.01)
    log["y"] = ((log["y"] / 0.3225).round() * 0.3225).round(2)
    return log


def spoilt(log, fault, row):
    """Return a log with a `fault` at a row, which has nothing to do with a frozen sensor."""
    log = log.copy()
    if fault == "glitch":
        log.iloc[row, -1] = 0
    if fault == "empty":
        log.iloc[row : row + 40, -1] = np.nan
    if fault == "dropped":
        log = log.drop(log.index[row : row + 15])
    return log


FAULTS = ["none", "glitch", "empty", "dropped"]


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(0, 100), st.sampled_from(FAULTS), st.integers(10, 800), UNITS)
def test_a_coarse_sensor_is_not_frozen(seed, fault, row, units):
    log = spoilt(coarse_log(seed), fault, row)
    assert frozen_rows(log.assign(y=in_units(log["y"], units))) == []


@pytest.mark.usefixtures("_logs")
@pytest.mark.parametrize("fault", FAULTS)
def test_the_real_coarse_sensors_are_not_frozen(fault):
    board = pd.read_csv(plants.LOGS / "board_runs.csv")
    for _, run in board.groupby("run"):
        for sensor in "T1", "T2":
            assert frozen_rows(spoilt(run[["Q1", sensor]], fault, 400), ("Q1",), (sensor,)) == []
    for name, sensor in ("prbs", "T1"), ("offset_free", "T1"), ("lamp", "temperature"):
        log = pd.read_csv(plants.LOGS / f"{name}.csv")[[sensor]]
        assert frozen_rows(spoilt(log, fault, 400), (), (sensor,)) == []


def test_only_the_glitch_of_a_coarse_sensor_is_left_out():
    screened = roughly_screened(spoilt(coarse_log(), "glitch", 400))
    assert rows_left_out(screened.readings) == [400]


@pytest.mark.parametrize("is_coarse", [False, True])
@pytest.mark.parametrize("fault", ["stuck", "stuck for good", "held", "interpolated"])
@settings(max_examples=3, derandomize=True, deadline=None)
@given(units=UNITS)
def test_a_frozen_sensor_is_found(is_coarse, fault, units):
    log = coarse_log() if is_coarse else lag_log(binary_steps(900))
    rows = np.arange(900)
    is_lost = {"stuck for good": rows > 500, "held": rows % 10 > 0}.get(
        fault, (rows > 100) & (rows < 200)
    )
    kept = log["y"].mask(is_lost)
    y = kept.interpolate() if fault == "interpolated" else kept.ffill()
    is_frozen = np.isin(rows, frozen_rows(log.assign(y=in_units(y, units))))
    assert is_frozen[is_lost].mean() > 0.95
    assert is_frozen[~is_lost].mean() < 0.1


@pytest.mark.parametrize("pole", [0.0, 0.1, 0.8])
def test_a_quiet_plant_may_rest_between_steps(pole):
    log = lag_log(binary_steps(3000, hold=100), pole=pole, noise=0.003)
    assert frozen_rows(log.round(1)) == []


def test_a_steady_ramp_is_not_held():
    ramp = np.floor(np.arange(2000) / 20)
    assert frozen_rows(pd.DataFrame({"u": 1.0, "y": ramp})) == []


def test_monitor_warns_of_a_stuck_sensor_only():
    observer = rs.LuenbergerObserver.kalman(lag_plant(pole=0.99))
    detector = rs.ChiSquaredDetector(observer, 0.01)

    def is_called_stuck(log):
        _, messages = with_warnings(detector.monitor, log)
        return any("is stuck" in message for message in messages)

    assert not any(is_called_stuck(spoilt(coarse_log(), fault, 400)) for fault in FAULTS)
    slow_sensor = lag_log(binary_steps(2000), pole=0.99)
    slow_sensor.loc[1000:1200, "y"] = slow_sensor.loc[1000, "y"]
    slow_sensor.loc[slow_sensor.index % 2 == 1, "y"] = np.nan
    assert is_called_stuck(slow_sensor)


def test_no_rest_reaches_across_a_join():
    first = lag_log(binary_steps(300))
    second = lag_log(binary_steps(200, seed=1), seed=1)
    first.loc[285:, "y"] = first.loc[285, "y"]
    second.loc[0, "y"] = first.loc[285, "y"]
    assert frozen_rows([first, second]) == list(range(286, 300))
