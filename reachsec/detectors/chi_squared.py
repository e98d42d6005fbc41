"""The chi-squared detector, which tests each sample by itself.

Without an attack, each sample of the normalised residual ζ is standard normal, whatever the
observer. So |ζ|² is chi-squared, with a degree of freedom for each sensor, and the false alarm rate
is the tail of that distribution. A steady disturbance gives ζ an offset, which makes the
distribution noncentral. The alarm-free ζ are those in a ball at every sample.
"""

import numpy as np

from reachsec.base import checks
from reachsec.base.types import Array
from reachsec.detectors.detector import Detector
from reachsec.numerics.quadratic_form import chi_squared_tail


class ChiSquaredDetector(Detector):
    """Alarms when ``|ζ|² = r' Σ⁻¹ r`` is above the threshold α.

    The threshold is Proposition 1's, which is exact for any observer.

    Parameters
    ----------
    observer, false_alarm_rate, threshold, residual_covariance
        As for `Detector`.
    """

    quiet_symmetry = "norm"
    _formula_counts_offset = True

    def update(self, state: Array, zeta: Array) -> tuple[Array, Array]:
        energy = (zeta**2).sum(axis=0)
        return state, energy

    def energy_budget(self, window: int) -> float:
        return checks.as_count(window, "window") * self.threshold

    def exact_alarm_rate(self, threshold: float) -> float:
        sensors = self.observer.plant.noutputs
        return float(chi_squared_tail(sensors, self._noncentrality, threshold))

    def quiet_filter(self) -> Array:
        # The ball bounds ζ itself, so the filter passes its input straight through.
        return np.eye(self.observer.plant.noutputs)
