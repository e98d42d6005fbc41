"""The reachable set, known through its support function."""

from typing import Any

import numpy as np
import scipy.spatial
from control import ControlPlot
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from reachsec.base.immutable import Immutable, cached
from reachsec.base.labels import plane_of
from reachsec.base.types import Array, SignalKeys
from reachsec.errors import SolverError
from reachsec.plotting import regions
from reachsec.sets.directions import Directions
from reachsec.sets.support.reach import Reach
from reachsec.sets.support.searched import reaches
from reachsec.sets.support.tail import rounding_shares
from reachsec.sets.system import DrivenSystem

# Tangents around half of the outline, each with its opposite. The even rounds also find
# coordinates in which it is roughly round; the later ones cut off the largest corners.
EVEN_ROUNDS = (8, 8, 150)
CUTTING_ROUNDS = (60, 60)
# Where each tangent takes a search, the polygon of quick bounds is cut by this many more.
SEARCHED_ROUNDS = (16, 12, 12)
# A set is exact only if the allowance for rounding is at most this share of its support.
EXACT = 1e-6
# A flat set is outlined as a sliver of this width, relative to its length.
SLIVER = 1e-7


class ReachableSet(Immutable):
    """Everything that bounded inputs can reach from the origin, within the horizon if there is one.

    `HiddenAttackAnalysis.reachable_set` builds it.

    Attributes
    ----------
    guarantee : str
        What lies in the set, and under which assumptions.
    labels : tuple of str
        The names of the coordinates.
    """

    def __init__(
        self,
        system: DrivenSystem,
        directions: Directions,
        exact: bool,
        guarantee: str,
        horizon: int | None,
    ) -> None:
        self._system, self._directions, self._horizon = system, directions, horizon
        self.labels = directions.axis.labels
        self._is_modelled_exactly = exact
        self.guarantee = guarantee

    @property
    @cached
    def exact(self) -> bool:
        """True if `support` is within 1e-6 of the truth, and False if it is only an outer bound."""
        if not self._is_modelled_exactly:
            return False
        named = [row for row in self._directions.named.values() if not isinstance(row, str)]
        try:
            shares = rounding_shares(self._system, named, self._horizon)
        except SolverError:
            return False
        return bool((shares <= EXACT).all())

    def support(self, d: ArrayLike | str) -> Any:
        """Return how far the set reaches along a direction: the largest ``d' x``.

        The value is an upper bound, and for an exact set it is within 1e-6 of the truth. With
        protected sensors or a detector with memory, it is usually within 1%.

        Parameters
        ----------
        d : array_like or str
            A direction, several as columns, or the label of a state, output or input.

        Returns
        -------
        float or ndarray
            One value for each direction.
        """
        if (functional := self._directions.row(d)) is not None:
            signal = self._system.seen_through(functional[None])
            return reaches(signal, np.eye(1), self._horizon)[0].peak.bound
        directions, single = self._directions.columns(d)
        reach = np.array([one.peak.bound for one in self._reaches(directions)])
        return float(reach[0]) if single else reach

    def _reaches(self, directions: Array) -> list[Reach]:
        return reaches(self._system, directions, self._horizon)

    def boundary(self, dims: SignalKeys | None = None) -> Array:
        """Return the outline of the projection on two coordinates, as columns of a closed polygon.

        Its sides are tangents, so the polygon holds the projection.

        Parameters
        ----------
        dims : pair of int or str, optional
            The coordinates; the first two by default.
        """
        plane = plane_of(dims, self.labels)
        axes = np.eye(len(self.labels))[:, plane]
        sides = [1] if self._system.is_centred else [1, -1]
        along_axes = self._reaches(np.kron(sides, axes))
        ends = np.reshape([one.peak.bound for one in along_axes], (len(sides), -1))
        if len(plane) == 1 or not (extents := ends.max(0)).all():
            return np.c_[ends[0], -ends[-1], ends[0]]

        def tangents(normals: Array, searched: bool = False) -> Array:
            found = self._reaches(axes @ np.linalg.solve(transform.T, np.kron(sides, normals)))
            reach = np.array([one.peak.bound if searched else one.rough for one in found])
            reach = np.tile(np.maximum(reach, SLIVER * reach.max()), 2 // len(sides))
            return np.hstack([normals, -normals]) / reach

        transform, corners = np.diag(extents), np.eye(2)
        for count in EVEN_ROUNDS:
            directions, lengths, _ = np.linalg.svd(corners, full_matrices=False)
            transform = transform @ directions * np.maximum(lengths, lengths[0] * SLIVER**0.5)
            angles = np.arange(count) * np.pi / count
            polar = tangents(np.array([np.cos(angles), np.sin(angles)]))
            corners = _corners(polar)
        for count in CUTTING_ROUNDS:
            polar = np.hstack([polar, tangents(_cutting_normals(corners, count))])
            corners = _corners(polar)
        if not along_axes[0].is_exact:
            first, *later = SEARCHED_ROUNDS
            angles = np.arange(first) * np.pi / first
            tight = tangents(np.c_[transform.T, [np.cos(angles), np.sin(angles)]], True)
            for count in later:
                tight = np.hstack([tight, tangents(_cutting_normals(_corners(tight), count), True)])
            corners = _corners(np.hstack([polar, tight]))
        return transform @ np.hstack([corners, corners[:, :1]])

    def plot(
        self,
        dims: SignalKeys | None = None,
        ax: Axes | None = None,
        *,
        label: str | None = None,
        **style: Any,
    ) -> ControlPlot:
        """Draw the projection on two coordinates.

        Parameters
        ----------
        dims : pair of int or str, optional
            The coordinates; the first two by default.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default the current axes if they show these coordinates.
        label : str, optional
            The legend entry.
        **style
            Properties of the line, such as ``color``, and ``fill=False`` for the line alone.
        """
        plane = plane_of(dims, self.labels)
        filled = style.pop("fill", True)
        names = [self.labels[i] for i in plane]
        return regions.outline(self.boundary(plane), names, ax, label, style, filled)

    def __repr__(self) -> str:
        kind = "exact" if self.exact else "outer bound"
        return f"<ReachableSet: {len(self.labels)}-dimensional, {kind}>\n{self.guarantee}"


def _corners(polar: Array) -> Array:
    """The corners, anticlockwise, of the polygon where p' x ≤ 1 for every column p."""
    points = polar.T
    points = points[scipy.spatial.ConvexHull(points).vertices]
    following = np.roll(points, -1, axis=0)
    sides = following - points
    areas = points[:, 0] * sides[:, 1] - points[:, 1] * sides[:, 0]
    return np.array([sides[:, 1], -sides[:, 0]]) / areas


def _cutting_normals(corners: Array, count: int) -> Array:
    """Normals of the chords beneath the corners, on one side, that stick out the most."""
    before, after = (np.roll(corners, shift, axis=1) - corners for shift in (1, -1))
    areas = abs(before[0] * after[1] - before[1] * after[0])[: corners.shape[1] // 2]
    x, y = (after - before)[:, np.argsort(areas)[-count:]]
    return np.array([y, -x]) / np.hypot(x, y)
