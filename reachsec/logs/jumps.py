"""Finding the lasting jumps of a reading that the inputs do not explain.

Separate runs that were joined into one table show as such jumps. A *jump* is a step that is far
larger than the noise and than the steps beside it, and that is not soon undone, as a glitch is.

A fast plant jumps, too, when an input steps. But it then does so each time, and after the same
delay. That needs no model.
"""

from collections.abc import Callable

import numpy as np

from reachsec.base.types import Array
from reachsec.logs.filtering import Filter
from reachsec.logs.gaps import record_of
from reachsec.logs.glitches import GLITCH_DEVIATIONS, LONGEST_GLITCH, TOO_FEW_TO_SCREEN
from reachsec.logs.reading import Log
from reachsec.logs.rough_predictor import (
    LONGEST_DELAY,
    bridged_readings,
    likeliest_delays,
    mostly_rests,
)
from reachsec.logs.steps import Steps, robust_deviation


def sudden_jumps(log: Log, model: Filter | None) -> Array:
    """Return which readings, as (rows, m), are the first after an unexplained jump.

    A controller answers a jump in the same row, which looks like a direct term. The `model`, if
    there is one, only says which sensors have such a term.
    """

    def rows_of_sensor(log: Log, column: int) -> Array:
        steps = Steps.of(log.readings[:, column], log)
        jumps, smallest_jump = _lasting_steps(steps)
        if jumps.size:
            lengths = steps.lengths()[jumps]
            jumps = jumps[(lengths <= LONGEST_PLAIN_STEP) & _is_sudden(steps, jumps, lengths)]
        if jumps.size and log.inputs.size:
            may_be_direct = model is None or bool(model.D[column].any())
            answers = _Answers(log, column, steps.rows[jumps], steps.sizes[jumps])
            jumps = jumps[~answers.explained_jumps(smallest_jump, may_be_direct)]
        return steps.rows[jumps]

    return _first_sightings(log, rows_of_sensor)


def jumps_across_gaps(log: Log) -> Array:
    """Return which readings, as (rows, m), come out of a gap further than the plant could go.

    The readings beside a gap are often junk, so the log should be without its glitches.
    """

    def rows_of_sensor(log: Log, column: int) -> Array:
        steps = Steps.of(log.readings[:, column], log)
        if len(steps.values) <= TOO_FEW_TO_SCREEN or np.ptp(steps.samples) < len(steps.samples):
            return steps.rows[:0]
        jumps, _ = _lasting_steps(steps)
        jumps = jumps[steps.lengths()[jumps] > LONGEST_PLAIN_STEP]
        return steps.rows[[jump for jump in jumps if _leaps_across_gap(log, steps, jump)]]

    return _first_sightings(log, rows_of_sensor)


def _first_sightings(log: Log, rows_of_sensor: Callable[[Log, int], Array]) -> Array:
    """Return flags, as (rows, m), for the jumps that a function finds in each sensor.

    Each jump is flagged only once, in the sensor with the most readings among those that show it.
    """
    is_jump = np.zeros(log.readings.shape, dtype=bool)
    for column in np.argsort(np.isnan(log.readings).sum(axis=0), kind="stable"):
        rows = rows_of_sensor(log, column)
        if rows.size:
            is_jump[rows, column] = True
            log = with_joins_at(log, is_jump)
    return is_jump


def with_joins_at(log: Log, is_jump: Array) -> Log:
    """Return the log with a separate run from each row that has a jump, as (rows, m)."""
    if not is_jump.any():
        return log
    rows = np.flatnonzero(is_jump.any(axis=1)).tolist()
    return log._replace(joins=tuple(sorted({*log.joins, *rows})))


# A step that takes more usual intervals than this spans a gap, in which the plant may have moved.
LONGEST_PLAIN_STEP = 3


def _lasting_steps(steps: Steps) -> tuple[Array, float]:
    """Return the indices of the steps that stand out and last, and how large such a step is."""
    if len(steps.values) <= TOO_FEW_TO_SCREEN:
        return steps.rows[:0], np.inf
    # A slope is no noise, so that is judged by the bends, which have √3 times the steps' deviation.
    noise = robust_deviation(np.diff(steps.sizes)) / np.sqrt(3)
    smallest_jump = GLITCH_DEVIATIONS * noise
    jumps = np.flatnonzero(abs(steps.sizes) > smallest_jump)
    if jumps.size:
        smallest_jump = max(smallest_jump, GLITCH_DEVIATIONS * _coarse_step(steps))
        jumps = jumps[_is_lasting(steps, jumps, smallest_jump)]
    return jumps, smallest_jump


def _coarse_step(steps: Steps) -> float:
    """Return the step of a coarse quantiser, or 0 if a sensor moves more often than not."""
    moves = abs(steps.moves())
    return float(np.quantile(moves, 0.1)) if len(moves) < len(steps.values) / 2 else 0.0


# A jump lasts if at least this share of it stays for longer than a glitch does.
LASTING_SHARE = 0.125


def _is_lasting(steps: Steps, jumps: Array, smallest_jump: float) -> Array:
    """Return which steps neither begin nor end a glitch, and have room on both sides to show it."""
    sizes = steps.sizes[jumps]
    needed = np.maximum(smallest_jump / 2, LASTING_SHARE * abs(sizes))
    is_lasting: Array = abs(sizes) > smallest_jump
    for direction in 1, -1:
        nearby_steps = steps.at(jumps[:, None] + direction * np.arange(LONGEST_GLITCH + 1))
        distances = np.sign(sizes)[:, None] * np.cumsum(nearby_steps, axis=1)
        stays = distances.min(axis=1) > needed
        if direction == 1:
            stays |= _fades_slowly(steps, jumps, smallest_jump / GLITCH_DEVIATIONS)
        is_lasting &= stays
    return is_lasting


def _fades_slowly(steps: Steps, jumps: Array, noise: float) -> Array:
    """Return which jumps are undone bit by bit, for longer than a glitch, as a cold start is."""
    later_steps = steps.at(jumps[:, None] + np.arange(1, LONGEST_GLITCH + 2))
    returns = -np.sign(steps.sizes[jumps, None]) * later_steps
    return (returns.min(axis=1) > noise) & (returns.max(axis=1) < abs(steps.sizes[jumps]) / 2)


# A jump is at least this many times the steps beside it. Otherwise it is part of a steep slope.
SUDDENNESS = 3.0


def _is_sudden(steps: Steps, jumps: Array, lengths: Array) -> Array:
    """Return which steps, of some `lengths`, stand out from their neighbours that go their way."""
    sizes = steps.sizes[jumps]
    neighbours = np.sign(sizes)[:, None] * steps.at(jumps[:, None] + np.array([-2, -1, 1, 2]))
    return abs(sizes) / lengths > SUDDENNESS * neighbours.max(axis=1)


# A step answers the inputs if it is at least this share of what they predict,
ANSWER_SHARE = 0.25
# and they account for a jump if they predict this share. That allows for a nonlinear plant.
PREDICTED_SHARE = 0.4
# The inputs explain jumps if at least this share of the jumps that they predict do come.
RELIABLE_SHARE = 0.7


class _Answers:
    """How the steps of one sensor answer those of the inputs.

    The sensor, which is a `column` of the readings, jumps by `sizes` into the `rows` of the log.
    """

    def __init__(self, log: Log, column: int, rows: Array, sizes: Array) -> None:
        record = record_of(log)
        self._record = record
        self._sizes = sizes
        self._samples = np.arange(len(record.inputs))[record.rows][rows]
        run_starts = np.array([run.start for run in record.runs])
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
            if not is_judged.any():
                continue
            predicted = input_steps @ _gains(input_steps[is_judged], self._reading_steps[is_judged])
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
        if not foreseen.size or is_answered.mean() < RELIABLE_SHARE:
            return False

        # An input may jump at each join, too. Its moves within the runs then give it away, but
        # only those above its noise, which may be a meter's.
        is_move = is_judged & (abs(predicted) > 2 * np.quantile(abs(np.diff(predicted)), 0.9))
        is_move[self._samples] = False
        is_move[1:] &= self._is_judged[:-1]  # a step out of a gap is spread over it
        energy = predicted[is_move] @ predicted[is_move]
        answer = self._reading_steps[is_move] @ predicted[is_move]
        return bool(answer + smallest_jump * np.sqrt(energy) >= ANSWER_SHARE * energy)

    def _follows_a_guess(self, delay: int) -> Array:
        """Return which samples come `delay` after a step into or out of a missing input."""
        is_guessed = np.zeros(len(self._is_judged), dtype=bool)
        if self._record.variances is not None:
            is_missing: Array = self._record.variances.any(axis=1)
            for lag in delay, delay + 1:
                is_guessed[lag:] |= is_missing[: len(is_guessed[lag:])]
        return is_guessed


def _gains(input_steps: Array, reading_steps: Array) -> Array:
    """Return the least-squares gains from the inputs' steps to a reading's, in any units."""
    sizes = abs(input_steps).max(axis=0)
    sizes[sizes == 0] = 1
    return np.linalg.lstsq(input_steps / sizes, reading_steps, rcond=None)[0] / sizes


# What a reading does across a gap is judged by at most this many readings before it,
READINGS_BEFORE_A_GAP = 2000
# and it is a jump if it is this many times their whole range.
RANGES_IN_A_LEAP = 2.0


def _leaps_across_gap(log: Log, steps: Steps, jump: int) -> bool:
    """Return whether a reading comes out of a gap further away than the plant could have gone.

    The rows before the gap show how far it goes for a given swing of the inputs.
    """
    run_start = max([0, *(join for join in log.joins if join <= steps.rows[jump])])
    first = max(jump - READINGS_BEFORE_A_GAP, int(np.searchsorted(steps.rows, run_start)))
    gap = steps.samples[jump] - steps.samples[jump - 1]
    if jump - first <= TOO_FEW_TO_SCREEN or steps.samples[jump] - steps.samples[first] < 4 * gap:
        return False
    farthest = RANGES_IN_A_LEAP * _usual_range(steps.values[first:jump])
    if abs(steps.sizes[jump]) <= farthest:
        return False

    last_row = steps.rows[jump - 1]
    recent_rows = slice(max(last_row - LONGEST_DELAY, run_start), steps.rows[jump] + 1)
    for u in log.inputs.T:
        recent_swing = np.fmax.reduce(u[recent_rows]) - np.fmin.reduce(u[recent_rows])
        usual_swing = _usual_range(u[steps.rows[first] : last_row])
        # Inputs that swung further than before may have taken the plant that much further.
        is_within_swing = farthest * recent_swing < abs(steps.sizes[jump]) * usual_swing
        if not (recent_swing == 0 or is_within_swing):
            return False
    return True


def _usual_range(values: Array) -> float:
    """Return the width of the range that holds nine in ten of the values, or 0 if all are NaN."""
    known_values = values[~np.isnan(values)]
    return float(np.ptp(np.quantile(known_values, [0.05, 0.95]))) if known_values.size else 0.0
