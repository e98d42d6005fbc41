"""`HiddenAttackAnalysis`: it checks its arguments, and hands the work on."""

import contextlib
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from reachsec.base import alignment, checks, sizes
from reachsec.base.immutable import Immutable, once, replaced
from reachsec.base.types import Signal, SignalKeys
from reachsec.design import sensors
from reachsec.design.alarm import AlarmDesign, model_rate, narrowest, widest, with_alarm
from reachsec.design.gain import redesign
from reachsec.design.gain.goals import LeastVolume, MostRoom
from reachsec.design.gain.results import GainDesign, Tradeoff
from reachsec.design.gain.search import Request, least_gamma_observer
from reachsec.design.ranges import widest_ranges
from reachsec.design.sensors import SensorChoice
from reachsec.detectors.detector import Detector
from reachsec.detectors.limit_alarm import LimitAlarm, as_alarms
from reachsec.errors import ModelError, SolverError, UnboundedSetError, warn
from reachsec.models.channels import actuator_limits, attacked_mask, protection_costs
from reachsec.models.control_law import ControlLaw
from reachsec.models.controller import ControllerLike
from reachsec.models.observer import LuenbergerObserver
from reachsec.models.plant import Plant
from reachsec.models.true_plant import true_plants
from reachsec.sets.ellipsoids.ellipsoid import EllipsoidalBound
from reachsec.sets.ellipsoids.outer import LMI_METHODS, METHODS
from reachsec.sets.reachable_set import ReachableSet
from reachsec.simulation.worst_case import WorstCase
from reachsec.threats import ranking, witness
from reachsec.threats.envelope import Envelope
from reachsec.threats.impact import ImpactCurve
from reachsec.threats.limits import Limit, LimitsLike, as_limits
from reachsec.threats.probability import NOISE_SETS, Levels, as_risk, as_tail
from reachsec.threats.reachable_sets import (
    ATTACK_KINDS,
    confidence_region,
    ellipsoid_bounds,
    outer_bound,
    reachable_set,
)
from reachsec.threats.safety import SafetyReport
from reachsec.threats.study import Study
from reachsec.threats.threat import Question, Threat, vet

if TYPE_CHECKING:
    from reachsec.design.gain.sdp import RedesignProblem
    from reachsec.sets.ellipsoids.problem import EllipsoidProblem


class HiddenAttackAnalysis(Immutable):
    """How far sensor attacks that a detector misses can push the error and the state.

    Nothing is built or solved until it is asked for, and results are cached.

    A question takes one of two probabilities. `risk` is for decisions: it is the chance that, at
    one sample of an attack on the running plant, a signal is beyond its reach with no alarm so
    far. `p` is the paper's: the chance that one step's attack, and one step's noise, lie in their
    sets, with None for ``1 - false_alarm_rate``. Its bounds hold every trajectory from rest whose
    inputs always do, so `p` is not the chance that a signal lies in a bound.

    Parameters
    ----------
    detector : Detector
        The detector, which brings its observer and plant.
    noise_set : {"ball", "covariance", "none"}
        The p-probable set of the noise: the paper's ball; the ellipsoid of its covariance, which
        does not depend on the units of the states; or no noise, which leaves the attack alone.
    attack_mean, attack_covariance : array_like, optional
        The moments of ζ under attack, for p above ``1 - false_alarm_rate`` (Proposition 3).
        By default they are the attack-free ones, 0 and I.
    attacked_sensors : int, str or sequence of them, optional
        The sensors that the attacker holds, by index or label; all by default.
    controller : Controller or array_like, optional
        A `Controller`, or a gain K for ``u = -K x̂``. A bare system is taken from x̂ to u. By
        default u = 0.
    horizon : int, optional
        The length of the attack: every result covers its samples 0 to `horizon`. By default it
        has no end, which needs the attacked dynamics to be stable.
    attacked_actuators : dict, optional
        ``{input: limit}``: the attacker adds up to that much to what the plant gets. For an
        attack on actuators alone, pass ``attacked_sensors=[]`` too.
    true_plant : Plant or sequence of them, optional
        What runs in the loop while the observer keeps its model. Its inputs and outputs are matched
        by label, and its states may differ. With several, a result is the worst over them.
    alarms : LimitAlarm or sequence of them
        Limit alarms, which a hidden attack must not raise either.
    """

    def __init__(
        self,
        detector: Detector,
        *,
        noise_set: str = "ball",
        attack_mean: ArrayLike | None = None,
        attack_covariance: ArrayLike | None = None,
        attacked_sensors: SignalKeys | None = None,
        controller: ControllerLike = None,
        horizon: int | None = None,
        attacked_actuators: Mapping[Signal, float] | None = None,
        true_plant: Plant | Sequence[Plant] | None = None,
        alarms: LimitAlarm | Sequence[LimitAlarm] = (),
    ) -> None:
        plant = checks.as_instance(detector, "detector", Detector).observer.plant
        sensors = plant.axes.outputs
        mean = (
            0.0 if attack_mean is None else alignment.aligned(attack_mean, "attack_mean", sensors)
        )
        mean = checks.as_array(mean, "attack_mean")
        mean = alignment.vector(
            mean if mean.ndim else np.full(plant.noutputs, mean), "attack_mean", sensors
        )
        spread = 1.0 if attack_covariance is None else attack_covariance
        spread = alignment.covariance(spread, "attack_covariance", sensors)
        if horizon is not None:
            horizon = checks.as_count(horizon, "horizon")
            sizes.within(
                horizon, sizes.HORIZON, "horizon", "use a longer sample time, or no horizon"
            )
        self._threat = Threat(
            detector,
            ControlLaw(plant, controller),
            attacked_mask(plant, attacked_sensors),
            actuator_limits(plant, attacked_actuators),
            horizon,
            checks.as_choice(noise_set, "noise_set", NOISE_SETS),
            float(np.trace(spread) + mean @ mean),
            true_plants(plant, true_plant),
            as_alarms(alarms),
        )
        vet(self._threat)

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
        return self._study(p, "state").levels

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
            The LMI's decay rate, between the squared spectral radius and 1, or with a horizon any
            positive number; the best by default.
        of : {"error", "state"}
            The estimation error, or the plant's state under the controller.

        Raises
        ------
        UnboundedSetError
            If there is no horizon, and the attacked dynamics are not stable.
        SolverError
            If no bound could be verified.
        """
        checks.as_choice(method, "method", METHODS)
        if method not in LMI_METHODS and not (solver is None and b is None):
            raise ModelError(f"solver and b belong to the methods {LMI_METHODS}, not {method!r}")
        solver = None if solver is None else _as_solver(solver)
        b = None if b is None else checks.as_number(b, "b")
        return outer_bound(self._study(p, of), method, solver, b)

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
        bounds = ellipsoid_bounds(self._study(p), method)
        return bounds.problem(method, checks.as_number(b, "b"))

    def reachable_set(self, p: float | None = None, *, of: str = "error") -> ReachableSet:
        """Return the reachable set itself, or an outer bound where its ``exact`` is False.

        Parameters
        ----------
        p, of
            As for `ellipsoid`.
        """
        return reachable_set(self._study(p, of))

    def worst_case(
        self,
        direction: ArrayLike | str,
        p: float | None = None,
        *,
        steps: int | None = None,
        of: str = "error",
        risk: float | None = None,
    ) -> WorstCase:
        """Return the attack and noise that take a signal furthest.

        It raises no alarm, but in Case 2. It attains the bound of an exact set, and comes close
        to any other: the truth lies between the two.

        Parameters
        ----------
        direction : array_like or str
            Weights on the states, or the label of a state, output or input.
        p, of
            As for `ellipsoid`. Pass ``of="state"`` for the plant's own signals.
        steps : int, optional
            The length of the attack. By default it is the one that reaches furthest within the
            horizon, or enough for 99.98% of an endless one.
        risk : float, optional
            In place of `p`. The result then has the start and the noise that help the attack
            most, among those as likely as the risk.
        """
        study = self._study(p, of, risk)
        row = study.aim(direction, "direction")
        steps = self._as_steps(steps, least=int(risk is None))
        return witness.furthest(study, row, steps)

    def envelope(
        self,
        signal: Signal | ArrayLike,
        p: float | None = None,
        *,
        risk: float | None = None,
        steps: int | None = None,
        of: str = "state",
    ) -> Envelope:
        """Return how far a signal can deviate at each sample since the attack began.

        Parameters
        ----------
        signal : str, int or array_like
            The label of a state, output or input, the index of a state, or weights on the states.
        p, risk, of
            As for `safety`.
        steps : int, optional
            The last sample: by default the horizon, or late enough for the reach to settle.
        """
        study = self._study(p, of, risk)
        return Envelope(study, study.signal(signal), self._as_steps(steps, least=0))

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
        return confidence_region(
            self._study(p, of), checks.as_choice(attack, "attack", ATTACK_KINDS)
        )

    def safety(
        self,
        limits: LimitsLike,
        p: float | None = None,
        *,
        of: str = "state",
        risk: float | None = None,
    ) -> SafetyReport:
        """Return the verdict on each limit: safe, or if not, how soon and by what attack.

        Parameters
        ----------
        limits : dict or tuple
            ``{label: (low, high)}`` for states, true outputs and inputs, with None for no limit
            on one side; or ``(H, h)`` for ``H x ≤ h``. They are absolute if the plant has an
            operating point, and deviations otherwise.
        p, of
            As for `ellipsoid`.
        risk : float, optional
            In place of `p`: the chance, for each limit and sample, that the signal is beyond its
            reach with no alarm so far. Over M samples the chance is at most M times that.
        """
        study = self._study(p, of, risk)
        return SafetyReport(study, as_limits(limits, study))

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

    def choose_sensors(
        self,
        limits: LimitsLike,
        p: float | None = None,
        *,
        risk: float | None = None,
        costs: Mapping[Signal, float] | ArrayLike | None = None,
        executor: Executor | None = None,
    ) -> SensorChoice[Self]:
        """Return the cheapest of the attacked sensors to protect, so that every limit is safe.

        Parameters
        ----------
        limits, p, risk
            As for `safety`.
        costs : dict or array_like, optional
            The cost of protecting each attacked sensor by label, or of each sensor in order.
            By default each costs 1, and one that cannot be protected costs inf.
        executor : concurrent.futures.Executor, optional
            Where to analyse the sets of sensors.

        Raises
        ------
        InfeasibleError
            If protecting all of them is not enough. The message says why.
        """
        study = self._study(p, "state", risk)
        asked = as_limits(limits, study)
        prices = protection_costs(self.plant, self._threat.attacked, costs)
        chosen, is_proved, analysed = sensors.cheapest_sensors(study, asked, prices, executor)
        labels, guarded = self.plant.output_labels, sensors.protecting(study, chosen)
        return SensorChoice(
            tuple(labels[i] for i in chosen),
            tuple(prices[chosen].tolist()),
            is_proved,
            analysed,
            self._for(guarded),
            SafetyReport(guarded, asked),
        )

    def design_alarm(
        self, limits: LimitsLike, *, risk: float, false_alarm_rate: float | None = None
    ) -> AlarmDesign[Self]:
        """Return a limit alarm on an estimate that the attacker cannot touch, and its verdict.

        Its observer runs the model on the commands, and is corrected by protected sensors alone.

        Parameters
        ----------
        limits, risk
            As for `safety`.
        false_alarm_rate : float, optional
            Ask for the narrowest two-sided levels that keep to this rate, whatever the verdict. By
            default they are the widest that make the limits safe, on the sides that need one.

        Raises
        ------
        InfeasibleError
            If the noise or an attacked actuator leaves no room. The message says which.
        """
        study = guarded = self._study(None, "state", as_risk(risk))
        asked, alarm = as_limits(limits, study), None
        before = report = SafetyReport(study, asked)
        if false_alarm_rate is not None:
            alarm = narrowest(study, asked, checks.as_share(false_alarm_rate, "false_alarm_rate"))
            report = SafetyReport(guarded := with_alarm(study, alarm), asked)
        elif not before.safe:
            guarded, report = widest(study, asked, before)
            alarm = guarded.threat.alarms[-1]
        rate = model_rate(study, alarm) if alarm else 0.0
        return AlarmDesign(alarm, rate, self._for(guarded), report, before, asked)

    def design_ranges(
        self, limits: LimitsLike, *, risk: float
    ) -> dict[str, tuple[float | None, float | None]]:
        """Return the widest ranges within which no input at all crosses a limit.

        They are even about the operating point, but for any range that the plant has, and their
        product is greatest. Pass them as ``input_range``. A warning says so if they would clip
        the attack-free loop.

        Parameters
        ----------
        limits, risk
            As for `safety`.

        Raises
        ------
        InfeasibleError
            If the noise alone crosses a limit.
        """
        study = self._study(None, "state", as_risk(risk))
        return widest_ranges(study, as_limits(limits, study, by_sensors=False))

    def impact_curve(
        self,
        signal: Signal | ArrayLike,
        false_alarm_rates: ArrayLike,
        *,
        risk: float,
        executor: Executor | None = None,
    ) -> ImpactCurve:
        """Return a signal's reach with the detector tuned to each of some false alarm rates.

        Parameters
        ----------
        signal, risk
            As for `envelope`.
        false_alarm_rates : array_like
            The rates to tune to.
        executor : concurrent.futures.Executor, optional
            Where to tune and bound.
        """
        study = self._study(None, "state", as_risk(risk))
        rates = checks.as_numbers(false_alarm_rates, "false_alarm_rates", checks.as_share)
        return ImpactCurve(study, study.signal(signal), rates, executor)

    def redesign_gain(
        self,
        gamma: float,
        p: float | None = None,
        *,
        method: str = "lmi",
        refine: bool = True,
        solver: str = "cvxopt",
        limits: LimitsLike | None = None,
        risk: float | None = None,
    ) -> GainDesign[Self]:
        """Return the observer gain that keeps gamma and leaves an attacker the least.

        With `limits`, that is the largest ratio of reach to room over them. Without, it is the
        volume of the bound on the error. The gain is stable, a local optimum, and never worse
        than the current one if that keeps gamma, or than the design for volume. A warning says
        so if gamma is loose enough for L = 0.

        The search and the ellipsoids are for the linear model, without ranges, alarms or true
        plants. The reports of a design for limits are for the real loop.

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
        limits, risk
            As for `safety`.

        Raises
        ------
        InfeasibleError
            If no observer keeps gamma. The message gives the least feasible one.
        """
        gamma, study = checks.as_positive(gamma, "gamma"), self._on_the_model(p, limits is None)
        method = checks.as_choice(method, "method", LMI_METHODS)
        request = Request(
            LeastVolume(method), checks.as_flag(refine, "refine"), method, _as_solver(solver)
        )
        if limits is None:
            if risk is not None:
                raise ModelError("risk needs limits: the design for volume takes p")
            study, key = redesign.judged_by_the_model(study), (gamma, study.question, *request[1:])
            (design,) = once(self, key, lambda: self._designs(study, [gamma], request))
        elif request.refine:
            asked = self._study(p, "state", risk)
            given, study = as_limits(limits, asked), redesign.judged_by_the_model(study)
            design = self._for_limits(study, asked.question, given, gamma, request)
        else:
            raise ModelError("refine=False stops at the SDP for the volume, which takes no limits")
        _warn_of_zero_gain((design,))
        return design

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
        from reachsec.design.gain.sdp import RedesignProblem

        gamma, study = checks.as_positive(gamma, "gamma"), self._on_the_model(p)
        checks.as_choice(method, "method", LMI_METHODS)
        if study.threat.attacked.all():
            study.require_bounded()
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
        levels = checks.as_numbers(gammas, "gammas", checks.as_positive)
        found = self._designs(
            redesign.judged_by_the_model(self._on_the_model(p)),
            levels,
            Request(LeastVolume("lmi")),
            executor,
        )
        _warn_of_zero_gain(found)
        return Tradeoff(found)

    def _designs(
        self, study: Study, gammas: list[float], request: Request, executor: Executor | None = None
    ) -> tuple[GainDesign, ...]:
        found = redesign.least_volumes(study, gammas, request, executor)
        previous = _bound_if_any(study, request)
        return tuple(
            GainDesign(
                self._for(self._real(best)), gamma, outer_bound(best, request.method), previous
            )
            for gamma, best in zip(gammas, found, strict=True)
        )

    def _for_limits(
        self,
        of_error: Study,
        question: Question,
        limits: Sequence[Limit],
        gamma: float,
        request: Request,
    ) -> GainDesign[Self]:
        linear, before = Study(of_error.threat, question), None
        goal = MostRoom(
            limits if self._threat.linear is self._threat else tuple(x.on(linear) for x in limits)
        )
        best = self._real(redesign.most_room(linear, of_error, gamma, goal, request))
        vet(best.threat)
        report, current = SafetyReport(best, limits), self._real(linear)
        with contextlib.suppress(SolverError):
            before = SafetyReport(current, limits)
            if self.observer.hinf_norm <= gamma and before.ratios.max() < report.ratios.max():
                best, report = current, before
        return GainDesign(
            self._for(best),
            gamma,
            _bound_if_any(Study(best.threat.linear, of_error.question), request),  # type: ignore[arg-type]
            _bound_if_any(of_error, request),
            report,
            before,
        )

    def _on_the_model(self, p: float | None, warns: bool = True) -> Study:
        """The study of the error in the linear model, on which gains are designed."""
        if warns and self._threat.true_plants:
            warn(
                "the design for volume and its ellipsoids are for the model, and leave out "
                "true_plant; ask the design's analysis, or pass limits= for a report on the "
                "real loop"
            )
        return self._study(p, threat=self._threat.linear)

    def _real(self, study: Study) -> Study:
        """A study of the linear model, as one of this analysis's loop."""
        if self._threat.linear is self._threat:
            return study
        question = study.question._replace(of="state")
        return Study(replaced(self._threat, detector=study.threat.detector), question)

    def _study(
        self,
        p: float | None,
        of: str = "error",
        risk: float | None = None,
        threat: Threat | None = None,
    ) -> Study:
        if risk is None:
            tail = self.detector.false_alarm_rate if p is None else as_tail(p)
        elif p is None:
            tail = as_risk(risk)
        else:
            raise ModelError(
                "give p or risk, not both: risk is the chance that a signal is beyond its reach, "
                "and p the chance that one step's inputs lie in their sets"
            )
        question = Question(checks.as_signal(of), tail, risk is not None)
        if threat not in (None, self._threat):
            return once(self, ("linear", question), lambda: Study(self._threat.linear, question))
        return once(self, question, lambda: Study(self._threat, question))

    def _as_steps(self, steps: int | None, least: int) -> int | None:
        if steps is None:
            return None
        steps, horizon = checks.as_count(steps, "steps", least), self._threat.horizon
        if horizon is not None and steps > horizon:
            raise ModelError(f"steps={steps} is past the attack's length, horizon={horizon}")
        return steps

    def _for(self, study: Study) -> Self:
        twin = replaced(self, _threat=study.threat)
        once(twin, study.question, lambda: study)
        return twin

    def __repr__(self) -> str:
        threat = self._threat
        parts = [
            type(self.detector).__name__,
            f"{threat.attacked.sum()} of {len(threat.attacked)} sensors attacked",
            *[f"{np.count_nonzero(threat.actuators)} actuators attacked"]
            * bool(threat.actuators.any()),
            f"noise_set={threat.noise_set!r}",
            f"{'closed' if threat.law.is_closed else 'open'} loop",
            *[f"horizon={threat.horizon}"] * bool(threat.horizon),
            *(
                f"{count} {noun}{'s' * (count > 1)}"
                for noun, count in (
                    ("input range", int(self.plant.signals.ranged.sum())),
                    ("true plant", len(threat.true_plants)),
                    ("limit alarm", len(threat.alarms)),
                )
                if count
            ),
        ]
        return f"<{type(self).__name__}: {', '.join(parts)}>"


def _bound_if_any(study: Study, request: Request) -> EllipsoidalBound | None:
    with contextlib.suppress(UnboundedSetError, SolverError):
        return outer_bound(study, request.method)
    return None


def _warn_of_zero_gain(found: tuple[GainDesign, ...]) -> None:
    if gammas := [design.gamma for design in found if not design.gain.any()]:
        warn(
            f"gamma={min(gammas):g} admits L = 0, which is then the best gain, but such an "
            "observer ignores its sensors; choose a smaller gamma"
        )


def _as_solver(solver: Any) -> str:
    from reachsec.numerics.sdp import check_solver

    return check_solver(solver)
