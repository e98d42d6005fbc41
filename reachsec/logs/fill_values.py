"""Finding the fill values, such as 0 or -9999, that a historian stores in place of bad data.

The value itself tells nothing, since a log may have been centred and scaled. What tells is that the
signal jumps to it, stays exactly there, and jumps back. A real reading hardly does that, so
`filled_readings` needs no more. A real input often does, as in a shutdown or a pulse test. So for
an input such stretches are only suspects, and `unfelt_inputs` judges whether the plant felt them.
"""

import functools

import numpy as np

from reachsec.base.types import Array
from reachsec.logs.dead_times import LONGEST_DELAY
from reachsec.logs.filtering import Filter
from reachsec.logs.glitches import (
    GLITCH_DEVIATIONS,
    LONGEST_GLITCH,
    TOO_FEW_TO_SCREEN,
    is_sentinel_among,
)
from reachsec.logs.input_trial import Finding, InputTrial
from reachsec.logs.patterns import stretches_in_runs
from reachsec.logs.reading import Log
from reachsec.logs.steps import PROMPT_ROWS, Steps, robust_deviation


def filled_readings(log: Log) -> Array:
    """Return which readings, as (rows, m), hold a fill value for longer than a glitch lasts."""
    is_filled = np.zeros(log.readings.shape, dtype=bool, order="F")
    for column, y in enumerate(log.readings.T):
        steps = Steps.of(y, log)
        for start, stop in _filled_stretches(log, steps):
            is_filled[steps.rows[start:stop], column] = True
    return is_filled


# A fill value is entered and left by at least this many times the steps beside those.
SUDDENNESS = 4.0
# A value stands apart if it is this share of the range of all others away from the nearest.
APART_SHARE = 0.25


def _filled_stretches(log: Log, steps: Steps) -> Array:
    """Return the start and the stop of each stretch in which one sensor holds a fill value."""
    edges = steps.level_edges()
    stretches = np.column_stack([edges[:-1], edges[1:]])[np.diff(edges) > LONGEST_GLITCH]
    if not stretches.size or len(steps.moves) <= TOO_FEW_TO_SCREEN:
        return stretches[:0]

    jumps = abs(steps.sizes[stretches])
    outer_steps = abs(steps.at(stretches + np.array([-1, 1])))
    is_sudden = ~(jumps < SUDDENNESS * outer_steps)
    is_huge = jumps > GLITCH_DEVIATIONS * robust_deviation(steps.moves)
    is_filled = (is_sudden & is_huge).all(axis=1)

    # A value that stands apart from all others needs less, such as one jump at the end of a run.
    levels = steps.values[stretches[:, 0]]
    is_leap = is_sudden & ~(jumps < GLITCH_DEVIATIONS * abs(steps.moves).min())
    for level in steps.values.min(), steps.values.max():
        may_be_filled = (levels == level) & is_leap.all(axis=1) & ~np.isnan(jumps).all(axis=1)
        if (
            may_be_filled.any()
            and APART_SHARE < _distance_from_others(steps.values, level) < np.inf
        ):
            is_filled |= may_be_filled

    filled = stretches[is_filled]
    if np.mean(steps.sizes == 0) - np.diff(filled).sum() / len(steps.values) < QUIET_SHARE:
        return filled
    # The quiet sensor of a fast plant does all that when an input steps there and back.
    return filled[[not _mirrors_an_input(log, steps, start, stop) for start, stop in filled]]


# A sensor is quiet if at least this share of its other readings repeat the one before.
QUIET_SHARE = 0.2


def _mirrors_an_input(log: Log, steps: Steps, start: int, stop: int) -> bool:
    """Return whether an input stepped, stayed and stepped again some time before a stretch did.

    If it did so in the very same rows, the historian lost both signals.
    """
    first_row = steps.rows[start]
    next_row = steps.rows[stop - 1] + 1
    has_entry, has_exit = ~np.isnan(steps.sizes[[start, stop]])
    delays = np.arange(LONGEST_DELAY)
    is_mirrored = False
    for u in log.inputs.T:
        travel = np.nancumsum(abs(np.diff(u, prepend=u[0])))
        # A plant that takes a row or two to settle starts its rest that much later.
        before_entry, after_entry, before_exit, after_exit = (
            travel.take(row - delays, mode="clip")
            for row in (first_row - PROMPT_ROWS, first_row, next_row - 1, next_row)
        )
        smallest_step = SUDDENNESS * (before_exit - after_entry)
        is_match = np.ones(len(delays), dtype=bool)
        if has_entry:
            is_match &= after_entry - before_entry > smallest_step
        if has_exit:
            is_match &= after_exit - before_exit > smallest_step
        if is_match[0]:
            return False
        is_mirrored |= bool(is_match[1:].any())
    return is_mirrored


def _distance_from_others(values: Array, level: float) -> float:
    """Return how far a level is from the nearest other value, as a share of their usual range."""
    others = values[values != level]
    width = np.ptp(np.quantile(others, [0.02, 0.98]))
    return float(abs(others - level).min() / width) if width > 0 else np.inf


def unfelt_inputs(log: Log, is_filled_reading: Array, model: Filter | None) -> Array:
    """Return which inputs, as (rows, k), hold values that the plant never felt.

    The log's readings must be without the fill values, which `is_filled_reading` marks. Each round
    tries the strangest value of each input that has not yet been tried. The `model` is in the log's
    units. Without one, an ARX model is fitted to the other rows.
    """
    is_unfelt = np.zeros(log.inputs.shape, dtype=bool, order="F")
    is_tried = np.zeros(log.inputs.shape, dtype=bool, order="F")
    columns = list(range(log.inputs.shape[1]))
    for _ in range(MOST_TRIED_VALUES):
        is_suspect = np.zeros(log.inputs.shape, dtype=bool, order="F")
        for column in columns:
            is_suspect[:, column] = _next_suspects(log, column, is_tried[:, column])
        columns = np.flatnonzero(is_suspect.any(axis=0)).tolist()
        if not columns:
            break
        is_tried |= is_suspect
        is_unfelt |= _unfelt_suspects(log, is_suspect, is_filled_reading, model)
        log = log._replace(inputs=np.where(is_unfelt, np.nan, log.inputs))
    return is_unfelt


def _unfelt_suspects(
    log: Log, is_suspect: Array, is_filled_reading: Array, model: Filter | None
) -> Array:
    """Return which of some suspect inputs, as (rows, k), the plant never felt."""
    is_unfelt = np.zeros(log.inputs.shape, dtype=bool)
    trial = functools.cache(functools.partial(InputTrial, log, is_suspect))
    is_filled_row = np.asarray(is_filled_reading.any(axis=1))
    filled_stretches = set(map(tuple, stretches_in_runs(is_filled_row, log.runs).tolist()))
    for column, u in enumerate(log.inputs.T):
        if not is_suspect[:, column].any():
            continue
        is_sentinel = is_sentinel_among(u, u[~is_suspect[:, column] & ~np.isnan(u)])
        for start, stop in stretches_in_runs(is_suspect[:, column], log.runs):
            is_absurd = bool(is_sentinel[start:stop].all())
            if (start, stop) in filled_stretches:
                is_unfelt[start:stop, column] = True  # the historian lost these rows altogether
            elif not log.readings.size:
                is_unfelt[start:stop, column] = is_absurd
            elif trial(model).finding(column, start, stop, is_absurd) is Finding.UNFELT:
                # The model may be the one at fault, which a fit to the other rows would show.
                is_felt = trial(None).finding(column, start, stop, is_absurd) is Finding.FELT
                is_unfelt[start:stop, column] = not is_felt
    return is_unfelt


# At most this many values of each input are tried.
MOST_TRIED_VALUES = 4
# A stretch is suspect if the input jumps there and back by this share of its usual range.
JUMP_SHARE = 0.2
# An input must stay this many rows at a value within its range for that to be suspect.
SHORTEST_PLAIN_STRETCH = 3
# A value is an ordinary level of the input if it has more than this share of the rows,
ORDINARY_SHARE = 0.25
# but one that is further from the others than they are from each other may have this share.
LARGEST_FILLED_SHARE = 0.6


def _next_suspects(log: Log, column: int, is_tried: Array) -> Array:
    """Return the rows, as (rows,), in which an input holds its strangest value not yet tried."""
    u = log.inputs[:, column]
    is_suspect = np.zeros(len(u), dtype=bool)
    steps = Steps.of(u, log)
    if len(steps.values) <= TOO_FEW_TO_SCREEN or not steps.moves.size:
        return is_suspect
    is_sentinel = is_sentinel_among(u, steps.values) & ~is_tried
    if is_sentinel.any():
        return is_sentinel

    edges = steps.level_edges()
    lengths = np.diff(edges)
    levels = steps.values[edges[:-1]]
    jumps = np.fmin(abs(steps.sizes[edges[:-1]]), abs(steps.sizes[edges[1:]]))
    low, centre, high = np.quantile(steps.values, [0.05, 0.5, 0.95])
    is_abrupt = (jumps > JUMP_SHARE * (high - low)) & ~is_tried[steps.rows[edges[:-1]]]
    is_long = lengths >= SHORTEST_PLAIN_STRETCH

    extremes = {levels.min(), levels.max()}
    candidates = set(np.unique(levels[is_abrupt & is_long]))
    if len(candidates) > MOST_TRIED_VALUES:
        candidates &= extremes  # a test that steps through many levels
    for level in sorted(candidates | extremes, key=lambda level: (-abs(level - centre), level)):
        is_chosen = is_abrupt & (levels == level)
        if not is_chosen.any():
            continue
        share = lengths[levels == level].sum() / len(steps.values)
        distance = _distance_from_others(steps.values, level)
        if share > (LARGEST_FILLED_SHARE if 1 < distance < np.inf else ORDINARY_SHARE):
            continue
        if level in candidates or distance > APART_SHARE:
            is_suspect[steps.rows] = np.repeat(is_chosen, lengths)
            break
    return is_suspect
