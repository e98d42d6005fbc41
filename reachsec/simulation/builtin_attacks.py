"""The attacks that come with the package.

`ZeroAlarmAttack` and `HiddenAttack` know the detector, and forge its normalised residual ζ to stay
unnoticed. They leave the meters honest. `BiasAttack` and `ReplayAttack` take no account of the
detector, and forge meters as they do sensors.
"""

import itertools
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from reachsec.base import alignment, checks, sizes
from reachsec.base.alignment import Labelled
from reachsec.base.immutable import cached
from reachsec.base.labels import indices_of
from reachsec.base.types import Array, Signal, SignalKeys
from reachsec.detectors import alarm_free
from reachsec.detectors.detector import Detector, worst_residual
from reachsec.detectors.evaluation import run_detector
from reachsec.errors import ModelError
from reachsec.models.plant import Plant
from reachsec.simulation.attack import (
    Attack,
    AttackStep,
    ForgingAttack,
    injection_to_add,
    meter_axis,
)

# Where an attack pushes the residual: weights on the sensors, one sensor's label, or at random.
Direction: TypeAlias = Labelled | Array | str | None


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
        return _alarm_free_zeta(step, _heading(step, self.direction))


class HiddenAttack(ForgingAttack):
    """Raises alarms at the false alarm rate, so that their count gives nothing away.

    With protected sensors, their residual can add alarms that the attacker cannot prevent.

    Parameters
    ----------
    size : float, optional
        ``|ζ|²`` at the alarming steps, above the detector's ``energy_budget(1)``. Between them
        the attack is a `ZeroAlarmAttack`. By default the residual is instead replaced by an
        independent one with the attack-free law, and so with the attack-free moments. That law
        is the one at the worst steady disturbance, where the false alarm rate holds.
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
        if self.size is None:
            return _independent_zeta(step)
        return self._zeta_with_spikes(step, self.size)

    def _zeta_with_spikes(self, step: AttackStep, size: float) -> Array:
        """Return an alarm-free ζ, or a spike in the trials where alarms have fallen due."""
        detector = step.detector
        if "burst" not in step.memory:
            step.memory["burst"] = _alarms_per_spike(detector, size)
            step.memory["owed"] = np.zeros(step.trials)
        burst = step.memory["burst"]
        owed = step.memory["owed"]
        heading = _heading(step, self.direction)

        # Alarms fall due at random, a whole burst at a time.
        falls_due = step.rng.random(step.trials) < detector.false_alarm_rate / burst
        owed[falls_due] += burst

        unavoidable = _unavoidable_zeta(step)
        spikes = (owed >= burst) & ~_would_alarm(step, unavoidable)
        zeta = np.where(spikes, np.sqrt(size) * heading, _alarm_free_zeta(step, heading))
        # Every alarm counts against those that are owed, also one that the attacker cannot prevent.
        owed[_would_alarm(step, unavoidable + zeta)] -= 1
        return zeta


def _independent_zeta(step: AttackStep) -> Array:
    """Return the next sample of a process that has the attack-free law, as (sensors, trials)."""
    if "forgery" not in step.memory:
        attack_free = worst_residual(step.detector)
        step.memory["forgery"] = attack_free.samples(step.trials, step.rng)
    return next(step.memory["forgery"])


def _alarms_per_spike(detector: Detector, size: float) -> int:
    """Return the number of alarms that one sample with ``|ζ|² = size`` sets off."""
    budget = alarm_free.step_budget(detector)
    if size <= budget:
        raise ModelError(
            f"size must be above the detector's energy_budget(1), {budget:.6g}, so that the "
            f"alarming steps do alarm; got {size:g}"
        )
    spike = np.zeros((detector.observer.plant.noutputs, 1, sizes.WINDOW))
    spike[0, 0, 0] = np.sqrt(size)
    _, alarms = run_detector(detector, spike)
    return max(1, int(alarms.sum()))


def _would_alarm(step: AttackStep, zeta: Array) -> Array:
    """Return whether a ζ would raise an alarm now, in each trial."""
    _, _, alarms = step.detector.step(step.detector_state.copy(), zeta)
    return alarms


def _as_direction(direction: ArrayLike | str | None) -> Direction:
    """Return a checked copy of a user's direction, scaled so that its largest entry is 1."""
    if direction is None or isinstance(direction, str):
        return direction
    given = alignment.snapshot(direction, "direction")
    values = given.values if isinstance(given, Labelled) else given
    if not values.any():
        raise ModelError("direction must not be zero")
    scaled = values / abs(values).max()
    if isinstance(given, Labelled):
        return given._replace(values=scaled)
    return scaled.ravel()


# The chance, at each sample, that an attack with no direction picks a new one.
TURN_CHANCE = 0.1


def _heading(step: AttackStep, direction: Direction) -> Array:
    """Return the unit ζ along which each trial pushes now, as (sensors, trials)."""
    if "heading" not in step.memory:
        step.memory["heading"] = _controllable_unit(step, _first_heading(step, direction))
    elif direction is None:
        turning = np.flatnonzero(step.rng.random(step.trials) < TURN_CHANCE)
        draws = step.rng.standard_normal((len(step.attacked), len(turning)))
        step.memory["heading"][:, turning] = _controllable_unit(step, draws)
    return step.memory["heading"]


def _first_heading(step: AttackStep, direction: Direction) -> Array:
    """Return a ζ of any length for each trial, which moves the residual along a direction."""
    if direction is None:
        return step.rng.standard_normal((len(step.attacked), step.trials))
    sensors = step.detector.observer.plant.axes.outputs
    if isinstance(direction, str):
        direction = alignment.columns(direction, "direction", sensors)[0]
    residual = alignment.vector(direction, "direction", sensors) * step.attacked
    return np.tile(step.detector.whitening.inverse @ residual[:, None], step.trials)


def _controllable_unit(step: AttackStep, zeta: Array) -> Array:
    """Return the part of each column of ζ that the attacker controls, scaled to length 1."""
    controllable = step.detector.whitening.inverse @ step.forged @ zeta
    lengths = np.linalg.norm(controllable, axis=0)
    return controllable / np.maximum(lengths, np.finfo(float).tiny)


def _unavoidable_zeta(step: AttackStep) -> Array:
    """Return the part of ζ that the protected sensors fix, as (sensors, trials)."""
    if step.attacked.all():
        return np.zeros_like(step.residual)
    return step.detector.whitening.inverse @ step.protected @ step.residual


# This factor keeps rounding from tipping a sample over the threshold.
SAFE_SIDE = 1 - 1e-9
# An attack that must back off finds its room to this many binary digits.
ROOM_BITS = 12


def _alarm_free_zeta(step: AttackStep, heading: Array) -> Array:
    """Return the sustainable level along the heading, cut back wherever it would alarm now."""
    push = _sustainable_level(step.detector) * heading
    share = alarm_free.largest_quiet_step(
        step.detector, step.detector_state, _unavoidable_zeta(step), push, ROOM_BITS
    )
    return push * share * SAFE_SIDE


# A level that raises no alarm for this many samples is taken to raise none for good.
SUSTAINED_STEPS = 1000


@cached
def _sustainable_level(detector: Detector, /) -> float:
    """Return the largest |ζ| that can be held for good without an alarm.

    A detector need not treat all directions alike, so each axis and the diagonal are tried.
    """
    m = detector.observer.plant.noutputs
    directions = np.column_stack([np.eye(m), np.full(m, m**-0.5)])
    largest = np.sqrt(alarm_free.step_budget(detector)) * SAFE_SIDE
    has_memory = detector.start(1).size > 0
    held = np.tile(largest * directions[:, :, None], SUSTAINED_STEPS if has_memory else 1)
    return largest * alarm_free.largest_quiet_scale(detector, held).max()


class BiasAttack(Attack):
    """Adds a constant to the readings.

    Parameters
    ----------
    bias : array_like
        One number for all attacked sensors, or one for each of the plant's sensors. The one number
        reaches a meter only if `attacked_sensors` names it. A dict may have keys for meters, beside
        those of all the sensors or without any.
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
        on_sensors, _ = self._biases(step)
        return on_sensors

    def forge_meters(self, step: AttackStep) -> Array:
        _, on_meters = self._biases(step)
        return step.meters + on_meters[:, None]

    def _biases(self, step: AttackStep) -> tuple[Array, Array]:
        """Return the bias on each sensor, and that on each meter, as two vectors."""
        if "biases" not in step.memory:
            plant = step.detector.observer.plant
            step.memory["biases"] = _split_bias(self.bias, plant, self.attacked_sensors)
        return step.memory["biases"]


def _split_bias(
    bias: Labelled | Array, plant: Plant, attacked_sensors: SignalKeys | None
) -> tuple[Array, Array]:
    """Return a user's bias as a vector for the sensors and a vector for the meters."""
    sensors = plant.axes.outputs
    meters = meter_axis(plant)
    on_meters = np.zeros(len(meters.labels))
    if isinstance(bias, Labelled) and bias.values.ndim == 1:
        (keys,) = bias.labels
        is_meter = np.array([meters.knows(key) and not sensors.knows(key) for key in keys], bool)
        labels = [meters.resolve_alias(key) for key in itertools.compress(keys, is_meter)]
        on_meters[indices_of(labels, meters.labels, "bias")] = bias.values[is_meter]
        if labels and is_meter.all():
            return np.zeros(plant.noutputs), on_meters
        sensor_keys = tuple(itertools.compress(keys, ~is_meter))
        bias = bias._replace(values=bias.values[~is_meter], labels=(sensor_keys,))
    elif isinstance(bias, np.ndarray) and bias.size == 1 and attacked_sensors is not None:
        # The attack holds all meters by default, but one number seldom suits their units too.
        on_meters += bias.item()

    on_sensors = alignment.aligned(bias, "bias", sensors)
    if on_sensors.size == 1:
        return np.full(plant.noutputs, on_sensors.item()), on_meters
    return checks.as_vector(on_sensors, "bias", plant.noutputs), on_meters


class ReplayAttack(Attack):
    """Records the readings and meters, and then plays them in a loop in place of the true ones.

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
        if step.index >= self.start - self.length:
            step.memory.setdefault("tape", []).append((step.measurement, step.meters))

    def inject(self, step: AttackStep) -> Array:
        readings, _ = self._on_tape(step)
        return injection_to_add(step, readings - step.measurement, "reading")

    def forge_meters(self, step: AttackStep) -> Array:
        _, meters = self._on_tape(step)
        return meters

    def _on_tape(self, step: AttackStep) -> tuple[Array, Array]:
        """Return the recorded readings and meters that are played now."""
        return step.memory["tape"][(step.index - self.start) % self.length]
