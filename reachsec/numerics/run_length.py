"""Mean run lengths of detectors that restart, for a white residual."""

import numpy as np
import scipy.special
import scipy.stats

from reachsec.base.types import Array

MIN_CELLS, MAX_CELLS, MAX_NODES = 40, 1000, 600
# Widest CUSUM cell, in units of |ζ|², at which extrapolation holds four digits.
CELL = 0.25


def _mean_run_length(moves: Array, exits: Array) -> float:
    """Mean steps to leave a Markov chain from state 0.

    States are eliminated without a subtraction (Grassmann, Taksar and Heyman), so the result
    keeps its digits when alarms are too rare for an ordinary linear solve.
    """
    moves, totals = moves.copy(), np.column_stack([np.ones(len(exits)), exits])
    with np.errstate(all="ignore"):
        for last in range(len(exits) - 1, 0, -1):
            first = np.argmax(moves[last, :last] > 0)  # a CUSUM falls by at most its bias
            row = moves[last, first:last]
            visits = moves[:last, last, None] / (row.sum() + totals[last, 1])
            moves[:last, first:last] += visits * row
            totals[:last] += visits * totals[last]
        length = totals[0, 0] / totals[0, 1]
    return float(length) if length < 1e300 else 1e300


def cusum_run_length(sensors: int, bias: float, threshold: float) -> float:
    """Mean steps until S = max(0, S + z - bias) passes the threshold, for chi-squared z."""

    def on_grid(cells: int) -> float:
        # The run length is taken as linear in each cell, and integrated exactly.
        width = threshold / cells
        needed = bias + width * np.arange(-cells, cells + 1)  # the z that moves S so many cells
        above, weighted = scipy.special.chdtrc([[sensors], [sensors + 2]], np.maximum(needed, 0))
        mass = -np.diff(above)
        upper = np.clip((-sensors * np.diff(weighted) - needed[:-1] * mass) / width, 0, mass)
        offsets = np.arange(cells, -1, -1)  # where level 0 is in `needed`, from each level
        into = offsets[:, None] + np.arange(cells)
        moves = np.zeros((cells + 1, cells + 1))
        moves[:, :-1] = (mass - upper)[into]
        moves[:, 1:] += upper[into]
        moves[:, 0] += 1 - above[offsets]
        return _mean_run_length(moves, above[offsets + cells])

    cells = int(np.clip(threshold / CELL, MIN_CELLS, MAX_CELLS))
    coarse, fine = on_grid(cells), on_grid(2 * cells)
    return fine * (fine / coarse) ** (1 / 3)  # the error falls with the square of the width


def mewma_run_length(sensors: int, smoothing: float, threshold: float) -> float:
    """Mean steps until the moving average of white ζ leaves its ball, starting from 0."""
    # Measured in units of the smoothing, each step adds a standard normal vector.
    radius = np.sqrt(threshold / (smoothing * (2 - smoothing)))
    count = int(np.clip(3 * radius, MIN_CELLS, MAX_NODES))
    nodes, weights = scipy.special.roots_sh_legendre(count)
    radii, weights = radius * np.r_[0, nodes], radius * np.r_[0, weights]
    centre = ((1 - smoothing) * radii) ** 2
    density = 2 * radii[1:] * scipy.stats.ncx2.pdf(radii[1:] ** 2, sensors, centre[:, None])
    moves = np.pad(density, [(0, 0), (1, 0)]) * weights
    return _mean_run_length(moves, scipy.stats.ncx2.sf(radius**2, sensors, centre))
