"""Guessing the inputs that a log lacks, and how far off each guess may be.

A gap in an input is *bridged* by the mean of the values on either side, or the input is *held* at
its last value. Each guess comes with a variance, which a filter treats as process noise.

A fit may look at the whole log, so `fill_with_hindsight` bridges every gap. An alarm must not
depend on later rows, so `fill_from_the_past` bridges only the samples that no row feels before the
gap's end is known. Those are all the samples of dropped rows, and the last of a stretch of NaN.

The functions take an input, or all of them, with a value or NaN for every sample.
"""

import itertools
from typing import NamedTuple

import numpy as np

from reachsec.base.types import Array
from reachsec.logs.patterns import true_stretches


class _InputGaps(NamedTuple):
    """Where each gap of an input stops, its length, and the values beside it, each as (gaps,).

    A gap at either end of the log has NaN for the neighbour that it lacks.
    """

    stops: Array
    lengths: Array
    before: Array
    after: Array

    @property
    def bridges(self) -> Array:
        """The mean of each gap's neighbours."""
        return np.nanmean([self.before, self.after], axis=0)


def _gaps_of(u: Array) -> _InputGaps:
    starts, stops = true_stretches(np.isnan(u)).T
    before = np.where(starts > 0, u[starts - 1], np.nan)
    after = np.where(stops < len(u), u.take(stops, mode="clip"), np.nan)
    return _InputGaps(stops, stops - starts, before, after)


def fill_with_hindsight(inputs: Array, joins: list[int]) -> tuple[Array, Array]:
    """Return the inputs, as (samples, k), with each gap bridged, and the guesses' variances.

    `joins` are the samples that begin a separate run. No bridge reaches across one.
    """
    filled = np.array(inputs, order="F")
    variances = np.zeros(inputs.shape, order="F")
    for column, u in enumerate(inputs.T):
        mean = float(np.nanmean(u))
        # Where a run does not show how the input moves, the input's own variance stands in.
        fallback = float(np.nanvar(u))
        for start, stop in itertools.pairwise([0, *joins, len(u)]):
            missing = start + np.flatnonzero(np.isnan(u[start:stop]))
            if missing.size:
                guesses, guess_variances = _bridges_of_run(u[start:stop], mean, fallback)
                filled[missing, column] = guesses
                variances[missing, column] = guess_variances
    return filled, variances


def _bridges_of_run(u: Array, mean: float, fallback: float) -> tuple[Array, Array]:
    """Return a guess and its variance for each sample at which one run lacks an input."""
    gaps = _gaps_of(u)
    excursions = _excursion_squares(u, gaps.lengths, np.full(len(gaps.stops), len(u)), 0)
    gap_variances = _bridge_variances(gaps, excursions, fallback)
    # The screen for a fit may have left a short run without any value.
    bridges = np.array([mean]) if np.isnan(u).all() else gaps.bridges
    return np.repeat(bridges, gaps.lengths), np.repeat(gap_variances, gaps.lengths)


# The past shows how far an input strays in a gap once it has lasted about this many halves of it.
EXCURSIONS_SEEN = 10


def fill_from_the_past(
    inputs: Array, logged_samples: Array, ranges: Array | None
) -> tuple[Array, Array]:
    """Return the inputs, as (samples, k), with guesses that no row sees too early, and variances.

    `logged_samples` are the samples that have a row in the log, and `ranges` is as in a `Log`.
    Every guess has a positive variance, which is infinite if nothing tells how the input moves.
    """
    filled = np.array(inputs, order="F")
    variances = np.zeros(inputs.shape, order="F")
    for column, u in enumerate(inputs.T):
        missing = np.flatnonzero(np.isnan(u))
        if not missing.size:
            continue
        gaps = _gaps_of(u)
        width = np.inf if ranges is None else np.ptp(ranges[column])
        moves = _MovesSoFar(u, width)

        fallbacks = moves.farthest(gaps.stops, gaps.lengths) ** 2
        excursions = _excursion_squares(u, gaps.lengths, gaps.stops, EXCURSIONS_SEEN)
        bridge_variances = np.repeat(_bridge_variances(gaps, excursions, fallbacks), gaps.lengths)
        bridges = np.repeat(gaps.bridges, gaps.lengths)

        # An input that has had no value yet is held at the operating point.
        held_values = np.repeat(np.nan_to_num(gaps.before), gaps.lengths)
        samples_held = 1 + missing - np.repeat(gaps.stops - gaps.lengths, gaps.lengths)
        # The error lasts, while the filter takes the errors as independent. Hence the last factor.
        held_variances = moves.farthest(missing, samples_held) ** 2 * samples_held

        last_rows = logged_samples[np.searchsorted(logged_samples, gaps.stops) - 1]
        is_held = missing < np.repeat(last_rows, gaps.lengths)
        filled[missing, column] = np.where(is_held, held_values, bridges)
        guess_variances = np.where(is_held, held_variances, bridge_variances)
        variances[missing, column] = np.maximum(guess_variances, np.finfo(float).tiny)
    return filled, variances


class _MovesSoFar:
    """The largest step of an input, and the span of its values, up to each sample."""

    def __init__(self, u: Array, range_width: float) -> None:
        known = np.flatnonzero(~np.isnan(u))
        steps = np.zeros(len(u))
        steps[known[1:]] = abs(np.diff(u[known]))
        self._largest_steps = np.maximum.accumulate(steps)
        self._spans = np.fmax.accumulate(u) - np.fmin.accumulate(u)
        self._range_width = range_width

    def farthest(self, samples: Array, durations: Array) -> Array:
        """Return how far the input may go in some `durations`, by its moves up to some `samples`.

        The largest moves count, and not the usual ones, since an input may rest for long and then
        step. One that has not moved yet may go anywhere in its range.
        """
        largest_steps = self._largest_steps.take(samples, mode="clip")
        distances = np.minimum(durations * largest_steps, self._spans.take(samples, mode="clip"))
        return np.where(largest_steps > 0, distances, self._range_width)


def _bridge_variances(gaps: _InputGaps, excursions: Array, fallbacks: Array | float) -> Array:
    """Return the variance per sample of each gap's bridge, as (gaps,).

    The bridge is off by half the input's change across the gap, and by its `excursions`, which are
    mean squares. The `fallbacks` stand in for either square where it is NaN.

    Both errors last, while the filter takes the errors as independent. The factors give their sums
    the right variance, that of the change for a step that may have come anywhere in the gap.
    """
    half_changes = (gaps.after - gaps.before) / 2
    step_squares = np.where(np.isnan(half_changes), fallbacks, half_changes**2)
    excursion_squares = np.where(np.isnan(excursions), fallbacks, excursions)
    return step_squares * (gaps.lengths + 2) / 3 + excursion_squares * gaps.lengths


def _excursion_squares(u: Array, lengths: Array, last_samples: Array, least_seen: int) -> Array:
    """Return the mean square, for each gap, by which an input strays and comes back within it.

    The log up to each gap's entry of `last_samples` shows that, as the mean of
    (u(t) - u(t - h)) (u(t) - u(t + h)), which a single step leaves at zero. Here h is half the time
    between the gap's neighbours, rounded up to a power of two so that few means are needed. The
    result is NaN unless there are more than `least_seen` × (h - 1) such products, as those of a
    wide gap overlap.
    """
    squares = np.full(len(lengths), np.nan)
    exponents = np.ceil(np.log2((lengths + 1) / 2)).astype(int)
    half_widths = 2**exponents
    for half_width in np.unique(half_widths):
        middle = u[half_width:-half_width]
        products = (middle - u[: len(middle)]) * (middle - u[2 * half_width :])
        known = np.flatnonzero(~np.isnan(products))
        running_sums = np.r_[0, np.cumsum(products[known])]

        gaps = np.flatnonzero(half_widths == half_width)
        counts = np.searchsorted(known + 2 * half_width, last_samples[gaps], side="right")
        means = np.maximum(running_sums[counts], 0) / np.maximum(counts, 1)
        squares[gaps] = np.where(counts > least_seen * (half_width - 1), means, np.nan)
    return squares
