"""The plant and its noise."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import control
import numpy as np
from numpy.typing import ArrayLike

from reachsec.base import alignment, checks, sizes
from reachsec.base.alignment import Axis
from reachsec.base.immutable import Immutable, cached, replaced
from reachsec.base.labels import index_of, numbered, unique
from reachsec.base.types import Array, Interval, Labels
from reachsec.errors import ModelError
from reachsec.logs.identification import identified
from reachsec.logs.model_fit import warn_if_far
from reachsec.logs.noise_fit import fitted_noise
from reachsec.logs.reading import Log, LogLike, read_log
from reachsec.models.signals import INPUT, OUTPUT, Axes, OperatingPointLike, Signals, given_ranges
from reachsec.models.systems import System, SystemLike, as_system, state_space
from reachsec.numerics.matrices import correlation, symmetric
from reachsec.numerics.realisation import Realisation, noise_factors
from reachsec.numerics.sampling import sampled

# The correlations of a singular joint covariance have eigenvalues this far below zero.
JOINT_ROUNDING = 1e-7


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
    operating_point : dict or control.OperatingPoint, optional
        The values from which the model's signals deviate: ``{label: value}`` for states, outputs
        and inputs, or what `control.find_operating_point` returns. With it, limits, safety
        reports, envelope plots and logs are in absolute units.
    input_range : dict, optional
        ``{input: (low, high)}``, with None for an open side, and absolute if there is an operating
        point. The plant and the observer get the command clipped to it.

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
    """

    def __init__(
        self,
        sys: SystemLike,
        process_noise: ArrayLike,
        sensor_noise: ArrayLike,
        initial_covariance: ArrayLike | None = None,
        *,
        cross_covariance: ArrayLike | None = None,
        operating_point: OperatingPointLike | None = None,
        input_range: Mapping[Any, Interval] | None = None,
    ) -> None:
        system = _as_plant(sys)
        self.dt = _sample_time(system.dt)
        self.F, self.G, self.C, self.D = system.matrices
        self.nstates, self.ninputs, self.noutputs = len(self.F), self.G.shape[1], len(self.C)
        self._name = system.name
        self.axes = states, sensors, _ = Axes.of(system)
        self.signals = Signals(self.axes, self.C, self.D, operating_point, input_range)
        self.process_noise = alignment.covariance(process_noise, "process_noise", states)
        self.sensor_noise = alignment.covariance(sensor_noise, "sensor_noise", sensors)
        self.initial_covariance = (
            None
            if initial_covariance is None
            else alignment.covariance(initial_covariance, "initial_covariance", states)
        )
        self.cross_covariance = (
            np.zeros(self.C.shape[::-1])
            if cross_covariance is None
            else alignment.matrix(cross_covariance, "cross_covariance", states, sensors)
        )
        if self.cross_covariance.any():
            _check_joint(self.process_noise, self.sensor_noise, self.cross_covariance)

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
    ) -> Self:
        """Build a plant from its matrices. Its labels are ``x[0]``, ``u[0]``, ``y[0]`` and so on.

        Parameters
        ----------
        F, G, C : array_like
            The matrices of the model, dense or sparse. `G` is None for a plant with no inputs.
            If they are DataFrames, their labels order these and all later arguments.
        process_noise, sensor_noise, initial_covariance, cross_covariance, operating_point,
        input_range
            As for `Plant`.
        dt : float or True
            The sample time; True leaves it unspecified.
        """
        n = checks.square_size(F, "F")
        places, usual = ((F, 0), (F, -1), (G, 0), (C, -1)), numbered("x", n)
        found = (alignment.own_labels(table, axis, usual) for table, axis in places)
        states = Axis(usual, (next((own for own in found if len(own) == n), ()),))
        F = alignment.matrix(F, "F", states, states)
        B = np.zeros((n, 0)) if G is None else alignment.matrix(G, "G", states, "inputs")
        H = alignment.matrix(C, "C", "outputs", states)
        if not H.size:
            raise ModelError("F and C must have at least one state and one output")
        outputs, inputs = _free_axis(C, states, "y", len(H)), _free_axis(G, states, "u", B.shape[1])
        H = alignment.matrix(C, "C", outputs, states)
        B = B if G is None else alignment.matrix(G, "G", states, inputs)
        system = System.unlabelled(
            [F, B, H, np.zeros((len(H), B.shape[1]))], _sample_time(dt), "plant"
        )
        axes = Axes.of(system, [axis.spellings[0] for axis in (states, outputs, inputs)])
        plant = cls(
            system.as_state_space(),
            alignment.aligned(process_noise, "process_noise", axes.states, axes.states),
            alignment.aligned(sensor_noise, "sensor_noise", axes.outputs, axes.outputs),
            alignment.aligned(initial_covariance, "initial_covariance", axes.states, axes.states),
            **_given(
                cross_covariance=alignment.aligned(cross_covariance, "cross_covariance", *axes[:2]),
                operating_point=_by_own_labels(operating_point, axes),
                input_range=_by_own_labels(input_range, axes[2:]),
            ),
        )
        return replaced(plant, axes=axes, signals=replaced(plant.signals, axes=axes))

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
        cross_covariance, operating_point, input_range
            As for `Plant`. The first is that of the sampled noise.
        """
        system = _as_plant(sys)
        if system.dt:
            raise ModelError(f"sys is already discrete (dt={system.dt}); pass it to Plant")
        step, (A, B, C, D) = checks.as_positive(dt, "dt"), system.matrices
        intensity = alignment.covariance(process_noise, "process_noise", Axes.of(system).states)
        with np.errstate(all="ignore"):
            F, G, R1 = sampled(A, B, intensity, step)
        if not np.isfinite(R1).all() or not np.isfinite(F).all():
            raise ModelError(f"sys overflows within one sample of dt={dt}; use a shorter dt")
        discrete = system._replace(matrices=[F, G, C, D], dt=_sample_time(dt)).as_state_space()
        options = _given(
            cross_covariance=cross_covariance,
            operating_point=operating_point,
            input_range=input_range,
        )
        return cls(discrete, R1, sensor_noise, **options)

    @classmethod
    def from_innovations(
        cls,
        sys: SystemLike,
        gain: ArrayLike,
        covariance: ArrayLike,
        *,
        operating_point: OperatingPointLike | None = None,
        input_range: Mapping[Any, Interval] | None = None,
    ) -> Self:
        """Build ``x⁺ = F x + G u + L ε``, ``y = C x + D u + ε``, as identification gives it.

        Parameters
        ----------
        sys, operating_point, input_range
            As for `Plant`.
        gain : array_like
            L, of shape (states, sensors). It is the Kalman gain if it makes F - LC stable.
        covariance : array_like
            The covariance of the innovation ε.
        """
        states, sensors, _ = Axes.of(_as_plant(sys))
        L = alignment.matrix(gain, "gain", states, sensors)
        R2 = alignment.covariance(covariance, "covariance", sensors)
        R1, S = symmetric(L @ R2 @ L.T), L @ R2
        return cls(
            sys,
            R1,
            R2,
            cross_covariance=S,
            operating_point=operating_point,
            **_given(input_range=input_range),
        )

    @classmethod
    def identify(
        cls,
        log: LogLike,
        inputs: str | Sequence[str] | None,
        outputs: str | Sequence[str],
        order: int | None = None,
        *,
        dt: float | bool | None = None,
        operating_point: Mapping[str, float] | None = None,
        input_range: Mapping[Any, Interval] | None = None,
    ) -> Self:
        """Build the innovation form that explains an attack-free log best.

        The log may have gaps and glitches, and may come from a closed loop if its set points moved.
        The states ``z[0]`` and so on have no physical meaning, so put limits on the outputs. D is
        zero.

        Parameters
        ----------
        log : DataFrame, dict or control.TimeResponseData
            As for `LuenbergerObserver.residuals`.
        inputs, outputs : str or sequence of str
            The labels of the columns. There may be no inputs.
        order : int, optional
            The number of states, with those that hold dead time. By default it is the one that
            predicts the log best when its last quarter is held out of the fit.
        dt : float, optional
            The sample time; by default the log's, or unspecified if it holds no time.
        operating_point : dict, optional
            ``{label: value}`` for inputs and outputs. Those that it leaves out are the log's means.
        input_range : dict, optional
            As for `Plant`.

        Raises
        ------
        ModelError
            If the inputs never move, or only feedback moves them. The message says what to log.
        """
        names = (
            _as_labels(() if inputs is None else inputs, "inputs"),
            _as_labels(outputs, "outputs"),
        )
        (k, m), labels = map(len, names), names[0] + names[1]
        if not m:
            raise ModelError("outputs must name at least one column")
        sizes.within(
            k + m,
            sizes.IDENTIFIED_SIGNALS,
            "inputs and outputs to identify",
            "identify parts of the plant",
        )
        if order is not None:
            order = checks.as_count(order, "order")
            sizes.within(
                order, sizes.IDENTIFIED_STATES, "order", "sample more slowly, or leave out order="
            )
        table = read_log(log, *names, None if dt is None else _sample_time(dt))
        point = np.full(k + m, np.nan)
        if not (operating_point is None or hasattr(operating_point, "items")):
            raise ModelError(
                f"operating_point must be {{label: value}}, got {operating_point!r:.60}"
            )
        for label, value in {}.items() if operating_point is None else operating_point.items():
            point[index_of(label, labels, "operating_point")] = checks.as_number(
                value, f"operating_point[{label!r}]"
            )
        model, levels = identified(
            table._replace(ranges=given_ranges(input_range, Axis(names[0]))), order, point
        )
        states = unique(labels + numbered("z", len(model.F)))[k + m :]
        sys = state_space([model.F, model.G, model.C, model.D], table.dt, "plant", *names, states)
        at = dict(zip(labels + states, [*levels, *np.zeros(len(states))], strict=True))
        return cls.from_innovations(
            sys, model.L, model.covariance, operating_point=at, input_range=input_range
        )

    def fit_noise(self, log: LogLike) -> Self:
        """Return this plant with the noise that explains an attack-free log best.

        It maximises the exact likelihood, starting from the present noise, and keeps that noise's
        rank. Glitches and stuck or interpolated readings are left out, with a warning.

        A log fixes only what the sensors see: Σ and the Kalman gain. How much of it is noise on
        the sensors and how much is real motion may be left open, and is then kept near the first
        guess. The noise's part of a bound on the true state rests on that guess.

        Parameters
        ----------
        log : DataFrame, dict or control.TimeResponseData
            As for `LuenbergerObserver.residuals`.
        """
        table = plant_log(self, log)
        (v, eta), residuals = fitted_noise(
            self.realisation, table, bool(self.cross_covariance.any())
        )
        warn_if_far(self.realisation, table, residuals, self.signals.has_operating_point)
        return replaced(
            self, process_noise=v @ v.T, sensor_noise=eta @ eta.T, cross_covariance=v @ eta.T
        )

    @property
    def sys(self) -> control.StateSpace:
        """The noise-free plant from u to y, as deviations and without any clipping."""
        states, outputs, inputs = (axis.labels for axis in self.axes)
        matrices = [self.F, self.G, self.C, self.D]
        return state_space(matrices, self.dt, self._name, inputs, outputs, states)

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
    @cached
    def realisation(self) -> Realisation:
        """The model in the coordinates in which the package computes.

        :meta private:
        """
        noise = noise_factors(self.process_noise, self.sensor_noise, self.cross_covariance)
        return Realisation(self.F, self.G, self.C, self.D, noise)

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: nstates={self.nstates}, ninputs={self.ninputs}, "
            f"noutputs={self.noutputs}, dt={self.dt}>"
        )


def plant_log(plant: Plant, log: LogLike, sensors: Array | slice = slice(None)) -> Log:
    """A log's inputs and readings, or some of those, as deviations from the operating point."""
    signals, (_, outputs, inputs) = plant.signals, plant.axes
    aliases = {
        x: alias
        for axis in (inputs, outputs)
        for x, alias in zip(axis.labels, axis.aliases, strict=False)
    }
    read = tuple(np.array(outputs.labels, dtype=object)[sensors])
    table = read_log(log, inputs.labels, read, plant.dt, aliases)
    table = table.about(np.r_[signals.levels(INPUT, "log"), signals.levels(OUTPUT, "log", sensors)])
    return table._replace(ranges=signals.ranges) if signals.ranged.any() else table


def sample_times(plant: Plant, count: int) -> Array:
    """The times of the first samples, one unit apart if the sample time is unspecified."""
    return np.arange(count) * float(plant.dt)


def _as_labels(labels: Any, name: str) -> Labels:
    found = checks.as_items(labels)
    if not all(isinstance(x, str) and x and "." not in x for x in found) or len(set(found)) < len(
        found
    ):
        raise ModelError(
            f"{name} must be different labels of columns, as text without a dot, got {labels!r:.60}"
        )
    return found


def _as_plant(sys: SystemLike) -> System:
    system = as_system(sys, "sys")
    if not system.states or not system.outputs:
        raise ModelError("sys must have at least one state and one output")
    return system


def _given(**options: Any) -> dict[str, Any]:
    """The options that are not None, since a subclass's constructor need not know the others."""
    return {name: value for name, value in options.items() if value is not None}


def _by_own_labels(values: Any, axes: Sequence[Axis]) -> Any:
    """A mapping whose keys may be aliases, under the labels that they stand for."""
    if not (isinstance(values, Mapping) or hasattr(values, "iloc")):
        return values
    found = [
        (label, value)
        for key, value in values.items()
        for label in {axis.own(key) for axis in axes} - {key} or [key]
    ]
    if len(dict(found)) < len(found):
        raise ModelError(
            f"a signal is named twice, by its label and by its table's: {values!r:.60}"
        )
    return dict(found)


def _sample_time(dt: Any) -> Any:
    if dt is None or (np.isscalar(dt) and dt == 0):
        raise ModelError(
            f"the system must be discrete, but has dt={dt}: sample it with "
            "Plant.from_continuous, or set dt if its matrices are already discrete"
        )
    if dt is True:
        return dt
    step = checks.as_positive(dt, "dt")
    return dt if isinstance(dt, int) else step


def _free_axis(table: Any, states: Axis, prefix: str, count: int) -> Axis:
    """The axis of a G or C that is not that of the states."""
    usual, sides = numbered(prefix, count), (0, -1) if prefix == "y" else (-1, 0)
    found = (alignment.own_labels(table, side, usual) for side in sides)
    own = (x for x in found if len(x) == count and not all(map(states.knows, x)))
    return Axis(usual, (next(own, ()),))


def _check_joint(process: Array, sensor: Array, cross: Array) -> None:
    joint = np.block([[process, cross], [cross.T, sensor]])
    scale, K = correlation(joint)
    n = len(process)
    silent = (cross * (np.outer(scale[:n], scale[n:]) == 0)).any()
    if silent or np.linalg.eigvalsh(K)[0] < -JOINT_ROUNDING:
        raise ModelError(
            "cross_covariance is too large for process_noise and sensor_noise: their joint "
            f"covariance must be positive semidefinite, but is indefinite, with the eigenvalue "
            f"{np.linalg.eigvalsh(joint)[0]:.6g}"
        )
