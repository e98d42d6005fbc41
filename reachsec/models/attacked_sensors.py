"""Which sensors an attacker holds, what it costs to protect them, and what they let it choose."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from reachsec.base import alignment, checks
from reachsec.base.alignment import Axis
from reachsec.base.labels import index_of, indices_of, listing
from reachsec.base.types import Array, Labels
from reachsec.errors import ModelError
from reachsec.models.plant import Plant


def attacked_mask(plant: Plant, attacked_sensors: Any) -> Array:
    """Return whether each sensor is attacked, as (sensors,), from the user's labels or indices.

    None means that all of them are.
    """
    return _attacked_readings(plant, attacked_sensors)[: plant.noutputs]


def attacked_meter_mask(plant: Plant, attacked_sensors: Any) -> Array:
    """Return whether each input has an attacked meter, as (inputs,), from the same argument."""
    of_meters = _attacked_readings(plant, attacked_sensors)[plant.noutputs :]
    attacked = np.zeros(plant.ninputs, dtype=bool)
    attacked[plant.signals.is_measured] = of_meters
    return attacked


def reading_labels(plant: Plant) -> Labels:
    """Return the labels of all that an attacker may hold: the sensors, and then the meters."""
    meters = itertools.compress(plant.axes.inputs.labels, plant.signals.is_measured)
    return (*plant.axes.outputs.labels, *meters)


def _attacked_readings(plant: Plant, attacked_sensors: Any) -> Array:
    """Return whether each of the `reading_labels` is attacked."""
    count = len(reading_labels(plant))
    if attacked_sensors is None:
        return np.ones(count, dtype=bool)
    if isinstance(attacked_sensors, Mapping):
        raise ModelError(
            f"attacked_sensors must list labels or indices, got {attacked_sensors!r:.60}"
        )
    attacked = np.zeros(count, dtype=bool)
    attacked[_sensor_indices(plant, attacked_sensors, "attacked_sensors")] = True
    return attacked


def protection_costs(plant: Plant, attacked: Array, costs: Any) -> Array:
    """Return the cost of protecting each of the `reading_labels`, from the user's `costs`.

    By default each costs 1, and one that cannot be protected costs inf. A mapping need only name
    the readings that the mask `attacked` marks.
    """
    if costs is None:
        return np.ones(len(attacked))
    if isinstance(costs, Mapping):
        costs = _costs_in_order(plant, attacked, costs)
    # The check of a vector refuses inf, so the largest number that it accepts stands in for that.
    values = alignment.vector(_capped(costs), "costs", _reading_axis(plant))
    if values.min() < 0:
        raise ModelError(f"costs must not be negative, got {values.min():g}")
    return np.where(values == checks.LARGEST, np.inf, values)


def _reading_axis(plant: Plant) -> Axis:
    """Return the axis of the `reading_labels`, with the other spellings of the sensors."""
    sensors = plant.axes.outputs
    meters = reading_labels(plant)[plant.noutputs :]
    if not meters:
        return sensors
    inputs = plant.axes.inputs
    meter_aliases = tuple(itertools.compress(inputs.aliases, plant.signals.is_measured))
    spellings = itertools.product((sensors.labels, *sensors.spellings), (meters, meter_aliases))
    full_spellings = tuple(first + second for first, second in spellings if second)
    return Axis(reading_labels(plant), full_spellings, sensors.foreign)


def _costs_in_order(plant: Plant, attacked: Array, costs: Mapping) -> list[Any]:
    """Return a cost for each reading, with zero for a protected one that a mapping leaves out."""
    labels = reading_labels(plant)
    named = _sensor_indices(plant, costs, "costs")
    missing = [labels[index] for index in np.flatnonzero(attacked) if index not in named]
    if missing:
        raise ModelError(f"costs has no entry for the attacked sensors {listing(missing)}")
    in_order = [0.0] * len(labels)
    for index, cost in zip(named, costs.values(), strict=True):
        in_order[index] = cost
    return in_order


def _capped(costs: Any) -> Any:
    """Return the costs with none above `checks.LARGEST`. What is no number is left as it is."""
    try:
        return np.minimum(costs, checks.LARGEST)
    except (TypeError, ValueError):
        return costs


def _sensor_indices(plant: Plant, keys: Any, name: str) -> list[int]:
    """Return the position among the `reading_labels` of each key of the argument `name`.

    A key is the label or the index of a sensor, or the label of a measured disturbance.
    """
    sensors = plant.axes.outputs
    labels = reading_labels(plant)
    resolved = []
    for key in checks.as_items(keys):
        if not isinstance(key, str):
            resolved.append(index_of(key, sensors.labels, name))
            continue
        label = sensors.resolve_alias(key)
        if label not in sensors.labels:
            label = plant.axes.inputs.resolve_alias(key)
        if labels.count(label) > 1:
            raise ModelError(f"{name}: {key!r} names both a sensor and a meter; rename one of them")
        if label not in labels and label in (plant.disturbances or ()):
            raise ModelError(
                f"{name}: the disturbance {key!r} has no meter; if it has one, name it in the "
                "plant's measured_disturbances"
            )
        resolved.append(label)
    return indices_of(resolved, labels, name)


def protected_part(covariance: Array, attacked: Array) -> Array:
    """Return the projection P that gives the part of a residual which its protected entries fix.

    P r is the mean of r given those entries, for the covariance Σ. The rest, r - P r, is the
    attacker's to choose, and the two parts are orthogonal in the norm of Σ⁻¹. Both Σ and P are
    (sensors, sensors), and `attacked` is a mask, as (sensors,).
    """
    protected = ~attacked
    block = np.ix_(protected, protected)
    # The block is inverted as a correlation matrix, so that the sensors' units do not matter.
    deviations = np.sqrt(covariance.diagonal()[protected])
    units = np.outer(deviations, deviations)
    precision = np.zeros_like(covariance)
    precision[block] = np.linalg.inv(covariance[block] / units) / units

    projection = covariance @ precision
    # These rows are those of the identity but for rounding.
    projection[protected] = np.eye(len(projection))[protected]
    return projection
