"""The dead time that a continuous python-control system takes from the model, as its true plant.

Such a system cannot hold a dead time itself. So if its states are those from which the model was
sampled, it gets each input as late as the model does.
"""

import itertools
from typing import Any

import control

from reachsec.base.labels import listing
from reachsec.errors import warn
from reachsec.models.plant import Plant
from reachsec.models.systems import System, as_system


def inherits_dead_time(sys: Any, model: Plant) -> bool:
    """Return whether a user's `true_plant` gets the model's dead time. Warn if it goes without."""
    if not (any(model.delays.chains) and isinstance(sys, control.InputOutputSystem)):
        return False
    states = sys.state_labels
    if isinstance(sys, control.LTI):
        states = as_system(sys, "true_plant").states
    own_states = list(itertools.compress(model.state_labels, model.delays.is_own))
    is_continuous = sys.isctime(strict=True)
    has_own_states = sorted(states) == sorted(own_states)
    if is_continuous != has_own_states:
        warn(
            "true_plant runs without the model's dead time, which only a continuous system with "
            f"the states {listing(own_states)} is given; make it one, or see that it holds the "
            "delay in states of its own, as control.pade does"
        )
    return bool(is_continuous and has_own_states)


def with_dead_time(sys: control.LTI, model: Plant) -> control.StateSpace:
    """Return a continuous linear system, sampled exactly with the model's dead time."""
    # A system that lacks an input is refused later, with the labels that it needs.
    delayed_inputs = (model.dead_time or {}).items()
    dead_time = {label: seconds for label, seconds in delayed_inputs if label in sys.input_labels}
    return Plant.from_continuous(sys, model.dt, 0, 0, dead_time=dead_time).sys


def without_dead_time(model: Plant) -> Plant:
    """Return the model on its own states and without process noise, as if inputs acted at once."""
    is_own = model.delays.is_own
    held_inputs = model.delays.held_inputs
    F = model.F[is_own][:, is_own]
    G = (model.G + model.F @ held_inputs)[is_own]
    C = model.C[:, is_own]
    D = model.D + model.C @ held_inputs
    inputs = model.axes.inputs.labels
    outputs = model.axes.outputs.labels
    states = tuple(itertools.compress(model.state_labels, is_own))
    system = System([F, G, C, D], model.dt, "plant", inputs, outputs, states)

    levels = None
    if model.signals.has_operating_point:
        levels = model.signals.given_levels
        levels = levels._replace(states=levels.states[is_own])
    return Plant(system.as_state_space(), 0, model.sensor_noise, operating_point=levels)
