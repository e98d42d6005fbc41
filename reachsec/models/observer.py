"""The Luenberger observer: the usual ways to choose its gain, and its residual without an attack.

    x̂⁺ = F x̂ + G u + L r,    r = ȳ - C x̂ - D u

The readings ȳ are the plant's outputs with the sensor noise η, and with whatever δ an attacker
adds. Without an attack, the error e = x - x̂ and the residual obey

    e⁺ = (F - LC) e + v - L η,    r = C e + η.

A Lyapunov equation then gives the error's steady covariance P, and with it the residual's, Σ, to
which detectors are tuned. The gain L may be Kalman's, may place the poles of F - LC, or may give
the least H-infinity gain from the noise to the residual.

Public matrices are in the user's coordinates. Those that are called *realised* are in the
coordinates of the plant's realisation, in which everything is computed.
"""

import contextlib
from numbers import Real
from typing import NamedTuple, Self

import control
import numpy as np
from numpy.typing import ArrayLike

from reachsec.base import alignment, checks
from reachsec.base.immutable import Immutable, cached
from reachsec.base.labels import derived_labels
from reachsec.base.types import EPS, Array
from reachsec.errors import InfeasibleError, ModelError, SolverError
from reachsec.logs.beyond_model import Comparison, Expectation, memory_lags
from reachsec.logs.diagnosis import FEWEST_SAMPLES, ResidualDiagnosis
from reachsec.logs.filtering import Filter
from reachsec.logs.model_fit import warn_if_far
from reachsec.logs.noise_fit import require_readings
from reachsec.logs.reading import Log, LogLike, LogOrRuns
from reachsec.logs.run_lists import require_one_run
from reachsec.logs.screening import screen_log, warn_if_frozen
from reachsec.logs.sparse_columns import warn_if_sparse
from reachsec.models.plant import Plant, plant_log
from reachsec.models.plant_logs import known_model, unlogged_inputs
from reachsec.models.signals import OUTPUT
from reachsec.models.systems import state_space
from reachsec.models.whitening import Whitening
from reachsec.numerics.hinf import FrequencyResponse
from reachsec.numerics.lyapunov import entry_sizes, solve_lyapunov
from reachsec.numerics.matrices import (
    correlation,
    format_eigenvalue,
    instability,
    is_stable,
    orbit,
    symmetric,
)
from reachsec.numerics.placement import has_poles, least_observable, place_poles
from reachsec.numerics.realisation import Realisation
from reachsec.numerics.riccati import (
    NoiseFactors,
    error_covariance,
    kalman_gain,
    residual_covariance,
)

# A mode is hidden from the sensors if the least singular value of its Hautus matrix is below this.
UNOBSERVABLE = 1e-7


class LuenbergerObserver(Immutable):
    """The observer ``x̂⁺ = F x̂ + G u + L r``, with the residual ``r = ȳ - C x̂ - D u``.

    Its u holds the commands and the meters. It takes a disturbance without a meter to be at the
    operating point. The covariances and `hinf_norm` are those of the noise alone.

    Parameters
    ----------
    plant : Plant
        The plant to observe.
    gain : array_like
        L, of shape (states, sensors). It must make F - LC stable. The number 0 gives a copy of the
        model, whatever its size.

    Attributes
    ----------
    plant : Plant
        The plant that is observed.
    gain : ndarray
        L.
    """

    def __init__(self, plant: Plant, gain: ArrayLike) -> None:
        self.plant = checks.as_instance(plant, "plant", Plant)
        if isinstance(gain, Real) and not isinstance(gain, bool) and gain == 0:
            gain = np.zeros((plant.nstates, plant.noutputs))
        self.gain = alignment.matrix(gain, "gain", plant.axes.states, plant.axes.outputs)
        self.realised_gain = plant.realisation.coordinates.columns(self.gain)

        problem = instability(np.linalg.eigvals(self._dynamics))
        if problem:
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
            if _must_have_kalman_gain(plant):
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
            They may repeat. The states that hold a dead time need none: they are known inputs, so
            their poles are 0.
        """
        checks.as_instance(plant, "plant", Plant)
        wanted, is_placed = _poles_to_place(poles, plant)
        model = plant.realisation
        F = model.F[np.ix_(is_placed, is_placed)]
        C = model.C[:, is_placed]
        placed_gain = place_poles(F, C, wanted)
        if placed_gain is None:
            mode, observability = least_observable(F, C, np.linalg.eigvals(F))
            degree = "not" if observability < UNOBSERVABLE else "too weakly"
            raise ModelError(
                f"the poles cannot be placed: the eigenvalue {format_eigenvalue(mode)} of F is "
                f"{degree} observable; keep it among the poles, or use LuenbergerObserver.kalman"
            )

        realised_gain = np.zeros(model.C.T.shape)
        realised_gain[is_placed] = placed_gain
        gain = model.coordinates.restored(realised_gain)
        if not model.coordinates.are_given:
            # The observer keeps its gain in the user's coordinates, where it has been rounded.
            rounded_gain = model.coordinates.columns(gain)
            if not has_poles(F - rounded_gain[is_placed] @ C, wanted):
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
        # With x = T z for the realised state z, this is T P T'.
        coordinates = self.plant.realisation.coordinates
        TP = coordinates.out(self.realised_covariance)
        return symmetric(coordinates.out(TP.T))

    @property
    @cached
    def residual_covariance(self) -> Array:
        """Σ = C P C' + R₂, the steady attack-free covariance of the residual."""
        model = self.plant.realisation
        P = self.realised_covariance
        covariance = residual_covariance(model.C, P, model.noise)
        if not _is_accurate(covariance, P, self._dynamics, model.C):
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
        """F - LC, in the coordinates of the plant's realisation."""
        model = self.plant.realisation
        return model.F - self.realised_gain @ model.C

    @property
    @cached
    def hinf_norm(self) -> float:
        """The H-infinity gain from the noise (η, v) to the residual, rounded up by 1e-9."""
        return noise_response(self.plant.realisation, self.realised_gain).norm()

    def residuals(self, log: LogLike) -> Array:
        """Return the residual over a log, as (sensors, time), with NaN for a missing reading.

        The observer predicts through gaps. After a gap, and at the start, it allows for what it
        does not know yet, so that the residual shows no transient. A row's residual does not
        depend on later rows.

        Parameters
        ----------
        log : DataFrame, dict or control.TimeResponseData
            A column for each command, meter and reading, by label, in absolute units if the plant
            has an operating point. An unmeasured disturbance is never read. A pandas or polars
            table may hold the time as its index or in a column. The result has its rows in order
            of time, without repeats.
        """
        require_one_run(log, "residuals")
        return filter_log(self, log).residuals.T

    def diagnose(self, log: LogOrRuns) -> ResidualDiagnosis:
        """Return how an attack-free log differs from the model, or from its noise, and what to do.

        The advice allows for what the unmeasured disturbances can do within their ranges. A
        warning says when the log is far beyond what those and the noise allow.

        Parameters
        ----------
        log : DataFrame, dict or control.TimeResponseData, or a list of them
            As for `residuals`. A list holds separate runs, each with its own start.
        """
        filtered = filter_log(self, log, for_a_fit=True, cut_at_jumps=True)
        require_readings(filtered.table, FEWEST_SAMPLES, "a diagnosis")
        comparison = Comparison(expectation(self), filtered.table, filtered.residuals)
        if not filtered.is_far:
            comparison.warn_if_beyond("no verdict on the model covers this plant")
        return ResidualDiagnosis(comparison, self.plant.signals.levels(OUTPUT, "log"))

    def autocovariance(self, lags: int) -> Array:
        """Return the attack-free ``E[r(k + j) r(k)']``, as (sensors, sensors, j).

        Parameters
        ----------
        lags : int
            The number of lags j, starting from 0.
        """
        count = checks.as_count(lags, "lags")
        # At a lag j ≥ 1 it is C (F - LC)^(j - 1) E[e(k + 1) r(k)'].
        error_terms = orbit(self._dynamics, self.next_error_covariance, count)
        from_lag_one = np.einsum("in,njk->ikj", self.plant.realisation.C, error_terms)
        return np.dstack([self.residual_covariance, from_lag_one[..., :-1]])

    @property
    @cached
    def next_error_covariance(self) -> Array:
        """``E[e(k + 1) r(k)']`` for the realised error, of shape (states, sensors).

        Kalman's gain makes it 0, which is why that observer's residual is white.

        :meta private:
        """
        model = self.plant.realisation
        process, sensor = model.noise
        through_error = self._dynamics @ self.realised_covariance @ model.C.T
        through_noise = (process - self.realised_gain @ sensor) @ sensor.T
        return through_error + through_noise

    @property
    def whitening(self) -> Whitening:
        """The observer's own Σ with its roots.

        :meta private:
        """
        remedy = "give every sensor some sensor_noise, or drop the redundant sensor"
        return Whitening(self.residual_covariance, "the observer's residual covariance Σ", remedy)

    @property
    def sys(self) -> control.StateSpace:
        """The observer from (u, ȳ) to (x̂, r), all as deviations, with the plant's labels.

        Its u holds the commands and the meters, and no disturbance that has no meter.
        """
        plant = self.plant
        known_G = plant.G[:, plant.signals.is_known]
        known_D = plant.D[:, plant.signals.is_known]
        L = self.gain
        n, m = L.shape
        A = plant.F - L @ plant.C
        B = np.hstack([known_G - L @ known_D, L])
        C = np.vstack([np.eye(n), -plant.C])
        D_of_estimate = np.zeros(B.shape)
        D_of_residual = np.hstack([-known_D, np.eye(m)])
        D = np.vstack([D_of_estimate, D_of_residual])

        estimates = derived_labels("xhat", plant.axes.states.labels)
        inputs = plant.signals.known_inputs.labels + plant.axes.outputs.labels
        outputs = estimates + derived_labels("r", plant.axes.outputs.labels)
        return state_space([A, B, C, D], plant.dt, "observer", inputs, outputs, estimates)

    @property
    def error_sys(self) -> control.StateSpace:
        """The error dynamics from (η, v, δ) to (e, r), all of which are deviations.

        A disturbance d without a meter enters as v = E d and η = H d, where E and H are its columns
        of G and D. So does what a meter shows too little.
        """
        plant = self.plant
        L = self.gain
        n, m = L.shape
        A = plant.F - L @ plant.C
        B = np.hstack([-L, np.eye(n), -L])
        C = np.vstack([np.eye(n), plant.C])
        D_of_error = np.zeros((n, m + n + m))
        D_of_residual = np.hstack([np.eye(m), np.zeros((m, n)), np.eye(m)])
        D = np.vstack([D_of_error, D_of_residual])

        states = plant.axes.states.labels
        sensors = plant.axes.outputs.labels
        errors = derived_labels("e", states)
        inputs = (
            derived_labels("eta", sensors)
            + derived_labels("v", states)
            + derived_labels("delta", sensors)
        )
        outputs = errors + derived_labels("r", sensors)
        return state_space([A, B, C, D], plant.dt, "error", inputs, outputs, errors)

    def __repr__(self) -> str:
        gain = np.array2string(self.gain, precision=4, threshold=12, edgeitems=1, separator=", ")
        on_one_line = " ".join(gain.split())
        return f"<{type(self).__name__}: gain={on_one_line}>"


# Running the observer over a log


@cached
def observer_filter(observer: LuenbergerObserver) -> Filter:
    """Return the filter for logs that equals this observer wherever a log has no gaps."""
    model = known_model(observer.plant.signals, observer.plant.realisation)
    covariance = observer.whitening.covariance
    return Filter(model.F, model.G, model.C, model.D, observer.realised_gain, covariance)


def expectation(observer: LuenbergerObserver, sensors: Array | slice = slice(None)) -> Expectation:
    """Return what an observer expects of some `sensors`, which must include all that it uses."""
    plant = observer.plant
    model = known_model(plant.signals, plant.realisation)
    covariance = observer.residual_covariance[sensors][:, sensors]
    L = observer.realised_gain[:, sensors]
    log_filter = Filter(model.F, model.G, model.C[sensors], model.D[sensors], L, covariance)

    lags = memory_lags(plant.nstates, plant.noutputs)
    residuals = observer.autocovariance(lags).diagonal().T[sensors]
    misses = None
    if is_stable(model.F):
        # A mode may be so near the unit circle that its variance cannot be verified.
        with contextlib.suppress(SolverError):
            copy = LuenbergerObserver(plant, 0)
            misses = copy.autocovariance(lags).diagonal().T[sensors]
    unlogged = unlogged_inputs(plant.signals, plant.realisation)
    unlogged = unlogged._replace(H=unlogged.H[sensors])
    return Expectation(
        log_filter, residuals, misses, unlogged, plant.is_identified, plant.has_margin
    )


class FilteredLog(NamedTuple):
    """A log as deviations, and its residuals as (rows, sensors) with NaN for a missing reading.

    `is_unsure`, as (rows,), marks where the observer knew too little for them to show an attack.
    `is_far` says that a warning has already put the readings far from the model.
    """

    table: Log
    residuals: Array
    is_unsure: Array
    is_far: bool


def filter_log(
    observer: LuenbergerObserver,
    log: LogOrRuns,
    for_a_fit: bool = False,
    cut_at_jumps: bool = False,
) -> FilteredLog:
    """Read a user's log, run the observer over it, and return the log with its residuals.

    If the log is `for_a_fit`, glitches and stuck or interpolated readings are left out first, as
    they would distort the fit. Otherwise every reading counts, and no row affects the residual of
    an earlier one. It warns if the readings sit far from the model, which suggests a wrong
    operating point. That of an identified model was measured, so a fit does not blame it.
    `cut_at_jumps` is as for `screen_log`.
    """
    plant = observer.plant
    log_filter = observer_filter(observer)
    table = plant_log(plant, log)
    warn_if_sparse(table)
    if for_a_fit:
        require_readings(table, 2, "a fit")
        table = screen_log(table, log_filter, cut_at_jumps=cut_at_jumps)
    else:
        warn_if_frozen(table)

    # The record also has the samples that the log skips, which are dropped again afterwards.
    record = log_filter.record(table, hindsight=for_a_fit)
    filtered = log_filter.residuals(record)
    residuals = filtered.values[record.rows]
    unlogged = unlogged_inputs(plant.signals, plant.realisation)
    is_far = False
    if not (for_a_fit and plant.is_identified):
        is_placed = plant.signals.has_operating_point
        is_far = warn_if_far(log_filter, table, residuals, is_placed, unlogged)
    return FilteredLog(table, residuals, filtered.is_unsure[record.rows], is_far)


# The residual's response to noise


def noise_response(model: Realisation, L: Array) -> FrequencyResponse:
    """Return the frequency response from the noise (η, v) to the residual.

    L is a stabilising gain of shape (states, sensors), in the coordinates of the realisation. The
    noise is in the user's coordinates, and is not weighted by its covariance.
    """
    process, sensor = model.unit_noise
    return FrequencyResponse(model.F - L @ model.C, process - L @ sensor, model.C, sensor)


# Σ is refused if rounding could have moved it by this share.
COVARIANCE_ERROR = 1e-5


def _is_accurate(covariance: Array, P: Array, A: Array, C: Array) -> bool:
    """Return whether Σ = C P C' + R₂ can be trusted, where P solves a Lyapunov equation in A."""
    if not P.any():
        return True
    # Each sensor is measured in standard deviations of its residual, so that errors are shares.
    variances = np.maximum(abs(covariance.diagonal()), np.finfo(float).tiny)
    scaled_C = C / np.sqrt(variances)[:, None]
    with np.errstate(all="ignore"):
        # To first order, rounding in P's equation reaches Σ through the observability Gramian.
        gramian = solve_lyapunov(A.T, scaled_C.T @ scaled_C)
        rounding_error = EPS * gramian.diagonal() @ entry_sizes(A, P)
        part_from_P = scaled_C @ P @ scaled_C.T
    if not rounding_error < COVARIANCE_ERROR:  # This refuses NaN too.
        return False
    # C P C' is a covariance, so a negative eigenvalue of it is all rounding.
    return bool(np.linalg.eigvalsh(part_from_P).min() > -COVARIANCE_ERROR)


# Choosing a gain


def _kalman_gain(model: Realisation, noise: NoiseFactors) -> Array | None:
    """Return the Kalman gain for some noise in the user's coordinates, or None if none is found."""
    realised_gain = kalman_gain(model.F, model.C, noise)
    if realised_gain is None:
        return None
    return model.coordinates.restored(realised_gain)


def _must_have_kalman_gain(plant: Plant) -> bool:
    """Return whether every state and sensor has noise of its own.

    Theory then promises a Kalman gain for a detectable plant, so a failure is down to rounding.
    """
    if plant.cross_covariance.any():
        return False
    return _is_definite(plant.process_noise) and _is_definite(plant.sensor_noise)


def _is_definite(covariance: Array) -> bool:
    _, correlations = correlation(covariance)
    return bool(np.linalg.eigvalsh(correlations).min() > UNOBSERVABLE)


def _require_detectable(plant: Plant) -> None:
    """Refuse a plant with a mode that does not decay, and that no sensor sees."""
    model = plant.realisation
    eigenvalues = np.linalg.eigvals(model.F)
    unstable = eigenvalues[abs(eigenvalues) > 1 - UNOBSERVABLE]
    if not unstable.size:
        return
    mode, observability = least_observable(model.F, model.C, unstable)
    if observability < UNOBSERVABLE:
        raise ModelError(
            "(F, C) is not detectable: no sensor sees the eigenvalue "
            f"{format_eigenvalue(mode)}, so no gain is stable; add a sensor that does"
        )


def _poles_to_place(poles: ArrayLike, plant: Plant) -> tuple[Array, Array]:
    """Check a user's poles, and return those to place, with a mask of the states that get a gain.

    The delay states get none if their poles are left out or are zeros. A chain of them is far too
    sensitive to rounding for its poles to be placed where they already are.
    """
    is_own = plant.delays.is_own
    own_count = int(is_own.sum())
    try:
        given = np.asarray(poles, dtype=complex)
    except (TypeError, ValueError, OverflowError):
        raise ModelError(f"poles must be {own_count} numbers, got {poles!r:.60}") from None
    if is_own.all() or given.size != plant.nstates:
        return _as_poles(given, own_count), is_own

    wanted = _as_poles(given, plant.nstates)
    delay_count = plant.nstates - own_count
    zeros = np.flatnonzero(wanted == 0)
    if len(zeros) < delay_count:
        return wanted, np.full(plant.nstates, True)
    return np.delete(wanted, zeros[:delay_count]), is_own


def _as_poles(given: Array, count: int) -> Array:
    """Check a user's stable poles, and return the real ones followed by exact conjugate pairs."""
    real_parts = checks.as_vector(given.real, "poles", count)
    imaginary_parts = checks.as_vector(given.imag, "poles", count)
    is_real = abs(imaginary_parts) < 1e-12  # So small a part is the rounding of a computed pole.
    values = real_parts + 1j * np.where(is_real, 0, imaginary_parts)

    problem = instability(values)
    if problem:
        raise ModelError(
            f"poles must lie inside the unit circle, but would give F - LC {problem}; "
            "for a continuous pole s, pass exp(s * dt)"
        )

    upper = values[values.imag > 0]
    mirrored_lower = values[values.imag < 0].conj()
    is_same_count = len(upper) == len(mirrored_lower)
    if not (is_same_count and np.allclose(np.sort(upper), np.sort(mirrored_lower))):
        raise ModelError(f"complex poles must come in conjugate pairs, got {values}")
    return np.concatenate([values[is_real], upper, upper.conj()])
