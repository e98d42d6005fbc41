"""Finding glitches: readings that are far out, for a few samples at most."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage

from reachsec.base.types import Array
from reachsec.logs.filtering import Filter
from reachsec.logs.gaps import Record
from reachsec.logs.patterns import true_stretches
from reachsec.logs.reading import Log


def robust_deviation(values: Array) -> float:
    """Return a standard deviation about zero that a few wild values do not move.

    Nine in ten Gaussian values are within 1.645 deviations. A coarse quantiser may make that many
    values zero, and the smallest of the others then stands in, or infinity if there is none.
    """
    deviation = np.quantile(abs(values), 0.9) / 1.645
    if deviation == 0:
        deviation = abs(values[values != 0]).min(initial=np.inf)
    return float(deviation)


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


def outliers_of(signal: Array) -> Outliers:
    """Return the outliers of one signal, as (rows,), by its distance from its running median."""
    is_known = ~np.isnan(signal)
    is_suspect = np.zeros(len(signal), dtype=bool)
    is_sentinel = np.zeros(len(signal), dtype=bool)
    y = signal[is_known]
    if len(y) <= TOO_FEW_TO_SCREEN:
        return Outliers(is_suspect, is_sentinel)

    # The longest glitch fills less than half of this window, and so cannot be its median.
    medians = scipy.ndimage.median_filter(y, 2 * LONGEST_GLITCH + 1, mode="mirror")
    # The difference of two readings has √2 times the deviation of their noise.
    largest_distance = GLITCH_DEVIATIONS * robust_deviation(np.diff(y)) / np.sqrt(2)
    is_suspect[is_known] = abs(y - medians) > largest_distance

    low, high = np.quantile(y, [0.02, 0.98])
    if high > low:
        is_sentinel[is_known] = abs(y - np.clip(y, low, high)) > SENTINEL_WIDTHS * (high - low)
        is_sentinel &= is_suspect
    return Outliers(is_suspect, is_sentinel)


def outliers_of_each(readings: Array) -> Outliers:
    """Return the outliers of all sensors, as (rows, m)."""
    is_suspect = np.empty(readings.shape, dtype=bool, order="F")
    is_sentinel = np.empty(readings.shape, dtype=bool, order="F")
    for column, y in enumerate(readings.T):
        is_suspect[:, column], is_sentinel[:, column] = outliers_of(y)
    return Outliers(is_suspect, is_sentinel)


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

    for _ in range(MOST_ROUNDS):
        is_far = _far_from_prediction(model, record, is_withheld)
        is_new_spike = _first_of_each_burst(is_far & ~is_withheld) & ~is_cleared
        is_glitch = is_sentinel | (is_far & is_withheld) | is_new_spike
        is_cleared |= _lasting_changes(is_glitch, record.readings)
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


def _far_from_prediction(model: Filter, record: Record, is_withheld: Array) -> Array:
    """Return which readings, as (samples, m), are far from the filter's prediction.

    The model's noise may be wrong, so the errors are judged by their own median and spread.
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
        quantum = _smallest_move(record.readings[:, column])
        rounding_deviation = quantum / np.sqrt(12 * model.covariance[column, column])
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


def _smallest_move(signal: Array) -> float:
    """Return a signal's smallest change, or 0 if glitches alone could explain its few changes."""
    moves = abs(np.diff(signal[~np.isnan(signal)]))
    if np.count_nonzero(moves) <= 2 * LONGEST_GLITCH:
        return 0.0
    return moves[moves > 0].min()
