"""A historian's fill values are left out, and what the plant really had stays."""

import control as ct
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import reachsec as rs
from tests.reference.generated_logs import board, logged
from tests.reference.lag_logs import (
    UNITS,
    binary_steps,
    closed_loop_log,
    in_units,
    lag_log,
    lag_plant,
    roughly_screened,
    rows_left_out,
    with_warnings,
)


def filled(log, columns, rows, value=0.0):
    log = log.copy()
    log.loc[list(rows), columns] = value
    return log


@pytest.mark.parametrize("columns", [["u"], ["y"], ["u", "y"]])
def test_identify_names_the_zeros_and_finds_the_gain(columns):
    log = filled(lag_log(binary_steps(2000)), columns, range(1000, 1030))
    plant, messages = with_warnings(rs.Plant.identify, log, "u", "y", dt=1)
    assert ct.dcgain(plant.sys) == pytest.approx(2, rel=0.02)
    assert len(messages) == len(columns)
    for label, message in zip(columns, messages, strict=True):
        assert f"{label!r} holds a value that the plant did not have" in message
        assert "in 30 of 2000 rows: 1000 to 1029." in message


STRETCHES = {
    "one row": [700],
    "thirty": range(700, 730),
    "hundreds": range(700, 1100),
    "first": range(30),
    "last": range(1950, 2000),
    "several": [200, *range(700, 710), *range(1300, 1400)],
}


@pytest.mark.parametrize("rows", STRETCHES.values(), ids=STRETCHES)
@pytest.mark.parametrize("is_closed", [False, True])
@settings(max_examples=3, derandomize=True, deadline=None)
@given(seed=st.integers(0, 100), value=st.sampled_from([0, -9999, 1e30]), units=UNITS)
def test_an_unfelt_stretch_is_left_out_before_there_is_a_model(rows, is_closed, seed, value, units):
    log = closed_loop_log(2000, seed) if is_closed else lag_log(binary_steps(2000, seed), seed)
    screened = roughly_screened(in_units(filled(log, "u", rows, value), units))
    assert rows_left_out(screened.inputs) == list(rows)
    assert screened.joins == ()


@pytest.mark.parametrize("delay", [0, 7, 120])
@pytest.mark.parametrize("pole", [0.1, 0.95])
def test_dead_time_does_not_mislead_the_trial(delay, pole):
    u = binary_steps(3000)
    u[2000:2030] = 0
    log = filled(lag_log(u, pole=pole, delay=delay), "u", range(1000, 1030))
    screened = roughly_screened(log)
    assert rows_left_out(screened.inputs) == list(range(1000, 1030))
    assert screened.joins == ()


def test_zeros_within_the_range_of_deviations_are_left_out():
    log = filled(lag_log(binary_steps(2000)) - [50, 80], ["u"], range(1010, 1040))
    assert rows_left_out(roughly_screened(log).inputs) == list(range(1010, 1040))


def test_two_fill_values_are_both_left_out():
    log = filled(lag_log(binary_steps(2000)), "u", range(300, 400), -9999)
    log = filled(log, "u", range(1000, 1030))
    assert rows_left_out(roughly_screened(log).inputs) == [*range(300, 400), *range(1000, 1030)]


@pytest.mark.parametrize("columns", [["Q2"], ["Q1", "Q2"], ["Q1", "Q2", "T1", "T2"]])
def test_only_the_filled_columns_of_several_are_left_out(columns):
    log = filled(logged(board(), 2000).reset_index(drop=True), columns, range(900, 940))
    screened = roughly_screened(log, ("Q1", "Q2"), ("T1", "T2"))
    is_left_out = np.isnan(np.hstack([screened.inputs, screened.readings]))
    assert np.array_equal(is_left_out, log == 0)


def real_tests():
    rows = np.arange(1500)
    is_soon = (rows >= 700) & (rows < 730)
    yield "shutdown", np.where(is_soon, 0, binary_steps(1500))
    yield "only a shutdown", np.where(is_soon, 0.0, 50)
    yield "only a pulse", np.where(rows == 700, 100.0, 50)
    dither = 0.01 * np.random.default_rng(0).normal(size=1500)
    yield "a pulse on a noisy meter", np.where((rows >= 700) & (rows < 703), 100, 50 + dither)
    yield "on and off", np.where(rows % 200 < 30, 0.0, 100)
    yield "off at first", np.where(rows < 100, 0, binary_steps(1500))


REAL_TESTS = dict(real_tests())


@pytest.mark.parametrize("u", REAL_TESTS.values(), ids=REAL_TESTS)
@pytest.mark.parametrize("delay", [1, 120])
def test_what_the_plant_felt_stays(u, delay):
    screened = roughly_screened(lag_log(u, delay=delay))
    assert rows_left_out(screened.inputs) == []
    assert screened.joins == ()


@pytest.mark.parametrize("gain", [2.0, 10.0])
def test_a_real_shutdown_stays_even_if_the_model_is_wrong(gain):
    observer = rs.LuenbergerObserver.kalman(lag_plant(gain=gain))
    _, messages = with_warnings(observer.diagnose, lag_log(REAL_TESTS["shutdown"]))
    assert not any("did not have" in message for message in messages)


def test_a_model_finds_the_zeros_in_a_log_without_excitation():
    clean = lag_log(np.full(3000, 50.0))
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(lag_plant()), 0.02)
    with pytest.warns(UserWarning, match="'u' holds a value .* 1000 to 1029"):
        calibrated = detector.calibrate(filled(clean, "u", range(1000, 1030)))
    expected = detector.calibrate(clean).residual_covariance
    assert calibrated.residual_covariance == pytest.approx(expected, rel=0.02)


def test_a_fill_value_is_found_though_the_range_clips_it():
    log = filled(lag_log(binary_steps(1500)), "u", range(700, 760), -9999)
    with pytest.warns(UserWarning, match="'u' holds a value .* 700 to 759"):
        plant = rs.Plant.identify(log, "u", "y", 1, dt=1, input_range={"u": (44, 56)})
    assert ct.dcgain(plant.sys) == pytest.approx(2, rel=0.02)


def test_a_warning_names_the_run():
    runs = [lag_log(binary_steps(rows, rows), rows) for rows in (500, 800)]
    runs[0] = filled(runs[0], "y", range(100, 130))
    with pytest.warns(UserWarning, match="'y' holds a value .* rows: 100 to 129 of run 0\\."):
        rs.LuenbergerObserver.kalman(lag_plant()).diagnose(runs)


def test_a_quiet_sensor_may_mirror_an_input():
    u = np.where((np.arange(1500) >= 700) & (np.arange(1500) < 730), 0, binary_steps(1500))
    log = pd.DataFrame({"u": u, "y": np.r_[u[:5], u[:-5]]})
    screened = roughly_screened(log)
    assert rows_left_out(screened.inputs) == []
