"""The base class of attacks, and what an attack knows at each sample."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from reachsec.base import alignment, checks
from reachsec.base.alignment import Axis, Labelled
from reachsec.base.immutable import Immutable
from reachsec.base.types import Array, Signal, Signals
from reachsec.detectors.base import Detector
from reachsec.errors import ModelError
from reachsec.models.control_law import ControlLaw
from reachsec.models.loop import ClosedLoop
from reachsec.models.sensors import as_actuators, protected_part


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
    _loop_state: Array

    def __init__(
        self,
        detector: Detector,
        loop: ClosedLoop,
        attacked: Array,
        actuator_limits: Array,
        trials: int,
        rng: np.random.Generator,
    ) -> None:
        self.detector, self.attacked, self.trials, self.rng = detector, attacked, trials, rng
        self.actuator_limits, self.index = actuator_limits, 0
        self.memory: dict[str, Any] = {}
        self._loop = loop
        self._root, self._whitener = detector.whitening.root, detector.whitening.inverse
        self._protected = protected_part(detector.residual_covariance, attacked)
        self._forged = self._root - self._protected @ self._root

    @property
    def error(self) -> Array:
        """The estimation error e."""
        return self._loop.model.coordinates.out(self._loop_state[self._loop.e].copy())

    @property
    def estimate(self) -> Array:
        """The estimate x̂."""
        model = self._loop.model
        return model.coordinates.out(self._loop_state[: len(model.F)].copy())

    @property
    def measurement(self) -> Array:
        """The true sensor reading y, as it is without an injection now."""
        return self._loop.reading(self._loop_state, self.residual)

    def injection_for(self, zeta: ArrayLike) -> Array:
        """Return the injection that shows the detector a chosen normalised residual.

        With protected sensors, only the part of it that the attacker controls is set.

        Parameters
        ----------
        zeta : array_like
            The wanted ζ, as (sensors,) or (sensors, trials).
        """
        return self._residual_for(self._broadcast(zeta, "zeta")) - self.residual

    def _injection_to_read(self, reading: Array) -> Array:
        """The injection that makes the attacked readings these, though it may move u at once."""
        loop, held = self._loop, np.ix_(self.attacked, self.attacked)
        injection = reading - self.measurement
        if (direct := loop.model.D @ loop.Kr).any():
            gain = (np.eye(len(direct)) + direct)[held]
            injection[self.attacked] = np.linalg.solve(gain, injection[self.attacked])
        return injection

    def _residual_for(self, zeta: Array) -> Array:
        if self.attacked.all():
            return self._root @ zeta
        return self._forged @ zeta + self._protected @ self.residual

    def _broadcast(self, value: ArrayLike, name: str, axis: Axis | None = None) -> Array:
        """A value for each sensor, or each entry of `axis`, in each trial."""
        axis = axis or self.detector.observer.plant.axes.outputs
        array = checks.as_array(alignment.aligned(value, name, axis, None), name)
        shape = len(axis.labels), self.trials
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
    attacked_sensors: Signals | None = None
    attacked_actuators: Mapping[Signal, float] | None = None

    def __init__(
        self,
        *,
        start: int = 0,
        attacked_sensors: Signals | None = None,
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

    def _push(self, step: AttackStep) -> Array:
        """The attack on the actuators, within their limits."""
        name, limits = f"{type(self).__name__}.actuate()", step.actuator_limits[:, None]
        inputs = step.detector.observer.plant.axes.inputs
        return step._broadcast(self.actuate(step), name, inputs).clip(-limits, limits)

    def _tamper(self, step: AttackStep) -> tuple[Array, Array]:
        """The injection, and the residual that it leaves."""
        injection = step._broadcast(self.inject(step), f"{type(self).__name__}.inject()")
        injection = injection * step.attacked[:, None]
        return injection, step.residual + injection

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
        return step._residual_for(self._zeta(step)) - step.residual

    def _tamper(self, step: AttackStep) -> tuple[Array, Array]:
        if type(self).inject is not ForgingAttack.inject:
            return super()._tamper(step)
        # Adding δ back would drown the residual in rounding once the error has grown large.
        residual = step._residual_for(self._zeta(step))
        return residual - step.residual, residual


class Script(NamedTuple):
    """A whole run: δ, a, v and η as (signal, time), and how it begins.

    `prelude` is the ζ that the detector has seen since it was at rest.
    """

    attack: Array
    actuator_attack: Array
    process_noise: Array
    sensor_noise: Array
    state: Array
    estimate: Array
    controller_state: Array
    prelude: Array


class Scenario(Attack):
    """An attack that comes with its own start, noise and controller."""

    _script: Script
    _law: ControlLaw


def _shown(value: object) -> object:
    if isinstance(value, Labelled):
        return dict(zip(value.labels[0], value.values.tolist(), strict=True))
    return value.tolist() if isinstance(value, np.ndarray) else value
