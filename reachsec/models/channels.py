"""Which sensors and actuators an attacker holds, and which part of the residual that gives it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from reachsec.base import alignment, checks
from reachsec.base.alignment import Axis
from reachsec.base.labels import indices_of, listing
from reachsec.base.types import Array
from reachsec.errors import ModelError
from reachsec.models.plant import Plant


def _indices(keys: Any, axis: Axis, name: str) -> list[int]:
    return indices_of([*map(axis.own, checks.as_items(keys))], axis.labels, name)


def attacked_mask(plant: Plant, attacked_sensors: Any) -> Array:
    """Whether each sensor is attacked. None means all of them."""
    if attacked_sensors is None:
        return np.ones(plant.noutputs, dtype=bool)
    if isinstance(attacked_sensors, Mapping):
        raise ModelError(
            f"attacked_sensors must list labels or indices, got {attacked_sensors!r:.60}"
        )
    indices = _indices(attacked_sensors, plant.axes.outputs, "attacked_sensors")
    return np.isin(np.arange(plant.noutputs), indices)


def as_actuators(attacked_actuators: Any) -> dict[Any, float]:
    """A checked copy of ``{input: limit}``."""
    if attacked_actuators is None:
        return {}
    if not (isinstance(attacked_actuators, Mapping) or hasattr(attacked_actuators, "iloc")):
        raise ModelError(
            "attacked_actuators must be {input: limit}, with the most that the attacker can add "
            f"to each, got {attacked_actuators!r:.60}"
        )
    found = {}
    for key, limit in attacked_actuators.items():
        found[key] = checks.as_number(limit, f"attacked_actuators[{key!r}]")
        if found[key] < 0:
            raise ModelError(f"attacked_actuators[{key!r}] must not be negative, got {limit:g}")
    return found


def actuator_limits(plant: Plant, attacked_actuators: Any) -> Array:
    """The most that the attacker can add to each input."""
    held, limits = as_actuators(attacked_actuators), np.zeros(plant.ninputs)
    if held and not plant.ninputs:
        raise ModelError("attacked_actuators needs a plant with inputs, but this one has none")
    limits[_indices(held, plant.axes.inputs, "attacked_actuators")] = list(held.values())
    return limits


def protection_costs(plant: Plant, attacked: Array, costs: Any) -> Array:
    """The cost of protecting each sensor. A mapping need only name the attacked ones.

    A sensor that cannot be protected costs inf.
    """
    sensors = plant.axes.outputs
    if isinstance(costs, Mapping):
        named, values = _indices(costs, sensors, "costs"), np.zeros(plant.noutputs)
        if missing := [sensors.labels[i] for i in np.flatnonzero(attacked) if i not in named]:
            raise ModelError(f"costs has no entry for the attacked sensors {listing(missing)}")
        costs = dict(zip(sensors.labels, values, strict=True)) | {
            sensors.labels[i]: cost for i, cost in zip(named, costs.values(), strict=True)
        }
    values = (
        np.ones(plant.noutputs)
        if costs is None
        else alignment.vector(_capped(costs), "costs", sensors)
    )
    values = np.where(values == checks.LARGEST, np.inf, values)
    if values.min() < 0:
        raise ModelError(f"costs must not be negative, got {values.min():g}")
    return values


def _capped(costs: Any) -> Any:
    """The costs with the largest number that passes our checks in place of inf."""
    if isinstance(costs, Mapping):
        return {key: _capped(cost) for key, cost in costs.items()}
    try:
        return np.minimum(costs, checks.LARGEST)
    except (TypeError, ValueError):
        return costs  # which the check refuses


def _protected_precision(covariance: Array, attacked: Array) -> Array:
    """K, the inverse of the protected block of Σ, padded with zeros."""
    block = np.ix_(~attacked, ~attacked)
    scale = np.sqrt(covariance.diagonal()[~attacked])
    units = np.outer(scale, scale)
    K = np.zeros_like(covariance)
    K[block] = np.linalg.inv(covariance[block] / units) / units
    return K


def protected_part(covariance: Array, attacked: Array) -> Array:
    """I - Π = Σ K: the part of a residual that its protected entries determine.

    The rest, Π r, is the attacker's to choose, and the two are orthogonal in the Σ⁻¹ norm.
    """
    part = covariance @ _protected_precision(covariance, attacked)
    part[~attacked] = np.eye(len(part))[~attacked]
    return part
