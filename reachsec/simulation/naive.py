"""Attacks that take no account of the detector."""

from collections import deque
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from reachsec.base import alignment, checks
from reachsec.base.types import Array, Signal, SignalKeys
from reachsec.errors import ModelError
from reachsec.simulation.attack import Attack, AttackStep, injection_to_add


class BiasAttack(Attack):
    """Adds a constant to the readings.

    Parameters
    ----------
    bias : array_like
        One number for all attacked sensors, or one for each of the plant's sensors.
    start, attacked_sensors, attacked_actuators
        As for `Attack`.
    """

    def __init__(
        self,
        bias: ArrayLike,
        *,
        start: int = 0,
        attacked_sensors: SignalKeys | None = None,
        attacked_actuators: Mapping[Signal, float] | None = None,
    ) -> None:
        super().__init__(
            start=start, attacked_sensors=attacked_sensors, attacked_actuators=attacked_actuators
        )
        self.bias = alignment.snapshot(bias, "bias")

    def inject(self, step: AttackStep) -> Array:
        sensors = step.detector.observer.plant.axes.outputs
        bias = alignment.aligned(self.bias, "bias", sensors)
        if bias.size == 1:
            return np.full(len(step.attacked), bias.item())
        return checks.as_vector(bias, "bias", len(step.attacked))


class ReplayAttack(Attack):
    """Records the readings, and then plays them back in a loop in place of the true ones.

    Parameters
    ----------
    start : int
        The first sample that is replayed.
    length : int, optional
        How many samples before `start` are recorded; all of them by default.
    attacked_sensors, attacked_actuators
        As for `Attack`.
    """

    def __init__(
        self,
        start: int,
        length: int | None = None,
        *,
        attacked_sensors: SignalKeys | None = None,
        attacked_actuators: Mapping[Signal, float] | None = None,
    ) -> None:
        super().__init__(
            start=checks.as_count(start, "start"),
            attacked_sensors=attacked_sensors,
            attacked_actuators=attacked_actuators,
        )
        self.length = self.start if length is None else checks.as_count(length, "length")
        if self.length > self.start:
            raise ModelError(f"length must be at most start={self.start}, got {self.length}")

    def observe(self, step: AttackStep) -> None:
        step.memory.setdefault("tape", deque(maxlen=self.length)).append(step.measurement)

    def inject(self, step: AttackStep) -> Array:
        tape = step.memory["tape"]
        tape.rotate(-1)
        return injection_to_add(step, tape[-1] - step.measurement, "reading")
