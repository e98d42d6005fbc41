"""The bound that a limit alarm on an estimate gives directly.

While such an alarm is silent, the estimate of its signal stays within the alarm's level. The true
signal is that estimate plus the observer's error, so

    signal ≤ level + bound on the error.

The error depends neither on the controller nor on clipping. This bound therefore holds even where
the rest of the loop cannot be bounded, as under integrator windup.
"""

import math

import numpy as np

from reachsec.base.immutable import Immutable
from reachsec.errors import SolverError
from reachsec.models.loop import Band, error_of
from reachsec.models.signals import Row
from reachsec.numerics.linear_map import CANCELLED
from reachsec.sets.support.searched import reaches
from reachsec.threats.attacked_loop import InputSets
from reachsec.threats.threat import Threat


class EstimateErrors(Immutable):
    """The errors of all observers in a threat's loop, on the model, for inputs in given sets."""

    def __init__(self, threat: Threat, sets: InputSets) -> None:
        self._bands = threat.alarm_bands
        self._loop = threat.loop.changed(law=None, true_plant=None, holds_plant_state=False)
        self._dynamics = threat.attacked_loop(sets, self._loop, "error")

    def bound(self, row: Row, estimate: str, horizon: int | None) -> float:
        """Return how far a signal can be above an observer's estimate of it, or inf.

        `estimate` is the loop's name for that observer's estimate.
        """
        signals = self._loop.signals
        state_weights = self._loop.model.coordinates.rows(row.state[None])
        unknown_input = self._loop.unknown_input(estimate)
        error = state_weights @ signals[error_of(estimate)] + row.input[None] @ unknown_input
        system = self._dynamics.seen_through(error).unconstrained()
        try:
            (reach,) = reaches(system.restricted(system.visible), np.eye(1), horizon)
            return reach.peak.bound
        except SolverError:
            return math.inf

    def bound_from_alarms(self, row: Row, horizon: int | None) -> float:
        """Return the least bound on a signal from the alarms on its estimates, or inf for none."""
        least = math.inf
        for band in self._bands:
            estimates = [name for name in band.signal.blocks if name.startswith("estimate")]
            for estimate in estimates:
                level = self._level_for(row, band, estimate)
                if level < math.inf:
                    least = min(least, level + self.bound(row, estimate, horizon))
        return least

    def _level_for(self, row: Row, band: Band, estimate: str) -> float:
        """Return how high a band lets the estimate of a signal be.

        That is inf unless the signal is a multiple of the one that the band watches.
        """
        model = self._loop.model
        (state_weights,) = model.coordinates.rows(row.state[None])
        weights = np.concatenate([state_weights, row.input])
        (watched,) = band.signal.over({estimate: len(model.F), "clipped": len(row.input)})
        largest = np.argmax(abs(watched))
        multiple = weights[largest] / watched[largest]
        if multiple == 0 or not np.allclose(weights, multiple * watched, rtol=CANCELLED, atol=0):
            return math.inf
        return max(multiple * band.low, multiple * band.high)
