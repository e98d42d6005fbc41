"""Alarm rates that are too rare to count, by splitting: the weighted ensemble method.

An *ensemble* is a crowd of *copies* of the detector that run side by side, each on an attack-free
ζ of its own. Each copy has a weight, which is the probability that it stands for, and the weights
sum to 1. The range of the statistic from 0 to the threshold is cut into equal *levels*. Under an
offset the statistic may never come near 0, so the levels then start among its usual values.

After each sample the copies are resampled, so that every level that has been reached holds the
same number of them, however unlikely it is. A copy in a sparse level is split into lighter ones,
and most of those in a crowded level are dropped, while the level keeps its total weight. Many
light copies therefore come near the threshold. The weight that alarms in a sample is an unbiased
estimate of the rate, and the spread of several independent ensembles gives its error.

`measure_rate` finds the rate of a threshold, and `split_threshold` the threshold of a rate.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from reachsec.base.types import Array
from reachsec.base.workers import Progress
from reachsec.detectors import tuning
from reachsec.detectors.evaluation import RunnableDetector
from reachsec.detectors.nominal_residual import AttackFreeResidual
from reachsec.detectors.tuning import SEED, DetectorAt, Measurement, Tuning
from reachsec.errors import ModelError, SolverError

# This many independent ensembles run at once, so that their spread gives a standard error.
ENSEMBLES = 16

# With this many levels, each is about half as likely as the last, even at the rarest rate.
LEVELS = 24

# One sample can take a statistic across many levels, so some noise is drawn this many times wider.
NOISE_WIDTHS = np.array([1.0, 1.7, 3.2])

# These shares of the draws have each of those widths. Most are ordinary, so weights stay even.
NOISE_WIDTH_SHARES = np.array([0.8, 0.15, 0.05])

# Under an offset, the statistic gets this many samples to reach its usual values.
SETTLING_STEPS = 2000


class _Ensembles:
    """Independent weighted ensembles of one detector.

    The copies of all ensembles lie along the last axis of each array. A copy consists of the
    number of its ensemble, its weight, the detector's state, and the state of the process that
    makes its ζ.
    """

    def __init__(
        self,
        detector: RunnableDetector,
        source: AttackFreeResidual,
        copies_per_level: int,
        stream: int,
    ) -> None:
        self._detector = detector
        self._copies_per_level = copies_per_level
        self._rng = np.random.default_rng([SEED, 3, stream])
        self._process = source.innovation_form
        self._offset = source.offset[:, None] if source.noncentrality else None

        copy_count = ENSEMBLES * LEVELS * copies_per_level
        self._ensembles = np.arange(copy_count) % ENSEMBLES
        self._weights = np.full(copy_count, ENSEMBLES / copy_count)
        self._detector_states = detector.start(copy_count)
        factor = self._process.state_factor
        self._process_states = factor @ self._rng.standard_normal((factor.shape[1], copy_count))
        self._floor = 0.0
        if self._offset is not None:
            self._settle()

    def _settle(self) -> None:
        """Start the copies, and the levels, where the offset takes the statistic in a plain run.

        That may take far longer than the warm-up, so only a few copies run, and the rest take
        their states. The levels start at the lower quartile of the statistic, unless that alarms.
        """
        copy_count = len(self._weights)
        runner_count = 16 * ENSEMBLES
        self._take_states(np.arange(runner_count))
        noise_size = self._process.D.shape[1]
        for _ in range(SETTLING_STEPS):
            statistic, _ = self._advance(self._rng.standard_normal((noise_size, runner_count)))
        self._take_states(np.arange(copy_count) % runner_count)
        quartile = float(np.quantile(statistic, 0.25))
        if quartile < self._detector.threshold:
            self._floor = quartile

    def rates(self, steps: int) -> Array:
        """Run for some more samples, and return each ensemble's estimate of the rate in them."""
        alarming_weight = np.zeros(ENSEMBLES)
        for _ in range(steps):
            statistic, alarms = self._step()
            alarming_weight += np.bincount(
                self._ensembles[alarms], self._weights[alarms], minlength=ENSEMBLES
            )
            # The copies that alarm make one more level, above the others.
            heights = (statistic - self._floor) / (self._detector.threshold - self._floor)
            levels = np.where(alarms, LEVELS, heights * LEVELS)
            self._resample(levels.clip(0, LEVELS).astype(int))
        return alarming_weight / steps

    def _step(self) -> tuple[Array, Array]:
        """Move every copy on by one sample, and return its statistic and whether it alarms."""
        noise, likelihood_ratios = self._draw_noise(self._process.D.shape[1])
        statistic, alarms = self._advance(noise)
        self._weights = self._weights * likelihood_ratios
        # The weights of an ensemble sum to 1 on average, so this only removes their drift.
        ensemble_weights = np.bincount(self._ensembles, self._weights)
        self._weights /= ensemble_weights[self._ensembles]
        return statistic, alarms

    def _advance(self, noise: Array) -> tuple[Array, Array]:
        """Move the states on under some noise, and return the statistic and the alarms."""
        A, B, C, D, _ = self._process
        zeta = C @ self._process_states + D @ noise
        if self._offset is not None:
            zeta += self._offset
        self._detector_states, statistic, alarms = self._detector.step(self._detector_states, zeta)
        self._process_states = A @ self._process_states + B @ noise
        return statistic, alarms

    def _draw_noise(self, size: int) -> tuple[Array, Array]:
        """Return noise from a mixture of widths, as (size, copy), and its likelihood ratios.

        This is importance sampling. A ratio is the standard normal density over the mixture's,
        and multiplying a copy's weight by it undoes the widening.
        """
        copy_count = len(self._weights)
        # A longer vector needs less widening of each entry for its length to stand out.
        widths = 1 + (NOISE_WIDTHS - 1) / math.sqrt(size)
        share_limits = np.cumsum(NOISE_WIDTH_SHARES)[:-1]
        choices = np.searchsorted(share_limits, self._rng.random(copy_count))
        noise = self._rng.standard_normal((size, copy_count)) * widths[choices]

        # For the width s, the density over the standard one is exp((1 - s⁻²) |noise|² / 2) / sˢⁱᶻᵉ.
        wide = widths[1:]
        squared_lengths = np.einsum("ij,ij->j", noise, noise)
        exponents = np.outer((1 - wide**-2) / 2, squared_lengths)
        exponentials = np.exp(exponents.clip(0, 600))  # short of overflow
        wide_densities = (NOISE_WIDTH_SHARES[1:] / wide**size) @ exponentials
        return noise, 1 / (NOISE_WIDTH_SHARES[0] + wide_densities)

    def _resample(self, levels: Array) -> None:
        """Leave equally many copies of equal weight in each *bin*: one level of one ensemble.

        This is systematic resampling. A copy is due as many offspring as its weight is of the new
        weight in its bin. One random offset rounds all those numbers, and keeps their means.
        """
        # NumPy's stable sort is much quicker on short integers.
        bins = (self._ensembles * (LEVELS + 1) + levels).astype(np.int16)
        order = np.argsort(bins, kind="stable")
        bins = bins[order]
        weights = self._weights[order]

        new_weight_by_bin = np.bincount(bins, weights) / self._copies_per_level
        new_weights = new_weight_by_bin[bins]
        offspring_due = weights / np.maximum(new_weights, 1e-300)
        offspring_so_far = np.floor(np.cumsum(offspring_due) + self._rng.random())
        offspring = np.diff(offspring_so_far, prepend=0).astype(int)
        sorted_parents = np.repeat(np.arange(len(bins)), offspring)

        parents = order[sorted_parents]
        self._weights = new_weights[sorted_parents]
        self._ensembles = self._ensembles[parents]
        self._take_states(parents)

    def _take_states(self, parents: Array) -> None:
        """Replace the states of the copies by those of the copies with these indices."""
        self._process_states = self._process_states.take(parents, axis=-1)
        self._detector_states = self._detector_states.take(parents, axis=-1)


# The ensembles run in *epochs* of this many samples. The first epoch is a warm-up.
EPOCH_STEPS = 100


# A close measurement stops after this many samples, which limits the time that it takes.
MOST_STEPS = 12_800

# It is refused if its relative standard error is then still above this.
LARGEST_ERROR = 0.07


def measure_rate(detector: RunnableDetector, source: AttackFreeResidual) -> Measurement:
    """Return the long-run alarm rate, aiming at a relative standard error of 2.5%.

    A `SolverError` is raised if the error stays far above that.
    """
    ensembles = _Ensembles(detector, source, copies_per_level=20, stream=0)
    measured = _run_until_accurate(ensembles, wanted_error=0.025, most_steps=MOST_STEPS)
    if not measured.error <= LARGEST_ERROR:
        raise SolverError(
            f"the false alarm rate at the threshold {detector.threshold:.4g} could not be "
            f"measured: its estimate, {measured.rate:.2g}, has a relative error of "
            f"{measured.error:.2g}; shorten the detector's memory, write exact_alarm_rate, or give "
            "a threshold"
        )
    return measured


def measure_roughly(
    detector: RunnableDetector, source: AttackFreeResidual, stream: int
) -> Measurement:
    """Return a quick estimate of the rate, which is never refused. `stream` chooses the draws."""
    ensembles = _Ensembles(detector, source, copies_per_level=8, stream=stream)
    return _run_until_accurate(ensembles, wanted_error=0.25, most_steps=1600)


def _run_until_accurate(ensembles: _Ensembles, wanted_error: float, most_steps: int) -> Measurement:
    """Lengthen the run by a third at a time, until the error is small or the samples run out."""
    ensembles.rates(EPOCH_STEPS)  # the warm-up, whose rates are dropped
    epoch_rates = [ensembles.rates(EPOCH_STEPS)]
    reported_steps = EPOCH_STEPS
    with Progress(most_steps, "measuring a rare false alarm rate", "step") as progress:
        while True:
            new_epochs = max(1, len(epoch_rates) // 3)
            epoch_rates += [ensembles.rates(EPOCH_STEPS) for _ in range(new_epochs)]
            steps = len(epoch_rates) * EPOCH_STEPS
            progress.advance(steps - reported_steps)
            reported_steps = steps
            measured = _mean_rate(epoch_rates)
            if measured.error <= wanted_error or steps >= most_steps:
                return measured


def _mean_rate(epoch_rates: list[Array]) -> Measurement:
    """Return the mean of the ensembles' rates in each epoch, with its relative error.

    The first eighth of the epochs is dropped as a further warm-up. The error is the larger of the
    standard error over the ensembles and a quarter of the drift between the halves of the rest.
    """
    rates = np.array(epoch_rates[len(epoch_rates) // 8 :])  # as (epoch, ensemble)
    rate = float(rates.mean())
    if rate == 0:
        return Measurement(rate, math.inf)
    standard_error = rates.mean(axis=0).std(ddof=1) / math.sqrt(ENSEMBLES)
    half = len(rates) // 2
    drift = abs(rates[half:].mean() - rates[:half].mean())
    return Measurement(rate, float(max(standard_error, drift / 4) / rate))


def measure_any_rate(detector: RunnableDetector, source: AttackFreeResidual) -> Measurement:
    """Return the alarm rate: by splitting if it is rare and that works, and else by counting."""
    guess = tuning.guess_rate([detector], source, np.random.default_rng([SEED, 1]))
    if guess < tuning.LEAST_SIMULATED_RATE / 2:
        with contextlib.suppress(SolverError):
            return measure_rate(detector, source)
    (counted,) = tuning.measure_rates([detector], source, None)
    return Measurement(float(counted.rate), float(counted.error))


class _Point(NamedTuple):
    """A threshold, and its *excess*: the logarithm of its rate over the rate that is wanted."""

    threshold: float
    excess: float


# A rarer rate than this is not tuned for, as the levels would be too far apart in probability.
LEAST_RATE = 1e-8

# The secant method needs only a few measurements, so it gives up after this many.
MOST_MEASUREMENTS = 12


def split_threshold(detector_at: DetectorAt, source: AttackFreeResidual, rate: float) -> Tuning:
    """Return the threshold that gives a rare false alarm rate, with the error of that rate.

    The logarithm of the rate is nearly a line in the threshold, or in its square, so the secant
    method finds it. Measurements are rough until one comes near the rate, and are then close.
    """
    if rate < LEAST_RATE * (1 - 1e-9):
        raise ModelError(
            f"false_alarm_rate={rate:g} is too rare to tune by simulation, which reaches rates "
            f"from {LEAST_RATE:g} up; give a threshold instead"
        )
    points = [
        _Point(threshold, math.log(rough_rate / rate))
        for threshold, rough_rate in tuning.rough_thresholds(detector_at, source)
    ]
    first, latest = points
    spacing = max(latest.threshold - first.threshold, 1e-9 * first.threshold)
    slope = (latest.excess - first.excess) / spacing

    # An offset bends the line, so less of the way can be left to its slope.
    last_step = 0.12 if source.noncentrality else 0.5
    is_near = False
    for number in range(1, MOST_MEASUREMENTS + 1):
        secant_root = latest.threshold - latest.excess / slope
        threshold = float(np.clip(secant_root, latest.threshold / 2, 4 * latest.threshold))
        if source.noncentrality:
            threshold = _well_inside(threshold, points, is_near)
        if is_near:
            measured = measure_rate(detector_at(threshold), source)
        else:
            measured = measure_roughly(detector_at(threshold), source, stream=number)
        excess = math.log(max(measured.rate, rate * 1e-6) / rate)  # a rate of 0 has no logarithm
        latest = _Point(threshold, excess)
        slope = _secant_slope(latest, points, slope)
        if is_near and abs(excess) < last_step:
            # The last short step is not measured, so a tenth of it is added to the error.
            error = math.hypot(measured.error, 0.1 * excess)
            return Tuning(threshold - excess / slope, error)
        points.append(latest)
        is_near = abs(excess) < 1.5

    least_excess = min((point.excess for point in points), key=abs)
    raise ModelError(
        f"false_alarm_rate={rate:g} cannot be reached: the nearest rate found is "
        f"{rate * math.exp(least_excess):.4g}"
    )


def _well_inside(threshold: float, points: list[_Point], is_near: bool) -> float:
    """Return the threshold, kept away from the ends of the bracket that the points may give.

    Under an offset the rate hardly falls until the threshold is above the statistic's usual values,
    and then it plunges. The secant method alone would creep along one end.
    """
    low = max((point.threshold for point in points if point.excess > 0), default=math.inf)
    high = min((point.threshold for point in points if point.excess < 0), default=0.0)
    if is_near or low >= high:
        return threshold
    margin = (high - low) / 5
    return float(np.clip(threshold, low + margin, high - margin))


def _secant_slope(latest: _Point, earlier: list[_Point], previous_slope: float) -> float:
    """Return the slope of the excess, from the latest point to the nearest usable earlier one.

    A point is usable if the excess falls between the two by so much that the errors of both do
    not matter. If none is, the previous slope stays.
    """
    usable = []
    for point in earlier:
        fall = (point.excess - latest.excess) * np.sign(latest.threshold - point.threshold)
        if fall > 1.5:
            usable.append(point)
    if not usable:
        return previous_slope
    nearest = min(usable, key=lambda point: abs(point.excess - latest.excess))
    return (latest.excess - nearest.excess) / (latest.threshold - nearest.threshold)
