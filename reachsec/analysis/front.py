"""`HiddenAttackAnalysis`: it checks its arguments, and hands the work on."""

from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from reachsec.analysis.redesign.designs import GainDesign, Tradeoff, designs, warn_of_zero_gain
from reachsec.base import checks
from reachsec.base.immutable import Memoised
from reachsec.base.labels import as_columns
from reachsec.base.types import Signals
from reachsec.design.search import least_gamma_observer
from reachsec.detectors.base import Detector
from reachsec.errors import ModelError
from reachsec.models.controller import ControlLaw
from reachsec.models.observer import LuenbergerObserver
from reachsec.models.plant import Plant
from reachsec.models.sensors import attacked_mask
from reachsec.sets.bounds import LMI_METHODS, METHODS
from reachsec.sets.ellipsoid import EllipsoidalBound
from reachsec.sets.reachable import ReachableSet
from reachsec.simulation.worst_case import WorstCase
from reachsec.threats import ranking, safety, witness
from reachsec.threats.levels import NOISE_SETS, Levels, as_tail
from reachsec.threats.study import ATTACK_KINDS, Study
from reachsec.threats.threat import Question, Threat

if TYPE_CHECKING:
    from reachsec.design.sdp import RedesignProblem
    from reachsec.sets.lmi import EllipsoidProblem


class HiddenAttackAnalysis(Memoised):
    """How far sensor attacks that a detector misses can push the error and the state.

    Nothing is built or solved until it is asked for, and results are cached.

    Throughout, `p` is the chance that one step's attack, and one step's noise, lie in their
    sets; None means ``1 - false_alarm_rate``. The bounds hold every trajectory from rest whose
    inputs always do. So `p` is not the chance that the error lies in a bound: for that, use
    `confidence_region`.

    Parameters
    ----------
    detector : Detector
        The detector, which brings its observer and plant.
    noise_set : {"ball", "covariance"}
        The p-probable set of the noise: the paper's ball, or the ellipsoid of its covariance,
        which does not depend on the units of the states.
    attack_mean, attack_covariance : array_like, optional
        The moments of ζ under attack, for p above ``1 - false_alarm_rate`` (Proposition 3).
        By default they are the attack-free ones, 0 and I.
    attacked_sensors : int, str or sequence of them, optional
        The sensors that the attacker holds, by index or label; all by default.
    controller : array_like or control.StateSpace, optional
        A gain K for ``u = -K x̂``, or a system from x̂ to u. By default u = 0.
    """

    def __init__(
        self,
        detector: Detector,
        *,
        noise_set: str = "ball",
        attack_mean: ArrayLike | None = None,
        attack_covariance: ArrayLike | None = None,
        attacked_sensors: Signals | None = None,
        controller: Any = None,
    ) -> None:
        plant = checks.as_instance(detector, "detector", Detector).observer.plant
        m = plant.noutputs
        mean = np.zeros(m) if attack_mean is None else checks.as_array(attack_mean, "attack_mean")
        mean = checks.as_vector(np.full(m, mean) if not mean.ndim else mean, "attack_mean", m)
        spread = 1.0 if attack_covariance is None else attack_covariance
        self._threat = Threat(
            detector,
            checks.as_choice(noise_set, "noise_set", NOISE_SETS),
            float(np.trace(checks.as_covariance(spread, "attack_covariance", m)) + mean @ mean),
            attacked_mask(plant, attacked_sensors),
            ControlLaw(plant, controller),
        )

    @property
    def detector(self) -> Detector:
        """The detector."""
        return self._threat.detector

    @property
    def observer(self) -> LuenbergerObserver:
        """The detector's observer."""
        return self.detector.observer

    @property
    def plant(self) -> Plant:
        """The observer's plant."""
        return self.observer.plant

    def levels(self, p: float | None = None) -> Levels:
        """Return the sizes of the sets in which one step's attack and noise lie.

        Parameters
        ----------
        p : float, optional
            The chance for one step's inputs.
        """
        return self._study(p).levels

    def ellipsoid(
        self,
        p: float | None = None,
        *,
        method: str = "lmi",
        solver: str | None = None,
        b: float | None = None,
        of: str = "error",
    ) -> EllipsoidalBound:
        """Return a verified ellipsoid around the reachable set.

        Parameters
        ----------
        p : float, optional
            The chance for one step's inputs, not for the error to lie in the ellipsoid.
        method : {"lmi", "paper", "minkowski"}
            ``"paper"`` is Theorem 1. ``"lmi"`` gives each input its own multiplier, and is
            never larger. ``"minkowski"`` weights each step too, and is never larger than that.
        solver : str, optional
            A PICOS solver for the SDP, such as ``"cvxopt"``. None takes the SDP's exact
            solution, which is far faster and works at any size.
        b : float, optional
            The LMI's decay rate, between the squared spectral radius and 1; the best by default.
        of : {"error", "state"}
            The estimation error, or the plant's state under the controller.

        Raises
        ------
        UnboundedSetError
            If the attacked dynamics are not stable.
        SolverError
            If no bound could be verified.
        """
        checks.as_choice(method, "method", METHODS)
        if method not in LMI_METHODS and not (solver is None and b is None):
            raise ModelError(f"solver and b belong to the methods {LMI_METHODS}, not {method!r}")
        solver = None if solver is None else _as_solver(solver)
        b = None if b is None else checks.as_number(b, "b")
        return self._study(p, of).ellipsoid(method, solver, b)

    def ellipsoid_problem(
        self, p: float | None = None, *, b: float, method: str = "lmi"
    ) -> "EllipsoidProblem":
        """Return the SDP of `ellipsoid` as a new, unsolved `picos.Problem`.

        Parameters
        ----------
        p, b
            As for `ellipsoid`.
        method : {"lmi", "paper"}
            As for `ellipsoid`.
        """
        checks.as_choice(method, "method", LMI_METHODS)
        bounds = self._study(p).bounds(method)
        return bounds.problem(method, checks.as_number(b, "b"))

    def reachable_set(self, p: float | None = None, *, of: str = "error") -> ReachableSet:
        """Return the reachable set itself, or an outer bound where its ``exact`` is False.

        Parameters
        ----------
        p, of
            As for `ellipsoid`.
        """
        return self._study(p, of).reachable_set

    def worst_case(
        self,
        direction: ArrayLike | str,
        p: float | None = None,
        *,
        steps: int | None = None,
        of: str = "error",
    ) -> WorstCase:
        """Return the attack and noise that reach furthest along a direction.

        In Case 1 the attack raises no alarm. It attains the support of an exact set; for an
        outer bound it is the best attack found, and the truth lies between the two.

        Parameters
        ----------
        direction : array_like or str
            A direction, or the label of a state.
        p, of
            As for `ellipsoid`.
        steps : int, optional
            The length of the attack; by default, enough for 99.98% of an endless one.
        """
        columns, _ = as_columns(direction, "direction", tuple(self.plant.state_labels))
        vector = checks.as_vector(columns, "direction", self.plant.nstates)
        steps = None if steps is None else checks.as_count(steps, "steps")
        return witness.worst_case(self._study(p, of), vector, steps)

    def confidence_region(
        self, p: float, *, attack: str = "zero_alarm", of: str = "error"
    ) -> EllipsoidalBound:
        """Return an ellipsoid that holds the error with probability at least p, at each time.

        The noise is Gaussian and unbounded here, and the system starts from rest.

        Parameters
        ----------
        p : float
            The probability.
        attack : {"zero_alarm", "moments"}
            The attacks covered: all that raise no alarm, or all that keep the mean of ``|ζ|²``
            at most that of `attack_mean` and `attack_covariance`, whatever alarms they raise.
        of : {"error", "state"}
            As for `ellipsoid`.
        """
        as_tail(p)
        return self._study(p, of).confidence_region(
            checks.as_choice(attack, "attack", ATTACK_KINDS)
        )

    def safety(
        self, limits: Any, p: float | None = None, *, of: str = "state"
    ) -> safety.SafetyReport:
        """Return the margin to each limit, and the attack that crosses any that can be crossed.

        Parameters
        ----------
        limits : dict or tuple
            ``{label: (low, high)}`` for states or outputs, with None for no limit on one side;
            or ``(H, h)`` for ``H x ≤ h``. They are deviations from the operating point.
        p, of
            As for `ellipsoid`.
        """
        return safety.safety(self._study(p, of), limits)

    def rank_sensors(
        self, p: float | None = None, *, executor: Executor | None = None, of: str = "error"
    ) -> ranking.SensorRanking:
        """Return how much protecting each attacked sensor would shrink the default ellipsoid.

        Parameters
        ----------
        p, of
            As for `ellipsoid`.
        executor : concurrent.futures.Executor, optional
            Where to compute the bounds.
        """
        return ranking.rank_sensors(self._study(p, of), executor)

    def redesign_gain(
        self,
        gamma: float,
        p: float | None = None,
        *,
        method: str = "lmi",
        refine: bool = True,
        solver: str = "cvxopt",
    ) -> GainDesign:
        """Return the observer gain with the least bound on the error that keeps gamma.

        The gain is stable, a local optimum, and never worse than the current one if that
        keeps gamma. A warning says so if gamma is loose enough for L = 0.

        Parameters
        ----------
        gamma : float
            The limit on the H-infinity gain from the noise (η, v) to the residual.
        p : float, optional
            As for `ellipsoid`.
        method : {"lmi", "paper"}
            The ellipsoid whose volume is minimised.
        refine : bool
            False stops at the SDP of Corollary 2, which is conservative and holds Σ fixed.
        solver : str
            The PICOS solver for that SDP.

        Raises
        ------
        InfeasibleError
            If no observer keeps gamma. The message gives the least feasible one.
        """
        gammas, study = [checks.as_positive(gamma, "gamma")], self._study(p)
        method = checks.as_choice(method, "method", LMI_METHODS)
        options = method, checks.as_flag(refine, "refine"), _as_solver(solver)
        found = self._once(
            ("design", *gammas, study.question, options),
            lambda: designs(study, gammas, options, None, self._for),
        )
        warn_of_zero_gain(found)
        return found[0]

    def redesign_problem(
        self, gamma: float, p: float | None = None, *, b: float, method: str = "lmi"
    ) -> "RedesignProblem":
        """Return the SDP of `redesign_gain` as a new, unsolved `picos.Problem`.

        Parameters
        ----------
        gamma, p, method
            As for `redesign_gain`.
        b : float
            As for `ellipsoid`.
        """
        from reachsec.design.sdp import RedesignProblem

        gamma, study = checks.as_positive(gamma, "gamma"), self._study(p)
        checks.as_choice(method, "method", LMI_METHODS)
        least_gamma_observer(study, gamma, needs_sdp=True)
        return RedesignProblem(study, gamma, b, method)

    def tradeoff(
        self, gammas: ArrayLike, p: float | None = None, *, executor: Executor | None = None
    ) -> Tradeoff:
        """Return the redesigns along gamma, which show what each bit of noise rejection costs.

        Parameters
        ----------
        gammas : array_like
            The limits to design for.
        p : float, optional
            As for `ellipsoid`.
        executor : concurrent.futures.Executor, optional
            Where to compute the designs.
        """
        values = checks.as_array(gammas, "gammas")
        if not values.size or values.squeeze().ndim > 1:
            raise ModelError(f"gammas must be a list of numbers, got the shape {values.shape}")
        levels = [checks.as_positive(gamma, "gammas") for gamma in values.ravel()]
        options = "lmi", True, "cvxopt"
        found = designs(self._study(p), levels, options, executor, self._for)
        warn_of_zero_gain(found)
        return Tradeoff(found)

    def _study(self, p: float | None, of: str = "error") -> Study:
        tail = self.detector.false_alarm_rate if p is None else as_tail(p)
        question = Question(checks.as_signal(of), tail)
        return self._once(question, lambda: Study(self._threat, question))

    def _for(self, study: Study) -> Self:
        return self._with(_threat=study.threat, _results={study.question: study})

    def __repr__(self) -> str:
        threat = self._threat
        return (
            f"<{type(self).__name__}: {type(self.detector).__name__}, "
            f"{threat.attacked.sum()} of {len(threat.attacked)} sensors attacked, "
            f"noise_set={threat.noise_set!r}, {'closed' if threat.law.is_closed else 'open'} loop>"
        )


def _as_solver(solver: Any) -> str:
    from reachsec.numerics.sdp import check_solver

    return check_solver(solver)
