"""Newton's step for a gain, without a Hessian that is dense in its entries.

A product with the Hessian costs a few products with the gain, so conjugate gradients find the step.
Their preconditioner keeps the blocks that tie each column of the gain to itself.
"""

from collections.abc import Callable, Iterable

import numpy as np

from reachsec.base.types import Array
from reachsec.design.gain.barrier import Derivatives
from reachsec.design.gain.objective import Point
from reachsec.numerics.matrices import correlation

# Up to this many entries, it is quicker to write the Hessian out.
WRITTEN_OUT = 100
# The iteration ends when its last few rounds have added less than this share to the step's gain.
SOLVED, LAST_ROUNDS, MOST_ROUNDS = 0.02, 6, 300
RIDGE = 1e-13


class Curvature:
    """The objective's own curvature, corrected by BFGS along some steps and changes of slope."""

    def __init__(self, point: Point, memory: Iterable[tuple[Array, Array]]) -> None:
        self.point = point
        self._added, self._taken = np.zeros((2, 0, point.L.size))
        for moved, change in memory:
            expected = self.times(moved)
            modelled, seen = float(np.vdot(moved, expected)), float(np.vdot(moved, change))
            if modelled > 0:
                if seen < 0.2 * modelled:  # Powell's damping keeps it definite
                    mix = 0.8 * modelled / (modelled - seen)
                    change = mix * change + (1 - mix) * expected
                added = change.ravel() / np.sqrt(np.vdot(moved, change))
                self._added = np.vstack([self._added, added])
                self._taken = np.vstack([self._taken, expected.ravel() / np.sqrt(modelled)])
        if point.hessian_factor is not None:
            self._added = np.vstack([self._added, point.hessian_factor])

    def times(self, steps: Array) -> Array:
        """The change of slope along a step, or along each of a stack."""
        flat, added, taken = steps.reshape(-1, self.point.L.size), self._added, self._taken
        learned = (flat @ added.T @ added - flat @ taken.T @ taken).reshape(steps.shape)
        return self.point.curvature @ steps @ self.point.covariance + learned


def newton_step(own: Curvature, barrier: Derivatives, weight: float, gradient: Array) -> Array:
    """The step that cancels a gradient, for the objective plus a weight times the barrier."""

    def times(steps: Array) -> Array:
        return own.times(steps) + weight * barrier.convex(steps)

    size = gradient.size
    if size <= WRITTEN_OUT:
        H = times(np.eye(size).reshape(size, *gradient.shape)).reshape(size, size)
        scaled, units = _even(H)
        return -(np.linalg.solve(scaled, gradient.ravel() / units) / units).reshape(gradient.shape)
    # In this basis of the sensors, the objective's own curvature does not tie the columns.
    basis = np.linalg.inv(np.linalg.cholesky(own.point.covariance))
    blocks = [_even(own.point.curvature + weight * barrier.block(mix)) for mix in basis]
    inverses = np.array(
        [np.linalg.inv(scaled) / np.outer(units, units) for scaled, units in blocks]
    )

    def guess(slope: Array) -> Array:
        return np.matmul(inverses, (basis @ slope.T)[..., None])[..., 0].T @ basis

    return _conjugate_gradients(times, guess, -gradient)


def _even(H: Array) -> tuple[Array, Array]:
    """A semidefinite matrix with a unit diagonal and a ridge, and the units that it is in."""
    units, scaled = correlation(H)
    return scaled + RIDGE * len(H) * np.eye(len(H)), np.where(units > 0, units, np.inf)


def _conjugate_gradients(
    times: Callable[[Array], Array], guess: Callable[[Array], Array], target: Array
) -> Array:
    """Every round gives a better descent direction, so this stops by the gain, not the residual."""
    step, direction, left, before = 0 * target, 0 * target, target, 1.0
    gains: list[float] = []
    for _ in range(MOST_ROUNDS):
        guessed = guess(left)
        size = float(np.vdot(left, guessed))
        direction, before = guessed + size / before * direction, size
        bent = times(direction)
        if not (size > 0 and (bend := np.vdot(direction, bent)) > 0):
            break
        step, left = step + size / bend * direction, left - size / bend * bent
        gains.append(size**2 / bend)
        if sum(gains[-LAST_ROUNDS:]) < SOLVED * sum(gains):
            break
    return step
