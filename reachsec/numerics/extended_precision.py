"""Matrix products in about twice the working precision, from ordinary ones.

This is the splitting of Ozaki, Ogita, Oishi and Rump: cut each factor into slices so short that
their products have no rounding error.
"""

from typing import NamedTuple

import numpy as np

from reachsec.base.types import Array

# Slices of 20 bits or more, so this many hold 100.
SLICES = 5


class Pair(NamedTuple):
    """A matrix as the sum of its rounded value and what rounding left out."""

    high: Array
    low: Array

    @classmethod
    def of(cls, X: Array) -> "Pair":
        """A matrix that is exact as it is."""
        return cls(X, np.zeros_like(X))

    @property
    def T(self) -> "Pair":
        """The transpose."""
        return Pair(self.high.T, self.low.T)

    def scaled(self, powers_of_two: Array) -> "Pair":
        """The product, entry by entry, with numbers that cause no rounding."""
        return Pair(self.high * powers_of_two, self.low * powers_of_two)

    def plus(self, X: Array) -> "Pair":
        """The sum with a matrix, by Knuth's two-sum."""
        total = self.high + X
        moved = total - self.high
        low = self.low + ((self.high - (total - moved)) + (X - moved))
        high = total + low
        return Pair(high, low - (high - total))


def times(M: Array, X: Pair) -> Pair:
    """M @ X."""
    bits = (52 - M.shape[1].bit_length()) // 2
    left, right = _slices(M, 1, bits), _slices(X.high, 0, bits)
    total = Pair.of(M @ X.low)
    for i, part in enumerate(left):
        for other in right[: SLICES - i]:
            total = total.plus(part @ other)
    return total


def unrotated(U: Array, X: Pair) -> Pair:
    """U⁻¹ @ X, for a U that is orthogonal but for rounding."""
    first = U.T @ X.high
    residual = times(U, Pair.of(-first)).plus(X.high).plus(X.low)
    return Pair.of(first).plus(U.T @ residual.high)


def _slices(X: Array, axis: int, bits: int) -> list[Array]:
    slices = []
    for _ in range(SLICES):
        unit = np.frexp(abs(X).max(axis, keepdims=True, initial=0.0))[1] - bits
        slices.append(np.ldexp(np.rint(np.ldexp(X, -unit)), unit))
        X = X - slices[-1]
    return slices
