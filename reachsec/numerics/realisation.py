"""A plant's matrices in the state coordinates in which everything is computed.

The plant is x⁺ = F x + G u + v and y = C x + D u + η, with n states and m sensors. The user's
coordinates are kept unless they lose digits to cancellation, as `coordinates` explains.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from reachsec.base.immutable import Immutable
from reachsec.base.types import Array
from reachsec.numerics.coordinates import Coordinates
from reachsec.numerics.matrices import correlation, psd_factor
from reachsec.numerics.riccati import NoiseFactors


class Shares(NamedTuple):
    """A covariance split into independent sources, and the share of each that a part of it holds.

    The whole is ``factor @ factor.T``, and the part is ``(factor * shares) @ factor.T``. The
    `whitener` takes a noise back to its sources.
    """

    shares: Array
    factor: Array
    whitener: Array


def shares_of(total: Array, part: Array) -> Shares:
    """Return the `Shares` of one covariance in another, both (m, m), whatever their units."""
    factor = psd_factor(total)
    deviations, _ = correlation(total)
    units = np.where(deviations > 0, deviations, 1.0)
    whitener = np.linalg.pinv(factor / units[:, None]) / units
    shares, directions = np.linalg.eigh(whitener @ part @ whitener.T)
    return Shares(shares, factor @ directions, directions.T @ whitener)


class OutputNoise(NamedTuple):
    """The real motion w that the true outputs have beside C x + D u, which shows in the noise η.

    It is written ``w = from_readings @ η + unread @ ξ``, where ξ is standard normal, and
    independent of v and η. No reading shows ξ: the sensors' own noise happens to cancel it, or it
    is an allowance for the error of a fit.

    Attributes
    ----------
    from_readings : ndarray
        The weights that give the mean of w for a given η, as (m, m).
    unread : ndarray
        A factor of the covariance that is left, as (m, rank). It has no columns if w is 0 or η.
    """

    from_readings: Array
    unread: Array

    @classmethod
    def within(cls, total: Array, covariance: Array) -> "OutputNoise":
        """Return the w of some `covariance` beside an η of the covariance `total`, both (m, m).

        As much of w as η can hold is a part of it, and the rest is unread.
        """
        m = len(total)
        if not covariance.any():
            return cls(np.zeros((m, m)), np.zeros((m, 0)))
        if np.array_equal(covariance, total):
            return cls(np.eye(m), np.zeros((m, 0)))

        shares, factor, whitener = shares_of(total, covariance)
        shares = np.maximum(shares, 0)
        read_shares = np.minimum(shares, 1)
        from_readings = (factor * read_shares) @ whitener
        unread = factor * np.sqrt(shares - read_shares**2)
        return cls(from_readings, psd_factor(unread @ unread.T))


class Realisation(Immutable):
    """A plant in well-conditioned coordinates, built from its matrices in the user's.

    Attributes
    ----------
    coordinates : Coordinates
        The change between the user's coordinates and these.
    F, G, C, D : ndarray
        The matrices in these coordinates, as (n, n), (n, inputs), (m, n) and (m, inputs).
    noise : NoiseFactors
        The noise in these coordinates.
    given_noise : NoiseFactors
        The noise in the user's coordinates.
    may_be_noisy : ndarray
        Whether noise can enter each of the user's states, as (n,). None enters a state that only
        holds a past input, even where the noise is not weighted by its covariance.
    output_noise : OutputNoise
        The part of η that is real motion of the outputs.
    """

    def __init__(
        self,
        F: Array,
        G: Array,
        C: Array,
        D: Array,
        given_noise: NoiseFactors,
        may_be_noisy: Array,
        output_noise: OutputNoise,
    ) -> None:
        coordinates = Coordinates(F)
        self.coordinates = coordinates
        self.F = coordinates.A
        self.G = coordinates.columns(G)
        self.C = coordinates.rows(C)
        self.D = D
        self.given_noise = given_noise
        self.may_be_noisy = may_be_noisy
        self.output_noise = output_noise
        self.noise = NoiseFactors(coordinates.columns(given_noise.process), given_noise.sensor)

    @property
    def unit_noise(self) -> NoiseFactors:
        """The factors, in these coordinates, of a noise with unit covariance in the user's.

        Its m + n sources are the entries of η and then those of v. The limit γ on an observer's
        H-infinity norm refers to this noise.
        """
        m, n = self.C.shape
        sensor = np.eye(m, m + n)
        given_process = np.eye(n, m + n, k=m) * self.may_be_noisy[:, None]
        return NoiseFactors(self.coordinates.into(given_process), sensor)


def noise_factors(process: Array, sensor: Array, cross: Array) -> NoiseFactors:
    """Return the factors of a noise from its covariances, with a column for each source.

    `process` is R₁ = E[v v'], as (n, n), `sensor` is R₂ = E[η η'], as (m, m), and `cross` is
    S = E[v η'], as (n, m). If S is zero, no source enters both v and η.
    """
    n = len(process)
    if cross.any():
        joint_covariance = np.block([[process, cross], [cross.T, sensor]])
        joint_factor = psd_factor(joint_covariance)
    else:
        joint_factor = scipy.linalg.block_diag(psd_factor(process), psd_factor(sensor))
    return NoiseFactors(joint_factor[:n], joint_factor[n:])
