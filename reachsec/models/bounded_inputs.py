"""Inputs to the loop that may take any value within a range, such as a load or an actuator attack.

Such an input is declared once, as a `BoundedInput`, and the rest follows from that declaration:

- the `Loop` gets a port of that name, which is added at the input's junction;
- every bound lets the port take any value within its ranges, at each sample;
- the worst case carries a record of the port, which its replay plays back;
- a simulation gets the port's value from the attack or the user, and records it.

Disturbances and set points also move before the attack, and so shape its start. The other inputs
are zero until it begins. Each kind is declared by one function at the end of this file.
"""

from collections.abc import Container, Iterable, Mapping, Sequence
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from reachsec.base import checks
from reachsec.base.immutable import Immutable, replaced
from reachsec.base.labels import indices_of
from reachsec.base.types import Array, Labels
from reachsec.errors import ModelError
from reachsec.models.control_law import ControlLaw
from reachsec.models.given_ranges import finite_range
from reachsec.models.plant import Plant
from reachsec.models.signals import OUTPUT


class Junction(Enum):
    """The points at which an input can join the loop.

    Each has an entry for each of the plant's inputs, but for that of the set points.
    """

    #: Before the clip. The observer takes the input for a part of the command, and so knows it.
    COMMAND = "command"
    #: After the clip, where the observer does not see it. The sum still cannot leave the range.
    ACTUATOR = "actuator"
    #: Straight into the plant, where only a meter shows it. A true plant may have more entries.
    DISTURBANCE = "disturbance"
    #: In place of what a meter would show to the observers and the controller.
    METER = "meter"
    #: Into the controller. It has an entry for each of the `ControlLaw`'s set points.
    SET_POINT = "set point"


class Wording(NamedTuple):
    """How tables and messages speak of a bounded input.

    Attributes
    ----------
    symbol : str
        The prefix of its columns in a table, such as "a" for ``a[0]``.
    subject : str
        What a message calls one of its entries, before the label, such as "the disturbance".
    remedy : str
        What the user can do if it leaves no room for a design.
    """

    symbol: str
    subject: str
    remedy: str


class BoundedInput(Immutable):
    """A signal that is added at a junction, and whose entries move freely within their ranges.

    Attributes
    ----------
    name : str
        The name of its port in the loop, and of its record in a worst case and in a simulation.
    junction : Junction
        Where it is added.
    ranges : ndarray
        The low and the high of each entry, as (inputs, 2), in deviations from the operating point.
        Each range holds zero. An entry whose range is (0, 0) is not used.
    wording : Wording
        Its words for the user.
    labels : tuple of str
        The user's name for each entry.
    is_metered : ndarray
        For a disturbance, whether a meter shows each entry, as (inputs,).

    Notes
    -----
    The ranges must be finite, since ellipsoids and endless reaches see only a range's finite ends.
    Only a caller that allows for the open sides itself may pass ``may_be_open=True``.
    """

    def __init__(
        self,
        name: str,
        junction: Junction,
        ranges: Array,
        wording: Wording,
        labels: Labels,
        *,
        is_metered: Array | None = None,
        may_be_open: bool = False,
    ) -> None:
        if not (may_be_open or np.isfinite(ranges).all()):
            raise ModelError(f"{name}: every range must be finite")
        low, high = ranges.T
        # An attack that would alarm is scaled towards zero, which must keep it within its range.
        if not ((low <= 0) & (high >= 0)).all():
            raise ModelError(f"{name}: every range must hold the operating point")
        self.name = name
        self.junction = junction
        self.ranges = ranges
        self.wording = wording
        self.labels = labels
        self.is_metered = np.zeros(len(ranges), dtype=bool) if is_metered is None else is_metered

    @property
    def precedes_attack(self) -> bool:
        """Whether it moves before the attack too, as a part of the plant's normal service."""
        return self.junction in (Junction.DISTURBANCE, Junction.SET_POINT)

    @property
    def is_used(self) -> Array:
        """Whether each entry can be other than zero, as (inputs,)."""
        return np.count_nonzero(self.ranges, axis=1) > 0

    @property
    def entries(self) -> list["Entry"]:
        """The entries that are used."""
        return [Entry(self.name, index) for index in np.flatnonzero(self.is_used).tolist()]


class Entry(NamedTuple):
    """One scalar of a bounded input: the input's name, and the position among its entries."""

    name: str
    position: int


def all_entries(bounded_inputs: Iterable[BoundedInput]) -> list[Entry]:
    """Return every entry that some bounded inputs use."""
    return [entry for bounded_input in bounded_inputs for entry in bounded_input.entries]


def with_entries_held(
    bounded_inputs: Sequence[BoundedInput], held: Container[Entry]
) -> tuple[BoundedInput, ...]:
    """Return the inputs with some entries held at zero, and without any that then never moves."""
    moving = []
    for bounded_input in bounded_inputs:
        positions = [entry.position for entry in bounded_input.entries if entry in held]
        if positions:
            ranges = bounded_input.ranges.copy()
            ranges[positions] = 0.0
            bounded_input = replaced(bounded_input, ranges=ranges)
        if bounded_input.is_used.any():
            moving.append(bounded_input)
    return tuple(moving)


def total_ranges(bounded_inputs: Sequence[BoundedInput], junction: Junction, size: int) -> Array:
    """Return the least and the most that the inputs at a junction add together, as (size, 2)."""
    total = np.zeros((size, 2))
    for bounded_input in bounded_inputs:
        if bounded_input.junction is junction:
            total += bounded_input.ranges
    return total


def is_moved(bounded_inputs: Sequence[BoundedInput], junction: Junction, size: int) -> Array:
    """Return whether anything is added to each entry of a junction, as (size,)."""
    ranges = total_ranges(bounded_inputs, junction, size)
    return np.count_nonzero(ranges, axis=1) > 0


# The names of the bounded inputs.
ACTUATOR_ATTACK = "actuator_attacks"
DISTURBANCES = "disturbances"
FORGED_METERS = "forged_meters"
SET_POINTS = "set_points"
FREE_COMMANDS = "commands"


def actuator_attack(plant: Plant, attacked_actuators: Any) -> tuple[BoundedInput, ...]:
    """Declare the attack on the actuators, from the user's ``{input: limit}``.

    The result holds that one bounded input, or is empty if no actuator is attacked.
    """
    given_limits = as_actuator_limits(attacked_actuators)
    if given_limits and not plant.ninputs:
        raise ModelError("attacked_actuators needs a plant with inputs, but this one has none")
    inputs = plant.axes.inputs
    labels = [inputs.resolve_alias(key) for key in given_limits]
    limits = np.zeros(plant.ninputs)
    named = indices_of(labels, inputs.labels, "attacked_actuators")
    limits[named] = list(given_limits.values())
    for index in named:
        if plant.signals.is_disturbance[index]:
            raise ModelError(
                f"attacked_actuators: {inputs.shown_labels[index]!r} is a disturbance, and has no "
                "actuator; widen its range, or for its meter name it in attacked_sensors"
            )
    if not limits.any():
        return ()
    ranges = np.column_stack([-limits, limits])
    remedy = "protect it, or add or protect a sensor that exposes it"
    wording = Wording("a", "the attacked actuator", remedy)
    return (BoundedInput(ACTUATOR_ATTACK, Junction.ACTUATOR, ranges, wording, inputs.labels),)


def as_actuator_limits(attacked_actuators: Any) -> dict[Any, float]:
    """Return a checked copy of ``{input: limit}``. Its labels are not yet matched to a plant."""
    if attacked_actuators is None:
        return {}
    is_series = hasattr(attacked_actuators, "iloc")
    if not (isinstance(attacked_actuators, Mapping) or is_series):
        raise ModelError(
            "attacked_actuators must be {input: limit}, with the most that the attacker can add "
            f"to each, got {attacked_actuators!r:.60}"
        )
    limits = {}
    for key, limit in attacked_actuators.items():
        limits[key] = checks.as_number(limit, f"attacked_actuators[{key!r}]")
        if limits[key] < 0:
            raise ModelError(f"attacked_actuators[{key!r}] must not be negative, got {limit:g}")
    return limits


def actuator_limits(bounded_inputs: Sequence[BoundedInput], size: int) -> Array:
    """Return the most that the attack on the actuators can add to each input, as (size,)."""
    for bounded_input in bounded_inputs:
        if bounded_input.name == ACTUATOR_ATTACK:
            return bounded_input.ranges[:, 1]
    return np.zeros(size)


def disturbance_input(plant: Plant) -> tuple[BoundedInput, ...]:
    """Declare the disturbances of the plant that runs. The result is empty if it has none."""
    signals = plant.signals
    if not signals.is_disturbance.any():
        return ()
    wording = Wording("d", "the disturbance", "narrow its range, or give it a protected meter")
    disturbances = BoundedInput(
        DISTURBANCES,
        Junction.DISTURBANCE,
        signals.disturbance_ranges,
        wording,
        plant.axes.inputs.labels,
        is_metered=signals.is_measured,
    )
    return (disturbances,)


def meter_attack(plant: Plant, attacked_meters: Array) -> tuple[BoundedInput, ...]:
    """Declare what the meters in a mask, as (inputs,), show: any value within their ranges."""
    ranges = plant.signals.disturbance_ranges * attacked_meters[:, None]
    if not ranges.any():
        return ()
    wording = Wording("meter", "the attacked meter", "protect it")
    return (BoundedInput(FORGED_METERS, Junction.METER, ranges, wording, plant.axes.inputs.labels),)


def set_point_keys(set_points: Any) -> list[Any]:
    """Return the labels in a user's ``set_points``, which a `ControlLaw` then checks."""
    if set_points is None:
        return []
    if not isinstance(set_points, Mapping):
        raise ModelError(f"set_points must be {{label: (low, high)}}, got {set_points!r:.60}")
    return list(set_points)


def set_point_input(plant: Plant, law: ControlLaw, set_points: Any) -> tuple[BoundedInput, ...]:
    """Declare the set points, from the ``{label: (low, high)}`` that the law was built for."""
    if not law.set_points:
        return ()
    ranges = []
    for key, follower in zip(law.keys_among(set_points), law.followers, strict=True):
        name = f"set_points[{key!r}]"
        ends = finite_range(set_points[key], name)
        if follower is not None:
            ends = plant.signals.as_deviations(ends, OUTPUT, follower, name)
        elif not ends[0] <= 0 <= ends[1]:
            raise ModelError(
                f"{name} excludes the operating point: the range of a controller's reference is a "
                "deviation, so it must hold 0"
            )
        ranges.append(ends)
    wording = Wording("w", "the set point", "narrow its range")
    return (
        BoundedInput(SET_POINTS, Junction.SET_POINT, np.array(ranges), wording, law.set_points),
    )


def free_commands(plant: Plant, ranges: Array) -> BoundedInput:
    """Declare the commands of an unknown controller, within ranges that may be open.

    `ranges` is (inputs, 2), in deviations. Its rows for disturbances are not used.
    """
    ranges = np.where(plant.signals.is_disturbance[:, None], 0.0, ranges)
    wording = Wording("command", "the unknown controller", "narrow the input_range")
    labels = plant.axes.inputs.labels
    return BoundedInput(FREE_COMMANDS, Junction.COMMAND, ranges, wording, labels, may_be_open=True)
