"""The base class of all detectors, and the copies of a detector with another tuning.

A detector watches an observer's residual r, which it first normalises to ``ζ = Σ^(-1/2) r``. At
each sample it updates its state and computes a *statistic*, and it alarms if that is above its
*threshold*. The *false alarm rate* is the long-run share of attack-free samples that alarm. If
steady disturbances give ζ an offset (`offsets`), it is that share at the worst of them.

The user gives either the threshold or the rate, and the other is worked out on first use: by the
subclass's formula if it has one, and else by simulation (`simulated_rates`).
`Detector.calibrate` instead takes both Σ and the threshold from a log of the real plant.
"""

import contextlib
import functools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar, Self, TypeVar

import control
import numpy as np
from numpy.typing import ArrayLike

from reachsec.base import alignment, checks
from reachsec.base.immutable import Immutable, cached, is_cached, locked, replaced
from reachsec.base.labels import derived_labels
from reachsec.base.types import Array
from reachsec.detectors import calibration, simulated_rates, tuning, worst_offset
from reachsec.detectors.alarm_system import Judgement, alarm_system
from reachsec.detectors.evaluation import run_detector
from reachsec.detectors.missing_readings import completed_zeta, second_moments
from reachsec.detectors.nominal_residual import AttackFreeResidual
from reachsec.detectors.offsets import SteadyOffsets, describe_offsets, steady_offsets
from reachsec.detectors.response import DetectorResponse, gaps_of
from reachsec.errors import ModelError, SolverError, warn
from reachsec.logs.beyond_model import Comparison
from reachsec.logs.reading import LogLike, LogOrRuns
from reachsec.logs.run_lists import require_one_run
from reachsec.logs.tables import empty_rows
from reachsec.models.observer import LuenbergerObserver, expectation, filter_log
from reachsec.models.plant import sample_times
from reachsec.models.systems import state_space
from reachsec.models.whitening import Whitening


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
        The long-run share of attack-free samples that alarm, with the plant's ``disturbances``
        steady at their worst. Give this or `threshold`.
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
    # Whether `exact_alarm_rate` counts the offset that steady disturbances give ζ.
    _formula_counts_offset: ClassVar[bool] = False
    # For a calibrated detector, these words say on what, as in "on a log of 500 samples".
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
        if false_alarm_rate is not None:
            false_alarm_rate = checks.as_share(false_alarm_rate, "false_alarm_rate")
        if threshold is not None:
            threshold = checks.as_positive(threshold, "threshold")
        self._given_rate = false_alarm_rate
        self._given_threshold = threshold

        if residual_covariance is None:
            self.whitening = observer.whitening
        else:
            name = "residual_covariance"
            sensors = observer.plant.axes.outputs
            covariance = alignment.covariance(residual_covariance, name, sensors)
            self.whitening = Whitening(covariance, name, "it must be positive definite")

    def __init_subclass__(cls, **options: Any) -> None:
        """Drop each inherited refinement that describes a test which the subclass has changed.

        A parent's formula or alarm-free set would give wrong bounds for another test.
        """
        super().__init_subclass__(**options)
        test = ["update", "step", "initial_state"]
        rests_on = {
            "exact_alarm_rate": [*test, "restarts"],
            "_formula_counts_offset": ["exact_alarm_rate"],
            "quiet_filter": [*test, "energy_budget"],
            "quiet_support": [*test, "energy_budget"],
            "quiet_symmetry": test,
        }
        for refinement, members in rests_on.items():
            latest_change = min(_inheritance_depth(cls, member) for member in members)
            if latest_change < _inheritance_depth(cls, refinement):
                setattr(cls, refinement, getattr(Detector, refinement))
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

        The built-in detectors give the rate at the worst steady disturbance. A subclass's own
        formula is taken to be for a ζ of mean zero. So it is not used if the plant's
        ``disturbances`` give ζ an offset, and the rate is then simulated.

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
        if self._given_threshold is not None:
            return self._given_threshold
        return self._tuned.threshold

    @property
    @cached
    def false_alarm_rate(self) -> float:
        """The long-run share of attack-free samples that alarm, at the worst steady disturbance."""
        if self._given_rate is not None:
            return self._given_rate
        return self._measured.rate

    @property
    def rate_error(self) -> float:
        """The relative standard error of `false_alarm_rate`: 0 for a formula, NaN from a log.

        With disturbances it is the error at the worst steady values that the search found.
        """
        if self._calibration:
            return np.nan
        if self._given_rate is None:
            return self._measured.error
        return self._tuned.error

    @property
    @cached
    def _tuned(self) -> tuning.Tuning:
        """The threshold that the model gives for the false alarm rate that was asked for."""
        rate = self.false_alarm_rate
        if self._has_rate_formula():
            with self._naming_disturbances():
                threshold = tuning.solve_threshold(self._rate_by_formula, rate, tolerance=1e-14)
            return tuning.Tuning(threshold, error=0.0)
        return self._simulated_tuning[0]

    @property
    @cached
    def _measured(self) -> tuning.Measurement:
        """The false alarm rate that the model gives for the threshold that was asked for."""
        if self._has_rate_formula():
            # A smaller rate could not be told from zero in the formulas that use it.
            rate = max(self._rate_by_formula(self.threshold), 1e-300)
            return tuning.Measurement(rate, error=0.0)
        return self._simulated_measurement[0]

    @property
    @cached
    def _simulated_tuning(self) -> tuple[tuning.Tuning, AttackFreeResidual]:
        with self._naming_disturbances():
            return simulated_rates.tune_for_worst(self._simulations(), self.false_alarm_rate)

    @property
    @cached
    def _simulated_measurement(self) -> tuple[tuning.Measurement, AttackFreeResidual]:
        with self._naming_disturbances():
            return simulated_rates.measure_worst(self._simulations(), self.threshold)

    def _simulations(self) -> list[simulated_rates.Simulation]:
        """Return a simulation for each offset of ζ that may be the worst."""
        if self._offsets is None:
            return [simulation_on(self, self._attack_free)]
        sources = [AttackFreeResidual(self.observer, offset) for offset in self._suspects()]
        return [simulation_on(self, source) for source in sources]

    def _suspects(self) -> list[Array]:
        """Return the steady offsets that may be the worst, for a detector that has some."""
        offsets = self._offsets
        assert offsets is not None
        has_memory = self._state_at_rest.size > 0
        if self.quiet_symmetry == "norm" and (self.residual_is_white or not has_memory):
            # The direction of the offset cannot matter, so one of the full length stands for all.
            offsets = SteadyOffsets(offsets.farthest[:, None], np.ones((1, 2)))
        free = at_threshold(self, simulated_rates.out_of_reach(self._noncentrality))
        return worst_offset.suspects(free, self._attack_free, offsets, self.whitening.scores)

    @contextlib.contextmanager
    def _naming_disturbances(self) -> Iterator[None]:
        """Add to an error of tuning which disturbances give ζ an offset, if any do."""
        try:
            yield
        except (ModelError, SolverError) as failure:
            if self._offsets is None:
                raise
            cause = describe_offsets(self._offsets, self.observer.plant)
            raise type(failure)(f"{failure}. {cause}") from None

    def _has_rate_formula(self) -> bool:
        if self._offsets is not None and not self._formula_counts_offset:
            return False
        return self.exact_alarm_rate(1.0) is not None

    def _rate_by_formula(self, threshold: float) -> float:
        return checks.as_number(self.exact_alarm_rate(threshold), "exact_alarm_rate()")

    def _offset_in_formula(self) -> Array | None:
        """Return the offset at which the formula gives the false alarm rate."""
        return None if self._offsets is None else self._offsets.farthest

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

        It is the noise's alone, without the offset that a disturbance gives ζ.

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
                f"{describe_mismatch(self)}, which does not carry over to another observer; "
                "calibrate it again"
            )
        return on_the_model(self, observer)

    def start(self, trials: int) -> Array:
        """Return the state at rest, for use with `step`.

        Parameters
        ----------
        trials : int
            The number of trials to run side by side.
        """
        return np.repeat(self._state_at_rest, trials, axis=-1)

    def step(self, state: Array, zeta: Array) -> tuple[Array, Array, Array]:
        """Run `update` and the alarm rule, and return the next state, statistic and alarms.

        Parameters
        ----------
        state, zeta : ndarray
            As for `update`.
        """
        result = self.update(state, zeta)
        shapes = tuple(map(np.shape, result)) if isinstance(result, tuple) else np.shape(result)
        expected_shapes = (state.shape, zeta.shape[1:])
        if shapes != expected_shapes:
            raise ModelError(
                f"{type(self).__name__}.update must return (state, statistic) with the shapes "
                f"{expected_shapes}, got {shapes}"
            )
        state, statistic = result
        alarms = ~(statistic <= self.threshold)  # a statistic that is NaN alarms too
        if self.restarts:
            state = np.where(alarms, self._state_at_rest, state)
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
        sample_count = zeta.shape[-1]
        output = run_detector(self, zeta.reshape(plant.noutputs, -1, sample_count))
        # The results have an axis of trials only if the residuals had one.
        statistic = output.statistic.reshape(zeta.shape[1:])
        alarms = output.alarms.reshape(zeta.shape[1:])
        time = sample_times(plant, sample_count)
        return DetectorResponse(time, statistic, alarms, self.threshold, plant.dt)

    def monitor(self, log: LogLike) -> DetectorResponse:
        """Run the observer and the detector over a log, and keep its time stamps.

        A row with some of its readings is tested on those, at the same false alarm rate. One with
        none is passed over: its statistic is NaN, and it does not alarm. A glitch does alarm.
        No alarm depends on later rows.

        An attack that begins in a gap, or before the log does, may be taken for the plant's own
        state. The response's `unjudged` counts the samples in which that could happen.

        Parameters
        ----------
        log : DataFrame, dict or control.TimeResponseData
            As for `LuenbergerObserver.residuals`.
        """
        require_one_run(log, "monitor")
        table, residuals, is_unsure, _ = filter_log(self.observer, log)
        # Without gaps, a slice selects the rows and saves a copy of a long log.
        judged_rows = ~empty_rows(residuals) if np.isnan(residuals).any() else slice(None)
        judged_residuals = residuals[judged_rows]
        statistic = np.full(len(residuals), np.nan)
        alarms = np.zeros(len(residuals), dtype=bool)
        if judged_residuals.size:
            by_norm = self.quiet_symmetry == "norm"
            zeta = completed_zeta(judged_residuals, self.whitening, by_norm)
            output = run_detector(self, zeta[:, None])
            statistic[judged_rows] = output.statistic[0]
            alarms[judged_rows] = output.alarms[0]
        gaps = gaps_of(table, residuals, is_unsure)
        dt = self.observer.plant.dt
        return DetectorResponse(
            table.stamps, locked(statistic), locked(alarms), self.threshold, dt, gaps
        )

    def calibrate(
        self,
        log: LogOrRuns,
        false_alarm_rate: float | None = None,
        *,
        confidence: float | None = None,
    ) -> Self:
        """Return this detector with Σ and the threshold taken from an attack-free log.

        Use other rows than the model was fitted to, on which it would look too good. Glitches and
        stuck or interpolated readings are left out, with a warning. The rate holds only while the
        plant does as it did in the log. So there is a warning, too, if the log is far beyond what
        the model's noise and disturbances allow, or if it changes along its length.

        The result's `false_alarm_rate` is the one on the real plant. `simulate` keeps the
        calibration, but a redesign cannot keep it. Both say so in a warning.

        Parameters
        ----------
        log : DataFrame, dict or control.TimeResponseData, or a list of them
            As for `LuenbergerObserver.residuals`. A list holds separate runs, in each of which the
            observer and the detector start afresh.
        false_alarm_rate : float, optional
            The share of the log's samples that alarm; by default this detector's own rate.
        confidence : float, optional
            Raise the threshold until the true rate is at most that, with this confidence.
            Alarms that come in bursts count as fewer.
        """
        rate = self.false_alarm_rate if false_alarm_rate is None else false_alarm_rate
        rate = checks.as_share(rate, "false_alarm_rate")
        if confidence is not None:
            confidence = checks.as_share(confidence, "confidence")
        filtered = filter_log(self.observer, log, for_a_fit=True)
        is_read = ~empty_rows(filtered.residuals)
        residuals = filtered.residuals[is_read]
        sample_count = len(residuals)
        calibration.require_length(sample_count, rate, confidence)

        covariance = second_moments(residuals, self.observer.residual_covariance)
        remedy = "a reading in it never varies, or repeats another"
        whitening = Whitening(covariance, "the log's residual covariance", remedy)
        description = f"on a log of {sample_count} samples"
        renormalised = replaced(self, whitening=whitening, _calibration=description)

        by_norm = self.quiet_symmetry == "norm"
        zeta = completed_zeta(residuals, whitening, by_norm)
        detector_at = functools.partial(at_threshold, renormalised)
        joins = filtered.table.joins_among(is_read)
        threshold = calibration.calibrated_threshold(detector_at, zeta, joins, rate, confidence)
        if not filtered.is_far:
            comparison = Comparison(expectation(self.observer), filtered.table, filtered.residuals)
            calibration.warn_if_rate_in_doubt(comparison)
        return replaced(renormalised, _given_rate=rate, _given_threshold=threshold)

    @property
    def sys(self) -> control.StateSpace:
        """The observer and normalisation, from (u, ȳ) as deviations to ζ, without any clipping."""
        plant = self.observer.plant
        observer_sys = self.observer.sys
        # The observer's outputs are the estimate and then the residual.
        C = self.whitening.inverse @ observer_sys.C[plant.nstates :]
        D = self.whitening.inverse @ observer_sys.D[plant.nstates :]
        return state_space(
            [observer_sys.A, observer_sys.B, C, D],
            plant.dt,
            "detector",
            observer_sys.input_labels,
            derived_labels("zeta", plant.axes.outputs.labels),
            observer_sys.state_labels,
        )

    @property
    def alarm_sys(self) -> control.NonlinearIOSystem:
        """The observer and the whole test, from (u, ȳ) to ``statistic`` and ``alarm`` (0 or 1).

        Its inputs are deviations from the operating point, so subtract that from absolute ones.
        It clips u to the plant's ``input_range``. Its states are x̂ and the detector's memory less
        `initial_state`, so zero is rest. A sample with a NaN or an inf alarms, with a statistic of
        1e100, and the observer predicts through it. So does one with a meter outside its range.
        """
        at_rest = self.start(1)

        def judge(memory: Array, zeta: Array) -> Judgement:
            state = at_rest + memory.reshape(at_rest.shape)
            next_state, statistic, alarms = self.step(state, zeta[:, None])
            return Judgement((next_state - at_rest).ravel(), statistic[0], alarms[0])

        return alarm_system(self.sys, self.observer.plant, judge, at_rest.size, "detector")

    @property
    @cached
    def _state_at_rest(self) -> Array:
        """The `initial_state`, checked, with a last axis of one trial."""
        return checks.as_array(self.initial_state(), "initial_state()")[..., None]

    @property
    @cached
    def _attack_free(self) -> AttackFreeResidual:
        return AttackFreeResidual(self.observer)

    @property
    @cached
    def _offsets(self) -> SteadyOffsets | None:
        """The offsets that steady disturbances give ζ, or None if they give none."""
        return steady_offsets(self.observer, self.whitening.inverse)

    @property
    @cached
    def _noncentrality(self) -> float:
        """The squared length of the longest of those offsets."""
        if self._offsets is None:
            return 0.0
        return float(np.sum(self._offsets.farthest**2))

    def __repr__(self) -> str:
        values = {"false_alarm_rate": self._given_rate, "threshold": self._given_threshold}
        values |= vars(self)
        if is_cached(self, Detector.threshold):
            values["threshold"] = self.threshold
        if is_cached(self, Detector.false_alarm_rate):
            values["false_alarm_rate"] = self.false_alarm_rate
        # Whichever is not known yet is worked out only if that takes no simulation.
        with contextlib.suppress(ModelError, AttributeError):
            if self._has_rate_formula():
                values.update(threshold=self.threshold, false_alarm_rate=self.false_alarm_rate)
        shown = [
            f"{name}={value:.6g}"
            for name, value in sorted(values.items())
            if isinstance(value, int | float) and not name.startswith("_")
        ]
        if self._calibration:
            shown.append("calibrated")
        return f"<{type(self).__name__}: {', '.join(shown)}>"


def _inheritance_depth(kind: type, member: str) -> int:
    """Return how far up a class's ancestors a member is defined, with 0 for the class itself."""
    return next(depth for depth, owner in enumerate(kind.__mro__) if member in vars(owner))


def simulation_on(detector: Detector, source: AttackFreeResidual) -> simulated_rates.Simulation:
    """Return the simulation of this kind of detector on an attack-free residual."""
    detector_at = functools.partial(at_threshold, detector)
    return simulated_rates.Simulation(detector_at, detector.restarts, source)


def squared_offset(detector: Detector) -> float:
    """Return the squared length of the longest offset that steady disturbances give ζ."""
    return detector._noncentrality


def worst_residual(detector: Detector) -> AttackFreeResidual:
    """Return the attack-free ζ on which the detector alarms at its `false_alarm_rate`.

    It has the worst steady offset, unless the detector was calibrated: the Σ of a log already
    holds what the disturbances did.
    """
    if detector._offsets is None or detector._calibration:
        return detector._attack_free
    if detector._has_rate_formula():
        return AttackFreeResidual(detector.observer, detector._offset_in_formula())
    if detector._given_rate is None:
        return detector._simulated_measurement[1]
    return detector._simulated_tuning[1]


def follows_model(detector: Detector) -> bool:
    """Return whether Σ and the false alarm rate are the model's, and not measured or calibrated."""
    if detector._calibration:
        return False
    return np.array_equal(detector.residual_covariance, detector.observer.residual_covariance)


# A measured Σ this close to the model's moves a false alarm rate of 1% by about a fifth at most.
COVARIANCE_TOLERANCE = 0.05


def describe_mismatch(detector: Detector) -> str | None:
    """Return a clause for a warning that says how a detector departs from the model.

    The result is None if it does not depart by enough to matter.
    """
    if detector._calibration:
        return f"the detector was calibrated {detector._calibration}"
    if follows_model(detector):
        return None
    # These are the model's variances over the measured ones, along their principal directions.
    whitener = detector.whitening.inverse
    ratios = np.linalg.eigvalsh(whitener @ detector.observer.residual_covariance @ whitener.T)
    worst_ratio = ratios[np.argmax(abs(ratios - 1))]
    if abs(worst_ratio - 1) <= COVARIANCE_TOLERANCE:
        return None
    return f"the model's Σ is {worst_ratio:.3g} times the detector's measured residual_covariance"


AnyDetector = TypeVar("AnyDetector", bound=Detector)


def on_the_model(detector: AnyDetector, observer: LuenbergerObserver) -> AnyDetector:
    """Return the detector on an observer, with that observer's own Σ, retuned to the same rate."""
    moved = replaced(detector, observer=observer, whitening=observer.whitening)
    retuned = at_rate(moved, detector.false_alarm_rate)
    retuned.threshold  # noqa: B018 - a rate that cannot be reached is refused now
    return retuned


def at_rate(detector: AnyDetector, rate: float) -> AnyDetector:
    """Return the detector with another false alarm rate, to which the model tunes its threshold."""
    return replaced(detector, _given_rate=rate, _given_threshold=None, _calibration=None)


def has_given_threshold(detector: Detector) -> bool:
    """Return whether the detector was given its threshold, and not a false alarm rate or a log."""
    return detector._given_rate is None


def at_threshold(detector: AnyDetector, threshold: float) -> AnyDetector:
    """Return the detector with another threshold. Its rate is worked out if it is asked for."""
    return replaced(detector, _given_rate=None, _given_threshold=threshold)
