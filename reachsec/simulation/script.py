"""Attacks that are written down beforehand, as a worst case is."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from reachsec.base.types import Array, Signal
from reachsec.detectors.limit_alarm import LimitAlarm
from reachsec.errors import ModelError
from reachsec.models.bounded_inputs import (
    ACTUATOR_ATTACK,
    FORGED_METERS,
    BoundedInput,
    actuator_limits,
)
from reachsec.models.control_law import ControlLaw
from reachsec.models.plant import Plant
from reachsec.simulation.attack import Attack, AttackStep, ForgingAttack, on_inputs, per_trial
from reachsec.simulation.schedule import SCHEDULED, Profiles


class Script(NamedTuple):
    """A whole run: its records, and how it begins. All is in the user's coordinates.

    Attributes
    ----------
    injection : ndarray
        What is added to the readings, δ, as (sensors, time).
    bounded_inputs : dict
        The record of each bounded input by name, as (inputs, time).
    process_noise, sensor_noise, output_noise : ndarray
        The noise v and η, and the real motion w within η, as (signal, time).
    zeta : ndarray
        The normalised residual that results, as (sensors, time).
    state, estimate, controller_state : ndarray
        The first x, x̂ and state of the user's controller, as vectors.
    alarm_estimates : ndarray
        The first estimate of each alarm's observer, as (observers, states).
    prelude : ndarray
        The ζ that the detector has seen between rest and the first sample, as (sensors, time).
    past : dict
        The records of the bounded inputs that moved before the first sample, as (inputs, time).
        They were zero before that. The start already holds what they have left.
    """

    injection: Array
    bounded_inputs: dict[str, Array]
    process_noise: Array
    sensor_noise: Array
    output_noise: Array
    zeta: Array
    state: Array
    estimate: Array
    controller_state: Array
    alarm_estimates: Array
    prelude: Array
    past: dict[str, Array]

    @property
    def sample_count(self) -> int:
        """The number of samples in each record."""
        return self.injection.shape[1]

    @property
    def arrays(self) -> list[Array]:
        """Every array that the script holds."""
        plain_fields = [field for field in self if isinstance(field, np.ndarray)]
        return [*plain_fields, *self.bounded_inputs.values(), *self.past.values()]

    @property
    def is_finite(self) -> bool:
        """Whether nothing in the script has overflown."""
        return all(np.isfinite(array).all() for array in self.arrays)

    def times(self, factor: float) -> "Script":
        """Return the run with every record, and the start, scaled by a factor."""
        fields = self._asdict()
        records = fields.pop("bounded_inputs")
        past = fields.pop("past")
        return Script(
            bounded_inputs={name: factor * record for name, record in records.items()},
            past={name: factor * record for name, record in past.items()},
            **{name: factor * array for name, array in fields.items()},
        )


class Setting(NamedTuple):
    """The loop that a script was written for: its controller, true plant and limit alarms."""

    law: ControlLaw | None
    true_plant: Plant | None
    alarms: tuple[LimitAlarm, ...]


class RecordedAttack(Attack):
    """An attack whose bounded inputs follow records, and are zero after them.

    Its meters are honest after them. It brings its disturbances, its set points and an unknown
    controller's commands, which follow their `past` until the records begin.

    Parameters
    ----------
    attacked_sensors : sequence of int
        The indices of the sensors that it holds.
    bounded_inputs : sequence of BoundedInput
        The inputs that it drives or brings.
    records : dict
        The record of each by name, as (inputs, time).
    start : int
        The sample at which the records begin.
    past : dict, optional
        As for `Script`.
    """

    def __init__(
        self,
        attacked_sensors: Sequence[int],
        bounded_inputs: Sequence[BoundedInput],
        records: Mapping[str, Array],
        start: int,
        past: Mapping[str, Array] | None = None,
    ) -> None:
        super().__init__(
            start=start,
            attacked_sensors=[*attacked_sensors, *_attacked_meters(bounded_inputs)],
            attacked_actuators=_attacked_actuators(bounded_inputs),
        )
        self._bounded_inputs = tuple(bounded_inputs)
        self._records = records
        self._past = past or {}

    def _declare_bounded_inputs(self, plant: Plant) -> tuple[BoundedInput, ...]:
        driven = tuple(port for port in self._bounded_inputs if port.name not in SCHEDULED)
        for bounded_input in driven:
            if len(bounded_input.ranges) != plant.ninputs:
                raise ModelError(
                    f"the worst case is for a plant with {len(bounded_input.ranges)} inputs, "
                    f"not {plant.ninputs}"
                )
        return driven

    def _choose_bounded_inputs(self, step: AttackStep) -> dict[str, Array]:
        chosen = {}
        for name, record in self._records.items():
            sample = self._sample_of(record, step)
            chosen[name] = np.broadcast_to(sample[:, None], (len(sample), step.trials))
        if FORGED_METERS in chosen:
            chosen[FORGED_METERS] = on_inputs(step, self.forge_meters(step))
        return chosen

    def actuate(self, step: AttackStep) -> Array:
        """Return what the record adds to the actuators now, as (inputs,).

        Parameters
        ----------
        step : AttackStep
            What the attacker knows now.
        """
        if ACTUATOR_ATTACK not in self._records:
            return np.zeros_like(step.actuator_limits)
        return self._sample_of(self._records[ACTUATOR_ATTACK], step)

    def forge_meters(self, step: AttackStep) -> Array:
        """Return what the record has the meters show now, as (meters, trials).

        Parameters
        ----------
        step : AttackStep
            What the attacker knows now.
        """
        record = self._records.get(FORGED_METERS)
        if record is None or step.index - self.start >= record.shape[1]:
            return step.meters
        is_measured = step.detector.observer.plant.signals.is_measured
        return np.tile(self._sample_of(record, step)[is_measured, None], step.trials)

    def _sample_of(self, record: Array, step: AttackStep) -> Array:
        """Return the present column of a record, or zeros past its end."""
        index = step.index - self.start
        if index < record.shape[1]:
            return record[:, index]
        return np.zeros(len(record))


class Brought(NamedTuple):
    """What an attack brings for one of the ports that are `SCHEDULED`, by label and in deviations.

    Attributes
    ----------
    ranges : dict
        The low and the high of each entry.
    profiles : Profiles
        The values from the first sample of the simulation on.
    past : dict
        The values before that sample, each as (time,).
    """

    ranges: dict[str, Array]
    profiles: Profiles
    past: dict[str, Array]


def brought_by(attack: Attack | None, name: str) -> Brought:
    """Return what an attack brings for the port of a name. Only a recorded one brings anything."""
    brought = Brought({}, {}, {})
    if not isinstance(attack, RecordedAttack):
        return brought
    for port in attack._bounded_inputs:
        if port.name != name:
            continue
        past = attack._past.get(name, np.zeros((len(port.ranges), 0)))
        # Zeros stand for the time before the past, and the one at the end holds from then on.
        timeline = np.pad(np.hstack([past, attack._records[name]]), [(0, 0), (attack.start, 1)])
        before_run, in_run = np.hsplit(timeline, [past.shape[1]])
        for _, position in port.entries:
            label = port.labels[position]
            brought.ranges[label] = port.ranges[position]
            brought.profiles[label] = in_run[[position]]
            brought.past[label] = before_run[position]
    return brought


def _attacked_meters(bounded_inputs: Sequence[BoundedInput]) -> list[str]:
    """Return the labels of the meters that some bounded inputs forge."""
    forged = [port for port in bounded_inputs if port.name == FORGED_METERS]
    return [port.labels[entry.position] for port in forged for entry in port.entries]


def _attacked_actuators(bounded_inputs: Sequence[BoundedInput]) -> dict[Signal, float] | None:
    """Return the attack on the actuators in the form in which a user gives it, or None."""
    if not bounded_inputs:
        return None
    limits = actuator_limits(bounded_inputs, len(bounded_inputs[0].ranges))
    by_index: dict[Signal, float] = {int(index): limits[index] for index in np.flatnonzero(limits)}
    return by_index or None


class PlannedAttack(RecordedAttack, ForgingAttack):
    """Forges a record of ζ, as (sensors, time), whatever the plant and the noise do.

    Past the end of the record it shows a zero residual. The other parameters are those of
    `RecordedAttack`.
    """

    def __init__(
        self,
        zeta: Array,
        attacked_sensors: Sequence[int],
        bounded_inputs: Sequence[BoundedInput],
        records: Mapping[str, Array],
        start: int,
        past: Mapping[str, Array],
    ) -> None:
        super().__init__(attacked_sensors, bounded_inputs, records, start, past)
        self._planned_zeta = zeta

    def _zeta(self, step: AttackStep) -> Array:
        return per_trial(step, self._sample_of(self._planned_zeta, step), "the attack's residual")


class Scenario(RecordedAttack):
    """An attack that follows a script, and so brings its own start, noise and loop."""

    def __init__(
        self,
        script: Script,
        setting: Setting,
        attacked_sensors: Sequence[int],
        bounded_inputs: Sequence[BoundedInput],
    ) -> None:
        super().__init__(attacked_sensors, bounded_inputs, script.bounded_inputs, 0, script.past)
        self.script = script
        self.setting = setting
        self._attacked_indices = tuple(attacked_sensors)

    def inject(self, step: AttackStep) -> Array:
        if step.index < self.script.sample_count:
            return self.script.injection[:, step.index]
        return step.injection_for(0.0)


def forging_attack(scenario: Scenario, script: Script, start: int) -> PlannedAttack:
    """Return the attack that holds what a scenario holds, and forges a script's ζ from `start`.

    A scenario's injection gives its residuals only under its own noise and disturbances, and on
    its own plant.
    """
    sensors = scenario._attacked_indices
    ports = scenario._bounded_inputs
    return PlannedAttack(script.zeta, sensors, ports, script.bounded_inputs, start, script.past)
