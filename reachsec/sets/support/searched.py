"""The reach of a system with constraints or with memory, where each sample takes a search."""

import contextlib
import math
from collections.abc import Sequence

import numpy as np

from reachsec.base import sizes
from reachsec.base.immutable import once, replaced
from reachsec.base.types import Array
from reachsec.errors import SolverError
from reachsec.sets.output_injection import stabilised
from reachsec.sets.support.adjoint import dual_bound
from reachsec.sets.support.reach import SHORTFALL, Functionals, Peak, Reach, finite
from reachsec.sets.support.reweighting import DUALITY_GAP, MOST_ROUNDS, Solution, maximiser
from reachsec.sets.support.tail import stages
from reachsec.sets.system import DrivenSystem, verified

# The search for the highest sample ends when the best solution is this close to the bound.
PEAK_GAP = 5e-3
# Polytopes take interior-point steps, which close the gaps to this share at little more cost.
POLYTOPE_SHARE = 0.2
# A search with them that has not closed its gap in so many rounds seldom does later.
POLYTOPE_ROUNDS = 120
MOST_SEARCHES = 12
MOST_PROBES = 24
# A mode that grows more than this within the horizon is removed for signals that do not see it.
HARMLESS_GROWTH = 1e3
# Without a horizon, a search stops at this many multiplications, or at this many steps.
SEARCH_WORK, LONGEST_SEARCH = 1e8, 32_000
FIRST_SEARCH = 1000
MARKS = 12


def reaches(system: DrivenSystem, directions: Array, horizon: int | None) -> list[Reach]:
    """The reach along each column, up to the sample `horizon` or for all time."""
    if not system.is_sum and (horizon or 0) > longest_search(system):
        endless = reaches(system, directions, None)
        if all(one.settles for one in endless):
            return endless
        _check_length(system, horizon or 0)
    if _is_tame(stabilised(system), horizon):
        return _together(system, system.functionals(directions), horizon)
    alone = (system.seen_through(row[None]).essential() for row in system.functionals(directions))
    return [_together(one, one.functionals(np.eye(1)), horizon)[0] for one in alone]


def longest_search(system: DrivenSystem) -> int:
    """The most samples that fit in memory."""
    windows = sum(len(one.budgets) - 1 for one in system.inputs.values())
    return sizes.SEARCHED_VALUES // (len(system.A) + len(system.scales) + windows)


def _check_length(system: DrivenSystem, steps: int) -> None:
    sizes.within(
        steps,
        longest_search(system),
        "samples in a search",
        "pass a shorter horizon, or fewer steps",
    )


def _is_tame(system: DrivenSystem, horizon: int | None) -> bool:
    if horizon is None:
        return not system.instability
    return horizon * math.log(max(system.least_b, 1.0)) / 2 < math.log(HARMLESS_GROWTH)


def _together(system: DrivenSystem, rows: Array, horizon: int | None) -> list[Reach]:
    core = Functionals(stabilised(system), rows)
    if system.is_sum:
        return [Reach(core, index, horizon) for index in range(len(rows))]
    relaxations = [] if core.system is system else system.relaxations
    loose = [Functionals(one, rows) for one in relaxations if _is_tame(one, horizon)]
    return [
        SearchedReach(core, index, horizon, [Reach(one, index, horizon) for one in loose])
        for index in range(len(rows))
    ]


class SearchedReach(Reach):
    """A reach that a search for multipliers tightens, at the samples that matter.

    Attributes
    ----------
    caps : tuple of Reach
        Other reaches, each of which is at least this one at every sample.
    most : float
        A bound that is known beforehand.
    """

    def __init__(
        self, functionals: Functionals, index: int, horizon: int | None, caps: Sequence[Reach]
    ) -> None:
        super().__init__(functionals, index, horizon)
        self.caps, self.most = tuple(caps), math.inf
        has_polytopes = any(one.polytope for one in self.system.inputs.values())
        self._share = POLYTOPE_SHARE if has_polytopes else 1.0

    def capped(self, caps: Sequence[Reach], most: float = math.inf) -> Reach:
        return replaced(self, caps=(*self.caps, *caps), most=min(self.most, most))

    @property
    def _peak_gap(self) -> float:
        return self._share * PEAK_GAP

    @property
    def _settling(self) -> list[Reach]:
        """The quick reaches that have a bound for all time, beginning with its own."""
        quick = Reach(self._functionals, self._index, self.horizon), *self.caps
        return [one for one in quick if one.settles]

    @property
    def _is_summed(self) -> bool:
        return super().settles and not isinstance(self._functionals.stages, SolverError)

    @property
    def settles(self) -> bool:
        return bool(self._settling) or (self.horizon is None and self.most < math.inf)

    @property
    def ceiling(self) -> float:
        found = verified(lambda one: one.ceiling, self._settling) if self._settling else []
        return min([self.most, *found])

    def rough_curve(self, steps: int) -> Array:
        _check_length(self.system, steps)

        def least() -> Array:
            own = Reach.rough_curve(self, steps).clip(max=self.most)
            return np.min([own, *(cap.rough_curve(steps) for cap in self.caps)], axis=0)

        return once(self, ("curve", steps), least)

    def settling(self, shortfall: float, most: int) -> int:
        if not self._settling:
            return min(FIRST_SEARCH, most)
        return min(verified(lambda one: one.settling(shortfall, most), self._settling))

    @property
    def _longest_curve(self) -> int:
        return min(super()._longest_curve, longest_search(self.system))

    def _solution(self, steps: int) -> Solution:
        def searched() -> Solution:
            known = self.most
            if self._share < 1 and self.caps:
                known = min(self.rough_curve(steps)[-1], self.ceiling)
            gap, rounds = (
                self._share * DUALITY_GAP,
                POLYTOPE_ROUNDS if self._share < 1 else MOST_ROUNDS,
            )
            return maximiser(
                self.system, self.functional, steps, gap=gap, known=known, rounds=rounds
            )

        _check_length(self.system, steps)
        return once(self, steps, searched)

    def _curve(self, steps: int) -> Array:
        curve, sample = self.rough_curve(steps).copy(), steps
        while sample >= 0:
            span = min(steps, 2 * sample + 1)
            curve[: span + 1] = np.minimum(curve[: span + 1], self._tightened(sample, span))
            sample = min(sample - 1, 2 * sample // 3)
        return curve

    def _multipliers(self, sample: int) -> Array | None:
        with contextlib.suppress(SolverError):
            return None if self.system.constraint is None else self.solution(sample).multipliers
        return None

    def _value(self, sample: int) -> float:
        with contextlib.suppress(SolverError):
            return self.solution(sample).value
        return 0.0

    def _tightened(self, sample: int, steps: int) -> Array:
        """Bounds up to `steps` that are tight at one sample."""
        multipliers, bounds = self._multipliers(sample), np.full(steps + 1, np.inf)
        # A set with memory is tight only at the last sample of a pass.
        for last in {sample} if multipliers is None else {sample, steps}:
            found = dual_bound(self.system, self.functional, last, multipliers).bounds
            bounds[: last + 1] = np.minimum(bounds[: last + 1], found)
        return bounds

    def _for_ever(self, steps: int) -> Array:
        """Bounds up to `steps` that are tight there, and then one for every later sample.

        From any lag on, the multipliers may be dropped and the rest bounded as a stable series.
        """
        marks = sorted({*np.linspace(steps / MARKS, steps, MARKS).astype(int).tolist()})
        found = dual_bound(self.system, self.functional, steps, self._multipliers(steps), marks)
        rows = np.pad(found.adjoints, [(0, 0), (0, len(self.functional) - len(self.system.A))])
        curve = np.append(found.bounds, np.inf)
        if np.isfinite(found.bounds).all():
            later = stages(self.system, rows, found.bounded[marks], found.variance[marks])
            for mark, (_, bounds) in zip(marks, later, strict=True):
                curve[mark:] = np.minimum(curve[mark:], bounds.max())
        return curve

    def _peak(self) -> Peak:
        """Solve for the sample whose bound is highest, until a solution comes close to it."""
        if self.horizon is not None:
            length = longest = self.horizon
            curve = self.rough_curve(length).copy()
            if self.system.constraint is not None:
                curve = np.minimum(curve, self._tightened(length, length))
        elif self._is_summed:
            length, longest = self._lengths()
            curve = np.minimum(self._for_ever(length), self.ceiling)
        else:  # only a looser system could be summed
            return Peak(self.ceiling, None)
        solved = [length]

        def is_open() -> bool:
            return bool(curve.max() > (1 + self._peak_gap) * max(map(self._value, solved)))

        while len(solved) < MOST_SEARCHES and is_open():
            sample, before = int(curve.argmax()), curve.max()
            if sample < length and sample not in solved and self.system.starts:
                head = curve[: length + 1]
                np.minimum(head, self._tightened(sample, length), out=head)
            elif length < longest:
                sample = min(2 * length, longest)
                curve = np.pad(curve, (0, sample - length), "edge")
                curve = np.minimum(curve, self._for_ever(sample))
                gained = before - curve.max() + self._value(sample) - self._value(length)
                length, longest = (
                    sample,
                    longest if gained > self._peak_gap / 10 * before else sample,
                )
            else:
                break
            solved.append(sample)
        best = max(solved, key=self._value)
        cut_short = self.settles and best == length and is_open()
        later = cut_short and self.settling(SHORTFALL, length) > length
        return Peak(float(finite(curve).max()), None if later else best)

    def _lengths(self) -> tuple[int, int]:
        """The length of the first search for an endless attack, and the most for any."""
        longest = int(min(LONGEST_SEARCH, SEARCH_WORK / (len(self.system.A) ** 2 + 1)))
        # A constraint makes a search dear, and often lets it be far shorter than the series.
        first = min(FIRST_SEARCH, longest)
        if self.system.constraint is None:
            first = longest = 10 * longest
        return min(self.settling(SHORTFALL, first), first), longest

    def _curve_about(self, level: float, steps: int) -> Array:
        """Bisect for the first solution that passes the level, and keep every probe's bounds."""
        curve = self.rough_curve(steps)
        low, high, sample, probed = -1, steps, steps, set[int]()
        while (curve > level).any() and sample not in probed and len(probed) < MOST_PROBES:
            probed.add(sample)
            curve = np.minimum(curve, self._tightened(sample, steps))
            if not (curve > level).any():
                break
            low, high = (low, sample) if self._value(sample) > level else (max(low, sample), high)
            crossing = int(np.argmax(curve > level))
            low = max(low, crossing - 1)
            sample = (low + high) // 2 if high - low > 1 else crossing
        return curve
