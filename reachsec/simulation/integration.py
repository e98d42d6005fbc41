"""Integrating a continuous plant over one sample.

The integrator is LSODA, which copes with stiff equations, and is never let past the sample's end.
Each state has a tolerance in its own units, which is a share of its *size*: how far it deviates
and moves, and not how large its level is.

The plain equations are tried first. If they jump, or are undefined at a point that is tried, the
sample is done again with the tamed equations of `taming.py`. Those differ from them only within a
thin layer, and if the plant itself goes through the layer behind a wall, that is an error.
"""

import contextlib
import functools
import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.integrate

from reachsec.base.time_unit import moment
from reachsec.base.types import Array
from reachsec.errors import ModelError, SolverError
from reachsec.numerics.bisection import bisect
from reachsec.numerics.sampling import discretise
from reachsec.simulation.taming import Derivative, WithinWalls, averaged


class Sample(NamedTuple):
    """One sample of one trial. Its arrays are (states,), in the plant's absolute units.

    Attributes
    ----------
    start, end : float
        The times at which it begins and ends.
    state : ndarray
        The state at its start.
    sizes : ndarray
        A guess at how far each state deviates and moves. It is zero where there is none.
    rounding : ndarray
        How far the rounding of all the states' levels can move each state.
    """

    start: float
    end: float
    state: Array
    sizes: Array
    rounding: Array

    @property
    def duration(self) -> float:
        """The sample time."""
        return self.end - self.start

    def time_at(self, share: float) -> float:
        """Return the time after a share of the sample, which rounding cannot take past its end."""
        return min(self.start + share * self.duration, self.end)

    def tolerances(self, error: float) -> Array:
        """Return the error that one step may make in each state, given as a share of its size."""
        return error * self.sizes + self.rounding + NO_SIZE

    def sizes_for(self, rates: Array) -> Array:
        """Return the least sizes of states that have some derivatives."""
        return LASTING_SHARE * self.duration * abs(rates)

    def grown_for(self, rates: Array) -> "Sample":
        """Return the sample with sizes that allow for some derivatives of the states."""
        return self._replace(sizes=np.maximum(self.sizes, self.sizes_for(rates)))


# A step may make an error of this share of each state's size.
ERROR = 1e-8
# To save steps, it may rise to this share of the state's value,
LEVEL_ERROR = 1e-9
# but not beyond this share of its size.
LOOSEST_ERROR = 2e-7
# The tamed equations are tried at these in turn. The later ones serve equations that are noisy, as
# they are in single precision or with an iteration inside.
TAMED_ERRORS = (ERROR, ERROR, 1e-7, 1e-6, 1e-5)
# A stiff state keeps up its derivative for only a moment. So a size that is judged from a
# derivative assumes that it lasts for just this share of the sample.
LASTING_SHARE = 1e-5
# The tolerance of a state that shows no motion at all. It is positive, as LSODA divides by it.
NO_SIZE = 1e-100
# The layer is this many tolerances wide to each side, so that the integrator can resolve it.
LAYER = 300.0

# The LSODA of older SciPy keeps its work in global variables, which threads would overwrite.
_LSODA_LOCK = threading.RLock()


def state_at_end(derivative: Derivative, sample: Sample) -> Array:
    """Return the state at the end of a sample.

    It raises ModelError if the plant leaves the region where its equations hold, and SolverError if
    they cannot be integrated.
    """
    first_derivative = derivative(sample.start, sample.state)
    sample = sample.grown_for(first_derivative)
    with _LSODA_LOCK:
        with contextlib.suppress(ModelError, _Stalled):
            if not sample.sizes.all():
                # A state that rests has no size yet, but time or the other states may move it.
                nudged_state = sample.state + LASTING_SHARE * sample.sizes
                sample = sample.grown_for(derivative(sample.time_at(0.5), nudged_state))
            return _integrate_plain(derivative, sample, first_derivative)

        return _integrate_tamed(derivative, sample)


class _Stalled(Exception):
    """An attempt at a sample will not get to its end."""


class _Pace:
    """Stops an attempt that gains less than a share of the sample in so many evaluations.

    It also stops one that LSODA is about to give up, which it would announce by a warning.
    """

    # LSODA gives up when it has shortened one step ten times.
    MOST_RETREATS = 8
    # Two times that differ by less than this share are too near to tell whether it has.
    LEAST_STEP = 32 * np.finfo(float).eps

    def __init__(self, evaluations: int, least_gain: float) -> None:
        self._evaluations = evaluations
        self._least_gain = least_gain
        self._count = 0
        self._checked_share = 0.0
        self._tried_shares: set[float] = set()
        self._newest_share = 0.0
        self._retreats = 0

    def count(self, share: float) -> None:
        """Count an evaluation after a share of the sample, and raise `_Stalled` if it is time."""
        if share not in self._tried_shares:
            self._tried_shares.add(share)
            self._retreats = self._retreats + 1 if share < self._newest_share else 0
            is_too_near = abs(share - self._newest_share) < self.LEAST_STEP * share
            if is_too_near or self._retreats > self.MOST_RETREATS:
                raise _Stalled
            self._newest_share = share
        self._count += 1
        if self._count % self._evaluations == 0:
            if not share - self._checked_share >= self._least_gain:
                raise _Stalled
            self._checked_share = share


def _jacobian(
    rate: Callable[[float, Array], Array],
    tolerances: Array | float,
    time: float,
    motion: Array,
    side: float = 1.0,
) -> Array:
    """Return the Jacobian of a rate of motion, by differences over a tenth of the layer to a side.

    LSODA's own differences may be far shorter than a tolerance. Across a jump they give a slope so
    steep that its iteration seems to converge, and a plant stays stuck where it should break away.
    """
    steps = side * LAYER / 10 * (tolerances + ERROR * abs(motion))
    here = rate(time, motion)
    columns = [rate(time, motion + nudge) - here for nudge in np.diag(steps)]
    return np.transpose(columns) / steps


# The plain equations are given up if this many evaluations gain less than this share of a sample.
# Chatter gains about `ERROR` in each, and a smooth plant far more.
PLAIN_EVALUATIONS = 500
PLAIN_GAIN = 2e-3


def _integrate_plain(derivative: Derivative, sample: Sample, first_derivative: Array) -> Array:
    """Return the state at the end of a sample, from the equations as they are."""
    by_level = np.minimum(LEVEL_ERROR * abs(sample.state), LOOSEST_ERROR * sample.sizes)
    tolerances = np.maximum(sample.tolerances(ERROR), by_level)
    pace = _Pace(PLAIN_EVALUATIONS + EVALUATIONS_PER_STATE * len(tolerances), PLAIN_GAIN)
    start = sample.start
    end = sample.end
    duration = sample.duration

    # The variables count from the sample's start, so that a large time or level costs no digits.
    def rate(elapsed: float, motion: Array) -> Array:
        pace.count(elapsed / duration)
        if elapsed == 0 and not motion.any():
            return first_derivative
        return derivative(min(start + elapsed, end), sample.state + motion)

    motions, report = scipy.integrate.odeint(
        rate,
        np.zeros(len(tolerances)),
        [0.0, duration],
        Dfun=functools.partial(_jacobian, rate, tolerances),
        rtol=ERROR,
        atol=tolerances,
        tcrit=[duration],
        mxstep=np.iinfo(np.int32).max,  # The pace limits the work.
        full_output=True,
        tfirst=True,
    )
    if "successful" not in report["message"] or not np.isfinite(motions).all():
        raise _Stalled
    state = sample.state + motions[-1]
    derivative(sample.end, state)  # LSODA never tries its last state, which may be past a wall.
    return state


# The same for the tamed equations, which must get through the many short steps around a jump.
TAMED_EVALUATIONS = 3000
TAMED_GAIN = 0.02
# Both get this many more evaluations for each state, as a Jacobian takes one for each.
EVALUATIONS_PER_STATE = 30
# A plant has gone through a wall when it is this many layers past it. Averaging can take it one.
WALL_DEPTH = 3.0


# A wild trial point can suggest a size that makes the tolerance useless. So an attempt counts only
# if no size that it assumed is this many times larger than its steps showed.
MOST_OVERSIZE = 100.0
# A state runs away if, where an attempt stalls, it grows e-fold this many times in a sample.
RUNAWAY_GROWTH = 1e4


def _integrate_tamed(derivative: Derivative, sample: Sample) -> Array:
    """Return the state at the end of a sample, from the first attempt at it that succeeds."""
    sizes = sample.sizes
    stall_time = sample.start
    for number, error in enumerate(TAMED_ERRORS):
        attempt = _TamedAttempt(derivative, sample._replace(sizes=sizes), error, number)
        try:
            state = attempt.integrate()
        except _Stalled:
            stall_time = attempt.time
            if attempt.is_running_away():
                break
            # The sizes may have been far too small, and the attempt has shown better ones.
            sizes = np.max([sizes, attempt.sizes_seen, attempt.sizes_tried], axis=0)
            continue
        sizes_seen = np.maximum(sample.sizes, attempt.sizes_seen)
        if (sizes <= MOST_OVERSIZE * sizes_seen).all():
            return state
        sizes = sizes_seen
    raise SolverError(
        f"true_plant could not be integrated past {moment(stall_time, sample.duration)}: its state "
        "or derivative grows without bound there, or its equations switch or swing too fast. "
        "Smooth them, or give it as a discrete system"
    )


def _smooth_jacobian(derivative: Derivative, time: float, state: Array, steps: Array) -> Array:
    """Return the Jacobian of a derivative over some steps, without the slope of any jump."""

    def change_beside(nudge: Array) -> Array:
        try:
            return derivative(time, state + 2 * nudge) - derivative(time, state + nudge)
        except ModelError:
            return np.full(len(state), np.inf)  # There is a wall, so the other side is taken.

    columns = []
    for nudge in np.diag(steps):
        # A jump can lie on only one side, so the smaller change is free of it.
        ahead = change_beside(nudge)
        behind = -change_beside(-nudge)
        columns.append(np.where(abs(ahead) < abs(behind), ahead, behind))
    return np.nan_to_num(np.transpose(columns) / steps, posinf=0.0, neginf=0.0)


def _growth_rate(A: Array) -> float:
    """Return how fast the fastest mode of dx/dt = A x grows, or 0 if none does."""
    return max(0.0, np.linalg.eigvals(A).real.max())


def _with_passed_on_errors(derivative: Derivative, sample: Sample, tolerances: Array) -> Array:
    """Return tolerances that allow each state what the others' errors pass on to it in a sample.

    The position of a mass that is stuck has no size, but it is no better known than its speed.
    """
    A = _smooth_jacobian(derivative, sample.start, sample.state, LAYER * tolerances)
    # An error that an unstable plant makes grow is no reason to allow a larger one.
    without_growth = A - _growth_rate(A) * np.eye(len(A))
    nothing = np.zeros_like(A)
    F, _, _ = discretise(without_growth, nothing, nothing, sample.duration)
    return np.fmax(tolerances, abs(F) @ tolerances)


class _TamedAttempt:
    """One attempt at a sample with the tamed equations, which checks each step against the walls.

    Its variables are the share of the sample that has passed, and the *motion* of the state since
    its start, in tolerances.

    Attributes
    ----------
    time : float
        How far it has got.
    sizes_seen, sizes_tried : ndarray
        The sizes that its steps have shown, and those that its trial points have. The second may be
        wild, but are the only sign of a jump that the steps stall before.
    """

    def __init__(self, derivative: Derivative, sample: Sample, error: float, number: int) -> None:
        state_count = len(sample.state)
        self.time = sample.start
        self._state = sample.state
        self.sizes_seen = np.zeros(state_count)
        self.sizes_tried = np.zeros(state_count)
        self._sample = sample
        self._error = error
        self._derivative = derivative
        self._within_walls = WithinWalls(derivative, sample.state)
        tolerances = sample.tolerances(error)
        self._tolerances = _with_passed_on_errors(derivative, sample, tolerances)
        self._layer = LAYER * self._tolerances
        self._pace = _Pace(TAMED_EVALUATIONS + EVALUATIONS_PER_STATE * state_count, TAMED_GAIN)
        # The line to average over must cross every jump, so each attempt has its own direction.
        self._across = self._layer * np.random.default_rng(number).uniform(0.3, 1, state_count)

    def integrate(self) -> Array:
        """Return the state at the end of the sample."""
        solver = scipy.integrate.LSODA(
            self._rate,
            0.0,
            np.zeros_like(self._sample.state),
            1.0,
            first_step=self._error,
            rtol=self._error,
            atol=1.0,
            jac=self._steepest_jacobian,
        )
        while solver.status == "running":
            solver.step()
            if solver.status == "failed" or not np.isfinite(solver.y).all():
                raise _Stalled
            self.time = self._sample.time_at(solver.t)
            state = self._moved_by(solver.y)
            self._state = state
            moved = abs(state - self._sample.state)
            moving = self._sample.sizes_for(self._within_walls(self.time, state))
            self.sizes_seen = np.max([self.sizes_seen, moved, moving], axis=0)
            if self._within_walls.has_met_wall and self._is_through_wall(self.time, state):
                self._fail_at_wall(solver)

        # A plant that has stuck at zero ends exactly there, as its equations may test for that.
        state = np.where(abs(state) <= self._layer, 0.0, state)
        return self._within_walls.nearest_inside(self._sample.end, state)

    def is_running_away(self) -> bool:
        """Return whether the state or its derivative is on its way to infinity."""
        steps = self._layer + self._error * abs(self._state)
        A = _smooth_jacobian(self._derivative, self.time, self._state, steps)
        return _growth_rate(A) * self._sample.duration > RUNAWAY_GROWTH

    def _moved_by(self, motion: Array) -> Array:
        return self._sample.state + self._tolerances * motion

    def _rate(self, share: float, motion: Array) -> Array:
        self._pace.count(share)
        time = self._sample.time_at(share)
        negligible = self._tolerances / self._sample.duration
        mean = averaged(self._within_walls, time, self._moved_by(motion), self._across, negligible)
        self.sizes_tried = np.maximum(self.sizes_tried, self._sample.sizes_for(mean))
        return mean / negligible

    def _steepest_jacobian(self, share: float, motion: Array) -> Array:
        """Return each column from the steeper side, as the other may have left a jump's ramp."""
        ahead = _jacobian(self._rate, 1.0, share, motion)
        behind = _jacobian(self._rate, 1.0, share, motion, side=-1.0)
        return np.where(abs(ahead).sum(axis=0) > abs(behind).sum(axis=0), ahead, behind)

    def _is_through_wall(self, time: float, state: Array) -> bool:
        depths = abs(state - self._within_walls.nearest_inside(time, state))
        return bool((depths > WALL_DEPTH * self._layer).any())

    def _fail_at_wall(self, solver: scipy.integrate.LSODA) -> None:
        """Raise the equations' own error, from the time at which the last step went through."""
        motion_at = solver.dense_output()

        def point_at(share: float) -> tuple[float, Array]:
            return self._sample.time_at(float(share)), self._moved_by(motion_at(share))

        step = solver.t - solver.t_old
        _, share = bisect(
            lambda share: self._is_through_wall(*point_at(share)), solver.t_old, step, self._error
        )
        self._derivative(*point_at(float(share)))
