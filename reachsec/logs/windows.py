"""Regressions among the present and past values of a log's signals.

The log is read only once, into the Gram matrix of the *window* (z(t), z(t - 1), ..., z(t - p)),
where z holds the signals. Every variable is a linear function of the window, and is held as the
rows of that function. For two such variables a and b, ``a @ gram @ b.T`` is the sum of their
products over the log.
"""

from typing import NamedTuple

import numpy as np

from reachsec.base.types import Array
from reachsec.numerics.matrices import symmetric


class WindowMoments(NamedTuple):
    """The sums of products of a window about its mean, that mean, and the number of windows.

    A window has (lags + 1) * signals entries: all signals now, then all one sample ago, and so on.
    """

    gram: Array
    mean: Array
    window_count: int


# The windows overlap, so they are copied out only this many entries at a time.
CHUNK_ENTRIES = 1_000_000
# This share is added to the Gram matrix's diagonal, to keep it definite if signals are dependent.
RIDGE = 1e-11


def window_moments(signals: Array, lags: int) -> WindowMoments:
    """Return the moments of `signals`, as (samples, signals), and of their last `lags` values.

    A window that holds a NaN is left out.
    """
    windows = np.lib.stride_tricks.sliding_window_view(signals, lags + 1, axis=0)
    newest_first = windows[:, :, ::-1]
    size = (lags + 1) * signals.shape[1]
    products = np.zeros((size, size))
    sums = np.zeros(size)
    window_count = 0
    for chunk in np.array_split(newest_first, 1 + windows.size // CHUNK_ENTRIES):
        rows = chunk.swapaxes(1, 2).reshape(-1, size)
        rows = rows[~np.isnan(rows.sum(axis=1))]
        products += rows.T @ rows
        sums += rows.sum(axis=0)
        window_count += len(rows)
    mean = sums / max(window_count, 1)
    gram = products + RIDGE * np.diag(products.diagonal() + 1) - np.outer(sums, mean)
    return WindowMoments(gram, mean, window_count)


def window_entries(lags: int, signal_count: int) -> Array:
    """Return the rows that pick each entry of a window, as (lags + 1, signals, window's size)."""
    size = (lags + 1) * signal_count
    return np.eye(size).reshape(lags + 1, signal_count, size)


class Regression(NamedTuple):
    """A least-squares fit of some targets by some regressors.

    The `coefficients` are as (targets, regressors). The `residual_squares` are the sums of products
    of what is left unexplained, as (targets, targets).
    """

    coefficients: Array
    residual_squares: Array


def regress(gram: Array, targets: Array, regressors: Array) -> Regression:
    """Return the least-squares fit of `targets` by `regressors`, both given as rows on a window."""
    cross_products = regressors @ gram @ targets.T
    coefficients = np.linalg.solve(regressors @ gram @ regressors.T, cross_products).T
    residual_squares = targets @ gram @ targets.T - coefficients @ cross_products
    return Regression(coefficients, symmetric(residual_squares))


def within_runs(signals: Array, runs: list[slice]) -> Array:
    """Return the signals, as (samples, signals), so that no complete window leaves a run.

    They are NaN outside the runs, and in the first sample of each run that follows another.
    """
    kept = np.full(signals.shape, np.nan)
    for run in runs:
        kept[run] = signals[run]
    for run in runs[1:]:
        kept[run.start] = np.nan
    return kept
