"""The paper's semidefinite program (SDP) for the observer gain, which is its Corollary 2.

With every sensor attacked, the attacker chooses the residual r, and the estimation error follows

    e⁺ = F e - L r + Σᵢ Bᵢ uᵢ,

where the uᵢ are the other bounded inputs: the noise, attacks on actuators, disturbances that the
observer does not know, and forged meters. Their direct terms drop out with the readings that the
attacker overwrites. The SDP seeks the gain L with the smallest ellipsoid e' P e ≤ 1 around the
errors that can be reached. It maximises det P over P and M = P L, subject to two linear matrix
inequalities (LMIs):

1. *Containment.* Each step shrinks e' P e by a rate b, but for what the inputs supply. They may
   supply only so much that e' P e never passes 1.
2. *The H-infinity limit.* Without an attack, the gain from the noise (η, v) to the residual is at
   most γ. This is the bounded real lemma, with P / τ as its certificate. The printed corollary has
   τ = 1, which is infeasible even for its own example, so here τ is a variable.

The result is conservative, since one P serves both. It also holds the residual's covariance Σ and
the threshold at the detector's, though both may depend on L. The LMIs are linear only at a fixed b,
so `RedesignProblem` is the SDP at one b, and `sdp_gain` searches over b.

A solver needs numbers near 1. So the SDP is posed in *scaled* coordinates, in which the ellipsoid
at the current gain is the unit ball. There are n states and m sensors.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import picos
import scipy.special

from reachsec.base.immutable import cached
from reachsec.base.types import Array
from reachsec.errors import InfeasibleError, ModelError, SolverError, UnboundedSetError
from reachsec.models.observer import LuenbergerObserver
from reachsec.numerics.matrices import compressed
from reachsec.numerics.sdp import VANISHING, GuardedProblem, constant
from reachsec.sets.ellipsoids.outer import check_rate
from reachsec.sets.system import DrivenSystem
from reachsec.threats.attacked_loop import ATTACK
from reachsec.threats.reachable_sets import for_ellipsoid, outer_bound
from reachsec.threats.study import Study

# The SDP asks for a gamma that is lower by this share, which covers the solver's tolerance.
GAMMA_MARGIN = 1e-6
# This bound on the scaled P keeps it finite where some gain makes the set flat.
LARGEST_P = 1e6


class RedesignProblem(GuardedProblem):
    """The SDP of Corollary 2 at one b, as a `picos.Problem`.

    It maximises the determinant of P over P and M = P L, with Σ and the threshold held at the
    detector's and every sensor attacked. Its ellipsoid allows for the disturbances and the forged
    meters. The H-infinity certificate is P / τ; the printed corollary has τ = 1.
    Its variables are scaled so that the solver sees numbers near 1. Add constraints on `P`,
    `M` and `tau`, call ``solve()``, and read the answer with `gain`.
    """

    def __init__(self, study: Study, gamma: float, b: float, method: str) -> None:
        super().__init__("observer redesign")
        study = _study_for_sdp(study)
        plant = study.plant
        horizon = study.threat.horizon
        error_system = study.attacked_loop(study.step_sets, study.loop_without_bands).system
        system = for_ellipsoid(error_system, study.threat)
        b = check_rate(b, system.least_b, 1.0 if horizon is None else math.inf)
        self._plant = plant
        self._gamma = gamma

        radii = _input_radii(system, b, horizon, method)
        from_scaled = _scaled_basis(study, method)
        self._to_scaled = np.linalg.inv(from_scaled)
        F = constant(self._to_scaled @ plant.F @ from_scaled)
        C = plant.C @ from_scaled
        # The attacker's residual is this (m, m) matrix times an input that is scaled to its radius.
        attack_factor = study.threat.detector.whitening.root * radii[ATTACK]
        self._inverse_attack_factor = np.linalg.inv(attack_factor)
        other_factors = [
            self._scaled_factor(bounded_input.factor) * radii[name]
            for name, bounded_input in system.inputs.items()
            if name != ATTACK
        ]
        # This unit for τ makes the process noise's block in the second LMI have the norm of P.
        lowered_gamma = gamma * (1 - GAMMA_MARGIN)
        self._tau_unit = np.linalg.norm(self._to_scaled, 2) ** 2 / lowered_gamma**2

        # The scaled M is P L times the attack's factor, with P and L in the scaled coordinates.
        self._P = picos.SymmetricVariable("P_scaled", plant.nstates)
        self._M = picos.RealVariable("M_scaled", (plant.nstates, plant.noutputs))
        self._tau = picos.RealVariable("tau_scaled", lower=0)
        self._require_containment(F, other_factors, b, method)
        self._require_hinf_limit(F, C, lowered_gamma)
        self.add_constraint(self._P / LARGEST_P << picos.I(plant.nstates))
        self._maximise_determinant(self._P)

    def _scaled_factor(self, factor: Array) -> Array:
        """Return an input's matrix B in the scaled coordinates, with from 1 to n columns."""
        scaled = self._to_scaled @ self._plant.realisation.coordinates.out(factor)
        # PICOS has no empty matrices, so a column of zeros is added.
        return compressed(np.c_[scaled, np.zeros(len(scaled))])

    def _require_containment(
        self, F: Any, other_factors: list[Array], b: float, method: str
    ) -> None:
        """Add the LMI for e⁺' P e⁺ ≤ b e' P e + Σᵢ cᵢ |uᵢ|², in which the attack is one input."""
        P = self._P
        # Each of these is P times the matrix through which an input enters.
        input_blocks = [-self._M]
        for factor in other_factors:
            input_blocks.append(P * constant(factor))

        if method == "paper":
            # All the inputs lie in one ball, so there is nothing to share out.
            c = picos.Constant([1.0] * len(input_blocks))
        else:
            c = picos.RealVariable("c_scaled", len(input_blocks), lower=0)
            self.add_constraint(picos.sum(c) <= 1)
        supplies = [b * P]
        for index, block in enumerate(input_blocks):
            supplies.append(c[index] * picos.I(block.shape[1]))
        next_error = _WeightedSquare([P * F, *input_blocks], weight=P)
        self.add_constraint(_dissipation_inequality(supplies, [next_error]))

    def _require_hinf_limit(self, F: Any, C: Array, gamma: float) -> None:
        """Add the LMI for e⁺' P e⁺ + τ |r|² ≤ e' P e + τ γ² (|η|² + |v|²), without an attack.

        Here e⁺ = (F - LC) e - L η + v and r = C e + η. The blocks are for e, η and v in turn. The
        noise is scaled so that γ and the unit of τ drop out of the right side.
        """
        P = self._P
        tau = self._tau
        m, n = C.shape
        unit_root = np.sqrt(self._tau_unit)
        PL = self._M * constant(self._inverse_attack_factor)
        error_blocks = [
            P * F - PL * constant(C),
            -PL / (gamma * unit_root),
            P * constant(self._to_scaled / gamma / unit_root),
        ]
        residual_blocks = [
            tau * constant(C * unit_root),
            tau * (picos.I(m) / gamma),
            tau * constant(np.zeros((m, n))),
        ]
        next_error = _WeightedSquare(error_blocks, weight=P)
        residual = _WeightedSquare(residual_blocks, weight=tau * picos.I(m))
        supplies = [P, tau * picos.I(m), tau * picos.I(n)]
        self.add_constraint(_dissipation_inequality(supplies, [next_error, residual]))

    @property
    def P(self) -> picos.expressions.AffineExpression:
        """The paper's 𝒫 in the user's units, as a PICOS expression of shape (n, n)."""
        to_scaled = constant(self._to_scaled)
        return (to_scaled.T * self._P * to_scaled).renamed("P")

    @property
    def M(self) -> picos.expressions.AffineExpression:
        """M = P L in the user's units, as a PICOS expression of shape (n, m)."""
        to_scaled = constant(self._to_scaled)
        return (to_scaled.T * self._M * constant(self._inverse_attack_factor)).renamed("M")

    @property
    def tau(self) -> picos.expressions.AffineExpression:
        """The scale τ of the H-infinity certificate, as a PICOS expression."""
        return (self._tau * self._tau_unit).renamed("tau")

    def gain(self) -> Array:
        """Return the solved gain L = P⁻¹ M, as (n, m), checked to be stable and to keep gamma.

        Σ changes with the gain, so P is no bound for it: analyse the new observer for that.

        Raises
        ------
        InfeasibleError
            If no gain meets the constraints at this b.
        SolverError
            If the problem is unsolved, or its solution fails the check.
        """
        P = self._solution(self._P)
        M = self._solution(self._M)
        if np.linalg.eigvalsh(P)[0] < VANISHING:
            raise InfeasibleError("the SDP is infeasible at this b: only a singular P meets it")
        try:
            L = np.linalg.solve(P @ self._to_scaled, M) @ self._inverse_attack_factor
            norm = LuenbergerObserver(self._plant, L).hinf_norm
        except (np.linalg.LinAlgError, ModelError):
            norm = np.inf
        if not norm <= self._gamma:
            raise SolverError(
                f"the solver's gain does not keep gamma={self._gamma:.8g}: its norm is {norm:.8g}"
            )
        return L


def _study_for_sdp(study: Study) -> Study:
    """Return the study with every sensor attacked, since only then is the SDP linear in M."""
    if not study.threat.attacked.all():
        study = _with_every_sensor_attacked(study)
    if study.threat.horizon is None:
        instability = study.dynamics.system.instability
        if instability:
            raise UnboundedSetError(
                f"the SDP takes every sensor as attacked, and F has {instability}; pass a "
                "horizon=, or with protected sensors, use redesign_gain with refine=True"
            )
    return study


@cached
def _with_every_sensor_attacked(study: Study) -> Study:
    """Return one such study for all rates b, so that its ellipsoid is computed only once."""
    return study.under(attacked=np.ones_like(study.threat.attacked))


# A larger sum of the powers of b would scale the inputs beyond anything that a solver can take.
LARGEST_SUM_OF_POWERS = 1e24


def _input_radii(
    system: DrivenSystem, b: float, horizon: int | None, method: str
) -> dict[str, float]:
    """Return the length by which each input is divided, by the input's name.

    What one step supplies to e' P e adds up over the horizon by the factor 1 + b + b² + ... So an
    input's squared radius is its bound on |u|² times that sum. All the supplies of all the steps
    then add up to at most 1.
    """
    if horizon is None:
        sum_of_powers = 1 / (1 - b)
    else:
        with np.errstate(over="ignore"):
            sum_of_powers = np.sum(b ** np.arange(horizon))
    if sum_of_powers > LARGEST_SUM_OF_POWERS:
        raise ModelError(f"b={b:g} overflows within horizon={horizon}; choose a smaller b")
    step_budgets = [bounded_input.budgets[1] for bounded_input in system.inputs.values()]
    squared_radii = np.array(step_budgets) * sum_of_powers
    if method == "paper":
        # The paper's Theorem 1 puts all the inputs in one ball.
        squared_radii[:] = squared_radii.sum()
    return dict(zip(system.inputs, np.sqrt(squared_radii), strict=True))


# This share of its diagonal is added to a shape matrix, so that a thin ellipsoid has a basis too.
THICKENING = 1e-8


def _scaled_basis(study: Study, method: str) -> Array:
    """Return the (n, n) matrix that takes the unit ball to the ellipsoid at the current gain."""
    shape = outer_bound(study, method).shape_matrix
    if not shape.diagonal().all():
        problem = "some states never move, so the set is flat and the SDP unbounded"
        if study.plant.dead_time:
            problem += "; a dead time's states have no error, so use redesign_gain with refine=True"
        raise ModelError(problem)
    return np.linalg.cholesky(shape + THICKENING * np.diag(shape.diagonal()))


class _WeightedSquare(NamedTuple):
    """The term R' W⁻¹ R of an LMI, for a row R of blocks and a weight W, as PICOS expressions.

    If R is W times the map to some signal y, this is the quadratic form y' W y.
    """

    blocks: list[Any]
    weight: Any


def _dissipation_inequality(
    supplies: list[Any], squares: list[_WeightedSquare]
) -> picos.constraints.Constraint:
    """Return the LMI which says that diag(supplies) is at least the sum of the squares.

    By a Schur complement, that is [[diag(supplies), R'], [R, diag(W)]] ⪰ 0, with a row of R and a
    block of W for each square.
    """
    diagonal = supplies + [square.weight for square in squares]
    sizes = [block.shape[0] for block in diagonal]
    blocks = []
    for i, height in enumerate(sizes):
        row = [constant(np.zeros((height, width))) for width in sizes[:i]]
        row.append(diagonal[i])
        row += [constant(np.zeros((height, width))) for width in sizes[i + 1 :]]
        blocks.append(row)
    for i, square in enumerate(squares, start=len(supplies)):
        for j, block in enumerate(square.blocks):
            blocks[i][j] = block
            blocks[j][i] = block.T
    return picos.block(blocks) >> 0


# The search over the rate b. A rate is named by the logit of its place in the range of rates, so
# that equal steps come ever closer to either end.

# These are tried in turn until one is feasible, from the middle of the range outwards.
FIRST_LOGITS = (0.0, 1.5, -1.5, 3.0, 5.0, 0.75, -0.75, 2.25, 4.0, -3.0, 6.5, 8.0)
# From there the search climbs in steps of each of these lengths. Each rate costs an SDP.
LOGIT_STEPS = (1.0, 0.5, 0.25, 0.125)
# It stops at this logit, which is within 0.04% of an end of the range.
LARGEST_LOGIT = 8


def sdp_gain(study: Study, gamma: float, method: str, solver: str) -> Array:
    """Return the gain of the SDP at the best rate b that a local search finds.

    The study is of the linear model's error. The gain is (n, m), in the user's coordinates, and is
    checked to keep gamma. `method` is "lmi" or "paper", and `solver` names a PICOS solver. If no
    rate gives a gain, this raises an `InfeasibleError`, or a `SolverError` if every solve failed.
    """
    solutions = _SolutionsByRate(study, gamma, method, solver)
    best = solutions.first_feasible_logit()
    for step in LOGIT_STEPS:
        while abs(best) < LARGEST_LOGIT:
            best_nearby = max(best, best - step, best + step, key=solutions.value)
            if best_nearby == best:
                break
            best = best_nearby
    return solutions.gains[best]


class _SolutionsByRate:
    """Solves the SDP at each rate at most once. `gains` holds the gain at each feasible logit."""

    def __init__(self, study: Study, gamma: float, method: str, solver: str) -> None:
        self._study = study
        self._gamma = gamma
        self._method = method
        self._solver = solver
        self._least_b = _study_for_sdp(study).dynamics.system.least_b
        self._largest_b = 1.0
        horizon = study.threat.horizon
        if horizon is not None:
            # Within a horizon b may be above 1. This lets its powers grow by a further ten times.
            self._largest_b = max(self._least_b, 1) * 10 ** (1 / horizon)
        self.gains: dict[float, Array] = {}
        self._values: dict[float, float] = {}
        self._failures: list[InfeasibleError | SolverError] = []

    def value(self, logit: float) -> float:
        """Return the SDP's optimum, which grows with det P, or -inf if it gives no gain."""
        if logit not in self._values:
            b = self._least_b + (self._largest_b - self._least_b) * scipy.special.expit(logit)
            problem = RedesignProblem(self._study, self._gamma, b, self._method)
            try:
                problem.solve(solver=self._solver)
                self.gains[logit] = problem.gain()
                self._values[logit] = problem.value
            except (InfeasibleError, SolverError) as failure:
                self._failures.append(failure)
                self._values[logit] = -np.inf
        return self._values[logit]

    def first_feasible_logit(self) -> float:
        """Return the first of `FIRST_LOGITS` that gives a gain, or raise the reason for none."""
        for logit in FIRST_LOGITS:
            if self.value(logit) > -np.inf:
                return logit
        # That the SDP is infeasible tells the user more than that a solver broke down.
        infeasible = [failure for failure in self._failures if isinstance(failure, InfeasibleError)]
        cause = infeasible[0] if infeasible else self._failures[0]
        raise type(cause)(
            f"the SDP of Corollary 2 gave no gain for gamma={self._gamma:.8g} ({cause}). It is "
            "conservative and needs a solver for SDPs; refine=True does without it"
        ) from cause
