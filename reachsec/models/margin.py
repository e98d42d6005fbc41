"""A plant's margin for what its model misses: one more disturbance on each output.

Each is an input without a meter that adds to its output and to nothing else, within a range that is
even about zero. So verdicts, designs and simulations need no mechanism of their own for it. The
mask `Signals.is_margin` tells these inputs from the user's disturbances.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from reachsec.base.alignment import Axis
from reachsec.base.immutable import replaced
from reachsec.base.labels import control_label
from reachsec.base.types import Array, Labels
from reachsec.models.dead_time import DeadTime
from reachsec.models.signals import Axes, Signals


class PlantParts(Protocol):
    """What a margin changes of a `Plant`, which imports this module."""

    C: Array
    G: Array
    D: Array
    axes: Axes
    signals: Signals
    delays: DeadTime


AnyPlant = TypeVar("AnyPlant", bound=PlantParts)


class Margin(NamedTuple):
    """The label of the disturbance on each output, and how far it goes to either side, as (m,)."""

    labels: Labels
    sizes: Array


def margin_of(plant: PlantParts) -> Margin:
    """Return a plant's margin, which is empty if it has none."""
    is_margin = plant.signals.is_margin
    labels = tuple(itertools.compress(plant.axes.inputs.labels, is_margin))
    return Margin(labels, plant.signals.disturbance_ranges[is_margin, 1])


def margin_labels(axes: Axes) -> Labels:
    """Return a label such as ``miss_level`` for each output, which no other signal has."""
    taken = {control_label(label) for axis in axes for label in axis.labels + axis.aliases}
    labels = []
    for output in axes.outputs.shown_labels:
        label = f"miss_{output}"
        while control_label(label) in taken:
            label = f"_{label}"
        taken.add(control_label(label))
        labels.append(label)
    return tuple(labels)


def lacks_margin_of(model: PlantParts, input_labels: Sequence[str]) -> bool:
    """Return whether a model has a margin, and a system with these inputs has none of its own."""
    names = {control_label(label) for label in margin_of(model).labels}
    return bool(names) and names.isdisjoint(map(control_label, input_labels))


def with_margin(plant: AnyPlant, margin: Margin, position: int | None = None) -> AnyPlant:
    """Return a plant that had no margin with one, whose inputs come last or at a `position`."""
    m, k = plant.D.shape
    if position is None:
        position = k
    places = [position] * m

    def extended(values: tuple[Any, ...], added: tuple[Any, ...]) -> tuple[Any, ...]:
        return values[:position] + added + values[position:]

    old = plant.axes.inputs
    inputs = old._replace(
        labels=extended(old.labels, margin.labels),
        spellings=tuple(extended(spelling, margin.labels) for spelling in old.spellings),
        aliases=extended(old.aliases, margin.labels) if old.aliases else (),
    )
    delays = plant.delays._replace(
        chains=extended(plant.delays.chains, ((),) * m),
        shares=extended(plant.delays.shares, (1.0,) * m),
    )
    return _with_inputs(
        plant,
        inputs,
        G=np.insert(plant.G, places, 0.0, axis=1),
        D=np.insert(plant.D, places, np.eye(m), axis=1),
        delays=delays,
        levels=np.insert(plant.signals.given_levels.inputs, places, 0.0),
        margin=margin,
    )


def without_margin(plant: AnyPlant) -> AnyPlant:
    """Return a plant as it was before it got a margin."""
    is_kept = ~plant.signals.is_margin
    if is_kept.all():
        return plant
    return _with_inputs(
        plant,
        plant.signals.some_inputs(is_kept),
        G=plant.G[:, is_kept],
        D=plant.D[:, is_kept],
        delays=plant.delays.reordered(np.arange(len(plant.G)), np.flatnonzero(is_kept)),
        levels=plant.signals.given_levels.inputs[is_kept],
        margin=Margin((), np.zeros(0)),
    )


def _with_inputs(
    plant: Any, inputs: Axis, *, G: Array, D: Array, delays: DeadTime, levels: Array, margin: Margin
) -> Any:
    """Return a plant with other inputs, which are its own and those of a new margin."""
    old = plant.signals
    axes = plant.axes._replace(inputs=inputs)
    disturbances = old.given_disturbances(old.is_unmeasured & ~old.is_margin) or {}
    for label, size in zip(*margin, strict=True):
        disturbances[label] = (0.0 - size, size)  # A plain minus would print a zero as -0.
    signals = Signals(
        axes,
        plant.C,
        D,
        old.given_levels._replace(inputs=levels) if old.has_operating_point else None,
        old.input_range,
        old.owner,
        disturbances=disturbances,
        measured_disturbances=old.given_disturbances(old.is_measured),
    )
    is_margin = np.array([label in margin.labels for label in inputs.labels], dtype=bool)
    signals = replaced(signals, is_margin=is_margin, has_output_noise=old.has_output_noise)
    return replaced(plant, G=G, D=D, ninputs=G.shape[1], axes=axes, signals=signals, delays=delays)
