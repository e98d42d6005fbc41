"""The true plant: what really runs in the loop, while the observer keeps its model.

A true plant has the model's inputs and outputs, which are matched by label and may come in any
order. Its states may be the model's or quite different ones. They count as the model's if they have
the same labels, and only then does the estimation error x - x̂ have a meaning.

Both act on the same deviations, so the signals that they share have the model's operating values,
which are 0 if it has no operating point. The true plant gives the values of its own states.

A true plant inherits the model's disturbances, and may give another range to one that has no meter.
It may also have unmeasured disturbances of its own. Each is either a further input, which is put
after the model's, or an input of the model that nothing drives. `closed_loop` checks the latter.
It inherits the model's margin too, with no need to have those inputs, unless it has its own.

This module checks a user's true plant against the model, and rebuilds it with its signals in the
model's order, so that the rest of the package can connect the two by position.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from reachsec.base import checks
from reachsec.base.alignment import Axis
from reachsec.base.immutable import replaced
from reachsec.base.labels import control_label, listing, numbered
from reachsec.base.types import Array, Labels
from reachsec.errors import ModelError
from reachsec.models.margin import (
    Margin,
    lacks_margin_of,
    margin_labels,
    margin_of,
    with_margin,
    without_margin,
)
from reachsec.models.plant import Plant, with_output_noise
from reachsec.models.signals import INPUT, OUTPUT, STATE, Axes, Levels, Signals, are_same_level
from reachsec.models.systems import System, sample_times_agree


class SignalOrder(NamedTuple):
    """For each kind of signal, the indices that put another system's in the model's order."""

    states: Array
    outputs: Array
    inputs: Array


def true_plants(model: Plant, true_plant: Any) -> tuple[Plant, ...]:
    """Check a user's None, one plant or several, and return each plant matched to the model."""
    if true_plant is None:
        return ()
    plants = checks.as_items(true_plant)
    if not plants:
        raise ModelError("true_plant is empty; pass a Plant, a list of them, or None")

    names = [f"true_plant[{index}]" for index in range(len(plants))]
    if len(plants) == 1:
        names = ["true_plant"]
    for plant, name in zip(plants, names, strict=True):
        checks.as_instance(plant, name, Plant)

    # One limit is put on all of them, so it must mean the same on each.
    is_absolute = any(plant.signals.has_operating_point for plant in plants)
    state_aliases = {plant.axes.states.aliases for plant in plants} - {()}
    by_aliases = len(state_aliases) > 1
    return tuple(
        matched_to_model(model, plant, name, is_absolute=is_absolute, by_aliases=by_aliases)
        for plant, name in zip(plants, names, strict=True)
    )


def matched_to_model(
    model: Plant,
    plant: Plant,
    name: str = "true_plant",
    *,
    is_absolute: bool = False,
    by_aliases: bool = False,
) -> Plant:
    """Return a true plant with the model's order of signals, operating point and ranges.

    Any inputs that the model lacks come last. A plant whose labels, sample time, ranges, meters or
    operating point contradict the model's is refused, in a message that calls it `name`. With
    `is_absolute` the result has an operating point even if neither plant has. With `by_aliases` its
    own states are labelled as its tables label them.
    """
    if not (plant.has_margin or lacks_margin_of(model, plant.input_labels)):
        return _matched(model, plant, name, is_absolute, by_aliases)

    bare_model = without_margin(model)
    matched = _matched(bare_model, without_margin(plant), name, is_absolute, by_aliases)
    labels, sizes = margin_of(model)
    if plant.has_margin:
        outputs = _labels_to_match(plant.axes.outputs, model.axes.outputs)
        sizes = margin_of(plant).sizes[_order_along(model.axes.outputs, outputs, OUTPUT, name)]
    if not model.has_margin:
        return with_margin(matched, Margin(margin_labels(matched.axes), sizes))
    return with_margin(matched, Margin(labels, sizes), bare_model.ninputs)


def _matched(model: Plant, plant: Plant, name: str, is_absolute: bool, by_aliases: bool) -> Plant:
    """Return `matched_to_model` for a true plant that has all of the model's inputs."""
    given_states = _state_labels_to_match(plant.axes.states, model.axes.states)
    given_outputs = _labels_to_match(plant.axes.outputs, model.axes.outputs)
    given_inputs = _labels_to_match(plant.axes.inputs, model.axes.inputs)
    order = SignalOrder(
        states=_order_along(model.axes.states, given_states, STATE, name),
        outputs=_order_along(model.axes.outputs, given_outputs, OUTPUT, name),
        inputs=_order_of_inputs(model, plant, given_inputs, name),
    )
    check_sample_time(model, plant.dt, name)
    _check_meters(model, plant, order, name)
    _check_ranges(model, plant, order, name)

    F = plant.F[np.ix_(order.states, order.states)]
    G = plant.G[np.ix_(order.states, order.inputs)]
    C = plant.C[np.ix_(order.outputs, order.states)]
    D = plant.D[np.ix_(order.outputs, order.inputs)]
    system = System.unlabelled([F, G, C, D], model.dt, "plant")
    initial_covariance = plant.initial_covariance
    if initial_covariance is not None:
        initial_covariance = initial_covariance[np.ix_(order.states, order.states)]
    unlabelled = Plant(
        system.as_state_space(),
        plant.process_noise[np.ix_(order.states, order.states)],
        plant.sensor_noise[np.ix_(order.outputs, order.outputs)],
        initial_covariance,
        cross_covariance=plant.cross_covariance[np.ix_(order.states, order.outputs)],
    )

    axes = model.axes
    if not _are_labels_of(model.axes.states, given_states):
        axes = _axes_with_own_states(model, plant.axes.states, system, by_aliases)
    own_inputs = [_table_labels(plant.axes.inputs)[i] for i in order.inputs[model.ninputs :]]
    axes = axes._replace(inputs=_extended(axes.inputs, tuple(own_inputs)))
    delays = plant.delays.reordered(order.states, order.inputs)
    levels = None
    if is_absolute or model.signals.has_operating_point or plant.signals.has_operating_point:
        levels = delays.with_resting_delays(_joint_levels(model, plant, axes.states, order, name))
    signals = Signals(
        axes,
        C,
        D,
        levels,
        _inherited_input_range(model, plant, order),
        owner=name,
        disturbances=_joint_disturbances(model, plant, axes.inputs, order, name),
        measured_disturbances=model.measured_disturbances,
    )
    matched = replaced(
        unlabelled, axes=axes, signals=signals, delays=delays, _is_identified=plant.is_identified
    )
    return with_output_noise(matched, plant.output_noise[np.ix_(order.outputs, order.outputs)])


# Labels


def _table_labels(axis: Axis) -> Labels:
    """Return the labels that a plant's tables gave an axis, or else its own."""
    are_defaults = axis.labels in (numbered(prefix, len(axis.labels)) for prefix in "xyu")
    return axis.aliases if axis.aliases and are_defaults else axis.labels


def _labels_to_match(axis: Axis, model_axis: Axis) -> Labels:
    """Return the labels of a true plant's tables if the model knows any, and else its own."""
    table_labels = _table_labels(axis)
    is_known = any(model_axis.resolve_alias(label) in model_axis.labels for label in table_labels)
    return table_labels if is_known else axis.labels


def _state_labels_to_match(states: Axis, model_states: Axis) -> Labels:
    """Return the same for states, which are not the model's if their tables name them otherwise."""
    if model_states.aliases:
        return _table_labels(states)
    return _labels_to_match(states, model_states)


def _axes_with_own_states(model: Plant, states: Axis, system: System, by_aliases: bool) -> Axes:
    """Return the axes of a true plant whose states are not the model's."""
    labels = states.labels
    aliases = states.aliases
    # Default labels would match these states by position, with the model's or another plant's.
    is_mistakable = by_aliases or labels == model.axes.states.labels
    if is_mistakable and _table_labels(states) != labels:
        labels = states.aliases
        aliases = states.labels

    outputs = model.axes.outputs
    inputs = model.axes.inputs
    labelled = system._replace(states=labels, outputs=outputs.labels, inputs=inputs.labels)
    return Axes.of(labelled, {STATE: aliases, OUTPUT: outputs.aliases, INPUT: inputs.aliases})


def _extended(inputs: Axis, labels: Labels) -> Axis:
    """Return the axis of the model's inputs with further ones after them."""
    spellings = tuple(spelling + labels for spelling in inputs.spellings)
    aliases = inputs.aliases + labels if inputs.aliases else ()
    return Axis(inputs.labels + labels, spellings, inputs.foreign, aliases)


# Disturbances


def _check_meters(model: Plant, plant: Plant, order: SignalOrder, name: str) -> None:
    """Refuse a true plant that says something else of a meter than the model does."""
    model_meters = model.measured_disturbances or {}
    own_meters = plant.measured_disturbances or {}
    for position, index in enumerate(order.inputs):
        label = _table_labels(plant.axes.inputs)[index]
        own_range = own_meters.get(plant.axes.inputs.labels[index])
        model_range = None
        if position < model.ninputs:
            model_range = model_meters.get(model.axes.inputs.labels[position])

        if own_range and not model_range:
            raise ModelError(
                f"{name} has a meter on {label!r}, but the model has none, so the observer would "
                "not read it; name it in the model's measured_disturbances, or else in the true "
                "plant's disturbances"
            )
        if model_range and plant.signals.is_unmeasured[index]:
            raise ModelError(
                f"{name} has no meter on {label!r}, but the model's observer reads one; leave it "
                "out of the true plant's disturbances, or move it to the model's"
            )
        if own_range and own_range != model_range:
            raise ModelError(
                f"{name} gives the measured disturbance {label!r} the range {own_range}, but the "
                f"model has {model_range}; that is also the range of its meter, so give it to the "
                "model alone"
            )


def _joint_disturbances(
    model: Plant, plant: Plant, inputs: Axis, order: SignalOrder, name: str
) -> dict[str, tuple[float, float]]:
    """Return the ranges of the model's unmeasured disturbances, overridden by the true plant's.

    `inputs` is the axis of the matched plant's inputs, whose labels are the keys.
    """
    ranges = model.disturbances or {}
    own_ranges = plant.disturbances or {}
    model_point = model.operating_point or {}
    for position in np.flatnonzero(plant.signals.is_unmeasured[order.inputs]):
        label = inputs.labels[position]
        own_range = own_ranges[plant.axes.inputs.labels[order.inputs[position]]]
        level = model_point.get(label, 0.0) if position < model.ninputs else 0.0
        if level and not plant.signals.has_operating_point and own_range != ranges.get(label):
            shown = inputs.shown_labels[position]
            raise ModelError(
                f"{name} has no operating point, but the model has {level:g} for {shown!r}, so its "
                f"range {own_range} could be absolute or a deviation; give it "
                f"operating_point={{{shown!r}: {level:g}}}, and an absolute range"
            )
        ranges[label] = own_range
    return ranges


# Ranges and operating values


def _inherited_input_range(
    model: Plant, plant: Plant, order: SignalOrder
) -> dict[str, tuple[float | None, float | None]]:
    """Return the model's ``input_range``, less the inputs that are a true plant's disturbances."""
    ranges = model.input_range or {}
    for label, index in zip(model.input_labels, order.inputs, strict=False):
        if plant.signals.is_disturbance[index]:
            ranges.pop(label, None)
    return ranges


def _check_ranges(model: Plant, plant: Plant, order: SignalOrder, name: str) -> None:
    """Refuse a true plant that has ranges, unless they are the model's."""
    if plant.input_range is None:
        return
    ranges = {}
    for model_label, index in zip(model.input_labels, order.inputs, strict=False):
        label = plant.axes.inputs.labels[index]
        if label in plant.input_range:
            ranges[model_label] = plant.input_range[label]
    for label in itertools.compress(model.input_labels, model.signals.is_disturbance):
        if label in ranges:
            raise ModelError(
                f"{name} has an input_range for {label!r}, but that is a disturbance of the model, "
                "and is never clipped; leave it out, and the model's range holds"
            )
    if ranges != _inherited_input_range(model, plant, order):
        raise ModelError(
            f"{name} has the input_range {ranges}, but the model has {model.input_range}; the "
            "observer gets the clipped command too, so give the model those ranges"
        )


def _joint_levels(
    model: Plant, plant: Plant, states: Axis, order: SignalOrder, name: str
) -> Levels:
    """Return the true plant's operating values, with the model's for the signals that they share.

    `states` is the axis of the matched plant's states.
    """
    model_levels = model.signals.given_levels
    if not model.signals.has_operating_point:
        model_levels = Levels(*(np.zeros_like(levels) for levels in model_levels))
    own_levels = plant.signals.given_levels

    def shared(axis: Axis, of_model: Array, own: Array) -> Array:
        for label, model_level, own_level in zip(_table_labels(axis), of_model, own, strict=True):
            are_given = not np.isnan([model_level, own_level]).any()
            if are_given and not are_same_level(own_level, model_level):
                raise _other_level(model, name, label, own_level, model_level)
        return np.where(np.isnan(of_model), own, of_model)

    own_inputs = own_levels.inputs[order.inputs]
    shared_inputs = shared(model.axes.inputs, model_levels.inputs, own_inputs[: model.ninputs])
    inputs = np.concatenate([shared_inputs, own_inputs[model.ninputs :]])
    if not plant.signals.has_operating_point:
        # Where neither plant gives a disturbance a value, its range is a deviation.
        inputs[np.isnan(inputs) & plant.signals.is_unmeasured[order.inputs]] = 0.0
    outputs = shared(model.axes.outputs, model_levels.outputs, own_levels.outputs[order.outputs])
    own_states = own_levels.states[order.states]
    if states.labels == model.axes.states.labels:
        return Levels(shared(states, model_levels.states, own_states), outputs, inputs)
    of_namesakes = _levels_of_namesakes(states, plant.delays.is_own, model, model_levels.states)
    return Levels(np.where(np.isnan(own_states), of_namesakes, own_states), outputs, inputs)


def _levels_of_namesakes(states: Axis, is_own: Array, model: Plant, model_levels: Array) -> Array:
    """Return for each of a true plant's own states the value of the model's with its label, or NaN.

    Default labels say nothing of what a state is, so they match none, unless the two plants differ
    only in the states that hold their dead time. `is_own` marks the true plant's other states.
    """
    model_states = model.axes.states
    labels = _table_labels(states)
    own_labels = tuple(itertools.compress(labels, is_own))
    are_models = own_labels == tuple(itertools.compress(model_states.labels, model.delays.is_own))
    if own_labels == numbered("x", len(own_labels)) and not are_models:
        return np.full(len(labels), np.nan)
    by_label = dict(zip(model_states.labels, model_levels, strict=True))
    return np.array([by_label.get(model_states.resolve_alias(label), np.nan) for label in labels])


def _other_level(
    model: Plant, name: str, label: str, own_level: float, model_level: float
) -> ModelError:
    advice = "give the model that operating_point"
    if model.signals.has_operating_point:
        advice = "keep only its own states in its operating_point"
    return ModelError(
        f"{name} has the operating point {own_level:g} for {label!r}, but the model has "
        f"{model_level:g}. Both act on the same deviations, so {advice}"
    )


# The order of the signals


def signal_order(
    model: Plant, states: Sequence[str], outputs: Sequence[str], inputs: Sequence[str], name: str
) -> SignalOrder:
    """Return where each of the model's signals stands among the labels of another system.

    The outputs and inputs must be the model's, or else the system is refused under its `name`.
    States that are not the model's keep their order.
    """
    return SignalOrder(
        states=_order_along(model.axes.states, states, STATE, name),
        outputs=_order_along(model.axes.outputs, outputs, OUTPUT, name),
        inputs=_order_along(model.axes.inputs, inputs, INPUT, name),
    )


def _order_of_inputs(model: Plant, plant: Plant, labels: Labels, name: str) -> Array:
    """Return the index among a true plant's inputs of each of the model's, and then of the rest."""
    axis = model.axes.inputs
    is_shared = np.array([axis.resolve_alias(label) in axis.labels for label in labels], dtype=bool)
    shared = np.flatnonzero(is_shared)
    if len(shared) != model.ninputs or is_shared.all():
        return _order_along(axis, labels, INPUT, name)

    for index in np.flatnonzero(~is_shared & ~plant.signals.is_disturbance):
        advice = "if it is a load, name it in the true plant's disturbances"
        if labels == numbered("u", len(labels)):
            advice += ". Default labels match by position, so the model's inputs must come first"
        raise ModelError(
            f"{name} must have the model's input labels, {listing(_table_labels(axis))}, but also "
            f"has {labels[index]!r}, which nothing would drive; {advice}"
        )
    shared_order = _order_along(axis, [labels[index] for index in shared], INPUT, name)
    return np.concatenate([shared[shared_order], np.flatnonzero(~is_shared)])


def _are_labels_of(axis: Axis, labels: Sequence[str]) -> bool:
    """Return whether the labels name each signal of one of the model's axes once, and no other."""
    return sorted(map(axis.resolve_alias, labels)) == sorted(axis.labels)


def _order_along(axis: Axis, labels: Sequence[str], kind: str, name: str) -> Array:
    """Return the index among `labels` of each label of one of the model's axes."""
    if _are_labels_of(axis, labels):
        model_spelling = [axis.resolve_alias(label) for label in labels]
        return np.array([model_spelling.index(label) for label in axis.labels], dtype=int)
    if kind == STATE:
        return np.arange(len(labels))
    names = [control_label(label) for label in _table_labels(axis)]
    raise ModelError(
        f"{name} must have the model's {kind} labels, {listing(names)}, but has "
        f"{listing(labels) if labels else 'none'}"
    )


def check_sample_time(model: Plant, dt: float | bool | None, name: str) -> None:
    """Refuse a discrete system, called `name`, whose sample time `dt` is not the model's."""
    if not sample_times_agree(dt, model.dt):
        raise ModelError(f"{name} has dt={dt}, but the model has dt={model.dt}; sample it at that")


def shares_states(plant: Plant, model: Plant) -> bool:
    """Return whether a matched plant has the model's states, so that x - x̂ has a meaning."""
    return plant.axes.states.labels == model.axes.states.labels


# The message that refuses a question about the error of a plant that does not share its states.
NO_ERROR = (
    "the error x - x̂ has no meaning, as the true plant's states are not the model's; ask for "
    'of="state", or give the states the same labels if they are the same'
)
