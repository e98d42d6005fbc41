"""Sampling, the Kalman gain and the reach along the output, in 80 digits.

The plants have one sensor. Matrices are NumPy arrays of mpmath's numbers, as `exact` makes them.
"""

import mpmath as mp
import numpy as np
import scipy.stats

mp.mp.dps = 80


def exact(X):
    """Return a matrix of floats as one of mpmath's numbers, with no rounding."""
    floats = np.atleast_2d(np.asarray(X, dtype=float))
    return np.vectorize(mp.mpf, otypes=[object])(floats)


def _inverse(X):
    inverse = mp.inverse(mp.matrix(X.tolist()))
    return np.array(inverse.tolist(), dtype=object)


def _triangular_factor(X):
    _, R = mp.qr(mp.matrix(X.tolist()), mode="skinny")
    return np.array(R.tolist(), dtype=object)


def sampled(A, intensity, dt):
    """Return F and the covariance R₁ of a continuous plant that is sampled every dt.

    Both come from Taylor series over a very short step, which is then doubled up to dt.
    """
    halvings = 12 + max(0, int(np.log2(abs(A).sum() * dt)))
    A = exact(A)
    step = mp.mpf(dt) / 2**halvings
    F_term = exact(np.eye(len(A)))
    R_term = exact(intensity) * step
    F = F_term
    R = R_term
    for k in range(1, 14):
        F_term = A @ F_term * (step / k)
        product = A @ R_term
        R_term = (product + product.T) * (step / (k + 1))
        F = F + F_term
        R = R + R_term
    for _ in range(halvings):
        R = R + F @ R @ F.T
        F = F @ F
    return F, R


def kalman_gain(F, C, R1, R2):
    """Return the Kalman predictor's gain, by the doubling algorithm for its Riccati equation."""
    identity = exact(np.eye(len(F)))
    A = F.T
    G = C.T @ C / R2
    P = R1
    while abs(A).max() > 1e-25:
        inverse = _inverse(identity + G @ P)
        P = P + A.T @ P @ inverse @ A
        G = G + A @ inverse @ G @ A.T
        A = A @ inverse @ A
    return F @ P @ C.T / ((C @ P @ C.T).item() + R2)


def residual_variance(F, C, L, R1, R2):
    """Return the attack-free variance of the residual, by doubling its Lyapunov series."""
    A = F - L @ C
    P = R1 + L @ L.T * R2
    while abs(A).max() > 1e-25:
        P = P + A @ P @ A.T
        A = A @ A
    return (C @ P @ C.T).item() + R2


def _contracting_basis(F, C):
    """Return a triangular factor of the observability Gramian, or None if F is not stable."""
    factor = C
    power = F
    regulariser = exact(1e-40 * np.eye(len(F)))
    for _ in range(40):
        factor = _triangular_factor(np.vstack([factor, factor @ power, regulariser]))
        power = power @ power
        if not 1e-30 < abs(power).max() < 1e60:
            break
    return None if abs(power).max() > 1e-30 else factor


def reach(F, C, L, variance, noise_factor, rate=0.01):
    """Return the error's reach along the output under a chi-squared detector, or inf.

    The series is summed in double precision, in a basis found in 80 digits where F contracts.
    """
    to_basis = _contracting_basis(F, C)
    if to_basis is None:
        return np.inf
    from_basis = _inverse(to_basis)
    attack_factor = L * mp.sqrt(variance * scipy.stats.chi2.isf(rate, 1))
    A = (to_basis @ F @ from_basis).astype(float)
    B = (to_basis @ np.hstack([attack_factor, noise_factor])).astype(float)
    rows = (C @ from_basis).astype(float)

    # The series is summed in blocks of 1024 terms.
    for _ in range(10):
        rows = np.vstack([rows, rows @ A])
        A = A @ A
    total = 0.0
    while abs(rows).max() > 1e-14:
        gains = rows @ B
        total += abs(gains[:, 0]).sum()
        total += np.linalg.norm(gains[:, 1:], axis=1).sum()
        rows = rows @ A
    return total
