"""The ellipsoid as a set that users can measure, project and draw.

An ellipsoid is kept as its centre c and its *shape matrix* Q, and is ``{c + Q^(1/2) z : |z| ≤ 1}``.
The more familiar form ``(x - c)' P (x - c) ≤ 1`` has P = Q⁻¹. Keeping Q also allows a *flat*
ellipsoid, whose Q is singular, and which arises whenever the inputs cannot move some direction.

States may have very different units. So the rank, the volume, the inverse and the test of a point
all work on the correlation matrix K, for which ``Q = diag(scale) K diag(scale)``. K has ones on its
diagonal, but for a zero where a coordinate does not move at all.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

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


class Size(NamedTuple):
    """A key that sorts ellipsoids by volume, and flat ones by dimension and then by extent.

    Attributes
    ----------
    rank : int
        The dimension of the ellipsoid itself, which for a flat one is less than that of its space.
    log_det : float
        The log determinant of the shape matrix. For a flat ellipsoid, it leaves out the coordinates
        that do not move, and the zero eigenvalues of the correlation matrix.
    """

    rank: int
    log_det: float


# Points this far outside, in the quadratic form, count as on the boundary.
BOUNDARY_TOLERANCE = 1e-9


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
        if n == 0:
            raise ModelError("shape_matrix must have at least one row")
        if labels is None:
            self.labels = numbered("x", n)
        else:
            self.labels = tuple(str(label) for label in checks.as_items(labels))
        if len(self.labels) != n:
            raise ModelError(f"labels must be a list of {n} names, got {labels!r:.60}")

        matrix_labels = alignment.own_labels(shape_matrix, 0, self.labels)
        axis = Axis(self.labels, (matrix_labels,))
        self._directions = Directions(axis, {})
        self.shape_matrix = alignment.covariance(shape_matrix, "shape_matrix", axis)
        self.center = np.zeros(n) if center is None else alignment.vector(center, "center", axis)

    @property
    @cached
    def _size(self) -> Size:
        """The rank, and the log determinant over the directions that move."""
        scale, K = correlation(self.shape_matrix)
        eigenvalues = np.linalg.eigvalsh(K)
        nonzero = eigenvalues[eigenvalues > rank_tolerance(len(K))]
        log_det_of_units = 2 * np.log(scale[scale > 0]).sum()
        log_det = np.log(nonzero).sum() + log_det_of_units
        return Size(len(nonzero), float(log_det))

    @property
    def _log_det(self) -> float:
        """The log determinant of the shape matrix, which is minus infinity if that is singular."""
        if self._size.rank < len(self.center):
            return -math.inf
        return self._size.log_det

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
        half_n = len(self.center) / 2
        log_unit_ball = half_n * math.log(math.pi) - math.lgamma(half_n + 1)
        return log_unit_ball + self._log_det / 2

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
        largest_first = np.argsort(-np.diag(self.shape_matrix))
        factor = factor[largest_first]
        lengths = np.linalg.svd(factor, compute_uv=False)
        flat_axes = len(self.center) - len(lengths)
        return np.pad(lengths, (0, flat_axes))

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
        aligned = alignment.aligned(points, "points", axis, None)
        array = checks.as_array(aligned, "points")
        if array.ndim > 2:
            columns, _ = alignment.columns(array.reshape(len(array), -1), "points", axis)
            return self._contains_columns(columns).reshape(array.shape[1:])

        columns, is_single = alignment.columns(array, "points", axis)
        inside = self._contains_columns(columns)
        return bool(inside[0]) if is_single else inside

    def _contains_columns(self, points: Array) -> Array:
        """Return whether each column of an (n, points) array lies in the ellipsoid."""
        scale, K = correlation(self.shape_matrix)
        moves = scale > 0
        offsets = points - self.center[:, None]

        # A flat axis is given the thickness of rounding, so that the quadratic form exists.
        eigenvalues, axes = np.linalg.eigh(K[np.ix_(moves, moves)])
        eigenvalues = np.maximum(eigenvalues, rank_tolerance(len(K)))
        with np.errstate(over="ignore"):
            along_axes = axes.T @ (offsets[moves] / scale[moves, None])
            quadratic_form = (1 / eigenvalues) @ along_axes**2
        is_within = quadratic_form <= 1 + BOUNDARY_TOLERANCE

        # A coordinate that does not move must equal the centre's, up to rounding.
        rounding = 8 * EPS * (abs(self.center[~moves, None]) + scale.max())
        is_at_centre = (abs(offsets[~moves]) <= rounding).all(axis=0)
        return is_within & is_at_centre

    def support(self, d: ArrayLike | str) -> Any:
        """Return the largest ``d' x`` over the ellipsoid.

        Parameters
        ----------
        d : array_like or str
            A direction, several as columns, or the label of a coordinate. A bound from an
            analysis also takes the label of an output, and then adds its ``output_noise`` and
            any margin.

        Returns
        -------
        float or ndarray
            One value for each direction.
        """
        D, is_single = self._directions.columns(d)
        # The support is d' c + sqrt(d' Q d). Rounding can make d' Q d negative along a flat axis.
        squared_widths = (D * (self.shape_matrix @ D)).sum(axis=0)
        supports = self.center @ D + np.sqrt(np.maximum(squared_widths, 0))
        if isinstance(d, str):
            supports += self._directions.beyond.get(d, 0.0)
        return float(supports[0]) if is_single else supports

    def project(self, dims: SignalKeys) -> "Ellipsoid":
        """Return the projection of the ellipsoid on some coordinates.

        Parameters
        ----------
        dims : int, str or sequence of them
            The coordinates to keep, by index or label.
        """
        kept = indices_of(dims, self.labels, "dims")
        if not kept:
            raise ModelError("dims must name at least one coordinate")
        shape = _made_semidefinite(self.shape_matrix[np.ix_(kept, kept)])
        return Ellipsoid(shape, self.center[kept], labels=self._labels_at(kept))

    def __rmatmul__(self, matrix: ArrayLike) -> "Ellipsoid":
        """Return the image ``M @ E`` of the ellipsoid, for a matrix with n columns."""
        M = alignment.matrix(matrix, "M", "any", self._directions.axis)
        shape = _made_semidefinite(M @ self.shape_matrix @ M.T)
        return Ellipsoid(shape, M @ self.center)

    def boundary(self, dims: SignalKeys | None = None) -> Array:
        """Return points around the projection on two coordinates, as columns of a closed curve.

        Parameters
        ----------
        dims : pair of int or str, optional
            The coordinates; the first two by default.
        """
        projection = self.project(plane_of(dims, self.labels))
        factor = psd_factor(projection.shape_matrix)
        angles = np.linspace(0, 2 * np.pi, 361)  # one for each degree, and the first again
        circle = np.array([np.cos(angles), np.sin(angles)])
        rank = factor.shape[1]  # less than 2 if the projection is a segment or a point
        return projection.center[:, None] + factor @ circle[:rank]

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
        return regions.outline(self.boundary(plane), self._labels_at(plane), ax, label, style)

    def _labels_at(self, indices: list[int]) -> list[str]:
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
        # The shape has just been verified, so the checks of Ellipsoid would only cost time.
        self.shape_matrix = shape
        self.center = np.zeros(len(shape))
        self.labels = directions.axis.labels
        self._directions = directions
        self.guarantee = guarantee
        self.b = b
        self.window = window

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{self.guarantee}"


def bound_on(bound: EllipsoidalBound, is_kept: Array) -> EllipsoidalBound:
    """Return the projection of a bound on the coordinates in a mask, with the same guarantee."""
    if is_kept.all():
        return bound
    projection = bound.project(np.flatnonzero(is_kept).tolist())
    shape = projection.shape_matrix
    return EllipsoidalBound(projection._directions, bound.guarantee, shape, bound.b, bound.window)


def size_of(ellipsoid: Ellipsoid) -> Size:
    """Return the key by which ellipsoids are compared. Unlike the volume, it ranks flat ones."""
    return ellipsoid._size


def _made_semidefinite(shape: Array) -> Array:
    """Return a computed shape, grown if rounding has left it a clearly negative eigenvalue."""
    shape = symmetric(shape)
    deficit = -np.linalg.eigvalsh(shape).min(initial=0.0)
    # The constructor of Ellipsoid tolerates twice this much.
    tolerated = checks.INDEFINITENESS * abs(shape).max(initial=0.0) / 2
    if deficit > tolerated:
        return shape + 2 * deficit * np.eye(len(shape))
    return shape
