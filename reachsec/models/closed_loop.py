"""Closing the loop around an observer, and refusing a loop that is ill-posed or unstable."""

from collections.abc import Sequence

import numpy as np

from reachsec.base.types import Array
from reachsec.errors import ModelError
from reachsec.models.bounded_inputs import BoundedInput, Junction, is_moved
from reachsec.models.control_law import ControlLaw
from reachsec.models.loop import AlarmObserver, Loop
from reachsec.models.observer import LuenbergerObserver
from reachsec.models.plant import Plant
from reachsec.numerics.linear_map import LinearMap
from reachsec.numerics.matrices import describe_eigenvalue, dominant_eigenvalue, instability
from reachsec.numerics.modes import never_settles, reduced_eigenvalues, without_nearest
from reachsec.numerics.realisation import Realisation


def closed_loop(
    observer: LuenbergerObserver,
    law: ControlLaw,
    bounded_inputs: Sequence[BoundedInput],
    true_plant: Realisation | None,
    alarm_observers: Sequence[AlarmObserver],
) -> Loop:
    """Return the whole loop, after checking that it can run. The arguments are those of `Loop`.

    It raises a `ModelError` if something drives a disturbance of the true plant, if a clip is in an
    algebraic loop, or if the controller does not stabilise the model or the true plant.
    """
    if true_plant is not None:
        _refuse_driven_disturbances(observer.plant, law, bounded_inputs)
    loop = Loop(
        observer.plant.realisation,
        observer.realised_gain,
        law,
        bounded_inputs,
        true_plant=true_plant,
        alarm_observers=alarm_observers,
    )
    _check_clips(loop, observer.plant)
    if law.is_closed:
        commanded = np.flatnonzero(~observer.plant.signals.is_disturbance)
        _check_stability_on_model(loop, commanded)
        if true_plant is not None:
            _check_stability_on_true_plant(loop, commanded)
    return loop


def _is_disturbed(bounded_inputs: Sequence[BoundedInput], count: int) -> Array:
    """Return whether each of the model's `count` inputs is a disturbance of the plant that runs."""
    is_disturbed = np.zeros(count, dtype=bool)
    for bounded_input in bounded_inputs:
        if bounded_input.junction is Junction.DISTURBANCE:
            is_disturbed |= bounded_input.is_used[:count]
    return is_disturbed


def _refuse_driven_disturbances(
    model: Plant, law: ControlLaw, bounded_inputs: Sequence[BoundedInput]
) -> None:
    """Refuse an input of the model that is driven, though the true plant takes it for a load."""
    count = model.ninputs
    is_disturbed = _is_disturbed(bounded_inputs, count)
    drivers = {
        "the controller": law.drives | is_moved(bounded_inputs, Junction.COMMAND, count),
        "attacked_actuators": is_moved(bounded_inputs, Junction.ACTUATOR, count),
    }
    for driver, is_driven in drivers.items():
        for index in np.flatnonzero(is_disturbed & is_driven):
            raise ModelError(
                f"true_plant has {model.axes.inputs.shown_labels[index]!r} as a disturbance, but "
                f"{driver} drives that input; name it in the model's disturbances too, or for a "
                "load that adds to it, give the true plant a further input"
            )


def _check_clips(loop: Loop, plant: Plant) -> None:
    """Refuse a command that depends on its own clipped value at the same sample."""
    has_range = plant.signals.ranged & ~_is_disturbed(loop.bounded_inputs, plant.ninputs)
    command = loop.signals["command"]
    _refuse_dependence(command, "excess", has_range, plant)
    if "residual" not in command.blocks:
        return
    honest = loop.signals["honest"]
    _refuse_dependence(honest, "excess", has_range, plant)
    for bounded_input in loop.bounded_inputs:
        # Such an input is cut back to the range, by an amount that depends on the command.
        if bounded_input.junction is Junction.ACTUATOR:
            _refuse_dependence(honest, bounded_input.name, has_range & bounded_input.is_used, plant)


def _refuse_dependence(signal: LinearMap, port: str, is_clipped: Array, plant: Plant) -> None:
    """Refuse a signal that depends on a clipped entry of a port. The mask is (inputs,)."""
    is_depended_on = signal.derivative({port: plant.ninputs}).any(axis=0)
    offending = np.flatnonzero(is_depended_on & is_clipped)
    if offending.size:
        remedy = "delay one of them by a sample"
        if plant.is_identified:
            remedy += ", or identify the plant with direct_term=False"
        raise ModelError(
            f"input_range: the clip on {plant.input_labels[offending[0]]!r} may be in an algebraic "
            "loop, as the controller has a direct term, and it or a sensor sees at once what the "
            f"clip does, as through the plant's D; {remedy}"
        )


def _check_stability_on_model(loop: Loop, commanded: Array) -> None:
    """Refuse a controller under which the estimate is unstable. The error is known to be stable."""
    layout = {name: loop.layout[name] for name in ("estimate", "controller")}
    A = np.vstack([loop.next_states[name].derivative(layout) for name in layout])
    mode = _unstable_mode(A, loop.model, commanded)
    if mode:
        raise ModelError(
            f"controller leaves the loop unstable, with {mode}; a gain K acts as u = -K x̂, "
            "Controller.output_feedback(sys) as u = -sys(ȳ), and any other system gives u "
            "itself"
        )


def _check_stability_on_true_plant(loop: Loop, commanded: Array) -> None:
    """Refuse a true plant that the controller does not stabilise."""
    mode = _unstable_mode(loop.attack_free, loop.plant, commanded)
    if mode:
        raise ModelError(
            f"true_plant is not stabilised by the controller: their loop has {mode}, even "
            "without an attack"
        )


def _unstable_mode(A: Array, plant: Realisation, commanded: Array) -> str | None:
    """Return words for a mode of A that never settles, or None.

    A mode of the plant that no input moves, such as a constant offset, is no fault of the
    controller's, and does not count. `commanded` holds the indices of the inputs that it may drive.
    """
    modes = np.linalg.eigvals(A)
    if not instability(modes):
        return None
    controllable = reduced_eigenvalues(plant.F, plant.G[:, commanded])
    uncontrollable = without_nearest(np.linalg.eigvals(plant.F), controllable)
    unexplained = without_nearest(modes[never_settles(modes)], uncontrollable)
    if not unexplained.size:
        return None
    return describe_eigenvalue(dominant_eigenvalue(unexplained))
