"""Any form of a log gives the clean log's result, or a message that names the cause."""

import re
import warnings

import numpy as np
import pandas as pd
import polars as pl
from hypothesis import given, settings
from hypothesis import strategies as st

import reachsec as rs
from reachsec.logs.reading import read_log
from tests.reference.log_outcomes import ROWS, lag_detector, lag_log, outcome

LOG = lag_log()
DETECTORS = {dt: lag_detector(dt) for dt in (0.25, 1, 60)}
EPOCH = pd.Timestamp("1970-01-01")


def seconds(dates, origin=None):
    return ((dates - (origin or dates[0])) / pd.Timedelta(seconds=1)).to_numpy()


def text(form):
    return lambda dates: {"when": list(dates.strftime(form))}


def apart(day_form, time_form):
    return lambda dates: {
        "Day": list(dates.strftime(day_form)),
        "Clock": list(dates.strftime(time_form)),
    }


# Each form gives the columns that hold some dates.
CLEAR_TIMES = {
    "dates": lambda dates: {"when": dates.to_numpy()},
    "zone": lambda dates: {"when": list(dates.tz_localize("Asia/Tokyo").to_pydatetime())},
    "durations": lambda dates: {"elapsed": (dates - dates[0]).to_numpy()},
    "ISO": text("%Y-%m-%dT%H:%M:%S.%f"),
    "ISO with a zone": text("%Y-%m-%d %H:%M:%S.%f+01:00"),
    "slashes": text("%Y/%m/%d %H:%M:%S.%f"),
    "month's name": text("%d %b %Y %H:%M:%S.%f"),
    "day first": text("%d.%m.%Y %H:%M:%S,%f"),
    "month first": text("%m/%d/%Y %I:%M:%S.%f %p"),
    "apart": apart("%Y-%m-%d", "%H:%M:%S.%f"),
    "apart, with AM and PM": apart("%d-%b-%y", "%I:%M:%S.%f %p"),
    "apart, as objects": lambda dates: {"date": list(dates.date), "time": list(dates.time)},
    "time of day": lambda dates: {"Time": list(dates.strftime("%H:%M:%S.%f"))},
    "seconds": lambda dates: {"t": seconds(dates)},
    "Unix seconds": lambda dates: {" Timestamp": seconds(dates, EPOCH)},
    "Unix milliseconds": lambda dates: {"time": (1000 * seconds(dates, EPOCH)).round().astype(int)},
}
# These also have the cause that a message must name.
UNCLEAR_TIMES = {
    "serial": (lambda dates: {"Date": 25569 + seconds(dates, EPOCH) / 86400}, "another unit"),
    "ticks": (lambda dates: {"t": 2e8 + 1000 * seconds(dates)}, "another unit"),
    "short year": (text("%d/%m/%y %H:%M:%S.%f"), "swapped"),
    "hours alone": (text("%Y-%m-%d %H:00"), "seconds"),
    "two of them": (lambda dates: dict.fromkeys("ab", dates.to_numpy()), "could be the time"),
    "unknown zone": (text("%Y-%m-%d %H:%M:%S.%f XYZ"), "cannot be read"),
}

# Each gives an unused column of some length.
UNUSED = {
    "noise": lambda rng, n: rng.normal(size=n) * 10.0 ** rng.integers(-6, 12),
    "counter": lambda rng, n: np.arange(n)[::-1] + 1000,
    "infinite": lambda rng, n: rng.choice([np.inf, np.nan, 1.0], n),
    "flags": lambda rng, n: rng.random(n) < 0.5,
    "versions": lambda rng, n: [f"1.2.{patch}" for patch in rng.integers(0, 30, n)],
    "junk": lambda rng, n: rng.choice(["", "Bad", "1,5", "#N/A", "12-34-5678", "°C"], n).tolist(),
    "nothing": lambda rng, n: [None] * n,
    "lists": lambda rng, n: [[1] * length for length in rng.integers(1, 4, n)],
}
ODD_NAMES = [
    "T",
    "",
    " ",
    "Unnamed: 0",
    "index",
    "runtime",
    "cost $",
    "y.1",
    "U 2",
    "dates",
    "時間",
]

# Each gives the labels of some rows. With no time, only the first are clear.
ROW_LABELS = {
    "rising": lambda rng, rows: rows + 7,
    "falling": lambda rng, rows: rows[::-1],
    "shuffled": lambda rng, rows: rng.permutation(rows),
    "floats": lambda rng, rows: rng.normal(size=len(rows)),
    "all one": lambda rng, rows: 0 * rows,
    "text": lambda rng, rows: [f"row {row}" for row in rows],
    "levels": lambda rng, rows: pd.MultiIndex.from_arrays([rows % 2, rows]),
}


@st.composite
def disguised_logs(draw):
    """Return a detector, a form of its log, the clean result, and the cause of any doubt."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    dt = rng.choice(list(DETECTORS))
    form = rng.choice([*CLEAR_TIMES, *UNCLEAR_TIMES, "none", "none", "none"])
    library = rng.choice(["pandas", "pandas", "polars", "dict"])
    labels = rng.choice(list(ROW_LABELS))

    rows = np.arange(ROWS)
    columns = {"u": LOG["u"].to_numpy(), "y": LOG["y"].to_numpy()}
    cause = None
    if form == "none":
        if library == "pandas" and labels != "rising":
            cause = "order in which they stand"
    else:
        write, cause = UNCLEAR_TIMES.get(form) or (CLEAR_TIMES[form], None)
        start = pd.Timestamp("2026-03-15") - pd.Timedelta(seconds=dt * rng.integers(1, 200))
        columns |= write(start + pd.to_timedelta(dt * rows, unit="s"))
        if draw(st.booleans()):
            rows = np.delete(rows, rng.integers(10, ROWS - 10, 6))
    clean = DETECTORS[dt].monitor(LOG.iloc[rows]).statistic

    for name in draw(st.lists(st.sampled_from(ODD_NAMES), max_size=4, unique=True)):
        kinds = ["noise", "flags", "junk", "nothing"] if name == "T" else list(UNUSED)
        columns[name] = UNUSED[rng.choice(kinds)](rng, ROWS)
    if form != "none" and draw(st.booleans()):
        rows = rows[::-1]
    log = {}
    for name in draw(st.permutations(list(columns))):
        cells = columns[name]
        log[name] = [cells[row] for row in rows] if isinstance(cells, list) else cells[rows]

    if library == "polars":
        log = pl.DataFrame([pl.Series(name, cells) for name, cells in log.items()])
    if library == "pandas":
        log = pd.DataFrame(log).set_axis(ROW_LABELS[labels](rng, np.arange(len(rows))))
        time_names = [name for name in log if name not in ("u", "y", *ODD_NAMES)]
        if form in CLEAR_TIMES and draw(st.booleans()):
            log = log.set_index(time_names, append=draw(st.booleans()))
    return DETECTORS[dt], log, clean, cause


@settings(max_examples=100)
@given(disguised_logs())
def test_a_clear_form_gives_the_clean_result_and_any_other_its_cause(case):
    detector, log, clean, cause = case
    result = outcome(detector, log)
    if cause is None:
        assert not result.messages
        assert result.equals(clean)
    else:
        assert re.search(cause, result.messages)


def silent_samples(log, dt):
    """Return the sample of each row, or None if reading the log gives a message."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        try:
            return read_log(log, (), ("y",), dt).samples
        except (rs.ModelError, UserWarning):
            return None


@settings(max_examples=40)
@given(
    seed=st.integers(0, 2**32),
    period=st.sampled_from([0.01, 1, 2, 60]),
    jitter=st.sampled_from([0, 0.1, 0.25, 0.37]),
    loss=st.sampled_from([0, 0.1, 0.5]),
    has_dt=st.booleans(),
    by_row_numbers=st.booleans(),
)
def test_cutting_a_log_short_moves_no_row_in_silence(
    seed, period, jitter, loss, has_dt, by_row_numbers
):
    rng = np.random.default_rng(seed)
    steps = rng.geometric(1 - loss, 60)
    steps[rng.integers(60)] += rng.integers(25)
    samples = np.cumsum(steps)
    log = pd.DataFrame({"y": rng.normal(size=60)}, samples)
    if not by_row_numbers:
        times = period * (samples + rng.uniform(-jitter, jitter, 60))
        log = log.set_axis(pd.to_timedelta(times, unit="s"))
    dt = period if has_dt else True

    whole = silent_samples(log, dt)
    if loss <= 0.1 and jitter <= (0.1 if has_dt else 0):
        assert list(whole) == list(samples - samples[0])
    for length in [2, 3, 4, 7, 8, 12, np.argmax(steps) + 1, np.argmax(steps) + 2]:
        part = silent_samples(log.iloc[:length], dt)
        if whole is not None and part is not None:
            assert list(part) == list(whole[:length])
