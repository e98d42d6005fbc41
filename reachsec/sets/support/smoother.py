"""The multipliers that make a functional's variance least, when the inputs are Gaussian.

That is its variance given the constraint as a measurement, so a Kalman filter and its disturbance
smoother find them. Both take a block of samples at a time, which costs n² a sample instead of n³.
See Durbin and Koopman, Time Series Analysis by State Space Methods, chapter 4.
"""

from typing import NamedTuple

import numpy as np

from reachsec.base.types import EPS, Array

# Measurements in a block: enough to hide the cost of a call, and more for a large state.
LEAST_MEASUREMENTS, LONGEST_BLOCK = 32, 64
STORED_ENTRIES, BATCH_ENTRIES = 30_000_000, 2_000_000


class _Block(NamedTuple):
    """The next state, the functional and the block's measurements, as maps from x and each u.

    `shapes` holds their covariance for unit variance, for each sample and pair of groups.
    """

    of_state: Array
    of_inputs: Array
    shapes: Array


class Smoother:
    """The filter and smoother for ``x⁺ = step @ (x, u)`` over `count` samples.

    Each of `groups` pairs two spans of u, which have one covariance at each sample.
    """

    def __init__(
        self,
        step: Array,
        constraint: Array,
        functional: Array,
        groups: list[tuple[slice, slice]],
        count: int,
    ) -> None:
        n, q = len(step), len(constraint)
        longest = 1 + int(1.5 * count**0.5)  # or the blocks take longer to build than to run
        length = int(np.clip(max(LEAST_MEASUREMENTS, n // 2) // q, 1, min(LONGEST_BLOCK, longest)))
        while length > 1 and length * len(groups) * (n + length * q) ** 2 > STORED_ENTRIES:
            length //= 2
        self._n, self._q, self._length, self._count = n, q, length, count
        self._first = (count - 1) % length + 1
        rows = np.vstack([functional, constraint])
        self._blocks = {k: _lifted(step, rows, groups, k) for k in {length, self._first}}

    def solve(
        self, variances: Array, start: Array, means: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """Multipliers and gains by lag, and the last p, for variances by lag and group.

        `start` is the covariance of the first state, and `means` holds the mean of u by lag.
        """
        n, length, first = self._n, self._length, self._first
        in_time = variances[::-1]
        later = in_time[first:].reshape(-1, length * variances.shape[1])
        batch = max(1, BATCH_ENTRIES // self._blocks[length].shapes.shape[1])
        pieces = [(first, in_time[:first].reshape(1, -1))]
        pieces += [(length, later[i : i + batch]) for i in range(0, len(later), batch)]
        P, steps = start, []
        mean, pushes = np.zeros(n), None if means is None else iter(self._pushes(means[::-1]))
        for size, weights in pieces:
            block = self._blocks[size]
            for load in weights @ block.shapes:
                joint = block.of_state @ P @ block.of_state.T
                joint += load.reshape(joint.shape)
                measured, cross = joint[n + 1 :, n + 1 :], joint[n + 1 :, : n + 1]
                measured.flat[:: len(measured) + 1] *= 1 + 4 * EPS
                if pushes is not None:  # the innovation goes through the same solve
                    expected = block.of_state @ mean + next(pushes)
                    cross = np.column_stack([cross, expected[n + 1 :]])
                gain = np.linalg.solve(measured, cross)
                if pushes is not None:
                    mean = expected[:n] - cross[:, :n].T @ gain[:, -1]
                P = joint[:n, :n] - cross[:, :n].T @ gain[:, :n]
                P = (P + P.T) / 2
                steps.append((block, gain))
        adjoint, duals = np.eye(1, n + 1, n)[0], []
        for block, gain in reversed(steps):
            multipliers = -gain @ (adjoint if means is None else np.append(adjoint, 1.0))
            duals.append(np.concatenate([adjoint, multipliers]))
            adjoint = np.append(duals[-1] @ block.of_state, 0.0)
        parts = [(duals[-1][None], first)] + [(np.array(duals[-2::-1]), length)] * (len(duals) > 1)
        multipliers = np.vstack([some[:, n + 1 :].reshape(-1, self._q) for some, _ in parts])
        gains = np.concatenate([(some @ self._blocks[k].of_inputs).ravel() for some, k in parts])
        return multipliers[::-1], gains.reshape(self._count, -1)[::-1], adjoint[:n]

    def _pushes(self, means: Array) -> list[Array]:
        """What the means, with time down the rows, add to the outputs of each block."""
        head, rest = (self._blocks[k].of_inputs for k in (self._first, self._length))
        later = means[self._first :].reshape(-1, rest.shape[1]) @ rest.T
        return [head @ means[: self._first].ravel(), *later]


def _lifted(step: Array, rows: Array, groups: list[tuple[slice, slice]], length: int) -> _Block:
    """A block of samples. The first of `rows` is the functional, wanted at the last one only."""
    n = len(step)
    (A, B), (H, D) = np.hsplit(step, [n]), np.hsplit(rows, [n])
    pushes, seen, responses = [B], [H], [D]
    for _ in range(length - 1):
        responses.append(seen[-1] @ B)
        pushes.append(A @ pushes[-1])
        seen.append(seen[-1] @ A)
    delays = np.arange(length)[:, None] - np.arange(length)
    # By the sample that is seen, the sample of the input, the row and the input's entry.
    toeplitz = np.array(responses)[delays] * (delays >= 0)[..., None, None]
    measured = toeplitz[:, :, 1:].transpose(1, 0, 2, 3).reshape(length, -1, B.shape[1])
    by_sample = np.concatenate([np.array(pushes[::-1]), toeplitz[-1, :, :1], measured], axis=1)
    of_state = np.vstack([np.linalg.matrix_power(A, length), seen[-1][:1], *(x[1:] for x in seen)])
    shapes = np.empty((length, len(groups), len(of_state), len(of_state)))
    for index, pair in enumerate(groups):
        one, other = (np.ascontiguousarray(by_sample[..., span]) for span in pair)
        shape = one @ other.swapaxes(1, 2)
        shapes[:, index] = shape if pair[0] == pair[1] else shape + shape.swapaxes(1, 2)
    of_inputs = by_sample.swapaxes(0, 1).reshape(len(of_state), -1)
    return _Block(of_state, of_inputs, shapes.reshape(length * len(groups), -1))
