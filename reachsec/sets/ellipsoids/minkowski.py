"""The least ellipsoid of the form ``sum(T / w)`` around a Minkowski sum of ellipsoids.

What a stable system reaches from rest is the Minkowski sum of the *terms* ``T = A^k W A^k'``, over
all ages k and over the shapes W of its inputs. For any positive *weights* w that sum to 1, the
ellipsoid of shape ``Q = sum(T / w)`` holds that sum. An invariant ellipsoid has weights that are
geometric in k. Here they are free, and the iteration

    w ∝ sqrt(tr(Q⁻¹ T))

finds those of least volume. Any weights give an outer bound, so it may stop anywhere. See Durieu,
Walter and Polyak, J. Optim. Theory Appl. 111, 2001.

A slow system has far too many terms to store. So neighbouring terms share a weight, in *blocks*
whose length doubles with their age, and one last term holds the whole tail of the series. A term
is stored *packed*, as the row of the ``k (k + 1) / 2`` entries in its upper triangle.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from reachsec.base.types import EPS, Array
from reachsec.errors import SolverError
from reachsec.numerics.lyapunov import MAX_DOUBLINGS
from reachsec.sets.contraction import THICKNESS, Contraction


class OuterEllipsoid(NamedTuple):
    """An ellipsoid around a Minkowski sum.

    Attributes
    ----------
    shape : ndarray, shape (k, k)
        Its shape matrix.
    log_det : float
        The log determinant of the shape.
    inverse : ndarray, shape (k, k)
        The inverse of the shape, which is the gradient of `log_det`.
    weights : ndarray, shape (terms,)
        The weights that give it.
    """

    shape: Array
    log_det: float
    inverse: Array
    weights: Array


# Every iterate is a bound, so a slow iteration may be cut off here.
MAX_ITERATIONS = 200


def least_weighted_sum(
    groups: Sequence[Array], log_det_of: Callable[[Array], tuple[float, Array]], tolerance: float
) -> OuterEllipsoid:
    """Return the ``sum(T / w)`` of least volume, thickened to cover the rounding of that sum.

    Parameters
    ----------
    groups : sequence of ndarray
        The packed terms, one to a row. They may come in several arrays, which saves joining them.
    log_det_of : callable
        It takes a (k, k) shape, and returns its log determinant and the gradient of that.
    tolerance : float
        The iteration stops when the log of the mean radius falls by less than this.
    """
    k = math.isqrt(2 * groups[0].shape[1])
    upper = _upper_triangle(k)
    group_edges = np.cumsum([len(group) for group in groups])[:-1]

    inverse = np.eye(k)
    previous_log_det = np.inf
    for _ in range(MAX_ITERATIONS):
        # The log determinant lies below its tangent, and these weights minimise the tangent. An
        # entry off the diagonal counts twice in tr(inverse T).
        packed_inverse = (2 * inverse - np.diag(inverse.diagonal()))[upper]
        traces = np.concatenate([group @ packed_inverse for group in groups])
        weights = np.sqrt(abs(traces))
        weights += EPS * weights.max()  # even a term that is zero needs a positive weight
        weights /= weights.sum()

        reciprocals = np.split(1 / weights, group_edges)
        shape = np.zeros((k, k))
        shape[upper] = sum(row @ group for row, group in zip(reciprocals, groups, strict=True))
        shape += np.triu(shape, 1).T
        shape += THICKNESS * np.diag(shape.diagonal()) * k

        log_det, inverse = log_det_of(shape)
        if previous_log_det - log_det < 2 * k * tolerance:
            break
        previous_log_det = log_det
    return OuterEllipsoid(shape, log_det, inverse, weights)


def _upper_triangle(size: int) -> Array:
    """Return the mask that packs a symmetric matrix."""
    return np.triu(np.ones((size, size), dtype=bool))


# The series ends when the power of A has shrunk the unit ball to this radius.
TAIL = 1e-7

# The weights are settled when the log of the mean radius falls by less than this.
TOLERANCE = 1e-6


class MinkowskiSum:
    """The terms that some inputs add to the reachable set over all time, and the drift's.

    All are stored after the contraction's projection, in which a shape is (k, k).

    Parameters
    ----------
    contraction : Contraction
        The system.
    window : int
        The number of steps taken at once by the inputs that have a budget for so many.
    inputs : sequence of int
        The indices of the inputs that count, among the contraction's factors.
    """

    def __init__(self, contraction: Contraction, window: int, inputs: Sequence[int]) -> None:
        self._contraction = contraction
        self._upper = _upper_triangle(len(contraction.projection))
        self._blocks_per_doubling = _blocks_that_fit(contraction, len(inputs))
        self._groups = [self._group_of_one(contraction.drift_shape)]
        for index in inputs:
            stride, factor = contraction.input_block(index, window)
            if factor.any():
                A = np.linalg.matrix_power(contraction.A, stride)
                self._add_series(A, factor @ factor.T)

    def outer_ellipsoid(self, extra: Array | None = None) -> OuterEllipsoid:
        """Return the least projected ellipsoid around the sum.

        `extra` is the (n, n) shape of one more term, in the contraction's coordinates.
        """
        groups = list(self._groups)
        if extra is not None:
            groups.append(self._group_of_one(extra))
        return least_weighted_sum(groups, self._contraction.floored_log_det, TOLERANCE)

    def _add_series(self, A: Array, W: Array) -> None:
        """Store terms whose Minkowski sum holds that of all ``A^k W A^k'``."""
        # The gramian is the sum of the terms of the next block, and `step` is A^block_length.
        block_length = 1
        step = A
        gramian = self._add_blocks(W, step, block_length)

        # This is A to the power of the number of terms so far, which each pass doubles.
        tail_map = np.linalg.matrix_power(A, self._blocks_per_doubling)
        for _ in range(MAX_DOUBLINGS):
            gramian = self._add_blocks(gramian, step, block_length)
            tail_map = _without_tiny_entries(tail_map @ tail_map)
            if np.linalg.norm(tail_map) <= TAIL:
                # All older terms sum to this map's image of a set that lies in the unit ball.
                self._groups.append(self._group_of_one(tail_map @ tail_map.T))
                return
            gramian = gramian + _propagated(gramian, step)
            step = _without_tiny_entries(step @ step)
            block_length *= 2
        raise SolverError("the Minkowski series does not converge in double precision")

    def _add_blocks(self, gramian: Array, step: Array, block_length: int) -> Array:
        """Store one group of blocks of equal length, and return the next block's gramian."""
        rows = []
        for _ in range(self._blocks_per_doubling):
            # Within a block, each term has the weight 1 / block_length.
            rows.append(self._packed(block_length * gramian))
            gramian = _propagated(gramian, step)
        self._groups.append(np.array(rows))
        return gramian

    def _group_of_one(self, shape: Array) -> Array:
        return self._packed(shape)[None]

    def _packed(self, shape: Array) -> Array:
        return self._contraction.project(shape)[self._upper]


# The choices for the number of blocks of each length, best first. The volume that is lost falls
# with the square of that number, and is about 0.02% at 16.
BLOCKS_PER_DOUBLING = (16, 8, 4, 2, 1)

# All terms together may hold this many numbers, which is 320 MB.
STORED_ENTRIES = 40_000_000

# They also hold no more than this many for each state, since every iteration reads them all.
STORED_PER_STATE = 40_000


def _blocks_that_fit(contraction: Contraction, input_count: int) -> int:
    """Return the most blocks per doubling for which the terms are expected to fit in memory."""
    k = len(contraction.projection)
    allowed_entries = min(STORED_ENTRIES, STORED_PER_STATE * contraction.size)
    allowed_terms = allowed_entries / (k * (k + 1) // 2)

    # The slowest mode falls to TAIL in about this many steps. Two more doublings are allowed for.
    steps = -2 * np.log(TAIL) / (1 - contraction.least_b)
    doublings = 2 + np.log2(steps)
    for blocks in BLOCKS_PER_DOUBLING:
        if input_count * blocks * (doublings - np.log2(2 * blocks)) <= allowed_terms:
            return blocks
    return 1


def _propagated(shape: Array, step: Array) -> Array:
    """Return ``step @ shape @ step'`` for a contraction `step`, grown to cover its rounding."""
    moved = step @ shape @ step.T
    moved.flat[:: len(moved) + 1] += 4 * EPS * np.trace(shape)  # on the diagonal
    return moved


def _without_tiny_entries(power: Array) -> Array:
    """Return a power of a contraction, less the entries that would become slow subnormals."""
    return np.where(abs(power) <= EPS**4, 0.0, power)
