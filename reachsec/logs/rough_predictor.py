"""A predictor of the readings that is good enough to tell whether the plant felt an input.

It is a weighted sum of past inputs and readings. The weights come from a model if there is one, and
otherwise from a small ARX fit, which takes a few milliseconds.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft

from reachsec.base.types import Array
from reachsec.logs.dead_times import LONGEST_DELAY
from reachsec.logs.filtering import Filter
from reachsec.logs.gaps import Record
from reachsec.logs.steps import robust_deviation
from reachsec.numerics.matrices import orbit


class RoughPredictor(NamedTuple):
    """The prediction errors of m sensors, as a moving sum of the inputs and the readings.

    Attributes
    ----------
    weights
        What each of the k inputs and m readings adds to the errors some samples later, as
        (lags, m, k + m). The errors are right only up to a constant.
    is_sure
        Whether the effect of each input on each sensor is known, as (m, k).
    """

    weights: Array
    is_sure: Array

    def errors(self, inputs: Array, readings: Array, runs: list[slice]) -> Array:
        """Return the errors, as (samples, m), if all signals were steady before each run."""
        signals = np.hstack([inputs, readings])
        errors = np.zeros(readings.shape)
        for sensor, signal in np.argwhere(self.weights.any(axis=0)):
            weights = self.weights[:, sensor, signal]
            for run in runs:
                values = signals[run, signal]
                changes = np.convolve(values - values[0], weights[: len(values)])[: len(values)]
                errors[run, sensor] += changes + values[0] * weights.sum()
        return errors

    def response(self, column: int) -> Array:
        """Return the surely known effect of one input's pulse on the predictions, as (lags, m)."""
        return -self.weights[:, :, column] * self.is_sure[:, column]


# A model's predictor is cut off once it has forgotten all but this share of a sample,
FORGOTTEN = 1e-4
# or after this many samples.
MOST_LAGS = 1000


def predictor_of_model(model: Filter) -> RoughPredictor:
    """Return a model's steady predictor as a moving sum."""
    m, n = model.C.shape
    radius = np.clip(model.predictor_radius, 0.1, 1 - 1e-7)
    lags = n + min(int(np.log(FORGOTTEN) / np.log(radius)), MOST_LAGS)
    gains = np.hstack([model.G - model.L @ model.D, model.L])
    later_weights = -np.einsum("nlm,ns->lms", orbit(model.A.T, model.C.T, lags), gains)
    first_weights = np.hstack([-model.D, np.eye(m)])
    weights = np.concatenate([first_weights[None], later_weights])
    return RoughPredictor(weights, np.ones(model.D.shape, dtype=bool))


# The ARX model weighs the mean of each signal between successive ones of these lags. The wider
# means see a slow plant through its noise, and take few weights.
LAG_EDGES = np.array([1, 2, 3, 4, 6, 10, 18, 34])
# Around an input's dead time it has more of them, with these edges.
LATE_LAG_EDGES = np.array([-3, -2, -1, 0, 1, 2, 3, 5, 9, 17, 33])
# It is fitted to about this many samples at most, spread over the log.
MOST_FITTED_SAMPLES = 20_000
# It needs this many samples for each weight.
SAMPLES_PER_WEIGHT = 4
# An input's effect is sure if its weights have this chi-squared score, which chance never gives.
SURE_SCORE = 50.0
# The fit is repeated without the errors that are this many deviations out.
WILD_DEVIATIONS = 6.0
# An input mostly rests if it moves in less than this share of the samples.
RESTING_INPUT_MOVES = 0.15


def fitted_predictor(inputs: Array, readings: Array, runs: list[slice]) -> RoughPredictor:
    """Return an ARX model of each sensor on its own past, from the samples with no NaN in `inputs`.

    Only an input that mostly rests has a direct term. For one that feedback moves, such a term
    would find the controller.
    """
    m = readings.shape[1]
    k = inputs.shape[1]
    weights = np.zeros((LONGEST_DELAY + LAG_EDGES[-1], m, k + m))
    is_sure = np.zeros((m, k), dtype=bool)
    for sensor, y in enumerate(readings.T):
        weights[0, sensor, k + sensor] = 1
        own_fit = _regression(y, [y], [LAG_EDGES], runs)
        if own_fit is None:
            continue
        surprises = y - y[0] - np.convolve(y - y[0], own_fit.weights[0])[: len(y)]
        surprises -= np.median(surprises)
        largest_surprise = WILD_DEVIATIONS * robust_deviation(surprises)
        surprises = surprises.clip(-largest_surprise, largest_surprise)

        input_edges = [_lag_edges_of_input(u, surprises) for u in inputs.T]
        fit = _regression(y, [*inputs.T, y], [*input_edges, LAG_EDGES], runs)
        if fit is None:
            continue
        for column, signal_weights in zip([*range(k), k + sensor], fit.weights, strict=True):
            weights[: len(signal_weights), sensor, column] -= signal_weights
        is_sure[sensor] = fit.scores[:-1] > SURE_SCORE
    last_lag = np.flatnonzero(weights.any(axis=(1, 2)))[-1]
    return RoughPredictor(weights[: last_lag + 1], is_sure)


def _lag_edges_of_input(u: Array, surprises: Array) -> Array:
    """Return the lags between which an input is averaged, for a sensor with some `surprises`."""
    (delay,) = likeliest_delays(surprises, u, 1)
    first_lag = 0 if mostly_rests(u) else 1
    late_edges = np.maximum(delay + LATE_LAG_EDGES, first_lag)
    return np.union1d(np.r_[first_lag, LAG_EDGES[late_edges[0] > LAG_EDGES]], late_edges)


def mostly_rests(u: Array) -> bool:
    """Return whether an input moves too seldom to be a controller's answer to a sensor."""
    return bool(np.mean(abs(np.diff(u)) > 0) < RESTING_INPUT_MOVES)


class _Regression(NamedTuple):
    """Each signal's weights from lag 0 on, and a chi-squared score against their being zero."""

    weights: list[Array]
    scores: Array


# This share is added to the diagonal of the normal equations, in case signals are dependent.
RIDGE = 1e-9


def _regression(
    y: Array, signals: list[Array], edges: list[Array], runs: list[slice]
) -> _Regression | None:
    """Return the fit of y by some signals, or None if there are too few samples.

    Each signal's regressors are its means from each of its `edges` to the lag before the next.
    """
    longest_lag = max(signal_edges[-1] for signal_edges in edges) - 1
    samples = np.concatenate([np.arange(run.start + longest_lag, run.stop) for run in runs])
    if len(samples) > MOST_FITTED_SAMPLES:
        # Even spacing might miss every step of a periodic input.
        samples = np.random.default_rng(0).choice(samples, MOST_FITTED_SAMPLES, replace=False)
    columns = [_lagged_means(*pair, samples) for pair in zip(signals, edges, strict=True)]
    table = np.hstack([*columns, y[samples, None]])
    table = table[~np.isnan(table.sum(axis=1))]

    for is_last_round in False, True:
        if len(table) < SAMPLES_PER_WEIGHT * table.shape[1]:
            return None
        table = table - table.mean(axis=0)
        gram = table.T @ table
        sizes = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
        unit_gram = gram / np.outer(sizes, sizes)
        inverse = np.linalg.inv(unit_gram[:-1, :-1] + RIDGE * np.eye(len(gram) - 1))
        unit_weights = inverse @ unit_gram[:-1, -1]
        weights = unit_weights * sizes[-1] / sizes[:-1]
        errors = table[:, -1] - table[:, :-1] @ weights
        is_tame = abs(errors) <= WILD_DEVIATIONS * robust_deviation(errors)
        if is_last_round or is_tame.all():
            break
        table = table[is_tame]

    variance = max(np.mean(errors**2) / sizes[-1] ** 2, RIDGE / len(table))
    groups = np.split(np.arange(len(weights)), np.cumsum([part.shape[1] for part in columns[:-1]]))
    scores = [
        unit_weights[group] @ np.linalg.solve(inverse[np.ix_(group, group)], unit_weights[group])
        for group in groups
    ]
    lag_weights = []
    for group, signal_edges in zip(groups, edges, strict=True):
        widths = np.diff(signal_edges)
        spread_weights = np.repeat(weights[group] / widths, widths)
        lag_weights.append(np.r_[np.zeros(signal_edges[0]), spread_weights])
    return _Regression(lag_weights, np.array(scores) / variance)


def _lagged_means(signal: Array, edges: Array, samples: Array) -> Array:
    """Return a signal's means between some lags, as (samples, edges - 1), less a constant.

    A row holds NaN if the signal is missing at any of those lags.
    """
    is_missing = np.isnan(signal)
    # About one of its own values, a constant signal is exactly zero.
    deviations = np.where(is_missing, 0, signal - signal[np.argmin(is_missing)])
    sums = np.r_[0, np.cumsum(deviations)][samples[:, None] + 1 - edges]
    means = -np.diff(sums, axis=1) / np.diff(edges)
    missing_so_far = np.r_[0, np.cumsum(is_missing)]
    means[missing_so_far[samples + 1 - edges[0]] > missing_so_far[samples + 1 - edges[-1]]] = np.nan
    return means


def likeliest_delays(surprises: Array, u: Array, count: int) -> list[int]:
    """Return the delays after which the steps of an input go best with a sensor's `surprises`.

    Both are as (samples,), and the input may hold NaN.
    """
    input_steps = np.nan_to_num(np.diff(u, prepend=u[0]))
    longest = min(LONGEST_DELAY, len(u) // 2)
    size = scipy.fft.next_fast_len(len(u) + longest, real=True)
    spectrum = scipy.fft.rfft(surprises, size) * scipy.fft.rfft(input_steps, size).conj()
    products = abs(scipy.fft.irfft(spectrum, size)[: longest + 1])
    # A periodic input fits many delays about equally well, and the shortest is then to win.
    products *= np.linspace(1, 0.8, longest + 1)
    return np.argsort(-products, kind="stable")[:count].tolist()


def bridged_readings(record: Record) -> Array:
    """Return the readings, as (samples, m), with a straight line across each gap within a run."""
    readings = record.readings.copy()
    for y in readings.T:
        if not np.isnan(y).any():
            continue
        # A run in which the sensor was never read gets some level that it does take.
        fallback = np.nan_to_num(np.fmax.reduce(y))
        for run in record.runs:
            known = np.flatnonzero(~np.isnan(y[run]))
            samples = np.arange(run.stop - run.start)
            y[run] = np.interp(samples, known, y[run][known]) if known.size else fallback
    return readings
