"""Outer ellipsoids of a set that lies in the reachable set of each of several systems."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.optimize
import scipy.special

from reachsec.base import checks, limits
from reachsec.base.types import Array, Labels
from reachsec.errors import ModelError
from reachsec.numerics.lyapunov import Doubling
from reachsec.sets.ellipsoid import EllipsoidalBound, size
from reachsec.sets.invariant import invariant_shape
from reachsec.sets.minkowski import MinkowskiSum
from reachsec.sets.system import DrivenSystem, verified
from reachsec.sets.weights import Series, Weights, best_weights

if TYPE_CHECKING:
    from reachsec.sets.lmi import EllipsoidProblem

METHODS = ("paper", "lmi", "minkowski")
LMI_METHODS = ("paper", "lmi")
# Rounding in a Gramian of a contraction is far below this.
GRAMIAN_OUTWARD = 1e-6


class Bounds:
    """Computes the ellipsoids of stable systems that share an output, and keeps the least."""

    def __init__(self, systems: Sequence[DrivenSystem], labels: Labels, guarantee: str) -> None:
        self._systems, self._labels, self._guarantee = systems, labels, guarantee

    def ellipsoid(self, method: str, solver: str | None, b: float | None) -> EllipsoidalBound:
        """The least ellipsoid by a method, from the LMI's exact solution or from a solver."""

        def bound(system: DrivenSystem) -> EllipsoidalBound:
            frame, weights = system.frame, best_weights(system.frame, system.windows, b)
            if solver is not None:
                problem = self._problem(system, weights)
                problem.solve(solver=solver)
                return problem.ellipsoid()
            shape = frame.seen(invariant_shape(Series(frame, weights.window), weights))
            invariant = self._bound(frame.exported(shape), weights.b, weights.window)
            if method != "minkowski":
                return invariant
            shape, _ = MinkowskiSum(frame, weights.window, range(len(system.inputs))).cover()
            summed = self._bound(frame.exported(shape), None, weights.window)
            return min(summed, invariant, key=size)

        if solver is not None:
            self._check_sdp_size()
        return self._least(bound, self._candidates(method, b))

    def problem(self, method: str, b: float) -> "EllipsoidProblem":
        """The SDP of the least ellipsoid at one b."""
        self._check_sdp_size()
        systems = self._candidates(method, b)
        if not all(system.frame.size for system in systems):
            raise ModelError("nothing drives the system, so the set is a point and has no SDP")
        problems = [(s, best_weights(s.frame, s.windows, b)) for s in systems]
        return self._problem(*min(problems, key=lambda pair: log_det(*pair)))

    def with_gaussian(self, tail: float, in_the_mean: bool) -> EllipsoidalBound:
        """An ellipsoid that misses with probability at most `tail`, at any one time.

        All inputs but the first are standard normal. If the first keeps its budget only
        `in_the_mean`, Markov's inequality takes the share of `tail` that gives the least volume.
        """

        def bound(system: DrivenSystem) -> EllipsoidalBound:
            frame = system.frame
            window = best_weights(frame, system.windows).window if system.windows[1:] else 1
            terms, noise = MinkowskiSum(frame, window, [0]), np.hstack(frame.factors[1:])
            covariance = Doubling(frame.A).solve(noise @ noise.T) * (1 + GRAMIAN_OUTWARD)

            def cover(share: float) -> tuple[Array, float]:
                factor = 1 / (share * tail) if share else 1.0
                level = scipy.special.chdtri(len(frame.view), (1 - share) * tail)
                shape, value = terms.cover(covariance * level / factor)
                return shape * factor, value + len(shape) * np.log(factor)

            share = 0.0
            if in_the_mean:
                settings = {"bounds": (0, 1), "method": "bounded", "options": {"xatol": 0.005}}
                share = scipy.optimize.minimize_scalar(lambda s: cover(s)[1], **settings).x
            return self._bound(frame.exported(cover(share)[0]), None, window)

        return self._least(bound, self._systems)

    def _candidates(self, method: str, b: float | None) -> list[DrivenSystem]:
        systems = [s.merged() if method == "paper" else s for s in self._systems]
        if b is not None:
            check_rate(b, min(system.least_b for system in systems))
        return [system for system in systems if b is None or b > system.least_b]

    def _least(
        self, bound: Callable[[DrivenSystem], EllipsoidalBound], systems: Sequence[DrivenSystem]
    ) -> EllipsoidalBound:
        point = self._bound(np.zeros((len(self._labels),) * 2), None, 1)
        return min(verified(lambda s: bound(s) if s.frame.size else point, systems), key=size)

    def _bound(self, shape: Array, b: float | None, window: int) -> EllipsoidalBound:
        return EllipsoidalBound(shape, self._labels, self._guarantee, b, window)

    def _check_sdp_size(self) -> None:
        states = max(len(system.A) for system in self._systems)
        limits.check_sdp_states(states, "ellipsoid(solver=None) gives the same bound at any size")

    def _problem(self, system: DrivenSystem, weights: Weights) -> "EllipsoidProblem":
        from reachsec.sets.lmi import EllipsoidProblem

        return EllipsoidProblem(system.frame, weights, self._labels, self._guarantee)


def check_rate(b: Any, least_b: float) -> float:
    """A decay rate at which the LMI is feasible."""
    rate = checks.as_number(b, "b")
    if not least_b < rate < 1:
        raise ModelError(
            f"b must lie between the squared spectral radius and 1, in ({least_b:.10g}, 1), "
            f"got {rate:.10g}"
        )
    return rate


def log_det(system: DrivenSystem, weights: Weights) -> float:
    """The log determinant of the bound in the units of the output."""
    return weights.log_det + 2 * float(np.log(abs(system.frame.view_basis.diagonal())).sum())
