"""An interior-point method that refines an observer gain within an H-infinity limit.

The objective f(L) is the logarithm of a size, so a difference in it is a relative change of that
size. The limit is that the norm from the noise to the residual is at most γ. It enters through a
barrier, which grows without bound as the response nears γ at any frequency of a grid. The method
minimises the *merit*

    f(L) + weight * barrier(L)

in *stages*, each with a tenth of the weight before. The weight times the number of the barrier's
terms is the stage's *gap*. It is about the most by which the barrier holds f above its minimum. A
stage does three things:

1. *Centre*: minimise the merit, by quasi-Newton steps with a line search.
2. *Verify*: test the gain's norm exactly, since a peak may lie between two points of the grid.
3. If that fails, the grid gains points at the peak. *Retreat* towards the last verified gain until
   the barrier is finite again, and go back to the first step.

Every iterate is a stable observer, and a stage counts only once its gain is verified. The method
ends when another stage would lower f by less than a *tolerance*.

Gains and steps are (states, sensors), in the coordinates of the plant's realisation.
"""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from reachsec.base.types import Array
from reachsec.base.workers import Progress
from reachsec.design.gain.barrier import Barrier, BarrierDerivatives
from reachsec.design.gain.newton import LearnedHessian, Secant, newton_step
from reachsec.design.gain.objective import Objective, Point
from reachsec.models.observer import LuenbergerObserver

# The barrier holds a gamma that is lower by this share, and the exact test one lower by half of it.
# So a fine grid passes the test, and a gain that passes keeps gamma in spite of rounding.
GAMMA_MARGIN = 4e-7

# The gaps of the stages. The last is below the precision of any objective.
GAP_FACTOR = 0.1
GAPS = 0.03 * GAP_FACTOR ** np.arange(7)
# Above this gap the barrier leads more than the objective does. Only such stages may be skipped,
# and none of them may be the last for making little progress.
COARSE_GAP = GAPS[2]


def refine(
    objective: Objective, reference: LuenbergerObserver, gamma: float, starts: Sequence[Array]
) -> Array:
    """Return a gain that is a local minimum of the objective among those that keep gamma.

    `starts` are gains that keep gamma, the best first. They and the result are (states, sensors).
    `reference` is a stable observer of the plant, around which the barrier is built. If no start is
    inside the barrier and has a value, the first is returned as it is.
    """
    barrier = Barrier(reference, gamma * (1 - GAMMA_MARGIN))
    tested_gamma = gamma * (1 - GAMMA_MARGIN / 2)
    objective.set_accuracy(GAPS[0])
    tolerance = _tolerance(objective, starts[0])

    descents = []
    for L in starts:
        point = _point_inside(objective, barrier, L)
        if point is not None:
            descents.append(_Descent(objective, barrier, point, tested_gamma, tolerance))
    if not descents:
        return starts[0]

    gaps = _stage_gaps(objective, barrier, descents[0].verified, tolerance)
    with Progress(len(gaps), "refining the gain", "stage") as progress:
        for stage, gap in enumerate(gaps):
            has_objective_changed = gap < GAPS[0] and objective.set_accuracy(gap)
            decreases = [descent.run_stage(gap, has_objective_changed) for descent in descents]
            # The starts mostly meet within the first stage, so only the best goes on.
            descents = [min(descents, key=lambda descent: descent.verified.value)]
            progress.advance()
            # The progress of a stage shrinks about as its gap does.
            next_decrease = max(decreases) * GAP_FACTOR
            if stage > 0 and gap <= COARSE_GAP and next_decrease < tolerance:
                break
    return descents[0].verified.L


def _point_inside(objective: Objective, barrier: Barrier, L: Array) -> Point | None:
    """Return the objective's point at a gain, or None if it has none or is beyond the barrier."""
    return objective(L) if barrier.value(L) < np.inf else None


# A gain of more entries than this is large. Its last digits would cost most of the time.
ENTRIES_OF_SMALL_GAIN = 100
TOLERANCE_FOR_LARGE_GAIN = 2e-4
# With many sensors, most singular values are far from the limit, so the barrier costs a third of
# its gap at most, while each step costs the cube of their number.
MANY_SENSORS = 16
TOLERANCE_FOR_MANY_SENSORS = 2e-3


def _tolerance(objective: Objective, L: Array) -> float:
    """Return the least decrease of the objective that is worth seeking, for gains of L's shape."""
    tolerance = objective.precision
    if L.size > ENTRIES_OF_SMALL_GAIN:
        tolerance = max(tolerance, TOLERANCE_FOR_LARGE_GAIN)
    if L.shape[1] >= MANY_SENSORS:
        tolerance = max(tolerance, TOLERANCE_FOR_MANY_SENSORS)
    return tolerance


# A barrier that outweighs the decrease that is possible only leads away from a good start. So a
# large gain skips the stages whose gap is above this share of that decrease.
LARGEST_GAP_SHARE = 0.3


def _stage_gaps(objective: Objective, barrier: Barrier, start: Point, tolerance: float) -> Array:
    """Return the gap of each stage, in falling order."""
    gaps = GAPS
    if start.L.size > ENTRIES_OF_SMALL_GAIN and objective.knows_curvature:
        # Newton's step without the barrier tells about how far the objective can fall.
        hessian = LearnedHessian(start, secants=())
        free_step = newton_step(hessian, barrier.derivatives(start.L), 0.0, start.gradient)
        possible_decrease = -float(np.vdot(free_step, start.gradient))
        largest_gap = max(COARSE_GAP, LARGEST_GAP_SHARE * possible_decrease)
        gaps = gaps[gaps <= largest_gap]
    # A weaker barrier than the tolerance needs would only make the steps hug the limit.
    gaps = np.where(gaps < 2 * tolerance, tolerance, gaps)
    return np.unique(gaps)[::-1]


# The stages from one start.

# A stage is given up if its gain still breaks the limit after so many rounds of a finer grid.
MAX_GRID_REFINEMENTS = 12
# A retreat tries these shares of the way back, the shortest first, to keep most of the progress.
RETREAT_SHARES = (1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1.0)


class _Descent:
    """The stages from one start. `verified` is the latest point that is known to keep gamma."""

    def __init__(
        self, objective: Objective, barrier: Barrier, start: Point, gamma: float, tolerance: float
    ) -> None:
        self.verified = start
        self._objective = objective
        self._barrier = barrier
        self._gamma = gamma
        self._tolerance = tolerance
        self._minimiser = _MeritMinimiser(objective, barrier, tolerance)
        self._has_failed = False

    def run_stage(self, gap: float, has_objective_changed: bool) -> float:
        """Run one stage, unless an earlier one failed, and return how far the objective fell."""
        if has_objective_changed:
            revalued = self._objective(self.verified.L)
            if revalued is not None:
                self.verified = revalued
        if self._has_failed:
            return 0.0
        try:
            point = self._centre_and_verify(gap)
        except np.linalg.LinAlgError:
            # The objective has no curvature left, so the last verified gain is the answer.
            point = None
        if point is None:
            self._has_failed = True
            return 0.0
        decrease = self.verified.value - point.value
        self.verified = point
        return decrease

    def _centre_and_verify(self, gap: float) -> Point | None:
        """Return a centred point that keeps gamma at every frequency, or None if none is found."""
        start = self.verified
        for _ in range(MAX_GRID_REFINEMENTS):
            centred = self._minimiser.centre(start, gap)
            if self._barrier.verify(centred.L, self._gamma):
                return centred
            retreated = self._retreat(centred)
            if retreated is None:
                return None
            # If the retreat lost next to nothing, there is no need to centre again.
            if retreated.value - centred.value < self._tolerance / 2:
                if self._barrier.verify(retreated.L, self._gamma):
                    return retreated
                # That test has made the grid grow again.
                retreated = self._retreat(retreated)
                if retreated is None:
                    return None
            start = retreated
        return None

    def _retreat(self, point: Point) -> Point | None:
        """Return a point on the way back to the verified one that the grown grid admits, if any."""
        for share in RETREAT_SHARES:
            step = share * (self.verified.L - point.L)
            # If half of the step is inside already, the whole of it is clear of the barrier's edge.
            if share == 1 or self._barrier.value(point.L + step / 2) < np.inf:
                retreated = _point_inside(self._objective, self._barrier, point.L + step)
                if retreated is not None:
                    return retreated
        return None


# Centring.

# BFGS learns from this many of the latest steps. Older ones were taken too far away.
REMEMBERED_STEPS = 20
# A centring ends after this many steps at the latest, and the next goes on from there.
MAX_STEPS = 150
# A decrease of the merit is negligible below this share of the gap, or this share of the tolerance.
NEGLIGIBLE_SHARE_OF_GAP = 0.02
NEGLIGIBLE_SHARE_OF_TOLERANCE = 0.1

# Armijo's rule: a step must achieve this share of the decrease that its slope predicts.
SUFFICIENT_SHARE = 1e-4
# A step is halved at most this often, which leaves a billionth of it.
MAX_HALVINGS = 30
# Each trial inside the barrier costs a value of the objective, so fewer of those may be rejected.
MAX_REJECTIONS = 10
# A step that achieves this share of its prediction has met little curvature. It is then stretched
# by a factor, again and again, up to a greatest multiple of Newton's step.
STRAIGHT_SHARE = 0.75
STRETCH = 3
MAX_LENGTH = 81
# A step that ends just short of the barrier's edge would take many more to undo. So this multiple
# of it must be inside too.
CLEARANCE = 1.1


class _Line(NamedTuple):
    """Where a line search starts, the merit there, Newton's step, and what its slope predicts."""

    start: Point
    merit: float
    step: Array
    predicted_decrease: float


class _Trial(NamedTuple):
    """A multiple of Newton's step, the point that it leads to, and the decrease of the merit.

    The decrease is -inf beyond the barrier. The point is None if the step cannot be taken.
    """

    length: float
    point: Point | None
    decrease: float


class _MeritMinimiser:
    """Quasi-Newton steps on the merit. What they learn of its Hessian is kept between stages."""

    def __init__(self, objective: Objective, barrier: Barrier, tolerance: float) -> None:
        self._objective = objective
        self._barrier = barrier
        self._least_decrease = NEGLIGIBLE_SHARE_OF_TOLERANCE * tolerance
        self._weight = 0.0
        self._secants: deque[Secant] = deque(maxlen=REMEMBERED_STEPS)
        # A curvature that the objective only guesses is multiplied by this, which is at most 1.
        self._curvature_scale = 1.0

    def centre(self, point: Point, gap: float) -> Point:
        """Return the point of least merit for this gap, from a point inside the barrier."""
        weight = gap / self._barrier.size
        # With the last weight in its Hessian, the first step follows the path of the minima.
        hessian_weight = max(self._weight, weight)
        self._weight = weight
        negligible = max(NEGLIGIBLE_SHARE_OF_GAP * gap, self._least_decrease)

        merits = []
        for _ in range(MAX_STEPS):
            merits.append(point.value + weight * self._barrier.value(point.L))
            if _has_stalled(merits, negligible):
                break
            derivatives = self._barrier.derivatives(point.L)
            line = self._newton_line(point, merits[-1], derivatives, hessian_weight)
            is_true_step = hessian_weight == weight
            if is_true_step and _is_centred(self._objective, line, merits, negligible):
                break

            next_point = self._line_search(line)
            if next_point is not None:
                self._remember(point, next_point, derivatives)
                point = next_point
            elif self._secants:
                # What was learned may have misled the step, so try once more without it.
                self._secants.clear()
            elif is_true_step:
                break
            hessian_weight = weight
        return point

    def _newton_line(
        self, point: Point, merit: float, derivatives: BarrierDerivatives, hessian_weight: float
    ) -> _Line:
        gradient = point.gradient + self._weight * derivatives.gradient
        softened = point._replace(curvature=self._curvature_scale * point.curvature)
        hessian = LearnedHessian(softened, self._secants)
        step = newton_step(hessian, derivatives, hessian_weight, gradient)
        return _Line(point, merit, step, predicted_decrease=-float(np.vdot(step, gradient)))

    def _remember(self, before: Point, after: Point, derivatives: BarrierDerivatives) -> None:
        """Keep a step for BFGS, with the change of the gradient that no exact term accounts for."""
        step = after.L - before.L
        # Newton's step leaves out the barrier's concave part, so that is learned with the rest.
        change = after.gradient - before.gradient - self._weight * derivatives.concave_times(step)
        if after.hessian_factor is not None:
            exact_change = after.hessian_factor @ step.ravel() @ after.hessian_factor
            change -= exact_change.reshape(step.shape)
        self._secants.append(Secant(step, change))

    def _line_search(self, line: _Line) -> Point | None:
        """Return a point along the line that lowers the merit enough, or None if none is found."""
        length = 1.0
        rejections = 0
        for _ in range(MAX_HALVINGS):
            trial = self._try(line, length)
            required_decrease = SUFFICIENT_SHARE * length * line.predicted_decrease
            if trial.point is not None and trial.decrease >= required_decrease:
                trial = self._stretched(line, trial)
                self._adapt_curvature(trial.length, was_too_long=rejections > 0)
                return trial.point
            # A trial beyond the barrier is cheap, and says nothing about the objective.
            if trial.decrease > -np.inf:
                rejections += 1
            is_too_short = length * line.predicted_decrease < self._least_decrease
            if rejections > MAX_REJECTIONS or (rejections > 0 and is_too_short):
                return None
            length /= 2
        return None

    def _stretched(self, line: _Line, trial: _Trial) -> _Trial:
        """Lengthen a full step while that pays. The Hessian leaves out what is concave."""
        while 1 <= trial.length < MAX_LENGTH:
            is_straight = trial.decrease > STRAIGHT_SHARE * trial.length * line.predicted_decrease
            if not is_straight:
                break
            longer = self._try(line, STRETCH * trial.length)
            is_better = longer.point is not None and longer.decrease > trial.decrease
            if not is_better:
                break
            trial = longer
        return trial

    def _adapt_curvature(self, length: float, was_too_long: bool) -> None:
        """Stiffen a guessed curvature after a step too long, or soften it after one too short."""
        if self._objective.knows_curvature:
            return
        if was_too_long:
            self._curvature_scale = min(1.0, 2 * self._curvature_scale)
        elif length > STRETCH:
            self._curvature_scale *= STRETCH / length

    def _try(self, line: _Line, length: float) -> _Trial:
        step = length * line.step
        if self._barrier.value(line.start.L + CLEARANCE * step) == np.inf:
            return _Trial(length, None, -np.inf)
        point = self._objective(line.start.L + step)
        if point is None:
            # Any finite rise will do: it makes this count as a rejection by the objective.
            return _Trial(length, None, -1.0)
        decrease = line.merit - point.value - self._weight * self._barrier.value(point.L)
        return _Trial(length, point, decrease)


# At a kink, Newton's step always predicts more. So a centring also ends when this many steps
# together have achieved less than a few negligible decreases.
STALLED_STEPS = 10
STALLED_DECREASES = 3


def _has_stalled(merits: list[float], negligible: float) -> bool:
    """Return whether the merits, one for each step so far, have all but stopped falling."""
    return _recent_decrease(merits, STALLED_STEPS) < STALLED_DECREASES * negligible


# A guessed curvature may predict far too little. It is believed once this many steps have indeed
# achieved little, or else if it predicts only this share of a negligible decrease.
DOUBTED_STEPS = 2
DOUBTED_SHARE = 1e-3


def _is_centred(objective: Objective, line: _Line, merits: list[float], negligible: float) -> bool:
    """Return whether Newton's step predicts so little that it is not worth taking."""
    if objective.knows_curvature or _recent_decrease(merits, DOUBTED_STEPS) < negligible:
        return line.predicted_decrease < negligible
    return line.predicted_decrease < DOUBTED_SHARE * negligible


def _recent_decrease(merits: list[float], steps: int) -> float:
    """Return how far the merit fell over the last few steps, or inf if there were not so many."""
    if len(merits) <= steps:
        return np.inf
    return merits[-1 - steps] - merits[-1]
