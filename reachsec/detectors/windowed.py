"""The windowed chi-squared detector, which tests a sliding sum of |ζ|².

The samples of ζ in one window, stacked, are a Gaussian vector. The statistic is its squared length,
which is a sum of chi-squared variables weighted by the eigenvalues of its covariance. The detector
never restarts, so the tail of that sum is the false alarm rate, even if the samples are correlated.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from reachsec.base import checks, sizes
from reachsec.base.immutable import cached
from reachsec.base.types import Array
from reachsec.detectors.detector import Detector
from reachsec.models.observer import LuenbergerObserver
from reachsec.numerics.quadratic_form import exceedance


class WindowedChiSquaredDetector(Detector):
    """Alarms when the sum of ``|ζ|²`` over the last `window` samples is above the threshold.

    It does not restart, so its alarms come in runs. Its threshold is exact for any observer.

    Parameters
    ----------
    observer, false_alarm_rate, threshold, residual_covariance
        As for `Detector`.
    window : int
        The number of samples in the sliding sum.
    """

    quiet_symmetry = "norm"

    def __init__(
        self,
        observer: LuenbergerObserver,
        false_alarm_rate: float | None = None,
        *,
        window: int,
        threshold: float | None = None,
        residual_covariance: ArrayLike | None = None,
    ) -> None:
        super().__init__(
            observer, false_alarm_rate, threshold=threshold, residual_covariance=residual_covariance
        )
        self.window = checks.as_count(window, "window")
        size = self.window * observer.plant.noutputs
        sizes.within(size, sizes.WINDOW, "window times sensors", "use a CusumDetector")

    def initial_state(self) -> Array:
        # The state is |ζ|² at each earlier sample of the window, with the oldest first.
        return np.zeros(self.window - 1)

    def update(self, state: Array, zeta: Array) -> tuple[Array, Array]:
        energies = np.vstack([state, (zeta**2).sum(axis=0)])
        return energies[1:], energies.sum(axis=0)

    def energy_budget(self, window: int) -> float:
        sample_count = checks.as_count(window, "window")
        covering_windows = math.ceil(sample_count / self.window)
        return covering_windows * self.threshold

    def exact_alarm_rate(self, threshold: float) -> float:
        return exceedance(self._principal_variances, threshold)

    @property
    @cached
    def _principal_variances(self) -> Array:
        """The eigenvalues of the covariance of one window of ζ."""
        size = self.window * self.observer.plant.noutputs
        if self.residual_is_white:
            return np.ones(size)
        samples = np.arange(self.window)
        lags = abs(samples[:, None] - samples)
        blocks = self.autocovariance(self.window)[:, :, lags]  # as (sensor, sensor, time, time)
        # The blocks above the diagonal lack a transpose, but eigvalsh reads only those below it.
        covariance = blocks.transpose(2, 0, 3, 1).reshape(size, size)
        return np.linalg.eigvalsh(covariance)
