"""The search for the best gain at one gamma: where to start, and which result to keep.

A gain *keeps gamma* if its H-infinity norm from the noise to the residual is at most gamma. Finding
the best such gain is not a convex problem, so the search has three steps:

1. Gather starts: the gain of least norm, the current gain, and Kalman's. A start that does not keep
   gamma is moved towards the gain of least norm until it does.
2. Refine the best starts with the interior-point method, at the threshold that `retuning` expects.
   Then retune the detector to its false alarm rate, and refine again if that gave another one.
3. Return the best *candidate*. That is a gain whose stability, norm and score have been verified,
   so that nothing rests on the optimiser. The current gain is a candidate if it keeps gamma.

Gains are (states, sensors), in the coordinates of the plant's realisation.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from reachsec.base import sizes
from reachsec.base.immutable import cached
from reachsec.base.types import Array
from reachsec.design.gain.interior_point import GAMMA_MARGIN, refine
from reachsec.design.gain.objective import Goal, Objective
from reachsec.design.gain.retuning import detector_on, under_detector
from reachsec.design.gain.volume import LeastVolume
from reachsec.errors import ReachsecError, UnboundedSetError
from reachsec.models.observer import LuenbergerObserver, noise_response
from reachsec.numerics.matrices import is_stable
from reachsec.numerics.realisation import Realisation
from reachsec.numerics.riccati import kalman_gain
from reachsec.threats.study import Study


class SearchOptions(NamedTuple):
    """The user's options, as in `HiddenAttackAnalysis.redesign_gain`.

    Attributes
    ----------
    method
        The kind of ellipsoid, which is "lmi" or "paper".
    refine
        Whether to use the interior-point method. If not, the gain is that of the paper's SDP.
    solver
        The PICOS solver for that SDP.
    """

    method: str = "lmi"
    refine: bool = True
    solver: str = "cvxopt"


def require_feasible(study: Study, gamma: float, needs_sdp: bool = False) -> None:
    """Refuse a gamma that no observer keeps, or a plant that is too large to redesign."""
    plant = study.plant
    if needs_sdp:
        sizes.check_sdp_states(plant.nstates, "redesign_gain with refine=True needs no SDP")
    entries = plant.nstates * plant.noutputs
    sizes.within(entries, sizes.GAIN_ENTRIES, "entries of the gain", "reduce the model first")
    least_norm = _least_norm_observer(study).hinf_norm
    if least_norm > gamma and study.threat.detector.observer.hinf_norm > gamma:
        LuenbergerObserver.hinf(plant, gamma)  # refuses, and names the least gamma


@cached
def _least_norm_observer(study: Study) -> LuenbergerObserver:
    return LuenbergerObserver.hinf(study.plant)


def study_at_best_gain(
    study: Study,
    gamma: float,
    goal: Goal,
    options: SearchOptions,
    known_designs: Sequence[Study] = (),
) -> Study:
    """Return the study at the best gain found for the goal, with its detector retuned.

    The study is of the linear model, and has passed `require_feasible`. `known_designs` are the
    same study at other gains that keep gamma. They serve as starts, and the result is no worse than
    they are. If no gain can be verified, this raises the error of the last one that failed.
    """
    candidates = _Candidates(study, gamma, goal)
    if study.threat.detector.observer.hinf_norm <= gamma:
        candidates.add_study(study)
    for design in known_designs:
        candidates.add_study(design)

    if not options.refine:
        candidates.add_gain(_sdp_gain(study, gamma, options))
        return candidates.best()

    least_norm_gain = _least_norm_observer(study).realised_gain
    at_zero_gain = candidates.add_gain(np.zeros(least_norm_gain.shape))
    if at_zero_gain is None or not _is_zero_gain_best(at_zero_gain, goal, candidates):
        starts = _starts(study, gamma, known_designs)
        _add_refined_gains(candidates, study, gamma, goal, starts)
    if not candidates.scores:
        candidates.add_gain(least_norm_gain)
    return candidates.best()


class _Candidates:
    """The gains that are verified to keep gamma and to have a bound.

    `scores` maps the study at each such gain to the goal's score for it.
    """

    def __init__(self, study: Study, gamma: float, goal: Goal) -> None:
        self._study = study
        self._gamma = gamma
        self._goal = goal
        self.scores: dict[Study, tuple[float, ...]] = {}
        self._last_failure: ReachsecError = UnboundedSetError(
            f"no gain was found that keeps gamma={gamma:g} and bounds the error"
        )

    def add_gain(self, L: Array) -> Study | None:
        """Verify a gain and add it. Return its study, with the detector retuned, or else None."""
        plant = self._study.plant
        model = plant.realisation
        if not is_stable(model.F - L @ model.C):
            return None
        # This quick test spares the exact norm for most gains that do not keep gamma.
        may_keep_gamma = noise_response(model, L).lower_bound() <= self._gamma
        if not may_keep_gamma:
            return None
        try:
            observer = LuenbergerObserver(plant, model.coordinates.restored(L))
            if observer.hinf_norm > self._gamma:
                return None
            detector = detector_on(self._study.threat.detector, observer)
            return self.add_study(under_detector(self._study, detector))
        except ReachsecError as failure:
            self._last_failure = failure
            return None

    def add_study(self, study: Study) -> Study | None:
        """Add a study whose gain is known to keep gamma. Return it, or None if it has no bound."""
        try:
            self.scores[study] = self._goal.score(study)
        except ReachsecError as failure:
            self._last_failure = failure
            return None
        return study

    def best(self) -> Study:
        """Return the study of least score, or of equals the one that was added first."""
        if not self.scores:
            raise self._last_failure
        return min(self.scores, key=lambda study: self.scores[study])


def _is_zero_gain_best(at_zero_gain: Study, goal: Goal, candidates: _Candidates) -> bool:
    """Return whether L = 0, which is a candidate, is known to be best without a search."""
    # With every sensor attacked, any other gain only adds the attack to the error's inputs.
    if at_zero_gain.threat.attacked.all() and isinstance(goal, LeastVolume):
        # But in the paper's one ball, a threshold that an offset raises enlarges all the inputs.
        return goal.method != "paper" or not at_zero_gain.plant.signals.is_unmeasured.any()
    # Nothing improves on a size of zero.
    return not any(candidates.scores[at_zero_gain])


def _sdp_gain(study: Study, gamma: float, options: SearchOptions) -> Array:
    """Return the gain of the paper's SDP."""
    # This imports PICOS, which is slow, so it waits until it is needed.
    from reachsec.design.gain.sdp import sdp_gain

    gain = sdp_gain(study, gamma, options.method, options.solver)
    return study.plant.realisation.coordinates.columns(gain)


# The starts.


def _starts(study: Study, gamma: float, known_designs: Sequence[Study]) -> list[Array]:
    """Return the gain of least norm, and other likely gains after moving them within gamma."""
    model = study.plant.realisation
    protected = ~study.threat.attacked
    gains = [design.threat.detector.observer.realised_gain for design in (*known_designs, study)]
    gains += _kalman_gains(model, protected)

    least_norm_gain = _least_norm_observer(study).realised_gain
    starts = [least_norm_gain]
    for index, L in enumerate(gains):
        is_repeat = any(np.allclose(L, earlier, rtol=1e-6, atol=0) for earlier in gains[:index])
        if not is_repeat:
            starts.append(_moved_within_gamma(model, L, least_norm_gain, gamma))
    return starts


def _kalman_gains(model: Realisation, protected: Array) -> list[Array]:
    """Return Kalman's gain for all sensors, and for the protected ones alone, where these exist."""
    selections = [np.ones_like(protected)]
    if protected.any():
        # Trusting only the protected sensors suits an unstable plant.
        selections.append(protected)
    gains = []
    for is_read in selections:
        noise = model.noise._replace(sensor=model.noise.sensor[is_read])
        columns = kalman_gain(model.F, model.C[is_read], noise)
        if columns is not None:
            L = np.zeros(model.C.T.shape)
            L[:, is_read] = columns
            gains.append(L)
    return gains


def _moved_within_gamma(
    model: Realisation, L: Array, least_norm_gain: Array, gamma: float
) -> Array:
    """Return a gain between L and that of least norm, near L, which keeps gamma with a margin."""
    # The optimiser needs a start that is well inside its barrier.
    inner_gamma = gamma * (1 - 25 * GAMMA_MARGIN)
    for share in (1, 0.98, 0.8, 0.5, 0.2, 0.05):
        blend = least_norm_gain + share * (L - least_norm_gain)
        if not is_stable(model.F - blend @ model.C):
            continue
        if noise_response(model, blend).is_within(inner_gamma):
            return blend
    return least_norm_gain


# The refinement.

# Up to this many states a refinement is cheap, so several starts are refined and not just the best.
STATES_FOR_SEVERAL_STARTS = 8
SEVERAL_STARTS = 3
# A gain is refined again, for its retuned detector, at most this many times.
MAX_RETUNINGS = 3


def _add_refined_gains(
    candidates: _Candidates, study: Study, gamma: float, goal: Goal, starts: list[Array]
) -> None:
    """Refine the best starts, and refine again while retuning the detector changes the problem."""
    objective = goal.objective(study)
    # Starts of equal value are taken to be the same gain.
    starts_by_value = {}
    for start in starts:
        point = objective(start)
        if point is not None:
            starts_by_value[point.value] = point.L
    if not starts_by_value:
        return
    count = SEVERAL_STARTS if study.plant.nstates <= STATES_FOR_SEVERAL_STARTS else 1
    best_starts = [starts_by_value[value] for value in sorted(starts_by_value)[:count]]

    reference = _least_norm_observer(study)
    L = refine(objective, reference, gamma, best_starts)
    refined_for = study
    for _ in range(MAX_RETUNINGS):
        retuned = candidates.add_gain(L)
        if retuned is None or _is_same_problem(goal, objective, refined_for, retuned):
            return
        objective = goal.objective(retuned)
        L = refine(objective, reference, gamma, [L])
        refined_for = retuned
    candidates.add_gain(L)


# A threshold that moves by less than this share has not changed: a simulated one is no more exact.
THRESHOLD_TOLERANCE = 0.005


def _is_same_problem(goal: Goal, objective: Objective, before: Study, after: Study) -> bool:
    """Return whether retuning gave the threshold that was expected, and left the best window."""
    detector = after.threat.detector
    expected = objective.retuning.threshold(detector.observer.realised_gain)
    change = abs(expected / detector.threshold - 1)
    return change <= THRESHOLD_TOLERANCE and goal.window(before) == goal.window(after)
