"""The reach of a loop that saturates, over more samples than its clips can be followed for.

Each clip is replaced by a convex hull, which changes from sample to sample. Those hulls cost time as
the square of their number, so they are known only for the first samples. A longer reach is
therefore put together from two parts:

- up to the sample `longest`, the reach of the system with those hulls, which is built on demand;
- at every sample, the *caps*: looser reaches that hold throughout, such as that of the plant alone
  with its inputs anywhere in their ranges.

The peak is bounded by the caps alone. Attacks, and the bounds at early samples, come from the hulls.
"""

import math
from collections.abc import Callable, Sequence

from reachsec.base import sizes
from reachsec.base.immutable import cached, replaced
from reachsec.base.types import Array
from reachsec.errors import SolverError
from reachsec.sets.support.reach import (
    SHORTFALL,
    Functionals,
    LeastBound,
    Peak,
    Reach,
    lower_in_place,
)


class LastingReach(Reach):
    """A reach that takes its first samples from finite reaches, and the later ones from its caps.

    It has no caps until `capped` adds them. Its `system` is the guide's, which need not bound the
    signal, so ask ``up_to(steps)`` for a `solution` or a `rough_curve`.

    Parameters
    ----------
    guide
        A reach of the same signal, which only tells how long an attack should be.
    horizon
        The last sample that counts, or None for all time.
    finite
        It takes a number of steps, at most `longest`, and returns the reach up to that sample.
    longest
        The latest sample for which `finite` can be asked.
    obstacle
        A clause, for a message, that says why the reach may not settle.
    """

    def __init__(
        self,
        guide: Reach,
        horizon: int | None,
        finite: Callable[[int], Reach],
        longest: int,
        obstacle: str,
    ) -> None:
        super().__init__(Functionals(guide.system, guide.functional[None]), 0, horizon)
        self.longest: int = longest
        self._guide = guide
        self._finite_reach = finite
        self._obstacle = obstacle
        self._caps = LeastBound()

    def capped(self, caps: Sequence[Reach], most: float = math.inf) -> Reach:
        """Return the same reach, with more reaches and a number among its caps."""
        return replaced(self, _caps=self._caps.including(caps, most))

    @property
    def is_exact(self) -> bool:
        """False, since a hull allows more than its clip does."""
        return False

    @property
    def obstacle(self) -> str:
        """A clause, for a message, that says why the reach does not settle."""
        return self._obstacle

    @property
    def settles(self) -> bool:
        """Whether the reach has no horizon, and one of its caps is finite for all time."""
        return self.horizon is None and self._caps.settles

    @property
    def ceiling(self) -> float:
        """A bound over all the samples, which here is the peak's."""
        return self.peak.bound

    @property
    @cached
    def rough(self) -> float:
        """The least rough bound of any cap over all the samples."""
        return self._least_of_caps(lambda cap: cap.rough)

    @property
    @cached
    def peak(self) -> Peak:
        """The least peak of any cap. It names no sample to aim at."""
        return Peak(self._least_of_caps(lambda cap: cap.peak.bound), None)

    def _least_of_caps(self, bound_of: Callable[[Reach], float]) -> float:
        """Return the least bound of the caps. If every reach fails, the constant still holds."""
        try:
            return self._caps.least(bound_of)
        except SolverError:
            return self._caps.constant

    @cached
    def up_to(self, steps: int) -> Reach:
        """Return the finite reach up to the sample `steps`. Past `longest`, it raises ModelError."""
        sizes.within(steps, self.longest, "samples of an attack that saturates", "pass fewer steps")
        return self._finite_reach(steps).capped([], self.rough)

    def tightened_curve(self, steps: int) -> Array:
        """Return the caps' bounds up to `steps`, lowered at first by those of the finite reach."""
        curve = self._caps.rough_curve(steps)
        finite_steps = min(steps, self.longest)
        lower_in_place(curve, self.up_to(finite_steps).curve(finite_steps))
        return curve

    def settling(self, shortfall: float, most: int) -> int:
        """Return the samples in which the guide and the caps settle, at most `most` and `longest`."""
        most = min(most, self.longest)
        settling_times = []
        for reach in (self._guide, *self._caps.reaches):
            if reach.settles:
                settling_times.append(reach.settling(shortfall, most))
        slowest = max(settling_times, default=most)
        return min(slowest, most)

    def length(self, shortfall: float, most: int) -> int:
        """Return how long an attack should be, which is the `settling` time."""
        return self.settling(shortfall, most)

    # The search for the first crossing begins with this many samples.
    FIRST_STEPS = 64

    def first_above(self, level: float) -> float:
        """Return a sample before which the signal cannot pass a level, or inf if it never can."""
        if self.peak.bound <= level:
            return math.inf
        # Long after the loop has settled, more samples would only show the same again.
        settled_steps = self.settling(SHORTFALL, self.longest)
        steps = min(self.FIRST_STEPS, self.longest)
        while True:
            crossing = self.up_to(steps).first_above(level)
            if crossing != math.inf:
                return crossing
            if steps >= settled_steps:
                break
            steps = min(4 * steps, self.longest)

        # There is no crossing within those steps, nor before that of any cap.
        cap_crossings = [cap.first_above(level) for cap in self._caps.reaches]
        return max([steps + 1, *cap_crossings])
