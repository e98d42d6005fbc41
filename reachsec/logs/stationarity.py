"""Whether a log changes along its length, so that a rate from it says little of later rows.

The rows are cut into *batches*, and each gets the logarithm of its errors' mean square. Every
stretch of batches is then compared with all the others. A difference counts only if it is large,
if the batches on either side agree too well among themselves for it to be chance, and if the
model's own slow noise would not give it.
"""

from typing import NamedTuple

import numpy as np
import scipy.signal
import scipy.special

from reachsec.base.labels import listing
from reachsec.base.types import Array
from reachsec.errors import warn
from reachsec.logs.beyond_model import Errors, independent_count, outside
from reachsec.logs.reading import Log
from reachsec.logs.start_up import warn_of_a_far_start


class _Change(NamedTuple):
    """The positions of some rows, and the size of their errors over that of all the others."""

    rows: Array
    ratio: float


def warn_if_changing(log: Log, errors: Errors, subject: str) -> None:
    """Warn if the size of some signal's errors changes along a log.

    `subject` is what the message calls them, such as "the residual". The errors have a column for
    each of the log's last labels. What the disturbances can cause is no change.
    """
    labels = log.labels[-errors.values.shape[1] :]
    excesses = outside(errors.values, errors.ranges)
    for column, label in enumerate(labels):
        values = errors.values[:, column]
        change = _clearest_change(values, excesses[:, column], errors.autocovariances[column])
        if change is None:
            continue
        warn(
            f"log changes along its length: {_place(log, change.rows)}, {subject} of {label!r} is "
            f"{change.ratio:.2g} times as large as in the rest. So the false alarm rate may not "
            "hold on later rows; calibrate on a log that is steady, or that goes through all of "
            "the plant's conditions many times"
        )
        return


def warn_if_signals_change(log: Log) -> None:
    """Warn if one of a log's inputs, which have no model, starts far off or changes its noise.

    Set points and loads move such a signal at will, so its noise is taken from its steps.
    """
    if warn_of_a_far_start(log):
        return
    steps = np.diff(log.inputs, axis=0, prepend=np.nan)
    steps[list(log.joins)] = np.nan
    signal_count = steps.shape[1]
    white = np.tile([1.0, 0.0], (signal_count, 1))
    no_ranges = np.zeros((signal_count, 2))
    warn_if_changing(log, Errors(steps, white, no_ranges), "the motion")


def _place(log: Log, rows: Array) -> str:
    """Return words for a stretch of rows, which are given by their positions."""
    if log.run_numbers is not None:
        runs = np.unique(log.run_numbers[rows]).tolist()
        if len(runs) > 1:
            return f"in all or part of runs {listing(runs)}"
    return f"from about {log.row_name(rows[0])} to {log.row_name(rows[-1])}"


# A batch has at least this many rows, and there are between so few and so many batches.
BATCH_ROWS = 8
FEWEST_BATCHES = 12
MOST_BATCHES = 40
# Each side of a comparison has at least this share of the batches.
SMALLEST_SIDE = 0.1
# A change matters from this ratio of mean squares. In the louder half of such a log, a threshold
# for 1% of all its rows has nearly all of its alarms.
LARGE_RATIO = 2.0
# One comparison is significant at this level, which allows for there being hundreds of them.
SIGNIFICANCE = 2e-6


def _clearest_change(values: Array, excess: Array, autocovariance: Array) -> _Change | None:
    """Return the stretch whose errors differ most clearly from the rest, or None if none does.

    The louder side is judged by its `excess`, and the quieter by its `values`, both as (rows,).
    """
    known_rows = np.flatnonzero(~np.isnan(values))
    batch_count = min(MOST_BATCHES, len(known_rows) // BATCH_ROWS)
    if batch_count < FEWEST_BATCHES:
        return None
    edges = np.linspace(0, len(known_rows), batch_count + 1).astype(int)
    whole_squares = np.add.reduceat(values[known_rows] ** 2, edges[:-1]) / np.diff(edges)
    excess_squares = np.add.reduceat(excess[known_rows] ** 2, edges[:-1]) / np.diff(edges)
    if not whole_squares.all():
        return None  # a signal that rests has no noise to compare
    levels = np.log(whole_squares)

    is_inside = _stretches(batch_count)
    inside_means = is_inside @ levels / is_inside.sum(axis=1)
    outside_means = ~is_inside @ levels / (~is_inside).sum(axis=1)
    differences = inside_means - outside_means
    # A change may be sudden or gradual, and chance is what the better of the two forms leaves.
    about_step = levels - np.where(is_inside, inside_means[:, None], outside_means[:, None])
    about_line = scipy.signal.detrend(levels)[None]
    variances = np.minimum(_batch_variances(about_step), _batch_variances(about_line))
    weights = 1 / is_inside.sum(axis=1) + 1 / (~is_inside).sum(axis=1)
    scores = abs(differences) / np.sqrt(variances * weights)
    scores[abs(differences) < np.log(LARGE_RATIO)] = 0
    best = np.argmax(scores)
    if scores[best] < -scipy.special.stdtrit(batch_count - 2, SIGNIFICANCE / 2):
        return None

    is_louder = is_inside[best] == (differences[best] > 0)
    is_louder_row = np.repeat(is_louder, np.diff(edges))
    # Each side counts as if its rows were together, which leaves it the fewest independent ones.
    louder_count = independent_count(autocovariance, known_rows[: is_louder_row.sum()])
    quieter_count = independent_count(autocovariance, known_rows[is_louder_row.sum() :])
    by_chance = scipy.special.fdtri(louder_count, quieter_count, 1 - SIGNIFICANCE)
    ratio = excess_squares[is_louder].mean() / whole_squares[~is_louder].mean()
    if ratio < max(LARGE_RATIO, by_chance):
        return None
    rows = known_rows[np.repeat(is_inside[best], np.diff(edges))]
    return _Change(rows, float(np.exp(differences[best] / 2)))


def _stretches(batch_count: int) -> Array:
    """Return a mask of the batches for each stretch to compare, as (stretches, batches).

    One that begins with the log is left out, as its rest is a stretch too.
    """
    starts, stops = np.triu_indices(batch_count + 1, 1)
    shorter_sides = np.minimum(stops - starts, batch_count - (stops - starts))
    is_compared = (starts > 0) & (shorter_sides >= max(2, SMALLEST_SIDE * batch_count))
    batches = np.arange(batch_count)
    return (starts[is_compared, None] <= batches) & (batches < stops[is_compared, None])


def _batch_variances(scatter: Array) -> Array:
    """Return the variance of a batch for each row of `scatter`, about a fit of two numbers.

    Batches that resemble their neighbours count as fewer, as those of a first-order process do.
    """
    batch_count = scatter.shape[1]
    sums_of_squares = np.maximum(np.square(scatter).sum(axis=1), np.finfo(float).eps)
    neighbours = (scatter[:, 1:] * scatter[:, :-1]).sum(axis=1)
    correlations = np.maximum(neighbours / sums_of_squares, 0)
    return sums_of_squares / (batch_count - 2) * (1 + correlations) / (1 - correlations)
