"""An interior-point method for the true redesign problem.

The barrier's Hessian is exact, and BFGS learns the objective's. Every iterate is a stable
observer, and a stage counts only once its gain keeps gamma at every frequency.
"""

import numpy as np

from reachsec.base.types import Array
from reachsec.base.workers import Progress
from reachsec.design.barrier import Barrier
from reachsec.design.objective import Objective, Point
from reachsec.models.observer import LuenbergerObserver

# The grid holds a gamma this much lower, and the exact test half as much.
GAMMA_MARGIN = 4e-7
# The barrier's weight, times its size, bounds what it costs in log mean radius.
FIRST_GAP, GAP_FACTOR, STAGES = 0.03, 0.1, 7
# The method ends when a stage gains less than this in log mean radius.
SETTLED = 2e-6
# A stage ends when a full step would gain less than this share of its gap.
CENTRED = 1e-4
MAX_STEPS = 150
MAX_GRID_REFINEMENTS = 12
MAX_HALVINGS = 30


def refine(objective: Objective, reference: LuenbergerObserver, gamma: float, L: Array) -> Array:
    """A local minimum of the objective among the gains that keep gamma, from one that does."""
    barrier = Barrier(reference, gamma * (1 - GAMMA_MARGIN))
    verified = best = objective(L)
    if verified is None or best is None or barrier.value(L) == np.inf:
        return L
    descent = _Descent(objective, barrier, verified)
    with Progress(STAGES, "refining the gain") as progress:
        for stage in range(STAGES):
            gap = FIRST_GAP * GAP_FACTOR**stage
            for _ in range(MAX_GRID_REFINEMENTS):
                descent.centre(gap)
                if barrier.holds(descent.point.L, gamma * (1 - GAMMA_MARGIN / 2)):
                    break
                if not descent.retreat(verified.L):
                    return best.L
            else:
                return best.L
            gained, verified = verified.value - descent.point.value, descent.point
            best = min(best, verified, key=lambda point: point.value)
            progress.advance()
            if stage > 1 and gained < SETTLED:
                break
    return best.L


class _Descent:
    """Quasi-Newton steps on the objective plus a weight times the barrier."""

    def __init__(self, objective: Objective, barrier: Barrier, point: Point) -> None:
        self._objective, self._barrier, self.point = objective, barrier, point
        self._weight = 0.0
        self._reset()

    def _reset(self) -> None:
        self._hessian, self._learned = np.kron(self.point.curvature, self.point.covariance), False

    def retreat(self, towards: Array) -> bool:
        """Move towards a verified gain until the grown grid admits the point."""
        for share in np.r_[0.5 ** np.arange(6, 0, -1), 1.0]:
            step = share * (towards - self.point.L)
            if self._barrier.value(self.point.L + step / 2) < np.inf or share == 1:
                inside = self._barrier.value(self.point.L + step) < np.inf
                if inside and (point := self._objective(self.point.L + step)):
                    self.point = point
                    return True
        return False

    def centre(self, gap: float) -> None:
        """Minimise for the weight at which the barrier costs at most `gap`."""
        weight = gap / self._barrier.size
        # The old weight in the first Hessian makes that step follow the central path.
        stiffness, self._weight = max(self._weight, weight), weight
        for _ in range(MAX_STEPS):
            slope, convex, concave = self._barrier.derivatives(self.point.L)
            gradient = self.point.gradient + weight * slope
            step = -_solve(self._hessian + stiffness * convex, gradient.ravel())
            decrease = float(-step @ gradient.ravel())
            if decrease < CENTRED * gap and stiffness == weight:
                return
            point = self._line_search(step.reshape(gradient.shape), decrease)
            if point is not None:
                moved = point.L - self.point.L
                change = point.gradient - self.point.gradient - weight * concave @ moved
                self._learn(moved.ravel(), change.ravel())
                self.point = point
            elif self._learned:
                self._reset()
            elif stiffness == weight:
                return
            stiffness = weight

    def _line_search(self, step: Array, decrease: float) -> Point | None:
        L, weight = self.point.L, self._weight
        merit = self.point.value + weight * self._barrier.value(L)
        length, evaluations = 1.0, 0
        for _ in range(MAX_HALVINGS):
            # A step that ends just short of the wall would take many more to undo.
            if self._barrier.value(L + 1.1 * length * step) < np.inf:
                barrier = self._barrier.value(L + length * step)
                point, evaluations = self._objective(L + length * step), evaluations + 1
                if point and point.value + weight * barrier <= merit - 1e-4 * length * decrease:
                    return point
                if evaluations > MAX_HALVINGS // 3:
                    break
            length /= 2
        return None

    def _learn(self, moved: Array, change: Array) -> None:
        """The BFGS update, with Powell's damping to keep the Hessian definite."""
        expected: Array = self._hessian @ moved
        modelled, seen = moved @ expected, moved @ change
        if modelled > 0:
            if seen < 0.2 * modelled:
                mix = 0.8 * modelled / (modelled - seen)
                change = mix * change + (1 - mix) * expected
            self._hessian += np.outer(change, change / (moved @ change))
            self._hessian += np.outer(expected, -expected / modelled)
            self._learned = True


def _solve(H: Array, gradient: Array) -> Array:
    """H⁻¹ gradient for a semidefinite H, whatever the units of its rows."""
    scale = np.sqrt(abs(H.diagonal()))
    scale[scale == 0] = np.inf
    scaled = H / scale / scale[:, None] + 1e-13 * len(H) * np.eye(len(H))
    return np.linalg.solve(scaled, gradient / scale) / scale
