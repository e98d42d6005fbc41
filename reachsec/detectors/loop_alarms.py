"""Limit alarms in the terms of the closed loop, for bounds and simulations.

Each watched signal becomes a `Band` that it must stay within, measured from the operating point,
and each new observer becomes one more estimate in the loop. An alarm must mean the same there as
when it runs by itself, so one whose observer was built on another plant is refused.
"""

from typing import NamedTuple

import numpy as np

from reachsec.base.alignment import Axis
from reachsec.base.labels import listing
from reachsec.base.types import Array
from reachsec.detectors.limit_alarm import LimitAlarm, levels_as_deviations
from reachsec.errors import ModelError
from reachsec.models.loop import Band, alarm_estimate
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
    observer_gains
        The gain of each observer that runs beside the detector's, as (state, sensor), in the
        coordinates of the plant's realisation. The loop calls the state of the i-th "estimate i".
    bands
        For each alarm, a `Band` for each of its signals, measured from the operating point.
    """

    alarms: tuple[LimitAlarm, ...] = ()
    observer_gains: tuple[Array, ...] = ()
    bands: tuple[tuple[Band, ...], ...] = ()


def alarms_in_loop(alarms: tuple[LimitAlarm, ...], observer: LuenbergerObserver) -> AlarmsInLoop:
    """Return what some alarms add to the loop whose detector has this observer.

    Observers with equal gains have equal estimates, so they share one in the loop.
    """
    plant = observer.plant
    gains = {"estimate": observer.realised_gain}  # by the name of their estimate in the loop
    bands_by_alarm = []
    for number, alarm in enumerate(alarms):
        estimate = None
        if alarm.observer is not None:
            _require_same_plant(alarm.observer.plant, plant)
            estimate = _estimate_name(alarm.observer.realised_gain, gains)
            gains.setdefault(estimate, alarm.observer.realised_gain)
        bands = []
        for label, levels in alarm.limits.items():
            if estimate is None:
                signal = _direct_signal(plant, label)
            else:
                signal = _estimated_signal(plant, label, estimate)
            low, high = levels_as_deviations(plant, label, levels)
            bands.append(Band(f"alarm {number} on {label}", signal, low, high))
        bands_by_alarm.append(tuple(bands))
    _, *further_gains = gains.values()
    return AlarmsInLoop(alarms, tuple(further_gains), tuple(bands_by_alarm))


def _estimate_name(gain: Array, known_gains: dict[str, Array]) -> str:
    """Return the name of the known estimate that has this gain, or else the next free name."""
    for name, known_gain in known_gains.items():
        if np.array_equal(gain, known_gain):
            return name
    return alarm_estimate(len(known_gains) - 1)


def _estimated_signal(plant: Plant, label: str, estimate: str) -> LinearMap:
    """Return an estimated state or output, as a function of the loop's named signals."""
    row = plant.signals.row(label, "alarms")
    on_estimate = plant.realisation.coordinates.rows(row.state[None])
    return LinearMap(1, {estimate: on_estimate, "clipped": row.input[None]}, CANCELLED)


def _direct_signal(plant: Plant, label: str) -> LinearMap:
    """Return a clipped command or a reading, as a function of the loop's named signals."""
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
    """Refuse an alarm whose observer is of another plant than the detector's. Noise may differ."""
    matrix_pairs = [(getattr(alarm_plant, name), getattr(plant, name)) for name in "FGCD"]
    agreement = {
        "labels": all(map(_are_same_signals, alarm_plant.axes, plant.axes)),
        "matrices": all(np.array_equal(first, second) for first, second in matrix_pairs),
        "sample time": sample_times_agree(alarm_plant.dt, plant.dt),
        "operating point": alarm_plant.operating_point == plant.operating_point,
        "input_range": alarm_plant.input_range == plant.input_range,
    }
    for part, agrees in agreement.items():
        if not agrees:
            raise ModelError(
                f"alarms: an alarm has an observer of another plant, which differs in its {part}; "
                "build it on the detector's plant"
            )


def _are_same_signals(first: Axis, second: Axis) -> bool:
    """Return whether two axes have the same labels, and the same aliases if both have any."""
    if first.aliases and second.aliases and first.aliases != second.aliases:
        return False
    return first.labels == second.labels
