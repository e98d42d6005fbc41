"""Newton's step for an observer gain: the X that solves H X = -gradient.

A gain has n m entries, for n states and m sensors, and so have the gradient and the step. The
Hessian H is that of an objective plus a weight times the barrier for the H-infinity limit:

- The barrier gives the convex part of its Hessian, which is exact.
- The objective gives an approximation of its own. `LearnedHessian` corrects that by the BFGS
  formula, from how the gradient has changed over the last few steps.

Both are known through their products with a step, which are cheap. For a small gain, H is written
out and solved. For a large one its (n m)² entries cost too much, so conjugate gradients find the
step from products alone.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from reachsec.base.types import Array
from reachsec.design.gain.barrier import BarrierDerivatives
from reachsec.design.gain.objective import Point
from reachsec.numerics.matrices import correlation

# A linear function of a step, of shape (n, m), whose result has that shape too.
StepMap = Callable[[Array], Array]


class Secant(NamedTuple):
    """A step that was taken, and the change of the gradient over it. Both are (n, m)."""

    step: Array
    gradient_change: Array


# Powell's damping: a secant may lower the curvature along its step to this share, and no further.
# That keeps the Hessian positive definite where the function is not convex.
LEAST_CURVATURE_SHARE = 0.2


class LearnedHessian:
    """The objective's Hessian at a point, corrected by BFGS for some secants, oldest first.

    Attributes
    ----------
    point : Point
        The point, which holds the approximation that is corrected.
    """

    def __init__(self, point: Point, secants: Iterable[Secant]) -> None:
        self.point = point
        # The correction adds the outer product of each row of the first with itself, and subtracts
        # those of the second. A row is a flattened gain.
        self._added_rows = np.zeros((0, point.L.size))
        self._subtracted_rows = np.zeros((0, point.L.size))
        for secant in secants:
            self._learn(secant)
        if point.hessian_factor is not None:
            self._added_rows = np.vstack([self._added_rows, point.hessian_factor])

    def times(self, steps: Array) -> Array:
        """Return the Hessian times a step of shape (n, m), or each of a stack of (..., n, m)."""
        flat_steps = steps.reshape(-1, self.point.L.size)
        added = flat_steps @ self._added_rows.T @ self._added_rows
        subtracted = flat_steps @ self._subtracted_rows.T @ self._subtracted_rows
        correction = (added - subtracted).reshape(steps.shape)
        return self.point.curvature @ steps @ self.point.covariance + correction

    def _learn(self, secant: Secant) -> None:
        """Replace the curvature that was expected along a step by the one that was seen."""
        step, change = secant
        expected_change = self.times(step)
        expected = float(np.vdot(step, expected_change))
        seen = float(np.vdot(step, change))
        if not expected > 0:
            return
        if seen < LEAST_CURVATURE_SHARE * expected:
            share = (1 - LEAST_CURVATURE_SHARE) * expected / (expected - seen)
            change = share * change + (1 - share) * expected_change
        added_row = change.ravel() / np.sqrt(np.vdot(step, change))
        subtracted_row = expected_change.ravel() / np.sqrt(expected)
        self._added_rows = np.vstack([self._added_rows, added_row])
        self._subtracted_rows = np.vstack([self._subtracted_rows, subtracted_row])


# Up to this many entries in the gain, it is quicker to write the Hessian out.
ENTRIES_FOR_DENSE_HESSIAN = 100


def newton_step(
    hessian: LearnedHessian, barrier: BarrierDerivatives, weight: float, gradient: Array
) -> Array:
    """Return Newton's step, as (n, m), for a gradient of that shape.

    The Hessian is the objective's `hessian` plus `weight` times the barrier's convex part. For a
    large gain the step is approximate. This raises LinAlgError if the Hessian cannot be factored.
    """

    def total_hessian_times(steps: Array) -> Array:
        return hessian.times(steps) + weight * barrier.convex_times(steps)

    if gradient.size <= ENTRIES_FOR_DENSE_HESSIAN:
        return -_solve_densely(total_hessian_times, gradient)
    preconditioner = _block_preconditioner(hessian.point, barrier, weight)
    return _conjugate_gradients(total_hessian_times, preconditioner, -gradient)


def _solve_densely(hessian_times: StepMap, target: Array) -> Array:
    """Return the X with H X = target, after writing H out from its products with unit steps."""
    size = target.size
    unit_steps = np.eye(size).reshape(size, *target.shape)
    H = hessian_times(unit_steps).reshape(size, size)
    scaled_H, scales = _equilibrated(H)
    solution = np.linalg.solve(scaled_H, target.ravel() / scales) / scales
    return solution.reshape(target.shape)


# This much for each row, on a unit diagonal, outweighs rounding and so makes the matrix definite.
RIDGE = 1e-13


def _equilibrated(H: Array) -> tuple[Array, Array]:
    """Return a definite K with a unit diagonal, and scales s, so that H is about diag(s) K diag(s).

    A scale is inf where H has no curvature, so that a step leaves that entry alone.
    """
    scales, K = correlation(H)
    ridge = RIDGE * len(H) * np.eye(len(H))
    return K + ridge, np.where(scales > 0, scales, np.inf)


def _block_preconditioner(point: Point, barrier: BarrierDerivatives, weight: float) -> StepMap:
    """Return an approximate inverse of the Hessian, which treats each column of a step by itself.

    The columns are taken for the combinations of the sensors that whiten the residual. For those,
    the objective's own approximation does not couple one column to another.
    """
    whitener = np.linalg.inv(np.linalg.cholesky(point.covariance))
    inverses = []
    for sensor_weights in whitener:
        block = point.curvature + weight * barrier.convex_block(sensor_weights)
        scaled_block, scales = _equilibrated(block)
        inverses.append(np.linalg.inv(scaled_block) / np.outer(scales, scales))
    inverse_blocks = np.array(inverses)

    def approximate_solution(target: Array) -> Array:
        columns = (whitener @ target.T)[:, :, None]
        solved_columns = (inverse_blocks @ columns)[:, :, 0]
        return solved_columns.T @ whitener

    return approximate_solution


# Every iteration gives a better direction of descent, so an exact solution is not needed. They end
# once the last few have added less than this share to the decrease that the step predicts.
RECENT_ITERATIONS = 6
NEGLIGIBLE_SHARE = 0.02
MAX_ITERATIONS = 300


def _conjugate_gradients(hessian_times: StepMap, preconditioner: StepMap, target: Array) -> Array:
    """Return an approximate X with H X = target, by preconditioned conjugate gradients."""
    step = np.zeros_like(target)
    direction = np.zeros_like(target)
    remainder = target
    previous_squared_norm = 1.0
    decreases: list[float] = []
    for _ in range(MAX_ITERATIONS):
        preconditioned = preconditioner(remainder)
        squared_norm = float(np.vdot(remainder, preconditioned))
        direction = preconditioned + squared_norm / previous_squared_norm * direction
        previous_squared_norm = squared_norm

        gradient_change = hessian_times(direction)
        curvature = np.vdot(direction, gradient_change)
        if not (squared_norm > 0 and curvature > 0):
            break
        length = squared_norm / curvature
        step = step + length * direction
        remainder = remainder - length * gradient_change

        decreases.append(squared_norm**2 / curvature)
        if sum(decreases[-RECENT_ITERATIONS:]) < NEGLIGIBLE_SHARE * sum(decreases):
            break
    return step
