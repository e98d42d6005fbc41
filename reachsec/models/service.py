"""What the disturbances and set points do to the linear loop without an attack.

They have moved within their ranges for ever. The states that they can have left are the loop's
`Past`, and the lowest and highest that they can take a signal are its *swing*. The noise comes on
top of both. As for the noise, a mode that never settles is held at the operating point.
"""

from collections.abc import Sequence

import numpy as np

from reachsec.base.immutable import cached
from reachsec.base.types import Array
from reachsec.models.bounded_inputs import BoundedInput
from reachsec.models.loop import Loop
from reachsec.numerics.linear_map import LinearMap
from reachsec.sets.past import Past


@cached
def past_in_service(loop: Loop, /) -> Past | None:
    """Return what a loop's disturbances and set points can have left, or None if it has none."""
    in_service = loop.before_attack()
    if in_service is not loop:
        return past_in_service(in_service)
    return past_of(loop, loop.bounded_inputs)


def past_of(loop: Loop, ports: Sequence[BoundedInput]) -> Past | None:
    """Return what some of a loop's ports can have left under honest sensors, or None for nothing.

    The inputs of the result are the entries that each port uses, in turn.
    """
    ranges = used_ranges(ports)
    if not len(ranges):
        return None
    A, entry = loop.settling_part(loop.entry_of(ports))
    return Past(A, entry, ranges)


def swings(loop: Loop, signal: LinearMap) -> Array:
    """Return the lowest and highest of a signal without noise or attack, as (signal.rows, 2).

    The signal is a function of the loop's named signals, or of the states and ports of the loop
    `before_attack`.
    """
    past = past_in_service(loop)
    if past is None:
        return np.zeros((signal.rows, 2))
    in_service = loop.before_attack()
    return swings_under(in_service, signal, in_service.bounded_inputs, past)


def swings_under(loop: Loop, signal: LinearMap, ports: Sequence[BoundedInput], past: Past) -> Array:
    """Return the same when only some ports move. `past` is the result of `past_of` for them."""
    closed = loop.with_honest_sensors(signal)
    rows = closed.derivative(loop.layout)
    at_both_ends = loop.direct_gains(closed, ports)[:, :, None] * used_ranges(ports)
    lowest = at_both_ends.min(axis=2).sum(axis=1) - past.supports(-rows)
    highest = at_both_ends.max(axis=2).sum(axis=1) + past.supports(rows)
    return np.column_stack([lowest, highest])


def steady_residuals(loop: Loop) -> tuple[Array, Array]:
    """Return where a steady unit of each disturbance and set point leaves the residual.

    The results are those gains, as (sensors, entries), and the ranges, as (entries, 2).
    """
    in_service = loop.before_attack()
    ports = in_service.bounded_inputs
    direct_gains = in_service.direct_gains(in_service.residual, ports)
    if not ports:
        return direct_gains, used_ranges(ports)
    A, entry = in_service.settling_part(in_service.entry_of(ports))
    steady_states = np.linalg.solve(np.eye(len(A)) - A, entry)
    gains = in_service.residual.derivative(in_service.layout) @ steady_states + direct_gains
    return gains, used_ranges(ports)


def used_ranges(ports: Sequence[BoundedInput]) -> Array:
    """Return the range of each entry that the ports use, in turn, as (entries, 2)."""
    return np.vstack([np.zeros((0, 2)), *(port.ranges[port.is_used] for port in ports)])


def by_port(ports: Sequence[BoundedInput], values: Array) -> dict[str, Array]:
    """Return each port's values, from those of the used entries, which are (entries, columns).

    Each port gets a row for every one of its entries. Those that it does not use are zero.
    """
    port_values = {}
    for port in ports:
        is_used = port.is_used
        of_port, values = np.vsplit(values, [is_used.sum()])
        port_values[port.name] = np.zeros((len(is_used), values.shape[1]))
        port_values[port.name][is_used] = of_port
    return port_values
