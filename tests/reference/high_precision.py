"""Sampling, the Kalman gain and the reach along the output, in 80 digits."""

import mpmath as mp
import numpy as np
import scipy.stats

mp.mp.dps = 80


def exact(X):
    return np.vectorize(mp.mpf, otypes=[object])(np.atleast_2d(np.asarray(X, dtype=float)))


def _through(function, X):
    return np.array(function(mp.matrix(X.tolist())).tolist(), dtype=object)


def sampled(A, intensity, dt):
    """F and R₁, from a very short step that is doubled."""
    halvings = 12 + max(0, int(np.log2(abs(A).sum() * dt)))
    A, step = exact(A), mp.mpf(dt) / 2**halvings
    F = term = exact(np.eye(len(A)))
    R = part = exact(intensity) * step
    for k in range(1, 14):
        term, moved = A @ term * (step / k), A @ part
        part = (moved + moved.T) * (step / (k + 1))
        F, R = F + term, R + part
    for _ in range(halvings):
        F, R = F @ F, R + F @ R @ F.T
    return F, R


def kalman_gain(F, C, R1, R2):
    A, G, H, identity = F.T, C.T @ C / R2, R1, exact(np.eye(len(F)))
    while abs(A).max() > 1e-25:
        inverse = _through(mp.inverse, identity + G @ H)
        A, G, H = A @ inverse @ A, G + A @ inverse @ G @ A.T, H + A.T @ H @ inverse @ A
    return F @ H @ C.T / ((C @ H @ C.T).item() + R2)


def residual_variance(F, C, L, R1, R2):
    A, P = F - L @ C, R1 + L @ L.T * R2
    while abs(A).max() > 1e-25:
        A, P = A @ A, P + A @ P @ A.T
    return (C @ P @ C.T).item() + R2


def reach(F, C, L, variance, noise_factor, rate=0.01):
    """The sum of the support's series, or inf.

    It is summed in double precision, in a basis found in 80 digits where F is a contraction.
    """
    n, rows, power = len(F), C, F
    for _ in range(40):  # a triangular factor of the observability Gramian
        stacked = np.vstack([rows, rows @ power, exact(1e-40 * np.eye(n))])
        rows, power = _through(lambda M: mp.qr(M, mode="skinny")[1], stacked), power @ power
        if not 1e-30 < abs(power).max() < 1e60:
            break
    if abs(power).max() > 1e-30:
        return np.inf
    back = _through(mp.inverse, rows)
    forged = L * mp.sqrt(variance * scipy.stats.chi2.isf(rate, 1))
    A, z, B = (
        (x).astype(float)
        for x in (rows @ F @ back, C @ back, rows @ np.hstack([forged, noise_factor]))
    )
    for _ in range(10):
        z, A = np.vstack([z, z @ A]), A @ A
    total = 0.0
    while abs(z).max() > 1e-14:
        gains = z @ B
        total = total + abs(gains[:, 0]).sum() + np.linalg.norm(gains[:, 1:], axis=1).sum()
        z = z @ A
    return total
