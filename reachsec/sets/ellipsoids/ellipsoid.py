"""Ellipsoids, flat ones included."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from control import ControlPlot
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from reachsec.base import alignment, checks
from reachsec.base.alignment import Axis
from reachsec.base.immutable import Immutable, cached
from reachsec.base.labels import indices_of, numbered, plane_of
from reachsec.base.types import EPS, Array, SignalKeys
from reachsec.errors import ModelError
from reachsec.numerics.matrices import correlation, psd_factor, rank_tolerance, symmetric
from reachsec.plotting import regions
from reachsec.sets.directions import Directions

# Points this far outside, in the quadratic form, count as on the boundary.
ON_THE_BOUNDARY = 1e-9
OUTLINE_POINTS = 361


class Ellipsoid(Immutable):
    """The set ``{center + Q^(1/2) z : |z| ≤ 1}``, which is flat if Q is singular.

    ``M @ E`` is the image of the ellipsoid E under the matrix M.

    Parameters
    ----------
    shape_matrix : array_like
        Q, positive semidefinite. The paper's 𝒫 is its inverse.
    center : array_like, optional
        The centre; the origin by default.
    labels : sequence of str, optional
        A name for each coordinate.

    Attributes
    ----------
    shape_matrix, center : ndarray
        As given.
    labels : tuple of str
        The names of the coordinates.
    """

    __array_ufunc__ = None  # makes NumPy hand ``M @ E`` to __rmatmul__

    def __init__(
        self,
        shape_matrix: ArrayLike,
        center: ArrayLike | None = None,
        *,
        labels: Sequence[str] | None = None,
    ) -> None:
        n = checks.square_size(shape_matrix, "shape_matrix")
        if not n:
            raise ModelError("shape_matrix must have at least one row")
        self.labels = (
            numbered("x", n) if labels is None else tuple(map(str, checks.as_items(labels)))
        )
        if len(self.labels) != n:
            raise ModelError(f"labels must be a list of {n} names, got {labels!r:.60}")
        axis = Axis(self.labels, (alignment.own_labels(shape_matrix, 0, self.labels),))
        self._directions = Directions(axis, {})
        self.shape_matrix = alignment.covariance(shape_matrix, "shape_matrix", axis)
        self.center = np.zeros(n) if center is None else alignment.vector(center, "center", axis)

    @property
    @cached
    def _extent(self) -> tuple[int, float]:
        """The dimension, and the log determinant over the coordinates that move."""
        scale, K = correlation(self.shape_matrix)
        values = np.linalg.eigvalsh(K)
        values = values[values > rank_tolerance(len(K))]
        return len(values), float(np.log(values).sum() + 2 * np.log(scale[scale > 0]).sum())

    @property
    def _log_det(self) -> float:
        rank, log_det = self._extent
        return log_det if rank == len(self.center) else -math.inf

    @property
    @cached
    def P(self) -> Array:
        """The inverse of the shape matrix: the set is ``(x - c)' P (x - c) ≤ 1``."""
        if self._log_det == -math.inf:
            raise ModelError("a flat ellipsoid has no P; use shape_matrix, support or contains")
        scale, K = correlation(self.shape_matrix)
        return symmetric(np.linalg.inv(K)) / scale / scale[:, None]

    @property
    def log_volume(self) -> float:
        """The natural logarithm of the volume, which stays finite in many dimensions."""
        half = len(self.center) / 2
        return half * math.log(math.pi) - math.lgamma(half + 1) + self._log_det / 2

    @property
    def volume(self) -> float:
        """The volume (the area, in two dimensions). It may overflow where `log_volume` does not."""
        with np.errstate(over="ignore", under="ignore"):
            return float(np.exp(self.log_volume))

    @property
    def mean_radius(self) -> float:
        """The geometric mean of the semi-axes."""
        return math.exp(self._log_det / (2 * len(self.center)))

    @property
    @cached
    def semi_axes(self) -> Array:
        """The lengths of the semi-axes, longest first."""
        factor = psd_factor(self.shape_matrix)
        # With its rows in order of size, the factor keeps its short axes through the SVD.
        factor = factor[np.argsort(-np.diag(self.shape_matrix))]
        lengths = np.linalg.svd(factor, compute_uv=False)
        return np.pad(lengths, (0, len(self.center) - len(lengths)))

    def contains(self, points: ArrayLike) -> Any:
        """Tell whether points lie in the ellipsoid, up to rounding.

        Parameters
        ----------
        points : array_like
            One point, or many with the coordinate on the first axis.

        Returns
        -------
        bool or ndarray of bool
            One answer for each point.
        """
        axis = self._directions.axis
        array = checks.as_array(alignment.aligned(points, "points", axis, None), "points")
        flat = array.reshape(len(array), -1) if array.ndim > 2 else array
        columns, single = alignment.columns(flat, "points", axis)
        scale, K = correlation(self.shape_matrix)
        moves = scale > 0
        offsets = columns - self.center[:, None]
        values, vectors = np.linalg.eigh(K[np.ix_(moves, moves)])
        with np.errstate(over="ignore"):
            coordinates = vectors.T @ (offsets[moves] / scale[moves, None])
            distance = 1 / np.maximum(values, rank_tolerance(len(K))) @ coordinates**2
        rounding = 8 * EPS * (abs(self.center[~moves, None]) + scale.max())
        inside = (distance <= 1 + ON_THE_BOUNDARY) & (abs(offsets[~moves]) <= rounding).all(0)
        if single:
            return bool(inside[0])
        return inside.reshape(array.shape[1:]) if array.ndim > 2 else inside

    def support(self, d: ArrayLike | str) -> Any:
        """Return the largest ``d' x`` over the ellipsoid.

        Parameters
        ----------
        d : array_like or str
            A direction, several as columns, or the label of a coordinate. A bound from an
            analysis also takes the label of an output.

        Returns
        -------
        float or ndarray
            One value for each direction.
        """
        D, single = self._directions.columns(d)
        reach = self.center @ D + np.sqrt(np.maximum((D * (self.shape_matrix @ D)).sum(0), 0))
        return float(reach[0]) if single else reach

    def project(self, dims: SignalKeys) -> "Ellipsoid":
        """Return the projection of the ellipsoid on some coordinates.

        Parameters
        ----------
        dims : int, str or sequence of them
            The coordinates to keep, by index or label.
        """
        keep = indices_of(dims, self.labels, "dims")
        if not keep:
            raise ModelError("dims must name at least one coordinate")
        shape = self.shape_matrix[np.ix_(keep, keep)]
        return Ellipsoid(_without_negative_part(shape), self.center[keep], labels=self._at(keep))

    def __rmatmul__(self, matrix: ArrayLike) -> "Ellipsoid":
        M = alignment.matrix(matrix, "M", "any", self._directions.axis)
        return Ellipsoid(_without_negative_part(M @ self.shape_matrix @ M.T), M @ self.center)

    def boundary(self, dims: SignalKeys | None = None) -> Array:
        """Return points around the projection on two coordinates, as columns of a closed curve.

        Parameters
        ----------
        dims : pair of int or str, optional
            The coordinates; the first two by default.
        """
        projection = self.project(plane_of(dims, self.labels))
        factor = psd_factor(projection.shape_matrix)
        angles = np.linspace(0, 2 * np.pi, OUTLINE_POINTS)
        circle = np.array([np.cos(angles), np.sin(angles)])
        return projection.center[:, None] + factor @ circle[: factor.shape[1]]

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
            Properties of the line, such as ``color``.
        """
        plane = plane_of(dims, self.labels)
        return regions.outline(self.boundary(plane), self._at(plane), ax, label, style)

    def _at(self, indices: list[int]) -> list[str]:
        return [self.labels[i] for i in indices]

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {len(self.center)}-dimensional, "
            f"mean_radius={self.mean_radius:.6g}, volume={self.volume:.6g}>"
        )


class EllipsoidalBound(Ellipsoid):
    """An `Ellipsoid` that an analysis returned, which says what it guarantees.

    Attributes
    ----------
    guarantee : str
        What lies in the ellipsoid, and under which assumptions.
    b : float or None
        The decay rate in its LMI; None if it does not come from one.
    window : int
        The number of samples over which the attack's energy was bounded.
    """

    def __init__(
        self, directions: Directions, guarantee: str, shape: Array, b: float | None, window: int
    ) -> None:
        # The shape has just been certified, so the checks of Ellipsoid would only cost time.
        self.shape_matrix, self.center = shape, np.zeros(len(shape))
        self.labels, self._directions = directions.axis.labels, directions
        self.guarantee, self.b, self.window = guarantee, b, window

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{self.guarantee}"


def size(ellipsoid: Ellipsoid) -> tuple[int, float]:
    """A key that sorts by volume, and flat ellipsoids by dimension and then by extent."""
    return ellipsoid._extent


def _without_negative_part(shape: Array) -> Array:
    """A computed shape, grown until rounding leaves it no negative eigenvalue."""
    shape = symmetric(shape)
    deficit = -np.linalg.eigvalsh(shape).min(initial=0.0)
    if deficit > checks.INDEFINITENESS * abs(shape).max(initial=0.0) / 2:
        return shape + 2 * deficit * np.eye(len(shape))
    return shape
