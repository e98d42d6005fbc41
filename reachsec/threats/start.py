"""Where the running plant can be when an attack begins, for a question at a risk.

As a rule the start is the steady state of the linear loop: its Gaussian spread, plus all that the
disturbances and set points can have left. Two kinds of loop can also be elsewhere:

- One whose commands the disturbances or set points can clip. It may have wound up, or lost its hold
  on the plant, long before the attack.
- One whose controller is unknown. Any commands may have come before.

The start of this file is then only a part of the real one. It serves the search for attacks, while
the bounds come from `unknown_start.py`. A signal that a load drives through a mode which never
settles can be anywhere at the start, and so has no bound.
"""

import numpy as np
import scipy.special

from reachsec.base.immutable import cached, replaced
from reachsec.base.types import Array
from reachsec.models.bounded_inputs import FREE_COMMANDS, BoundedInput
from reachsec.models.service import by_port, past_in_service, past_of, swings, swings_under
from reachsec.models.signals import Row
from reachsec.sets.past import Past
from reachsec.simulation.start import states_after
from reachsec.threats.attacked_loop import GaussianNoise
from reachsec.threats.saturation.clipping import is_clipped_in_service
from reachsec.threats.threat import Threat


def running_noise(threat: Threat, risk: float) -> GaussianNoise:
    """Return the plant's Gaussian noise at a risk, with the start of the running loop."""
    radius = float(-scipy.special.ndtri(risk))
    return GaussianNoise(radius, threat.loop.running_start, _past(threat))


def drifts_in_service(threat: Threat, row: Row, of: str) -> bool:
    """Return whether a disturbance or set point moves a signal through a mode that never settles.

    The start holds such a mode at the operating point, but it may be anywhere. That does no harm
    under an unknown controller, whose bounds take the time before an attack as a part of it.
    """
    if threat.law.is_unknown or not threat.is_in_service:
        return False
    loop = threat.loop
    return loop.sees_drift(loop.plant_signal([row], of), with_noise=False)


def describe_drift(row: Row) -> str:
    """Return a clause, for a message, on a signal that `drifts_in_service`."""
    return (
        f"the disturbances or set points can move {row.label or 'a signal'} without end before any "
        "attack; pass a controller= that holds it, or ask without risk= for an attack from rest"
    )


@cached
def _past(threat: Threat, /) -> Past | None:
    if not threat.law.is_unknown:
        return past_in_service(threat.loop)
    ports = _ports_of_past(threat)
    return past_of(threat.loop.changed(bounded_inputs=ports), ports)


@cached
def _ports_of_past(threat: Threat, /) -> tuple[BoundedInput, ...]:
    in_service = threat.loop.before_attack().bounded_inputs
    if threat.law.is_unknown:
        return (*in_service, _silent_commands(threat))
    return in_service


def _silent_commands(threat: Threat) -> BoundedInput:
    """Return an unknown controller's commands, in ranges within which none raises a limit alarm."""
    (commands,) = [port for port in threat.bounded_inputs if port.name == FREE_COMMANDS]
    finite_ranges = np.where(np.isfinite(commands.ranges), commands.ranges, 0.0)
    commands = replaced(commands, ranges=finite_ranges)
    if not (threat.alarms and commands.is_used.any()):
        return commands

    loop = threat.loop.changed(bounded_inputs=[commands])
    past = past_of(loop, [commands])
    assert past is not None
    share = 1.0
    for band in threat.alarm_bands:
        rooms = [band.low, band.high] - swings(threat.loop, band.signal)[0]
        (swing,) = swings_under(loop, band.signal, [commands], past)
        for room, end in zip(rooms[swing != 0], swing[swing != 0], strict=True):
            share = min(share, max(room / end, 0.0))
    return replaced(commands, ranges=share * finite_ranges)


def records_of(threat: Threat, history: Array) -> dict[str, Array]:
    """Return the record of each port in a history of the start's past, as (inputs, time)."""
    past = _past(threat)
    assert past is not None
    return by_port(_ports_of_past(threat), past.record(history))


def state_after(threat: Threat, history: Array) -> Array:
    """Return the whole loop's states that a history of the start's past really leaves."""
    if is_clipped_in_service(threat):
        return states_after(threat.loop, records_of(threat, history), threat.ranges)
    past = _past(threat)
    assert past is not None
    return past.state(history)
