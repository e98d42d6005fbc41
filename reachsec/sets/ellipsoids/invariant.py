"""The least invariant ellipsoid for given weights: its Lyapunov equations, and their verification.

Let ``z⁺ = A z + inputs``, where input i lies in the ellipsoid of shape W_i. An ellipsoid of shape
Q is invariant, and so holds all that is reached from rest, if it meets the linear matrix inequality

    Q ⪰ A Q A' / b + sum of W_i / c_i

for a *decay rate* b and positive *multipliers* c_i that sum to 1 - b. The least such Q meets this
LMI with equality. That is a Lyapunov equation, so no semidefinite program is needed. The *load* of
the equation is the sum of W_i / c_i, and the *share* of an input is ``a_i = c_i / (1 - b)``.

An input may have a budget for a *window* of several steps that is less than the sum of its budgets
for single steps. It is then taken a whole window at a time. The *stride* s of an input is the
number of steps that it takes at once, which is the window or 1. Each stride has its own equation,
and the bound is the sum of their solutions:

    Q = sum of X_s,    X_s = A^s X_s A^s' / b^s + sum of W_i / (a_i (1 - b^s)).

A computed solution proves nothing, so `invariant_shape` checks the inequality with a margin for
rounding. Everything is in the coordinates z of `reachsec.sets.contraction`, unless it is said to
be modal, and n is the number of those coordinates.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from reachsec.base.types import EPS, Array
from reachsec.errors import SolverError
from reachsec.numerics.lyapunov import Doubling, Modal, Solver, entry_sizes
from reachsec.numerics.matrices import is_definite, symmetric
from reachsec.sets.contraction import Contraction, log_det_and_inverse
from reachsec.sets.modal import MODAL_ERROR, real_times_complex


class Weights(NamedTuple):
    """The free parameters of an invariant ellipsoid, with the volume that they give.

    Attributes
    ----------
    window : int
        The number of steps taken at once by the inputs that have a budget for so many.
    b : float
        The decay rate over one step, between the squared spectral radius and 1.
    shares : ndarray, shape (inputs,)
        The share of each input. They are positive and sum to 1.
    log_det : float
        The log determinant of the ellipsoid's shape, after the contraction's projection.
    """

    window: int
    b: float
    shares: Array
    log_det: float

    def multiplier(self, index: int, stride: int) -> float:
        """Return the multiplier ``share (1 - b^stride)`` of one input in the LMI."""
        decay = -np.expm1(stride * np.log(self.b))  # keeps its digits when b is close to 1
        return float(self.shares[index] * decay)


class Solution(NamedTuple):
    """The solution of the Lyapunov equations at some weights. It has not been verified.

    Attributes
    ----------
    log_det : float
        The log determinant of the projection of Q.
    gradient : ndarray, shape (n, n)
        The gradient of `log_det` in Q, which is the load of each adjoint equation.
    loads, gramians : dict
        The load and the solution X of the equation of each stride, all with shape (n, n).
    """

    log_det: float
    gradient: Array
    loads: dict[int, Array]
    gramians: dict[int, Array]


class LyapunovEquations:
    """The Lyapunov equations of one window, ready to be solved for many weights.

    They are solved by repeated squaring of A, which works for any stable dynamics.

    Attributes
    ----------
    strides : list of int
        The stride of each input.
    factors : list of ndarray
        For each input, a factor with n rows of the ellipsoid that it adds in one stride.
    shapes : list of ndarray
        The (n, n) shapes W of those ellipsoids, in the basis in which the equations are solved.
    solvers : dict
        The solver of the equation of each stride.
    """

    def __init__(self, contraction: Contraction, window: int) -> None:
        self.contraction = contraction
        self.window = window
        input_count = len(contraction.factors)
        blocks = [contraction.input_block(index, window) for index in range(input_count)]
        self.strides = [block.stride for block in blocks]
        self.factors = [block.factor for block in blocks]
        self.shapes = [self._shape(factor) for factor in self.factors]
        self.solvers = {stride: self._solver(stride) for stride in set(self.strides)}

    def _shape(self, factor: Array) -> Array:
        return factor @ factor.T

    def _solver(self, stride: int) -> Solver:
        return Doubling(self.power(stride))

    def _load_margin(self) -> Array | float:
        """Return what is added to every load, on top of the inputs."""
        # Verification needs a margin, and this one usually suffices. With it in the objective,
        # the search also avoids rates that would blow it up along a Jordan chain.
        return 4 * self.contraction.residual_rounding * np.eye(self.contraction.size)

    def to_basis(self, columns: Array) -> Array:
        """Return columns in z, with shape (n, any), in the basis of these equations."""
        return columns

    def power(self, stride: int) -> Array:
        """Return the dynamics ``A^stride`` over one stride, in z."""
        return np.linalg.matrix_power(self.contraction.A, stride)

    def inputs_with(self, stride: int) -> list[int]:
        """Return the indices of the inputs that have this stride."""
        return [index for index, steps in enumerate(self.strides) if steps == stride]

    def load(self, weights: Weights, stride: int, *, without: int | None = None) -> Array:
        """Return the (n, n) load of one stride's equation, less the input `without` if given."""
        terms = (
            self.shapes[index] / weights.multiplier(index, stride)
            for index in self.inputs_with(stride)
            if index != without
        )
        return np.asarray(sum(terms, self._load_margin()))

    def log_det_and_gradient(self, Q: Array) -> tuple[float, Array]:
        """Return the log determinant of the projection of an (n, n) shape, and its gradient."""
        contraction = self.contraction
        log_det, gradient = contraction.floored_log_det(contraction.project(Q))
        if not contraction.outputs_whole_state:
            gradient = contraction.projection.T @ gradient @ contraction.projection
        return log_det, gradient

    def solve(self, weights: Weights) -> Solution:
        """Return the solution at these weights. LinAlgError means that it is not usable."""
        log_b = np.log(weights.b)
        loads = {}
        gramians = {}
        for stride, solver in self.solvers.items():
            loads[stride] = self.load(weights, stride)
            gramians[stride] = solver.solve(loads[stride], stride * log_b)
        Q = functools.reduce(np.add, gramians.values())
        log_det, gradient = self.log_det_and_gradient(Q)
        return Solution(log_det, gradient, loads, gramians)

    def solve_adjoint(self, weights: Weights, stride: int, solution: Solution) -> Array:
        """Return the (n, n) gradient Y of the log determinant in the load of one stride.

        It solves the adjoint equation ``Y = A^s' Y A^s / b^s + solution.gradient``.
        """
        log_rate = stride * np.log(weights.b)
        return self.solvers[stride].solve(solution.gradient, log_rate, adjoint=True)


class ModalEquations(LyapunovEquations):
    """The same equations in the eigenvector basis, where each is a division entry by entry.

    This class is here for speed: it makes ellipsoids 1.3 to 5 times faster. Its shapes, loads and
    solutions are modal, and may be complex. Wherever the basis is too inaccurate, it raises
    LinAlgError, and the caller turns to `LyapunovEquations`.
    """

    def __init__(self, contraction: Contraction, window: int) -> None:
        if contraction.modal is None:
            raise np.linalg.LinAlgError("the eigenvectors are nearly dependent")
        self._modal = contraction.modal
        if not contraction.outputs_whole_state:
            self._projection = self._modal.modal_rows(contraction.projection)
        super().__init__(contraction, window)

    def _shape(self, factor: Array) -> Array:
        modal_factor = self.to_basis(factor)
        return modal_factor @ modal_factor.conj().T

    def _solver(self, stride: int) -> Solver:
        return Modal(self.contraction.eigenvalues, stride)

    def _load_margin(self) -> float:
        return 0.0

    def to_basis(self, columns: Array) -> Array:
        """Return columns in z, with shape (n, any), in modal coordinates."""
        return real_times_complex(columns.T, self._modal.to_modal.T).T

    def log_det_and_gradient(self, Q: Array) -> tuple[float, Array]:
        """Return the same log determinant for a modal shape, and its gradient in that shape."""
        if self.contraction.outputs_whole_state:
            log_det, gradient = log_det_and_inverse(Q)
            log_det += self._modal.log_det_offset
        else:
            H = self._projection
            log_det, inverse = log_det_and_inverse((H @ Q @ H.conj().T).real)
            gradient = H.conj().T @ real_times_complex(inverse, H)

        # Rounding in the entries of Q changes the log determinant by about this much.
        error = EPS * (gradient.diagonal() @ Q.diagonal()).real
        if not error < MODAL_ERROR:
            raise np.linalg.LinAlgError("the set is too thin in the eigenvector basis")
        return log_det, gradient


def fastest_equations(contraction: Contraction, weights: Weights) -> LyapunovEquations:
    """Return the modal equations if they are accurate at these weights, and else the plain ones."""
    try:
        equations = ModalEquations(contraction, weights.window)
        equations.solve(weights)
    except np.linalg.LinAlgError:
        return LyapunovEquations(contraction, weights.window)
    return equations


def invariant_shape(equations: LyapunovEquations, weights: Weights, floor: float = 0.0) -> Array:
    """Return an (n, n) shape in z that is proved to hold the reachable set.

    The `equations` must be the plain ones, not the modal ones. A positive `floor` thickens the
    shape, by adding that multiple of the identity to the load of single steps. SolverError is
    raised if the shape cannot be verified.
    """
    contraction = equations.contraction
    shape = np.zeros((contraction.size, contraction.size))
    for stride in equations.solvers:
        W = equations.load(weights, stride)
        if stride == 1:
            W = W + drift_load(contraction, weights.b, floor)
        shape += _verified_solution(equations, stride, stride * np.log(weights.b), W)
    # The inputs' shares sum to 1 already. This scales them down to make room for the drift's.
    return shape / (1 - contraction.drift_share)


def drift_load(contraction: Contraction, b: float, floor: float) -> Array:
    """Return the (n, n) load of the drift at its fixed share, plus `floor` times the identity."""
    multiplier = contraction.drift_share * (1 - b)
    return contraction.drift / multiplier + floor * np.eye(contraction.size)


# Where the inputs reach every direction, growing a solution by one of these covers its rounding.
INFLATIONS = (1e-11, 1e-9, 1e-7)

# A solver is given up after this many corrections, each of which aims at 8 times the last margin.
MAX_REFINEMENTS = 5


def _verified_solution(
    equations: LyapunovEquations, stride: int, log_rate: float, W: Array
) -> Array:
    """Return X with ``X ⪰ A^s X A^s' / rate + W``, by a margin that rounding cannot explain."""
    contraction = equations.contraction
    solvers: list[Callable[[Array, float], Array]] = []
    if contraction.modal is not None and contraction.modal.is_accurate:
        solvers.append(functools.partial(contraction.modal.solve, stride=stride))
    solvers.append(equations.solvers[stride].solve)

    with np.errstate(all="ignore"):
        A = equations.power(stride) * np.exp(-log_rate / 2)
        for solve in solvers:
            X = solve(W, log_rate)
            for refinement in range(MAX_REFINEMENTS):
                residual = symmetric(X - A @ X @ A.T) - W
                margin = np.diag(contraction.residual_rounding * entry_sizes(A, X))
                for inflation in INFLATIONS:
                    # The first two terms are the residual of (1 + inflation) X.
                    if is_definite((1 + inflation) * residual + inflation * W - margin):
                        return (1 + inflation) * X
                # The equation is linear, so this correction moves the residual above the margin.
                X = X + solve(2 * 8**refinement * margin - residual, log_rate)
    raise SolverError(
        f"the bound at b={np.exp(log_rate / stride):.12g} could not be verified: the dynamics are "
        "too close to instability at that rate for double precision"
    )
