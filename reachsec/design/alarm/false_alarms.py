"""How often a limit alarm rings without an attack.

In the attack-free linear loop, each watched signal is Gaussian around a mean that the disturbances
and set points move. The lowest and the highest of that mean are its *swing*. Each level is judged
with the mean at the end of the swing that is nearest to it, so a rate holds however they move.
Everything here is for the worst of the threat's true plants, or for the model if it has none.

If the disturbances and set points make a command clip, the loop is not linear, and a signal may
swing further. The swing then also covers the trials of `windup.py`, and a rate is only an estimate.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.special

from reachsec.base.immutable import cached, replaced
from reachsec.base.labels import listing
from reachsec.base.types import Array, Labels
from reachsec.design.alarm.windup import tried_swings
from reachsec.detectors.limit_alarm import LimitAlarm
from reachsec.models.observer import LuenbergerObserver
from reachsec.models.service import swings
from reachsec.sets.inputs import norms
from reachsec.threats.saturation.clipping import are_clipped_in_service, is_clipped_in_service
from reachsec.threats.threat import Threat

# Levels and swings have the low side first. These signs make both of them distances.
OUTWARDS = np.array([-1.0, 1.0])


class Motion(NamedTuple):
    """How an alarm's signals move without an attack, on each plant.

    Attributes
    ----------
    swings : ndarray
        How far each mean can go down and up from the operating point, as (plants, signals, 2).
    spreads : ndarray
        The standard deviations, as (plants, signals). That of a signal that drifts is inf.
    """

    swings: Array
    spreads: Array

    @property
    def drifts(self) -> bool:
        """Whether any of the signals drifts."""
        return bool(np.isinf(self.spreads).any())

    def distances_for(self, rate: float) -> Array:
        """Return the distances of the levels that share a rate equally, as (signals, 2)."""
        quantile = -scipy.special.ndtri(rate / self.swings[0].size)
        return np.asarray((self.swings + quantile * self.spreads[..., None]).max(axis=0))

    def rate_at(self, distances: Array) -> float:
        """Return the rate of levels at some distances, as (signals, 2), summed over the levels."""
        clearances = distances - self.swings
        with np.errstate(all="ignore"):
            standard_scores = clearances / self.spreads[..., None]
        # A signal without noise that just touches its level raises no alarm.
        standard_scores[np.isnan(standard_scores)] = np.inf
        rates = scipy.special.ndtr(-standard_scores).sum(axis=(1, 2))
        return min(1.0, float(rates.max()))


class Rate(NamedTuple):
    """What the model says of an alarm's false alarms.

    Attributes
    ----------
    estimate : float or None
        The rate, or None if the model says nothing of it.
    doubt : str
        A clause that says why no rate can be promised. It is empty if the estimate is a promise.
    warnings : tuple of str
        What the user must be told if this alarm is chosen.
    """

    estimate: float | None
    doubt: str = ""
    warnings: tuple[str, ...] = ()

    @property
    def promised(self) -> float | None:
        """The rate, or None if it is in doubt."""
        return None if self.doubt else self.estimate


def rate_of(threat: Threat, alarm: LimitAlarm) -> Rate:
    """Return what the model says of an alarm's false alarm rate."""
    if threat.law.is_unknown:
        return Rate(None, "the controller is unknown; alarm.monitor(log) measures it")
    motion = motion_of(threat, alarm)
    if motion.drifts:
        warning = (
            "a signal that the alarm watches drifts without any attack, as the loop does not hold "
            "it, so sooner or later the alarm rings for good; limit a signal that the controller "
            "holds"
        )
        return Rate(None, "a signal drifts", (warning,))

    bands = replaced(threat, alarms=(alarm,)).alarm_bands
    rate = motion.rate_at(np.array([(-band.low, band.high) for band in bands]))
    clipped = _clipped_in_service(threat)
    if not clipped:
        return Rate(rate)
    warning = (
        f"the disturbances and set points can make the command to {listing(clipped)} clip without "
        "any attack, so the alarm has no proven false alarm rate. Its levels lie beyond the swings "
        "that square waves gave in the clipped loop; check them with alarm.monitor(log)"
    )
    return Rate(rate, "the loop clips in service", (warning,))


def motion_of(threat: Threat, alarm: LimitAlarm) -> Motion:
    """Return the motion of an alarm's signals, under a known controller."""
    assert alarm.observer is not None
    return _motion(threat, alarm.observer, tuple(alarm.limits))


@cached
def _motion(threat: Threat, observer: LuenbergerObserver, labels: Labels, /) -> Motion:
    variants = replaced(threat, alarms=(placeholder(observer, labels),)).variants
    spreads = np.full((len(variants), len(labels)), np.inf)
    distances = np.zeros((*spreads.shape, 2))
    for plant_index, variant in enumerate(variants):
        loop = variant.loop
        signals = [band.signal for band in variant.alarm_bands]
        for index, signal in enumerate(signals):
            if not loop.sees_drift(signal):
                (spreads[plant_index, index],) = norms(loop.covariance_factor(signal))
                (distances[plant_index, index],) = OUTWARDS * swings(loop, signal)
        if is_clipped_in_service(variant):
            tried = OUTWARDS * tried_swings(loop.before_attack(), signals, variant.ranges)
            distances[plant_index] = np.maximum(distances[plant_index], tried)
    return Motion(distances, spreads)


def placeholder(observer: LuenbergerObserver, labels: Sequence[str]) -> LimitAlarm:
    """Return an alarm on some signals, for a question to which its levels do not matter."""
    intervals = {}
    for label in labels:
        operating_value = observer.plant.signals.level(label, "limits")
        intervals[label] = (None, operating_value + 1 + abs(operating_value))
    return LimitAlarm(intervals, observer)


def _clipped_in_service(threat: Threat) -> Labels:
    """Return the inputs whose commands the disturbances or set points can make clip."""
    is_clipped = np.zeros(threat.model.ninputs, dtype=bool)
    for variant in filter(is_clipped_in_service, threat.variants):
        is_clipped |= are_clipped_in_service(variant, variant.ranges)
    return tuple(itertools.compress(threat.model.axes.inputs.shown_labels, is_clipped))
