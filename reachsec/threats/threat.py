"""Who attacks what, and the questions that can be asked about it."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from reachsec.base.immutable import Immutable, cached, replaced
from reachsec.base.types import Array
from reachsec.detectors import alarm_free
from reachsec.detectors.detector import Detector, squared_offset
from reachsec.detectors.limit_alarm import LimitAlarm
from reachsec.detectors.loop_alarms import AlarmsInLoop, alarms_in_loop
from reachsec.models.bounded_inputs import (
    BoundedInput,
    Entry,
    Junction,
    all_entries,
    disturbance_input,
    free_commands,
    is_moved,
    meter_attack,
    with_entries_held,
)
from reachsec.models.closed_loop import closed_loop
from reachsec.models.control_law import ControlLaw
from reachsec.models.loop import Band, Loop
from reachsec.models.plant import Plant
from reachsec.numerics.linear_map import LinearMap
from reachsec.threats.attacked_loop import AttackedLoop, GaussianNoise, InputSets


@dataclass(eq=False, repr=False)
class Threat(Immutable):
    """A loop, what the attacker holds and for how long, and the assumptions on attack and noise.

    Attributes
    ----------
    detector : Detector
        The detector, which brings the observer and its model.
    law : ControlLaw
        The controller.
    attacked : ndarray
        Whether each sensor is the attacker's, as (sensors,).
    attacked_meters : ndarray
        Whether each input has a meter that is the attacker's, as (inputs,).
    declared_inputs : tuple of BoundedInput
        The attack on the actuators, and the set points. The other `bounded_inputs` follow from the
        plant, the meters and the controller.
    horizon : int or None
        The last sample of the attack, or None if it has no end.
    noise_set : str
        The shape of the sets in which the noise lies with probability p.
    attack_spread : float
        The trace of the covariance of ζ under an attack that may raise alarms.
    attack_offset : float or None
        The squared length of its mean, or None for that of the worst steady disturbance.
    true_plants : tuple of Plant
        The plants that may run in place of the model. With several, this threat has no loop of its
        own, and each of its `variants` has one.
    alarms : tuple of LimitAlarm
        The limit alarms, which the attack must not raise either.
    has_ranges : bool
        False leaves out the ranges of the model's inputs, unless the controller is unknown.
    held : frozenset of Entry
        The entries of bounded inputs that are held at zero, to see what each adds.
    """

    detector: Detector
    law: ControlLaw
    attacked: Array
    attacked_meters: Array
    declared_inputs: tuple[BoundedInput, ...]
    horizon: int | None
    noise_set: str
    attack_spread: float
    attack_offset: float | None
    true_plants: tuple[Plant, ...] = ()
    alarms: tuple[LimitAlarm, ...] = ()
    has_ranges: bool = True
    held: frozenset[Entry] = frozenset()

    @property
    def model(self) -> Plant:
        """The observer's plant."""
        return self.detector.observer.plant

    @property
    def plant(self) -> Plant:
        """The plant under attack: the first true plant, or else the model."""
        return self.true_plants[0] if self.true_plants else self.model

    @property
    def second_moment(self) -> float:
        """The mean of ``|ζ|²`` under an attack that may raise alarms."""
        if self.attack_offset is None:
            return self.attack_spread + squared_offset(self.detector)
        return self.attack_spread + self.attack_offset

    @property
    @cached
    def bounded_inputs(self) -> tuple[BoundedInput, ...]:
        """All the inputs that move within ranges, in the loop around `plant`."""
        bounded_inputs = [
            *self.declared_inputs,
            *disturbance_input(self.plant),
            *meter_attack(self.model, self.attacked_meters),
        ]
        if self.law.is_unknown:
            bounded_inputs.append(free_commands(self.model, self.model.signals.ranges))
        return with_entries_held(bounded_inputs, self.held)

    def holding(self, entries: Iterable[Entry]) -> "Threat":
        """Return the threat in which some more entries of the bounded inputs stay at zero."""
        return replaced(self, held=self.held.union(entries))

    @property
    def attacked_readings(self) -> Array:
        """Whether each sensor, and then each meter, is the attacker's, as (readings,)."""
        return np.concatenate([self.attacked, self.attacked_meters[self.model.signals.is_measured]])

    def protecting(self, readings: Iterable[int]) -> "Threat":
        """Return the threat in which the `attacked_readings` at some positions are protected."""
        attacked = self.attacked_readings
        attacked[list(readings)] = False
        sensors, meters = np.split(attacked, [len(self.attacked)])
        attacked_meters = np.zeros_like(self.attacked_meters)
        attacked_meters[self.model.signals.is_measured] = meters
        return replaced(self, attacked=sensors, attacked_meters=attacked_meters)

    @property
    @cached
    def before_attack(self) -> "Threat":
        """The threat without limit alarms, in which only disturbances and set points move."""
        of_attacker = [member for member in self.bounded_inputs if not member.precedes_attack]
        return replaced(self.holding(all_entries(of_attacker)), alarms=())

    @property
    def is_in_service(self) -> bool:
        """Whether a disturbance or a set point moves, on any of the plants."""
        return any(
            bounded_input.precedes_attack
            for variant in self.variants
            for bounded_input in variant.bounded_inputs
        )

    @property
    def variants(self) -> list["Threat"]:
        """A threat for each true plant. With fewer than two, that is just this one."""
        if len(self.true_plants) < 2:
            return [self]
        return self._one_for_each_plant()

    @cached
    def _one_for_each_plant(self) -> list["Threat"]:
        return [replaced(self, true_plants=(plant,)) for plant in self.true_plants]

    @property
    def linear(self) -> "Threat":
        """The threat to the model by itself: no true plant, no ranges and no limit alarms."""
        if self.true_plants or self.alarms or self.ranged.any():
            return self._on_the_model_alone()
        return self

    @cached
    def _on_the_model_alone(self) -> "Threat":
        return replaced(self, true_plants=(), alarms=(), has_ranges=False)

    @property
    def ranges(self) -> Array:
        """The low and the high of each input, as (inputs, 2), in deviations. Open ends are inf."""
        has_ranges = self.has_ranges or self.law.is_unknown
        return np.where(has_ranges, self.model.signals.ranges, [-np.inf, np.inf])

    @property
    def applied_ranges(self) -> Array:
        """The same for each input of `plant`, with the range of each disturbance in its place."""
        signals = self.plant.signals
        ranges = np.pad(self.ranges, [(0, self.plant.ninputs - self.model.ninputs), (0, 0)])
        return np.where(signals.is_disturbance[:, None], signals.disturbance_ranges, ranges)

    @property
    def ranged(self) -> Array:
        """Whether each input has a range, as (inputs,)."""
        return np.count_nonzero(np.isfinite(self.ranges), axis=1) > 0

    @property
    def clipped(self) -> Array:
        """Whether each input has a range, and a command to be clipped to it, as (inputs,)."""
        if self.law.is_unknown:
            return np.zeros_like(self.ranged)  # Its commands are taken to be within their ranges.
        is_commanded = self.law.drives | self.is_moved_at(Junction.COMMAND)
        return self.ranged & is_commanded

    @property
    def has_open_commands(self) -> bool:
        """Whether the controller is unknown, and a range of its commands has an open side."""
        is_commanded = ~self.model.signals.is_disturbance
        return self.law.is_unknown and bool(np.isinf(self.ranges[is_commanded]).any())

    def is_moved_at(self, junction: Junction) -> Array:
        """Return whether a bounded input adds to each entry of a junction, as (inputs,)."""
        return is_moved(self.bounded_inputs, junction, self.model.ninputs)

    @property
    def is_symmetric(self) -> bool:
        """Whether every range and alarm is even, so that each signal reaches as far down as up."""
        intervals = [*self.ranges, *((band.low, band.high) for band in self.bands)]
        for variant in self.variants:
            for bounded_input in variant.bounded_inputs:
                intervals.extend(bounded_input.ranges)
        return all(low == -high for low, high in intervals)

    @property
    @cached
    def loop_alarms(self) -> AlarmsInLoop:
        """The observers and the bands that the limit alarms add to the loop."""
        return alarms_in_loop(self.alarms, self.detector.observer)

    @property
    def alarm_bands(self) -> list[Band]:
        """The bands of all the limit alarms."""
        return list(itertools.chain(*self.loop_alarms.bands))

    @property
    def bands(self) -> list[Band]:
        """The alarms' bands, and the ranges that an input which joins after the clip must keep."""
        bands = self.alarm_bands
        identity = np.eye(self.plant.ninputs)
        for index in np.flatnonzero(self.ranged & self.is_moved_at(Junction.ACTUATOR)):
            applied = LinearMap(1, {"applied": identity[[index]]})
            bands.append(Band(f"range {index}", applied, *self.ranges[index]))
        return bands

    @property
    @cached
    def quiet_set(self) -> alarm_free.QuietSet:
        """The sequences ζ on which the detector raises no alarm."""
        return alarm_free.quiet_set(self.detector)

    @property
    @cached
    def loop(self) -> Loop:
        """The whole loop."""
        true_plant = self.plant.realisation if self.true_plants else None
        observer = self.detector.observer
        return closed_loop(
            observer, self.law, self.bounded_inputs, true_plant, self.loop_alarms.observers
        )

    @property
    @cached
    def error_loop(self) -> Loop:
        """The error by itself. With a true plant the controller affects it, so it is the whole."""
        if self.true_plants:
            return self.loop
        gain = self.detector.observer.realised_gain
        return Loop(self.model.realisation, gain, None, self.error_inputs)

    @property
    def error_inputs(self) -> tuple[BoundedInput, ...]:
        """The bounded inputs of a loop that holds only the observers' errors on the model.

        Those errors do not depend on an unknown controller's commands. So an open side of their
        ranges, which a search could not take, is closed at an arbitrary level.
        """
        return tuple(
            replaced(port, ranges=np.nan_to_num(port.ranges, posinf=1.0, neginf=-1.0))
            for port in self.bounded_inputs
        )

    @property
    @cached
    def state_loop(self) -> Loop:
        """The whole loop, in the form that suits a question about the plant's state.

        Without a controller, no attack on the sensors reaches x. That is plain if x is a state of
        the loop, whereas in x̂ + e the attack's two parts would only cancel.
        """
        if self.law.is_closed:
            return self.loop
        return self.loop.changed(holds_plant_state=True)

    def attacked_loop(self, sets: InputSets, loop: Loop, of: str) -> AttackedLoop:
        """Return a form of the loop under attack. It puts out the "state" or the "error"."""
        # Only a Gaussian start refers to the whole loop, which need not be built otherwise.
        whole = self.loop if isinstance(sets.noise, GaussianNoise) else loop
        return AttackedLoop(loop, whole, self.detector.whitening.root, self.attacked, sets, of)


class Question(NamedTuple):
    """What is asked about a threat, and at what probability.

    Attributes
    ----------
    of : {"error", "state"}
        The signal that is asked about.
    tail : float
        The risk if `is_risk`, and otherwise 1 - p.
    is_risk : bool
        Whether the noise is Gaussian, rather than within its p-probable sets.
    """

    of: str
    tail: float
    is_risk: bool = False
