"""The law of the normalised residual ζ when there is no attack."""

from collections.abc import Iterator

import numpy as np

from reachsec.base.immutable import Immutable, cached
from reachsec.base.types import Array
from reachsec.models.observer import LuenbergerObserver
from reachsec.models.whitening import Whitening
from reachsec.numerics.lyapunov import solve_lyapunov
from reachsec.numerics.matrices import orbit, psd_factor

# ζ counts as white when its squared correlations, over all lags, sum to less than this.
WHITE = 1e-8


def model_whitening(observer: LuenbergerObserver) -> Whitening:
    """The whitening by the observer's own Σ."""
    return Whitening(
        observer.residual_covariance,
        "the observer's residual covariance Σ",
        "give every sensor some sensor_noise, or drop the redundant sensor",
    )


class AttackFreeResidual(Immutable):
    """The steady process ζ of an observer, which has mean 0 and covariance I."""

    def __init__(self, observer: LuenbergerObserver) -> None:
        plant, L = observer.plant, observer.gain
        whitening = model_whitening(observer)
        root, self._whitener = whitening.root, whitening.inverse
        self._observer = observer
        self._A, self._C = plant.F - L @ plant.C, self._whitener @ plant.C
        # The covariance of the next error with this ζ; the Kalman gain makes it zero.
        self._cross = plant.F @ observer.error_covariance @ self._C.T - L @ root

    @cached
    def is_white(self) -> bool:
        """Whether samples are independent."""
        squares = self._C @ solve_lyapunov(self._A, self._cross @ self._cross.T) @ self._C.T
        return bool(np.trace(squares) < WHITE)

    def autocovariance(self, lags: int) -> Array:
        """E[ζ(k + j) ζ(k)'] for j below `lags`, with j as the last axis."""
        later = np.einsum("in,njk->ikj", self._C, orbit(self._A, self._cross, lags))
        return np.dstack([np.eye(len(self._C)), later[..., :-1]])

    def samples(self, trials: int, rng: np.random.Generator) -> Iterator[Array]:
        """One sample after another, each as (sensor, trial), without end."""
        plant, m = self._observer.plant, len(self._C)
        while self.is_white:
            yield rng.standard_normal((m, trials))
        start, process, sensor = map(
            psd_factor, (self._observer.error_covariance, plant.process_noise, plant.sensor_noise)
        )
        step = np.block(
            [
                [self._C, np.zeros((m, process.shape[1])), self._whitener @ sensor],
                [self._A, process, -self._observer.gain @ sensor],
            ]
        )
        stacked, n = np.empty((step.shape[1], trials)), plant.nstates
        stacked[:n] = start @ rng.standard_normal((start.shape[1], trials))
        while True:
            rng.standard_normal(out=stacked[n:])
            result = step @ stacked
            stacked[:n] = result[m:]
            yield result[:m]
