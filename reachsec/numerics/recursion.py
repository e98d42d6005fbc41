"""The recursion x⁺ = A x + push over a long record, in matrix products."""

import numpy as np

from reachsec.base.immutable import Immutable, cached
from reachsec.base.types import Array

BLOCK = 16


class Recursion(Immutable):
    """Runs blocks of steps side by side, and joins them by the same recursion in A^BLOCK."""

    def __init__(self, A: Array) -> None:
        self._transposed = np.ascontiguousarray(A.T)

    @property
    @cached
    def _coarse(self) -> "Recursion":
        return Recursion(np.linalg.matrix_power(self._transposed, BLOCK).T)

    def run(self, start: Array, steps: int, pushes: Array | None = None) -> Array:
        """The states at 0 to `steps` as rows. `pushes` has a row for each step, or is None."""
        A, n = self._transposed, len(start)
        length = BLOCK if steps > 4 * BLOCK else steps + 1
        blocks = steps // length + 1
        # Row k + 1 holds push k, until the state is added to it.
        flat = np.zeros((blocks * length + 1, n))
        if pushes is not None:
            flat[1 : steps + 1] = pushes[:steps]
        states = flat[:-1].reshape(blocks, length, n)
        if blocks == 1:
            states[0, 0] = start
        else:
            totals = None
            if pushes is not None:
                totals = states[:-1, 1].copy()
                for k in range(2, length + 1):
                    totals = totals @ A + flat[k::length][: blocks - 1]
            states[:, 0] = self._coarse.run(start, blocks - 1, totals)
        for k in range(1, length):
            states[:, k] += states[:, k - 1] @ A
        return flat[: steps + 1]
