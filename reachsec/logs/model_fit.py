"""Three measures of how well a model's dynamics, apart from its noise, agree with a log.

An observer corrects its estimate at every sample, so small residuals do not show that its model is
right. These look at what the correction hides:

- `simulate_record` drives the model by the inputs alone, and compares that with the readings.
- `explained_by_inputs` tests whether past inputs predict the residual, as they do if the model's
  response to them is wrong.
- `warn_if_far` looks for a constant offset, which usually means a missing operating point.
"""

from typing import NamedTuple

import numpy as np
import scipy.signal
import scipy.special

from reachsec.base.labels import listing
from reachsec.base.types import Array
from reachsec.errors import warn
from reachsec.logs.filtering import Filter
from reachsec.logs.gaps import Record
from reachsec.logs.reading import Log
from reachsec.logs.unlogged import UnloggedInputs
from reachsec.numerics.matrices import is_stable, orbit
from reachsec.numerics.scan import linear_scan


class Simulation(NamedTuple):
    """The readings ŷ that the inputs alone give, as (samples, m), and each sensor's fit, as (m,).

    The fit is 1 - |y - ŷ| / |y - mean y|. It is 1 for a perfect model, 0 for one that does no
    better than the mean, and NaN if the simulation overflows.
    """

    readings: Array
    fits: Array


def simulate_record(model: Filter, record: Record) -> Simulation:
    """Return the model's response to a record's inputs, with each run from its best start."""
    y = record.readings
    counts = np.maximum(np.count_nonzero(~np.isnan(y), axis=0), 1)
    spreads = np.linalg.norm(np.nan_to_num(y - np.nansum(y, axis=0) / counts), axis=0)
    units = np.where(spreads > 0, spreads / np.sqrt(counts), 1.0)
    simulated = np.full(y.shape, np.nan)
    with np.errstate(all="ignore"):
        for run in record.runs:
            start = _best_start(model, record.inputs[run], y[run], units)
            if start is not None:
                simulated[run] = _response(model, record.inputs[run], start)
        errors = np.where(np.isnan(y), 0, y - simulated)
        fits = 1 - np.linalg.norm(errors, axis=0) / spreads
    return Simulation(simulated, fits)


def _response(model: Filter, inputs: Array, start: Array) -> Array:
    """Return the readings without noise, as (samples, m), from a first state."""
    states = linear_scan(model.F, inputs[:-1] @ model.G.T, start)
    return states @ model.C.T + inputs @ model.D.T


# The best start is sought over this many entries of the free response, to limit the memory.
START_ENTRIES = 4_000_000


def _best_start(model: Filter, inputs: Array, readings: Array, units: Array) -> Array | None:
    """Return the first state that brings a simulation closest to the readings, by least squares.

    Each sensor's errors are divided by its entry in `units`. The result is None on overflow.
    """
    m, n = model.C.shape
    sample_count = min(len(inputs), max(n, START_ENTRIES // (m * n)))
    forced = _response(model, inputs[:sample_count], np.zeros(n))
    errors = ((readings[:sample_count] - forced) / units).ravel()
    is_known = ~np.isnan(errors)
    # Column i holds the readings that follow from a unit of state i, in the order of the errors.
    free = orbit(model.F.T, model.C.T / units, sample_count).reshape(n, -1).T[is_known]
    column_norms = np.linalg.norm(free, axis=0)
    if not (np.isfinite(forced).all() and np.isfinite(column_norms).all()):
        return None
    column_norms[column_norms == 0] = 1
    scaled_start = np.linalg.lstsq(free / column_norms, errors[is_known], rcond=None)[0]
    return scaled_start / column_norms


# A signal's past is summed up by its values at this many lags,
RECENT_LAGS = 8
# and by its exponential running means with these time constants in samples, for slow effects.
MEAN_LENGTHS = (4, 16, 64, 256, 1024)
REGRESSORS_PER_SIGNAL = RECENT_LAGS + len(MEAN_LENGTHS)
# A long log is tested only on the first rows that make this many entries, to limit the memory.
TESTED_ENTRIES = 20_000_000


def explained_by_inputs(residuals: Array, inputs: Array) -> Array:
    """Return the share of each residual's surprise that past inputs explain, as (m,).

    The surprise is what past residuals do not predict. Under a right model, and whatever its noise,
    the inputs tell nothing of it. A share that chance would explain is returned as 0. The
    `residuals` are as (samples, m), with NaN where they are missing, and the `inputs` are as
    (samples, k).
    """
    m = residuals.shape[1]
    k = inputs.shape[1]
    shares = np.zeros(m)
    if k == 0:
        return shares

    sample_count = min(len(inputs), TESTED_ENTRIES // (REGRESSORS_PER_SIGNAL * (m + k)))
    signals = np.hstack([np.nan_to_num(residuals), inputs])[:sample_count]
    spreads = np.maximum(signals.std(axis=0), np.finfo(float).tiny)
    signals = (signals - signals.mean(axis=0)) / spreads
    regressors = _summaries_of_past(signals)
    for sensor in range(m):
        is_tested = ~np.isnan(residuals[:sample_count, sensor])
        is_tested[:RECENT_LAGS] = False
        table = np.column_stack([regressors[is_tested], signals[is_tested, sensor]])
        shares[sensor] = _significant_share(table, k * REGRESSORS_PER_SIGNAL)
    return shares


def _summaries_of_past(signals: Array) -> Array:
    """Return the regressors at each sample: a few for the start, and then each signal's in turn."""
    filters: list[tuple[Array | list[float], list[float]]] = []
    for lag in range(1, RECENT_LAGS + 1):
        pure_delay = np.eye(RECENT_LAGS + 1)[lag]
        filters.append((pure_delay, [1.0]))
    for length in MEAN_LENGTHS:
        filters.append(([0, 1 / length], [1, 1 / length - 1]))
    summaries = np.empty((*signals.shape, REGRESSORS_PER_SIGNAL))
    for index, (numerator, denominator) in enumerate(filters):
        summaries[..., index] = scipy.signal.lfilter(numerator, denominator, signals, axis=0)

    # The free responses of the means stand for what came before the log. The last is a constant.
    time = np.arange(len(signals))
    free_responses = [(1 - 1 / length) ** time for length in (*MEAN_LENGTHS, np.inf)]
    return np.column_stack([*free_responses, summaries.reshape(len(signals), -1)])


# The inputs explain part of a residual if chance would explain as much less often than this.
EXPLAINED_SIGNIFICANCE = 1e-6


def _significant_share(table: Array, tested_count: int) -> float:
    """Return the share of a target that some regressors explain after the others have had theirs.

    The last column of `table` is the target, and the `tested_count` columns before it are those
    regressors. The result is 0 if there are too few rows, or if an F test finds no significance.
    """
    row_count, column_count = table.shape
    if row_count <= 3 * column_count:
        return 0.0
    gram = table.T @ table
    root = np.linalg.cholesky(gram + 1e-9 * np.diag(gram.diagonal() + 1))
    # The last row of the Cholesky factor splits the target's sum of squares into what each column
    # adds to those before it, and what is left.
    squares = root[-1] ** 2
    explained = squares[-1 - tested_count : -1].sum()
    unexplained = squares[-1]

    degrees_of_freedom = row_count - column_count
    f_statistic = explained / unexplained * degrees_of_freedom / tested_count
    p_value = scipy.special.fdtrc(tested_count, degrees_of_freedom, f_statistic)
    if p_value < EXPLAINED_SIGNIFICANCE:
        return explained / (explained + unexplained)
    return 0.0


# A log with fewer rows than this does not show its own spread, and so gets no warning.
FEWEST_ROWS = 100
# At most this many rows, spread evenly over the log, are looked at for an offset.
INSPECTED_ROWS = 20_000
# Readings are far from the model if the residuals' median is this many times their own spread.
RESIDUAL_OFFSET = 2.0
# Without an operating point, so they are if their mean is off by this many times their own spread.
READING_OFFSET = 6.0


def warn_if_far(
    model: Filter, log: Log, residuals: Array, placed: bool, unlogged: UnloggedInputs
) -> bool:
    """Warn of sensors whose readings sit far from the model, or that have no reading at all.

    The `log` holds deviations, and its `residuals` are as (rows, m). `placed` says whether the user
    gave the plant an operating point. An offset that the `unlogged` inputs can cause is not far.
    The result says whether there was a warning.
    """
    if len(residuals) < FEWEST_ROWS:
        return False
    rows = slice(None, None, 1 + len(residuals) // INSPECTED_ROWS)
    if np.isnan(residuals[rows]).all(axis=0).any():
        # The stride may have missed every reading of a slow sensor.
        rows = slice(None)
        is_unread = np.asarray(np.isnan(residuals).all(axis=0))
        if is_unread.any():
            warn(f"log: the column {_sensor_listing(log, is_unread)} has no reading at all")
            return True

    # For a Gaussian these quantiles are one standard deviation apart.
    low, median, high = np.nanquantile(residuals[rows], [0.16, 0.5, 0.84], axis=0)
    bias = unlogged.unexplained(median, model.F, model.C, model.L)
    is_far = abs(bias) > RESIDUAL_OFFSET * (high - low) / 2
    if placed:
        advice = "check its operating_point"
    else:
        advice = "if they are absolute, pass the plant an operating_point"
        # An observer with a high gain follows even a large offset, which its residuals then hide.
        offsets = _steady_offsets(model, log.inputs, log.readings[rows], unlogged)
        is_far |= abs(offsets) > READING_OFFSET * np.nanstd(log.readings[rows], axis=0)
    if unlogged.labels:
        advice += f", and check the range of {listing(unlogged.labels)}"
    if is_far.any():
        warn(f"the readings of {_sensor_listing(log, is_far)} are far from the model; {advice}")
    return bool(is_far.any())


def _steady_offsets(
    model: Filter, inputs: Array, readings: Array, unlogged: UnloggedInputs
) -> Array:
    """Return the mean readings, less what the steady response to the inputs explains, if any."""
    offsets = np.nanmean(readings, axis=0)
    if is_stable(model.F):
        steady_states = np.linalg.solve(np.eye(len(model.F)) - model.F, model.G)
        dc_gain = model.C @ steady_states + model.D
        offsets -= dc_gain @ np.nanmean(inputs, axis=0)
        offsets = unlogged.unexplained(offsets, model.F, model.C, np.zeros_like(model.L))
    return offsets


def _sensor_listing(log: Log, is_named: Array) -> str:
    """Return the labels of the sensors that are flagged, for a message."""
    return listing([log.sensors[index] for index in np.flatnonzero(is_named)])
