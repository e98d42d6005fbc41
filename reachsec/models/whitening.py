"""The residual's covariance Σ, and the maps between r and the normalised residual ζ."""

import numpy as np

from reachsec.base.immutable import Immutable, cached
from reachsec.base.types import Array
from reachsec.errors import ModelError
from reachsec.numerics.matrices import correlation, square_root

# Σ counts as singular when its correlation matrix has an eigenvalue below this.
SINGULAR = 1e-12


class Whitening(Immutable):
    """Σ with its roots.

    Attributes
    ----------
    covariance : ndarray
        Σ.
    root, inverse : ndarray
        The symmetric root, for ``r = root @ ζ``, and its inverse.
    """

    def __init__(self, covariance: Array, name: str = "Σ", remedy: str = "") -> None:
        if np.linalg.eigvalsh(correlation(covariance)[1])[0] <= SINGULAR:
            smallest = np.linalg.eigvalsh(covariance)[0]
            raise ModelError(f"{name} is singular, with the eigenvalue {smallest:.3g}; {remedy}")
        self.covariance = covariance
        self.root, self.inverse = square_root(covariance)

    @property
    @cached
    def scores(self) -> Array:
        """The map from ζ to each sensor's residual in its own standard deviations, rᵢ / σᵢ."""
        return self.root / np.sqrt(self.covariance.diagonal())[:, None]
