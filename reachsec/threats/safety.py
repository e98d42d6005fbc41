"""The verdict on the limits that an engineer cares about."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from control import ControlPlot
from matplotlib.axes import Axes

from reachsec.base.immutable import Immutable, cached, locked
from reachsec.base.tables import Table
from reachsec.base.types import Array
from reachsec.errors import SolverError
from reachsec.plotting import charts
from reachsec.sets.support.reach import SHORTFALL, Reach
from reachsec.simulation.worst_case import WorstCase
from reachsec.threats import witness
from reachsec.threats.limits import Limit
from reachsec.threats.study import Study

VERDICTS = SAFE, NOT_PROVEN, UNSAFE = "safe", "not proven safe", "shown unsafe"
# An attack keeps a little inside its sets, so it is aimed this share past the limit.
OVERSHOOT = 1e-5
# Where the bound is not exact, the attack may need this many times the samples that it allows.
DELAYS = (1.0, 1.1, 1.5, 3.0)


class SafetyReport(Table):
    """The result of `HiddenAttackAnalysis.safety`, with one entry for each limit.

    Values are in the units of the limit, and absolute if the plant has an operating point.
    The analysis is linear, so a verdict holds only while the inputs stay within their range:
    to check that, put that range among the limits.

    Attributes
    ----------
    labels : tuple of str
        The limits in words, such as ``"h1 <= 2"``.
    limits, reaches : ndarray
        Each limit, and a bound on how far its signal goes towards it, which may be infinite.
    margins : ndarray
        The room left. It is negative where the bound crosses the limit.
    guarantee : str
        What "safe" means.
    """

    def __init__(self, study: Study, limits: Sequence[Limit]) -> None:
        self._study = study
        self._findings = tuple(_Finding(study, *pair) for pair in _reaches(study, limits))
        bounds = np.array([one.bound for one in self._findings])
        if not study.question.is_risk and any(
            one.bound == math.inf and one.limit.row.state.any() for one in self._findings
        ):
            study.require_bounded()
        self.labels = tuple(x.label for x in limits)
        self.limits = np.array([x.value for x in limits])
        self.reaches, self.margins = self._absolute(bounds), [x.room for x in limits] - bounds
        self.guarantee = study.guarantee

    def _absolute(self, deviations: Any) -> Array:
        pairs = zip(self._findings, deviations, strict=True)
        return np.array([one.limit.level + one.limit.sign * value for one, value in pairs])

    @cached
    def verdicts(self) -> tuple[str, ...]:
        """For each limit ``"safe"``, ``"shown unsafe"`` or ``"not proven safe"``.

        The last means that the bound crosses the limit, and the best attack found does not.
        """
        return tuple(one.verdict for one in self._findings)

    @cached
    def attacks(self) -> tuple[WorstCase | None, ...]:
        """The attack that crosses each limit that is shown unsafe, and None for the others.

        It is the one that goes furthest, or where the reach is infinite, that crosses soonest.
        """
        return tuple(one.best if one.verdict == UNSAFE else None for one in self._findings)

    @cached
    def attained(self) -> Array:
        """What the best attack found reaches. The truth lies between this and `reaches`."""
        return self._absolute(one.best.reach if one.best else np.nan for one in self._findings)

    @cached
    def attack_free(self) -> Array:
        """The reach with no attack. It counts runs with false alarms too, unlike `reaches`."""
        with contextlib.suppress(SolverError):
            return self._absolute(self._study.attack_free([x.limit.row for x in self._findings]))
        return np.full(len(self.labels), np.nan)

    @cached
    def times(self) -> Array:
        """The time into an attack before which each limit cannot be crossed; inf for never."""
        samples = [one.reach.first_above(one.limit.room) for one in self._findings]
        return np.array(samples) * float(self._study.plant.dt)

    @property
    def ratios(self) -> Array:
        """Each reach over its room, both from the operating point. Above 1 it crosses the limit."""
        with np.errstate(all="ignore"):
            return locked(
                np.array([np.divide(x.bound, max(x.limit.room, 0.0)) for x in self._findings])
            )

    @property
    def verdict(self) -> str:
        """The worst of the verdicts."""
        return max(self.verdicts, key=VERDICTS.index)

    @property
    def safe(self) -> bool:
        """Whether every limit is proved to hold."""
        return bool((self.margins >= 0).all())

    def __bool__(self) -> bool:
        return self.safe

    def plot(self, ax: Axes | None = None) -> ControlPlot:
        """Draw how much of the room to each limit the reach takes, with and without an attack.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.
        """
        levels = self._absolute(np.zeros(len(self.labels)))
        values = levels, self.attack_free, self.reaches, self.limits
        return charts.margins(self.labels, *values, self.verdicts, VERDICTS, ax)

    def _title(self) -> str:
        question, horizon = self._study.question, self._study.threat.horizon
        basis = "for attacks and noise that stay in their sets"
        if question.is_risk:
            basis = f"at a risk of {question.tail:g} per sample"
        elif self._study.threat.noise_set == "none":
            basis = "for attacks without noise"
        return f"Verdict: {self.verdict}, {basis}" + f", within {horizon} samples" * bool(horizon)

    def _columns(self) -> dict[str, Any]:
        return {
            "limit": self.labels,
            "reach": self.reaches,
            "margin": self.margins,
            "verdict": self.verdicts,
            "attack_free": self.attack_free,
            "time": self.times,
        }


def first_failure(study: Study, limits: Sequence[Limit]) -> str:
    """The verdict on the limit that looks worst among those that are not safe, or else "safe"."""
    unsure = [
        (limit, reach) for limit, reach in _reaches(study, limits) if reach.rough > limit.room
    ]
    unsure.sort(key=lambda pair: pair[0].room / (pair[1].rough or 1.0))
    verdicts = (_Finding(study, *pair).verdict for pair in unsure)
    return next((verdict for verdict in verdicts if verdict != SAFE), SAFE)


def _reaches(study: Study, limits: Sequence[Limit]) -> list[tuple[Limit, Reach]]:
    """Each limit with its signal's reach, which both sides share."""
    rows = {id(limit.row): limit.row for limit in limits}
    found = dict(zip(rows, study.reaches(list(rows.values())), strict=True))
    return [(limit, found[id(limit.row)]) for limit in limits]


class _Finding(Immutable):
    """One limit: its bound, and the attacks that come closest to it."""

    def __init__(self, study: Study, limit: Limit, reach: Reach) -> None:
        self._study, self.limit, self.reach, self.bound = study, limit, reach, reach.peak.bound

    @cached
    def verdict(self) -> str:
        if self.bound <= self.limit.room:
            return SAFE
        attack = self._soonest or self._furthest
        return UNSAFE if attack and attack.reach > self.limit.room else NOT_PROVEN

    @property
    def best(self) -> WorstCase | None:
        unsafe = self.bound > self.limit.room
        found = [one for one in (self._furthest, self._soonest if unsafe else None) if one]
        return max(found, key=lambda one: one.reach, default=None)

    @cached
    def _furthest(self) -> WorstCase | None:
        room, shortfall = self.limit.room, SHORTFALL
        if self.bound == math.inf:
            return None
        if self.bound > room:  # the nearer the limit is to the reach, the longer the attack must be
            shortfall = np.clip((self.bound - room) / (self.bound + abs(room)) / 2, 1e-8, SHORTFALL)
        return self._attack(witness.default_steps(self._study, self.reach, shortfall))

    @cached
    def _soonest(self) -> WorstCase | None:
        """A short attack that crosses, unless the furthest was planned already and does."""
        room = self.limit.room
        if not self.reach.is_exact and self._furthest:
            return None
        attacks = map(
            self._attack, self._lengths(self.reach.first_above(room + OVERSHOOT * abs(room)))
        )
        return next((one for one in attacks if one and one.reach > room), None)

    def _lengths(self, first: float) -> Iterator[int]:
        if first <= witness.longest_attack(self._study):
            for delay in DELAYS[:2] if self.reach.is_exact else DELAYS:
                yield int(
                    min(math.ceil(first * delay) + (delay > 1), self.reach.horizon or math.inf)
                )

    def _attack(self, steps: int) -> WorstCase | None:
        steps, limit = min(steps, witness.longest_attack(self._study)), self.limit
        with contextlib.suppress(SolverError):
            found = witness.worst_case(self._study, limit.row, self.reach, steps, limit.sign)
            return found if found.reach <= self.bound else None  # or rounding made its replay
        return None
