"""Columns that speak of time, in a table where none is clearly the time.

To pass over the real time in silence would misread a log that is newest first, and to trust a
temperature would scramble it. So each such column is either used, or named in a warning, unless it
clearly is no clock.
"""

import numpy as np

from reachsec.base.types import Array, Labels
from reachsec.errors import warn
from reachsec.logs.tables import Column, Table, loose_name
from reachsec.logs.time_columns import (
    DAY,
    Kind,
    Survey,
    first_number,
    lines_up,
    readable_ticks,
    unix_ticks_per_second,
)
from reachsec.logs.time_names import (
    has_ambiguous_name,
    has_near_time_name,
    has_temperature_name,
    has_time_name,
)
from reachsec.logs.time_stamps import keeps_period, may_be_serial_day


def doubtful_times(
    candidates: list[Survey], absent_labels: Labels, dt: float | bool | None
) -> list[Survey]:
    """Return the candidates to use in spite of a doubt, or warn of one that is passed over.

    `absent_labels` are the labels of the plant that no column bears, and `dt` is the plant's.
    """
    faulty = []
    passed_over = []
    for candidate in candidates:
        column = candidate.column
        is_ambiguous = has_ambiguous_name(column, absent_labels)
        if candidate.kind in (Kind.NUMBER, Kind.OTHER) and is_ambiguous:
            ticks = readable_ticks(column)
            if not _runs_one_way(ticks):
                continue
            if _passes_for_time(candidate, ticks, dt):
                return [candidate]
            passed_over.append(candidate)
        elif _was_meant_as_time(candidate):
            faulty.append(candidate)
        elif candidate.is_running or candidate.kind is Kind.DATE or has_time_name(column):
            passed_over.append(candidate)

    if passed_over and not faulty:
        _warn_of_passing_over(passed_over[0])
    return faulty


def warn_of_unnamed_times(columns: list[Column], table: Table, dt: float | bool | None) -> None:
    """Warn of plain numbers that would have moved some rows, if their name had been the time's.

    Those are numbers under a name such as "Time (s)", and those that look like Unix time or like a
    spreadsheet's serial dates, and keep the period.
    """
    for column in columns:
        start = first_number(column)
        if has_time_name(column) or start is None:
            continue
        is_nearly_named = has_near_time_name(column)
        is_serial = may_be_serial_day(start)
        if not (is_nearly_named or is_serial or unix_ticks_per_second(np.array([start]))):
            continue
        ticks = readable_ticks(column)
        if not lines_up(column, table) or not _runs_one_way(ticks) or _rises_without_gaps(ticks):
            continue
        if is_nearly_named or keeps_period(ticks * DAY if is_serial else ticks, dt):
            _warn_of_passing_over(Survey(column, Kind.NUMBER, is_running=True))
            return


# A clock steps in one direction from at least this share of its rows. A noisy signal does not.
ONE_WAY_SHARE = 0.8


def _runs_one_way(ticks: Array) -> bool:
    steps = np.diff(ticks)
    steps_one_way = max((steps > 0).sum(), (steps < 0).sum())
    return bool(steps.size and steps_one_way >= ONE_WAY_SHARE * len(steps))


# An interval that is this many times the shortest may span a lost row.
GAP_RATIO = 1.75


def _rises_without_gaps(ticks: Array) -> bool:
    """Return whether ticks say no more than the order of the rows does."""
    intervals = np.diff(ticks)
    return bool(intervals.min() > 0 and intervals.max() < GAP_RATIO * intervals.min())


def _passes_for_time(candidate: Survey, ticks: Array, dt: float | bool | None) -> bool:
    """Return whether numbers with an ambiguous name keep the period, and warn if that is no proof.

    A temperature on a ramp has a steady rate too, so a column T must match the plant's dt.
    """
    if not has_temperature_name(candidate.column):
        return keeps_period(ticks, dt) or keeps_period(ticks, None)
    if not keeps_period(ticks, dt):
        return False
    if dt is None or dt is True:
        warn(
            f"log: {candidate.column.source} is taken for the time, as it changes at a steady "
            "rate; name it 'time' if it is, and otherwise drop it"
        )
    return True


def _was_meant_as_time(candidate: Survey) -> bool:
    """Return whether a candidate that cannot tell the rows apart can have no other purpose.

    It is then read in spite of its faults, so that an error names them.
    """
    column = candidate.column
    if candidate.kind is Kind.DATE and column.is_index:
        return True
    if candidate.kind is Kind.DATE and not candidate.is_whole_days:
        return candidate.is_coarse or has_time_name(column)
    # A column of this name may well stay the same all day.
    return has_time_name(column) and loose_name(column.name) != "date"


def _warn_of_passing_over(candidate: Survey) -> None:
    if candidate.kind in (Kind.UNREADABLE_TIME, Kind.OTHER):
        way_out = "its cells cannot be read as dates, so convert it, as with pandas.to_datetime"
    elif candidate.is_running:
        way_out = "if it is the time, name it 'time', and otherwise drop it"
    else:
        way_out = (
            "it does not give each row a stamp of its own, as when the time of day or the seconds "
            "are cut off, so export it in full or drop it"
        )
    warn(
        f"log: {candidate.column.source} is not used as the time, so the order of the rows is not "
        f"checked against it; {way_out}"
    )
