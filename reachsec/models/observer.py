"""The Luenberger observer, and the usual ways to choose its gain."""

from typing import Self

import control
import numpy as np
from numpy.typing import ArrayLike

from reachsec.base import alignment, checks
from reachsec.base.immutable import Immutable, cached, once
from reachsec.base.labels import derived
from reachsec.base.types import EPS, Array, Labels
from reachsec.errors import InfeasibleError, ModelError, SolverError
from reachsec.logs.diagnosis import LAGS, ResidualDiagnosis
from reachsec.logs.filtering import Filter
from reachsec.logs.model_fit import warn_if_far
from reachsec.logs.noise_fit import require_readings
from reachsec.logs.reading import Log, LogLike
from reachsec.logs.screening import screened, warn_if_frozen
from reachsec.models.plant import Plant, plant_log
from reachsec.models.signals import OUTPUT
from reachsec.models.systems import state_space
from reachsec.models.whitening import Whitening
from reachsec.numerics.hinf import FrequencyResponse
from reachsec.numerics.lyapunov import entry_sizes, solve_lyapunov
from reachsec.numerics.matrices import correlation, format_eigenvalue, instability, orbit, symmetric
from reachsec.numerics.placement import has_poles, least_observable, place_poles
from reachsec.numerics.realisation import Realisation
from reachsec.numerics.riccati import (
    NoiseFactors,
    error_covariance,
    kalman_gain,
    residual_covariance,
)

# A mode whose Hautus singular value is below this is hidden from the sensors.
UNOBSERVABLE = 1e-7
# Σ is refused if rounding could have moved it by this share.
COVARIANCE_ERROR = 1e-5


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
        self.gain = alignment.matrix(gain, "gain", plant.axes.states, plant.axes.outputs)
        self.realised_gain = plant.realisation.coordinates.columns(self.gain)
        self._check_stability()

    def _check_stability(self) -> None:
        if problem := instability(np.linalg.eigvals(self._dynamics)):
            _require_detectable(self.plant)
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
        gain = _kalman_gain(plant.realisation, plant.realisation.noise)
        if gain is None:
            _require_detectable(plant)
            if _has_kalman_gain(plant):
                raise SolverError(
                    "the Kalman gain could not be verified in double precision: the plant is too "
                    "weakly observable, or too sensitive to rounding; sample it more slowly"
                )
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
        model = plant.realisation
        gain = place_poles(model.F, model.C, wanted)
        if gain is None:
            mode, seen = least_observable(model.F, model.C, np.linalg.eigvals(model.F))
            raise ModelError(
                f"the poles cannot be placed: the eigenvalue {format_eigenvalue(mode)} of F is "
                f"{'not' if seen < UNOBSERVABLE else 'too weakly'} observable; keep it among "
                "the poles, or use LuenbergerObserver.kalman"
            )
        gain = model.coordinates.restored(gain)
        if not model.coordinates.are_given:
            held = model.F - model.coordinates.columns(gain) @ model.C
            if not has_poles(held, wanted):
                raise SolverError(
                    "the poles cannot be placed: in the plant's coordinates, rounding the gain "
                    "moves them; sample the continuous model with Plant.from_continuous"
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
        gain = _kalman_gain(plant.realisation, plant.realisation.unit_noise)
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

    @property
    @cached
    def error_covariance(self) -> Array:
        """P, the steady attack-free covariance of the error e = x - x̂."""
        out = self.plant.realisation.coordinates.out
        return symmetric(out(out(self.realised_covariance).T))

    @property
    @cached
    def residual_covariance(self) -> Array:
        """Σ = C P C' + R₂, the steady attack-free covariance of the residual."""
        C, P = self.plant.realisation.C, self.realised_covariance
        covariance = residual_covariance(C, P, self.plant.realisation.noise)
        # To first order, rounding in P's equation reaches Σ through the observability Gramian.
        seen = C / np.sqrt(np.maximum(abs(covariance.diagonal()), np.finfo(float).tiny))[:, None]
        with np.errstate(all="ignore"):
            gramian = solve_lyapunov(self._dynamics.T, seen.T @ seen) if P.any() else 0 * P
            error = EPS * gramian.diagonal() @ entry_sizes(self._dynamics, P)
            added = (seen @ P @ seen.T) if P.any() else np.zeros((1, 1))
        if not (error < COVARIANCE_ERROR and np.linalg.eigvalsh(added)[0] > -COVARIANCE_ERROR):
            raise SolverError(
                "the residual covariance Σ cannot be verified: F - LC is too sensitive to "
                "rounding for double precision; use a gentler gain, or sample more slowly"
            )
        return covariance

    @property
    @cached
    def realised_covariance(self) -> Array:
        """P in the coordinates of the plant's realisation, as `realised_gain` is L.

        :meta private:
        """
        model = self.plant.realisation
        return error_covariance(model.F, model.C, self.realised_gain, model.noise)

    @property
    def _dynamics(self) -> Array:
        return self.plant.realisation.F - self.realised_gain @ self.plant.realisation.C

    @property
    @cached
    def hinf_norm(self) -> float:
        """The H-infinity gain from the noise (η, v) to the residual, rounded up by 1e-9."""
        return noise_response(self.plant.realisation, self.realised_gain).norm()

    def residuals(self, log: LogLike) -> Array:
        """Return the residual over a log, as (sensors, time), with NaN for a missing reading.

        The observer predicts through gaps. After a gap, and at the start, it allows for what it
        does not know yet, so that the residual shows no transient.

        Parameters
        ----------
        log : DataFrame, dict or control.TimeResponseData
            A column for each of the plant's inputs and outputs, by label, in absolute units if
            the plant has an operating point. A pandas or polars table may hold the time as its
            index or in a column. The result has its rows in order of time, without repeats.
        """
        return filtered(self, log)[1].T

    def diagnose(self, log: LogLike) -> ResidualDiagnosis:
        """Return how an attack-free log differs from the model, or from its noise, and what to do.

        Parameters
        ----------
        log : DataFrame, dict or control.TimeResponseData
            As for `residuals`.
        """
        table, levels = (
            filtered(self, log, for_a_fit=True)[0],
            self.plant.signals.levels(OUTPUT, "log"),
        )
        expected = self.autocovariance(LAGS + 1).diagonal().T
        return ResidualDiagnosis(observer_filter(self), table, levels, expected)

    def autocovariance(self, lags: int) -> Array:
        """Return the attack-free ``E[r(k + j) r(k)']``, as (sensors, sensors, j).

        Parameters
        ----------
        lags : int
            The number of lags j, starting from 0.
        """
        C, count = self.plant.realisation.C, checks.as_count(lags, "lags")
        later = np.einsum(
            "in,njk->ikj", C, orbit(self._dynamics, self.next_error_covariance, count)
        )
        return np.dstack([self.residual_covariance, later[..., :-1]])

    @property
    @cached
    def next_error_covariance(self) -> Array:
        """The covariance of the next realised error with this residual. Kalman's gain makes it 0.

        :meta private:
        """
        model, P = self.plant.realisation, self.realised_covariance
        process, sensor = model.noise
        return self._dynamics @ P @ model.C.T + (process - self.realised_gain @ sensor) @ sensor.T

    @property
    def whitening(self) -> Whitening:
        """The observer's own Σ with its roots.

        :meta private:
        """
        remedy = "give every sensor some sensor_noise, or drop the redundant sensor"
        return Whitening(self.residual_covariance, "the observer's residual covariance Σ", remedy)

    @property
    def sys(self) -> control.StateSpace:
        """The observer from (u, ȳ) to (x̂, r), all as deviations, with the plant's labels."""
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
        """The error dynamics from (η, v, δ) to (e, r), all of which are deviations."""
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


def observer_filter(observer: LuenbergerObserver) -> Filter:
    """The filter that is this observer wherever a log has no gaps."""
    model, L = observer.plant.realisation, observer.realised_gain
    return once(
        observer,
        "filter",
        lambda: Filter(model.F, model.G, model.C, model.D, L, observer.whitening.covariance),
    )


def filtered(
    observer: LuenbergerObserver, log: LogLike, for_a_fit: bool = False
) -> tuple[Log, Array]:
    """The log as read, or screened `for_a_fit`, and its residuals with time down the rows."""
    plant, model = observer.plant, observer_filter(observer)
    table = plant_log(plant, log)
    if for_a_fit:
        require_readings(table, 2, "a fit")
        table = screened(table, model)
    else:
        warn_if_frozen(table)
    record = model.record(table)
    residuals = model.residuals(record)[record.rows]
    warn_if_far(plant.realisation, table, residuals, plant.signals.has_operating_point)
    return table, residuals


def noise_response(model: Realisation, L: Array) -> FrequencyResponse:
    """The response from (η, v) to the residual, for a stabilising gain in the realisation."""
    process, sensor = model.unit_noise
    return FrequencyResponse(model.F - L @ model.C, process - L @ sensor, model.C, sensor)


def _kalman_gain(model: Realisation, noise: NoiseFactors) -> Array | None:
    gain = kalman_gain(model.F, model.C, noise)
    return None if gain is None else model.coordinates.restored(gain)


def _has_kalman_gain(plant: Plant) -> bool:
    """Whether theory is sure of one: every state and sensor has noise of its own."""
    covariances = plant.process_noise, plant.sensor_noise
    definite = (np.linalg.eigvalsh(correlation(R)[1])[0] > UNOBSERVABLE for R in covariances)
    return all(definite) and not plant.cross_covariance.any()


def _require_detectable(plant: Plant) -> None:
    F, C = plant.realisation.F, plant.realisation.C
    eigenvalues = np.linalg.eigvals(F)
    unstable = eigenvalues[abs(eigenvalues) > 1 - UNOBSERVABLE]
    if unstable.size:
        mode, seen = least_observable(F, C, unstable)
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
