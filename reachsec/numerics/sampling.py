"""Sampling a continuous system, and its noise, with a zero-order hold."""

import math

import numpy as np
import scipy.linalg

from reachsec.base.types import Array
from reachsec.numerics.matrices import symmetric


def sampled(A: Array, B: Array, intensity: Array, dt: float) -> tuple[Array, Array, Array]:
    """F, G and the noise covariance of one sample.

    The exponential is accurate only beside its largest entry, so the states are balanced first.
    Van Loan's exponential holds exp(-A dt), which overflows for a stiff A, so it is taken over a
    short step that is then doubled.
    """
    n, inputs = B.shape
    scale = scipy.linalg.lapack.dgebal(A, scale=1, permute=0)[3]
    A, B = A * scale / scale[:, None] * dt, B / scale[:, None] * dt
    units = 2.0 ** np.frexp(abs(B).max(0, initial=0.0))[1]
    held = scipy.linalg.expm(np.block([[A, B / units], [np.zeros((inputs, n + inputs))]]))[:n]
    intensity = intensity / np.outer(scale, scale)
    size = abs(intensity).max() or 1.0
    doublings = max(0, math.frexp(np.linalg.norm(A, 1))[1])
    joint = np.block([[-A, intensity / size], [np.zeros((n, n)), A.T]])
    exponential = scipy.linalg.expm(joint / 2**doublings)
    step = exponential[n:, n:].T
    R1 = step @ exponential[:n, n:]
    for _ in range(doublings):
        R1, step = R1 + step @ R1 @ step.T, step @ step
    held *= scale[:, None]
    return (
        held[:, :n] / scale,
        held[:, n:] * units,
        symmetric(R1) * size * dt * np.outer(scale, scale),
    )
