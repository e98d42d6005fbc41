"""Which sensors an attacker holds, what it costs to protect them, and what they let it choose."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from reachsec.base import alignment, checks
from reachsec.base.labels import indices_of, listing
from reachsec.base.types import Array
from reachsec.errors import ModelError
from reachsec.models.plant import Plant


def attacked_mask(plant: Plant, attacked_sensors: Any) -> Array:
    """Return whether each sensor is attacked, as (sensors,), from the user's labels or indices.

    None means that all of them are.
    """
    if attacked_sensors is None:
        return np.ones(plant.noutputs, dtype=bool)
    if isinstance(attacked_sensors, Mapping):
        raise ModelError(
            f"attacked_sensors must list labels or indices, got {attacked_sensors!r:.60}"
        )
    attacked = np.zeros(plant.noutputs, dtype=bool)
    attacked[_sensor_indices(plant, attacked_sensors, "attacked_sensors")] = True
    return attacked


def protection_costs(plant: Plant, attacked: Array, costs: Any) -> Array:
    """Return the cost of protecting each sensor, as (sensors,), from the user's `costs`.

    By default each costs 1, and one that cannot be protected costs inf. A mapping need only name
    the sensors that the mask `attacked` marks.
    """
    if costs is None:
        return np.ones(plant.noutputs)
    if isinstance(costs, Mapping):
        costs = _cost_of_every_sensor(plant, attacked, costs)
    # The check of a vector refuses inf, so the largest number that it accepts stands in for that.
    values = alignment.vector(_capped(costs), "costs", plant.axes.outputs)
    if values.min() < 0:
        raise ModelError(f"costs must not be negative, got {values.min():g}")
    return np.where(values == checks.LARGEST, np.inf, values)


def _cost_of_every_sensor(plant: Plant, attacked: Array, costs: Mapping) -> dict[str, Any]:
    """Return the costs by label, with zero for each protected sensor that they leave out."""
    labels = plant.output_labels
    named = _sensor_indices(plant, costs, "costs")
    missing = [labels[index] for index in np.flatnonzero(attacked) if index not in named]
    if missing:
        raise ModelError(f"costs has no entry for the attacked sensors {listing(missing)}")
    by_label = dict.fromkeys(labels, 0.0)
    for index, cost in zip(named, costs.values(), strict=True):
        by_label[labels[index]] = cost
    return by_label


def _capped(costs: Any) -> Any:
    """Return the costs with none above `checks.LARGEST`. What is no number is left as it is."""
    if isinstance(costs, Mapping):
        return {key: _capped(cost) for key, cost in costs.items()}
    try:
        return np.minimum(costs, checks.LARGEST)
    except (TypeError, ValueError):
        return costs


def _sensor_indices(plant: Plant, keys: Any, name: str) -> list[int]:
    """Return the index of each sensor that is given by label or index in the argument `name`."""
    sensors = plant.axes.outputs
    labels = [sensors.resolve_alias(key) for key in checks.as_items(keys)]
    return indices_of(labels, sensors.labels, name)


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
