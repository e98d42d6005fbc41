"""The multipliers that make a functional's variance least, when the inputs are Gaussian.

Let the inputs u of ``x⁺ = A x + B u`` be independent from sample to sample, and let z stack the
values, at all samples, of some rows on (x, u) that are called the constraint. Let f be one more
such row, the *functional*, at the last sample. The *multipliers* μ minimise

    variance(f + μ'z) / 2  +  mean(f + μ'z),    so    μ = -cov(z)⁻¹ (cov(z, f) + mean(z)).

With no means, the least variance is that of f given z as a measurement. So cov(z) need never be
formed: a Kalman filter runs forwards over z, and its disturbance smoother runs backwards to give μ.
See Durbin and Koopman, Time Series Analysis by State Space Methods, chapter 4. The backward pass
also writes f + μ'z as a weighted sum of the inputs and the first state. The weights on the inputs
are their *gains*, and those on a state are its *adjoint*.

Both passes take a *block* of samples as one step, which costs n² a sample instead of n³. The
*outputs* of a block are stacked in this order: the state after it (n entries), the functional at
its last sample (one entry), and the constraint's values at each sample (the *measurements*).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from reachsec.base.types import EPS, Array
from reachsec.numerics.matrices import solve_covariance


class _Block(NamedTuple):
    """The outputs of a block of samples, as linear maps of its first state and of its inputs.

    Attributes
    ----------
    from_state
        The map from the first state, as (output, n).
    from_inputs
        The map from the inputs of all its samples in turn, as (output, sample × entry).
    unit_covariances
        The covariance of the outputs, flattened, for a unit covariance of each pair of spans at
        each sample. Its shape is (sample × pair, output × output).
    """

    from_state: Array
    from_inputs: Array
    unit_covariances: Array


class Smoother:
    """The Kalman filter and smoother of one system, for any covariances of its inputs.

    Parameters
    ----------
    step_matrix
        The matrix [A B], as (n, n + m).
    constraint
        The rows that are measured at each sample, as (row, n + m).
    functional
        The row whose variance at the last sample is made least, as (n + m,).
    pairs
        Pairs of *spans*, which are slices of the entries of u. The covariance of a pair is one
        number at each sample, times the identity. Entries that are in no pair have no covariance.
    sample_count
        The number of samples.
    """

    def __init__(
        self,
        step_matrix: Array,
        constraint: Array,
        functional: Array,
        pairs: list[tuple[slice, slice]],
        sample_count: int,
    ) -> None:
        self._n = len(step_matrix)
        self._row_count = len(constraint)
        self._sample_count = sample_count
        self._length = _block_length(self._n, self._row_count, len(pairs), sample_count)
        # The first block takes the samples that are left over, so that the last ends on time.
        self._first_length = (sample_count - 1) % self._length + 1

        rows = np.vstack([functional, constraint])
        self._block = _lifted(step_matrix, rows, pairs, self._length)
        self._first_block = self._block
        if self._first_length != self._length:
            self._first_block = _lifted(step_matrix, rows, pairs, self._first_length)

    def solve(
        self,
        covariances: Array,
        start_covariance: Array,
        means: Array | None = None,
        start_mean: Array | None = None,
    ) -> tuple[Array, Array, Array]:
        """Return the best multipliers, the gains of the inputs, and the adjoint of the first state.

        The results have the shapes (lag, row), (lag, m) and (n,), where lag 0 is the last sample.
        It raises LinAlgError if the covariance of the measurements is singular.

        Parameters
        ----------
        covariances
            The covariance of each pair of spans, as (lag, pair).
        start_covariance
            The covariance of the first state, as (n, n).
        means
            The mean of u, as (lag, m), or None for zero.
        start_mean
            The mean of the first state, as (n,), or None for zero. It needs `means` too.
        """
        means_in_time = None if means is None else means[::-1]
        filter_steps = self._filter(covariances[::-1], start_covariance, means_in_time, start_mean)
        output_weights, first_state_adjoint = self._smooth(filter_steps, means is not None)

        # The weights on the measurements are the multipliers, and all the weights give the gains.
        n = self._n
        groups_of_blocks = [(self._first_block, output_weights[0][None])]
        if len(output_weights) > 1:
            groups_of_blocks.append((self._block, np.array(output_weights[1:])))
        multiplier_parts = []
        gain_parts = []
        for block, weights in groups_of_blocks:
            multiplier_parts.append(weights[:, n + 1 :].reshape(-1, self._row_count))
            gain_parts.append((weights @ block.from_inputs).ravel())
        multipliers = np.vstack(multiplier_parts)
        gains = np.concatenate(gain_parts).reshape(self._sample_count, -1)
        return multipliers[::-1], gains[::-1], first_state_adjoint

    def _filter(
        self,
        covariances: Array,
        start_covariance: Array,
        means: Array | None,
        start_mean: Array | None,
    ) -> list[tuple[_Block, Array]]:
        """Run the Kalman filter, and return each block with its transposed Kalman gain K.

        Time runs down the arguments. K is S⁻¹ times the covariance of the measurements with the
        next state and with the functional, where S is the measurements' own covariance. With means
        it has one more column, which is S⁻¹ times the measurements' mean.
        """
        n = self._n
        P = start_covariance
        state_mean = np.zeros(n) if start_mean is None else start_mean
        input_means = None if means is None else self._means_from_inputs(means)
        steps = []
        blocks = self._covariances_from_inputs(covariances)
        for index, (block, input_covariance) in enumerate(blocks):
            joint = block.from_state @ P @ block.from_state.T
            joint += input_covariance.reshape(joint.shape)
            S = joint[n + 1 :, n + 1 :]
            cross = joint[n + 1 :, : n + 1]
            # Measurements that repeat one another would make S singular, so raise its diagonal.
            S.flat[:: len(S) + 1] *= 1 + 4 * EPS

            if input_means is None:
                K = solve_covariance(S, cross)
            else:
                output_mean = block.from_state @ state_mean + input_means[index]
                cross = np.concatenate([cross, output_mean[n + 1 :, None]], axis=1)
                K = solve_covariance(S, cross)
                state_mean = output_mean[:n] - cross[:, :n].T @ K[:, -1]
            P = joint[:n, :n] - cross[:, :n].T @ K[:, :n]
            P = (P + P.T) / 2
            steps.append((block, K))
        return steps

    def _smooth(
        self, filter_steps: list[tuple[_Block, Array]], has_means: bool
    ) -> tuple[list[Array], Array]:
        """Run backwards, and return the weights on each block's outputs, and the first adjoint.

        The weights, in the order of time, write f + μ'z as a sum over the blocks.
        """
        n = self._n
        # The adjoint weighs the next state and the functional. At the end, only the latter counts.
        # With means, K has one more column, whose weight is always 1.
        column_weights = np.ones(n + 2 if has_means else n + 1)
        adjoint = column_weights[: n + 1]
        adjoint[:n] = 0.0
        output_weights = []
        for block, K in reversed(filter_steps):
            multipliers = -(K @ column_weights)
            weights = np.concatenate([adjoint, multipliers])
            output_weights.append(weights)
            adjoint[:n] = weights @ block.from_state
            adjoint[n] = 0.0
        return output_weights[::-1], adjoint[:n]

    # The covariances of several blocks come from one product, of at most this many entries.
    BATCH_ENTRIES = 2_000_000

    def _covariances_from_inputs(self, covariances: Array) -> Iterator[tuple[_Block, Array]]:
        """Yield each block, with the flattened covariance that its inputs add to its outputs."""
        first_rows = covariances[: self._first_length].reshape(1, -1)
        later_rows = covariances[self._first_length :]
        later_rows = later_rows.reshape(-1, self._length * covariances.shape[1])
        yield self._first_block, (first_rows @ self._first_block.unit_covariances)[0]

        unit_covariances = self._block.unit_covariances
        batch_size = max(1, self.BATCH_ENTRIES // unit_covariances.shape[1])
        for first in range(0, len(later_rows), batch_size):
            for covariance in later_rows[first : first + batch_size] @ unit_covariances:
                yield self._block, covariance

    def _means_from_inputs(self, means: Array) -> list[Array]:
        """Return the mean that the inputs add to the outputs of each block."""
        first_mean = self._first_block.from_inputs @ means[: self._first_length].ravel()
        from_inputs = self._block.from_inputs
        later_means = means[self._first_length :].reshape(-1, from_inputs.shape[1]) @ from_inputs.T
        return [first_mean, *later_means]


# A block has this many measurements, which hides the cost of a call, and more for a large state.
LEAST_MEASUREMENTS = 32
# It has at most this many samples,
LONGEST_BLOCK = 64
# and its `unit_covariances` have at most about this many entries.
STORED_ENTRIES = 30_000_000


def _block_length(n: int, row_count: int, pair_count: int, sample_count: int) -> int:
    """Return the number of samples in a block, for a constraint with `row_count` rows."""
    wanted = max(LEAST_MEASUREMENTS, n // 2) // row_count
    # A block longer than this would take longer to build than to run.
    worthwhile = 1 + int(1.5 * sample_count**0.5)
    length = max(1, min(wanted, LONGEST_BLOCK, worthwhile))
    while length > 1 and length * pair_count * (n + length * row_count) ** 2 > STORED_ENTRIES:
        length //= 2
    return length


def _lifted(
    step_matrix: Array, rows: Array, pairs: list[tuple[slice, slice]], length: int
) -> _Block:
    """Return a block of `length` samples. `rows` holds the functional, and then the constraint."""
    n = len(step_matrix)
    A, B = np.hsplit(step_matrix, [n])
    H, D = np.hsplit(rows, [n])

    # Entry k of these lists is A^k B, H A^k, and the rows' response to an input k samples before.
    state_responses = [B]
    observations = [H]
    row_responses = [D]
    for _ in range(length - 1):
        row_responses.append(observations[-1] @ B)
        state_responses.append(A @ state_responses[-1])
        observations.append(observations[-1] @ A)

    state_to_functional = observations[-1][:1]
    state_to_measurements = [observation[1:] for observation in observations]
    state_to_state = np.linalg.matrix_power(A, length)
    from_state = np.vstack([state_to_state, state_to_functional, *state_to_measurements])
    output_count = len(from_state)

    # The axes are the sample that is seen, the sample of the input, the row and the input's entry.
    delays = np.arange(length)[:, None] - np.arange(length)
    toeplitz = np.array(row_responses)[delays]
    toeplitz[delays < 0] = 0.0
    # These maps have the axes (sample of the input, output, entry of the input).
    to_state = np.array(state_responses[::-1])
    to_functional = toeplitz[-1, :, :1]
    to_measurements = toeplitz[:, :, 1:].transpose(1, 0, 2, 3).reshape(length, -1, B.shape[1])
    by_sample = np.concatenate([to_state, to_functional, to_measurements], axis=1)

    return _Block(
        from_state=from_state,
        from_inputs=by_sample.swapaxes(0, 1).reshape(output_count, -1),
        unit_covariances=_unit_covariances(by_sample, pairs),
    )


def _unit_covariances(by_sample: Array, pairs: list[tuple[slice, slice]]) -> Array:
    """Return a block's `unit_covariances`, from its map of inputs as (sample, output, entry)."""
    length, output_count, _ = by_sample.shape
    covariances = np.empty((length, len(pairs), output_count, output_count))
    for index, (first_span, second_span) in enumerate(pairs):
        first_map = np.ascontiguousarray(by_sample[..., first_span])
        second_map = np.ascontiguousarray(by_sample[..., second_span])
        product = first_map @ second_map.swapaxes(1, 2)
        if first_span == second_span:
            covariances[:, index] = product
        else:
            covariances[:, index] = product + product.swapaxes(1, 2)
    return covariances.reshape(length * len(pairs), -1)
