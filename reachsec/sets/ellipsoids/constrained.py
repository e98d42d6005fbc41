"""The least invariant ellipsoid under a constraint, by policy iteration (Hewer, 1971)."""

import contextlib

import numpy as np

from reachsec.base.types import Array
from reachsec.errors import SolverError
from reachsec.numerics.lyapunov import solve_lyapunov
from reachsec.numerics.riccati import NoiseFactors, predictor_gain
from reachsec.sets.ellipsoids.weights import Weights, best_weights, log_det, search
from reachsec.sets.output_injection import stabilising_gain
from reachsec.sets.system import DrivenSystem

# The iteration stops when the log of the mean radius falls by less than this.
TOLERANCE = 1e-7
MAX_ROUNDS = 60
POLICY_STEPS = 2


def least_gain(
    system: DrivenSystem,
    b: float | None = None,
    K: Array | None = None,
    tolerance: float = TOLERANCE,
    window: int | None = None,
) -> Array | None:
    """The K whose corrected system has the least invariant ellipsoid, or None if none has one.

    For given weights, the best K is the Kalman gain for noise of shape W / c from each input.
    That and the search for the weights take turns, starting from `K` if it is given.
    """
    K = stabilising_gain(system, b or 1.0) if K is None else K
    best, least, weights = None, np.inf, None
    with contextlib.suppress(SolverError, np.linalg.LinAlgError):
        for _ in range(MAX_ROUNDS):
            trial = system.with_output_injection(K)
            if trial.instability or trial.least_b >= (b or 1.0):
                break
            if not trial.contraction.size:
                return K
            if weights is None:
                weights = best_weights(trial.contraction, [window] if window else trial.windows, b)
            weights = search(trial.contraction, weights.window, b, weights, tolerance / 10)
            value = log_det(trial.contraction, weights) / (2 * len(trial.contraction.view))
            best, gained = K if value < least else best, least - value
            if gained < tolerance:
                break
            least, K = value, _improved(system, K, weights)
    return best


def _improved(system: DrivenSystem, K: Array, weights: Weights) -> Array:
    """Newton steps on the Riccati equation at fixed weights."""
    assert system.constraint is not None
    H, D = np.hsplit(system.constraint, [len(system.A)])
    A, H = system.A / np.sqrt(weights.b), H / np.sqrt(weights.b)
    loads = []  # of one step, within the window if the input has one
    for index, budgets in enumerate(system.budgets):
        stride = weights.window if weights.window in budgets else 1
        loads.append(budgets[stride] / weights.multiplier(index, stride))
    scales = np.repeat(np.sqrt(loads), [factor.shape[1] for factor in system.factors])
    noise = NoiseFactors(system.B * scales, D * scales)
    for _ in range(POLICY_STEPS):
        drive = noise.process - K @ noise.sensor
        K = predictor_gain(A, H, solve_lyapunov(A - K @ H, drive @ drive.T), noise)
    return K
