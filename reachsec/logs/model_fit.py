"""How well a model's response to the inputs, apart from its noise, explains a log."""

import numpy as np
import scipy.signal
import scipy.special

from reachsec.base.labels import listing
from reachsec.base.types import Array
from reachsec.errors import warn
from reachsec.logs.filtering import Filter
from reachsec.logs.gaps import Record
from reachsec.logs.reading import Log
from reachsec.numerics.matrices import is_stable, orbit
from reachsec.numerics.realisation import Realisation
from reachsec.numerics.scan import linear_scan

# The best start is sought over this many entries of the free response.
START_ENTRIES = 4_000_000
# The past is summed up by these lags, and by running means over these many samples.
RECENT, MEANS = 8, (4, 16, 64, 256, 1024)
TESTED_ENTRIES = 20_000_000
# Readings are far from the model if an offset is this many times their own spread.
RESIDUAL_OFFSET, READING_OFFSET, FEWEST_SAMPLES = 2.0, 6.0, 100


def simulated(model: Filter, record: Record) -> tuple[Array, Array]:
    """The readings that the inputs alone give from the best start, and each sensor's fit.

    The fit is 1 - |y - ŷ| / |y - mean y|. It is NaN if the simulation overflows.
    """
    (m, n), y = model.C.shape, record.readings
    found, units = np.full(y.shape, np.nan), np.nanstd(y, 0)
    units[units == 0] = 1
    with np.errstate(all="ignore"):
        for run in record.runs:
            u, count = (
                record.inputs[run],
                min(run.stop - run.start, max(n, START_ENTRIES // (m * n))),
            )
            forced = (
                linear_scan(model.F, u[: count - 1] @ model.G.T, np.zeros(n)) @ model.C.T
                + u[:count] @ model.D.T
            )
            errors = ((y[run][:count] - forced) / units).ravel()
            free = orbit(model.F.T, model.C.T / units, count).reshape(n, -1).T[~np.isnan(errors)]
            if (
                np.isfinite(forced).all()
                and np.isfinite(sizes := np.linalg.norm(free, axis=0)).all()
            ):
                sizes[sizes == 0] = 1
                start = (
                    np.linalg.lstsq(free / sizes, errors[~np.isnan(errors)], rcond=None)[0] / sizes
                )
                found[run] = (
                    linear_scan(model.F, u[:-1] @ model.G.T, start) @ model.C.T + u @ model.D.T
                )
        errors = np.where(np.isnan(y), 0, y - found)
        return found, 1 - np.linalg.norm(errors, axis=0) / np.linalg.norm(
            np.nan_to_num(y - np.nanmean(y, 0)), axis=0
        )


def explained_by_inputs(residuals: Array, inputs: Array) -> Array:
    """The share of each residual's surprise that past inputs explain, or 0 if chance would.

    Under a right model, and whatever its noise, the inputs tell nothing that past residuals do not.
    """
    m, k = residuals.shape[1], inputs.shape[1]
    shares, per_signal = np.zeros(m), RECENT + len(MEANS)
    count = min(len(inputs), TESTED_ENTRIES // (per_signal * (m + k)))
    signals = np.hstack([np.nan_to_num(residuals), inputs])[:count]
    signals = (signals - signals.mean(0)) / np.maximum(signals.std(0), np.finfo(float).tiny)
    kernels = [(np.eye(RECENT + 1)[lag], [1.0]) for lag in range(1, RECENT + 1)]
    kernels += [([0, 1 / length], [1, 1 / length - 1]) for length in MEANS]
    past = np.stack([scipy.signal.lfilter(*kernel, signals, axis=0) for kernel in kernels], axis=2)
    # The means of the start stand for what came before the log.
    start = [(1 - 1 / length) ** np.arange(count) for length in (*MEANS, np.inf)]
    past = np.column_stack([*start, past.reshape(count, -1)])
    for index in range(m):
        known = ~np.isnan(residuals[:count, index]) & (np.arange(count) >= RECENT)
        table = np.column_stack([past[known], signals[known, index]])
        if k and len(table) > 3 * table.shape[1]:
            gram = table.T @ table
            last = np.linalg.cholesky(gram + 1e-9 * np.diag(gram.diagonal() + 1))[-1] ** 2
            explained, left = last[-1 - k * per_signal : -1].sum(), last[-1]
            freedom = len(table) - table.shape[1]
            if (
                scipy.special.fdtrc(
                    k * per_signal, freedom, explained / left * freedom / (k * per_signal)
                )
                < 1e-6
            ):
                shares[index] = explained / (explained + left)
    return shares


def warn_if_far(model: Realisation, log: Log, residuals: Array, placed: bool) -> None:
    """Warn of readings that sit far from the model."""
    if len(residuals) < FEWEST_SAMPLES:
        return
    some = slice(None, None, 1 + len(residuals) // 20_000)
    if np.isnan(residuals[some]).all(0).any():
        some = slice(None)
        if (dead := np.isnan(residuals).all(0)).any():
            warn(
                f"log: the column {listing(np.array(log.sensors)[dead].tolist())} has no "
                "reading at all"
            )
            return
    low, middle, high = np.nanquantile(residuals[some], [0.16, 0.5, 0.84], axis=0)
    far = abs(middle) > RESIDUAL_OFFSET * (high - low) / 2
    if not placed:  # an observer with a high gain follows even a large offset
        offset = np.nanmean(log.readings[some], 0)
        if is_stable(model.F):
            gain = model.C @ np.linalg.solve(np.eye(len(model.F)) - model.F, model.G) + model.D
            offset -= gain @ np.nanmean(log.inputs, 0)
        far |= abs(offset) > READING_OFFSET * np.nanstd(log.readings[some], 0)
    if far.any():
        advice = (
            "check its operating_point"
            if placed
            else "if they are absolute, pass the plant an operating_point"
        )
        warn(
            f"the readings of {listing(np.array(log.sensors)[far].tolist())} are far from the "
            f"model; {advice}"
        )
