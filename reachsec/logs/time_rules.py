"""Which column is the time, and so in which order the rows stand.

`rows_and_clock` states the five rules. The functions below it give their details.
"""

import numpy as np

from reachsec.base.labels import listing
from reachsec.base.types import Array, Labels
from reachsec.errors import ModelError
from reachsec.logs.doubtful_time import (
    doubtful_times,
    marked_if_scattered,
    warn_of_a_stopwatch,
    warn_of_a_time_read_as_a_signal,
    warn_of_unnamed_times,
)
from reachsec.logs.row_labels import clock_of_row_labels
from reachsec.logs.row_order import rows_in_order
from reachsec.logs.tables import Column, Table, loose_name
from reachsec.logs.time_columns import (
    Kind,
    Survey,
    holds_numbers,
    lines_up,
    read_clock,
    readable_ticks,
    survey,
    surveyed_rows,
)
from reachsec.logs.time_names import has_ambiguous_name, has_time_name
from reachsec.logs.time_stamps import Clock


def rows_and_clock(
    table: Table, plant_labels: Labels, dt: float | bool | None
) -> tuple[Array | slice, Clock | None]:
    """Return the rows to keep, in order of time, and the clock of all the rows.

    The clock is None if nothing tells the time, and the rows are then consecutive samples.
    `plant_labels` holds every label that is known to name a signal, starting with those of the
    table's signals, and `dt` is the plant's.
    """
    # 1. A label of the plant is never the time, and a column that is not used causes no error.
    warn_of_a_time_read_as_a_signal(table, plant_labels)
    index = [level for level in table.levels if not _is_signal(level, table, plant_labels)]
    columns = [
        column for column in table.spare_columns if not _is_signal(column, table, plant_labels)
    ]
    candidates = [marked_if_scattered(column, dt) for column in _candidates(index + columns, table)]
    absent_labels = tuple(set(plant_labels) - table.names)

    # 2. Dates and durations win over plain numbers. Between two of one kind, the index wins.
    times = _dates_and_durations(candidates)

    # 3. Plain numbers count as time only when their name says so. Their unit is unknown.
    if not times:
        times = _named_numbers(candidates, absent_labels)
    if not times:
        times = doubtful_times(candidates, table, absent_labels, dt)
    if not times:
        warn_of_unnamed_times(columns, table, dt)

    # 4. Row numbers that rise show dropped rows. Any others leave the order in doubt.
    clock = _clock_of(times, table, dt) if times else clock_of_row_labels(index, table, dt)
    if clock is None:
        return slice(None), None

    # 5. A stamp that disagrees with its neighbours is named, and never moves its row in silence.
    return rows_in_order(clock, table.values), clock


def _is_signal(column: Column, table: Table, labels: Labels) -> bool:
    """Return whether a column or a level holds one of the signals that `labels` name.

    Dates do not, whatever their name. Nor does an index that differs from the signal's own column.
    """
    if not (isinstance(column.name, str) and column.name in labels):
        return False
    if not holds_numbers(column):
        kind = survey(column, surveyed_rows(table.values)).kind
        return kind not in (Kind.DATE, Kind.DURATION, Kind.TIME_OF_DAY)
    if not column.is_index:
        return True
    signals = [*map(Column, table.signal_names, table.values.T), *table.spare_columns]
    namesakes = [signal for signal in signals if signal.name == column.name]
    ticks = readable_ticks(column)
    return all(np.array_equal(readable_ticks(signal), ticks) for signal in namesakes)


def _candidates(columns: list[Column], table: Table) -> list[Survey]:
    """Return a survey of each of a table's `columns` whose name or cells speak of time."""
    candidates = []
    for column in columns:
        is_named = has_time_name(column)
        if holds_numbers(column) and not is_named:
            continue
        surveyed = survey(column, surveyed_rows(table.values))
        if surveyed.kind is Kind.NO_COLUMN:
            continue
        if is_named or (surveyed.kind not in (Kind.NUMBER, Kind.OTHER) and lines_up(column, table)):
            candidates.append(surveyed)
        is_only_level = column.is_index and len(table.levels) == 1
        if is_only_level and _has_full_dates(surveyed):
            break  # nothing can win over this, so the time to survey the rest is saved
    return candidates


def _has_full_dates(candidate: Survey) -> bool:
    return candidate.kind is Kind.DATE and candidate.is_running and not candidate.is_whole_days


def _dates_and_durations(candidates: list[Survey]) -> list[Survey]:
    """Return the candidates whose dates or durations tell the rows apart.

    Days in one column and times of day in another count as one, unless a column has both. Times of
    day without their days count only in the index or under a time's name.
    """
    running = [candidate for candidate in candidates if candidate.is_running]
    whole_times = [
        candidate for candidate in running if candidate.kind in (Kind.DATE, Kind.DURATION)
    ]
    if any(map(_has_full_dates, candidates)):
        return whole_times

    times_of_day = [
        candidate
        for candidate in running
        if candidate.kind is Kind.TIME_OF_DAY
        or (candidate.kind is Kind.DURATION and has_time_name(candidate.column))
    ]
    days = [candidate for candidate in candidates if candidate.is_whole_days]
    if days and times_of_day:
        day = _the_one(_named_if_any(days))
        return [day._replace(times_of_day=_the_one(_named_if_any(times_of_day)))]
    return whole_times or [time for time in times_of_day if _is_meant_as_time(time.column)]


def _is_meant_as_time(column: Column) -> bool:
    return column.is_index or has_time_name(column)


def _named_if_any(candidates: list[Survey]) -> list[Survey]:
    named = [candidate for candidate in candidates if has_time_name(candidate.column)]
    return named or candidates


def _named_numbers(candidates: list[Survey], absent_labels: Labels) -> list[Survey]:
    """Return the candidates whose plain numbers tell the rows apart, and are called the time.

    One that is called the date gives way to another that puts the rows in the same order.
    """
    named = [
        candidate
        for candidate in candidates
        if candidate.kind is Kind.NUMBER
        and candidate.is_running
        and has_time_name(candidate.column)
        and not has_ambiguous_name(candidate.column, absent_labels)
    ]
    times = [candidate for candidate in named if loose_name(candidate.column.name) != "date"]
    if times and len(times) < len(named):
        directions = [np.sign(np.diff(readable_ticks(candidate.column))) for candidate in named]
        if all(np.array_equal(direction, directions[0]) for direction in directions):
            return times
    return named


def _the_one(candidates: list[Survey]) -> Survey:
    """Return the candidate in the index, or else the only one, and refuse several."""
    in_index = [candidate for candidate in candidates if candidate.column.is_index]
    best, *others = in_index or candidates
    if others:
        names = [candidate.column.name for candidate in (best, *others)]
        raise ModelError(
            f"log has several columns that could be the time, {listing(names)}; "
            "make one of them the index, or drop the others"
        )
    return best


def _clock_of(times: list[Survey], table: Table, dt: float | bool | None) -> Clock:
    """Return the clock in the one of `times`, which must have a cell for each row of the table."""
    chosen = _the_one(times)
    for part in filter(None, (chosen, chosen.times_of_day)):
        if not lines_up(part.column, table):
            raise ModelError(
                f"log needs columns of one length and one index, but {part.column.source} differs "
                "from the signals; join them into a DataFrame"
            )
    clock = read_clock(chosen)
    if dt is None:  # a given dt tells what the fields count, and an unspecified one needs no unit
        warn_of_a_stopwatch(chosen, clock)
    return clock
