"""The base class of all detectors."""

import contextlib
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import control
import numpy as np
from numpy.typing import ArrayLike

from reachsec.base import checks
from reachsec.base.immutable import Immutable, cached
from reachsec.base.labels import derived, numbered, unique
from reachsec.base.types import Array
from reachsec.detectors import tuning
from reachsec.detectors.attack_free import AttackFreeResidual, model_whitening
from reachsec.detectors.response import DetectorResponse
from reachsec.errors import ModelError
from reachsec.models.observer import LuenbergerObserver
from reachsec.models.plant import sample_times
from reachsec.models.systems import state_space
from reachsec.models.whitening import Whitening

# Rates below this cannot be told from zero in the formulas that use them.
LEAST_RATE = 1e-300


class Detector(Immutable, ABC):
    """A test on the normalised residual ``ζ = Σ^(-1/2) r`` that alarms above a threshold.

    A subclass writes `update` and `energy_budget`, and gets tuning, simulation, bounds and
    redesign. One with memory also writes `initial_state`, and may set `restarts`.
    `exact_alarm_rate` and `quiet_filter` are optional refinements. Attributes can be set only
    once; compute any that depend on the observer or the threshold in a property.

    Parameters
    ----------
    observer : LuenbergerObserver
        The observer whose residual is watched.
    false_alarm_rate : float, optional
        The long-run share of attack-free samples that alarm. Give this or `threshold`.
    threshold : float, optional
        A sample alarms when its statistic is above this.
    residual_covariance : array_like, optional
        The Σ to normalise by, such as a measured one. It is taken as true. By default it is
        the observer's.

    Attributes
    ----------
    observer : LuenbergerObserver
        The observer whose residual is watched.
    whitening
        Σ as ``covariance``, and the matrices that take ζ to r (``root``), r to ζ (``inverse``)
        and ζ to each sensor's rᵢ / σᵢ (``scores``).
    restarts : bool
        Whether an alarm puts the state back to `initial_state`.
    """

    restarts: ClassVar[bool] = False

    def __init__(
        self,
        observer: LuenbergerObserver,
        false_alarm_rate: float | None = None,
        *,
        threshold: float | None = None,
        residual_covariance: ArrayLike | None = None,
    ) -> None:
        self.observer = checks.as_instance(observer, "observer", LuenbergerObserver)
        if (false_alarm_rate is None) == (threshold is None):
            raise ModelError("give exactly one of false_alarm_rate and threshold")
        rate = false_alarm_rate
        self._given_rate = None if rate is None else checks.as_share(rate, "false_alarm_rate")
        self._given_threshold = (
            None if threshold is None else checks.as_positive(threshold, "threshold")
        )
        if residual_covariance is None:
            self.whitening = model_whitening(observer)
        else:
            name, sensors = "residual_covariance", observer.plant.noutputs
            covariance = checks.as_covariance(residual_covariance, name, sensors)
            self.whitening = Whitening(covariance, name, "it must be positive definite")

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)

        def depth(name: str) -> int:
            return next(i for i, owner in enumerate(cls.__mro__) if name in vars(owner))

        # These describe the parent's test, and would give wrong bounds for a changed one.
        test = ["update", "step", "initial_state"]
        for hook, basis in ("exact_alarm_rate", "restarts"), ("quiet_filter", "energy_budget"):
            if min(map(depth, [*test, basis])) < depth(hook):
                setattr(cls, hook, getattr(Detector, hook))

    @abstractmethod
    def update(self, state: Array, zeta: Array) -> tuple[Array, Array]:
        """Take one sample of many trials, and return the next state and the statistic.

        It must not change its arguments. The statistic has shape (trials,).

        Parameters
        ----------
        state : ndarray
            The memory: the shape of `initial_state`, with trials as one more, last axis.
        zeta : ndarray
            The normalised residual, as (sensors, trials).
        """

    @abstractmethod
    def energy_budget(self, window: int) -> float:
        """Return a bound on the sum of ``|ζ|²`` over consecutive samples that raise no alarm.

        Every bound on an attack rests on this, so it must never be too small.

        Parameters
        ----------
        window : int
            The most samples in the sum, wherever they start in an alarm-free run.
        """

    def initial_state(self) -> ArrayLike:
        """Return the memory of one trial at rest. By default there is none."""
        return np.zeros(0)

    def exact_alarm_rate(self, threshold: float) -> float | None:
        """Return the false alarm rate by a formula, or None (the default) to have it simulated.

        Parameters
        ----------
        threshold : float
            The threshold to try.
        """
        return None

    def quiet_filter(self) -> control.StateSpace | Array | None:
        """Return a system whose outputs are exactly the alarm-free ζ, or None (the default).

        The system starts at rest, and its input u ranges over ``|u|² ≤ threshold`` at each
        step. A matrix stands for a system without states. With a filter the reachable set is
        exact; without one, an outer bound.
        """
        return None

    @cached
    def threshold(self) -> float:
        """The level above which the statistic alarms."""
        if self._given_threshold is not None:
            return self._given_threshold
        if self.exact_alarm_rate(1.0) is None:
            return tuning.simulate_threshold(self._at, self._attack_free, self.false_alarm_rate)
        return tuning.solve_threshold(self._formula, self.false_alarm_rate, 1e-14)

    @cached
    def false_alarm_rate(self) -> float:
        """The long-run share of attack-free samples that alarm."""
        if self._given_rate is not None:
            return self._given_rate
        if self.exact_alarm_rate(1.0) is None:
            return float(tuning.measure_rates([self], self._attack_free, None)[0].rate)
        return max(self._formula(self.threshold), LEAST_RATE)

    @property
    def residual_covariance(self) -> Array:
        """The Σ that normalises the residual."""
        return self.whitening.covariance

    @property
    def residual_is_white(self) -> bool:
        """Whether attack-free samples of ζ are independent, as they are for the Kalman gain."""
        return self._attack_free.is_white

    def autocovariance(self, lags: int) -> Array:
        """Return the attack-free ``E[ζ(k + j) ζ(k)']``, as (sensors, sensors, j).

        Parameters
        ----------
        lags : int
            The number of lags j, starting from 0.
        """
        return self._attack_free.autocovariance(checks.as_count(lags, "lags"))

    def with_observer(self, observer: LuenbergerObserver) -> Self:
        """Return this detector on another observer, retuned to the same false alarm rate.

        Parameters
        ----------
        observer : LuenbergerObserver
            The observer to watch. Its own Σ replaces any `residual_covariance` that was given.
        """
        checks.as_instance(observer, "observer", LuenbergerObserver)
        twin = self._with(
            observer=observer,
            whitening=model_whitening(observer),
            _given_rate=self.false_alarm_rate,
            _given_threshold=None,
        )
        twin.threshold  # noqa: B018 - a rate that cannot be reached is refused now
        return twin

    def start(self, trials: int) -> Array:
        """Return the state at rest, for use with `step`.

        Parameters
        ----------
        trials : int
            The number of trials to run side by side.
        """
        return np.repeat(self._rest, trials, axis=-1)

    def step(self, state: Array, zeta: Array) -> tuple[Array, Array, Array]:
        """Run `update` and the alarm rule, and return the next state, statistic and alarms.

        Parameters
        ----------
        state, zeta : ndarray
            As for `update`.
        """
        result = self.update(state, zeta)
        shapes = tuple(map(np.shape, result)) if isinstance(result, tuple) else np.shape(result)
        if shapes != (state.shape, zeta.shape[1:]):
            raise ModelError(
                f"{type(self).__name__}.update must return (state, statistic) with the shapes "
                f"{(state.shape, zeta.shape[1:])}, got {shapes}"
            )
        state, statistic = result
        alarms = ~(statistic <= self.threshold)  # a statistic that is NaN alarms too
        if self.restarts:
            state = np.where(alarms, self._rest, state)
        return state, statistic, alarms

    def evaluate(self, residuals: ArrayLike) -> DetectorResponse:
        """Run the detector from rest over a record of residuals.

        Parameters
        ----------
        residuals : array_like
            Raw residuals r, as (sensors, time) or (sensors, trials, time).
        """
        plant = self.observer.plant
        record = checks.as_array(residuals, "residuals")
        if record.ndim != 3 or len(record) != plant.noutputs:
            record = checks.as_matrix(record, "residuals", plant.noutputs, "time")
        if not record.size:
            raise ModelError(f"residuals must hold at least one sample, got {record.shape}")
        zeta = np.tensordot(self.whitening.inverse, record, 1)
        statistic, alarms = run(self, zeta.reshape(len(zeta), -1, zeta.shape[-1]))
        time, shape = sample_times(plant, zeta.shape[-1]), zeta.shape[1:]
        return DetectorResponse(
            time, statistic.reshape(shape), alarms.reshape(shape), self.threshold, plant.dt
        )

    @property
    def sys(self) -> control.StateSpace:
        """The observer and normalisation, from (u, ȳ) to ζ."""
        plant, sys, whitener = self.observer.plant, self.observer.sys, self.whitening.inverse
        matrices = [
            sys.A,
            sys.B,
            whitener @ sys.C[plant.nstates :],
            whitener @ sys.D[plant.nstates :],
        ]
        outputs = derived("zeta", tuple(plant.output_labels))
        return state_space(
            matrices, plant.dt, "detector", sys.input_labels, outputs, sys.state_labels
        )

    @property
    def alarm_sys(self) -> control.NonlinearIOSystem:
        """The observer and the whole test, from (u, ȳ) to ``statistic`` and ``alarm`` (0 or 1).

        Its states are x̂ and the detector's memory less `initial_state`, so zero is rest.
        """
        linear, rest = self.sys, self._rest
        n = linear.nstates

        def advance(x: Array, u: Array) -> tuple[Array, Array, Array]:
            zeta = linear.C @ x[:n] + linear.D @ u
            return self.step(rest + x[n:].reshape(rest.shape), zeta[:, None])

        return control.nlsys(
            lambda t, x, u, params: np.r_[
                linear.A @ x[:n] + linear.B @ u, (advance(x, u)[0] - rest).ravel()
            ],
            lambda t, x, u, params: np.concatenate(advance(x, u)[1:]),
            inputs=linear.input_labels,
            outputs=["statistic", "alarm"],
            states=list(unique([*linear.state_labels, *numbered("memory", rest.size)])),
            dt=linear.dt,
            name="detector",
        )

    @cached
    def _rest(self) -> Array:
        return checks.as_array(self.initial_state(), "initial_state()")[..., None]

    @cached
    def _attack_free(self) -> AttackFreeResidual:
        return AttackFreeResidual(self.observer)

    def _formula(self, threshold: float) -> float:
        return checks.as_number(self.exact_alarm_rate(threshold), "exact_alarm_rate()")

    def _at(self, threshold: float) -> Self:
        return self._with(_given_rate=None, _given_threshold=threshold)

    def __repr__(self) -> str:
        known = {"false_alarm_rate": self._given_rate, "threshold": self._given_threshold}
        known |= vars(self)
        # Whichever was not given is worked out only if that takes no simulation.
        with contextlib.suppress(ModelError, AttributeError):
            if self.exact_alarm_rate(1.0) is not None:
                known.update(threshold=self.threshold, false_alarm_rate=self.false_alarm_rate)
        shown = [
            f"{name}={value:.6g}"
            for name, value in sorted(known.items())
            if isinstance(value, int | float) and not name.startswith("_")
        ]
        return f"<{type(self).__name__}: {', '.join(shown)}>"


def run(detector: Detector, zeta: Array) -> tuple[Array, Array]:
    """The statistic and alarms, as (trial, time), for ζ as (sensor, trial, time)."""
    shape = zeta.shape[1:]
    if not detector.start(1).size:  # without memory, every sample is a trial of its own
        zeta = zeta.reshape(len(zeta), -1, 1)
    state = detector.start(zeta.shape[1])
    statistic, alarms = np.empty(zeta.shape[:0:-1]), np.empty(zeta.shape[:0:-1], dtype=bool)
    with np.errstate(over="ignore"):
        for k, sample in enumerate(np.ascontiguousarray(np.moveaxis(zeta, -1, 0))):
            state, statistic[k], alarms[k] = detector.step(state, sample)
    return statistic.T.reshape(shape), alarms.T.reshape(shape)
