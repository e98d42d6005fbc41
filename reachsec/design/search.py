"""The choice among gains: where to start, what to refine, and which result to keep."""

import contextlib
from collections.abc import Iterator

import numpy as np

from reachsec.base import limits
from reachsec.base.types import Array
from reachsec.design.objective import Objective
from reachsec.design.refine import GAMMA_MARGIN, refine
from reachsec.errors import ModelError, ReachsecError, UnboundedSetError
from reachsec.models.observer import LuenbergerObserver, noise_response
from reachsec.numerics.matrices import is_stable
from reachsec.numerics.riccati import kalman_gain
from reachsec.sets.ellipsoid import size
from reachsec.threats.threat import Threat

# Up to this many states the SDP is quick enough to give a start, and several are refined.
SMALL_STATES = 8
STARTS_IF_SMALL = 3
# Refinement holds the detector's budgets fixed. It is repeated while retuning moves them more
# than this, which is the accuracy of a simulated threshold.
BUDGETS_MOVED = 0.005
RETUNINGS = 3


def least_gamma_observer(
    threat: Threat, gamma: float, needs_sdp: bool = False
) -> LuenbergerObserver:
    """The observer of least norm, once it is known that a redesign for gamma can be run."""
    plant = threat.plant
    if needs_sdp:
        limits.check_sdp_states(plant.nstates, "redesign_gain with refine=True needs no SDP")
    entries = plant.nstates * plant.noutputs
    limits.within(entries, limits.GAIN_ENTRIES, "entries of the gain", "reduce the model first")
    if threat.attacked.all():
        threat.systems(threat.input_sets(0.5, per_step=True), "error")  # no gain mends unstable F
    observer = threat.once("least gamma", lambda: LuenbergerObserver.hinf(plant))
    if min(observer.hinf_norm, threat.detector.observer.hinf_norm) > gamma:
        LuenbergerObserver.hinf(plant, gamma)  # refuses, and names the least gamma
    return observer


def redesigned(
    threat: Threat, gamma: float, miss: float, method: str, refined: bool, solver: str
) -> Threat:
    """The threat at the best gain found, with its detector retuned."""
    search = _Search(threat, gamma, miss, method)
    if not refined:
        from reachsec.design.sdp import sdp_gain

        search.offer(sdp_gain(threat, miss, gamma, method, solver, thorough=True))
    elif not (search.offer(np.zeros_like(search.reference.gain)) and threat.attacked.all()):
        starts = list(search.starts(solver))
        for attacked in threat.sensor_sets:
            search.refine_from(starts, attacked)
        if not search.found:
            search.offer(search.reference.gain)
    if not search.found:
        raise search.failure
    return min(search.found, key=lambda found: size(found.ellipsoid(miss, method)))


class _Search:
    """Collects gains that are verified to keep gamma and to have a bound."""

    def __init__(self, threat: Threat, gamma: float, miss: float, method: str) -> None:
        self._threat, self._gamma, self._miss, self._method = threat, gamma, miss, method
        self._plant = threat.plant
        self.reference = least_gamma_observer(threat, gamma)
        self.found: list[Threat] = []
        self.failure: ReachsecError = UnboundedSetError(
            f"no gain was found that keeps gamma={gamma:g} and bounds the error"
        )
        if threat.detector.observer.hinf_norm <= gamma:
            self._keep(threat)

    def offer(self, L: Array) -> Threat | None:
        """Keep a gain if it is stable, keeps gamma and has a bound."""
        if not self._keeps(L, self._gamma):
            return None
        try:
            detector = self._threat.detector.with_observer(LuenbergerObserver(self._plant, L))
        except ModelError as failure:
            self.failure = failure
            return None
        return self._keep(self._threat._with(detector=detector))

    def _keep(self, threat: Threat) -> Threat | None:
        try:
            threat.ellipsoid(self._miss, self._method)
        except ReachsecError as failure:
            self.failure = failure
            return None
        self.found.append(threat)
        return threat

    def _keeps(self, L: Array, gamma: float) -> bool:
        plant = self._plant
        return is_stable(plant.F - L @ plant.C) and noise_response(plant, L).norm() <= gamma

    def starts(self, solver: str) -> Iterator[Array]:
        """Gains strictly within the limit: the SDP's, the current one and Riccati gains."""
        plant, protected = self._plant, ~self._threat.attacked
        gains = [self._threat.detector.observer.gain]
        # Trusting only the protected sensors gives a bound even for an unstable plant.
        for trusted in [np.ones_like(protected)] + [protected] * bool(protected.any()):
            noise = plant.process_noise, plant.sensor_noise[np.ix_(trusted, trusted)]
            part = kalman_gain(plant.F, plant.C[trusted], *noise)
            if part is not None:
                gains.append(part @ np.eye(plant.noutputs)[trusted])
        if plant.nstates <= SMALL_STATES:
            from reachsec.design.sdp import sdp_gain

            with contextlib.suppress(ReachsecError):
                problem = self._threat, self._miss, self._gamma, self._method
                gains.append(sdp_gain(*problem, solver, thorough=False))
        least = self.reference.gain
        yield least
        for index, L in enumerate(gains):
            if not any(np.allclose(L, other, rtol=1e-6, atol=0) for other in gains[:index]):
                blends = (least + share * (L - least) for share in (1, 0.98, 0.8, 0.5, 0.2, 0.05))
                inside = self._gamma * (1 - 25 * GAMMA_MARGIN)
                yield next((blend for blend in blends if self._keeps(blend, inside)), least)

    def refine_from(self, starts: list[Array], attacked: Array) -> None:
        """Refine the best starts on the bound for one set of attacked sensors."""
        objective = self._objective(self._threat, attacked)
        values = {point.value: point.L for point in map(objective, starts) if point}
        count = STARTS_IF_SMALL if self._plant.nstates <= SMALL_STATES else 1
        ends = [self._refined(objective, values[value]) for value in sorted(values)[:count]]
        points = [point for point in map(objective, ends) if point]
        if not points:
            return
        L, tuned = min(points, key=lambda point: point.value).L, self._threat
        for _ in range(RETUNINGS):
            previous, retuned = tuned, self.offer(L)
            if retuned is None or self._same_problem(previous, retuned):
                return
            tuned = retuned
            L = self._refined(self._objective(tuned, attacked), L)
        self.offer(L)

    def _refined(self, objective: Objective, L: Array) -> Array:
        return refine(objective, self.reference, self._gamma, L)

    def _objective(self, threat: Threat, attacked: Array) -> Objective:
        merged = self._method == "paper"
        sets = threat.input_sets(self._miss, per_step=merged)
        return Objective(self._plant, attacked, sets, self._window(threat), merged)

    def _window(self, threat: Threat) -> int:
        if len(threat.input_sets(self._miss).attack.budgets) > 1:
            with contextlib.suppress(ReachsecError):
                return threat.ellipsoid(self._miss, self._method).window
        return 1

    def _same_problem(self, one: Threat, other: Threat) -> bool:
        moved = abs(one.detector.threshold / other.detector.threshold - 1)
        return moved <= BUDGETS_MOVED and self._window(one) == self._window(other)
