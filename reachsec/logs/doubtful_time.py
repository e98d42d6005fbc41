"""Columns that speak of time, in a table where none is clearly the time.

To pass over the real time in silence would misread a log that is newest first, and to trust a
temperature would scramble it. So each such column is either used, or named in a warning, unless it
clearly is no clock.
"""

import re

import numpy as np

from reachsec.base.types import Array, Labels
from reachsec.errors import ModelError, warn
from reachsec.logs.tables import Column, Table, loose_name
from reachsec.logs.time_columns import (
    DAY,
    Kind,
    Survey,
    first_number,
    holds_numbers,
    is_all_blank,
    lines_up,
    read_clock,
    readable_ticks,
    unix_ticks_per_second,
)
from reachsec.logs.time_names import (
    has_ambiguous_name,
    has_near_time_name,
    has_temperature_name,
    has_time_name,
)
from reachsec.logs.time_stamps import Clock, keeps_one_rate, keeps_period, may_be_serial_day


def marked_if_scattered(candidate: Survey, dt: float | bool | None) -> Survey:
    """Return a candidate, with a mark if its cells show that it is a signal and no clock.

    Such are delays, due dates, and a sensor that is called t. The time of a shuffled log is in no
    order either, but it keeps a period and gives most rows a stamp of their own.
    """
    column = candidate.column
    doubted_kinds = (Kind.NUMBER,) if has_time_name(column) else (Kind.DATE, Kind.DURATION)
    varies = candidate.is_running or candidate.is_coarse
    if column.is_index or candidate.is_one_way or candidate.kind not in doubted_kinds or not varies:
        return candidate
    ticks = _ticks_if_readable(candidate)
    stamps_of_their_own = len(np.unique(ticks))
    changes = ticks[np.diff(ticks, prepend=np.inf) != 0]
    if stamps_of_their_own < 2 or _runs_one_way(changes):
        return candidate
    is_periodic = keeps_period(ticks, dt) or keeps_period(ticks, None)
    if is_periodic and 2 * stamps_of_their_own >= len(ticks):
        return candidate
    return candidate._replace(is_running=False, is_coarse=False, is_scattered=True)


def _ticks_if_readable(candidate: Survey) -> Array:
    """Return a candidate's ticks without the missing ones, or none if a cell cannot be read."""
    try:
        ticks = read_clock(candidate).ticks
    except ModelError:
        return np.empty(0)
    return ticks[~np.isnan(ticks)]


def doubtful_times(
    candidates: list[Survey], table: Table, absent_labels: Labels, dt: float | bool | None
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
        elif candidate.is_scattered:
            passed_over.append(candidate)
        elif _was_meant_as_time(candidate, table):
            faulty.append(candidate)
        elif candidate.kind is Kind.TIME_OF_DAY and candidate.is_running:
            if not _agrees_with_rows(_ticks_if_readable(candidate), table):
                passed_over.append(candidate)
        elif candidate.kind is Kind.OTHER and is_all_blank(column):
            continue
        elif candidate.is_running or candidate.kind is Kind.DATE or has_time_name(column):
            passed_over.append(candidate)

    if passed_over and not faulty:
        _warn_of_passing_over(passed_over[0])
    return faulty


# The digits of a date and its time, such as 20260302060000, make a number in this range.
DATE_DIGITS = (1.97e13, 2.1e13)


def warn_of_unnamed_times(columns: list[Column], table: Table, dt: float | bool | None) -> None:
    """Warn of plain numbers that would have moved some rows, if their name had been the time's.

    Those are numbers under a name such as "Time (s)", those that look like Unix time or like a
    spreadsheet's serial dates and keep the period, and a date's digits that fall.
    """
    for column in columns:
        start = first_number(column)
        if has_time_name(column) or start is None:
            continue
        is_nearly_named = has_near_time_name(column)
        is_serial = may_be_serial_day(start)
        is_digits = DATE_DIGITS[0] < start < DATE_DIGITS[1]
        is_unix_time = unix_ticks_per_second(np.array([start])) is not None
        if not (is_nearly_named or is_serial or is_digits or is_unix_time):
            continue
        ticks = readable_ticks(column)
        if not lines_up(column, table) or not _runs_one_way(ticks):
            continue
        if is_digits:  # they jump at each minute, so only their direction tells anything
            would_move_rows = ticks[-1] < ticks[0]
        else:
            is_time = is_nearly_named or keeps_period(ticks * DAY if is_serial else ticks, dt)
            would_move_rows = is_time and not _agrees_with_rows(ticks, table)
        if would_move_rows:
            _warn_of_passing_over(Survey(column, Kind.NUMBER, is_running=True))
            return


def warn_of_a_time_read_as_a_signal(table: Table, labels: Labels) -> None:
    """Warn of a clock that was matched to one of the signals' `labels`, as t would be to T."""
    for name, label, values in zip(table.signal_names, labels, table.values.T, strict=False):
        if name == label or not has_time_name(Column(name, values)):
            continue
        if _runs_one_way(values) and keeps_period(values, None):
            warn(
                f"log: the column {name!r} is read as the signal {label!r}, though it steps like a "
                f"clock; if it is the time, the signal is missing, and otherwise name it {label!r}"
            )


# Text such as 12:30 may hold hours and minutes, or minutes and seconds.
TWO_FIELDS = re.compile(r"\s*\d+:\d\d\s*")


def warn_of_a_stopwatch(chosen: Survey, clock: Clock) -> None:
    """Warn of times such as 12:30 that start at zero or pass 24, as a stopwatch's do."""
    if chosen.kind is not Kind.TIME_OF_DAY:
        return
    if not TWO_FIELDS.fullmatch(str(next(iter(chosen.column.values)))):
        return
    cells = map(str, chosen.column.values)
    starts_at_zero = clock.stamps[np.nanargmin(clock.ticks)] == np.timedelta64(0, "s")
    passes_24 = any(int(hours) >= 24 for hours in re.findall(r"(\d+):", " ".join(cells)))
    if starts_at_zero or passes_24:
        warn(
            f"log: {clock.source} is read as hours and minutes, but may hold minutes and seconds; "
            "give dt, or write it in full, as in 00:12:30"
        )


# A clock steps in one direction from at least this share of its rows. A noisy signal does not.
ONE_WAY_SHARE = 0.8


def _runs_one_way(ticks: Array) -> bool:
    steps = np.diff(ticks)
    steps_one_way = max((steps > 0).sum(), (steps < 0).sum())
    return bool(steps.size and steps_one_way >= ONE_WAY_SHARE * len(steps))


# An interval that is this many times the shortest may span a lost row.
GAP_RATIO = 1.75


def _agrees_with_rows(ticks: Array, table: Table) -> bool:
    """Return whether ticks say no more than the order of the rows does, with their labels."""
    intervals = np.diff(ticks)
    label_steps = _steps_of_rising_labels(table)
    if len(label_steps) == len(intervals):
        intervals = intervals / label_steps
    if not intervals.size:
        return len(table.values) == 1
    return bool(intervals.min() > 0 and intervals.max() < GAP_RATIO * intervals.min())


def _steps_of_rising_labels(table: Table) -> Array:
    """Return the steps of an index of numbers that rise, and none for any other."""
    if len(table.levels) != 1 or not holds_numbers(table.levels[0]):
        return np.empty(0)
    steps = np.diff(readable_ticks(table.levels[0]))
    return steps if (steps > 0).all() else np.empty(0)


def _passes_for_time(candidate: Survey, ticks: Array, dt: float | bool | None) -> bool:
    """Return whether numbers with an ambiguous name keep the period, and warn if that is no proof.

    A temperature on a ramp has a steady rate too, so a column T must match the plant's dt.
    """
    if not has_temperature_name(candidate.column):
        return keeps_period(ticks, dt) or keeps_period(ticks, None)
    if not keeps_period(ticks, dt):
        return False
    if dt is None or dt is True:
        if not keeps_one_rate(ticks):
            return False
        warn(
            f"log: {candidate.column.source} is taken for the time, as it changes at a steady "
            "rate; name it 'time' if it is, and otherwise drop it"
        )
    return True


def _was_meant_as_time(candidate: Survey, table: Table) -> bool:
    """Return whether a candidate that cannot tell the rows apart can have no other purpose.

    It is then read in spite of its faults, so that an error names them.
    """
    column = candidate.column
    if candidate.kind is Kind.DATE and column.is_index:
        return True
    if candidate.kind is Kind.DATE and not candidate.is_whole_days:
        return has_time_name(column) or (candidate.is_coarse and not _has_index_of_seconds(table))
    # A column of this name may well stay the same all day.
    return has_time_name(column) and loose_name(column.name) != "date"


def _has_index_of_seconds(table: Table) -> bool:
    return bool(_steps_of_rising_labels(table).size) and table.levels[0].values.dtype.kind == "f"


def _warn_of_passing_over(candidate: Survey) -> None:
    if candidate.kind in (Kind.UNREADABLE_TIME, Kind.OTHER):
        way_out = "its cells cannot be read as dates, so convert it, as with pandas.to_datetime"
    elif candidate.is_scattered:
        way_out = (
            "its cells are in no order and keep no steady rate, so if it is the time, sort and "
            "resample the log, and otherwise drop it"
        )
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
