"""How far one functional reaches: at each sample, at its highest, and how soon past a level."""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from reachsec.base import limits
from reachsec.base.immutable import Immutable, Memoised, cached
from reachsec.base.types import Array
from reachsec.errors import SolverError
from reachsec.sets import support
from reachsec.sets.planning import Plan, plan
from reachsec.sets.riccati import stabilised
from reachsec.sets.sweep import sweep
from reachsec.sets.system import DrivenSystem, verified
from reachsec.sets.tail import Stages, stages

# By default an attack is long enough to come this close to an endless one.
SHORTFALL = 2e-4
# The search for the highest sample ends when the best plan is this close to the bound.
GAP = 5e-3
MOST_PLANS = 12
MOST_PROBES = 24
# A mode that grows more than this within the horizon is removed for signals that do not see it.
HARMLESS_GROWTH = 1e3
# Without a horizon, a pass and a plan stop at this many multiplications, or at this many steps.
SWEEP_WORK, PLAN_WORK, LONGEST_PLAN = 3e10, 1e8, 32_000
FIRST_PLAN = 1000
MARKS = 12


class Peak(NamedTuple):
    """A bound over all samples, and the best sample to aim at, or None if later is better."""

    bound: float
    sample: int | None


def reaches(system: DrivenSystem, directions: Array, horizon: int | None) -> list["Reach"]:
    """The reach along each column, up to the sample `horizon` or for all time."""
    if _is_tame(stabilised(system), horizon):
        return _together(system, system.functionals(directions), horizon)
    alone = (system.seen_through(row[None]).essential() for row in system.functionals(directions))
    return [_together(one, one.functionals(np.eye(1)), horizon)[0] for one in alone]


def _is_tame(system: DrivenSystem, horizon: int | None) -> bool:
    if horizon is None:
        return not system.instability
    return horizon * math.log(max(system.least_b, 1.0)) / 2 < math.log(HARMLESS_GROWTH)


def _together(system: DrivenSystem, functionals: Array, horizon: int | None) -> list["Reach"]:
    core = stabilised(system)
    loose = [] if core is system else [one for one in system.relaxations if _is_tame(one, horizon)]
    batch = _Batch(core, loose, functionals)
    return [Reach(batch, index, horizon) for index in range(len(functionals))]


class _Batch(Immutable):
    """Functionals of one system, whose series are summed together.

    The `loose` systems bound them too, without multipliers.
    """

    def __init__(self, system: DrivenSystem, loose: list[DrivenSystem], functionals: Array) -> None:
        self.system, self.loose, self.functionals = system, loose, functionals

    @cached
    def staged(self) -> list[tuple[DrivenSystem, list[Stages]]]:
        return verified(
            lambda one: (one, stages(one, self.functionals)), [self.system, *self.loose]
        )


class Reach(Memoised):
    """Upper bounds on a functional of a system over time, and the plans that come close to them.

    Attributes
    ----------
    settles : bool
        Whether there is no horizon, and yet a bound.
    is_sum : bool
        Whether each bound is a plain sum, which a plan attains.
    """

    def __init__(self, batch: _Batch, index: int, horizon: int | None) -> None:
        system = self.system = batch.system
        self._batch, self._index, self._loose = batch, index, batch.loose
        self.functional, self.horizon = batch.functionals[index], horizon
        self.settles = horizon is None and not system.instability
        self.is_sum = system.constraint is None and all(one.is_ball for one in system.inputs)

    @property
    def _staged(self) -> list[tuple[DrivenSystem, Stages]]:
        if not self.settles:
            return []
        return [(one, found[self._index]) for one, found in self._batch.staged]

    @cached
    def rough(self) -> float:
        """A bound over all samples that needs no search for multipliers."""
        if self.horizon is None:
            return self._ceiling
        return float(_finite(self._swept(self.horizon)).max())

    @property
    def _ceiling(self) -> float:
        return min((float(found.bounds.max()) for _, found in self._staged), default=math.inf)

    @cached
    def peak(self) -> Peak:
        """The highest that the functional can be. It is inf if it has no bound."""
        if self.horizon is None and not self.settles:
            return Peak(math.inf, None)
        if not self.is_sum:
            return self._planned_peak()
        if self.horizon is not None:
            curve = self.curve(self.horizon)
            return Peak(
                float(curve.max()), int(curve.argmax()) if self.system.starts else self.horizon
            )
        # Only while the start still counts can a sample be above the limit.
        ends, bounds = self._staged[0][1]
        early = (bounds > bounds[-1] * (1 + support.TOLERANCE)) & (ends <= self._longest_sweep)
        if not early.any():
            return Peak(self._ceiling, None)
        last = np.flatnonzero(early)[-1]
        curve, later = self._swept(int(ends[last])), bounds[last + 1 :].max()
        return Peak(
            float(max(curve.max(), later)), int(curve.argmax()) if curve.max() > later else None
        )

    def curve(self, steps: int) -> Array:
        """A bound at each of the samples 0 to `steps`, which is tight at the last."""
        curve, sample = self._swept(steps).copy(), steps
        while not self.is_sum and sample >= 0:
            span = min(steps, 2 * sample + 1)
            curve[: span + 1] = np.minimum(curve[: span + 1], self._tightened(sample, span))
            sample = min(sample - 1, 2 * sample // 3)
        return _finite(np.minimum(curve, self._ceiling))

    def plan(self, steps: int) -> Plan:
        """The inputs that reach furthest at a sample."""
        try:
            if self.is_sum:  # quick to make again, and perhaps too long to keep
                return plan(self.system, self.functional, steps)
            return self._once(steps, lambda: plan(self.system, self.functional, steps))
        except np.linalg.LinAlgError:
            raise SolverError(
                f"the attack overflows within steps={steps}; pass fewer steps"
            ) from None

    def settling(self, shortfall: float, most: int) -> int:
        """The samples after which a bounded reach is within a share of its limit, or `most` + 1."""
        state = self.functional[: len(self.system.A)]

        def needed(system: DrivenSystem) -> int:
            frame = system.frame
            return support.settling(frame, state[frame.live] @ frame.basis, shortfall, most)

        return min(verified(needed, [self.system, *self._loose]))

    def length(self, shortfall: float, most: int) -> int:
        """`settling`, or more if the constraint lets the functional creep on for longer."""
        plain = self.is_sum and not self.system.starts
        return max(self.settling(shortfall, most), 0 if plain else self.peak.sample or 0)

    def first_above(self, level: float) -> float:
        """A sample before which the functional cannot pass a level, or inf if it never can."""
        if self.peak.bound <= level:
            return math.inf
        most, length = self._longest_sweep if self.horizon is None else self.horizon, 32
        while True:
            length = min(length, most)
            curve = self._swept(length)
            if not self.is_sum and (curve > level).any():
                curve = self._tight_where_it_crosses(curve, level)
            if (curve > level).any():
                return int(np.argmax(curve > level))
            # A level within rounding of a stable system's limit is only ever approached.
            if length == most or curve[-1] >= self._ceiling * (1 - 10 * support.TOLERANCE):
                return length + 1 if self.horizon is None else math.inf
            length *= 3

    @property
    def _longest_sweep(self) -> int:
        return int(min(limits.HORIZON, SWEEP_WORK / len(self.functional) ** 2))

    def _swept(self, steps: int) -> Array:
        systems = self.system, *self._loose
        return np.min([sweep(one, self.functional, steps).bounds for one in systems], axis=0)

    def _multipliers(self, sample: int) -> Array | None:
        with contextlib.suppress(SolverError):
            return None if self.system.constraint is None else self.plan(sample).multipliers
        return None

    def _value(self, sample: int) -> float:
        with contextlib.suppress(SolverError):
            return self.plan(sample).value
        return 0.0

    def _tightened(self, sample: int, steps: int) -> Array:
        """Bounds up to `steps` that are tight at one sample."""
        multipliers, bounds = self._multipliers(sample), np.full(steps + 1, np.inf)
        # A set with memory is tight only at the last sample of a pass.
        for last in {sample} if multipliers is None else {sample, steps}:
            found = sweep(self.system, self.functional, last, multipliers).bounds
            bounds[: last + 1] = np.minimum(bounds[: last + 1], found)
        return bounds

    def _for_ever(self, steps: int) -> Array:
        """Bounds up to `steps` that are tight there, and then one for every later sample.

        From any lag on, the multipliers may be dropped and the rest bounded as a stable series.
        """
        marks = sorted({*np.linspace(steps / MARKS, steps, MARKS).astype(int).tolist()})
        found = sweep(self.system, self.functional, steps, self._multipliers(steps), marks)
        rows = np.pad(found.adjoints, [(0, 0), (0, len(self.functional) - len(self.system.A))])
        curve = np.append(found.bounds, np.inf)
        if np.isfinite(found.bounds).all():
            later = stages(self.system, rows, found.bounded[marks], found.variance[marks])
            for mark, (_, bounds) in zip(marks, later, strict=True):
                curve[mark:] = np.minimum(curve[mark:], bounds.max())
        return curve

    def _planned_peak(self) -> Peak:
        """Plan for the sample whose bound is highest, until a plan comes close to that bound."""
        if self.horizon is not None:
            length = longest = self.horizon
            curve = self._swept(length)
            if self.system.constraint is not None:
                curve = np.minimum(curve, self._tightened(length, length))
        elif self._staged[0][0] is self.system:
            length, longest = self._plan_lengths()
            curve = np.minimum(self._for_ever(length), self._ceiling)
        else:  # only a looser system could be summed
            return Peak(self._ceiling, None)
        planned = [length]

        def is_open() -> bool:
            return bool(curve.max() > (1 + GAP) * max(map(self._value, planned)))

        while len(planned) < MOST_PLANS and is_open():
            sample, before = int(curve.argmax()), curve.max()
            if sample < length and sample not in planned and self.system.starts:
                head = curve[: length + 1]
                np.minimum(head, self._tightened(sample, length), out=head)
            elif length < longest:
                sample = min(2 * length, longest)
                curve = np.pad(curve, (0, sample - length), "edge")
                curve = np.minimum(curve, self._for_ever(sample))
                gained = before - curve.max() + self._value(sample) - self._value(length)
                length, longest = sample, longest if gained > GAP / 10 * before else sample
            else:
                break
            planned.append(sample)
        best = max(planned, key=self._value)
        cut_short = self.settles and best == length and is_open()
        later = cut_short and self.settling(SHORTFALL, length) > length
        return Peak(float(_finite(curve).max()), None if later else best)

    def _plan_lengths(self) -> tuple[int, int]:
        """The length of the first plan for an endless attack, and the most that one may have."""
        longest = int(min(LONGEST_PLAN, PLAN_WORK / (len(self.system.A) ** 2 + 1)))
        # A constraint makes a plan dear, and often lets it be far shorter than the series.
        first = min(FIRST_PLAN, longest)
        if self.system.constraint is None:
            first = longest = 10 * longest
        return min(self.settling(SHORTFALL, first), first), longest

    def _tight_where_it_crosses(self, curve: Array, level: float) -> Array:
        """Bisect for the first plan that passes the level, keeping the bounds of every probe."""
        steps = len(curve) - 1
        low, high, sample, probed = -1, steps, steps, set[int]()
        while sample not in probed and len(probed) < MOST_PROBES:
            probed.add(sample)
            curve = np.minimum(curve, self._tightened(sample, steps))
            if not (curve > level).any():
                break
            low, high = (low, sample) if self._value(sample) > level else (max(low, sample), high)
            crossing = int(np.argmax(curve > level))
            low = max(low, crossing - 1)
            sample = (low + high) // 2 if high - low > 1 else crossing
        return curve


def _finite(curve: Array) -> Array:
    if not np.isfinite(curve).all():
        raise SolverError(
            f"the reach overflows double precision at sample {np.argmin(np.isfinite(curve))}, as "
            "the attacked dynamics are unstable; pass a shorter horizon, or fewer steps"
        )
    return curve
