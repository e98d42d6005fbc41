"""The chi-squared detector."""

import numpy as np
import scipy.special

from reachsec.base import checks
from reachsec.base.types import Array
from reachsec.detectors.detector import Detector


class ChiSquaredDetector(Detector):
    """Alarms when ``|ζ|² = r' Σ⁻¹ r`` is above the threshold α.

    The threshold is Proposition 1's, which is exact for any observer.

    Parameters
    ----------
    observer, false_alarm_rate, threshold, residual_covariance
        As for `Detector`.
    """

    quiet_symmetry = "norm"

    def update(self, state: Array, zeta: Array) -> tuple[Array, Array]:
        return state, (zeta**2).sum(0)

    def energy_budget(self, window: int) -> float:
        return checks.as_count(window, "window") * self.threshold

    def exact_alarm_rate(self, threshold: float) -> float:
        return float(scipy.special.chdtrc(self.observer.plant.noutputs, threshold))

    def quiet_filter(self) -> Array:
        return np.eye(self.observer.plant.noutputs)
