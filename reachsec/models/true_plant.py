"""A plant that runs in place of the model, with its signals put in the model's order."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from reachsec.base import checks
from reachsec.base.labels import listing
from reachsec.base.types import Array
from reachsec.errors import ModelError
from reachsec.models.plant import Plant
from reachsec.models.signals import KINDS, STATE
from reachsec.models.systems import agree, state_space


def true_plants(model: Plant, true_plant: Any) -> tuple[Plant, ...]:
    """None, one plant or several, each matched to the model."""
    if true_plant is None:
        return ()
    if not (given := checks.as_items(true_plant)):
        raise ModelError("true_plant is empty; pass a Plant, a list of them, or None")
    names = ["true_plant"] if len(given) == 1 else [f"true_plant[{i}]" for i in range(len(given))]
    return tuple(matched(model, *pair) for pair in zip(given, names, strict=True))


def matched(model: Plant, plant: Any, name: str = "true_plant") -> Plant:
    """The plant with the model's order of signals, its operating point and its ranges."""
    checks.as_instance(plant, name, Plant)
    x, y, u = signal_order(
        model, plant.axes[0].labels, plant.output_labels, plant.input_labels, name
    )
    check_sample_time(model, plant.dt, name)
    if plant.input_range and plant.input_range != model.input_range:
        raise ModelError(
            f"{name} has the input_range {plant.input_range}, but the model has "
            f"{model.input_range}; the observer gets the clipped command too, so give the model "
            "those ranges"
        )
    states = tuple(plant.state_labels[i] for i in x)
    shared = model.input_labels + model.output_labels
    shared += model.state_labels if states == model.axes.states.labels else []
    own, point = plant.operating_point or {}, model.operating_point
    for label in (label for label in shared if label in own):
        level = 0.0 if point is None else point.get(label, own[label])
        if not math.isclose(own[label], level, rel_tol=1e-9):
            raise ModelError(
                f"{name} has the operating point {own[label]:g} for {label!r}, but the model has "
                f"{level:g}. Both act on the same deviations, so leave out its operating_point"
            )
    if point is not None:
        point = own | {label: point[label] for label in shared if label in point}
    matrices = (
        M[np.ix_(*at)]
        for M, at in ((plant.F, (x, x)), (plant.G, (x, u)), (plant.C, (y, x)), (plant.D, (y, u)))
    )
    spread = plant.initial_covariance
    return Plant(
        state_space(
            [*matrices], model.dt, "plant", model.input_labels, model.output_labels, states
        ),
        plant.process_noise[np.ix_(x, x)],
        plant.sensor_noise[np.ix_(y, y)],
        None if spread is None else spread[np.ix_(x, x)],
        cross_covariance=plant.cross_covariance[np.ix_(x, y)],
        operating_point=point,
        input_range=model.input_range,
    )


def signal_order(
    model: Plant, states: Sequence[str], outputs: Sequence[str], inputs: Sequence[str], name: str
) -> list[Array]:
    """Where the model's states, outputs and inputs stand in a system. Other states stay put."""
    order = []
    for kind, labels, axis in zip(KINDS, (states, outputs, inputs), model.axes, strict=True):
        own = [axis.own(label) for label in labels]
        if sorted(own) == sorted(axis.labels):
            order.append(np.array([own.index(label) for label in axis.labels], dtype=int))
        elif kind == STATE:
            order.append(np.arange(len(own)))
        else:
            raise ModelError(
                f"{name} must have the model's {kind} labels, {listing(axis.labels)}, but has "
                f"{listing(labels) or 'none'}"
            )
    return order


def check_sample_time(model: Plant, dt: float | bool | None, name: str) -> None:
    """Refuse a discrete system that runs at another rate."""
    if not agree(dt, model.dt):
        raise ModelError(f"{name} has dt={dt}, but the model has dt={model.dt}; sample it at that")


def shares_states(plant: Plant, model: Plant) -> bool:
    """Whether x - x̂ has a meaning, which the labels of the states declare."""
    return plant.axes.states.labels == model.axes.states.labels


NO_ERROR = (
    "the error x - x̂ has no meaning, as the true plant's states are not the model's; ask for "
    'of="state", or give the states the same labels if they are the same'
)
