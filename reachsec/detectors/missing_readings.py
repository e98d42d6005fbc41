"""Residuals from a log in which some rows lack some of their readings.

A detector expects a full ζ, which is standard normal when there is no attack. A row with k of its
m readings fixes only k directions of ζ. Zeros for the rest would make it alarm too seldom, so
`completed_zeta` gives such a row the distribution of a full one, in one of two ways:

- If the test looks only at |ζ|, the known part is lengthened. Its length has a chi distribution
  with k degrees of freedom, and is mapped to the same quantile of the one with m.
- For any other test, the unknown directions are drawn at random, with a fixed seed. The draws are
  dealt out in order of time, so that a row's ζ does not depend on later rows.

`second_moments` estimates Σ from such rows. In both, residuals come as (row, sensor), with NaN for
a missing reading, and each row has at least one reading.
"""

from typing import NamedTuple

import numpy as np
import scipy.special

from reachsec.base.immutable import cached
from reachsec.base.types import Array
from reachsec.detectors.tuning import SEED
from reachsec.logs.patterns import gap_patterns
from reachsec.models.whitening import Whitening
from reachsec.numerics.matrices import correlation, symmetric
from reachsec.sets.inputs import norms


class _ChiQuantileTable:
    """A table that maps lengths from one chi distribution to the same quantiles of another.

    It stands in for the inverse distribution function, which is too slow for every row of a log.
    """

    def __init__(self) -> None:
        # The tail's probability underflows not far beyond the last length.
        self._lengths = np.linspace(0, 30, 3001)

    def extra_lengths(self, lengths: Array, known_count: int, sensors: int) -> Array:
        """Return what each length gains. One beyond the table gains as much as the table's last."""
        return np.interp(lengths, self._lengths, self._gains(known_count, sensors))

    @cached
    def _gains(self, known_count: int, sensors: int) -> Array:
        tail_probabilities = scipy.special.chdtrc(known_count, self._lengths**2)
        full_lengths = np.sqrt(scipy.special.chdtri(sensors, tail_probabilities))
        return full_lengths - self._lengths


# One table serves every detector and log, so each pair of distributions is computed only once.
_CHI_QUANTILES = _ChiQuantileTable()


def completed_zeta(residuals: Array, whitening: Whitening, by_norm: bool) -> Array:
    """Return a full ζ for each row of the residuals, as (sensor, row).

    `by_norm` says that the detector's test looks only at |ζ|.
    """
    is_missing = np.isnan(residuals)
    if not is_missing.any():
        return whitening.inverse @ residuals.T

    zeta = np.empty(residuals.shape)
    is_partial = np.asarray(is_missing.any(axis=1))
    # These are standard normal, until the loop has taken the known directions out of them.
    draws = np.zeros(residuals.shape)
    if not by_norm:
        draws[is_partial] = np.random.default_rng(SEED).standard_normal(draws[is_partial].shape)

    for is_known, rows in gap_patterns(~is_missing):
        known_covariance = whitening.covariance[np.ix_(is_known, is_known)]
        whitener = np.linalg.inv(np.linalg.cholesky(known_covariance))
        # The rows of the basis are orthonormal, and span the part of ζ that is known. The whitened
        # readings are the coordinates of ζ in it.
        basis = whitener @ whitening.root[is_known]
        coordinates = residuals[rows][:, is_known] @ whitener.T
        if is_known.all():
            zeta[rows] = coordinates @ basis
        elif by_norm:
            zeta[rows] = _lengthened(coordinates, basis)
        else:
            zeta[rows] = coordinates @ basis
            draws[rows] -= draws[rows] @ basis.T @ basis

    if not by_norm:
        spreads = _spreads_of_draws(zeta[is_partial], ~is_missing[is_partial])
        zeta[is_partial] += spreads[:, None] * draws[is_partial]
    return zeta.T


def _lengthened(coordinates: Array, basis: Array) -> Array:
    """Return rows of ζ along their known parts, with a full row's lengths. It scales its input."""
    known_count, sensors = basis.shape
    lengths = np.maximum(norms(coordinates), np.finfo(float).tiny)
    extra_lengths = _CHI_QUANTILES.extra_lengths(lengths, known_count, sensors)
    coordinates *= (1 + extra_lengths / lengths)[:, None]
    return coordinates @ basis


# The draws are at most this many times as wide as the known parts. The margin keeps them at full
# size on a log that fits the model, although the known parts' spread is only an estimate.
WIDEST_DRAWS = 1.2


def _spreads_of_draws(known_parts: Array, is_known: Array) -> Array:
    """Return the standard deviation to draw with in each row, as (row,), from the rows up to it.

    It is 1, unless the log is quieter than the model. Draws of the full size would then raise
    alarms of their own. Both arguments are as (row, sensor).
    """
    squares_so_far = np.cumsum(np.square(known_parts).sum(axis=1))
    readings_so_far = np.cumsum(is_known.sum(axis=1))
    return np.minimum(1.0, WIDEST_DRAWS * np.sqrt(squares_so_far / readings_so_far))


class _RowGroup(NamedTuple):
    """The rows that have the same readings: which those are, how many rows, and the sum of r r'."""

    is_known: Array
    row_count: int
    sum_of_squares: Array


# Expectation and maximisation takes this many rounds. They are cheap, as they use only the sums.
EM_ROUNDS = 30


def second_moments(residuals: Array, guess: Array) -> Array:
    """Return the mean of r r' over the rows, as (sensor, sensor).

    Where readings are missing, the method is expectation and maximisation (EM): each round
    replaces r r' by its expectation, given the readings and the last round's result. The first
    round starts from the measured variances, with the correlations of the covariance `guess`.
    """
    is_missing = np.isnan(residuals)
    if not is_missing.any():
        return residuals.T @ residuals / len(residuals)

    groups = []
    for is_known, rows in gap_patterns(~is_missing):
        known_residuals = residuals[rows][:, is_known]
        groups.append(_RowGroup(is_known, len(rows), known_residuals.T @ known_residuals))

    spreads = np.sqrt(np.nanmean(residuals**2, axis=0))
    _, correlations = correlation(guess)
    moments = correlations * np.outer(spreads, spreads)
    for _ in range(EM_ROUNDS):
        total = np.zeros_like(moments)
        for group in groups:
            total += _expected_squares(group, moments, spreads)
        moments = symmetric(total) / len(residuals)
    return moments


def _expected_squares(group: _RowGroup, moments: Array, spreads: Array) -> Array:
    """Return the expected sum of r r' over a group's rows, if r has the covariance `moments`."""
    is_known = group.is_known
    # Regress all of r on its known part. Scaling by the spreads keeps the sensors' units from
    # deciding which directions the solver takes for singular.
    known_spreads = spreads[is_known]
    among_known = moments[np.ix_(is_known, is_known)] / np.outer(known_spreads, known_spreads)
    known_with_all = moments[is_known] / known_spreads[:, None]
    scaled_gain, *_ = np.linalg.lstsq(among_known, known_with_all, rcond=None)
    gain = scaled_gain.T / known_spreads

    explained = gain @ group.sum_of_squares @ gain.T
    unexplained_covariance = moments - gain @ moments[is_known]
    return explained + group.row_count * unexplained_covariance
