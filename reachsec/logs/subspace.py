"""A first model of a log, from a long autoregression: predictor-based subspace identification.

A stable predictor forgets its start, so it is close to a regression of the readings on the last p
readings and inputs. With z = (y, u),

    y(t) = M₁ z(t - 1) + ... + Mₚ z(t - p) + ε(t),

where Mⱼ = C (F - L C)ʲ⁻¹ [L G] are the predictor's *Markov parameters*. Their Hankel matrix maps
the past to the state's effect on the future, so its leading singular vectors give a state. Two more
regressions on that state give C, and then F, G and L. The method holds under feedback, since it
regresses on the past alone. See Chiuso, Automatica 43, 2007.

The log is read only once, into the Gram matrix of the *window* (z(t), z(t - 1), ..., z(t - p)).
Every variable here is a linear function of the window, and is held as the rows of that function.
For two such variables a and b, ``a @ gram @ b.T`` is the sum of their products over the log.
"""

from typing import NamedTuple

import numpy as np
import scipy.special

from reachsec.base.immutable import cached
from reachsec.base.types import Array
from reachsec.logs.filtering import SETTLED_IN_A_FIT, Filter
from reachsec.logs.gaps import Record
from reachsec.numerics.matrices import is_stable, symmetric
from reachsec.numerics.riccati import NoiseFactors, kalman_gain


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


class DeadTimes(NamedTuple):
    """The samples by which each input is late, as (k,), and whether any input is seen to act.

    A delay of 0 means that the input shows in the next reading, as it does without dead time.
    """

    delays: Array
    inputs_act: bool


# The autoregression looks back over at most this many samples.
MOST_LAGS = 64
# It has at most this many regressors, since its cost grows with their square.
MOST_REGRESSORS = 320
# It has at most one regressor for this many samples, so that it does not fit the noise.
SAMPLES_PER_REGRESSOR = 8


class Autoregression:
    """The readings of a record, regressed on the past readings and inputs.

    It takes as many lags as the record supports, but never fewer than `fewest_lags`. Missing
    readings are bridged by straight lines, which is good enough for a first model.

    Attributes
    ----------
    lags : int
        The number of past samples in the window. A regression may use fewer of them.
    """

    def __init__(self, record: Record, fewest_lags: int) -> None:
        sample_count, m = record.readings.shape
        k = record.inputs.shape[1]
        self._sensor_count = m
        self._input_count = k
        supported_lags = min(
            MOST_LAGS,
            MOST_REGRESSORS // (m + k),
            sample_count // (SAMPLES_PER_REGRESSOR * (m + k)),
        )
        self.lags = max(supported_lags, fewest_lags)
        moments = window_moments(_bridged_signals(record), self.lags)
        self._gram = moments.gram
        self._mean = moments.mean
        self._window_count = moments.window_count
        self._entries = window_entries(self.lags, m + k)
        self._readings_now = self._entries[0, :m]
        self._inputs_now = self._entries[0, m:]

    def _past(self, lags: int, newest: int = 1) -> Array:
        """Return the rows of z at `lags` successive lags, of which the first is `newest`."""
        return self._entries[newest : newest + lags].reshape(-1, len(self._gram))

    @property
    @cached
    def best_lags(self) -> int:
        """The number of lags that Akaike's criterion prefers."""
        m = self._sensor_count
        width = m + self._input_count
        # The Cholesky factor makes each lag orthogonal to the newer ones. So one solve shows what
        # each further lag explains.
        root = np.linalg.cholesky(self._gram[width:, width:])
        by_lag = np.linalg.solve(root, self._gram[width:, :m]).reshape(self.lags, width, m)
        explained_squares = np.cumsum(by_lag.swapaxes(1, 2) @ by_lag, axis=0)
        _, log_determinants = np.linalg.slogdet(self._gram[:m, :m] - explained_squares)
        penalties = 2 * m * width * np.arange(self.lags)
        costs = self._window_count * log_determinants + penalties
        return 1 + int(costs.argmin())

    def equilibrium(self) -> Array:
        """Return the readings and inputs nearest to zero at which the regression is at rest.

        The result is as (m + k,). The record must be scaled to unit standard deviations.
        """
        past = self._past(self.best_lags)
        coefficients = regress(self._gram, self._readings_now, past).coefficients
        residual = self._readings_now - coefficients @ past
        # At rest every lag has the same z, and the residual has its mean over the log.
        steady_map = residual.reshape(self._sensor_count, self.lags + 1, -1).sum(axis=1)
        levels = np.linalg.lstsq(steady_map, residual @ self._mean, rcond=None)[0]
        # Without inputs, a drift has no equilibrium, and the log's own spread is far enough.
        return levels.clip(-1, 1)

    def dead_times(self) -> DeadTimes:
        """Return each input's dead time, from Wald tests of its first coefficients."""
        m = self._sensor_count
        k = self._input_count
        past = self._past(self.lags)
        coefficients, residual_squares = regress(self._gram, self._readings_now, past)
        noise_root = np.linalg.cholesky(residual_squares / (self._window_count - len(past)))
        # The rows of these are independent, and each has the covariance below.
        whitened = np.linalg.solve(noise_root, coefficients)
        covariance = np.linalg.inv(past @ self._gram @ past.T)

        delays = np.zeros(k, dtype=int)
        inputs_act = False
        for index in range(k):
            its_lags = slice(m + index, None, m + k)
            root = np.linalg.cholesky(covariance[its_lags, its_lags])
            by_lag = np.linalg.solve(root, whitened[:, its_lags].T)
            delay = _dead_time(np.square(by_lag).sum(axis=1), m)
            if delay is not None:
                delays[index] = delay
                inputs_act = True
        return DeadTimes(delays, inputs_act)

    def model(self, order: int, lags: int) -> Filter | None:
        """Return the model with `order` states that is closest to the regression on `lags` lags.

        `lags` must be at most the window's. The model's D is zero. The result is None if no gain
        makes its predictor stable.
        """
        past = self._past(lags)
        past_to_state = self._past_to_state(order, lags)
        state = past_to_state @ past
        next_state = past_to_state @ self._past(lags, newest=0)

        C, residual_squares = regress(self._gram, self._readings_now, state)
        covariance = residual_squares / self._window_count
        innovation = self._readings_now - C @ state
        causes = np.vstack([state, self._inputs_now, innovation])
        coefficients = regress(self._gram, next_state, causes).coefficients
        F, G, L = np.hsplit(coefficients, [order, order + self._input_count])

        if not is_stable(F - L @ C):
            stable_gain = _stabilised_gain(F, C, L, covariance)
            if stable_gain is None:
                return None
            L = stable_gain
        D = np.zeros((self._sensor_count, self._input_count))
        return Filter(F, G, C, D, L, covariance, SETTLED_IN_A_FIT)

    def _past_to_state(self, order: int, lags: int) -> Array:
        """Return the map from the past to states of unit variance, as (order, lags * (m + k))."""
        width = self._sensor_count + self._input_count
        past = self._past(lags)
        markov = regress(self._gram, self._readings_now, past).coefficients
        # Block row i is the past's part in the prediction i samples ahead. The Markov parameters
        # beyond the last lag count as zero.
        block_rows = []
        for ahead in range(lags):
            shift = ahead * width
            block_rows.append(np.pad(markov[:, shift:], [(0, 0), (0, shift)]))
        hankel = np.vstack(block_rows)

        # Weighting by the past's own spread ranks the directions by what they predict in this log.
        past_root = np.linalg.cholesky(past @ self._gram @ past.T)
        directions, _, _ = np.linalg.svd(hankel @ past_root, full_matrices=False)
        past_to_state = directions[:, :order].T @ hankel
        state = past_to_state @ past
        variances = ((state @ self._gram) * state).sum(axis=1) / self._window_count
        return past_to_state / np.sqrt(variances)[:, None]


def _bridged_signals(record: Record) -> Array:
    """Return z = (y, u), as (samples, m + k), with straight lines across missing readings."""
    time = np.arange(len(record.readings))
    columns = []
    for y in record.readings.T:
        is_known = ~np.isnan(y)
        columns.append(np.interp(time, time[is_known], y[is_known]))
    signals = np.column_stack([*columns, record.inputs])
    # A NaN at the start of a run keeps out every window that would reach across the pause.
    for run in record.runs[1:]:
        signals[run.start] = np.nan
    return signals


# An input acts if chance would give its first coefficients their size less often than this.
ACTION_SIGNIFICANCE = 1e-4
# A lag is taken as dead time while it adds less than this to chi-squared for each sensor.
DEAD_LAG_CHI_SQUARED = 3.0


def _dead_time(chi_squares: Array, sensor_count: int) -> int | None:
    """Return one input's dead time in samples, or None if the input is not seen to act.

    `chi_squares`, as (lags,), is what each lag adds to the Wald statistic for the claim that the
    input has no effect up to that lag. Each lag is judged with all later ones in the model, so the
    end of the dead time is sharp.
    """
    degrees_of_freedom = sensor_count * np.arange(1, len(chi_squares) + 1)
    p_values = scipy.special.chdtrc(degrees_of_freedom, np.cumsum(chi_squares))
    if p_values.min() < ACTION_SIGNIFICANCE:
        # The input surely acts by this lag, but its response may have begun weakly before that.
        longest_delay = np.argmax(p_values < ACTION_SIGNIFICANCE)
        excesses = chi_squares[:longest_delay] - DEAD_LAG_CHI_SQUARED * sensor_count
        cost_by_delay = np.cumsum(np.r_[0, excesses])
        return int(cost_by_delay.argmin())
    return None


def _stabilised_gain(F: Array, C: Array, L: Array, covariance: Array) -> Array | None:
    """Return the Kalman gain for the noise (L ε, ε), to replace an L that is not stabilising.

    A little more noise on every state keeps the new predictor's poles off the unit circle.
    """
    n = len(F)
    root = np.linalg.cholesky(covariance)
    process_factor = np.hstack([L @ root, 1e-3 * np.eye(n)])
    sensor_factor = np.pad(root, [(0, 0), (0, n)])
    return kalman_gain(F, C, NoiseFactors(process_factor, sensor_factor))
