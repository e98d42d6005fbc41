"""The choice among the alarms on each trusted observer, and the result that the user gets."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
from control import ControlPlot
from matplotlib.axes import Axes

from reachsec.base.tables import Table
from reachsec.base.types import Array
from reachsec.design.alarm import false_alarms
from reachsec.design.alarm.levels import (
    Trial,
    alarm_at,
    blame_for_ringing,
    narrowest_alarm,
    try_alarm,
    widest_safe_alarm,
)
from reachsec.design.alarm.observers import Scores, trusted_observers
from reachsec.detectors.limit_alarm import LimitAlarm
from reachsec.errors import InfeasibleError, ModelError, SolverError, warn
from reachsec.models.observer import LuenbergerObserver
from reachsec.plotting import charts
from reachsec.threats.limits import Limit
from reachsec.threats.safety import SafetyReport
from reachsec.threats.study import Study

# This stands for `HiddenAttackAnalysis`, which is in a layer above and cannot be imported here.
Analysis = TypeVar("Analysis")


# No real noise is Gaussian this far into its tail, so a lower rate is not printed as a number.
NEGLIGIBLE_RATE = 1e-15


@dataclass(eq=False, repr=False)
class AlarmDesign(Table, Generic[Analysis]):
    """The result of `HiddenAttackAnalysis.design_alarm`.

    The levels lie beyond all that the plant's disturbances and the analysis's set points do to the
    estimate without an attack. For what the model leaves out, check ``alarm.monitor(log)``.

    Attributes
    ----------
    alarm : LimitAlarm or None
        The alarm, with its observer, which is stable and needs no reset. It reads no attacked
        meter. It is None if every limit is safe without one.
    false_alarm_rate : float or None
        The chance that it is on at an attack-free sample, summed over its levels, with the
        disturbances and set points at their worst for each. With true plants it is the highest of
        theirs. It is None if the model does not tell: under an unknown controller, if a watched
        signal drifts, or if the disturbances and set points can make a command clip.
    analysis : HiddenAttackAnalysis
        The analysis with this alarm.
    report, previous_report : SafetyReport
        The verdict with the alarm, and without it.
    """

    alarm: LimitAlarm | None
    false_alarm_rate: float | None
    analysis: Analysis
    report: SafetyReport
    previous_report: SafetyReport
    _limits: Sequence[Limit]
    _why_no_rate: str = ""

    @property
    def _levels(self) -> Array:
        """The alarm's level on the side of each limit, or NaN where it has none."""
        intervals = {} if self.alarm is None else self.alarm.limits
        levels = []
        for limit in self._limits:
            low, high = intervals.get(limit.row.label, (None, None))
            levels.append(high if limit.sign > 0 else low)
        return np.array(levels, dtype=float)

    def plot(self, ax: Axes | None = None) -> ControlPlot:
        """Draw the reach towards each limit before and after, with the alarm's level.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.
        """
        shares_of_room = np.full(len(self._limits), np.nan)
        for index, (level, limit) in enumerate(zip(self._levels, self._limits, strict=True)):
            if limit.room != 0:
                shares_of_room[index] = limit.sign * (level - limit.level) / limit.room
        before = self.previous_report.ratios
        after = self.report.ratios
        if self.alarm is None:
            return charts.before_and_after(self.report.labels, None, after, "with no alarm", ax)
        return charts.before_and_after(
            self.report.labels, before, after, "with the alarm", ax, shares_of_room
        )

    def _title(self) -> str:
        if self.alarm is None:
            return f"Safe as it is: no alarm is needed{self.report.caveat}"
        verdict = self.report.verdict + self.report.caveat
        return f"With an alarm on the trusted estimate: {verdict}. {self._rate_sentence()}"

    def _rate_sentence(self) -> str:
        source = "model" if self.report.true_plants is None else "worst true plant"
        rate = self.false_alarm_rate
        if rate is None:
            return f"The {source} gives no false alarm rate, as {self._why_no_rate}"
        if rate < NEGLIGIBLE_RATE:
            return f"The {source} gives a false alarm rate below {NEGLIGIBLE_RATE:g}"
        return f"The {source} gives a false alarm rate of {rate:.3g}"

    def _note(self) -> str:
        return self.report.note

    def _columns(self) -> dict[str, Any]:
        return {
            "limit": self.report.labels,
            "level": self._levels,
            "previous_reach": self.previous_report.reaches,
            "reach": self.report.reaches,
            "verdict": self.report.verdicts,
        }


def design_alarm(
    study: Study,
    limits: Sequence[Limit],
    false_alarm_rate: float | None,
    analysis_of: Callable[[Study], Analysis],
) -> AlarmDesign[Analysis]:
    """Return an alarm on the trusted estimate, and the verdict on the limits with and without it.

    The study is of the plant's state, at a risk. Given a false alarm rate, the levels are the
    narrowest that keep to it. Otherwise they are the widest that make the limits safe.
    `analysis_of` makes the user's analysis from the study that has the alarm.
    """
    if false_alarm_rate is not None and study.threat.law.is_unknown:
        raise ModelError(
            "false_alarm_rate= needs the real controller, as Controller.unknown() may take the "
            "estimate anywhere; leave it out for the widest safe levels, and then set them from a "
            "log with alarm.calibrate(log, rate)"
        )
    previous_report = SafetyReport(study, limits)
    if false_alarm_rate is not None:
        trial = _narrowest_with_least_reach(study, limits, false_alarm_rate)
        rate = false_alarms.rate_of(study.threat, trial.alarm)
    elif not previous_report.safe:
        trial, rate = _widest_that_is_quiet(study, limits, previous_report)
    else:
        return AlarmDesign(None, 0.0, analysis_of(study), previous_report, previous_report, limits)
    for warning in rate.warnings:
        warn(warning)
    analysis = analysis_of(trial.study)
    return AlarmDesign(
        trial.alarm, rate.promised, analysis, trial.report, previous_report, limits, rate.doubt
    )


# An observer on fewer sensors is preferred only if it lowers the reach by this share, which is more
# than the searches for two equal bounds may differ by.
LEAST_GAIN = 1e-4


def _narrowest_with_least_reach(study: Study, limits: Sequence[Limit], rate: float) -> Trial:
    """Return the narrowest alarm for a rate, on the observer that leaves the least reach."""
    watched_indices = [index for index, limit in enumerate(limits) if _is_estimated(study, limit)]
    if not watched_indices:
        raise ModelError("limits must name a state or output of the model, for an alarm to watch")
    watched = [limits[index] for index in watched_indices]
    scores = _scores(watched, rate)

    best_trial = None
    least_ratio = math.inf
    refusals = []
    for observer, *_ in trusted_observers(study, scores, good_enough=0.0):
        try:
            trial = try_alarm(study, limits, narrowest_alarm(study, watched, observer, rate))
        except (InfeasibleError, SolverError) as refusal:
            refusals.append(refusal)
            continue
        ratio = _worst_ratio(trial.report.ratios[watched_indices], watched)
        if best_trial is None or ratio < (1 - LEAST_GAIN) * least_ratio:
            best_trial = trial
            least_ratio = ratio
    if best_trial is None:
        raise refusals[0]
    return best_trial


# Nobody would heed an alarm that rings in more than this share of the attack-free samples.
USELESS_RATE = 0.05


def _widest_that_is_quiet(
    study: Study, limits: Sequence[Limit], previous_report: SafetyReport
) -> tuple[Trial, false_alarms.Rate]:
    """Return the widest safe alarm, and its false alarm rate.

    The first trusted observer has the least error, and so the widest levels. Others are tried only
    while the alarm is infeasible or useless, and the one that rings least is then returned.
    """
    unsafe_indices = np.flatnonzero(previous_report.margins < 0).tolist()
    unsafe_limits = [limits[index] for index in unsafe_indices]
    _require_estimated(study, unsafe_limits)

    designs = []
    refusals = []
    for observer in _observers_for_widest_levels(study, unsafe_limits):
        try:
            trial = widest_safe_alarm(study, limits, unsafe_indices, observer)
        except (InfeasibleError, SolverError) as refusal:
            refusals.append(refusal)
            continue
        rate = false_alarms.rate_of(study.threat, trial.alarm)
        if rate.estimate is None or rate.estimate <= USELESS_RATE:
            return trial, rate
        designs.append((trial, rate))
    if not designs:
        raise refusals[0]
    trial, rate = min(designs, key=lambda design: design[1].estimate or 0.0)
    cause = blame_for_ringing(study, trial.alarm, unsafe_limits)
    remedy = "; widen the limit or protect a sensor" if cause is None else f": {cause}"
    warning = (
        f"the alarm that makes the limits safe would ring in {rate.estimate:.0%} of the samples "
        f"without any attack, so it is of little use{remedy}, or pass false_alarm_rate= to see "
        "what reach a quiet alarm leaves"
    )
    return trial, rate._replace(warnings=(*rate.warnings, warning))


def _observers_for_widest_levels(
    study: Study, limits: Sequence[Limit]
) -> Iterator[LuenbergerObserver]:
    """Yield each trusted observer once: first those that suit a quiet alarm, then a noisy one.

    The best gain on an attacked sensor depends on the levels, which are not known yet. So it is
    searched for at the narrowest levels for the risk, and then at those for `USELESS_RATE`.
    """
    seen_gains = set()
    for rate, good_enough in ((study.question.tail, 1.0), (USELESS_RATE, 0.0)):
        for observers in trusted_observers(study, _scores(limits, rate), good_enough):
            for observer in observers:
                if observer.gain.tobytes() not in seen_gains:
                    seen_gains.add(observer.gain.tobytes())
                    yield observer


def _scores(limits: Sequence[Limit], rate: float) -> Scores:
    """Return the scores of an observer under its narrowest alarm for a rate."""
    return Scores(
        by_verdict=functools.partial(_score, _reach_ratios, limits, rate),
        by_alarm_alone=functools.partial(_score, _level_and_error_ratios, limits, rate),
    )


def _score(
    ratios_under: Callable[[Study, Sequence[Limit], LimitAlarm], Array],
    limits: Sequence[Limit],
    rate: float,
    study: Study,
    observer: LuenbergerObserver,
) -> float:
    """Return the worst ratio of reach to room under an observer's narrowest alarm, or inf."""
    try:
        alarm = narrowest_alarm(study, limits, observer, rate)
    except InfeasibleError:
        # A signal has no narrowest level, so each limit gets one that takes half of its room.
        if not all(limit.room > 0 for limit in limits):
            return math.inf
        deviations = [(limit.row.label, limit.sign * limit.room / 2) for limit in limits]
        alarm = alarm_at(observer, deviations)
    with contextlib.suppress(SolverError):
        return _worst_ratio(ratios_under(study, limits, alarm), limits)
    return math.inf


def _reach_ratios(study: Study, limits: Sequence[Limit], alarm: LimitAlarm) -> Array:
    return try_alarm(study, limits, alarm).report.ratios


def _level_and_error_ratios(study: Study, limits: Sequence[Limit], alarm: LimitAlarm) -> Array:
    """Return each level plus the reach of its estimate's error on the model, over the room."""
    guarded = study.linear.under(alarms=(alarm,))
    horizon = study.threat.horizon
    rows = [limit.on(guarded).outward_row for limit in limits]
    bounds = [guarded.estimate_errors.bound_from_alarms(row, horizon) for row in rows]
    with np.errstate(all="ignore"):
        return np.divide(bounds, [limit.room for limit in limits])


def _worst_ratio(ratios: Array, limits: Sequence[Limit]) -> float:
    """Return the largest ratio of reach to room, among the limits that leave any room."""
    has_room = [limit.room > 0 for limit in limits]
    return float(ratios[has_room].max(initial=0.0))


def _is_estimated(study: Study, limit: Limit) -> bool:
    """Return whether a limit is on a state or an output of the model, which an observer gives."""
    model = study.threat.model
    is_named = limit.row.label in model.state_labels + model.output_labels
    return is_named and not model.signals.is_input(limit.row)


def _require_estimated(study: Study, limits: Sequence[Limit]) -> None:
    for limit in limits:
        if _is_estimated(study, limit):
            continue
        remedy = "limit a state or output of the model in its place, or add it to the model"
        if study.plant.signals.is_input(limit.row):
            remedy = "give the plant an input_range, or add a LimitAlarm on that input"
        raise InfeasibleError(
            f"{limit.label} is not on a state or output of the model, so no estimate can watch "
            f"it; {remedy}"
        )
