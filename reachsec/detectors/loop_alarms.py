"""Limit alarms in the terms of the closed loop, for bounds and simulations.

Each watched signal becomes a `Band` that it must stay within, measured from the operating point,
and each new observer becomes one more estimate in the loop. An alarm must mean the same there as
when it runs by itself, so one whose observer was built on another plant is refused.
"""

from typing import NamedTuple

import numpy as np

from reachsec.base.alignment import Axis
from reachsec.base.labels import listing
from reachsec.detectors.limit_alarm import LimitAlarm, levels_as_deviations
from reachsec.errors import ModelError
from reachsec.models.loop import AlarmObserver, Band, alarm_estimate
from reachsec.models.observer import LuenbergerObserver
from reachsec.models.plant import Plant
from reachsec.models.systems import sample_times_agree
from reachsec.numerics.linear_map import CANCELLED, LinearMap


class AlarmsInLoop(NamedTuple):
    """What some limit alarms add to a closed loop.

    Attributes
    ----------
    alarms
        The alarms.
    observers
        Each observer that runs beside the detector's, in the coordinates of the plant's
        realisation. The loop calls the state of the i-th "estimate i".
    bands
        For each alarm, a `Band` for each of its signals, measured from the operating point.
    """

    alarms: tuple[LimitAlarm, ...] = ()
    observers: tuple[AlarmObserver, ...] = ()
    bands: tuple[tuple[Band, ...], ...] = ()


def alarms_in_loop(alarms: tuple[LimitAlarm, ...], observer: LuenbergerObserver) -> AlarmsInLoop:
    """Return what some alarms add to the loop whose detector has this observer.

    Observers with equal gains and meters have equal estimates, so they share one in the loop.
    """
    plant = observer.plant
    observers = {"estimate": _in_loop(observer, plant)}  # by the name of their estimate in the loop
    bands_by_alarm = []
    for number, alarm in enumerate(alarms):
        estimate = None
        if alarm.observer is not None:
            _require_same_plant(alarm.observer.plant, plant)
            alarm_observer = _in_loop(alarm.observer, plant)
            estimate = _estimate_name(alarm_observer, observers)
            observers.setdefault(estimate, alarm_observer)
        bands = []
        for label, levels in alarm.limits.items():
            if estimate is None:
                signal = _direct_signal(plant, label)
            else:
                signal = _estimated_signal(plant, label, estimate, observers[estimate])
            low, high = levels_as_deviations(plant, label, levels)
            bands.append(Band(f"alarm {number} on {label}", signal, low, high))
        bands_by_alarm.append(tuple(bands))
    _, *further_observers = observers.values()
    return AlarmsInLoop(alarms, tuple(further_observers), tuple(bands_by_alarm))


def _in_loop(observer: LuenbergerObserver, plant: Plant) -> AlarmObserver:
    """Return an observer as a part of the loop whose detector has this plant."""
    ignored_meters = plant.signals.is_measured & observer.plant.signals.is_unmeasured
    return AlarmObserver(observer.realised_gain, ignored_meters)


def _estimate_name(observer: AlarmObserver, known_observers: dict[str, AlarmObserver]) -> str:
    """Return the name of the known estimate that has this observer, or else the next free name."""
    for name, known_observer in known_observers.items():
        if all(map(np.array_equal, observer, known_observer)):
            return name
    return alarm_estimate(len(known_observers) - 1)


def _estimated_signal(
    plant: Plant, label: str, estimate: str, observer: AlarmObserver
) -> LinearMap:
    """Return an estimated state or output, as a function of the loop's named signals."""
    row = plant.signals.row(label, "alarms")
    on_estimate = plant.realisation.coordinates.rows(row.state[None])
    on_inputs = np.where(observer.ignored_meters, 0.0, row.input)
    return LinearMap(1, {estimate: on_estimate, "clipped": on_inputs[None]}, CANCELLED)


def _direct_signal(plant: Plant, label: str) -> LinearMap:
    """Return a clipped command, a meter or a reading, as a function of the loop's named signals."""
    if plant.axes.inputs.resolve_alias(label) in (plant.disturbances or ()):
        raise ModelError(
            f"alarms: the disturbance {label!r} has no meter, so no alarm can watch it; if it has "
            "one, name it in the plant's measured_disturbances"
        )
    matches = []
    for name, axis in {"clipped": plant.axes.inputs, "reading": plant.axes.outputs}.items():
        axis_label = axis.resolve_alias(label)
        if axis_label in axis.labels:
            selector = np.zeros((1, len(axis.labels)))
            selector[0, axis.labels.index(axis_label)] = 1
            matches.append(LinearMap(1, {name: selector}))
    if len(matches) != 1:
        fault = "both an input and a reading" if matches else "unknown"
        raise ModelError(
            f"alarms: {label!r} is {fault}; use one of "
            f"{listing(plant.input_labels + plant.output_labels)}, or give the alarm an observer "
            "to watch a state"
        )
    return matches[0]


def _require_same_plant(alarm_plant: Plant, plant: Plant) -> None:
    """Refuse an alarm whose observer is of another plant than the detector's.

    The noise and the ranges of the disturbances may differ, as an alarm does not use them. So may
    the meters, if the alarm reads only some.
    """
    matrix_pairs = [(getattr(alarm_plant, name), getattr(plant, name)) for name in "FGCD"]
    agreement = {
        "labels": all(map(_are_same_signals, alarm_plant.axes, plant.axes)),
        "matrices": all(np.array_equal(first, second) for first, second in matrix_pairs),
        "sample time": sample_times_agree(alarm_plant.dt, plant.dt),
        "operating point": alarm_plant.operating_point == plant.operating_point,
        "input_range": alarm_plant.input_range == plant.input_range,
        "disturbances": _has_same_disturbances(alarm_plant, plant),
    }
    for part, agrees in agreement.items():
        if not agrees:
            raise ModelError(
                f"alarms: an alarm has an observer of another plant, which differs in its {part}; "
                "build it on the detector's plant"
            )


def _has_same_disturbances(alarm_plant: Plant, plant: Plant) -> bool:
    """Return whether the same inputs are disturbances, and every meter that it reads exists."""
    if not np.array_equal(alarm_plant.signals.is_disturbance, plant.signals.is_disturbance):
        return False
    return not (alarm_plant.signals.is_measured & plant.signals.is_unmeasured).any()


def _are_same_signals(first: Axis, second: Axis) -> bool:
    """Return whether two axes have the same labels, and the same aliases if both have any."""
    if first.aliases and second.aliases and first.aliases != second.aliases:
        return False
    return first.labels == second.labels
