"""The base class of all detectors."""

import contextlib
import functools
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self, TypeVar

import control
import numpy as np
from numpy.typing import ArrayLike

from reachsec.base import alignment, checks
from reachsec.base.immutable import Immutable, cached, is_cached, locked, replaced
from reachsec.base.types import Array
from reachsec.detectors import calibration, iosystems, splitting, tuning
from reachsec.detectors.evaluation import run
from reachsec.detectors.missing_readings import completed, second_moments
from reachsec.detectors.nominal_residual import AttackFreeResidual
from reachsec.detectors.response import DetectorResponse
from reachsec.errors import ModelError, warn
from reachsec.logs.reading import LogLike, empty_rows
from reachsec.models.observer import LuenbergerObserver, filtered
from reachsec.models.plant import sample_times
from reachsec.models.whitening import Whitening

# Rates below this cannot be told from zero in the formulas that use them.
LEAST_RATE = 1e-300


class Detector(Immutable, ABC):
    """A test on the normalised residual ``ζ = Σ^(-1/2) r`` that alarms above a threshold.

    A subclass writes `update` and `energy_budget`, and gets tuning, simulation, bounds and
    redesign. One with memory also writes `initial_state`, and may set `restarts`.
    `exact_alarm_rate`, `quiet_filter` and `quiet_support` are optional refinements. Attributes
    can be set only once; compute any that depend on the observer or the threshold in a property.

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
    quiet_symmetry : {None, "norm", "sensors"}
        Declares that the test looks only at each sample's ``|ζ|``, or only at each ``|rᵢ| / σᵢ``.
        That makes searches quicker. None, the default, claims nothing.
    """

    restarts: ClassVar[bool] = False
    quiet_symmetry: ClassVar[str | None] = None
    _calibration: str | None = None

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
            self.whitening = observer.whitening
        else:
            name, sensors = "residual_covariance", observer.plant.axes.outputs
            covariance = alignment.covariance(residual_covariance, name, sensors)
            self.whitening = Whitening(covariance, name, "it must be positive definite")

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)

        def depth(name: str) -> int:
            return next(i for i, owner in enumerate(cls.__mro__) if name in vars(owner))

        # These describe the parent's test, and would give wrong bounds for a changed one.
        test = ["update", "step", "initial_state"]
        hooks = {"quiet_filter": "energy_budget", "quiet_support": "energy_budget"}
        for hook, basis in {"exact_alarm_rate": "restarts", **hooks}.items():
            if min(map(depth, [*test, basis])) < depth(hook):
                setattr(cls, hook, getattr(Detector, hook))
        if min(map(depth, test)) < depth("quiet_symmetry"):
            cls.quiet_symmetry = None
        if cls.quiet_symmetry is not None:
            checks.as_choice(cls.quiet_symmetry, "quiet_symmetry", ("norm", "sensors"))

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

    def quiet_support(self, gains: Array) -> tuple[ArrayLike, Array] | None:
        """Return the most of ``(gains * zeta).sum()`` without an alarm, or None (the default).

        With it, bounds are tight whatever shape the alarm-free set has. Return ``(bound, zeta)``.
        The bound must hold for any samples in a row of an alarm-free run, and `zeta` should
        attain it from rest. To save calls, `bound` may be an array whose entry k bounds
        ``gains[:, k:]``.

        Parameters
        ----------
        gains : ndarray
            A weight for each entry of ζ, as (sensors, time).
        """
        return None

    @property
    @cached
    def threshold(self) -> float:
        """The level above which the statistic alarms."""
        return self._tuned.threshold if self._given_threshold is None else self._given_threshold

    @property
    @cached
    def false_alarm_rate(self) -> float:
        """The long-run share of attack-free samples that alarm."""
        return self._measured.rate if self._given_rate is None else self._given_rate

    @property
    def rate_error(self) -> float:
        """The relative standard error of `false_alarm_rate`: 0 for a formula, NaN from a log."""
        if self._calibration:
            return np.nan
        return (self._measured if self._given_rate is None else self._tuned).error

    @property
    @cached
    def _tuned(self) -> tuning.Tuning:
        rate = self.false_alarm_rate
        if self.exact_alarm_rate(1.0) is not None:
            return tuning.Tuning(tuning.solve_threshold(self._formula, rate, 1e-14), 0.0)
        if rate >= tuning.LEAST_SIMULATED_RATE:
            return tuning.simulate_threshold(
                functools.partial(at_threshold, self), self._attack_free, rate
            )
        return splitting.split_threshold(
            functools.partial(at_threshold, self), self._attack_free, rate
        )

    @property
    @cached
    def _measured(self) -> tuning.Measurement:
        if self.exact_alarm_rate(1.0) is not None:
            return tuning.Measurement(max(self._formula(self.threshold), LEAST_RATE), 0.0)
        return splitting.measure_any_rate(self, self._attack_free)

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
            The observer to watch. Its own Σ replaces any `residual_covariance` that was given,
            and a calibration is dropped with a warning.
        """
        checks.as_instance(observer, "observer", LuenbergerObserver)
        if self._calibration:
            warn(
                f"{mismatch(self)}, which does not carry over to another observer; calibrate it "
                "again"
            )
        return on_the_model(self, observer)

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
        by_label = alignment.aligned(residuals, "residuals", plant.axes.outputs, None)
        record = checks.as_array(by_label, "residuals")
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

    def monitor(self, log: LogLike) -> DetectorResponse:
        """Run the observer and the detector over a log, and keep its time stamps.

        A row with some of its readings is tested on those, at the same false alarm rate. One with
        none is passed over: its statistic is NaN, and it does not alarm. A glitch does alarm.

        Parameters
        ----------
        log : DataFrame, dict or control.TimeResponseData
            As for `LuenbergerObserver.residuals`.
        """
        table, residuals = filtered(self.observer, log)
        known = ~empty_rows(residuals) if np.isnan(residuals).any() else slice(None)
        statistic, alarms = np.full(len(residuals), np.nan), np.zeros(len(residuals), dtype=bool)
        if (read := residuals[known]).size:
            zeta = completed(read, self.whitening, self.quiet_symmetry == "norm")
            statistic[known], alarms[known] = (part[0] for part in run(self, zeta[:, None]))
        dt = self.observer.plant.dt
        return DetectorResponse(table.stamps, locked(statistic), locked(alarms), self.threshold, dt)

    def calibrate(
        self,
        log: LogLike,
        false_alarm_rate: float | None = None,
        *,
        confidence: float | None = None,
    ) -> Self:
        """Return this detector with Σ and the threshold taken from an attack-free log.

        Use other rows than the model was fitted to, on which it would look too good. Glitches and
        stuck or interpolated readings are left out, with a warning.

        Its `false_alarm_rate` is then the one on the real plant. `simulate` keeps the calibration
        and a redesign cannot, and both say so in a warning.

        Parameters
        ----------
        log : DataFrame, dict or control.TimeResponseData
            As for `LuenbergerObserver.residuals`.
        false_alarm_rate : float, optional
            The share of the log's samples that alarm; by default this detector's own rate.
        confidence : float, optional
            Raise the threshold until the true rate is at most that, with this confidence.
            Alarms that come in bursts count as fewer.
        """
        rate = self.false_alarm_rate if false_alarm_rate is None else false_alarm_rate
        rate = checks.as_share(rate, "false_alarm_rate")
        confidence = None if confidence is None else checks.as_share(confidence, "confidence")
        residuals = filtered(self.observer, log, for_a_fit=True)[1]
        residuals = residuals[~empty_rows(residuals)]
        count = len(residuals)
        calibration.require_length(count, rate, confidence)
        moments = second_moments(residuals, self.observer.residual_covariance)
        remedy = "a reading in it never varies, or repeats another"
        whitening = Whitening(moments, "the log's residual covariance", remedy)
        zeta = completed(residuals, whitening, self.quiet_symmetry == "norm")
        twin = replaced(self, whitening=whitening, _calibration=f"on a log of {count} samples")
        threshold = calibration.calibrated_threshold(
            functools.partial(at_threshold, twin), zeta, rate, confidence
        )
        return replaced(twin, _given_rate=rate, _given_threshold=threshold)

    @property
    def sys(self) -> control.StateSpace:
        """The observer and normalisation, from (u, ȳ) as deviations to ζ."""
        return iosystems.normalised(self.observer, self.whitening)

    @property
    def alarm_sys(self) -> control.NonlinearIOSystem:
        """The observer and the whole test, from (u, ȳ) to ``statistic`` and ``alarm`` (0 or 1).

        Its inputs are deviations from the operating point, so subtract that from absolute ones.
        Its states are x̂ and the detector's memory less `initial_state`, so zero is rest.
        """
        return iosystems.alarming(self.sys, self)

    @property
    @cached
    def _rest(self) -> Array:
        return checks.as_array(self.initial_state(), "initial_state()")[..., None]

    @property
    @cached
    def _attack_free(self) -> AttackFreeResidual:
        return AttackFreeResidual(self.observer)

    def _formula(self, threshold: float) -> float:
        return checks.as_number(self.exact_alarm_rate(threshold), "exact_alarm_rate()")

    def __repr__(self) -> str:
        known = {"false_alarm_rate": self._given_rate, "threshold": self._given_threshold}
        known |= vars(self)
        if is_cached(self, Detector.threshold):
            known["threshold"] = self.threshold
        if is_cached(self, Detector.false_alarm_rate):
            known["false_alarm_rate"] = self.false_alarm_rate
        # Whichever was not given is worked out only if that takes no simulation.
        with contextlib.suppress(ModelError, AttributeError):
            if self.exact_alarm_rate(1.0) is not None:
                known.update(threshold=self.threshold, false_alarm_rate=self.false_alarm_rate)
        shown = [
            f"{name}={value:.6g}"
            for name, value in sorted(known.items())
            if isinstance(value, int | float) and not name.startswith("_")
        ]
        shown += ["calibrated"] * bool(self._calibration)
        return f"<{type(self).__name__}: {', '.join(shown)}>"


AnyDetector = TypeVar("AnyDetector", bound=Detector)


def follows_model(detector: Detector) -> bool:
    """Whether Σ and the false alarm rate are the model's, and not measured or calibrated."""
    own = detector.observer.residual_covariance
    return not detector._calibration and np.array_equal(detector.residual_covariance, own)


def mismatch(detector: Detector) -> str | None:
    """Words for how a detector departs from the model, if it does so enough to matter."""
    if detector._calibration:
        return f"the detector was calibrated {detector._calibration}"
    if follows_model(detector):
        return None
    return calibration.departure(detector.whitening, detector.observer.residual_covariance)


def on_the_model(detector: AnyDetector, observer: LuenbergerObserver) -> AnyDetector:
    """The detector with an observer's own Σ, retuned to the same rate."""
    twin = replaced(detector, observer=observer, whitening=observer.whitening)
    twin = at_rate(twin, detector.false_alarm_rate)
    twin.threshold  # noqa: B018 - a rate that cannot be reached is refused now
    return twin


def at_rate(detector: AnyDetector, rate: float) -> AnyDetector:
    """The detector, tuned by the model to a false alarm rate."""
    return replaced(detector, _given_rate=rate, _given_threshold=None, _calibration=None)


def at_threshold(detector: AnyDetector, threshold: float) -> AnyDetector:
    """The detector with another threshold."""
    return replaced(detector, _given_rate=None, _given_threshold=threshold)
