"""The Luenberger observer, and the usual ways to choose its gain."""

from typing import Self

import control
import numpy as np
from numpy.typing import ArrayLike

from reachsec.base import checks
from reachsec.base.immutable import Immutable, cached
from reachsec.base.labels import derived
from reachsec.base.types import Array, Labels
from reachsec.errors import InfeasibleError, ModelError, SolverError
from reachsec.models.plant import Plant
from reachsec.models.systems import state_space
from reachsec.numerics.hinf import FrequencyResponse
from reachsec.numerics.matrices import format_eigenvalue, instability, symmetric
from reachsec.numerics.placement import least_observable, place_poles
from reachsec.numerics.riccati import error_covariance, kalman_gain

# A mode whose Hautus singular value is below this is hidden from the sensors.
UNOBSERVABLE = 1e-7


class LuenbergerObserver(Immutable):
    """The observer ``x̂⁺ = F x̂ + G u + L r``, with the residual ``r = ȳ - C x̂ - D u``.

    Parameters
    ----------
    plant : Plant
        The plant to observe.
    gain : array_like
        L, of shape (states, sensors). It must make F - LC stable.

    Attributes
    ----------
    plant : Plant
        The plant that is observed.
    gain : ndarray
        L.
    """

    def __init__(self, plant: Plant, gain: ArrayLike) -> None:
        self.plant = checks.as_instance(plant, "plant", Plant)
        self.gain = checks.as_matrix(gain, "gain", plant.nstates, plant.noutputs)
        if problem := instability(np.linalg.eigvals(plant.F - self.gain @ plant.C)):
            _require_detectable(plant)
            raise ModelError(
                f"gain leaves F - LC unstable, with {problem}; "
                "LuenbergerObserver.kalman, .place and .hinf give stable gains"
            )

    @classmethod
    def kalman(cls, plant: Plant) -> Self:
        """Build the steady Kalman predictor, whose residual is white.

        Parameters
        ----------
        plant : Plant
            A detectable plant.
        """
        checks.as_instance(plant, "plant", Plant)
        gain = kalman_gain(plant.F, plant.C, plant.process_noise, plant.sensor_noise)
        if gain is None:
            _require_detectable(plant)
            raise ModelError(
                "the plant has no stable Kalman gain: process_noise must excite every mode on "
                "the unit circle, and the residual covariance must not be singular; add noise"
            )
        return cls(plant, gain)

    @classmethod
    def place(cls, plant: Plant, poles: ArrayLike) -> Self:
        """Build the observer whose error dynamics F - LC have the given poles.

        Parameters
        ----------
        plant : Plant
            The plant to observe.
        poles : array_like
            One for each state, inside the unit circle, complex ones in conjugate pairs.
            They may repeat.
        """
        checks.as_instance(plant, "plant", Plant)
        wanted = _as_poles(poles, plant.nstates)
        gain = place_poles(plant.F, plant.C, wanted)
        if gain is None:
            mode, seen = least_observable(plant.F, plant.C, np.linalg.eigvals(plant.F))
            raise ModelError(
                f"the poles cannot be placed: the eigenvalue {format_eigenvalue(mode)} of F is "
                f"{'not' if seen < UNOBSERVABLE else 'too weakly'} observable; keep it among "
                "the poles, or use LuenbergerObserver.kalman"
            )
        return cls(plant, gain)

    @classmethod
    def hinf(cls, plant: Plant, gamma: float | None = None) -> Self:
        """Build the observer of least H-infinity gain from the noise to the residual.

        This is Proposition 2, solved exactly: the Kalman gain for unit noise attains the
        least gamma, and so meets every feasible one.

        Parameters
        ----------
        plant : Plant
            A detectable plant.
        gamma : float, optional
            The gain to keep. None asks for the least.

        Raises
        ------
        InfeasibleError
            If `gamma` is below the least feasible value, which the message gives.
        """
        checks.as_instance(plant, "plant", Plant)
        limit = np.inf if gamma is None else checks.as_positive(gamma, "gamma")
        gain = kalman_gain(plant.F, plant.C, np.eye(plant.nstates), np.eye(plant.noutputs))
        if gain is None:
            _require_detectable(plant)
            raise SolverError("the H-infinity Riccati equation was not solved; rescale the states")
        observer = cls(plant, gain)
        if gamma is not None and observer.hinf_norm > limit:
            raise InfeasibleError(
                f"no observer keeps gamma={limit:.10g}: the least feasible gamma is "
                f"{observer.hinf_norm * (1 + 1e-9):.10g}"
            )
        return observer

    @cached
    def error_covariance(self) -> Array:
        """P, the steady attack-free covariance of the error e = x - x̂."""
        plant = self.plant
        return error_covariance(
            plant.F, plant.C, self.gain, plant.process_noise, plant.sensor_noise
        )

    @cached
    def residual_covariance(self) -> Array:
        """Σ = C P C' + R₂, the steady attack-free covariance of the residual."""
        C = self.plant.C
        return symmetric(C @ self.error_covariance @ C.T) + self.plant.sensor_noise

    @cached
    def hinf_norm(self) -> float:
        """The H-infinity gain from the noise (η, v) to the residual, rounded up by 1e-9."""
        return noise_response(self.plant, self.gain).norm()

    @property
    def sys(self) -> control.StateSpace:
        """The observer from (u, ȳ) to (x̂, r). Its inputs carry the plant's labels."""
        plant, L = self.plant, self.gain
        n, m = L.shape
        estimates = self._named("xhat")
        matrices = [
            plant.F - L @ plant.C,
            np.hstack([plant.G - L @ plant.D, L]),
            np.vstack([np.eye(n), -plant.C]),
            np.block([[np.zeros((n, plant.ninputs + m))], [-plant.D, np.eye(m)]]),
        ]
        inputs = plant.input_labels + plant.output_labels
        outputs = estimates + self._named("r", sensors=True)
        return state_space(matrices, plant.dt, "observer", inputs, outputs, estimates)

    @property
    def error_sys(self) -> control.StateSpace:
        """The error dynamics from (η, v, δ) to (e, r)."""
        plant, L = self.plant, self.gain
        n, m = L.shape
        errors = self._named("e")
        matrices = [
            plant.F - L @ plant.C,
            np.hstack([-L, np.eye(n), -L]),
            np.vstack([np.eye(n), plant.C]),
            np.block([[np.zeros((n, n + 2 * m))], [np.eye(m), np.zeros((m, n)), np.eye(m)]]),
        ]
        eta, delta, residuals = (self._named(name, sensors=True) for name in ("eta", "delta", "r"))
        inputs = eta + self._named("v") + delta
        return state_space(matrices, plant.dt, "error", inputs, errors + residuals, errors)

    def _named(self, prefix: str, sensors: bool = False) -> Labels:
        labels = self.plant.output_labels if sensors else self.plant.state_labels
        return derived(prefix, tuple(labels))

    def __repr__(self) -> str:
        gain = np.array2string(self.gain, precision=4, threshold=12, edgeitems=1, separator=", ")
        return f"<{type(self).__name__}: gain={' '.join(gain.split())}>"


def noise_response(plant: Plant, L: Array) -> FrequencyResponse:
    """The response from (η, v) to the residual, for a stabilising gain."""
    n, m = L.shape
    B = np.hstack([-L, np.eye(n)])
    return FrequencyResponse(plant.F - L @ plant.C, B, plant.C, np.eye(m, m + n))


def _require_detectable(plant: Plant) -> None:
    eigenvalues = np.linalg.eigvals(plant.F)
    unstable = eigenvalues[abs(eigenvalues) > 1 - UNOBSERVABLE]
    if unstable.size:
        mode, seen = least_observable(plant.F, plant.C, unstable)
        if seen < UNOBSERVABLE:
            raise ModelError(
                f"(F, C) is not detectable: no sensor sees the eigenvalue "
                f"{format_eigenvalue(mode)}, so no gain is stable; add a sensor that does"
            )


def _as_poles(poles: ArrayLike, count: int) -> Array:
    try:
        values = np.asarray(poles, dtype=complex)
    except (TypeError, ValueError, OverflowError):
        raise ModelError(f"poles must be {count} numbers, got {poles!r:.60}") from None
    real, imaginary = (checks.as_vector(p, "poles", count) for p in (values.real, values.imag))
    values = real + 1j * np.where(abs(imaginary) < 1e-12, 0, imaginary)
    if problem := instability(values):
        raise ModelError(
            f"poles must lie inside the unit circle, but would give F - LC {problem}; "
            "for a continuous pole s, pass exp(s * dt)"
        )
    upper, lower = values[values.imag > 0], values[values.imag < 0].conj()
    if len(upper) != len(lower) or not np.allclose(np.sort(upper), np.sort(lower)):
        raise ModelError(f"complex poles must come in conjugate pairs, got {values}")
    return np.r_[values[values.imag == 0], upper, upper.conj()]
