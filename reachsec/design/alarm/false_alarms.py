"""How often a limit alarm rings without an attack.

Each watched signal is Gaussian in the attack-free linear loop, with a spread that depends on the
plant that runs. Everything here is for the worst of the threat's true plants, or for the model if
it has none.
"""

import numpy as np
import scipy.special

from reachsec.base.immutable import replaced
from reachsec.base.types import Array
from reachsec.detectors.limit_alarm import LimitAlarm
from reachsec.sets.inputs import norms
from reachsec.threats.threat import Threat


def standard_deviations(threat: Threat, alarm: LimitAlarm) -> Array:
    """Return the spread of each of an alarm's signals, as (plants, signals). A drift gives inf."""
    by_plant = []
    for variant in replaced(threat, alarms=(alarm,)).variants:
        loop = variant.loop
        spreads = np.full(len(variant.alarm_bands), np.inf)
        for index, band in enumerate(variant.alarm_bands):
            if not loop.sees_drift(band.signal):
                (spreads[index],) = norms(loop.covariance_factor(band.signal))
        by_plant.append(spreads)
    return np.array(by_plant)


def false_alarm_rate(threat: Threat, alarm: LimitAlarm) -> float | None:
    """Return an alarm's rate, summed over its levels, or None if one of its signals drifts."""
    spreads = standard_deviations(threat, alarm)
    if np.isinf(spreads).any():
        return None
    bands = replaced(threat, alarms=(alarm,)).alarm_bands
    distances = np.array([(-band.low, band.high) for band in bands])
    with np.errstate(divide="ignore", over="ignore"):
        standard_scores = distances / spreads[..., None]  # as (plants, signals, sides)
    rates = scipy.special.ndtr(-standard_scores).sum(axis=(1, 2))
    return min(1.0, float(rates.max()))
