"""Dead time on the inputs of a continuous system, and the states that hold it once it is sampled.

An input that is late by d - 1 + f samples, for a whole d and 0 < f ≤ 1, gets a chain of d *delay
states*: its values u[k-1] to u[k-d]. From sample k to the next, the system gets u[k-d] for the
share f of the time, and u[k-d+1] for the rest. At the sample itself it gets u[k-d], so that is what
a direct term passes on. Nothing is approximated.

The delay states come after the system's *own* states, input by input, with the newest value first.
They have no noise, and they rest where their input does.
"""

import math
import re
from typing import Any, NamedTuple

import numpy as np

from reachsec.base import checks, sizes
from reachsec.base.alignment import Axis
from reachsec.base.labels import indices_of, listing, unique
from reachsec.base.types import Array, Labels
from reachsec.errors import ModelError
from reachsec.models.signals import Levels, is_keyed
from reachsec.models.systems import System
from reachsec.numerics.sampling import early_effect


class Positions(NamedTuple):
    """Indices into a plant's states and inputs, stacked.

    Attributes
    ----------
    shifted : list of int
        For each delay state, input by input, the value that it takes at the next sample.
    older, newer : list of int
        For each input, the value that acts at the start of a sample, and the one that follows it.
    """

    shifted: list[int]
    older: list[int]
    newer: list[int]


class DeadTime(NamedTuple):
    """How late each input of a sampled plant is, and which of its states hold that.

    Attributes
    ----------
    nstates : int
        The number of the plant's states, of both kinds.
    chains : tuple of tuple of int
        For each input, the indices of its delay states, with the newest first. It may have none.
    shares : tuple of float
        For each input, the share f of a sample for which its oldest value acts. It is 1 for a dead
        time of whole samples, and so for none.
    """

    nstates: int
    chains: tuple[tuple[int, ...], ...]
    shares: tuple[float, ...]

    @classmethod
    def none(cls, nstates: int, ninputs: int) -> "DeadTime":
        """Return the dead time of a plant that has none."""
        return cls(nstates, ((),) * ninputs, (1.0,) * ninputs)

    @property
    def samples(self) -> list[float]:
        """How many samples late each input is. That need not be a whole number."""
        by_input = zip(self.chains, self.shares, strict=True)
        return [len(chain) - 1 + share for chain, share in by_input]

    @property
    def held_inputs(self) -> Array:
        """Whether each state holds a value of each input, as (states, inputs)."""
        holds = np.zeros((self.nstates, len(self.chains)), dtype=bool)
        for index, chain in enumerate(self.chains):
            holds[list(chain), index] = True
        return holds

    @property
    def is_own(self) -> Array:
        """Whether each state is the system's own, and so no delay state, as (states,)."""
        return np.asarray(~self.held_inputs.any(axis=1))

    def positions(self) -> Positions:
        """Return where the inputs' values are in the stacked states and inputs."""
        positions = Positions([], [], [])
        for index, chain in enumerate(self.chains):
            by_age = [self.nstates + index, *chain]
            positions.shifted.extend(by_age[:-1])
            positions.older.append(by_age[-1])
            positions.newer.append(by_age[-2] if chain else by_age[-1])
        return positions

    def reordered(self, states: Array, inputs: Array) -> "DeadTime":
        """Return the dead time of the plant whose states and inputs are indexed by these."""
        new_index = np.argsort(states).tolist()
        chains = tuple(tuple(new_index[state] for state in self.chains[i]) for i in inputs)
        return DeadTime(self.nstates, chains, tuple(self.shares[i] for i in inputs))

    def with_resting_delays(self, levels: Levels) -> Levels:
        """Return the plant's operating values, with each delay state at that of its input."""
        states = levels.states.copy()
        for chain, level in zip(self.chains, levels.inputs, strict=True):
            states[list(chain)] = level
        return levels._replace(states=states)


# A dead time within this share of whole samples is whole, but for rounding: 0.3 / 0.1 is not 3.
WHOLE_SAMPLES = 1e-9

FEWER_STATES = "check that dead_time and dt are both in seconds, or use a longer dt"


def as_dead_time(dead_time: Any, inputs: Axis, dt: float, own_count: int) -> DeadTime:
    """Check a user's `dead_time`, which may be None, for a system with `own_count` states."""
    if dead_time is None:
        return DeadTime.none(own_count, len(inputs.labels))
    nstates = own_count
    chains = []
    shares: list[float] = []
    for label, seconds in zip(inputs.labels, _seconds_by_input(dead_time, inputs), strict=True):
        if seconds < 0:
            raise ModelError(
                f"dead_time must not be negative, but is {seconds:g} for the input {label!r}"
            )
        samples = seconds / dt
        if samples > sizes.STATES:
            raise ModelError(
                f"dead_time: {seconds:g} s on the input {label!r} is {samples:.6g} samples, each "
                f"of which takes a state, and is past the limit of {sizes.STATES:,}; {FEWER_STATES}"
            )
        if math.isclose(samples, round(samples), rel_tol=WHOLE_SAMPLES, abs_tol=WHOLE_SAMPLES):
            samples = round(samples)
        length = math.ceil(samples)
        chains.append(tuple(range(nstates, nstates + length)))
        share = float(samples - (length - 1))
        # Two inputs that change within rounding of each other change together.
        same_shares = [other for other in shares if abs(other - share) < WHOLE_SAMPLES]
        shares.append(same_shares[0] if same_shares else share)
        nstates += length
        what = "number of states, with one for each sample of dead_time on each input"
        sizes.within(nstates, sizes.STATES, what, FEWER_STATES)
    return DeadTime(nstates, tuple(chains), tuple(shares))


def _seconds_by_input(dead_time: Any, inputs: Axis) -> list[float]:
    """Return a user's dead time as one finite number for each input."""
    count = len(inputs.labels)
    if is_keyed(dead_time):
        given = list(dead_time.items())
        keys = [inputs.resolve_alias(key) for key, _ in given]
        indices = indices_of(keys, inputs.labels, "dead_time")
        seconds = [0.0] * count
        for index, (key, value) in zip(indices, given, strict=True):
            seconds[index] = checks.as_number(value, f"dead_time[{key!r}]")
        return seconds

    if checks.as_array(dead_time, "dead_time").size != 1:
        raise ModelError(
            "dead_time must be one number of seconds for all inputs, or {input: seconds} for any "
            f"of {listing(inputs.labels)}, got {dead_time!r:.60}"
        )
    for_all = checks.as_number(dead_time, "dead_time")
    if for_all and not count:
        raise ModelError("dead_time delays the inputs, but sys has none; leave it out")
    return [for_all] * count


def delayed_system(continuous: System, sampled: System, dt: float, dead_time: DeadTime) -> System:
    """Return a continuous system sampled with its dead time, given it `sampled` without any."""
    A, B, _, _ = continuous.matrices
    F, G, C, D = sampled.matrices
    shares = np.array(dead_time.shares)
    is_split = shares < 1
    G_older = G.copy()
    G_older[:, is_split] = early_effect(A, B[:, is_split], dt, shares[is_split])

    # Each row here is a signal, as weights on the stacked states and inputs.
    stacked = np.eye(dead_time.nstates + len(shares))
    positions = dead_time.positions()
    own = stacked[: len(F)]
    older = stacked[positions.older]
    newer = stacked[positions.newer]
    next_own = F @ own + G_older @ older + (G - G_older) @ newer
    next_states = np.vstack([next_own, stacked[positions.shifted]])
    outputs = C @ own + D @ older

    edge = [dead_time.nstates]
    matrices = [*np.hsplit(next_states, edge), *np.hsplit(outputs, edge)]
    return sampled._replace(matrices=matrices, states=_state_labels(sampled, dead_time))


def _state_labels(system: System, dead_time: DeadTime) -> Labels:
    """Return the system's own state labels, and then ``heat[k-1]``, ``heat[k-2]`` and so on.

    A new label that the system already has, for a signal of any kind, is given a suffix.
    """
    wanted = []
    for label, chain in zip(system.inputs, dead_time.chains, strict=True):
        wanted += [f"{label}[k-{age}]" for age in range(1, len(chain) + 1)]
    taken = set(system.states + system.inputs + system.outputs)
    return system.states + unique([*taken, *wanted])[len(taken) :]


def without_delay_levels(operating_point: Any, system: System) -> Any:
    """Return a user's ``{label: value}`` without the entries that only repeat an input's value.

    The ``operating_point`` of a plant with dead time has those, and may be given to another one.
    """
    own_labels = system.states + system.inputs + system.outputs
    point = {}
    for label, value in operating_point.items():
        held_input = re.sub(r"\[k-\d+\]$", "", str(label))
        is_delay = label not in own_labels and held_input in system.inputs
        if not (is_delay and np.array_equal(value, operating_point.get(held_input))):
            point[label] = value
    return point


def describe_states(labels: Labels, own_count: int) -> str:
    """Return the words that explain, in an error message, why a plant has so many states."""
    return (
        f"The plant's states are its own {own_count} and then {len(labels) - own_count} that hold "
        f"its dead time, from {labels[own_count]!r} on. Design a gain on plant.sys, which has them "
        "all, or add zeros for those to leave them out"
    )
