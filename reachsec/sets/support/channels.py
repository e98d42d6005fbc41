"""How each kind of bounded input stands in a search: as a Gaussian that is renewed each round."""

import itertools

import numpy as np

from reachsec.base.types import Array
from reachsec.sets.inputs import Input, Polytope, norms, unit_rows
from reachsec.sets.windows import WindowMultipliers

WINDOW_ROUNDS = 8
# An open side counts as closed this many times further out than the signal goes.
FAR = 100.0
# In one round, a corner's weight or slack falls or grows by at most this factor.
LARGEST_CHANGE = 4.0


class Channels:
    """An input in a symmetric set, cut into groups of entries that have a length of their own.

    With a `basis` T, the groups are the entries of T⁻¹ u.
    """

    def __init__(self, one: Input, span: slice, basis: Array | None) -> None:
        self._input, self.span, self.basis = one, span, basis
        self._inverse = None if basis is None else np.linalg.inv(basis)
        self.groups = [span] if basis is None else _entries(span)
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


class Corners:
    """An input in a polytope, as a mixture of its corners.

    The mixture takes primal-dual interior-point steps, whose length each sample chooses for
    itself. See Wright, Primal-Dual Interior-Point Methods, 1997.
    """

    def __init__(self, polytope: Polytope, span: slice, count: int, size: float) -> None:
        """`size` is about the most that the signal would be without the polytope."""
        corners = polytope.by_lag(count)
        far = FAR * max(size, abs(corners[np.isfinite(corners)]).max(initial=0.0))
        self._corners, self.span = corners.clip(-far, far), span
        self.pairs = list(itertools.combinations_with_replacement(_entries(span), 2))
        distances = np.linalg.norm(self._corners, axis=2)
        nearness = 1 / (distances + distances.max(1, keepdims=True) / FAR**2)
        self._mixture = nearness / nearness.sum(1, keepdims=True)
        self._slack: Array | None = None

    def support(self, gains: Array) -> float:
        """The most that the input can add."""
        return float(self._values(gains).max(1).sum())

    def _values(self, gains: Array) -> Array:
        return np.einsum("kvi,ki->kv", self._corners, gains[:, self.span])

    def gaussian(self, barrier: float) -> tuple[Array, Array]:
        """The mean, and the covariance of each of `pairs`, of a step towards a barrier's weight."""
        slack = self._slack = barrier / self._mixture if self._slack is None else self._slack
        self._stiffness, self._pull = self._mixture / slack, barrier / slack
        shares = self._stiffness / self._stiffness.sum(1, keepdims=True)
        self._offsets = self._corners - np.einsum("kv,kvi->ki", shares, self._corners)[:, None]
        mean = np.einsum("kv,kvi->ki", self._mixture, self._corners)
        mean += np.einsum("kv,kvi->ki", self._pull, self._offsets)
        covariance = np.einsum("kv,kvi,kvj->kij", self._stiffness, self._offsets, self._offsets)
        return mean, covariance[:, *np.triu_indices(mean.shape[1])]

    def step(self, gains: Array) -> Array:
        """Take the step that some gains complete, and return the input that it aims at."""
        assert self._slack is not None
        level = self._pull.sum(1, keepdims=True) / self._stiffness.sum(1, keepdims=True)
        slack = level - np.einsum("kvi,ki->kv", self._offsets, gains[:, self.span])
        aim = self._mixture + self._pull - self._stiffness * slack
        self._slack = np.maximum(slack, self._slack / LARGEST_CHANGE)
        mixture = np.maximum(aim, self._mixture / LARGEST_CHANGE)
        self._mixture = mixture / mixture.sum(1, keepdims=True)
        return np.einsum("kv,kvi->ki", aim, self._corners)

    def excess(self, inputs: Array) -> float:
        """By what factor a sequence is outside the polytope, seen from its centre.

        The centre is 0 for an interval, and the mean of the corners for a polygon.
        """
        own, corners = inputs[:, self.span], self._corners
        if own.shape[1] == 1:
            ends = np.where(own > 0, corners.max(1), -corners.min(1))
            return float((abs(own) / np.maximum(ends, np.ptp(corners, axis=1) / FAR**3)).max())
        centre = corners.mean(1, keepdims=True)
        sides = np.roll(corners, -1, axis=1) - corners
        normals = unit_rows(sides[..., ::-1].reshape(-1, 2) * [1, -1]).reshape(sides.shape)
        normals *= np.sign((normals * (corners - centre)).sum(2, keepdims=True))
        outside = (normals * (own[:, None] - corners)).sum(2).max(1)
        return 1 + float((outside / np.ptp(corners, axis=1).max(1)).mean())


def _entries(span: slice) -> list[slice]:
    return [slice(i, i + 1) for i in range(span.start, span.stop)]
