"""Matrix helpers whose results do not depend on the units of the states.

Hot paths call NumPy's LAPACK only. NumPy and SciPy each ship a thread pool, and
alternating between the two makes a 200-state factorisation ten times slower.
"""

import numpy as np
import scipy.linalg

from reachsec.base.types import EPS, Array

# Rounding moves an eigenvalue on the unit circle by less than this.
STABILITY_MARGIN = 1e-12
# Not even single precision explains a correlation above this.
IMPOSSIBLE_CORRELATION = 1.001
# A variance raised this far past what its covariances need no longer distorts the others.
DECOUPLING = 1e6


def symmetric(X: Array) -> Array:
    """The symmetric part of X."""
    return (X + X.T) / 2


def product(M: Array, X: Array) -> Array:
    """M @ X. With one column in M it is a broadcast, which is several times faster."""
    return M * X if M.shape[1] == 1 else M @ X


def dominant(eigenvalues: Array) -> complex:
    """The eigenvalue of largest modulus."""
    return complex(eigenvalues[np.argmax(abs(eigenvalues))]) if eigenvalues.size else 0j


def instability(eigenvalues: Array) -> str | None:
    """Words for the eigenvalue that is not inside the unit circle, if there is one."""
    worst = dominant(eigenvalues)
    return None if abs(worst) < 1 - STABILITY_MARGIN else in_words(worst)


def in_words(eigenvalue: complex) -> str:
    """An eigenvalue and its modulus, for a message."""
    return f"the eigenvalue {format_eigenvalue(eigenvalue)} (modulus {abs(eigenvalue):.6g})"


def is_stable(A: Array) -> bool:
    """Whether every eigenvalue is inside the unit circle."""
    return bool(np.isfinite(A).all()) and instability(np.linalg.eigvals(A)) is None


def format_eigenvalue(value: complex) -> str:
    """An eigenvalue as a user would write it."""
    return f"{value:.6g}" if value.imag else f"{value.real:.6g}"


def is_definite(X: Array) -> bool:
    """Whether a symmetric matrix is positive definite."""
    try:
        return bool(np.isfinite(np.linalg.cholesky(X)).all())
    except np.linalg.LinAlgError:
        return False


def correlation(X: Array) -> tuple[Array, Array]:
    """Split X into s and K with X = diag(s) K diag(s); K has ones or zeros on its diagonal."""
    scale = np.sqrt(np.maximum(np.diag(X), 0))
    divisor = np.where(scale > 0, scale, np.inf)
    return scale, X / divisor / divisor[:, None]


def rank_tolerance(size: int) -> float:
    """Eigenvalues of a correlation matrix below this are rounding, not data."""
    return 8 * size * EPS


def psd_factor(X: Array) -> Array:
    """A factor B with X = B B' and as many columns as X has rank. In doubt, B B' is larger."""
    # A variance too small for its own covariances is rounding, and no unit to measure in.
    # Raising it, like dropping a negative eigenvalue, only ever enlarges X.
    variances, sizes = X.diagonal(), abs(X)
    needed = (sizes * (sizes / np.maximum(np.maximum(sizes, variances), np.finfo(float).tiny))).max(
        1
    )
    rounding = (variances > 0) & (needed > variances * IMPOSSIBLE_CORRELATION**2)
    scale, K = correlation(X + np.diag(DECOUPLING * needed * rounding))
    values, vectors = np.linalg.eigh(K)
    keep = values > rank_tolerance(len(X))
    return scale[:, None] * vectors[:, keep] * np.sqrt(values[keep])


def compressed(factor: Array) -> Array:
    """A factor of the same B B', with no more columns than rows."""
    return np.linalg.qr(factor.T)[1].T


def square_root(X: Array) -> tuple[Array, Array]:
    """The symmetric root of a positive definite X, and its inverse.

    Rotating the Cholesky factor keeps root @ root.T = X in every entry, however the
    rows are scaled; an eigendecomposition would lose the small ones.
    """
    scale, K = correlation(X)
    lower = np.linalg.cholesky(K)
    U, _, Vt = np.linalg.svd(scale[:, None] * lower)
    rotation = (U @ Vt).T
    return scale[:, None] * lower @ rotation, rotation.T @ np.linalg.inv(lower) / scale


def balance(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array, Array]:
    """The system in state units that even out its entries, and those units."""
    n = len(A)
    joint = np.zeros((n + 1, n + 1))
    joint[:n, :n] = A - np.diag(np.diag(A))
    joint[:n, n], joint[n, :n] = np.linalg.norm(B, axis=1), np.linalg.norm(C, axis=0)
    scale = scipy.linalg.lapack.dgebal(joint, scale=1, permute=0)[3]
    scale = scale[:n] / scale[n]
    return A * scale / scale[:, None], B / scale[:, None], C * scale, scale


def orbit(A: Array, start: Array, count: int) -> Array:
    """A^k @ start for k below `count`, with k as the middle axis, in log(count) products."""
    width = start.shape[1]
    columns, power = start, A
    while (missing := count * width - columns.shape[1]) > 0:
        columns = np.hstack([columns, power @ columns[:, :missing]])
        if columns.shape[1] < count * width:
            power = power @ power
    return columns.reshape(len(A), count, width)
