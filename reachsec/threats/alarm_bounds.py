"""Bounds that follow from a limit alarm on an estimate."""

import contextlib
import itertools
import math

import numpy as np

from reachsec.base.immutable import Immutable
from reachsec.errors import SolverError
from reachsec.models.signals import Row
from reachsec.numerics.linear_map import CANCELLED
from reachsec.sets.support.searched import reaches
from reachsec.threats.attacked_loop import InputSets
from reachsec.threats.threat import Threat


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
