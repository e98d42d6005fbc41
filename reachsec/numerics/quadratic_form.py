"""The law of a weighted sum of chi-squared variables, such as |v|² for a Gaussian v."""

import numpy as np
import scipy.optimize
import scipy.special

from reachsec.base.types import EPS, Array

# Nodes of the trapezoid rule along a hyperbola through the saddle point. The integrand is
# analytic and decays doubly exponentially there, so these give about twelve digits.
STEP = 0.07
NODES = np.arange(0, 6, STEP)
CONTOUR = 0.5 * (np.cosh(NODES) - 1) + 1j * np.sinh(NODES)
TANGENT = (0.5 * np.sinh(NODES) + 1j * np.cosh(NODES)) * np.where(NODES == 0, STEP / 2, STEP)
# Quantiles are rounded up by this, which covers the error of the rule.
QUANTILE_MARGIN = 1e-10
# The upper tail's contour loses digits towards the median, so it is used only below this share.
UPPER_TAIL = 0.15


def _log_tail(weights: Array, x: float, upper: bool) -> tuple[float, float]:
    """The log of one tail at x, and the density over that tail, by inverting the transform."""
    w = weights / x

    def slope(s: float) -> float:
        return float(np.sum(w / (1 - 2 * w * s))) - 1 - 1 / s

    if upper:
        pole = 1 / (2 * w.max())
        bracket = pole * 1e-12, pole * (1 - 1e-14)
    else:
        bracket = -len(w) / 2 - 2, -0.5
    saddle = scipy.optimize.brentq(slope, *bracket, xtol=1e-300, rtol=1e-13)
    tilted = 2 * w / (1 - 2 * w * saddle)
    width = 1 / np.sqrt(tilted @ tilted / 2 + saddle**-2)
    offset = width * CONTOUR
    real, imaginary = 1 - np.outer(offset.real, tilted), np.outer(-offset.imag, tilted)
    logs = np.log(real**2 + imaginary**2).sum(1) / 2 + 1j * np.arctan2(imaginary, real).sum(1)
    terms = np.exp(-logs / 2 - offset) * TANGENT * width / np.pi
    tail = abs(np.sum(terms / (saddle + offset)).imag)
    peak = -np.log1p(-2 * w * saddle).sum() / 2 - saddle
    return float(peak + np.log(tail)), float(terms.sum().imag / tail / x)


def _significant(weights: Array) -> Array:
    return weights[weights > EPS * weights.max(initial=0.0)]


def exceedance(weights: Array, x: float) -> float:
    """P(sum of weights[i] z[i]² > x) for independent standard normal z, however small."""
    weights = _significant(weights)
    if not scipy.special.chdtrc(len(weights), x / weights.max()):
        return 0.0  # even an upper bound underflows
    if x > weights.sum() + np.sqrt(2) * np.linalg.norm(weights):  # a deviation above the mean
        return float(np.exp(_log_tail(weights, x, upper=True)[0]))
    return float(-np.expm1(_log_tail(weights, x, upper=False)[0]))


def level_exceeded(weights: Array, share: float) -> float:
    """The x that sum of weights[i] z[i]² exceeds with probability `share`, rounded up."""
    weights = _significant(weights)
    if not weights.size:
        return 0.0
    upper, share = share < UPPER_TAIL, min(share, 1 - EPS)
    target = np.log(share if upper else 1 - share)
    low, high = weights.max() * scipy.special.chdtri([1, len(weights)], share)
    # Start from the chi-squared law with the same mean and variance.
    unit = weights.max() * np.sum((weights / weights.max()) ** 2) / np.sum(weights / weights.max())
    x = np.clip(unit * scipy.special.chdtri(weights.sum() / unit, share), low, high)
    while high > low * (1 + QUANTILE_MARGIN / 10):
        log_tail, hazard = _log_tail(weights, x, upper)
        step = (log_tail - target) / (hazard * x) * (1 if upper else -1)
        low, high = (x, high) if step > 0 else (low, x)
        x *= np.exp(np.clip(step, -5, 5))
        if abs(step) < 1e-7:  # Newton's next error is the square of this
            break
        if not low < x < high:
            x = np.sqrt(low) * np.sqrt(high)
    return float(x * (1 + QUANTILE_MARGIN))
