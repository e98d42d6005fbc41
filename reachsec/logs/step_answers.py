"""Telling a fast plant's answer to a step of its inputs from a jump that has no such cause.

For each likely delay, the reading's steps are fitted by the inputs' steps. That fit explains a jump
only if it is reliable: the other steps that it predicts must have come as well.
"""

import numpy as np

from reachsec.base.types import Array
from reachsec.logs.gaps import record_of
from reachsec.logs.glitches import LONGEST_GLITCH
from reachsec.logs.reading import Log
from reachsec.logs.rough_predictor import bridged_readings, likeliest_delays, mostly_rests

# A step that takes more usual intervals than this spans a gap, in which the plant may have moved.
LONGEST_PLAIN_STEP = 3
# A jump is at least this many times the steps beside it. Otherwise it is part of a steep slope.
SUDDENNESS = 3.0
# A step answers the inputs if it is at least this share of what they predict,
ANSWER_SHARE = 0.25
# and they account for a jump if they predict this share. That allows for a nonlinear plant.
PREDICTED_SHARE = 0.4
# The inputs explain jumps if at least this share of the jumps that they predict do come.
RELIABLE_SHARE = 0.7


class StepAnswers:
    """How the steps of one sensor answer those of the inputs.

    The sensor, which is a `column` of the readings, jumps by `sizes` into the `rows` of the log.
    """

    def __init__(self, log: Log, column: int, rows: Array, sizes: Array) -> None:
        record = record_of(log)
        self._record = record
        self._sizes = sizes
        self._samples = np.arange(len(record.inputs))[record.rows][rows]
        run_starts = np.array([run.start for run in record.runs])
        self._run_starts = run_starts
        own_runs = np.searchsorted(run_starts, self._samples, side="right") - 1
        self._ages = self._samples - run_starts[own_runs]
        self._is_judged = ~np.isnan(record.readings[:, column])
        self._is_judged[run_starts] = False
        # A slow plant jumps at a pulse of one sample, and does not jump back at its end.
        self._is_judged[self._samples + 1] = False

        # Wild values are not to set the gains. If the inputs explain the jumps, then about as many
        # of their steps are large, and so any that are larger still can be clipped.
        y = bridged_readings(record)[:, column]
        largest_step = SUDDENNESS * abs(sizes).max()
        self._reading_steps = np.diff(y, prepend=y[0]).clip(-largest_step, largest_step)
        self._reading_steps[run_starts] = 0
        input_steps = np.diff(record.inputs, axis=0, prepend=record.inputs[:1])
        input_steps[run_starts] = 0
        rank = 1 + len(sizes) // (2 * input_steps.shape[1])
        large_steps = np.partition(abs(input_steps), -rank, axis=0)[-rank]
        limits = np.where(large_steps > 0, SUDDENNESS * large_steps, np.inf)
        self._input_steps = input_steps.clip(-limits, limits)

    def explained_jumps(self, smallest_jump: float, may_be_direct: bool) -> Array:
        """Return which of the jumps are the sensor's usual answer to the inputs."""
        is_explained = np.zeros(len(self._sizes), dtype=bool)
        # A step of the input that was lost with its row is known only to within a few samples.
        nearby = self._samples[:, None] + np.arange(-LONGEST_PLAIN_STEP, LONGEST_PLAIN_STEP)
        for delay in self._likely_delays(smallest_jump):
            input_steps = self._delayed_steps(delay)
            if delay == 0 and not may_be_direct:
                input_steps *= [mostly_rests(u) for u in self._record.inputs.T]
            is_guessed = self._follows_a_guess(delay)
            is_judged = self._is_judged & ~is_guessed
            # A run may start in mid-move, so that its first step only seems sudden.
            is_judged[np.minimum(self._run_starts + delay + 1, len(is_judged) - 1)] = False
            if delay > 0:
                # In runs of one length, the input's step at each join seems to cause the next jump.
                echoes = self._samples + delay
                is_judged[echoes[echoes < len(is_judged)]] = False
            if not is_judged.any():
                continue
            predicted = input_steps @ _gains(input_steps, self._reading_steps, is_judged)
            if not self._is_reliable(predicted, is_judged, smallest_jump):
                continue
            shares = predicted.take(nearby, mode="clip") / self._sizes[:, None]
            is_explained |= shares.max(axis=1) > PREDICTED_SHARE

            # The cause of a jump may lie in a gap of the inputs, or before the run began.
            has_unknown_cause = is_guessed[self._samples] | (abs(self._ages - delay) <= 1)
            is_plausible = abs(predicted).max() > PREDICTED_SHARE * abs(self._sizes)
            is_explained |= has_unknown_cause & is_plausible
            if is_explained.all():
                break
        return is_explained

    def _likely_delays(self, smallest_jump: float) -> list[int]:
        """Return the delays that are worth a try, by the sensor's small steps and by its bends."""
        small_steps = self._reading_steps.clip(-smallest_jump, smallest_jump)
        bends = np.diff(self._reading_steps, prepend=0)
        delays = {0, 1}
        for u in np.cumsum(self._input_steps, axis=0).T:
            delays.update(likeliest_delays(small_steps, u, 3), likeliest_delays(bends, u, 3))
        return sorted(delays)

    def _delayed_steps(self, delay: int) -> Array:
        """Return the steps that the inputs took `delay` samples before, as (samples, k)."""
        delayed_steps = np.zeros(self._input_steps.shape)
        for run in self._record.runs:
            felt_steps = delayed_steps[run][delay:]
            felt_steps[:] = self._input_steps[run][: len(felt_steps)]
        return delayed_steps

    def _is_reliable(self, predicted: Array, is_judged: Array, smallest_jump: float) -> bool:
        """Return whether the steps that the inputs predict do come, both large and small."""
        visible = np.flatnonzero(is_judged & (abs(predicted) > smallest_jump / 2))
        # Only sudden ones count, as a controller mirrors each slope of the reading.
        before = predicted.take(visible - 1, mode="clip") / predicted[visible]
        after = predicted.take(visible + 1, mode="clip") / predicted[visible]
        foreseen = visible[np.maximum(abs(before), after) < 1 / SUDDENNESS]
        is_answered = self._reading_steps[foreseen] / predicted[foreseen] > ANSWER_SHARE
        if abs(predicted[foreseen]).max(initial=0) < PREDICTED_SHARE * abs(self._sizes).min():
            return False
        if is_answered.mean() < RELIABLE_SHARE:
            return False

        # An input may jump at each join, too. Its moves within the runs then give it away, but
        # only those above its noise, which may be a meter's.
        is_move = is_judged & (abs(predicted) > 2 * np.quantile(abs(np.diff(predicted)), 0.9))
        # Just after a sudden step, the plant's own transient hides its answer to the next ones.
        transients = np.r_[self._samples, foreseen][:, None] + np.arange(2 * LONGEST_GLITCH)
        is_move[transients[transients < len(is_move)]] = False
        is_move[1:] &= self._is_judged[:-1]  # a step out of a gap is spread over it
        energy = predicted[is_move] @ predicted[is_move]
        if np.sqrt(energy) < ANSWER_SHARE * abs(self._sizes).min():
            return True
        answer = self._reading_steps[is_move] @ predicted[is_move]
        return bool(answer + smallest_jump * np.sqrt(energy) >= ANSWER_SHARE * energy)

    def _follows_a_guess(self, delay: int) -> Array:
        """Return which samples come `delay` after a step into or out of a missing input."""
        is_guessed = np.zeros(len(self._is_judged), dtype=bool)
        if self._record.variances is not None:
            is_missing = np.count_nonzero(self._record.variances, axis=1) > 0
            for lag in delay, delay + 1:
                is_guessed[lag:] |= is_missing[: len(is_guessed[lag:])]
        return is_guessed


def _gains(input_steps: Array, reading_steps: Array, is_judged: Array) -> Array:
    """Return the least-squares gains from the inputs' steps to a reading's, in any units.

    Only sudden steps count, and large ones most, since feedback ties the others to the reading.
    """
    sizes = abs(input_steps).max(axis=0)
    sizes[sizes == 0] = 1
    scaled_steps = input_steps / sizes
    weights = abs(scaled_steps).max(axis=1)
    weights *= is_judged & (weights > SUDDENNESS * np.r_[0, weights[:-1]])
    weighted_steps = weights[:, None] * scaled_steps
    return np.linalg.lstsq(weighted_steps, weights * reading_steps, rcond=None)[0] / sizes
