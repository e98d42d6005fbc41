"""What a response says, and draws, of the samples that it could not judge."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import reachsec as rs
from tests.reference.generated_logs import board, lag, logged, run

OBSERVER = rs.LuenbergerObserver.kalman(lag())
DETECTOR = rs.ChiSquaredDetector(OBSERVER, 1e-6)
WATCHERS = {
    "detector": DETECTOR,
    "reading": rs.LimitAlarm({"y[0]": (-30, 30)}),
    "estimate": rs.LimitAlarm({"y[0]": (-30, 30)}, OBSERVER),
}
LOG = run(lag(), 1500, hold=25).reset_index(drop=True)
IN_GAP = (LOG.index >= 1000) & (LOG.index < 1300)


@pytest.mark.parametrize("name", WATCHERS)
def test_a_clean_log_is_judged_in_full(name):
    response = WATCHERS[name].monitor(LOG)
    assert response.unjudged == 0
    assert repr(response) == "<DetectorResponse: 0 alarms in 1500 samples>"


@pytest.mark.parametrize("name", WATCHERS)
def test_rows_without_a_reading_are_counted(name):
    response = WATCHERS[name].monitor(LOG.assign(**{"y[0]": LOG["y[0]"].mask(IN_GAP)}))
    assert response.unjudged == 300
    assert "300 not judged" in repr(response)
    assert_array_equal(response.to_pandas()["judged"], ~IN_GAP)


@pytest.mark.parametrize("name", WATCHERS)
@pytest.mark.parametrize("length", [300, 10**6])
def test_samples_that_the_log_skips_are_counted(name, length):
    log = LOG[~IN_GAP].set_axis(np.r_[:1000, 1000 + length : 1200 + length])
    response = WATCHERS[name].monitor(log)
    assert length <= response.unjudged < length + 20
    assert f"{length} skipped by the log" in repr(response)
    assert response.to_pandas()["skipped"][1000] == length


def test_the_row_that_swallows_an_attack_is_not_judged():
    attacked = LOG.assign(**{"y[0]": LOG["y[0]"] + 3 * (LOG.index >= 1100)})
    after_a_gap = DETECTOR.monitor(attacked[~IN_GAP])
    assert_array_equal(np.flatnonzero(~after_a_gap.judged), [1000])
    from_the_start = DETECTOR.monitor(attacked[1100:])
    assert not from_the_start.judged[0]
    without_input = DETECTOR.monitor(attacked.assign(**{"u[0]": LOG["u[0]"].mask(IN_GAP)}))
    assert not without_input.judged[1003:1300].any()
    assert without_input.judged[1310:].all()


def test_a_copy_is_unsure_for_as_long_as_it_remembers_a_lost_input():
    alarm = rs.LimitAlarm({"y[0]": (-11, 11)}, rs.LuenbergerObserver(lag(), 0))
    response = alarm.monitor(LOG.assign(**{"u[0]": LOG["u[0]"].mask(IN_GAP)}))
    errors = abs(response.statistic - alarm.monitor(LOG).statistic)
    assert errors.max() > 5
    assert errors[response.judged].max() < 1.1
    assert response.judged[-1]
    assert not response.judged[IN_GAP].any()


def test_a_gap_in_one_of_two_sensors_is_reported():
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(board()), 0.01)
    log = logged(board(), 400)
    log.iloc[100:250, 3] = np.nan
    for watcher in detector, rs.LimitAlarm({"T1": (0, 99), "T2": (0, 99)}):
        response = watcher.monitor(log)
        assert_array_equal(response.partial, log["T2"].isna())
        assert "150 judged on only some" in repr(response)


def test_a_response_built_from_five_arguments_counts_its_nans():
    statistic = np.array([1.0, np.nan, 3.0])
    response = rs.DetectorResponse(np.arange(3.0), statistic, statistic > 2, 2.0, 1.0)
    assert response.unjudged == 1
    assert list(response.to_pandas()) == ["time", "statistic", "alarm"]


@pytest.mark.parametrize("plotted", ["monitor", "diagnosis"])
@pytest.mark.parametrize("dated", [False, True])
def test_no_line_crosses_a_gap_and_a_lone_value_is_marked(plotted, dated):
    log = LOG.copy()
    if dated:
        log.index = pd.date_range("2026-03-02", periods=1500, freq="s", tz="Asia/Tokyo")
    lone_times = log.index[[250, 1100]]
    log.iloc[np.r_[200:250, 251:300], 1] = np.nan
    log = log.iloc[np.r_[:1000, 1100, 1300:1500]]
    result = DETECTOR.monitor(log) if plotted == "monitor" else OBSERVER.diagnose(log)
    plot = result.plot()
    plot.figure.canvas.draw()

    lines = plot.lines[0, 0]
    for line in lines[:1] if plotted == "monitor" else lines:
        x, y = line.get_xydata().T
        drawn_steps = np.diff(x)[np.isfinite(np.diff(y))]
        assert drawn_steps.max() < 1.01 * (x[1] - x[0])
    assert list(lines[0].get_xdata()[lines[0].get_markevery()]) == list(lone_times)
