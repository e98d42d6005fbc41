"""From a false alarm rate to a threshold and back: by a formula, or by seeded simulation."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

from reachsec.base.types import Array
from reachsec.base.workers import Progress
from reachsec.detectors.evaluation import Stepper
from reachsec.detectors.nominal_residual import AttackFreeResidual
from reachsec.errors import ModelError, SolverError

# A fixed seed makes a simulated threshold the same on every run.
SEED = 171006967
# Simulation goes on until the rate has this relative standard error, or the samples run out.
STANDARD_ERROR = 0.007
MAX_SAMPLES = 200_000_000
# Rarer rates are measured by splitting.
LEAST_SIMULATED_RATE = 1e-5
TRIALS = 1024
PILOT_ALARMS = 400
ROUGH_RATE = 4e-3
# The two thresholds that are measured closely have rates this far to either side.
BRACKET = 1.25
# Thresholds are sought between exp(-this) and exp(this).
LOG_RANGE = 63


class Tuning(NamedTuple):
    """A threshold, and the relative standard error of its false alarm rate."""

    threshold: float
    error: float


class Measurement(NamedTuple):
    """A simulated alarm rate and its relative standard error."""

    rate: float
    error: float


def solve_threshold(rate_at: Callable[[float], float], rate: float, tolerance: float) -> float:
    """The threshold at which a falling function reaches `rate`, to a relative tolerance."""

    @functools.cache
    def excess(log_threshold: float) -> float:
        return math.log(max(rate_at(math.exp(log_threshold)), 1e-305) / rate)

    point, step = 0.0, math.copysign(1, excess(0.0))
    while excess(point + step) * step > 0:
        point += step
        if abs(point) >= LOG_RANGE:
            raise ModelError(
                f"false_alarm_rate={rate:g} cannot be reached: this detector's rates are all "
                f"{'above' if step > 0 else 'below'} {rate_at(math.exp(point)):.4g}"
            )
        # Go gently where thresholds usually are, since extreme ones are slow to evaluate.
        step *= 2 if not -3 < point < 12 else 1
    return math.exp(scipy.optimize.brentq(excess, point, point + step, xtol=tolerance))


def _pilot(
    at: Callable[[float], Stepper], source: AttackFreeResidual, rate: float
) -> Callable[[float], float]:
    """The rate at any threshold, on one record that is long enough for rates near `rate`."""
    warm_up = _warm_up(rate)
    trials = max(TRIALS // 8, round(PILOT_ALARMS / rate / warm_up))
    stream = source.samples(trials, np.random.default_rng([SEED, 0]))
    record = [zeta.astype(np.float32) for zeta in itertools.islice(stream, 2 * warm_up)]

    @functools.cache
    def pilot(threshold: float) -> float:
        samples = (zeta.astype(float) for zeta in record)
        return _count([at(threshold)], samples, trials, warm_up, warm_up).sum() / trials / warm_up

    return pilot


def rough_thresholds(
    at: Callable[[float], Stepper], source: AttackFreeResidual
) -> list[tuple[float, float]]:
    """Two thresholds with their rates, from which to head for a rare one."""
    pilot = _pilot(at, source, ROUGH_RATE)
    top = min(ROUGH_RATE, pilot(math.exp(-LOG_RANGE)) / 20) or ROUGH_RATE
    return [(solve_threshold(pilot, rate, 1e-2), rate) for rate in (3 * top, top / 3)]


def simulate_threshold(
    at: Callable[[float], Stepper], source: AttackFreeResidual, rate: float
) -> Tuning:
    """The threshold for a rate: bracket it on a short record, then measure both ends closely."""
    pilot = _pilot(at, source, rate)
    high = solve_threshold(pilot, rate / BRACKET, 1e-4)
    ceiling = pilot(math.exp(-LOG_RANGE))
    low = solve_threshold(pilot, min(rate * BRACKET, max(0.999 * ceiling, rate / BRACKET)), 1e-4)
    low = min(low, high * 0.999)
    for _ in range(3):
        ends = measure_rates([at(low), at(high)], source, rate)
        above, below = (math.log(end.rate / rate) for end in ends)
        if not 0 < above - below < 4 * math.log(BRACKET) and above * below <= 0:
            raise ModelError(
                f"false_alarm_rate={rate:g} cannot be reached: near the threshold {high:.4g} "
                f"the rate jumps from {ends[0].rate:.4g} to {ends[1].rate:.4g}"
            )
        width = high - low
        threshold = low + width * above / max(above - below, 1e-9)
        if threshold <= 0:
            break
        if low - width / 2 <= threshold <= high + width / 2:
            return Tuning(threshold, max(end.error for end in ends))
        threshold = min(threshold, high + 4 * width)
        low, high = max(threshold - width / 2, threshold / 4), threshold + width / 2
    raise ModelError(
        f"false_alarm_rate={rate:g} cannot be reached: the nearest rate found is "
        f"{min((end.rate for end in ends), key=lambda near: abs(near - rate)):.4g}"
    )


def guess_rate(
    detectors: Sequence[Stepper], source: AttackFreeResidual, rng: np.random.Generator
) -> float:
    """A rate from a short run, which counts one alarm more than it saw."""
    alarms = _count(detectors, source.samples(TRIALS, rng), TRIALS, 300, 700)
    return (alarms.mean() * 2 + 1 / TRIALS) / 700


def measure_rates(
    detectors: Sequence[Stepper], source: AttackFreeResidual, guess: float | None, stream: int = 1
) -> list[Measurement]:
    """The long-run alarm rates of detectors that watch the same residuals."""
    rng = np.random.default_rng([SEED, stream])
    if guess is None:
        guess = guess_rate(detectors, source, rng)
    warm_up = _warm_up(guess)
    steps = 4 * warm_up
    batches: list[Array] = []
    with Progress(MAX_SAMPLES, "measuring the false alarm rate", "sample") as progress:
        while True:
            batches.append(_count(detectors, source.samples(TRIALS, rng), TRIALS, warm_up, steps))
            halves = np.concatenate(batches, axis=-1)
            counts = halves.sum(1)
            samples, totals = counts.shape[1] * steps, counts.sum(1)
            errors = np.sqrt(counts.var(1) * counts.shape[1] + 1) / np.maximum(totals, 1)
            needed = min(samples * (errors.max() / STANDARD_ERROR) ** 2, MAX_SAMPLES)
            progress.advance(TRIALS * steps, int(needed))
            if errors.max() <= STANDARD_ERROR or samples >= MAX_SAMPLES:
                break
    trend = halves[:, 1] - halves[:, 0]
    if (abs(trend.sum(1)) > 0.05 * totals + 6 * np.sqrt((trend**2).sum(1))).any():
        raise SolverError(
            f"the alarm rate has not settled after {warm_up + steps} samples, so it cannot be "
            "simulated; shorten the detector's memory (for a CUSUM, raise the bias)"
        )
    # Three alarms is the 95% upper limit when none was seen.
    return [Measurement((t or 3) / samples, e) for t, e in zip(totals, errors, strict=True)]


def _warm_up(rate: float) -> int:
    """Samples for a detector to forget that it started at rest."""
    return int(np.clip(4 / rate, 300, 3000))


def _count(
    detectors: Sequence[Stepper], samples: Iterable[Array], trials: int, warm_up: int, steps: int
) -> Any:
    """Alarms after the warm-up, as (detector, half of the run, trial)."""
    states = [detector.start(trials) for detector in detectors]
    counts = np.zeros((len(detectors), 2, trials), dtype=np.int32)
    for k, zeta in zip(range(-warm_up, steps), samples, strict=False):
        for i, detector in enumerate(detectors):
            states[i], _, alarms = detector.step(states[i], zeta)
            if k >= 0:
                counts[i, 2 * k // steps] += alarms
    return counts.astype(float)
