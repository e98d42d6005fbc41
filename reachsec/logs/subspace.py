"""A first model of a log, from a long autoregression: predictor-based subspace identification.

A stable predictor forgets its start, so it is close to a regression of the readings on the last p
readings and inputs. With z = (y, u),

    y(t) = M₁ z(t - 1) + ... + Mₚ z(t - p) + ε(t),

where Mⱼ = C (F - L C)ʲ⁻¹ [L G] are the predictor's *Markov parameters*. Their Hankel matrix maps
the past to the state's effect on the future, so its leading singular vectors give a state. Two more
regressions on that state give C, and then F, G and L. The method holds under feedback, since it
regresses on the past alone. See Chiuso, Automatica 43, 2007.

Each regression has a constant, or one for each run, so the model has the record's `offsets` too.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.special

from reachsec.base.immutable import cached
from reachsec.base.types import Array
from reachsec.errors import ModelError
from reachsec.logs.filtering import SETTLED_IN_A_FIT, Filter
from reachsec.logs.gaps import Record
from reachsec.logs.offsets import offset_stretches
from reachsec.logs.windows import (
    WindowMoments,
    regress,
    window_entries,
    window_moments,
    within_runs,
)
from reachsec.numerics.matrices import is_stable
from reachsec.numerics.riccati import NoiseFactors, kalman_gain


def with_idle_states(model: Filter, pole: float, C: Array) -> Filter:
    """Return the model with more states, which the sensors read by C but which nothing drives.

    It explains a log as well as the model does, and a fit can then put the new states to use.
    """
    added = C.shape[1]
    F = scipy.linalg.block_diag(model.F, pole * np.eye(added))
    G = np.pad(model.G, [(0, added), (0, 0)])
    L = np.pad(model.L, [(0, added), (0, 0)])
    return Filter(F, G, np.hstack([model.C, C]), model.D, L, model.covariance, SETTLED_IN_A_FIT)


class InputEvidence(NamedTuple):
    """What an autoregression shows of one input.

    Attributes
    ----------
    chi_squares
        What each lag adds to the Wald statistic for the claim that the input has no effect up to
        that lag, as (lags,). Each lag is judged with all later ones in the model.
    surprise
        The share of the input's variance that its own past does not predict.
    """

    chi_squares: Array
    surprise: float


# The autoregression looks back over at most this many samples.
MOST_LAGS = 64
# It has at most this many regressors, since its cost grows with their square.
MOST_REGRESSORS = 320
# It has at most one regressor for this many samples, so that it does not fit the noise.
SAMPLES_PER_REGRESSOR = 8


class Autoregression:
    """The readings of a record, regressed on the past readings and inputs.

    It takes as many lags as the record supports, but never fewer than `fewest_lags`. Missing
    readings are bridged by straight lines, which is good enough for a first model. `is_direct`, as
    (k,), marks the inputs that act within the sample, whose present values are regressors too.

    Attributes
    ----------
    lags : int
        The number of past samples in the window. A regression may use fewer of them.
    """

    def __init__(self, record: Record, is_direct: Array, fewest_lags: int) -> None:
        m = record.readings.shape[1]
        k = record.inputs.shape[1]
        self._sensor_count = m
        self._input_count = k
        self._is_direct = is_direct
        self.lags = max(supported_lags(record), fewest_lags)
        moments = _moments_of(record, self.lags)
        self._gram = moments.gram
        self._means = moments.mean
        self._window_count = moments.window_count
        self._entries = window_entries(self.lags, m + k)
        self._readings_now = self._entries[0, :m]
        self._inputs_now = self._entries[0, m:]
        self._direct_inputs = self._inputs_now[is_direct]

    def _past(self, lags: int, newest: int = 1) -> Array:
        """Return the rows of z at `lags` successive lags, of which the first is `newest`."""
        return self._entries[newest : newest + lags].reshape(-1, len(self._gram))

    @property
    @cached
    def best_lags(self) -> int:
        """The number of lags that Akaike's criterion prefers."""
        m = self._sensor_count
        width = m + self._input_count
        regressors = np.vstack([self._direct_inputs, self._past(self.lags)])
        parts = self._parts_explained(regressors)
        explained_squares = np.cumsum(parts[:, :, None] * parts[:, None, :], axis=0)
        explained_by_lag = explained_squares[len(self._direct_inputs) + width - 1 :: width]
        _, log_determinants = np.linalg.slogdet(self._gram[:m, :m] - explained_by_lag)
        penalties = 2 * m * width * np.arange(self.lags)
        costs = self._window_count * log_determinants + penalties
        return 1 + int(costs.argmin())

    def _parts_explained(self, regressors: Array) -> Array:
        """Return the part of the readings that each regressor adds to those before it.

        The result is as (regressors, m). The Cholesky factor makes each regressor orthogonal to the
        earlier ones, so one solve shows them all.
        """
        products = regressors @ self._gram
        root = np.linalg.cholesky(products @ regressors.T)
        return np.linalg.solve(root, products @ self._readings_now.T)

    def deviance(self, lags: int) -> float:
        """Return -2 log likelihood of the regression on some of the lags, less a constant."""
        regressors = np.vstack([self._direct_inputs, self._past(lags)])
        residual_squares = regress(self._gram, self._readings_now, regressors).residual_squares
        return float(self._window_count * np.linalg.slogdet(residual_squares)[1])

    def evidence_of(self, index: int) -> InputEvidence:
        """Return what the regression shows of the input with an index."""
        signal = self._sensor_count + index
        its_past = self._entries[1:, signal]
        other_past = np.delete(self._entries[1:], signal, axis=1).reshape(-1, len(self._gram))
        regressors = np.vstack([self._direct_inputs, other_past, its_past[::-1]])
        parts = self._parts_explained(regressors)
        residual_squares = self._gram[: parts.shape[1], : parts.shape[1]] - parts.T @ parts
        covariance = residual_squares / (self._window_count - len(regressors))
        by_lag = parts[::-1][: self.lags]
        chi_squares = (by_lag * np.linalg.solve(covariance, by_lag.T).T).sum(axis=1)

        its_value = self._entries[0, [signal]]
        unpredicted_squares = regress(self._gram, its_value, its_past).residual_squares.item()
        return InputEvidence(chi_squares, unpredicted_squares / self._gram[signal, signal])

    def model(self, order: int, lags: int) -> Filter | None:
        """Return the model with `order` states that is closest to the regression on `lags` lags.

        `lags` must be at most the window's. The model's last inputs are its offsets. The result is
        None if no gain makes its predictor stable.
        """
        past_to_state = self._past_to_state(order, lags)
        state = past_to_state @ self._past(lags)
        next_state = past_to_state @ self._past(lags, newest=0)

        reading_causes = np.vstack([state, self._direct_inputs])
        coefficients, residual_squares = regress(self._gram, self._readings_now, reading_causes)
        covariance = residual_squares / self._window_count
        innovation = self._readings_now - coefficients @ reading_causes
        C = coefficients[:, :order]
        D = np.zeros((self._sensor_count, self._input_count))
        D[:, self._is_direct] = coefficients[:, order:]

        state_causes = np.vstack([state, self._inputs_now, innovation])
        coefficients = regress(self._gram, next_state, state_causes).coefficients
        F, G, L = np.hsplit(coefficients, [order, order + self._input_count])
        state_offsets = (next_state - F @ state - G @ self._inputs_now) @ self._means
        reading_offsets = innovation @ self._means

        if not is_stable(F - L @ C):
            stable_gain = _stabilised_gain(F, C, L, covariance)
            if stable_gain is None:
                return None
            L = stable_gain
        G = np.hstack([G, state_offsets])
        D = np.hstack([D, reading_offsets])
        return Filter(F, G, C, D, L, covariance, SETTLED_IN_A_FIT)

    def _past_to_state(self, order: int, lags: int) -> Array:
        """Return the map from the past to states of unit variance, as (order, lags * (m + k))."""
        width = self._sensor_count + self._input_count
        past = self._past(lags)
        regressors = np.vstack([past, self._direct_inputs])
        markov = regress(self._gram, self._readings_now, regressors).coefficients[:, : len(past)]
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


# No more runs than this get offsets of their own, since each adds parameters to every fit.
MOST_OFFSETS = 40
# They get none unless every combination of the inputs has this share of its variance within the
# runs. The steady gains would be lost in the offsets otherwise.
LEAST_SHARE_WITHIN_RUNS = 0.25
# The runs differ if chance would make them differ as much less often than this.
OFFSET_SIGNIFICANCE = 1e-4


def runs_differ(record: Record, is_direct: Array) -> bool:
    """Return whether the runs of a scaled record rest at different levels under the same inputs.

    A fit with a single offset would spend slow modes on that, which spoil its steady gains.
    """
    if not 1 < len(record.runs) <= MOST_OFFSETS or supported_lags(record) < 2:
        return False
    inputs = record.inputs - record.inputs.mean(axis=0)
    within = np.vstack([inputs[run] - inputs[run].mean(axis=0) for run in record.runs])
    surplus = within.T @ within - LEAST_SHARE_WITHIN_RUNS * inputs.T @ inputs
    if (np.linalg.eigvalsh(surplus) < 0).any():
        return False

    together = Autoregression(record, is_direct, fewest_lags=1)
    apart = Autoregression(record._replace(runs_differ=True), is_direct, fewest_lags=1)
    # With more lags than the plant needs, a regression would make up for the offsets by itself.
    gain = together.deviance(apart.best_lags) - apart.deviance(apart.best_lags)
    added_parameters = record.readings.shape[1] * (len(record.runs) - 1)
    return bool(gain > scipy.special.chdtri(added_parameters, OFFSET_SIGNIFICANCE))


def _window_count(record: Record, lags: int) -> int:
    """Return how many windows with so many lags fit into the runs of a record, at least."""
    return sum(max(run.stop - run.start - lags - 1, 0) for run in record.runs)


def supported_lags(record: Record) -> int:
    """Return the most lags for which the runs hold enough windows."""
    width = record.readings.shape[1] + record.inputs.shape[1]
    for lags in range(min(MOST_LAGS, MOST_REGRESSORS // width), 0, -1):
        if _window_count(record, lags) >= SAMPLES_PER_REGRESSOR * width * lags:
            return lags
    return 0


def _moments_of(record: Record, lags: int) -> WindowMoments:
    """Return the moments of the windows, or refuse a record that holds too few of them.

    The Gram matrix is about each offset's own mean, and those means are as (window, offsets).
    """
    signals = within_runs(np.hstack([_bridged_readings(record), record.inputs]), record.runs)
    size = (lags + 1) * signals.shape[1]
    stretches = offset_stretches(record)
    gram = np.zeros((size, size))
    means = np.full((size, len(stretches)), np.nan)
    window_count = 0
    for column, samples in enumerate(stretches):
        if samples.stop - samples.start > lags:
            moments = window_moments(signals[samples], lags)
            gram += moments.gram
            window_count += moments.window_count
            if moments.window_count:
                means[:, column] = moments.mean
    if window_count > size + len(stretches):
        means = np.where(np.isnan(means), np.nanmean(means, axis=1, keepdims=True), means)
        return WindowMoments(gram, means, window_count)

    longest_run = max((run.stop - run.start for run in record.runs), default=0)
    raise ModelError(
        f"log: its runs are too short to show such a model, as the longest has {longest_run} "
        "usable rows; log for longer without a break, or ask for a lower order"
    )


def _bridged_readings(record: Record) -> Array:
    """Return the readings, as (samples, m), with straight lines across the gaps within each run."""
    bridged = record.readings.copy()
    for run in record.runs:
        time = np.arange(run.stop - run.start)
        for y in bridged[run].T:
            is_known = ~np.isnan(y)
            if is_known.any() and not is_known.all():
                y[:] = np.interp(time, time[is_known], y[is_known])
    return bridged


def _stabilised_gain(F: Array, C: Array, L: Array, covariance: Array) -> Array | None:
    """Return the Kalman gain for the noise (L ε, ε), to replace an L that is not stabilising.

    A little more noise on every state keeps the new predictor's poles off the unit circle.
    """
    n = len(F)
    root = np.linalg.cholesky(covariance)
    process_factor = np.hstack([L @ root, 1e-3 * np.eye(n)])
    sensor_factor = np.pad(root, [(0, 0), (0, n)])
    return kalman_gain(F, C, NoiseFactors(process_factor, sensor_factor))
