"""The reachable set, known through its support function.

The *support* of a set along a direction d is the largest d'x over its points x. It is bounded in
`support/`, and everything here follows from it: the line d'x = support(d) is a *tangent* that has
the whole set on one side, so a few hundred tangents give a polygon around any plane projection.
"""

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
from reachsec.sets.support.adjoint import dual_bound
from reachsec.sets.support.infinite_horizon import bounds_for_all_time, drift_along
from reachsec.sets.support.searched import reaches
from reachsec.sets.system import DrivenSystem

# A set is exact only if the allowance for rounding is at most this share of its support.
EXACT_SHARE = 1e-6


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
        self._system = system
        self._directions = directions
        self._horizon = horizon
        self._is_modelled_exactly = exact
        self.labels = directions.axis.labels
        self.guarantee = guarantee

    @property
    @cached
    def exact(self) -> bool:
        """True if `support` is within 1e-6 of the truth, and False if it is only an outer bound."""
        if not self._is_modelled_exactly:
            return False
        named_rows = [row for row in self._directions.named.values() if not isinstance(row, str)]
        try:
            shares = _rounding_shares(self._system, named_rows, self._horizon)
        except SolverError:
            return False
        return bool((shares <= EXACT_SHARE).all())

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
        functional = self._directions.row(d)
        if functional is not None:
            signal = self._system.seen_through(functional[None])
            (reach,) = reaches(signal, np.eye(1), self._horizon)
            return reach.peak.bound

        directions, is_single = self._directions.columns(d)
        along_directions = reaches(self._system, directions, self._horizon)
        supports = np.array([reach.peak.bound for reach in along_directions])
        return float(supports[0]) if is_single else supports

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
        return _Projection(self._system, axes, self._horizon).outline()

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


# Rounding is measured along at most this many coordinates, and as many named signals.
PROBE_COUNT = 8


def _rounding_shares(system: DrivenSystem, named_rows: list[Array], horizon: int | None) -> Array:
    """Return the allowance for rounding as a share of the bound, along a sample of directions."""
    n = len(system.A)
    output_count = n if system.output is None else len(system.output)
    spaced_outputs = np.linspace(0, output_count - 1, PROBE_COUNT).astype(int)
    directions = np.eye(output_count)[:, np.unique(spaced_outputs)]
    functionals = np.vstack([system.functionals(directions), *named_rows[:PROBE_COUNT]])

    allowances = np.zeros(len(functionals))
    bounds = np.zeros(len(functionals))
    if horizon is None:
        for index, stages in enumerate(bounds_for_all_time(system, functionals)):
            bounds[index] = stages.bounds[-1]
        contraction = system.contraction
        if contraction.size > 0:
            live_rows = functionals[:, :n][:, contraction.live]
            allowances = drift_along(contraction, (live_rows @ contraction.basis).T)
    else:
        for index, functional in enumerate(functionals):
            backward_pass = dual_bound(system, functional, horizon)
            allowances[index] = backward_pass.rounding[-1]
            bounds[index] = backward_pass.bounds[-1]
    return allowances / np.maximum(bounds, np.finfo(float).tiny)


class _Projection:
    """The projection of a reachable set on one or two coordinates, which it can outline.

    A tangent n'z = h is held as its *polar point* n / h, so that the polygon is where p'z ≤ 1 for
    every polar point p. The coordinates z are chosen to make the set roughly round, which keeps
    evenly spaced normals useful for a long, thin set. The plane's own are ``transform @ z``.

    `axes` holds the unit vectors of the coordinates as columns, as (output, coordinate).
    """

    def __init__(self, system: DrivenSystem, axes: Array, horizon: int | None) -> None:
        self._system = system
        self._axes = axes
        self._horizon = horizon
        self._is_centred = system.is_centred

    def outline(self) -> Array:
        """Return a closed polygon that holds the projection, as (coordinate, corner)."""
        coordinate_count = self._axes.shape[1]
        along_axes = reaches(self._system, self._with_opposites(self._axes), self._horizon)
        supports = np.array([reach.peak.bound for reach in along_axes])
        upwards = supports[:coordinate_count]
        downwards = supports[-coordinate_count:]
        extents = np.maximum(upwards, downwards)
        if coordinate_count == 1 or not extents.all():
            # The projection is a segment, which is drawn there and back.
            return np.column_stack([upwards, -downwards, upwards])

        transform, polar_points = self._rough_polygon(extents)
        if not along_axes[0].is_exact:
            polar_points = np.hstack([polar_points, self._searched_polygon(transform)])
        corners = _polygon_corners(polar_points)
        return transform @ np.hstack([corners, corners[:, :1]])

    def _with_opposites(self, directions: Array) -> Array:
        """Return the columns, followed by their negatives unless those have the same support."""
        if self._is_centred:
            return directions
        return np.hstack([directions, -directions])

    # The number of normals in each round. Each is used with its opposite. The even rounds also
    # find the round coordinates, and the cutting rounds cut off the largest corners.
    EVEN_ROUNDS = (8, 8, 150)
    CUTTING_ROUNDS = (60, 60)
    # A flat set is outlined as a sliver of this width, relative to its length.
    SLIVER = 1e-7

    def _rough_polygon(self, extents: Array) -> tuple[Array, Array]:
        """Return the transform to round coordinates, and the polar points of the rough bounds."""
        transform = np.diag(extents)
        corners = np.eye(2)
        for count in self.EVEN_ROUNDS:
            # The principal axes of the last polygon are the next coordinates.
            principal_axes, lengths, _ = np.linalg.svd(corners, full_matrices=False)
            lengths = np.maximum(lengths, lengths[0] * self.SLIVER**0.5)
            transform = (transform @ principal_axes) * lengths
            polar_points = self._tangents(transform, _even_normals(count), searched=False)
            corners = _polygon_corners(polar_points)
        for count in self.CUTTING_ROUNDS:
            cuts = self._tangents(transform, _cutting_normals(polar_points, count), searched=False)
            polar_points = np.hstack([polar_points, cuts])
        return transform, polar_points

    # Where each tight tangent takes a search, there are only these few.
    SEARCHED_EVEN_NORMALS = 16
    SEARCHED_CUTTING_ROUNDS = (12, 12)

    def _searched_polygon(self, transform: Array) -> Array:
        """Return the polar points of tight tangents, which include those along the plane's axes."""
        normals = np.hstack([transform.T, _even_normals(self.SEARCHED_EVEN_NORMALS)])
        polar_points = self._tangents(transform, normals, searched=True)
        for count in self.SEARCHED_CUTTING_ROUNDS:
            cuts = self._tangents(transform, _cutting_normals(polar_points, count), searched=True)
            polar_points = np.hstack([polar_points, cuts])
        return polar_points

    def _tangents(self, transform: Array, normals: Array, searched: bool) -> Array:
        """Return the polar points for some normals, as (2, normal), and for their opposites."""
        plane_normals = np.linalg.solve(transform.T, self._with_opposites(normals))
        along_normals = reaches(self._system, self._axes @ plane_normals, self._horizon)
        if searched:
            supports = np.array([reach.peak.bound for reach in along_normals])
        else:
            supports = np.array([reach.rough for reach in along_normals])
        supports = np.maximum(supports, self.SLIVER * supports.max())
        if self._is_centred:
            supports = np.tile(supports, 2)
        return np.hstack([normals, -normals]) / supports


def _even_normals(count: int) -> Array:
    """Return unit vectors that are evenly spaced over half a turn, as (2, count)."""
    angles = np.arange(count) * np.pi / count
    return np.array([np.cos(angles), np.sin(angles)])


def _polygon_corners(polar_points: Array) -> Array:
    """Return the corners, anticlockwise, of the polygon where p'z ≤ 1 for every column p.

    Only the points on the convex hull matter, and the tangents of two neighbours meet in a corner.
    """
    points = polar_points.T
    points = points[scipy.spatial.ConvexHull(points).vertices]
    edges = np.roll(points, -1, axis=0) - points
    determinants = points[:, 0] * edges[:, 1] - points[:, 1] * edges[:, 0]
    return np.array([edges[:, 1], -edges[:, 0]]) / determinants


def _cutting_normals(polar_points: Array, count: int) -> Array:
    """Return unit normals, as (2, count), that cut off the polygon's most prominent corners.

    A corner is measured by the triangle that it makes with its neighbours, and is cut parallel to
    the chord between them. Only half the corners count, as each normal's opposite is used too.
    """
    corners = _polygon_corners(polar_points)
    to_previous = np.roll(corners, 1, axis=1) - corners
    to_next = np.roll(corners, -1, axis=1) - corners
    areas = abs(to_previous[0] * to_next[1] - to_previous[1] * to_next[0])
    most_prominent = np.argsort(areas[: corners.shape[1] // 2])[-count:]
    chords = (to_next - to_previous)[:, most_prominent]
    return np.array([chords[1], -chords[0]]) / np.hypot(chords[0], chords[1])
