"""Discrete Lyapunov equations, and Gramians over a finite number of steps.

The equation X = A X A' / b + W has the solution Σₖ Aᵏ W Aᵏ' / bᵏ, if that series converges. With
b = 1 it is the steady covariance of a system that is driven by noise of covariance W. The search
for an invariant ellipsoid solves it for one A and many b, and takes its gradients from the
*adjoint* equation, which has A' in place of A. All matrices are (n, n) unless said otherwise.

`solve_lyapunov` solves one equation, and checks the answer. Two classes solve many for one A:

- `Doubling` sums the series with repeated squares of A, and works for any A.
- `Modal` works in a basis of eigenvectors, where a solve takes n² operations and not n³. That
  makes the search several times faster, but not every A has a good basis of eigenvectors.

The libraries' solvers will not do. `scipy.linalg.solve_discrete_lyapunov` can lose every digit
when the states are in very different units, and it starts afresh for each b. `control.dlyap`
refuses a W with the asymmetry of rounding, and returns a negative "solution" for an unstable A.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np
import scipy.linalg

from reachsec.base.immutable import cached
from reachsec.base.types import EPS, Array
from reachsec.errors import SolverError
from reachsec.numerics.matrices import balance, symmetric


class Solver(Protocol):
    """Something that solves the Lyapunov equations of one A, for any W and b."""

    def solve(self, W: Array, log_b: float = 0.0, *, adjoint: bool = False) -> Array:
        """Return the X for which X = A X A' / b + W or, if `adjoint`, X = A' X A / b + W.

        b is given by its logarithm. The result means nothing unless the series converges.
        """


# Entries this far below the largest are set to zero. They would only breed subnormal numbers,
# with which arithmetic is slow.
NEGLIGIBLE = 1e-100


class _ScaledMatrix(NamedTuple):
    """The matrix ``exp(log_size) * normalised``, where no entry of `normalised` is above 1.

    A high power of A underflows just where that power of 1 / b overflows. Keeping the size as a
    logarithm lets the two cancel.
    """

    normalised: Array
    log_size: float


def _scaled_matrix(M: Array, log_size: float) -> _ScaledMatrix:
    """Return exp(log_size) M in normalised form. The size is infinite if M is not finite."""
    magnitudes = abs(M)
    largest = magnitudes.max(initial=0.0)
    if largest == 0:
        return _ScaledMatrix(M, -np.inf)
    if not largest < np.inf:
        return _ScaledMatrix(M, np.inf)
    _, exponent = math.frexp(largest)
    unit = 2.0**exponent
    normalised = M / unit
    normalised[magnitudes <= NEGLIGIBLE * largest] = 0.0
    return _ScaledMatrix(normalised, log_size + math.log(unit))


# This gives 2^60 terms, which is enough for any eigenvalue that floating point can tell from 1.
MAX_DOUBLINGS = 60

# Once a power is this small, the terms after the next doubling are below rounding.
CONVERGED = 1e-8

# A stable matrix has a small power within this many squarings.
STABLE_WITHIN_SQUARINGS = 45

# No power of a stable matrix has a size whose logarithm is this large. It is nearly an overflow.
LOG_OF_OVERFLOW = 700


class Doubling:
    """A `Solver` by Smith's iteration, for a matrix A, as (n, n).

    If X is the sum of the first s terms, then X + Aˢ X Aˢ' / bˢ is the sum of the first 2s. So j
    steps sum 2ʲ terms. The powers of A are kept for later solves. The method only multiplies
    matrices, so it does not care about units, or about defective eigenvalues.
    """

    def __init__(self, A: Array) -> None:
        self._first_power = _scaled_matrix(A, 0.0)

    @cached
    def _power(self, squarings: int) -> _ScaledMatrix:
        """Return A to the power 2^squarings."""
        if squarings == 0:
            return self._first_power
        root, log_size = self._power(squarings - 1)
        return _scaled_matrix(root @ root, 2 * log_size)

    @property
    def is_stable(self) -> bool:
        """Whether some power of A is a contraction, which proves that A is stable."""
        with np.errstate(all="ignore"):
            for squarings in range(STABLE_WITHIN_SQUARINGS):
                normalised, log_size = self._power(squarings)
                # The norm of a matrix is at most n times its largest entry.
                if log_size + math.log(len(normalised)) < 0:
                    return True
                if not log_size < LOG_OF_OVERFLOW:
                    return False
        return False

    def solve(self, W: Array, log_b: float = 0.0, *, adjoint: bool = False) -> Array:
        """Return the X for which X = A X A' / b + W or, if `adjoint`, X = A' X A / b + W.

        W is symmetric, and b is given by its logarithm. X is all NaN if the series diverges.
        """
        return self._complete_sum(W.copy(), 0, log_b, adjoint)

    def observed(self, C: Array, weight: Array) -> Array:
        """Return the weighted observability Gramian X = A' X A + C' weight C, for a stable A.

        C is (m, n), and `weight` is symmetric, as (m, m). This is faster than `solve` if m is
        small, as the first terms are summed through the thin matrix [C; C A; C A²; ...].
        """
        n = C.shape[1]
        observability = C
        doublings = 0
        while 2 * len(observability) <= n:
            normalised, log_size = self._power(doublings)
            if not log_size > math.log(NEGLIGIBLE):
                break
            later_rows = observability @ normalised * np.exp(log_size)
            observability = np.vstack([observability, later_rows])
            doublings += 1

        weighted_blocks = weight @ observability.reshape(-1, *C.shape)
        first_terms = observability.T @ weighted_blocks.reshape(observability.shape)
        return self._complete_sum(first_terms, doublings, log_b=0.0, adjoint=True)

    def _complete_sum(self, X: Array, doublings: int, log_b: float, adjoint: bool) -> Array:
        """Return the whole series from X, the sum of its first 2^doublings terms. X is spoilt."""
        with np.errstate(all="ignore"):
            for squarings in range(doublings, MAX_DOUBLINGS):
                normalised, log_size = self._power(squarings)
                if adjoint:
                    normalised = normalised.T
                # This is (A / √b) to the power 2^squarings.
                power = normalised * np.exp(log_size - 2.0**squarings * log_b / 2)
                X += power @ X @ power.T

                variances = abs(X.diagonal())
                if not np.isfinite(variances).all():
                    break
                # The power is measured against each state's own variance, so units do not matter.
                carried_variances = np.square(power, out=power) @ variances
                if (carried_variances <= CONVERGED * variances).all():
                    return symmetric(X)
        return np.full_like(X, np.nan)


class Modal:
    """A `Solver` for a power of A, in the basis of A's eigenvectors.

    There the matrix is diagonal, with entries λ, and the equation is a division, entry by entry:
    Xᵢⱼ = Wᵢⱼ / (1 - λᵢ conj(λⱼ) / b).

    Parameters
    ----------
    eigenvalues : ndarray
        The eigenvalues of A, as (n,).
    power : int
        The equations are those of A to this power.
    """

    def __init__(self, eigenvalues: Array, power: int = 1) -> None:
        self._eigenvalues = eigenvalues
        self._power = power
        # An equation and its adjoint share their multipliers. Only those of the latest b are kept,
        # and not by `cached`, since a search tries many b, and each takes n² complex numbers.
        self._latest: tuple[float, Array] | None = None

    def solve(self, W: Array, log_b: float = 0.0, *, adjoint: bool = False) -> Array:
        """Return the solution X for a Hermitian W. Both are in the basis of eigenvectors.

        b is given by its logarithm, and must be above every |λ|². That is not checked.
        """
        multipliers = self._multipliers(log_b)
        return W * (multipliers.conj() if adjoint else multipliers)

    def _multipliers(self, log_b: float) -> Array:
        """Return the matrix of 1 / (1 - λᵢ conj(λⱼ) / b)."""
        if self._latest is not None:
            latest_log_b, multipliers = self._latest
            if latest_log_b == log_b:
                return multipliers
        # Dividing before the power is taken avoids underflow and overflow.
        scaled = (self._eigenvalues * np.exp(-log_b / (2 * self._power))) ** self._power
        multipliers = 1 / (1 - np.outer(scaled, scaled.conj()))
        self._latest = (log_b, multipliers)
        return multipliers


def entry_sizes(A: Array, X: Array) -> Array:
    """Return the squared scale g² of each state, as (n,), in the expression X - A X A'.

    For a positive semidefinite X, rounding changes entry (i, j) of it by about EPS gᵢ gⱼ.
    """
    variances = abs(X.diagonal())
    return variances + np.square(A) @ variances


# A solution is computed again if any entry misses its equation by more than this share of its size.
RESIDUAL_TOLERANCE = 1e-11


def solve_lyapunov(A: Array, W: Array) -> Array:
    """Return the X for which X = A X A' + W, for a stable A and a positive semidefinite W.

    All three are (n, n). Raise a `SolverError` if the series does not converge in floating point.
    """
    X = Doubling(A).solve(W)
    with np.errstate(all="ignore"):
        sizes = np.sqrt(entry_sizes(A, X))
        # The last term excuses entries that are about to underflow.
        allowed = RESIDUAL_TOLERANCE * np.outer(sizes, sizes) + NEGLIGIBLE**3
        if (abs(A @ X @ A.T + W - X) <= allowed).all():
            return X

    # The second attempt rotates the states, so they need comparable units. The first answer gives
    # those, unless it is useless.
    if np.isfinite(sizes).all() and sizes.min() > NEGLIGIBLE * sizes.max():
        units = np.sqrt(np.maximum(X.diagonal(), RESIDUAL_TOLERANCE * sizes**2))
    else:
        n = len(A)
        *_, units = balance(A, np.zeros((n, 0)), np.zeros((0, n)))
    return _solve_in_schur_basis(A, W, units)


def _solve_in_schur_basis(A: Array, W: Array, units: Array) -> Array:
    """Solve X = A X A' + W in the Schur basis that A has with its states in these units.

    Squaring moves the eigenvalues of a very non-normal matrix, but not those of a triangular one.
    """
    T, U = scipy.linalg.schur(A * units / units[:, None])
    to_schur = U.T / units
    from_schur = units[:, None] * U
    X = Doubling(T).solve(to_schur @ W @ to_schur.T)
    if not np.isfinite(X).all():
        raise SolverError(
            "a Lyapunov equation has no solution in floating point: the dynamics are too "
            "close to instability, or the numbers overflow"
        )
    return symmetric(from_schur @ X @ from_schur.T)


def finite_gramian(A: Array, W: Array, count: int, rounding: float = 0.0) -> Array:
    """Return the sum of Aᵏ W Aᵏ' for k from 0 to ``count - 1``, in the shape of W.

    The sum is put together from blocks of 1, 2, 4, ... terms, by the binary digits of `count`.

    Parameters
    ----------
    A : ndarray
        The dynamics, as (n, n). They need not be stable.
    W : ndarray
        One symmetric matrix, as (n, n), or a stack of them, as (..., n, n).
    count : int
        The number of terms.
    rounding : float
        The error of one matrix product, relative to its entries. If it is not zero, the diagonal is
        raised by all that rounding could have lost, so that the result errs on the large side.
    """
    total = np.zeros_like(W)
    # `block` is the sum of the first `length` terms, and `power` is A to the power `length`.
    block = W
    length = 1
    power = A
    root_squares = None  # These are the squared entries of the power before this one.
    diagonal = (..., np.arange(len(A)), np.arange(len(A)))

    def delayed(X: Array) -> Array:
        """Return a sum of terms with each of them moved `length` steps later."""
        result = power @ X @ power.T
        if rounding:
            variances = abs(X[diagonal])
            result[diagonal] += rounding * (variances @ np.square(power).T)
            if root_squares is not None:
                # The power has an error of its own, which grows with its exponent.
                carried_variances = variances @ root_squares.T @ root_squares.T
                result[diagonal] += 8 * EPS * length * carried_variances
        return result

    while count:
        count, binary_digit = divmod(count, 2)
        if binary_digit:
            total = block + delayed(total) if total.any() else block
        if count:
            block = block + delayed(block)
            root_squares = np.square(power)
            power = _without_negligible_entries(power @ power)
            length *= 2
    return (total + total.swapaxes(-1, -2)) / 2


def doubled_diagonals(A: Array, W: Array, count: int) -> Array:
    """Return the diagonals of the sums of the first 1, 2, 4, ... terms Aᵏ W Aᵏ', as (count, n)."""
    total = W
    power = A
    diagonals = [total.diagonal()]
    for _ in range(count - 1):
        total = total + power @ total @ power.T
        power = _without_negligible_entries(power @ power)
        diagonals.append(total.diagonal())
    return np.array(diagonals)


def _without_negligible_entries(power: Array) -> Array:
    """Set to zero, in place, the entries that are negligible beside both 1 and the largest."""
    magnitudes = abs(power)
    threshold = NEGLIGIBLE * min(1.0, magnitudes.max(initial=0.0))
    power[magnitudes <= threshold] = 0.0
    return power
