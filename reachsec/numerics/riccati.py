"""The steady Kalman predictor."""

import contextlib
from collections.abc import Iterator

import numpy as np
import scipy.linalg

from reachsec.base.types import Array
from reachsec.errors import SolverError
from reachsec.numerics.lyapunov import MAX_DOUBLINGS, solve_lyapunov
from reachsec.numerics.matrices import balance, is_definite, is_stable, symmetric

# Newton's method doubles its digits, so a step this small leaves an error near rounding.
NEWTON_SETTLED = 1e-9
NEWTON_STEPS = 40


def error_covariance(F: Array, C: Array, L: Array, R1: Array, R2: Array) -> Array:
    """Steady attack-free covariance: P = (F - LC) P (F - LC)' + R1 + L R2 L'."""
    return solve_lyapunov(F - L @ C, R1 + L @ R2 @ L.T)


def kalman_gain(F: Array, C: Array, R1: Array, R2: Array) -> Array | None:
    """L = F P C' (C P C' + R2)⁻¹ with F - LC stable, or None if there is no such gain."""

    def gain(P: Array) -> Array:
        return np.linalg.solve(C @ P @ C.T + R2, C @ P @ F.T).T

    with np.errstate(all="ignore"):
        for P in _riccati_estimates(F, C, R1, R2):
            with contextlib.suppress(np.linalg.LinAlgError, SolverError):
                for _ in range(NEWTON_STEPS):
                    if not is_stable(F - (L := gain(P)) @ C):
                        break
                    previous, P = P, error_covariance(F, C, L, R1, R2)
                    if (abs(np.diag(P - previous)) <= NEWTON_SETTLED * np.diag(P)).all():
                        return L
                else:
                    return L
    return None


def _riccati_estimates(F: Array, C: Array, R1: Array, R2: Array) -> Iterator[Array]:
    """Solutions to polish: by doubling, which is fast, and then by SciPy, which is general."""
    if is_definite(R2):
        with contextlib.suppress(np.linalg.LinAlgError):
            yield _by_doubling(F.T, C.T @ np.linalg.solve(R2, C), R1)
    F, _, C, scale = balance(F, np.sqrt(np.diag(R1))[:, None], C)
    units = np.outer(scale, scale)
    with contextlib.suppress(np.linalg.LinAlgError, ValueError):
        yield units * scipy.linalg.solve_discrete_are(F.T, C.T, symmetric(R1 / units), R2)


def _by_doubling(A: Array, G: Array, H: Array) -> Array:
    """The structure-preserving doubling algorithm for H = A' H (I + G H)⁻¹ A + H₀."""
    n = len(A)
    for _ in range(MAX_DOUBLINGS):
        solved = np.linalg.solve(np.eye(n) + G @ H, np.hstack([A, G]))
        step = A.T @ H @ solved[:, :n]
        A, G, H = A @ solved[:, :n], symmetric(G + A @ solved[:, n:] @ A.T), symmetric(H + step)
        if not (abs(np.diag(step)) > NEWTON_SETTLED**1.5 * np.diag(H)).any():
            break
    return H
