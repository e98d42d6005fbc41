"""A log's time stamps: which column holds them, and at which sample each row stands.

A model steps from one *sample* to the next, dt apart. A real log has *rows*, whose stamps jitter,
and some rows are lost. Two steps lead from one to the other, and each rule has one function.

`find_clock` finds the time, and turns the user's *stamps* into plain numbers, the *ticks*:

- `find_clock` chooses between the index and the columns.
- `_read_clock` decides whether one column holds time at all.
- `_parse_time` says which text is accepted.
- `_numeric_clock` decides what unit plain numbers are in.

`assign_samples` then divides each *interval* between two rows by the *period* of the samples, and
rounds that to a whole number of samples:

- `_typical_interval` measures the log's own period.
- `_checked_period` chooses between that and the model's dt, by the test `_matches_period`.
- `_is_rounding_clear` decides whether the intervals may be rounded one by one.
- `_sample_steps_by_phase` places the rows on a common grid if they may not.
- `_estimated_dt` gives the sample time if there is no model yet.
"""

import datetime
import re
import sys
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage

from reachsec.base.alignment import normalised_label
from reachsec.base.labels import listing
from reachsec.base.types import Array
from reachsec.errors import ModelError, warn

# The two units of a clock that are known for certain.
SECONDS = "seconds"
ROW_NUMBERS = "rows"


class Clock(NamedTuple):
    """The time of each row of a log.

    Attributes
    ----------
    stamps
        The times as the user knows them, as (rows,). Results and messages show these.
    ticks
        The same times as floats, as (rows,), with NaN for one that is missing.
    unit
        The unit of the ticks: `SECONDS`, `ROW_NUMBERS`, or else the name of the column of plain
        numbers that they came from. Those are likely to be seconds, but need not be.
    """

    stamps: Any
    ticks: Array
    unit: str


def find_clock(index: Any, spare_columns: list[tuple[Any, Any]]) -> Clock | None:
    """Return the clock of a table, or None if the table tells nothing of time.

    An index that holds time wins. Next comes the one column that holds time, and last an index of
    row numbers. `index` is None for a table without one, and `spare_columns` holds the name and the
    values of each column that is neither an input nor a reading.
    """
    index_clock = None
    if index is not None:
        index_clock = _read_clock(index, getattr(index, "name", None), is_index=True)
    if index_clock is not None and index_clock.unit != ROW_NUMBERS:
        return index_clock

    time_columns = []
    column_clocks = []
    for name, values in spare_columns:
        clock = _read_clock(values, name, is_index=False)
        if clock is not None:
            time_columns.append(name)
            column_clocks.append(clock)
    if len(time_columns) > 1:
        raise ModelError(
            f"log has several columns that could be the time, {listing(time_columns)}; "
            "make one of them the index, or drop the others"
        )
    return column_clocks[0] if column_clocks else index_clock


# A column with one of these names holds time, whatever its case and blanks.
TIME_NAMES = ("t", "time", "timestamp")


def _has_time_name(name: Any) -> bool:
    return isinstance(name, str) and normalised_label(name) in TIME_NAMES


def _read_clock(values: Any, name: Any, is_index: bool) -> Clock | None:
    """Return the clock in an index or a column, or None if that does not hold time.

    Dates and durations always count as time. Numbers, and text that does not look like a date,
    count only in the index or under one of the `TIME_NAMES`.
    """
    stamps, cells = _stamps_and_cells(values)
    if cells.ndim != 1 or not cells.size:
        return None
    is_meant_as_time = is_index or _has_time_name(name)

    if cells.dtype.kind in "OUS":  # Python objects or text
        if not (is_meant_as_time or _starts_with_date_or_duration(cells)):
            return None
        source = "index" if is_index else f"column {name!r}"
        stamps, cells = _parse_column(cells, source)

    if cells.dtype.kind in "Mm":  # dates or durations
        first_stamped_row = np.argmin(np.isnat(cells))
        seconds = (cells - cells[first_stamped_row]) / np.timedelta64(1, "s")
        return Clock(stamps, seconds, SECONDS)

    if cells.dtype.kind in "iuf" and is_meant_as_time:
        return _numeric_clock(cells, values, name, is_index)
    return None


# Numbers from here up are Unix time. They are seconds until they are a thousand times larger, then
# milliseconds, and so on.
SMALLEST_UNIX_TIME = 1e8


def _numeric_clock(numbers: Array, original: Any, name: Any, is_index: bool) -> Clock:
    """Return the clock of plain `numbers`, which were read from the column or index `original`.

    The first of these that applies gives the unit: Unix time is converted to seconds, an index of
    floats is in seconds, numbers with a time's name have an unknown unit, and the rest count rows.
    """
    ticks = numbers.astype(float)
    latest = np.nan_to_num(np.fmax(ticks[0], ticks[-1]))  # the newest row may come first
    if latest >= SMALLEST_UNIX_TIME:
        ticks_per_second = 1000 ** (np.log10(latest / SMALLEST_UNIX_TIME) // 3)
        return Clock(numbers, ticks / ticks_per_second, SECONDS)

    if is_index and numbers.dtype.kind == "f":
        # Integers come out as floats too if one of them is missing.
        were_integers = getattr(original.dtype, "kind", "") in "iu"
        if not were_integers:
            return Clock(numbers, ticks, SECONDS)

    if _has_time_name(name):
        return Clock(numbers, ticks, str(name))
    return Clock(numbers, ticks, ROW_NUMBERS)


def _stamps_and_cells(values: Any) -> tuple[Any, Array]:
    """Return a column as the stamps to keep, and as a NumPy array in which dates are in UTC."""
    library = type(values).__module__.partition(".")[0]
    if library == "pandas":
        pandas = sys.modules["pandas"]  # it is optional, but whoever made the column has loaded it
        index = pandas.Index(values)
        if isinstance(index, pandas.PeriodIndex):
            return index, index.to_timestamp().to_numpy()
        kind = getattr(index.dtype, "kind", "O")
        if kind == "M":
            dates = pandas.DatetimeIndex(index)
            without_zone = dates.tz_convert(None) if dates.tz else dates
            return dates, without_zone.to_numpy()
        if kind == "m":
            durations = pandas.TimedeltaIndex(index)
            return durations, durations.to_numpy()
        if kind in "iuf" and index.hasnans:
            values = index.to_numpy(dtype=float, na_value=np.nan)

    cells = np.array(values)
    dtype = getattr(values, "dtype", None)
    if getattr(dtype, "time_zone", None):
        # This is a polars column, whose array drops the zone. Python's own dates keep it.
        return np.array(values.to_list(), dtype=object), cells
    return cells, cells


def _is_blank(cell: Any) -> bool:
    """Return whether a cell is empty text, None, or a missing value of NumPy or pandas."""
    if isinstance(cell, str):
        return not cell.strip()
    return cell is None or str(cell) in ("nan", "NaT", "<NA>")


# Text looks like a date if it starts like 2026-03-02, 02/03/2026, 2.3.26 or 20260302T06. Only the
# ISO forms are then accepted. The others are recognised so that they are refused, and not ignored.
DATE_PATTERN = re.compile(r"\s*\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\s*\d{8}T\d")


def _starts_with_date_or_duration(cells: Array) -> bool:
    """Return whether the first cell that is not blank is a date, a duration or a date as text."""
    for cell in cells:
        if _is_blank(cell):
            continue
        if isinstance(cell, str):
            return DATE_PATTERN.match(cell) is not None
        return isinstance(cell, datetime.date | datetime.timedelta)
    return False


def _parse_time(cell: Any) -> Any:
    """Return a cell as a date, a duration or a float, or raise a TypeError or ValueError."""
    if isinstance(cell, str) and DATE_PATTERN.match(cell):
        return datetime.datetime.fromisoformat(cell.strip())
    if isinstance(cell, datetime.date | datetime.timedelta):
        return cell
    return float(cell)


def _parse_column(cells: Array, source: str) -> tuple[Array, Array]:
    """Return text or Python objects as the stamps to keep, and as dates, durations or floats.

    `source` names the column or the index in messages.
    """
    times: list[Any] = []
    for row, cell in enumerate(cells.tolist()):
        try:
            times.append(None if _is_blank(cell) else _parse_time(cell))
        except (TypeError, ValueError):
            raise ModelError(
                f"log: the time in the {source} is {cell!r} in row {row}, which is no number and "
                "no ISO date such as 2026-03-02 06:00; in other forms the day and month could be "
                "swapped, so convert it, as with pandas.to_datetime and its format="
            ) from None

    kinds = {_kind_of_time(time) for time in times if time is not None}
    if len(kinds) != 1:
        raise ModelError(
            f"log: the {source} must hold one kind of time, all with a zone or all without"
        )
    kind = kinds.pop()
    if kind == "date with a zone":
        # NumPy's dates have no zone, so the stamps stay Python's own.
        in_utc = [_in_utc(time) for time in times]
        return np.array(times, dtype=object), np.array(in_utc, dtype="datetime64[us]")
    dtypes = {"number": "float64", "duration": "timedelta64[us]", "date": "datetime64[us]"}
    parsed = np.array(times, dtype=dtypes[kind])
    return parsed, parsed


def _kind_of_time(time: Any) -> str:
    if isinstance(time, float):
        return "number"
    if isinstance(time, datetime.timedelta):
        return "duration"
    if getattr(time, "tzinfo", None):
        return "date with a zone"
    return "date"


def _in_utc(time: datetime.datetime | None) -> datetime.datetime | None:
    if time is None:
        return None
    return time.astimezone(datetime.UTC).replace(tzinfo=None)


def assign_samples(
    clock: Clock, rows: Array, dt: float | bool | None
) -> tuple[Array, float | bool]:
    """Return the sample at which each row stands, as (rows,), and the sample time.

    Parameters
    ----------
    clock : Clock
        The rows' times. Its ticks must rise strictly. The first row is sample 0.
    rows : ndarray
        Each row's number in the user's table, as (rows,), for messages.
    dt : float, True or None
        The model's sample time in seconds, which the log must match. With True, which is
        python-control's unspecified sample time, any steady rate will do. Both are returned as they
        are. With None the log's own sample time is returned, or True if it does not show one.
    """
    given_dt = True if dt is None else dt
    intervals = np.diff(clock.ticks)
    if not intervals.size:
        return np.zeros(1, dtype=np.int64), given_dt

    usual_interval, log_period = _typical_interval(intervals)
    if clock.unit == ROW_NUMBERS and usual_interval == 1:
        # Row numbers that count in ones are the samples. Any others are treated as seconds.
        samples = clock.ticks - clock.ticks[0]
        return samples.astype(np.int64), given_dt

    period = _checked_period(intervals, log_period, dt, clock.unit)
    sample_steps = np.rint(intervals / period)
    rounding_errors = abs(intervals / period - sample_steps)
    if not _is_rounding_clear(sample_steps, rounding_errors):
        sample_steps = _sample_steps_by_phase(clock, rows, period)

    if dt is None:
        dt = _estimated_dt(intervals, sample_steps, rounding_errors.max())
    samples = np.r_[0, np.cumsum(sample_steps.astype(np.int64))]
    return samples, dt


# The period is measured on at most this many intervals, spread evenly over the log.
MEASURED_INTERVALS = 10_000
# The usual interval is this quantile. It is below the median, as lost rows only lengthen intervals.
USUAL_QUANTILE = 0.35
# An interval that is within this share of the usual one is taken to span one sample.
USUAL_TOLERANCE = 0.75


def _typical_interval(intervals: Array) -> tuple[float, float]:
    """Return the usual interval, and the log's period, which is the mean of those near it."""
    stride = 1 + len(intervals) // MEASURED_INTERVALS
    measured = intervals[::stride]
    usual = float(np.quantile(measured, USUAL_QUANTILE, method="lower"))
    is_near_usual = abs(measured - usual) < USUAL_TOLERANCE * usual
    return usual, float(np.mean(measured[is_near_usual]))


def _checked_period(
    intervals: Array, log_period: float, dt: float | bool | None, unit: str
) -> float:
    """Return the ticks from one sample to the next, or refuse a log that is at another rate.

    That is the model's `dt` if it has one, and otherwise the log's own period. A mismatch is only a
    warning if the ticks' `unit` is unknown, and the log's period is then used without a test.
    """
    period = log_period if dt is None or dt is True else dt
    if _matches_period(intervals / period):
        return period
    if period == log_period:
        raise ModelError("log is not sampled at a steady rate; resample it")

    mismatch = f"log is sampled every {log_period:.4g}, but the plant has dt={dt}"
    if unit in (SECONDS, ROW_NUMBERS):
        raise ModelError(f"{mismatch}; resample the log, or sample the model at the log's rate")
    warn(f"{mismatch}; the column {unit!r} is taken to be in another unit")
    return log_period


# An interval of fewer periods than this is taken to span one sample.
LONGEST_SINGLE_STEP = 1.7
# At least this share of the intervals must span one sample, or the log is slower than the period.
LEAST_SINGLE_SHARE = 0.25
# The mean of those intervals may differ from the period by this share of it.
LARGEST_DRIFT = 0.02
# A stamp may be off its place by this share of the period.
LARGEST_JITTER = 0.38


def _matches_period(ratios: Array) -> bool:
    """Return whether intervals, divided by a period, are often about 1, and then 1 on average."""
    single_steps = ratios[ratios < LONGEST_SINGLE_STEP]
    if len(single_steps) < LEAST_SINGLE_SHARE * len(ratios):
        return False
    # A late stamp lengthens one interval by as much as it shortens the next, so jitter cancels.
    tolerance = LARGEST_DRIFT + LARGEST_JITTER / np.sqrt(len(single_steps))
    return bool(abs(single_steps.mean() - 1) <= tolerance)


# An interval that is within this share of a period of a whole number needs no closer look.
CLEAR_ROUNDING = 0.25
# An interval of this many samples or more is a pause, after which logging may resume at any phase.
PAUSE = 3


def _is_rounding_clear(sample_steps: Array, rounding_errors: Array) -> bool:
    """Return whether each interval rounds clearly to one sample or more, apart from the pauses."""
    if sample_steps.min() < 1:
        return False
    is_unclear = rounding_errors > CLEAR_ROUNDING
    return not (sample_steps[is_unclear] < PAUSE).any()


# The phase of the samples is found afresh after an interval of more periods than this.
PHASE_RESTART = 9
# The phase at a row is the mean over this many rows around it.
PHASE_WINDOW = 101


def _sample_steps_by_phase(clock: Clock, rows: Array, period: float) -> Array:
    """Return the samples from each row to the next, on the grid that its neighbours agree on.

    An interval carries the jitter of two stamps, while a stamp's distance from the grid carries
    only its own. The grid's phase is a running circular mean: the angle of the mean of exp(2πi t),
    with t in periods. A row is refused if it is far from the grid, or not on a later sample than
    the row before it.
    """
    times = (clock.ticks - clock.ticks[0]) / period
    samples = np.empty(len(times))
    jitter = np.empty(len(times))
    restarts = 1 + np.flatnonzero(np.diff(times) > PHASE_RESTART)
    for stretch in np.split(np.arange(len(times)), restarts):
        mean_phasor = scipy.ndimage.uniform_filter1d(
            np.exp(2j * np.pi * times[stretch]), PHASE_WINDOW, mode="constant"
        )
        on_grid = times[stretch] - np.unwrap(np.angle(mean_phasor)) / (2 * np.pi)
        samples[stretch] = np.rint(on_grid)
        jitter[stretch] = abs(on_grid - np.rint(on_grid))

    sample_steps = np.diff(samples)
    is_misplaced = jitter > LARGEST_JITTER
    is_misplaced[1:] |= sample_steps < 1
    if is_misplaced.any():
        row = np.argmax(is_misplaced)
        raise ModelError(
            f"log: the stamp in row {rows[row]} (at {clock.stamps[row]}) has no clear place among "
            f"samples that are {period:g} apart; resample the log, or drop that row"
        )
    return sample_steps


def _estimated_dt(intervals: Array, sample_steps: Array, largest_rounding_error: float) -> float:
    """Return the mean time per sample outside the pauses, rounded to three or seven digits.

    A sample time is usually a round number. So three digits are kept if the relative change that
    this makes is below a hundredth of the intervals' largest rounding error, which is in periods.
    """
    is_unbroken = sample_steps < PAUSE
    mean_period = intervals[is_unbroken].sum() / sample_steps[is_unbroken].sum()
    round_period = float(f"{mean_period:.3g}")
    if abs(round_period / mean_period - 1) < largest_rounding_error / 100:
        return round_period
    return float(f"{mean_period:.7g}")


def drawable_stamps(stamps: Any, dt: float | bool) -> tuple[Any, str]:
    """Return stamps, as (rows,), in a form that Matplotlib draws, and the label of their axis.

    Periods become dates, and durations become seconds. Plain numbers are labelled as samples if
    `dt` is True, which means that the sample time is unspecified.
    """
    if hasattr(stamps, "to_timestamp"):
        return stamps.to_timestamp(), "time"
    if stamps.dtype.kind == "m":
        return np.asarray(stamps) / np.timedelta64(1, "s"), "seconds"
    if dt is True and stamps.dtype.kind in "iuf":
        return stamps, "sample"
    return stamps, "time"
