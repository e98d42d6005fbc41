"""An interior-point method for the true redesign problem.

The barrier's Hessian is exact, and BFGS learns the objective's. Every iterate is a stable
observer, and a stage counts only once its gain keeps gamma at every frequency.
"""

import contextlib
from collections import deque
from collections.abc import Sequence

import numpy as np

from reachsec.base.types import Array
from reachsec.base.workers import Progress
from reachsec.design.gain.barrier import Barrier
from reachsec.design.gain.newton import Curvature, newton_step
from reachsec.design.gain.objective import Objective, Point
from reachsec.models.observer import LuenbergerObserver

# The grid holds a gamma this much lower, and the exact test half as much.
GAMMA_MARGIN = 4e-7
# The barrier's weight, times its size, bounds what it costs in log mean radius.
GAP_FACTOR = 0.1
GAPS = 0.03 * GAP_FACTOR ** np.arange(7)
# A barrier that outweighs what there is to gain only leads away from a good start. So a large gain
# skips the first stages, while their gap is above this share of that.
PROMISED_SHARE = 0.3
# The method ends when it expects to gain less than the objective's precision. A large gain stops
# at this, since its last digits cost most of the time.
SETTLED_IF_LARGE, FEW_ENTRIES = 2e-4, 100
# With many sensors, most singular values are far from the limit, so a barrier costs a third of its
# gap at most, while each step costs the cube of their number.
SETTLED_IF_MANY, MANY_SENSORS = 2e-3, 16
MEMORY = 20
# A stage ends when a full step would gain less than this share of its gap, or of that precision.
CENTRED, CENTRED_SHARE = 0.02, 0.1
# At a kink a full step always promises more, so a stage also ends when this many steps together
# have gained less than so many times that.
STALLED_STEPS, STALLED = 10, 3
# A guessed curvature is believed once this many steps have gained little, or it promises this
# share.
DOUBTED_STEPS, NOTHING = 2, 1e-3
MAX_STEPS = 150
MAX_GRID_REFINEMENTS = 12
MAX_HALVINGS, MAX_EVALUATIONS = 30, 10
# A step that gains this share of what its slope promises is stretched, up to so many times.
STRAIGHT, LONGEST_STEP = 0.75, 81


def refine(
    objective: Objective, reference: LuenbergerObserver, gamma: float, starts: Sequence[Array]
) -> Array:
    """A local minimum of the objective among the gains that keep gamma, from some that do.

    Starts mostly meet within the first stage, so only the best goes on from there.
    """
    barrier = Barrier(reference, gamma * (1 - GAMMA_MARGIN))
    objective.set_accuracy(GAPS[0])
    is_large = starts[0].size > FEW_ENTRIES
    tolerance = max(objective.precision, SETTLED_IF_LARGE * is_large)
    if starts[0].shape[1] >= MANY_SENSORS:
        tolerance = max(tolerance, SETTLED_IF_MANY)
    points = (objective(L) for L in starts if barrier.value(L) < np.inf)
    if not (racing := [_Descent(objective, barrier, x, tolerance) for x in points if x]):
        return starts[0]
    gaps = GAPS
    if is_large and objective.knows_curvature:
        gaps = gaps[gaps <= max(GAPS[2], PROMISED_SHARE * racing[0].promise())]
    # A weaker barrier than the tolerance needs would only make the steps hug the limit.
    gaps = np.unique(np.where(gaps < 2 * tolerance, tolerance, gaps))[::-1]
    with Progress(len(gaps), "refining the gain", "stage") as progress:
        for stage, gap in enumerate(gaps):
            is_new = gap < GAPS[0] and objective.set_accuracy(gap)
            gained = [one.staged(gap, gamma * (1 - GAMMA_MARGIN / 2), is_new) for one in racing]
            racing = [min(racing, key=lambda one: one.verified.value)]
            progress.advance()
            # Each stage gains about GAP_FACTOR of what the one before it did.
            if stage and gap <= GAPS[2] and max(gained) * GAP_FACTOR < tolerance:
                break
    return racing[0].verified.L


class _Descent:
    """Quasi-Newton steps on the objective plus a weight times the barrier."""

    def __init__(
        self, objective: Objective, barrier: Barrier, point: Point, tolerance: float
    ) -> None:
        self._objective, self._barrier, self.point = objective, barrier, point
        self._weight, self._tolerance, self.verified, self._is_stuck = 0.0, tolerance, point, False
        self._scale = 1.0
        self._memory: deque[tuple[Array, Array]] = deque(maxlen=MEMORY)

    def promise(self) -> float:
        """About what the objective could gain if there were no limit."""
        point, barrier = self.point, self._barrier.derivatives(self.point.L)
        step = newton_step(Curvature(point, ()), barrier, 0.0, point.gradient)
        return -float(np.vdot(step, point.gradient))

    def staged(self, gap: float, gamma: float, is_new: bool) -> float:
        """Go through one stage of an objective that may be new, and return what that gained."""
        if is_new:
            self.point = self.verified = self._objective(self.verified.L) or self.verified
        before, was_stuck, self._is_stuck = self.verified.value, self._is_stuck, True
        # Where the objective has no curvature left, the last gain that was verified is the answer.
        with contextlib.suppress(np.linalg.LinAlgError):
            if not was_stuck and self.settle(gap, gamma, self.verified.L):
                self.verified, self._is_stuck = self.point, False
        return before - self.verified.value

    def settle(self, gap: float, gamma: float, verified: Array) -> bool:
        """Centre until the gain keeps gamma between the grid's points too, if that can be done."""
        for _ in range(MAX_GRID_REFINEMENTS):
            self._centre(gap)
            centred = self.point
            if self._barrier.holds(centred.L, gamma):
                return True
            if not self._retreat(verified):
                return False
            is_cheap = self.point.value - centred.value < self._tolerance / 2
            if is_cheap and self._barrier.holds(self.point.L, gamma):
                return True
            if is_cheap and not self._retreat(verified):  # the grid has grown again
                return False
        return False

    def _retreat(self, towards: Array) -> bool:
        """Move towards a verified gain until the grown grid admits the point."""
        for share in np.r_[0.5 ** np.arange(6, 0, -1), 1.0]:
            step = share * (towards - self.point.L)
            if self._barrier.value(self.point.L + step / 2) < np.inf or share == 1:
                inside = self._barrier.value(self.point.L + step) < np.inf
                if inside and (point := self._objective(self.point.L + step)):
                    self.point = point
                    return True
        return False

    def _centre(self, gap: float) -> None:
        """Minimise for the weight at which the barrier costs at most `gap`."""
        weight = gap / self._barrier.size
        # The old weight in the first Hessian makes that step follow the central path.
        stiffness, self._weight = max(self._weight, weight), weight
        enough, merits = max(CENTRED * gap, CENTRED_SHARE * self._tolerance), []
        for _ in range(MAX_STEPS):
            merits.append(self.point.value + weight * self._barrier.value(self.point.L))
            if len(merits) > STALLED_STEPS and (
                merits[-1 - STALLED_STEPS] - merits[-1] < STALLED * enough
            ):
                return
            barrier = self._barrier.derivatives(self.point.L)
            gradient = self.point.gradient + weight * barrier.gradient
            guess = self.point._replace(curvature=self._scale * self.point.curvature)
            step = newton_step(Curvature(guess, self._memory), barrier, stiffness, gradient)
            decrease = -float(np.vdot(step, gradient))
            # A curvature that is only a guess may promise far too little, so see what steps gain.
            is_trusted = self._objective.knows_curvature or (
                len(merits) > DOUBTED_STEPS and merits[-1 - DOUBTED_STEPS] - merits[-1] < enough
            )
            if decrease < (enough if is_trusted else NOTHING * enough) and stiffness == weight:
                return
            point = self._line_search(step, decrease, merits[-1])
            if point is not None:
                moved = point.L - self.point.L
                change = point.gradient - self.point.gradient - weight * barrier.concave(moved)
                if point.hessian_factor is not None:
                    change -= (point.hessian_factor @ moved.ravel() @ point.hessian_factor).reshape(
                        moved.shape
                    )
                self._memory.append((moved, change))
                self.point = point
            elif self._memory:
                self._memory.clear()
            elif stiffness == weight:
                return
            stiffness = weight

    def _line_search(self, step: Array, decrease: float, merit: float) -> Point | None:
        length, evaluations = 1.0, 0
        for _ in range(MAX_HALVINGS):
            point, gained = self._tried(length * step, merit)
            if point and gained >= 1e-4 * length * decrease:
                break
            evaluations += gained > -np.inf
            if evaluations > MAX_EVALUATIONS or (
                evaluations and length * decrease < CENTRED_SHARE * self._tolerance
            ):
                return None
            length /= 2
        else:
            return None
        # The curvature leaves out what is concave, so a step may be far too short.
        while 1 <= length < LONGEST_STEP and gained > STRAIGHT * length * decrease:
            further, more = self._tried(3 * length * step, merit)
            if not (further and more > gained):
                break
            point, gained, length = further, more, 3 * length
        if not self._objective.knows_curvature:  # a guess that is far too stiff is softened
            self._scale = min(1.0, self._scale * (2 if evaluations else 3 / max(length, 3)))
        return point

    def _tried(self, step: Array, merit: float) -> tuple[Point | None, float]:
        """The point after a step, and what it gains, which is -inf beyond the barrier."""
        L = self.point.L
        # A step that ends just short of the barrier would take many more to undo.
        if self._barrier.value(L + 1.1 * step) == np.inf:
            return None, -np.inf
        point = self._objective(L + step)
        if point is None:
            return None, -1.0
        return point, merit - point.value - self._weight * self._barrier.value(point.L)
