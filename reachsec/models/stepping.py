"""Running a `Loop` forward in time, with its commands clipped.

`Stepper` takes one sample at a time. The simulation, and the replay of a worst case, both step the
loop through it, so the two cannot disagree. `run_record` plays a record that is known beforehand.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from reachsec.base.types import Array
from reachsec.models.bounded_inputs import Junction
from reachsec.models.loop import Loop
from reachsec.numerics.linear_map import LinearMap, left_out, unstacked
from reachsec.numerics.scan import linear_scan


class Stepper:
    """Holds a loop's states at the present sample, for some trials side by side.

    At each sample, put the residual and the noise into `values`, call `drive`, read any signals,
    and call `advance`. That forgets the ports, so that one which is not set again is an error.

    Parameters
    ----------
    loop : Loop
        The loop to step.
    first : ndarray
        Its stacked states at the first sample, as (loop.size, trials).
    ranges : ndarray
        The low and the high of each input, as (inputs, 2). They are infinite where they are open.

    Attributes
    ----------
    values : dict
        The states and the ports by name, each as (signal, trials). None stands for zero.
    """

    def __init__(self, loop: Loop, first: Array, ranges: Array) -> None:
        self.loop = loop
        self.trials = first.shape[1]
        self.values: dict[str, Array | None] = {**unstacked(first, loop.layout)}
        self._has_ranges = bool(np.isfinite(ranges).any())
        self._low = ranges[:, :1]
        self._high = ranges[:, 1:]

    def read(self, signal: LinearMap) -> Array:
        """Return a function of the states and ports at this sample, as (signal.rows, trials)."""
        return signal(self.values, self.trials)

    def drive(self, requested: Mapping[str, Array | None]) -> None:
        """Set the ports on the way from the controller to the plant.

        `requested` holds the value of each bounded input, as (inputs, trials), or None for zero.
        The command is clipped to its range. An input that joins after the clip is cut back as far
        as it would take the sum out of that range.
        """
        values = self.values
        for name in self.loop.bounded_ports:
            if name not in requested:
                raise left_out(name)
        values.update(requested)
        # No command that has a range depends on an excess: such a loop is refused when it is built.
        values["excess"] = None
        if not self._has_ranges:
            return
        command = self.read(self.loop.signals["command"])
        applied = np.minimum(np.maximum(command, self._low), self._high)
        values["excess"] = applied - command
        for bounded_input in self.loop.bounded_inputs:
            added = requested[bounded_input.name]
            if added is not None and bounded_input.junction is Junction.ACTUATOR:
                added = np.minimum(np.maximum(added, self._low - applied), self._high - applied)
                values[bounded_input.name] = added
                applied = applied + added

    def advance(self, names: Iterable[str] | None = None) -> None:
        """Move to the next sample. With `names`, only those states are kept."""
        next_states = self.loop.next_states
        if names is None:
            names = next_states
        self.values = {name: next_states[name](self.values, self.trials) for name in names}


def run_record(
    loop: Loop,
    first: Array,
    records: Mapping[str, Array],
    residual: LinearMap,
    ranges: Array | None = None,
) -> dict[str, Array]:
    """Run one trial over a record, and return its states and its ports, each as (signal, time).

    Parameters
    ----------
    loop : Loop
        The loop to run.
    first : ndarray
        Its stacked states at the first sample, as (loop.size,).
    records : dict
        The noise, each bounded input, and the variable that `residual` adds, as (signal, time).
    residual : LinearMap
        What closes the residual's port: `Loop.residual` or `Loop.forged_residual`.
    ranges : ndarray, optional
        The low and the high of each input, as (inputs, 2). Without them, nothing is clipped.
    """
    count = records["process_noise"].shape[1]
    if ranges is None:
        history = _run_linear(loop, first, records, residual)
    else:
        history = _run_clipped(loop, first, records, residual, ranges)
    history["residual"] = residual(history, count)
    return history


def _run_linear(
    loop: Loop, first: Array, records: Mapping[str, Array], residual: LinearMap
) -> dict[str, Array]:
    """Return the states and ports of a loop that never clips, from one linear recursion."""
    count = records["process_noise"].shape[1]
    ports = {**records, "excess": np.zeros((loop.signals["command"].rows, count))}
    steps = [step.substituted({"residual": residual}) for step in loop.next_states.values()]
    A = np.vstack([step.derivative(loop.layout) for step in steps])
    pushes = np.vstack([step.without(*loop.layout)(ports, count) for step in steps])
    states = linear_scan(A, pushes.T[:-1], first)
    return unstacked(states.T, loop.layout) | ports


def _run_clipped(
    loop: Loop, first: Array, records: Mapping[str, Array], residual: LinearMap, ranges: Array
) -> dict[str, Array]:
    """Return the states and ports of a loop that clips, one sample after another."""
    count = records["process_noise"].shape[1]
    bounded_ports = loop.bounded_ports
    driven_ports = ["excess", *bounded_ports]
    is_direct = any(name in residual.blocks for name in driven_ports)
    sizes = loop.layout | {"excess": len(ranges)}
    for bounded_input in loop.bounded_inputs:
        sizes[bounded_input.name] = len(bounded_input.ranges)
    history = {name: np.empty((size, count)) for name, size in sizes.items()}

    stepper = Stepper(loop, first[:, None], ranges)
    for index in range(count):
        values = stepper.values
        for name, record in records.items():
            values[name] = record[:, index, None]
        requested = {name: values[name] for name in bounded_ports if name in records}
        # Either the command depends on the residual, or the residual on the clip, but never both.
        values["excess"] = None
        values["residual"] = stepper.read(residual)
        stepper.drive(requested)
        if is_direct:
            values["residual"] = stepper.read(residual)
        for name, record in history.items():
            record[:, index, None] = values[name]
        stepper.advance()
    return {**records, **history}
