"""The windowed chi-squared detector, which tests a sliding sum of |ζ|².

The samples of ζ in one window, stacked, are a Gaussian vector. The statistic is its squared length,
which is a sum of chi-squared variables weighted by the eigenvalues of its covariance. The detector
never restarts, so the tail of that sum is the false alarm rate, even if the samples are correlated.
A steady disturbance gives the vector a mean, which makes those variables noncentral.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from reachsec.base import checks, sizes
from reachsec.base.immutable import cached
from reachsec.base.types import Array
from reachsec.detectors.detector import Detector
from reachsec.detectors.offsets import SteadyOffsets
from reachsec.models.observer import LuenbergerObserver
from reachsec.numerics.quadratic_form import exceedance

# The worst offset is sought at these tilts, as shares of the largest that there can be.
RELATIVE_TILTS = np.array([0, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97])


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
    _formula_counts_offset = True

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
        return max(self._rate_at(threshold, offset) for offset in self._rival_offsets)

    def _offset_in_formula(self) -> Array:
        return max(self._rival_offsets, key=lambda offset: self._rate_at(self.threshold, offset))

    def _rate_at(self, threshold: float, offset: Array) -> float:
        variances, means_by_offset = self._principal_axes
        return exceedance(variances, threshold, means_by_offset @ offset)

    @property
    @cached
    def _rival_offsets(self) -> Array:
        """The steady offsets that are the worst at some threshold, as (count, sensors).

        Under correlated noise, an offset counts for more along the axes that have more variance,
        and the more so the rarer the alarms. By Chernoff's bound the logarithm of the rate grows
        with the sum of ``mean² / (1 - tilt * variance)``, for a tilt that depends on the threshold.
        That is a squared length of the offset in other units, so each tilt has a farthest corner.
        """
        offsets = self._offsets
        if offsets is None:
            return np.zeros((1, self.observer.plant.noutputs))
        if self.residual_is_white:
            return offsets.farthest[None]
        variances, means_by_offset = self._principal_axes
        corners = []
        for tilt in RELATIVE_TILTS / variances.max():
            weighted = means_by_offset / np.sqrt(1 - tilt * variances)[:, None]
            units = np.linalg.qr(weighted, mode="r")
            corners.append(SteadyOffsets(units @ offsets.gains, offsets.ranges).farthest_corner)
        return offsets.at(np.unique(corners, axis=0))

    @property
    @cached
    def _principal_axes(self) -> tuple[Array, Array]:
        """The variance of one window of ζ along each of its principal axes, and its mean there.

        The means are for a unit offset of each entry of ζ, as (axes, sensors).
        """
        sensors = self.observer.plant.noutputs
        size = self.window * sensors
        repeated = np.tile(np.eye(sensors), (self.window, 1))
        if self.residual_is_white:
            return np.ones(size), repeated
        samples = np.arange(self.window)
        lags = abs(samples[:, None] - samples)
        blocks = self.autocovariance(self.window)[:, :, lags]  # as (sensor, sensor, time, time)
        # The blocks above the diagonal lack a transpose, but only those below it are read.
        covariance = blocks.transpose(2, 0, 3, 1).reshape(size, size)
        if self._offsets is None:  # The axes themselves take most of the time, and are not needed.
            return np.linalg.eigvalsh(covariance), np.zeros((size, sensors))
        variances, axes = np.linalg.eigh(covariance)
        return variances, axes.T @ repeated
