"""How far one functional reaches: at each sample, at its highest, and how soon past a level.

A *functional* is a row of weights on the state and inputs of a `DrivenSystem`, and so one signal.
Its *reach* at a sample is the largest value that the inputs can give it there. A `Reach` answers
every question about it with an upper bound, and finds inputs that come close. It looks at the
samples up to a *horizon*, or at all time if the horizon is None. It *settles* if it has no horizon
and yet stays finite.

There are two grades of bound. A *rough* one takes one pass and no search: the adjoint recursion up
to a horizon (`adjoint.py`), or the infinite series without one (`infinite_horizon.py`). A tight one
may take searches. For a system whose inputs are free at each sample the two are the same, and the
class `Reach` serves as it is. Its subclasses tighten the bounds of other systems, and use a
`LeastBound` to take in *outer bounds*: those of any system that can do all that theirs can.

                                 rough            tight
    a bound for each sample      `rough_curve`    `curve`
    one bound for them all       `rough`          `peak`
    the same, without a horizon  `ceiling`        `peak`
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from reachsec.base import sizes
from reachsec.base.immutable import Immutable, cached
from reachsec.base.types import Array
from reachsec.errors import SolverError
from reachsec.sets.support.adjoint import dual_bound
from reachsec.sets.support.infinite_horizon import (
    SUM_TOLERANCE,
    Stages,
    bounds_for_all_time,
    settling_steps,
)
from reachsec.sets.support.reweighting import Solution, maximiser
from reachsec.sets.system import DrivenSystem, map_skipping_failures

# By default, an attack is long enough to come within this share of an endless one.
SHORTFALL = 2e-4


class Peak(NamedTuple):
    """The highest that a functional can be.

    Attributes
    ----------
    bound
        An upper bound over all the samples.
    sample
        The best sample for an attack to aim at, or None if a later one is always better.
    """

    bound: float
    sample: int | None


class Functionals(Immutable):
    """Several functionals of one system, whose infinite series are quicker to sum together.

    `rows` holds them, as (functional, entry of the stacked (x, u)).
    """

    def __init__(self, system: DrivenSystem, rows: Array) -> None:
        self.system = system
        self.rows = rows

    @property
    @cached
    def stages_or_failure(self) -> list[Stages] | SolverError:
        """Each functional's bounds for all time, or the error that says why there are none.

        The error is returned and not raised, so that it is cached too.
        """
        try:
            return bounds_for_all_time(self.system, self.rows)
        except SolverError as failure:
            return failure


class Reach(Immutable):
    """Upper bounds on one functional over time, from the sum of each input's support.

    If the system `is_sum`, the bounds are exact and `solution` attains them. For any other system
    they are rough bounds, which a `SearchedReach` tightens.

    Attributes
    ----------
    system : DrivenSystem
        The system.
    functional : ndarray
        The row on its stacked (x, u), which is row `index` of the `functionals`.
    horizon : int or None
        The last sample that counts, or None for all time.
    longest : float
        The latest sample that has a solution.
    """

    longest = math.inf

    def __init__(self, functionals: Functionals, index: int, horizon: int | None) -> None:
        self._functionals = functionals
        self._index = index
        self.system = functionals.system
        self.functional = functionals.rows[index]
        self.horizon = horizon

    @property
    def is_exact(self) -> bool:
        """Whether `solution` attains each bound."""
        return self.system.is_sum

    @property
    def settles(self) -> bool:
        """Whether the reach has no horizon, and yet is bounded."""
        return self.horizon is None and not self.system.instability

    @property
    def obstacle(self) -> str:
        """A clause, for a message, that says why the reach does not settle."""
        return f"it sees {self.system.instability}"

    def up_to(self, steps: int) -> "Reach":
        """Return the reach to ask for the solution at the sample `steps`. Here it is this one."""
        return self

    def for_attacks(self, level: float, /) -> "Reach":
        """Return the reach that plans attacks to pass a level. Here it is this one."""
        return self

    def with_outer_bounds(self, reaches: Sequence["Reach"], constant: float = math.inf) -> "Reach":
        """Return the same reach, which also uses some other bounds wherever they are lower.

        Each of the `reaches`, and the `constant`, must be at least the true reach at every sample.
        A plain sum is exact already, so this class ignores them.
        """
        return self

    # Rough bounds, which take no search.

    @property
    def stages(self) -> Stages:
        """The bounds for all time of a stable system. It raises SolverError if there are none."""
        stages = self._functionals.stages_or_failure
        if isinstance(stages, SolverError):
            raise stages
        return stages[self._index]

    @property
    def ceiling(self) -> float:
        """A rough bound for all time if the reach `settles`, and else inf."""
        if not self.settles:
            return math.inf
        return float(self.stages.bounds.max())

    def rough_curve(self, steps: int) -> Array:
        """Return a rough bound at each of the samples 0 to `steps`, or inf where it overflows."""
        return dual_bound(self.system, self.functional, steps).bounds

    @property
    @cached
    def rough(self) -> float:
        """A rough bound over all the samples."""
        if self.horizon is None:
            return self.ceiling
        curve = require_finite(self._curve_for_peak(self.horizon))
        return float(curve.max())

    def _curve_for_peak(self, steps: int) -> Array:
        """Return bounds like those of `rough_curve`, of which only the highest need be as low."""
        return dual_bound(self.system, self.functional, steps, tight_at="peak").bounds

    # Tight bounds, and the inputs that come close to them.

    def curve(self, steps: int) -> Array:
        """Return a bound at each of the samples 0 to `steps`, which is tight at the last.

        It raises SolverError if the bounds overflow.
        """
        return require_finite(np.minimum(self.tightened_curve(steps), self.ceiling))

    def tightened_curve(self, steps: int) -> Array:
        """Return the bounds of `curve`, before the ceiling and the check. Subclasses replace it."""
        return self.rough_curve(steps)

    @property
    @cached
    def peak(self) -> Peak:
        """The highest that the functional can be. Its bound is inf if there is none."""
        if self.horizon is None and not self.settles:
            return Peak(math.inf, None)
        return self._bounded_peak()

    def _bounded_peak(self) -> Peak:
        """Return the peak of a reach that has a horizon, or that settles."""
        if self.horizon is not None:
            curve = require_finite(self._curve_for_peak(self.horizon))
            # From rest, the reach only grows.
            sample = int(curve.argmax()) if self.system.starts else self.horizon
            return Peak(float(curve.max()), sample)

        # Only while the first state still counts can a stage be above the limit. The stages are
        # loose there, so the adjoint recursion bounds those samples one by one.
        ends, bounds = self.stages
        is_above_limit = bounds > bounds[-1] * (1 + SUM_TOLERANCE)
        early_stages = np.flatnonzero(is_above_limit & (ends <= self._longest_curve))
        if len(early_stages) == 0:
            return Peak(self.ceiling, None)
        last_early_stage = early_stages[-1]
        early_curve = self._curve_for_peak(int(ends[last_early_stage]))
        later_bound = bounds[last_early_stage + 1 :].max()
        bound = float(max(early_curve.max(), later_bound))
        if early_curve.max() > later_bound:
            return Peak(bound, int(early_curve.argmax()))
        return Peak(bound, None)

    def solution(self, steps: int) -> Solution:
        """Return the inputs that reach furthest at the sample `steps`.

        It raises SolverError if they overflow.
        """
        try:
            return self._solve(steps)
        except np.linalg.LinAlgError:
            raise SolverError(
                f"the attack overflows within steps={steps}; pass fewer steps"
            ) from None

    def _solve(self, steps: int) -> Solution:
        """Return the `solution`, or raise LinAlgError."""
        return maximiser(self.system, self.functional, steps)

    # Times.

    def settling(self, shortfall: float, most: int) -> int:
        """Return the samples after which a bounded reach is within a share of its limit.

        The share is `shortfall`. If that takes more than `most` samples, the result may be just
        ``most + 1``.
        """
        contraction = self.system.contraction
        # The series is summed in the coordinates in which A is a contraction.
        on_state = self.functional[: len(self.system.A)]
        direction = on_state[contraction.live] @ contraction.basis
        return settling_steps(contraction, direction, shortfall, most)

    def length(self, shortfall: float, most: int) -> int:
        """Return how long an attack should be: `settling`, or the peak's sample if that is later.

        Only a first state or a search can put the peak later.
        """
        settling = self.settling(shortfall, most)
        if self.is_exact and not self.system.starts:
            return settling
        if self.peak.sample is None:
            return settling
        return max(settling, self.peak.sample)

    # Most crossings come early, so the curve has this many steps at first, and then grows.
    FIRST_CURVE = 32

    def first_above(self, level: float) -> float:
        """Return a sample before which the signal cannot pass a level, or inf if it never can."""
        if self.peak.bound <= level:
            return math.inf
        most_steps = self._longest_curve if self.horizon is None else self.horizon
        steps = min(self.FIRST_CURVE, most_steps)
        while True:
            curve = self._curve_tight_at_level(level, steps)
            is_above = curve > level
            if is_above.any():
                return int(is_above.argmax())
            # A level within rounding of a stable system's limit is only ever approached.
            if steps == most_steps or curve[-1] >= self.ceiling * (1 - 10 * SUM_TOLERANCE):
                # Without a horizon, nothing has been shown of the later samples.
                return steps + 1 if self.horizon is None else math.inf
            steps = min(3 * steps, most_steps)

    def _curve_tight_at_level(self, level: float, steps: int) -> Array:
        """Return bounds at the samples 0 to `steps`, tight where they first pass a level."""
        return dual_bound(self.system, self.functional, steps, tight_at=level).bounds

    # Without a horizon, an adjoint recursion stops at this many multiplications.
    RECURSION_WORK = 3e10

    @property
    def _longest_curve(self) -> int:
        """The most samples that are bounded one by one, where there is no horizon."""
        affordable = self.RECURSION_WORK / len(self.functional) ** 2
        return int(min(sizes.HORIZON, affordable))


class LeastBound(NamedTuple):
    """Several upper bounds on one signal. Each is valid by itself, so the least of them is too.

    Attributes
    ----------
    reaches
        Reaches, each of which is at least the signal at every sample.
    constant
        A number that is at least the signal at every sample. It may be inf.
    """

    reaches: tuple[Reach, ...] = ()
    constant: float = math.inf

    def including(self, reaches: Sequence[Reach], constant: float) -> "LeastBound":
        """Return these bounds together with some more."""
        return LeastBound((*self.reaches, *reaches), min(self.constant, constant))

    @property
    def for_all_time(self) -> "LeastBound":
        """The constant, and only those reaches that settle."""
        settling_reaches = tuple(reach for reach in self.reaches if reach.settles)
        return LeastBound(settling_reaches, self.constant)

    @property
    def settles(self) -> bool:
        """Whether any of the bounds is finite for all time."""
        return self.constant < math.inf or any(reach.settles for reach in self.reaches)

    def least(self, bound_of: Callable[[Reach], float]) -> float:
        """Return the least of the constant and of ``bound_of(reach)`` for each reach.

        A reach that raises SolverError is left out. If there are reaches and all of them do, the
        first error is raised.
        """
        if not self.reaches:
            return self.constant
        return min(self.constant, *map_skipping_failures(bound_of, self.reaches))

    def least_or_constant(self, bound_of: Callable[[Reach], float]) -> float:
        """Return the same as `least`, or just the constant if every reach raises SolverError."""
        try:
            return self.least(bound_of)
        except SolverError:
            return self.constant

    def rough_curve(self, steps: int) -> Array:
        """Return the least rough bound at each of the samples 0 to `steps`."""
        curve = np.full(steps + 1, self.constant, dtype=float)
        for reach in self.reaches:
            lower_in_place(curve, reach.rough_curve(steps))
        return curve


def lower_in_place(curve: Array, bounds: Array) -> None:
    """Lower a curve of bounds, as (sample,), to others that may cover only its first samples."""
    head = curve[: len(bounds)]
    np.minimum(head, bounds, out=head)


def require_finite(curve: Array) -> Array:
    """Return a curve of bounds by sample as it is, or raise SolverError if it has overflowed."""
    is_finite = np.isfinite(curve)
    if not is_finite.all():
        raise SolverError(
            f"the reach overflows double precision at sample {np.argmin(is_finite)}, as "
            "the attacked dynamics are unstable; pass a shorter horizon, or fewer steps"
        )
    return curve
