"""The windowed chi-squared detector."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from reachsec.base import checks, sizes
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
        return np.zeros(self.window - 1)

    def update(self, state: Array, zeta: Array) -> tuple[Array, Array]:
        energies = np.vstack([state, (zeta**2).sum(0)])
        return energies[1:], energies.sum(0)

    def energy_budget(self, window: int) -> float:
        return math.ceil(checks.as_count(window, "window") / self.window) * self.threshold

    def exact_alarm_rate(self, threshold: float) -> float:
        return exceedance(self._variances, threshold)

    @cached_property
    def _variances(self) -> Array:
        """The eigenvalues of the covariance of one window of ζ."""
        size = self.window * self.observer.plant.noutputs
        if self.residual_is_white:
            return np.ones(size)
        samples = np.arange(self.window)
        blocks = self.autocovariance(self.window)[:, :, abs(samples[:, None] - samples)]
        # Right below the diagonal, which is all that eigvalsh reads.
        return np.linalg.eigvalsh(blocks.transpose(2, 0, 3, 1).reshape(size, size))
