"""Finding glitches: readings that are far out, for a few samples at most.

`outliers_of` finds suspects from the signal alone, by Hampel's filter. A fast move of the plant
looks the same, so if there is a model, `confirmed_glitches` keeps only those that the model does
not predict. A *sentinel*, such as -9999, is so far out that it is a glitch whatever the model says.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from reachsec.base.types import Array
from reachsec.logs.filtering import Filter
from reachsec.logs.gaps import Record
from reachsec.logs.patterns import true_stretches
from reachsec.logs.reading import Log
from reachsec.logs.steps import Steps, robust_deviation


class Outliers(NamedTuple):
    """Which values stand out from their neighbours, and which of those suspects are sentinels."""

    is_suspect: Array
    is_sentinel: Array


# A glitch is at least this many robust standard deviations out.
GLITCH_DEVIATIONS = 8.0
# It lasts for at most this many readings. What lasts longer is a change in the plant.
LONGEST_GLITCH = 5
# A signal needs more values than this to show what is usual for it.
TOO_FEW_TO_SCREEN = 4 * LONGEST_GLITCH
# A sentinel lies outside the signal's usual range by this many times the width of that range.
SENTINEL_WIDTHS = 30.0


def outliers_of(signal: Array, log: Log) -> Outliers:
    """Return the outliers of one signal of a log, as (rows,), by its running median."""
    is_suspect = np.zeros(len(signal), dtype=bool)
    steps = Steps.of(signal, log)
    if len(steps.values) <= TOO_FEW_TO_SCREEN:
        return Outliers(is_suspect, is_suspect.copy())

    # The difference of two readings has √2 times the deviation of their noise.
    largest_distance = GLITCH_DEVIATIONS * robust_deviation(steps.sizes) / np.sqrt(2)
    for start, stop in itertools.pairwise(steps.run_edges()):
        is_far = _far_from_median(steps.values[start:stop], largest_distance)
        is_suspect[steps.rows[start:stop]] = is_far
    if not is_suspect.any():
        return Outliers(is_suspect, is_suspect.copy())
    return Outliers(is_suspect, is_suspect & is_sentinel_among(signal, steps.values))


def is_sentinel_among(signal: Array, usual_values: Array) -> Array:
    """Return which values of a signal are absurdly far from the range of some `usual_values`."""
    low, high = np.quantile(usual_values, [0.02, 0.98])
    distances = abs(signal - np.clip(signal, low, high))
    return (distances > SENTINEL_WIDTHS * (high - low)) & (high > low)


def _far_from_median(y: Array, largest_distance: float) -> Array:
    """Return which values of one run are further than some distance from their running median."""
    # The longest glitch fills less than half of this window, and so cannot be its median.
    medians = scipy.ndimage.median_filter(y, 2 * LONGEST_GLITCH + 1, mode="mirror")
    is_far: Array = abs(y - medians) > largest_distance
    # At either end the median lags behind a steep slope, such as that of a cold start.
    for direction in 1, -1:
        is_far_from_end = is_far[::direction][:LONGEST_GLITCH]
        if is_far_from_end.any() and len(y) > LONGEST_GLITCH + 1:
            is_far_from_end &= ~_leads_smoothly_on(y[::direction], largest_distance)
    return is_far


# Of two successive steps of a transient, the first is at most this many times the second.
STEEPEST_DECAY = 4.0


def _leads_smoothly_on(y: Array, tolerance: float) -> Array:
    """Return from which of its first `LONGEST_GLITCH` values a run goes on without a break."""
    steps = np.diff(y[: LONGEST_GLITCH + 2])
    farthest_steps = STEEPEST_DECAY * steps[1:]
    allowed_steps = np.clip(
        steps[:-1], np.minimum(farthest_steps, 0), np.maximum(farthest_steps, 0)
    )
    is_smooth = abs(steps[:-1] - allowed_steps) <= tolerance / 2
    return np.logical_and.accumulate(is_smooth[::-1])[::-1]


def outlying_readings(log: Log) -> Outliers:
    """Return the outliers of all sensors, as (rows, m)."""
    is_suspect = np.empty(log.readings.shape, dtype=bool, order="F")
    is_sentinel = np.empty(log.readings.shape, dtype=bool, order="F")
    for column, y in enumerate(log.readings.T):
        is_suspect[:, column], is_sentinel[:, column] = outliers_of(y, log)
        if is_suspect[:, column].any():
            is_answer = _answers_to_steps(is_suspect[:, column], log.inputs)
            is_suspect[:, column] &= ~is_answer | is_sentinel[:, column]
    return Outliers(is_suspect, is_sentinel)


# A spike answers an input's step if it begins within this many rows of it,
ANSWER_ROWS = 3
# and if at least this many of the input's steps, and this share of them, have one.
FEWEST_ANSWERS = 3
ANSWERED_SHARE = 0.25


def _answers_to_steps(is_suspect: Array, inputs: Array) -> Array:
    """Return which suspects, as (rows,), are the plant's usual answer to a step of an input.

    A plant that first moves the wrong way makes a spike at each step, which is no glitch.
    """
    is_answer = np.zeros(len(is_suspect), dtype=bool)
    spikes = true_stretches(is_suspect)
    for u in inputs.T:
        step_rows = 1 + np.flatnonzero(abs(np.diff(u)) > 0)
        if not step_rows.size or ANSWER_ROWS * len(step_rows) > ANSWERED_SHARE * len(u):
            continue  # so many steps would come before most spikes by chance
        last_steps = step_rows[np.maximum(np.searchsorted(step_rows, spikes[:, 0], "right") - 1, 0)]
        waits = spikes[:, 0] - last_steps
        answers = spikes[(waits >= 0) & (waits < ANSWER_ROWS)]
        is_usual = len(answers) >= max(FEWEST_ANSWERS, ANSWERED_SHARE * len(step_rows))
        if is_usual and 2 * len(answers) > len(spikes):
            for start, stop in answers:
                is_answer[start:stop] = True
    return is_answer


# Each round filters the whole log, so the search for glitches ends after this many.
MOST_ROUNDS = 12


def confirmed_glitches(log: Log, model: Filter, outliers: Outliers) -> Array:
    """Return which readings are glitches in the light of a model, as (rows, m).

    Those are the sentinels, the suspects that the model does not predict, and the spikes that only
    the model can see. Each round filters the log with the supposed glitches *withheld*, and judges
    every reading against its prediction, until the set stays the same. A reading that was once
    *cleared* is never withheld again, so that the rounds do not go in circles.
    """
    record = model.record(log)
    is_sentinel = np.zeros(record.readings.shape, dtype=bool)
    is_sentinel[record.rows] = outliers.is_sentinel
    is_withheld = np.zeros(record.readings.shape, dtype=bool)
    is_withheld[record.rows] = outliers.is_suspect
    is_cleared = np.zeros(record.readings.shape, dtype=bool)
    quanta = [_smallest_move(Steps.of(y, log)) for y in log.readings.T]

    for _ in range(MOST_ROUNDS):
        is_far = _far_from_prediction(model, record, is_withheld, quanta)
        is_glitch = is_sentinel | (is_far & is_withheld)
        for run in record.runs:
            is_new_spike = _first_of_each_burst(is_far[run] & ~is_withheld[run])
            is_glitch[run] |= is_new_spike & ~is_cleared[run]
            is_cleared[run] |= _lasting_changes(is_glitch[run], record.readings[run])
        is_glitch = is_sentinel | (is_glitch & ~is_cleared)
        if np.array_equal(is_glitch, is_withheld):
            break
        is_cleared |= is_withheld & ~is_glitch & ~is_far
        is_withheld = is_glitch
    return (is_withheld & (is_far | is_sentinel))[record.rows]


def _first_of_each_burst(is_far: Array) -> Array:
    """Return the flags, as (samples, m), without those that closely follow a flagged sample.

    A glitch that the filter has read spoils its next predictions too, so only the first of those
    far readings is known to be at fault.
    """
    window = 2 * LONGEST_GLITCH
    flagged_so_far: Array = np.cumsum(is_far.any(axis=1))
    flagged_in_window = flagged_so_far.copy()
    flagged_in_window[window:] -= flagged_so_far[:-window]
    return is_far & (flagged_in_window == 1)[:, None]


def _lasting_changes(is_glitch: Array, readings: Array) -> Array:
    """Return the stretches that are too long for a glitch and so are real, as (samples, m).

    A few readings after each are included, since the filter has yet to catch up in those.
    """
    is_lasting = np.zeros(is_glitch.shape, dtype=bool)
    for column, y in enumerate(readings.T):
        read_samples = np.flatnonzero(~np.isnan(y))
        for start, stop in true_stretches(is_glitch[read_samples, column]):
            if stop - start > LONGEST_GLITCH:
                is_lasting[read_samples[start : stop + LONGEST_GLITCH], column] = True
    return is_lasting


def _far_from_prediction(
    model: Filter, record: Record, is_withheld: Array, quanta: list[float]
) -> Array:
    """Return which readings, as (samples, m), are far from the filter's prediction.

    The model's noise may be wrong, so the errors are judged by their own median and spread.
    `quanta` holds the smallest move of each sensor.
    """
    standardised = _standardised_errors(model, record, is_withheld)
    is_far = np.zeros(is_withheld.shape, dtype=bool)
    for column, errors in enumerate(standardised.T):
        known_errors = errors[~np.isnan(errors)]
        if known_errors.size <= TOO_FEW_TO_SCREEN:
            continue
        centre = np.median(known_errors)
        # A step of a coarse quantiser is no glitch, however seldom it comes. Rounding to steps of q
        # has the variance q² / 12.
        rounding_deviation = quanta[column] / np.sqrt(12 * model.covariance[column, column])
        deviation = max(robust_deviation(known_errors - centre), rounding_deviation)
        is_far[:, column] = abs(errors - centre) > GLITCH_DEVIATIONS * deviation
    return is_far


def _standardised_errors(model: Filter, record: Record, is_withheld: Array) -> Array:
    """Return each prediction error over its standard deviation, as (samples, m).

    The filter does not read the readings that are withheld, but their errors are returned too.
    """
    outputs = model.outputs_of(record)
    standardised = np.full(is_withheld.shape, np.nan)
    censored = record._replace(readings=np.where(is_withheld, np.nan, record.readings))
    for span, estimates, *_ in model.predictions(censored):
        errors = outputs[span.rows] - estimates @ model.C.T
        standardised[span.rows] = errors / np.sqrt(model.error_variances(span))
    return standardised


def _smallest_move(steps: Steps) -> float:
    """Return a signal's smallest change, or 0 if glitches alone could explain its few changes."""
    moves = abs(steps.moves)
    if len(moves) <= 2 * LONGEST_GLITCH:
        return 0.0
    return float(moves.min())
