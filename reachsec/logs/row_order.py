"""Putting a log's rows in order of time, and dropping those that are repeated.

A log that is newest first is turned round in silence. Any other row that has to move is named.
"""

import numpy as np

from reachsec.base.labels import listing
from reachsec.base.types import Array
from reachsec.errors import ModelError, warn
from reachsec.logs.tables import empty_rows
from reachsec.logs.time_stamps import PAUSE, Clock, Unit


def _rises_strictly(ticks: Array) -> bool:
    """Return whether every row has a time, and a later one than the row before it."""
    return bool((ticks[1:] > ticks[:-1]).all() and not np.isnan(ticks[0]))


def rises_but_for_repeats(ticks: Array, values: Array) -> bool:
    """Return whether ticks rise, if empty rows and rows that are repeated whole are left out."""
    if _rises_strictly(ticks):
        return True
    is_empty = empty_rows(values)
    if np.isnan(ticks[~is_empty]).any() or is_empty.all():
        return False
    earlier, later = _rows_that_share_a_time(ticks, is_empty)
    if not _are_equal(values[earlier], values[later]).all():
        return False
    is_kept = ~is_empty
    is_kept[later] = False
    return _rises_strictly(ticks[is_kept])


def rows_in_order(clock: Clock, values: Array) -> Array | slice:
    """Return the rows to keep, in order of time: their numbers, or a slice if that is all of them.

    `values` holds the signals, as (rows, signals). A row without a time is dropped if it is empty,
    and refused if it is not. A row with the time of another is dropped if it is empty or equal to
    that one, and refused if it is not.
    """
    if _rises_strictly(clock.ticks):
        return slice(None)
    is_empty = empty_rows(values)
    _require_stamps(clock, is_empty)
    earlier, later = _rows_that_share_a_time(clock.ticks, is_empty)
    is_conflict = ~_are_equal(values[earlier], values[later])
    restarts = _restarts(clock, np.flatnonzero(~is_empty))
    if is_conflict.any():
        raise _conflict(clock, earlier[is_conflict], later[is_conflict], restarts)
    if restarts and not earlier.size:  # exports that overlap repeat their rows, and runs do not
        raise ModelError(f"log: the time in {clock.source} {_how_to_split(clock, restarts)}")

    # Among rows with one time the empty ones go last, so that the first is the one to keep.
    rows = np.flatnonzero(~np.isnan(clock.ticks))
    rows = rows[np.lexsort((is_empty[rows], clock.ticks[rows]))]
    rows = rows[np.diff(clock.ticks[rows], prepend=-np.inf) > 0]

    # An empty row may stand anywhere, and so may one that is vouched for by its copy.
    must_be_in_order = ~is_empty
    must_be_in_order[earlier] = False
    must_be_in_order[later] = False
    _name_moved_rows(clock, np.flatnonzero(must_be_in_order), clock.ticks[rows])
    return rows


def _require_stamps(clock: Clock, is_empty: Array) -> None:
    """Refuse a row that has values and no time, and a log without any time."""
    is_unstamped = np.isnan(clock.ticks)
    if is_unstamped.all():
        raise ModelError(
            f"log: time is missing in every row of {clock.source}; fill it in, or drop it to take "
            "the rows as consecutive samples"
        )
    needs_stamp = is_unstamped & ~is_empty
    if needs_stamp.any():
        row = np.argmax(needs_stamp)
        is_last = is_empty[row + 1 :].all()
        way_out = "drop that row if it holds totals" if is_last else "drop that row"
        raise ModelError(
            f"log: time is missing in row {row} of {clock.source}; fill it in, or {way_out}"
        )


def _rows_that_share_a_time(ticks: Array, is_empty: Array) -> tuple[Array, Array]:
    """Return the earlier and the later row of each pair that has values, and one time."""
    rows = np.flatnonzero(~is_empty)
    rows = rows[np.argsort(ticks[rows], kind="stable")]
    pairs = np.flatnonzero(np.diff(ticks[rows]) == 0)
    return rows[pairs], rows[pairs + 1]


def _are_equal(first: Array, second: Array) -> Array:
    """Return whether each row of one array equals that of another, with NaN equal to NaN."""
    cells_agree = (first == second) | (np.isnan(first) & np.isnan(second))
    return np.asarray(cells_agree.all(axis=1))


# Fewer rows in order than this may be a few wrong stamps, or part of a shuffle, and are no run.
SHORTEST_RUN = 8
# The time starts again if two such stretches share this much of the shorter one's span. Those on
# either side of a clock that is put back by an hour seldom do.
RESTART_SHARE = 0.9


def _restarts(clock: Clock, rows: Array) -> list[int]:
    """Return those of some `rows` from which the clock goes through the same times again."""
    ticks = clock.ticks[rows]
    steps = np.diff(ticks)
    if (steps < 0).sum() > (steps > 0).sum():  # the log is newest first
        ticks = -ticks
    edges = np.r_[0, 1 + np.flatnonzero(np.diff(ticks) < 0), len(ticks)]
    is_run = np.diff(edges) >= SHORTEST_RUN
    if is_run.mean() < 0.5:
        return []
    starts = edges[:-1][is_run]
    stops = edges[1:][is_run]
    # A wild stamp begins or ends a stretch, so the spans leave out the row at either end.
    firsts = ticks[starts + 1]
    lasts = ticks[stops - 2]
    spans = lasts - firsts
    shared_spans = np.minimum(lasts[1:], lasts[:-1]) - np.maximum(firsts[1:], firsts[:-1])
    is_restart = shared_spans > RESTART_SHARE * np.minimum(spans[1:], spans[:-1])
    return list(map(int, rows[starts[1:][is_restart]]))


def _how_to_split(clock: Clock, restarts: list[int]) -> str:
    """Return the end of a message about a clock that starts again in some rows."""
    places = f"row {restarts[0]}" if len(restarts) == 1 else f"rows {listing(restarts)}"
    advice = (
        f"starts again in {places}. If the table holds several runs, split it there and pass a "
        "list of them, as with [run for _, run in log.groupby('run')] if a column 'run' tells them "
        "apart"
    )
    if clock.unit is Unit.SECONDS:
        advice += ". If the clock was put back, give the stamps their time zone, or their AM and PM"
    return advice


# Stamps are too coarse for their log if this share of the rows have the stamp of the row before.
COARSE_SHARE = 0.25


def _conflict(clock: Clock, earlier: Array, later: Array, restarts: list[int]) -> ModelError:
    """Return the error for pairs of different rows that have one time, with its likely cause."""
    is_coarse = np.mean(np.diff(clock.ticks) == 0) >= COARSE_SHARE
    if restarts and not is_coarse:
        way_out = f"it {_how_to_split(clock, restarts)}"
    elif len(earlier) == 1:
        way_out = "correct the stamp, or drop one of them"
    elif is_coarse:
        way_out = (
            "its stamps are too coarse, as when a spreadsheet cuts off the seconds; export them in "
            "full, or drop them to take the rows as consecutive samples"
        )
    elif clock.unit is Unit.SECONDS:
        way_out = (
            "drop one of them, or if the clock was put back, give the stamps their time zone, or "
            "the AM and PM that they have lost"
        )
    else:
        way_out = "drop one of them, or split the log into a list if it holds several runs"
    return ModelError(
        f"log: rows {earlier[0]} and {later[0]} differ, but have the same time in {clock.source}, "
        f"{clock.stamps[earlier[0]]}; {way_out}"
    )


# Rows that turn back this often were shuffled, so a lone stamp among them is no sign of a fault.
SHUFFLED_SHARE = 0.25


def _name_moved_rows(clock: Clock, rows: Array, sorted_ticks: Array) -> None:
    """Warn if some `rows` run against the others, and refuse one that would land far from all.

    `sorted_ticks` are the times of all the rows that are kept.
    """
    steps = np.diff(clock.ticks[rows])
    is_newest_first = (steps < 0).sum() > (steps > 0).sum()
    turns = np.flatnonzero(steps > 0 if is_newest_first else steps < 0)
    if not turns.size:
        return

    # Either row of a turn may be the one at fault.
    suspects = np.union1d(rows[turns], rows[turns + 1])
    intervals = np.diff(sorted_ticks)
    to_nearest = np.minimum(np.r_[np.inf, intervals], np.r_[intervals, np.inf])
    places = np.searchsorted(sorted_ticks, clock.ticks[suspects])
    is_wild = to_nearest[places] > PAUSE * np.median(intervals)
    is_shuffled = len(turns) > SHUFFLED_SHARE * len(rows) and len(turns) > 1
    if is_wild.any() and not is_shuffled:
        row = suspects[np.argmax(is_wild)]
        raise ModelError(
            f"log: the stamp in row {row} of {clock.source}, {clock.stamps[row]}, is out of order "
            "and far from every other; correct it, or drop that row"
        )

    before = rows[turns[0]]
    after = rows[turns[0] + 1]
    others = f" (see rows {listing(suspects.tolist())})" if len(turns) > 1 else ""
    warn(
        f"log: {clock.source} is out of order, as row {before} at {clock.stamps[before]} is "
        f"followed by row {after} at {clock.stamps[after]}{others}; the rows were sorted by it, so "
        "correct the stamps if they are wrong, the clock restarted or AM and PM are lost, and "
        "otherwise sort the log first"
    )
