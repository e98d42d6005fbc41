"""The sets in which inputs lie, and how far each reaches along a sequence of gains.

Sequences are rows by *lag*: row 0 is the sample in question, and row j lies j samples before it.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from reachsec.base.immutable import Immutable, cached
from reachsec.base.types import Array
from reachsec.sets.prices import Prices

# A support that comes as one number is asked for at lengths this factor apart.
LENGTH_SPACING = 1.02
# Two supports this close are the same, when a set is probed for its symmetries.
SAME = 1e-3
PROBE_SAMPLES = 12


class Oracle(Immutable):
    """A set of sequences that is known through its support function.

    Parameters
    ----------
    support : callable
        It takes gains, and returns a bound and a sequence that attains it. The bound is one
        number, or has an entry for the first j + 1 rows of the gains.
    bases : sequence of ndarray
        Matrices T such that the set may be blind to the signs of T⁻¹ u. The first is the guess.
    """

    def __init__(
        self, support: Callable[[Array], tuple[Array, Array]], bases: Sequence[Array]
    ) -> None:
        self.support, self._bases = support, tuple(bases)

    @cached
    def basis(self) -> Array | None:
        """The basis along which the set is symmetric, or None if only |u| matters."""
        rng = np.random.default_rng(0)
        gains, turned = rng.standard_normal((2, PROBE_SAMPLES, len(self._bases[0])))

        def changes_nothing(other: Array) -> bool:
            one, two = (float(np.vdot(some, self.support(some)[1])) for some in (gains, other))
            return abs(one - two) <= SAME * one

        if changes_nothing(turned * (norms(gains) / norms(turned))[:, None]):
            return None
        flips = ((gains @ T * np.sign(turned)) @ np.linalg.inv(T) for T in self._bases)
        found = (T for T, flip in zip(self._bases, flips, strict=True) if changes_nothing(flip))
        return next(found, self._bases[0])

    @property
    def is_by_first_basis(self) -> bool:
        """Whether the set is symmetric along the first of the bases, and is no ball."""
        return self.basis is self._bases[0]

    def bounds(self, gains: Array, spent: Array) -> Array:
        """A bound for each length, on both sides. `spent` bounds the sum that each row can add."""
        return np.maximum(self._one_sided(gains, spent), self._one_sided(-gains, spent))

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


class Input(NamedTuple):
    """An input ``factor @ u``, where the sum of |u|² over any w steps is at most ``budgets[w]``.

    There is always a budget for one step. An `oracle` describes a smaller set that holds u too.
    """

    factor: Array
    budgets: Mapping[int, float]
    oracle: Oracle | None = None

    @property
    def is_ball(self) -> bool:
        """Whether each step has a ball of its own, so that the support is a plain sum."""
        return self.oracle is None and len(self.budgets) == 1

    def bounds(self, gains: Array) -> Array:
        """For each length, a bound on the sum of ``gains * u`` over that many rows.

        Without an oracle only the length of each row matters, so one column will do.
        """
        weights = norms(gains)
        found = np.min([_by_blocks(weights, *pair) for pair in self.budgets.items()], axis=0)
        if self.is_ball or not 0 < found[-1] < np.inf:
            return found
        if self.oracle is not None:
            return np.minimum(found, self.oracle.bounds(gains, np.sqrt(self.budgets[1]) * weights))
        return np.minimum(found, Prices(self.budgets, weights).settled().bounds())

    def best(self, gains: Array) -> Array:
        """A sequence in the set that reaches furthest along the gains."""
        if not gains.any():
            return 0 * gains
        if self.oracle is not None:
            return self.oracle.support(gains)[1]
        if self.is_ball:
            return self.steady(gains)
        return unit_rows(gains) * Prices(self.budgets, norms(gains)).settled().lengths()[:, None]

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
