"""The verdict on each limit that a user puts on the plant: safe, shown unsafe, or not proven safe.

The *reach* of a signal is the furthest that a hidden attack can take it from the operating point.
The *room* of a limit is its distance from the operating point. The true reach lies between two
numbers: an upper bound, which the `Study` proves, and the value that a real attack attains when it
is replayed through the loop and the detector. So a limit is

- safe, if the bound is at most the room;
- shown unsafe, if an attack was found that goes beyond the room;
- not proven safe, if neither holds.

A `_Finding` holds all of this for one limit on one plant. `SafetyReport` collects the findings, and
takes the worst over the true plants if there are several. The bounds are computed at once. Attacks
cost more, so they are searched for only when a verdict or an attack is asked for.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from control import ControlPlot
from matplotlib.axes import Axes

from reachsec.base.immutable import Immutable, cached, locked
from reachsec.base.tables import Table, data_frame
from reachsec.base.time_unit import time_label
from reachsec.base.types import Array
from reachsec.errors import SolverError
from reachsec.models.signals import Row
from reachsec.plotting import charts
from reachsec.sets.support.reach import SHORTFALL, Reach
from reachsec.simulation.worst_case import WorstCase
from reachsec.threats import witness
from reachsec.threats.attack_free import attack_free_reach
from reachsec.threats.breakdown import CAUSES, BreakdownTable, parts_of_reaches
from reachsec.threats.guarantees import note_on_model
from reachsec.threats.limits import Limit
from reachsec.threats.response_time import response_samples
from reachsec.threats.study import Study

SAFE = "safe"
NOT_PROVEN = "not proven safe"
UNSAFE = "shown unsafe"
# The verdicts, from best to worst.
VERDICTS = (SAFE, NOT_PROVEN, UNSAFE)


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
        The room that is left. It is negative where the bound crosses the limit.
    true_plants : tuple of int or None
        For each limit, the index of the true plant with the least margin. It is None if the
        analysis has no true plant.
    guarantee : str
        What "safe" means.
    """

    def __init__(self, study: Study, limits: Sequence[Limit]) -> None:
        self._study = study

        # There is a finding for each plant and limit. The table is kept both ways round.
        self._by_plant = [_findings(variant, limits) for variant in study.variants]
        self._by_limit = list(zip(*self._by_plant, strict=True))

        # The report shows each limit on the plant that leaves it the least margin.
        worst_plants = [_index_of_least_margin(findings) for findings in self._by_limit]
        self._worst = [self._by_plant[plant][limit] for limit, plant in enumerate(worst_plants)]
        self._require_bounded()

        self.true_plants = tuple(worst_plants) if study.threat.true_plants else None
        self.labels = tuple(limit.label for limit in limits)
        self.limits = np.array([limit.value for limit in limits])
        self.reaches = self._signal_values([finding.bound for finding in self._worst])
        self.margins = np.array([finding.margin for finding in self._worst])
        self.guarantee = study.guarantee

    def _require_bounded(self) -> None:
        """Refuse a question at a probability p if its reachable set grows without end.

        A question at a risk may have an infinite reach, since `times` is then still of use.
        """
        if self._study.question.is_risk:
            return
        for finding in self._worst:
            if finding.bound == math.inf and finding.limit.row.state.any():
                finding.study.require_bounded()

    def _signal_values(self, deviations: Sequence[float] | Array) -> Array:
        """Return the value of each limit's signal, given its deviation towards that limit."""
        values = []
        for finding, deviation in zip(self._worst, deviations, strict=True):
            limit = finding.limit
            values.append(limit.level + limit.sign * deviation)
        return np.array(values)

    @property
    @cached
    def _decisive(self) -> list["_Finding"]:
        """The finding that gives each limit its verdict.

        That is the one with the least margin, unless only another true plant is shown unsafe.
        """
        decisive = []
        for worst, on_each_plant in zip(self._worst, self._by_limit, strict=True):
            candidates = [worst, *on_each_plant]
            shown_unsafe = (finding for finding in candidates if finding.verdict == UNSAFE)
            decisive.append(next(shown_unsafe, worst))
        return decisive

    @property
    @cached
    def verdicts(self) -> tuple[str, ...]:
        """For each limit ``"safe"``, ``"shown unsafe"`` or ``"not proven safe"``.

        The last means that the bound crosses the limit, and the best attack found does not.
        """
        return tuple(finding.verdict for finding in self._decisive)

    @property
    @cached
    def attacks(self) -> tuple[WorstCase | None, ...]:
        """The attack that crosses each limit that is shown unsafe, and None for the other limits.

        It is the one that goes furthest, or where the reach is infinite, that crosses soonest.
        """
        return tuple(
            finding.best_attack if finding.verdict == UNSAFE else None for finding in self._decisive
        )

    @property
    @cached
    def attained(self) -> Array:
        """What the best attack found reaches. The truth lies between this and `reaches`."""
        values = []
        for finding in self._decisive:
            attack = finding.best_attack
            deviation = np.nan if attack is None else attack.reach
            values.append(finding.limit.level + finding.limit.sign * deviation)
        return np.array(values)

    @property
    @cached
    def attack_free(self) -> Array:
        """How far the noise, disturbances and set points take each signal without an attack.

        It is the linear loop's figure, which unlike `reaches` counts runs that alarm. If a command
        is often clipped, it is a bound on the runs of the clipped loop that raise no alarm. That
        can be far above the truth without a horizon. It is NaN if the controller is unknown.
        """
        on_each_plant = []
        for variant, findings in zip(self._study.variants, self._by_plant, strict=True):
            aims = [finding.aim for finding in findings]
            bounds = np.array([finding.bound for finding in findings])
            try:
                deviations = attack_free_reach(variant, aims, bounds)
            except SolverError:
                return np.full(len(self.labels), np.nan)
            # Each plant has its own operating values, and the report's are the worst plant's.
            head_starts = [
                worst.limit.room - finding.limit.room
                for worst, finding in zip(self._worst, findings, strict=True)
            ]
            on_each_plant.append(deviations + head_starts)
        return self._signal_values(np.max(on_each_plant, axis=0))

    @property
    def breakdown(self) -> dict[str, Array]:
        """What the ``attack``, ``disturbances``, ``set_points`` and ``noise`` add to each reach.

        The parts sum to the reach's distance from the operating point. Each is what the reach loses
        when the set points, the disturbances and the noise are taken away in turn, and the rest is
        the attack's. That includes forged meters, the commands of an unknown controller, and the
        room that a threshold or an alarm must leave for the disturbances.
        """
        return dict(zip(CAUSES, self._parts, strict=True))

    @property
    @cached
    def _parts(self) -> Array:
        """The `breakdown`, as (causes, limits). Each limit's is for its worst plant."""
        parts = np.zeros((len(CAUSES), len(self.labels)))
        for variant in self._study.variants:
            indices = [index for index, worst in enumerate(self._worst) if worst.study is variant]
            if indices:
                aims = [self._worst[index].aim for index in indices]
                bounds = np.array([self._worst[index].bound for index in indices])
                parts[:, indices] = parts_of_reaches(variant, aims, bounds)
        return parts

    @property
    @cached
    def times(self) -> Array:
        """The time into an attack before which each limit cannot be crossed; inf for never."""
        samples = []
        for findings in self._by_plant:
            samples.append([finding.earliest_crossing() for finding in findings])
        return np.min(samples, axis=0) * float(self._study.plant.dt)

    @property
    @cached
    def response_times(self) -> Array | None:
        """How long each limit is sure to hold after the first alarm, or None without ranges.

        From then on the attacker drives the inputs as it likes within their ranges. It is 0 for a
        limit that is not safe before, and inf for one that the ranges alone keep.
        """
        has_ranges = self._study.threat.ranged.any()
        if self._study.question.of == "error" or not has_ranges:
            return None
        samples = np.zeros(len(self.labels))
        for index, findings in enumerate(self._by_limit):
            if self.margins[index] >= 0:
                samples[index] = min(finding.samples_after_alarm() for finding in findings)
        return samples * float(self._study.plant.dt)

    @property
    def ratios(self) -> Array:
        """Each reach over its room, both from the operating point. Above 1 it crosses the limit."""
        bounds = [finding.bound for finding in self._worst]
        rooms = [max(finding.limit.room, 0.0) for finding in self._worst]
        with np.errstate(all="ignore"):
            return locked(np.divide(bounds, rooms))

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
        operating_values = self._signal_values(np.zeros(len(self.labels)))
        return charts.margins(
            self.labels,
            operating_values,
            self.attack_free,
            self.reaches,
            self.limits,
            self.verdicts,
            VERDICTS,
            ax,
        )

    def _title(self) -> str:
        question = self._study.question
        threat = self._study.threat
        if question.is_risk:
            basis = f"at a risk of {question.tail:g} per sample"
        elif threat.noise_set == "none":
            basis = "for attacks without noise"
        else:
            basis = "for attacks and noise that stay in their sets"
        title = f"Verdict: {self.verdict}, {basis}"
        if threat.horizon is not None:
            title += f", within {threat.horizon} samples"
            if threat.is_in_service and not question.is_risk:
                # Only a risk counts what the loads and set points have done before the attack.
                title += " from rest"
        return title + self.caveat

    @property
    def caveat(self) -> str:
        """What a title must add to the verdict, lest it be taken for more than it says.

        :meta private:
        """
        if self._study.is_uncontrolled:
            return " (but the analysis has no controller, so no attack reaches the plant)"
        if self._study.threat.law.is_unknown:
            return ", for any controller"
        return ""

    @property
    def note(self) -> str:
        """What must be said below the verdict, or a design that rests on it, of a model from a log.

        :meta private:
        """
        return note_on_model(self._study.threat)

    def _note(self) -> str:
        return self.note

    def _headings(self) -> dict[str, str]:
        dt = self._study.plant.dt
        return {name: time_label(dt, name) for name in ("time", "response_time")}

    def _columns(self) -> dict[str, Any]:
        columns: dict[str, Any] = {
            "limit": self.labels,
            "reach": self.reaches,
            "margin": self.margins,
            "verdict": self.verdicts,
            "attack_free": self.attack_free,
            "time": self.times,
        }
        if self.response_times is not None:
            columns["response_time"] = self.response_times
        if len(self._by_plant) > 1:
            columns["true_plant"] = self.true_plants
        return columns

    @property
    def _shown_breakdown(self) -> dict[str, Array]:
        """The causes that a table shows. A plant with no disturbance or set point has none."""
        if not self._study.threat.is_in_service:
            return {}
        return self.breakdown

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *map(repr, self._further_tables())])

    def _repr_html_(self) -> str:
        further = [table._repr_html_() for table in self._further_tables()]
        return "".join([super()._repr_html_(), *further])

    def _further_tables(self) -> list[Table]:
        parts = self._shown_breakdown
        return [BreakdownTable(self.labels, parts)] if parts else []

    def to_pandas(self) -> Any:
        """Return the table as a `pandas.DataFrame`.

        With disturbances or set points, the columns ``from_attack`` and so on hold the `breakdown`.
        """
        parts = {f"from_{cause}": part for cause, part in self._shown_breakdown.items()}
        return data_frame((self._columns() | parts).items())


def first_failure(study: Study, limits: Sequence[Limit]) -> str:
    """Return the verdict on one limit that is not safe, or "safe" if every limit is.

    This is quicker than a `SafetyReport`, for searches that try many threats. A limit is passed
    over if the quick, rough bound already proves it. The rest are examined in turn, starting with
    the one that looks worst, until one fails.
    """
    doubtful = []
    for variant in study.variants:
        for finding in _findings(variant, limits):
            if finding.reach.rough > finding.limit.room:
                doubtful.append(finding)

    for finding in sorted(doubtful, key=_room_over_rough_bound):
        if finding.verdict != SAFE:
            return finding.verdict
    return SAFE


def _room_over_rough_bound(finding: "_Finding") -> float:
    """Return a key that is least for the limit that the rough bound exceeds by the most."""
    if finding.reach.rough == 0:
        return finding.limit.room
    return finding.limit.room / finding.reach.rough


def _index_of_least_margin(findings: Sequence["_Finding"]) -> int:
    margins = [finding.margin for finding in findings]
    return int(np.argmin(margins))


class _Side(NamedTuple):
    """A signal and a direction in which it is bounded: +1 for upwards, and -1 for downwards.

    The low and the high limit of a signal hold the same `Row` object, so its `id` names the signal.
    """

    row_id: int
    direction: float


def _findings(study: Study, limits: Sequence[Limit]) -> list["_Finding"]:
    """Return a finding for each limit, in a study of one plant.

    In a symmetric loop a signal reaches as far down as up. So only its upward reach is computed,
    and that serves both of its limits.
    """
    is_symmetric = study.threat.is_symmetric
    limits_on_plant = [limit.on(study) for limit in limits]
    sides = [_Side(id(limit.row), 1.0 if is_symmetric else limit.sign) for limit in limits]

    # All sides are bounded in one call, which shares work between them.
    rows: dict[_Side, Row] = {}
    for side, limit in zip(sides, limits_on_plant, strict=True):
        rows[side] = limit.row if side.direction > 0 else limit.row.negated()
    reaches = study.reaches(list(rows.values()))
    reach_of = dict(zip(rows, reaches, strict=True))

    findings = []
    for side, limit in zip(sides, limits_on_plant, strict=True):
        is_mirrored = side.direction != limit.sign
        findings.append(_Finding(study, limit, reach_of[side], is_mirrored))
    return findings


# An attack keeps a little inside its sets, so it is aimed this share past the limit.
OVERSHOOT = 1e-5
# An attack that attains this share of the bound is as good as any, so no other is searched for.
NEARLY_ATTAINED = 0.98
# The bound gives the earliest sample at which a limit might be crossed. Where the bound is not
# exact, a real attack may need longer, so these multiples of that sample are tried in turn.
LENGTH_FACTORS = (1.0, 1.1, 1.5, 3.0)
# Where the bound is exact, an attack needs at most a little longer.
EXACT_LENGTH_FACTORS = (1.0, 1.1)


class _Finding(Immutable):
    """One limit on one plant: the bound on its signal, and the attacks that come closest to it.

    Attributes
    ----------
    study, limit
        The study of that plant, and the limit on that plant's signal.
    aim : Row
        The signal, with the sign that makes it grow towards the limit.
    reach : Reach
        The bounds on `aim` over time. If the finding `is_mirrored`, they were computed for the
        opposite of `aim` in a symmetric loop, so the attack that attains them must change sign.
    """

    def __init__(self, study: Study, limit: Limit, reach: Reach, is_mirrored: bool) -> None:
        self.study = study
        self.limit = limit
        self.aim = limit.outward_row
        self.reach = reach
        self._attack_sign = -1.0 if is_mirrored else 1.0

    @property
    def bound(self) -> float:
        """An upper bound, over all samples, on the signal's deviation towards the limit."""
        return self.reach.peak.bound

    @property
    def margin(self) -> float:
        """The room that the bound leaves, which is negative if it crosses the limit."""
        return self.limit.room - self.bound

    def earliest_crossing(self) -> float:
        """Return the sample of an attack before which the limit cannot be crossed, or inf."""
        return self.reach.first_above(self.limit.room)

    def samples_after_alarm(self) -> float:
        """Return how many samples a safe limit is sure to hold for after the first alarm."""
        return response_samples(self.study, self.aim, self.limit.room)

    @property
    @cached
    def verdict(self) -> str:
        """One of `VERDICTS`."""
        if self.bound <= self.limit.room:
            return SAFE
        if self._crosses(self._unrefined_attack):
            return UNSAFE
        # The short attack comes first, as it is the cheaper one to find.
        if self._crosses(self._short_attack) or self._crosses(self._furthest_attack):
            return UNSAFE
        return NOT_PROVEN

    @property
    def best_attack(self) -> WorstCase | None:
        """The attack that goes furthest among those that were found, or None if none was."""
        candidates = [self._furthest_attack]
        if self.bound > self.limit.room:
            candidates += [self._short_attack, self._unrefined_attack]
        attacks = [attack for attack in candidates if attack is not None]
        return max(attacks, key=lambda attack: attack.reach, default=None)

    @property
    def _guide(self) -> Reach:
        """The reach that plans the attacks, which as a rule is the one that gives the bound."""
        return self.reach.for_attacks(self.limit.room)

    def _crosses(self, attack: WorstCase | None) -> bool:
        return attack is not None and attack.reach > self.limit.room

    @property
    @cached
    def _furthest_attack(self) -> WorstCase | None:
        """The attack that is long enough to come close to the bound, if the bound is finite."""
        if self.bound == math.inf:
            return None
        return self._attack_of_length(self._furthest_length())

    @property
    @cached
    def _unrefined_attack(self) -> WorstCase | None:
        """On a loop that may clip, the furthest attack before the searches that take most time."""
        if self.bound == math.inf or self.reach.is_exact or self.study.saturation is None:
            return None
        return self._attack_of_length(self._furthest_length(), refine=False)

    def _furthest_length(self) -> int:
        room = self.limit.room
        shortfall = SHORTFALL
        if self.bound > room:
            # To cross the limit, the attack must fall short of the bound by less than the limit
            # does. So the nearer the limit is to the bound, the longer the attack must be.
            relative_gap = (self.bound - room) / (self.bound + abs(room))
            shortfall = np.clip(relative_gap / 2, 1e-8, SHORTFALL)
        return witness.default_steps(self.study, self._guide, shortfall)

    @property
    @cached
    def _short_attack(self) -> WorstCase | None:
        """An attack that crosses the limit soon after the bound does, or None.

        Where the bound is not exact, each attack takes a search. None is then made if the furthest
        attack crosses the limit already, or is so near to the bound that no other could do better.
        """
        if not self.reach.is_exact:
            furthest = self._furthest_attack
            far_enough = min(self.limit.room, NEARLY_ATTAINED * self.bound)
            if furthest is not None and furthest.reach > far_enough:
                return None
        for steps in self._short_lengths():
            attack = self._attack_of_length(steps)
            if self._crosses(attack):
                return attack
        return None

    def _short_lengths(self) -> list[int]:
        """Return the lengths to try for a short attack, in samples and shortest first."""
        room = self.limit.room
        earliest = self._guide.first_above(room + OVERSHOOT * abs(room))
        if earliest > witness.longest_attack(self.study, self._guide):
            return []

        factors = EXACT_LENGTH_FACTORS if self.reach.is_exact else LENGTH_FACTORS
        lengths = []
        for factor in factors:
            steps = math.ceil(earliest * factor)
            if factor > 1:
                steps += 1  # A factor alone adds nothing to an earliest sample of 0.
            if self.reach.horizon:
                steps = min(steps, self.reach.horizon)
            lengths.append(steps)
        return lengths

    def _attack_of_length(self, steps: int, refine: bool = True) -> WorstCase | None:
        """Return the attack that goes furthest in some steps, or None if none can be verified."""
        steps = min(steps, witness.longest_attack(self.study, self._guide))
        try:
            attack = witness.worst_case(
                self.study, self.aim, self._guide, steps, self._attack_sign, refine
            )
            # No real attack passes the bound, so a replay that does owes its reach to rounding.
            return attack if attack.reach <= self.bound else None
        except SolverError:
            return None
