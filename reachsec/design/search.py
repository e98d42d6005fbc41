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
from reachsec.threats.study import Study

# Up to this many states the SDP is quick enough to give a start, and several are refined.
SMALL_STATES = 8
STARTS_IF_SMALL = 3
# Refinement holds the detector's budgets fixed. It is repeated while retuning moves them more
# than this, which is the accuracy of a simulated threshold.
BUDGETS_MOVED = 0.005
RETUNINGS = 3


def least_gamma_observer(study: Study, gamma: float, needs_sdp: bool = False) -> LuenbergerObserver:
    """The observer of least norm, once it is known that a redesign for gamma can be run."""
    plant = study.plant
    if needs_sdp:
        limits.check_sdp_states(plant.nstates, "redesign_gain with refine=True needs no SDP")
    entries = plant.nstates * plant.noutputs
    limits.within(entries, limits.GAIN_ENTRIES, "entries of the gain", "reduce the model first")
    if study.threat.attacked.all():
        study.systems(study.step_sets)  # no gain mends unstable F
    observer = study._once("least gamma", lambda: LuenbergerObserver.hinf(plant))
    if min(observer.hinf_norm, study.threat.detector.observer.hinf_norm) > gamma:
        LuenbergerObserver.hinf(plant, gamma)  # refuses, and names the least gamma
    return observer


def redesigned(study: Study, gamma: float, method: str, refined: bool, solver: str) -> Study:
    """The study at the best gain found, with its detector retuned."""
    search = _Search(study, gamma, method)
    if not refined:
        from reachsec.design.sdp import sdp_gain

        search.offer(sdp_gain(study, gamma, method, solver, thorough=True))
    elif not (search.offer(np.zeros_like(search.reference.gain)) and study.threat.attacked.all()):
        starts = list(search.starts(solver))
        for attacked in study.sensor_sets:
            search.refine_from(starts, attacked)
        if not search.found:
            search.offer(search.reference.gain)
    if not search.found:
        raise search.failure
    return min(search.found, key=lambda found: size(found.ellipsoid(method)))


class _Search:
    """Collects gains that are verified to keep gamma and to have a bound."""

    def __init__(self, study: Study, gamma: float, method: str) -> None:
        self._study, self._gamma, self._method = study, gamma, method
        self._plant = study.plant
        self.reference = least_gamma_observer(study, gamma)
        self.found: list[Study] = []
        self.failure: ReachsecError = UnboundedSetError(
            f"no gain was found that keeps gamma={gamma:g} and bounds the error"
        )
        if study.threat.detector.observer.hinf_norm <= gamma:
            self._keep(study)

    def offer(self, L: Array) -> Study | None:
        """Keep a gain if it is stable, keeps gamma and has a bound."""
        if not self._keeps(L, self._gamma):
            return None
        try:
            detector = self._study.threat.detector.with_observer(LuenbergerObserver(self._plant, L))
        except ModelError as failure:
            self.failure = failure
            return None
        return self._keep(self._study.under(detector=detector))

    def _keep(self, study: Study) -> Study | None:
        try:
            study.ellipsoid(self._method)
        except ReachsecError as failure:
            self.failure = failure
            return None
        self.found.append(study)
        return study

    def _keeps(self, L: Array, gamma: float) -> bool:
        plant = self._plant
        return is_stable(plant.F - L @ plant.C) and noise_response(plant, L).norm() <= gamma

    def starts(self, solver: str) -> Iterator[Array]:
        """Gains strictly within the limit: the SDP's, the current one and Riccati gains."""
        plant, protected = self._plant, ~self._study.threat.attacked
        gains = [self._study.threat.detector.observer.gain]
        # Trusting only the protected sensors gives a bound even for an unstable plant.
        for trusted in [np.ones_like(protected)] + [protected] * bool(protected.any()):
            noise = plant.process_noise, plant.sensor_noise[np.ix_(trusted, trusted)]
            part = kalman_gain(plant.F, plant.C[trusted], *noise)
            if part is not None:
                gains.append(part @ np.eye(plant.noutputs)[trusted])
        if plant.nstates <= SMALL_STATES:
            from reachsec.design.sdp import sdp_gain

            with contextlib.suppress(ReachsecError):
                problem = self._study, self._gamma, self._method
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
        objective = self._objective(self._study, attacked)
        values = {point.value: point.L for point in map(objective, starts) if point}
        count = STARTS_IF_SMALL if self._plant.nstates <= SMALL_STATES else 1
        ends = [self._refined(objective, values[value]) for value in sorted(values)[:count]]
        points = [point for point in map(objective, ends) if point]
        if not points:
            return
        L, tuned = min(points, key=lambda point: point.value).L, self._study
        for _ in range(RETUNINGS):
            previous, retuned = tuned, self.offer(L)
            if retuned is None or self._same_problem(previous, retuned):
                return
            tuned = retuned
            L = self._refined(self._objective(tuned, attacked), L)
        self.offer(L)

    def _refined(self, objective: Objective, L: Array) -> Array:
        return refine(objective, self.reference, self._gamma, L)

    def _objective(self, study: Study, attacked: Array) -> Objective:
        merged = self._method == "paper"
        sets = study.step_sets if merged else study.sets
        return Objective(self._plant, attacked, sets, self._window(study), merged)

    def _window(self, study: Study) -> int:
        if len(study.sets.attack.budgets) > 1:
            with contextlib.suppress(ReachsecError):
                return study.ellipsoid(self._method).window
        return 1

    def _same_problem(self, one: Study, other: Study) -> bool:
        moved = abs(one.threat.detector.threshold / other.threat.detector.threshold - 1)
        return moved <= BUDGETS_MOVED and self._window(one) == self._window(other)
