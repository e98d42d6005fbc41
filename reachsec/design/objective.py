"""The log mean radius of the bound as a function of the gain, with Σ = Σ(L)."""

from typing import NamedTuple

import numpy as np

from reachsec.base.types import Array
from reachsec.errors import SolverError
from reachsec.models.loop import ClosedLoop
from reachsec.models.plant import Plant
from reachsec.numerics.lyapunov import Doubling
from reachsec.numerics.matrices import is_stable, square_root, symmetric
from reachsec.numerics.riccati import error_covariance
from reachsec.sets.bounds import log_det
from reachsec.sets.gradient import volume_gradient
from reachsec.sets.system import DrivenSystem
from reachsec.sets.weights import Weights, search
from reachsec.threats.dynamics import AttackedLoop, InputSets

# The gradient is right only at the best weights, so they are sought to rounding.
WEIGHT_TOLERANCE = 1e-14


class Point(NamedTuple):
    """A gain with its value and gradient. kron(curvature, Σ) approximates the Hessian."""

    L: Array
    value: float
    gradient: Array
    curvature: Array
    covariance: Array


class Objective:
    """Evaluates gains for fixed input sets, attacked sensors and window."""

    def __init__(
        self, plant: Plant, attacked: Array, sets: InputSets, window: int, merged: bool
    ) -> None:
        self._plant, self._attacked, self._sets = plant, attacked, sets
        self._window, self._merged = window, merged
        self._weights: Weights | None = None

    def __call__(self, L: Array) -> Point | None:
        """The point at a gain, or None if the observer or the bound breaks down there."""
        try:
            with np.errstate(all="ignore"):
                point = self._evaluate(L)
        except (SolverError, np.linalg.LinAlgError):
            return None
        return point if point and np.isfinite(point.gradient).all() else None

    def _evaluate(self, L: Array) -> Point | None:
        plant = self._plant
        F, C, closed = plant.F, plant.C, plant.F - L @ plant.C
        if not is_stable(closed):
            return None
        P = error_covariance(F, C, L, plant.process_noise, plant.sensor_noise)
        covariance = symmetric(C @ P @ C.T) + plant.sensor_noise
        loop = AttackedLoop(
            ClosedLoop(plant, L, None), square_root(covariance)[0], self._attacked, self._sets
        )
        system: DrivenSystem = loop.system.merged() if self._merged else loop.system
        if system.instability or not system.frame.size:
            return None
        weights = search(system.frame, self._window, None, self._weights, WEIGHT_TOLERANCE)
        self._weights = weights
        gradient = volume_gradient(system, weights)
        if self._merged:
            edges = np.cumsum([one.factor.shape[1] for one in loop.system.inputs])[:-1]
            gradient = gradient._replace(factors=np.hsplit(gradient.factors[0], edges))
        d_L, d_covariance, curvature = loop.pulled_back(gradient)
        adjoint = Doubling(closed.T).solve(C.T @ d_covariance @ C)
        d_L += 2 * adjoint @ (L @ covariance - F @ P @ C.T)
        if self._attacked.all():  # then a larger Σ never helps, and the adjoint is semidefinite
            curvature = curvature + 2 * adjoint
        scale = 2 * plant.nstates
        value = log_det(system, weights) / scale
        return Point(L, value, d_L / scale, symmetric(curvature) / scale, covariance)
