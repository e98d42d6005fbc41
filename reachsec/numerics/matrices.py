"""Small matrix tools: tests of stability, factors of covariances, balancing and powers.

Their results do not depend on the units of the states. A covariance is split into its standard
deviations and its correlations before it is factored, so that a state in millimetres is not taken
for rounding beside one in kilometres.

Hot paths call only NumPy's LAPACK. NumPy and SciPy each ship a thread pool, and alternating
between the two makes a factorisation with 200 states ten times slower.
"""

import numpy as np
import scipy.linalg

from reachsec.base.types import EPS, Array


def symmetric(X: Array) -> Array:
    """Return the symmetric part of X, as (n, n), which removes the asymmetry of rounding."""
    return (X + X.T) / 2


def product(M: Array, X: Array) -> Array:
    """Return M X, for M as (rows, k) and X as (k, columns).

    If k is 1, this is done by broadcasting, which is several times faster than ``M @ X``.
    """
    return M * X if M.shape[1] == 1 else M @ X


def orbit(A: Array, start: Array, count: int) -> Array:
    """Return Aᵏ S for k from 0 to ``count - 1``, as (n, count, width), where S is `start`.

    A is (n, n), and S is (n, width). Each round multiplies all the terms so far by one power of A,
    which doubles their number, so it takes only about 2 log₂(count) products.

    `scan.linear_scan` with zero pushes gives the same terms, but it is built for a record of
    pushes, and has time as its first axis. Here ``reshape(n, -1)`` gives [S, A S, A² S, ...]
    without a copy, which is the factor of a Gramian that most callers want.
    """
    width = start.shape[1]
    column_count = count * width
    columns = start
    power = A
    while columns.shape[1] < column_count:
        missing = column_count - columns.shape[1]
        columns = np.hstack([columns, power @ columns[:, :missing]])
        if columns.shape[1] < column_count:
            power = power @ power
    return columns.reshape(len(A), count, width)


def reached_nodes(links: Array, seeds: Array) -> Array:
    """Return a mask of the nodes reached from the seeds, if ``links[i, j]`` leads from j to i."""
    reached = seeds.copy()
    frontier = seeds
    while frontier.any() and not reached.all():
        frontier = links[:, frontier].any(axis=1) & ~reached
        reached |= frontier
    return reached


def dominant_eigenvalue(eigenvalues: Array) -> complex:
    """Return the eigenvalue of largest modulus, or 0 if there is none."""
    if not eigenvalues.size:
        return 0j
    return complex(eigenvalues[np.argmax(abs(eigenvalues))])


# Rounding moves an eigenvalue on the unit circle by less than this.
STABILITY_MARGIN = 1e-12


def instability(eigenvalues: Array) -> str | None:
    """Return None if all eigenvalues are inside the unit circle, or else words for the largest."""
    largest = dominant_eigenvalue(eigenvalues)
    if abs(largest) < 1 - STABILITY_MARGIN:
        return None
    return describe_eigenvalue(largest)


def is_stable(A: Array) -> bool:
    """Return whether A, as (n, n), is finite and has every eigenvalue inside the unit circle."""
    if not np.isfinite(A).all():
        return False
    return instability(np.linalg.eigvals(A)) is None


def describe_eigenvalue(eigenvalue: complex) -> str:
    """Return words such as "the eigenvalue -1.5 (modulus 1.5)", for a message."""
    return f"the eigenvalue {format_eigenvalue(eigenvalue)} (modulus {abs(eigenvalue):.6g})"


def format_eigenvalue(value: complex) -> str:
    """Return an eigenvalue as text, to six digits, and without an imaginary part if it is real."""
    return f"{value:.6g}" if value.imag else f"{value.real:.6g}"


def is_definite(X: Array) -> bool:
    """Return whether a symmetric matrix, as (n, n), is finite and positive definite."""
    try:
        cholesky_factor = np.linalg.cholesky(X)
    except np.linalg.LinAlgError:
        return False
    return bool(np.isfinite(cholesky_factor).all())


def correlation(X: Array) -> tuple[Array, Array]:
    """Split a covariance into its standard deviations s, as (n,), and correlations K, as (n, n).

    Then X = diag(s) K diag(s). The row and column of K are zero where a variance is not positive.
    """
    deviations = np.sqrt(np.maximum(np.diag(X), 0))
    divisors = np.where(deviations > 0, deviations, np.inf)
    return deviations, X / divisors / divisors[:, None]


def solve_covariance(X: Array, right_side: Array) -> Array:
    """Return X⁻¹ times a matrix, as (n, k), for a covariance X, as (n, n), of signals in any units.

    Elimination pivots on the largest entry of each column, which is stable only if the rows are in
    like units. So each row is first divided by its standard deviation. It raises LinAlgError if X
    is singular.
    """
    deviations = np.sqrt(abs(X.diagonal()))[:, None]
    if np.count_nonzero(deviations) < len(X):
        raise np.linalg.LinAlgError("a variance is zero")
    return np.linalg.solve(X / deviations, right_side / deviations)


def rank_tolerance(size: int) -> float:
    """Return the level below which an eigenvalue of a correlation matrix of this size is zero."""
    return 8 * size * EPS


def psd_factor(X: Array) -> Array:
    """Return a factor B, as (n, rank), with X = B B', for a positive semidefinite X, as (n, n).

    Where rounding has left X slightly indefinite, B B' errs on the side of being larger: a
    negative eigenvalue is dropped, and a variance that is too small is raised.
    """
    deviations, correlations = correlation(X + np.diag(_variance_repairs(X)))
    eigenvalues, eigenvectors = np.linalg.eigh(correlations)
    is_kept = eigenvalues > rank_tolerance(len(X))
    return deviations[:, None] * eigenvectors[:, is_kept] * np.sqrt(eigenvalues[is_kept])


# Not even single precision explains a correlation above this.
IMPOSSIBLE_CORRELATION = 1.001

# A variance that is raised to this many times what it needs no longer distorts the others.
DECOUPLING = 1e6


def _variance_repairs(X: Array) -> Array:
    """Return what to add to each variance, as (n,). It is zero for a true covariance.

    Every covariance has Xᵢᵢ ≥ Xᵢⱼ² / Xⱼⱼ. A positive variance that falls short of this is only
    rounding, and its root would be no fit unit in which to measure correlations.
    """
    variances = X.diagonal()
    magnitudes = abs(X)
    # Xⱼⱼ may itself be rounding, so it counts for no less than |Xᵢⱼ|.
    divisors = np.maximum(np.maximum(magnitudes, variances), np.finfo(float).tiny)
    needed = (magnitudes * (magnitudes / divisors)).max(axis=1)
    is_rounding = (variances > 0) & (needed > variances * IMPOSSIBLE_CORRELATION**2)
    return np.where(is_rounding, DECOUPLING * needed, 0.0)


def compressed(factor: Array) -> Array:
    """Return a factor with the same B B' as this one, as (n, k), but with at most n columns."""
    _, triangle = np.linalg.qr(factor.T)
    return triangle.T


def square_root(X: Array) -> tuple[Array, Array]:
    """Return the symmetric square root of a positive definite X, and its inverse, as (n, n).

    The root is the Cholesky factor, rotated until it is symmetric. That keeps root @ root.T = X in
    every entry, however the rows are scaled. An eigendecomposition would lose the small entries.
    """
    deviations, correlations = correlation(X)
    unit_factor = np.linalg.cholesky(correlations)
    cholesky_factor = deviations[:, None] * unit_factor
    U, _, Vt = np.linalg.svd(cholesky_factor)
    rotation = (U @ Vt).T
    root = cholesky_factor @ rotation
    inverse_root = rotation.T @ np.linalg.inv(unit_factor) / deviations
    return root, inverse_root


def balancing_scale(A: Array) -> Array:
    """Return powers of two s, as (n,), that balance A, as (n, n).

    In diag(s)⁻¹ A diag(s), each row has about the norm of the column with its index.
    """
    _, _, _, scale, _ = scipy.linalg.lapack.dgebal(A, scale=1, permute=0)
    return scale


def balance(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array, Array]:
    """Return A, B and C in units of the states that even out their entries, and those units.

    A is (n, n), B is (n, inputs) and C is (outputs, n). B and C may be empty. The units s, as
    (n,), are powers of two, so the change causes no rounding. The given state is s times the
    balanced one.
    """
    n = len(A)
    # All inputs and outputs count as one more state. No change of units alters the diagonal.
    couplings = np.zeros((n + 1, n + 1))
    couplings[:n, :n] = A - np.diag(np.diag(A))
    couplings[:n, n] = np.linalg.norm(B, axis=1)
    couplings[n, :n] = np.linalg.norm(C, axis=0)
    joint_scale = balancing_scale(couplings)
    scale = joint_scale[:n] / joint_scale[n]
    return A * scale / scale[:, None], B / scale[:, None], C * scale, scale
