"""The choice among gains: where to start, what to refine, and which result to keep."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from reachsec.base import sizes
from reachsec.base.immutable import once
from reachsec.base.types import Array
from reachsec.design.gain.goals import Goal, LeastVolume
from reachsec.design.gain.interior_point import GAMMA_MARGIN, refine
from reachsec.design.gain.objective import Objective
from reachsec.errors import ReachsecError, UnboundedSetError
from reachsec.models.observer import LuenbergerObserver, noise_response
from reachsec.numerics.matrices import is_stable
from reachsec.numerics.riccati import kalman_gain
from reachsec.threats.study import Study

# Up to this many states the SDP is quick enough to give a start, and several are refined.
SMALL_STATES = 8
STARTS_IF_SMALL = 3
# Refinement holds the detector's budgets fixed. It is repeated while retuning moves them more
# than this, which is the accuracy of a simulated threshold.
BUDGETS_MOVED = 0.005
RETUNINGS = 3


class Request(NamedTuple):
    """How to redesign: the goal, whether to go past the SDP, and the SDP's method and solver."""

    goal: Goal
    refine: bool = True
    method: str = "lmi"
    solver: str = "cvxopt"


def least_gamma_observer(study: Study, gamma: float, needs_sdp: bool = False) -> LuenbergerObserver:
    """The observer of least norm, once it is known that a redesign for gamma can be run."""
    plant = study.plant
    if needs_sdp:
        sizes.check_sdp_states(plant.nstates, "redesign_gain with refine=True needs no SDP")
    entries = plant.nstates * plant.noutputs
    sizes.within(entries, sizes.GAIN_ENTRIES, "entries of the gain", "reduce the model first")
    observer = once(study, "least gamma", lambda: LuenbergerObserver.hinf(plant))
    if observer.hinf_norm > gamma and study.threat.detector.observer.hinf_norm > gamma:
        LuenbergerObserver.hinf(plant, gamma)  # refuses, and names the least gamma
    return observer


def redesigned(study: Study, gamma: float, request: Request, rivals: Sequence[Study] = ()) -> Study:
    """The study at the best gain found, with its detector retuned.

    `rivals` keep gamma. They serve as starts, and the result is no worse than they are.
    """
    search = _Candidates(study, gamma, request)
    for rival in rivals:
        search.keep(rival)
    if not request.refine:
        from reachsec.design.gain.sdp import sdp_gain

        gain = sdp_gain(study, gamma, request.method, request.solver, thorough=True)
        search.offer(study.plant.realisation.coordinates.columns(gain))
    else:
        # With every sensor attacked, no gain leaves the error less room than none at all.
        zero = search.offer(np.zeros_like(search.reference.gain))
        is_best = study.threat.attacked.all() and isinstance(request.goal, LeastVolume)
        if not (zero and (is_best or not any(search.found[zero]))):
            search.refine_from(list(search.starts(rivals)))
        if not search.found:
            search.offer(search.reference.realised_gain)
    if not search.found:
        raise search.failure
    return min(search.found, key=search.found.__getitem__)


class _Candidates:
    """Collects gains that are verified to keep gamma and to have a bound.

    Gains are in the plant's realisation.
    """

    def __init__(self, study: Study, gamma: float, request: Request) -> None:
        self._study, self._gamma, self._request, self._goal = study, gamma, request, request.goal
        self._plant, self._model = study.plant, study.plant.realisation
        self.reference = least_gamma_observer(study, gamma)
        self.found: dict[Study, tuple[float, ...]] = {}
        self.failure: ReachsecError = UnboundedSetError(
            f"no gain was found that keeps gamma={gamma:g} and bounds the error"
        )
        if study.threat.detector.observer.hinf_norm <= gamma:
            self.keep(study)

    def offer(self, L: Array) -> Study | None:
        """Keep a gain if it is stable, keeps gamma and has a bound."""
        if not (is_stable(self._model.F - L @ self._model.C) and self._may_keep(L, self._gamma)):
            return None
        try:
            observer = LuenbergerObserver(self._plant, self._model.coordinates.restored(L))
            if observer.hinf_norm > self._gamma:
                return None
            return self.keep(
                self._study.under(detector=self._study.threat.detector.with_observer(observer))
            )
        except ReachsecError as failure:
            self.failure = failure
            return None

    def keep(self, study: Study) -> Study | None:
        """Keep a study that keeps gamma, if it has a bound."""
        try:
            self.found[study] = self._goal.score(study)
        except ReachsecError as failure:
            self.failure = failure
            return None
        return study

    def _may_keep(self, L: Array, gamma: float) -> bool:
        """A quick test that most gains which break gamma fail."""
        return noise_response(self._model, L).lower_bound() <= gamma

    def starts(self, rivals: Sequence[Study]) -> Iterator[Array]:
        """Gains strictly within the limit: the rivals', the current one, Kalman's and the SDP's."""
        model, protected = self._model, ~self._study.threat.attacked
        gains = [one.threat.detector.observer.realised_gain for one in (*rivals, self._study)]
        # Trusting only the protected sensors suits an unstable plant.
        for trusted in [np.ones_like(protected)] + [protected] * bool(protected.any()):
            part = kalman_gain(
                model.F, model.C[trusted], model.noise._replace(sensor=model.noise.sensor[trusted])
            )
            if part is not None:
                gains.append(part @ np.eye(len(trusted))[trusted])
        if (
            self._plant.nstates <= SMALL_STATES
            and isinstance(self._goal, LeastVolume)
            and not protected.any()
        ):
            from reachsec.design.gain.sdp import sdp_gain

            with contextlib.suppress(ReachsecError):
                problem = self._study, self._gamma, self._request.method, self._request.solver
                gains.append(model.coordinates.columns(sdp_gain(*problem, thorough=False)))
        least = self.reference.realised_gain
        yield least
        for index, L in enumerate(gains):
            if not any(np.allclose(L, other, rtol=1e-6, atol=0) for other in gains[:index]):
                blends = (least + share * (L - least) for share in (1, 0.98, 0.8, 0.5, 0.2, 0.05))
                yield next(filter(self._is_inside, blends), least)

    def _is_inside(self, L: Array) -> bool:
        model, gamma = self._model, self._gamma * (1 - 25 * GAMMA_MARGIN)
        return is_stable(model.F - L @ model.C) and noise_response(model, L).is_within(gamma)

    def refine_from(self, starts: list[Array]) -> None:
        """Refine the best starts, and go on while retuning the detector changes the problem."""
        objective = self._goal.objective(self._study)
        values = {point.value: point.L for point in map(objective, starts) if point}
        count = STARTS_IF_SMALL if self._plant.nstates <= SMALL_STATES else 1
        if not values:
            return
        L, tuned = (
            self._refined(objective, [values[x] for x in sorted(values)[:count]]),
            self._study,
        )
        for _ in range(RETUNINGS):
            previous, retuned = tuned, self.offer(L)
            if retuned is None or self._same_problem(previous, retuned):
                return
            tuned = retuned
            L = self._refined(self._goal.objective(tuned), [L])
        self.offer(L)

    def _refined(self, objective: Objective, starts: list[Array]) -> Array:
        return refine(objective, self.reference, self._gamma, starts)

    def _same_problem(self, one: Study, other: Study) -> bool:
        moved = abs(one.threat.detector.threshold / other.threat.detector.threshold - 1)
        return moved <= BUDGETS_MOVED and self._goal.window(one) == self._goal.window(other)
