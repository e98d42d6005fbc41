"""Which column is the time, and in which order the rows stand."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import reachsec as rs
from tests.reference import plants
from tests.reference.log_outcomes import DATES, ROWS, SECONDS, lag_detector, lag_log, outcome

DETECTOR = lag_detector()
LOG = lag_log()
CLEAN = DETECTOR.monitor(LOG).statistic
DATED = LOG.assign(when=DATES)
NOISE = 20 + np.random.default_rng(1).normal(size=ROWS)
DELAYS = pd.to_timedelta(np.random.default_rng(2).random(ROWS), unit="s")
SERIAL_DAYS = (DATES - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)


def newest_first(log):
    return log.iloc[::-1].reset_index(drop=True)


def with_cell(log, column, row, value):
    changed = log.copy()
    changed.loc[row, column] = value
    return changed


def moved(log, row, place):
    order = list(range(len(log)))
    order.insert(place, order.pop(row))
    return log.iloc[order].reset_index(drop=True)


CLEAR = {
    "dates and a falling float index": DATED.set_axis(SECONDS[::-1]),
    "dates and numbers called the time": DATED.assign(t=SECONDS[::-1]),
    "dates and an index called the time": DATED.set_axis(pd.Index(SECONDS[::-1], name="time")),
    "dates in the index and in a column": LOG.set_axis(DATES).assign(sent=DATES[::-1]),
    "numbers in the index and in a column": LOG.rename_axis("time").assign(t=SECONDS[::-1]),
    "named numbers and a falling float index": LOG.assign(t=SECONDS).set_axis(SECONDS[::-1]),
    "numbers called the date": newest_first(LOG.assign(Date=SECONDS)),
    "a day's number beside the time": newest_first(LOG.assign(date=20260314, t=SECONDS)),
    "a day beside the time": newest_first(LOG.assign(date="2026-03-14", t=SECONDS)),
    "an empty column called the date": LOG.assign(Date=np.nan),
    "a version": LOG.assign(firmware="1.2.3"),
    "a note that starts with a date": LOG.assign(note=["2026-03-02"] + ["ok"] * (ROWS - 1)),
    "junk called the time, beside dates": DATED.assign(time="morning"),
    "a level of dates": LOG.set_axis(pd.MultiIndex.from_arrays([["a"] * ROWS, DATES]))[::-1],
    "days and times as levels": LOG.set_axis(pd.MultiIndex.from_arrays([DATES.date, DATES.time])),
    "a temperature": LOG.assign(T=NOISE),
    "temperatures that fall": LOG.assign(Ts=90 - SECONDS / 8, Th=80 - SECONDS / 8),
    "a temperature beside the time": newest_first(LOG.assign(T=NOISE, t=SECONDS)),
    "a time called T": newest_first(LOG.assign(T=SECONDS)),
    "a byte-order mark": newest_first(LOG.assign(**{"ï»¿t": SECONDS})),
    "a repeated row": pd.concat([LOG, LOG.iloc[50:60]]),
    "repeats that come first": pd.concat([DATED.iloc[50:60], DATED]),
    "serial dates beside the time": newest_first(LOG.assign(Date=SERIAL_DAYS, t=SECONDS)),
    "delays beside dates": newest_first(DATED.assign(delay=DELAYS)),
    "due dates beside the time": newest_first(LOG.assign(due=DATES[0] + 1e6 * DELAYS, t=SECONDS)),
    "a signal called t beside the time": newest_first(LOG.assign(t=NOISE, time=SECONDS)),
    "unnamed times of day that rise": LOG.assign(clock=DATES.strftime("%X")),
    "a time from MATLAB": {**newest_first(LOG), "t": SECONDS[None, ::-1]},
    "entries that are no columns": {**LOG, "t": 3, "site": "A", "due": DATES[:2], "r": [[1], []]},
}


@pytest.mark.parametrize("form", CLEAR)
def test_a_clear_time_gives_the_clean_result_in_silence(form):
    assert_allclose(DETECTOR.monitor(CLEAR[form]).statistic, CLEAN)


WARNED = {
    "falling labels": (LOG.set_axis(np.arange(ROWS)[::-1]), "in which they stand.*sort_index"),
    "a sort's labels": (LOG.set_axis(np.argsort(NOISE)), "in which they stand.*reset_index"),
    "float labels": (LOG.set_axis(NOISE), "in which they stand"),
    "text labels": (LOG.rename(index="row {}".format), "in which they stand"),
    "falling seconds": (LOG.set_axis(SECONDS)[::-1], "sorted by it.*name the index"),
    "serial dates": (newest_first(LOG.assign(Date=SERIAL_DAYS)), "'Date'.*another unit"),
    "ticks": (LOG.assign(t=2e8 + 1000 * SECONDS), "every 1000.*'t'.*another unit"),
    "ticks like Unix time": (LOG.assign(t=2e9 + 1000 * SECONDS), "every 1000.*another unit"),
    "ticks in the index": (LOG.set_axis(pd.Index(1000 * SECONDS, name="t")), "another unit"),
    "a cooling ramp": (LOG.assign(T=90 - SECONDS / 8), "'T' is not used as the time"),
    "a date that stays": (LOG.assign(checked=DATES[0]), "'checked' is not used"),
    "a row that came late": (moved(DATED, 30, 70), "row 69 .* row 70 .*sorted by it"),
    "delays": (LOG.assign(delay=DELAYS), "'delay' is not used.*no order"),
    "a signal called t": (LOG.assign(t=NOISE), "'t' is not used.*no order"),
    "a coarse signal called t": (LOG.assign(t=np.sin(SECONDS / 5).round()), "'t'.*no order"),
    "shuffled dates": (DATED.sample(frac=1, random_state=0), "sorted by it"),
    "seconds and a batch's start": (
        LOG.assign(batch=DATES.floor("min")).set_axis(SECONDS),
        "'batch' is not used",
    ),
    "a foreign month": (LOG.assign(at=DATES.strftime("%d. März %Y %X")), "'at'.*cannot be read"),
}


@pytest.mark.parametrize("form", WARNED)
def test_a_doubt_gets_a_warning_that_says_what_was_done(form):
    log, message = WARNED[form]
    result = outcome(DETECTOR, log)
    assert re.search(message, result.messages)
    assert result.equals(CLEAN)


HOUR = pd.Timedelta(hours=1)
AS_TEXT = LOG.assign(when=DATES.strftime("%Y-%m-%d %XZ"))
NAMED = {
    "a stamp before the start": (with_cell(DATED, "when", 70, DATES[0] - HOUR), "row 70.*far from"),
    "a stamp after the end": (with_cell(DATED, "when", 1, DATES[0] + HOUR), "row 1 .*far from"),
    "a wild first stamp": (with_cell(DATED, "when", 0, DATES[0] - HOUR), "row 0 .*3601 samples"),
    "a wild last stamp": (with_cell(DATED, "when", 119, DATES[0] + HOUR), "row 119 "),
    "a mark for never": (with_cell(AS_TEXT, "when", 9, "9999-12-31 24:00Z"), "row 9 .*far from"),
    "a stamp in a gap": (with_cell(DATED.drop(20), "when", 70, DATES[20]), "row 69 .*sorted"),
    "an infinite time": (
        with_cell(LOG.assign(t=SECONDS), "t", 7, np.inf),
        "'t' holds inf in row 7",
    ),
    "a counter that restarts": (LOG.assign(t=(SECONDS + 900) % 1000), "row 100 at 0.*restarted"),
    "an empty time": (LOG.assign(time=np.nan), "every row of the column 'time'.*drop it"),
    "two runs": (LOG.assign(t=SECONDS % 60), "rows 0 and 60 differ.*several runs"),
    "a clock's digits": (LOG.assign(time=SECONDS // 60 * 100 + SECONDS % 60), "clock's digits"),
    "unnamed serial dates": (newest_first(LOG.assign(at=SERIAL_DAYS)), "'at' is not used.*'time'"),
    "a name with a unit": (newest_first(LOG.assign(time_s=SECONDS)), "'time_s' is not used"),
    "unnamed times of day": (newest_first(LOG.assign(at=DATES.time)), "'at' is not used"),
    "a date's digits": (
        newest_first(LOG.assign(at=DATES.strftime("%Y%m%d%H%M%S").astype(int))),
        "'at' is not used",
    ),
    "dates against the time": (LOG.assign(t=SECONDS, Date=SERIAL_DAYS[::-1]), "could be the time"),
    "two named columns": (LOG.assign(t=SECONDS, time=SECONDS), "could be the time, 't', 'time'"),
    "labels at another rate": (LOG.set_axis(3 * np.arange(ROWS)), "every 3.*reset_index"),
    "a short column of time": ({**LOG, "t": SECONDS[:9]}, "one length.*'t'"),
}


@pytest.mark.parametrize("form", NAMED)
def test_a_faulty_time_is_named(form):
    log, message = NAMED[form]
    assert re.search(message, outcome(DETECTOR, log).messages)


@pytest.mark.parametrize("label", ["T", "t", "time"])
def test_a_sensor_that_is_not_read_is_never_the_time(label):
    plant = lag_detector(output=label).observer.plant
    alarm = rs.LimitAlarm({label: (79, 81)}, observer=rs.LuenbergerObserver(plant, 0.0))
    expected = alarm.monitor(LOG[["u"]]).statistic
    for readings in LOG["y"], SECONDS[::-1]:
        assert_allclose(alarm.monitor(LOG[["u"]].assign(**{label: readings})).statistic, expected)


@pytest.mark.parametrize("label", ["T", "t", "time", "Date"])
def test_a_time_that_only_shares_the_name_of_a_signal_is_used(label):
    detector = lag_detector(output=label)
    log = LOG.rename(columns={"y": label})
    for times in DATES, SECONDS:
        indexed = log.set_axis(pd.Index(times, name=label))
        assert_allclose(detector.monitor(indexed[::-1]).statistic, CLEAN)
    assert_allclose(detector.monitor(log.set_index(label, drop=False)).statistic, CLEAN)
    dated = newest_first(LOG.assign(**{label: DATES}))
    assert_allclose(lag_detector(state=label).monitor(dated).statistic, CLEAN)


def test_the_time_is_not_read_as_a_temperature_in_silence():
    alarm = rs.LimitAlarm({"T": (None, 200)})
    with pytest.warns(UserWarning, match="'t' is read as the signal 'T'"):
        alarm.monitor(LOG.assign(t=SECONDS))
    assert not alarm.monitor(LOG.assign(t=NOISE)).alarms.any()


@pytest.mark.parametrize("temperatures", [20 + 50 * np.exp(-SECONDS / 300), [21.3, 21.1]])
def test_a_temperature_that_falls_does_not_turn_the_log_round(temperatures):
    log = LOG[: len(temperatures)].assign(T=temperatures)
    result = outcome(lag_detector(dt=True), log)
    assert "'T' is not used" in result.messages
    assert result.equals(CLEAN[: len(log)])


@pytest.mark.parametrize(
    "name", ["DateTime", "Date/Time", "time_stamp", "TimeSec", "Elapsed Time (s)", "seconds", "ts"]
)
def test_a_name_near_the_times_is_named_only_if_it_would_move_rows(name):
    log = LOG.assign(**{name: SECONDS})
    assert f"{name!r} is not used" in outcome(DETECTOR, newest_first(log)).messages
    assert "is not used" in outcome(DETECTOR, log.drop(50).reset_index(drop=True)).messages
    assert not outcome(DETECTOR, log.drop(50)).messages


@pytest.mark.parametrize(
    "form",
    [
        "%Y%m%d %H:%M:%S",
        "%Y%m%d_%H%M%S",
        "%Y%m%dT%H%M%S",
        "%Y-%m-%d_%H-%M-%S",
        "%d.%m.%Y %H.%M.%S",
        "%Y-%m-%d %H:%M:%S:000",
        "%d/%m/%Y %H:%M:%S:000",
        "%d%b%Y:%H:%M:%S",
        "%d/%b/%Y:%H:%M:%S",
        "%Y年%m月%d日 %H:%M:%S",
    ],
)
def test_dates_with_other_separators(form):
    response = DETECTOR.monitor(newest_first(LOG.assign(at=DATES.strftime(form))))
    assert list(response.time) == list(DATES)
    assert_allclose(response.statistic, CLEAN)


def test_minutes_and_seconds_do_not_give_a_sample_time_in_silence():
    alarm = rs.LimitAlarm({"y": (79, 81)})
    stopwatch = pd.date_range("2026", periods=ROWS, freq="s").strftime("%M:%S")
    with pytest.warns(UserWarning, match="'time'.*minutes and seconds"):
        alarm.monitor(LOG.assign(time=stopwatch))
    by_the_minute = pd.date_range("2026-03-02 23:00", periods=ROWS, freq="min").strftime("%H:%M")
    assert alarm.monitor(LOG.assign(time=by_the_minute)).dt == 60


def test_row_numbers_beside_the_name_of_a_run_show_dropped_rows():
    log = LOG.drop(range(50, 55))
    assert_allclose(
        DETECTOR.monitor(pd.concat({"run": log})).statistic, DETECTOR.monitor(log).statistic
    )


def test_a_state_or_an_alias_is_never_the_time():
    falling = LOG.assign(t=SECONDS[::-1])
    assert_allclose(lag_detector(state="t").monitor(falling).statistic, CLEAN)

    F = pd.DataFrame([[0.95]], ["t"], ["t"])
    plant = rs.Plant.from_matrices(F, 0.1, 1, 0.002, 0.01, dt=1)
    observer = rs.LuenbergerObserver.kalman(plant)
    log = {"u[0]": LOG["u"] - 50, "y[0]": LOG["y"] - 80}
    assert_allclose(observer.residuals({**log, "t": SECONDS[::-1]}), observer.residuals(log))


def test_the_time_may_differ_from_a_label_in_case_alone():
    log = newest_first(LOG.assign(t=SECONDS))
    assert_allclose(lag_detector(state="T").monitor(log).statistic, CLEAN)
    assert_allclose(
        lag_detector(output="T").monitor(log.rename(columns={"y": "T"})).statistic, CLEAN
    )


def test_a_temperature_is_not_the_time_where_no_plant_says_so():
    alarm = rs.LimitAlarm({"y": (79, 81)})
    assert (alarm.monitor(LOG.assign(T=NOISE)).alarms == (abs(LOG["y"] - 80) > 1)).all()
    with pytest.warns(UserWarning, match="'T' is taken for the time"):
        alarm.monitor(LOG.assign(T=SECONDS / 8))
    plant = rs.Plant.identify(LOG.assign(T=NOISE), "u", "y", order=1)
    assert plant.dt is True
    assert_allclose(plant.F, 0.95, atol=0.02)


def test_a_sample_time_in_days_is_not_taken_in_silence():
    with pytest.warns(UserWarning, match="serial dates.*in days"):
        rs.LimitAlarm({"y": (79, 81)}).monitor(LOG.assign(Date=SERIAL_DAYS))


@pytest.mark.parametrize("dt", [0.5, 1, 2])
def test_row_numbers_show_dropped_rows_however_many(dt):
    detector = lag_detector(dt)
    is_kept = np.random.default_rng(3).random(ROWS) < 0.4
    is_kept[:2] = True
    stamped = LOG.assign(t=dt * SECONDS)[is_kept]
    assert_allclose(detector.monitor(LOG[is_kept]).statistic, detector.monitor(stamped).statistic)


def check_an_export_with_date_and_time_apart(log, valve, flow, start):
    """Check a log that is newest first, by the minute, against its own rows turned round."""
    response = rs.LimitAlarm({flow: (None, 81), valve: (0, 100)}).monitor(log)
    assert response.dt == 60
    assert list(response.time) == list(pd.date_range(start, periods=len(log), freq="min"))
    assert (response.alarms == (log[flow].to_numpy()[::-1] > 81)).all()


@pytest.mark.parametrize("read_csv", [pd.read_csv, pl.read_csv])
def test_an_export_with_date_and_time_apart(tmp_path, read_csv):
    dates = pd.date_range("2025-06-01 23:00", periods=ROWS, freq="min")
    log = LOG.assign(date=dates.date, time=dates.time, y=LOG["y"].mask(SECONDS % 17 == 0))
    log[::-1].to_csv(tmp_path / "export.csv", index_label="id", encoding="utf-8-sig")
    check_an_export_with_date_and_time_apart(read_csv(tmp_path / "export.csv"), "u", "y", dates[0])


@pytest.mark.usefixtures("_logs")
def test_a_real_export_with_date_and_time_apart():
    log = pd.read_csv(plants.LOGS / "flow_loop.csv")
    check_an_export_with_date_and_time_apart(log, "FV_211", "FT_211", "2024-11-21")
