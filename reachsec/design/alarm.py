"""A limit alarm on an observer that the attacker cannot touch, and its levels.

That observer reads the commands and the protected sensors alone, so no attack on the others moves
its error, and a signal stays within the alarm's level plus that error. Escudero, Chong, Massioni
and Zamaï (arXiv:2307.12715) likewise watch the commands.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Generic

import numpy as np
import scipy.special
from control import ControlPlot
from matplotlib.axes import Axes

from reachsec.base.immutable import replaced
from reachsec.base.tables import Table
from reachsec.base.types import EPS, Array
from reachsec.design.gain.results import Analysis
from reachsec.detectors.limit_alarm import LimitAlarm
from reachsec.errors import InfeasibleError, ModelError
from reachsec.models.observer import LuenbergerObserver
from reachsec.numerics.modes import Subspace, without_hidden
from reachsec.numerics.riccati import NoiseFactors, kalman_gain
from reachsec.plotting import charts
from reachsec.sets.inputs import norms
from reachsec.threats.limits import Limit
from reachsec.threats.safety import SafetyReport
from reachsec.threats.study import Study
from reachsec.threats.threat import Threat, require_bounded_copies

# The levels are widened until each limit has at most this share of its room left, in so many tries.
SLACK, MOST_TRIES = 2e-3, 8
INWARDS = 1e-8


def trusted_observer(threat: Threat) -> LuenbergerObserver:
    """Kalman's observer on the protected sensors, for the modes that they see."""
    model, read = threat.model.realisation, ~threat.attacked
    L, F, C, (process, sensor) = np.zeros(model.C.T.shape), model.F, model.C[read], model.noise
    if read.any():
        seen = without_hidden(F.T, C.T) or Subspace(np.eye(len(F)), np.eye(len(F)))
        back, onto = seen.left.T, seen.right.T
        noise = NoiseFactors(onto @ process, sensor[read])
        if onto.size and (gain := kalman_gain(onto @ F @ back, C @ back, noise)) is not None:
            L[:, read] = back @ gain
    # A copy of a plant that drifts is no stable observer, which the constructor would refuse.
    given = model.coordinates.restored(L)
    bare = object.__new__(LuenbergerObserver)
    return replaced(
        bare, plant=threat.model, gain=given, realised_gain=model.coordinates.columns(given)
    )


def with_alarm(study: Study, alarm: LimitAlarm) -> Study:
    """The study with one more alarm."""
    found = study.under(alarms=(*study.threat.alarms, alarm))
    require_bounded_copies(found.threat)
    return found


def model_rate(study: Study, alarm: LimitAlarm) -> float | None:
    """The alarm's false alarm rate in the linear loop, summed over its signals, if it has one."""
    threat = _on_the_model(study, alarm).threat
    if any(threat.loop.sees_drift(band.signal) for band in threat.bands):
        return None
    spreads = [norms(threat.loop.spread(band.signal)) for band in threat.bands]
    with np.errstate(divide="ignore"):
        scores = abs(np.array([(band.low, band.high) for band in threat.bands])) / spreads
    return min(1.0, float(scipy.special.ndtr(-scores).sum()))


def narrowest(study: Study, limits: Sequence[Limit], rate: float) -> LimitAlarm:
    """Two-sided levels that share a false alarm rate equally."""
    observer, labels = trusted_observer(study.threat), _watched(study, limits)
    level = functools.partial(observer.plant.signals.level, name="limits")
    threat = _on_the_model(study, _alarm(observer, [(x, 1.0) for x in labels])).threat
    sides = []
    for label, band in zip(labels, threat.bands, strict=True):
        if threat.loop.sees_drift(band.signal):
            raise InfeasibleError(
                f"the estimate of {label!r} drifts without any attack, so no level has a false "
                "alarm rate; leave out false_alarm_rate, and check the levels on a log"
            )
        room = (
            -scipy.special.ndtri(rate / 2 / len(labels)) * norms(threat.loop.spread(band.signal))[0]
        )
        if not room > EPS * abs(level(label)):
            raise InfeasibleError(
                f"the estimate of {label!r} never moves without an attack, so it has no "
                "narrowest level"
            )
        sides += [(label, side * room * (1 + INWARDS)) for side in (-1, 1)]
    return _alarm(observer, sides)


def widest(
    study: Study, limits: Sequence[Limit], before: SafetyReport
) -> tuple[Study, SafetyReport]:
    """The study and its report, under the widest levels that make the unsafe limits safe."""
    unsafe = np.flatnonzero(before.margins < 0).tolist()
    needed, observer = [limits[i] for i in unsafe], trusted_observer(study.threat)
    for limit in (limit for limit in needed if not _is_estimated(study, limit)):
        raise InfeasibleError(
            f"{limit.label} is not on a state or output of the model, so no estimate can watch it; "
            "for an input, give the plant an input_range, or add a LimitAlarm on it"
        )
    rooms = np.array([limit.room for limit in needed])
    levels = np.array([_left_for_the_estimate(study, observer, limit) for limit in needed])
    best, tried, slopes = None, None, np.ones(len(needed))
    for _ in range(MOST_TRIES):
        sides = [(x.row.label, x.sign * level) for x, level in zip(needed, levels, strict=True)]
        trial = with_alarm(study, _alarm(observer, sides))
        report = SafetyReport(trial, limits)
        margins = np.maximum(report.margins[unsafe], -rooms)
        if report.safe:
            best = trial, report
            if (margins <= SLACK * rooms).all():
                break
        if tried is not None:  # a secant step, since a true plant or a sensor changes the slope
            with np.errstate(all="ignore"):
                slopes = np.nan_to_num((tried[1] - margins) / (levels - tried[0]), nan=1.0).clip(
                    0.1, 10
                )
        settled = (margins >= 0) & (margins <= SLACK * rooms)
        step = np.where(settled, 0.0, (margins - SLACK / 2 * rooms) / slopes)
        tried, levels = (levels, margins), np.maximum(levels + step, levels / 4)
    if best is None:
        worst = int(np.argmin(report.margins))
        cause = "the true plant differs too much from the model"
        raise InfeasibleError(
            f"no level was found that makes {report.labels[worst]} safe: under the narrowest that "
            f"was tried it still has the reach {report.reaches[worst]:.6g}"
            + f", as {cause}"
            * bool(study.threat.true_plants)
        )
    return best


def _is_estimated(study: Study, limit: Limit) -> bool:
    model = study.threat.model
    return limit.row.label in model.state_labels + model.output_labels and bool(
        limit.row.state.any()
    )


def _watched(study: Study, limits: Sequence[Limit]) -> list[str]:
    labels = [*dict.fromkeys(x.row.label for x in limits if _is_estimated(study, x))]
    if not labels:
        raise ModelError("limits must name a state or output of the model, for an alarm to watch")
    return labels


def _alarm(observer: LuenbergerObserver, sides: Sequence[tuple[str, float]]) -> LimitAlarm:
    """The alarm with a level for each label and deviation, whose sign tells the side."""
    limits: dict[str, list[float | None]] = {label: [None, None] for label, _ in sides}
    for label, deviation in sides:
        limits[label][int(deviation > 0)] = (
            observer.plant.signals.level(label, "limits") + deviation
        )
    return LimitAlarm(limits, observer)


def _on_the_model(study: Study, alarm: LimitAlarm) -> Study:
    return study.linear.under(alarms=(alarm,))


def _left_for_the_estimate(study: Study, observer: LuenbergerObserver, limit: Limit) -> float:
    """A limit's room, less the error of the observer."""
    own = with_alarm(study.linear, _alarm(observer, [(limit.row.label, limit.sign)]))
    row = own.translated(limit.row)
    aim = row if limit.sign > 0 else row.negated()
    estimate = "estimate 0" if own.threat.watch.copies else "estimate"

    def error(one: Study) -> float:
        return one.estimate_errors.bound(aim, estimate, one.threat.horizon)

    room = limit.room * (1 - INWARDS) - 8 * EPS * abs(limit.level)
    if (taken := error(own)) < room:
        return room - taken
    cause = "the noise alone leaves no room; widen the limit, accept more risk, or protect a sensor"
    if error(own.under(actuators=0 * own.threat.actuators)) < room:
        cause = "an attacked actuator leaves no room; protect it, or a sensor that exposes it"
    raise InfeasibleError(
        f"no alarm makes {limit.label} safe: the error of the trusted estimate reaches "
        f"{taken:.6g}, and there is {limit.room:.6g} to the limit, so {cause}"
    )


# The limit alarm that was designed.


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
        """The level that guards each limit, or NaN."""
        own = self.alarm.limits if self.alarm else {}
        found = [own.get(x.row.label, (None, None))[int(x.sign > 0)] for x in self._limits]
        return np.array(found, dtype=float)

    def plot(self, ax: Axes | None = None) -> ControlPlot:
        """Draw the reach towards each limit before and after, with the alarm's level.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.
        """
        pairs = zip(self._levels, self._limits, strict=True)
        marks = np.array([x.sign * (level - x.level) / (x.room or np.nan) for level, x in pairs])
        before, after = self.previous_report.ratios, self.report.ratios
        return charts.before_and_after(
            self.report.labels, before, after, "with the alarm", ax, marks
        )

    def _title(self) -> str:
        if self.alarm is None:
            return "Safe as it is: no alarm is needed"
        rate = "no false alarm rate, as the estimate drifts"
        if self.false_alarm_rate is not None:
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
