"""Attacks that take no account of the detector."""

from collections import deque

import numpy as np
from numpy.typing import ArrayLike

from reachsec.base import checks
from reachsec.base.types import Array, Signals
from reachsec.errors import ModelError
from reachsec.simulation.attack import Attack, AttackStep


class BiasAttack(Attack):
    """Adds a constant to the readings.

    Parameters
    ----------
    bias : array_like
        One number for all attacked sensors, or one for each of the plant's sensors.
    start, attacked_sensors
        As for `Attack`.
    """

    def __init__(
        self, bias: ArrayLike, *, start: int = 0, attacked_sensors: Signals | None = None
    ) -> None:
        super().__init__(start=start, attacked_sensors=attacked_sensors)
        self.bias = checks.as_array(bias, "bias")

    def inject(self, step: AttackStep) -> Array:
        sensors = len(step.attacked)
        if self.bias.size == 1:
            return np.full(sensors, self.bias.item())
        return checks.as_vector(self.bias, "bias", sensors)


class ReplayAttack(Attack):
    """Records the readings, and then plays them back in a loop in place of the true ones.

    Parameters
    ----------
    start : int
        The first sample that is replayed.
    length : int, optional
        How many samples before `start` are recorded; all of them by default.
    attacked_sensors
        As for `Attack`.
    """

    def __init__(
        self, start: int, length: int | None = None, *, attacked_sensors: Signals | None = None
    ) -> None:
        super().__init__(start=checks.as_count(start, "start"), attacked_sensors=attacked_sensors)
        self.length = self.start if length is None else checks.as_count(length, "length")
        if self.length > self.start:
            raise ModelError(f"length must be at most start={self.start}, got {self.length}")

    def observe(self, step: AttackStep) -> None:
        step.memory.setdefault("tape", deque(maxlen=self.length)).append(step.measurement)

    def inject(self, step: AttackStep) -> Array:
        tape = step.memory["tape"]
        tape.rotate(-1)
        return tape[-1] - step.measurement
