"""A first model, from a long autoregression: predictor-based subspace identification.

It holds under feedback, since it regresses on the past alone. See Chiuso, Automatica 43, 2007.
"""

import functools

import numpy as np
import scipy.special

from reachsec.base.types import Array
from reachsec.logs.filtering import Filter
from reachsec.logs.gaps import Record
from reachsec.numerics.matrices import is_stable, symmetric
from reachsec.numerics.riccati import NoiseFactors, kalman_gain

# The lags: at most this many, or this many regressors, or one regressor for this many samples.
MOST_LAGS, MOST_REGRESSORS, SAMPLES_PER_REGRESSOR = 64, 320, 8
RIDGE = 1e-11
CHUNK_ENTRIES = 1_000_000
# A lag of an input is taken as dead time while its coefficients add less than this to chi-squared.
DEAD = 3.0


def lagged_gram(signals: Array, lags: int) -> tuple[Array, Array, int]:
    """The squares of (z now, ..., z `lags` ago) about their mean, that, and the count of rows."""
    windows = np.lib.stride_tricks.sliding_window_view(signals, lags + 1, axis=0)[:, :, ::-1]
    size = (lags + 1) * signals.shape[1]
    gram, sums, count = np.zeros((size, size)), np.zeros(size), 0
    for chunk in np.array_split(windows, 1 + windows.size // CHUNK_ENTRIES):
        rows = chunk.swapaxes(1, 2).reshape(-1, size)
        rows = rows[~np.isnan(rows.sum(1))]
        gram, sums, count = gram + rows.T @ rows, sums + rows.sum(0), count + len(rows)
    mean = sums / max(count, 1)
    return gram + RIDGE * np.diag(gram.diagonal() + 1) - np.outer(sums, mean), mean, count


def regression(gram: Array, targets: Array, regressors: Array) -> tuple[Array, Array]:
    """The coefficients and the sum of squares left, for two sets of rows on a Gram matrix."""
    cross = regressors @ gram @ targets.T
    coefficients = np.linalg.solve(regressors @ gram @ regressors.T, cross).T
    return coefficients, symmetric(targets @ gram @ targets.T - coefficients @ cross)


class Autoregression:
    """The readings of a record, regressed on past readings and inputs. Lines bridge gaps."""

    def __init__(self, record: Record, fewest_lags: int) -> None:
        (count, self._m), self._k = record.readings.shape, record.inputs.shape[1]
        time, width = np.arange(count), self._m + self._k
        bridged = [np.interp(time, time[~np.isnan(y)], y[~np.isnan(y)]) for y in record.readings.T]
        signals = np.column_stack([*bridged, record.inputs])
        signals[[run.start for run in record.runs[1:]]] = np.nan
        lags = min(MOST_LAGS, MOST_REGRESSORS // width, count // (SAMPLES_PER_REGRESSOR * width))
        self.lags = max(lags, fewest_lags)
        self._gram, self._mean, self._count = lagged_gram(signals, self.lags)
        self._rows = np.eye(len(self._gram)).reshape(self.lags + 1, width, -1)

    def _past(self, lags: int, first: int = 1) -> Array:
        return self._rows[first : first + lags].reshape(-1, len(self._gram))

    @functools.cached_property
    def best_lags(self) -> int:
        """The number of lags that Akaike's criterion prefers."""
        width = self._m + self._k
        root = np.linalg.cholesky(self._gram[width:, width:])
        parts = np.linalg.solve(root, self._gram[width:, : self._m]).reshape(self.lags, width, -1)
        left = self._gram[: self._m, : self._m] - np.cumsum(parts.swapaxes(1, 2) @ parts, axis=0)
        cost = self._count * np.linalg.slogdet(left)[1] + 2 * self._m * width * np.arange(self.lags)
        return 1 + int(cost.argmin())

    def equilibrium(self) -> Array:
        """The readings and inputs nearest to zero at which the regression is at rest."""
        now, past = self._rows[0, : self._m], self._past(self.best_lags)
        taps = now - regression(self._gram, now, past)[0] @ past
        steady = taps.reshape(self._m, self.lags + 1, -1).sum(1)
        # Without inputs, a drift has no equilibrium, and the log's own spread is far enough.
        return np.linalg.lstsq(steady, taps @ self._mean, rcond=None)[0].clip(-1, 1)

    def dead_times(self) -> tuple[Array, bool]:
        """The samples by which each input is late, and whether any input is seen to act at all."""
        past, m = self._past(self.lags), self._m
        coefficients, left = regression(self._gram, self._rows[0, :m], past)
        scores = np.linalg.solve(np.linalg.cholesky(left / (self._count - len(past))), coefficients)
        spread, delays, acts = (
            np.linalg.inv(past @ self._gram @ past.T),
            np.zeros(self._k, int),
            False,
        )
        for index in range(self._k):
            own = slice(m + index, None, m + self._k)
            wald = np.square(
                np.linalg.solve(np.linalg.cholesky(spread[own, own]), scores[:, own].T)
            ).sum(1)
            chances = scipy.special.chdtrc(m * np.arange(1, self.lags + 1), np.cumsum(wald))
            if chances.min() < 1e-4:
                # Each lag is judged with all later ones in the model, so the last that counts is
                # sharp.
                delays[index], acts = (
                    np.cumsum(np.r_[0, wald - DEAD * m])[: 1 + np.argmax(chances < 1e-4)].argmin(),
                    True,
                )
        return delays, acts

    def model(self, order: int, lags: int) -> Filter | None:
        """The predictor with some states that is closest to the regression on some lags."""
        m, k, lags = self._m, self._k, min(max(lags, order + 1), self.lags)
        past, now = self._past(lags), self._rows[0]
        markov = regression(self._gram, now[:m], past)[0]
        shifted = [
            np.pad(markov[:, i * (m + k) :], [(0, 0), (0, i * (m + k))]) for i in range(lags)
        ]
        hankel = np.vstack(shifted)
        vectors = np.linalg.svd(
            hankel @ np.linalg.cholesky(past @ self._gram @ past.T), full_matrices=False
        )[0]
        to_state = vectors[:, :order].T @ hankel
        to_state /= np.sqrt(
            ((to_state @ past @ self._gram) * (to_state @ past)).sum(1) / self._count
        )[:, None]
        state = to_state @ past
        C, left = regression(self._gram, now[:m], state)
        innovation = now[:m] - C @ state
        joint = regression(
            self._gram, to_state @ self._past(lags, 0), np.vstack([state, now[m:], innovation])
        )[0]
        (F, G, L), covariance = np.hsplit(joint, [order, order + k]), left / self._count
        if not is_stable(F - L @ C):
            root = np.linalg.cholesky(covariance)
            noise = NoiseFactors(
                np.c_[L @ root, 1e-3 * np.eye(order)], np.pad(root, [(0, 0), (0, order)])
            )
            if (stable := kalman_gain(F, C, noise)) is None:
                return None
            L = stable
        return Filter(F, G, C, np.zeros((m, k)), L, covariance, 1e-6)
