"""Outer ellipsoids of a set that lies in the reachable set of each of several driven systems.

This module puts the others of its package together, in three steps.

1. It lists the *candidates*: systems whose ellipsoids all hold the set. A system with a constraint
   gives several, by dropping the constraint or by using it in an output injection (`constrained`).
2. It computes the verified ellipsoids of each candidate, by one of three methods.
3. It returns the smallest. A candidate that cannot be verified is passed over, unless all are.

Each method bounds the set by ``sum(T / w)``, where ``T = A^k W A^k'`` is what an input of shape W
adds after k steps, and the weights w sum to 1.

- ``"paper"`` is Theorem 1 of the paper: all inputs share one ball, and the weights are geometric
  in k, with a decay rate b.
- ``"lmi"`` gives each input a multiplier of its own, so its volume is never larger.
- ``"minkowski"`` frees the weights of the steps too, and is never larger than ``"lmi"``.

Without a horizon, the first two are invariant ellipsoids (`invariant`, or `problem` if an SDP
solver is asked for), and the third comes from `minkowski`. With one, all come from `horizon`.
"""

import functools
import itertools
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
from reachsec.sets.ellipsoids.ellipsoid import EllipsoidalBound, size_of
from reachsec.sets.ellipsoids.horizon import best_sum, outer_ellipsoid
from reachsec.sets.ellipsoids.invariant import LyapunovEquations, Weights, invariant_shape
from reachsec.sets.ellipsoids.minkowski import MinkowskiSum, OuterEllipsoid
from reachsec.sets.ellipsoids.weights import best_weights, log_det
from reachsec.sets.inputs import Input
from reachsec.sets.output_injection import stabilised
from reachsec.sets.system import DrivenSystem, map_skipping_failures

if TYPE_CHECKING:
    from reachsec.sets.ellipsoids.problem import EllipsoidProblem


class _Lmi(NamedTuple):
    """The system and the weights of an invariance LMI, and the b and window that it reports.

    Within a horizon, the last two are those of the finite sum, and not those of the weights.
    """

    system: DrivenSystem
    weights: Weights
    b: float
    window: int


# The methods, from the largest ellipsoid to the smallest.
METHODS = ("paper", "lmi", "minkowski")

# The methods that have an LMI, and so can be given to an SDP solver.
LMI_METHODS = ("paper", "lmi")


class Bounds:
    """The outer ellipsoids of a set that each of several systems encloses.

    Parameters
    ----------
    systems : sequence of DrivenSystem
        Systems with the same output. Without a horizon, at least one of them must be stable once
        its constraint is used.
    directions : Directions
        The labels of the output, which every ellipsoid takes.
    guarantee : str
        The words in which every ellipsoid says what it holds.
    horizon : int, optional
        The number of steps. By default the set is that of all time.
    """

    def __init__(
        self,
        systems: Sequence[DrivenSystem],
        directions: Directions,
        guarantee: str,
        horizon: int | None = None,
    ) -> None:
        self._systems = systems
        self._horizon = horizon
        self._output_count = len(directions.axis.labels)
        # This takes a verified shape of the output, its b and its window.
        self._make_bound = functools.partial(EllipsoidalBound, directions, guarantee)

    def ellipsoid(self, method: str, solver: str | None, b: float | None) -> EllipsoidalBound:
        """Return the smallest verified ellipsoid that one of the `METHODS` gives.

        The LMI is solved exactly if `solver` is None, and else by the SDP solver of that name. The
        decay rate is held at `b` if that is given, and is searched for otherwise.
        """
        if solver is not None:
            candidates = self._sdp_candidates(method, b)
            return self._smallest(candidates, lambda system: self._by_sdp(system, solver, b))
        ellipsoids_of = self._for_all_time if self._horizon is None else self._within_horizon
        candidates = self._candidates(method, b)
        return self._smallest(candidates, lambda system: ellipsoids_of(system, method, b))

    def problem(self, method: str, b: float) -> "EllipsoidProblem":
        """Return the unsolved SDP of one of the `LMI_METHODS`, at the decay rate `b`.

        There is no ellipsoid to compare yet, so the SDP is that of the candidate whose weights
        promise the least volume.
        """
        candidates = self._sdp_candidates(method, b)
        if any(self._is_point(system) for system in candidates):
            raise ModelError("nothing drives the system, so the set is a point and has no SDP")
        lmis = map_skipping_failures(lambda system: self._lmi(system, b), candidates)
        best_lmi = min(lmis, key=lambda lmi: log_det(lmi.system.contraction, lmi.weights))
        return self._sdp(best_lmi)

    def with_gaussian(self, tail: float, in_the_mean: bool) -> EllipsoidalBound:
        """Return an ellipsoid that the output leaves with probability at most `tail`, at any time.

        The probability is that at one time, and not that of ever leaving. The systems must have
        Gaussian noise, and the ellipsoid holds the set of their bounded inputs plus a confidence
        ellipsoid of that noise. If the bounded inputs keep their budgets only `in_the_mean`,
        Markov's inequality bounds their part, with the share of `tail` that gives the least volume.
        """
        candidates = self._candidates("lmi", None)
        return self._smallest(candidates, lambda system: self._region(system, tail, in_the_mean))

    def _smallest(
        self,
        candidates: Sequence[DrivenSystem],
        ellipsoids_of: Callable[[DrivenSystem], list[EllipsoidalBound]],
    ) -> EllipsoidalBound:
        """Return the smallest of the ellipsoids of all candidates that can be verified."""

        def ellipsoids_or_point(system: DrivenSystem) -> list[EllipsoidalBound]:
            if self._is_point(system):
                shape = np.zeros((self._output_count, self._output_count))
                return [self._make_bound(shape, b=None, window=1)]
            return ellipsoids_of(system)

        by_candidate = map_skipping_failures(ellipsoids_or_point, candidates)
        ellipsoids = list(itertools.chain.from_iterable(by_candidate))
        return min(ellipsoids, key=size_of)

    def _is_point(self, system: DrivenSystem) -> bool:
        """Return whether the system stays at the origin."""
        return self._horizon == 0 or not system.live.any()

    def _candidates(self, method: str, b: float | None) -> list[DrivenSystem]:
        """Return the systems to bound, after checking that the rate `b` suits at least one."""
        if self._horizon is not None:
            if b is not None:
                checks.as_positive(b, "b")
            # Any rate and any dynamics will do within a horizon.
            return self._enclosing_systems(method, None)

        if b is None:
            systems = self._enclosing_systems(method, None)
            return [system for system in systems if not system.instability]

        # A rate outside (0, 1) is refused too, but the message needs the systems' range.
        systems = self._enclosing_systems(method, b if 0 < b < 1 else None)
        check_rate(b, min(system.least_b for system in systems))
        return [system for system in systems if not system.instability and b > system.least_b]

    def _enclosing_systems(self, method: str, b: float | None) -> list[DrivenSystem]:
        """Return each system, or if it has a constraint, its relaxations and its best injection."""

        def for_method(system: DrivenSystem) -> DrivenSystem:
            return system.merged() if method == "paper" else system

        enclosing = []
        for system in self._systems:
            if system.constraint is None:
                enclosing.append(for_method(system))
                continue
            for relaxation in system.relaxations:
                enclosing.append(for_method(_without_idle_inputs(relaxation)))
            enclosing.append(_with_best_injection(for_method(system), b))
        return enclosing

    def _sdp_candidates(self, method: str, b: float | None) -> list[DrivenSystem]:
        """Return the candidates that are small enough for an SDP solver."""
        fewest_states = min(len(system.A) for system in self._systems)
        advice = "ellipsoid(solver=None) gives the same bound at any size"
        sizes.check_sdp_states(fewest_states, advice)
        candidates = self._candidates(method, b)
        return [system for system in candidates if len(system.A) <= sizes.SDP_STATES]

    def _for_all_time(
        self, system: DrivenSystem, method: str, b: float | None
    ) -> list[EllipsoidalBound]:
        """Return the invariant ellipsoid, after the Minkowski one if that method is asked for."""
        contraction = system.contraction
        weights = best_weights(contraction, system.windows, b)
        window = weights.window
        shape = invariant_shape(LyapunovEquations(contraction, window), weights)
        shape = contraction.project(shape)
        invariant = self._make_bound(contraction.output_shape(shape), weights.b, window)
        if method != "minkowski":
            return [invariant]

        # Its terms share weights in blocks, so the invariant ellipsoid may still be the smaller.
        inputs = range(len(system.inputs))
        shape = MinkowskiSum(contraction, window, inputs).outer_ellipsoid().shape
        minkowski = self._make_bound(contraction.output_shape(shape), None, window)
        return [minkowski, invariant]

    def _within_horizon(
        self, system: DrivenSystem, method: str, b: float | None
    ) -> list[EllipsoidalBound]:
        """Return the ellipsoid of geometric weights, after the Minkowski one if it is asked for."""
        assert self._horizon is not None
        finite_sum, log_b = best_sum(system, self._horizon, b)
        if b is None:
            b = math.exp(log_b)
        shape = outer_ellipsoid(finite_sum.terms(log_b)).shape
        geometric = self._make_bound(shape, b, finite_sum.window)
        if method != "minkowski":
            return [geometric]

        shape = outer_ellipsoid(finite_sum.block_terms(log_b)).shape
        minkowski = self._make_bound(shape, None, finite_sum.window)
        return [minkowski, geometric]

    def _by_sdp(self, system: DrivenSystem, solver: str, b: float | None) -> list[EllipsoidalBound]:
        """Return the one ellipsoid that an SDP solver gives, after it has been checked."""
        problem = self._sdp(self._lmi(system, b))
        problem.solve(solver=solver)
        return [problem.ellipsoid()]

    def _lmi(self, system: DrivenSystem, b: float | None) -> _Lmi:
        """Return a candidate's LMI. Its rate and its scaling come from the exact solution."""
        if self._horizon is None:
            weights = best_weights(system.contraction, system.windows, b)
            return _Lmi(system, weights, weights.b, weights.window)

        finite_sum, log_b = best_sum(system, self._horizon, b)
        if b is None:
            b = math.exp(log_b)
        # The whole horizon becomes one step of a system with A = 0, in which each input adds one
        # ellipsoid.
        shapes = finite_sum.terms(log_b)
        inputs = {}
        for name, shape in zip(system.inputs, shapes, strict=True):
            inputs[name] = Input(psd_factor(shape), {1: 1.0})
        one_step = DrivenSystem(np.zeros_like(shapes[0]), inputs)
        weights = best_weights(one_step.contraction, [1])
        return _Lmi(one_step, weights, b, finite_sum.window)

    def _sdp(self, lmi: _Lmi) -> "EllipsoidProblem":
        """Return an LMI as an unsolved SDP."""
        # This imports PICOS, which is loaded only on demand.
        from reachsec.sets.ellipsoids.problem import EllipsoidProblem

        make_bound = functools.partial(self._make_bound, b=lmi.b, window=lmi.window)
        return EllipsoidProblem(lmi.system, lmi.weights, make_bound)

    def _region(
        self, system: DrivenSystem, tail: float, in_the_mean: bool
    ) -> list[EllipsoidalBound]:
        """Return the one confidence region of a candidate. See `with_gaussian`."""
        if self._horizon is not None:
            finite_sum, log_b = best_sum(system, self._horizon)
            blocks = finite_sum.block_terms(log_b)
            shape = _confidence_shape(
                lambda extra: outer_ellipsoid([*blocks, extra]),
                finite_sum.gaussian_covariance(),
                _output_dimension(system),
                tail,
                in_the_mean,
            )
            return [self._make_bound(shape, None, finite_sum.window)]

        contraction = system.contraction
        window = 1
        if len(system.windows) > 1:
            window = best_weights(contraction, system.windows).window
        bounded_sum = MinkowskiSum(contraction, window, range(len(system.inputs)))
        shape = _confidence_shape(
            bounded_sum.outer_ellipsoid,
            _steady_covariance(system),
            _output_dimension(system),
            tail,
            in_the_mean,
        )
        return [self._make_bound(contraction.output_shape(shape), None, window)]


def _without_idle_inputs(system: DrivenSystem) -> DrivenSystem:
    """Return an unconstrained system less the inputs whose budget is zero, unless all are so."""
    active = {name: bounded for name, bounded in system.inputs.items() if bounded.budgets[1] != 0}
    if not active:
        return system
    return replaced(system, inputs=active)


def _with_best_injection(system: DrivenSystem, b: float | None) -> DrivenSystem:
    """Return a constrained system, with the output injection that gives the least ellipsoid."""
    K = least_gain(system, b)
    if K is None:
        return stabilised(system)
    return system.with_output_injection(K)


# The relative rounding in a Gramian of a contraction is far below this.
GRAMIAN_MARGIN = 1e-6


def _steady_covariance(system: DrivenSystem) -> Array:
    """Return a bound on the covariance that the Gaussian noise causes, in the contraction."""
    contraction = system.contraction
    noise = contraction.factors[len(system.inputs)]  # it follows the bounded inputs
    covariance = Doubling(contraction.A).solve(noise @ noise.T)
    return covariance * (1 + GRAMIAN_MARGIN)


def _output_dimension(system: DrivenSystem) -> int:
    """Return an upper bound on the dimension of the space in which the output moves."""
    live = system.live
    if system.output is None:
        return live.sum()
    moving_outputs = system.output[:, live].any(axis=1)
    return min(moving_outputs.sum(), live.sum())


def _confidence_shape(
    enclose: Callable[[Array], OuterEllipsoid],
    covariance: Array,
    dimension: int,
    tail: float,
    in_the_mean: bool,
) -> Array:
    """Return a shape that the bounded and Gaussian parts leave with probability at most `tail`.

    `enclose` takes a shape, and returns an ellipsoid around that plus the bounded inputs' set. The
    Gaussian part has the given covariance, whose rank at the output is at most `dimension`.
    """

    def shape_and_log_det(markov_share: float) -> tuple[Array, float]:
        # By Markov's inequality, inputs that keep their budgets in the mean leave their ellipsoid,
        # with its shape grown by 1 / p, with probability at most p. The noise gets the rest.
        growth = 1.0
        if markov_share > 0:
            growth = 1 / (markov_share * tail)
        quantile = scipy.special.chdtri(dimension, (1 - markov_share) * tail)
        # Shrinking the one term and growing the result is the same as growing all the others.
        ellipsoid = enclose(covariance * quantile / growth)
        return ellipsoid.shape * growth, ellipsoid.log_det + dimension * np.log(growth)

    def log_det_at(markov_share: float) -> float:
        _, grown_log_det = shape_and_log_det(markov_share)
        return grown_log_det

    best_share = 0.0
    if in_the_mean:
        result = scipy.optimize.minimize_scalar(
            log_det_at, bounds=(0, 1), method="bounded", options={"xatol": 0.005}
        )
        best_share = result.x
    shape, _ = shape_and_log_det(best_share)
    return shape


def check_rate(b: Any, least_b: float, most_b: float = 1.0) -> float:
    """Return a user's decay rate as a float, or raise ModelError if the LMI is infeasible there.

    The rate must lie strictly between `least_b`, the squared spectral radius, and `most_b`.
    """
    rate = checks.as_number(b, "b")
    if not least_b < rate < most_b:
        raise ModelError(
            f"b must lie between the squared spectral radius and {most_b:g}, in "
            f"({least_b:.10g}, {most_b:g}), got {rate:.10g}"
        )
    return rate
