"""Whether a log's inputs moved enough, and for a reason of their own, to show what they do.

Identification would return a model from any log, so three kinds are refused beforehand: those in
which an input never moves, in which inputs only move together, and in which only feedback moves an
input. The last is the hardest to notice, because the model then predicts the log well, although it
describes the controller and not the plant.

The test for feedback uses an input's *surprise*, which is the part of it that past inputs do not
predict. If the readings up to the same sample explain nearly all the surprise of some combination
of inputs, then a controller made that combination, and nothing else excited it.
"""

import numpy as np
import scipy.linalg

from reachsec.base.labels import listing
from reachsec.base.types import Array
from reachsec.errors import ModelError
from reachsec.logs.gaps import Record, record_of
from reachsec.logs.reading import Log
from reachsec.logs.subspace import regress, window_entries, window_moments

# Each refusal goes on from these words to say where the excitation belongs.
REMEDY = "log a test in which steps or a random binary signal are added to"


def require_excitation(log: Log) -> None:
    """Refuse a log whose inputs never move, move together, or are moved by feedback alone."""
    if log.inputs.shape[1] == 0:
        return
    record = record_of(log)
    _require_moving_inputs(log, record)
    _require_independent_inputs(log, record)
    _require_more_than_feedback(log, record)


def _input_listing(log: Log, is_named: Array) -> str:
    """Return the labels of the inputs that are flagged, for a message."""
    return listing([log.labels[index] for index in np.flatnonzero(is_named)])


def _require_moving_inputs(log: Log, record: Record) -> None:
    is_constant = np.ptp(record.inputs, axis=0) == 0
    if is_constant.any():
        raise ModelError(
            f"log: the input {_input_listing(log, is_constant)} never moves, so the log cannot "
            f"show what it does; {REMEDY} it, or leave it out of inputs"
        )


# Inputs move together if a combination of them has less than this share of their variance.
LEAST_INDEPENDENT_SHARE = 1e-8


def _require_independent_inputs(log: Log, record: Record) -> None:
    correlations = np.atleast_2d(np.corrcoef(record.inputs.T))
    variances, combinations = np.linalg.eigh(correlations)
    if variances[0] < LEAST_INDEPENDENT_SHARE:
        takes_part = abs(combinations[:, 0]) > 0.05
        raise ModelError(
            f"log: the inputs {_input_listing(log, takes_part)} always move "
            f"together, so the log cannot tell what each does; {REMEDY} each by itself"
        )


def _require_more_than_feedback(log: Log, record: Record) -> None:
    signals = np.column_stack([_unclipped_logged_inputs(log, record), record.readings])
    gram = _gram_of_longest_window(signals)
    if gram is None:
        return
    parts = _parts_in_pure_feedback(signals, gram, log.inputs.shape[1])
    if parts is not None:
        takes_part = parts > 0.3
        raise ModelError(
            f"log: feedback alone moves {_input_listing(log, takes_part)}, as the "
            "readings explain all that it does, so a model would be that of the controller "
            f"and not of the plant; {REMEDY} the set points, or to the inputs"
        )


def _unclipped_logged_inputs(log: Log, record: Record) -> Array:
    """Return the inputs, as (samples, k), with NaN for those that were filled in or are at a limit.

    Neither follows a linear control law, but neither is any excitation.
    """
    inputs = np.full(record.inputs.shape, np.nan)
    inputs[record.rows] = np.where(np.isnan(log.inputs), np.nan, record.inputs[record.rows])
    if log.ranges is not None:
        lowest, highest = log.ranges.T
        inputs[(inputs <= lowest) | (inputs >= highest)] = np.nan
    return inputs


# The test finds a controller that looks back over at most this many samples.
MOST_LAGS = 10
# With fewer complete windows than this for each regressor, chance would explain too much.
WINDOWS_PER_REGRESSOR = 5


def _gram_of_longest_window(signals: Array) -> Array | None:
    """Return the Gram matrix of the longest window that is complete often enough.

    The result is None if the log is too short or too broken even for one lag. The test for feedback
    is then passed over.
    """
    sample_count, signal_count = signals.shape
    supported_lags = sample_count // (2 * WINDOWS_PER_REGRESSOR * (signal_count + 1))
    for lags in range(min(MOST_LAGS, supported_lags), 0, -1):
        moments = window_moments(signals, lags)
        if moments.window_count >= WINDOWS_PER_REGRESSOR * len(moments.gram):
            return moments.gram
    return None


# Feedback alone moves an input if the readings leave less than this share of its surprise.
LEAST_UNEXPLAINED_SHARE = 0.02


def _parts_in_pure_feedback(signals: Array, gram: Array, k: int) -> Array | None:
    """Return each input's part in a combination that feedback alone moves, or None if none is.

    `signals` holds the k inputs and then the readings. The parts are as (k,), and the largest is 1.
    """
    signal_count = signals.shape[1]
    lags = len(gram) // signal_count - 1
    entries = window_entries(lags, signal_count)
    inputs_now = entries[0, :k]
    past_inputs = np.vstack([*entries[1:, :k]])
    past_inputs_and_readings = np.vstack([past_inputs, *entries[:, k:]])

    surprise = regress(gram, inputs_now, past_inputs).residual_squares
    control_law, unexplained = regress(gram, inputs_now, past_inputs_and_readings)
    departures = inputs_now - control_law @ past_inputs_and_readings
    # Each combination is scaled so that its surprise has a sum of squares of 1.
    unexplained_shares, combinations = scipy.linalg.eigh(unexplained, surprise)
    for share, weights in zip(unexplained_shares, combinations.T, strict=True):
        taps = (weights @ departures).reshape(lags + 1, signal_count)
        if share < LEAST_UNEXPLAINED_SHARE and not _has_set_point_step(signals, taps):
            parts = abs(weights) * np.sqrt(surprise.diagonal())
            return parts / parts.max()
    return None


# A departure from the control law is a set point's step if it is this many times the usual one,
STEP_OVER_USUAL_DEPARTURE = 8.0
# and also this many times the root mean square of the input's surprise.
STEP_OVER_SURPRISE = 1.0


def _has_set_point_step(signals: Array, taps: Array) -> bool:
    """Return whether the inputs ever depart sharply from the control law that was fitted to them.

    A few steps of a set point add little to a sum of squares, but they do excite the plant. `taps`,
    as (lags + 1, signals), is the filter that gives the departure from the signals. It is scaled
    for a surprise whose sum of squares is 1.
    """
    contributions = []
    for signal, signal_taps in zip(signals.T, taps.T, strict=True):
        contributions.append(np.convolve(signal, signal_taps, "valid"))
    departures = np.sum(contributions, axis=0)
    departures = abs(departures[~np.isnan(departures)] - np.nanmean(departures))
    above_usual = STEP_OVER_USUAL_DEPARTURE * np.quantile(departures, 0.9)
    above_surprise = STEP_OVER_SURPRISE / np.sqrt(len(departures))
    return bool(departures.max() > max(above_usual, above_surprise))
