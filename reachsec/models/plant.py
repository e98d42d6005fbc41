"""The plant: a discrete linear system with Gaussian noise, and the ways to build one.

    x⁺ = F x + G u + v,    y = C x + D u + η

The process noise v and the sensor noise η are white, with the covariances R₁ and R₂, and the cross
covariance S = E[v η']. Every signal is a deviation from an operating point.

A `Plant` holds these matrices in the user's coordinates. Its labels, operating values and ranges
are in its `signals`. The package computes with its `realisation`, which is the same model in
coordinates that lose no digits.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Self, TypeVar

import control
import numpy as np
from numpy.typing import ArrayLike

from reachsec.base import alignment, checks
from reachsec.base.immutable import Immutable, cached, replaced
from reachsec.base.labels import listing
from reachsec.base.types import Array, Interval
from reachsec.errors import ModelError
from reachsec.logs.misses import largest_misses
from reachsec.logs.model_fit import warn_if_far
from reachsec.logs.noise_fit import fitted_noise
from reachsec.logs.reading import Log, LogOrRuns
from reachsec.models.dead_time import (
    DeadTime,
    as_dead_time,
    delayed_system,
    describe_states,
    without_delay_levels,
)
from reachsec.models.equilibrium import LocalModel, as_equilibrium, require_at_rest
from reachsec.models.margin import Margin, margin_labels, with_margin, without_margin
from reachsec.models.output_noise import as_output_noise, output_noise_of, without_part
from reachsec.models.plant_logs import (
    as_own_noise,
    deviation_log,
    fewest_readings,
    identified_model,
    known_model,
    unlogged_inputs,
)
from reachsec.models.plant_tables import system_of_tables, without_aliases
from reachsec.models.signals import (
    Axes,
    OperatingPointLike,
    Signals,
    is_keyed,
)
from reachsec.models.systems import System, SystemLike, as_sample_time, as_system, state_space
from reachsec.numerics.matrices import correlation, symmetric
from reachsec.numerics.realisation import OutputNoise, Realisation, noise_factors
from reachsec.numerics.sampling import discretise


class Plant(Immutable):
    """A discrete linear plant with Gaussian noise.

    The model is ``x⁺ = F x + G u + v`` and ``y = C x + D u + η``. A covariance may be a
    matrix, a vector of variances, or a scalar that multiplies the identity.

    Parameters
    ----------
    sys : control.StateSpace, control.TransferFunction or scipy.signal.dlti
        A discrete system. Its matrices, ``dt`` and labels are copied. A transfer function is
        put in controller canonical form.
    process_noise : array_like
        R₁, the covariance of v. It may be singular.
    sensor_noise : array_like
        R₂, the covariance of η. It may be singular.
    initial_covariance : array_like, optional
        R₀, the spread of the first state in simulations of a plant with no steady state.
    cross_covariance : array_like, optional
        S = E[v η'], of shape (states, sensors); zero by default.
    output_noise : array_like, optional
        The covariance of the part of η that is real motion of the outputs; zero by default. Pass an
        identified plant's when you build another from its matrices, or a reach may be too small.
    operating_point : dict or control.OperatingPoint, optional
        The values from which the model's signals deviate: ``{label: value}`` for states, outputs
        and inputs, or what `control.find_operating_point` returns. With it, limits, safety
        reports, envelope plots and logs are in absolute units. The plant must rest there. A point
        whose search shows that it does not is refused. Plain numbers cannot show that, and nor can
        a search with ``derivs``, so those are taken on trust.
    input_range : dict, optional
        ``{input: (low, high)}``, with None for an open side, and absolute if there is an operating
        point. The plant and the observer get the command clipped to it.
    disturbances : dict, optional
        ``{input: (low, high)}`` for inputs that no controller drives, such as loads. Each may move
        in any way within its range, unknown to the observer and the controller. A range must be
        finite and hold the operating point. A gain has rows for the other inputs alone.
    measured_disturbances : dict, optional
        The same for disturbances that have a meter. The observer reads it, a controller may, and an
        attacker who holds it can show any value within the range.

    Attributes
    ----------
    F, G, C, D : ndarray
        The matrices of the model.
    dt : float or True
        The sample time, as given.
    nstates, ninputs, noutputs : int
        The sizes.
    process_noise, sensor_noise, cross_covariance, initial_covariance : ndarray
        The covariances, as full matrices. The last is None if it was not given.
    output_noise : ndarray
        The covariance of the part of η that is real motion of the outputs, and so counts towards
        their limits. The rest is the sensors' own noise. `identify` adds a little to it, for the
        error of its fit.
    """

    def __init__(
        self,
        sys: SystemLike,
        process_noise: ArrayLike,
        sensor_noise: ArrayLike,
        initial_covariance: ArrayLike | None = None,
        *,
        cross_covariance: ArrayLike | None = None,
        output_noise: ArrayLike | None = None,
        operating_point: OperatingPointLike | None = None,
        input_range: Mapping[Any, Interval] | None = None,
        disturbances: Mapping[Any, Interval] | None = None,
        measured_disturbances: Mapping[Any, Interval] | None = None,
    ) -> None:
        system = _as_plant_system(sys)
        self._name = system.name
        self.dt = as_sample_time(system.dt)
        self.F, self.G, self.C, self.D = system.matrices
        self.nstates = len(self.F)
        self.noutputs, self.ninputs = self.D.shape
        self.delays = DeadTime.none(self.nstates, self.ninputs)

        self.axes = Axes.of(system)
        signals = Signals(
            self.axes,
            self.C,
            self.D,
            operating_point,
            input_range,
            disturbances=disturbances,
            measured_disturbances=measured_disturbances,
        )

        states = self.axes.states
        sensors = self.axes.outputs
        self.process_noise = alignment.covariance(process_noise, "process_noise", states)
        self.sensor_noise = alignment.covariance(sensor_noise, "sensor_noise", sensors)
        R0 = None
        if initial_covariance is not None:
            R0 = alignment.covariance(initial_covariance, "initial_covariance", states)
        self.initial_covariance = R0
        S = np.zeros((self.nstates, self.noutputs))
        if cross_covariance is not None:
            S = alignment.matrix(cross_covariance, "cross_covariance", states, sensors)
        self.cross_covariance = S
        if S.any():
            _check_joint_covariance(self.process_noise, self.sensor_noise, S)

        motion = np.zeros_like(self.sensor_noise)
        if output_noise is not None:
            motion = as_output_noise(output_noise, self.sensor_noise, sensors)
        self.signals = replaced(signals, has_output_noise=motion.diagonal() > 0)
        self.output_noise = motion
        # This is the sensors' own noise if that is not all of η. It outlasts a new fit of η.
        self._own_noise = without_part(self.sensor_noise, motion) if motion.any() else None
        self._is_identified = False
        _check_rest(self, operating_point)

    @classmethod
    def from_matrices(
        cls,
        F: ArrayLike,
        G: ArrayLike | None,
        C: ArrayLike,
        process_noise: ArrayLike,
        sensor_noise: ArrayLike,
        initial_covariance: ArrayLike | None = None,
        *,
        dt: float | bool = True,
        cross_covariance: ArrayLike | None = None,
        operating_point: OperatingPointLike | None = None,
        input_range: Mapping[Any, Interval] | None = None,
        disturbances: Mapping[Any, Interval] | None = None,
        measured_disturbances: Mapping[Any, Interval] | None = None,
    ) -> Self:
        """Build a plant from its matrices. Its labels are ``x[0]``, ``u[0]``, ``y[0]`` and so on.

        Parameters
        ----------
        F, G, C : array_like
            The matrices of the model, dense or sparse. `G` is None for a plant with no inputs.
            If they are DataFrames, their labels order these and all later arguments.
        process_noise, sensor_noise, initial_covariance, cross_covariance, operating_point,
        input_range, disturbances, measured_disturbances
            As for `Plant`.
        dt : float or True
            The sample time; True leaves it unspecified.
        """
        system, axes = system_of_tables(F, G, C, dt)
        sys = system.as_state_space()

        # The constructor knows only the default labels. So the other arguments are put in the
        # tables' order first, and the plant learns the tables' labels afterwards.
        states = axes.states
        sensors = axes.outputs
        R1 = alignment.aligned(process_noise, "process_noise", states, states)
        R2 = alignment.aligned(sensor_noise, "sensor_noise", sensors, sensors)
        R0 = alignment.aligned(initial_covariance, "initial_covariance", states, states)
        S = alignment.aligned(cross_covariance, "cross_covariance", states, sensors)
        if any(axis.aliases for axis in axes):
            _, _, C, D = system.matrices
            signals = Signals(
                axes,
                C,
                D,
                operating_point,
                input_range,
                disturbances=disturbances,
                measured_disturbances=measured_disturbances,
            )
            operating_point = without_aliases(operating_point, signals)
            input_range = signals.input_range
            disturbances = signals.given_disturbances(signals.is_unmeasured)
            measured_disturbances = signals.given_disturbances(signals.is_measured)
        options = _without_none(
            cross_covariance=S,
            operating_point=operating_point,
            input_range=input_range,
            disturbances=disturbances,
            measured_disturbances=measured_disturbances,
        )
        plant = cls(sys, R1, R2, R0, **options)
        return relabelled(plant, axes)

    @classmethod
    def from_continuous(
        cls,
        sys: SystemLike,
        dt: float,
        process_noise: ArrayLike,
        sensor_noise: ArrayLike,
        *,
        cross_covariance: ArrayLike | None = None,
        operating_point: OperatingPointLike | None = None,
        input_range: Mapping[Any, Interval] | None = None,
        dead_time: float | Mapping[Any, float] | None = None,
        disturbances: Mapping[Any, Interval] | None = None,
        measured_disturbances: Mapping[Any, Interval] | None = None,
    ) -> Self:
        """Sample a continuous system with a zero-order hold.

        Parameters
        ----------
        sys : control.StateSpace, control.TransferFunction or scipy.signal.lti
            A continuous system.
        dt : float
            The sample time.
        process_noise : array_like
            The intensity of the white noise that drives dx/dt. It is sampled exactly.
        sensor_noise : array_like
            The covariance of the noise on each sample of y.
        cross_covariance, operating_point, input_range, disturbances, measured_disturbances
            As for `Plant`. The first is that of the sampled noise.
        dead_time : float or dict, optional
            The seconds by which the inputs act late: one number for all of them, disturbances too,
            or ``{input: seconds}``. It is sampled exactly, also if it is no multiple of `dt`. Each
            sample of it, rounded up, adds a state after those of `sys`, such as ``heat[k-1]``.
            These have no noise and rest where their input does, so the other arguments are for the
            states of `sys` alone.
        """
        system = _as_plant_system(sys)
        if system.dt:
            raise ModelError(f"sys is already discrete (dt={system.dt}); pass it to Plant")
        step = checks.as_positive(dt, "dt")
        axes = Axes.of(system)
        delays = as_dead_time(dead_time, axes.inputs, step, len(system.states))
        intensity = alignment.covariance(process_noise, "process_noise", axes.states)

        A, B, C, D = system.matrices
        with np.errstate(all="ignore"):
            F, G, R1 = discretise(A, B, intensity, step)
        if not np.isfinite(R1).all() or not np.isfinite(F).all():
            raise ModelError(f"sys overflows within one sample of dt={dt}; use a shorter dt")

        discrete = system._replace(matrices=[F, G, C, D], dt=as_sample_time(dt))
        if is_keyed(operating_point):
            operating_point = without_delay_levels(operating_point, system)
        elif operating_point is not None:
            operating_point = as_equilibrium(operating_point)._replace(is_continuous=True)
        options = _without_none(
            cross_covariance=cross_covariance,
            operating_point=operating_point,
            input_range=input_range,
            disturbances=disturbances,
            measured_disturbances=measured_disturbances,
        )
        if not any(delays.chains):
            return cls(discrete.as_state_space(), R1, sensor_noise, **options)

        # The arguments are for the system's own states, so a plant that has only those checks them.
        prompt = Plant(discrete.as_state_space(), R1, sensor_noise, **options)
        added = (0, delays.nstates - prompt.nstates)
        if cross_covariance is not None:
            options["cross_covariance"] = np.pad(prompt.cross_covariance, [added, (0, 0)])
        if operating_point is not None:
            levels = prompt.signals.given_levels
            levels = levels._replace(states=np.pad(levels.states, added))
            options["operating_point"] = delays.with_resting_delays(levels)
        delayed = delayed_system(system, discrete, step, delays)
        plant = cls(delayed.as_state_space(), np.pad(R1, added), sensor_noise, **options)

        states = plant.axes.states._replace(note=describe_states(delayed.states, prompt.nstates))
        return replaced(relabelled(plant, plant.axes._replace(states=states)), delays=delays)

    @classmethod
    def from_innovations(
        cls,
        sys: SystemLike,
        gain: ArrayLike,
        covariance: ArrayLike,
        *,
        sensor_noise: ArrayLike | None = None,
        operating_point: OperatingPointLike | None = None,
        input_range: Mapping[Any, Interval] | None = None,
        disturbances: Mapping[Any, Interval] | None = None,
        measured_disturbances: Mapping[Any, Interval] | None = None,
    ) -> Self:
        """Build ``x⁺ = F x + G u + L ε``, ``y = C x + D u + ε``, as identification gives it.

        Parameters
        ----------
        sys, operating_point, input_range, disturbances, measured_disturbances
            As for `Plant`.
        gain : array_like
            L, of shape (states, sensors). It is the Kalman gain if it makes F - LC stable.
        covariance : array_like
            The covariance of the innovation ε.
        sensor_noise : array_like, optional
            The covariance of the sensors' own noise. The rest of ε is real motion of the outputs,
            and becomes the plant's `output_noise`. Without it all of ε is taken for the sensors'
            own, so a reach may be too small. If you do not know it, pass 0, as `identify` does.
        """
        axes = Axes.of(_as_plant_system(sys))
        L = alignment.matrix(gain, "gain", axes.states, axes.outputs)

        # The noise is v = L ε and η = ε.
        R2 = alignment.covariance(covariance, "covariance", axes.outputs)
        R1 = symmetric(L @ R2 @ L.T)
        S = L @ R2
        options = _without_none(
            input_range=input_range,
            disturbances=disturbances,
            measured_disturbances=measured_disturbances,
        )
        plant = cls(sys, R1, R2, cross_covariance=S, operating_point=operating_point, **options)
        if sensor_noise is None:
            return plant
        own_noise = alignment.covariance(sensor_noise, "sensor_noise", axes.outputs)
        return _with_own_noise(plant, own_noise, reading_count=math.inf)

    @classmethod
    def identify(
        cls,
        log: LogOrRuns,
        inputs: str | Sequence[str] | None,
        outputs: str | Sequence[str],
        order: int | None = None,
        *,
        dt: float | bool | None = None,
        sensor_noise: ArrayLike | None = None,
        direct_term: bool | None = None,
        operating_point: Mapping[str, float] | None = None,
        input_range: Mapping[Any, Interval] | None = None,
        measured_disturbances: Mapping[Any, Interval] | None = None,
    ) -> Self:
        """Build the innovation form that explains an attack-free log best.

        The log may have gaps and glitches, and may come from a closed loop if its set points moved.
        The states ``z[0]`` and so on have no physical meaning, so put limits on the outputs. A
        warning names each steady gain that the log shows only roughly.

        Parameters
        ----------
        log : DataFrame, dict or control.TimeResponseData, or a list of them
            As for `LuenbergerObserver.residuals`. A list holds separate runs.
        inputs, outputs : str or sequence of str
            The labels of the columns, such as ``"TIC101.PV"``. There may be no inputs.
        order : int, optional
            The number of states, with those that hold dead time. By default it is the one that
            predicts the log best, after a charge for each parameter.
        dt : float, optional
            The sample time; by default the log's, or unspecified if it holds no time.
        sensor_noise : array_like, optional
            The covariance of the sensors' own noise, if it is known. A log cannot tell that from
            real motion, so by default all that the model cannot predict counts as motion, and is
            the plant's `output_noise`. That gets a little more, for the chance error of the fit.
            Too large a value here makes a reach too small. The plant's attribute `sensor_noise`
            is all of the white noise on the readings, with their motion.
        direct_term : bool, optional
            Whether the inputs act within the sample, so that D is fitted. By default an input does
            if its steps or its white noise show that. Never pass True for a closed loop whose
            command follows the same sample's reading: D would be the controller's inverse.
        operating_point : dict, optional
            ``{label: value}`` for inputs and outputs. An input that it leaves out is at its mean in
            the log, and an output is where the model then rests. If outputs are given, or the
            plant integrates, the inputs move from their means so that it rests.
        input_range : dict, optional
            As for `Plant`.
        measured_disturbances : dict, optional
            As for `Plant`. Each is one of the `inputs`, and its range is in the log's units. A
            disturbance without a meter has no column, so its effect is fitted as noise.

        Raises
        ------
        ModelError
            If the inputs never move, only move together, or only feedback moves them. The message
            says what to log.
        """
        own_noise = as_own_noise(sensor_noise, outputs)
        model = identified_model(
            log,
            inputs,
            outputs,
            order,
            dt,
            operating_point,
            input_range,
            measured_disturbances,
            direct_term,
        )
        options = _without_none(measured_disturbances=measured_disturbances)
        plant = cls.from_innovations(
            model.system.as_state_space(),
            model.gain,
            model.covariance,
            operating_point=model.operating_point,
            input_range=input_range,
            **options,
        )
        # python-control's system could not carry the dots in the labels.
        plant = replaced(relabelled(plant, Axes.of(model.system)), _is_identified=True)
        return _with_own_noise(plant, own_noise, model.reading_count)

    def fit_noise(self, log: LogOrRuns) -> Self:
        """Return this plant with the noise that explains an attack-free log best.

        It maximises the exact likelihood, starting from the present noise, and keeps that noise's
        rank. Glitches and stuck or interpolated readings are left out, with a warning.

        A log fixes only what the sensors see: Σ and the Kalman gain. How much of it is noise on
        the sensors and how much is real motion may be left open, and is then kept near the first
        guess. The noise's part of a bound on the true state rests on that guess. If the
        plant has an `output_noise`, the sensors' own noise stays as it was given, and the rest of
        the new η is real motion.

        What an unmeasured disturbance did in the log is fitted as noise. The result keeps its range
        too, so a verdict counts it twice. Prefer a log in which it stayed near the operating point.

        Parameters
        ----------
        log : DataFrame, dict or control.TimeResponseData, or a list of them
            As for `LuenbergerObserver.residuals`. A list holds separate runs.
        """
        table = plant_log(self, log)
        is_correlated = bool(self.cross_covariance.any())
        model = known_model(self.signals, self.realisation)
        factors, kalman, residuals = fitted_noise(model, table, is_correlated)
        unlogged = unlogged_inputs(self.signals, self.realisation)
        warn_if_far(kalman, table, residuals, self.signals.has_operating_point, unlogged)
        fitted = replaced(
            self,
            process_noise=factors.process @ factors.process.T,
            sensor_noise=factors.sensor @ factors.sensor.T,
            cross_covariance=factors.process @ factors.sensor.T,
        )
        if self._own_noise is None:
            return fitted
        return _with_own_noise(fitted, self._own_noise, fewest_readings(table))

    def fit_disturbances(self, log: LogOrRuns, *, safety_factor: float = 1.5) -> Self:
        """Return this plant with a margin for what its simulation misses on an attack-free log.

        A model's errors last, while its noise soon dies out. So each output gets a disturbance
        without a meter, such as ``miss_level``, that adds to it alone. Its range is the largest
        distance between the readings and a copy of the model that only the inputs drive, times the
        `safety_factor`. Every verdict and design then allows for it. Gains and controllers stay as
        they are, but observers and detectors must be built on the new plant. A second call replaces
        the margin of the first.

        The margin is an estimate, and no proof: the plant may yet do what the log did not show. Use
        other rows than the model was fitted to, which span the conditions of service.

        The start of each run is fitted, so a cold start is no miss, but an offset or a lasting jump
        is. Glitches and stuck readings are left out, with a warning. What a disturbance without a
        meter did in the log is a miss too, so a verdict counts it twice.

        Parameters
        ----------
        log : DataFrame, dict or control.TimeResponseData, or a list of them
            As for `LuenbergerObserver.residuals`. A list holds separate runs.
        safety_factor : float
            The range over the largest miss. It is at least 1.

        Raises
        ------
        ModelError
            If the model is so unstable that its simulation runs away within the log. One that only
            drifts, as an integrator does, gets a margin for the log's length, with a warning.
        """
        factor = checks.as_number(safety_factor, "safety_factor")
        if factor < 1:
            raise ModelError(
                f"safety_factor must be at least 1, or the margin would not hold on this very log, "
                f"got {factor:g}"
            )
        plant = without_margin(self)
        model = known_model(plant.signals, plant.realisation)
        misses = largest_misses(model, plant_log(plant, log), plant.signals.has_operating_point)
        return with_margin(plant, Margin(margin_labels(plant.axes), factor * misses))

    @property
    def sys(self) -> control.StateSpace:
        """The noise-free plant from u to y, as deviations and without any clipping.

        Its inputs are all of the plant's, with the disturbances among them.

        In this and every other system, the label ``TIC101.PV`` is written ``TIC101__PV``, as
        python-control allows no dot in an input or output.
        """
        matrices = [self.F, self.G, self.C, self.D]
        return state_space(
            matrices, self.dt, self._name, self.input_labels, self.output_labels, self.state_labels
        )

    @property
    def state_labels(self) -> list[str]:
        """The names of the states."""
        return list(self.axes.states.labels)

    @property
    def input_labels(self) -> list[str]:
        """The names of the inputs."""
        return list(self.axes.inputs.labels)

    @property
    def output_labels(self) -> list[str]:
        """The names of the sensors."""
        return list(self.axes.outputs.labels)

    @property
    def operating_point(self) -> dict[str, float] | None:
        """The operating values that were given, by label, or None."""
        return self.signals.operating_point

    @property
    def input_range(self) -> dict[str, tuple[float | None, float | None]] | None:
        """The ranges that were given, by label, or None."""
        return self.signals.input_range

    @property
    def disturbances(self) -> dict[str, tuple[float, float]] | None:
        """The ranges of the disturbances that have no meter, by label, or None."""
        return self.signals.given_disturbances(self.signals.is_unmeasured)

    @property
    def measured_disturbances(self) -> dict[str, tuple[float, float]] | None:
        """The ranges of the disturbances that have a meter, by label, or None."""
        return self.signals.given_disturbances(self.signals.is_measured)

    @property
    def dead_time(self) -> dict[str, float] | None:
        """The seconds by which each delayed input acts late, by label, or None."""
        seconds = {}
        for label, samples in zip(self.input_labels, self.delays.samples, strict=True):
            if samples:
                # The last digits are rounding: 3 samples of 0.1 s would not show as 0.3 s.
                seconds[label] = float(f"{samples * self.dt:.14g}")
        return seconds or None

    @property
    def is_identified(self) -> bool:
        """Whether the dynamics were fitted to a log by `identify`.

        :meta private:
        """
        return self._is_identified

    @property
    def has_margin(self) -> bool:
        """Whether `fit_disturbances` has added a margin for what the model misses.

        :meta private:
        """
        return bool(self.signals.is_margin.any())

    @property
    @cached
    def realisation(self) -> Realisation:
        """The model in the coordinates in which the package computes.

        :meta private:
        """
        noise = noise_factors(self.process_noise, self.sensor_noise, self.cross_covariance)
        # Noise that was fitted to a log may have spread to the delay states.
        may_be_noisy = self.delays.is_own | self.process_noise.any(axis=1)
        output_noise = OutputNoise.within(self.sensor_noise, self.output_noise)
        return Realisation(self.F, self.G, self.C, self.D, noise, may_be_noisy, output_noise)

    def __repr__(self) -> str:
        text = f"nstates={self.nstates}, ninputs={self.ninputs}, noutputs={self.noutputs}"
        text += f", dt={self.dt}"
        if self.dead_time:
            text += f", dead_time=[{listing(list(self.dead_time))}]"
        if self.disturbances:
            text += f", disturbances=[{listing(list(self.disturbances))}]"
        if self.measured_disturbances:
            text += f", measured_disturbances=[{listing(list(self.measured_disturbances))}]"
        return f"<{type(self).__name__}: {text}>"


AnyPlant = TypeVar("AnyPlant", bound=Plant)


def relabelled(plant: AnyPlant, axes: Axes) -> AnyPlant:
    """Return a plant with other labels or aliases for the same signals, in the same order."""
    signals = replaced(plant.signals, axes=axes)
    return replaced(plant, axes=axes, signals=signals)


def with_output_noise(plant: AnyPlant, covariance: Array) -> AnyPlant:
    """Return a plant whose outputs move by a part of its η, as (outputs, outputs)."""
    signals = replaced(plant.signals, has_output_noise=covariance.diagonal() > 0)
    return replaced(plant, output_noise=covariance, signals=signals)


def _with_own_noise(plant: AnyPlant, own_noise: Array, reading_count: float) -> AnyPlant:
    """Return a plant whose outputs move by all of its η but the sensors' own noise."""
    sensors = plant.axes.outputs
    covariance = output_noise_of(
        plant.realisation, plant.sensor_noise, own_noise, sensors, reading_count
    )
    return replaced(with_output_noise(plant, covariance), _own_noise=own_noise)


def without_meters(plant: AnyPlant, meters: Array) -> AnyPlant:
    """Return a plant in which the measured disturbances in a mask, as (inputs,), have no meter."""
    if not meters.any():
        return plant
    is_measured = plant.signals.is_measured & ~meters
    is_unmeasured = plant.signals.is_disturbance & ~is_measured
    signals = replaced(plant.signals, is_measured=is_measured, is_unmeasured=is_unmeasured)
    return replaced(plant, signals=signals)


def plant_log(plant: Plant, log: LogOrRuns, sensors: Array | slice = slice(None)) -> Log:
    """Return a log's known inputs and readings as deviations from the plant's operating point.

    `sensors` picks the readings that are needed, as an index or a mask does.
    """
    return deviation_log(plant.signals, plant.dt, log, sensors)


def sample_times(plant: Plant, count: int) -> Array:
    """Return the times of the first `count` samples, one unit apart if dt is unspecified."""
    return np.arange(count) * float(plant.dt)


def _as_plant_system(sys: SystemLike) -> System:
    """Check a user's system, which must have something to estimate and something to read."""
    system = as_system(sys, "sys")
    if not system.states or not system.outputs:
        raise ModelError("sys must have at least one state and one output")
    return system


def _check_rest(plant: Plant, operating_point: Any) -> None:
    """Refuse a user's operating point if the search that found it shows that the plant moves."""
    if operating_point is None or is_keyed(operating_point):
        return
    levels = plant.signals.given_levels
    model = LocalModel(
        plant.F,
        plant.G,
        plant.process_noise,
        dt=float(plant.dt),
        labels=plant.axes.states.labels,
        states=levels.states,
        inputs=np.nan_to_num(levels.inputs),
    )
    require_at_rest(as_equilibrium(operating_point), model)


def _without_none(**options: Any) -> dict[str, Any]:
    """Return the options that are not None, as a subclass's constructor need not know the rest."""
    return {name: value for name, value in options.items() if value is not None}


# Rounding can put an eigenvalue of a singular joint covariance's correlations this far below zero.
JOINT_ROUNDING = 1e-7


def _check_joint_covariance(R1: Array, R2: Array, S: Array) -> None:
    """Refuse a cross covariance S that no noise with the covariances R₁ and R₂ could have."""
    n = len(R1)
    joint = np.block([[R1, S], [S.T, R2]])
    standard_deviations, correlations = correlation(joint)

    # A noise of zero variance drops out of the correlations, so its entries of S are tested apart.
    has_no_variance = np.outer(standard_deviations[:n], standard_deviations[n:]) == 0
    if S[has_no_variance].any() or np.linalg.eigvalsh(correlations).min() < -JOINT_ROUNDING:
        raise ModelError(
            "cross_covariance is too large for process_noise and sensor_noise: their joint "
            "covariance must be positive semidefinite, but is indefinite, with the eigenvalue "
            f"{np.linalg.eigvalsh(joint).min():.6g}"
        )
