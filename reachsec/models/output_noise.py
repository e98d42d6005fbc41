"""How much of the white noise on a plant's readings is real motion of its outputs.

A model in innovation form puts all that it cannot predict into the noise η of its readings. Only a
part of that is the sensors' own noise. The rest is the *output noise* w, by which the output itself
has moved since the last sample:

    output = C x + D u + w,    reading = output + own noise,    η = w + own noise.

The two parts are independent, so their covariances sum to that of η. A log shows only the sum. So
w is all of η, which is the worse case, unless the user knows the sensors' own noise.

A log may also show less noise than the plant has, most of all if that noise is slow. So a model
that was fitted gets a little more output noise, for the chance error of the fit.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from reachsec.base import alignment
from reachsec.base.alignment import Axis
from reachsec.base.labels import listing
from reachsec.base.types import Array
from reachsec.errors import ModelError, warn
from reachsec.numerics.lyapunov import solve_lyapunov
from reachsec.numerics.matrices import correlation, is_stable, orbit, symmetric
from reachsec.numerics.realisation import Realisation, shares_of

# The own noise may exceed a fitted covariance by this many standard errors of that fit,
TOLERATED_ERRORS = 4.0
# and by this share, which covers the rounding of a typed number.
TOLERATED_SHARE = 0.01
# This many standard errors of each reading's variance are added to a fitted model's output noise.
ADDED_ERRORS = 1.5
# That rises to twice as many as the error nears this share of the variance of the motion.
ROUGH_SHARE = 0.3


def as_output_noise(value: ArrayLike, total: Array, sensors: Axis) -> Array:
    """Check the user's covariance of the output noise, beside the `total` one of η."""
    covariance = alignment.covariance(value, "output_noise", sensors)
    # The allowance for a fit's error takes it beyond η, but never by this much.
    if not _is_within(covariance, total + 2 * np.diag(total.diagonal())):
        raise ModelError(
            "output_noise is far larger than sensor_noise, but it is a part of that: give as "
            "sensor_noise all of the white noise on the readings, with their real motion"
        )
    return covariance


def output_noise_of(
    model: Realisation, total: Array, own: Array, sensors: Axis, reading_count: float
) -> Array:
    """Return the covariance of the output noise, as (sensors, sensors).

    `total` is the covariance of the model's η, and `own` is that of the sensors' own noise.
    `reading_count` is the number of readings of each sensor to which the model was fitted, and inf
    if it is exact. An own noise that the total cannot hold is not believed: a warning says so, and
    all of η counts.
    """
    standard_error = math.sqrt(2 / reading_count)
    tolerated = 1 + TOLERATED_SHARE + TOLERATED_ERRORS * standard_error * math.sqrt(len(total))
    if not own.any():
        motion = total
    elif _is_within(own, tolerated * total):
        motion = without_part(total, own)
    else:
        _warn_of_excess(total, own, sensors)
        motion = total
    if reading_count == math.inf:
        return motion

    return motion + np.diag(_allowances(model, int(reading_count), total - motion))


def _allowances(model: Realisation, reading_count: int, own: Array) -> Array:
    """Return the variance that is added to each output for the fit's chance error, as (sensors,).

    `own` is the covariance of the part of η that is no motion.
    """
    variances, errors = _variances_with_errors(model, reading_count)
    # A log that shows too little motion also shows too small an error. That matters in a short one.
    rough_errors = ROUGH_SHARE * (variances - own.diagonal())
    roughness = errors / np.maximum(rough_errors, errors)
    allowances = ADDED_ERRORS * errors * (1 + roughness)
    # The variance of a drift is all but unknown. It builds up slowly, so as white motion it would
    # swamp every verdict, and no more is added than η has itself.
    return np.minimum(allowances, np.square(model.noise.sensor).sum(axis=1))


def without_part(total: Array, part: Array) -> Array:
    """Return one covariance less another, with zero in any direction in which that is negative."""
    shares, factor, _ = shares_of(total, part)
    left_factor = factor * np.sqrt(1 - np.minimum(shares, 1))
    return symmetric(left_factor @ left_factor.T)


# The correlation of the noise is summed over this many lags at most.
MOST_LAGS = 20_000


def _variances_with_errors(model: Realisation, reading_count: int) -> tuple[Array, Array]:
    """Return the variance that the noise gives each reading, and its standard error, as (sensors,).

    By Bartlett's formula, the error's square is twice the sum of the squared autocovariances over
    all lags, divided by the number of readings. A plant that never settles has only its η counted.
    """
    process, sensor = model.noise
    variances = np.square(sensor).sum(axis=1)
    later_squares = np.zeros(len(variances))
    if is_stable(model.F):
        P = solve_lyapunov(model.F, process @ process.T)
        variances += np.einsum("in,ni->i", model.C, P @ model.C.T)
        first_lag = model.F @ P @ model.C.T + process @ sensor.T
        by_lag = orbit(model.F, first_lag, min(reading_count, MOST_LAGS))
        later_squares = np.square(np.einsum("in,nki->ki", model.C, by_lag)).sum(axis=0)
    return variances, np.sqrt(2 * (variances**2 + 2 * later_squares) / reading_count)


def _is_within(smaller: Array, larger: Array) -> bool:
    """Return whether one covariance is at most another in every direction, but for rounding."""
    deviations, _ = correlation(smaller + larger)
    units = np.where(deviations > 0, deviations, 1.0)
    difference = (larger - smaller) / np.outer(units, units)
    return bool(np.linalg.eigvalsh(difference).min() > -1e-9)


def _warn_of_excess(total: Array, own: Array, sensors: Axis) -> None:
    with np.errstate(all="ignore"):
        ratios = np.nan_to_num(own.diagonal() / total.diagonal())
    worst = int(np.argmax(ratios))
    if ratios[worst] > 1:
        excess = (
            f"gives {sensors.shown_labels[worst]!r} the variance {own[worst, worst]:.3g}, but all "
            f"that the model cannot predict of it has only {total[worst, worst]:.3g}"
        )
    else:
        excess = (
            f"gives a combination of {listing(sensors.shown_labels)} more variance than all that "
            "the model cannot predict of it"
        )
    warn(
        f"sensor_noise {excess}. So it is not used, and all of that counts as real motion; give "
        "variances and not standard deviations, in the units of the readings"
    )
