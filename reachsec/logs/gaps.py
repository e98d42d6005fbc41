"""Giving a log a row for every sample, so that a filter can step through its gaps.

A `Log` holds only the rows that were logged. `record_of` turns it into a `Record`, in which:

- A lost row is put back, with NaN for its readings. A Kalman filter needs no more than that.
- A missing input is filled in with the mean of its neighbours, and comes with the variance of that
  guess. The filter treats the guess's error as process noise that enters through G.
- A *pause*, which is a gap too long to carry the estimate across, is not put back. It cuts the
  record into *runs*, and the filter starts afresh in each of them.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from reachsec.base import sizes
from reachsec.base.types import Array
from reachsec.logs.reading import Log, empty_rows


class Record(NamedTuple):
    """A log with a row for every sample, and no missing input.

    Attributes
    ----------
    inputs
        The inputs, clipped to their ranges and with their gaps filled in, as (samples, k).
    variances
        The variance of each input that was filled in, and zero for the others, as (samples, k).
        It is None if no input was missing.
    readings
        The readings, as (samples, m), with NaN for those that are missing.
    runs
        The stretches of samples between the pauses.
    rows
        Where the log's rows stand: indexing an array over the samples with this gives an array
        over the log's rows.
    """

    inputs: Array
    variances: Array | None
    readings: Array
    runs: list[slice]
    rows: Array | slice

    def head(self, count: int) -> "Record":
        """Return the first `count` samples, for a fit. The result's `rows` is empty."""
        runs = [slice(run.start, min(run.stop, count)) for run in self.runs if run.start < count]
        variances = None if self.variances is None else self.variances[:count]
        return Record(self.inputs[:count], variances, self.readings[:count], runs, slice(0))


def record_of(log: Log, radius: float = 1.0) -> Record:
    """Return the record of a log.

    `radius` is the spectral radius of the plant's F. Above 1 it shortens the gap that counts as a
    pause, because the estimate of an unstable plant is soon lost.
    """
    longest_gap = _longest_gap(radius)
    inputs = log.inputs
    if log.ranges is not None:
        lowest, highest = log.ranges.T
        inputs = inputs.clip(lowest, highest)

    readings = log.readings
    rows: Array | slice = slice(None)
    run_edges = {0}
    has_lost_rows = log.samples[-1] >= len(readings)
    if has_lost_rows:
        rows, resumptions = _positions_of_rows(log.samples, longest_gap)
        inputs, readings = _with_lost_rows(inputs, readings, rows)
        run_edges.update(resumptions)
    run_edges.add(len(readings))

    if radius > 1:
        # An unstable plant's estimate is lost, too, in rows that were logged without any reading.
        for start, stop in true_stretches(empty_rows(readings)):
            if stop - start > longest_gap:
                run_edges.update((start, stop))
    runs = [slice(start, stop) for start, stop in itertools.pairwise(sorted(run_edges))]

    variances = None
    if np.isnan(inputs).any():
        inputs, variances = _fill_inputs(inputs)
    return Record(inputs, variances, readings, runs, rows)


# After a gap of more samples than this, the state counts as unknown.
LONGEST_GAP = 2000
# So it does once an unstable mode has multiplied the estimate's error by this much.
LARGEST_GROWTH = 1e4


def _longest_gap(radius: float) -> float:
    """Return the most samples in a row that an estimate is carried across without a reading."""
    if radius > 1:
        return min(LONGEST_GAP, np.log(LARGEST_GROWTH) / np.log(radius))
    return LONGEST_GAP


def _positions_of_rows(samples: Array, longest_gap: float) -> tuple[Array, Array]:
    """Return each row's position in the record, and the positions of those that follow a pause."""
    steps = np.diff(samples)
    is_pause = steps > longest_gap + 1
    steps[is_pause] = 1
    positions = np.r_[0, np.cumsum(steps)]
    limit = sizes.LOG_SAMPLES + len(positions)
    sizes.within(positions[-1], limit, "samples that a log lacks", "split it")
    return positions, positions[1:][is_pause]


def _with_lost_rows(inputs: Array, readings: Array, positions: Array) -> tuple[Array, Array]:
    """Return the inputs and the readings with their rows at `positions`, and NaN in between."""
    k = inputs.shape[1]
    table = np.full((positions[-1] + 1, k + readings.shape[1]), np.nan)
    table[positions, :k] = inputs
    table[positions, k:] = readings
    return table[:, :k], table[:, k:]


def _fill_inputs(inputs: Array) -> tuple[Array, Array]:
    """Return the inputs with each gap at the mean of its neighbours, and the guesses' variances."""
    filled = np.array(inputs, order="F")
    variances = np.zeros(inputs.shape, order="F")
    for column, u in enumerate(inputs.T):
        is_missing = np.isnan(u)
        starts, stops = true_stretches(is_missing).T
        lengths = stops - starts
        # A gap at either end of the log has only one neighbour.
        before = np.where(starts > 0, u[starts - 1], np.nan)
        after = np.where(stops < len(u), u.take(stops, mode="clip"), np.nan)

        gap_variances = _step_variances(u, after - before, lengths)
        gap_variances += _excursion_variances(u, lengths)
        guesses = np.nanmean([before, after], axis=0)
        filled[is_missing, column] = np.repeat(guesses, lengths)
        variances[is_missing, column] = np.repeat(gap_variances, lengths)
    return filled, variances


def _step_variances(u: Array, changes: Array, lengths: Array) -> Array:
    """Return the variance per sample, for each gap, that the input's change across it explains.

    The guess is off by half the change. The step may have come anywhere in the gap, and its error
    then lasts, while the filter takes the errors as independent. The factor (length + 2) / 3 gives
    their sum the right variance. Where the change is unknown, the input's own variance stands in.
    """
    squared_errors = np.nan_to_num(changes**2 / 4, nan=float(np.nanvar(u)))
    return squared_errors * (lengths + 2) / 3


def _excursion_variances(u: Array, lengths: Array) -> Array:
    """Return the variance per sample, for each gap, of an input that strays and comes back in it.

    The rest of the log shows how far that goes, as the mean of (u(t) - u(t - h)) (u(t) - u(t + h)),
    which a single step leaves at zero. Here h is half the time between the gap's neighbours,
    rounded up to a power of two so that few means are needed. This error lasts too, so it is
    multiplied by the gap's length.
    """
    variances = np.zeros(len(lengths))
    exponents = np.ceil(np.log2((lengths + 1) / 2)).astype(int)
    half_widths = 2**exponents
    for half_width in np.unique(half_widths):
        middle = u[half_width:-half_width]
        products = (middle - u[: len(middle)]) * (middle - u[2 * half_width :])
        products = products[~np.isnan(products)]
        mean_square = max(products.mean(), 0) if products.size else np.nanvar(u)
        has_this_width = half_widths == half_width
        variances[has_this_width] = lengths[has_this_width] * mean_square
    return variances


def true_stretches(flags: Array) -> Array:
    """Return the start and the stop of each stretch of true `flags`, as (stretches, 2).

    As in a slice, the stop is one past the last true flag.
    """
    changes = np.diff(flags, prepend=False, append=False)
    return np.flatnonzero(changes).reshape(-1, 2)


def gap_patterns(known: Array) -> Iterator[tuple[Array, Array]]:
    """Group the rows by which readings they have, so that each group can be handled at once.

    `known` says which readings are there, as (rows, m). Each item is one pattern of them, as (m,),
    and the numbers of the rows that have it. Rows without any reading are left out.
    """
    # The bits of a row make one key, and sorting keys is much quicker than comparing rows.
    packed = np.ascontiguousarray(np.packbits(known, axis=1))
    byte_count = packed.shape[1]
    if byte_count != 1:
        packed = packed.view(f"S{byte_count}")
    keys = packed[:, 0]

    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    group_starts = 1 + np.flatnonzero(keys[1:] != keys[:-1])
    for rows in np.split(order, group_starts):
        if rows.size and known[rows[0]].any():
            yield known[rows[0]], rows
