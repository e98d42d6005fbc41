"""The states that bounded inputs can have left behind, before the first sample.

A stable system x⁺ = A x + B d has run for ever, and each entry of d has moved in any way within an
interval that holds zero. Its state is then

    x = Σ Aʲ B d(j),    over the lags j ≥ 0.

Each column of each Aʲ B is a *generator*, and the set of all such sums is a zonotope. Its *support*
along a row p, which is the largest p x, is the sum over the generators of the most that each adds.
See Girard, Reachability of Uncertain Linear Systems Using Zonotopes, HSCC 2005.

The generators are many, so only those of a first *stretch* of s lags are kept. The next stretch
adds as much along p as the first does along p Aˢ. All later ones together add the support along
p Aˢ, which an ellipsoid around the set bounds. So a sum may stop after any stretch.
"""

from typing import NamedTuple

import numpy as np

from reachsec.base.immutable import Immutable, cached, replaced
from reachsec.base.types import EPS, Array
from reachsec.errors import SolverError
from reachsec.numerics.convexity import bounds_between
from reachsec.numerics.lyapunov import CONVERGED, MAX_DOUBLINGS, NEGLIGIBLE
from reachsec.numerics.matrices import orbit, psd_factor
from reachsec.sets.inputs import norms

# A sum ends once the later stretches can add at most this share of it.
SUM_TOLERANCE = 1e-7
# One call sums the series of only so many rows as take about this many multiplications.
SUPPORT_WORK = 4e9
# The number of products of rows and generators that are held at once.
PRODUCTS_AT_ONCE = 500_000
# The generators of a history hold at most this many numbers, which take 160 MB.
MOST_ENTRIES = 20_000_000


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
    A *history* is a vector with the value of each input at each lag that matters: first all the
    inputs at lag 0, then those at lag 1, and so on. Each is divided by its largest magnitude.
    """

    def __init__(self, A: Array, B: Array, ranges: Array) -> None:
        self._radii = abs(ranges).max(axis=1)
        self._series = _series(A, B * self._radii)
        stretch = self._series.generators
        lag_count = stretch.shape[1] // len(ranges)
        self._stretch_ranges = np.tile(ranges / self._radii[:, None], (lag_count, 1))
        affordable_stretches = max(1, MOST_ENTRIES // stretch.size)
        self._history_stretches = min(self._series.stretch_count, affordable_stretches)
        # The map from the states of A to those of the system whose start this is, if they differ.
        self._to_system: Array | None = None

    def mapped(self, matrix: Array) -> "Past":
        """Return the set of ``matrix @ x``. It has the same histories."""
        return replaced(self, _to_system=self._on_own_states(matrix))

    def _in_system(self, columns: Array) -> Array:
        return columns if self._to_system is None else self._to_system @ columns

    def _on_own_states(self, rows: Array) -> Array:
        return rows if self._to_system is None else rows @ self._to_system

    # Supports.

    @property
    @cached
    def shape(self) -> Array:
        """A factor, as (states, any), of an ellipsoid around zero that holds the whole set."""
        return self._in_system(self._series.shape)

    def rough_supports(self, rows: Array) -> Array:
        """Return a quick upper bound on the support along each row, as (rows,)."""
        return norms(rows @ self.shape)

    def supports(
        self, rows: Array, tolerances: Array | float = 0.0, enough: Array | float = 0.0
    ) -> Array:
        """Return an upper bound on the support along each row, as (rows,).

        Each is within its tolerance of the support, or at most what is `enough`. That may not hold
        for very many rows, which should then change smoothly, as those of successive samples do.
        Some of them are summed, and convexity bounds those between.
        """
        rows = self._on_own_states(rows)
        tolerances = tolerances + np.zeros(len(rows))
        enough = enough + np.zeros(len(rows))
        series = self._series
        affordable = max(4, int(SUPPORT_WORK / series.generators.size / series.stretch_count))
        if len(rows) <= affordable:
            return self._summed(rows, tolerances, enough)

        # The rows change fastest at first, when the quick modes have not yet died away.
        evenly = np.linspace(1, len(rows), affordable // 2)
        geometrically = np.geomspace(1, len(rows), affordable // 2)
        probes = np.unique(np.rint([evenly, geometrically]).astype(int)) - 1
        supports = np.empty(len(rows))
        supports[probes] = self._summed(rows[probes], tolerances[probes], enough[probes])
        scaled_rows = rows @ series.shape
        for index in np.flatnonzero(np.diff(probes) > 1):
            left, right = probes[index : index + 2]
            supports[left + 1 : right] = bounds_between(scaled_rows, supports, left, right)
        return np.minimum(supports, norms(scaled_rows))

    def _summed(self, rows: Array, tolerances: Array, enough: Array) -> Array:
        """Return `supports` by summing the series of each row, which is on the states of A."""
        generators, step, shape, stretch_count = self._series
        lows, highs = self._stretch_ranges.T
        centre = generators @ (lows + highs) / 2
        half_widths = (highs - lows) / 2

        later = norms(rows @ shape)
        tolerances = tolerances + EPS * later
        sums = np.zeros(len(rows))
        batch_size = max(1, PRODUCTS_AT_ONCE // generators.shape[1])
        for first in range(0, len(rows), batch_size):
            unfinished = np.arange(first, min(first + batch_size, len(rows)))
            remainders = rows[unfinished]
            for _ in range(2 * stretch_count):
                gains = remainders @ generators
                sums[unfinished] += remainders @ centre + np.abs(gains, out=gains) @ half_widths
                remainders = remainders @ step
                later[unfinished] = norms(remainders @ shape)

                is_open = (later > SUM_TOLERANCE * sums + tolerances) & (sums + later > enough)
                remainders = remainders[is_open[unfinished]]
                unfinished = unfinished[is_open[unfinished]]
                if not unfinished.size:
                    break
        return sums + later

    # Histories.

    @property
    @cached
    def ends(self) -> Array:
        """The interval of each entry of a history, as (entries, 2)."""
        return np.tile(self._stretch_ranges, (self._history_stretches, 1))

    @property
    @cached
    def generators(self) -> Array:
        """The matrix that takes a history to its state, as (states, entries of a history)."""
        series = self._series
        by_stretch = orbit(series.step, series.generators, self._history_stretches)
        return self._in_system(by_stretch.reshape(len(series.step), -1))

    def gains(self, row: Array) -> Array:
        """Return what a unit of each entry of a history adds along a row on the state."""
        remainders = [self._on_own_states(row)]
        for _ in range(self._history_stretches - 1):
            remainders.append(remainders[-1] @ self._series.step)
        return (np.array(remainders) @ self._series.generators).ravel()

    def best(self, gains: Array) -> Array:
        """Return the history that reaches furthest along some `gains`."""
        lows, highs = self.ends.T
        return np.select([gains > 0, gains < 0], [highs, lows], 0.0)

    def state(self, history: Array) -> Array:
        """Return the state that a history leaves, as (states,)."""
        by_stretch = history.reshape(self._history_stretches, -1) @ self._series.generators.T
        state = np.zeros(len(self._series.step))
        for added in by_stretch[::-1]:
            state = self._series.step @ state + added
        return self._in_system(state)

    def record(self, history: Array) -> Array:
        """Return a history in the inputs' own units and in the order of time, as (inputs, time)."""
        by_lag = history.reshape(-1, len(self._radii))
        return (by_lag[::-1] * self._radii).T


class _Series(NamedTuple):
    """The states that inputs between -1 and 1 can leave.

    Attributes
    ----------
    generators
        The columns of B, A B, A² B and so on for one stretch of s lags, as (n, s × inputs).
    step
        Aˢ.
    shape
        A factor of an ellipsoid that holds the whole set.
    stretch_count
        The number of stretches after which the generators have died away.
    """

    generators: Array
    step: Array
    shape: Array
    stretch_count: int


# The ellipsoid grows by the first share of itself, and by the second of its diagonal. That holds
# the lags that its series leaves out, and the rounding.
SHAPE_MARGIN = 1e-3
THICKNESS = 1e-10
# A stretch has at least this many generators, which hides the cost of a call.
SHORTEST_STRETCH = 512
# It is longer if a sum would otherwise take more than this many stretches, and it fits the cache.
MOST_STRETCHES = 32
STRETCH_ENTRIES = 200_000


def _series(A: Array, B: Array) -> _Series:
    """Return the series of a stable system."""
    shape, powers = _outer_shape(A, B)
    lag_count = 2 ** len(powers)
    generators = B
    for step in powers:
        stretch_count = lag_count * B.shape[1] // generators.shape[1]
        is_short = generators.shape[1] < SHORTEST_STRETCH
        is_slow = stretch_count > MOST_STRETCHES and generators.size < STRETCH_ENTRIES
        if step is powers[-1] or not (is_short or is_slow):
            break
        generators = np.hstack([generators, step @ generators])

    shape = (1 + SHAPE_MARGIN) * shape + THICKNESS * np.diag(shape.diagonal())
    return _Series(generators, step, psd_factor(shape), stretch_count)


def _outer_shape(A: Array, B: Array) -> tuple[Array, list[Array]]:
    """Return the shape matrix of an ellipsoid around the set, and the powers A, A², A⁴ and so on.

    Each round doubles the number of lags, until the last power has died away. By Cauchy and
    Schwarz, any g generators with the Gramian W leave the state in the ellipsoid of the shape g W.
    """
    gramian = B @ B.T
    generator_count = B.shape[1]
    shape = generator_count * gramian
    powers = [A]
    with np.errstate(all="ignore"):
        for _ in range(MAX_DOUBLINGS):
            power = powers[-1]
            later_gramian = power @ gramian @ power.T
            shape = _shape_of_sum(shape, generator_count * later_gramian)
            gramian += later_gramian
            generator_count *= 2

            # The power is measured against each state's own extent, so units do not matter.
            extents = abs(shape.diagonal())
            if not np.isfinite(extents).all():
                break
            if (np.square(power) @ extents <= CONVERGED * extents).all():
                return shape, powers
            squared = power @ power
            # Such entries would only breed subnormal numbers, with which arithmetic is slow.
            squared[abs(squared) < NEGLIGIBLE] = 0.0
            powers.append(squared)
    raise SolverError(
        "what the disturbances and set points do before the attack cannot be bounded in double "
        "precision, as the loop is too close to instability"
    )


def _shape_of_sum(first: Array, second: Array) -> Array:
    """Return the shape of an ellipsoid around the sum of two others, which holds for any t > 0.

    It is (1 + t) first + (1 + 1/t) second. Here t is the ratio of their sizes, with each state
    measured in its own extent.
    """
    extents = abs(first.diagonal()) + abs(second.diagonal()) + np.finfo(float).tiny
    first_size = (abs(first.diagonal()) / extents).sum()
    second_size = (abs(second.diagonal()) / extents).sum()
    ratio = np.sqrt((second_size + EPS) / (first_size + EPS))
    return (1 + ratio) * first + (1 + 1 / ratio) * second
