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
from reachsec.models.signals import Row
from reachsec.plotting import charts
from reachsec.sets.support.reach import SHORTFALL, Reach
from reachsec.simulation.worst_case import WorstCase
from reachsec.threats import witness
from reachsec.threats.limits import Limit
from reachsec.threats.response_time import response_samples
from reachsec.threats.saturation.bounds import most_of_inputs
from reachsec.threats.study import Study

VERDICTS = SAFE, NOT_PROVEN, UNSAFE = "safe", "not proven safe", "shown unsafe"
# An attack keeps a little inside its sets, so it is aimed this share past the limit.
OVERSHOOT = 1e-5
# An attack within this share of the bound is as good as any.
AS_GOOD = 0.98
# Where the bound is not exact, the attack may need this many times the samples that it allows.
DELAYS = (1.0, 1.1, 1.5, 3.0)


class SafetyReport(Table):
    """The result of `HiddenAttackAnalysis.safety`, with one entry for each limit.

    Values are in the units of the limit, and absolute if the plant has an operating point.
    Without an ``input_range`` the loop is linear, and a verdict holds only while no input
    saturates.

    Attributes
    ----------
    labels : tuple of str
        The limits in words, such as ``"h1 <= 2"``.
    limits, reaches : ndarray
        Each limit, and a bound on how far its signal goes towards it, which may be infinite.
    margins : ndarray
        The room left. It is negative where the bound crosses the limit.
    true_plants : tuple of int or None
        For each limit, the index of the true plant with the least margin. None without any.
    guarantee : str
        What "safe" means.
    """

    def __init__(self, study: Study, limits: Sequence[Limit]) -> None:
        self._study = study
        self._each = [_findings(one, limits) for one in study.variants]
        worst = np.argmax([[x.bound - x.limit.room for x in some] for some in self._each], axis=0)
        self._findings = tuple(self._each[plant][index] for index, plant in enumerate(worst))
        self.true_plants = tuple(worst.tolist()) if study.threat.true_plants else None
        bounds = np.array([one.bound for one in self._findings])
        for one in self._findings:
            if not study.question.is_risk and one.bound == math.inf and one.limit.row.state.any():
                one.study.require_bounded()
        self.labels = tuple(x.label for x in limits)
        self.limits = np.array([x.value for x in limits])
        self.reaches, self.margins = (
            self._absolute(bounds),
            [x.limit.room for x in self._findings] - bounds,
        )
        self.guarantee = study.guarantee

    def _absolute(self, deviations: Any) -> Array:
        pairs = zip(self._findings, deviations, strict=True)
        return np.array([one.limit.level + one.limit.sign * value for one, value in pairs])

    @property
    @cached
    def verdicts(self) -> tuple[str, ...]:
        """For each limit ``"safe"``, ``"shown unsafe"`` or ``"not proven safe"``.

        The last means that the bound crosses the limit, and the best attack found does not.
        """
        return tuple(one.verdict for one in self._shown)

    @property
    @cached
    def _shown(self) -> list["_Finding"]:
        """Each limit's worst finding, or another true plant's if only that is shown unsafe."""
        return [
            next((one for one in (worst, *others) if one.verdict == UNSAFE), worst)
            for worst, *others in zip(self._findings, *self._each, strict=True)
        ]

    @property
    @cached
    def attacks(self) -> tuple[WorstCase | None, ...]:
        """The attack that crosses each limit that is shown unsafe, and None for the others.

        It is the one that goes furthest, or where the reach is infinite, that crosses soonest.
        """
        return tuple(one.best if one.verdict == UNSAFE else None for one in self._shown)

    @property
    @cached
    def attained(self) -> Array:
        """What the best attack found reaches. The truth lies between this and `reaches`."""
        return self._absolute(one.best.reach if one.best else np.nan for one in self._shown)

    @property
    @cached
    def attack_free(self) -> Array:
        """The linear loop's reach with no attack. Unlike `reaches`, it counts runs that alarm."""
        with contextlib.suppress(SolverError):
            found = [some[0].study.attack_free([x.limit.row for x in some]) for some in self._each]
            ranges = self._study.threat.ranges
            most = [most_of_inputs(one.aim, ranges) for one in self._findings]
            return self._absolute(np.minimum(np.max(found, axis=0), most))
        return np.full(len(self.labels), np.nan)

    @property
    @cached
    def times(self) -> Array:
        """The time into an attack before which each limit cannot be crossed; inf for never."""
        samples = [[one.reach.first_above(one.limit.room) for one in some] for some in self._each]
        return np.min(samples, axis=0) * float(self._study.plant.dt)

    @property
    @cached
    def response_times(self) -> Array | None:
        """How long each limit is sure to hold after the first alarm, or None without ranges.

        From then on the attacker drives the inputs as it likes within their ranges. It is 0 for a
        limit that is not safe before, and inf for one that the ranges alone keep.
        """
        if self._study.question.of == "error" or not np.isfinite(self._study.threat.ranges).any():
            return None
        samples = [
            min(response_samples(x.study, x.aim, x.limit.room) for x in some) if margin >= 0 else 0
            for margin, *some in zip(self.margins, *self._each, strict=True)
        ]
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
            **({} if self.response_times is None else {"response_time": self.response_times}),
            **({"true_plant": self.true_plants} if len(self._each) > 1 else {}),
        }


def first_failure(study: Study, limits: Sequence[Limit]) -> str:
    """The verdict on the limit that looks worst among those that are not safe, or else "safe"."""
    findings = (one for variant in study.variants for one in _findings(variant, limits))
    unsure = [one for one in findings if one.reach.rough > one.limit.room]
    unsure.sort(key=lambda one: one.limit.room / (one.reach.rough or 1.0))
    return next((one.verdict for one in unsure if one.verdict != SAFE), SAFE)


def _findings(study: Study, limits: Sequence[Limit]) -> list["_Finding"]:
    """A finding for each limit. In a symmetric loop, both sides of a signal share their reach."""
    is_symmetric, rows, keys = study.threat.is_symmetric, dict[object, Row](), []
    own = [limit.on(study) for limit in limits]
    for given, limit in zip(limits, own, strict=True):
        keys.append((id(given.row), is_symmetric or limit.sign > 0))
        rows[keys[-1]] = limit.row if keys[-1][1] else limit.row.negated()
    found = dict(zip(rows, study.reaches(list(rows.values())), strict=True))
    return [
        _Finding(study, limit, found[key], limit.sign if is_symmetric else 1.0)
        for limit, key in zip(own, keys, strict=True)
    ]


class _Finding(Immutable):
    """One limit: its bound, and the attacks that come closest. `sign` turns the reach's to it."""

    def __init__(self, study: Study, limit: Limit, reach: Reach, sign: float) -> None:
        self.study, self.limit, self.reach, self._sign = study, limit, reach, sign
        self.aim = limit.row if limit.sign > 0 else limit.row.negated()

    @property
    def bound(self) -> float:
        return self.reach.peak.bound

    @property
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

    @property
    @cached
    def _furthest(self) -> WorstCase | None:
        room, shortfall = self.limit.room, SHORTFALL
        if self.bound == math.inf:
            return None
        if self.bound > room:  # the nearer the limit is to the reach, the longer the attack must be
            shortfall = np.clip((self.bound - room) / (self.bound + abs(room)) / 2, 1e-8, SHORTFALL)
        return self._attack(witness.default_steps(self.study, self.reach, shortfall))

    @property
    @cached
    def _soonest(self) -> WorstCase | None:
        """A short attack that crosses, unless the furthest does, or none could do better."""
        room = self.limit.room
        if (
            not self.reach.is_exact
            and self._furthest
            and self._furthest.reach > min(room, AS_GOOD * self.bound)
        ):
            return None
        attacks = map(
            self._attack, self._lengths(self.reach.first_above(room + OVERSHOOT * abs(room)))
        )
        return next((one for one in attacks if one and one.reach > room), None)

    def _lengths(self, first: float) -> Iterator[int]:
        if first <= witness.longest_attack(self.study, self.reach):
            for delay in DELAYS[:2] if self.reach.is_exact else DELAYS:
                yield int(
                    min(math.ceil(first * delay) + (delay > 1), self.reach.horizon or math.inf)
                )

    def _attack(self, steps: int) -> WorstCase | None:
        steps = min(steps, witness.longest_attack(self.study, self.reach))
        with contextlib.suppress(SolverError):
            found = witness.worst_case(self.study, self.aim, self.reach, steps, self._sign)
            return found if found.reach <= self.bound else None  # or rounding made its replay
        return None
