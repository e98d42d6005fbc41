"""Discrete Lyapunov equations X = A X A' / b + W, for many b from one factorisation of A."""

import math
from typing import Protocol

import numpy as np
import scipy.linalg

from reachsec.base.types import EPS, Array
from reachsec.errors import SolverError
from reachsec.numerics.matrices import balance, symmetric

# 2^60 terms: enough for any eigenvalue that floating point can tell from 1.
MAX_DOUBLINGS = 60
# A stable matrix has a small power within this many squarings, and none as large as exp(the
# second).
STABLE_WITHIN, OVERFLOWN = 45, 700
# Once a power is this small, the terms after the next doubling are below rounding.
CONVERGED = 1e-8
# Entries this far below the largest only breed slow subnormal numbers.
NEGLIGIBLE = 1e-100
# A solution that misses its equation by more than this, entry by entry, is computed again.
RESIDUAL = 1e-11


class Solver(Protocol):
    """Solves X = A X A' / b + W, or with A' in place of A."""

    def solve(self, W: Array, log_b: float = 0.0, *, adjoint: bool = False) -> Array:
        """The solution, which is not finite where the series diverges."""


class Doubling:
    """Smith's iteration, which sums 2^j terms in j steps and keeps the powers of A.

    It only multiplies matrices, so it is blind to units and to defective eigenvalues.
    """

    def __init__(self, A: Array) -> None:
        self._powers = [self._normalised(A, 0.0)]

    @staticmethod
    def _normalised(M: Array, log_size: float) -> tuple[Array, float]:
        # A^s underflows where b^-s overflows, so its size is kept as a logarithm.
        magnitude = abs(M)
        largest = magnitude.max(initial=0.0)
        if not 0 < largest < np.inf:
            return M, -np.inf if largest == 0 else np.inf
        unit = 2.0 ** math.frexp(largest)[1]
        return M * (magnitude > NEGLIGIBLE * largest) / unit, log_size + math.log(unit)

    @property
    def is_stable(self) -> bool:
        """Whether some power of A is a contraction, which proves it stable."""
        with np.errstate(all="ignore"):
            for level in range(STABLE_WITHIN):
                M, log_size = self._power(level)
                if log_size + math.log(len(M)) < 0 or not log_size < OVERFLOWN:
                    return log_size < 0
        return False

    def _power(self, level: int) -> tuple[Array, float]:
        if level == len(self._powers):
            M, log_size = self._powers[-1]
            self._powers.append(self._normalised(M @ M, 2 * log_size))
        return self._powers[level]

    def observed(self, C: Array, weight: Array) -> Array:
        """X = A' X A + C' weight C for a stable A. The first terms are summed as thin factors."""
        rows, level = C, 0
        while 2 * len(rows) <= C.shape[1] and self._power(level)[1] > math.log(NEGLIGIBLE):
            M, log_size = self._power(level)
            rows, level = np.vstack([rows, rows @ M * np.exp(log_size)]), level + 1
        weighted = (weight @ rows.reshape(-1, *C.shape)).reshape(rows.shape)
        return self._summed(rows.T @ weighted, 0.0, True, level)

    def solve(self, W: Array, log_b: float = 0.0, *, adjoint: bool = False) -> Array:
        """The solution, which is not finite where the series diverges."""
        return self._summed(W.copy(), log_b, adjoint, 0)

    def _summed(self, X: Array, log_b: float, adjoint: bool, first: int) -> Array:
        with np.errstate(all="ignore"):
            for level in range(first, MAX_DOUBLINGS):
                M, log_size = self._power(level)
                M = (M.T if adjoint else M) * np.exp(log_size - 2.0**level * log_b / 2)
                X += M @ X @ M.T
                diagonal = abs(X.diagonal())
                if not np.isfinite(diagonal).all():
                    break
                if (np.square(M, out=M) @ diagonal <= CONVERGED * diagonal).all():
                    return symmetric(X)
        return np.full_like(X, np.nan)


class Modal:
    """The equation for A^power in the eigenvector basis, where it is a division entry by entry."""

    def __init__(self, eigenvalues: Array, power: int = 1) -> None:
        self._eigenvalues, self._power = eigenvalues, power
        self._last: tuple[float, Array] | None = None

    def solve(self, W: Array, log_b: float = 0.0, *, adjoint: bool = False) -> Array:
        """The solution, for W in the same basis."""
        if self._last is None or self._last[0] != log_b:
            scaled = (self._eigenvalues * np.exp(-log_b / (2 * self._power))) ** self._power
            self._last = log_b, 1 / (1 - np.outer(scaled, scaled.conj()))
        kernel = self._last[1]
        return W * (kernel.conj() if adjoint else kernel)


def entry_sizes(A: Array, X: Array) -> Array:
    """g² such that rounding changes entry (i, j) of X - A X A' by about eps g_i g_j."""
    diagonal = abs(X.diagonal())
    return diagonal + np.square(A) @ diagonal


def solve_lyapunov(A: Array, W: Array) -> Array:
    """X = A X A' + W, for a stable A and a positive semidefinite W."""
    X = Doubling(A).solve(W)
    with np.errstate(all="ignore"):
        size = np.sqrt(entry_sizes(A, X))
        if (abs(A @ X @ A.T + W - X) <= RESIDUAL * np.outer(size, size) + NEGLIGIBLE**3).all():
            return X
    # Squaring moves the eigenvalues of a very non-normal matrix, but not of a triangular one.
    if np.isfinite(size).all() and size.min() > NEGLIGIBLE * size.max():
        scale = np.sqrt(np.maximum(X.diagonal(), RESIDUAL * size**2))
    else:
        scale = balance(A, np.zeros((len(A), 0)), np.zeros((0, len(A))))[3]
    T, U = scipy.linalg.schur(A * scale / scale[:, None])
    into, back = U.T / scale, scale[:, None] * U
    X = Doubling(T).solve(into @ W @ into.T)
    if not np.isfinite(X).all():
        raise SolverError(
            "a Lyapunov equation has no solution in floating point: the dynamics are too "
            "close to instability, or the numbers overflow"
        )
    return symmetric(back @ X @ back.T)


def finite_gramian(A: Array, W: Array, count: int, rounding: float = 0.0) -> Array:
    """The sum of A^k W A^k' for k below `count`, for one W or a stack of them.

    `rounding`, relative to the entries of one product, is added on the diagonal wherever it
    could have been lost. The error of a power grows with its exponent.
    """
    total, power, spread, length = np.zeros_like(W), A, None, 1
    diagonal = ..., np.arange(len(A)), np.arange(len(A))

    def moved(X: Array) -> Array:
        result = power @ X @ power.T
        if rounding:
            sizes = abs(X[diagonal])
            result[diagonal] += rounding * (sizes @ np.square(power).T)
            if spread is not None:
                result[diagonal] += 8 * EPS * length * (sizes @ spread.T @ spread.T)
        return result

    while count:
        count, bit = divmod(count, 2)
        if bit:
            total = W + moved(total) if total.any() else W
        if count:
            W = W + moved(W)
            spread, power, length = np.square(power), _flushed(power @ power), 2 * length
    return (total + total.swapaxes(-1, -2)) / 2


def doubled_diagonals(A: Array, W: Array, count: int) -> Array:
    """The diagonals of `finite_gramian` for 1, 2, 4, ... terms, as `count` rows."""
    diagonals = [W.diagonal()]
    for _ in range(count - 1):
        W, A = W + A @ W @ A.T, _flushed(A @ A)
        diagonals.append(W.diagonal())
    return np.array(diagonals)


def _flushed(power: Array) -> Array:
    return power * (abs(power) > NEGLIGIBLE * min(1.0, abs(power).max(initial=0.0)))
