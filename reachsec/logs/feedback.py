"""Telling what a controller did in a log from what the plant did.

A log in which only feedback moves an input is hard to notice, because a model then predicts it
well, although it describes the controller and not the plant. The tests here use an input's
*surprise*, which is the part of it that past inputs do not predict. If the readings up to the same
sample explain nearly all the surprise of some combination of inputs, then a controller made that
combination, and nothing else excited it.

An input and a reading may also move together within one sample because the plant has a direct term.
No regression can tell which way such a *link* runs, and a direct term that is fitted to a
controller ruins the model. So a link is put down to the plant only in two cases that a controller
does not bring about:

- The input is made of steps, and the readings jump with them by far more than their noise.
- The input is white, and the readings go on in the direction of the link in the samples after it.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.special

from reachsec.base.types import Array
from reachsec.logs.gaps import Record
from reachsec.logs.reading import Log
from reachsec.logs.windows import regress, window_entries, window_moments, within_runs


class Links(NamedTuple):
    """What a log shows of each input, as flags of shape (k,).

    Attributes
    ----------
    is_direct
        The input acts on the readings within the sample.
    is_unclear
        It has a strong link to them, and the log does not show which way that runs.
    is_taken_late
        It acts within the sample, but the model is to take it one sample late.
    is_unlinked
        Its surprise has no link to them, so no controller makes it of the present readings.
    is_feedback_alone
        It is part of a combination that the readings explain in full.
    """

    is_direct: Array
    is_unclear: Array
    is_taken_late: Array
    is_unlinked: Array
    is_feedback_alone: Array


def links_of(log: Log, record: Record) -> Links:
    """Return the links in a scaled log. None is found if the log is too short or too broken."""
    k = log.inputs.shape[1]
    signals = np.column_stack([_unclipped_logged_inputs(log, record), record.readings])
    window = _longest_window(within_runs(signals, record.runs), k)
    if window is None:
        return Links(*np.zeros((5, k), dtype=bool))

    links = [_Link(window, index) for index in range(k)]
    # One white input that is no controller's shows that the log is a test with white noise.
    is_white_test = any(link.is_white() and link.goes_on() for link in links)
    is_white = np.array([is_white_test and link.is_white() for link in links])
    is_direct = is_white | [link.jumps_with_steps() for link in links]
    is_unclear = ~is_direct & [link.is_unclear() for link in links]

    # A clip cannot be analysed in a loop that has a direct term all the way round. Under steps, a
    # model without that term has the right gain, so an input with a range gets none if it can do.
    is_late = is_direct & ~is_white & _has_range(log)
    if is_late.any() and _in_pure_feedback(window, is_direct & ~is_late).any():
        is_late[:] = False
    is_direct &= ~is_late
    is_unlinked = np.array([not link.is_significant() for link in links])
    return Links(is_direct, is_unclear, is_late, is_unlinked, _in_pure_feedback(window, is_direct))


def _has_range(log: Log) -> Array:
    if log.ranges is None:
        return np.zeros(log.inputs.shape[1], dtype=bool)
    return np.asarray(np.isfinite(log.ranges).any(axis=1))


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

    def departures(self, targets: Array, *regressors: Array) -> Array:
        """Return the rows of what some groups of regressors leave of the targets."""
        causes = np.vstack([group.reshape(-1, len(self.gram)) for group in regressors])
        return targets - regress(self.gram, targets, causes).coefficients @ causes

    def squares(self, rows: Array) -> Array:
        """Return the sums of products over the log of the variables that some rows give."""
        return rows @ self.gram @ rows.T

    def unexplained(self, target: Array, *regressors: Array) -> float:
        """Return the sum of squares that some groups of regressors leave of a single target."""
        return self.squares(self.departures(target, *regressors)).item()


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


# A link, or the lack of one, counts if chance would give it less often than this.
LINK_SIGNIFICANCE = 1e-4
# An input is made of steps if it rests in more than this share of the samples in which the readings
# move. A linear controller's command does not, as it passes on whatever they do.
RESTING_SHARE = 0.5
# A relay or an operator may make a step because of a reading's noise. That gives the reading a jump
# of a few standard deviations at most, so a direct term must give one of this many.
JUMP_DEVIATIONS = 5.0
# An input is white if the past explains less than this share of it.
LARGEST_WHITE_SHARE = 0.05
# A link is worth a direct term if it is this share of the input's surprise,
LEAST_DIRECT_SHARE = 0.05
# and worth a warning, when its direction is unclear, if it is this share.
LEAST_UNCLEAR_SHARE = 0.3


class _Link:
    """The link between one input and the readings of the same sample."""

    def __init__(self, window: _Window, index: int) -> None:
        self._window = window
        self._index = index
        self._input = window.inputs[0, [index]]
        self._past = np.concatenate([window.inputs[1:], window.readings[1:]], axis=1)
        other_inputs = np.delete(window.inputs[0], index, axis=0)

        known = [other_inputs, self._past]
        self._departure = window.departures(self._input, *known, window.readings[0])
        without_link = window.unexplained(self._input, *known)
        # This is the share of what is left of the input that the present readings explain.
        self._share = 1 - window.squares(self._departure).item() / without_link

    def _chance_share(self, regressors: Array) -> float:
        """Return the most that some useless regressors would explain of a target, by chance."""
        count = regressors.size // len(self._window.gram)
        freedom = self._window.window_count - len(self._window.gram)
        return float(scipy.special.chdtri(count, LINK_SIGNIFICANCE)) / freedom

    def is_significant(self) -> bool:
        """Return whether there is more of a link than chance would give."""
        return self._share >= self._chance_share(self._window.readings[0])

    def _step_share(self) -> float | None:
        """Return the share of the samples in which the input steps, or None if it is no steps."""
        moves = np.diff(self._window.signals, axis=0)
        moves = moves[~np.isnan(moves).any(axis=1)]
        readings_move = moves[:, self._window.inputs.shape[1] :].all(axis=1)
        input_moves = moves[:, self._index] != 0
        if (readings_move & ~input_moves).sum() <= RESTING_SHARE * readings_move.sum():
            return None
        return float(input_moves.mean())

    def jumps_with_steps(self) -> bool:
        """Return whether the input is made of steps, at which the readings jump."""
        step_share = self._step_share()
        if step_share is None or not self.is_significant():
            return False
        # The odds of the share are the jumps' mean square over the noise's, taken over all samples.
        return self._share > (1 - self._share) * JUMP_DEVIATIONS**2 * step_share

    def is_white(self) -> bool:
        """Return whether the link matters, and the past does not predict the input."""
        if self._share < LEAST_DIRECT_SHARE or not self.is_significant():
            return False
        return self._share_explained(self._input, self._past) < LARGEST_WHITE_SHARE

    def goes_on(self) -> bool:
        """Return whether, after a move of a white input, the readings go on the way that they jump.

        A controller's command is white only if it rejects a slow push. The readings then go the
        other way afterwards, since feedback works against what it reads.
        """
        window = self._window
        if len(window.inputs) < 3:
            return False

        # The oldest readings of the window take up what is slow, which would hide the response.
        its_values = window.inputs[:-1, self._index]
        other_inputs = np.delete(window.inputs, self._index, axis=1)
        known = [other_inputs, window.inputs[-1, self._index], window.readings[-1]]
        readings = window.departures(window.readings[0], *known)
        responses = regress(window.gram, readings, its_values).coefficients
        at_once = responses[:, 0]
        aftermath = window.departures(at_once[None] @ readings, self._input)
        is_same_way = at_once @ responses[:, 1:].sum(axis=1) > 0
        return is_same_way and self._share_explained(aftermath, its_values[1:]) > 0

    def _share_explained(self, target: Array, regressors: Array) -> float:
        """Return the share of a target that some regressors explain, less what chance may."""
        window = self._window
        share = 1 - window.unexplained(target, regressors) / window.squares(target).item()
        return share - self._chance_share(regressors)

    def is_unclear(self) -> bool:
        """Return whether the link is strong, in a log that has no other sign of a controller."""
        window = self._window
        if self._share < LEAST_UNCLEAR_SHARE or self._step_share() is not None:
            return False
        surprise = window.unexplained(self._input, window.inputs[1:])
        from_readings = 1 - window.unexplained(self._input, self._past) / surprise
        if from_readings > self._chance_share(window.readings[1:]):
            return False
        return not _has_set_point_step(window, self._departure / np.sqrt(surprise))


# Feedback alone moves an input if the readings leave less than this share of its surprise.
LEAST_UNEXPLAINED_SHARE = 0.02


def _in_pure_feedback(window: _Window, is_direct: Array) -> Array:
    """Return which inputs take part in a combination that the readings explain, as (k,)."""
    takes_part = np.zeros(len(is_direct), dtype=bool)
    if is_direct.all():
        return takes_part
    inputs_now = window.inputs[0, ~is_direct]
    known = [window.inputs[0, is_direct], window.inputs[1:]]
    surprise = window.squares(window.departures(inputs_now, *known))
    departures = window.departures(inputs_now, *known, window.readings)

    # Each combination is scaled so that its surprise has a sum of squares of 1.
    unexplained_shares, combinations = scipy.linalg.eigh(window.squares(departures), surprise)
    for share, weights in zip(unexplained_shares, combinations.T, strict=True):
        departure = weights @ departures
        if share < LEAST_UNEXPLAINED_SHARE and not _has_set_point_step(window, departure):
            parts = abs(weights) * np.sqrt(surprise.diagonal())
            takes_part[~is_direct] = parts > 0.3 * parts.max()
            break
    return takes_part


# A departure from the control law is a set point's step if it is this many times the usual one,
STEP_OVER_USUAL_DEPARTURE = 8.0
# and also this many times the root mean square of the input's surprise.
STEP_OVER_SURPRISE = 1.0


def _has_set_point_step(window: _Window, departure: Array) -> bool:
    """Return whether the inputs ever depart sharply from the control law that was fitted to them.

    A few steps of a set point add little to a sum of squares, but they do excite the plant. The
    `departure` is a row on the window, and is scaled for a surprise whose sum of squares is 1.
    """
    taps = departure.reshape(len(window.inputs), -1)
    contributions = []
    for signal, signal_taps in zip(window.signals.T, taps.T, strict=True):
        contributions.append(np.convolve(signal, signal_taps, "valid"))
    departures = np.sum(contributions, axis=0)
    departures = abs(departures[~np.isnan(departures)] - np.nanmean(departures))
    above_usual = STEP_OVER_USUAL_DEPARTURE * np.quantile(departures, 0.9)
    above_surprise = STEP_OVER_SURPRISE / np.sqrt(len(departures))
    return bool(departures.max() > max(above_usual, above_surprise))
