"""The plant in the coordinates in which everything is computed."""

import numpy as np
import scipy.linalg

from reachsec.base.immutable import Immutable
from reachsec.base.types import Array
from reachsec.numerics.coordinates import Coordinates
from reachsec.numerics.matrices import psd_factor
from reachsec.numerics.riccati import NoiseFactors


class Realisation(Immutable):
    """F, G, C, D and the noise in good coordinates, which are the user's if those will do.

    Attributes
    ----------
    noise, given_noise : NoiseFactors
        The noise here, and in the user's coordinates.
    """

    def __init__(self, F: Array, G: Array, C: Array, D: Array, given_noise: NoiseFactors) -> None:
        self.coordinates = coordinates = Coordinates(F)
        self.F = coordinates.A
        self.G = coordinates.columns(G)
        self.C = coordinates.rows(C)
        self.D = D
        self.given_noise = given_noise
        self.noise = given_noise._replace(process=coordinates.columns(given_noise.process))

    @property
    def unit_noise(self) -> NoiseFactors:
        """The noise (η, v) with unit covariance in the user's coordinates, to which γ refers."""
        m, n = self.C.shape
        return NoiseFactors(self.coordinates.into(np.eye(n, m + n, m)), np.eye(m, m + n))


def noise_factors(process: Array, sensor: Array, cross: Array) -> NoiseFactors:
    """Factors of R₁, R₂ and S = E[v η'], with one column for each independent source."""
    if cross.any():
        joint = psd_factor(np.block([[process, cross], [cross.T, sensor]]))
    else:
        joint = scipy.linalg.block_diag(psd_factor(process), psd_factor(sensor))
    return NoiseFactors(joint[: len(process)], joint[len(process) :])
