"""Recursions over long records, with stretches of time run side by side.

Each stretch is first reduced to one step, and those steps are joined in turn. This is a prefix
scan; for the Riccati equation see Särkkä and García-Fernández, IEEE Trans. Autom. Control 66, 2021.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from reachsec.base.types import Array

# With more states than this, a step is worth a call of its own.
FEW_STATES = 16
# The number of steps in a stretch of a linear recursion.
STRETCH = 16


def _stretches(count: int, states: int) -> tuple[int, int]:
    """How many stretches to cut some steps into, and their length."""
    length = count if states > FEW_STATES else max(1, math.isqrt(count // 2))
    return -(-count // length), length


def _cut(steps: Array, stretches: int, length: int) -> Array:
    """A record as (stretch, step, ...), filled up with zeros."""
    spare = np.zeros((stretches * length - len(steps), *steps.shape[1:]), steps.dtype)
    return np.concatenate([steps, spare]).reshape(stretches, length, *steps.shape[1:])


def linear_scan(A: Array, pushes: Array, first: Array, both_sides: bool = False) -> Array:
    """Return the states of ``x⁺ = A x + push`` at the samples 0 to T, with time as the first axis.

    Parameters
    ----------
    A : ndarray
        One matrix for all steps, as (n, n), or one for each step, as (T, n, n).
    pushes : ndarray
        What is added at each of the T steps, with time as the first axis.
    first : ndarray
        The state at sample 0. It is a vector, as (n,), or a matrix, as (n, columns).
    both_sides : bool
        Whether the state is a covariance, which steps as ``X⁺ = A X A' + push``.
    """
    step_count = len(pushes)
    if _is_quicker_in_turn(A, step_count):
        step_matrices = A if A.ndim == 3 else [A] * step_count
        states = np.concatenate([first[None], pushes])
        for k, step_matrix in enumerate(step_matrices):
            states[k + 1] += _stepped(step_matrix, states[k], first.ndim, both_sides)
        return states

    # Row k + 1 of the result holds push k, until the step from row k is added to it.
    stretch_count = -(-step_count // STRETCH)
    states = np.zeros((1 + stretch_count * STRETCH, *first.shape))
    states[0] = first
    states[1 : step_count + 1] = pushes
    by_stretch = states[1:].reshape(stretch_count, STRETCH, *first.shape)
    if A.ndim == 3:
        step_matrices = _cut(A, stretch_count, STRETCH).swapaxes(0, 1)
        stretch_matrix = functools.reduce(np.matmul, step_matrices[::-1])[:-1]
    else:
        step_matrices = [A] * STRETCH
        stretch_matrix = np.linalg.matrix_power(A, STRETCH)

    # Each stretch is one step of a shorter recursion, which gives the state at its start.
    stretch_pushes = by_stretch[:, 0]
    if pushes.any():
        for k in range(1, STRETCH):
            stretch_pushes = _stepped(step_matrices[k], stretch_pushes, first.ndim, both_sides)
            stretch_pushes += by_stretch[:, k]
    previous = linear_scan(stretch_matrix, stretch_pushes[:-1], first, both_sides)

    for k, step_matrix in enumerate(step_matrices):
        by_stretch[:, k] += _stepped(step_matrix, previous, first.ndim, both_sides)
        previous = by_stretch[:, k]
    return states[: step_count + 1]


def _is_quicker_in_turn(A: Array, step_count: int) -> bool:
    """Return whether multiplying the steps' matrices together would cost more than it saves."""
    state_count = A.shape[-1]
    if A.ndim == 3 and state_count > FEW_STATES:
        return True
    return step_count <= max(4 * STRETCH, state_count // 2)


def _stepped(A: Array, states: Array, state_axes: int, both_sides: bool) -> Array:
    """Return A x, or A X A', for one state or a stack of them. A may be a stack too."""
    if both_sides:
        return A @ states @ A.swapaxes(-1, -2)
    if state_axes == 2:
        return A @ states
    if A.ndim == 2:
        return states @ A.T
    return (A @ states[..., None])[..., 0]


class Gains(NamedTuple):
    """A Kalman predictor at each step, with zeros for the readings that are missing.

    Attributes
    ----------
    P, K
        The covariance of the error, which has one more step, and the gain.
    whitener
        The inverse of the Cholesky factor of the innovation's covariance.
    """

    P: Array
    K: Array
    whitener: Array


def riccati_scan(
    rows: Array, noise: Array, known: Array, first: Array, entry: Array, variances: Array | None
) -> Gains:
    """The gains for ``(y, x⁺) = rows @ x + noise``, where only the `known` entries of y are read.

    The noise of y must be definite. More noise enters x by `entry`, with `variances` at each step.
    """
    (count, m), n = known.shape, len(first)
    stretches, length = _stretches(count, n)
    floors = np.linalg.cholesky(noise[:m, :m]).diagonal() ** 2
    masks = _cut(known, stretches, length).transpose(1, 2, 0) * 1.0
    shapes = entry[:, None] * entry
    spreads = None if variances is None else _cut(variances, stretches, length).transpose(1, 2, 0)

    def step(k: int, P: Array, rows: Array, tracked: int) -> tuple[Array, Array]:
        """Gaussian elimination of the readings from the joint covariance, with stretches last."""
        size = len(rows)
        joint = np.zeros((size, size + tracked, P.shape[-1]))
        joint[:, :size] = rows @ (rows @ P.reshape(len(P), -1)).reshape(size, len(P), -1)
        joint[: m + n, : m + n] += noise[..., None]
        joint[range(tracked), range(size, size + tracked)] = 1
        if spreads is not None:
            joint[m : m + n, m : m + n] += shapes @ spreads[k]
        precisions = np.empty((m, P.shape[-1]))
        for i in range(m):
            precisions[i] = masks[k, i] / np.maximum(joint[i, i], floors[i])
            joint[i + 1 :, i + 1 :] -= (joint[i + 1 :, i] * precisions[i])[:, None] * joint[
                i, i + 1 :
            ]
        P = joint[m:, m:size]
        joint[:m, size:] *= np.sqrt(precisions)[:, None]
        return (P + P.swapaxes(0, 1)) / 2, joint[:, size:]

    P = np.empty((n, n, stretches))
    P[..., 0] = first
    if stretches > 1:
        # Beside x runs the stretch's first state, with the covariance [[0, I], [I, 0]].
        both = np.tile(np.roll(np.eye(2 * n), n, 0)[..., None], stretches)
        wide = scipy.linalg.block_diag(rows, np.eye(n))
        for k in range(length):
            both = step(k, both, wide, 0)[0]
        for i, joint in enumerate(np.moveaxis(both, -1, 0)[:-1]):
            A, before = joint[:n, n:], P[..., i]
            P[..., i + 1] = (
                joint[:n, :n]
                + A @ np.linalg.solve(np.eye(n) - before @ joint[n:, n:], before) @ A.T
            )
    covariances, maps = np.empty((length, n, n, stretches)), np.empty((length, m + n, m, stretches))
    for k in range(length):
        P, maps[k] = step(k, P, rows, m)
        covariances[k] = P
    covariances, maps = (
        np.moveaxis(x, -1, 0).reshape(-1, *x.shape[1:3])[:count] for x in (covariances, maps)
    )
    return Gains(np.concatenate([first[None], covariances]), -maps[:, m:], maps[:, :m])
