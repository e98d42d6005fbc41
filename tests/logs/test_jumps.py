"""Runs that were joined into one table are found by their jumps, and nothing else is."""

import control as ct
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import reachsec as rs
from tests.reference import plants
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

JOINS = (300, 600, 900, 1200)


def cold_runs(seed=0, pole=0.95):
    seeds = range(5 * seed, 5 * seed + 5)
    return [lag_log(binary_steps(300, seed), seed, pole, start=-40) for seed in seeds]


def joined(runs):
    return pd.concat(runs, ignore_index=True)


def test_identify_cuts_at_the_joins_and_says_so_once():
    plant, (message,) = with_warnings(rs.Plant.identify, joined(cold_runs()), "u", "y", dt=1)
    assert ct.dcgain(plant.sys) == pytest.approx(2, rel=0.02)
    assert "rows: 300, 600, 900, 1200. Those were taken for the starts of separate runs" in message
    assert "a list of logs" in message
    assert "the fit leaves it out" in message


def test_the_noise_of_joined_runs_is_that_of_the_list():
    with pytest.warns(UserWarning, match="300, 600, 900, 1200"):
        fitted = lag_plant().fit_noise(joined(cold_runs()))
    expected = lag_plant().fit_noise(cold_runs())
    assert fitted.process_noise == pytest.approx(expected.process_noise, rel=0.01)


def test_the_model_tells_a_controller_from_a_direct_term():
    runs = [closed_loop_log(300, seed, start=-40, step=0) for seed in range(5)]
    with pytest.warns(UserWarning, match="300, 600, 900, 1200"):
        rs.LuenbergerObserver.kalman(lag_plant()).diagnose(joined(runs))


def test_a_jump_counts_in_a_calibration():
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(lag_plant()), 0.05)
    calibrated, messages = with_warnings(detector.calibrate, joined(cold_runs()))
    assert any("300, 600, 900, 1200. Those count as real motion" in text for text in messages)
    assert not any("glitches" in text for text in messages)
    assert calibrated.residual_covariance > 10 * detector.calibrate(cold_runs()).residual_covariance


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 100), st.sampled_from([0.8, 0.95, 0.99, None]), UNITS, UNITS)
def test_the_joins_are_found_in_any_units(seed, pole, input_units, reading_units):
    if pole is None:
        log = joined([closed_loop_log(300, seed + run, start=-40) for run in range(5)])
    else:
        log = joined(cold_runs(seed, pole))
    log = log.assign(u=in_units(log["u"], input_units), y=in_units(log["y"], reading_units))
    screened = roughly_screened(log)
    assert screened.joins == JOINS
    assert rows_left_out(screened.readings) == []


def test_an_input_that_jumps_at_each_join_does_not_explain_it():
    u = 50 + 5 * np.sin(np.arange(300) / 10)
    runs = [lag_log(u, seed, start=-40) for seed in range(5)]
    assert roughly_screened(joined(runs)).joins == JOINS


@pytest.mark.parametrize("pole", [0.0, 0.1, 0.5])
@pytest.mark.parametrize("delay", [0, 1, 120])
@pytest.mark.parametrize("test", ["binary", "square", "one step"])
def test_a_fast_plant_makes_no_joins(pole, delay, test):
    rows = np.arange(2000)
    inputs = {
        "binary": binary_steps(2000),
        "square": 50 + 5.0 * (-1) ** (rows // 30),
        "one step": np.where(rows < 700, 50.0, 60),
    }
    log = lag_log(inputs[test], pole=pole, delay=delay)
    assert roughly_screened(log).joins == ()
    assert roughly_screened(log.round(0)).joins == ()


@pytest.mark.parametrize("seed", range(4))
def test_set_point_steps_on_a_fast_loop_make_no_joins(seed):
    assert roughly_screened(closed_loop_log(2000, seed, pole=0.5, gain=0.3)).joins == ()


def test_a_fast_plant_may_answer_two_inputs_at_different_times():
    first = lag_log(binary_steps(2000, 1), 1, pole=0.1, delay=1)
    second = lag_log(binary_steps(2000, 2), 2, pole=0.1, delay=40)
    log = first.assign(v=second["u"], y=first["y"] - second["y"])
    assert roughly_screened(log, ("u", "v")).joins == ()
    log.loc[1010:, "y"] += 30
    assert roughly_screened(log, ("u", "v")).joins == (1010,)


def test_noise_with_heavy_tails_makes_no_join():
    false_joins = 0
    for seed in range(40):
        log = lag_log(binary_steps(3000, seed), seed)
        log["y"] += 0.1 * np.random.default_rng(seed).standard_t(3, 3000)
        false_joins += len(roughly_screened(log).joins)
    assert false_joins <= 3


def test_a_glitch_is_no_join():
    log = lag_log(np.full(1000, 50.0))
    log.loc[500:504, "y"] -= 40
    screened = roughly_screened(log)
    assert screened.joins == ()
    assert rows_left_out(screened.readings) == list(range(500, 505))


@pytest.mark.parametrize("pole", [0.5, 0.8, 0.95])
def test_a_cold_start_is_no_glitch_but_may_have_one(pole):
    runs = [lag_log(np.full(rows, 50.0), rows, pole, start=-60) for rows in (500, 400)]
    screened = roughly_screened(runs)
    assert screened.joins == (500,)
    assert rows_left_out(screened.readings) == []
    runs[1].loc[0, "y"] = -9999
    assert 500 in rows_left_out(roughly_screened(runs).readings)


def test_a_jump_across_a_gap_counts_only_if_the_plant_could_not_make_it():
    log = lag_log(binary_steps(2000))
    log.loc[1000:1099, "y"] = np.nan
    assert roughly_screened(log).joins == ()
    log.loc[1100:, "y"] += 100
    assert roughly_screened(log).joins == (1100,)


@pytest.mark.usefixtures("_logs")
def test_the_joins_of_the_real_logs():
    board = pd.read_csv(plants.LOGS / "board_runs.csv").drop(columns="Time")
    starts = np.flatnonzero(np.diff(board["run"])) + 1
    assert roughly_screened(board, ("Q1",), ("T1", "T2")).joins == tuple(starts)

    heaters = ("Q1", "Q2"), ("T1", "T2")
    for name, (inputs, outputs) in {
        "lamp": (("volts",), ("temperature",)),
        "offset_free": heaters,
        "prbs": heaters,
        "gas_furnace": (("gas",), ("CO2",)),
    }.items():
        screened = roughly_screened(pd.read_csv(plants.LOGS / f"{name}.csv"), inputs, outputs)
        assert screened.joins == ()
        assert rows_left_out(screened.inputs) == []

    # The flow falls to 0, is not read for over two hours, and comes back a quarter higher.
    flow = pd.read_csv(plants.LOGS / "flow_loop.csv")
    screened = roughly_screened(flow, ("FV_211",), ("FT_211",))
    (join,) = screened.joins
    assert screened.readings[join, 0] == pytest.approx(91, abs=1)
    assert np.isnan(screened.readings[join - 90 : join - 2]).all()
