"""The attack-free steady state of the observer at one gain, and gradients through it.

The attacker's residual is r = Σ^(1/2) ζ, and Σ itself depends on the gain L:

    P = (F - LC) P (F - LC)' + cov(v - L η),    Σ = C P C' + R₂.

`SteadyState` solves these equations, and carries a gradient back through them by the chain rule.
There are n states and m sensors, and gains are in the coordinates of the plant's realisation.
"""

import numpy as np

from reachsec.base.types import Array
from reachsec.numerics.lyapunov import Doubling
from reachsec.numerics.matrices import square_root, symmetric
from reachsec.numerics.realisation import Realisation
from reachsec.numerics.riccati import residual_covariance


class SteadyState:
    """The attack-free covariances at one gain. It raises LinAlgError if the observer is unstable.

    Attributes
    ----------
    L, P
        The gain, of (n, m), and the error's covariance, of (n, n).
    covariance, root
        The residual's covariance Σ and its symmetric square root, both (m, m).
    """

    def __init__(self, model: Realisation, L: Array) -> None:
        self.L = L
        self._model = model
        self._error_dynamics = model.F - L @ model.C
        self._noise_factor = model.noise.process - L @ model.noise.sensor
        self._lyapunov = Doubling(self._error_dynamics)
        self.P = self._lyapunov.solve(self._noise_factor @ self._noise_factor.T)
        if not (np.isfinite(self.P).all() and self._lyapunov.is_stable):
            raise np.linalg.LinAlgError("the observer is unstable")
        self.covariance = residual_covariance(model.C, self.P, model.noise)
        self.root, self._inverse_root = square_root(self.covariance)

    def through_root(self, in_root: Array, is_isotropic: bool) -> Array:
        """Return the gradient in Σ, of (m, m), given the gradient in Σ^(1/2).

        The derivative X of the root solves ``root X + X root = dΣ``, which is diagonal in the
        root's eigenvectors. If the set of ζ is isotropic, any root gives the same attacks, and a
        simpler formula holds. That one does not rest on the root's symmetry, which rounding spoils
        where the sensors' units differ widely.
        """
        if is_isotropic:
            return symmetric(in_root @ self._inverse_root) / 2
        U, eigenvalues, _ = np.linalg.svd(self.root)
        in_eigenbasis = U.T @ in_root @ U / (eigenvalues + eigenvalues[:, None])
        return symmetric(U @ in_eigenbasis @ U.T)

    def through_covariance(self, in_covariance: Array) -> tuple[Array, Array]:
        """Return the gradient in L, of (n, m), given the gradient W in Σ, and an (n, n) adjoint.

        The adjoint solves X = (F - LC)' X (F - LC) + C' W C. Twice X is the curvature, as in a
        `Point`, that comes from the dependence of Σ on L.
        """
        C = self._model.C
        adjoint = self._lyapunov.observed(C, in_covariance)
        # This is the covariance of the next error with the residual. It is zero at Kalman's gain.
        cross_covariance = (
            self._error_dynamics @ (self.P @ C.T) + self._noise_factor @ self._model.noise.sensor.T
        )
        return -2 * adjoint @ cross_covariance, adjoint
