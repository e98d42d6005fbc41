"""The reachable set, known through its support function."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.spatial
from control import ControlPlot
from numpy.typing import ArrayLike

from reachsec.base.immutable import Immutable
from reachsec.base.labels import as_columns, plane_of
from reachsec.base.types import Array, Labels, Signals
from reachsec.plotting import regions
from reachsec.sets.support import support
from reachsec.sets.system import DrivenSystem, verified

# Tangents around half of the outline, as the set is symmetric. The even rounds also find
# coordinates in which it is roughly round; the later ones cut off the largest corners.
EVEN_ROUNDS = (8, 8, 150)
CUTTING_ROUNDS = (60, 60)
# A flat set is outlined as a sliver of this width, relative to its length.
SLIVER = 1e-7


class ReachableSet(Immutable):
    """Everything that bounded inputs can reach from the origin, over an infinite horizon.

    `HiddenAttackAnalysis.reachable_set` builds it.

    Attributes
    ----------
    exact : bool
        True if this is the reachable set itself, and False if it is an outer bound.
    guarantee : str
        What lies in the set, and under which assumptions.
    labels : tuple of str
        The names of the coordinates.
    """

    def __init__(
        self, systems: Sequence[DrivenSystem], labels: Labels, exact: bool, guarantee: str
    ) -> None:
        self._systems = tuple(systems)  # the set lies in that of each
        self.labels, self.exact, self.guarantee = labels, exact, guarantee

    def support(self, d: ArrayLike | str) -> Any:
        """Return how far the set reaches along a direction: the largest ``d' x``.

        The value is an upper bound, and for an exact set it is within 1e-6 of the truth.

        Parameters
        ----------
        d : array_like or str
            A direction, several as columns, or the label of a coordinate.

        Returns
        -------
        float or ndarray
            One value for each direction.
        """
        directions, single = as_columns(d, "d", self.labels)
        reach = self._support(directions)
        return float(reach[0]) if single else reach

    def _support(self, directions: Array) -> Array:
        return np.min(verified(lambda s: support(s.frame, directions), self._systems), axis=0)

    def boundary(self, dims: Signals | None = None) -> Array:
        """Return the outline of the shadow on two coordinates, as columns of a closed polygon.

        Its sides are tangents, so the polygon holds the shadow.

        Parameters
        ----------
        dims : pair of int or str, optional
            The coordinates; the first two by default.
        """
        plane = plane_of(dims, self.labels)
        axes = np.eye(len(self.labels))[:, plane]
        extents = self._support(axes)
        if len(plane) == 1 or not extents.all():
            return np.outer(extents, [1, -1, 1])

        def tangents(normals: Array) -> Array:
            reach = self._support(axes @ np.linalg.solve(transform.T, normals))
            return normals / np.maximum(reach, SLIVER * reach.max())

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
        return transform @ np.hstack([corners, corners[:, :1]])

    def plot(
        self, dims: Signals | None = None, ax: Any = None, *, label: str | None = None, **style: Any
    ) -> ControlPlot:
        """Draw the shadow on two coordinates.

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
    """The corners, anticlockwise, of the polygon where |p' x| ≤ 1 for every column p."""
    points = np.hstack([polar, -polar]).T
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
