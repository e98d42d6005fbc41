"""What limit alarms add to a loop: further observers, and signals that must stay in a band."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from reachsec.base import checks
from reachsec.base.labels import listing
from reachsec.base.types import Array
from reachsec.detectors.limit_alarm import LimitAlarm, deviations
from reachsec.errors import ModelError
from reachsec.models.loop import Band
from reachsec.models.observer import LuenbergerObserver
from reachsec.models.plant import Plant
from reachsec.models.systems import agree
from reachsec.numerics.linear_map import CANCELLED, LinearMap


class Watch(NamedTuple):
    """Some alarms, the gains of the observers that they add, and the bands of each."""

    alarms: tuple[LimitAlarm, ...] = ()
    copies: tuple[Array, ...] = ()
    bands: tuple[tuple[Band, ...], ...] = ()


def as_alarms(alarms: Any) -> tuple[LimitAlarm, ...]:
    """One alarm or several."""
    given = (
        ()
        if alarms is None
        else (alarms,)
        if isinstance(alarms, Mapping)
        else checks.as_items(alarms)
    )
    return tuple(checks.as_instance(alarm, "alarms", LimitAlarm) for alarm in given)


def watching(alarms: tuple[LimitAlarm, ...], observer: LuenbergerObserver) -> Watch:
    """The alarms beside a detector's observer. Those with one gain share their estimate."""
    plant, gains, bands = observer.plant, [observer.realised_gain], []
    for number, alarm in enumerate(alarms):
        estimate = None
        if alarm.observer is not None:
            _require_same(alarm.observer.plant, plant)
            gain = alarm.observer.realised_gain
            gains += [] if any(np.array_equal(gain, other) for other in gains) else [gain]
            index = next(i for i, other in enumerate(gains) if np.array_equal(gain, other))
            estimate = f"estimate {index - 1}" if index else "estimate"
        bands.append(
            tuple(
                Band(
                    f"alarm {number} on {x}",
                    _signal(plant, x, estimate),
                    *deviations(plant, x, ends),
                )
                for x, ends in alarm.limits.items()
            )
        )
    return Watch(alarms, tuple(gains[1:]), tuple(bands))


def _signal(plant: Plant, label: str, estimate: str | None) -> LinearMap:
    if estimate is not None:
        row = plant.signals.row(label, "alarms")
        state = plant.realisation.coordinates.rows(row.state[None])
        return LinearMap(1, {estimate: state, "clipped": row.input[None]}, CANCELLED)
    found = [
        LinearMap(1, {name: np.eye(len(axis.labels))[[axis.labels.index(axis.own(label))]]})
        for name, axis in (("clipped", plant.axes.inputs), ("reading", plant.axes.outputs))
        if axis.own(label) in axis.labels
    ]
    if len(found) != 1:
        raise ModelError(
            f"alarms: {label!r} is {'both an input and a reading' if found else 'unknown'}; use "
            f"one of {listing(plant.input_labels + plant.output_labels)}, or give the alarm an "
            "observer to watch a state"
        )
    return found[0]


def _require_same(other: Plant, plant: Plant) -> None:
    same = {
        "labels": [x.labels for x in other.axes] == [x.labels for x in plant.axes],
        "matrices": all(np.array_equal(getattr(other, x), getattr(plant, x)) for x in "FGCD"),
        "sample time": agree(other.dt, plant.dt),
        "operating point": other.operating_point == plant.operating_point,
    }
    for part in (part for part, agrees in same.items() if not agrees):
        raise ModelError(
            f"alarms: an alarm has an observer of another plant, which differs in its {part}; "
            "build it on the detector's plant"
        )
