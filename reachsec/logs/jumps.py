"""Finding the lasting jumps of a reading that the inputs do not explain.

Separate runs that were joined into one table show as such jumps. A *jump* is a step that is far
larger than the noise and than the steps beside it, and that is not soon undone, as a glitch is.

A fast plant jumps, too, when an input steps. But it then does so each time, and after the same
delay. That needs no model.
"""

from collections.abc import Callable

import numpy as np

from reachsec.base.types import Array
from reachsec.logs.dead_times import LONGEST_DELAY
from reachsec.logs.filtering import Filter
from reachsec.logs.glitches import GLITCH_DEVIATIONS, LONGEST_GLITCH, TOO_FEW_TO_SCREEN
from reachsec.logs.reading import Log
from reachsec.logs.step_answers import LONGEST_PLAIN_STEP, SUDDENNESS, StepAnswers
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
            answers = StepAnswers(log, column, steps.rows[jumps], steps.sizes[jumps])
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
    moves = abs(steps.moves)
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
        onward_steps = np.sign(sizes)[:, None] * nearby_steps
        # A slope that goes the jump's way would make a spike on it seem to stay.
        slopes = np.maximum(np.median(onward_steps[:, 1:], axis=1, keepdims=True), 0)
        distances = np.cumsum(onward_steps - slopes, axis=1)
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


def _is_sudden(steps: Steps, jumps: Array, lengths: Array) -> Array:
    """Return which steps, of some `lengths`, stand out from their neighbours that go their way."""
    sizes = steps.sizes[jumps]
    neighbours = np.sign(sizes)[:, None] * steps.at(jumps[:, None] + np.array([-2, -1, 1, 2]))
    return abs(sizes) / lengths > SUDDENNESS * neighbours.max(axis=1)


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
