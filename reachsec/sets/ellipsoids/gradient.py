"""Derivatives of the log volume of an outer ellipsoid, for the design of an observer gain.

The shape Q of the ellipsoid solves a Lyapunov equation ``X = A X A' / b + B B' / c + ...``, in
which B is the factor of one input (`invariant` explains b and c). One adjoint equation,

    Y = A' Y A / b + Q⁻¹,

gives the derivatives of log det Q in every entry at once: they are ``2 Y A X / b`` in A, and
``2 Y B / c`` in B. Within a horizon the sum is finite, and is differentiated in reverse mode.

The weights b and c are held fixed throughout. At the best weights the volume is stationary in
them, so there these are the derivatives of the least volume too. They only steer a search, and no
guarantee rests on them. A name such as ``d_A`` stands for the derivative of log det Q in A.
"""

from typing import NamedTuple

import numpy as np

from reachsec.base.types import Array
from reachsec.numerics.lyapunov import finite_gramian
from reachsec.numerics.matrices import orbit
from reachsec.sets.contraction import Contraction
from reachsec.sets.ellipsoids.horizon import FiniteSum
from reachsec.sets.ellipsoids.invariant import LyapunovEquations, Weights, fastest_equations
from reachsec.sets.ellipsoids.minkowski import OuterEllipsoid
from reachsec.sets.ellipsoids.weights import log_det
from reachsec.sets.system import DrivenSystem


class Gradient(NamedTuple):
    """The derivatives of the log determinant, in the system's own coordinates.

    Attributes
    ----------
    A : ndarray, shape (states, states)
        The derivative in the dynamics.
    factor : ndarray, shape (states, columns)
        The derivative in the factor of one input.
    curvature : ndarray, shape (states, states)
        The second derivative in each column of that factor, with the weights and the inverse
        shape held fixed. `volume_gradient` only approximates it for a window of several steps.
    """

    A: Array
    factor: Array
    curvature: Array


class HeldVolume:
    """The log determinant as a function of one input's factor, with all else held fixed.

    This class is here for speed. The dynamics and the weights do not change, so one contraction
    and one factorisation of A serve every call. That makes a large redesign about twice as fast
    as it is with `volume_gradient` for each gain.

    Parameters
    ----------
    system : DrivenSystem
        A stable system, all of whose states are live.
    name : str
        The input whose factor varies.
    weights : Weights
        The weights to hold, which must be those of a window of one step.
    """

    def __init__(self, system: DrivenSystem, name: str, weights: Weights) -> None:
        contraction = system.contraction
        index = system.index(name)
        self._equations = fastest_equations(contraction, weights)
        self._log_b = np.log(weights.b)
        self._log_det_of_units = log_det(contraction, weights) - weights.log_det
        self._other_load = self._equations.load(weights, stride=1, without=index)

        # This maps the input's factor to a factor of its load, in the basis of the equations.
        scale = np.sqrt(contraction.budgets[index][1] / weights.multiplier(index, 1))
        self._to_load = self._equations.to_basis(scale * np.linalg.inv(contraction.basis))

    def at(self, factor: Array) -> tuple[float, Gradient]:
        """Return the log determinant in the output's units, and its derivatives, for a factor.

        The factor has shape (states, columns). The derivative in A, which is held, is left zero.
        """
        solver = self._equations.solvers[1]
        T = self._to_load
        load_factor = T @ factor
        Q = solver.solve(self._other_load + load_factor @ load_factor.conj().T, self._log_b)
        projected_log_det, d_Q = self._equations.log_det_and_gradient(Q)
        del Q  # a large matrix, which need not outlive the adjoint solve

        # The curvature is 2 T^H Y T. That is real, so only its real part is computed.
        YT = solver.solve(d_Q, self._log_b, adjoint=True) @ T
        curvature = 2 * (T.real.T @ YT.real + T.imag.T @ YT.imag)
        gradient = Gradient(np.zeros(d_Q.shape), curvature @ factor, curvature)
        return projected_log_det + self._log_det_of_units, gradient


def volume_gradient(system: DrivenSystem, name: str, weights: Weights) -> Gradient:
    """Return the derivatives of the invariant ellipsoid's log determinant, at fixed weights.

    They are those in A and in the factor of the input `name`, and are zero for states that are not
    live. At the best weights, they are the derivatives of the least log determinant.
    """
    contraction = system.contraction
    equations = LyapunovEquations(contraction, weights.window)
    solution = equations.solve(weights)
    named_index = system.index(name)

    d_A = np.zeros((contraction.size, contraction.size))
    for stride, X in solution.gramians.items():
        Y = equations.solve_adjoint(weights, stride, solution)
        rate = max(weights.b**stride, np.finfo(float).tiny)
        d_power = 2 * Y @ equations.power(stride) @ X / rate
        d_A += _through_power(contraction.A, stride, d_power)

        for index in equations.inputs_with(stride):
            budget = contraction.budgets[index][stride]
            step_curvature = 2 * Y * budget / weights.multiplier(index, stride)
            d_factor = _through_block(contraction, index, stride, step_curvature, d_A)
            if index == named_index:
                d_named_factor = d_factor
                curvature = stride * step_curvature
    return _in_system_coordinates(contraction, Gradient(d_A, d_named_factor, curvature))


def _through_power(A: Array, exponent: int, d_power: Array) -> Array:
    """Return the derivative in A, given the derivative in ``A^exponent``."""
    # The corner of this matrix's power sums the derivative over each place of A in the product.
    n = len(A)
    joint = np.block([[A.T, d_power], [np.zeros((n, n)), A.T]])
    return np.linalg.matrix_power(joint, exponent)[:n, n:]


def _through_block(
    contraction: Contraction, index: int, stride: int, step_curvature: Array, d_A: Array
) -> Array:
    """Return the derivative in an input's factor B, and add its part to `d_A` in place.

    In one stride the input enters through the columns ``A^j B``, for j below the stride. The
    direct derivative in each of those is `step_curvature` times it, and the chain rule runs from
    the last back to B.
    """
    A = contraction.A
    columns = orbit(A, contraction.factors[index], stride)
    d_columns = step_curvature @ columns[:, -1]
    for j in reversed(range(stride - 1)):
        d_A += d_columns @ columns[:, j].T
        d_columns = step_curvature @ columns[:, j] + A.T @ d_columns
    return d_columns


def _in_system_coordinates(contraction: Contraction, gradient: Gradient) -> Gradient:
    """Return derivatives that were taken in the contraction's coordinates, in the system's."""
    basis = np.zeros((len(contraction.live), contraction.size))
    basis[contraction.live] = contraction.basis
    dual_basis = np.zeros_like(basis)
    dual_basis[contraction.live] = np.linalg.inv(contraction.basis).T
    return Gradient(
        A=dual_basis @ gradient.A @ basis.T,
        factor=dual_basis @ gradient.factor,
        curvature=dual_basis @ gradient.curvature @ dual_basis.T,
    )


def finite_gradient(
    terms: FiniteSum, name: str, live: Array, log_b: float, ellipsoid: OuterEllipsoid
) -> Gradient:
    """Return the derivatives of the log determinant within a horizon, at fixed weights.

    Only the inputs that go one step at a time count towards the derivative in A.

    Parameters
    ----------
    terms : FiniteSum
        The terms of the set.
    name : str
        The input in whose factor the derivative is taken.
    live : ndarray of bool, shape (states,)
        Whether each state of the whole system is among those of `terms`.
    log_b : float
        The logarithm of the rate of the geometric weights.
    ellipsoid : OuterEllipsoid
        The outer ellipsoid of ``terms.terms(log_b)``.
    """
    system = terms.system
    named_index = system.index(name)
    d_state_shape = terms.output.T @ ellipsoid.inverse @ terms.output

    d_A = np.zeros_like(system.A)
    for index, factor in enumerate(terms.factors):
        count = terms.term_count(index)
        series = terms.geometric_series(index, log_b, count)
        d_gramian = d_state_shape * series.weight_sum / ellipsoid.weights[index]
        d_scaled_A, d_W = _through_finite_gramian(series.A, factor @ factor.T, count, d_gramian)
        if terms.strides[index] == 1:
            d_A += d_scaled_A * np.exp(-log_b / 2)
        if index == named_index:
            d_named_W = d_W

    # The named input's W is its budget times the sum of A^j B B' A^j' over its span.
    named_input = system.inputs[name]
    budget = named_input.budgets[terms.strides[named_index]]
    curvature = 2 * budget * finite_gramian(system.A.T, d_named_W, terms.spans[named_index])

    embedding = np.eye(len(live))[:, live]
    return Gradient(
        A=embedding @ d_A @ embedding.T,
        factor=embedding @ curvature @ named_input.factor,
        curvature=embedding @ curvature @ embedding.T,
    )


def _through_finite_gramian(A: Array, W: Array, count: int, d_total: Array) -> tuple[Array, Array]:
    """Return the derivatives in A and in W, given that in ``finite_gramian(A, W, count)``.

    That sum is built by doubling, with one level for each binary digit of `count`. The forward
    pass here records each level, and the backward pass applies the chain rule to them in reverse.
    """
    levels: list[tuple[Array, Array, Array | None]] = []
    total = np.zeros_like(W)
    while count > 0:
        count, digit = divmod(count, 2)
        if digit == 1:
            levels.append((A, W, total))
            total = W + A @ total @ A.T
        else:
            levels.append((A, W, None))
        if count > 0:
            W = W + A @ W @ A.T
            A = A @ A

    d_A = np.zeros(W.shape)
    d_W = np.zeros(W.shape)
    for A, W, earlier_total in reversed(levels):
        # Undo the doubling of W and the squaring of A.
        d_A = d_A @ A.T + A.T @ d_A + 2 * d_W @ A @ W
        d_W = d_W + A.T @ d_W @ A
        if earlier_total is not None:
            # Undo this level's addition to the total.
            d_A = d_A + 2 * d_total @ A @ earlier_total
            d_W = d_W + d_total
            d_total = A.T @ d_total @ A
    return d_A, d_W
