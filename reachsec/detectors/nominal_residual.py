"""The law of the normalised residual ζ when there is no attack."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from reachsec.base.immutable import Immutable, cached
from reachsec.base.types import Array
from reachsec.models.observer import LuenbergerObserver
from reachsec.numerics.lyapunov import solve_lyapunov
from reachsec.numerics.matrices import psd_factor
from reachsec.numerics.riccati import NoiseFactors, error_covariance, kalman_gain

# ζ counts as white when its squared correlations, over all lags, sum to less than this.
WHITE = 1e-8


class InnovationForm(NamedTuple):
    """``x⁺ = A x + B ε`` and ``ζ = C x + D ε`` for white ε, and a factor of x's covariance."""

    A: Array
    B: Array
    C: Array
    D: Array
    start: Array


class AttackFreeResidual(Immutable):
    """The steady process ζ of an observer, which has mean 0 and covariance I."""

    def __init__(self, observer: LuenbergerObserver) -> None:
        model, L = observer.plant.realisation, observer.realised_gain
        self._observer, self._whitener = observer, observer.whitening.inverse
        self._A, self._C = model.F - L @ model.C, self._whitener @ model.C
        process, sensor = model.noise
        self._entry, self._direct = process - L @ sensor, self._whitener @ sensor

    @property
    @cached
    def is_white(self) -> bool:
        """Whether samples are independent."""
        cross = self._observer.next_error_covariance @ self._whitener.T
        squares = self._C @ solve_lyapunov(self._A, cross @ cross.T) @ self._C.T
        return bool(np.trace(squares) < WHITE)

    @property
    @cached
    def innovation_form(self) -> InnovationForm:
        """The process, driven by as few variables as it has sensors."""
        A, C, m = self._A, self._C, len(self._C)
        if self.is_white:
            return InnovationForm(
                np.zeros((0, 0)), np.zeros((0, m)), np.zeros((m, 0)), np.eye(m), np.zeros((0, 0))
            )
        noise = NoiseFactors(self._entry, self._direct)
        if (gain := kalman_gain(A, C, noise)) is None:
            return InnovationForm(
                A, self._entry, C, self._direct, psd_factor(self._observer.realised_covariance)
            )
        D = np.linalg.cholesky(
            C @ error_covariance(A, C, gain, noise) @ C.T + self._direct @ self._direct.T
        )
        B = gain @ D
        return InnovationForm(A, B, C, D, psd_factor(solve_lyapunov(A, B @ B.T)))

    def autocovariance(self, lags: int) -> Array:
        """E[ζ(k + j) ζ(k)'] for j below `lags`, with j as the last axis."""
        raw = self._observer.autocovariance(lags)
        return np.einsum("ai,ijk,bj->abk", self._whitener, raw, self._whitener, optimize=True)

    def samples(self, trials: int, rng: np.random.Generator) -> Iterator[Array]:
        """One sample after another, each as (sensor, trial), without end."""
        m, n = self._C.shape
        while self.is_white:
            yield rng.standard_normal((m, trials))
        start = psd_factor(self._observer.realised_covariance)
        step = np.block([[self._C, self._direct], [self._A, self._entry]])
        stacked = np.empty((step.shape[1], trials))
        stacked[:n] = start @ rng.standard_normal((start.shape[1], trials))
        while True:
            rng.standard_normal(out=stacked[n:])
            result = step @ stacked
            stacked[:n] = result[m:]
            yield result[:m]
