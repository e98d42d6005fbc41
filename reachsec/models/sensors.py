"""Which part of the residual an attacker on some of the sensors controls."""

from typing import Any

import numpy as np

from reachsec.base.labels import indices_of
from reachsec.base.types import Array
from reachsec.models.plant import Plant


def attacked_mask(plant: Plant, attacked_sensors: Any) -> Array:
    """Whether each sensor is attacked. None means all of them."""
    if attacked_sensors is None:
        return np.ones(plant.noutputs, dtype=bool)
    indices = indices_of(attacked_sensors, tuple(plant.output_labels), "attacked_sensors")
    return np.isin(np.arange(plant.noutputs), indices)


def protected_precision(covariance: Array, attacked: Array) -> Array:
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
    part = covariance @ protected_precision(covariance, attacked)
    part[~attacked] = np.eye(len(part))[~attacked]
    return part
