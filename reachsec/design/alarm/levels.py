"""The levels of an alarm on a given trusted observer.

A limit's *room* is its distance from the operating point, and its *margin* is the room less the
signal's reach. The levels are chosen in one of two ways:

- The narrowest levels that keep to a false alarm rate. These are quantiles of the estimate.
- The widest levels that make the limits safe. Each starts as the room less the observer's error,
  and the secant method then brings the margin of the real loop to just above zero.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.special

from reachsec.base.types import EPS, Array
from reachsec.design.alarm.false_alarms import standard_deviations
from reachsec.detectors.limit_alarm import LimitAlarm
from reachsec.errors import InfeasibleError
from reachsec.models.bounded_inputs import all_entries, blame
from reachsec.models.loop import alarm_estimate
from reachsec.models.observer import LuenbergerObserver
from reachsec.threats.alarm_bounds import EstimateErrors
from reachsec.threats.limits import Limit
from reachsec.threats.safety import SafetyReport
from reachsec.threats.study import Study
from reachsec.threats.threat import Threat


class Trial(NamedTuple):
    """An alarm, the study to which it was added, and that study's verdict on the limits."""

    alarm: LimitAlarm
    study: Study
    report: SafetyReport


def try_alarm(study: Study, limits: Sequence[Limit], alarm: LimitAlarm) -> Trial:
    """Return the verdict on the limits when a study has one more alarm."""
    guarded = study.under(alarms=(*study.threat.alarms, alarm))
    return Trial(alarm, guarded, SafetyReport(guarded, limits))


def alarm_at(observer: LuenbergerObserver, deviations: Sequence[tuple[str, float]]) -> LimitAlarm:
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


# A level is moved by this share of itself, so that rounding cannot break what it promises.
ROUNDING_MARGIN = 1e-8


def narrowest_alarm(
    study: Study, limits: Sequence[Limit], observer: LuenbergerObserver, rate: float
) -> LimitAlarm:
    """Return a two-sided alarm on the limits' signals, whose levels share the rate equally.

    The rate holds on each of the study's true plants.
    """
    labels = list(dict.fromkeys(limit.row.label for limit in limits))
    # The signals' spreads do not depend on the levels, so any will do to build the loop.
    placeholder = _placeholder(observer, labels)
    spreads = standard_deviations(study.threat, placeholder).max(axis=0)
    quantile = -scipy.special.ndtri(rate / 2 / len(labels))

    deviations = []
    for label, spread in zip(labels, spreads, strict=True):
        if spread == np.inf:
            raise InfeasibleError(
                f"{label!r} drifts without any attack, as the loop does not hold it, so no level "
                "on it has a false alarm rate; limit a signal that the controller holds"
            )
        half_width = quantile * spread
        # The second term covers the rounding when the level is added to the operating point.
        rounding = EPS * abs(observer.plant.signals.level(label, "limits"))
        if not half_width > rounding:
            cause = "" if study.threat.law.is_closed else ", as the analysis has no controller"
            raise InfeasibleError(
                f"the estimate of {label!r} never moves without an attack{cause}, so it has no "
                "narrowest level"
            )
        half_width = half_width * (1 + ROUNDING_MARGIN) + rounding
        deviations += [(label, -half_width), (label, half_width)]
    return alarm_at(observer, deviations)


def _placeholder(observer: LuenbergerObserver, labels: Sequence[str]) -> LimitAlarm:
    """Return an alarm on some signals, for a question to which its levels do not matter."""
    deviations = []
    for label in labels:
        operating_value = observer.plant.signals.level(label, "limits")
        deviations.append((label, 1 + abs(operating_value)))
    return alarm_at(observer, deviations)


# A level is wide enough once its limit's margin is at most this share of the room.
MARGIN_TOLERANCE = 2e-3
# Each trial costs a safety report, so the search ends after this many, with the last safe one.
MAX_TRIALS = 20
# It also ends once a limit is not safe under a level of this share of its room.
NARROWEST_LEVEL = 1e-4


def widest_safe_alarm(
    study: Study,
    limits: Sequence[Limit],
    unsafe_indices: Sequence[int],
    observer: LuenbergerObserver,
) -> Trial:
    """Return the alarm with the widest levels that make safe those of the limits that were not.

    Here a level is a distance from the operating point, towards its limit.
    """
    unsafe_limits = [limits[index] for index in unsafe_indices]
    rooms = np.array([limit.room for limit in unsafe_limits])
    levels = np.array([_room_less_error(study, observer, limit) for limit in unsafe_limits])

    safe_trial = None
    previous = None
    safe_levels = np.zeros(len(levels))
    for _ in range(MAX_TRIALS):
        deviations = [
            (limit.row.label, limit.sign * level)
            for limit, level in zip(unsafe_limits, levels, strict=True)
        ]
        trial = try_alarm(study, limits, alarm_at(observer, deviations))
        # The floor keeps a huge or infinite reach from spoiling the secant step.
        margins = np.maximum(trial.report.margins[unsafe_indices], -rooms)
        if trial.report.safe:
            safe_trial = trial
            if (margins <= MARGIN_TOLERANCE * rooms).all():
                break
        if ((margins < 0) & (levels < NARROWEST_LEVEL * rooms)).any():
            break
        safe_levels = np.where(margins >= 0, levels, safe_levels)
        current = _SecantPoint(levels, margins)
        levels = _next_levels(current, previous, safe_levels, rooms)
        previous = current

    if safe_trial is None:
        raise _no_level_found(study, observer, trial.report)
    return safe_trial


def _room_less_error(study: Study, observer: LuenbergerObserver, limit: Limit) -> float:
    """Return a limit's room less the reach of the observer's error, in the linear model.

    The sensors are taken as honest. If the observer reads any that are not, the secant method then
    takes off what the attacker gains through them.
    """
    guarded = study.linear.under(alarms=(_placeholder(observer, [limit.row.label]),))
    towards_limit = limit.on(guarded).outward_row
    # An observer that has the detector's gain shares the detector's estimate.
    estimate = alarm_estimate(0) if guarded.threat.loop_alarms.observers else "estimate"
    honest_sensors = guarded.sets._replace(attack=None)

    def error_under(threat: Threat) -> float:
        return EstimateErrors(threat, honest_sensors).bound(towards_limit, estimate, threat.horizon)

    # The second term covers the rounding when the level is added to the operating point.
    room = limit.room * (1 - ROUNDING_MARGIN) - 8 * EPS * abs(limit.level)
    error = error_under(guarded.threat)
    if error < room:
        return room - error

    if error_under(guarded.threat.holding(all_entries(guarded.threat.bounded_inputs))) < room:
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


# A level that changes its margin by less than this share of its own change hardly binds the attack.
LEAST_SLOPE = 0.1


def _next_levels(
    current: _SecantPoint, previous: _SecantPoint | None, safe_levels: Array, rooms: Array
) -> Array:
    """Return the levels after a secant step, which aims each margin at half of its tolerance.

    `safe_levels` holds the last level at which each limit was safe, or 0 if it never was.
    """
    levels, margins = current
    # A slope is the margin that is lost when a level widens by one unit. That is 1 if the reach is
    # the level plus the error, but a true plant or a sensor changes it.
    slopes = np.ones(len(levels))
    if previous is not None:
        with np.errstate(all="ignore"):
            slopes = (previous.margins - margins) / (levels - previous.levels)
            slopes = np.nan_to_num(slopes, nan=1.0).clip(LEAST_SLOPE, 1 / LEAST_SLOPE)
    steps = (margins - MARGIN_TOLERANCE / 2 * rooms) / slopes
    # Where an alarm hardly binds, the slope says nothing of how far it is to where it does.
    is_stalled = (slopes == LEAST_SLOPE) & (margins < 0) & (safe_levels < levels)
    steps[is_stalled] = np.minimum(steps, (safe_levels - levels) / 2)[is_stalled]
    is_settled = (margins >= 0) & (margins <= MARGIN_TOLERANCE * rooms)
    steps[is_settled] = 0.0
    # The floor keeps each level on its own side of the operating point. The first slope is only a
    # guess, so that step is held shorter.
    floors = levels / 4 if previous is None else levels / 16
    return np.maximum(levels + steps, floors)


def _no_level_found(
    study: Study, observer: LuenbergerObserver, last_report: SafetyReport
) -> InfeasibleError:
    worst = int(np.argmin(last_report.margins))
    message = (
        f"no level was found that makes {last_report.labels[worst]} safe: under the narrowest that "
        f"was tried it still has the reach {last_report.reaches[worst]:.6g}"
    )
    if observer.gain[:, study.threat.attacked].any():
        message += (
            ", as the plant drifts, and its estimate must rest on the attacked sensors; widen the "
            "limit, shorten the horizon, or protect a sensor that sees the drift"
        )
    elif study.threat.true_plants:
        message += ", as the true plant differs too much from the model"
    return InfeasibleError(message)
