"""A log's time stamps: which column holds them, and at which sample each row stands."""

import datetime
import re
import sys
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage

from reachsec.base.alignment import plain
from reachsec.base.labels import listing
from reachsec.base.types import Array
from reachsec.errors import ModelError, warn

TIME_NAMES = "t", "time", "timestamp"
DATE = re.compile(r"\s*\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\s*\d{8}T\d")
# Numbers from here up are Unix time, in seconds until they are a thousand times larger.
UNIX = 1e8
# Intervals that are off by less than the first share of dt need no closer look. A stamp may be off
# its place by the second, and the mean interval by the third.
STEADY, JITTER, DRIFT = 0.25, 0.38, 0.02
# After a pause of this many samples, logging may resume at any phase.
PAUSE = 3
# The phase of the samples is the mean over this many rows.
PHASE_ROWS = 101


class Clock(NamedTuple):
    """The stamps as the user knows them, and as numbers with NaN for a missing one.

    `unit` is "seconds", "rows", or the name of a column of plain numbers, which are likely seconds.
    """

    stamps: Any
    ticks: Array
    unit: str


def clock_of(index: Any, others: list[tuple[Any, Any]]) -> Clock | None:
    """The time in an index, or else in the one column that holds it, or else the row numbers."""
    own = None if index is None else _clock(index, getattr(index, "name", None), is_index=True)
    if own is not None and own.unit != "rows":
        return own
    found = [(name, clock) for name, values in others if (clock := _clock(values, name))]
    if len(found) > 1:
        raise ModelError(
            f"log has several columns that could be the time, {listing([x for x, _ in found])}; "
            "make one of them the index, or drop the others"
        )
    return found[0][1] if found else own


def _clock(values: Any, name: Any, is_index: bool = False) -> Clock | None:
    stamps, cells = _converted(values)
    is_named = isinstance(name, str) and plain(name) in TIME_NAMES
    if cells.ndim != 1 or not cells.size:
        return None
    if cells.dtype.kind in "OUS":
        first = next((cell for cell in cells if not _is_blank(cell)), None)
        is_date = isinstance(first, str) and DATE.match(first)
        if not (
            is_index or is_named or is_date or isinstance(first, datetime.date | datetime.timedelta)
        ):
            return None
        stamps, cells = _parsed(cells, "index" if is_index else f"column {name!r}")
    if cells.dtype.kind in "Mm":
        origin = cells[np.argmin(np.isnat(cells))]
        return Clock(stamps, (cells - origin) / np.timedelta64(1, "s"), "seconds")
    if cells.dtype.kind not in "iuf" or not (is_index or is_named):
        return None
    ticks = cells.astype(float)
    size = np.nan_to_num(np.fmax(ticks[0], ticks[-1]))
    if size >= UNIX:
        return Clock(cells, ticks / 1000 ** (np.log10(size / UNIX) // 3), "seconds")
    if is_index and (cells.dtype.kind == "f" and getattr(values.dtype, "kind", "") not in "iu"):
        return Clock(cells, ticks, "seconds")
    return Clock(cells, ticks, str(name) if is_named else "rows")


def _converted(values: Any) -> tuple[Any, Array]:
    """A column as the stamps to keep, and as an array in which dates are in UTC."""
    if type(values).__module__.partition(".")[0] == "pandas":
        pandas = sys.modules["pandas"]
        index = pandas.Index(values)
        if isinstance(index, pandas.PeriodIndex):
            return index, index.to_timestamp().to_numpy()
        kind = getattr(index.dtype, "kind", "O")
        if kind == "M":
            index = pandas.DatetimeIndex(index)
            return index, (index.tz_convert(None) if index.tz else index).to_numpy()
        if kind == "m":
            index = pandas.TimedeltaIndex(index)
            return index, index.to_numpy()
        if kind in "iuf" and index.hasnans:
            values = index.to_numpy(dtype=float, na_value=np.nan)
    cells = np.array(values)
    if getattr(getattr(values, "dtype", None), "time_zone", None):  # polars, whose arrays drop it
        return np.array(values.to_list(), dtype=object), cells
    return cells, cells


def _is_blank(cell: Any) -> bool:
    return (
        not cell.strip()
        if isinstance(cell, str)
        else cell is None or str(cell) in ("nan", "NaT", "<NA>")
    )


def _parsed(cells: Array, name: str) -> tuple[Array, Array]:
    """Text and Python's dates or durations, as stamps and as an array."""
    found: list[Any] = []
    for row, cell in enumerate(cells.tolist()):
        try:
            found.append(None if _is_blank(cell) else _instant(cell))
        except (TypeError, ValueError):
            raise ModelError(
                f"log: the time in the {name} is {cell!r} in row {row}, which is no number and no "
                "ISO date such as 2026-03-02 06:00; in other forms the day and month could be "
                "swapped, so convert it, as with pandas.to_datetime and its format="
            ) from None
    kinds = {
        (type(x) is float, isinstance(x, datetime.timedelta), bool(getattr(x, "tzinfo", None)))
        for x in found
        if x is not None
    }
    if len(kinds) != 1:
        raise ModelError(
            f"log: the {name} must hold one kind of time, all with a zone or all without"
        )
    is_number, is_duration, has_zone = kinds.pop()
    if has_zone:
        instants = [x and x.astimezone(datetime.UTC).replace(tzinfo=None) for x in found]
        return np.array(found, dtype=object), np.array(instants, dtype="M8[us]")
    array = np.array(found, dtype=float if is_number else "m8[us]" if is_duration else "M8[us]")
    return array, array


def _instant(cell: Any) -> Any:
    if isinstance(cell, datetime.date | datetime.timedelta):
        return cell
    if isinstance(cell, str) and DATE.match(cell):
        return datetime.datetime.fromisoformat(cell.strip())
    return float(cell)


def placed(clock: Clock, rows: Array, dt: float | bool | None) -> tuple[Array, float | bool]:
    """Each row's sample, for rising ticks, and the sample time. None and True take the log's."""
    steps = np.diff(clock.ticks)
    if not steps.size:
        return np.zeros(1, dtype=np.int64), dt or True
    some = steps[:: 1 + len(steps) // 10_000]
    usual = float(np.quantile(some, 0.35, method="lower"))
    own = float(np.mean(some[abs(some - usual) < 0.75 * usual]))
    if clock.unit == "rows" and usual == 1:
        return (clock.ticks - clock.ticks[0]).astype(np.int64), dt or True
    unit = own if dt is None or dt is True else dt
    if not _fits(steps / unit):
        message = f"log is sampled every {own:.4g}, but the plant has dt={dt}"
        if unit == own:
            raise ModelError("log is not sampled at a steady rate; resample it")
        if clock.unit in ("seconds", "rows"):
            raise ModelError(f"{message}; resample the log, or sample the model at the log's rate")
        warn(f"{message}; the column {clock.unit!r} is taken to be in another unit")
        unit = own
    intervals = np.rint(steps / unit)
    off = abs(steps / unit - intervals)
    if intervals.min() < 1 or (off.max() > STEADY and (off[intervals < PAUSE] > STEADY).any()):
        intervals = _by_phase(clock, rows, unit)
    if dt is None:
        mean = steps[intervals < PAUSE].sum() / intervals[intervals < PAUSE].sum()
        dt = float(
            f"{mean:.3g}"
            if abs(float(f"{mean:.3g}") / mean - 1) < off.max() / 100
            else f"{mean:.7g}"
        )
    return np.r_[0, np.cumsum(intervals.astype(np.int64))], dt


def _fits(ratios: Array) -> bool:
    """Whether intervals, in units of a sample time, are mostly whole and often just one."""
    short = ratios[ratios < 1.7]
    if len(short) < len(ratios) / 4:
        return False
    # A late stamp lengthens one interval by as much as it shortens the next.
    return bool(abs(short.mean() - 1) <= DRIFT + JITTER / np.sqrt(len(short)))


def _by_phase(clock: Clock, rows: Array, unit: float) -> Array:
    """The intervals, from each stamp's distance to the grid that its neighbours agree on."""
    ticks = (clock.ticks - clock.ticks[0]) / unit
    places, off = np.empty((2, len(ticks)))
    for part in np.split(np.arange(len(ticks)), 1 + np.flatnonzero(np.diff(ticks) > PAUSE * PAUSE)):
        mean = scipy.ndimage.uniform_filter1d(
            np.exp(2j * np.pi * ticks[part]), PHASE_ROWS, mode="constant"
        )
        exact = ticks[part] - np.unwrap(np.angle(mean)) / (2 * np.pi)
        places[part], off[part] = np.rint(exact), abs(exact - np.rint(exact))
    intervals = np.diff(places)
    for row in np.flatnonzero((off > JITTER) | (np.r_[1, intervals] < 1))[:1]:
        raise ModelError(
            f"log: the stamp in row {rows[row]} (at {clock.stamps[row]}) has no clear place among "
            f"samples that are {unit:g} apart; resample the log, or drop that row"
        )
    return intervals


def drawable(stamps: Any, dt: float | bool) -> tuple[Any, str]:
    """Stamps in a form that Matplotlib draws, and the name of their axis."""
    if hasattr(stamps, "to_timestamp"):
        return stamps.to_timestamp(), "time"
    if stamps.dtype.kind == "m":
        return np.asarray(stamps) / np.timedelta64(1, "s"), "seconds"
    return stamps, "sample" if dt is True and stamps.dtype.kind in "iuf" else "time"
