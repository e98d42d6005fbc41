"""The goal of a design for limits: the least value of the largest ratio of reach to room.

A limit's *room* is its distance from the operating point, and its *reach* is how far a hidden
attack can take its signal. The optimiser needs a smooth function of the gain L, so it gets

    f(L) = τ log Σᵢ exp(log(reachᵢ / roomᵢ) / τ),

which tends to the logarithm of the largest ratio as the *smoothing* τ is lowered.

A reach is a maximum over attacks. So its derivative is that of the Lagrangian at the best attack,
with that attack held fixed (Danskin's theorem). The gain enters in these ways:

- through the correction L r of the estimate. That gives the sum, over the samples, of the adjoint
  state times the residual that the attack forges;
- through the residual covariance Σ that scales the attack;
- with an unmeasured disturbance, through the threshold (see `retuning`);
- at a risk, through the loop's first state: its covariance, and what the disturbances and set
  points have left in it.

Arrays over time are by *lag*: row j is for the sample j steps before the signal is measured.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.special

from reachsec.base.types import Array
from reachsec.design.gain.objective import Objective, Point
from reachsec.design.gain.retuning import RetunedAttack, Retuning
from reachsec.design.gain.steady_state import SteadyState
from reachsec.errors import UnboundedSetError
from reachsec.models.loop import Loop
from reachsec.models.service import past_in_service
from reachsec.models.signals import Row
from reachsec.numerics.matrices import symmetric
from reachsec.numerics.scan import linear_scan
from reachsec.sets.inputs import norms
from reachsec.sets.output_injection import stabilising_gain
from reachsec.sets.support.adjoint import adjoints, dual_bound
from reachsec.sets.support.reach import SHORTFALL, Reach
from reachsec.sets.support.reweighting import Solution, maximiser
from reachsec.sets.support.searched import longest_search
from reachsec.sets.system import GAUSSIAN, DrivenSystem, trajectory
from reachsec.threats.attacked_loop import ATTACK, AttackedLoop, GaussianNoise
from reachsec.threats.limits import Limit
from reachsec.threats.safety import SafetyReport
from reachsec.threats.study import Study


class LeastLimitRatio(NamedTuple):
    """The `Goal` of making the largest ratio of reach to room, over some limits, least."""

    limits: Sequence[Limit]

    def score(self, study: Study) -> tuple[float, ...]:
        """Return the largest verified ratio, and refuse one that is infinite."""
        report = SafetyReport(study, self.limits)
        ratio, label = max(zip(report.ratios, report.labels, strict=True))
        if ratio == math.inf:
            raise UnboundedSetError(
                f"the reach towards {label} is infinite for every gain; give the analysis a "
                "horizon="
            )
        return (ratio,)

    def objective(self, study: Study) -> Objective:
        """Return the smoothed logarithm of the largest ratio, as a function of the gain."""
        return RoomObjective(study, self.limits)

    def window(self, study: Study) -> int:
        """Return 1. A reach allows for all of the detector's windows, so none is chosen."""
        return 1


class _LoopAtGain(NamedTuple):
    """The loop at one gain, in the forms that a reach and its derivatives need.

    Attributes
    ----------
    steady
        The attack-free steady state.
    whole
        The whole loop, to which the covariance of the first state refers.
    attacked
        The loop under attack.
    system, K
        Its driven system. With protected sensors, this is stabilised by the output injection K,
        of (states, protected sensors). Otherwise K is None.
    retuned
        The attack's set at this gain's threshold.
    """

    steady: SteadyState
    whole: Loop
    attacked: AttackedLoop
    system: DrivenSystem
    K: Array | None
    retuned: RetunedAttack


class _LogRatio(NamedTuple):
    """One limit's log(reach / room), with its gradient and curvature as in a `Point`."""

    value: float
    gradient: Array
    curvature: Array


# The smoothing τ, in units of the log ratio, starts at the first and falls as far as the second.
FIRST_SMOOTHING = 0.03
LEAST_SMOOTHING = 2e-5
# With protected sensors, the best attack is searched for until its relative duality gap is this.
SEARCH_GAP = 1e-4
# That search is slower if the detector has memory, so it then stops sooner.
SEARCH_GAP_WITH_MEMORY = 1e-3
# An early stage of the optimiser is content with a duality gap of this share of its own accuracy.
SEARCH_GAP_SHARE = 0.02
# An endless attack is cut off after this many multiplications for each limit.
MAX_MULTIPLICATIONS = 3e9
# A few limits depend on few directions of a gain. This much curvature, in units of the error's
# spread, keeps a step from running off along the others, to where nothing can be verified.
DAMPING = 1e-4


class RoomObjective(Objective):
    """The function f(L) of the module's docstring, for a study of the linear model's state.

    Each evaluation starts its searches from the solutions of the last, so the value depends a
    little on the order of the calls.
    """

    def __init__(self, study: Study, limits: Sequence[Limit]) -> None:
        super().__init__(Retuning(study, study.sets.attack))
        self._threat = study.threat
        self._sets = study.sets
        self._limits = _tighter_sides(limits) if self._threat.is_symmetric else limits
        self._rows = [limit.outward_row for limit in self._limits]
        self._smoothing = FIRST_SMOOTHING

        attack = self._sets.attack
        is_isotropic = attack is not None and attack.is_isotropic
        self._symmetry = "norm" if is_isotropic else self._threat.detector.quiet_symmetry

        system = study.dynamics.system
        affordable_steps = int(MAX_MULTIPLICATIONS / study.loop.size**2)
        most_steps = min(affordable_steps, longest_search(system))
        reaches = study.reaches(self._rows)
        self._attack_lengths = [_attack_length(reach, most_steps) for reach in reaches]

        # A search for multipliers stops short, by a share that differs from one gain to the next.
        is_searched = any(reach.system.constraint is not None for reach in reaches)
        self.precision = 2 * SEARCH_GAP if is_searched else 5 * LEAST_SMOOTHING
        is_memoryless = all(bounded.is_memoryless for bounded in system.inputs.values())
        self._least_search_gap = SEARCH_GAP if is_memoryless else SEARCH_GAP_WITH_MEMORY
        self._search_gap = self._least_search_gap

        # What the last evaluation leaves as a start for the next. Attacks are by index of limit.
        self._last_attacks: dict[int, Solution] = {}
        self._last_injection: Array | None = None

    def set_accuracy(self, accuracy: float) -> bool:
        """Match the smoothing and the searches to an accuracy, and return whether f changed."""
        smoothing = max(accuracy, LEAST_SMOOTHING)
        search_gap = max(self._least_search_gap, accuracy * SEARCH_GAP_SHARE)
        changes_maximum = len(self._limits) > 1 and smoothing != self._smoothing
        changes_searches = bool(self._last_attacks) and search_gap != self._search_gap
        self._smoothing = smoothing
        self._search_gap = search_gap
        return changes_maximum or changes_searches

    def _evaluate(self, steady: SteadyState) -> Point | None:
        loop = self._loop_at(steady)
        functionals = loop.attacked.functionals(loop.attacked.of_rows(self._rows))
        log_ratios = []
        for index, (limit, functional) in enumerate(zip(self._limits, functionals, strict=True)):
            attack = self._best_attack(index, loop.system, functional)
            if attack.bound > 0:
                gradient, curvature = _reach_derivatives(
                    loop, self._rows[index], functional, attack, self._symmetry
                )
                value = np.log(attack.bound / limit.room)
                log_ratios.append(
                    _LogRatio(value, gradient / attack.bound, curvature / attack.bound)
                )
        if not log_ratios:
            return None
        return self._smooth_maximum(log_ratios, steady)

    def _loop_at(self, steady: SteadyState) -> _LoopAtGain:
        threat = self._threat
        whole = Loop(self.model, steady.L, threat.law, threat.bounded_inputs)
        retuned = self.retuning.attack_at(steady, self._symmetry == "norm")
        noise = self._sets.noise
        if isinstance(noise, GaussianNoise):
            noise = noise._replace(start=whole.running_start, past=past_in_service(whole))
        sets = self._sets._replace(attack=retuned.attack, noise=noise)
        # As in `Threat.state_loop`: with no controller, no attack should be seen to reach x.
        state_loop = whole if threat.law.is_closed else whole.changed(holds_plant_state=True)
        attacked = AttackedLoop(state_loop, whole, steady.root, threat.attacked, sets, "state")
        if attacked.system.constraint is None:
            return _LoopAtGain(steady, whole, attacked, attacked.system, None, retuned)
        system = self._stabilised(attacked.system)
        return _LoopAtGain(steady, whole, attacked, system, self._last_injection, retuned)

    def _stabilised(self, system: DrivenSystem) -> DrivenSystem:
        """Return a constrained system under a stabilising output injection, and keep its gain."""
        # Every injection that is stable gives the same reach, so the last one may still serve.
        if self._last_injection is not None:
            injected = system.with_output_injection(self._last_injection)
            if not injected.instability:
                return injected
        self._last_injection = stabilising_gain(system)
        return system.with_output_injection(self._last_injection)

    def _best_attack(self, index: int, system: DrivenSystem, functional: Array) -> Solution:
        """Return the inputs that take the signal of the limit with this index furthest."""
        steps = self._attack_lengths[index]
        if system.starts and system.constraint is None:
            # What the first state adds dies away, so the peak need not be at the last sample.
            steps = int(dual_bound(system, functional, steps).bounds.argmax())
        last_attack = self._last_attacks.get(index)
        attack = maximiser(system, functional, steps, gap=self._search_gap, near=last_attack)
        if attack.multipliers is not None and attack.value > 0:
            self._last_attacks[index] = attack
        return attack

    def _smooth_maximum(self, log_ratios: list[_LogRatio], steady: SteadyState) -> Point:
        """Return the log-sum-exp of the limits' log ratios, with its derivatives."""
        values = np.array([ratio.value for ratio in log_ratios])
        gradients = np.array([ratio.gradient for ratio in log_ratios])
        curvatures = np.array([ratio.curvature for ratio in log_ratios])

        scaled_values = values / self._smoothing
        weights = scipy.special.softmax(scaled_values)
        value = self._smoothing * scipy.special.logsumexp(scaled_values)
        gradient = np.tensordot(weights, gradients, 1)
        # The log-sum-exp adds to the Hessian the weighted covariance of the gradients, over τ.
        deviations = (gradients - gradient).reshape(len(values), -1)
        hessian_factor = deviations * np.sqrt(weights / self._smoothing)[:, None]

        variances = steady.P.diagonal()
        damping = DAMPING / np.where(variances > 0, variances, np.inf)
        curvature = np.tensordot(weights, curvatures, 1) + np.diag(damping)
        return Point(steady.L, float(value), gradient, curvature, steady.covariance, hessian_factor)


def _tighter_sides(limits: Sequence[Limit]) -> list[Limit]:
    """Return for each signal its limit with less room, for a loop where both have one reach."""
    by_signal = {}
    for limit in sorted(limits, key=lambda limit: -limit.room):
        by_signal[id(limit.row)] = limit  # the two sides of a signal share their row
    return list(by_signal.values())


def _attack_length(reach: Reach, most_steps: int) -> int:
    """Return the number of steps that an attack needs to come near a reach at the current gain."""
    if reach.is_exact or reach.peak.sample is None:
        if reach.horizon:
            return min(reach.horizon, most_steps)
        return min(reach.length(SHORTFALL / 10, most_steps), most_steps)
    # The reach came from a search, which tells at which sample it peaks.
    if reach.peak.sample > 0:
        return reach.peak.sample
    if reach.horizon:
        return reach.horizon
    return reach.length(SHORTFALL, most_steps)


def _reach_derivatives(
    loop: _LoopAtGain, row: Row, functional: Array, attack: Solution, symmetry: str | None
) -> tuple[Array, Array]:
    """Return the gradient of a reach in L, of (n, m), and a guess at its curvature, of (n, n).

    `row` and `functional` are the signal, on the plant and on the driven system. `attack` attains
    its reach. `symmetry` is that of the detector's alarm-free set, as in `Detector.quiet_symmetry`.
    """
    steady = loop.steady
    steps = len(attack.inputs) - 1
    chunks = adjoints(loop.system, functional, steps, attack.multipliers)
    p = np.vstack([adjoint_states for adjoint_states, _, _ in chunks])
    zeta = _whitened_residuals(loop, attack)
    residuals = zeta @ steady.root.T

    # These are what a unit of the residual r, and a unit of the correction L r, add to the signal.
    # A correction acts on the next sample, so its rows start at lag 1.
    by_residual = _residual_sensitivities(loop, row, p, attack)
    by_correction = loop.attacked.loop.gradient_in_correction(p[:-1].T).T

    if symmetry == "sensors":
        # Each residual scales with its own standard deviation alone.
        contributions = (by_residual * residuals).sum(axis=0)
        in_covariance = np.diag(contributions / (2 * steady.covariance.diagonal()))
    else:
        in_covariance = steady.through_root(by_residual.T @ zeta, symmetry == "norm")
    through_covariance, _ = steady.through_covariance(in_covariance)
    gradient = by_correction.T @ residuals[1:] + through_covariance
    if loop.retuned.raised is not None:
        attack_part = np.vdot(by_residual, residuals)
        gradient = gradient + attack_part * _growth_per_raise(loop, attack) * loop.retuned.raises

    in_start = _start_gradient(loop, p[-1], attack)
    if in_start.any():
        gradient = gradient + loop.whole.start_gradient(in_start)
    if attack.history.any():
        gradient = gradient + _past_gradient(loop, p[-1], attack.history)
    return gradient, _curvature(by_residual @ steady.root, by_correction, zeta)


def _growth_per_raise(loop: _LoopAtGain, attack: Solution) -> float:
    """Return how much a raise of the threshold adds to the logarithm of the attack's support."""
    raised = loop.retuned.raised
    assert raised is not None
    gains = attack.gains[:, loop.system.columns[ATTACK]]
    attack_input = loop.system.inputs[ATTACK]
    raised_input = attack_input._replace(budgets=raised.budgets, oracle=raised.oracle)
    support = attack_input.bounds(gains)[-1]
    if support == 0:
        return 0.0
    return math.log(raised_input.bounds(gains)[-1] / support)


def _whitened_residuals(loop: _LoopAtGain, attack: Solution) -> Array:
    """Return the ζ that an attack shows the detector, as (lags, sensors)."""
    by_sample = trajectory(loop.system, attack.inputs[::-1], attack.starts, attack.history)
    by_lag = by_sample[::-1]
    return loop.attacked.zeta(loop.attacked.named(by_lag), len(by_lag)).T


def _residual_sensitivities(loop: _LoopAtGain, row: Row, p: Array, attack: Solution) -> Array:
    """Return the Lagrangian's derivative in the residual, as (lags, sensors), from the adjoints."""
    attacked = loop.attacked
    # At lag 0 the residual acts only through a direct term, such as a controller's.
    direct = attacked.of_rows([row]).derivative({"residual": len(attacked.attacked)})
    sensitivities = np.vstack([direct, p[:-1] @ attacked.residual_entry(loop.K)])
    if attack.multipliers is not None:
        sensitivities[:, ~attacked.attacked] += attack.multipliers
    return sensitivities


def _start_gradient(loop: _LoopAtGain, first_adjoint: Array, attack: Solution) -> Array:
    """Return the gradient of a reach in the covariance X of the whole loop's first state.

    Gaussian noise adds ``radius * σ`` to the reach. Here σ² is p X p' plus the variance that the
    later noise adds, and p is the adjoint state at the first sample.
    """
    state_loop = loop.attacked.loop
    gaussian = loop.system.gaussian
    if gaussian is None:
        return np.zeros((state_loop.size, state_loop.size))
    noise_gains = attack.gains[:, loop.system.columns[GAUSSIAN]]
    start_variance = np.sum((first_adjoint @ gaussian.start) ** 2)
    sigma = np.sqrt(np.vdot(noise_gains, noise_gains) + start_variance)
    p = _on_whole_loop(loop, first_adjoint)
    scale = gaussian.radius / (2 * sigma) if sigma else 0.0
    return np.outer(p, p) * scale


def _past_gradient(loop: _LoopAtGain, first_adjoint: Array, history: Array) -> Array:
    """Return the gradient in L, of (n, m), of what a history of the past adds to a reach.

    The sensors are honest then, so the gain acts on the residual that the history itself causes.
    The adjoint state runs on backwards from the first sample, through the attack-free loop.
    """
    assert loop.system.past is not None
    record = loop.system.past.record(history).T
    in_service = loop.whole.before_attack()
    ports = in_service.bounded_inputs
    A, settling = in_service.settling_part(np.eye(in_service.size))

    pushes = record[:-1] @ (settling @ in_service.entry_of(ports)).T
    states = linear_scan(A, pushes, np.zeros(len(A)))
    residual = in_service.residual
    residuals = states @ residual.derivative(in_service.layout).T
    residuals += record @ in_service.direct_gains(residual, ports).T

    p = linear_scan(A.T, np.zeros_like(pushes), _on_whole_loop(loop, first_adjoint))
    by_correction = in_service.gradient_in_correction((p @ settling).T)
    return by_correction @ residuals[::-1]


def _on_whole_loop(loop: _LoopAtGain, adjoint: Array) -> Array:
    """Return an adjoint state of the driven system as a row on the whole loop's states."""
    state_loop = loop.attacked.loop
    return adjoint[: state_loop.size] @ state_loop.states_from(loop.whole)


# A sensitivity below this share of their mean counts as that much, so that no lag dominates.
LEAST_SENSITIVITY = 0.3


def _curvature(by_zeta: Array, by_correction: Array, zeta: Array) -> Array:
    """Return a guess at the curvature of a reach in L, as an (n, n) matrix.

    Each lag adds about |ζ| |g| to the reach, where g is its row of `by_zeta`, the sensitivity to ζ.
    The second derivative of that in g is at most |ζ| / |g|, and L moves g through `by_correction`.
    """
    n = by_correction.shape[1]
    if len(by_correction) == 0:
        return np.zeros((n, n))
    sensitivities = norms(by_zeta)[1:]
    floor = LEAST_SENSITIVITY * sensitivities.mean() + 1e-300
    weights = norms(zeta)[1:] / np.maximum(sensitivities, floor)
    return symmetric(by_correction.T @ (by_correction * weights[:, None]))
