"""Constant multipliers: the constraint as a measurement that corrects each step."""

import contextlib

import numpy as np

from reachsec.base.types import Array
from reachsec.errors import SolverError
from reachsec.numerics.lyapunov import solve_lyapunov
from reachsec.numerics.matrices import balance
from reachsec.numerics.modes import without_hidden
from reachsec.numerics.riccati import NoiseFactors, kalman_gain, predictor_gain
from reachsec.sets.system import DrivenSystem
from reachsec.sets.weights import Weights, best_weights, log_det, search

# Every mode gets this much noise, in balanced units, so that a stabilising gain exists.
EXCITATION = 1e-3
# The iteration stops when the log of the mean radius falls by less than this.
TOLERANCE = 1e-7
MAX_ROUNDS = 60
POLICY_STEPS = 2


def stabilised(system: DrivenSystem) -> DrivenSystem:
    """The system, corrected so that every mode that the constraint sees is stable."""
    if system.constraint is None:
        return system
    return system._once("stabilised", lambda: system.corrected(stabilising_gain(system)))


def stabilising_gain(system: DrivenSystem, b: float = 1.0) -> Array:
    """K that moves every mode that the constraint sees within the radius sqrt(b)."""
    assert system.constraint is not None
    n = len(system.A)
    (H, D), A, B = np.hsplit(system.constraint, [n]), system.A, system.B * system.scales
    A, H, back = A / np.sqrt(b), H / np.sqrt(b), np.eye(n)
    if (seen := without_hidden(A.T, H.T)) is not None:
        back = seen.left.T
        A, B, H = seen.right.T @ A @ back, seen.right.T @ B, H @ back
    D, K = D * system.scales, None
    if len(A):
        _, even, _, units = balance(A, B, H / np.linalg.norm(D, axis=1)[:, None])
        spare = np.diag(EXCITATION * units * (abs(even).max() or 1.0))
        K = kalman_gain(A, H, NoiseFactors(np.hstack([B, spare]), np.pad(D, [(0, 0), (0, len(A))])))
    if K is None:
        return next(iter(system.corrections), np.zeros((n, len(H))))
    return back @ K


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
            trial = system.corrected(K)
            if trial.instability or trial.least_b >= (b or 1.0):
                break
            if not trial.frame.size:
                return K
            if weights is None:
                weights = best_weights(trial.frame, [window] if window else trial.windows, b)
            weights = search(trial.frame, weights.window, b, weights, tolerance / 10)
            value = log_det(trial.frame, weights) / (2 * len(trial.frame.view))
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
