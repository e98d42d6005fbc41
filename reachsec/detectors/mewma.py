"""The multivariate exponentially weighted moving average (MEWMA) detector.

It keeps the average ``g = λ ζ + (1 - λ) g⁻``, where g⁻ is the last one, and alarms when g leaves a
ball. Averaging shrinks the noise but not a steady offset, so it finds small offsets that last.

For a white residual, the false alarm rate is one over the *run length*, the mean number of samples
from rest to an alarm, which `mewma_run_length` computes. With a steady offset the direction of
g matters as well as its length, so the rate is simulated.
"""

import control
import numpy as np
import scipy.special
import scipy.stats
from numpy.typing import ArrayLike

from reachsec.base import checks
from reachsec.base.types import Array
from reachsec.detectors.detector import Detector
from reachsec.errors import ModelError
from reachsec.models.observer import LuenbergerObserver
from reachsec.numerics.run_length import mean_run_length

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
    def _steady_variance(self) -> float:
        """The steady variance of each entry of g, for a white residual."""
        return self.smoothing / (2 - self.smoothing)

    def initial_state(self) -> Array:
        return np.zeros(self.observer.plant.noutputs)

    def update(self, state: Array, zeta: Array) -> tuple[Array, Array]:
        average = self.smoothing * zeta + (1 - self.smoothing) * state
        return average, (average**2).sum(axis=0) / self._steady_variance

    def energy_budget(self, window: int) -> float:
        # |ζ| is largest when g swings from one side of its ball to the other.
        return checks.as_count(window, "window") * self.threshold / self._steady_variance

    def exact_alarm_rate(self, threshold: float) -> float | None:
        if self._offsets is not None or not self.residual_is_white:
            return None
        return 1 / mewma_run_length(self.observer.plant.noutputs, self.smoothing, threshold)

    def quiet_filter(self) -> control.StateSpace:
        # The input u is g over its standard deviation, so no alarm means |u|² ≤ threshold. The
        # state is the last input, and the output is ζ = (g - (1 - λ) g⁻) / λ.
        identity = np.eye(self.observer.plant.noutputs)
        A = np.zeros_like(identity)
        B = identity
        D = np.sqrt(self._steady_variance) / self.smoothing * identity
        C = (self.smoothing - 1) * D
        return control.ss(A, B, C, D, True, remove_useless_states=False)


def mewma_run_length(sensors: int, smoothing: float, threshold: float) -> float:
    """Return the mean number of samples until the average of white ζ leaves its ball, from g = 0.

    Measured in units of λ, each sample shrinks g by 1 - λ and adds a standard normal vector. So
    the next squared length has a noncentral chi-squared distribution that depends only on the
    present length. Gauss-Legendre quadrature over the length makes that a finite Markov chain.
    """
    radius = np.sqrt(threshold / (smoothing * (2 - smoothing)))
    # A step has a spread of about 1, which three nodes resolve. The upper limit bounds the time.
    node_count = int(np.clip(3 * radius, 40, 600))
    nodes, node_weights = scipy.special.roots_sh_legendre(node_count)

    # The chain's states are the length 0, where it starts and never returns, and then the nodes.
    next_lengths = radius * nodes
    lengths = np.r_[0, next_lengths]
    noncentralities = ((1 - smoothing) * lengths) ** 2
    density_of_squares = scipy.stats.ncx2.pdf(next_lengths**2, sensors, noncentralities[:, None])
    density_of_lengths = 2 * next_lengths * density_of_squares
    moves = np.zeros((node_count + 1, node_count + 1))
    moves[:, 1:] = density_of_lengths * (radius * node_weights)
    exits = scipy.stats.ncx2.sf(radius**2, sensors, noncentralities)
    return mean_run_length(moves, exits)
