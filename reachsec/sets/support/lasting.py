"""A reach whose system changes with time, and so is known in full only for its first samples."""

import contextlib
import math
from collections.abc import Callable, Sequence

import numpy as np

from reachsec.base import sizes
from reachsec.base.immutable import cached, once, replaced
from reachsec.base.types import Array
from reachsec.errors import SolverError
from reachsec.sets.support.reach import SHORTFALL, Functionals, Peak, Reach

FIRST_STEPS = 64


class LastingReach(Reach):
    """Takes its first samples from `finite`, and the later ones from reaches that bound it.

    Its own system only tells how long an attack should be.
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
        self._guide, self._finite, self._obstacle = guide, finite, obstacle
        self.longest: int = longest
        self.caps: tuple[Reach, ...] = ()
        self.most = math.inf

    def capped(self, caps: Sequence[Reach], most: float = math.inf) -> Reach:
        return replaced(self, caps=(*self.caps, *caps), most=min(self.most, most))

    @property
    def is_exact(self) -> bool:
        return False

    @property
    def obstacle(self) -> str:
        return self._obstacle

    @property
    def settles(self) -> bool:
        return self.horizon is None and (self.most < math.inf or any(x.settles for x in self.caps))

    @property
    def ceiling(self) -> float:
        return self.peak.bound

    @property
    @cached
    def rough(self) -> float:
        return self._least(lambda one: one.rough)

    @property
    @cached
    def peak(self) -> Peak:
        return Peak(self._least(lambda one: one.peak.bound), None)

    def _least(self, bound: Callable[[Reach], float]) -> float:
        found = [self.most]
        for cap in self.caps:
            with contextlib.suppress(SolverError):
                found.append(bound(cap))
        return min(found)

    def up_to(self, steps: int) -> Reach:
        sizes.within(steps, self.longest, "samples of an attack that saturates", "pass fewer steps")
        return once(self, steps, lambda: self._finite(steps).capped([], self.rough))

    def _curve(self, steps: int) -> Array:
        curve, head = np.full(steps + 1, self.most), min(steps, self.longest)
        for cap in self.caps:
            curve = np.minimum(curve, cap.rough_curve(steps))
        curve[: head + 1] = np.minimum(curve[: head + 1], self.up_to(head).curve(head))
        return curve

    def settling(self, shortfall: float, most: int) -> int:
        most = min(most, self.longest)
        found = [x.settling(shortfall, most) for x in (self._guide, *self.caps) if x.settles]
        return min(max(found, default=most), most)

    def length(self, shortfall: float, most: int) -> int:
        return self.settling(shortfall, most)

    def first_above(self, level: float) -> float:
        if self.peak.bound <= level:
            return math.inf
        # Long after the loop has settled, more samples would only show the same again.
        steps, most = min(FIRST_STEPS, self.longest), self.settling(SHORTFALL, self.longest)
        while (first := self.up_to(steps).first_above(level)) == math.inf and steps < most:
            steps = min(4 * steps, self.longest)
        if first == math.inf:
            return max([steps + 1, *(cap.first_above(level) for cap in self.caps)])
        return first
