"""The sets in which inputs lie, and how far each reaches along a sequence of gains.

Sequences are rows by *lag*: row 0 is the sample in question, and row j lies j samples before it.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from reachsec.base.types import Array
from reachsec.sets.windows import WindowMultipliers

# A support that comes as one number is asked for at lengths this factor apart.
LENGTH_SPACING = 1.02
# Products of gains and corners that are held at once.
CHUNK_ENTRIES = 2_000_000


class Oracle(NamedTuple):
    """A set of sequences that is known through its support function.

    Attributes
    ----------
    support
        It takes gains, and returns a bound and a sequence that attains it. The bound is one
        number, or has an entry for the first j + 1 rows of the gains.
    scale
        It takes a sequence, and returns a factor of at most 1 that puts it in the set.
    bases
        Ways to cut u into channels for a search: None for one channel, or T for the entries of
        T⁻¹ u. If the set `is_symmetric` there is one, and only the channels' lengths matter.
    """

    support: Callable[[Array], tuple[Array, Array]]
    scale: Callable[[Array], float]
    bases: tuple[Array | None, ...]
    is_symmetric: bool

    def bounds(self, gains: Array, spent: Array) -> Array:
        """A bound for each length, on both sides. `spent` bounds the sum that each row can add."""
        bounds = self._one_sided(gains, spent)
        return bounds if self.is_symmetric else np.maximum(bounds, self._one_sided(-gains, spent))

    def _one_sided(self, gains: Array, spent: Array) -> Array:
        whole, count = self.support(gains)[0], len(gains)
        if whole.ndim:
            return whole
        steps = LENGTH_SPACING ** np.arange(np.log(count) / np.log(LENGTH_SPACING))
        # Close together at first, and again at the end, where the largest value usually is.
        lengths = np.unique(np.r_[steps, count - steps[::20]].astype(int).clip(1, count))
        known = np.array([self.support(gains[:length])[0].max() for length in lengths])
        total, below = np.cumsum(spent), np.searchsorted(lengths, np.arange(count) + 1, "right") - 1
        bounds = known[below] + total - total[lengths[below] - 1]
        bounds[-1] = whole
        return bounds


class Polytope(NamedTuple):
    """The convex hull of some corners, as (sample, corner, entry). It need not be centred.

    One sample stands for all. The ends of an interval may be infinite.
    """

    corners: Array

    @classmethod
    def interval(cls, low: float, high: float) -> "Polytope":
        """The numbers from `low` to `high`."""
        return cls(np.array([[[low], [high]]]))

    @property
    def is_steady(self) -> bool:
        """Whether it is the same at every sample, and bounded."""
        return len(self.corners) == 1 and bool(np.isfinite(self.corners).all())

    def by_lag(self, count: int) -> Array:
        """The corners of the first `count` samples, last first."""
        return np.broadcast_to(self.corners[:count][::-1], (count, *self.corners.shape[1:]))

    def supports(self, gains: Array) -> Array:
        """The support along each row of a sequence that ends at its own last sample."""
        corners = self.by_lag(len(gains))
        with np.errstate(invalid="ignore"):
            values = (corners * gains[:, None]).sum(2).max(1)
        return np.where(gains.any(1), values, 0.0)

    def bounds(self, gains: Array) -> Array:
        """The support for each length. If the corners change with time, that is a convolution."""
        count = len(gains)
        if len(self.corners) == 1:
            return np.cumsum(self.supports(gains))
        total, corners = np.zeros(2 * count), self.corners[:count].swapaxes(0, 1)
        for samples in np.array_split(np.arange(count), 1 + count**2 // CHUNK_ENTRIES):
            terms = (corners[:, samples] @ gains.T).max(0)
            total += np.bincount(
                (samples[:, None] + range(count)).ravel(), terms.ravel(), 2 * count
            )
        return total[:count]

    def best(self, gains: Array) -> Array:
        """The corner that reaches furthest along each row, or 0 where the row is."""
        corners = np.nan_to_num(self.by_lag(len(gains)), posinf=0.0, neginf=0.0)
        chosen = (corners * gains[:, None]).sum(2).argmax(1)
        return corners[np.arange(len(gains)), chosen] * gains.any(1, keepdims=True)


class Input(NamedTuple):
    """An input ``factor @ u``, where the sum of |u|² over any w steps is at most ``budgets[w]``.

    There is always a budget for one step. An `oracle` or a `polytope` describes a smaller set that
    holds u too. Only an input whose factor is zero may lie in an unbounded polytope.
    """

    factor: Array
    budgets: Mapping[int, float]
    oracle: Oracle | None = None
    polytope: Polytope | None = None

    @classmethod
    def within(cls, factor: Array, polytope: Polytope) -> "Input":
        """The input that lies in a polytope."""
        squares = np.square(polytope.corners).sum(2)
        return cls(factor, {1: float(squares[squares < np.inf].max(initial=0.0))}, None, polytope)

    @property
    def is_memoryless(self) -> bool:
        """Whether each step has a set of its own, so that the support is a plain sum."""
        return self.oracle is None and len(self.budgets) == 1

    @property
    def is_round(self) -> bool:
        """Whether only the length of each row of the gains matters."""
        return self.oracle is None and self.polytope is None

    def bounds(self, gains: Array) -> Array:
        """For each length, a bound on the sum of ``gains * u`` over that many rows."""
        if self.polytope is not None:
            return self.polytope.bounds(gains)
        weights = norms(gains)
        found = np.min([_by_blocks(weights, *pair) for pair in self.budgets.items()], axis=0)
        if self.is_memoryless or not 0 < found[-1] < np.inf:
            return found
        if self.oracle is not None:
            return np.minimum(found, self.oracle.bounds(gains, np.sqrt(self.budgets[1]) * weights))
        return np.minimum(found, WindowMultipliers(self.budgets, weights).settled().bounds())

    def best(self, gains: Array) -> Array:
        """A sequence in the set that reaches furthest along the gains."""
        if not gains.any():
            return 0 * gains
        if self.polytope is not None:
            return self.polytope.best(gains)
        if self.oracle is not None:
            return self.oracle.support(gains)[1]
        if self.is_memoryless:
            return self.steady(gains)
        lengths = WindowMultipliers(self.budgets, norms(gains)).settled().lengths()
        return unit_rows(gains) * lengths[:, None]

    def steady(self, gains: Array) -> Array:
        """The sequence along the gains, at the highest level that can be held for good."""
        return unit_rows(gains) * np.sqrt(min(b / window for window, b in self.budgets.items()))


def norms(rows: Array) -> Array:
    """The length of each row."""
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))


def unit_rows(rows: Array) -> Array:
    """Rows of length 1, however small they were, but for those that are zero."""
    unit = rows / np.maximum(abs(rows).max(1, initial=0.0), np.finfo(float).tiny)[:, None]
    return unit / np.maximum(norms(unit), np.finfo(float).eps)[:, None]


def _by_blocks(weights: Array, window: int, budget: float) -> Array:
    """The bound that gives each block of `window` rows a ball of its own."""
    if window == 1:
        return np.sqrt(budget) * np.cumsum(weights)
    blocks = np.pad(weights**2, (0, -len(weights) % window)).reshape(-1, window)
    within = np.sqrt(np.cumsum(blocks, axis=1))
    before = np.cumsum(np.r_[0, within[:-1, -1]])
    return np.sqrt(budget) * (within + before[:, None]).ravel()[: len(weights)]
