"""The cumulative sum detector."""

import numpy as np
from numpy.typing import ArrayLike

from reachsec.base import checks
from reachsec.base.types import Array
from reachsec.detectors.detector import Detector
from reachsec.models.observer import LuenbergerObserver
from reachsec.numerics import cusum_support
from reachsec.numerics.run_length import cusum_run_length
from reachsec.sets.inputs import norms, unit_rows


class CusumDetector(Detector):
    """Alarms when ``S = max(0, S + |ζ|² - bias)`` is above the threshold, and then restarts.

    Parameters
    ----------
    observer, false_alarm_rate, threshold, residual_covariance
        As for `Detector`.
    bias : float
        What each sample may add for free. Choose it above the number of sensors, which is the
        attack-free mean of ``|ζ|²``.
    """

    restarts = True
    quiet_symmetry = "norm"

    def __init__(
        self,
        observer: LuenbergerObserver,
        false_alarm_rate: float | None = None,
        *,
        bias: float,
        threshold: float | None = None,
        residual_covariance: ArrayLike | None = None,
    ) -> None:
        super().__init__(
            observer, false_alarm_rate, threshold=threshold, residual_covariance=residual_covariance
        )
        self.bias = checks.as_positive(bias, "bias")
        self.threshold  # noqa: B018 - a rate that cannot be reached is refused now

    def initial_state(self) -> float:
        return 0.0

    def update(self, state: Array, zeta: Array) -> tuple[Array, Array]:
        total = np.maximum(state + (zeta**2).sum(0) - self.bias, 0)
        return total, total

    def energy_budget(self, window: int) -> float:
        return checks.as_count(window, "window") * self.bias + self.threshold

    def exact_alarm_rate(self, threshold: float) -> float | None:
        if not self.residual_is_white:
            return None
        return 1 / cusum_run_length(self.observer.plant.noutputs, self.bias, threshold)

    def quiet_support(self, gains: Array) -> tuple[Array, Array]:
        bounds, energies = cusum_support.of_roots(norms(gains.T), self.bias, self.threshold)
        return bounds, unit_rows(gains.T).T * np.sqrt(energies)
