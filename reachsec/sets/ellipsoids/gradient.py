"""Derivatives of the log volume of the LMI bound, by adjoint Lyapunov equations."""

from typing import NamedTuple

import numpy as np

from reachsec.base.types import Array
from reachsec.numerics.lyapunov import finite_gramian
from reachsec.numerics.matrices import orbit
from reachsec.sets.ellipsoids.horizon import FiniteSum
from reachsec.sets.ellipsoids.minkowski import OuterEllipsoid
from reachsec.sets.ellipsoids.weights import Series, Weights, log_det, quickest_series
from reachsec.sets.system import DrivenSystem


class Gradient(NamedTuple):
    """Derivatives of the log determinant in A and in one input's factor.

    With the weights and the inverse shape held fixed, `curvature` is the second derivative in
    each column of that factor.
    """

    A: Array
    factor: Array
    curvature: Array


class HeldVolume:
    """The log determinant as a function of one input's factor, with all else held.

    The contraction and its factorisation then serve every call. The weights must be those of one
    step.
    """

    def __init__(self, system: DrivenSystem, name: str, weights: Weights) -> None:
        contraction, index = system.contraction, system.index(name)
        self._series = series = quickest_series(contraction, weights)
        self._solver, self._log_b = series.solvers[1], np.log(weights.b)
        self._offset = log_det(contraction, weights) - weights.log_det
        scale = np.sqrt(contraction.budgets[index][1] / weights.multiplier(index, 1))
        self._into = series.into(scale * np.linalg.inv(contraction.basis))
        series.shapes[index] = 0 * series.shapes[index]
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


def volume_gradient(system: DrivenSystem, name: str, weights: Weights) -> Gradient:
    """The gradient at fixed weights, which at the best weights is that of the least volume."""
    contraction = system.contraction
    series, n = Series(contraction, weights.window), contraction.size
    d_A = np.zeros((n, n))
    d_factors, curvatures = {}, {}
    for stride, _, X, Y in series.equations(weights)[1]:
        d_power = 2 * Y @ series.power(stride) @ X / max(weights.b**stride, np.finfo(float).tiny)
        # The corner of this power sums the derivative over each place that A has in A^stride.
        joint = np.block([[contraction.A.T, d_power], [np.zeros((n, n)), contraction.A.T]])
        d_A += np.linalg.matrix_power(joint, stride)[:n, n:]
        for index in series.members(stride):
            scaled = 2 * Y * contraction.budgets[index][stride] / weights.multiplier(index, stride)
            steps = orbit(contraction.A, contraction.factors[index], stride)
            d_step = scaled @ steps[:, -1]
            for earlier in reversed(range(stride - 1)):
                d_A += d_step @ steps[:, earlier].T
                d_step = scaled @ steps[:, earlier] + contraction.A.T @ d_step
            d_factors[index], curvatures[index] = d_step, stride * scaled
    into, out = np.zeros((2, len(contraction.live), n))
    into[contraction.live], out[contraction.live] = (
        np.linalg.inv(contraction.basis).T,
        contraction.basis,
    )
    own = system.index(name)
    return Gradient(into @ d_A @ out.T, into @ d_factors[own], into @ curvatures[own] @ into.T)


def finite_gradient(
    terms: FiniteSum, name: str, live: Array, log_b: float, found: OuterEllipsoid
) -> Gradient:
    """The same within a horizon. The part in A is that of inputs which go a step at a time."""
    system, seen = terms.system, terms.output.T @ found.inverse @ terms.output
    d_A, adjoints = np.zeros_like(system.A), []
    for index, (factor, weight) in enumerate(zip(terms.factors, found.weights, strict=True)):
        A, count, total = terms.series(index, log_b)
        slope, adjoint = _reversed_gramian(A, factor @ factor.T, count, seen * total / weight)
        d_A += slope * np.exp(-log_b / 2) * (terms.strides[index] == 1)
        adjoints.append(adjoint)
    own = system.index(name)
    one, stride = system.inputs[name], terms.strides[own]
    curvature = (
        2 * one.budgets[stride] * finite_gramian(system.A.T, adjoints[own], terms.spans[own])
    )
    back = np.eye(len(live))[:, live]
    return Gradient(back @ d_A @ back.T, back @ curvature @ one.factor, back @ curvature @ back.T)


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
