"""A list of tables, which are separate runs of one plant.

This module tells such a list from one table and from what only looks like a list, has each message
name its run, and checks that the runs share a sample time. Runs count from 0, as the list does.
"""

import contextlib
from collections.abc import Iterator, Mapping, Sequence, ValuesView
from typing import Any

import numpy as np

from reachsec.base.types import Array
from reachsec.errors import ModelError, reworded
from reachsec.logs.tables import is_table
from reachsec.logs.time_stamps import (
    Clock,
    Unit,
    counts_in_ones,
    estimated_dt,
    matches_period,
    typical_interval,
)

FROM_GROUPS = "for a run from each group, pass [run for _, run in groups]"


def as_runs(log: Any) -> Sequence[Any] | None:
    """Return the tables in a list or tuple of runs, or None if `log` is meant as one table."""
    if isinstance(log, list | tuple):
        _require_tables(log)
        return log
    kind = type(log).__name__
    if kind.endswith("GroupBy"):
        raise ModelError(f"log must be a table or a list of tables, got a {kind}; {FROM_GROUPS}")
    if isinstance(log, Iterator | ValuesView) and not hasattr(log, "read"):
        raise ModelError(
            f"log must be a table or a list of tables, got a {kind}; if it yields separate runs, "
            "pass list(log)"
        )
    if isinstance(log, Mapping) and log and all(map(_has_columns, log.values())):
        raise ModelError(
            "log must map labels to columns, but it holds tables; if those are separate runs, pass "
            "list(log.values())"
        )
    return None


def _require_tables(items: Sequence[Any]) -> None:
    """Refuse a list that is empty or holds anything but tables, and name the likely mistake."""
    if not items:
        raise ModelError("log is an empty list; it needs a table for each run")
    for number, item in enumerate(items):
        if _has_columns(item):
            continue
        if isinstance(item, tuple) and len(item) == 2 and _has_columns(item[1]):
            way_out = FROM_GROUPS
        elif isinstance(item, str) or hasattr(item, "__fspath__"):
            way_out = "if it names a file, read that first, as with pandas.read_csv"
        else:
            way_out = "if the list holds rows or columns, make one table of them, with labels"
        raise ModelError(
            "log must be a DataFrame, a mapping from labels to arrays or a TimeResponseData, or a "
            f"list with one for each run, but run {number} is {item!r:.60}; {way_out}"
        )


def _has_columns(item: Any) -> bool:
    """Return whether something is a table, and not a mapping that holds just one row."""
    if isinstance(item, Mapping):
        cells = item.values()
        return any(hasattr(cell, "__len__") and not isinstance(cell, str) for cell in cells)
    return is_table(item)


def require_one_run(log: Any, method: str) -> None:
    """Refuse a list of runs, for a method whose result follows one run in time."""
    if isinstance(log, list | tuple):
        _require_tables(log)
        raise ModelError(
            f"log is a list of runs, but {method} takes one table; call it for each run"
        )


def naming_run(number: int) -> contextlib.AbstractContextManager[None]:
    """Return a context in which each warning and error about the log names one of its runs."""

    def reword(message: str) -> str:
        if message.startswith(("log ", "log:")):
            return f"run {number} of the {message}"
        return f"run {number} of the log: {message}"

    return reworded(reword)


def shared_sample_time(
    clocks: list[Clock | None], samples: list[Array], dt: float | bool | None
) -> float | bool:
    """Return the sample time of several runs, or refuse one that is at another rate than the rest.

    Each run has its clock, if any, and the sample of each of its rows. `dt` is as for
    `assign_samples`, which has already compared each run with it. A run that does not show its
    rate is taken to have that of the others.
    """
    intervals = {}
    for number, clock in enumerate(clocks):
        if clock is not None and _shows_a_rate(clock, dt):
            intervals[number] = np.diff(clock.ticks)
    if not intervals:
        return True if dt is None else dt

    period = _shared_period(intervals, dt)
    if dt is not None:
        return dt
    all_intervals = np.concatenate(list(intervals.values()))
    sample_steps = np.concatenate([np.diff(samples[number]) for number in intervals])
    rounding_errors = abs(all_intervals / period - np.rint(all_intervals / period))
    return estimated_dt(all_intervals, sample_steps, rounding_errors.max())


def _shows_a_rate(clock: Clock, dt: float | bool | None) -> bool:
    """Return whether a run's clock has a rate that is still to be compared with the others'."""
    if len(clock.ticks) < 2:
        return False
    if dt is not None and dt is not True:
        # Only plain numbers may differ from a given dt, as they may be in another unit.
        return clock.unit is Unit.UNKNOWN
    return not (clock.unit is Unit.ROW_NUMBERS and counts_in_ones(clock.ticks))


def _shared_period(intervals: dict[int, Array], dt: float | bool | None) -> float:
    """Return the period that the intervals of every run match, which are by the run's number.

    It is the median of the runs' own, by their lengths, so that an error blames the odd one out.
    """
    periods = {number: typical_interval(values) for number, values in intervals.items()}
    by_period = sorted(periods, key=periods.__getitem__)
    lengths_so_far = np.cumsum([len(intervals[number]) for number in by_period])
    usual_run = by_period[np.searchsorted(lengths_so_far, lengths_so_far[-1] / 2)]
    period = periods[usual_run]
    if dt is not None and dt is not True:
        for number, values in intervals.items():
            if matches_period(values / dt):
                usual_run = number
                period = dt

    for number, values in intervals.items():
        if not matches_period(values / period):
            raise ModelError(
                f"run {number} of the log is sampled every {periods[number]:.4g}, but run "
                f"{usual_run} every {periods[usual_run]:.4g}; resample it, or give the time of "
                "every run in one unit"
            )
    return period
