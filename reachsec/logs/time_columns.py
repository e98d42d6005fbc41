"""What a column says about time.

`survey` looks at a few rows of a column, and tells what kind of time it could hold. It never fails,
since most columns are not used. `read_clock` reads the whole of the column that `time_rules` chose,
and refuses a cell that it cannot read.
"""

import contextlib
import datetime
import enum
import functools
import numbers
import sys
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from reachsec.base.checks import LARGEST
from reachsec.base.types import Array
from reachsec.errors import ModelError
from reachsec.logs import date_text
from reachsec.logs.tables import Column, Table, empty_rows, way_to_a_number
from reachsec.logs.time_stamps import Clock, Unit


class Kind(enum.Enum):
    """What a cell holds, or most of the cells of a column."""

    DATE = "date"
    DURATION = "duration"
    TIME_OF_DAY = "time of day"
    NUMBER = "number"
    UNREADABLE_TIME = "text with a time in it"
    OTHER = "something else"
    NO_COLUMN = "an entry of a mapping that has no cells"


class Survey(NamedTuple):
    """What a few rows show of a column.

    Attributes
    ----------
    column, kind
        The column, and what most of its cells hold.
    is_running
        Whether it could tell the rows apart: most have a cell, which differs from the next row's.
    is_coarse
        Whether most rows have a cell and the cells change, though not from each row to the next.
    is_whole_days
        Whether it holds dates without a time of day.
    is_one_way
        Whether its cells, as text, all rise or all fall to the next row's. A clock's mostly do.
    is_scattered
        Whether the whole column has been found to be in no order, and to keep no period.
    times_of_day
        The column with the rest of the time, if such days have been paired with one.
    """

    column: Column
    kind: Kind
    is_running: bool = False
    is_coarse: bool = False
    is_whole_days: bool = False
    is_one_way: bool = False
    is_scattered: bool = False
    times_of_day: "Survey | None" = None


# A survey looks at this many rows, spread evenly over the table, and at the row after each.
SURVEYED_ROWS = 16


def surveyed_rows(values: Array) -> Array:
    """Return the rows that a survey looks at, for signals as (rows, signals).

    The first half are spread over the table, and the second half are the rows after those. Empty
    rows need no time, so they are left out.
    """
    rows = np.arange(0, max(len(values) - 1, 1), 1 + len(values) // SURVEYED_ROWS)
    is_empty = empty_rows(values[rows])
    if not is_empty.all():
        rows = rows[~is_empty]
    return np.concatenate([rows, np.minimum(rows + 1, len(values) - 1)])


def holds_numbers(column: Column) -> bool:
    """Return whether a column's type alone says that it holds plain numbers."""
    dtype = getattr(column.values, "dtype", None)
    if hasattr(dtype, "is_numeric"):  # polars
        return bool(dtype.is_numeric())  # type: ignore[union-attr]
    return getattr(dtype, "kind", "O") in "iuf"


def survey(column: Column, rows: Array) -> Survey:
    """Return what a column holds in the `surveyed_rows`."""
    cells = _cells_at(column.values, rows)
    if not cells:
        return Survey(column, Kind.NO_COLUMN)
    half = len(cells) // 2
    texts = [str(cell) for cell in cells]  # any two of these can be compared
    filled = [row for row in range(half) if not _is_blank(cells[row])]
    if not filled:
        return Survey(column, Kind.OTHER)
    ((kind, _),) = Counter(_kind_of(cells[row]) for row in filled).most_common(1)
    if kind is Kind.OTHER:
        return Survey(column, kind)

    pairs = list(zip(texts, texts[half:], strict=False))
    rises = sum(text < next_text for text, next_text in pairs)
    falls = sum(text > next_text for text, next_text in pairs)
    changes = rises + falls
    is_one_way = half in (rises, falls)
    is_full = 2 * len(filled) > half
    is_single_row = rows[-1] == 0
    is_running = is_full and (2 * changes >= half or is_single_row)
    is_coarse = is_full and not is_running and len(set(texts)) > 1
    is_whole_days = kind is Kind.DATE and all(
        date_text.is_whole_day(texts[row]) for row in [*filled, half + filled[-1]]
    )
    return Survey(column, kind, is_running, is_coarse, is_whole_days, is_one_way)


def _cells_at(values: Any, rows: Array) -> list[Any]:
    """Return the cells of a column in some rows, or none if it is no column at all."""
    if isinstance(values, str | bytes | dict):
        return []
    with contextlib.suppress(TypeError, LookupError):
        rows = np.minimum(rows, len(values) - 1)
        if _is_pandas(values):
            # NumPy's own cells are much quicker to make than pandas' are.
            is_numpy = isinstance(values.dtype, np.dtype)
            return list((values.to_numpy() if is_numpy else values.array).take(rows))
        return [values[row] for row in rows.tolist()]
    return []


def _is_pandas(values: Any) -> bool:
    """Return whether values are a pandas Series or Index."""
    return type(values).__module__.startswith("pandas") and hasattr(values, "array")


def _is_blank(cell: Any) -> bool:
    """Return whether a cell is empty text, None, or a missing value of NumPy or pandas."""
    if isinstance(cell, str):
        return not cell.strip()
    return cell is None or cell is np.ma.masked or str(cell) in ("nan", "NaT", "<NA>")


def is_all_blank(column: Column) -> bool:
    """Return whether every cell of a column is blank."""
    return all(map(_is_blank, column.values))


def _kind_of(cell: Any) -> Kind:
    if isinstance(cell, str | bytes):
        return _kind_of_text(_as_text(cell))
    if isinstance(cell, datetime.date | np.datetime64) or hasattr(cell, "start_time"):
        return Kind.DATE
    if isinstance(cell, datetime.timedelta | np.timedelta64):
        return Kind.DURATION
    if isinstance(cell, datetime.time):
        return Kind.TIME_OF_DAY
    if isinstance(cell, numbers.Number) and not isinstance(cell, bool | complex):
        return Kind.NUMBER
    return Kind.OTHER


@functools.lru_cache(maxsize=256)  # a column of notes or states has few different texts
def _kind_of_text(text: str) -> Kind:
    if "_" not in text and _as_number(text) is not None:  # Python takes 20260302_0600 for a number
        return Kind.NUMBER
    if date_text.as_duration(text) is not None:
        return Kind.DURATION if "day" in text else Kind.TIME_OF_DAY
    if date_text.is_date(text):
        return Kind.DATE
    return Kind.UNREADABLE_TIME if date_text.TIME_OF_DAY.search(text) else Kind.OTHER


def _as_text(cell: str | bytes) -> str:
    text = cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
    return text.strip().strip("\"'")


def lines_up(column: Column, table: Table) -> bool:
    """Return whether a column has a cell for each row of a table. In a mapping it need not."""
    values = column.values
    if len(values) != len(table.values):
        return False
    if hasattr(values, "iloc") and len(table.levels) == 1:
        return bool(values.index.equals(table.levels[0].values))
    return True


def read_clock(surveyed: Survey) -> Clock:
    """Return the time of each row, in the column of a survey."""
    source = surveyed.column.source
    stamps, cells = _read_column(surveyed)
    if surveyed.times_of_day is not None:
        source += f" with {surveyed.times_of_day.column.source}"
        _, since_midnight = _read_column(surveyed.times_of_day)
        cells = cells + since_midnight
        stamps = cells

    if cells.dtype.kind in "Mm":  # dates or durations
        first_stamped_row = np.argmin(np.isnat(cells))
        seconds = (cells - cells[first_stamped_row]) / np.timedelta64(1, "s")
        if surveyed.kind is Kind.TIME_OF_DAY:
            seconds = _past_midnight(seconds)
            stamps = cells[first_stamped_row] + (seconds * 1e6).round().astype("timedelta64[us]")
        return Clock(stamps, seconds, Unit.SECONDS, source)

    ticks = cells.astype(float)
    if cells.dtype.kind == "f" and (abs(ticks) > LARGEST).any():
        row = np.argmax(abs(ticks) > LARGEST)
        raise ModelError(
            f"log: {source} holds {ticks[row]:g} in row {row}, which is no time; correct it, or "
            "drop that row"
        )
    return Clock(stamps, _in_seconds_if_unix(ticks), Unit.UNKNOWN, source)


def first_number(column: Column) -> float | None:
    """Return the number in a column's first row, or None if that holds something else."""
    cells = _cells_at(column.values, np.zeros(1, dtype=int))
    return _as_number(cells[0]) if cells and _kind_of(cells[0]) is Kind.NUMBER else None


def readable_ticks(column: Column) -> Array:
    """Return the plain numbers in a column that could be ticks, and leave out its other cells."""
    _, cells = _stamps_and_cells(column.values)
    if cells.ndim != 1:
        return np.empty(0)
    if cells.dtype.kind not in "iuf":
        cells = np.array([_as_number(cell) for cell in cells.tolist()])
    ticks = cells.astype(float)
    return _in_seconds_if_unix(ticks[abs(ticks) <= LARGEST])


# Unix time from 1985 to 2128, in seconds. It may also be in thousandths, millionths or billionths.
UNIX_TIME = (5e8, 5e9)


def unix_ticks_per_second(ticks: Array) -> float | None:
    """Return how many ticks make a second if the first ones look like Unix time, or else None.

    Ticks since a start-up may look the same, so the unit is still no more than likely.
    """
    # The median of five is proof against a wild stamp, and is the same in a log that is cut short.
    first_ticks = ticks[:5]
    if np.isnan(first_ticks).any():
        first_ticks = ticks[~np.isnan(ticks)][:5]
    if not first_ticks.size:
        return None
    start = np.sort(first_ticks)[len(first_ticks) // 2]
    earliest, latest = UNIX_TIME
    for ticks_per_second in (1, 1e3, 1e6, 1e9):
        if earliest <= start / ticks_per_second <= latest:
            return ticks_per_second
    return None


def _in_seconds_if_unix(ticks: Array) -> Array:
    ticks_per_second = unix_ticks_per_second(ticks)
    return ticks if ticks_per_second is None else ticks / ticks_per_second


DAY = 86_400.0
# Times of day have passed midnight if they jump by nearly a day: from its last hour to its first.
MIDNIGHT_JUMP = DAY - 3600


def _past_midnight(seconds: Array) -> Array:
    """Return times of day, in seconds, with a day added each time that they pass midnight."""
    if np.nanmax(seconds) - np.nanmin(seconds) >= DAY:  # they count hours since the start
        return seconds
    is_stamped = ~np.isnan(seconds)
    unwrapped = seconds.copy()
    unwrapped[is_stamped] = np.unwrap(seconds[is_stamped], MIDNIGHT_JUMP, period=DAY)
    return unwrapped


def _read_column(surveyed: Survey) -> tuple[Any, Array]:
    """Return a column as the stamps to keep, and as NumPy's dates in UTC, durations or numbers."""
    stamps, cells = _stamps_and_cells(surveyed.column.values)
    source = surveyed.column.source
    if cells.ndim != 1:
        raise ModelError(f"log: {source} must be one-dimensional, got {cells.shape}")
    if cells.dtype.kind in "Mmiuf":
        return stamps, cells

    filled = {row: cell for row, cell in enumerate(cells.tolist()) if not _is_blank(cell)}
    if surveyed.kind is Kind.DATE:
        return _read_dates(filled, len(cells), source)
    is_duration = surveyed.kind in (Kind.DURATION, Kind.TIME_OF_DAY)
    parsed: list[Any] = [None] * len(cells)
    for row, cell in filled.items():
        parsed[row] = _as_duration(cell) if is_duration else _as_number(cell)
        if parsed[row] is None:
            raise _unreadable(cell, row, surveyed)
    times = np.array(parsed, dtype="timedelta64[us]" if is_duration else float)
    return times, times


def _unreadable(cell: Any, row: int, surveyed: Survey) -> ModelError:
    """Return the error for a cell of the time that is not what the others are, or is no time."""
    way_out = way_to_a_number(cell)
    if surveyed.kind is not Kind.NUMBER:
        way_out += (
            "; dates may look like 2026-03-02 06:00:00, and if the column is no time, rename it"
        )
    return ModelError(
        f"log: {surveyed.column.source} holds {cell!r:.60} in row {row}, which cannot be read as "
        f"the time; {way_out}"
    )


def _stamps_and_cells(values: Any) -> tuple[Any, Array]:
    """Return a column as the stamps to keep, and as a NumPy array in which dates are in UTC."""
    if _is_pandas(values):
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
    if np.ma.isMaskedArray(values):
        values = [None if cell is np.ma.masked else cell for cell in values]

    try:
        cells = np.array(values)
    except ValueError:  # some cell is a sequence
        cells = np.fromiter(values, object)
    dtype = getattr(values, "dtype", None)
    if getattr(dtype, "time_zone", None):
        # This is a polars column, whose array drops the zone. Python's own dates keep it.
        return np.array(values.to_list(), dtype=object), cells
    return cells, cells


def _as_number(cell: Any) -> float | None:
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        return float(_as_text(cell) if isinstance(cell, str) else cell)
    return None


def _as_duration(cell: Any) -> Any:
    """Return a duration, or a time of day as the time since midnight, or None for anything else."""
    if isinstance(cell, datetime.timedelta | np.timedelta64):
        return cell
    return date_text.as_duration(_as_text(cell))


def _read_dates(filled: dict[int, Any], length: int, source: str) -> tuple[Array, Array]:
    """Return a column's cells, given by row, as the stamps to keep and as dates in UTC."""
    dates: list[Any] = [None] * length
    texts = {}
    for row, cell in filled.items():
        if isinstance(cell, datetime.date):
            dates[row] = cell
        else:
            texts[row] = _as_text(getattr(cell, "start_time", cell))  # a period has a start
    for row, date in date_text.as_dates(texts, source).items():
        dates[row] = date

    zoned_rows = [row for row in filled if getattr(dates[row], "tzinfo", None)]
    if not zoned_rows:
        plain_dates = np.array(dates, dtype="datetime64[us]")
        return plain_dates, plain_dates
    if len(zoned_rows) < len(filled):
        row = min(filled.keys() - zoned_rows)
        raise ModelError(
            f"log: {source} has a time zone in row {zoned_rows[0]}, and none in row {row}; it must "
            "hold one kind of time, all with a zone or all without"
        )
    # NumPy's dates have no zone, so the stamps stay Python's own.
    local_dates = [date and date.replace(tzinfo=None) for date in dates]
    offsets = [date and date.utcoffset() for date in dates]
    in_utc = np.array(local_dates, "datetime64[us]") - np.array(offsets, "timedelta64[us]")
    return np.array(dates, dtype=object), in_utc
