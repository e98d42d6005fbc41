"""The least ellipsoid of the form sum(T / w) around a Minkowski sum of ellipsoids T.

Any positive weights w that sum to 1 give an outer bound, so the iteration may stop anywhere.
See Durieu, Walter and Polyak, J. Optim. Theory Appl. 111, 2001.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from reachsec.base.types import EPS, Array
from reachsec.errors import SolverError
from reachsec.numerics.lyapunov import MAX_DOUBLINGS
from reachsec.sets.contraction import THICKNESS, Contraction

# Terms share a weight in blocks whose length doubles with their age. The volume lost falls
# with the square of the number of blocks per doubling, and is about 0.02% at 16.
BLOCKS_PER_DOUBLING = (16, 8, 4, 2, 1)
# Numbers stored for all terms together: 320 MB, and less where that would be slow to sweep.
STORED_ENTRIES = 40_000_000
STORED_PER_STATE = 40_000
# What is left of the unit ball when the series ends.
TAIL = 1e-7
# The iteration stops when the log of the mean radius falls by less than this.
TOLERANCE = 1e-6
MAX_ITERATIONS = 200


class OuterEllipsoid(NamedTuple):
    """A shape, its log determinant and the gradient of that, and the weights that give it."""

    shape: Array
    log_det: float
    inverse: Array
    weights: Array


def least_sum(
    groups: Sequence[Array], log_det: Callable[[Array], tuple[float, Array]], tolerance: float
) -> OuterEllipsoid:
    """The least sum(T / w), thickened. Each row of each group is the upper triangle of a T."""
    n = math.isqrt(2 * groups[0].shape[1])
    upper, edges = np.triu(np.ones((n, n), dtype=bool)), np.cumsum([len(x) for x in groups])[:-1]
    P, previous = np.eye(n), np.inf
    for _ in range(MAX_ITERATIONS):
        # The log determinant lies below its tangent, and these weights minimise the tangent.
        slope = (2 * P - np.diag(P.diagonal()))[upper]
        weights = np.sqrt(abs(np.concatenate([group @ slope for group in groups])))
        weights += EPS * weights.max()
        weights /= weights.sum()
        shape = np.zeros((n, n))
        shape[upper] = sum(map(np.matmul, np.split(1 / weights, edges), groups))
        shape += np.triu(shape, 1).T
        shape += THICKNESS * np.diag(shape.diagonal()) * n
        value, P = log_det(shape)
        if previous - value < 2 * n * tolerance:
            break
        previous = value
    return OuterEllipsoid(shape, value, P, weights)


class MinkowskiSum:
    """The terms that some inputs add to the reachable set, as seen in the contraction's view."""

    def __init__(self, contraction: Contraction, window: int, inputs: Sequence[int]) -> None:
        self._contraction = contraction
        self._upper = np.triu(np.ones((len(contraction.view),) * 2, dtype=bool))
        doublings = 2 + np.log2(-2 * np.log(TAIL) / (1 - contraction.least_b))
        room = min(STORED_ENTRIES, STORED_PER_STATE * contraction.size) / self._upper.sum()
        blocks = next(
            count
            for count in BLOCKS_PER_DOUBLING
            if count == 1 or len(inputs) * count * (doublings - np.log2(2 * count)) <= room
        )
        self._terms = [self._packed([contraction.drift_shape])]
        for index in inputs:
            stride, factor = contraction.block(index, window)
            if factor.any():
                A = np.linalg.matrix_power(contraction.A, stride)
                self._terms += map(self._packed, _series(A, factor @ factor.T, blocks))

    def _packed(self, shapes: Iterable[Array]) -> Array:
        return np.array([self._contraction.seen(shape)[self._upper] for shape in shapes])

    def outer_ellipsoid(self, extra: Array | None = None) -> tuple[Array, float]:
        """The best shape in the view, around the sum and one more term, and its log determinant."""
        groups = self._terms + ([] if extra is None else [self._packed([extra])])
        return least_sum(groups, self._contraction.log_det, TOLERANCE)[:2]


def _series(A: Array, W: Array, blocks: int) -> Iterator[Iterator[Array]]:
    """Groups of shapes whose Minkowski sum holds that of all A^k W A^k'. Read each in turn."""
    step, length, gramian = A, 1, W

    def advanced() -> Array:
        moved = step @ gramian @ step.T
        moved.flat[:: len(A) + 1] += 4 * EPS * np.trace(gramian)  # covers its rounding
        return moved

    def group(count: int) -> Iterator[Array]:
        nonlocal gramian
        for _ in range(count):
            yield length * gramian  # equal weights within the block
            gramian = advanced()

    yield group(blocks)
    rest = np.linalg.matrix_power(A, blocks)
    for _ in range(MAX_DOUBLINGS):
        yield group(blocks)
        rest = _flushed(rest @ rest)
        if np.linalg.norm(rest) <= TAIL:
            yield iter([rest @ rest.T])  # all that came earlier lies in the unit ball
            return
        gramian = gramian + advanced()
        step, length = _flushed(step @ step), 2 * length
    raise SolverError("the Minkowski series does not converge in double precision")


def _flushed(M: Array) -> Array:
    """A contraction without the entries that would only become slow subnormal numbers."""
    return M * (abs(M) > EPS**4)
