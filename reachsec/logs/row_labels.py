"""What an index shows of the time, when its name does not say that it is the time.

Integers that count in ones are row numbers, and other numbers are taken for seconds. Labels that
rise agree with the order of the rows, and show where rows were dropped. Any others may be a log
that is newest first, or only the remains of a sort, so a warning says which order was used.
"""

import numpy as np

from reachsec.errors import ModelError, warn
from reachsec.logs.row_order import rises_but_for_repeats
from reachsec.logs.tables import Column, Table
from reachsec.logs.time_columns import (
    Kind,
    Survey,
    holds_numbers,
    read_clock,
    survey,
    surveyed_rows,
    unix_ticks_per_second,
)
from reachsec.logs.time_stamps import Clock, Unit, counts_in_ones, keeps_period


def clock_of_row_labels(
    levels: list[Column], table: Table, dt: float | bool | None
) -> Clock | None:
    """Return the clock in the levels of an index, or None to take the rows as they stand."""
    if not levels:
        return None
    clock = _read_row_labels(levels, table)
    if clock is not None and rises_but_for_repeats(clock.ticks, table.values):
        return clock

    if clock is not None and _are_seconds(clock, dt):
        if (np.diff(clock.ticks[~np.isnan(clock.ticks)]) < 0).any():
            warn(
                "log: the index does not rise, so the order of the rows is in doubt; it was taken "
                "for seconds, and the rows were sorted by it. If that is right, name the index "
                "'time'. To keep the rows as they stand, use reset_index(drop=True)"
            )
        return clock
    if len(table.values) > 1:
        warn(
            "log: the index holds no time, and no row numbers that rise, so the order of the rows "
            "is in doubt; they were taken in the order in which they stand, as consecutive "
            "samples. If that is right, use reset_index(drop=True), and otherwise sort_index(). "
            "If the table holds separate runs, pass a list of them"
        )
    return None


def _are_seconds(clock: Clock, dt: float | bool | None) -> bool:
    """Return whether labels, in any order, are no row numbers and keep the period."""
    if clock.unit is Unit.ROW_NUMBERS and counts_in_ones(np.unique(clock.ticks)):
        return False
    return keeps_period(clock.ticks, dt)


def _read_row_labels(levels: list[Column], table: Table) -> Clock | None:
    """Return the numbers in an index, or None if it holds anything else or several levels vary."""
    if len(levels) > 1:
        levels = [level for level in levels if level.values.nunique() > 1] or levels
    index, *other_levels = levels
    if other_levels:
        return None
    if holds_numbers(index):
        are_integers = index.values.dtype.kind in "iu"
    elif survey(index, surveyed_rows(table.values)).kind is Kind.NUMBER:
        are_integers = not any("." in str(label) for label in index.values)
    else:
        return None

    try:
        clock = read_clock(Survey(index, Kind.NUMBER))
    except ModelError:  # labels may be anything
        return None
    is_unix_time = unix_ticks_per_second(clock.ticks) is not None
    if are_integers and not is_unix_time:
        return clock._replace(unit=Unit.ROW_NUMBERS)
    return clock._replace(unit=Unit.INDEX_SECONDS)
