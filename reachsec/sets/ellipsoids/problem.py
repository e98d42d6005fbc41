"""The invariance LMI as a semidefinite program in PICOS, and the check of a solver's answer.

With ``P = Q⁻¹``, the LMI of `invariant` says that ``V(z) = z' P z`` obeys the dissipation
inequality ``V(z⁺) ≤ b V(z) + sum of c |u|²``, for inputs with ``|u| ≤ 1`` and multipliers c that
sum to at most 1 - b. At a fixed decay rate b, that is linear in P and c:

    diag(b P, c I) - [A B]' P [A B] ⪰ 0.

The program maximises det P under it. The exact solution is known from a Lyapunov equation, so the
program is for users who want to add constraints of their own, or to use a solver as the paper does.
That solution also scales the variables, so that P is near the identity and each multiplier near 1.

A solver meets the LMI only to its tolerance. So its answer is never trusted: the ellipsoid is grown
until it is invariant, and is refused if that takes too much.

Importing this module imports PICOS, so the rest of the package does so only on demand.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import picos
import scipy.linalg

from reachsec.base.types import EPS, Array
from reachsec.errors import InfeasibleError, ModelError, SolverError
from reachsec.numerics.matrices import compressed, is_definite, orbit, symmetric
from reachsec.numerics.sdp import VANISHING, GuardedProblem, constant
from reachsec.sets.contraction import FLAT_AXIS
from reachsec.sets.ellipsoids.ellipsoid import EllipsoidalBound
from reachsec.sets.ellipsoids.invariant import (
    LyapunovEquations,
    Weights,
    drift_load,
    invariant_shape,
)
from reachsec.sets.inputs import norms
from reachsec.sets.system import DrivenSystem

# P is the identity at the optimum. This cap keeps it finite where the output does not see it.
LARGEST_P = 100.0

# A drift this small (squared, beside the set) is left out of the LMI, and only enters the check.
NEGLIGIBLE_DRIFT = 1e-10

# An answer that must grow by more than this, in squared radius, to satisfy the LMI is refused.
LARGEST_REPAIR = 1.05


class EllipsoidProblem(GuardedProblem):
    """The SDP of an outer ellipsoid at one b, as a `picos.Problem`.

    It maximises the determinant of P subject to ``V(x⁺) ≤ b V(x) + sum of c |u|²``, where
    ``V(x) = x' P x``. Its variables are scaled so that the solver sees numbers near 1.
    Add constraints on `P`, call ``solve()``, and read the answer with `ellipsoid`.
    """

    def __init__(
        self, system: DrivenSystem, weights: Weights, bound: Callable[[Array], EllipsoidalBound]
    ) -> None:
        # `weights` are the best ones at this b, and `bound` makes the result from a verified shape.
        super().__init__("outer ellipsoid")
        contraction = system.contraction
        n = contraction.size
        self._contraction = contraction
        self._make_bound = bound
        self._rate = weights.b**weights.window

        # In the program's coordinates the exact solution is the unit ball, and so is its
        # projection. The floor gives a flat set such coordinates too.
        equations = LyapunovEquations(contraction, weights.window)
        floor = FLAT_AXIS * (1 - contraction.b)
        exact_shape = invariant_shape(equations, weights, floor)
        basis = np.linalg.cholesky(exact_shape)
        self._basis_rounding = 8 * n * EPS * np.linalg.cond(basis)
        self._projected_basis = np.linalg.cholesky(contraction.project(exact_shape))
        self._projection = np.linalg.solve(self._projected_basis, contraction.projection @ basis)
        self._scale_dynamics(_lifted(system, equations, weights, floor), basis, weights.shares)

        self._state_P = picos.SymmetricVariable("P_scaled", n)
        self._multipliers = picos.RealVariable("c_scaled", len(self._factors), lower=0)
        self.add_constraint(self._dissipation() >> 0)
        self.add_constraint(constant(self._shares[None]) * self._multipliers <= 1)
        self.add_constraint(self._state_P << LARGEST_P * picos.I(n))

        if contraction.outputs_whole_state:
            self._output_P = self._state_P
        else:
            # The output's ellipsoid must hold the projection of the state's.
            self._output_P = picos.SymmetricVariable("P_output_scaled", len(self._projection))
            projection = constant(self._projection)
            self.add_constraint(self._state_P >> projection.T * self._output_P * projection)
        self._maximise_determinant(self._output_P)

    def _scale_dynamics(self, lifted: "_LiftedSystem", basis: Array, shares: Array) -> None:
        """Keep the system in the program's coordinates, without the inputs that do nothing."""
        n = len(basis)

        def in_basis(rows: Array) -> Array:
            # Any rows after the first n are those of the constraint, and keep their units.
            return np.vstack([np.linalg.solve(basis, rows[:n]), rows[n:]])

        self._A = in_basis(lifted.A @ basis)
        self._drift = in_basis(lifted.drift)
        self._factors = []
        active_shares = []
        for factor, share in zip(lifted.factors, shares, strict=True):
            if factor.any():
                # The variable is then the multiplier divided by its value in the exact solution.
                exact_multiplier = share * (1 - self._rate)
                self._factors.append(in_basis(factor) / np.sqrt(exact_multiplier))
                active_shares.append(share)
        self._shares = np.array(active_shares)

    def _dissipation(self) -> Any:
        """Return the PICOS expression that the LMI requires to be positive semidefinite."""
        P = self._state_P
        n = self._contraction.size
        factors = list(self._factors)
        # Only a flat set is thin enough for the drift to matter to the solver.
        if np.linalg.norm(self._drift) ** 2 > NEGLIGIBLE_DRIFT:
            factors.append(self._drift)

        # Each column of an input costs that input's multiplier, and each of the drift's costs 1.
        widths = [factor.shape[1] for factor in factors]
        input_of_column = np.repeat(np.eye(len(factors), len(self._factors)), widths, axis=0)
        fixed_costs = 1 - input_of_column.sum(axis=1, keepdims=True)
        costs = constant(input_of_column) * self._multipliers + constant(fixed_costs)

        rows = np.hstack([self._A / np.sqrt(self._rate), *factors])
        step = constant(rows[:n])
        corner = constant(np.zeros((n, sum(widths))))
        supply = picos.block([[P, corner], [corner.T, picos.diag(costs)]])
        dissipation = supply - step.T * P * step
        if len(rows) == n:
            return dissipation

        # By Finsler's lemma, the inequality need only hold where the constraint does.
        constraint = rows[n:] / norms(rows[n:])[:, None]
        null_space = constant(scipy.linalg.null_space(constraint))
        return null_space.T * dissipation * null_space

    @property
    def P(self) -> picos.expressions.AffineExpression:
        """The paper's 𝒫 in the user's units, as a PICOS expression."""
        if not self._contraction.moving_outputs.all():
            raise ModelError("the set is flat, as some states never move, so it has no P")
        to_output = self._contraction.projection_to_output @ self._projected_basis
        from_output = constant(np.linalg.inv(to_output))
        return (from_output.T * self._output_P * from_output).renamed("P")

    def ellipsoid(self) -> EllipsoidalBound:
        """Return the solved ellipsoid, checked against the LMI and grown to satisfy it.

        Raises
        ------
        InfeasibleError
            If the added constraints leave no ellipsoid.
        SolverError
            If the problem is unsolved, or its solution is far from satisfying the LMI.
        """
        state_P = self._solution(self._state_P)
        output_P = self._solution(self._output_P)
        multipliers = self._solution(self._multipliers).ravel()
        if abs(np.linalg.eigvalsh(output_P)).min() < VANISHING:
            raise InfeasibleError("only P = 0 meets the constraints at this b; try a larger b")
        if not (is_definite(state_P) and is_definite(output_P) and multipliers.min() > 0):
            raise SolverError("the solver's answer is not positive definite; use solver=None")

        growth = self._growth_needed(state_P, output_P, multipliers)
        if not growth <= LARGEST_REPAIR:
            raise SolverError(
                "the solver's answer breaks the LMI, so it is no bound; use solver=None"
            )
        basis = self._projected_basis
        shape = max(growth, 1) * basis @ np.linalg.inv(output_P) @ basis.T
        return self._make_bound(self._contraction.output_shape(shape))

    def _growth_needed(self, P: Array, output_P: Array, multipliers: Array) -> float:
        """Return a factor by which the inverse of `output_P` must grow to be proved a bound."""
        root = np.linalg.cholesky(P)
        Q = np.linalg.inv(P)
        rounding = 1 + self._basis_rounding + 8 * len(P) * EPS * np.linalg.cond(P)

        # The least excess for which image ⪯ excess Q. It is at most 1 if the LMI holds.
        image = self._image(root, multipliers)
        excess = _largest_eigenvalue(root.T @ image @ root) * rounding

        # Then growth Q meets the LMI at the rate excess * rate, with each multiplier scaled by
        # excess / growth. This growth makes the multipliers sum to just what that rate leaves.
        share_sum = self._shares @ multipliers + self._contraction.drift_share
        multiplier_sum = share_sum * (1 - self._rate)
        available = 1 - excess * self._rate
        growth = excess * multiplier_sum / available if available > 0 else np.inf

        # The output's ellipsoid must also hold the projection of the state's.
        output_root = self._projection.T @ np.linalg.cholesky(output_P)
        output_excess = _largest_eigenvalue(output_root.T @ Q @ output_root) * rounding
        return growth * output_excess

    def _image(self, root: Array, multipliers: Array) -> Array:
        """Return ``A Q A' / rate + drift + sum of W / c``, where ``Q⁻¹ = root @ root'``."""
        blocks = [self._A @ np.linalg.inv(root).T / np.sqrt(self._rate), self._drift]
        for factor, multiplier in zip(self._factors, multipliers, strict=True):
            blocks.append(factor / np.sqrt(multiplier))
        step, constraint = np.vsplit(np.hstack(blocks), [len(root)])
        if constraint.size > 0:
            # Any multiple of the constraint may be taken away, and least squares finds the best.
            injection, *_ = np.linalg.lstsq(constraint.T, step.T, rcond=None)
            step = step - injection.T @ constraint
        return step @ step.T


class _LiftedSystem(NamedTuple):
    """A system over one whole window, in the contraction's n coordinates.

    Each matrix has n rows for the next state. If the system has a constraint and the window is
    one step, the rows of the constraint follow.

    Attributes
    ----------
    A : ndarray
        The dynamics over the window.
    factors : list of ndarray
        For each input, a factor of one ellipsoid that holds what it adds in the window.
    drift : ndarray
        A factor of the load of the drift and the floor, whose multiplier is already in it.
    """

    A: Array
    factors: list[Array]
    drift: Array


def _lifted(
    system: DrivenSystem, equations: LyapunovEquations, weights: Weights, floor: float
) -> _LiftedSystem:
    """Return the system with a whole window as one step, so that a single LMI covers it."""
    contraction = equations.contraction
    window = weights.window
    b = weights.b
    drift = np.linalg.cholesky(drift_load(contraction, b, floor))
    if system.constraint is not None and window == 1:
        return _with_constraint_rows(system, equations, drift)

    def over_window(factor: Array, stride: int) -> Array:
        if stride < window:
            # The single steps within the window keep their geometric weights.
            columns = orbit(contraction.A / np.sqrt(b), factor, window)
            weight_sum = (1 - b**window) / (1 - b)
            factor = columns.reshape(contraction.size, -1) * np.sqrt(weight_sum)
        return compressed(factor)

    factors = []
    for factor, stride in zip(equations.factors, equations.strides, strict=True):
        factors.append(over_window(factor, stride))
    # The drift was divided by its multiplier for one step, and now takes that for a window.
    drift = over_window(drift, 1) * np.sqrt((1 - b) / (1 - b**window))
    return _LiftedSystem(equations.power(window), factors, drift)


def _with_constraint_rows(
    system: DrivenSystem, equations: LyapunovEquations, drift: Array
) -> _LiftedSystem:
    """Return one step of a system, with the rows of ``H x + D u = 0`` below those of the state."""
    assert system.constraint is not None
    contraction = equations.contraction
    H, D = np.hsplit(system.constraint, [len(system.A)])
    A = np.vstack([contraction.A, H[:, contraction.live] @ contraction.basis])

    factors = []
    inputs = zip(equations.factors, system.columns.values(), system.radii, strict=True)
    for factor, columns, radius in inputs:
        stacked = np.vstack([factor, D[:, columns] * radius])
        factors.append(compressed(stacked))
    return _LiftedSystem(A, factors, np.pad(drift, [(0, len(H)), (0, 0)]))


def _largest_eigenvalue(X: Array) -> float:
    """Return the largest eigenvalue of a matrix that is symmetric but for rounding."""
    return float(np.linalg.eigvalsh(symmetric(X))[-1])
