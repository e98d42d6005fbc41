"""The distribution of a weighted sum of chi-squared variables.

The sum is Q = Σ wᵢ zᵢ², for independent standard normal zᵢ and weights wᵢ ≥ 0. For example, ‖v‖²
for a Gaussian v is such a sum, and its weights are the eigenvalues of the covariance of v.
If v has a mean, whose entries along the eigenvectors are bᵢ, the sum is Q = Σ (√wᵢ zᵢ + bᵢ)².

The distribution has no closed form, but its moment generating function does, and is
M(s) = Π (1 - 2 wᵢ s)^(-1/2) exp(bᵢ² s / (1 - 2 wᵢ s)). Inverting that Laplace transform gives

    P(Q > q) = 1 / (2πi) ∫ M(s) exp(-s q) / s ds

along a contour that passes to the right of the pole at 0. One that passes to the left gives
-P(Q ≤ q). The contour here is a hyperbola through the saddle point of the integrand, where little
cancels, so that even a very small tail keeps its relative accuracy.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.special
import scipy.stats
from numpy.typing import ArrayLike

from reachsec.base.types import EPS, Array


def exceedance(weights: Array, x: float, means: Array | None = None) -> float:
    """Return P(Q > x), however small it is, for weights, as (terms,), that are not all zero.

    `means` are the bᵢ, as (terms,), and are zero by default.
    """
    squared_means = np.zeros(len(weights)) if means is None else means**2
    is_random = _is_significant(weights)
    x -= squared_means[~is_random].sum()
    if x <= 0:
        return 1.0
    weights = weights[is_random]
    squared_means = squared_means[is_random]

    # To take v across the sphere of radius √x, its noise must be at least as long as this gap.
    gap = np.sqrt(x) - np.sqrt(squared_means.sum())
    chance_of_crossing = scipy.special.chdtrc(len(weights), gap**2 / weights.max())
    if chance_of_crossing == 0:  # Even the bound underflows.
        return 0.0 if gap > 0 else 1.0

    mean = weights.sum() + squared_means.sum()
    standard_deviation = np.hypot(
        np.sqrt(2) * np.linalg.norm(weights), 2 * np.sqrt(weights @ squared_means)
    )
    if x > mean + standard_deviation:
        upper_tail = _tail(weights, squared_means, x, is_upper=True)
        return float(np.exp(upper_tail.log_probability))
    lower_tail = _tail(weights, squared_means, x, is_upper=False)
    return float(-np.expm1(lower_tail.log_probability))


# SciPy's series grows slow beyond this noncentrality, and fails far beyond it.
LARGEST_FOR_SERIES = 1e4
# Below this level, no tail is small enough to trouble the series.
LARGEST_PLAIN_LEVEL = 200.0


def chi_squared_tail(degrees: int, noncentrality: float, levels: ArrayLike) -> Array:
    """Return P(Q > level) for each level, where Q has `degrees` weights of 1.

    The `noncentrality` is the sum of the bᵢ².
    """
    if noncentrality == 0:
        return scipy.special.chdtrc(degrees, levels)
    if isinstance(levels, float) and noncentrality < levels < LARGEST_PLAIN_LEVEL:
        # Tuning asks for a dozen such tails, and the guards below would double the cost of each.
        return scipy.stats.ncx2.sf(levels, degrees, noncentrality)

    # Levels that the noise cannot take Q across need no work, and the series may overflow there.
    levels = np.asarray(levels, dtype=float)
    gaps = np.sqrt(levels) - np.sqrt(noncentrality)
    chances_of_crossing = scipy.special.chdtrc(degrees, gaps**2)
    is_open = (levels > 0) & (chances_of_crossing > np.where(gaps > 0, 0.0, EPS))
    tails = np.where(gaps > 0, 0.0, 1.0)
    if noncentrality <= LARGEST_FOR_SERIES:
        tails[is_open] = scipy.stats.ncx2.sf(levels[is_open], degrees, noncentrality)
    else:
        tails[is_open] = _tails_of_long_mean(degrees, noncentrality, levels[is_open])
    return tails


def _tails_of_long_mean(degrees: int, noncentrality: float, levels: Array) -> Array:
    """Return `chi_squared_tail` for a mean that is far longer than the noise.

    Q is the square of the normal entry along the mean, plus a chi-squared variable from the other
    entries. The normal tail hardly bends over the range of that variable, so Gauss-Laguerre
    quadrature averages over it. The nodes are eigenvalues, by the method of Golub and Welsch.
    """
    shape = (degrees - 1) / 2
    orders = np.arange(40)
    beside_diagonal = np.sqrt(orders[1:] * (orders[:-1] + shape))
    nodes, vectors = scipy.linalg.eigh_tridiagonal(2 * orders + shape, beside_diagonal)
    lengths = np.sqrt(np.maximum(levels[:, None] - 2 * nodes, 0))
    return scipy.special.ndtr(np.sqrt(noncentrality) - lengths) @ vectors[0] ** 2


# The upper tail's contour loses digits towards the median, so it is used only below this share.
UPPER_TAIL = 0.15

# Quantiles are rounded up by this share, which covers the error of the integration.
QUANTILE_MARGIN = 1e-10


def level_exceeded(weights: Array, share: float) -> float:
    """Return the level that Q exceeds with the probability `share`, rounded up.

    The weights are (terms,), and the level is 0 if they are all zero. It is found by Newton's
    method on the logarithms of the level and of the tail, which is kept inside a bracket.
    """
    weights = weights[_is_significant(weights)]
    if not weights.size:
        return 0.0
    is_upper = share < UPPER_TAIL
    share = min(share, 1 - EPS)
    wanted_log_tail = np.log(share if is_upper else 1 - share)

    # Q is at least its largest term, and at most what it would be if all weights were the largest.
    low, high = weights.max() * scipy.special.chdtri([1, len(weights)], share)
    level = np.clip(_approximate_level(weights, share), low, high)
    while high > low * (1 + QUANTILE_MARGIN / 10):
        tail = _tail(weights, np.zeros_like(weights), level, is_upper)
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


def _is_significant(weights: Array) -> Array:
    """Return whether each weight is more than rounding beside the largest."""
    return weights > EPS * weights.max(initial=0.0)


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


def _tail(weights: Array, squared_means: Array, level: float, is_upper: bool) -> _Tail:
    """Return the tail of Q above a level, or the one below it, by the contour integral."""
    weights = weights / level  # From here on the level is 1.
    squared_means = squared_means / level
    saddle = _saddle_point(weights, squared_means, is_upper)

    # M(saddle + offset) / M(saddle) is a product over these rates and pulls. Its factors are
    # (1 - rate offset)^(-1/2) exp(pull offset / (1 - rate offset)).
    margins = 1 - 2 * weights * saddle
    rates = 2 * weights / margins
    pulls = squared_means / margins**2
    curvature = rates @ rates / 2 + 2 * pulls @ rates + saddle**-2
    width = 1 / np.sqrt(curvature)
    offsets = width * CONTOUR

    # The logarithm of each 1 - rate offset is taken in real arithmetic, as (nodes, terms).
    real_parts = 1 - np.outer(offsets.real, rates)
    imaginary_parts = np.outer(-offsets.imag, rates)
    log_moduli = np.log(real_parts**2 + imaginary_parts**2).sum(axis=1) / 2
    phases = np.arctan2(imaginary_parts, real_parts).sum(axis=1)
    log_products = log_moduli + 1j * phases
    exponents = -log_products / 2 - offsets
    if pulls.any():
        exponents += offsets * (pulls / (real_parts + 1j * imaginary_parts)).sum(axis=1)

    # Both integrals are relative to M(s) exp(-s) at the saddle point, which may underflow.
    density_terms = np.exp(exponents) * CONTOUR_STEPS * width / np.pi
    relative_density = density_terms.sum().imag
    relative_tail = abs(np.sum(density_terms / (saddle + offsets)).imag)
    log_at_saddle = -np.log1p(-2 * weights * saddle).sum() / 2 - saddle
    log_at_saddle += saddle * (pulls @ margins)

    log_probability = log_at_saddle + np.log(relative_tail)
    hazard = relative_density / relative_tail / level
    return _Tail(float(log_probability), float(hazard))


def _saddle_point(weights: Array, squared_means: Array, is_upper: bool) -> float:
    """Return the real s at which M(s) exp(-s) / s is stationary. It is positive if `is_upper`."""

    def log_derivative(s: float) -> float:
        margins = 1 - 2 * weights * s
        return float(((weights + squared_means / margins) / margins).sum()) - 1 - 1 / s

    if is_upper:
        first_singularity = 1 / (2 * weights.max())
        low = first_singularity * 1e-12
        high = first_singularity * (1 - 1e-14)
    else:
        low = -len(weights) / 2 - 2
        high = -0.5
        while log_derivative(low) > 0:  # Only a mean can put the saddle further out.
            high = low
            low *= 16
    return scipy.optimize.brentq(log_derivative, low, high, xtol=1e-300, rtol=1e-13)
