"""What the search for a gain needs to know of the size that it minimises.

A `Goal` measures that size in two ways. Its *score* is verified, and decides between finished
gains. Its `Objective` is a quick, smooth function of the gain L, with derivatives, which steers the
optimiser and proves nothing.

The attacker's residual is r = Σ^(1/2) ζ, and Σ itself depends on the gain:

    P = (F - LC) P (F - LC)' + cov(v - L η),    Σ = C P C' + R₂.

`SteadyState` solves these equations, and carries a gradient back through them by the chain rule.
There are n states and m sensors, and gains are in the coordinates of the plant's realisation.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import numpy as np

from reachsec.base.types import Array
from reachsec.errors import ReachsecError
from reachsec.numerics.lyapunov import Doubling
from reachsec.numerics.matrices import square_root, symmetric
from reachsec.numerics.realisation import Realisation
from reachsec.numerics.riccati import residual_covariance
from reachsec.threats.study import Study


class Point(NamedTuple):
    """An objective's value and derivatives at one gain.

    Attributes
    ----------
    L, value, gradient
        The gain, the objective there, and its gradient. Both matrices are (n, m).
    curvature, covariance
        An (n, n) matrix, and Σ. Their Kronecker product approximates the Hessian: a step X changes
        the gradient by about ``curvature @ X @ covariance``.
    hessian_factor
        Rows of n m entries, whose outer products are a further, exact part of the Hessian.
    """

    L: Array
    value: float
    gradient: Array
    curvature: Array
    covariance: Array
    hessian_factor: Array | None = None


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


class Objective(ABC):
    """The logarithm of a size, as a smooth function of the gain.

    Attributes
    ----------
    model : Realisation
        The plant, in whose coordinates the gains are.
    precision : float
        Differences in the value that are smaller than this are not worth seeking.
    knows_curvature : bool
        Whether the curvature of its points can be trusted. If not, it is only a guess.
    """

    precision = 2e-7
    knows_curvature = False

    def __init__(self, model: Realisation) -> None:
        self.model = model

    def __call__(self, L: Array) -> Point | None:
        """Return the point at a gain, or None if the observer or the bound breaks down there."""
        try:
            with np.errstate(all="ignore"):
                point = self._evaluate(SteadyState(self.model, L))
        except (ReachsecError, np.linalg.LinAlgError):
            return None
        if point is None or not np.isfinite(point.gradient).all():
            return None
        # The curvature grows without end as an ellipsoid turns flat. Newton's step multiplies it by
        # other large numbers, so the search stops while even its square is finite.
        if not np.isfinite(np.vdot(point.curvature, point.curvature)):
            return None
        return point

    @abstractmethod
    def _evaluate(self, steady: SteadyState) -> Point | None:
        """Return the point at a stable gain, or None if the size has no logarithm there."""

    def set_accuracy(self, accuracy: float) -> bool:
        """Be about this accurate from now on, and return whether that changed the function.

        The optimiser calls this before each stage, so that the early stages can be cheap.
        """
        return False


class Goal(Protocol):
    """A size that a redesign makes as small as it can."""

    def score(self, study: Study) -> tuple[float, ...]:
        """Return the verified size at the study's gain, as a key that sorts the best first."""

    def objective(self, study: Study) -> Objective:
        """Return the size as a smooth function of the gain, at the study's threshold."""

    def window(self, study: Study) -> int:
        """Return the length, in samples, of the detector's window that the objective uses."""
