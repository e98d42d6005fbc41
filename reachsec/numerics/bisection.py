"""Bisection: where the answer to a yes/no test changes, along a line.

The test must be monotone: it answers no up to some point, the crossing, and yes beyond it. A
*bracket* is an interval that holds the crossing. Each round tries the middle of the bracket and
keeps the half that holds the crossing.

Two things make the search quicker when the test works on arrays. Many brackets of one width can be
narrowed side by side, with one call of the test in each round. And a round can try p evenly spaced
points in each bracket, which divides the width by p + 1 instead of 2.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from reachsec.base.types import Array


class Bracket(NamedTuple):
    """The two ends of a bracket, or of an array of brackets.

    The test answered no at `low`, unless that is still the first lower end. It answered yes at
    `high`, to rounding, unless that is still the first upper end. The ends of one bracket have the
    shape ().
    """

    low: Array
    high: Array


def bisect(
    is_beyond: Callable[[Any], ArrayLike],
    low: ArrayLike,
    width: float,
    precision: float,
    points_per_round: int = 1,
) -> Bracket:
    """Return a narrow bracket around the point at which a monotone test changes from no to yes.

    The first ends are never tried. If the test always answers yes, the result starts at `low`, and
    if it always answers no, the result ends at ``low + width``.

    Parameters
    ----------
    is_beyond : callable
        Takes the points to try, and returns for each whether it is beyond the crossing. The points
        have the shape of `low`, with one more, last axis if `points_per_round` is above 1.
    low : float or ndarray
        The lower end of the first bracket, or of each of an array of brackets.
    width : float
        The width of the first bracket, which is the same for all of them.
    precision : float
        The search stops once the width is at most this. It must be positive.
    points_per_round : int
        How many points of each bracket one call of the test tries.
    """
    lower_ends = np.asarray(low, dtype=float)
    while width > precision:
        width /= points_per_round + 1
        if points_per_round == 1:
            middles = lower_ends + width
            lower_ends = np.where(is_beyond(middles), lower_ends, middles)
        else:
            points = lower_ends[..., None] + width * np.arange(1, points_per_round + 1)
            # Only the points before the first yes count, in case the test is not quite monotone.
            is_after_a_yes = np.logical_or.accumulate(is_beyond(points), axis=-1)
            lower_ends = lower_ends + width * np.sum(~is_after_a_yes, axis=-1)
    return Bracket(lower_ends, lower_ends + width)
