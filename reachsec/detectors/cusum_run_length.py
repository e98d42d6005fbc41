"""The mean time to a CUSUM's false alarm, if its increments are independent.

The CUSUM keeps ``S = max(0, S + z - bias)`` for an increment z ≥ 0. Its *run length* is the mean
number of samples from S = 0 to an alarm, and the false alarm rate is one over that.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.special

from reachsec.base.types import Array
from reachsec.numerics.quadratic_form import chi_squared_tail
from reachsec.numerics.run_length import mean_run_length


class Energy(NamedTuple):
    """The increment ``z = |ζ|²``. The noncentrality is the squared length of the offset of ζ."""

    sensors: int
    noncentrality: float

    @property
    def cell_width(self) -> float:
        """The widest cell of a grid of S at which extrapolation holds four digits."""
        # An offset widens the distribution of z, and the cells may widen with it.
        return 0.25 * math.sqrt(1 + 2 * self.noncentrality / self.sensors)

    def chance_above(self, levels: Array) -> Array:
        """Return the chance that z is above each level."""
        return chi_squared_tail(self.sensors, self.noncentrality, levels)

    def moments_between(self, levels: Array) -> Array:
        """Return the integral of z times its density, from each level to the next."""
        # That product is `sensors` times the density with two more degrees of freedom, plus the
        # noncentrality times that with four more.
        sensors, noncentrality = self
        moments = -sensors * np.diff(Energy(sensors + 2, noncentrality).chance_above(levels))
        if noncentrality:
            wider = Energy(sensors + 4, noncentrality)
            moments -= noncentrality * np.diff(wider.chance_above(levels))
        return moments


class Magnitude(NamedTuple):
    """The increment ``z = |ζ|`` of one sensor with an offset. Its members are as for `Energy`."""

    offset: float

    @property
    def cell_width(self) -> float:
        return 0.1

    def chance_above(self, levels: Array) -> Array:
        return scipy.special.ndtr(self.offset - levels) + scipy.special.ndtr(-self.offset - levels)

    def moments_between(self, levels: Array) -> Array:
        moments_above = np.zeros(len(levels))
        for mean in self.offset, -self.offset:
            density = np.exp(-((levels - mean) ** 2) / 2) / math.sqrt(2 * math.pi)
            moments_above += density + mean * scipy.special.ndtr(mean - levels)
        return -np.diff(moments_above)


def cusum_run_length(increment: Energy | Magnitude, bias: float, threshold: float) -> float:
    """Return the mean number of samples from S = 0 to an alarm.

    It is computed on two grids of S, and Richardson's extrapolation combines them.
    """
    # The upper limit bounds the time.
    cells = int(np.clip(threshold / increment.cell_width, 40, 1000))
    coarse = _run_length_on_grid(increment, bias, threshold, cells)
    fine = _run_length_on_grid(increment, bias, threshold, 2 * cells)
    return fine * (fine / coarse) ** (1 / 3)  # the error falls with the square of the width


def _run_length_on_grid(
    increment: Energy | Magnitude, bias: float, threshold: float, cells: int
) -> float:
    """Return the run length, if it is taken as linear in S within each of so many equal cells.

    The edges of the cells are the states of a Markov chain. The chance of landing in a cell is
    shared between its two edges by nearness, and that share is integrated exactly.
    """
    width = threshold / cells
    # These increments move S by a whole number of cells, from -cells to cells.
    increments = bias + width * np.arange(-cells, cells + 1)
    possible_increments = np.maximum(increments, 0)
    chance_above = increment.chance_above(possible_increments)
    chance_in_cell = np.maximum(-np.diff(chance_above), 0)
    moment_in_cell = increment.moments_between(possible_increments)
    to_upper_edge = (moment_in_cell - increments[:-1] * chance_in_cell) / width
    to_upper_edge = np.clip(to_upper_edge, 0, chance_in_cell)
    to_lower_edge = chance_in_cell - to_upper_edge

    # From each state, these index the increment that leads to S = 0, and those into each cell.
    to_zero = np.arange(cells, -1, -1)
    into_cell = to_zero[:, None] + np.arange(cells)
    moves = np.zeros((cells + 1, cells + 1))
    moves[:, :-1] = to_lower_edge[into_cell]
    moves[:, 1:] += to_upper_edge[into_cell]
    moves[:, 0] += 1 - chance_above[to_zero]  # S stops at 0
    exits = chance_above[to_zero + cells]
    return mean_run_length(moves, exits)
