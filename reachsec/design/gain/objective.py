"""What a redesign minimises, as a function of the gain, with Σ = Σ(L)."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from reachsec.base.types import Array
from reachsec.errors import ReachsecError
from reachsec.numerics.lyapunov import Doubling
from reachsec.numerics.matrices import square_root, symmetric
from reachsec.numerics.realisation import Realisation
from reachsec.numerics.riccati import residual_covariance


class Point(NamedTuple):
    """A gain with its value and gradient. kron(curvature, Σ) approximates the Hessian.

    The rows of `hessian_factor` add their outer products to it, exactly.
    """

    L: Array
    value: float
    gradient: Array
    curvature: Array
    covariance: Array
    hessian_factor: Array | None = None


class SteadyState:
    """The attack-free error and residual at one gain. It raises LinAlgError for an unstable one."""

    def __init__(self, model: Realisation, L: Array) -> None:
        self._model, self.L, self._closed = model, L, model.F - L @ model.C
        process, sensor = model.noise
        self._drive, self._solver = process - L @ sensor, Doubling(self._closed)
        self.P = self._solver.solve(self._drive @ self._drive.T)
        if not (np.isfinite(self.P).all() and self._solver.is_stable):
            raise np.linalg.LinAlgError("the observer is unstable")
        self.covariance = residual_covariance(model.C, self.P, model.noise)
        self.root, self._inverse = square_root(self.covariance)

    def through_root(self, d_root: Array, is_isotropic: bool) -> Array:
        """A gradient in Σ^(1/2) as one in Σ. The root's derivative solves root X + X root = dΣ.

        For an isotropic set any root will do, and this does not rest on the root's symmetry, which
        rounding spoils where the sensors' units differ widely.
        """
        if is_isotropic:
            return symmetric(d_root @ self._inverse) / 2
        U, values, _ = np.linalg.svd(self.root)
        return symmetric(U @ (U.T @ d_root @ U / (values + values[:, None])) @ U.T)

    def through_covariance(self, d_covariance: Array) -> tuple[Array, Array]:
        """A gradient in Σ as one in L, and the adjoint solution, which is half its curvature."""
        C, sensor = self._model.C, self._model.noise.sensor
        adjoint = self._solver.observed(C, d_covariance)
        return -2 * adjoint @ (self._closed @ (self.P @ C.T) + self._drive @ sensor.T), adjoint


class Objective(ABC):
    """A logarithm of the size that is to be least. Gains are in the plant's realisation.

    Differences below its `precision` are not worth seeking. Unless it `knows_curvature`, the
    curvature of its points is only a guess.
    """

    precision, knows_curvature = 2e-7, False

    def __init__(self, model: Realisation) -> None:
        self.model = model

    def __call__(self, L: Array) -> Point | None:
        """The point at a gain, or None if the observer or the bound breaks down there."""
        try:
            with np.errstate(all="ignore"):
                point = self._evaluate(SteadyState(self.model, L))
        except (ReachsecError, np.linalg.LinAlgError):
            return None
        return point if point and np.isfinite(point.gradient).all() else None

    @abstractmethod
    def _evaluate(self, steady: SteadyState) -> Point | None:
        """The point at a stable gain."""

    def sharpen(self, gap: float) -> bool:
        """Be accurate to about `gap` from now on, and tell whether that changed the function."""
        return False
