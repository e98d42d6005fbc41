"""Derivatives of the log volume of the LMI bound, by adjoint Lyapunov equations."""

from typing import NamedTuple

import numpy as np

from reachsec.base.types import Array
from reachsec.numerics.matrices import orbit
from reachsec.sets.system import DrivenSystem
from reachsec.sets.weights import Series, Weights


class Gradient(NamedTuple):
    """Derivatives of the log determinant in A and in each input's factor.

    With the weights and the inverse shape held fixed, the second derivative in the columns
    of a factor is its entry of `curvatures`.
    """

    A: Array
    factors: list[Array]
    curvatures: list[Array]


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
    order = range(len(system.inputs))
    return Gradient(
        into @ d_A @ out.T,
        [into @ d_factors[index] for index in order],
        [into @ curvatures[index] @ into.T for index in order],
    )
