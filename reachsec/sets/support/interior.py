"""An input in a search by interior-point steps, each of which is a Gaussian for the smoother.

The steps are primal-dual, and each sample chooses their length for itself. See Wright, Primal-Dual
Interior-Point Methods, 1997.
"""

import functools
import itertools
from abc import ABC, abstractmethod

import numpy as np

from reachsec.base.types import Array
from reachsec.sets.inputs import Polytope, norms, unit_rows
from reachsec.sets.support.channels import entries

# An open side counts as closed this many times further out than the signal goes.
FAR = 100.0
# In one round, a corner's weight or slack falls by at most this factor.
LARGEST_CHANGE = 4.0
# An input in a ball moves this share of the way to its aim, which keeps it off the edge.
BLEND = 0.8


class Interior(ABC):
    """The entries of u in a `span`, of which each pair has a covariance."""

    def __init__(self, span: slice) -> None:
        self.span, self._upper = span, np.triu_indices(span.stop - span.start)
        self.pairs = list(itertools.combinations_with_replacement(entries(span), 2))

    @abstractmethod
    def support(self, gains: Array) -> float:
        """The most that the input can add."""

    @abstractmethod
    def gaussian(self, barrier: float) -> tuple[Array, Array]:
        """The mean, and the covariance of each of `pairs`, of a step towards a barrier's weight."""

    @abstractmethod
    def step(self, gains: Array) -> Array:
        """Take the step that some gains complete, and return the input that it aims at."""

    @abstractmethod
    def excess(self, inputs: Array) -> float:
        """By what factor a sequence is outside the set."""


class Ball(Interior):
    """An input in a ball, by Newton's step for its smoothed support with u as a variable too.

    From u = 0 that is a step of reweighting. See Chan, Golub and Mulet, SIAM J. Sci. Comput. 20,
    1999.
    """

    def __init__(self, radius: float, span: slice, gains: Array, inputs: Array | None) -> None:
        super().__init__(span)
        self._radius, self._gains = radius, radius * gains[:, span]
        self._unit = 0 * self._gains if inputs is None else BLEND * inputs[:, span] / radius

    def support(self, gains: Array) -> float:
        return float(self._radius * norms(gains[:, self.span]).sum())

    def gaussian(self, barrier: float) -> tuple[Array, Array]:
        lengths = np.hypot(norms(self._gains), barrier)[:, None]
        heading = self._gains / lengths
        bend = self._unit[:, :, None] * heading[:, None]
        bend = (bend + bend.swapaxes(1, 2)) / 2
        self._mean = np.einsum("kij,kj->ki", bend, heading)
        self._covariance = (np.eye(heading.shape[1]) - bend) / lengths[..., None]
        return self._radius * self._mean, self._radius**2 * self._covariance[:, *self._upper]

    def step(self, gains: Array) -> Array:
        self._gains = self._radius * gains[:, self.span]
        aim = self._mean + np.einsum("kij,kj->ki", self._covariance, self._gains)
        self._unit += BLEND * (aim / np.maximum(1, norms(aim))[:, None] - self._unit)
        return self._radius * aim

    def excess(self, inputs: Array) -> float:
        return float(norms(inputs[:, self.span]).max() / self._radius)


class Corners(Interior):
    """An input in a polytope, as a mixture of its corners."""

    def __init__(self, polytope: Polytope, span: slice, count: int, size: float) -> None:
        """`size` is about the most that the signal would be without the polytope."""
        super().__init__(span)
        corners = polytope.by_lag(count)
        far = FAR * max(size, abs(corners[np.isfinite(corners)]).max(initial=0.0))
        self._corners = corners.clip(-far, far)
        distances = np.linalg.norm(self._corners, axis=2)
        nearness = 1 / (distances + distances.max(1, keepdims=True) / FAR**2)
        self._mixture = nearness / nearness.sum(1, keepdims=True)
        self._slack: Array | None = None

    def support(self, gains: Array) -> float:
        return float(
            np.einsum("kvi,ki->vk", self._corners, gains[:, self.span], order="C").max(0).sum()
        )

    def gaussian(self, barrier: float) -> tuple[Array, Array]:
        slack = self._slack = barrier / self._mixture if self._slack is None else self._slack
        self._stiffness, self._pull = self._mixture / slack, barrier / slack
        shares = self._stiffness / self._stiffness.sum(1, keepdims=True)
        self._offsets = self._corners - np.einsum("kv,kvi->ki", shares, self._corners)[:, None]
        mean = np.einsum("kv,kvi->ki", self._mixture, self._corners)
        mean += np.einsum("kv,kvi->ki", self._pull, self._offsets)
        covariance = np.einsum("kv,kvi,kvj->kij", self._stiffness, self._offsets, self._offsets)
        return mean, covariance[:, *self._upper]

    def step(self, gains: Array) -> Array:
        assert self._slack is not None
        level = self._pull.sum(1, keepdims=True) / self._stiffness.sum(1, keepdims=True)
        slack = level - np.einsum("kvi,ki->kv", self._offsets, gains[:, self.span])
        aim = self._mixture + self._pull - self._stiffness * slack
        self._slack = np.maximum(slack, self._slack / LARGEST_CHANGE)
        mixture = np.maximum(aim, self._mixture / LARGEST_CHANGE)
        self._mixture = mixture / mixture.sum(1, keepdims=True)
        return np.einsum("kv,kvi->ki", aim, self._corners)

    def excess(self, inputs: Array) -> float:
        """An interval is seen from 0. A polygon need not hold 0, so it gives the mean overstep."""
        own, corners = inputs[:, self.span], self._corners
        if own.shape[1] == 1:
            low, high = corners[:, 0], corners[:, 1]
            ends = np.maximum(np.where(own > 0, high, -low), (high - low) / FAR**3)
            return float((abs(own) / ends).max())
        normals, offsets = self._sides
        return 1 + float((np.einsum("vki,ki->vk", normals, own) - offsets).max(0).mean())

    @functools.cached_property
    def _sides(self) -> tuple[Array, Array]:
        """A polygon's outward normals over its size, and their offsets, as (side, sample)."""
        corners = np.ascontiguousarray(self._corners.swapaxes(0, 1))
        sides = np.roll(corners, -1, axis=0) - corners
        normals = unit_rows(sides[..., ::-1].reshape(-1, 2) * [1, -1]).reshape(sides.shape)
        normals *= np.sign((normals * (corners - corners.mean(0))).sum(2, keepdims=True))
        normals /= np.ptp(corners, axis=0).max(1, keepdims=True)
        return normals, (normals * corners).sum(2)
