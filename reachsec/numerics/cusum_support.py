"""How far a CUSUM, S = max(0, S + x - bias) ≤ threshold, lets a weighted sum go.

The x that pass are those whose sum over any ℓ samples in a row is at most ℓ bias + threshold.
For weights w ≥ 0, each function returns a bound for every tail ``w[k:]``, and the best x for all
of w. The bounds come from multipliers on x, so they hold whatever rounding does to the search.
"""

import itertools
from collections import deque

import numpy as np
import scipy.ndimage

from reachsec.base.types import Array

# Squared weights are rounded up to whole multiples of this share of the largest.
RESOLUTION = 2.0**-80


def of_roots(weights: Array, bias: float, threshold: float) -> tuple[Array, Array]:
    """The most of ``sum(w * sqrt(x))``.

    The best x is c w², with c constant until S meets 0 or the threshold. So the running sum of x,
    drawn against that of w², is a string pulled taut between those two walls.
    """
    largest = weights.max()
    if not largest:
        return weights, weights
    squares = np.floor((weights / largest) ** 2 / RESOLUTION) + 1
    # Whole numbers, since a difference of floating sums would lose the small weights.
    along = [0, *itertools.accumulate(map(int, squares.tolist()))]
    slopes = np.empty(len(weights))
    for (i, x, y), (j, next_x, next_y) in itertools.pairwise(_taut(along, bias, threshold)):
        slopes[i:j] = max(next_y - y, RESOLUTION * bias) / (next_x - x)
    multipliers = slopes[::-1] ** -0.5
    # By Cauchy and Schwarz, with sum(multiplier * x) bounded by one window for each rise in
    # multiplier.
    cost = bias * np.cumsum(multipliers) + threshold * np.cumsum(
        np.diff(multipliers, prepend=0).clip(0)
    )
    weighted = np.cumsum(squares[::-1] / multipliers) * RESOLUTION
    return largest * np.sqrt(cost * weighted)[::-1], slopes * squares


def _taut(along: list[int], bias: float, threshold: float) -> list[tuple[int, int, float]]:
    """The corners (sample, x, y) of the string, by the funnel algorithm."""
    corners = [(0, 0, 0.0)]
    upper, lower = deque(corners), deque(corners)
    for k, x in enumerate(along[1:], start=1):
        for y, own, other, sign in (
            (k * bias + threshold, upper, lower, 1),
            (k * bias, lower, upper, -1),
        ):
            while len(own) > 1:
                (_, x0, y0), (_, x1, y1) = own[-2], own[-1]
                if sign * ((y - y1) * (x1 - x0) - (y1 - y0) * (x - x1)) > 0:
                    break
                own.pop()
            else:
                while len(other) > 1:
                    (_, x0, y0), (_, x1, y1) = other[0], other[1]
                    if x1 == x or sign * ((y - y1) * (x1 - x0) - (y1 - y0) * (x - x1)) >= 0:
                        break
                    other.popleft()
                    corners.append(other[0])
                own[0] = other[0]
            own.append((k, x, y))
    return corners + list(upper)[1:]


def of_values(weights: Array, bias: float, threshold: float) -> tuple[Array, Array]:
    """The most of ``sum(w * x)``.

    What one sample allows for free can be saved for threshold / bias samples, so it goes to the
    largest weight within that span.
    """
    count, backwards = len(weights), weights[::-1]
    whole, fraction = divmod(threshold / bias, 1)
    order = np.argsort(backwards, kind="stable")
    ranks = np.empty(count, dtype=np.int64)
    ranks[order] = np.arange(count)
    bounds, spent = np.zeros((2, count))
    for saved, share in (int(whole), 1 - fraction), (int(whole) + 1, fraction):
        span = min(saved, count) + 1
        padded = np.pad(ranks, (0, span - 1))
        best = order[
            scipy.ndimage.maximum_filter1d(padded, span, mode="constant", origin=(span - 1) // 2)
        ]
        spent += share * bias * np.bincount(best, minlength=count)
        spent[order[-1]] += share * bias * (saved + 1 - span)
        top = backwards[best[:count]]
        ends = np.cumsum(top) + saved * top
        ends[-1] = backwards[best].sum() + (saved + 1 - span) * weights.max()
        bounds += share * bias * ends
    return np.minimum(bounds, bounds[-1])[::-1], spent[::-1]
