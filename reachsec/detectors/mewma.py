"""The multivariate exponentially weighted moving average detector."""

import control
import numpy as np
from numpy.typing import ArrayLike

from reachsec.base import checks
from reachsec.base.types import Array
from reachsec.detectors.detector import Detector
from reachsec.errors import ModelError
from reachsec.models.observer import LuenbergerObserver
from reachsec.numerics.run_length import mewma_run_length

# Below this the run length needs a finer quadrature than is quick.
LEAST_SMOOTHING = 1e-4


class MewmaDetector(Detector):
    """Alarms when the average ``g = λ ζ + (1 - λ) g`` is too long, and then restarts.

    The statistic is ``|g|² (2 - λ) / λ``, which is chi-squared for a white residual.

    Parameters
    ----------
    observer, false_alarm_rate, threshold, residual_covariance
        As for `Detector`.
    smoothing : float
        λ, from 0.0001 to 1. At 1 this is the chi-squared detector.
    """

    restarts = True

    def __init__(
        self,
        observer: LuenbergerObserver,
        false_alarm_rate: float | None = None,
        *,
        smoothing: float,
        threshold: float | None = None,
        residual_covariance: ArrayLike | None = None,
    ) -> None:
        super().__init__(
            observer, false_alarm_rate, threshold=threshold, residual_covariance=residual_covariance
        )
        self.smoothing = checks.as_number(smoothing, "smoothing")
        if not LEAST_SMOOTHING <= self.smoothing <= 1:
            raise ModelError(
                f"smoothing must be from {LEAST_SMOOTHING:g} to 1, got {self.smoothing:g}"
            )
        self.threshold  # noqa: B018 - a rate that cannot be reached is refused now

    @property
    def _variance(self) -> float:
        """The steady variance of g for a white residual."""
        return self.smoothing / (2 - self.smoothing)

    def initial_state(self) -> Array:
        return np.zeros(self.observer.plant.noutputs)

    def update(self, state: Array, zeta: Array) -> tuple[Array, Array]:
        average = self.smoothing * zeta + (1 - self.smoothing) * state
        return average, (average**2).sum(0) / self._variance

    def energy_budget(self, window: int) -> float:
        # |ζ| is largest when g swings from one side of its ball to the other.
        return checks.as_count(window, "window") * self.threshold / self._variance

    def exact_alarm_rate(self, threshold: float) -> float | None:
        if not self.residual_is_white:
            return None
        return 1 / mewma_run_length(self.observer.plant.noutputs, self.smoothing, threshold)

    def quiet_filter(self) -> control.StateSpace:
        # The input is g over its standard deviation, and ζ = (g - (1 - λ) g⁻) / λ.
        identity = np.eye(self.observer.plant.noutputs)
        gain = np.sqrt(self._variance) / self.smoothing * identity
        matrices = 0 * identity, identity, (self.smoothing - 1) * gain, gain
        return control.ss(*matrices, True, remove_useless_states=False)
