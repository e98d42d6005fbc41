"""Whether a log's inputs moved enough, and for a reason of their own, to show what they do.

Identification would return a model from any log, so three kinds are refused beforehand: those in
which an input never moves, in which inputs only move together, and in which only feedback moves an
input. The last is the hardest to notice, because the model then predicts the log well, although it
describes the controller and not the plant.

The tests for feedback use an input's *surprise*, which is the part of it that past inputs do not
predict. If the readings up to the same sample explain nearly all the surprise of some combination
of inputs, then a controller made that combination, and nothing else excited it.

An input and a reading may also move together within one sample because the plant has a direct term.
No regression can tell which way such a link runs. So it is put down to the plant only in a log that
shows no feedback from earlier readings. If the link is so tight that it could be feedback alone,
the inputs must also be plainly a test signal.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.special

from reachsec.base.labels import listing
from reachsec.base.types import Array
from reachsec.errors import ModelError
from reachsec.logs.gaps import Record
from reachsec.logs.reading import Log
from reachsec.logs.windows import regress, window_entries, window_moments, within_runs

# Each refusal goes on from these words to say where the excitation belongs.
REMEDY = "log a test in which steps or a random binary signal are added to"


def require_excitation(log: Log, record: Record) -> Array:
    """Refuse a log whose inputs never move, move together, or are moved by feedback alone.

    Otherwise return which inputs act on the readings within the sample, as (k,).
    """
    k = log.inputs.shape[1]
    is_direct = np.zeros(k, dtype=bool)
    if k == 0:
        return is_direct
    _require_moving_inputs(log, record)
    _require_independent_inputs(log, record)

    signals = np.column_stack([_unclipped_logged_inputs(log, record), record.readings])
    window = _longest_window(within_runs(signals, record.runs), k)
    if window is None:
        return is_direct
    _require_more_than_feedback(log, window)
    return _direct_inputs(window)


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


# Inputs move together if a combination of them has less than this share of their variance. What
# little tells them apart is then more likely rounding, or the noise of a meter, than a real move.
LEAST_INDEPENDENT_SHARE = 1e-3


def _require_independent_inputs(log: Log, record: Record) -> None:
    is_logged = ~np.isnan(log.inputs).any(axis=1)
    inputs = record.inputs[record.rows][is_logged]
    if len(inputs) < 2 or not np.ptp(inputs, axis=0).all():
        inputs = record.inputs
    variances, combinations = np.linalg.eigh(np.atleast_2d(np.corrcoef(inputs.T)))
    if variances[0] < LEAST_INDEPENDENT_SHARE:
        takes_part = abs(combinations[:, 0]) > 0.05
        raise ModelError(
            f"log: the inputs {_input_listing(log, takes_part)} always move together, so the log "
            f"cannot tell what each does; {REMEDY} each by itself, or leave one out of inputs"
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


class _Window(NamedTuple):
    """The k inputs and then the readings, as (samples, k + m), and the moments of their window.

    `inputs` and `readings` hold the rows that pick those from the window, with the lag first.
    """

    signals: Array
    gram: Array
    window_count: int
    inputs: Array
    readings: Array

    def unexplained(self, targets: Array, *regressors: Array) -> Array:
        """Return the sums of products of what some groups of regressors leave of the targets."""
        return regress(self.gram, targets, _stacked(*regressors)).residual_squares


def _stacked(*groups: Array) -> Array:
    """Return groups of rows on a window as one matrix."""
    return np.vstack([group.reshape(-1, group.shape[-1]) for group in groups])


def _longest_window(signals: Array, k: int) -> _Window | None:
    """Return the longest window that is complete often enough.

    The result is None if the log is too short or too broken even for one lag. The tests for
    feedback and for a direct term are then passed over.
    """
    sample_count, signal_count = signals.shape
    supported_lags = sample_count // (2 * WINDOWS_PER_REGRESSOR * (signal_count + 1))
    for lags in range(min(MOST_LAGS, supported_lags), 0, -1):
        gram, _, window_count = window_moments(signals, lags)
        if window_count >= WINDOWS_PER_REGRESSOR * len(gram):
            entries = window_entries(lags, signal_count)
            return _Window(signals, gram, window_count, entries[:, :k], entries[:, k:])
    return None


# Feedback alone moves an input if the readings leave less than this share of its surprise.
LEAST_UNEXPLAINED_SHARE = 0.02


def _require_more_than_feedback(log: Log, window: _Window) -> None:
    """Refuse a log in which the readings explain some combination of the inputs."""
    inputs_now = window.inputs[0]
    surprise = window.unexplained(inputs_now, window.inputs[1:])
    causes = _stacked(window.inputs[1:], window.readings)
    control_law, unexplained = regress(window.gram, inputs_now, causes)
    departures = inputs_now - control_law @ causes

    # Each combination is scaled so that its surprise has a sum of squares of 1.
    unexplained_shares, combinations = scipy.linalg.eigh(unexplained, surprise)
    for share, weights in zip(unexplained_shares, combinations.T, strict=True):
        if share >= LEAST_UNEXPLAINED_SHARE:
            continue
        parts = abs(weights) * np.sqrt(surprise.diagonal())
        takes_part = parts > 0.3 * parts.max()
        if _are_steps(window, takes_part) or _is_white(window, weights):
            continue
        taps = (weights @ departures).reshape(len(window.inputs), -1)
        if _has_set_point_step(window.signals, taps):
            continue
        raise ModelError(
            f"log: feedback alone moves {_input_listing(log, takes_part)}, as the "
            "readings explain all that it does, so a model would be that of the controller "
            f"and not of the plant; {REMEDY} the set points, or to the inputs. If no controller "
            "ran, the plant answers within one sample, and steps will show that too"
        )


# Inputs are steps if they rest in more than this share of the samples in which the readings move.
RESTING_SHARE = 0.5


def _are_steps(window: _Window, is_named: Array) -> bool:
    """Return whether the flagged inputs mostly rest while the readings move.

    A linear controller's command does not, as it passes on whatever the readings do.
    """
    moves = np.diff(window.signals, axis=0)
    input_moves, reading_moves = np.hsplit(moves[~np.isnan(moves).any(axis=1)], [len(is_named)])
    readings_move = reading_moves.all(axis=1)
    inputs_rest = ~input_moves[:, is_named].any(axis=1)
    return bool((inputs_rest & readings_move).sum() > RESTING_SHARE * readings_move.sum())


# An input is white if the past gains less than this deviance for each sample,
LARGEST_WHITE_GAIN = 0.05
# and less than this share of what it gains for some reading.
WHITE_SHARE = 0.1


def _is_white(window: _Window, weights: Array) -> bool:
    """Return whether a combination of the inputs is white, although the readings are not.

    A controller would have to undo the plant's memory exactly to make such a command.
    """
    past = _stacked(window.inputs[1:], window.readings[1:])
    input_gain = _gain_of(window, weights[None] @ window.inputs[0], [], past)
    reading_gain = max(_gain_of(window, reading[None], [], past) for reading in window.readings[0])
    return input_gain < min(LARGEST_WHITE_GAIN, WHITE_SHARE * reading_gain)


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


# A link counts if chance would make it look as strong less often than this.
LINK_SIGNIFICANCE = 1e-4
# A direct term is fitted if it gains this much deviance for each sample.
LEAST_DIRECT_GAIN = 0.05
# Feedback from earlier readings puts it in doubt if that gains this share of what it does.
FEEDBACK_SHARE = 0.05
# Steps are allowed this share, since the readings tell how long ago the last one came.
FEEDBACK_SHARE_OF_STEPS = 0.5


def _direct_inputs(window: _Window) -> Array:
    """Return which inputs act on the readings within the sample, as (k,).

    A controller that acts on the present reading makes the same link, and a direct term that was
    fitted to it would be the controller's inverse. Such a controller shows too in what the earlier
    readings tell of the input, so an input with that sign of feedback gets no direct term.
    """
    inputs_now = window.inputs[0]
    past_inputs = window.inputs[1:]
    past_readings = window.readings[1:]
    is_direct = np.zeros(len(inputs_now), dtype=bool)
    for index in range(len(inputs_now)):
        its_value = inputs_now[[index]]
        others = np.delete(inputs_now, index, axis=0)
        direct_gain = _gain_of(
            window, its_value, [others, past_inputs, past_readings], window.readings[0]
        )
        feedback_gain = _gain_of(window, its_value, [past_inputs], past_readings)
        if direct_gain > LEAST_DIRECT_GAIN:
            is_steps = _are_steps(window, np.arange(len(inputs_now)) == index)
            share = FEEDBACK_SHARE_OF_STEPS if is_steps else FEEDBACK_SHARE
            is_direct[index] = feedback_gain < share * direct_gain
    return is_direct


def _gain_of(window: _Window, target: Array, known: list[Array], added: Array) -> float:
    """Return the deviance for each sample that `added` regressors gain beyond the `known` ones.

    The target is a single row. What chance would gain is taken off, and the result is 0 unless the
    gain is significant.
    """
    before = (target @ window.gram @ target.T).item()
    if known:
        before = window.unexplained(target, *known).item()
    after = window.unexplained(target, *known, added).item()
    freedom = window.window_count - len(_stacked(*known, added))
    added_count = len(_stacked(added))
    gain = freedom * np.log(before / after)
    if gain < scipy.special.chdtri(added_count, LINK_SIGNIFICANCE):
        return 0.0
    return float(gain - added_count) / freedom
