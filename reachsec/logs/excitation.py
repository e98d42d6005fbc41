"""Whether a log's inputs moved enough, and for a reason of their own, to show what they do."""

import numpy as np
import scipy.linalg

from reachsec.base.labels import listing
from reachsec.base.types import Array
from reachsec.errors import ModelError
from reachsec.logs.gaps import recorded
from reachsec.logs.reading import Log
from reachsec.logs.subspace import lagged_gram, regression

# Feedback alone moves an input if the readings leave less than this share of its surprise.
EXPLAINED = 0.02
# Inputs move together if a combination of them has less than this share of their variance.
TOGETHER = 1e-8
# A surprise this many times the usual one, and this share of the input's moves, is a set point's.
STEP, LARGE = 8.0, 1.0
MOST_LAGS, ROWS_PER_REGRESSOR = 10, 5
TEST = "log a test in which steps or a random binary signal are added to"


def require_excitation(log: Log) -> None:
    """Refuse inputs that never move, that move together, or that only feedback moves."""
    k, m = log.inputs.shape[1], log.readings.shape[1]
    if not k:
        return
    labels, record = np.array(log.labels[:k], dtype=object), recorded(log)
    if (still := np.ptp(record.inputs, axis=0) == 0).any():
        raise ModelError(
            f"log: the input {listing(labels[still].tolist())} never moves, so the log cannot show "
            f"what it does; {TEST} it, or leave it out of inputs"
        )
    values, vectors = np.linalg.eigh(np.atleast_2d(np.corrcoef(record.inputs.T)))
    if values[0] < TOGETHER:
        raise ModelError(
            f"log: the inputs {listing(labels[abs(vectors[:, 0]) > 0.05].tolist())} always move "
            f"together, so the log cannot tell what each does; {TEST} each by itself"
        )
    inputs = np.full(record.inputs.shape, np.nan)
    inputs[record.rows] = np.where(np.isnan(log.inputs), np.nan, record.inputs[record.rows])
    if log.ranges is not None:  # a clip is no excitation
        inputs[(inputs <= log.ranges[:, 0]) | (inputs >= log.ranges[:, 1])] = np.nan
    signals = np.column_stack([inputs, record.readings])
    for lags in range(
        min(MOST_LAGS, len(signals) // (2 * ROWS_PER_REGRESSOR * (k + m + 1))), 0, -1
    ):
        gram, _, count = lagged_gram(signals, lags)
        if count >= ROWS_PER_REGRESSOR * len(gram):
            if (weights := _feedback(signals, gram, k)) is not None:
                raise ModelError(
                    f"log: feedback alone moves {listing(labels[weights > 0.3].tolist())}, as the "
                    "readings explain all that it does, so a model would be that of the controller "
                    f"and not of the plant; {TEST} the set points, or to the inputs"
                )
            return


def _feedback(signals: Array, gram: Array, k: int) -> Array | None:
    """Each input's part in a combination that the readings explain, if there is one."""
    width = signals.shape[1]
    rows = np.eye(len(gram)).reshape(-1, width, len(gram))
    own = np.vstack([*rows[1:, :k]])
    everything = np.vstack([own, *rows[:, k:]])
    surprise = regression(gram, rows[0, :k], own)[1]
    coefficients, left = regression(gram, rows[0, :k], everything)
    shares, combinations = scipy.linalg.eigh(left, surprise)
    for share, weights in zip(shares, combinations.T, strict=True):
        taps = (weights @ (rows[0, :k] - coefficients @ everything)).reshape(-1, width)
        errors = np.sum([np.convolve(*x, "valid") for x in zip(signals.T, taps.T, strict=True)], 0)
        errors = abs(errors[~np.isnan(errors)] - np.nanmean(errors))
        has_steps = errors.max() > max(
            STEP * np.quantile(errors, 0.9), LARGE / np.sqrt(len(errors))
        )
        if share < EXPLAINED and not has_steps:
            parts = abs(weights) * np.sqrt(surprise.diagonal())
            return parts / parts.max()
    return None
