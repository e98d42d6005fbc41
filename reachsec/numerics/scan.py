"""Linear and Riccati recursions over long records, without a Python loop over every sample.

A recursion is sequential, and for a small system nearly all the time of a plain loop goes on the
interpreter. So the record is cut into *stretches* of equal length, and three passes are made:

1. Each stretch is reduced to a single step, from the state at its start to the state at its end.
2. Those steps are taken one after another, which gives the state at the start of every stretch.
3. The states inside the stretches are filled in.

In the first and last passes, one array operation advances all the stretches side by side. This is
a prefix scan. For the Riccati equation see Särkkä and García-Fernández, IEEE Trans. Autom. Control
66, 2021.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from reachsec.base.types import Array


def linear_scan(
    A: Array,
    pushes: Array,
    first: Array,
    both_sides: bool = False,
    cached_power: Callable[[int], Array] | None = None,
) -> Array:
    """Return the states of ``x⁺ = A x + push`` at the samples 0 to T, as (T + 1, *first.shape).

    Parameters
    ----------
    A : ndarray
        One matrix for all steps, as (n, n), or one for each step, as (T, n, n).
    pushes : ndarray
        What is added at each of the T steps, as (T, *first.shape).
    first : ndarray
        The state at sample 0. It is a vector, as (n,), or a matrix, as (n, columns).
    both_sides : bool
        Whether the state is a covariance, as (n, n), which steps as ``X⁺ = A X A' + push``.
    cached_power : callable, optional
        It returns a constant A to a given power. A caller that scans many records under one large A
        passes this, so that the power is computed only once.
    """
    if _is_quicker_in_turn(A, len(pushes), is_power_cached=cached_power is not None):
        return _scan_in_turn(A, pushes, first, both_sides)
    if cached_power is None:
        cached_power = functools.partial(np.linalg.matrix_power, A)
    return _scan_by_stretches(A, pushes, first, both_sides, cached_power)


# This is the number of steps in a stretch of a linear recursion.
STRETCH = 16

# With more states than this, matrices that change at every step are not worth combining, as the
# arithmetic of one step outweighs the cost of a call.
FEW_STATES = 16


def _is_quicker_in_turn(A: Array, step_count: int, is_power_cached: bool) -> bool:
    """Return whether multiplying the steps' matrices together would cost more than it saves."""
    n = A.shape[-1]
    if A.ndim == 3 and n > FEW_STATES:
        return True
    # Stretches take a few dozen calls, and a power of A that costs about as much as n steps.
    steps_for_power = 0 if is_power_cached else n
    return step_count <= max(4 * STRETCH, steps_for_power)


def _scan_in_turn(A: Array, pushes: Array, first: Array, both_sides: bool) -> Array:
    """Compute `linear_scan` by a plain loop."""
    step_matrices = A if A.ndim == 3 else [A] * len(pushes)
    # Each state holds its push, until the step from the state before is added to it.
    states = np.concatenate([first[None], pushes])
    previous = first
    for step_matrix, state in zip(step_matrices, states[1:], strict=False):
        if both_sides:
            state += step_matrix @ previous @ step_matrix.T
        else:
            state += step_matrix @ previous
        previous = state
    return states


def _scan_by_stretches(
    A: Array, pushes: Array, first: Array, both_sides: bool, power_of_A: Callable[[int], Array]
) -> Array:
    """Compute `linear_scan` in the three passes that the module describes."""
    step_count = len(pushes)
    stretch_count = math.ceil(step_count / STRETCH)
    has_pushes = pushes.any()

    # Each state holds its push, until the step from the state before is added to it.
    states = np.zeros((1 + stretch_count * STRETCH, *first.shape))
    states[0] = first
    if has_pushes:
        states[1 : step_count + 1] = pushes
    # Entry k of this view holds the states after step k of every stretch.
    by_step = states[1:].reshape(stretch_count, STRETCH, *first.shape).swapaxes(0, 1)

    if A.ndim == 3:
        step_matrices = list(_cut(A, stretch_count, STRETCH).swapaxes(0, 1))
        stretch_matrix = functools.reduce(np.matmul, step_matrices[::-1])[:-1]
    else:
        # Products with A' are faster if that is contiguous.
        step_matrices = [np.asfortranarray(A)] * STRETCH
        stretch_matrix = power_of_A(STRETCH)

    # The push of a whole stretch is the state in which it would end if it started from zero.
    stretch_pushes = by_step[0]
    if has_pushes:
        for step_matrix, step_pushes in zip(step_matrices[1:], by_step[1:], strict=True):
            stretch_pushes = _step_side_by_side(step_matrix, stretch_pushes, both_sides)
            stretch_pushes += step_pushes

    stretch_starts = linear_scan(stretch_matrix, stretch_pushes[:-1], first, both_sides)

    previous = stretch_starts
    for step_matrix, step_states in zip(step_matrices, by_step, strict=True):
        previous = _step_side_by_side(step_matrix, previous, both_sides)
        if has_pushes:
            previous += step_states
        step_states[...] = previous
    return states[: step_count + 1]


def _step_side_by_side(A: Array, states: Array, both_sides: bool) -> Array:
    """Return A x, or A X A', for a stack of states. A is one matrix, or has one for each state."""
    if both_sides:
        return A @ states @ A.swapaxes(-1, -2)
    if states.ndim == 3:  # Each state is a matrix.
        return A @ states
    if A.ndim == 2:  # Each state is a row, and they share one product.
        return states @ A.T
    return (A @ states[..., None])[..., 0]


def _cut(record: Array, stretch_count: int, length: int) -> Array:
    """Return a record, as (T, ...), in the shape (stretches, length, ...), padded with zeros."""
    entry_shape = record.shape[1:]
    padding = np.zeros((stretch_count * length - len(record), *entry_shape), record.dtype)
    return np.concatenate([record, padding]).reshape(stretch_count, length, *entry_shape)


class Gains(NamedTuple):
    """A time-varying Kalman predictor over T samples, with n states and m sensors.

    The entries that belong to a missing reading are zero in `K` and `whitener`.

    Attributes
    ----------
    P : ndarray
        The covariance of the error at each sample, and after the last, as (T + 1, n, n).
    K : ndarray
        The gain at each sample, as (T, n, m).
    whitener : ndarray
        The inverse of the Cholesky factor of the innovation's covariance, as (T, m, m).
    """

    P: Array
    K: Array
    whitener: Array


def riccati_scan(
    rows: Array, noise: Array, known: Array, first: Array, entry: Array, variances: Array | None
) -> Gains:
    """Return the Kalman predictor at each of T samples, of which any readings may be missing.

    The model is ``(y, x⁺) = rows @ x + noise``, with m readings y and n states x.

    Parameters
    ----------
    rows : ndarray
        The output matrix C above the dynamics F, as (m + n, n).
    noise : ndarray
        The covariance of the noise on (y, x⁺), as (m + n, m + n). That on y must be definite.
    known : ndarray of bool
        Whether each reading is there, as (T, m).
    first : ndarray
        The covariance of the error at the first sample, as (n, n).
    entry : ndarray
        The matrix through which some further, independent noises enter x⁺, as (n, k).
    variances : ndarray or None
        The variances of those noises at each sample, as (T, k), or None if they are all zero.
    """
    sample_count, m = known.shape
    n = len(first)
    stretches = _RiccatiStretches(rows, noise, known, entry, variances)

    covariances = np.empty((stretches.length, n, n, stretches.count))
    eliminations = np.empty((stretches.length, m + n, m, stretches.count))
    P = stretches.starting_covariances(first)
    for k in range(stretches.length):
        P, eliminations[k] = stretches.step(k, P, rows, with_gains=True)
        covariances[k] = P

    covariances = _in_time_order(covariances)[:sample_count]
    eliminations = _in_time_order(eliminations)[:sample_count]
    return Gains(
        P=np.concatenate([first[None], covariances]),
        K=-eliminations[:, m:],
        whitener=eliminations[:, :m],
    )


def _in_time_order(matrices: Array) -> Array:
    """Turn (length, rows, columns, stretches) into (samples, rows, columns)."""
    return np.moveaxis(matrices, -1, 0).reshape(-1, *matrices.shape[1:3])


class _RiccatiStretches:
    """The record of `riccati_scan`, cut into `count` stretches of `length` steps.

    Every array has the stretch as its last axis. The matrices are small and the stretches are many,
    so NumPy's inner loops then run along the long axis.
    """

    def __init__(
        self, rows: Array, noise: Array, known: Array, entry: Array, variances: Array | None
    ) -> None:
        sample_count, m = known.shape
        n = rows.shape[1]
        if n > FEW_STATES:
            self.length = sample_count
        else:
            # Two passes along a stretch and one across them take the fewest calls at this length.
            self.length = max(1, math.isqrt(sample_count // 2))
        self.count = math.ceil(sample_count / self.length)

        self._rows = rows
        self._noise = noise
        self._known = self._by_step(known).astype(float)
        self._variances = None if variances is None else self._by_step(variances)
        # This is the covariance of each further noise at unit variance, as (n, n, k).
        self._unit_covariances = entry[:, None] * entry
        # An innovation's variance is at least that of its sensor noise, given the earlier sensors'.
        self._least_variances = np.linalg.cholesky(noise[:m, :m]).diagonal() ** 2

    def _by_step(self, record: Array) -> Array:
        """Turn (samples, entries) into (length, entries, stretches)."""
        return _cut(record, self.count, self.length).transpose(1, 2, 0)

    def step(self, k: int, P: Array, rows: Array, with_gains: bool) -> tuple[Array, Array]:
        """Take step k of every stretch, from covariances P, as (states, states, stretches).

        Conditioning on a reading is one step of Gaussian elimination in the joint covariance of
        (y, x⁺). Return the next P, and what the elimination makes of the first m columns of the
        identity: the whitener above -K. That has no columns unless `with_gains` is true.
        """
        m = len(self._least_variances)
        size = len(rows)
        noisy_size = len(self._noise)
        gain_columns = m if with_gains else 0

        joint = np.zeros((size, size + gain_columns, self.count))
        rows_times_P = (rows @ P.reshape(len(P), -1)).reshape(size, len(P), -1)
        joint[:, :size] = rows @ rows_times_P
        joint[:noisy_size, :noisy_size] += self._noise[..., None]
        if self._variances is not None:
            joint[m:noisy_size, m:noisy_size] += self._unit_covariances @ self._variances[k]
        joint[range(gain_columns), range(size, size + gain_columns)] = 1

        # A missing reading has the precision 0, and so changes nothing.
        precisions = np.empty((m, self.count))
        for i in range(m):
            innovation_variance = np.maximum(joint[i, i], self._least_variances[i])
            precisions[i] = self._known[k, i] / innovation_variance
            multipliers = joint[i + 1 :, i] * precisions[i]
            joint[i + 1 :, i + 1 :] -= multipliers[:, None] * joint[i, i + 1 :]

        next_P = joint[m:, m:size]
        eliminations = joint[:, size:]
        eliminations[:m] *= np.sqrt(precisions)[:, None]
        return (next_P + next_P.swapaxes(0, 1)) / 2, eliminations

    def starting_covariances(self, first: Array) -> Array:
        """Return the error's covariance at the start of each stretch, as (n, n, stretches).

        A whole stretch takes P to Q + A (I + P J)⁻¹ P A'. Here Q is the covariance in which it ends
        if it starts from P = 0, A is the transition matrix of that filter's error, and J is the
        information that the stretch's readings give about its first state.
        """
        n = len(first)
        starts = np.empty((n, n, self.count))
        starts[..., 0] = first
        if self.count == 1:
            return starts

        # The same steps find all three. They run on the state together with a constant copy of the
        # first state, and turn the formal covariance [[0, I], [I, 0]] into [[Q, A], [A', -J]].
        extended_rows = scipy.linalg.block_diag(self._rows, np.eye(n))
        formal_covariance = np.eye(2 * n, k=n) + np.eye(2 * n, k=-n)
        summaries = np.tile(formal_covariance[..., None], self.count)
        for k in range(self.length):
            summaries, _ = self.step(k, summaries, extended_rows, with_gains=False)

        for i in range(self.count - 1):
            Q = summaries[:n, :n, i]
            A = summaries[:n, n:, i]
            minus_J = summaries[n:, n:, i]
            P = starts[..., i]
            starts[..., i + 1] = Q + A @ np.linalg.solve(np.eye(n) - P @ minus_J, P) @ A.T
        return starts
