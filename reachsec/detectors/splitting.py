"""Alarm rates that are too rare to count, by splitting: the weighted ensemble method.

Weighted copies of the detector run side by side. After each sample they are resampled so that
every level of the statistic, however unlikely, holds as many of them. The weight that alarms is
then an unbiased estimate of the rate, and independent ensembles give its error.
"""

import contextlib
import math
from collections.abc import Callable

import numpy as np

from reachsec.base.types import Array
from reachsec.base.workers import Progress
from reachsec.detectors import tuning
from reachsec.detectors.evaluation import Stepper
from reachsec.detectors.nominal_residual import AttackFreeResidual
from reachsec.detectors.tuning import SEED, Measurement, Tuning
from reachsec.errors import ModelError, SolverError

LEAST_RATE = 1e-8
ENSEMBLES, LEVELS = 16, 24
COPIES, PILOT_COPIES = 20, 8
# One sample can take a statistic across many levels, so some are drawn this many times wider.
WIDTHS, WIDTH_SHARES = np.array([1.0, 1.7, 3.2]), np.array([0.8, 0.15, 0.05])
# The first samples are dropped. Then epochs double until the relative standard error is small,
# and the result is refused if after the last it is above the third number.
WARM_UP, STANDARD_ERROR, LARGEST_ERROR, MOST_STEPS = 100, 0.025, 0.07, 12_800
PILOT_ERROR, PILOT_STEPS, MOST_PILOTS = 0.25, 1600, 12


class _Ensembles:
    """Independent weighted ensembles of one detector."""

    def __init__(
        self, detector: Stepper, source: AttackFreeResidual, copies: int, stream: int
    ) -> None:
        self._detector, self._copies = detector, copies
        self._rng, self._process = np.random.default_rng([SEED, 3, stream]), source.innovation_form
        count = ENSEMBLES * LEVELS * copies
        self._groups = np.arange(count) % ENSEMBLES
        self._weights = np.full(count, ENSEMBLES / count)
        self._memory, start = detector.start(count), self._process.start
        self._hidden = start @ self._rng.standard_normal((start.shape[1], count))

    def rates(self, steps: int) -> Array:
        """Each ensemble's estimate over some more samples."""
        total = np.zeros(ENSEMBLES)
        for _ in range(steps):
            A, B, C, D, _ = self._process
            innovations, ratio = self._draw(D.shape[1])
            self._memory, statistic, alarms = self._detector.step(
                self._memory, C @ self._hidden + D @ innovations
            )
            self._hidden, self._weights = A @ self._hidden + B @ innovations, self._weights * ratio
            # The weights of an ensemble sum to 1 on average, so this only removes their drift.
            self._weights /= np.bincount(self._groups, self._weights)[self._groups]
            total += np.bincount(self._groups[alarms], self._weights[alarms], ENSEMBLES)
            self._resample(np.where(alarms, LEVELS, statistic / self._detector.threshold * LEVELS))
        return total / steps

    def _draw(self, size: int) -> tuple[Array, Array]:
        """Innovations from a mixture of widths, and their likelihood ratios."""
        count, widths = len(self._weights), 1 + (WIDTHS - 1) / math.sqrt(size)
        chosen = np.searchsorted(np.cumsum(WIDTH_SHARES)[:-1], self._rng.random(count))
        draws = self._rng.standard_normal((size, count)) * widths[chosen]
        exponents = np.outer((1 - widths[1:] ** -2) / 2, np.einsum("ij,ij->j", draws, draws))
        return draws, 1 / (
            WIDTH_SHARES[0] + WIDTH_SHARES[1:] / widths[1:] ** size @ np.exp(exponents.clip(0, 600))
        )

    def _resample(self, levels: Array) -> None:
        bins = (self._groups * (LEVELS + 1) + levels.clip(0, LEVELS).astype(int)).astype(np.int16)
        order = np.argsort(bins, kind="stable")
        bins, weights = bins[order], self._weights[order]
        each = (np.bincount(bins, weights) / self._copies)[bins]
        marks = np.floor(np.cumsum(weights / np.maximum(each, 1e-300)) + self._rng.random())
        picked = np.repeat(np.arange(len(bins)), np.diff(marks, prepend=0).astype(int))
        kept, self._weights = order[picked], each[picked]
        self._groups, self._hidden = self._groups[kept], self._hidden.take(kept, -1)
        self._memory = self._memory.take(kept, -1)


def measure_rate(detector: Stepper, source: AttackFreeResidual, pilot: int = 0) -> Measurement:
    """The long-run alarm rate. A `pilot`, which has a number, is rough and is never refused."""
    ensembles = _Ensembles(detector, source, PILOT_COPIES if pilot else COPIES, pilot)
    target, most = (PILOT_ERROR, PILOT_STEPS) if pilot else (STANDARD_ERROR, MOST_STEPS)
    ensembles.rates(WARM_UP)
    steps, epochs = WARM_UP, [ensembles.rates(WARM_UP)]
    with Progress(most, "measuring a rare false alarm rate", "step") as progress:
        while True:
            epochs += [ensembles.rates(WARM_UP) for _ in range(max(1, len(epochs) // 3))]
            progress.advance(len(epochs) * WARM_UP - steps)
            steps, kept = len(epochs) * WARM_UP, np.array(epochs[len(epochs) // 8 :])
            rate, half = kept.mean(), len(kept) // 2
            spread = kept.mean(0).std(ddof=1) / math.sqrt(ENSEMBLES)
            drift = abs(kept[half:].mean() - kept[:half].mean())
            error = max(spread, drift / 4) / rate if rate else math.inf
            if error <= target or steps >= most:
                break
    if not pilot and not error <= LARGEST_ERROR:
        raise SolverError(
            f"the false alarm rate at the threshold {detector.threshold:.4g} could not be "
            f"measured: its estimate, {rate:.2g}, has a relative error of {error:.2g}; shorten the "
            "detector's memory, write exact_alarm_rate, or give a threshold"
        )
    return Measurement(float(rate), float(error))


def measure_any_rate(detector: Stepper, source: AttackFreeResidual) -> Measurement:
    """The rate by splitting if it is rare and that works, and else by counting."""
    if (
        tuning.guess_rate([detector], source, np.random.default_rng([SEED, 1]))
        < tuning.LEAST_SIMULATED_RATE / 2
    ):
        with contextlib.suppress(SolverError):
            return measure_rate(detector, source)
    return Measurement(*map(float, tuning.measure_rates([detector], source, None)[0]))


def split_threshold(
    at: Callable[[float], Stepper], source: AttackFreeResidual, rate: float
) -> Tuning:
    """The threshold for a rare rate.

    The log of the rate is nearly a line in the threshold, or in its square, so secants find it.
    """
    if rate < LEAST_RATE * (1 - 1e-9):
        raise ModelError(
            f"false_alarm_rate={rate:g} is too rare to tune by simulation, which reaches rates "
            f"from {LEAST_RATE:g} up; give a threshold instead"
        )
    points = [
        (threshold, math.log(found / rate))
        for threshold, found in tuning.rough_thresholds(at, source)
    ]
    (first, high), (threshold, excess) = points
    slope, close = (excess - high) / max(threshold - first, 1e-9 * first), False
    for pilot in range(1, MOST_PILOTS + 1):
        threshold = float(np.clip(threshold - excess / slope, threshold / 2, 4 * threshold))
        found = measure_rate(at(threshold), source, 0 if close else pilot)
        excess = math.log(max(found.rate, rate * 1e-6) / rate)
        # The nearest point that is far enough for the errors of both not to matter.
        far = [
            point for point in points if (point[1] - excess) * np.sign(threshold - point[0]) > 1.5
        ]
        if far:
            other, level = min(far, key=lambda point: abs(point[1] - excess))
            slope = (excess - level) / (threshold - other)
        if close and abs(excess) < 0.5:
            return Tuning(threshold - excess / slope, math.hypot(found.error, 0.1 * excess))
        points.append((threshold, excess))
        close = abs(excess) < 1.5
    raise ModelError(
        f"false_alarm_rate={rate:g} cannot be reached: the nearest rate found is "
        f"{rate * math.exp(min((x for _, x in points), key=abs)):.4g}"
    )
