"""Bounds that hold whatever the attacker does to the sensors: from the ranges, and from alarms."""

import contextlib
import itertools
import math

import numpy as np

from reachsec.base.immutable import Immutable
from reachsec.base.types import Array
from reachsec.errors import SolverError
from reachsec.models.signals import Row
from reachsec.numerics.linear_map import CANCELLED
from reachsec.sets.inputs import Polytope
from reachsec.sets.support.reach import Functionals, Reach
from reachsec.sets.support.searched import reaches
from reachsec.sets.system import DrivenSystem
from reachsec.threats.dynamics import AttackedLoop, BoundedNoise, GaussianNoise, InputSets
from reachsec.threats.threat import Threat


def plant_alone(threat: Threat, noise: BoundedNoise | GaussianNoise, ranges: Array) -> AttackedLoop:
    """The plant with each input driven at will between a low and a high."""
    pushes = {j: Polytope.interval(*ends) for j, ends in enumerate(ranges) if ends.any()}
    sets = InputSets(None, noise, 0 * threat.actuators, pushes=pushes)
    return threat.attacked_loop(sets, threat.plant_loop, "state")


def is_closed(system: DrivenSystem) -> bool:
    """Whether no input with an open side has a path to the output."""
    direct = np.zeros((1, len(system.scales))) if system.feedthrough is None else system.feedthrough
    return not any(
        one.polytope
        and not one.polytope.is_steady
        and (one.factor[system.visible].any() or direct[:, span].any())
        for one, span in system.blocks
    )


def by_ranges(alone: AttackedLoop, row: Row, horizon: int | None) -> list[Reach]:
    """A signal's reach on the plant alone, unless an open side leaves it none for all time."""
    system = alone.seen_through(alone.of_rows([row]))
    if is_closed(system):
        return reaches(system.restricted(system.visible), np.eye(1), horizon)
    if horizon is None:
        return []
    return [Reach(Functionals(system, system.functionals(np.eye(1))), 0, horizon)]


def most_of_inputs(row: Row, ranges: Array) -> float:
    """The most of a signal that is made of inputs alone, and inf for any other."""
    used = row.input != 0
    return math.inf if row.state.any() else float((ranges[used].T * row.input[used]).max(0).sum())


class EstimateErrors(Immutable):
    """The errors of the alarms' observers, which owe nothing to the controller or to clipping."""

    def __init__(self, threat: Threat, sets: InputSets) -> None:
        self._threat, self._loop = threat, threat.loop.changed(law=None, true=None, apart=False)
        self._dynamics = threat.attacked_loop(sets, self._loop, "error")

    def bound(self, row: Row, estimate: str, horizon: int | None) -> float:
        """How far a signal can be above an estimate of it."""
        signals = self._loop.signals
        state = self._loop.model.coordinates.rows(row.state[None])
        error = state @ signals[estimate.replace("estimate", "error")]
        error += row.input[None] @ (signals["applied"] - signals["clipped"])
        system = self._dynamics.seen_through(error).unconstrained()
        with contextlib.suppress(SolverError):
            return reaches(system.restricted(system.visible), np.eye(1), horizon)[0].peak.bound
        return math.inf

    def most(self, row: Row, horizon: int | None) -> float:
        """The least level of an alarm on an estimate of a signal, plus that estimate's error."""
        model, found = self._loop.model, [math.inf]
        own = np.r_[model.coordinates.rows(row.state[None])[0], row.input]
        for band in itertools.chain(*self._threat.watch.bands):
            for estimate in (name for name in band.signal.blocks if name.startswith("estimate")):
                (watched,) = band.signal.over({estimate: len(model.F), "clipped": len(row.input)})
                factor = own[np.argmax(abs(watched))] / watched[np.argmax(abs(watched))]
                if factor and np.allclose(own, factor * watched, rtol=CANCELLED, atol=0):
                    level = max(factor * band.low, factor * band.high)
                    found.append(
                        level if level == math.inf else level + self.bound(row, estimate, horizon)
                    )
        return min(found)
