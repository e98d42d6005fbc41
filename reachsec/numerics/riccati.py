"""The steady Kalman predictor."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from reachsec.base.types import Array
from reachsec.errors import SolverError
from reachsec.numerics.lyapunov import MAX_DOUBLINGS, solve_lyapunov
from reachsec.numerics.matrices import balance, is_definite, is_stable, symmetric

# Newton's method doubles its digits, so a step this small leaves an error near rounding.
NEWTON_SETTLED = 1e-9
NEWTON_STEPS = 40
# Where rounding keeps it from settling, the variances must still be steady to this.
NEWTON_STALLED = 1e-6
# An innovation form has P = 0, which comes out as this share of the process noise.
VANISHING = 1e-18


class NoiseFactors(NamedTuple):
    """Correlated noise, as ``v = process @ g`` and ``η = sensor @ g`` for a standard normal g."""

    process: Array
    sensor: Array


def error_covariance(F: Array, C: Array, L: Array, noise: NoiseFactors) -> Array:
    """Steady attack-free covariance: P = (F - LC) P (F - LC)' + cov(v - L η)."""
    drive = noise.process - L @ noise.sensor
    return solve_lyapunov(F - L @ C, drive @ drive.T)


def residual_covariance(C: Array, P: Array, noise: NoiseFactors) -> Array:
    """Σ = C P C' + R₂, for an error of covariance P."""
    return symmetric(C @ P @ C.T + noise.sensor @ noise.sensor.T)


def predictor_gain(F: Array, C: Array, P: Array, noise: NoiseFactors) -> Array:
    """L = (F P C' + S) Σ⁻¹, which makes the next error least when this one has covariance P."""
    cross = C @ P @ F.T + noise.sensor @ noise.process.T
    return np.linalg.solve(residual_covariance(C, P, noise), cross).T


def kalman_gain(F: Array, C: Array, noise: NoiseFactors) -> Array | None:
    """The `predictor_gain` of its own P with F - LC stable, or None if none is verified."""
    floor = VANISHING * np.square(noise.process).sum(1)
    with np.errstate(all="ignore"):
        for P in _riccati_estimates(F, C, noise):
            with contextlib.suppress(np.linalg.LinAlgError, SolverError):
                for step in range(1, NEWTON_STEPS + 1):
                    if not is_stable(F - (L := predictor_gain(F, C, P, noise)) @ C):
                        break
                    previous, P = P, error_covariance(F, C, L, noise)
                    tolerance = NEWTON_SETTLED if step < NEWTON_STEPS else NEWTON_STALLED
                    if (abs(np.diag(P - previous)) <= tolerance * np.diag(P) + floor).all():
                        return L
    return None


def _riccati_estimates(F: Array, C: Array, noise: NoiseFactors) -> Iterator[Array]:
    """Solutions to polish: by doubling, which is fast, and then by SciPy, which is general."""
    process, sensor = noise
    if is_definite(R2 := sensor @ sensor.T):
        with contextlib.suppress(np.linalg.LinAlgError):
            # What the reading reveals of v goes into the dynamics, and the rest is independent.
            revealed = np.linalg.solve(R2, sensor @ process.T).T
            F, process = F - revealed @ C, process - revealed @ sensor
            yield _by_doubling(F.T, C.T @ np.linalg.solve(R2, C), process @ process.T)
    F, process, C, scale = balance(F, process, C)
    with contextlib.suppress(np.linalg.LinAlgError, ValueError):
        R1, S = symmetric(process @ process.T), process @ sensor.T
        yield np.outer(scale, scale) * scipy.linalg.solve_discrete_are(F.T, C.T, R1, R2, s=S)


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
