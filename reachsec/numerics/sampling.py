"""Sampling a continuous system, and its noise, with a zero-order hold.

The system dx/dt = A x + B u + w, with white noise w of intensity W and an input that is held over
each sample time dt, becomes x⁺ = F x + G u + v. With integrals over t from 0 to dt,

    F = exp(A dt),    G = ∫ exp(A t) B dt,    cov(v) = R₁ = ∫ exp(A t) W exp(A' t) dt.

Both integrals are read from the exponential of a block matrix, by Van Loan's method. An exponential
is accurate only beside its largest entry, so the states, inputs and noise are rescaled first.
"""

import math

import numpy as np
import scipy.linalg

from reachsec.base.types import Array
from reachsec.numerics.matrices import balancing_scale, symmetric


def discretise(A: Array, B: Array, intensity: Array, dt: float) -> tuple[Array, Array, Array]:
    """Return F, G and R₁ for the sample time dt, in the coordinates of A.

    A, the noise's `intensity`, F and R₁ are (n, n). B and G are (n, inputs).
    """
    # From here on the states are balanced, and time is counted in samples.
    scale = balancing_scale(A)
    covariance_scale = np.outer(scale, scale)
    A = A * scale / scale[:, None] * dt
    B = B / scale[:, None] * dt

    F, G = _sampled_dynamics(A, B)

    intensity = intensity / covariance_scale
    noise_unit = abs(intensity).max()
    if noise_unit == 0:
        noise_unit = 1.0
    R1 = _sampled_noise(A, intensity / noise_unit) * noise_unit * dt

    return F * scale[:, None] / scale, G * scale[:, None], R1 * covariance_scale


def early_effect(A: Array, B: Array, dt: float, shares: Array) -> Array:
    """Return the part of G, as (n, inputs), that is due to the first share of the sample time.

    `shares`, as (inputs,), holds that share for each input. With a share of 1 it is all of G.
    """
    scale = balancing_scale(A)
    A = A * scale / scale[:, None] * dt
    B = B / scale[:, None] * dt

    effect = np.zeros_like(B)
    for share in np.unique(shares):
        has_share = shares == share
        _, while_held = _sampled_dynamics(A * share, B[:, has_share] * share)
        effect[:, has_share] = scipy.linalg.expm(A * (1 - share)) @ while_held
    return effect * scale[:, None]


def _sampled_dynamics(A: Array, B: Array) -> tuple[Array, Array]:
    """Return F and G for a sample time of 1. They are the top rows of exp([[A, B], [0, 0]])."""
    n, input_count = B.shape
    _, exponents = np.frexp(abs(B).max(axis=0, initial=0.0))
    input_units = 2.0**exponents
    held_inputs = np.zeros((input_count, n + input_count))
    exponential = scipy.linalg.expm(np.block([[A, B / input_units], [held_inputs]]))
    return exponential[:n, :n], exponential[:n, n:] * input_units


def _sampled_noise(A: Array, intensity: Array) -> Array:
    """Return R₁ for a sample time of 1.

    Van Loan's exponential holds exp(-A), which overflows for a stiff A. So it is taken over a step
    that is short beside the dynamics, and that step is then doubled up to a whole sample.
    """
    n = len(A)
    _, norm_exponent = math.frexp(np.linalg.norm(A, 1))
    doublings = max(0, norm_exponent)

    van_loan = np.block([[-A, intensity], [np.zeros((n, n)), A.T]])
    exponential = scipy.linalg.expm(van_loan / 2**doublings)
    transition = exponential[n:, n:].T
    R1 = transition @ exponential[:n, n:]
    for _ in range(doublings):
        R1 = R1 + transition @ R1 @ transition.T
        transition = transition @ transition
    return symmetric(R1)
