"""A controller's connection to one plant, and the matching of its labels with the plant's.

A controller may read four signals of the loop, which are called its *sources*: the estimate x̂, the
residual r, the readings ȳ, and the known inputs, which are the clipped commands and the meters. Its
`Wiring` is one linear system from all of the sources, stacked, to all of the plant's inputs. The
rows for disturbances are zero, as no controller drives those.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from reachsec.base import alignment
from reachsec.base.alignment import Axis, Labelled, normalised_label
from reachsec.base.labels import control_label, indices_of, listing, numbered
from reachsec.base.types import Array, Labels
from reachsec.errors import ModelError
from reachsec.models.plant import Plant
from reachsec.models.systems import System, sample_times_agree
from reachsec.numerics.linear_map import unstacked


def source_sizes(plant: Plant) -> dict[str, int]:
    """Return the name and size of each signal that a controller may read, in their stacked order.

    The names are those that the loop gives to these signals.
    """
    return {
        "estimate": plant.nstates,
        "residual": plant.noutputs,
        "reading": plant.noutputs,
        "clipped": plant.ninputs,
    }


def source_selectors(plant: Plant) -> dict[str, Array]:
    """Return, for each source, the rows of the identity that pick it from the stacked sources."""
    sizes = source_sizes(plant)
    return unstacked(np.eye(sum(sizes.values())), sizes)


class SetPoint(NamedTuple):
    """A set point that a controller has, and how it enters.

    Attributes
    ----------
    B, D : ndarray
        What a unit of it adds to the controller's next state, and to the command, as vectors.
    reading : int or None
        The index of the reading that follows it, whose operating value it shares. It is None for a
        reference, which is given as a deviation.
    """

    B: Array
    D: Array
    reading: int | None


class Wiring(NamedTuple):
    """A controller on one plant: ``x_c⁺ = A x_c + B s`` and ``command = C x_c + D s``.

    The vector s stacks the sources, as `source_sizes` lists them, in the user's coordinates. The
    command has an entry for each of the plant's inputs. `is_realised` says that the controller was
    given as a transfer function, so that its states are not the user's choice. `set_points` holds
    each set point that may be moved, by label, and `set_point_advice` says how to get another.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    is_realised: bool = False
    set_points: Mapping[str, SetPoint] = {}
    set_point_advice: str = ""

    @classmethod
    def of(cls, system: System, reads: Array, drives: Array, dt: float | bool) -> "Wiring":
        """Return the wiring of a user's system, which must run at the plant's sample time `dt`.

        `reads` takes the sources to the system's inputs, as (system's inputs, sources). `drives`
        takes the system's outputs to the command, as (plant's inputs, system's outputs).
        """
        if system.states and not sample_times_agree(system.dt, dt):
            advice = "sample it with control.c2d" if system.dt == 0 else "design it for that rate"
            raise ModelError(
                f"controller must be discrete with the plant's dt={dt}, got dt={system.dt}; "
                f"{advice}"
            )
        A, B, C, D = system.matrices
        return cls(A, B @ reads, drives @ C, drives @ D @ reads, system.is_realised)

    @classmethod
    def static(cls, D: Array) -> "Wiring":
        """Return the wiring with no states, for a gain D of shape (plant's inputs, sources)."""
        ninputs, nsources = D.shape
        return cls(np.zeros((0, 0)), np.zeros((0, nsources)), np.zeros((ninputs, 0)), D)

    @classmethod
    def idle(cls, plant: Plant, set_point_advice: str) -> "Wiring":
        """Return the wiring whose command is always zero."""
        source_count = sum(source_sizes(plant).values())
        wiring = cls.static(np.zeros((plant.ninputs, source_count)))
        return wiring._replace(set_point_advice=set_point_advice)


def _to_commands(plant: Plant) -> Array:
    """Return the matrix that puts the commanded inputs among all, as (inputs, commanded)."""
    return np.eye(plant.ninputs)[:, ~plant.signals.is_disturbance]


def following_readings(wiring: Wiring, plant: Plant, advice: str) -> Wiring:
    """Return a wiring in which each reading that it reads is the reading less a set point."""
    readings = source_selectors(plant)["reading"]
    set_points = {}
    for index, label in enumerate(plant.output_labels):
        set_point = SetPoint(-wiring.B @ readings[index], -wiring.D @ readings[index], index)
        if set_point.B.any() or set_point.D.any():
            set_points[label] = set_point
    return wiring._replace(set_points=set_points, set_point_advice=advice)


# Matching a system's labels with the plant's


def gain_on(gain: Labelled | Array, plant: Plant, columns: Axis) -> Array:
    """Check a gain with a row for each commanded input, and return it with one for each input."""
    try:
        matrix = alignment.matrix(gain, "controller", plant.signals.commanded_inputs, columns)
    except ModelError:
        _refuse_gain_for_disturbances(gain, plant, columns)
        raise
    return _to_commands(plant) @ matrix


def _refuse_gain_for_disturbances(gain: Labelled | Array, plant: Plant, columns: Axis) -> None:
    """Give the cause if a gain fits ill because it has a row or a column for a disturbance."""
    values = gain.values if isinstance(gain, Labelled) else gain
    if isinstance(gain, Labelled):
        row_labels, *other_labels = gain.labels
        _refuse_driving_disturbances([row for row in row_labels if not columns.knows(row)], plant)
        refuse_reading_disturbances(list(itertools.chain(*other_labels)), columns, plant)
    shape = (plant.ninputs, len(columns.labels))
    is_vector = np.ndim(values) == 1 and 1 in shape and np.size(values) == np.prod(shape)
    if plant.signals.is_disturbance.any() and (np.shape(values) == shape or is_vector):
        raise _drives_every_input(plant, "a row")


def output_connections(outputs: Labels, plant: Plant) -> Array:
    """Return the matrix that takes a system's outputs to the plant's inputs that they drive."""
    plant_inputs = plant.signals.commanded_inputs._replace(foreign=())
    refuse_driving_outputs(outputs, plant)
    return _to_commands(plant) @ selection(outputs, "y", plant_inputs, "outputs").T


def refuse_driving_outputs(outputs: Labels, plant: Plant) -> None:
    """Refuse a system whose outputs would drive a disturbance, by their labels or their number."""
    if outputs != numbered("y", len(outputs)):
        _refuse_driving_disturbances(outputs, plant)
    commanded = plant.signals.commanded_inputs
    goes_by_position = not any(commanded.knows(label) for label in outputs)
    if plant.signals.is_disturbance.any() and goes_by_position and len(outputs) == plant.ninputs:
        raise _drives_every_input(plant, "an output")


def _refuse_driving_disturbances(labels: Sequence[Any], plant: Plant) -> None:
    """Refuse the labels of a system's outputs, or of a gain's rows, if one names a disturbance."""
    commanded = plant.signals.commanded_inputs
    for label in labels:
        if not commanded.knows(label) and disturbance_named(label, plant) is not None:
            raise ModelError(
                f"controller drives {label!r}, but a controller cannot drive a disturbance; it may "
                f"drive only {listing(commanded.shown_labels)}"
            )


def _drives_every_input(plant: Plant, part: str) -> ModelError:
    disturbances = itertools.compress(plant.axes.inputs.shown_labels, plant.signals.is_disturbance)
    return ModelError(
        f"controller has {part} for each of the plant's inputs, but a controller cannot drive a "
        f"disturbance; leave out {listing(list(disturbances))}, and design it on the columns of G "
        f"for {listing(plant.signals.commanded_inputs.shown_labels)}"
    )


def refuse_reading_disturbances(labels: Sequence[Any], readable: Axis, plant: Plant) -> None:
    """Refuse a label of a disturbance where only the signals of another axis can be read."""
    if tuple(labels) == numbered("u", len(labels)):
        # These are python-control's default labels, though they may equal those of the plant.
        return
    for label in labels:
        index = None if readable.knows(label) else disturbance_named(label, plant)
        if index is None:
            continue
        if plant.signals.is_unmeasured[index]:
            raise reads_unmeasured(label)
        raise ModelError(
            f"controller reads the meter of {label!r}, but in this form it reads only "
            f"{listing(readable.shown_labels)}; for feedforward, pass Controller(sys) with an "
            "input of that label"
        )


def reads_unmeasured(label: str) -> ModelError:
    """Return the error for a controller that reads a disturbance without a meter."""
    return ModelError(
        f"controller reads {label!r}, but that disturbance has no meter; if it has one, name it in "
        "the plant's measured_disturbances"
    )


def disturbance_named(label: Any, plant: Plant) -> int | None:
    """Return the index of the disturbance that a label names, even with a typing slip, or None."""
    if not isinstance(label, str):
        return None
    inputs = plant.axes.inputs
    for index in np.flatnonzero(plant.signals.is_disturbance).tolist():
        names = (inputs.labels[index], inputs.shown_labels[index])
        if normalised_label(label) in map(normalised_label, names):
            return index
    return None


def labels_named_by(name: Any, labels: Sequence[str]) -> list[str]:
    """Return the labels that a name stands for: itself, or ``xd[0]`` and so on for ``xd``."""
    if not isinstance(name, str):
        return []
    named = []
    for label in labels:
        stem, _, _ = label.partition("[")
        if control_label(name) in (control_label(label), control_label(stem)):
            named.append(label)
    return named


def selection(labels: Labels, default_prefix: str, axis: Axis, side: str) -> Array:
    """Return the rows of the identity that pick a system's inputs or outputs from a plant's axis.

    A system that uses the axis's labels may connect to only some of its signals. Any other must
    connect to all of them: by another spelling of their labels, or else by position.
    `default_prefix` is that of python-control's default labels on this `side` of the system.
    """
    identity = np.eye(len(axis.labels))
    resolved = [axis.resolve_alias(label) for label in labels]
    if set(resolved) <= set(axis.labels):
        return identity[indices_of(resolved, axis.labels, f"controller's {side}")]

    # The messages below must ask for names that python-control accepts.
    axis = axis._replace(labels=tuple(map(control_label, axis.labels)))
    order = None
    if labels != numbered(default_prefix, len(labels)):
        order = axis.order(labels, f"controller's {side}")
    if len(labels) != len(axis.labels):
        raise ModelError(
            f"controller needs {len(axis.labels)} {side}, for {listing(axis.labels)}, got "
            f"{len(labels)}; to connect only some, give its signals those labels"
        )
    if order is None:
        return identity
    return identity[np.argsort(order)]
