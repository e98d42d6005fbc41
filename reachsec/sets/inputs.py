"""The sets in which inputs lie, and how far each set reaches along a sequence of gains.

A signal of a linear system at one sample is a sum of terms g·u over that sample and the earlier
ones, where u is an input and g is its *gain*. The *support* of the input's set along the gains is
the largest value that this sum can take. Each kind of set here gives an upper bound on its support,
and a sequence of inputs that attains it, or nearly.

Sequences of gains and of inputs have the shape (lag, entry). Row 0 is the sample in question, and
row j lies j samples before it. So the first k + 1 rows of the gains describe the signal at sample
k, and the methods called `bounds` give a bound for every k at once.

An `Input` always has budgets for its energy. An `Oracle` or a `Polytope` may narrow its set.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from reachsec.base.types import EPS, Array
from reachsec.sets.windows import WindowMultipliers


class Oracle(NamedTuple):
    """A set of sequences that is known through its support function, as a detector declares it.

    Attributes
    ----------
    support
        It takes gains, as (lag, entry), and returns a bound on the support and a sequence that
        attains it. The bound is one number, or has an entry j for the first j + 1 rows.
    scale
        It takes a sequence, and returns a factor of at most 1 that puts it in the set.
    bases
        The ways in which a search may cut u into groups of entries. None keeps u as one group, and
        a matrix T makes a group of each entry of T⁻¹ u.
    is_symmetric
        Whether only the length of each group decides if a sequence is in the set. There is then
        just one of the `bases`.
    """

    support: Callable[[Array], tuple[Array, Array]]
    scale: Callable[[Array], float]
    bases: tuple[Array | None, ...]
    is_symmetric: bool

    def bounds(self, gains: Array, row_bounds: Array) -> Array:
        """Return a bound on the support along the first k + 1 rows for each k, as (lag,).

        It holds for the gains and for their negative. `row_bounds`, as (lag,), is the most that
        each row can add by itself.
        """
        upwards = self._one_sided_bounds(gains, row_bounds)
        if self.is_symmetric:
            return upwards
        downwards = self._one_sided_bounds(-gains, row_bounds)
        return np.maximum(upwards, downwards)

    def _one_sided_bounds(self, gains: Array, row_bounds: Array) -> Array:
        """Return `bounds` for the gains as they are, and not for their negative."""
        whole_bound, _ = self.support(gains)
        if whole_bound.ndim > 0:
            return whole_bound

        # The oracle gives one number a call, so it is asked for only some lengths.
        asked_lengths = _spaced_lengths(len(gains))
        asked_bounds = np.empty(len(asked_lengths))
        for index, length in enumerate(asked_lengths):
            bound, _ = self.support(gains[:length])
            asked_bounds[index] = bound.max()

        # Any other length takes the next shorter one's bound, and the most that its other rows add.
        lengths = np.arange(len(gains)) + 1
        shorter = np.searchsorted(asked_lengths, lengths, "right") - 1
        running_sums = np.cumsum(row_bounds)
        bounds = asked_bounds[shorter] + running_sums - running_sums[asked_lengths[shorter] - 1]
        bounds[-1] = whole_bound
        return bounds


# A support that comes as one number is asked for at lengths this factor apart.
LENGTH_SPACING = 1.02


def _spaced_lengths(longest: int) -> Array:
    """Return some whole numbers from 1 to `longest`, in order.

    They are close together at first, and again at the end, where the largest value usually is.
    """
    exponents = np.arange(np.log(longest) / np.log(LENGTH_SPACING))
    from_the_start = LENGTH_SPACING**exponents
    from_the_end = longest - from_the_start[::20]
    lengths = np.concatenate([[1], from_the_start, from_the_end]).astype(int)
    return np.unique(lengths.clip(1, longest))


# The number of products of gains and corners that are held in memory at once.
PRODUCTS_AT_ONCE = 2_000_000


class Polytope(NamedTuple):
    """The convex hull of some corners, in which an input lies at each sample.

    It need not be centred on zero.

    Attributes
    ----------
    corners
        The corners, as (sample, corner, entry), with time running forwards. If there is only one
        sample, it stands for all. The ends of an interval may be infinite.
    """

    corners: Array

    @classmethod
    def interval(cls, low: float, high: float) -> "Polytope":
        """Return the numbers from `low` to `high`, at every sample."""
        return cls(np.array([[[low], [high]]]))

    @property
    def is_steady(self) -> bool:
        """Whether the polytope is the same at every sample, and bounded."""
        return len(self.corners) == 1 and bool(np.isfinite(self.corners).all())

    @property
    def has_open_side(self) -> bool:
        """Whether some corner is at infinity."""
        return bool(np.isinf(self.corners).any())

    def by_lag(self, count: int) -> Array:
        """Return the corners of the first `count` samples, last first, as (lag, corner, entry)."""
        last_first = self.corners[:count][::-1]
        return np.broadcast_to(last_first, (count, *self.corners.shape[1:]))

    def supports(self, gains: Array) -> Array:
        """Return the support along each row of the gains, as (lag,).

        The last row of the gains, which are (lag, entry), goes with sample 0.
        """
        corners = self.by_lag(len(gains))
        # An infinite corner times a zero gain is NaN, where the support is 0.
        with np.errstate(invalid="ignore"):
            supports = (corners * gains[:, None]).sum(2).max(1)
        return np.where(gains.any(1), supports, 0.0)

    def bounds(self, gains: Array) -> Array:
        """Return the support along the first k + 1 rows of the gains for each k, as (lag,)."""
        if len(self.corners) == 1:
            return np.cumsum(self.supports(gains))

        # The corners change with time, so this is a convolution: the polytope of sample s, along
        # the gain of lag j, adds to the bound at sample s + j.
        count = len(gains)
        lags = np.arange(count)
        corners = self.corners[:count].swapaxes(0, 1)
        totals = np.zeros(2 * count)
        batch_count = 1 + count**2 // PRODUCTS_AT_ONCE
        for samples in np.array_split(np.arange(count), batch_count):
            supports = (corners[:, samples] @ gains.T).max(0)
            totals += np.bincount((samples[:, None] + lags).ravel(), supports.ravel(), 2 * count)
        return totals[:count]

    def best(self, gains: Array) -> Array:
        """Return the corner that reaches furthest along each row of the gains, as (lag, entry).

        An infinite end counts as 0, and the result is 0 in a row whose gain is zero.
        """
        corners = np.nan_to_num(self.by_lag(len(gains)), posinf=0.0, neginf=0.0)
        chosen = (corners * gains[:, None]).sum(2).argmax(1)
        best_corners = corners[np.arange(len(gains)), chosen]
        return np.where(gains.any(1, keepdims=True), best_corners, 0.0)


class Input(NamedTuple):
    """A bounded input u, which adds ``factor @ u`` to the next state.

    Attributes
    ----------
    factor
        The input's block of B, as (state, entry).
    budgets
        The sum of |u|² over any w samples in a row is at most ``budgets[w]``. There is always a
        budget for one sample, and with no other the set is a ball.
    oracle, polytope
        A smaller set that holds u too, if one is known. Only an input whose factor is zero may lie
        in an unbounded polytope.
    """

    factor: Array
    budgets: Mapping[int, float]
    oracle: Oracle | None = None
    polytope: Polytope | None = None

    @classmethod
    def within(cls, factor: Array, polytope: Polytope) -> "Input":
        """Return the input that lies in a polytope. Its budget covers every finite corner."""
        energies = np.square(polytope.corners).sum(2)
        budget = float(energies[energies < np.inf].max(initial=0.0))
        return cls(factor, {1: budget}, polytope=polytope)

    @property
    def radius(self) -> float:
        """The largest length that u can have at one sample."""
        return np.sqrt(self.budgets[1])

    def in_own_units(self) -> "Input":
        """Return the same input for u over its radius, which must be positive. It has no oracle."""
        radius = self.radius
        budgets = {window: budget / self.budgets[1] for window, budget in self.budgets.items()}
        polytope = None if self.polytope is None else Polytope(self.polytope.corners / radius)
        return Input(self.factor * radius, budgets, polytope=polytope)

    @property
    def is_memoryless(self) -> bool:
        """Whether each sample has a set of its own, so that the support is a plain sum."""
        return self.oracle is None and len(self.budgets) == 1

    @property
    def interval(self) -> tuple[float, float] | None:
        """The ends of the set if it is a fixed, bounded interval that holds zero, and else None."""
        if self.factor.shape[1] != 1 or not self.is_memoryless or self.radius == 0:
            return None
        if self.polytope is None:
            return -self.radius, self.radius
        low = self.polytope.corners.min()
        high = self.polytope.corners.max()
        if not (self.polytope.is_steady and low <= 0 <= high):
            return None
        return low, high

    @property
    def is_round(self) -> bool:
        """Whether the support depends only on the length of each row of the gains."""
        return self.oracle is None and self.polytope is None

    def bounds(self, gains: Array) -> Array:
        """Return a bound on the sum of g·u over the first k + 1 rows for each k, as (lag,).

        The gains are (lag, entry). If the input `is_round`, one column of their lengths will do.
        """
        if self.polytope is not None:
            return self.polytope.bounds(gains)

        gain_lengths = norms(gains)
        bounds_by_window = [
            _disjoint_window_bounds(gain_lengths, window, budget)
            for window, budget in self.budgets.items()
        ]
        quick_bounds = np.min(bounds_by_window, axis=0)
        can_be_tightened = 0 < quick_bounds[-1] < np.inf
        if self.is_memoryless or not can_be_tightened:
            return quick_bounds

        if self.oracle is not None:
            tight_bounds = self.oracle.bounds(gains, self.radius * gain_lengths)
        else:
            tight_bounds = self._best_multipliers(gain_lengths).bounds()
        return np.minimum(quick_bounds, tight_bounds)

    def best(self, gains: Array) -> Array:
        """Return a sequence in the set that reaches furthest along the gains, as (lag, entry)."""
        if not gains.any():
            return np.zeros_like(gains)
        if self.polytope is not None:
            return self.polytope.best(gains)
        if self.oracle is not None:
            _, sequence = self.oracle.support(gains)
            return sequence
        if self.is_memoryless:
            return self.steady(gains)
        lengths = self._best_multipliers(norms(gains)).lengths()
        return unit_rows(gains) * lengths[:, None]

    def steady(self, gains: Array) -> Array:
        """Return the sequence that points along the gains with a constant length, as (lag, entry).

        The length is the largest that the budgets allow at every sample for ever.
        """
        energy = min(budget / window for window, budget in self.budgets.items())
        return unit_rows(gains) * np.sqrt(energy)

    def _best_multipliers(self, gain_lengths: Array) -> WindowMultipliers:
        """Return the multipliers of the sliding windows, after they have converged."""
        multipliers = WindowMultipliers(self.budgets, gain_lengths)
        multipliers.converge()
        return multipliers


def _disjoint_window_bounds(gain_lengths: Array, window: int, budget: float) -> Array:
    """Return bounds for the first k + 1 rows that use only windows which do not overlap.

    Each block of `window` rows is then a ball of its own, whose support is sqrt(budget Σ |g|²).
    """
    if window == 1:
        return np.sqrt(budget) * np.cumsum(gain_lengths)
    count = len(gain_lengths)
    blocks = np.pad(gain_lengths**2, (0, -count % window)).reshape(-1, window)
    within_block = np.sqrt(np.cumsum(blocks, axis=1))
    earlier_blocks = np.cumsum(np.r_[0, within_block[:-1, -1]])
    totals = within_block + earlier_blocks[:, None]
    return np.sqrt(budget) * totals.ravel()[:count]


def norms(rows: Array) -> Array:
    """Return the Euclidean length of each row of a matrix, as (row,)."""
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))


def unit_rows(rows: Array) -> Array:
    """Return a matrix with each row scaled to the length 1. A row of zeros stays zero."""
    # Dividing by the largest entry first keeps the squares of a tiny row from underflowing.
    largest_entries = abs(rows).max(1, initial=0.0)
    scaled = rows / np.maximum(largest_entries, np.finfo(float).tiny)[:, None]
    return scaled / np.maximum(norms(scaled), EPS)[:, None]
