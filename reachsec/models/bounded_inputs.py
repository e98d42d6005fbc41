"""Inputs to the loop that may take any value within a range, such as an attack on an actuator.

Such an input is declared once, as a `BoundedInput`, and the rest follows from that declaration:

- the `Loop` gets a port of that name, which is added at the input's junction;
- every bound lets the port take any value within its ranges, at each sample of the attack;
- the worst case carries a record of the port, which its replay plays back;
- a simulation asks the attack for the port's value, keeps it in range, and records it.

A bounded input is zero until the attack begins. The attack on the actuators, which is declared at
the end of this file, is the pattern for a new one.
"""

from collections.abc import Mapping, Sequence
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from reachsec.base import checks
from reachsec.base.immutable import Immutable
from reachsec.base.labels import indices_of
from reachsec.base.types import Array
from reachsec.errors import ModelError
from reachsec.models.plant import Plant


class Junction(Enum):
    """The summing points at which an input can join the loop. Each has an entry for each input."""

    #: Before the clip. The observer takes the input for a part of the command, and so knows it.
    COMMAND = "command"
    #: After the clip, where the observer does not see it. The sum still cannot leave the range.
    ACTUATOR = "actuator"


class Wording(NamedTuple):
    """How tables and messages speak of a bounded input.

    Attributes
    ----------
    symbol : str
        The prefix of its columns in a table, such as "a" for ``a[0]``.
    subject : str
        What a message calls it, such as "an attacked actuator".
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
        *,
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

    @property
    def is_used(self) -> Array:
        """Whether each entry can be other than zero, as (inputs,)."""
        return np.count_nonzero(self.ranges, axis=1) > 0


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


def blame(bounded_inputs: Sequence[BoundedInput], verb: str) -> str:
    """Return a clause that blames some bounded inputs, and then gives the remedy for each.

    With the verb "leaves no room", it reads "an attacked actuator leaves no room; protect it".
    """
    wordings = [bounded_input.wording for bounded_input in bounded_inputs]
    subjects = " or ".join(wording.subject for wording in wordings)
    remedies = "; or ".join(wording.remedy for wording in wordings)
    return f"{subjects} {verb}; {remedies}"


ACTUATOR_ATTACK = "actuator_attacks"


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
    limits[indices_of(labels, inputs.labels, "attacked_actuators")] = list(given_limits.values())
    if not limits.any():
        return ()
    ranges = np.column_stack([-limits, limits])
    remedy = "protect it, or add or protect a sensor that exposes it"
    wording = Wording("a", "an attacked actuator", remedy)
    return (BoundedInput(ACTUATOR_ATTACK, Junction.ACTUATOR, ranges, wording),)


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
