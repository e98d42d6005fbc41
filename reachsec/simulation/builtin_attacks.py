"""Attacks that know the detector, and shape its residual to stay unnoticed."""

from collections import deque
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from reachsec.base import alignment, checks, sizes
from reachsec.base.alignment import Labelled
from reachsec.base.immutable import once
from reachsec.base.types import Array, Signal, SignalKeys
from reachsec.detectors import alarm_free
from reachsec.detectors.detector import Detector
from reachsec.detectors.evaluation import run
from reachsec.detectors.nominal_residual import AttackFreeResidual
from reachsec.errors import ModelError
from reachsec.simulation.attack import (
    Attack,
    AttackStep,
    ForgingAttack,
    injection_to_add,
    per_trial,
)

# The level that stays quiet for this many samples is taken as the one to hold.
SUSTAINED_STEPS = 1000
# The chance, at each sample, that an attack with no direction picks a new one.
TURN = 0.1
ROOM_BITS = 12
# Keeps rounding from tipping a sample over the threshold.
SAFE_SIDE = 1 - 1e-9


class ZeroAlarmAttack(ForgingAttack):
    """Holds the residual as far out as the detector allows for good, and never alarms.

    With protected sensors it backs off as their residual grows, but it cannot stop that
    residual from raising an alarm by itself.

    Parameters
    ----------
    direction : array_like or str, optional
        Where to push the residual: an entry for each sensor, or one sensor's label. By default
        each trial picks a random direction, and a new one about every ten samples.
    start, attacked_sensors, attacked_actuators
        As for `Attack`.
    """

    def __init__(
        self,
        direction: ArrayLike | str | None = None,
        *,
        start: int = 0,
        attacked_sensors: SignalKeys | None = None,
        attacked_actuators: Mapping[Signal, float] | None = None,
    ) -> None:
        super().__init__(
            start=start, attacked_sensors=attacked_sensors, attacked_actuators=attacked_actuators
        )
        self.direction = _as_direction(direction)

    def _zeta(self, step: AttackStep) -> Array:
        return _quiet_zeta(step, _heading(step, self.direction))


class HiddenAttack(ForgingAttack):
    """Raises alarms at the false alarm rate, so that their count gives nothing away.

    With protected sensors, their residual can add alarms that the attacker cannot prevent.

    Parameters
    ----------
    size : float, optional
        ``|ζ|²`` at the alarming steps, above the detector's ``energy_budget(1)``. Between them
        the attack is a `ZeroAlarmAttack`. By default the residual is instead replaced by an
        independent one with the attack-free law, and so with the attack-free moments.
    direction : array_like, optional
        As for `ZeroAlarmAttack`. It needs a `size`.
    start, attacked_sensors, attacked_actuators
        As for `Attack`.
    """

    def __init__(
        self,
        size: float | None = None,
        direction: ArrayLike | str | None = None,
        *,
        start: int = 0,
        attacked_sensors: SignalKeys | None = None,
        attacked_actuators: Mapping[Signal, float] | None = None,
    ) -> None:
        super().__init__(
            start=start, attacked_sensors=attacked_sensors, attacked_actuators=attacked_actuators
        )
        self.size = None if size is None else checks.as_positive(size, "size")
        self.direction = _as_direction(direction)
        if size is None and direction is not None:
            raise ModelError("direction needs a size: the attack-free law has no direction")

    def _zeta(self, step: AttackStep) -> Array:
        memory, detector = step.memory, step.detector
        if self.size is None:
            if "forgery" not in memory:
                memory["forgery"] = AttackFreeResidual(detector.observer).samples(
                    step.trials, step.rng
                )
            return next(memory["forgery"])
        if "burst" not in memory:
            memory["burst"], memory["owed"] = _burst(detector, self.size), np.zeros(step.trials)
        # Alarms fall due at random, a burst at a time, and those that happen anyway count.
        burst, owed, heading = memory["burst"], memory["owed"], _heading(step, self.direction)
        owed += burst * (step.rng.random(step.trials) < detector.false_alarm_rate / burst)
        spike = np.sqrt(self.size) * heading
        alarming = detector.step(step.detector_state.copy(), _unavoidable(step))[2]
        zeta = np.where((owed >= burst) & ~alarming, spike, _quiet_zeta(step, heading))
        owed -= detector.step(step.detector_state.copy(), _unavoidable(step) + zeta)[2]
        return zeta


class PlannedAttack(ForgingAttack):
    """Follows fixed records of ζ and of the attack on the actuators, and zeros after them."""

    def __init__(self, zeta: Array, pushes: Array, start: int, like: Attack) -> None:
        sensors, actuators = like.attacked_sensors, like.attacked_actuators
        super().__init__(start=start, attacked_sensors=sensors, attacked_actuators=actuators)
        self._plan, self._pushes = zeta, pushes

    def _zeta(self, step: AttackStep) -> Array:
        return per_trial(
            step, sample_of(self._plan, step.index - self.start), "the attack's residual"
        )

    def actuate(self, step: AttackStep) -> Array:
        return sample_of(self._pushes, step.index - self.start)


def sample_of(record: Array, index: int) -> Array:
    """One column of a record, or zeros past its end."""
    return record[:, index] if index < record.shape[1] else np.zeros(len(record))


def _as_direction(direction: ArrayLike | str | None) -> Labelled | Array | str | None:
    if direction is None or isinstance(direction, str):
        return direction
    given = alignment.snapshot(direction, "direction")
    values = given.values if isinstance(given, Labelled) else given
    if not values.any():
        raise ModelError("direction must not be zero")
    scaled = values / abs(values).max()
    return given._replace(values=scaled) if isinstance(given, Labelled) else scaled.ravel()


def _heading(step: AttackStep, direction: Labelled | Array | str | None) -> Array:
    """A unit ζ for each trial, within the part that the attacker controls."""
    sensors, memory = len(step.attacked), step.memory

    def unit(zeta: Array) -> Array:
        own = step.detector.whitening.inverse @ step.forged @ zeta
        return own / np.maximum(np.linalg.norm(own, axis=0), np.finfo(float).tiny)

    if "heading" not in memory:
        if direction is None:
            first = step.rng.standard_normal((sensors, step.trials))
        else:
            axis = step.detector.observer.plant.axes.outputs
            if isinstance(direction, str):
                direction = alignment.columns(direction, "direction", axis)[0]
            pushed = alignment.vector(direction, "direction", axis) * step.attacked
            first = np.tile(step.detector.whitening.inverse @ pushed[:, None], step.trials)
        memory["heading"] = unit(first)
    elif direction is None:
        turning = np.flatnonzero(step.rng.random(step.trials) < TURN)
        memory["heading"][:, turning] = unit(step.rng.standard_normal((sensors, len(turning))))
    return memory["heading"]


def _unavoidable(step: AttackStep) -> Array:
    """The part of ζ that the protected sensors fix."""
    if step.attacked.all():
        return np.zeros_like(step.residual)
    return step.detector.whitening.inverse @ step.protected @ step.residual


def _sustained_level(detector: Detector) -> float:
    """The best |ζ| along each axis and the diagonal, as a detector need not treat them alike."""
    m = detector.observer.plant.noutputs
    axes = np.c_[np.eye(m), np.full(m, m**-0.5)][:, :, None]
    most = np.sqrt(alarm_free.step_budget(detector)) * SAFE_SIDE
    held = np.tile(most * axes, SUSTAINED_STEPS if detector.start(1).size else 1)
    return most * alarm_free.largest_quiet_scale(detector, held).max()


def _quiet_zeta(step: AttackStep, heading: Array) -> Array:
    """The sustainable level along the heading, cut back wherever it would alarm now."""
    detector = step.detector
    push = once(detector, "sustained level", lambda: _sustained_level(detector)) * heading
    room = alarm_free.largest_quiet_step(
        detector, step.detector_state, _unavoidable(step), push, ROOM_BITS
    )
    return push * room * SAFE_SIDE


def _burst(detector: Detector, size: float) -> int:
    """The number of alarms that one step of this size sets off."""
    budget = alarm_free.step_budget(detector)
    if size <= budget:
        raise ModelError(
            f"size must be above the detector's energy_budget(1), {budget:.6g}, so that the "
            f"alarming steps do alarm; got {size:g}"
        )
    spike = np.zeros((detector.observer.plant.noutputs, 1, sizes.WINDOW))
    spike[0, 0, 0] = np.sqrt(size)
    return max(1, int(run(detector, spike)[1].sum()))


# Attacks that take no account of the detector.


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
