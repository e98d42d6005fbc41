"""The normalised residual ζ as a random process, when there is no attack.

Without an attack, the observer's error e and the normalised residual ζ = Σ^(-1/2) r follow

    e⁺ = (F - L C) e + (process noise) - L (sensor noise),
    ζ  = Σ^(-1/2) (C e + sensor noise).

In the steady state each sample of ζ is Gaussian, with mean 0 and covariance I. The samples are
independent (ζ is *white*) for the Kalman gain, but are correlated for most other gains. A detector
with memory then alarms at another rate, so tuning needs the whole process and not just one sample.

A steady disturbance without a meter adds a constant *offset* to ζ, and leaves the rest as it is.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from reachsec.base.immutable import Immutable, cached
from reachsec.base.types import Array
from reachsec.models.observer import LuenbergerObserver
from reachsec.numerics.lyapunov import solve_lyapunov
from reachsec.numerics.matrices import psd_factor
from reachsec.numerics.riccati import NoiseFactors, error_covariance, kalman_gain


class InnovationForm(NamedTuple):
    """The system ``x⁺ = A x + B ε`` and ``ζ = C x + D ε``, for white, standard normal ε.

    The steady covariance of x is ``state_factor @ state_factor.T``.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    state_factor: Array


# ζ counts as white when its squared correlations, over all lags, sum to less than this.
WHITENESS_TOLERANCE = 1e-8


class AttackFreeResidual(Immutable):
    """The steady process ζ of an observer, normalised by the observer's own Σ.

    It is held as ``e⁺ = A e + B w`` and ``ζ = C e + D w``. Here e is the error in the coordinates
    of the plant's realisation, and w is the standard normal vector behind both noises. The
    `offset`, as (sensors,), is added to its samples. Every other member describes ζ less that.
    """

    def __init__(self, observer: LuenbergerObserver, offset: Array | None = None) -> None:
        model = observer.plant.realisation
        L = observer.realised_gain
        process_factor, sensor_factor = model.noise
        self._observer = observer
        self._whitener = observer.whitening.inverse
        self._A = model.F - L @ model.C
        self._B = process_factor - L @ sensor_factor
        self._C = self._whitener @ model.C
        self._D = self._whitener @ sensor_factor
        self.offset = np.zeros(len(self._C)) if offset is None else offset

    @property
    def noncentrality(self) -> float:
        """The squared length of the offset."""
        return float(self.offset @ self.offset)

    @property
    @cached
    def is_white(self) -> bool:
        """Whether the samples of ζ are independent."""
        # With M the covariance of the next error with ζ, the correlation at lag j is C Aʲ⁻¹ M.
        # One Lyapunov equation sums the squares of all of them.
        M = self._observer.next_error_covariance @ self._whitener.T
        squared_correlations = self._C @ solve_lyapunov(self._A, M @ M.T) @ self._C.T
        return bool(np.trace(squared_correlations) < WHITENESS_TOLERANCE)

    @property
    @cached
    def innovation_form(self) -> InnovationForm:
        """The same process, driven by only as many random variables as there are sensors.

        They are the innovations of the Kalman filter that predicts ζ. If no such filter is found,
        the process keeps all of its noise inputs.
        """
        A = self._A
        C = self._C
        m = len(C)
        if self.is_white:
            empty = np.zeros((0, 0))
            return InnovationForm(empty, np.zeros((0, m)), np.zeros((m, 0)), np.eye(m), empty)

        noise = NoiseFactors(self._B, self._D)
        K = kalman_gain(A, C, noise)
        if K is None:
            error_factor = psd_factor(self._observer.realised_covariance)
            return InnovationForm(A, self._B, C, self._D, error_factor)

        P = error_covariance(A, C, K, noise)
        innovation_covariance = C @ P @ C.T + self._D @ self._D.T
        D = np.linalg.cholesky(innovation_covariance)
        B = K @ D
        state_covariance = solve_lyapunov(A, B @ B.T)
        return InnovationForm(A, B, C, D, psd_factor(state_covariance))

    def autocovariance(self, lags: int) -> Array:
        """Return ``E[ζ(k + j) ζ(k)']`` for each lag j below `lags`, as (sensor, sensor, j)."""
        of_residual = self._observer.autocovariance(lags)
        whitener = self._whitener
        return np.einsum("ai,ijk,bj->abk", whitener, of_residual, whitener, optimize=True)

    def samples(self, trials: int, rng: np.random.Generator) -> Iterator[Array]:
        """Yield one sample of ζ after another without end, each as (sensor, trial).

        The trials are independent, and each starts in the steady state.
        """
        return self.with_offset(self.centred_samples(trials, rng))

    def with_offset(self, centred: Iterator[Array]) -> Iterator[Array]:
        """Return samples, each as (sensor, trial), with the offset added."""
        if not self.offset.any():
            return centred
        return (zeta + self.offset[:, None] for zeta in centred)

    def centred_samples(self, trials: int, rng: np.random.Generator) -> Iterator[Array]:
        """Yield the `samples` without their offset."""
        m, n = self._C.shape
        if self.is_white:
            while True:
                yield rng.standard_normal((m, trials))

        # One product takes (e, w) to (ζ, e⁺), and the noise is drawn straight into its operand.
        system = np.block([[self._C, self._D], [self._A, self._B]])
        error_and_noise = np.empty((system.shape[1], trials))
        error_factor = psd_factor(self._observer.realised_covariance)
        error_and_noise[:n] = error_factor @ rng.standard_normal((error_factor.shape[1], trials))
        while True:
            rng.standard_normal(out=error_and_noise[n:])
            zeta_and_error = system @ error_and_noise
            error_and_noise[:n] = zeta_and_error[m:]
            yield zeta_and_error[:m]
