"""How far one functional reaches: at each sample, at its highest, and how soon past a level."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from reachsec.base import sizes
from reachsec.base.immutable import Immutable, cached
from reachsec.base.types import Array
from reachsec.errors import SolverError
from reachsec.sets.support.adjoint import dual_bound
from reachsec.sets.support.infinite_sum import SUM_TOLERANCE, settling_steps
from reachsec.sets.support.reweighting import Solution, maximiser
from reachsec.sets.support.tail import Stages, stages
from reachsec.sets.system import DrivenSystem

# By default an attack is long enough to come this close to an endless one.
SHORTFALL = 2e-4
# Without a horizon, an adjoint recursion stops at this many multiplications.
RECURSION_WORK = 3e10


class Peak(NamedTuple):
    """A bound over all samples, and the best sample to aim at, or None if later is better."""

    bound: float
    sample: int | None


class Functionals(Immutable):
    """Functionals of one system, whose infinite sums are quicker to take together."""

    def __init__(self, system: DrivenSystem, rows: Array) -> None:
        self.system, self.rows = system, rows

    @property
    @cached
    def stages(self) -> list[Stages] | SolverError:
        """The bounds of each for all time, or why there are none."""
        try:
            return stages(self.system, self.rows)
        except SolverError as failure:
            return failure


class Reach(Immutable):
    """Upper bounds on a functional over time, from the sum of each input's support.

    That is exact, and `solution` attains it, if the system `is_sum`. For any other system it is a
    quick bound, which a `SearchedReach` tightens.
    """

    longest = math.inf  # the latest sample that has a solution

    def __init__(self, functionals: Functionals, index: int, horizon: int | None) -> None:
        self._functionals, self._index, self.horizon = functionals, index, horizon
        self.system, self.functional = functionals.system, functionals.rows[index]

    @property
    def is_exact(self) -> bool:
        """Whether `solution` attains each bound."""
        return self.system.is_sum

    @property
    def settles(self) -> bool:
        """Whether there is no horizon, and yet a bound."""
        return self.horizon is None and not self.system.instability

    @property
    def obstacle(self) -> str:
        """Words for why a reach does not settle."""
        return f"it sees {self.system.instability}"

    def up_to(self, steps: int) -> "Reach":
        """The reach that holds the solution for a sample."""
        return self

    def capped(self, caps: Sequence["Reach"], most: float = math.inf) -> "Reach":
        """The same reach, with other reaches and a number that bound it. A sum needs none."""
        return self

    @property
    def stages(self) -> Stages:
        """The bounds for all time, of a stable system."""
        if isinstance(found := self._functionals.stages, SolverError):
            raise found
        return found[self._index]

    @property
    def ceiling(self) -> float:
        """A quick bound for all time if the reach `settles`, and else inf."""
        return float(self.stages.bounds.max()) if self.settles else math.inf

    def rough_curve(self, steps: int) -> Array:
        """A quick bound at each of the samples 0 to `steps`, which is inf where it overflows."""
        return dual_bound(self.system, self.functional, steps).bounds

    @property
    @cached
    def rough(self) -> float:
        """A quick bound over all samples."""
        if self.horizon is None:
            return self.ceiling
        return float(finite(self.rough_curve(self.horizon)).max())

    @property
    @cached
    def peak(self) -> Peak:
        """The highest that the functional can be. It is inf if it has no bound."""
        if self.horizon is None and not self.settles:
            return Peak(math.inf, None)
        return self._peak()

    def _peak(self) -> Peak:
        if self.horizon is not None:
            curve = self.curve(self.horizon)
            sample = int(curve.argmax()) if self.system.starts else self.horizon
            return Peak(float(curve.max()), sample)
        # Only while the start still counts can a sample be above the limit.
        ends, bounds = self.stages
        early = (bounds > bounds[-1] * (1 + SUM_TOLERANCE)) & (ends <= self._longest_curve)
        if not early.any():
            return Peak(self.ceiling, None)
        last = np.flatnonzero(early)[-1]
        curve, later = self.rough_curve(int(ends[last])), bounds[last + 1 :].max()
        sample_or_later = int(curve.argmax()) if curve.max() > later else None
        return Peak(float(max(curve.max(), later)), sample_or_later)

    def curve(self, steps: int) -> Array:
        """A bound at each of the samples 0 to `steps`, which is tight at the last."""
        return finite(np.minimum(self._curve(steps), self.ceiling))

    def _curve(self, steps: int) -> Array:
        return self.rough_curve(steps)

    def solution(self, steps: int) -> Solution:
        """The inputs that reach furthest at a sample."""
        try:
            return self._solution(steps)
        except np.linalg.LinAlgError:
            raise SolverError(
                f"the attack overflows within steps={steps}; pass fewer steps"
            ) from None

    def _solution(self, steps: int) -> Solution:
        return maximiser(self.system, self.functional, steps)

    def settling(self, shortfall: float, most: int) -> int:
        """The samples after which a bounded reach is within a share of its limit, or `most` + 1."""
        contraction, state = self.system.contraction, self.functional[: len(self.system.A)]
        return settling_steps(
            contraction, state[contraction.live] @ contraction.basis, shortfall, most
        )

    def length(self, shortfall: float, most: int) -> int:
        """`settling`, or more if the start or a constraint puts the peak later."""
        plain = self.is_exact and not self.system.starts
        return max(self.settling(shortfall, most), 0 if plain else self.peak.sample or 0)

    def first_above(self, level: float) -> float:
        """A sample before which the functional cannot pass a level, or inf if it never can."""
        if self.peak.bound <= level:
            return math.inf
        most, length = self._longest_curve if self.horizon is None else self.horizon, 32
        while True:
            curve = self._curve_about(level, length := min(length, most))
            if (curve > level).any():
                return int(np.argmax(curve > level))
            # A level within rounding of a stable system's limit is only ever approached.
            if length == most or curve[-1] >= self.ceiling * (1 - 10 * SUM_TOLERANCE):
                return length + 1 if self.horizon is None else math.inf
            length *= 3

    def _curve_about(self, level: float, steps: int) -> Array:
        """Bounds up to `steps` that are tight where they first pass a level."""
        return self.rough_curve(steps)

    @property
    def _longest_curve(self) -> int:
        return int(min(sizes.HORIZON, RECURSION_WORK / len(self.functional) ** 2))


def finite(curve: Array) -> Array:
    """The curve, unless it has overflown."""
    if not np.isfinite(curve).all():
        raise SolverError(
            f"the reach overflows double precision at sample {np.argmin(np.isfinite(curve))}, as "
            "the attacked dynamics are unstable; pass a shorter horizon, or fewer steps"
        )
    return curve
