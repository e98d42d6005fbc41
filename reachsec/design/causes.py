"""The words with which a design says what takes the room that it needs.

A design fails because some *figure*, such as a reach, is more than a limit's room. That figure is
worked out again with every bounded input held at zero, and then with each entry moving by itself.
What an entry adds is the room that it *takes*.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from reachsec.models.bounded_inputs import FREE_COMMANDS, BoundedInput, Entry, Junction, all_entries
from reachsec.models.signals import INPUT, OUTPUT
from reachsec.threats.limits import Limit
from reachsec.threats.safety import SafetyReport
from reachsec.threats.study import Study
from reachsec.threats.threat import Threat

# An entry that takes less than this share of what the largest one takes is not worth a mention.
LEAST_SHARE = 0.01
# A message names at most this many entries.
MOST_NAMED = 4


def blamable_entries(threat: Threat) -> list[Entry]:
    """Return the entries of all bounded inputs but an unknown controller, which is never held."""
    return [entry for entry in all_entries(threat.bounded_inputs) if entry.name != FREE_COMMANDS]


def blame(
    study: Study, figure: Callable[[Study], float], room: float, rest: str = "the noise"
) -> str | None:
    """Return a clause that names the ranges which take the room, and the remedy for the worst.

    The study is of one plant, and `rest` is what makes up the figure when no bounded input moves.
    The result is None if that leaves no room either, so that no range is to blame.
    """
    threat = study.threat
    entries = blamable_entries(threat)
    if not entries:
        return None

    def figure_under(moving: set[Entry]) -> float:
        return figure(Study(threat.holding(set(entries) - moving), study.question))

    figure_at_rest = figure_under(set())
    if not figure_at_rest < room:
        return None
    taken = {entry: figure_under({entry}) - figure_at_rest for entry in entries}
    largest_first = sorted(entries, key=lambda entry: -taken[entry])
    worst = largest_first[0]
    if not taken[worst] > 0:
        return None

    culprits = [entry for entry in largest_first if taken[entry] >= LEAST_SHARE * taken[worst]]
    clauses = []
    for entry in culprits[:MOST_NAMED]:
        amount = f"{taken[entry]:.6g}" if taken[entry] < math.inf else "all"
        clauses.append(f"{_description(threat, entry)} takes {amount}")
    unnamed = culprits[MOST_NAMED:]
    if unnamed:
        clauses.append(f"the smaller ranges take {sum(taken[entry] for entry in unnamed):.6g}")
    return (
        f"of the room of {room:.6g}, {', '.join(clauses)}, and {rest} {figure_at_rest:.6g}. "
        f"Widen the limit, or for {_owner(threat, worst).labels[worst.position]!r}, "
        f"{_remedy(threat, worst)}"
    )


def blame_for_reach(
    study: Study, limits: Sequence[Limit], report: SafetyReport, rest: str
) -> str | None:
    """Return `blame` for the limit with the least margin in a report, on its worst plant."""
    worst = int(np.argmin(report.margins))
    variant = study.variants[0 if report.true_plants is None else report.true_plants[worst]]
    limit = limits[worst].on(variant)

    def reach_in(held_study: Study) -> float:
        (reach,) = held_study.reaches([limit.outward_row])
        return reach.peak.bound

    return blame(variant, reach_in, limit.room, rest)


def _owner(threat: Threat, entry: Entry) -> BoundedInput:
    return next(member for member in threat.bounded_inputs if member.name == entry.name)


def _description(threat: Threat, entry: Entry) -> str:
    """Return words such as "the disturbance 'load' in (-1, 3)", with the range as it was given."""
    owner = _owner(threat, entry)
    low, high = owner.ranges[entry.position] + _operating_value(threat, owner, entry.position)
    return f"{owner.wording.subject} {owner.labels[entry.position]!r} in ({low:g}, {high:g})"


def _operating_value(threat: Threat, owner: BoundedInput, position: int) -> float:
    """Return the value from which the user measures the range of an entry."""
    kind = INPUT
    if owner.junction is Junction.ACTUATOR:
        return 0.0
    if owner.junction is Junction.SET_POINT:
        follower = threat.law.followers[position]
        if follower is None:
            return 0.0
        kind = OUTPUT
        position = follower
    (value,) = threat.plant.signals.levels(kind, "limits", [position])
    return float(value)


def _remedy(threat: Threat, entry: Entry) -> str:
    owner = _owner(threat, entry)
    if owner.junction is Junction.DISTURBANCE and threat.plant.signals.is_margin[entry.position]:
        return "which is what the model misses, fit a better model"
    if owner.junction is Junction.DISTURBANCE and owner.is_metered[entry.position]:
        if threat.attacked_meters[entry.position]:
            return "narrow its range, or protect its meter"
        return "narrow its range"
    return owner.wording.remedy
