"""From a false alarm rate to a threshold and back: by a formula, or by seeded simulation.

The false alarm rate is the long-run share of attack-free samples that alarm. It falls as the
threshold rises.

- `solve_threshold` inverts any such falling function, for example a detector's own formula.
- `measure_rates` simulates many trials of the attack-free ζ, and counts their alarms until the
  count is accurate. Each trial begins with a *warm-up* that is not counted, in which the detector
  forgets that it started at rest.
- `simulate_threshold` serves a detector without a formula. It first tries many thresholds on one
  short record, the *pilot*. That gives two thresholds near the answer. It then measures the rates
  of both closely, and interpolates between them.

Rates that are too rare to count are left to `splitting`.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.optimize

from reachsec.base.immutable import cached
from reachsec.base.types import Array
from reachsec.base.workers import Progress
from reachsec.detectors.evaluation import RunnableDetector
from reachsec.detectors.nominal_residual import AttackFreeResidual
from reachsec.errors import ModelError, SolverError

# A function that takes a threshold, and returns the detector being tuned with that threshold.
DetectorAt: TypeAlias = Callable[[float], RunnableDetector]


class Tuning(NamedTuple):
    """A threshold, and the relative standard error of its false alarm rate."""

    threshold: float
    error: float


class Measurement(NamedTuple):
    """An alarm rate, and its relative standard error."""

    rate: float
    error: float


# Thresholds are sought between about exp(-this) and exp(this), which covers any sensible units.
LOG_THRESHOLD_RANGE = 63


def solve_threshold(rate_at: Callable[[float], float], rate: float, tolerance: float) -> float:
    """Return the threshold at which the falling function `rate_at` equals `rate`.

    The search steps away from the threshold 1 until it has passed the answer, and Brent's method
    then finds that to the relative `tolerance`. Both work on logarithms, which have no units.
    """
    excess = _RateEquation(rate_at, rate).excess
    log_threshold = 0.0
    step = math.copysign(1, excess(log_threshold))  # upwards if there are too many alarms
    while excess(log_threshold + step) * step > 0:
        log_threshold += step
        if abs(log_threshold) >= LOG_THRESHOLD_RANGE:
            side = "above" if step > 0 else "below"
            raise ModelError(
                f"false_alarm_rate={rate:g} cannot be reached: this detector's rates are all "
                f"{side} {rate_at(math.exp(log_threshold)):.4g}"
            )
        # Go gently where thresholds usually are, since extreme ones are slow to evaluate.
        if not -3 < log_threshold < 12:
            step *= 2
    root = scipy.optimize.brentq(excess, log_threshold, log_threshold + step, xtol=tolerance)
    return math.exp(root)


class _RateEquation:
    """The equation ``rate_at(threshold) = rate``, with each threshold evaluated only once."""

    def __init__(self, rate_at: Callable[[float], float], rate: float) -> None:
        self._rate_at = rate_at
        self._rate = rate

    @cached
    def excess(self, log_threshold: float) -> float:
        """Return the logarithm of the rate at this threshold over the rate that is wanted."""
        rate_here = self._rate_at(math.exp(log_threshold))
        return math.log(max(rate_here, 1e-305) / self._rate)  # a rate of 0 has no logarithm


# A fixed seed makes a simulated threshold the same on every run. Each use adds a number of its
# own to it, which gives an independent stream of draws.
SEED = 171006967

# This many trials run side by side, so that the time goes to arithmetic and not to Python's loop.
TRIALS = 1024

# Simulation goes on until the rate has this relative standard error.
STANDARD_ERROR = 0.007

# It also stops after this many samples, whatever the error, which limits the time that it takes.
MOST_SAMPLES = 200_000_000

# A rarer rate gives too few alarms in those samples, and is measured by splitting instead.
LEAST_SIMULATED_RATE = 1e-5


def measure_rates(
    detectors: Sequence[RunnableDetector],
    source: AttackFreeResidual,
    guess: float | None,
    stream: int = 1,
) -> list[Measurement]:
    """Return the long-run alarm rate of each detector, by counting on the same simulated ζ.

    `guess` is the rough size of the rates, which sets the length of a trial. If it is None, a
    short run finds it. `stream` chooses the random draws.
    """
    rng = np.random.default_rng([SEED, stream])
    if guess is None:
        guess = guess_rate(detectors, source, rng)
    warm_up = _warm_up_length(guess)
    steps = 4 * warm_up

    batches = []
    with Progress(MOST_SAMPLES, "measuring the false alarm rate", "sample") as progress:
        while True:
            samples = source.samples(TRIALS, rng)
            batches.append(_count_alarms(detectors, samples, TRIALS, warm_up, steps))
            counts_by_half = np.concatenate(batches, axis=-1)
            counts = counts_by_half.sum(axis=1)
            sample_count = counts.shape[1] * steps
            errors = _relative_errors(counts)
            needed = min(sample_count * (errors.max() / STANDARD_ERROR) ** 2, MOST_SAMPLES)
            progress.advance(TRIALS * steps, int(needed))
            if errors.max() <= STANDARD_ERROR or sample_count >= MOST_SAMPLES:
                break

    if _is_drifting(counts_by_half):
        raise SolverError(
            f"the alarm rate has not settled after {warm_up + steps} samples, so it cannot be "
            "simulated; shorten the detector's memory (for a CUSUM, raise the bias)"
        )
    totals = counts.sum(axis=1)
    totals[totals == 0] = 3  # three alarms is the 95% upper limit when none was seen
    rates = totals / sample_count
    return [Measurement(rate, error) for rate, error in zip(rates, errors, strict=True)]


def guess_rate(
    detectors: Sequence[RunnableDetector], source: AttackFreeResidual, rng: np.random.Generator
) -> float:
    """Return the detectors' mean alarm rate in a short run.

    One alarm is added to those that were seen, so that the guess is never zero.
    """
    warm_up = 300
    steps = 700
    counts_by_half = _count_alarms(detectors, source.samples(TRIALS, rng), TRIALS, warm_up, steps)
    alarms_per_trial = counts_by_half.mean() * 2
    return (alarms_per_trial + 1 / TRIALS) / steps


def _warm_up_length(rate: float) -> int:
    """Return the length of the warm-up: four mean times between alarms, within limits."""
    return int(np.clip(4 / rate, 300, 3000))


def _count_alarms(
    detectors: Sequence[RunnableDetector],
    samples: Iterable[Array],
    trials: int,
    warm_up: int,
    steps: int,
) -> Array:
    """Count the alarms in `steps` samples after the warm-up, as (detector, half, trial).

    The first and the second half of those samples are counted apart, to reveal a drift.
    """
    states = [detector.start(trials) for detector in detectors]
    counts = np.zeros((len(detectors), 2, trials), dtype=np.int32)
    for k, zeta in zip(range(-warm_up, steps), samples, strict=False):
        for i, detector in enumerate(detectors):
            states[i], _, alarms = detector.step(states[i], zeta)
            if k >= 0:
                half = 2 * k // steps
                counts[i, half] += alarms
    return counts.astype(float)


def _relative_errors(counts: Array) -> Array:
    """Return the relative standard error of each total, for counts as (detector, trial).

    Alarms may come in bursts, but trials are independent, so their spread gives the error. The
    added 1 keeps a total of zero from looking exact.
    """
    variances = counts.var(axis=1) * counts.shape[1] + 1
    totals = counts.sum(axis=1)
    return np.sqrt(variances) / np.maximum(totals, 1)


def _is_drifting(counts_by_half: Array) -> bool:
    """Return whether a detector's two halves differ by 5% of its total and six standard errors."""
    totals = counts_by_half.sum(axis=(1, 2))
    changes = counts_by_half[:, 1] - counts_by_half[:, 0]
    standard_errors = np.sqrt((changes**2).sum(axis=1))
    drifts = abs(changes.sum(axis=1))
    return bool(np.any(drifts > 0.05 * totals + 6 * standard_errors))


# A pilot is long enough for about this many alarms, which gives a rate to about 5%.
PILOT_ALARMS = 400


class _Pilot:
    """One short record of attack-free ζ, on which thresholds near a given rate are tried.

    As the record is always the same, the rate on it is a fixed function of the threshold, which a
    root finder can invert.
    """

    def __init__(self, detector_at: DetectorAt, source: AttackFreeResidual, rate: float) -> None:
        self._detector_at = detector_at
        # The warm-up and the counted part each have this many samples.
        self._steps = _warm_up_length(rate)
        self._trials = max(TRIALS // 8, round(PILOT_ALARMS / rate / self._steps))
        self._source = source
        samples = source.centred_samples(self._trials, np.random.default_rng([SEED, 0]))
        # Single precision halves the memory, and is ample for a rough rate once the offset is off.
        self._record = [
            zeta.astype(np.float32) for zeta in itertools.islice(samples, 2 * self._steps)
        ]
        # An offset raises the threshold but not the noise, so the rate turns on finer changes.
        self.fineness = 1 / (1 + source.noncentrality)

    @cached
    def rate_at(self, threshold: float) -> float:
        """Return the share of the record's counted samples that alarm at this threshold."""
        detector = self._detector_at(threshold)
        samples = self._source.with_offset(zeta.astype(float) for zeta in self._record)
        counts = _count_alarms([detector], samples, self._trials, self._steps, self._steps)
        return counts.sum() / self._trials / self._steps

    def highest_rate(self) -> float:
        """Return the rate at the least threshold. For a CUSUM it can be far below 1."""
        return self.rate_at(math.exp(-LOG_THRESHOLD_RANGE))


def rough_rate(detector: RunnableDetector, source: AttackFreeResidual, guess: float) -> float:
    """Return the detector's rate in a run as long as a pilot. `guess` is its expected size."""
    steps = _warm_up_length(guess)
    trials = max(TRIALS // 2, round(PILOT_ALARMS / guess / steps))
    samples = source.samples(trials, np.random.default_rng([SEED, 0]))
    return float(_count_alarms([detector], samples, trials, steps, steps).sum() / trials / steps)


# The two thresholds that are measured closely have rates this factor to either side of the aim.
BRACKET_FACTOR = 1.25


def simulate_threshold(detector_at: DetectorAt, source: AttackFreeResidual, rate: float) -> Tuning:
    """Return the threshold that gives a false alarm rate, with the error of that rate.

    The logarithm of the rate is taken as linear between a low and a high threshold. If the answer
    falls far outside of them, they move there and are measured again, up to three times in all.
    """
    low, high = _pilot_bracket(_Pilot(detector_at, source, rate), rate)
    for _ in range(3):
        at_low, at_high = measure_rates([detector_at(low), detector_at(high)], source, rate)
        excess_at_low = math.log(at_low.rate / rate)
        excess_at_high = math.log(at_high.rate / rate)
        fall = excess_at_low - excess_at_high

        straddles_the_rate = excess_at_low * excess_at_high <= 0
        falls_smoothly = 0 < fall < 4 * math.log(BRACKET_FACTOR)  # twice the fall that is expected
        if straddles_the_rate and not falls_smoothly:
            raise ModelError(
                f"false_alarm_rate={rate:g} cannot be reached: near the threshold {high:.4g} "
                f"the rate jumps from {at_low.rate:.4g} to {at_high.rate:.4g}"
            )

        width = high - low
        threshold = low + width * excess_at_low / max(fall, 1e-9)
        if threshold <= 0:
            break
        if low - width / 2 <= threshold <= high + width / 2:
            return Tuning(threshold, max(at_low.error, at_high.error))
        centre = min(threshold, high + 4 * width)
        low = max(centre - width / 2, centre / 4)
        high = centre + width / 2

    nearest = min(at_low.rate, at_high.rate, key=lambda measured: abs(measured - rate))
    raise ModelError(
        f"false_alarm_rate={rate:g} cannot be reached: the nearest rate found is {nearest:.4g}"
    )


def _pilot_bracket(pilot: _Pilot, rate: float) -> tuple[float, float]:
    """Return a low and a high threshold whose rates on the pilot lie to either side of `rate`."""
    lower_rate = rate / BRACKET_FACTOR
    high = solve_threshold(pilot.rate_at, lower_rate, 1e-4 * pilot.fineness)
    # The detector may be unable to alarm much more often than is asked.
    reachable_rate = max(0.999 * pilot.highest_rate(), lower_rate)
    higher_rate = min(rate * BRACKET_FACTOR, reachable_rate)
    low = solve_threshold(pilot.rate_at, higher_rate, 1e-4 * pilot.fineness)
    return min(low, high * (1 - 1e-3 * pilot.fineness)), high


# Alarms at this rate are frequent enough for a very short pilot.
ROUGH_RATE = 4e-3


def rough_thresholds(
    detector_at: DetectorAt, source: AttackFreeResidual
) -> list[tuple[float, float]]:
    """Return two pairs of a threshold and its rough rate, from which to head for a rare rate.

    The first has nine times the rate of the second. Both rates are well below the highest that
    the detector can have, near which the threshold has little effect.
    """
    pilot = _Pilot(detector_at, source, ROUGH_RATE)
    middle_rate = min(ROUGH_RATE, pilot.highest_rate() / 20)
    if middle_rate == 0:  # it never alarms, which `solve_threshold` will report
        middle_rate = ROUGH_RATE
    rates = [3 * middle_rate, middle_rate / 3]
    return [(solve_threshold(pilot.rate_at, rate, 1e-2 * pilot.fineness), rate) for rate in rates]
