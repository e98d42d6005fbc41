"""Files as spreadsheets and historians save them, read with pandas' defaults."""

import io

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import reachsec as rs
from tests.reference.log_outcomes import DATES, SECONDS, lag_detector, lag_log

DETECTOR = lag_detector()
LOG = lag_log()
DATED = LOG.assign(when=DATES)[["when", "u", "y"]]
CSV = DATED.to_csv(index=False)
HEADER, BODY = CSV.split("\n", 1)
NOON = pd.date_range("2026-03-14 12:59", periods=len(LOG), freq="s")


def dated(form, dates=DATES):
    return LOG.assign(when=dates.strftime(form)).to_csv(index=False)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2026/03/02 06:00:00", "2026-03-02 06:00"),
        ("02 Mar 2026 06:00:00", "2026-03-02 06:00"),
        ("02-MAR-26 6:00:00.25", "2026-03-02 06:00:00.25"),
        ("March 2, 2026 12:30 AM", "2026-03-02 00:30"),
        ("3/14/2026 12:30:00 p.m.", "2026-03-14 12:30"),
        ("14.03.2026 06:00:01,5", "2026-03-14 06:00:01.5"),
        ("03/03/2026 6:00 PM", "2026-03-03 18:00"),
        ("Mon Mar  2 06:00:00 2026", "2026-03-02 06:00"),
        ("Mon, 02 Mar 2026 06:00:00 -0330", "2026-03-02 09:30Z"),
        ("2026-03-02 06:00:00 UTC", "2026-03-02 06:00Z"),
        ("20260302T060000", "2026-03-02 06:00"),
    ],
)
def test_a_date_that_can_mean_one_thing_is_read(text, expected):
    response = rs.LimitAlarm({"y": (0, 1)}).monitor({"y": [0.5], "when": [text]})
    assert pd.Timestamp(response.time[0]) == pd.Timestamp(expected)


def test_a_byte_order_mark_is_no_part_of_a_label():
    marked = LOG.rename(columns={"u": "\ufeffu"})
    assert_allclose(DETECTOR.monitor(marked).statistic, DETECTOR.monitor(LOG).statistic)


FILES = {
    "semicolons": (DATED.to_csv(index=False, sep=";"), "header is in one column.*sep=';'"),
    "tabs": (DATED.to_csv(index=False, sep="\t"), r"header is in one column.*sep='\\t'"),
    "a title": ("Line 4,,\n,,\n" + CSV, "header is in row 1, below a title"),
    "a short title": ("Line 4\n" + CSV, "header is in row 0, below a title"),
    "units": (f"{HEADER}\n,%,°C\n{BODY}", "'%' in row 0.*units"),
    "two files joined": (CSV + CSV, "row 120.*header is repeated"),
    "decimal commas": (DATED.to_csv(index=False, decimal=","), "row 0.*decimal comma"),
    "a decimal comma in the time": (
        LOG.assign(t=[f"{second:.0f},5" for second in SECONDS]).to_csv(index=False),
        "'t' holds '0,5' in row 0.*decimal comma",
    ),
    "totals": (CSV + "Total,6000,9600\n", "'Total' in row 120.*totals"),
    "totals without a word": (CSV + ",6000,9600\n", "missing in row 120.*totals"),
    "no seconds": (dated("%Y-%m-%d %H:%M"), "rows 0 and 1 differ.*cuts off the seconds"),
    "a year of two digits": (dated("%d/%m/%y %H:%M:%S"), "'14/03/26 23:59:00' in row 0.*swapped"),
}


@pytest.mark.parametrize("form", FILES)
def test_an_error_names_the_real_cause(form):
    text, message = FILES[form]
    with pytest.raises(rs.ModelError, match=message):
        DETECTOR.monitor(pd.read_csv(io.StringIO(text)))


def test_names_that_a_trailing_comma_has_shifted():
    text = "time,u,y,spare\n" + DATED.assign(spare=80, end="").to_csv(index=False, header=False)
    with pytest.warns(UserWarning, match="ends in a comma.*index_col=False"):
        rs.LimitAlarm({"y": (79, 81)}).monitor(pd.read_csv(io.StringIO(text)))


def test_a_clock_of_twelve_hours_needs_its_am_and_pm():
    with_halves = pd.read_csv(io.StringIO(dated("%Y-%m-%d %I:%M:%S %p", NOON)))
    assert list(DETECTOR.monitor(with_halves).time) == list(NOON)
    with pytest.warns(UserWarning, match="row 59 .* row 60 .*AM and PM"):
        DETECTOR.monitor(pd.read_csv(io.StringIO(dated("%Y-%m-%d %I:%M:%S", NOON))))
