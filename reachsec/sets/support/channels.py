"""An input in a search by reweighting: a Gaussian whose variances follow its last gains."""

import numpy as np

from reachsec.base.types import Array
from reachsec.sets.inputs import Input, norms, unit_rows
from reachsec.sets.windows import WindowMultipliers

WINDOW_ROUNDS = 8


class Channels:
    """An input in a symmetric set, cut into groups of entries that have a length of their own.

    With a `basis` T, the groups are the entries of T⁻¹ u.
    """

    def __init__(self, one: Input, span: slice, basis: Array | None) -> None:
        self._input, self.span, self.basis = one, span, basis
        self._inverse = None if basis is None else np.linalg.inv(basis)
        self.groups = [span] if basis is None else entries(span)
        self.radius = np.sqrt(one.budgets[1])
        self._windows: WindowMultipliers | None = None

    def weights(self, gains: Array) -> Array:
        """The length of each group's gain, as (lag, group)."""
        own = gains[:, self.span]
        return norms(own)[:, None] if self.basis is None else abs(own)

    def lengths(self, gains: Array, weights: Array) -> Array:
        """The best length of each group's input, for gains that were stretched to `weights`."""
        one = self._input
        if one.is_memoryless:
            return np.full(weights.shape, self.radius)
        if one.oracle is None:
            if self._windows is None:
                self._windows = WindowMultipliers(one.budgets, weights[:, 0])
            return self._windows.improved(WINDOW_ROUNDS, weights[:, 0]).lengths()[:, None]
        own = gains[:, self.span]
        if self._inverse is None:
            headings = unit_rows(np.where(own.any(1, keepdims=True), own, 1.0))
            return norms(one.oracle.support(headings * weights)[1])[:, None]
        best = one.oracle.support(np.copysign(weights, own) @ self._inverse)[1]
        return abs(best @ self._inverse.T)


def entries(span: slice) -> list[slice]:
    """A span for each entry of one."""
    return [slice(i, i + 1) for i in range(span.start, span.stop)]
