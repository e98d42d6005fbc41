"""Where the loop rests under constant disturbances and set points, without noise or an attack.

A mode that never settles stays at the operating point. Nothing is clipped: under a command that is
held at its limit, an integrator of the plant or of the controller would have no steady state.
"""

import numpy as np
import scipy.optimize

from reachsec.base.immutable import replaced
from reachsec.base.types import Array
from reachsec.errors import ReachsecError, warn
from reachsec.models.loop import Loop
from reachsec.models.plant import Plant
from reachsec.models.signals import LEVEL_ROUNDING
from reachsec.models.stepping import Stepper
from reachsec.numerics.linear_map import unstacked
from reachsec.sets.inputs import norms
from reachsec.simulation.nonlinear import NonlinearProcess
from reachsec.simulation.process import Process
from reachsec.simulation.schedule import Schedule, input_channels


def steady_states(process: Process, model: Plant, schedule: Schedule) -> Array:
    """Return the loop's stacked states at rest under the first values of a schedule.

    The shape is (loop.size,), or (loop.size, trials) if the trials have values of their own.
    """
    if not any(record[0].any() for record in schedule.records.values()):
        return np.zeros(process.loop.size)
    trials = max(record.shape[2] for record in schedule.records.values())
    first_values = schedule.at(0, slice(0, trials))

    ports = schedule.bounded_inputs
    loop = process.loop.changed(bounded_inputs=ports)
    used_values = np.vstack([first_values[port.name][port.is_used] for port in ports])
    A, entry = loop.settling_part(loop.entry_of(ports))
    states = np.linalg.solve(np.eye(loop.size) - A, entry) @ used_values
    if isinstance(process, NonlinearProcess):
        states = _on_own_equations(replaced(process, loop=loop), states, first_values)
    _warn_of_clipping(loop, model, states, first_values)
    return states[:, 0] if trials == 1 else states


def _warn_of_clipping(loop: Loop, model: Plant, states: Array, values: dict[str, Array]) -> None:
    """Warn of each command that is outside its range in the steady states, (loop.size, trials)."""
    command = loop.with_honest_sensors(loop.signals["command"])
    quiet = dict.fromkeys(["excess", "sensor_noise", "injection"])
    commands = command(unstacked(states, loop.layout) | values | quiet, states.shape[1])
    for label, position, level in input_channels(model, model.signals.ranged):
        needed = commands[position]
        excesses = abs(needed - needed.clip(*model.signals.ranges[position]))
        furthest = np.argmax(excesses)
        if excesses[furthest] > LEVEL_ROUNDING * abs(needed[furthest]):
            warn(
                f"the steady state under the first disturbances and set points needs {label!r} at "
                f"{level + needed[furthest]:.6g}, outside its input_range. The loop starts there "
                "all the same, and drifts away as the command is clipped; to start at the "
                "operating point, pass from_rest=True"
            )


# A state is steady within this share of its size, which is far above the error of an integration.
STEADY = 1e-4
# The search takes about five steps on a smooth plant.
MOST_STEPS = 50


def _on_own_equations(process: Process, linear_states: Array, values: dict[str, Array]) -> Array:
    """Return the steady states of a python-control system, from those of its linear stand-in."""
    states = linear_states.copy()
    stacked_values = np.vstack(list(values.values()))
    _, first_trials, groups = np.unique(
        stacked_values, axis=1, return_index=True, return_inverse=True
    )
    is_found = True
    for group, trial in enumerate(first_trials):
        own_values = {name: value[:, [trial]] for name, value in values.items()}
        try:
            steady = _searched(process, linear_states[:, trial], own_values)
        except (scipy.optimize.NoConvergence, ReachsecError, ValueError, ArithmeticError):
            is_found = False
        else:
            states[:, groups.ravel() == group] = steady[:, None]
    if not is_found:
        warn(
            "no steady state of true_plant was found under the first disturbances and set points, "
            "so it starts in that of its linear model; to start at the operating point, pass "
            "from_rest=True"
        )
    return states


def _searched(process: Process, guess: Array, values: dict[str, Array]) -> Array:
    """Return the stacked states, near a guess, that one sample leaves as they are."""
    loop = process.loop
    A, settling = loop.settling_part(np.eye(loop.size))
    # On the stand-in itself, this turns the motion in one sample into the way to the steady state.
    to_rest = np.linalg.solve(np.eye(loop.size) - A, settling)
    spread = norms(loop.running_start)
    scales = abs(to_rest) @ (STEADY * abs(guess)) + abs(guess) + spread
    scales = np.where(scales > 0, scales, 1.0)

    def scaled_way(scaled_states: Array) -> Array:
        states = scales * scaled_states
        return to_rest @ (_next_states(process, states, values) - states) / scales

    with np.errstate(all="ignore"):
        scaled_states = scipy.optimize.broyden1(
            scaled_way, guess / scales, alpha=1.0, f_tol=STEADY, maxiter=MOST_STEPS
        )
    return scales * scaled_states


def _next_states(process: Process, states: Array, values: dict[str, Array]) -> Array:
    """Return the stacked states after one sample without noise or clipping, as a vector."""
    loop = process.loop
    no_ranges = np.tile([-np.inf, np.inf], (loop.model.G.shape[1], 1))
    stepper = Stepper(loop, states[:, None], no_ranges)
    no_sensor_noise = np.zeros((len(loop.plant.C), 1))
    stepper.values["residual"] = process.honest_residual(stepper, values, no_sensor_noise, 0)
    stepper.drive(values)
    process.advance(stepper, np.zeros((len(loop.plant.F), 1)), 0)
    return np.vstack([stepper.read(loop.signals[name]) for name in loop.layout])[:, 0]
