"""Design of a limit alarm on an estimate that the attacker cannot touch.

The *trusted observer* is a second observer, which reads only the commands and the protected
sensors. No attack on the other sensors moves its error. So while an alarm on its estimate is
silent,

    true signal ≤ the alarm's level + the trusted observer's error.

A limit's *room* is its distance from the operating point, and its *margin* is the room less the
signal's reach. The levels are chosen in one of two ways:

- The widest levels that make the limits safe. Each starts as the room less the observer's error,
  and the secant method then brings the margin of the real loop to just above zero.
- The narrowest levels that keep to a false alarm rate. These are quantiles of the estimate, which
  is Gaussian in the attack-free linear loop.

Escudero, Chong, Massioni and Zamaï (arXiv:2307.12715) likewise watch the commands.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import scipy.special
from control import ControlPlot
from matplotlib.axes import Axes

from reachsec.base.tables import Table
from reachsec.base.types import EPS, Array
from reachsec.detectors.limit_alarm import LimitAlarm
from reachsec.errors import InfeasibleError, ModelError
from reachsec.models.bounded_inputs import blame
from reachsec.models.loop import Band, Loop, alarm_estimate
from reachsec.models.observer import LuenbergerObserver
from reachsec.numerics.modes import Subspace, without_hidden
from reachsec.numerics.riccati import NoiseFactors, kalman_gain
from reachsec.plotting import charts
from reachsec.sets.inputs import norms
from reachsec.threats.limits import Limit
from reachsec.threats.safety import SafetyReport
from reachsec.threats.study import Study
from reachsec.threats.threat import Threat, require_bounded_alarm_errors

# This stands for `HiddenAttackAnalysis`, which is in a layer above and cannot be imported here.
Analysis = TypeVar("Analysis")


@dataclass(eq=False, repr=False)
class AlarmDesign(Table, Generic[Analysis]):
    """The result of `HiddenAttackAnalysis.design_alarm`.

    Loads and set points move the estimate too, so check the levels with ``alarm.monitor(log)``.

    Attributes
    ----------
    alarm : LimitAlarm or None
        The alarm, with its observer. It is None if every limit is safe without one.
    false_alarm_rate : float or None
        The share of attack-free samples at which it is on in the model's linear loop, summed over
        its signals. It is None if there is no such rate, as when a disturbance drifts.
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
        return charts.before_and_after(
            self.report.labels, before, after, "with the alarm", ax, shares_of_room
        )

    def _title(self) -> str:
        if self.alarm is None:
            return "Safe as it is: no alarm is needed"
        if self.false_alarm_rate is None:
            rate = "no false alarm rate, as the estimate drifts"
        else:
            rate = f"a false alarm rate of {self.false_alarm_rate:.3g}"
        return (
            f"With an alarm on the trusted estimate: {self.report.verdict}. The model gives {rate}"
        )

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
    previous_report = SafetyReport(study, limits)
    if false_alarm_rate is not None:
        alarm = _narrowest_alarm(study, limits, false_alarm_rate)
        trial = _try_alarm(study, limits, alarm)
    elif not previous_report.safe:
        trial = _widest_safe_alarm(study, limits, previous_report)
    else:
        return AlarmDesign(None, 0.0, analysis_of(study), previous_report, previous_report, limits)
    rate = _false_alarm_rate(study, trial.alarm)
    analysis = analysis_of(trial.study)
    return AlarmDesign(trial.alarm, rate, analysis, trial.report, previous_report, limits)


class _Trial(NamedTuple):
    """An alarm, the study to which it was added, and that study's verdict on the limits."""

    alarm: LimitAlarm
    study: Study
    report: SafetyReport


def _try_alarm(study: Study, limits: Sequence[Limit], alarm: LimitAlarm) -> _Trial:
    guarded = _with_alarm(study, alarm)
    return _Trial(alarm, guarded, SafetyReport(guarded, limits))


def _with_alarm(study: Study, alarm: LimitAlarm) -> Study:
    """Return the study with one more alarm. Refuse one whose observer's error has no bound."""
    guarded = study.under(alarms=(*study.threat.alarms, alarm))
    require_bounded_alarm_errors(guarded.threat)
    return guarded


def _alarm_at(observer: LuenbergerObserver, deviations: Sequence[tuple[str, float]]) -> LimitAlarm:
    """Return the alarm that has a level for each pair of a label and a deviation.

    A deviation is from the operating point. A positive one is a high level, and any other a low.
    """
    intervals: dict[str, list[float | None]] = {}
    for label, deviation in deviations:
        operating_point = observer.plant.signals.level(label, "limits")
        interval = intervals.setdefault(label, [None, None])
        side = 1 if deviation > 0 else 0
        interval[side] = operating_point + deviation
    return LimitAlarm(intervals, observer)


def _is_estimated(study: Study, limit: Limit) -> bool:
    """Return whether a limit is on a state of the model, or on an output that depends on one."""
    model = study.threat.model
    is_named = limit.row.label in model.state_labels + model.output_labels
    return is_named and bool(limit.row.state.any())


# The trusted observer.


class DriftingObserver(LuenbergerObserver):
    """An alarm's observer whose gain does not make F - LC stable.

    It is needed when the plant has a mode that never settles, and the protected sensors do not
    correct it. The estimate of that mode runs open loop, so its error drifts or grows, and an
    analysis accepts the alarm only within a horizon. This observer has no steady state. Its
    covariances and its H-infinity norm therefore mean nothing, and it cannot serve a detector.
    """

    def _check_stability(self) -> None:
        """Accept any gain."""


def _trusted_observer(threat: Threat) -> LuenbergerObserver:
    """Return the observer of the model that reads only the protected sensors."""
    model = threat.model
    gain = model.realisation.coordinates.restored(_trusted_gain(threat))
    try:
        return LuenbergerObserver(model, gain)
    except ModelError:  # the gain is not stabilising
        return DriftingObserver(model, gain)


def _trusted_gain(threat: Threat) -> Array:
    """Return the Kalman gain for the protected sensors, on the part of the model that they detect.

    The gain is (states, sensors), in the model's realisation, and its columns for the attacked
    sensors are zero. If there is no Kalman gain it is all zero, which gives a copy of the model.
    """
    model = threat.model.realisation
    protected = ~threat.attacked
    L = np.zeros(model.C.T.shape)
    if not protected.any():
        return L

    F = model.F
    C = model.C[protected]
    # By duality, the modes that C does not see are those of F' that C' does not drive.
    detectable = without_hidden(F.T, C.T)
    if detectable is None:
        identity = np.eye(len(F))
        detectable = Subspace(identity, identity)
    project = detectable.right.T
    embed = detectable.left.T
    if not project.size:
        return L

    noise = NoiseFactors(project @ model.noise.process, model.noise.sensor[protected])
    reduced_gain = kalman_gain(project @ F @ embed, C @ embed, noise)
    if reduced_gain is not None:
        L[:, protected] = embed @ reduced_gain
    return L


# False alarms, and the narrowest levels that keep to a rate of them.


def _model_with_only(study: Study, alarm: LimitAlarm) -> Threat:
    """Return the threat to the linear model with just this alarm. Its bands are the alarm's."""
    return study.linear.under(alarms=(alarm,)).threat


def _standard_deviation(loop: Loop, band: Band) -> float | None:
    """Return the attack-free standard deviation of a watched signal, or None if it drifts."""
    if loop.sees_drift(band.signal):
        return None
    covariance_factor = loop.covariance_factor(band.signal)
    return norms(covariance_factor)[0]


def _false_alarm_rate(study: Study, alarm: LimitAlarm) -> float | None:
    """Return the alarm's rate in the linear loop, summed over its levels, or None if it drifts."""
    threat = _model_with_only(study, alarm)
    standard_scores = []
    for band in threat.alarm_bands:
        sigma = _standard_deviation(threat.loop, band)
        if sigma is None:
            return None
        with np.errstate(divide="ignore"):
            standard_scores.append(np.abs([band.low, band.high]) / sigma)
    tails = scipy.special.ndtr(-np.array(standard_scores))
    return min(1.0, float(tails.sum()))


# A level is moved by this share of itself, so that rounding cannot break what it promises.
ROUNDING_MARGIN = 1e-8


def _narrowest_alarm(study: Study, limits: Sequence[Limit], rate: float) -> LimitAlarm:
    """Return a two-sided alarm on the limits' signals, whose levels share the rate equally."""
    observer = _trusted_observer(study.threat)
    labels = _estimated_labels(study, limits)
    # The signals' spreads do not depend on the levels, so any will do to build the loop.
    placeholder = _alarm_at(observer, [(label, 1.0) for label in labels])
    threat = _model_with_only(study, placeholder)
    quantile = -scipy.special.ndtri(rate / 2 / len(labels))

    deviations = []
    for label, band in zip(labels, threat.alarm_bands, strict=True):
        sigma = _standard_deviation(threat.loop, band)
        if sigma is None:
            raise InfeasibleError(
                f"the estimate of {label!r} drifts without any attack, so no level has a false "
                "alarm rate; leave out false_alarm_rate, and check the levels on a log"
            )
        half_width = quantile * sigma
        operating_point = observer.plant.signals.level(label, "limits")
        if not half_width > EPS * abs(operating_point):
            raise InfeasibleError(
                f"the estimate of {label!r} never moves without an attack, so it has no "
                "narrowest level"
            )
        half_width *= 1 + ROUNDING_MARGIN
        deviations += [(label, -half_width), (label, half_width)]
    return _alarm_at(observer, deviations)


def _estimated_labels(study: Study, limits: Sequence[Limit]) -> list[str]:
    """Return, once each, the labels of the limited signals that an observer can estimate."""
    labels = [limit.row.label for limit in limits if _is_estimated(study, limit)]
    if not labels:
        raise ModelError("limits must name a state or output of the model, for an alarm to watch")
    return list(dict.fromkeys(labels))


# The widest levels that make the limits safe.

# A level is wide enough once its limit's margin is at most this share of the room.
MARGIN_TOLERANCE = 2e-3
# Each trial costs a safety report, so the search ends after this many, with the last safe one.
MAX_TRIALS = 8


def _widest_safe_alarm(
    study: Study, limits: Sequence[Limit], previous_report: SafetyReport
) -> _Trial:
    """Return the alarm with the widest levels that make safe the limits that were not.

    Here a level is a distance from the operating point, towards its limit.
    """
    unsafe_indices = np.flatnonzero(previous_report.margins < 0).tolist()
    unsafe_limits = [limits[index] for index in unsafe_indices]
    observer = _trusted_observer(study.threat)
    _require_estimated(study, unsafe_limits)
    rooms = np.array([limit.room for limit in unsafe_limits])
    levels = np.array([_room_less_error(study, observer, limit) for limit in unsafe_limits])

    safe_trial = None
    previous = None
    for _ in range(MAX_TRIALS):
        deviations = [
            (limit.row.label, limit.sign * level)
            for limit, level in zip(unsafe_limits, levels, strict=True)
        ]
        trial = _try_alarm(study, limits, _alarm_at(observer, deviations))
        # The floor keeps a huge or infinite reach from spoiling the secant step.
        margins = np.maximum(trial.report.margins[unsafe_indices], -rooms)
        if trial.report.safe:
            safe_trial = trial
            if (margins <= MARGIN_TOLERANCE * rooms).all():
                break
        current = _SecantPoint(levels, margins)
        levels = _next_levels(current, previous, rooms)
        previous = current

    if safe_trial is None:
        raise _no_level_found(study, trial.report)
    return safe_trial


def _require_estimated(study: Study, limits: Sequence[Limit]) -> None:
    for limit in limits:
        if not _is_estimated(study, limit):
            raise InfeasibleError(
                f"{limit.label} is not on a state or output of the model, so no estimate can watch "
                "it; for an input, give the plant an input_range, or add a LimitAlarm on it"
            )


def _room_less_error(study: Study, observer: LuenbergerObserver, limit: Limit) -> float:
    """Return a limit's room less the reach of the observer's error, in the linear model."""
    # The error does not depend on the alarm's level, so any on the right side will do.
    placeholder = _alarm_at(observer, [(limit.row.label, limit.sign)])
    guarded = _with_alarm(study.linear, placeholder)
    towards_limit = limit.on(guarded).outward_row
    # An observer that has the detector's gain shares the detector's estimate.
    estimate = alarm_estimate(0) if guarded.threat.loop_alarms.observer_gains else "estimate"
    horizon = guarded.threat.horizon

    # The second term covers the rounding when the level is added to the operating point.
    room = limit.room * (1 - ROUNDING_MARGIN) - 8 * EPS * abs(limit.level)
    error = guarded.estimate_errors.bound(towards_limit, estimate, horizon)
    if error < room:
        return room - error

    sensors_only = guarded.under(bounded_inputs=())
    if sensors_only.estimate_errors.bound(towards_limit, estimate, horizon) < room:
        cause = blame(guarded.threat.bounded_inputs, "leaves no room")
    else:
        cause = (
            "the noise alone leaves no room; widen the limit, accept more risk, or protect a sensor"
        )
    raise InfeasibleError(
        f"no alarm makes {limit.label} safe: the error of the trusted estimate reaches "
        f"{error:.6g}, and there is {limit.room:.6g} to the limit, so {cause}"
    )


class _SecantPoint(NamedTuple):
    """The levels of one trial and the margins that they left, with an entry for each limit."""

    levels: Array
    margins: Array


def _next_levels(current: _SecantPoint, previous: _SecantPoint | None, rooms: Array) -> Array:
    """Return the levels after a secant step, which aims each margin at half of its tolerance."""
    levels, margins = current
    # A slope is the margin that is lost when a level widens by one unit. That is 1 if the reach is
    # the level plus the error, but a true plant or a sensor changes it.
    slopes = np.ones(len(levels))
    if previous is not None:
        with np.errstate(all="ignore"):
            slopes = (previous.margins - margins) / (levels - previous.levels)
            slopes = np.nan_to_num(slopes, nan=1.0).clip(0.1, 10)
    steps = (margins - MARGIN_TOLERANCE / 2 * rooms) / slopes
    is_settled = (margins >= 0) & (margins <= MARGIN_TOLERANCE * rooms)
    steps[is_settled] = 0.0
    # The floor keeps each level on its own side of the operating point.
    return np.maximum(levels + steps, levels / 4)


def _no_level_found(study: Study, last_report: SafetyReport) -> InfeasibleError:
    worst = int(np.argmin(last_report.margins))
    message = (
        f"no level was found that makes {last_report.labels[worst]} safe: under the narrowest that "
        f"was tried it still has the reach {last_report.reaches[worst]:.6g}"
    )
    if study.threat.true_plants:
        message += ", as the true plant differs too much from the model"
    return InfeasibleError(message)
