"""Bounds on a support function between rows at which it is known."""

import numpy as np

from reachsec.base import checks
from reachsec.base.types import Array


def bounds_between(scaled_rows: Array, bounds: Array, left: int, right: int) -> Array:
    """Return a bound on the support along each row between two rows whose bounds are known.

    The rows are in units in which every coordinate of the set lies between -1 and 1. Least squares
    writes a row as a (left row) + b (right row) + remainder, with a, b ≥ 0. Its support is then at
    most a (left bound) + b (right bound) + the sum of the remainder's absolute entries.
    """
    end_rows = scaled_rows[[left, right]]
    end_bounds = np.minimum(bounds[[left, right]], checks.LARGEST)  # 0 times inf would be NaN.
    inner_rows = scaled_rows[left + 1 : right]

    solution, *_ = np.linalg.lstsq(end_rows.T, inner_rows.T, rcond=1e-9)
    weights = solution.T.clip(min=0)
    remainders = abs(inner_rows - weights @ end_rows).sum(axis=1)
    return weights @ end_bounds + remainders
