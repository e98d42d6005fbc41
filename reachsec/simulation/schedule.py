"""The disturbances and set points of a simulation, and an unknown controller's commands, over time.

They come from the user's arguments, or else from a worst case. The loop holds them as deviations,
by position. A user gives and gets them by label, and in the units of their ranges, which are
absolute if the plant has an operating point. A `Channel` links the two forms.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from reachsec.base import checks, sizes
from reachsec.base.immutable import Immutable, locked, replaced
from reachsec.base.labels import listing
from reachsec.base.types import Array
from reachsec.errors import ModelError, warn
from reachsec.models.bounded_inputs import (
    DISTURBANCES,
    FREE_COMMANDS,
    SET_POINTS,
    BoundedInput,
    Junction,
    disturbance_input,
    free_commands,
    is_moved,
    set_point_input,
)
from reachsec.models.control_law import ControlLaw
from reachsec.models.plant import Plant
from reachsec.models.signals import INPUT, LEVEL_ROUNDING, OUTPUT, is_keyed

# The bounded inputs that follow a schedule, whether or not an attack has begun.
SCHEDULED = (DISTURBANCES, SET_POINTS, FREE_COMMANDS)

# The deviations of some disturbances or set points by label, each as (trial, time). An axis has the
# length 1 if the signal is the same all along it, and the last sample holds for all later ones.
Profiles: TypeAlias = dict[str, Array]


class Channel(NamedTuple):
    """One entry of a bounded input: its label, its place among the entries, and its level."""

    label: str
    position: int
    level: float


def input_channels(plant: Plant, selected: Array) -> list[Channel]:
    """Return the channels of the inputs in a mask. Without an operating value, a level is 0."""
    labels = plant.axes.inputs.labels
    levels = np.nan_to_num(plant.signals.given_levels.inputs)
    return [Channel(labels[i], i, float(levels[i])) for i in np.flatnonzero(selected).tolist()]


def set_point_channels(model: Plant, law: ControlLaw) -> list[Channel]:
    """Return the channels of the set points that move under a control law."""
    channels = []
    for position, (label, follower) in enumerate(zip(law.set_points, law.followers, strict=True)):
        level = 0.0
        if follower is not None:
            (level,) = model.signals.levels(OUTPUT, f"{SET_POINTS}[{label!r}]", [follower])
        channels.append(Channel(label, position, float(level)))
    return channels


def scheduled_channels(plant: Plant, model: Plant, law: ControlLaw) -> dict[str, list[Channel]]:
    """Return the channels of each port that is `SCHEDULED`. `plant` is the plant that runs."""
    is_freely_commanded = law.is_unknown & ~model.signals.is_disturbance
    return {
        DISTURBANCES: input_channels(plant, plant.signals.is_disturbance),
        SET_POINTS: set_point_channels(model, law),
        FREE_COMMANDS: input_channels(model, is_freely_commanded),
    }


def by_label(channels: Sequence[Channel], deviations: Array) -> dict[str, Array]:
    """Return some entries of a record, which is (entries, ...), in the form that a user gets."""
    return {label: locked(level + deviations[position]) for label, position, level in channels}


def shown_by_meters(
    model: Plant, bounded_inputs: Sequence[BoundedInput], disturbances: Array, forged: Array
) -> dict[str, Array]:
    """Return what the meters show, as `by_label` does, from the records of their two ports."""
    is_forged = is_moved(bounded_inputs, Junction.METER, model.ninputs)
    honest = by_label(input_channels(model, model.signals.is_measured), disturbances)
    return honest | by_label(input_channels(model, is_forged), forged)


class Schedule(Immutable):
    """The values of the ports that are `SCHEDULED`, which are known before the run.

    Attributes
    ----------
    bounded_inputs : tuple of BoundedInput
        The ports that they need in the loop. Each range is widened to hold the values.
    records : dict
        The deviations at each port, as (time, entry, trial). The axes are as for `Profiles`.
    channels : dict
        The channels of each port, which are none if the loop does not have it.
    """

    def __init__(
        self,
        bounded_inputs: Sequence[BoundedInput],
        records: dict[str, Array],
        channels: dict[str, list[Channel]],
    ) -> None:
        self.bounded_inputs = tuple(bounded_inputs)
        self.records = records
        self.channels = channels

    def at(self, index: int, span: slice) -> dict[str, Array]:
        """Return each port's value at one sample of some trials, as (entry, trial)."""
        values = {}
        for name, record in self.records.items():
            sample = record[min(index, len(record) - 1)]
            if sample.shape[1] > 1:
                values[name] = sample[:, span]
            else:
                values[name] = sample.repeat(span.stop - span.start, axis=1)
        return values

    def stretch(self, name: str, first_index: int, count: int, span: slice) -> Array:
        """Return one port's values over some samples of some trials, as (time, entry, trial)."""
        record = self.records[name]
        if record.shape[2] > 1:
            record = record[:, :, span]
        samples = np.minimum(np.arange(first_index, first_index + count), len(record) - 1)
        return np.broadcast_to(record[samples], (count, record.shape[1], span.stop - span.start))


def _with_length(profile: Array, length: int) -> Array:
    """Return values with time as their last axis, cut or held so that they have this length."""
    last_samples = np.minimum(np.arange(length), profile.shape[-1] - 1)
    return profile[..., last_samples]


def schedule_of(
    plant: Plant, model: Plant, law: ControlLaw, profiles: Mapping[str, Profiles]
) -> Schedule:
    """Return the schedule in which all that has no profile stays at the operating point.

    `plant` is the plant that runs. `profiles` holds those of each port under its name.
    """
    at_rest = {label: (level, level) for label, _, level in set_point_channels(model, law)}
    ports = [*disturbance_input(plant), *set_point_input(model, law, at_rest)]
    if law.is_unknown:
        ports.append(free_commands(model, model.signals.ranges))
    bounded_inputs = []
    records = {}
    for port in ports:
        record = _as_record(port, profiles[port.name])
        lowest = np.minimum(port.ranges[:, 0], record.min(axis=(0, 2)))
        highest = np.maximum(port.ranges[:, 1], record.max(axis=(0, 2)))
        bounded_inputs.append(replaced(port, ranges=np.column_stack([lowest, highest])))
        records[port.name] = record
    return Schedule(bounded_inputs, records, scheduled_channels(plant, model, law))


def _as_record(port: BoundedInput, profiles: Profiles) -> Array:
    """Return the profiles of a port's entries as one array of the shape (time, entry, trial)."""
    trials = max((profile.shape[0] for profile in profiles.values()), default=1)
    length = max((profile.shape[1] for profile in profiles.values()), default=1)
    shape = (length, len(port.labels), trials)
    remedy = "give all trials the same values, or run fewer at a time"
    sizes.within(math.prod(shape), sizes.RECORDED_VALUES, f"values of {port.name}", remedy)
    record = np.zeros(shape)
    for label, profile in profiles.items():
        record[:, port.labels.index(label)] = _with_length(profile, length).T
    return locked(record)


def are_same(first: Profiles, second: Profiles, channels: Sequence[Channel], steps: int) -> bool:
    """Return whether two sets of profiles agree over a run, but for the rounding of a level."""
    at_rest = np.zeros((1, 1))
    levels = {channel.label: channel.level for channel in channels}
    for label in first.keys() | second.keys():
        first_values = _with_length(first.get(label, at_rest), steps)
        second_values = _with_length(second.get(label, at_rest), steps)
        size = abs(levels.get(label, 0.0)) + abs(second_values).max()
        if abs(first_values - second_values).max() > LEVEL_ROUNDING * size:
            return False
    return True


# The user's arguments


def given_items(argument: Any, name: str) -> list[tuple[Any, Any]]:
    """Return the pairs in a user's ``{label: value}``, which may also be a pandas object."""
    if not is_keyed(argument):
        raise ModelError(
            f"{name} must be {{label: value}}, with a number or one entry for each sample, got "
            f"{argument!r:.60}"
        )
    return list(argument.items())


def given_disturbances(plant: Plant, disturbances: Any, steps: int, trials: int) -> Profiles:
    """Check a user's `disturbances` for the plant that runs, and return their profiles."""
    profiles = {}
    for key, value in given_items(disturbances, DISTURBANCES):
        position = _disturbance_position(plant, key)
        label = plant.axes.inputs.labels[position]
        if label in profiles:
            raise ModelError(f"disturbances names {label!r} twice")
        name = f"{DISTURBANCES}[{key!r}]"
        (level,) = plant.signals.levels(INPUT, name, [position])
        profiles[label] = _as_profile(value, name, steps, trials) - level
        warn_beyond_range(profiles[label], plant.signals.disturbance_ranges[position], level, name)
    return profiles


def _disturbance_position(plant: Plant, key: Any) -> int:
    """Return the position among a plant's inputs of the disturbance with a label or an index."""
    inputs = plant.axes.inputs
    known = [channel.label for channel in input_channels(plant, plant.signals.is_disturbance)]
    label = inputs.resolve_alias(key)
    is_index = isinstance(key, int | np.integer) and not isinstance(key, bool)
    if is_index and -plant.ninputs <= key < plant.ninputs:
        label = inputs.labels[key]
    if label in known:
        return inputs.labels.index(label)

    fault = "is an input, but no disturbance" if label in inputs.labels else "is unknown"
    remedy = "name it in the plant's disturbances or measured_disturbances"
    if known:
        remedy = f"use one of {listing(known)}, or {remedy}"
    raise ModelError(f"disturbances: {key!r} {fault}; {remedy}")


def given_set_points(
    model: Plant, law: ControlLaw, set_points: Any, steps: int, trials: int
) -> Profiles:
    """Check the user's `set_points` that a law was built for, and return their profiles."""
    profiles = {}
    given = dict(given_items(set_points, SET_POINTS))
    for key, channel in zip(law.keys_among(given), set_point_channels(model, law), strict=True):
        values = _as_profile(given[key], f"{SET_POINTS}[{key!r}]", steps, trials)
        profiles[channel.label] = values - channel.level
    return profiles


def _as_profile(value: Any, name: str, steps: int, trials: int) -> Array:
    """Return a user's number, or values for each sample, as (1 or trials, 1 or steps)."""
    array = checks.as_array(value, name)
    if array.shape in [(), (steps,), (1, steps), (steps, 1)]:
        return array.reshape(1, -1)
    if array.ndim == 2 and checks.is_pandas(value):
        raise ModelError(
            f"{name} is a table of the shape {array.shape}; pass one column with {steps} rows, or "
            "an array as (trial, time)"
        )
    if array.shape == (trials, steps):
        return array
    shapes = f"({steps},)" if trials == 1 else f"({steps},) or ({trials}, {steps})"
    raise ModelError(
        f"{name} must be one number, or have an entry for each of the steps={steps} samples, in "
        f"the shape {shapes}; got {array.shape}"
    )


def warn_beyond_range(deviations: Array, ends: Array, level: float, name: str) -> None:
    """Warn if a signal leaves its range, whose two `ends` are deviations from the level too."""
    low, high = ends
    excesses = np.maximum(low - deviations, deviations - high)
    furthest = np.argmax(excesses)
    if excesses.flat[furthest] > LEVEL_ROUNDING * (high - low):
        warn(
            f"{name} reaches {level + deviations.flat[furthest]:.10g}, outside its range of "
            f"{level + low:.10g} to {level + high:.10g}. It is simulated as given, but no verdict "
            "or false alarm rate covers it. If that is not meant, check its units"
        )
