"""The levels of an alarm on a given trusted observer.

A limit's *room* is its distance from the operating point, and its *margin* is the room less the
signal's reach. The levels are chosen in one of two ways:

- The narrowest levels that keep to a false alarm rate. These are quantiles of the estimate, beyond
  the *swing* that the disturbances and set points give it.
- The widest levels that make the limits safe. Each starts as the room less the observer's error,
  and the secant method then brings the margin of the real loop to just above zero. They too must
  lie beyond the swing.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from reachsec.base.types import EPS, Array
from reachsec.design.alarm.false_alarms import OUTWARDS, motion_of, placeholder
from reachsec.design.causes import blame, blame_for_reach
from reachsec.detectors.limit_alarm import LimitAlarm, levels_as_deviations
from reachsec.errors import InfeasibleError
from reachsec.models.loop import alarm_estimate
from reachsec.models.observer import LuenbergerObserver
from reachsec.threats.alarm_bounds import EstimateErrors
from reachsec.threats.limits import Limit
from reachsec.threats.safety import SafetyReport
from reachsec.threats.study import Study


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
    if study.threat.law.is_unknown:
        raise InfeasibleError("no false alarm rate follows from an unknown controller")
    labels = list(dict.fromkeys(limit.row.label for limit in limits))
    motion = motion_of(study.threat, placeholder(observer, labels))

    if np.isinf(motion.swings).any():
        raise InfeasibleError(
            "the plant runs away without any attack, once the disturbances and set points make its "
            "commands clip, so no level stays silent; narrow them, or widen the input_range"
        )

    deviations = []
    for label, distances in zip(labels, motion.distances_for(rate), strict=True):
        widest = distances.max()
        if widest == np.inf:
            raise InfeasibleError(
                f"{label!r} drifts without any attack, as the loop does not hold it, so no level "
                "on it has a false alarm rate; limit a signal that the controller holds"
            )
        # This covers the rounding when the level is added to the operating point.
        rounding = EPS * abs(observer.plant.signals.level(label, "limits"))
        if not widest > rounding:
            cause = "" if study.threat.law.is_closed else ", as the analysis has no controller"
            raise InfeasibleError(
                f"the estimate of {label!r} never moves without an attack{cause}, so it has no "
                "narrowest level"
            )
        levels = OUTWARDS * (distances + ROUNDING_MARGIN * widest + rounding)
        deviations += [(label, level) for level in levels]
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
        raise _no_level_found(trial, limits)
    for limit in unsafe_limits:
        _require_beyond_swing(study, safe_trial, limit)
    return safe_trial


def _room_less_error(study: Study, observer: LuenbergerObserver, limit: Limit) -> float:
    """Return a limit's room less the reach of the observer's error, in the linear model.

    The sensors are taken as honest. If the observer reads any that are not, the secant method then
    takes off what the attacker gains through them.
    """
    guarded = study.linear.under(alarms=(placeholder(observer, [limit.row.label]),))
    # The second term covers the rounding when the level is added to the operating point.
    room = limit.room * (1 - ROUNDING_MARGIN) - 8 * EPS * abs(limit.level)
    error = _honest_error(limit, guarded)
    if error < room:
        return room - error

    cause = blame(guarded, functools.partial(_swing_and_error, limit), limit.room)
    if cause is None:
        cause = (
            "the noise alone leaves no room; widen the limit, accept more risk, or protect a sensor"
        )
    raise InfeasibleError(
        f"no alarm makes {limit.label} safe: the error of the trusted estimate reaches "
        f"{error:.6g}, and there is {limit.room:.6g} to the limit: {cause}"
    )


def _honest_error(limit: Limit, guarded: Study) -> float:
    """Return how far the estimate of a study's one alarm can fall short of a limit's signal.

    The study is of the model, and the sensors are taken as honest.
    """
    threat = guarded.threat
    # An observer that has the detector's gain shares the detector's estimate.
    estimate = alarm_estimate(0) if threat.loop_alarms.observers else "estimate"
    errors = EstimateErrors(threat, guarded.sets._replace(attack=None))
    return errors.bound(limit.on(guarded).outward_row, estimate, threat.horizon)


def _swing_and_error(limit: Limit, guarded: Study) -> float:
    """Return the room that a silent alarm needs: that error, plus the estimate's swing."""
    (alarm,) = guarded.threat.alarms
    return _honest_error(limit, guarded) + float(_swings_towards(limit, guarded, alarm).max())


def _swings_towards(limit: Limit, study: Study, alarm: LimitAlarm) -> Array:
    """Return how far an alarm's estimate swings towards a limit on each plant, as (plants,).

    It is 0 where the model does not tell, as under an unknown controller.
    """
    threat = study.threat
    if threat.law.is_unknown or not threat.is_in_service:
        return np.zeros(len(threat.variants))
    signal = list(alarm.limits).index(limit.row.label)
    side = 1 if limit.sign > 0 else 0
    return motion_of(threat, alarm).swings[:, signal, side]


def _require_beyond_swing(study: Study, trial: Trial, limit: Limit) -> None:
    """Refuse a level that the estimate passes with no attack and no noise."""
    level = _level_towards(limit, trial.alarm)
    swings = _swings_towards(limit, study, trial.alarm)
    worst_plant = int(np.argmax(swings))
    swing = swings[worst_plant]
    if level > swing:
        return

    cause = _blame_for_levels(study.variants[worst_plant], trial.alarm, limit)
    operating_value = study.threat.model.signals.level(limit.row.label, "limits")
    raise InfeasibleError(
        f"no alarm makes {limit.label} safe and stays silent: the widest safe level is "
        f"{operating_value + limit.sign * level:.6g}, but without any attack the trusted estimate "
        f"swings to {operating_value + limit.sign * swing:.6g}: {cause or 'widen the limit'}"
    )


def _level_towards(limit: Limit, alarm: LimitAlarm) -> float:
    """Return the distance from the operating point to an alarm's level on the side of a limit."""
    assert alarm.observer is not None
    label = limit.row.label
    low, high = levels_as_deviations(alarm.observer.plant, label, alarm.limits[label])
    return high if limit.sign > 0 else -low


def blame_for_ringing(study: Study, alarm: LimitAlarm, limits: Sequence[Limit]) -> str | None:
    """Return `blame` for the limit whose level lies least far beyond the swing, for its room.

    Each of the limits must have a level in the alarm. The result is None if nothing swings.
    """
    if not study.threat.is_in_service:
        return None
    clearances = [
        (_level_towards(limit, alarm) - _swings_towards(limit, study, alarm)) / limit.room
        for limit in limits
    ]
    worst_limit, worst_plant = np.argwhere(clearances == np.min(clearances))[0]
    return _blame_for_levels(study.variants[worst_plant], alarm, limits[worst_limit])


def _blame_for_levels(study: Study, alarm: LimitAlarm, limit: Limit) -> str | None:
    """Return `blame` for a safe level that is within the swing or near it, in a study of one plant.

    Each range takes room twice: it swings the estimate, and it may add to the estimate's error.
    """
    observer = alarm.observer
    assert observer is not None
    guarded = study.under(alarms=(placeholder(observer, [limit.row.label]),))
    if not (study.threat.true_plants or observer.gain[:, study.threat.attacked].any()):
        return blame(guarded, functools.partial(_swing_and_error, limit), limit.room)

    # The mismatch or the attacker adds to the error here, so it is taken from the real verdict.
    def swing_and_overshoot(held_study: Study) -> float:
        on_plant = limit.on(held_study)
        (reach,) = held_study.reaches([on_plant.outward_row])
        overshoot = max(reach.peak.bound - _level_towards(limit, alarm), 0.0)
        return overshoot + float(_swings_towards(limit, held_study, alarm)[0])

    guarded = study.under(alarms=(*study.threat.alarms, alarm))
    return blame(guarded, swing_and_overshoot, limit.on(study).room, "the attack with the noise")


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


def _no_level_found(last_trial: Trial, limits: Sequence[Limit]) -> InfeasibleError:
    alarm, study, last_report = last_trial
    assert alarm.observer is not None
    worst = int(np.argmin(last_report.margins))
    message = (
        f"no level was found that makes {last_report.labels[worst]} safe: under the narrowest that "
        f"was tried it still has the reach {last_report.reaches[worst]:.6g}"
    )
    threat = study.threat
    remedy = None
    if threat.true_plants and threat.has_open_commands and last_report.margins[worst] == -np.inf:
        return InfeasibleError(
            f"{message}, as an unknown controller's commands have no bound, and the true plant "
            "does not follow them as the model does; close both sides of every input_range"
        )
    if alarm.observer.gain[:, threat.attacked].any():
        message += ", as the plant drifts, and its estimate must rest on the attacked sensors"
        remedy = "widen the limit, shorten the horizon, or protect a sensor that sees the drift"
    elif threat.true_plants:
        message += ", as the true plant differs too much from the model"
    cause = blame_for_reach(study, limits, last_report, "the attack with the noise")
    if cause is not None:
        message += f". Under that level, {cause}"
    if remedy is not None:
        message += f"; {remedy}" if cause is None else ", or shorten the horizon"
    return InfeasibleError(message)
