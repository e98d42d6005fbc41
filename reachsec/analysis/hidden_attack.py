"""`HiddenAttackAnalysis`, the object that a user asks about attacks that a detector misses.

This module computes nothing. The constructor checks its arguments and gathers them in a `Threat`:
the loop, and what the attacker holds. Each method checks its own arguments, and finds the `Study`
that pairs this threat with a `Question`: the error or the state, at some probability. It then hands
that study to a function of `reachsec.threats` or `reachsec.design`, which trusts what it gets.

A study caches what has been computed for it, and the analysis caches its studies. So methods that
ask the same question share their work.
"""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from reachsec.base import alignment, checks, sizes
from reachsec.base.immutable import Immutable, cached, replaced
from reachsec.base.types import Interval, Signal, SignalKeys
from reachsec.design.alarm.design import AlarmDesign, design_alarm
from reachsec.design.gain import redesign
from reachsec.design.gain.redesign import GainDesign, Tradeoff
from reachsec.design.gain.search import SearchOptions
from reachsec.design.ranges import widest_ranges
from reachsec.design.sensors import SensorChoice, choose_sensors
from reachsec.detectors.detector import Detector
from reachsec.detectors.limit_alarm import LimitAlarm, as_alarms
from reachsec.errors import ModelError
from reachsec.models.attacked_sensors import attacked_mask, attacked_meter_mask, protection_costs
from reachsec.models.bounded_inputs import (
    actuator_attack,
    actuator_limits,
    set_point_input,
    set_point_keys,
)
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
from reachsec.threats.guarantees import note_on_model
from reachsec.threats.impact import ImpactCurve
from reachsec.threats.limits import LimitsLike, as_limits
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
from reachsec.threats.threat import Question, Threat
from reachsec.threats.threat_checks import check_threat, warn_of_undriven_inputs

if TYPE_CHECKING:
    from reachsec.design.gain.sdp import RedesignProblem
    from reachsec.sets.ellipsoids.problem import EllipsoidProblem


class HiddenAttackAnalysis(Immutable):
    """How far sensor attacks that a detector misses can push the error and the state.

    The constructor checks its arguments. Given a controller or a true plant, it also builds the
    loop and checks that it can run. No bound is computed until it is asked for. Ellipsoids,
    reachable sets and the gains that `redesign_gain` designs for volume are then cached.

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
        By default they are the attack-free ones, 0 and I. Under unmeasured disturbances the
        default mean is their worst steady offset.
    attacked_sensors : int, str or sequence of them, optional
        The sensors that the attacker holds, by index or label. The label of a measured disturbance
        stands for its meter. By default it holds every sensor and every meter.
    controller : Controller or array_like, optional
        A `Controller`, or a gain K for ``u = -K x̂``. A bare system is taken from x̂ to u. By
        default u = 0. `Controller.unknown` gives results that hold for every controller.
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
    set_points : dict, optional
        ``{label: (low, high)}`` for the set points that move, in any way within these ranges,
        before the attack and during it. Under `Controller.output_feedback`, or integral action on
        readings, the label is the reading's, and the range is absolute if the plant has an
        operating point. Under ``Controller(sys, references=)`` it is a reference's, and the range
        is a deviation.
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
        set_points: Mapping[str, Interval] | None = None,
    ) -> None:
        plant = checks.as_instance(detector, "detector", Detector).observer.plant
        attack_offset = _attack_offset(plant, attack_mean)
        attack_spread = _attack_spread(plant, attack_covariance)
        horizon = _as_horizon(horizon)
        law = ControlLaw(plant, controller, set_point_keys(set_points))
        declared_inputs = (
            *actuator_attack(plant, attacked_actuators),
            *set_point_input(plant, law, set_points),
        )
        self._threat = Threat(
            detector=detector,
            law=law,
            attacked=attacked_mask(plant, attacked_sensors),
            attacked_meters=attacked_meter_mask(plant, attacked_sensors),
            declared_inputs=declared_inputs,
            horizon=horizon,
            noise_set=checks.as_choice(noise_set, "noise_set", NOISE_SETS),
            attack_spread=attack_spread,
            attack_offset=attack_offset,
            true_plants=true_plants(plant, true_plant),
            alarms=as_alarms(alarms),
        )
        # In an analysis that a design returns, this is the study that the design ended with.
        self._inherited_study: Study | None = None
        check_threat(self._threat)
        warn_of_undriven_inputs(self._threat)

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
        has_lmi_options = solver is not None or b is not None
        if has_lmi_options and method not in LMI_METHODS:
            raise ModelError(f"solver and b belong to the methods {LMI_METHODS}, not {method!r}")
        if solver is not None:
            solver = _as_solver(solver)
        if b is not None:
            b = checks.as_number(b, "b")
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

        The attack raises no alarm, except in the paper's Case 2, where p is above
        ``1 - false_alarm_rate``. If the reachable set is exact, the attack attains its bound.
        Otherwise it comes close, and the true reach lies between the two.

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
        # With a risk the plant is already running, so a signal can deviate at sample 0.
        fewest_steps = 1 if risk is None else 0
        steps = self._as_steps(steps, least=fewest_steps)
        return witness.furthest_attack(study, row, steps)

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
        row = study.signal(signal)
        steps = self._as_steps(steps, least=0)
        return Envelope(study, row, steps)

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
        as_tail(p)  # refuses p=None, which `_study` would take for the default
        study = self._study(p, of)
        attack = checks.as_choice(attack, "attack", ATTACK_KINDS)
        return confidence_region(study, attack)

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
        """Return how much protecting each attacked sensor or meter shrinks the default ellipsoid.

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

        The meter of a disturbance counts as a sensor. The detector stays as it is.

        Parameters
        ----------
        limits, p, risk
            As for `safety`.
        costs : dict or array_like, optional
            The cost of protecting each attacked sensor by label, or of each sensor and then each
            meter in order. By default each costs 1, and one that cannot be protected costs inf.
        executor : concurrent.futures.Executor, optional
            Where to analyse the sets of sensors.

        Raises
        ------
        InfeasibleError
            If protecting all of them is not enough. The message says why.
        """
        study = self._study(p, "state", risk)
        checked_limits = as_limits(limits, study)
        sensor_costs = protection_costs(self.plant, self._threat.attacked_readings, costs)
        return choose_sensors(study, checked_limits, sensor_costs, executor, self._analysis_of)

    def design_alarm(
        self, limits: LimitsLike, *, risk: float, false_alarm_rate: float | None = None
    ) -> AlarmDesign[Self]:
        """Return a limit alarm on an estimate that the attacker cannot touch, and its verdict.

        Its observer runs the model on the commands and the protected meters, and is corrected by
        protected sensors alone. If the plant drifts where none of those looks, the observer also
        gets a small gain on the attacked sensors, which keeps it stable. That needs a horizon, for
        which the gain is chosen. The levels lie beyond what the disturbances and set points do to
        the estimate. A warning says so if they would ring in over 5% of the attack-free samples.

        Parameters
        ----------
        limits, risk
            As for `safety`.
        false_alarm_rate : float, optional
            Ask for the narrowest two-sided levels that keep to this rate on every true plant,
            whatever the verdict. The observer then reads those of the protected sensors that leave
            the least ratio of reach to room. By default the levels are the widest that make the
            limits safe, on the sides that need one. No rate can be asked for under
            `Controller.unknown`.

        Raises
        ------
        InfeasibleError
            If the noise, a disturbance, a set point or an attacked actuator leaves no room. The
            message says how much each takes.
        UnboundedSetError
            If the observer needs the attacked sensors, and there is no horizon.
        """
        study = self._state_study(risk)
        checked_limits = as_limits(limits, study)
        if false_alarm_rate is not None:
            false_alarm_rate = checks.as_share(false_alarm_rate, "false_alarm_rate")
        return design_alarm(study, checked_limits, false_alarm_rate, self._analysis_of)

    def design_ranges(
        self, limits: LimitsLike, *, risk: float
    ) -> dict[str, tuple[float | None, float | None]]:
        """Return the widest ranges within which no input at all crosses a limit.

        The product of their widths is as large as it can be. Each is symmetric about the operating
        point, except where a range that the plant already has cuts it short, or where uneven
        disturbances and set points need more on one side. A disturbance keeps its range, and has no
        entry. Pass them to the plant as ``input_range``. A warning says so if they would clip the
        attack-free loop.

        Parameters
        ----------
        limits, risk
            As for `safety`.

        Raises
        ------
        InfeasibleError
            If the noise, the disturbances or the set points leave no room. The message says which.
        """
        study = self._state_study(risk)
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
        study = self._state_study(risk)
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

        With `limits`, it minimises the largest ratio of reach to room, where a limit's room is its
        distance from the operating point. Without them, it minimises the volume of the bound on
        the error. The gain is stable and a local optimum. It is never worse than the current gain,
        if that keeps gamma, or than the design for volume. A warning says so if gamma is loose
        enough for L = 0.

        The search and the ellipsoids are for the linear model, without ranges, alarms or true
        plants. The reports of a design for limits are for the real loop. All of them allow for the
        disturbances, meters and set points. The detector is tuned again to its false alarm rate,
        but on a plant with ``disturbances`` a threshold that was given stays.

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
        gamma = checks.as_positive(gamma, "gamma")
        if limits is None:
            redesign.warn_of_ignored_true_plants(self._threat)
        error_study = self._model_study(p)
        options = _as_search_options(method, refine, solver)
        if limits is None:
            if risk is not None:
                raise ModelError("risk needs limits: the design for volume takes p")
            redesign.warn_of_ignored_calibration(self.detector)
            design = self._design_for_volume(error_study, gamma, options)
        elif options.refine:
            study = self._study(p, "state", risk)
            checked_limits = as_limits(limits, study)
            redesign.warn_of_ignored_calibration(self.detector)
            design = redesign.design_for_limits(
                study, error_study, checked_limits, gamma, options, self._analysis_of
            )
        else:
            raise ModelError("refine=False stops at the SDP for the volume, which takes no limits")
        redesign.warn_of_zero_gain([design])
        redesign.warn_of_false_alarms(self.detector, [design])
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
        gamma = checks.as_positive(gamma, "gamma")
        redesign.warn_of_ignored_true_plants(self._threat)
        error_study = self._model_study(p)
        checks.as_choice(method, "method", LMI_METHODS)
        return redesign.unsolved_sdp(error_study, gamma, b, method)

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
        checked_gammas = checks.as_numbers(gammas, "gammas", checks.as_positive)
        redesign.warn_of_ignored_true_plants(self._threat)
        error_study = self._model_study(p)
        redesign.warn_of_ignored_calibration(self.detector)
        designs = redesign.designs_for_volume(
            self._threat, error_study, checked_gammas, SearchOptions(), self._analysis_of, executor
        )
        redesign.warn_of_zero_gain(designs)
        redesign.warn_of_false_alarms(self.detector, designs)
        return Tradeoff(designs, note_on_model(self._threat))

    @cached
    def _design_for_volume(
        self, error_study: Study, gamma: float, options: SearchOptions
    ) -> GainDesign[Self]:
        """Return the design for one gamma. It is a method so that the analysis caches it."""
        (design,) = redesign.designs_for_volume(
            self._threat, error_study, [gamma], options, self._analysis_of
        )
        return design

    def _study(self, p: float | None, of: str = "error", risk: float | None = None) -> Study:
        """Check the arguments that make up a question, and return its study."""
        return self._study_of(self._as_question(p, of, risk))

    def _state_study(self, risk: float) -> Study:
        """Return the study of the plant's state, for a method that must be given a risk."""
        return self._study(None, "state", as_risk(risk))

    def _model_study(self, p: float | None) -> Study:
        """Return the study of the error in the linear model, on which gains are designed."""
        question = self._as_question(p, "error", None)
        if self._threat.linear is self._threat:
            return self._study_of(question)
        return self._linear_study_of(question)

    @cached
    def _study_of(self, question: Question) -> Study:
        inherited = self._inherited_study
        if inherited is not None and inherited.question == question:
            return inherited
        return Study(self._threat, question)

    @cached
    def _linear_study_of(self, question: Question) -> Study:
        # `Study.linear` will not do, as a true plant with other states has no study of the error.
        return Study(self._threat.linear, question)

    def _analysis_of(self, study: Study) -> Self:
        """Return the analysis of a study's threat, which reuses all that the study has computed."""
        return replaced(self, _threat=study.threat, _inherited_study=study)

    def _as_question(self, p: float | None, of: str, risk: float | None) -> Question:
        if p is not None and risk is not None:
            raise ModelError(
                "give p or risk, not both: risk is the chance that a signal is beyond its reach, "
                "and p the chance that one step's inputs lie in their sets"
            )
        if risk is not None:
            tail = as_risk(risk)
        elif p is not None:
            tail = as_tail(p)
        else:
            tail = self.detector.false_alarm_rate
        return Question(checks.as_signal(of), tail, is_risk=risk is not None)

    def _as_steps(self, steps: int | None, least: int) -> int | None:
        """Check that a number of steps, if one is given, lies between `least` and the horizon."""
        if steps is None:
            return None
        steps = checks.as_count(steps, "steps", least)
        horizon = self._threat.horizon
        if horizon is not None and steps > horizon:
            raise ModelError(f"steps={steps} is past the attack's length, horizon={horizon}")
        return steps

    def __repr__(self) -> str:
        threat = self._threat
        parts = [
            type(self.detector).__name__,
            f"{threat.attacked.sum()} of {len(threat.attacked)} sensors attacked",
        ]
        limits = actuator_limits(threat.bounded_inputs, self.plant.ninputs)
        if limits.any():
            parts.append(f"{np.count_nonzero(limits)} actuators attacked")
        parts.append(f"noise_set={threat.noise_set!r}")
        if threat.law.is_unknown:
            parts.append("any controller")
        else:
            parts.append("closed loop" if threat.law.is_closed else "open loop")
        if threat.horizon is not None:
            parts.append(f"horizon={threat.horizon}")
        counts = {
            "input range": int(self.plant.signals.ranged.sum()),
            "disturbance": int(self.plant.signals.is_disturbance.sum()),
            "attacked meter": int(threat.attacked_meters.sum()),
            "set point": len(threat.law.set_points),
            "true plant": len(threat.true_plants),
            "limit alarm": len(threat.alarms),
        }
        for noun, count in counts.items():
            if count == 1:
                parts.append(f"1 {noun}")
            elif count > 1:
                parts.append(f"{count} {noun}s")
        return f"<{type(self).__name__}: {', '.join(parts)}>"


def _attack_offset(plant: Plant, attack_mean: ArrayLike | None) -> float | None:
    """Check the mean of ζ under attack, and return its squared length, or None if none is given."""
    if attack_mean is None:
        return None
    sensors = plant.axes.outputs
    mean = checks.as_array(alignment.aligned(attack_mean, "attack_mean", sensors), "attack_mean")
    if mean.ndim == 0:
        mean = np.full(plant.noutputs, mean)
    mean = alignment.vector(mean, "attack_mean", sensors)
    return float(mean @ mean)


def _attack_spread(plant: Plant, attack_covariance: ArrayLike | None) -> float:
    """Check the covariance of ζ under attack, and return its trace."""
    if attack_covariance is None:
        attack_covariance = 1.0
    covariance = alignment.covariance(attack_covariance, "attack_covariance", plant.axes.outputs)
    return float(np.trace(covariance))


def _as_horizon(horizon: int | None) -> int | None:
    if horizon is None:
        return None
    horizon = checks.as_count(horizon, "horizon")
    sizes.within(horizon, sizes.HORIZON, "horizon", "use a longer sample time, or no horizon")
    return horizon


def _as_search_options(method: str, refine: bool, solver: str) -> SearchOptions:
    return SearchOptions(
        method=checks.as_choice(method, "method", LMI_METHODS),
        refine=checks.as_flag(refine, "refine"),
        solver=_as_solver(solver),
    )


def _as_solver(solver: Any) -> str:
    # This imports PICOS, which is slow, so it waits until a call names a solver.
    from reachsec.numerics.sdp import check_solver

    return check_solver(solver)
