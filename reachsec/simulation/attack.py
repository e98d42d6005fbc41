"""The base class of attacks, and what an attack knows at each sample.

An attack adds an *injection* δ to the readings. Some attacks choose δ itself. Others choose the
normalised residual ζ that the detector is to see, and *forge* it: they inject whatever that takes.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from reachsec.base import alignment, checks
from reachsec.base.alignment import Axis, Labelled
from reachsec.base.immutable import Immutable, cached
from reachsec.base.types import Array, Labels, Signal, SignalKeys
from reachsec.detectors.detector import Detector
from reachsec.errors import ModelError, warn
from reachsec.models.attacked_sensors import attacked_mask, attacked_meter_mask, protected_part
from reachsec.models.bounded_inputs import (
    ACTUATOR_ATTACK,
    DISTURBANCES,
    FORGED_METERS,
    SET_POINTS,
    BoundedInput,
    actuator_attack,
    actuator_limits,
    as_actuator_limits,
    meter_attack,
)
from reachsec.models.loop import Loop
from reachsec.models.plant import Plant
from reachsec.models.stepping import Stepper
from reachsec.models.true_plant import NO_ERROR
from reachsec.numerics.linear_map import Block, left_out
from reachsec.simulation.schedule import SCHEDULED, Schedule


class AttackStep:
    """What the attacker knows at one sample of a batch of trials. Arrays are (signal, trial).

    Every signal is a deviation from the operating point.

    Attributes
    ----------
    index : int
        The number of the sample, from 0.
    trials : int
        The number of trials in the batch.
    residual : ndarray
        The residual that the detector would see without an injection now: ``C e + η``.
    detector : Detector
        The detector under attack.
    detector_state : ndarray
        Its memory, to try a sample on with `Detector.step`.
    attacked : ndarray of bool
        Whether each sensor is the attacker's.
    actuator_limits : ndarray
        The most that it can add to each input.
    rng : numpy.random.Generator
        The attacker's own seeded random numbers.
    memory : dict
        A place to keep anything from one sample to the next.
    """

    residual: Array
    detector_state: Array

    def __init__(
        self,
        detector: Detector,
        stepper: Stepper,
        attacked: Array,
        has_error: bool,
        rng: np.random.Generator,
        schedule: Schedule,
        span: slice,
    ) -> None:
        loop = stepper.loop
        self.index = 0
        self.trials = stepper.trials
        self.detector = detector
        self.attacked = attacked
        self.actuator_limits = actuator_limits(loop.bounded_inputs, detector.observer.plant.ninputs)
        self.rng = rng
        self.memory: dict[str, Any] = {}
        self._stepper = stepper
        self._has_error = has_error
        self._schedule = schedule
        self._span = span

        # The residual is `protected` times the honest one, plus `forged` times the attacker's ζ.
        root = detector.whitening.root
        self.protected = protected_part(detector.residual_covariance, attacked)
        self.forged = root - self.protected @ root

        # Through direct terms, an injection may move the input, and so the residual and reading.
        reading = loop.signals["reading"].substituted({"residual": loop.residual})
        self._injection_gains: dict[str, Block] = {
            "residual": loop.residual.blocks["injection"],
            "reading": reading.blocks["injection"],
        }

    @property
    def error(self) -> Array:
        """The estimation error e, if the plant's states are the model's."""
        if not self._has_error:
            raise ModelError(NO_ERROR)
        return self._stepper.loop.model.coordinates.out(self._without_injection("error"))

    @property
    def estimate(self) -> Array:
        """The estimate x̂."""
        return self._stepper.loop.model.coordinates.out(self._without_injection("estimate"))

    @property
    def measurement(self) -> Array:
        """The true sensor reading y, as it is without an injection now."""
        return self._without_injection("reading")

    @property
    def meters(self) -> Array:
        """The true value of each measured disturbance, in the order of the plant's inputs."""
        measured = np.flatnonzero(self.detector.observer.plant.signals.is_measured)
        if not measured.size:
            return np.zeros((0, self.trials))
        return self._scheduled()[DISTURBANCES][measured]

    @property
    def disturbances(self) -> dict[str, Array]:
        """The true value of each disturbance by label, as (trials,)."""
        return self._by_label(DISTURBANCES)

    @property
    def set_points(self) -> dict[str, Array]:
        """The value of each set point that was given by label, as (trials,)."""
        return self._by_label(SET_POINTS)

    def _scheduled(self) -> dict[str, Array]:
        """Return the value of each of the schedule's ports now, as (entry, trial)."""
        return self._schedule.at(self.index, self._span)

    def _by_label(self, name: str) -> dict[str, Array]:
        values = self._scheduled()
        channels = self._schedule.channels[name]
        return {label: values[name][position] for label, position, _ in channels}

    def _without_injection(self, name: str) -> Array:
        """Return one of the loop's signals, as it is if nothing is injected at this sample."""
        values = self._stepper.values | {"residual": self.residual}
        return self._stepper.loop.signals[name](values, self.trials)

    def injection_for(self, zeta: ArrayLike) -> Array:
        """Return the injection that shows the detector a chosen normalised residual.

        With protected sensors, only the part of it that the attacker controls is set.

        Parameters
        ----------
        zeta : array_like
            The wanted ζ, as (sensors,) or (sensors, trials).
        """
        injection, _ = _forge(self, per_trial(self, zeta, "zeta"))
        return injection


def _forge(step: AttackStep, zeta: Array) -> tuple[Array, Array]:
    """Return the injection that shows ζ as far as the attacker can, and the residual that results.

    All three are (sensors, trials).
    """
    residual = step.forged @ zeta
    if not step.attacked.all():
        residual += step.protected @ step.residual
    gain = step._injection_gains["residual"]
    if isinstance(gain, float):
        # Adding δ back would drown the residual in rounding once the error has grown large.
        return residual - step.residual, residual
    injection = injection_to_add(step, residual - step.residual, "residual")
    return injection, step.residual + gain @ injection


def injection_to_add(step: AttackStep, change: Array, to: str) -> Array:
    """Return the injection that makes a change to the attacked entries of a signal.

    `to` is "residual" or "reading". The change and the injection are (sensors, trials).
    """
    gain = step._injection_gains[to]
    attacked = step.attacked
    injection = np.zeros_like(change)
    if isinstance(gain, float):
        injection[attacked] = change[attacked]
    else:
        injection[attacked] = np.linalg.solve(gain[np.ix_(attacked, attacked)], change[attacked])
    return injection


def per_trial(step: AttackStep, value: ArrayLike, name: str, axis: Axis | None = None) -> Array:
    """Return a user's value as (sensors, trials), or with the signals of `axis` for the sensors.

    The value may be one number, one for each signal, or one for each signal and trial. `name` is
    what an error message calls it.
    """
    if axis is None:
        axis = step.detector.observer.plant.axes.outputs
    array = checks.as_array(alignment.aligned(value, name, axis, None), name)
    signal_count = len(axis.labels)
    shape = (signal_count, step.trials)
    if array.shape == (signal_count,):
        array = array[:, None]
    # With several signals, any other vector could have been meant along either axis.
    is_ambiguous = array.ndim == 1 and signal_count > 1
    if not is_ambiguous:
        try:
            return np.broadcast_to(array, shape)
        except ValueError:
            pass
    raise ModelError(f"{name} must have shape {shape[:1]} or {shape}, got {np.shape(value)}")


class Attack(Immutable, ABC):
    """A rule for the injection δ that is added to the sensor readings.

    A subclass writes `inject`, `actuate` if it attacks actuators, and `forge_meters` if it attacks
    the meters of disturbances. It keeps what changes during a run in ``step.memory``.

    Parameters
    ----------
    start : int
        The first sample that is attacked.
    attacked_sensors : int, str or sequence of them, optional
        The sensors that the attacker holds, by index or label, and the meters, by the label of
        their disturbance; all of both by default.
    attacked_actuators : dict, optional
        ``{input: limit}``: the actuators that it holds, and the most that it can add to each.
    """

    # These serve a subclass whose constructor does not call this one.
    start: int = 0
    attacked_sensors: SignalKeys | None = None
    attacked_actuators: Mapping[Signal, float] | None = None

    def __init__(
        self,
        *,
        start: int = 0,
        attacked_sensors: SignalKeys | None = None,
        attacked_actuators: Mapping[Signal, float] | None = None,
    ) -> None:
        self.start = checks.as_count(start, "start", 0)
        if attacked_sensors is not None:
            attacked_sensors = checks.as_items(attacked_sensors)
        self.attacked_sensors = attacked_sensors
        if attacked_actuators is not None:
            self.attacked_actuators = as_actuator_limits(attacked_actuators)

    @abstractmethod
    def inject(self, step: AttackStep) -> ArrayLike:
        """Return δ, as (sensors,) or (sensors, trials). Protected sensors ignore theirs.

        Parameters
        ----------
        step : AttackStep
            What the attacker knows now.
        """

    def actuate(self, step: AttackStep) -> ArrayLike:
        """Return what is added to the inputs, as (inputs,) or (inputs, trials).

        It is called before `inject`, and cut to the limits. By default it is those limits.

        Parameters
        ----------
        step : AttackStep
            What the attacker knows now.
        """
        return step.actuator_limits

    def forge_meters(self, step: AttackStep) -> ArrayLike:
        """Return what the meters show, as deviations of the shape (meters,) or (meters, trials).

        It is called before `inject`. Protected meters ignore theirs. A value outside the range of
        its disturbance is shown as given, with a warning. By default the meters stay honest.

        Parameters
        ----------
        step : AttackStep
            What the attacker knows now. The true values are ``step.meters``.
        """
        return step.meters

    def observe(self, step: AttackStep) -> None:
        """Look at a sample before the attack starts. By default, do nothing.

        Parameters
        ----------
        step : AttackStep
            What the attacker knows now.
        """

    def _declare_bounded_inputs(self, plant: Plant) -> tuple[BoundedInput, ...]:
        """Return the bounded inputs that this attack drives on a plant."""
        on_actuators = actuator_attack(plant, self.attacked_actuators)
        held_meters = attacked_meter_mask(plant, self.attacked_sensors)
        if type(self).forge_meters is not Attack.forge_meters:
            return (*on_actuators, *meter_attack(plant, held_meters))
        holds_more = bool(on_actuators) or attacked_mask(plant, self.attacked_sensors).any()
        if held_meters.any() and not holds_more:
            warn(
                f"attacked_sensors names only meters, which {type(self).__name__} leaves honest, "
                "so nothing is attacked; use BiasAttack, ReplayAttack, a worst case, or an Attack "
                "with its own forge_meters"
            )
        return on_actuators

    def _choose_bounded_inputs(self, step: AttackStep) -> dict[str, Array]:
        """Return the value of each of those inputs now, by name, as (inputs, trials)."""
        plant = step.detector.observer.plant
        ports = step._stepper.loop.bounded_ports
        chosen = {}
        if ACTUATOR_ATTACK in ports:
            caller = f"{type(self).__name__}.actuate()"
            chosen[ACTUATOR_ATTACK] = per_trial(step, self.actuate(step), caller, plant.axes.inputs)
        if FORGED_METERS in ports:
            caller = f"{type(self).__name__}.forge_meters()"
            shown = per_trial(step, self.forge_meters(step), caller, meter_axis(plant))
            chosen[FORGED_METERS] = on_inputs(step, shown)
        return chosen

    def __repr__(self) -> str:
        settings = []
        for name, value in vars(self).items():
            if value is not None and not name.startswith("_"):
                settings.append(f"{name}={_as_plain_data(value)!r:.60}")
        return f"<{type(self).__name__}: {', '.join(settings)}>"


def _as_plain_data(value: object) -> object:
    """Return an array as a list, or as a dict if it has labels, so that it prints on one line."""
    if isinstance(value, Labelled):
        return dict(zip(value.labels[0], value.values.tolist(), strict=True))
    if isinstance(value, np.ndarray):
        return value.tolist()
    return value


class ForgingAttack(Attack):
    """An attack that chooses ζ, and injects whatever that takes."""

    @abstractmethod
    def _zeta(self, step: AttackStep) -> Array:
        """Return the ζ to show, as (sensors, trials)."""

    def inject(self, step: AttackStep) -> Array:
        injection, _ = _forge(step, self._zeta(step))
        return injection


def bounded_inputs_of(attack: Attack, plant: Plant) -> tuple[BoundedInput, ...]:
    """Return the bounded inputs that an attack drives, which the loop needs ports for."""
    return attack._declare_bounded_inputs(plant)


def attacker_ports(loop: Loop) -> list[BoundedInput]:
    """Return those of a loop's bounded inputs that an attack drives."""
    return [port for port in loop.bounded_inputs if port.name not in SCHEDULED]


@cached
def meter_axis(plant: Plant, /) -> Axis:
    """Return the labels of a plant's meters, with their other spellings."""
    inputs = plant.axes.inputs

    def measured(labels: Labels) -> Labels:
        return tuple(itertools.compress(labels, plant.signals.is_measured))

    spellings = tuple(measured(spelling) for spelling in inputs.spellings)
    return Axis(measured(inputs.labels), spellings, inputs.foreign, measured(inputs.aliases))


def on_inputs(step: AttackStep, meters: Array) -> Array:
    """Return values for the meters, as (meters, trials), with a row for each of the inputs."""
    is_measured = step.detector.observer.plant.signals.is_measured
    values = np.zeros((len(is_measured), step.trials))
    values[is_measured] = meters
    return values


def idle_inputs(step: AttackStep) -> dict[str, Array | None]:
    """Return the value of each bounded input now if the attacker does nothing. None is zero."""
    values: dict[str, Array | None] = {**step._scheduled()}
    for port in attacker_ports(step._stepper.loop):
        values[port.name] = None
        if port.name == FORGED_METERS:
            values[port.name] = _as_allowed(port, on_inputs(step, step.meters))
    return values


def chosen_inputs(attack: Attack, step: AttackStep) -> dict[str, Array]:
    """Return what an attack asks of each bounded input that it drives, as far as it may.

    The values are by name, and each is (inputs, trials).
    """
    chosen = attack._choose_bounded_inputs(step)
    allowed = {}
    for port in attacker_ports(step._stepper.loop):
        if port.name not in chosen:
            raise left_out(port.name)
        allowed[port.name] = _as_allowed(port, chosen[port.name])
    return allowed


def _as_allowed(port: BoundedInput, value: Array) -> Array:
    """Return an attacker's value cut to its ranges. A meter may follow its disturbance further."""
    if port.name == FORGED_METERS:
        return value * port.is_used[:, None]
    return value.clip(port.ranges[:, :1], port.ranges[:, 1:])


def chosen_injection(attack: Attack, step: AttackStep) -> tuple[Array, Array]:
    """Return an attack's injection now, and the residual that results, as (sensors, trials)."""
    if isinstance(attack, ForgingAttack) and type(attack).inject is ForgingAttack.inject:
        return _forge(step, attack._zeta(step))
    injection = per_trial(step, attack.inject(step), f"{type(attack).__name__}.inject()")
    injection = injection * step.attacked[:, None]
    gain = step._injection_gains["residual"]
    if isinstance(gain, float):
        return injection, step.residual + injection
    return injection, step.residual + gain @ injection
