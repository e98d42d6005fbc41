"""The exact solution of the invariance LMI, and its verification."""

import functools
from collections.abc import Callable

import numpy as np

from reachsec.base.types import Array
from reachsec.errors import SolverError
from reachsec.numerics.lyapunov import entry_sizes
from reachsec.numerics.matrices import is_definite, symmetric
from reachsec.sets.contraction import Contraction
from reachsec.sets.ellipsoids.weights import Series, Weights

# Where the inputs reach every direction, one of these inflations covers rounding.
INFLATIONS = (1e-11, 1e-9, 1e-7)
REFINEMENTS = 5


def invariant_shape(series: Series, weights: Weights, floor: float = 0.0) -> Array:
    """A shape, in the contraction, that is proved to hold the reachable set.

    A positive `floor` thickens it by one more input of that shape times the identity.
    """
    contraction = series.contraction
    shape = np.zeros((contraction.size, contraction.size))
    for stride in series.solvers:
        W = series.load(weights, stride)
        if stride == 1:
            W = W + fixed_load(contraction, weights.b, floor)
        shape += _supersolution(series, stride, stride * np.log(weights.b), W)
    return shape / (1 - contraction.drift_share)


def fixed_load(contraction: Contraction, b: float, floor: float) -> Array:
    """What the drift, at its fixed share, and a floor add to the Lyapunov equation."""
    return contraction.drift / (contraction.drift_share * (1 - b)) + floor * np.eye(
        contraction.size
    )


def _supersolution(series: Series, stride: int, log_b: float, W: Array) -> Array:
    """X with X ⪰ A X A' / b + W, by a margin that rounding cannot explain."""
    solvers: list[Callable[[Array, float], Array]] = [series.solvers[stride].solve]
    if (modal := series.contraction.modal) is not None and modal.is_accurate:
        solvers.insert(0, functools.partial(modal.solve, stride=stride))
    with np.errstate(all="ignore"):
        A = series.power(stride) * np.exp(-log_b / 2)
        for solve in solvers:
            X = solve(W, log_b)
            for attempt in range(REFINEMENTS):
                residual = symmetric(X - A @ X @ A.T) - W
                margin = np.diag(series.contraction.residual_rounding * entry_sizes(A, X))
                for inflation in INFLATIONS:
                    if is_definite((1 + inflation) * residual + inflation * W - margin):
                        return (1 + inflation) * X
                X = X + solve(2 * 8**attempt * margin - residual, log_b)
    raise SolverError(
        f"the bound at b={np.exp(log_b / stride):.12g} could not be verified: the dynamics are "
        "too close to instability at that rate for double precision"
    )
