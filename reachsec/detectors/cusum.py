"""The cumulative sum detector."""

import numpy as np
from numpy.typing import ArrayLike

from reachsec.base import checks
from reachsec.base.immutable import cached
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


# A cumulative sum on each sensor by itself.


class SensorCusumDetector(Detector):
    """Keeps ``Sᵢ = max(0, Sᵢ + |rᵢ| / σᵢ - bias)`` for each sensor i.

    It alarms when any of them is above the threshold, and then all restart.

    Parameters
    ----------
    observer, false_alarm_rate, threshold, residual_covariance
        As for `Detector`.
    bias : float
        What each sample may add for free. Choose it above 0.8, which is the attack-free mean of
        ``|rᵢ| / σᵢ``.
    """

    restarts = True
    quiet_symmetry = "sensors"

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

    def initial_state(self) -> Array:
        return np.zeros(self.observer.plant.noutputs)

    def update(self, state: Array, zeta: Array) -> tuple[Array, Array]:
        totals = np.maximum(state + abs(self.whitening.scores @ zeta) - self.bias, 0)
        return totals, totals.max(0)

    def energy_budget(self, window: int) -> float:
        # A sum of squares is at most the largest term times the sum.
        total = checks.as_count(window, "window") * self.bias + self.threshold
        return self._corner * (self.bias + self.threshold) * total

    @property
    @cached
    def _corner(self) -> float:
        """c, such that |ζ|² ≤ c times a weighted mean of the squared scores."""
        inverse = np.linalg.inv(self.whitening.scores)
        return float(
            min(abs(inverse.T @ inverse).sum(), len(inverse) * np.linalg.norm(inverse, 2) ** 2)
        )

    def quiet_support(self, gains: Array) -> tuple[Array, Array]:
        scores = self.whitening.scores
        own = np.linalg.solve(scores.T, gains)
        found = (cusum_support.of_values(abs(row), self.bias, self.threshold) for row in own)
        bounds, sizes = zip(*found, strict=True)
        return np.sum(bounds, axis=0), np.linalg.solve(scores, np.copysign(sizes, own))
