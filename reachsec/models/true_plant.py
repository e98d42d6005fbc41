"""The true plant: what really runs in the loop, while the observer keeps its model.

A true plant has the model's inputs and outputs, which are matched by label and may come in any
order. Its states may be the model's or quite different ones. They count as the model's if they have
the same labels, and only then does the estimation error x - x̂ have a meaning.

This module checks a user's true plant against the model, and rebuilds it with its signals in the
model's order, so that the rest of the package can connect the two by position.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from reachsec.base import checks
from reachsec.base.alignment import Axis
from reachsec.base.labels import control_label, listing
from reachsec.base.types import Array, Labels
from reachsec.errors import ModelError
from reachsec.models.plant import Plant, relabelled
from reachsec.models.signals import INPUT, OUTPUT, STATE, without_aliases
from reachsec.models.systems import sample_times_agree, state_space


def true_plants(model: Plant, true_plant: Any) -> tuple[Plant, ...]:
    """Check a user's None, one plant or several, and return each plant matched to the model."""
    if true_plant is None:
        return ()
    plants = checks.as_items(true_plant)
    if not plants:
        raise ModelError("true_plant is empty; pass a Plant, a list of them, or None")

    matched_plants = []
    for index, plant in enumerate(plants):
        name = "true_plant" if len(plants) == 1 else f"true_plant[{index}]"
        matched_plants.append(matched_to_model(model, plant, name))
    return tuple(matched_plants)


def matched_to_model(model: Plant, plant: Any, name: str = "true_plant") -> Plant:
    """Return a true plant with the model's order of signals, operating point and ranges.

    A plant whose labels, sample time, ranges or operating point contradict the model's is refused,
    in a message that calls it `name`.
    """
    checks.as_instance(plant, name, Plant)
    order = signal_order(model, plant.state_labels, plant.output_labels, plant.input_labels, name)
    check_sample_time(model, plant.dt, name)
    ranges = without_aliases(plant.input_range, [model.axes.inputs])
    if ranges and ranges != model.input_range:
        raise ModelError(
            f"{name} has the input_range {plant.input_range}, but the model has "
            f"{model.input_range}; the observer gets the clipped command too, so give the model "
            "those ranges"
        )
    state_labels = tuple(plant.axes.states.labels[index] for index in order.states)
    operating_point = _joint_operating_point(model, plant, state_labels, name)

    F = plant.F[np.ix_(order.states, order.states)]
    G = plant.G[np.ix_(order.states, order.inputs)]
    C = plant.C[np.ix_(order.outputs, order.states)]
    D = plant.D[np.ix_(order.outputs, order.inputs)]
    sys = state_space(
        [F, G, C, D], model.dt, "plant", model.input_labels, model.output_labels, state_labels
    )
    initial_covariance = plant.initial_covariance
    if initial_covariance is not None:
        initial_covariance = initial_covariance[np.ix_(order.states, order.states)]
    matched = Plant(
        sys,
        plant.process_noise[np.ix_(order.states, order.states)],
        plant.sensor_noise[np.ix_(order.outputs, order.outputs)],
        initial_covariance,
        cross_covariance=plant.cross_covariance[np.ix_(order.states, order.outputs)],
        operating_point=operating_point,
        input_range=model.input_range,
    )
    return relabelled(matched, model.axes._replace(states=matched.axes.states))


def _joint_operating_point(
    model: Plant, plant: Plant, state_labels: Labels, name: str
) -> dict[str, float] | None:
    """Return the true plant's operating values, with the model's for the signals that they share.

    Both act on the same deviations, so the true plant may not give a shared signal another value.
    A model without an operating point is at 0, and the result is then None.
    """
    shared_labels = model.input_labels + model.output_labels
    if state_labels == model.axes.states.labels:
        shared_labels += model.state_labels
    model_point = model.operating_point
    plant_point = plant.operating_point
    if plant_point is None:
        plant_point = {}

    for label in shared_labels:
        if label not in plant_point:
            continue
        plant_level = plant_point[label]
        model_level = 0.0 if model_point is None else model_point.get(label, plant_level)
        if not math.isclose(plant_level, model_level, rel_tol=1e-9):
            raise ModelError(
                f"{name} has the operating point {plant_level:g} for {label!r}, but the model has "
                f"{model_level:g}. Both act on the same deviations, so leave out its "
                "operating_point"
            )

    if model_point is None:
        return None
    from_model = {label: model_point[label] for label in shared_labels if label in model_point}
    return plant_point | from_model


class SignalOrder(NamedTuple):
    """For each kind of signal, the indices that put another system's in the model's order."""

    states: Array
    outputs: Array
    inputs: Array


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


def _order_along(axis: Axis, labels: Sequence[str], kind: str, name: str) -> Array:
    """Return the index among `labels` of each label of one of the model's axes."""
    model_spelling = [axis.resolve_alias(label) for label in labels]
    if sorted(model_spelling) == sorted(axis.labels):
        return np.array([model_spelling.index(label) for label in axis.labels], dtype=int)
    if kind == STATE:
        return np.arange(len(labels))
    names = [control_label(label) for label in axis.labels]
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
