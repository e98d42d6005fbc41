"""Rows of a log that lack some readings, made into ζ with the law of a full row."""

import functools

import numpy as np
import scipy.special

from reachsec.base.types import Array
from reachsec.detectors.tuning import SEED
from reachsec.logs.gaps import patterns
from reachsec.models.whitening import Whitening
from reachsec.numerics.matrices import correlation, symmetric
from reachsec.sets.inputs import norms

# Lengths of ζ are mapped by a table that runs this far, and past it keep their distance.
TABLE = np.linspace(0, 30, 3001)
EM_ROUNDS = 30


def completed(residuals: Array, whitening: Whitening, by_norm: bool) -> Array:
    """ζ as (sensor, row), for residuals with time down the rows that each have some reading.

    For a test that goes `by_norm`, |ζ| is mapped to the same quantile of the full row's law. Any
    other gets seeded draws for what is missing, given the rest, at no more than the log's spread.
    """
    missing = np.isnan(residuals)
    if not missing.any():
        return whitening.inverse @ residuals.T
    zeta, covariance = np.empty(residuals.shape), whitening.covariance
    rng, m = np.random.default_rng(SEED), len(covariance)
    for known, rows in patterns(~missing):
        # The rows of this matrix are orthonormal, and span the part of ζ that is known.
        whitener = np.linalg.inv(np.linalg.cholesky(covariance[np.ix_(known, known)]))
        basis, white = whitener @ whitening.root[known], residuals[rows][:, known] @ whitener.T
        if by_norm and not known.all():
            lengths = np.maximum(norms(white), np.finfo(float).tiny)
            white *= (1 + np.interp(lengths, TABLE, _stretch(len(basis), m)) / lengths)[:, None]
        found = white @ basis
        if not (by_norm or known.all()):
            spread = min(1.0, 1.2 * float(np.sqrt(np.mean(white**2))))
            found += spread * rng.standard_normal(found.shape) @ (np.eye(m) - basis.T @ basis)
        zeta[rows] = found
    return zeta.T


@functools.lru_cache
def _stretch(known: int, sensors: int) -> Array:
    """What each length in the table gains, from one chi distribution to another."""
    return np.sqrt(scipy.special.chdtri(sensors, scipy.special.chdtrc(known, TABLE**2))) - TABLE


def second_moments(residuals: Array, guess: Array) -> Array:
    """The mean of r r', by expectation and maximisation where readings are missing."""
    missing = np.isnan(residuals)
    if not missing.any():
        return residuals.T @ residuals / len(residuals)
    groups = [(known, len(rows), residuals[rows][:, known]) for known, rows in patterns(~missing)]
    sums = [(known, count, r.T @ r) for known, count, r in groups]
    spread = np.sqrt(np.nanmean(residuals**2, axis=0))
    moments = correlation(guess)[1] * np.outer(spread, spread)
    for _ in range(EM_ROUNDS):
        total = np.zeros_like(moments)
        for known, count, squares in sums:
            gain = (
                np.linalg.lstsq(
                    moments[np.ix_(known, known)] / np.outer(*[spread[known]] * 2),
                    moments[known] / spread[known, None],
                    rcond=None,
                )[0].T
                / spread[known]
            )
            total += gain @ squares @ gain.T + count * (moments - gain @ moments[known])
        moments = symmetric(total) / len(residuals)
    return moments
