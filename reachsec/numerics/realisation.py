"""A plant's matrices in the state coordinates in which everything is computed.

The plant is x⁺ = F x + G u + v and y = C x + D u + η, with n states and m sensors. The user's
coordinates are kept unless they lose digits to cancellation, as `coordinates` explains.
"""

import numpy as np
import scipy.linalg

from reachsec.base.immutable import Immutable
from reachsec.base.types import Array
from reachsec.numerics.coordinates import Coordinates
from reachsec.numerics.matrices import psd_factor
from reachsec.numerics.riccati import NoiseFactors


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
    """

    def __init__(
        self, F: Array, G: Array, C: Array, D: Array, given_noise: NoiseFactors, may_be_noisy: Array
    ) -> None:
        coordinates = Coordinates(F)
        self.coordinates = coordinates
        self.F = coordinates.A
        self.G = coordinates.columns(G)
        self.C = coordinates.rows(C)
        self.D = D
        self.given_noise = given_noise
        self.may_be_noisy = may_be_noisy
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
