"""The steady Kalman predictor, and the covariances of any observer.

The plant is x⁺ = F x + v and y = C x + η, with n states and m sensors. The process noise v has the
covariance R₁, the sensor noise η has R₂, and S = E[v η']. An observer with the gain L has the
error e⁺ = (F - L C) e + v - L η, of covariance P, and the residual r = C e + η, of covariance Σ.
Throughout, F and P are (n, n), C is (m, n), L is (n, m) and Σ is (m, m).

The Kalman gain makes P least, and that P solves the discrete algebraic Riccati equation. Here the
equation is solved roughly, by doubling or else by SciPy. Newton's method then polishes the answer,
and verifies that it has settled and that the observer is stable.

`scipy.linalg.solve_discrete_are` is not enough by itself. It loses digits on a badly scaled plant,
and gives no sign of that.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from reachsec.base.types import Array
from reachsec.errors import SolverError
from reachsec.numerics.lyapunov import MAX_DOUBLINGS, solve_lyapunov
from reachsec.numerics.matrices import (
    balance,
    is_definite,
    is_stable,
    reached_nodes,
    solve_covariance,
    symmetric,
)


class NoiseFactors(NamedTuple):
    """The process and sensor noise, as mixtures of independent standard normal sources g.

    The two may share sources, and are then correlated.

    Attributes
    ----------
    process : ndarray
        The factor for which ``v = process @ g``, as (n, sources).
    sensor : ndarray
        The factor for which ``η = sensor @ g``, as (m, sources).
    """

    process: Array
    sensor: Array


def error_covariance(F: Array, C: Array, L: Array, noise: NoiseFactors) -> Array:
    """Return the steady covariance P, as (n, n), of a stable observer's error without an attack.

    It solves P = (F - L C) P (F - L C)' + cov(v - L η).
    """
    error_noise = noise.process - L @ noise.sensor
    return solve_lyapunov(F - L @ C, error_noise @ error_noise.T)


def residual_covariance(C: Array, P: Array, noise: NoiseFactors) -> Array:
    """Return the residual's covariance Σ = C P C' + R₂, as (m, m), for an error of covariance P."""
    return symmetric(C @ P @ C.T + noise.sensor @ noise.sensor.T)


def predictor_gain(F: Array, C: Array, P: Array, noise: NoiseFactors) -> Array:
    """Return the gain L = (F P C' + S) Σ⁻¹, as (n, m).

    This gain makes the next error least, if the present one has the covariance P.
    """
    cross_covariance = C @ P @ F.T + noise.sensor @ noise.process.T
    return solve_covariance(residual_covariance(C, P, noise), cross_covariance).T


def kalman_gain(F: Array, C: Array, noise: NoiseFactors) -> Array | None:
    """Return the steady Kalman predictor's gain L, as (n, m), or None if none can be verified.

    The gain makes F - L C stable, and is the `predictor_gain` of its own `error_covariance`.
    """
    # A stable state that no noise reaches has no error, and so no gain. Rounding would leave it
    # both, and Newton's method cannot settle on a variance that is nothing but rounding.
    is_noisy = reached_nodes(F != 0, np.count_nonzero(noise.process, axis=1) > 0)
    if is_noisy.all() or not is_stable(F[np.ix_(~is_noisy, ~is_noisy)]):
        return _verified_gain(F, C, noise)

    L = np.zeros(C.T.shape)
    if is_noisy.any():
        noisy_part = NoiseFactors(noise.process[is_noisy], noise.sensor)
        noisy_gain = _verified_gain(F[np.ix_(is_noisy, is_noisy)], C[:, is_noisy], noisy_part)
        if noisy_gain is None:
            return None
        L[is_noisy] = noisy_gain
    return L


def _verified_gain(F: Array, C: Array, noise: NoiseFactors) -> Array | None:
    """Return the gain from the first estimate of P that Newton's method settles on, or None."""
    with np.errstate(all="ignore"):
        for P in _riccati_estimates(F, C, noise):
            with contextlib.suppress(np.linalg.LinAlgError, SolverError):
                L = _polished_gain(F, C, P, noise)
                if L is not None:
                    return L
    return None


# Newton's method is given up after this many steps.
NEWTON_STEPS = 40

# It doubles its digits at each step, so a relative change this small leaves an error near rounding.
NEWTON_SETTLED = 1e-9

# Where rounding keeps it from settling, the variances must still be steady to this at the end.
NEWTON_STALLED = 1e-6

# A model in innovation form has P = 0, which comes out as this share of the process noise.
VANISHING_VARIANCE = 1e-18


def _polished_gain(F: Array, C: Array, P: Array, noise: NoiseFactors) -> Array | None:
    """Return the Kalman gain by Newton's method from an estimate of P, or None if that fails.

    Each step takes the best gain for the present P, and then that gain's true P.
    """
    variance_floor = VANISHING_VARIANCE * np.square(noise.process).sum(axis=1)
    for step in range(1, NEWTON_STEPS + 1):
        L = predictor_gain(F, C, P, noise)
        if not is_stable(F - L @ C):
            return None
        previous_variances = P.diagonal()
        P = error_covariance(F, C, L, noise)

        changes = abs(P.diagonal() - previous_variances)
        tolerance = NEWTON_SETTLED if step < NEWTON_STEPS else NEWTON_STALLED
        if (changes <= tolerance * P.diagonal() + variance_floor).all():
            return L
    return None


def _riccati_estimates(F: Array, C: Array, noise: NoiseFactors) -> Iterator[Array]:
    """Yield estimates of P: by doubling, which is fast, and then by SciPy, which is more general.

    Doubling needs a definite R₂. A method that fails yields nothing.
    """
    process, sensor = noise
    R2 = sensor @ sensor.T
    if is_definite(R2):
        with contextlib.suppress(np.linalg.LinAlgError):
            # The part of v that the reading reveals, S R₂⁻¹ η, goes into the dynamics. The rest is
            # independent of η, and the equation keeps its solution.
            revealed = solve_covariance(R2, sensor @ process.T).T
            F = F - revealed @ C
            process = process - revealed @ sensor
            information = C.T @ solve_covariance(R2, C)
            yield _solve_by_doubling(F.T, information, process @ process.T)

    F, process, C, scale = balance(F, process, C)
    with contextlib.suppress(np.linalg.LinAlgError, ValueError):
        R1 = symmetric(process @ process.T)
        S = process @ sensor.T
        balanced_P = scipy.linalg.solve_discrete_are(F.T, C.T, R1, R2, s=S)
        yield np.outer(scale, scale) * balanced_P


def _solve_by_doubling(A: Array, G: Array, H: Array) -> Array:
    """Solve X = A' X (I + G X)⁻¹ A + H by the structure-preserving doubling algorithm.

    Each round replaces A, G and H by those of two steps of the Riccati recursion, so H tends to X.
    """
    n = len(A)
    # This is well below Newton's tolerance, so that one step of his method is usually enough.
    tolerance = NEWTON_SETTLED**1.5
    for _ in range(MAX_DOUBLINGS):
        solved = np.linalg.solve(np.eye(n) + G @ H, np.hstack([A, G]))
        solved_A = solved[:, :n]
        solved_G = solved[:, n:]
        increment = A.T @ H @ solved_A
        H = symmetric(H + increment)
        G = symmetric(G + A @ solved_G @ A.T)
        A = A @ solved_A
        is_changing = abs(increment.diagonal()) > tolerance * H.diagonal()
        if not is_changing.any():
            break
    return H
