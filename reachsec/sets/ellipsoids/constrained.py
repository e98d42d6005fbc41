"""The least invariant ellipsoid of a system whose state and inputs keep a constraint.

If ``H x + D u = 0`` at every sample, as for a protected sensor, any multiple K of that may be taken
from each step without changing a trajectory. This is *output injection*:

    x⁺ = (A - K H) x + (B - K D) u.

So every K gives a system whose invariant ellipsoids hold the constrained set, and the task is to
find the K with the least one. For fixed weights, the best K is the Kalman gain for the dynamics
``A / sqrt(b)`` with noise of shape W / c from each input (`invariant` explains b, W and c). For a
fixed K, `weights.search` finds the best weights. The two steps take turns, and K is improved by
policy iteration (Hewer, 1971). A poor K costs only volume, since its ellipsoid is verified later.
"""

import contextlib

import numpy as np

from reachsec.base.types import Array
from reachsec.errors import SolverError
from reachsec.numerics.lyapunov import solve_lyapunov
from reachsec.numerics.riccati import NoiseFactors, predictor_gain
from reachsec.sets.ellipsoids.invariant import Weights
from reachsec.sets.ellipsoids.weights import best_weights, log_det, search_weights
from reachsec.sets.output_injection import stabilising_gain
from reachsec.sets.system import DrivenSystem

# The iteration stops when the log of the mean radius falls by less than this.
TOLERANCE = 1e-7

# Every round gives a valid gain, so a slow iteration may be cut off here.
MAX_ROUNDS = 60


def least_gain(
    system: DrivenSystem,
    b: float | None = None,
    K: Array | None = None,
    tolerance: float = TOLERANCE,
    window: int | None = None,
) -> Array | None:
    """Return the output injection gain that gives the least invariant ellipsoid.

    Parameters
    ----------
    system : DrivenSystem
        A system that has a constraint.
    b : float, optional
        The decay rate. By default it is searched for too.
    K : ndarray, shape (states, constraint rows), optional
        The gain to start from; by default a stabilising one.
    tolerance : float
        The search stops when the log of the mean radius falls by less than this.
    window : int, optional
        The window; by default the one that is best at the first gain.

    Returns
    -------
    ndarray or None
        The best gain that was found, with the shape of K. It is None if even the first gain has
        no invariant ellipsoid, or none that could be computed.
    """
    largest_b = 1.0 if b is None else b
    if K is None:
        K = stabilising_gain(system, largest_b)
    windows = system.windows if window is None else [window]

    best_gain = None
    least_log_radius = np.inf
    weights = None
    # A numerical failure ends the search, and the best gain so far stands.
    with contextlib.suppress(SolverError, np.linalg.LinAlgError):
        for _ in range(MAX_ROUNDS):
            injected = system.with_output_injection(K)
            if injected.instability or injected.least_b >= largest_b:
                break
            contraction = injected.contraction
            if contraction.size == 0:
                return K  # the set is a point, and no gain can do better

            if weights is None:
                weights = best_weights(contraction, windows, b)
            weights = search_weights(contraction, weights.window, b, weights, tolerance / 10)
            log_radius = log_det(contraction, weights) / (2 * len(contraction.projection))

            if log_radius < least_log_radius:
                best_gain = K
            if least_log_radius - log_radius < tolerance:
                break
            least_log_radius = log_radius
            K = _improved_gain(system, K, weights)
            del contraction  # it is large, and the next round builds its own
    return best_gain


# The weights change in the next round, so the Riccati equation is not solved to the end.
POLICY_STEPS = 2


def _improved_gain(system: DrivenSystem, K: Array, weights: Weights) -> Array:
    """Return the gain after some steps of Newton's method on the Riccati equation, from K."""
    assert system.constraint is not None
    H, D = np.hsplit(system.constraint, [len(system.A)])
    A = system.A / np.sqrt(weights.b)
    H = H / np.sqrt(weights.b)

    # Each input counts as white noise. Its variance is its load in one step, which is that within
    # the window if the input has a budget for it.
    variances = []
    for index, budgets in enumerate(system.budgets):
        stride = weights.window if weights.window in budgets else 1
        variances.append(budgets[stride] / weights.multiplier(index, stride))
    widths = [factor.shape[1] for factor in system.factors]
    deviations = np.repeat(np.sqrt(variances), widths)
    noise = NoiseFactors(system.B * deviations, D * deviations)

    for _ in range(POLICY_STEPS):
        injected_noise = noise.process - K @ noise.sensor
        covariance = solve_lyapunov(A - K @ H, injected_noise @ injected_noise.T)
        K = predictor_gain(A, H, covariance, noise)
    return K
