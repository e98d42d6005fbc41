"""The base class of attacks, and what an attack knows at each sample."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from reachsec.base import alignment, checks
from reachsec.base.alignment import Axis, Labelled
from reachsec.base.immutable import Immutable
from reachsec.base.types import Array, Signal, SignalKeys
from reachsec.detectors.detector import Detector
from reachsec.detectors.limit_alarm import LimitAlarm
from reachsec.errors import ModelError
from reachsec.models.channels import as_actuators, protected_part
from reachsec.models.control_law import ControlLaw
from reachsec.models.loop import Loop
from reachsec.models.plant import Plant
from reachsec.models.true_plant import NO_ERROR


class AttackStep:
    """What the attacker knows at one sample of a batch of trials. Arrays are (signal, trial).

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
    # The loop's states and ports now, and the projections of ζ on what each side fixes of r.
    values: dict[str, Array]  #: :meta private:
    has_error: bool  #: :meta private:
    forged: Array  #: :meta private:
    protected: Array  #: :meta private:

    def __init__(
        self,
        detector: Detector,
        loop: Loop,
        attacked: Array,
        actuator_limits: Array,
        trials: int,
        rng: np.random.Generator,
    ) -> None:
        self.detector, self.attacked, self.trials, self.rng = detector, attacked, trials, rng
        self.actuator_limits, self.index = actuator_limits, 0
        self.memory: dict[str, Any] = {}
        self._loop = loop
        self.protected = protected_part(detector.residual_covariance, attacked)
        self.forged = detector.whitening.root - self.protected @ detector.whitening.root
        # Through direct terms, an injection may move the input, and so the residual and reading.
        closing = {"residual": loop.residual}
        self._to_residual, self._to_reading = (
            signal.blocks["injection"]
            for signal in (loop.residual, loop.signals["reading"].substituted(closing))
        )

    def _signal(self, name: str) -> Array:
        return self._loop.signals[name](self.values | {"residual": self.residual}, self.trials)

    @property
    def error(self) -> Array:
        """The estimation error e, if the plant's states are the model's."""
        if not self.has_error:
            raise ModelError(NO_ERROR)
        return self._loop.model.coordinates.out(self._signal("error"))

    @property
    def estimate(self) -> Array:
        """The estimate x̂."""
        return self._loop.model.coordinates.out(self._signal("estimate"))

    @property
    def measurement(self) -> Array:
        """The true sensor reading y, as it is without an injection now."""
        return self._signal("reading")

    def injection_for(self, zeta: ArrayLike) -> Array:
        """Return the injection that shows the detector a chosen normalised residual.

        With protected sensors, only the part of it that the attacker controls is set.

        Parameters
        ----------
        zeta : array_like
            The wanted ζ, as (sensors,) or (sensors, trials).
        """
        return forging(self, per_trial(self, zeta, "zeta"))[0]


def forging(step: AttackStep, zeta: Array) -> tuple[Array, Array]:
    """The injection that shows a ζ, as far as the attacker can, and the residual that it leaves."""
    residual = step.forged @ zeta
    if not step.attacked.all():
        residual += step.protected @ step.residual
    if isinstance(step._to_residual, float):
        # Adding δ back would drown the residual in rounding once the error has grown large.
        return residual - step.residual, residual
    injection = injection_to_add(step, residual - step.residual, "residual")
    return injection, step.residual + step._to_residual @ injection


def injection_to_add(step: AttackStep, change: Array, to: str) -> Array:
    """The injection that changes the attacked entries of the "residual" or of the "reading"."""
    gain, injection = step._to_residual if to == "residual" else step._to_reading, 0 * change
    held = step.attacked
    injection[held] = (
        change[held]
        if isinstance(gain, float)
        else np.linalg.solve(gain[np.ix_(held, held)], change[held])
    )
    return injection


def per_trial(step: AttackStep, value: ArrayLike, name: str, axis: Axis | None = None) -> Array:
    """A value for each sensor, or each entry of `axis`, in each trial."""
    axis = axis or step.detector.observer.plant.axes.outputs
    array = checks.as_array(alignment.aligned(value, name, axis, None), name)
    shape = len(axis.labels), step.trials
    if array.shape == shape[:1]:
        array = array[:, None]
    elif array.ndim == 1 and shape[0] > 1:
        array = array[:, None, None]  # fits nothing: it could be read along either axis
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise ModelError(
            f"{name} must have shape {shape[:1]} or {shape}, got {np.shape(value)}"
        ) from None


class Attack(Immutable, ABC):
    """A rule for the injection δ that is added to the sensor readings.

    A subclass writes `inject`, and `actuate` if it attacks actuators. It keeps what changes
    during a run in ``step.memory``.

    Parameters
    ----------
    start : int
        The first sample that is attacked.
    attacked_sensors : int, str or sequence of them, optional
        The sensors that the attacker holds, by index or label; all by default.
    attacked_actuators : dict, optional
        ``{input: limit}``: the actuators that it holds, and the most that it can add to each.
    """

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
        self.attacked_sensors = (
            None if attacked_sensors is None else checks.as_items(attacked_sensors)
        )
        if attacked_actuators is not None:
            self.attacked_actuators = as_actuators(attacked_actuators)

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

    def observe(self, step: AttackStep) -> None:
        """Look at a sample before the attack starts. By default, do nothing.

        Parameters
        ----------
        step : AttackStep
            What the attacker knows now.
        """

    def __repr__(self) -> str:
        shown = [
            f"{name}={_shown(value)!r:.60}"
            for name, value in vars(self).items()
            if value is not None and not name.startswith("_")
        ]
        return f"<{type(self).__name__}: {', '.join(shown)}>"


class ForgingAttack(Attack):
    """An attack that chooses ζ, and injects whatever that takes."""

    @abstractmethod
    def _zeta(self, step: AttackStep) -> Array:
        """The ζ to show, as (sensor, trial)."""

    def inject(self, step: AttackStep) -> Array:
        return forging(step, self._zeta(step))[0]


def pushed(attack: Attack, step: AttackStep) -> Array:
    """The attack on the actuators, within their limits."""
    name, limits = f"{type(attack).__name__}.actuate()", step.actuator_limits[:, None]
    inputs = step.detector.observer.plant.axes.inputs
    return per_trial(step, attack.actuate(step), name, inputs).clip(-limits, limits)


def tampered(attack: Attack, step: AttackStep) -> tuple[Array, Array]:
    """The injection, and the residual that it leaves."""
    if isinstance(attack, ForgingAttack) and type(attack).inject is ForgingAttack.inject:
        return forging(step, attack._zeta(step))
    injection = per_trial(step, attack.inject(step), f"{type(attack).__name__}.inject()")
    injection, gain = injection * step.attacked[:, None], step._to_residual
    return injection, step.residual + (injection if isinstance(gain, float) else gain @ injection)


class Script(NamedTuple):
    """A whole run: δ, a, v, η and the ζ that results as (signal, time), and how it begins.

    `prelude` is the ζ that the detector has seen since it was at rest, and `copies` holds the
    first estimate of each alarm's observer.
    """

    attack: Array
    actuator_attack: Array
    process_noise: Array
    sensor_noise: Array
    state: Array
    estimate: Array
    controller_state: Array
    prelude: Array
    zeta: Array
    copies: Array

    def times(self, factor: float) -> "Script":
        """The run with everything scaled."""
        return Script(*(factor * part for part in self))


class Setting(NamedTuple):
    """What a script was written for."""

    law: ControlLaw | None
    true_plant: Plant | None
    alarms: tuple[LimitAlarm, ...]


class Scenario(Attack):
    """An attack that comes with its own start, noise and loop."""

    script: Script  #: :meta private:
    setting: Setting  #: :meta private:


def _shown(value: object) -> object:
    if isinstance(value, Labelled):
        return dict(zip(value.labels[0], value.values.tolist(), strict=True))
    return value.tolist() if isinstance(value, np.ndarray) else value
