"""The base class of attacks, and what an attack knows at each sample."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from reachsec.base import checks
from reachsec.base.immutable import Immutable
from reachsec.base.types import Array, Signals
from reachsec.detectors.base import Detector
from reachsec.errors import ModelError
from reachsec.models.loop import ClosedLoop
from reachsec.models.sensors import protected_part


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
        trials: int,
        rng: np.random.Generator,
    ) -> None:
        self.detector, self.attacked, self.trials, self.rng = detector, attacked, trials, rng
        self.index = 0
        self.memory: dict[str, Any] = {}
        self._loop = loop
        self._root, self._whitener = detector.whitening.root, detector.whitening.inverse
        self._protected = protected_part(detector.residual_covariance, attacked)
        self._forged = self._root - self._protected @ self._root

    @property
    def error(self) -> Array:
        """The estimation error e."""
        return self._loop_state[self._loop.split :].copy()

    @property
    def estimate(self) -> Array:
        """The estimate x̂."""
        return self._loop_state[: len(self.error)].copy()

    @property
    def measurement(self) -> Array:
        """The true sensor reading y."""
        plant = self.detector.observer.plant
        u = self._loop.law.feedback @ self._loop_state[: self._loop.split]
        return self.residual + plant.C @ self.estimate + plant.D @ u

    def injection_for(self, zeta: ArrayLike) -> Array:
        """Return the injection that shows the detector a chosen normalised residual.

        With protected sensors, only the part of it that the attacker controls is set.

        Parameters
        ----------
        zeta : array_like
            The wanted ζ, as (sensors,) or (sensors, trials).
        """
        return self._residual_for(self._broadcast(zeta, "zeta")) - self.residual

    def _residual_for(self, zeta: Array) -> Array:
        if self.attacked.all():
            return self._root @ zeta
        return self._forged @ zeta + self._protected @ self.residual

    def _broadcast(self, value: ArrayLike, name: str) -> Array:
        array = checks.as_array(value, name)
        if array.shape == self.residual.shape[:1]:
            array = array[:, None]
        elif array.ndim == 1 and len(self.residual) > 1:
            array = array[:, None, None]  # fits nothing: it could be read along either axis
        try:
            return np.broadcast_to(array, self.residual.shape)
        except ValueError:
            raise ModelError(
                f"{name} must have shape {self.residual.shape[:1]} or {self.residual.shape}, "
                f"got {np.shape(value)}"
            ) from None


class Attack(Immutable, ABC):
    """A rule for the injection δ that is added to the sensor readings.

    A subclass writes `inject`. It keeps what changes during a run in ``step.memory``.

    Parameters
    ----------
    start : int
        The first sample that is attacked.
    attacked_sensors : int, str or sequence of them, optional
        The sensors that the attacker holds, by index or label; all by default.
    """

    start: int = 0
    attacked_sensors: Signals | None = None

    def __init__(self, *, start: int = 0, attacked_sensors: Signals | None = None) -> None:
        self.start = checks.as_count(start, "start", 0)
        self.attacked_sensors = (
            None if attacked_sensors is None else checks.as_items(attacked_sensors)
        )

    @abstractmethod
    def inject(self, step: AttackStep) -> ArrayLike:
        """Return δ, as (sensors,) or (sensors, trials). Protected sensors ignore theirs.

        Parameters
        ----------
        step : AttackStep
            What the attacker knows now.
        """

    def observe(self, step: AttackStep) -> None:
        """Look at a sample before the attack starts. By default, do nothing.

        Parameters
        ----------
        step : AttackStep
            What the attacker knows now.
        """

    def _tamper(self, step: AttackStep) -> tuple[Array, Array]:
        """The injection, and the residual that it leaves."""
        injection = step._broadcast(self.inject(step), f"{type(self).__name__}.inject()")
        injection = injection * step.attacked[:, None]
        return injection, step.residual + injection

    def __repr__(self) -> str:
        shown = [
            f"{name}={value.tolist() if isinstance(value, np.ndarray) else value!r:.60}"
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


class Scenario(Attack):
    """An attack that comes with its own noise and controller, and starts from rest."""

    time: Array
    process_noise: Array
    sensor_noise: Array

    @property
    @abstractmethod
    def controller(self) -> Any:
        """The controller, or None."""
