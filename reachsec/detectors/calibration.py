"""A detector's threshold from the residuals of an attack-free log.

Tuning takes the threshold from the model, and calibration takes it from the real plant. The number
of alarms on the log falls as the threshold rises, so bisection finds the least threshold that
leaves no more alarms than the rate allows.

The log is only a sample, so the true rate may be higher. If a confidence is given, fewer alarms
are allowed: the most for which Clopper and Pearson's upper confidence limit is within the rate.
That limit is for independent alarms. Real ones come in *bursts*, so each burst counts as one.

All of that takes later rows to be like the log's. `warn_if_rate_in_doubt` looks for signs that they
will not be.
"""

import math

import numpy as np
import scipy.special

from reachsec.base.immutable import cached
from reachsec.base.types import Array
from reachsec.detectors.evaluation import run_separately
from reachsec.detectors.tuning import LOG_THRESHOLD_RANGE, DetectorAt
from reachsec.errors import ModelError
from reachsec.logs.beyond_model import Comparison
from reachsec.logs.stationarity import warn_if_changing
from reachsec.numerics.bisection import bisect

# A log must be long enough to hold this many false alarms, or it says too little about their rate.
FEWEST_ALARMS = 5


def require_length(
    sample_count: int, rate: float, confidence: float | None, burst_size: float = 1.0
) -> None:
    """Refuse a log that has too few samples to calibrate to a false alarm rate.

    With a `confidence`, a log without any alarm must be enough to show that the rate is kept. That
    takes longer if the alarms come `burst_size` at a time.
    """
    expected_alarms: float = FEWEST_ALARMS
    asked = f"false_alarm_rate={rate:g}"
    if confidence is not None:
        # Where b bursts are expected, the chance of seeing none is exp(-b).
        expected_alarms = max(FEWEST_ALARMS, -burst_size * math.log1p(-confidence))
        asked += f" with confidence={confidence:g}"
    needed = math.ceil(expected_alarms / rate)
    if sample_count < needed:
        raise ModelError(
            f"log is too short: it has {sample_count} samples with a reading, but {asked} takes at "
            f"least {needed}; log for longer, or use Plant.fit_noise and the model's own threshold"
        )


def warn_if_rate_in_doubt(comparison: Comparison) -> None:
    """Warn if a log is far beyond its model, or else if its residual changes along its length."""
    consequence = (
        "the false alarm rate may not hold on later rows, and no verdict covers this plant"
    )
    is_beyond = comparison.warn_if_beyond(consequence)
    if not is_beyond and comparison.residuals is not None:
        warn_if_changing(comparison.log, comparison.residuals, "the residual")


def calibrated_threshold(
    detector_at: DetectorAt, zeta: Array, joins: Array, rate: float, confidence: float | None
) -> float:
    """Return the least threshold that keeps a false alarm rate on a log's ζ, as (sensor, time).

    The detector starts from rest at each of the `joins`, which are samples. With a `confidence`, it
    keeps the true rate with that confidence, and not just the log's.
    """
    sample_count = zeta.shape[1]
    search = _ThresholdSearch(detector_at, zeta, joins)
    allowed_alarms = round(rate * sample_count)
    most_alarms = search.alarm_count(-LOG_THRESHOLD_RANGE)
    fewest_alarms = search.alarm_count(LOG_THRESHOLD_RANGE)
    if not fewest_alarms <= allowed_alarms < most_alarms:
        raise ModelError(
            f"false_alarm_rate={rate:g} cannot be reached on this log: this detector's rates run "
            f"from {fewest_alarms / sample_count:.4g} to {most_alarms / sample_count:.4g}"
        )

    if confidence is not None:
        # There may be too few alarms at the rate itself to show bursts, so a higher one is tried.
        burst_size = max(search.burst_size(allowed_alarms), search.burst_size(3 * allowed_alarms))
        require_length(sample_count, rate, confidence, burst_size)
        # Clopper and Pearson's upper limit for each number of alarms, with each burst as one.
        bursts = np.arange(allowed_alarms + 1) / burst_size
        chances = sample_count / burst_size
        upper_limits = scipy.special.betaincinv(bursts + 1, chances - bursts, confidence)
        passing_counts = int(np.count_nonzero(upper_limits <= rate))  # they start from no alarm
        allowed_alarms = max(passing_counts - 1, 0)
    return math.exp(search.least_log_threshold(allowed_alarms, precision=1e-5))


# The spread of the number of alarms is measured over this many batches of the log.
BATCHES = 50


class _ThresholdSearch:
    """A detector's alarms on one log, as a function of the logarithm of its threshold."""

    def __init__(self, detector_at: DetectorAt, zeta: Array, joins: Array) -> None:
        self._detector_at = detector_at
        self._zeta = zeta
        self._joins = joins

    def alarms(self, log_threshold: float) -> Array:
        """Return whether each sample of the log alarms."""
        detector = self._detector_at(math.exp(log_threshold))
        return run_separately(detector, self._zeta, self._joins).alarms[0]

    @cached
    def alarm_count(self, log_threshold: float) -> int:
        """Return the number of alarms. It is kept, as the bisections share their first points."""
        return int(self.alarms(log_threshold).sum())

    def least_log_threshold(self, allowed_alarms: int, precision: float) -> float:
        """Return the least logarithm that leaves at most so many alarms, rounded up."""

        def is_high_enough(log_threshold: float) -> bool:
            return self.alarm_count(log_threshold) <= allowed_alarms

        bracket = bisect(is_high_enough, -LOG_THRESHOLD_RANGE, 2 * LOG_THRESHOLD_RANGE, precision)
        return float(bracket.high)

    def burst_size(self, allowed_alarms: int) -> float:
        """Return how many alarms come together, at the threshold that allows so many in all.

        It is the variance of their number in a batch, over what independent alarms would give.
        That ratio is raised by its own standard error, and is at least 1.
        """
        alarms = self.alarms(self.least_log_threshold(allowed_alarms, precision=0.01))
        counts = np.array([batch.sum() for batch in np.array_split(alarms, BATCHES)])
        binomial_variance = counts.mean() * (1 - alarms.mean())
        ratio = counts.var(ddof=1) / max(binomial_variance, 1e-12)
        relative_error = math.sqrt(2 / (BATCHES - 1))
        return max(1.0, ratio * (1 + relative_error))
