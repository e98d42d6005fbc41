"""Giving a log a row for every sample, so that a filter can step through its gaps.

A `Log` holds only the rows that were logged. `record_of` turns it into a `Record`, in which:

- A lost row is put back, with NaN for its readings. A Kalman filter needs no more than that.
- A missing input is guessed by `missing_inputs`, and comes with the variance of that guess. The
  filter treats the guess's error as process noise that enters through G.
- A *pause*, which is a gap too long to carry the estimate across, is not put back. It cuts the
  record into *runs*, and the filter starts afresh in each of them. So does each of the log's joins.
"""

import itertools
from typing import NamedTuple

import numpy as np

from reachsec.base import sizes
from reachsec.base.types import Array
from reachsec.logs.missing_inputs import fill_from_the_past, fill_with_hindsight
from reachsec.logs.patterns import true_stretches
from reachsec.logs.reading import Log
from reachsec.logs.tables import empty_rows


class Record(NamedTuple):
    """A log with a row for every sample, and no missing input.

    Attributes
    ----------
    inputs
        The inputs, clipped to their ranges and with their gaps filled in, as (samples, k).
    variances
        The variance of each input that was filled in, and zero for the others, as (samples, k).
        It is None if no input was missing. Without hindsight, a variance may be infinite.
    readings
        The readings, as (samples, m), with NaN for those that are missing.
    runs
        The stretches of samples between the pauses and the joins.
    rows
        Where the log's rows stand: indexing an array over the samples with this gives an array
        over the log's rows.
    runs_differ
        Whether a fit gives each run an offset of its own.
    """

    inputs: Array
    variances: Array | None
    readings: Array
    runs: list[slice]
    rows: Array | slice
    runs_differ: bool = False

    def head(self, count: int) -> "Record":
        """Return the first `count` samples, for a fit. The result's `rows` is empty."""
        runs = [slice(run.start, min(run.stop, count)) for run in self.runs if run.start < count]
        variances = None if self.variances is None else self.variances[:count]
        return Record(self.inputs[:count], variances, self.readings[:count], runs, slice(0))


def record_of(log: Log, radius: float = 1.0, hindsight: bool = True) -> Record:
    """Return the record of a log.

    `radius` is the spectral radius of the plant's F. Above 1 it shortens the gap that counts as a
    pause, because the estimate of an unstable plant is soon lost. With `hindsight`, which suits a
    fit, the whole log serves to guess a missing input. Without it, no row affects an earlier one.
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
    joins = list(log.joins) if isinstance(rows, slice) else rows[list(log.joins)].tolist()
    run_edges.update(joins)
    run_edges.add(len(readings))

    if radius > 1:
        # An unstable plant's estimate is lost, too, in rows that were logged without any reading.
        for start, stop in true_stretches(empty_rows(readings)):
            if stop - start > longest_gap:
                run_edges.update((start, stop))
    runs = [slice(start, stop) for start, stop in itertools.pairwise(sorted(run_edges))]

    if not np.isnan(inputs).any():
        return Record(inputs, None, readings, runs, rows)
    if hindsight:
        inputs, variances = fill_with_hindsight(inputs, joins)
    else:
        assert not joins, "only a fit takes several runs"
        logged_samples = np.arange(len(inputs))[rows]
        inputs, variances = fill_from_the_past(inputs, logged_samples, log.ranges)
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
