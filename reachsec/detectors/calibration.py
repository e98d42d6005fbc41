"""A threshold from the residuals of an attack-free log."""

import functools
import math
from collections.abc import Callable

import numpy as np
import scipy.special

from reachsec.base.types import Array
from reachsec.detectors.evaluation import Stepper, run
from reachsec.detectors.tuning import LOG_RANGE
from reachsec.errors import ModelError
from reachsec.models.whitening import Whitening

# A log must be long enough to hold this many false alarms.
FEWEST_ALARMS = 5
PRECISION = 1e-5
# A measured Σ this close to the model's moves a false alarm rate of 1% by about a fifth at most.
COVARIANCES_AGREE = 0.05
# Alarms come in bursts. Their spread is measured over this many batches, at these multiples of
# the rate, where there are enough of them to tell.
BATCHES, MULTIPLES = 50, (1, 3)


def departure(measured: Whitening, modelled: Array) -> str | None:
    """Words for a measured Σ that is far from the model's."""
    ratios = np.linalg.eigvalsh(measured.inverse @ modelled @ measured.inverse.T)
    worst = ratios[np.argmax(abs(ratios - 1))]
    if abs(worst - 1) <= COVARIANCES_AGREE:
        return None
    return f"the model's Σ is {worst:.3g} times the detector's measured residual_covariance"


def require_length(count: int, rate: float, confidence: float | None, burst: float = 1.0) -> None:
    """Refuse a log that is too short for a rate, if its alarms come `burst` at a time."""
    alarms = (
        FEWEST_ALARMS
        if confidence is None
        else max(FEWEST_ALARMS, -burst * math.log1p(-confidence))
    )
    if count < (needed := math.ceil(alarms / rate)):
        asked = f"false_alarm_rate={rate:g}" + (
            f" with confidence={confidence:g}" if confidence else ""
        )
        raise ModelError(
            f"log is too short: it has {count} samples with a reading, but {asked} takes at least "
            f"{needed}; log for longer, or use Plant.fit_noise and the model's own threshold"
        )


def calibrated_threshold(
    at: Callable[[float], Stepper], zeta: Array, rate: float, confidence: float | None
) -> float:
    """The least threshold that keeps the rate on ζ, or with a `confidence` keeps the true rate."""
    count = zeta.shape[1]

    def alarms(log_threshold: float) -> Array:
        return run(at(math.exp(log_threshold)), zeta[:, None])[1][0]

    total = functools.cache(lambda log_threshold: int(alarms(log_threshold).sum()))

    def least(allowed: float, precision: float = PRECISION) -> float:
        low, high = -float(LOG_RANGE), float(LOG_RANGE)
        while high - low > precision:
            middle = (low + high) / 2
            low, high = (middle, high) if total(middle) > allowed else (low, middle)
        return high

    allowed = round(rate * count)
    if not total(-LOG_RANGE) > allowed >= total(LOG_RANGE):
        raise ModelError(
            f"false_alarm_rate={rate:g} cannot be reached on this log: this detector's rates run "
            f"from {total(LOG_RANGE) / count:.4g} to {total(-LOG_RANGE) / count:.4g}"
        )
    if confidence is not None:
        burst = max(_burst(alarms(least(allowed * k, 0.01))) for k in MULTIPLES)
        require_length(count, rate, confidence, burst)
        # Clopper and Pearson's upper limit, with each burst as one alarm.
        seen = np.arange(allowed + 1) / burst
        upper = scipy.special.betaincinv(seen + 1, count / burst - seen, confidence)
        allowed = max(int(np.sum(upper <= rate)) - 1, 0)
    return math.exp(least(allowed))


def _burst(alarms: Array) -> float:
    """The variance of the count of alarms over that of independent ones, rounded up."""
    counts = np.array([batch.sum() for batch in np.array_split(alarms, BATCHES)])
    ratio = counts.var(ddof=1) / max(counts.mean() * (1 - alarms.mean()), 1e-12)
    return max(1.0, ratio * (1 + math.sqrt(2 / (BATCHES - 1))))
