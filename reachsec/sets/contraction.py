"""Coordinates in which a stable driven system is a contraction, and its set lies in the unit ball.

The system is ``x⁺ = A x + sum of factor @ u``, where each input u has a *budget* on |u|². In a
user's coordinates, the states may differ by many orders of magnitude, and the powers of A may grow
for a long time before they decay. So every bound without a horizon is computed in coordinates z
in which the unit ball is invariant. There the powers of A lose no digits, an absolute tolerance is
a relative one, and the tail of any series is bounded by the norm of what is left.

The coordinates come from *whitening*: the basis is a Cholesky factor of a controllability Gramian,
which thereby becomes the identity. The result is then checked. With ``W = budget factor factor'``
for each input, the unit ball is invariant if

    I ⪰ A A' / b + sum of W / c

for a decay rate b and positive multipliers c that sum to 1 - b.

These terms are used here and in `reachsec.sets.ellipsoids`:

- The *shape* of the ellipsoid ``{Q^(1/2) v : |v| ≤ 1}`` is the matrix Q.
- A state is *live* if an input can move it and it matters to the output. The others are left out.
- The *drift* is one more small input, which stands for the rounding in A and in its powers.
- The *projection* has orthonormal rows that span what the output sees of z. Volumes are compared
  after it, and a projected shape is rounded outwards when it is mapped to the output.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from reachsec.base.immutable import Immutable, cached
from reachsec.base.types import EPS, Array
from reachsec.errors import SolverError
from reachsec.numerics.lyapunov import Doubling, entry_sizes, solve_lyapunov
from reachsec.numerics.matrices import is_definite, orbit, symmetric
from reachsec.sets.modal import ModalBasis


class InputBlock(NamedTuple):
    """An input taken `stride` steps at a time, which then adds ``factor @ v`` with |v| ≤ 1."""

    stride: int
    factor: Array


# The rounding in one step, relative to the unit ball, which is about sqrt(8 n) times the set.
STEP_ROUNDING = 4 * EPS

# The rounding in the residual of a Lyapunov equation, per state and relative to its entries.
RESIDUAL_ROUNDING = 2 * EPS

# The drift is divided by its share of the multipliers, so that share is kept away from zero.
LEAST_DRIFT_SHARE = 1e-9

# When volumes are compared, an axis this thin (squared, beside one step's input) counts as flat.
FLAT_AXIS = 1e-9

# The least thickness of the unit ball and of every returned shape, per state and relative to the
# diagonal. It is well above the rounding of a shape matrix, and of its eigenvalues.
THICKNESS = 64 * EPS

# Shapes grow by this factor, so that even a tight one holds the support function's upper bounds.
SHAPE_MARGIN = 1 + 5e-7


class Contraction(Immutable):
    """A stable driven system in the coordinates z, where ``x[live] = basis @ z``.

    Parameters
    ----------
    A : ndarray, shape (n, n)
        The dynamics of the n live states.
    factors : sequence of ndarray
        For each input, the matrix with n rows through which it enters.
    budgets : sequence of mapping
        For each input, the most that the sum of |u|² can be over a window, by the window's length.
    modes : pair of ndarray
        The eigenvalues and the eigenvectors of A.
    live : ndarray of bool
        Whether each state of the whole system is among the n.
    output : ndarray or None
        The map from all states to the output y. None stands for the identity.

    Attributes
    ----------
    size : int
        The number n of live states.
    basis : ndarray, shape (n, n)
        The lower triangular map from z to the live states.
    A, factors, budgets
        The dynamics of z, and its inputs.
    output : ndarray, shape (outputs, n)
        The map from z to y.
    outputs_whole_state : bool
        Whether y is the whole state, so that nothing needs to be projected.
    least_b : float
        The squared spectral radius. No ellipsoid is invariant at a faster decay rate.
    b : float
        A decay rate at which the unit ball is invariant.
    drift : ndarray, shape (n, n)
        The shape of the input that covers one step's rounding.
    drift_share : float
        The share of an LMI's multipliers that is set aside for the drift.
    residual_rounding : float
        The relative rounding in the residual of a Lyapunov equation of this size.

    Raises
    ------
    SolverError
        If no coordinates can be verified in double precision.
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
        eigenvalues, _ = modes
        self.size = len(A)
        self.live = live
        self.budgets = tuple(budgets)
        self.eigenvalues = eigenvalues
        self.least_b = float(abs(eigenvalues).max(initial=0.0) ** 2)
        self._original_A = A
        self._modes = modes

        # The rate is so close to 1 that even a Jordan chain of every state is weighted almost
        # evenly.
        slack = (1 - self.least_b) / (2 * max(self.size, 1))
        self.b = 1 - slack / 2
        with np.errstate(all="ignore"):
            whitened = self._whiten(factors, slack)
        self.basis = whitened.basis
        self.A = whitened.A
        self.factors = whitened.factors

        self.drift = STEP_ROUNDING**2 * (whitened.rounding + np.eye(self.size))
        # This is about the drift's size beside the set's, and that share costs the least volume.
        self.drift_share = min(STEP_ROUNDING / slack + LEAST_DRIFT_SHARE, 0.1)
        self.residual_rounding = RESIDUAL_ROUNDING * (self.size + 2)
        del whitened  # its matrices have been copied, and are large

        self.outputs_whole_state = output is None
        if output is None:
            z_to_output = np.zeros((len(live), self.size))
            z_to_output[live] = self.basis
        else:
            z_to_output = output[:, live] @ self.basis
        self.output = z_to_output

    def _whiten(self, factors: Sequence[Array], slack: float) -> "_Coordinates":
        """Whiten by the Gramian, again if need be, until the unit ball is proved invariant.

        The Gramian is that of the rate ``1 - slack`` and of twice the load, while the check is at
        the rate ``b = 1 - slack / 2``. The difference leaves room for rounding.
        """
        n = self.size
        current = _Coordinates(np.eye(n), self._original_A, list(factors), np.zeros((n, n)))
        if n == 0:
            return current

        W = self._load(current.factors, slack)
        # A badly conditioned Gramian is inaccurate, but the next pass starts from a better basis.
        for attempt in range(4):
            basis = _gramian_factor(
                current.A / np.sqrt(1 - slack), 2 * W + THICKNESS * n * current.rounding
            )
            if attempt > 0:
                basis = current.basis @ basis
            current = _change_basis(self._original_A, factors, basis)
            W = self._load(current.factors, slack)
            if is_definite((1 - slack / 4) * np.eye(n) - current.A @ current.A.T / self.b - W):
                return current
        raise SolverError(
            f"no bound could be verified: the dynamics (spectral radius "
            f"{np.sqrt(self.least_b):.12g}) are too close to instability, or too sensitive to "
            "rounding, for double precision"
        )

    def _load(self, factors: Sequence[Array], slack: float) -> Array:
        """Return the sum of W / c, where the inputs share ``1 - b = slack / 2`` equally."""
        total = np.zeros((self.size, self.size))
        for factor, budgets in zip(factors, self.budgets, strict=True):
            total += budgets[1] * (factor @ factor.T)
        active_inputs = [budgets for budgets in self.budgets if budgets[1] > 0]
        return total * (2 * len(active_inputs) / slack)

    def input_block(self, index: int, window: int) -> InputBlock:
        """Return an input taken `window` steps at a time if it has that budget, and else singly.

        The block's factor is ``sqrt(budget) [B, A B, ..., A^(stride - 1) B]``, where B is the
        input's factor in z. It has n rows.
        """
        budgets = self.budgets[index]
        stride = window if window in budgets else 1
        columns = orbit(self.A, self.factors[index], stride).reshape(self.size, -1)
        return InputBlock(stride, columns * np.sqrt(budgets[stride]))

    @property
    @cached
    def drift_shape(self) -> Array:
        """An (n, n) shape in z that holds all that rounding can add to the set, over all time."""
        gramian = Doubling(self.A).solve(self.drift, np.log(self.b))
        return gramian / (1 - self.b)

    @property
    @cached
    def modal(self) -> ModalBasis | None:
        """The eigenvector basis, or None if the dynamics are defective or nearly so."""
        try:
            with np.errstate(all="ignore"):
                return ModalBasis(self._original_A, self._modes, self.basis, 1 - self.least_b)
        except np.linalg.LinAlgError:
            return None

    @property
    def moving_outputs(self) -> Array:
        """Whether each entry of y depends on z. The others are always zero."""
        return np.asarray(self.output.any(axis=1))

    @property
    @cached
    def _output_factors(self) -> tuple[Array, Array]:
        """The LQ factorisation of the rows of `output` that move."""
        rows = self.output[self.moving_outputs]
        if self.outputs_whole_state:
            return rows, np.eye(self.size)  # these rows are the basis, which is triangular
        Q, R = np.linalg.qr(rows.T)
        return R.T, Q.T

    @property
    def projection(self) -> Array:
        """The k orthonormal rows, with shape (k, n), that span what the output sees of z."""
        _, orthonormal = self._output_factors
        return orthonormal

    @property
    def projection_to_output(self) -> Array:
        """The lower triangular map from ``projection @ z`` to the outputs that move."""
        triangular, _ = self._output_factors
        return triangular

    def project(self, shape: Array) -> Array:
        """Return the (k, k) shape of the projection of an ellipsoid whose shape in z is given."""
        if self.outputs_whole_state:
            return shape
        return self.projection @ shape @ self.projection.T

    def floored_log_det(self, projected: Array) -> tuple[float, Array]:
        """Return the log determinant of a projected (k, k) shape, and its gradient in that shape.

        Every axis is first given a small floor, so that flat ellipsoids can be compared too.
        """
        floor = FLAT_AXIS * (1 - self.b) + THICKNESS * np.trace(projected)
        return log_det_and_inverse(projected + floor * np.eye(len(projected)))

    def output_shape(self, projected: Array) -> Array:
        """Return a projected (k, k) shape as the shape of y in the user's units, rounded outwards.

        The rows and columns of outputs that never move are exactly zero.
        """
        T = self.projection_to_output
        with np.errstate(all="ignore"):
            moving_shape = symmetric(T @ projected @ T.T) * SHAPE_MARGIN
            # Rounding goes with the size of the terms in that product, even where they cancel.
            term_sizes = np.square(T) @ abs(projected.diagonal())
            sizes = np.maximum(moving_shape.diagonal(), term_sizes)
        if not np.isfinite(moving_shape).all():
            raise SolverError("the bound overflows double precision; rescale the states")

        moving = self.moving_outputs
        shape = np.zeros((len(moving), len(moving)))
        shape[np.ix_(moving, moving)] = moving_shape + np.diag(THICKNESS * self.size * sizes)
        return shape


def log_det_and_inverse(X: Array) -> tuple[float, Array]:
    """Return the log determinant of a symmetric or Hermitian matrix, and its inverse.

    The inverse is the gradient of the log determinant. A matrix that is not positive definite, or
    not finite, raises `numpy.linalg.LinAlgError`.
    """
    log_det = 2 * np.log(np.linalg.cholesky(X).diagonal().real).sum()
    if not np.isfinite(log_det):
        raise np.linalg.LinAlgError("the matrix is not finite")
    return float(log_det), np.linalg.inv(X)


class _Coordinates(NamedTuple):
    """A system in the coordinates z, where ``x = basis @ z``.

    `rounding` is a shape in z that, times about eps², holds the error of one step in x.
    """

    basis: Array
    A: Array
    factors: list[Array]
    rounding: Array


def _change_basis(A: Array, factors: Sequence[Array], basis: Array) -> _Coordinates:
    """Return the system (A, factors) in a new basis, with the rounding that the change brings."""
    # A state is rounded in proportion to its own extent and to those of the terms in A x.
    squared_extents = np.square(basis).sum(axis=1)
    rounding_sizes = squared_extents + np.square(A) @ squared_extents

    # One solve applies the inverse of the basis to everything. Its rows are scaled to length 1,
    # so that the pivots do not depend on the user's units.
    units = np.sqrt(squared_extents)[:, None]
    blocks = [A @ basis, np.diag(np.sqrt(rounding_sizes)), *factors]
    solved = np.linalg.solve(basis / units, np.hstack(blocks) / units)

    edges = np.cumsum([block.shape[1] for block in blocks[:-1]])
    solved_blocks = [np.ascontiguousarray(block) for block in np.hsplit(solved, edges)]
    new_A, rounding_factor, *new_factors = solved_blocks
    return _Coordinates(basis, new_A, new_factors, rounding_factor @ rounding_factor.T)


def _gramian_factor(A: Array, W: Array) -> Array:
    """Return a Cholesky factor of ``X = A X A' + W``, thickened as little as will give it one."""
    X = solve_lyapunov(A, W)
    sizes = entry_sizes(A, X)
    # Where the inputs underflow before they reach a state, any tiny unit will do.
    sizes = np.maximum(sizes, sizes.max() * 1e-200)
    for thickness in THICKNESS * len(X) * 100.0 ** np.arange(7):
        try:
            return np.linalg.cholesky(X + np.diag(thickness * sizes))
        except np.linalg.LinAlgError:
            continue
    raise SolverError("no bound could be verified: the Gramian is lost in rounding")
