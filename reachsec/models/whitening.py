"""The residual's covariance Σ, and the maps between the residual r and its whitened form ζ.

Detectors look at ζ = Σ^(-1/2) r, which has the identity as its covariance when there is no attack.
Σ^(1/2) is the symmetric square root, so ζ does not depend on the order of the sensors.
"""

import numpy as np

from reachsec.base.immutable import Immutable, cached
from reachsec.base.types import Array
from reachsec.errors import ModelError
from reachsec.numerics.matrices import correlation, square_root

# Σ counts as singular when its correlation matrix has an eigenvalue below this. The correlations
# are tested, and not Σ itself, so that the units of the sensors do not matter.
SINGULAR = 1e-12


class Whitening(Immutable):
    """Σ with its square root and that root's inverse, all of shape (sensors, sensors).

    A singular Σ is refused, in a message that calls it `name` and ends with the `remedy`.

    Attributes
    ----------
    covariance : ndarray
        Σ.
    root, inverse : ndarray
        The symmetric root, for ``r = root @ ζ``, and its inverse.
    """

    def __init__(self, covariance: Array, name: str = "Σ", remedy: str = "") -> None:
        _, correlations = correlation(covariance)
        if np.linalg.eigvalsh(correlations).min() <= SINGULAR:
            smallest = np.linalg.eigvalsh(covariance).min()
            raise ModelError(f"{name} is singular, with the eigenvalue {smallest:.3g}; {remedy}")
        self.covariance = covariance
        self.root, self.inverse = square_root(covariance)

    @property
    @cached
    def scores(self) -> Array:
        """The matrix that takes ζ to each sensor's residual in standard deviations, rᵢ / σᵢ."""
        standard_deviations = np.sqrt(self.covariance.diagonal())
        return self.root / standard_deviations[:, None]
