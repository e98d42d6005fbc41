"""The choice of a simulation, for a detector that has no formula for its false alarm rate.

Alarms are counted (`tuning`), or found by `splitting` if they are rare. Under a steady offset they
may instead come at regular times (`regular_alarms`). If several offsets may be the worst, each is
tried roughly, and closely only if it could beat the worst so far.
"""

import math
from collections.abc import Sequence

import numpy as np

from reachsec.base.immutable import Immutable, cached
from reachsec.detectors import regular_alarms, splitting, tuning
from reachsec.detectors.evaluation import RunnableDetector
from reachsec.detectors.nominal_residual import AttackFreeResidual
from reachsec.detectors.tuning import DetectorAt, Measurement, Tuning
from reachsec.errors import SolverError


def out_of_reach(noncentrality: float) -> float:
    """Return a threshold that no usual statistic reaches under an offset of this squared length.

    It is no higher than that, as a detector may start its memory at a share of its threshold.
    """
    return 1e6 * (1 + noncentrality)


class Simulation(Immutable):
    """A kind of detector on one attack-free residual.

    `detector_at` gives the detector for a threshold, and `restarts` says whether an alarm puts it
    back at rest.
    """

    def __init__(self, detector_at: DetectorAt, restarts: bool, source: AttackFreeResidual) -> None:
        self.source = source
        self._detector_at = detector_at
        self._may_be_regular = restarts and source.noncentrality > 0

    def tune(self, rate: float) -> Tuning:
        """Return the threshold that gives a false alarm rate."""
        if self._may_be_regular and rate * self._settling_time >= 1 / regular_alarms.PATIENCE:
            tuned = regular_alarms.regular_threshold(
                self._detector_at, self._free, self.source, rate
            )
            if tuned is not None:
                return tuned
        rise = self._climb.rise
        if rise is not None and self._outlasts_simulation(rise / rate):
            return Tuning(rise / rate, self._climb.error)
        self._require_settling(rate)
        if rate >= tuning.LEAST_SIMULATED_RATE:
            return tuning.simulate_threshold(self._detector_at, self.source, rate)
        return splitting.split_threshold(self._detector_at, self.source, rate)

    def measure(self, threshold: float) -> Measurement:
        """Return the false alarm rate of a threshold."""
        measured = self.regular_rate(threshold)
        if measured is not None:
            return measured
        detector = self._detector_at(threshold)
        if self._settling_time == math.inf:
            self._require_settling(tuning.rough_rate(detector, self.source, self._least_rate))
        return splitting.measure_any_rate(detector, self.source)

    @cached
    def regular_rate(self, threshold: float) -> Measurement | None:
        """Return the rate of a threshold if its alarms come at regular times, or else None."""
        if not self._may_be_regular:
            return None
        rise = self._climb.rise
        if rise is not None and self._outlasts_simulation(threshold):
            return Measurement(rise / threshold, self._climb.error)
        detector = self._detector_at(threshold)
        return regular_alarms.regular_rate(detector, self.source, self._settling_time)

    def _outlasts_simulation(self, threshold: float) -> bool:
        """Return whether each run is a straight climb from 0, which is too long to follow."""
        rise = self._climb.rise
        if rise is None or not self._may_be_regular or rise / threshold >= self._least_rate:
            return False
        # A memory that starts at a share of the threshold has less far to climb.
        return np.array_equal(self._detector_at(threshold).start(1), self._free.start(1))

    def may_exceed(self, threshold: float, rate: float) -> bool:
        """Return whether a quick simulation leaves open that a threshold's rate is above `rate`."""
        measured = self.regular_rate(threshold)
        if measured is not None:
            return measured.rate > rate
        if not self.is_countable(rate):
            return True
        # Each margin is about the standard error of its estimate.
        detector = self._detector_at(threshold)
        if rate >= tuning.LEAST_SIMULATED_RATE:
            return tuning.rough_rate(detector, self.source, rate) > 0.95 * rate
        return splitting.measure_roughly(detector, self.source, stream=0).rate > 0.7 * rate

    def is_countable(self, rate: float) -> bool:
        """Return whether the statistic reaches its steady spread in a simulation at this rate."""
        if self._settling_time < math.inf:
            return True
        return self._may_be_regular and rate >= self._least_rate

    # A statistic that keeps climbing is followed to its alarm only down to this rate.
    _least_rate = 1 / regular_alarms.LONGEST_MEAN_RUN

    def _require_settling(self, rate: float) -> None:
        if not self.is_countable(rate):
            raise SolverError(
                "the false alarm rate cannot be simulated, as the statistic is still climbing "
                f"after {regular_alarms.SETTLING_TIMES[-1]} samples; shorten the detector's memory "
                "(for a CUSUM, raise the bias)"
            )

    @property
    def _free(self) -> RunnableDetector:
        return self._detector_at(out_of_reach(self.source.noncentrality))

    @property
    @cached
    def _climb(self) -> regular_alarms.Climb:
        """How the offset makes the statistic climb. Without one, it counts as settled at once."""
        if not self.source.noncentrality or self._free.start(1).size == 0:
            return regular_alarms.Climb(settling_time=0)
        return regular_alarms.follow_climb(self._free, self.source)

    @property
    def _settling_time(self) -> float:
        return self._climb.settling_time


def tune_for_worst(
    simulations: Sequence[Simulation], rate: float
) -> tuple[Tuning, AttackFreeResidual]:
    """Return the threshold that keeps a rate in all of the simulations, and the worst residual."""
    worst, *others = simulations
    highest = worst.tune(rate)
    for simulation in others:
        if simulation.may_exceed(highest.threshold, rate):
            tuned = simulation.tune(rate)
            if tuned.threshold > highest.threshold:
                highest = tuned
                worst = simulation
    return highest, worst.source


def measure_worst(
    simulations: Sequence[Simulation], threshold: float
) -> tuple[Measurement, AttackFreeResidual]:
    """Return the highest rate of a threshold in the simulations, and the residual that gives it."""
    worst, *others = simulations
    highest = worst.measure(threshold)
    for simulation in others:
        if simulation.may_exceed(threshold, highest.rate):
            measured = simulation.measure(threshold)
            if measured.rate > highest.rate:
                highest = measured
                worst = simulation
    return highest, worst.source
