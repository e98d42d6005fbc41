"""Matrix products in about twice the working precision, made from ordinary ones.

A product whose terms nearly cancel loses digits. This module avoids that by the error-free
splitting of Ozaki, Ogita, Oishi and Rump. Each factor is cut into a sum of *slices*, whose entries
have so few bits that the product of two slices has no rounding error at all. Those products are
then added up in an `ExtendedMatrix`, which keeps what each addition rounds away.
"""

from typing import NamedTuple

import numpy as np

from reachsec.base.types import Array


class ExtendedMatrix(NamedTuple):
    """A matrix in extended precision, as the sum of two ordinary matrices of its shape.

    Attributes
    ----------
    high : ndarray
        The matrix, rounded to working precision.
    low : ndarray
        What that rounding left out.
    """

    high: Array
    low: Array

    @classmethod
    def of(cls, X: Array) -> "ExtendedMatrix":
        """Return an ordinary matrix in extended precision, taking it to be exact."""
        return cls(X, np.zeros_like(X))

    @property
    def T(self) -> "ExtendedMatrix":
        """The transpose."""
        return ExtendedMatrix(self.high.T, self.low.T)

    def scaled(self, powers_of_two: Array) -> "ExtendedMatrix":
        """Return the product, entry by entry, with powers of two, which cause no rounding."""
        return ExtendedMatrix(self.high * powers_of_two, self.low * powers_of_two)

    def plus(self, X: Array) -> "ExtendedMatrix":
        """Return the sum with an ordinary matrix of the same shape."""
        # Knuth's two-sum finds the rounding error of an addition exactly.
        total = self.high + X
        taken_from_X = total - self.high
        taken_from_high = total - taken_from_X
        rounding_error = (self.high - taken_from_high) + (X - taken_from_X)

        # Whatever part of the remainder fits into the rounded value is moved there.
        remainder = self.low + rounding_error
        high = total + remainder
        return ExtendedMatrix(high, remainder - (high - total))


# A slice has 20 bits or more, so this many of them hold 100 bits.
SLICES = 5


def multiply(M: Array, X: ExtendedMatrix) -> ExtendedMatrix:
    """Return M X in extended precision, for an exact M, as (rows, n), and X, as (n, columns)."""
    # A sum of n products of two numbers with this many bits fits in the 53 bits of a float.
    bits = (52 - M.shape[1].bit_length()) // 2
    left_slices = _slices(M, axis=1, bits=bits)
    right_slices = _slices(X.high, axis=0, bits=bits)

    total = ExtendedMatrix.of(M @ X.low)
    for i, left_slice in enumerate(left_slices):
        # The products with later slices are too small to matter.
        for right_slice in right_slices[: SLICES - i]:
            total = total.plus(left_slice @ right_slice)
    return total


def _slices(X: Array, axis: int, bits: int) -> list[Array]:
    """Cut X into slices that sum to it, with its leading bits in the first.

    Along `axis`, the entries of a slice are whole multiples, of at most `bits` bits, of one power
    of two.
    """
    slices = []
    remainder = X
    for _ in range(SLICES):
        largest = abs(remainder).max(axis, keepdims=True, initial=0.0)
        _, exponent = np.frexp(largest)
        unit_exponent = exponent - bits
        multiples = np.rint(np.ldexp(remainder, -unit_exponent))
        leading_part = np.ldexp(multiples, unit_exponent)
        slices.append(leading_part)
        remainder = remainder - leading_part
    return slices


def solve_orthogonal(U: Array, X: ExtendedMatrix) -> ExtendedMatrix:
    """Return U⁻¹ X in extended precision, for a U, as (n, n), that is orthogonal but for rounding.

    U' is the inverse only to working precision, so one step of iterative refinement follows.
    """
    estimate = U.T @ X.high
    residual = multiply(U, ExtendedMatrix.of(-estimate))
    residual = residual.plus(X.high).plus(X.low)
    correction = U.T @ residual.high
    return ExtendedMatrix.of(estimate).plus(correction)
