"""Coordinates in which a driven system is a contraction and its set lies in the unit ball.

Every bound is computed there. Powers of a contraction lose no digits, an absolute tolerance
becomes a relative one, and the tail of any series is bounded by the norm of what is left.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from reachsec.base.immutable import Immutable, cached
from reachsec.base.types import EPS, Array
from reachsec.errors import SolverError
from reachsec.numerics.lyapunov import Doubling, entry_sizes, solve_lyapunov
from reachsec.numerics.matrices import is_definite, orbit, symmetric
from reachsec.sets.modal import ModalBasis

# Least thickness of the contraction and of every returned shape, per state and relative to the
# diagonal: well above the rounding of a shape matrix, and of its eigenvalues.
THICKNESS = 64 * EPS
# Shapes grow by this, so that even a tight one holds the support function's upper bounds.
SHAPE_MARGIN = 1 + 5e-7
# Rounding in one step, relative to the contraction, which is itself about sqrt(8 n) times the set.
STEP_ROUNDING = 4 * EPS
# Rounding in the residual of a Lyapunov equation, per state and relative to its entries.
RESIDUAL_ROUNDING = 2 * EPS
# When volumes are compared, an axis this thin (squared, beside one step's input) is flat.
FLAT = 1e-9
LEAST_DRIFT_SHARE = 1e-9
PASSES = 4


class Contraction(Immutable):
    """A driven system in the coordinates z, where ``x[live] = basis @ z``.

    Attributes
    ----------
    A, factors, budgets
        The dynamics of z.
    drift, drift_share
        The shape of one more input, which covers rounding in A and in its powers, and the
        share of the LMI's multipliers that is set aside for it.
    output
        The map from z to y.
    b
        A decay rate at which the unit ball is invariant.
    """

    def __init__(
        self,
        A: Array,
        factors: Sequence[Array],
        budgets: Sequence[Mapping[int, float]],
        modes: tuple[Array, Array],
        live: Array,
        output: Array | None,
    ) -> None:
        self.size, self.live, self.budgets = len(A), live, tuple(budgets)
        self._original, self._modes, self.eigenvalues = A, modes, modes[0]
        self.least_b = float(abs(self.eigenvalues).max(initial=0.0) ** 2)
        # So close to 1 that even a Jordan chain of every state is weighted almost evenly.
        slack = (1 - self.least_b) / (2 * max(self.size, 1))
        self.b = 1 - slack / 2
        with np.errstate(all="ignore"):
            self.basis, self.A, self.factors, rounding = self._whitened(factors, slack)
        self.drift = STEP_ROUNDING**2 * (rounding + np.eye(self.size))
        # About the drift's size beside the set's, which is the share that costs the least volume.
        self.drift_share = min(STEP_ROUNDING / slack + LEAST_DRIFT_SHARE, 0.1)
        self.residual_rounding = RESIDUAL_ROUNDING * (self.size + 2)
        self.is_whole = output is None
        if output is None:
            mapped = np.zeros((len(live), self.size))
            mapped[live] = self.basis
        else:
            mapped = output[:, live] @ self.basis
        self.output = mapped

    def _whitened(
        self, factors: Sequence[Array], slack: float
    ) -> tuple[Array, Array, list[Array], Array]:
        """Whiten by the Gramian, again if need be, until the unit ball is proved invariant."""
        n, original = self.size, self._original
        basis, A, current, rounding = np.eye(n), original, list(factors), np.zeros((n, n))
        if not n:
            return basis, A, current, rounding

        def load(some: Sequence[Array]) -> Array:
            shapes = (b[1] * (f @ f.T) for f, b in zip(some, self.budgets, strict=True))
            return sum(shapes, np.zeros((n, n))) * (2 * sum(b[1] > 0 for b in self.budgets) / slack)

        W = load(current)
        for attempt in range(PASSES):
            step = A / np.sqrt(1 - slack)
            step = _thick_factor(step, solve_lyapunov(step, 2 * W + THICKNESS * n * rounding))
            basis = basis @ step if attempt else step
            squares = np.square(basis).sum(1)
            units, sizes = np.sqrt(squares)[:, None], squares + np.square(original) @ squares
            blocks = [original @ basis, np.diag(np.sqrt(sizes)), *factors]
            solved = np.linalg.solve(basis / units, np.hstack(blocks) / units)
            edges = np.cumsum([block.shape[1] for block in blocks])[:-1]
            A, spread, *current = map(np.ascontiguousarray, np.hsplit(solved, edges))
            rounding, W = spread @ spread.T, load(current)
            if is_definite((1 - slack / 4) * np.eye(n) - A @ A.T / self.b - W):
                return basis, A, current, rounding
        raise SolverError(
            f"no bound could be verified: the dynamics (spectral radius "
            f"{np.sqrt(self.least_b):.12g}) are too close to instability, or too sensitive to "
            "rounding, for double precision"
        )

    def block(self, index: int, window: int) -> tuple[int, Array]:
        """An input taken `window` steps at a time if it has that budget, and else singly.

        Returns the number of steps, and a factor of the ellipsoid that they can add.
        """
        steps = window if window in self.budgets[index] else 1
        columns = orbit(self.A, self.factors[index], steps).reshape(self.size, -1)
        return steps, columns * np.sqrt(self.budgets[index][steps])

    @property
    @cached
    def drift_shape(self) -> Array:
        """A shape that holds everything that rounding can add to the set."""
        return Doubling(self.A).solve(self.drift, np.log(self.b)) / (1 - self.b)

    @property
    @cached
    def modal(self) -> ModalBasis | None:
        """The eigenvector basis, or None if the dynamics are defective or nearly so."""
        try:
            with np.errstate(all="ignore"):
                return ModalBasis(self._original, self._modes, self.basis, 1 - self.least_b)
        except np.linalg.LinAlgError:
            return None

    @property
    @cached
    def _output_factors(self) -> tuple[Array, Array]:
        moving = self.output[self.output.any(1)]
        if self.is_whole:
            return moving, np.eye(self.size)
        Q, R = np.linalg.qr(moving.T)
        return R.T, Q.T

    @property
    def view(self) -> Array:
        """Orthonormal rows that span what the output sees of z."""
        return self._output_factors[1]

    @property
    def view_basis(self) -> Array:
        """The triangular map from ``view @ z`` to the outputs that move."""
        return self._output_factors[0]

    def seen(self, shape: Array) -> Array:
        """The projection of a shape on the view."""
        return shape if self.is_whole else self.view @ shape @ self.view.T

    def log_det(self, seen: Array) -> tuple[float, Array]:
        """The log determinant of a projection and its gradient, with flat axes given a floor."""
        floor = FLAT * (1 - self.b) + THICKNESS * np.trace(seen)
        return log_det_and_inverse(seen + floor * np.eye(len(seen)))

    def exported(self, seen: Array) -> Array:
        """A projection as the shape matrix of y, rounded outwards."""
        T, moving = self.view_basis, self.output.any(1)
        with np.errstate(all="ignore"):
            part = symmetric(T @ seen @ T.T) * SHAPE_MARGIN
            sizes = np.maximum(part.diagonal(), np.square(T) @ abs(seen.diagonal()))
        if not np.isfinite(part).all():
            raise SolverError("the bound overflows double precision; rescale the states")
        shape = np.zeros((len(self.output),) * 2)
        shape[np.ix_(moving, moving)] = part + np.diag(THICKNESS * self.size * sizes)
        return shape


def log_det_and_inverse(X: Array) -> tuple[float, Array]:
    """The log determinant and inverse of a definite matrix; LinAlgError for any other."""
    value = 2 * np.log(np.linalg.cholesky(X).diagonal().real).sum()
    if not np.isfinite(value):
        raise np.linalg.LinAlgError("the matrix is not finite")
    return float(value), np.linalg.inv(X)


def _thick_factor(A: Array, X: Array) -> Array:
    """A Cholesky factor of a Gramian, thickened as little as will give it one."""
    sizes = entry_sizes(A, X)
    # Where the inputs underflow before they reach a state, any tiny unit will do.
    sizes = np.maximum(sizes, sizes.max() * 1e-200)
    for thickness in THICKNESS * len(X) * 100.0 ** np.arange(7):
        try:
            return np.linalg.cholesky(X + np.diag(thickness * sizes))
        except np.linalg.LinAlgError:
            continue
    raise SolverError("no bound could be verified: the Gramian is lost in rounding")
