"""The states that bounded inputs can have left behind, before the first sample.

A stable system x⁺ = A x + B d has run for ever, and each entry of d has moved in any way within an
interval that holds zero. Its state is then

    x = Σ Aʲ B d(j),    over the lags j ≥ 0.

Each column of each Aʲ B is a *generator*, and the set of all such sums is a zonotope. Its *support*
along a row p, which is the largest p x, is the sum over the generators of the most that each adds.
See Girard, Reachability of Uncertain Linear Systems Using Zonotopes, HSCC 2005.

The generators are kept until they have died away, and a small ellipsoid holds all the later ones.
"""

from typing import NamedTuple

import numpy as np

from reachsec.base.immutable import Immutable, cached, replaced
from reachsec.base.types import Array
from reachsec.errors import SolverError
from reachsec.numerics.convexity import bounds_between
from reachsec.numerics.lyapunov import solve_lyapunov
from reachsec.numerics.matrices import psd_factor
from reachsec.sets.inputs import Polytope, norms

# One call computes supports until it has made this many multiplications.
SUPPORT_WORK = 2e9
# The number of products of rows and generators that are held at once, which stay in the cache.
PRODUCTS_AT_ONCE = 200_000


class Past(Immutable):
    """The set of first states that the inputs of a stable system can have left.

    Parameters
    ----------
    A, B : ndarray
        The system, as (n, n) and (n, inputs).
    ranges : ndarray
        The finite low and high of each input, as (inputs, 2).

    Notes
    -----
    A *history* is a vector with the value of each input at each lag that is kept: first all the
    inputs at lag 0, then those at lag 1, and so on. Each is divided by its largest magnitude.
    """

    def __init__(self, A: Array, B: Array, ranges: Array) -> None:
        self._radii = abs(ranges).max(axis=1)
        self._unit_ranges = ranges / self._radii[:, None]
        self._zonotope = _zonotope(A, B * self._radii)
        # The map from the states of A to those of the system whose start this is, if they differ.
        self._to_system: Array | None = None

    def mapped(self, matrix: Array) -> "Past":
        """Return the set of ``matrix @ x``. It has the same histories."""
        return replaced(self, _to_system=self._on_own_states(matrix))

    def _in_system(self, columns: Array) -> Array:
        return columns if self._to_system is None else self._to_system @ columns

    def _on_own_states(self, rows: Array) -> Array:
        return rows if self._to_system is None else rows @ self._to_system

    @property
    @cached
    def shape(self) -> Array:
        """A factor, as (states, any), of an ellipsoid around zero that holds the whole set."""
        return self._in_system(self._zonotope.shape)

    @property
    @cached
    def generators(self) -> Array:
        """The matrix that takes a history to its state, as (states, entries of a history)."""
        return self._in_system(self._zonotope.generators)

    @property
    @cached
    def intervals(self) -> Polytope:
        """The interval of each entry of a history, as if each were a lag of one scalar input."""
        lag_count = self._zonotope.generators.shape[1] // len(self._radii)
        ends = np.tile(self._unit_ranges, (lag_count, 1))
        return Polytope(ends[::-1, :, None])

    def gains(self, row: Array) -> Array:
        """Return what a unit of each entry of a history adds along a row on the state."""
        return self._on_own_states(row) @ self._zonotope.generators

    def best(self, gains: Array) -> Array:
        """Return the history that reaches furthest along some `gains`."""
        return self.intervals.best(gains[:, None])[:, 0]

    def state(self, history: Array) -> Array:
        """Return the state that a history leaves, as (states,)."""
        return self._in_system(self._zonotope.generators @ history)

    def record(self, history: Array) -> Array:
        """Return a history in the inputs' own units and in the order of time, as (inputs, time)."""
        by_lag = history.reshape(-1, len(self._radii))
        return (by_lag[::-1] * self._radii).T

    def rough_supports(self, rows: Array) -> Array:
        """Return a quick upper bound on the support along each row, as (rows,)."""
        return norms(rows @ self.shape)

    def supports(self, rows: Array) -> Array:
        """Return an upper bound on the support along each row, as (rows,).

        It is exact, unless there are too many rows for that. They should then change smoothly, as
        those of successive samples do: some are computed, and convexity bounds those between.
        """
        affordable = int(SUPPORT_WORK / self._zonotope.generators.size)
        if len(rows) <= affordable:
            return self._exact_supports(rows)

        # The rows change fastest at first, when the quick modes have not yet died away.
        evenly = np.linspace(1, len(rows), affordable // 2)
        geometrically = np.geomspace(1, len(rows), affordable // 2)
        probes = np.unique(np.rint([evenly, geometrically]).astype(int)) - 1
        supports = np.empty(len(rows))
        supports[probes] = self._exact_supports(rows[probes])
        scaled_rows = rows @ self.shape
        for index in np.flatnonzero(np.diff(probes) > 1):
            left, right = probes[index : index + 2]
            supports[left + 1 : right] = bounds_between(scaled_rows, supports, left, right)
        return np.minimum(supports, norms(scaled_rows))

    def _exact_supports(self, rows: Array) -> Array:
        rows = self._on_own_states(rows)
        generators = self._zonotope.generators
        lows, highs = self.intervals.corners[::-1, :, 0].T
        supports = rows @ self._centre + norms(rows @ self._zonotope.rest)
        half_widths = (highs - lows) / 2
        batch_size = max(8, PRODUCTS_AT_ONCE // generators.shape[1])
        for first in range(0, len(rows), batch_size):
            batch = slice(first, first + batch_size)
            gains = rows[batch] @ generators
            supports[batch] += np.abs(gains, out=gains) @ half_widths
        return supports

    @property
    @cached
    def _centre(self) -> Array:
        """The state of A that the middles of the intervals leave."""
        middles = self.intervals.corners[::-1, :, 0].mean(axis=1)
        return self._zonotope.generators @ middles


class _Zonotope(NamedTuple):
    """The states that inputs between -1 and 1 can leave.

    Attributes
    ----------
    generators
        The columns of B, A B, A² B and so on, as (n, lags × inputs).
    rest
        A factor of an ellipsoid that holds all that the later lags add, and the rounding.
    shape
        A factor of an ellipsoid that holds the whole set.
    """

    generators: Array
    rest: Array
    shape: Array


# The generators end once all the later ones can add at most this share of each state's extent.
NEGLIGIBLE_SHARE = 1e-7
# They also end when they would hold more numbers than this, which take 160 MB.
MOST_ENTRIES = 20_000_000
# A state whose terms cancel is measured against this share of their size.
CANCELLED_SHARE = 1e-3


def _zonotope(A: Array, B: Array) -> _Zonotope:
    """Return the zonotope of a stable system. Each round doubles the number of its lags."""
    generators = B
    power = A
    extents = abs(B).sum(axis=1)
    term_sizes = np.zeros(len(A))
    while True:
        # If the power takes a box around the generators' set into a share q of itself, then all the
        # later lags stay within q / (1 - q) times that box.
        magnitudes = abs(power)
        term_sizes = np.maximum(term_sizes, magnitudes @ extents)
        box = extents + CANCELLED_SHARE * term_sizes
        if not np.isfinite(box).all():
            raise SolverError(
                "what the disturbances and set points do before the attack overflows double "
                "precision; rescale the states"
            )
        if (magnitudes @ box <= NEGLIGIBLE_SHARE * box).all():
            generators = _without_negligible_lags(generators, B.shape[1], box)
            # The later lags, those just dropped and the rounding each stay within the share.
            rest = np.diag(3 * NEGLIGIBLE_SHARE * np.sqrt(len(A)) * box)
            break
        if 2 * generators.size > MOST_ENTRIES:
            rest = _ellipsoid_of_all_lags(A, power @ B)
            break
        later_generators = power @ generators
        extents = extents + abs(later_generators).sum(axis=1)
        generators = np.hstack([generators, later_generators])
        power = power @ power
    return _Zonotope(generators, rest, _ellipsoid_around(generators, rest, box))


def _without_negligible_lags(generators: Array, input_count: int, box: Array) -> Array:
    """Drop the last lags, as far as they add at most `NEGLIGIBLE_SHARE` of a box together."""
    lag_count = generators.shape[1] // input_count
    step = input_count * max(1, lag_count // 16)
    dropped_extents = np.zeros(len(box))
    kept = generators.shape[1]
    while kept > step:
        dropped_extents += abs(generators[:, kept - step : kept]).sum(axis=1)
        if (dropped_extents > NEGLIGIBLE_SHARE * box).any():
            break
        kept -= step
    return generators[:, :kept]


def _ellipsoid_of_all_lags(A: Array, B: Array) -> Array:
    """Return a factor of an ellipsoid that holds all that inputs between -1 and 1 can leave.

    By Cauchy and Schwarz, (Σ |g|)² ≤ Σ w Σ g² / w for any weights w. Here they fall as the slowest
    mode does.
    """
    decay = max(abs(np.linalg.eigvals(A)).max(), 0.5)
    total_weight = B.shape[1] / (1 - decay)
    return psd_factor(total_weight * solve_lyapunov(A / np.sqrt(decay), B @ B.T))


def _ellipsoid_around(generators: Array, rest: Array, box: Array) -> Array:
    """Return a factor of an ellipsoid that holds the sum of the generators' set and the rest.

    It is the same inequality, with each term weighted by its own length in units of a box.
    """
    inverse_units = np.divide(1.0, box, out=np.zeros_like(box), where=box > 0)
    lengths = np.sqrt(np.einsum("ij,ij,i->j", generators, generators, inverse_units**2))
    rest_length = np.linalg.norm(rest * inverse_units[:, None])
    # A length that has underflown must still leave its term a weight.
    least_length = NEGLIGIBLE_SHARE * lengths.max() / len(lengths) + np.finfo(float).tiny
    weights = lengths + least_length
    rest_weight = rest_length + least_length

    weighted = generators / np.sqrt(weights)
    shape = weighted @ weighted.T + rest @ rest.T / rest_weight
    return psd_factor((weights.sum() + rest_weight) * shape)
