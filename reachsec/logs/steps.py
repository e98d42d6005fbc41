"""The steps from each value of a logged signal to the next, on which the screens rest."""

from typing import NamedTuple

import numpy as np

from reachsec.base.types import Array
from reachsec.logs.reading import Log


class Steps(NamedTuple):
    """The n values that a signal has in a log, and the steps between them.

    Step i leads to value i. So the values from `start` to `stop`, as in a slice, are entered by
    step `start` and left by step `stop`.

    Attributes
    ----------
    rows, samples, values
        Each value's position in the log, its sample, and the value itself, each as (n,).
    sizes
        The signed steps, as (n + 1,). Those into a run and out of the last one are NaN.
    moves
        The steps within the runs that are not zero.
    """

    rows: Array
    samples: Array
    values: Array
    sizes: Array
    moves: Array

    @classmethod
    def of(cls, signal: Array, log: Log) -> "Steps":
        """Return the steps of a `signal`, as (rows,), that has the samples and joins of a log."""
        rows = np.flatnonzero(~np.isnan(signal))
        values = signal[rows]
        sizes = np.full(len(rows) + 1, np.nan)
        sizes[1:-1] = np.diff(values)
        sizes[np.searchsorted(rows, log.joins)] = np.nan
        return cls(rows, log.samples[rows], values, sizes, sizes[abs(sizes) > 0])

    def run_edges(self) -> Array:
        """Return the index of each run's first value, and then n."""
        return np.flatnonzero(np.isnan(self.sizes))

    def level_edges(self) -> Array:
        """Return the index of the first value of each stretch of equal values, and then n."""
        return np.flatnonzero(self.sizes != 0)

    def at(self, indices: Array) -> Array:
        """Return the sizes of some steps, with NaN for those beyond either end."""
        return self.sizes.take(indices, mode="clip")

    def lengths(self) -> Array:
        """Return how many usual intervals each step takes, as (n + 1,). It is over 1 at a gap."""
        if np.ptp(self.samples) < len(self.samples):
            return np.ones(len(self.sizes))
        intervals = np.diff(self.samples)
        return np.r_[1, np.maximum(intervals / np.median(intervals), 1), 1]


def robust_deviation(values: Array) -> float:
    """Return a standard deviation about zero that a few wild values, or NaN, do not move.

    Nine in ten Gaussian values are within 1.645 deviations. A coarse quantiser may make that many
    values zero, and the smallest of the others then stands in, or infinity if there is none.
    """
    sizes = abs(values[~np.isnan(values)])
    if not sizes.any():
        return np.inf
    rank = round(0.9 * (len(sizes) - 1))
    deviation = np.partition(sizes, rank)[rank] / 1.645
    if deviation == 0:
        deviation = sizes[sizes > 0].min()
    return float(deviation)


# A step of an input is the plain cause of what a reading does within this many rows after it.
PROMPT_ROWS = 3


def follows_an_input_step(log: Log, rows: Array, steady_from: Array | None = None) -> Array:
    """Return which of some `rows` come just after a step of inputs that had been steady.

    They must have been so since the rows `steady_from`, or else for a few rows. A step in the row
    itself does not count, since a historian that holds a reading may hold the inputs with it.
    """
    if not rows.size:
        return np.zeros(0, dtype=bool)
    if steady_from is None:
        steady_from = rows - 1 - 2 * PROMPT_ROWS
    is_change = (abs(np.diff(log.inputs, axis=0)) > 0).any(axis=1)
    changes_so_far = np.r_[0, np.cumsum(is_change)]
    at_first = changes_so_far.take(steady_from, mode="clip")
    shortly_before = changes_so_far.take(rows - 1 - PROMPT_ROWS, mode="clip")
    just_before = changes_so_far.take(rows - 1, mode="clip")
    return (at_first == shortly_before) & (shortly_before < just_before)
