"""Recursions whose matrices change at every step, with stretches of time run side by side.

Each stretch is first reduced to one step, and those steps are joined in turn. This is a prefix
scan; for the Riccati equation see Särkkä and García-Fernández, IEEE Trans. Autom. Control 66, 2021.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from reachsec.base.types import Array

# With more states than this, a step is worth a call of its own.
FEW_STATES = 16


def _stretches(count: int, states: int) -> tuple[int, int]:
    """How many stretches to cut some steps into, and their length."""
    length = count if states > FEW_STATES else max(1, math.isqrt(count // 2))
    return -(-count // length), length


def _cut(steps: Array, stretches: int, length: int) -> Array:
    """A record as (stretch, step, ...), filled up with zeros."""
    spare = np.zeros((stretches * length - len(steps), *steps.shape[1:]), steps.dtype)
    return np.concatenate([steps, spare]).reshape(stretches, length, *steps.shape[1:])


def linear_scan(A: Array, pushes: Array, first: Array, both_sides: bool = False) -> Array:
    """X at 0 to T for ``X⁺ = A X + push``, or for ``A X A' + push``. A is one matrix, or has T."""
    count, n = len(pushes), len(first)
    stretches, length = _stretches(count, n)
    pushes = _cut(pushes, stretches, length)
    steps = _cut(A, stretches, length).swapaxes(0, 1) if A.ndim == 3 else [A] * length

    def moved(A: Array, X: Array) -> Array:
        return A @ X @ A.swapaxes(-1, -2) if both_sides else A @ X

    states = np.empty((stretches, length + 1, *first.shape))
    states[0, 0] = first
    if stretches > 1:
        totals, products = np.zeros_like(states[:, 0]), np.eye(n)
        for k, step in enumerate(steps):
            totals, products = moved(step, totals) + pushes[:, k], step @ products
        products = np.broadcast_to(products, (stretches, n, n))
        for i in range(stretches - 1):
            states[i + 1, 0] = moved(products[i], states[i, 0]) + totals[i]
    for k, step in enumerate(steps):
        states[:, k + 1] = moved(step, states[:, k]) + pushes[:, k]
    return np.concatenate([first[None], states[:, 1:].reshape(-1, *first.shape)[:count]])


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
