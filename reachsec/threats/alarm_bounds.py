"""The bound that a limit alarm on an estimate or a reading gives directly.

While such an alarm is silent, the signal that it watches stays within the alarm's level. The true
signal is the watched one plus an error, so

    signal ≤ level + bound on the error.

The error depends neither on the controller nor on clipping. This bound therefore holds even where
the rest of the loop cannot be bounded, as under integrator windup or an unknown controller.
"""

import math

import numpy as np

from reachsec.base.immutable import Immutable
from reachsec.errors import SolverError
from reachsec.models.signals import Row
from reachsec.numerics.linear_map import CANCELLED, LinearMap
from reachsec.sets.support.searched import reaches
from reachsec.threats.attacked_loop import InputSets
from reachsec.threats.threat import Threat


class EstimateErrors(Immutable):
    """The errors of all observers in a threat's loop, on the model, for inputs in given sets."""

    def __init__(self, threat: Threat, sets: InputSets) -> None:
        self._bands = threat.alarm_bands
        self._loop = threat.loop.changed(
            law=None, true_plant=None, holds_plant_state=False, bounded_inputs=threat.error_inputs
        )
        self._dynamics = threat.attacked_loop(sets, self._loop, "error")
        # What protected sensors show takes a search, which is worth it if no other bound uses them.
        self._is_searched = threat.law.is_unknown

        # These are the variables that the controller moves. A disturbance has no command to clip.
        model = threat.model
        self._controlled = {"estimate": model.nstates, "excess": model.ninputs}
        self._can_move = np.append(np.ones(model.nstates), ~model.signals.is_disturbance)

    def bound(self, row: Row, estimate: str, horizon: int | None) -> float:
        """Return how far a signal can be above an observer's estimate of it, or inf.

        `estimate` is the loop's name for that observer's estimate.
        """
        error = self._loop.plant_signal([row], "error", estimate)
        return self._bound_on(error, horizon)

    def _bound_on(self, error: LinearMap, horizon: int | None) -> float:
        system = self._dynamics.seen_through(error)
        if not self._is_searched:
            system = system.unconstrained()
        try:
            (reach,) = reaches(system.restricted(system.visible), np.eye(1), horizon)
            return reach.peak.bound
        except SolverError:
            return math.inf

    def bound_from_alarms(self, row: Row, horizon: int | None) -> float:
        """Return the least bound on a signal from the alarms that watch it, or inf for none."""
        signal = self._loop.plant_signal([row], "state")
        least = math.inf
        for band in self._bands:
            watched = band.signal.substituted(self._loop.signals)
            multiple = self._multiple_between(signal, watched)
            if multiple == 0:
                continue
            level = max(multiple * band.low, multiple * band.high)
            if level < math.inf:
                error = (signal - np.array([[multiple]]) @ watched).without(*self._controlled)
                least = min(least, level + self._bound_on(error, horizon))
        return least

    def _multiple_between(self, signal: LinearMap, watched: LinearMap) -> float:
        """Return the multiple of a watched signal that the controller moves as it does a signal.

        The result is 0 if there is none.
        """
        (weights,) = signal.derivative(self._controlled) * self._can_move
        (watched_weights,) = watched.derivative(self._controlled) * self._can_move
        if not watched_weights.any():
            return 0.0
        largest = np.argmax(abs(watched_weights))
        multiple = float(weights[largest] / watched_weights[largest])
        is_multiple = np.allclose(weights, multiple * watched_weights, rtol=CANCELLED, atol=0)
        return multiple if is_multiple else 0.0
