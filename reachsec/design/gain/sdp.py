"""Corollary 2 as a PICOS problem, with the scale τ that makes it feasible."""

import math

import numpy as np
import picos
import scipy.special

from reachsec.base.immutable import once
from reachsec.base.types import Array
from reachsec.errors import InfeasibleError, ModelError, SolverError, UnboundedSetError
from reachsec.models.observer import LuenbergerObserver
from reachsec.numerics.matrices import compressed
from reachsec.numerics.sdp import VANISHING, GuardedProblem, constant
from reachsec.sets.ellipsoids.outer import check_rate
from reachsec.threats.attacked_loop import ATTACK
from reachsec.threats.reachable_sets import outer_bound
from reachsec.threats.study import Study

# The SDP asks for a gamma this much lower, which covers the solver's tolerance.
GAMMA_MARGIN = 1e-6
# Keeps the scaled variables finite where the set can be made flat.
LARGEST_P = 1e6
THINNEST_SCALING = 1e-8
# Rates are tried at these logits of their range until one is feasible, and the search then
# walks downhill with steps of these lengths.
FIRST_LOGITS = (0.0, 1.5, -1.5, 3.0, 5.0, 0.75, -0.75, 2.25, 4.0, -3.0, 6.5, 8.0)
WALK = (1.0, 0.5, 0.25, 0.125)


class RedesignProblem(GuardedProblem):
    """The SDP of Corollary 2 at one b, as a `picos.Problem`.

    It maximises the determinant of P over P and M = P L, with Σ held at the detector's and
    every sensor attacked. The H-infinity certificate is P / τ; the printed corollary has τ = 1.
    Its variables are scaled so that the solver sees numbers near 1. Add constraints on `P`,
    `M` and `tau`, call ``solve()``, and read the answer with `gain`.
    """

    def __init__(self, study: Study, gamma: float, b: float, method: str) -> None:
        super().__init__("observer redesign")
        study = _with_every_sensor(study)
        plant = study.plant
        horizon = study.threat.horizon
        system = study.attacked_loop(study.step_sets).system
        b = check_rate(b, system.least_b, 1.0 if horizon is None else math.inf)
        self._plant, self._gamma, n, m = plant, gamma, plant.nstates, plant.noutputs
        # The multipliers may sum to the inverse of 1 + b + b² + ..., over the horizon.
        with np.errstate(over="ignore"):
            total = 1 / (1 - b) if horizon is None else np.sum(b ** np.arange(horizon))
        if total > LARGEST_P**4:
            raise ModelError(f"b={b:g} overflows within horizon={horizon}; choose a smaller b")

        shape = outer_bound(study, method).shape_matrix
        if not shape.diagonal().all():
            raise ModelError("some states never move, so the set is flat and the SDP unbounded")
        basis = np.linalg.cholesky(shape + THINNEST_SCALING * np.diag(shape.diagonal()))
        self._inverse = inverse = np.linalg.inv(basis)
        F, C = constant(inverse @ plant.F @ basis), plant.C @ basis
        levels = np.array([one.budgets[1] for one in system.inputs.values()]) * total
        if method == "paper":
            levels[:] = levels.sum()
        self._attack_scale = study.threat.detector.whitening.root * np.sqrt(
            levels[system.index(ATTACK)]
        )
        others = [
            constant(
                compressed(
                    np.c_[inverse @ plant.realisation.coordinates.out(one.factor), np.zeros(n)]
                )
                * level**0.5
            )
            for one, level in zip(system.inputs.values(), levels, strict=True)
            if one is not system.inputs[ATTACK]
        ]

        self._P = P = picos.SymmetricVariable("P_scaled", n)
        self._M = M = picos.RealVariable("M_scaled", (n, m))
        self._tau = tau = picos.RealVariable("tau_scaled", lower=0)
        c = picos.Constant([1.0] * len(levels))
        if method != "paper":
            c = picos.RealVariable("c_scaled", len(levels), lower=0)
            self.add_constraint(picos.sum(c) <= 1)
        pushes = [-M, *(P * factor for factor in others)]
        supplies = [b * P, *(c[i] * picos.I(push.shape[1]) for i, push in enumerate(pushes))]
        self.add_constraint(_dissipation(supplies, [([P * F, *pushes], P)]))

        level = gamma * (1 - GAMMA_MARGIN)
        self._tau_unit = np.linalg.norm(inverse, 2) ** 2 / level**2
        unit = np.sqrt(self._tau_unit)
        PL = M * constant(np.linalg.inv(self._attack_scale))
        step = [
            P * F - PL * constant(C),
            -PL / (level * unit),
            P * constant(inverse / level / unit),
        ]
        residual = [constant(C * unit), picos.I(m) / level, constant(np.zeros((m, n)))]
        supplies = [P, tau * picos.I(m), tau * picos.I(n)]
        rows = [(step, P), ([tau * block for block in residual], tau * picos.I(m))]
        self.add_constraint(_dissipation(supplies, rows))
        self.add_constraint(P / LARGEST_P << picos.I(n))
        self._maximise_determinant(P)

    @property
    def P(self) -> picos.expressions.AffineExpression:
        """The paper's 𝒫 in the user's units, as a PICOS expression."""
        inverse = constant(self._inverse)
        return (inverse.T * self._P * inverse).renamed("P")

    @property
    def M(self) -> picos.expressions.AffineExpression:
        """M = P L in the user's units, as a PICOS expression."""
        unscaled = constant(np.linalg.inv(self._attack_scale))
        return (constant(self._inverse).T * self._M * unscaled).renamed("M")

    @property
    def tau(self) -> picos.expressions.AffineExpression:
        """The scale τ of the H-infinity certificate, as a PICOS expression."""
        return (self._tau * self._tau_unit).renamed("tau")

    def gain(self) -> Array:
        """Return the solved gain L = P⁻¹ M, checked to be stable and to keep gamma.

        Σ changes with the gain, so P is no bound for it: analyse the new observer for that.

        Raises
        ------
        InfeasibleError
            If no gain meets the constraints at this b.
        SolverError
            If the problem is unsolved, or its solution fails the check.
        """
        P, M = self._solution(self._P), self._solution(self._M)
        if np.linalg.eigvalsh(P)[0] < VANISHING:
            raise InfeasibleError("the SDP is infeasible at this b: only a singular P meets it")
        try:
            L = np.linalg.solve(P @ self._inverse, M) @ np.linalg.inv(self._attack_scale)
            norm = LuenbergerObserver(self._plant, L).hinf_norm
        except (np.linalg.LinAlgError, ModelError):
            norm = np.inf
        if not norm <= self._gamma:
            raise SolverError(
                f"the solver's gain does not keep gamma={self._gamma:.8g}: its norm is {norm:.8g}"
            )
        return L


def _with_every_sensor(study: Study) -> Study:
    """The study of the SDP, which is linear in M only when every sensor is attacked."""
    if not study.threat.attacked.all():
        study = once(
            study, "every sensor", lambda: study.under(attacked=np.ones_like(study.threat.attacked))
        )
    if study.threat.horizon is None and (problem := study.dynamics.system.instability):
        raise UnboundedSetError(
            f"the SDP takes every sensor as attacked, and F has {problem}; pass a horizon=, or "
            "with protected sensors, use redesign_gain with refine=True"
        )
    return study


def sdp_gain(study: Study, gamma: float, method: str, solver: str) -> Array:
    """The gain of the SDP at the best b."""
    least_b = _with_every_sensor(study).dynamics.system.least_b
    # Within a horizon, b may be above 1, by as much as its powers allow.
    most_b = (
        1.0 if (horizon := study.threat.horizon) is None else max(least_b, 1) * 10 ** (1 / horizon)
    )
    solved: dict[float, tuple[float, Array | None]] = {}
    failures: list[Exception] = []

    def log_det(logit: float) -> float:
        if logit not in solved:
            b = least_b + (most_b - least_b) * scipy.special.expit(logit)
            problem = RedesignProblem(study, gamma, b, method)
            try:
                problem.solve(solver=solver)
                gain = problem.gain()
                solved[logit] = problem.value, gain
            except (InfeasibleError, SolverError) as failure:
                failures.append(failure)
                solved[logit] = -np.inf, None
        return solved[logit][0]

    best = next(
        (logit for logit in FIRST_LOGITS if log_det(logit) > -np.inf),
        None,
    )
    if best is None:
        failures.sort(key=lambda failure: not isinstance(failure, InfeasibleError))
        raise type(failures[0])(
            f"the SDP of Corollary 2 gave no gain for gamma={gamma:.8g} ({failures[0]}). It is "
            "conservative and needs a solver for SDPs; refine=True does without it"
        ) from failures[0]
    for step in WALK:
        while abs(best) < 8 and (near := max(best, best - step, best + step, key=log_det)) != best:
            best = near
    return np.asarray(solved[best][1])


def _dissipation(supplies: list, rows: list[tuple[list, object]]) -> picos.constraints.Constraint:
    """The LMI diag(supplies) ⪰ sum of R' X⁻¹ R over the rows (R, X), by a Schur complement."""
    diagonal = supplies + [weight for _, weight in rows]
    blocks = [
        [
            one if i == j else constant(np.zeros((one.shape[0], other.shape[0])))
            for j, other in enumerate(diagonal)
        ]
        for i, one in enumerate(diagonal)
    ]
    for i, (row, _) in enumerate(rows, start=len(supplies)):
        for j, block in enumerate(row):
            blocks[i][j], blocks[j][i] = block, block.T
    return picos.block(blocks) >> 0
