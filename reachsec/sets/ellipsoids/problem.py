"""The invariance LMI as a PICOS problem, and the check of a solver's answer."""

from collections.abc import Callable

import numpy as np
import picos
import scipy.linalg

from reachsec.base.types import EPS, Array
from reachsec.errors import InfeasibleError, ModelError, SolverError
from reachsec.numerics.matrices import compressed, is_definite, orbit, symmetric
from reachsec.numerics.sdp import VANISHING, GuardedProblem, constant
from reachsec.sets.contraction import FLAT
from reachsec.sets.ellipsoids.ellipsoid import EllipsoidalBound
from reachsec.sets.ellipsoids.invariant import fixed_load, invariant_shape
from reachsec.sets.ellipsoids.weights import Series, Weights
from reachsec.sets.inputs import norms
from reachsec.sets.system import DrivenSystem

# P is the identity at the optimum. This cap keeps it finite where the output does not see it.
LARGEST_P = 100.0
# A drift this small (squared, beside the set) is left to the check, and out of the LMI.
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
        super().__init__("outer ellipsoid")
        contraction = self._contraction = system.contraction
        self._bound = bound
        series, n = Series(contraction, weights.window), contraction.size
        shape = invariant_shape(series, weights, FLAT * (1 - contraction.b))
        basis = np.linalg.cholesky(shape)
        self._rounding = 8 * n * EPS * np.linalg.cond(basis)
        self._view_basis = np.linalg.cholesky(contraction.seen(shape))
        self._view = np.linalg.solve(self._view_basis, contraction.view @ basis)

        def scaled(rows: Array) -> Array:
            return np.vstack([np.linalg.solve(basis, rows[:n]), rows[n:]])

        A, factors, drift = _lifted(system, series, weights)
        self._A, self._drift = scaled(A @ basis), scaled(drift)
        # Only a flat set is thin enough for the drift to matter to the solver.
        fixed = [self._drift] * bool(np.linalg.norm(self._drift) ** 2 > NEGLIGIBLE_DRIFT)
        self._rate = weights.b**weights.window
        self._shares = weights.shares[[factor.any() for factor in factors]]
        self._factors = [
            scaled(factor) / np.sqrt(share * (1 - self._rate))
            for factor, share in zip(factors, weights.shares, strict=True)
            if factor.any()
        ]

        self._state = self._seen = P = picos.SymmetricVariable("P_scaled", n)
        self._multipliers = picos.RealVariable("c_scaled", len(self._factors), lower=0)
        widths = [factor.shape[1] for factor in self._factors + fixed]
        columns = np.repeat(np.eye(len(widths), len(self._factors)), widths, axis=0)
        costs = constant(columns) * self._multipliers + constant(1 - columns.sum(1, keepdims=True))
        rows = np.hstack([self._A / np.sqrt(self._rate), *self._factors, *fixed])
        step = constant(rows[:n])
        corner = constant(np.zeros((n, sum(widths))))
        supply = picos.block([[P, corner], [corner.T, picos.diag(costs)]])
        dissipation = supply - step.T * P * step
        if len(rows) > n:  # by Finsler's lemma it need only hold where the constraint does
            free = constant(scipy.linalg.null_space(rows[n:] / norms(rows[n:])[:, None]))
            dissipation = free.T * dissipation * free
        self.add_constraint(dissipation >> 0)
        self.add_constraint(constant(self._shares[None]) * self._multipliers <= 1)
        self.add_constraint(P << LARGEST_P * picos.I(n))
        if not contraction.is_whole:
            self._seen = picos.SymmetricVariable("P_output_scaled", len(self._view))
            self.add_constraint(P >> constant(self._view).T * self._seen * constant(self._view))
        self._maximise_determinant(self._seen)

    @property
    def P(self) -> picos.expressions.AffineExpression:
        """The paper's 𝒫 in the user's units, as a PICOS expression."""
        if not self._contraction.output.any(1).all():
            raise ModelError("the set is flat, as some states never move, so it has no P")
        inverse = constant(np.linalg.inv(self._contraction.view_basis @ self._view_basis))
        return (inverse.T * self._seen * inverse).renamed("P")

    def ellipsoid(self) -> EllipsoidalBound:
        """Return the solved ellipsoid, checked against the LMI and grown to satisfy it.

        Raises
        ------
        InfeasibleError
            If the added constraints leave no ellipsoid.
        SolverError
            If the problem is unsolved, or its solution is far from satisfying the LMI.
        """
        P, seen = self._solution(self._state), self._solution(self._seen)
        multipliers = self._solution(self._multipliers).ravel()
        if abs(np.linalg.eigvalsh(seen)).min() < VANISHING:
            raise InfeasibleError("only P = 0 meets the constraints at this b; try a larger b")
        if not (is_definite(P) and is_definite(seen) and multipliers.min() > 0):
            raise SolverError("the solver's answer is not positive definite; use solver=None")
        root, Q = np.linalg.cholesky(P), np.linalg.inv(P)
        inputs = (f / np.sqrt(c) for f, c in zip(self._factors, multipliers, strict=True))
        moved = self._A @ np.linalg.inv(root).T / np.sqrt(self._rate)
        step, tied = np.vsplit(np.hstack([moved, self._drift, *inputs]), [len(P)])
        if tied.size:  # any multiple of the constraint may be taken away
            step = step - np.linalg.lstsq(tied.T, step.T, rcond=None)[0].T @ tied
        image = step @ step.T
        # If image ⪯ excess Q, then growth Q is invariant at the rate excess b.
        rounding = 1 + self._rounding + 8 * len(P) * EPS * np.linalg.cond(P)
        excess = _largest(root.T @ image @ root) * rounding
        used = (self._shares @ multipliers + self._contraction.drift_share) * (1 - self._rate)
        room = 1 - excess * self._rate
        growth = excess * used / room if room > 0 else np.inf
        projection = self._view.T @ np.linalg.cholesky(seen)
        growth *= _largest(projection.T @ Q @ projection) * rounding
        if not growth <= LARGEST_REPAIR:
            raise SolverError(
                "the solver's answer breaks the LMI, so it is no bound; use solver=None"
            )
        shape = max(growth, 1) * self._view_basis @ np.linalg.inv(seen) @ self._view_basis.T
        return self._bound(self._contraction.exported(shape))


def _lifted(
    system: DrivenSystem, series: Series, weights: Weights
) -> tuple[Array, list[Array], Array]:
    """The dynamics, the inputs and the drift over a whole window, each input as one ellipsoid.

    For a window of one step, the rows of the system's constraint follow those of the state.
    """
    contraction, window, b = series.contraction, weights.window, weights.b
    drift = np.linalg.cholesky(fixed_load(contraction, b, FLAT * (1 - contraction.b)))
    if system.constraint is not None and window == 1:
        H, D = np.hsplit(system.constraint, [len(system.A)])
        blocks = zip(series.factors, system.columns.values(), system.radii, strict=True)
        factors = [compressed(np.vstack([f, D[:, span] * radius])) for f, span, radius in blocks]
        A = np.vstack([contraction.A, H[:, contraction.live] @ contraction.basis])
        return A, factors, np.pad(drift, [(0, len(H)), (0, 0)])

    def spanning(factor: Array, stride: int) -> Array:
        if stride < window:  # its steps keep their geometric weights
            steps = orbit(contraction.A / np.sqrt(b), factor, window).reshape(contraction.size, -1)
            factor = steps * np.sqrt((1 - b**window) / (1 - b))
        return compressed(factor)

    factors = list(map(spanning, series.factors, series.strides))
    return series.power(window), factors, spanning(drift, 1) * np.sqrt((1 - b) / (1 - b**window))


def _largest(X: Array) -> float:
    return float(np.linalg.eigvalsh(symmetric(X))[-1])
