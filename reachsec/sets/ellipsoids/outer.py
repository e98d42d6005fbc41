"""Outer ellipsoids of a set that lies in the reachable set of each of several systems."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.special

from reachsec.base import checks, sizes
from reachsec.base.immutable import replaced
from reachsec.base.types import Array
from reachsec.errors import ModelError
from reachsec.numerics.lyapunov import Doubling
from reachsec.numerics.matrices import psd_factor
from reachsec.sets.directions import Directions
from reachsec.sets.ellipsoids.constrained import least_gain
from reachsec.sets.ellipsoids.ellipsoid import EllipsoidalBound, size
from reachsec.sets.ellipsoids.horizon import best_sum, outer_ellipsoid
from reachsec.sets.ellipsoids.invariant import invariant_shape
from reachsec.sets.ellipsoids.minkowski import MinkowskiSum
from reachsec.sets.ellipsoids.weights import Series, Weights, best_weights, log_det
from reachsec.sets.inputs import Input
from reachsec.sets.output_injection import stabilised
from reachsec.sets.system import DrivenSystem, verified

if TYPE_CHECKING:
    from reachsec.sets.ellipsoids.problem import EllipsoidProblem

METHODS = ("paper", "lmi", "minkowski")
LMI_METHODS = ("paper", "lmi")
# Rounding in a Gramian of a contraction is far below this.
GRAMIAN_MARGIN = 1e-6


class _Lmi(NamedTuple):
    """An invariance LMI, and the b and window that its ellipsoid reports."""

    system: DrivenSystem
    weights: Weights
    b: float
    window: int


class Bounds:
    """Computes the ellipsoids of systems that share an output, and keeps the least.

    Without a `horizon`, at least one of them must be stable once its constraint is used.
    """

    def __init__(
        self,
        systems: Sequence[DrivenSystem],
        directions: Directions,
        guarantee: str,
        horizon: int | None = None,
    ) -> None:
        self._systems, self._horizon = systems, horizon
        self._bound = functools.partial(EllipsoidalBound, directions, guarantee)
        self._point = self._bound(np.zeros((len(directions.axis.labels),) * 2), None, 1)

    def ellipsoid(self, method: str, solver: str | None, b: float | None) -> EllipsoidalBound:
        """The least ellipsoid by a method, from the LMI's exact solution or from a solver."""

        def by_solver(system: DrivenSystem) -> EllipsoidalBound:
            problem = self._problem(self._lmi(system, b))
            problem.solve(solver=solver)
            return problem.ellipsoid()

        if solver is not None:
            return self._least(by_solver, self._small_candidates(method, b))
        exact = self._endless if self._horizon is None else self._finite
        return self._least(lambda one: exact(one, method, b), self._candidates(method, b))

    def problem(self, method: str, b: float) -> "EllipsoidProblem":
        """The SDP of the least ellipsoid at one b."""
        systems = self._small_candidates(method, b)
        if any(map(self._is_point, systems)):
            raise ModelError("nothing drives the system, so the set is a point and has no SDP")
        found = verified(lambda system: self._lmi(system, b), systems)
        return self._problem(
            min(found, key=lambda lmi: log_det(lmi.system.contraction, lmi.weights))
        )

    def with_gaussian(self, tail: float, in_the_mean: bool) -> EllipsoidalBound:
        """An ellipsoid that misses with probability at most `tail`, at any one time.

        If the bounded inputs keep their budgets only `in_the_mean`, Markov's inequality takes the
        share of `tail` that gives the least volume.
        """

        def bound(system: DrivenSystem) -> EllipsoidalBound:
            outer_ellipsoid, covariance, export, window = self._gaussian_parts(system)
            live = system.live
            moving = live if system.output is None else system.output[:, live].any(1)
            dimension = min(moving.sum(), live.sum())

            def shared(share: float) -> tuple[Array, float]:
                factor = 1 / (share * tail) if share else 1.0
                level = scipy.special.chdtri(dimension, (1 - share) * tail)
                shape, value = outer_ellipsoid(covariance * level / factor)
                return shape * factor, value + dimension * np.log(factor)

            share = 0.0
            if in_the_mean:
                settings = {"bounds": (0, 1), "method": "bounded", "options": {"xatol": 0.005}}
                share = scipy.optimize.minimize_scalar(lambda s: shared(s)[1], **settings).x
            return self._bound(export(shared(share)[0]), None, window)

        return self._least(bound, self._candidates("lmi", None))

    def _gaussian_parts(
        self, system: DrivenSystem
    ) -> tuple[Callable[[Array], tuple[Array, float]], Array, Callable[[Array], Array], int]:
        """What bounds the inputs plus one more shape, and the noise's covariance."""
        if self._horizon is not None:
            terms, log_b = best_sum(system, self._horizon)
            fine, covariance = terms.fine_terms(log_b), terms.gaussian_covariance()
            return lambda X: outer_ellipsoid([*fine, X])[:2], covariance, np.asarray, terms.window
        contraction = system.contraction
        window = best_weights(contraction, system.windows).window if system.windows[1:] else 1
        summed = MinkowskiSum(contraction, window, range(len(system.inputs)))
        noise = contraction.factors[len(system.inputs)]
        covariance = Doubling(contraction.A).solve(noise @ noise.T) * (1 + GRAMIAN_MARGIN)
        return summed.outer_ellipsoid, covariance, contraction.exported, window

    def _endless(self, system: DrivenSystem, method: str, b: float | None) -> EllipsoidalBound:
        contraction, weights = (
            system.contraction,
            best_weights(system.contraction, system.windows, b),
        )
        shape = contraction.seen(invariant_shape(Series(contraction, weights.window), weights))
        invariant = self._bound(contraction.exported(shape), weights.b, weights.window)
        if method != "minkowski":
            return invariant
        shape, _ = MinkowskiSum(
            contraction, weights.window, range(len(system.inputs))
        ).outer_ellipsoid()
        return min(
            self._bound(contraction.exported(shape), None, weights.window), invariant, key=size
        )

    def _finite(self, system: DrivenSystem, method: str, b: float | None) -> EllipsoidalBound:
        assert self._horizon is not None
        terms, log_b = best_sum(system, self._horizon, b)
        geometric = self._bound(
            outer_ellipsoid(terms.terms(log_b)).shape, b or math.exp(log_b), terms.window
        )
        if method != "minkowski":
            return geometric
        fine = self._bound(outer_ellipsoid(terms.fine_terms(log_b)).shape, None, terms.window)
        return min(fine, geometric, key=size)

    def _lmi(self, system: DrivenSystem, b: float | None) -> _Lmi:
        if self._horizon is None:
            weights = best_weights(system.contraction, system.windows, b)
            return _Lmi(system, weights, weights.b, weights.window)
        # The whole horizon is one step, in which each input adds one ellipsoid.
        terms, log_b = best_sum(system, self._horizon, b)
        shapes = terms.terms(log_b)
        inputs = {
            x: Input(psd_factor(X), {1: 1.0}) for x, X in zip(system.inputs, shapes, strict=True)
        }
        whole = DrivenSystem(np.zeros_like(shapes[0]), inputs)
        return _Lmi(whole, best_weights(whole.contraction, [1]), b or math.exp(log_b), terms.window)

    def _candidates(self, method: str, b: float | None) -> list[DrivenSystem]:
        """Each system's relaxations, and its best correction."""
        endless, found = self._horizon is None, []
        if b is not None and not endless:
            checks.as_positive(b, "b")
        for system in self._systems:
            loose = (
                [system]
                if system.constraint is None
                else [_without_idle(one) for one in system.relaxations]
            )
            found += [one.merged() if method == "paper" else one for one in loose]
            if system.constraint is not None:
                whole = system.merged() if method == "paper" else system
                K = least_gain(whole, b if endless and 0 < (b or 0) < 1 else None)
                found.append(stabilised(whole) if K is None else whole.with_output_injection(K))
        if not endless:
            return found
        if b is not None:
            check_rate(b, min(system.least_b for system in found))
        return [one for one in found if not one.instability and (b is None or b > one.least_b)]

    def _small_candidates(self, method: str, b: float | None) -> list[DrivenSystem]:
        advice = "ellipsoid(solver=None) gives the same bound at any size"
        sizes.check_sdp_states(min(len(system.A) for system in self._systems), advice)
        return [one for one in self._candidates(method, b) if len(one.A) <= sizes.SDP_STATES]

    def _is_point(self, system: DrivenSystem) -> bool:
        return self._horizon == 0 or not system.live.any()

    def _least(
        self, bound: Callable[[DrivenSystem], EllipsoidalBound], systems: Sequence[DrivenSystem]
    ) -> EllipsoidalBound:
        return min(
            verified(lambda s: self._point if self._is_point(s) else bound(s), systems), key=size
        )

    def _problem(self, lmi: _Lmi) -> "EllipsoidProblem":
        from reachsec.sets.ellipsoids.problem import EllipsoidProblem

        described = functools.partial(self._bound, b=lmi.b, window=lmi.window)
        return EllipsoidProblem(lmi.system, lmi.weights, described)


def _without_idle(system: DrivenSystem) -> DrivenSystem:
    """A system that has no constraint, less the inputs that do nothing, unless all do."""
    kept = {name: one for name, one in system.inputs.items() if one.budgets[1]}
    return replaced(system, inputs=kept or system.inputs)


def check_rate(b: Any, least_b: float, most_b: float = 1.0) -> float:
    """A decay rate at which the LMI is feasible."""
    rate = checks.as_number(b, "b")
    if not least_b < rate < most_b:
        raise ModelError(
            f"b must lie between the squared spectral radius and {most_b:g}, in "
            f"({least_b:.10g}, {most_b:g}), got {rate:.10g}"
        )
    return rate
