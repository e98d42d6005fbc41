"""The rate of a detector whose statistic a steady offset makes climb, so that it alarms regularly.

A CUSUM does so if its bias is below the mean increment. It climbs to the threshold, alarms and
restarts, like a timer. All trials then alarm in step, and a count over a stretch of samples depends
on where that stretch begins. So the rate is taken as one over the mean *run length*, which is the
number of samples from rest to the first alarm. A run that is too long to follow lasts for the
threshold over the rise in each sample, if the climb is straight.

A *free* detector is one whose threshold is out of reach, so that it never restarts.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from reachsec.base.types import Array
from reachsec.detectors.evaluation import RunnableDetector
from reachsec.detectors.nominal_residual import AttackFreeResidual
from reachsec.detectors.tuning import SEED, TRIALS, DetectorAt, Measurement, Tuning

# Runs are followed for this many times the time in which the statistic settles, or their mean.
PATIENCE = 3

# A longer mean run than this takes too long to follow.
LONGEST_MEAN_RUN = 10_000

# The statistic is tested for having settled after each of these numbers of samples.
SETTLING_TIMES = (600, 2400, 9600)

# It has settled if it rises by less than this share of its spread. A random walk gives about 0.5.
SETTLED_RISE = 0.3

# A climb is straight if its rise in each quarter is within this share of that in the last three.
STRAIGHTNESS = 0.1


class Climb(NamedTuple):
    """How the mean statistic of a free detector moves from rest.

    Attributes
    ----------
    settling_time : float
        A number of samples within which it stops climbing, or inf if it goes on.
    rise : float or None
        What it gains in each sample, if it goes on along a straight line.
    error : float
        The relative standard error of that rise.
    """

    settling_time: float
    rise: float | None = None
    error: float = 0.0


def follow_climb(free: RunnableDetector, source: AttackFreeResidual) -> Climb:
    """Run a free detector until its statistic settles, or for the longest of `SETTLING_TIMES`.

    The test for having settled compares the second and the last quarter of the run so far.
    """
    trials = TRIALS // 4
    means = []
    spreads = []
    run = itertools.islice(_run(free, source, trials, stream=0), SETTLING_TIMES[-1])
    for count, (statistic, _) in enumerate(run, start=1):
        means.append(statistic.mean())
        spreads.append(statistic.std())
        if count in SETTLING_TIMES:
            quarter = count // 4
            rise = np.mean(means[-quarter:]) - np.mean(means[quarter : 2 * quarter])
            if rise <= SETTLED_RISE * np.mean(spreads[-quarter:]):
                return Climb(count)

    stride = (len(means) - 1) // 4
    rises = np.diff(means[::stride]) / stride
    late_rise = float(rises[1:].mean())
    if not abs(rises - late_rise).max() < STRAIGHTNESS * late_rise:
        return Climb(math.inf)
    return Climb(math.inf, late_rise, float(spreads[-1] / means[-1] / math.sqrt(trials)))


def regular_rate(
    detector: RunnableDetector, source: AttackFreeResidual, longest_mean_run: float
) -> Measurement | None:
    """Return the rate of a detector that restarts, or None if its alarms are not regular.

    It is None too if the mean run is far above `longest_mean_run`.
    """
    most_steps = math.ceil(PATIENCE * min(longest_mean_run, LONGEST_MEAN_RUN))
    run_lengths = np.ones(TRIALS)
    is_running = np.ones(TRIALS, dtype=bool)
    for _, alarms in itertools.islice(_run(detector, source, TRIALS, stream=1), most_steps):
        is_running &= ~alarms
        if not is_running.any():
            break
        run_lengths += is_running
    if is_running.any():
        return None
    mean_run = run_lengths.mean()
    spread = run_lengths.std() / mean_run
    # Trials whose runs spread by more fall out of step within the warm-up of a count. That has
    # three runs or more if they are short, and may have less than one if they are long.
    if spread > (0.25 if mean_run < 1000 else 0.6):
        return None
    return Measurement(float(1 / mean_run), float(spread / math.sqrt(TRIALS)))


# The peaks are kept at no more than this many times, which resolves a mean run to 0.1%.
KEPT_PEAKS = 3000

# A second simulation must confirm the rate to this share, which is three of their standard errors.
CONFIRMED = 0.08


def regular_threshold(
    detector_at: DetectorAt, free: RunnableDetector, source: AttackFreeResidual, rate: float
) -> Tuning | None:
    """Return the threshold for a rate, or None if the alarms would not be regular there.

    A run lasts while the peak of the statistic so far is within the threshold. So the peaks of a
    free detector give the mean run for every threshold at once, and the answer is a quantile of
    them. A statistic may itself depend on the threshold, so the real detector must confirm that.
    """
    mean_run = 1 / rate
    if mean_run > LONGEST_MEAN_RUN:
        return None
    steps = math.ceil(PATIENCE * mean_run)
    stride = math.ceil(steps / KEPT_PEAKS)
    peaks = np.full(TRIALS, -np.inf)
    kept_peaks = []
    for k, (statistic, _) in enumerate(itertools.islice(_run(free, source, TRIALS, 2), steps)):
        peaks = np.maximum(peaks, statistic)
        if k % stride == 0:
            kept_peaks.append(peaks)
    threshold = float(np.quantile(kept_peaks, (mean_run - 1) / steps))
    if not 0 < threshold < peaks.min():
        return None
    measured = regular_rate(detector_at(threshold), source, 2 * mean_run)
    if measured is None or abs(measured.rate / rate - 1) > CONFIRMED:
        return None
    return Tuning(threshold, max(measured.error, abs(measured.rate / rate - 1)))


def _run(
    detector: RunnableDetector, source: AttackFreeResidual, trials: int, stream: int
) -> Iterator[tuple[Array, Array]]:
    """Yield the statistic and the alarms, each as (trials,), at each sample from rest on."""
    state = detector.start(trials)
    for zeta in source.samples(trials, np.random.default_rng([SEED, 5, stream])):
        state, statistic, alarms = detector.step(state, zeta)
        yield statistic, alarms
