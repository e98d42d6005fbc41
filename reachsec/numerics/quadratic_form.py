"""The distribution of a weighted sum of chi-squared variables.

The sum is Q = Σ wᵢ zᵢ², for independent standard normal zᵢ and weights wᵢ ≥ 0. For example, ‖v‖²
for a Gaussian v is such a sum, and its weights are the eigenvalues of the covariance of v.

The distribution has no closed form, but its moment generating function does, and is
M(s) = Π (1 - 2 wᵢ s)^(-1/2). Inverting that Laplace transform gives

    P(Q > q) = 1 / (2πi) ∫ M(s) exp(-s q) / s ds

along a contour that passes to the right of the pole at 0. One that passes to the left gives
-P(Q ≤ q). The contour here is a hyperbola through the saddle point of the integrand, where little
cancels, so that even a very small tail keeps its relative accuracy.
"""

from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.special

from reachsec.base.types import EPS, Array


def exceedance(weights: Array, x: float) -> float:
    """Return P(Q > x), however small it is, for weights, as (terms,), that are not all zero."""
    weights = _significant(weights)
    upper_bound = scipy.special.chdtrc(len(weights), x / weights.max())
    if upper_bound == 0:  # Even the bound underflows.
        return 0.0

    mean = weights.sum()
    standard_deviation = np.sqrt(2) * np.linalg.norm(weights)
    if x > mean + standard_deviation:
        upper_tail = _tail(weights, x, is_upper=True)
        return float(np.exp(upper_tail.log_probability))
    lower_tail = _tail(weights, x, is_upper=False)
    return float(-np.expm1(lower_tail.log_probability))


# The upper tail's contour loses digits towards the median, so it is used only below this share.
UPPER_TAIL = 0.15

# Quantiles are rounded up by this share, which covers the error of the integration.
QUANTILE_MARGIN = 1e-10


def level_exceeded(weights: Array, share: float) -> float:
    """Return the level that Q exceeds with the probability `share`, rounded up.

    The weights are (terms,), and the level is 0 if they are all zero. It is found by Newton's
    method on the logarithms of the level and of the tail, which is kept inside a bracket.
    """
    weights = _significant(weights)
    if not weights.size:
        return 0.0
    is_upper = share < UPPER_TAIL
    share = min(share, 1 - EPS)
    wanted_log_tail = np.log(share if is_upper else 1 - share)

    # Q is at least its largest term, and at most what it would be if all weights were the largest.
    low, high = weights.max() * scipy.special.chdtri([1, len(weights)], share)
    level = np.clip(_approximate_level(weights, share), low, high)
    while high > low * (1 + QUANTILE_MARGIN / 10):
        tail = _tail(weights, level, is_upper)
        # As the level rises, the upper tail falls and the lower one grows.
        slope = -tail.hazard * level if is_upper else tail.hazard * level
        log_step = (wanted_log_tail - tail.log_probability) / slope
        if log_step > 0:
            low = level
        else:
            high = level

        level *= np.exp(np.clip(log_step, -5, 5))
        if abs(log_step) < 1e-7:  # The error that is left is about the square of this.
            break
        if not low < level < high:
            level = np.sqrt(low) * np.sqrt(high)
    return float(level * (1 + QUANTILE_MARGIN))


def _significant(weights: Array) -> Array:
    """Return the weights that are more than rounding beside the largest."""
    return weights[weights > EPS * weights.max(initial=0.0)]


def _approximate_level(weights: Array, share: float) -> float:
    """Return the level for the scaled chi-squared variable that has the mean and variance of Q."""
    largest = weights.max()
    relative_weights = weights / largest
    scale = largest * np.sum(relative_weights**2) / np.sum(relative_weights)
    degrees_of_freedom = weights.sum() / scale
    return scale * scipy.special.chdtri(degrees_of_freedom, share)


class _Tail(NamedTuple):
    """The logarithm of a tail's probability, and the density at its edge over that probability."""

    log_probability: float
    hazard: float


# The trapezoid rule has its nodes this far apart in the contour's parameter. The integrand is
# analytic and decays doubly exponentially, so this gives about twelve digits.
NODE_SPACING = 0.07

# Only the upper half of the contour is needed, since the lower half is its mirror image.
NODES = np.arange(0, 6, NODE_SPACING)

# The contour leaves the saddle point upwards and bends to the right, where exp(-s) is small. These
# are its offsets from that point, in units of the saddle's width.
CONTOUR = 0.5 * (np.cosh(NODES) - 1) + 1j * np.sinh(NODES)

# This is ds at each node: the derivative of the contour, times the node's weight in the rule.
CONTOUR_STEPS = (0.5 * np.sinh(NODES) + 1j * np.cosh(NODES)) * NODE_SPACING
CONTOUR_STEPS[0] /= 2


def _tail(weights: Array, level: float, is_upper: bool) -> _Tail:
    """Return the tail of Q above a level, or the one below it, by the contour integral."""
    weights = weights / level  # From here on the level is 1.
    saddle = _saddle_point(weights, is_upper)

    # M(saddle + offset) / M(saddle) is the product of (1 - rate offset)^(-1/2) over these rates.
    rates = 2 * weights / (1 - 2 * weights * saddle)
    curvature = rates @ rates / 2 + saddle**-2
    width = 1 / np.sqrt(curvature)
    offsets = width * CONTOUR

    # The logarithm of each 1 - rate offset is taken in real arithmetic, as (nodes, terms).
    real_parts = 1 - np.outer(offsets.real, rates)
    imaginary_parts = np.outer(-offsets.imag, rates)
    log_moduli = np.log(real_parts**2 + imaginary_parts**2).sum(axis=1) / 2
    phases = np.arctan2(imaginary_parts, real_parts).sum(axis=1)
    log_products = log_moduli + 1j * phases

    # Both integrals are relative to M(s) exp(-s) at the saddle point, which may underflow.
    density_terms = np.exp(-log_products / 2 - offsets) * CONTOUR_STEPS * width / np.pi
    relative_density = density_terms.sum().imag
    relative_tail = abs(np.sum(density_terms / (saddle + offsets)).imag)
    log_at_saddle = -np.log1p(-2 * weights * saddle).sum() / 2 - saddle

    log_probability = log_at_saddle + np.log(relative_tail)
    hazard = relative_density / relative_tail / level
    return _Tail(float(log_probability), float(hazard))


def _saddle_point(weights: Array, is_upper: bool) -> float:
    """Return the real s at which M(s) exp(-s) / s is stationary. It is positive if `is_upper`."""

    def log_derivative(s: float) -> float:
        return float(np.sum(weights / (1 - 2 * weights * s))) - 1 - 1 / s

    if is_upper:
        first_singularity = 1 / (2 * weights.max())
        low = first_singularity * 1e-12
        high = first_singularity * (1 - 1e-14)
    else:
        low = -len(weights) / 2 - 2
        high = -0.5
    return scipy.optimize.brentq(log_derivative, low, high, xtol=1e-300, rtol=1e-13)
