"""Derivatives of the log volume of the LMI bound, by adjoint Lyapunov equations."""

from typing import NamedTuple

import numpy as np

from reachsec.base.types import Array
from reachsec.numerics.lyapunov import finite_gramian
from reachsec.numerics.matrices import orbit
from reachsec.sets.finite import Cover, FiniteSum
from reachsec.sets.system import DrivenSystem
from reachsec.sets.weights import Series, Weights, log_det, quickest_series


class Gradient(NamedTuple):
    """Derivatives of the log determinant in A and in the first input's factor.

    With the weights and the inverse shape held fixed, `curvature` is the second derivative in
    each column of that factor.
    """

    A: Array
    factor: Array
    curvature: Array


class HeldVolume:
    """The log determinant as a function of the first input's factor, with all else held.

    The frame and its factorisation then serve every call. The weights must be those of one step.
    """

    def __init__(self, system: DrivenSystem, weights: Weights) -> None:
        frame = system.frame
        self._series = series = quickest_series(frame, weights)
        self._solver, self._log_b = series.solvers[1], np.log(weights.b)
        self._offset = log_det(frame, weights) - weights.log_det
        scale = np.sqrt(frame.budgets[0][1] / weights.multiplier(0, 1))
        self._into = series.into(scale * np.linalg.inv(frame.basis))
        series.shapes[0] = 0 * series.shapes[0]
        self._rest = series.load(weights, 1)

    def at(self, factor: Array) -> tuple[float, Gradient]:
        """The value and its derivatives."""
        own = self._into @ factor
        value, P = self._series.objective(
            self._solver.solve(self._rest + own @ own.conj().T, self._log_b)
        )
        pulled = self._solver.solve(P, self._log_b, adjoint=True) @ self._into
        curvature = 2 * (self._into.real.T @ pulled.real + self._into.imag.T @ pulled.imag)
        return value + self._offset, Gradient(np.zeros(P.shape), curvature @ factor, curvature)


def volume_gradient(system: DrivenSystem, weights: Weights) -> Gradient:
    """The gradient at fixed weights, which at the best weights is that of the least volume."""
    frame = system.frame
    series, n = Series(frame, weights.window), frame.size
    d_A = np.zeros((n, n))
    d_factors, curvatures = {}, {}
    for stride, _, X, Y in series.equations(weights)[1]:
        d_power = 2 * Y @ series.power(stride) @ X / max(weights.b**stride, np.finfo(float).tiny)
        # The corner of this power sums the derivative over each place that A has in A^stride.
        joint = np.block([[frame.A.T, d_power], [np.zeros((n, n)), frame.A.T]])
        d_A += np.linalg.matrix_power(joint, stride)[:n, n:]
        for index in series.members(stride):
            scaled = 2 * Y * frame.budgets[index][stride] / weights.multiplier(index, stride)
            steps = orbit(frame.A, frame.factors[index], stride)
            d_step = scaled @ steps[:, -1]
            for earlier in reversed(range(stride - 1)):
                d_A += d_step @ steps[:, earlier].T
                d_step = scaled @ steps[:, earlier] + frame.A.T @ d_step
            d_factors[index], curvatures[index] = d_step, stride * scaled
    into, out = np.zeros((2, len(frame.live), n))
    into[frame.live], out[frame.live] = np.linalg.inv(frame.basis).T, frame.basis
    return Gradient(into @ d_A @ out.T, into @ d_factors[0], into @ curvatures[0] @ into.T)


def finite_gradient(terms: FiniteSum, live: Array, log_b: float, found: Cover) -> Gradient:
    """The same within a horizon. The part in A is that of inputs which go a step at a time."""
    system, seen = terms.system, terms.output.T @ found.inverse @ terms.output
    d_A, adjoints = np.zeros_like(system.A), []
    for index, (factor, weight) in enumerate(zip(terms.factors, found.weights, strict=True)):
        A, count, total = terms.series(index, log_b)
        slope, adjoint = _reversed_gramian(A, factor @ factor.T, count, seen * total / weight)
        d_A += slope * np.exp(-log_b / 2) * (terms.strides[index] == 1)
        adjoints.append(adjoint)
    first, stride = system.inputs[0], terms.strides[0]
    curvature = 2 * first.budgets[stride] * finite_gramian(system.A.T, adjoints[0], terms.spans[0])
    back = np.eye(len(live))[:, live]
    return Gradient(back @ d_A @ back.T, back @ curvature @ first.factor, back @ curvature @ back.T)


def _reversed_gramian(A: Array, W: Array, count: int, P: Array) -> tuple[Array, Array]:
    """The derivatives of tr(P finite_gramian(A, W, count)) in A and in W."""
    levels, total = [], np.zeros_like(W)
    while count:
        count, bit = divmod(count, 2)
        levels.append((A, W, total if bit else None))
        total = W + A @ total @ A.T if bit else total
        W, A = (W + A @ W @ A.T, A @ A) if count else (W, A)
    d_A, d_W = np.zeros((2, *W.shape))
    for A, W, before in reversed(levels):
        d_A, d_W = d_A @ A.T + A.T @ d_A + 2 * d_W @ A @ W, d_W + A.T @ d_W @ A
        if before is not None:
            d_A, d_W, P = d_A + 2 * P @ A @ before, d_W + P, A.T @ P @ A
    return d_A, d_W
