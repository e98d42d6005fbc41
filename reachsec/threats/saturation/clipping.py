"""How often the commands are clipped without any attack, judged from the linear loop."""

import numpy as np
import scipy.special

from reachsec.base.immutable import cached
from reachsec.base.types import Array
from reachsec.errors import warn
from reachsec.models.service import swings
from reachsec.sets.inputs import norms
from reachsec.threats.threat import Threat

# An attack is taken to start in the steady state of the linear loop. That is doubtful if, without
# any attack, more than this share of the commands clip.
TOLERATED_CLIPPING = 1e-3


def clipping_chances(threat: Threat, ranges: Array) -> Array:
    """Return how often the attack-free commands leave some ranges, as (inputs,).

    The disturbances and set points are taken at their worst for each side.
    """
    return _chances_beyond(threat, abs(ranges) - abs(command_swings(threat)))


def _chances_beyond(threat: Threat, rooms: Array) -> Array:
    """Return how often the noise takes each command beyond its rooms, which are (inputs, 2)."""
    loop = threat.loop
    deviations = norms(loop.covariance_factor(loop.signals["command"]))
    with np.errstate(all="ignore"):
        chance_by_side = scipy.special.ndtr(-rooms / deviations[:, None])
    return np.minimum(np.nan_to_num(chance_by_side).sum(axis=1), 1.0)


@cached
def command_swings(threat: Threat, /) -> Array:
    """Return how low and high the disturbances and set points take each command, as (inputs, 2)."""
    loop = threat.loop.before_attack()
    return swings(loop, loop.signals["command"])


# A load can hold a command at its clip for long enough to wind a controller up, which noise seldom
# does. So the linear start is given up once loads add this much to the share of clipped commands.
ADDED_CLIPPING = 1e-2


def are_clipped_in_service(threat: Threat, ranges: Array) -> Array:
    """Return whether the disturbances and set points make each command clip, as (inputs,)."""
    added_chances = clipping_chances(threat, ranges) - _chances_beyond(threat, abs(ranges))
    is_driven_out = (abs(command_swings(threat)) > abs(ranges)).any(axis=1)
    return np.asarray(is_driven_out | (added_chances > ADDED_CLIPPING))


@cached
def is_clipped_in_service(threat: Threat, /) -> bool:
    """Return whether the disturbances or set points can make a command clip without an attack."""
    if not (threat.is_in_service and threat.clipped.any()):
        return False
    return bool(are_clipped_in_service(threat, threat.ranges).any())


def warn_if_often_clipped(threat: Threat, ranges: Array) -> None:
    """Warn of each of some ranges, as (inputs, 2), that the attack-free command often leaves."""
    chances = clipping_chances(threat, ranges)
    in_service = are_clipped_in_service(threat, ranges)
    for index in np.flatnonzero(chances > TOLERATED_CLIPPING):
        label = threat.model.input_labels[index]
        if in_service[index]:
            low, high = command_swings(threat)[index]
            warn(
                f"without any attack, the command to {label!r} would be clipped, as the "
                f"disturbances and set points can move it by {low:+.3g} to {high:+.3g}, and the "
                "noise further. A bound allows for where that may leave the loop when an attack "
                "begins, but can be loose"
            )
        else:
            warn(
                f"without any attack, the command to {label!r} would be clipped at "
                f"{chances[index]:.2g} of the samples. The plant then runs differently from the "
                "linear loop, in whose steady state every attack is taken to start"
            )
