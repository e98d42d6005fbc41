"""Finding the values in a log that are no measurements, so that they do not spoil a fit.

There are two kinds:

- A *glitch* is a value that is far out, for a few samples at most. `_outliers` finds suspects from
  the signal alone, by Hampel's filter. A fast move of the plant looks the same, so if there is a
  model, `_confirmed_glitches` keeps only those that the model does not predict. A *sentinel*, such
  as -9999, is so far out that it is a glitch whatever the model says. An input may jump at will, so
  only its sentinels count.
- A *frozen* reading comes from a sensor that is stuck, or from a historian that held or
  interpolated it. `_frozen_readings` looks for stretches that are flatter or straighter than the
  signal's noise would leave them. It allows for a coarse quantiser, which rests for long by nature.

A fit gets NaN in place of both kinds. A detector in use gets the log as it is, since it should
alarm on a glitch, and there is only a warning of frozen readings.
"""

from typing import NamedTuple

import numpy as np
import scipy.ndimage

from reachsec.base.types import EPS, Array, Labels
from reachsec.errors import ModelError, warn
from reachsec.logs.filtering import Filter
from reachsec.logs.gaps import Record
from reachsec.logs.patterns import true_stretches
from reachsec.logs.reading import Log


def require_readings(log: Log, needed: int, purpose: str) -> None:
    """Refuse a log in which a sensor has fewer readings than are `needed`, or never varies.

    `purpose` names what they are needed for in the message, such as "a diagnosis".
    """
    for label, y in zip(log.sensors, log.readings.T, strict=True):
        count = np.count_nonzero(~np.isnan(y))
        if count < needed:
            raise ModelError(f"log has {count} samples of {label!r}, but {purpose} takes {needed}")
        if np.nanmin(y) == np.nanmax(y):
            raise ModelError(f"log: the reading {label!r} never varies, so it shows no noise")


def screen_log(log: Log, model: Filter | None) -> Log:
    """Return the log with NaN for its glitches and its frozen readings, ready for a fit.

    With a `model`, which must be in the log's units, a warning says which rows were left out.
    Without one, every suspect is left out and nothing is said. That serves to fit a first model,
    with which the log is then screened again.
    """
    is_frozen = np.column_stack([_frozen_readings(y) for y in log.readings.T])
    is_bad_input = np.zeros(log.inputs.shape, dtype=bool)
    for column, u in enumerate(log.inputs.T):
        is_bad_input[:, column] = _outliers(u).is_sentinel
    cleaned = log._replace(
        inputs=np.where(is_bad_input, np.nan, log.inputs),
        readings=np.where(is_frozen, np.nan, log.readings),
    )

    outliers = _outliers_of_each(cleaned.readings)
    if model is None:
        is_glitch = outliers.is_suspect
    else:
        is_glitch = _confirmed_glitches(cleaned, model, outliers)
        _warn_of_frozen(log, is_frozen, "The fit leaves those out")
        _warn_of_glitches(log, np.hstack([is_bad_input, is_glitch]))
    return cleaned._replace(readings=np.where(is_glitch, np.nan, cleaned.readings))


def without_glitches(log: Log) -> Log:
    """Return the log with NaN for each suspect reading and each sentinel input, and warn of them.

    This is the screen for a fit that will never have a `Filter` to confirm the suspects.
    """
    input_flags = [_outliers(u).is_sentinel for u in log.inputs.T]
    reading_flags = [_outliers(y).is_suspect for y in log.readings.T]
    is_glitch = np.column_stack(input_flags + reading_flags)
    _warn_of_glitches(log, is_glitch)
    values = np.where(is_glitch, np.nan, np.hstack([log.inputs, log.readings]))
    inputs, readings = np.hsplit(values, [log.inputs.shape[1]])
    return log._replace(inputs=inputs, readings=readings)


def warn_if_frozen(log: Log) -> None:
    """Warn of a sensor that is stuck, held or interpolated, in a log that is used as it is."""
    is_frozen = np.zeros(log.readings.shape, dtype=bool, order="F")
    for column, y in enumerate(log.readings.T):
        if _may_be_frozen(y):
            is_frozen[:, column] = _frozen_readings(y)
    _warn_of_frozen(log, is_frozen, "Use the raw readings, with NaN for those that are missing")


def _warn_of_frozen(log: Log, is_frozen: Array, remedy: str) -> None:
    warn_of_rows(log, log.sensors, is_frozen, "is stuck, held or interpolated", remedy)


def _warn_of_glitches(log: Log, is_glitch: Array) -> None:
    warn_of_rows(log, log.labels, is_glitch, "has glitches", "The fit leaves those out")


# A warning lists this many stretches of rows at most.
STRETCHES_IN_A_MESSAGE = 8


def warn_of_rows(log: Log, labels: Labels, flags: Array, fault: str, remedy: str) -> None:
    """Warn of each signal with `flags`, as (rows, labels), naming the rows of the user's table."""
    for label, is_faulty in zip(labels, flags.T, strict=True):
        if not is_faulty.any():
            continue
        stretches = true_stretches(is_faulty)
        places = []
        for start, stop in stretches[:STRETCHES_IN_A_MESSAGE]:
            first, last = sorted(log.rows[[start, stop - 1]])  # the newest row may come first
            places.append(f"{first}" if first == last else f"{first} to {last}")
        if len(stretches) > STRETCHES_IN_A_MESSAGE:
            places.append("...")
        warn(
            f"log: {label!r} {fault} in {is_faulty.sum()} of {len(is_faulty)} rows: "
            f"{', '.join(places)}. {remedy}"
        )


def _robust_deviation(values: Array) -> float:
    """Return a standard deviation about zero that a few wild values do not move.

    Nine in ten Gaussian values are within 1.645 deviations. A coarse quantiser may make that many
    values zero, and the smallest of the others then stands in, or infinity if there is none.
    """
    deviation = np.quantile(abs(values), 0.9) / 1.645
    if deviation == 0:
        deviation = abs(values[values != 0]).min(initial=np.inf)
    return float(deviation)


class _Outliers(NamedTuple):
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


def _outliers(signal: Array) -> _Outliers:
    """Return the outliers of one signal, as (rows,), by its distance from its running median."""
    is_known = ~np.isnan(signal)
    is_suspect = np.zeros(len(signal), dtype=bool)
    is_sentinel = np.zeros(len(signal), dtype=bool)
    y = signal[is_known]
    if len(y) <= TOO_FEW_TO_SCREEN:
        return _Outliers(is_suspect, is_sentinel)

    # The longest glitch fills less than half of this window, and so cannot be its median.
    medians = scipy.ndimage.median_filter(y, 2 * LONGEST_GLITCH + 1, mode="mirror")
    # The difference of two readings has √2 times the deviation of their noise.
    largest_distance = GLITCH_DEVIATIONS * _robust_deviation(np.diff(y)) / np.sqrt(2)
    is_suspect[is_known] = abs(y - medians) > largest_distance

    low, high = np.quantile(y, [0.02, 0.98])
    if high > low:
        is_sentinel[is_known] = abs(y - np.clip(y, low, high)) > SENTINEL_WIDTHS * (high - low)
        is_sentinel &= is_suspect
    return _Outliers(is_suspect, is_sentinel)


def _outliers_of_each(readings: Array) -> _Outliers:
    """Return the outliers of all sensors, as (rows, m)."""
    is_suspect = np.empty(readings.shape, dtype=bool, order="F")
    is_sentinel = np.empty(readings.shape, dtype=bool, order="F")
    for column, y in enumerate(readings.T):
        is_suspect[:, column], is_sentinel[:, column] = _outliers(y)
    return _Outliers(is_suspect, is_sentinel)


# Each round filters the whole log, so the search for glitches ends after this many.
MOST_ROUNDS = 12


def _confirmed_glitches(log: Log, model: Filter, outliers: _Outliers) -> Array:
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
        deviation = max(_robust_deviation(known_errors - centre), rounding_deviation)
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


def _may_be_frozen(signal: Array) -> bool:
    """Return whether a quick look finds a straight stretch, which spares most logs the full search.

    It probes three consecutive rows at regular places, about 2000 times but at least once in 51
    rows. A long frozen stretch makes the second difference vanish at two probes in succession.
    """
    stride = 1 + min(len(signal) // 2000, 50)
    probe_count = (len(signal) - 2) // stride
    before = signal[0::stride][:probe_count]
    middle = signal[1::stride][:probe_count]
    after = signal[2::stride][:probe_count]
    is_straight = abs(before - 2 * middle + after) <= 1e-12 * abs(middle)
    return bool((is_straight[1:] & is_straight[:-1]).any())


# A signal is noisy if it reverses its direction at least this many times.
FEWEST_REVERSALS = 10
# Its reversals must also be at least this share of its moves, divided by `LONGEST_GLITCH`.
REVERSAL_SHARE = 0.02
# The quantiser's step is this quantile of the sizes of the moves, so a few odd ones do not count.
QUANTUM_QUANTILE = 0.002


def _frozen_readings(signal: Array) -> Array:
    """Return which readings of a sensor, as (rows,), are stuck, held or interpolated.

    A *step* is the difference between two successive readings, and a *move* is a step that is more
    than rounding. The first reading of a frozen stretch is a real one, and is not flagged.
    """
    is_frozen = np.zeros(len(signal), dtype=bool)
    known_rows = np.flatnonzero(~np.isnan(signal))
    y = signal[known_rows]
    steps = np.diff(y)
    move_indices = np.flatnonzero(abs(steps) > 8 * EPS * abs(y[1:]))
    moves = steps[move_indices]

    is_reversal = moves[1:] * moves[:-1] < 0
    if is_reversal.sum() < max(FEWEST_REVERSALS, REVERSAL_SHARE * len(moves) / LONGEST_GLITCH):
        return is_frozen  # a signal without noise may well rest

    quantum = float(np.quantile(abs(moves), QUANTUM_QUANTILE, method="lower"))
    if _is_coarsely_quantised(moves, move_indices, is_reversal, quantum):
        stretches = _stuck_stretches(steps, moves, quantum)
    else:
        stretches = _held_stretches(steps, quantum) + _interpolated_stretches(steps, quantum)
    for start, stop in stretches:
        is_frozen[known_rows[start + 1 : stop + 1]] = True
    return is_frozen


# A quantiser is coarse beside the noise if more than this share of the moves are dither.
DITHER_SHARE = 0.1


def _is_coarsely_quantised(
    moves: Array, move_indices: Array, is_reversal: Array, quantum: float
) -> bool:
    """Return whether a signal often dithers: it moves by one quantum, and soon moves back."""
    is_one_quantum = abs(moves) < 1.5 * quantum
    is_soon = np.diff(move_indices) <= LONGEST_GLITCH
    is_dither = is_reversal & is_one_quantum[1:] & is_one_quantum[:-1] & is_soon
    return bool(np.mean(is_dither) > DITHER_SHARE)


# A coarse quantiser that rests for up to this many steps is never taken to be stuck.
LONGEST_INNOCENT_REST = 50


def _stuck_stretches(steps: Array, moves: Array, quantum: float) -> list[tuple[int, int]]:
    """Return the start and stop of the steps in which a coarsely quantised sensor is stuck.

    A coarse quantiser rests for long, but it then moves on by one quantum. So a long rest counts
    only if it begins or ends with a jump.
    """
    rests = true_stretches(steps == 0)
    starts, stops = rests.T
    long_rests = rests[stops - starts > LONGEST_INNOCENT_REST]
    if not long_rests.size:
        return []

    largest_usual_step = GLITCH_DEVIATIONS * max(quantum, _robust_deviation(moves))
    stuck = []
    for start, stop in long_rests:
        step_before = steps[max(start - 1, 0)]
        step_after = steps[min(stop, len(steps) - 1)]
        if max(abs(step_before), abs(step_after)) > largest_usual_step:
            stuck.append((start, stop))
    return stuck


def _held_stretches(steps: Array, quantum: float) -> list[tuple[int, int]]:
    """Return the start and stop of the steps in which a reading repeats for improbably long."""
    return _improbable_stretches(steps == 0, abs(steps), quantum / 2, len(steps) + 1)


def _interpolated_stretches(steps: Array, quantum: float) -> list[tuple[int, int]]:
    """Return the start and stop of the second differences that vanish for improbably long."""
    bends = abs(np.diff(steps))
    tolerance = 2.5 * quantum  # rounding a straight line bends it by up to two quanta
    stretches = _improbable_stretches(bends <= tolerance, bends, tolerance, len(steps) + 1)
    # A level line is left to the test for held readings.
    return [(start, stop) for start, stop in stretches if steps[start : stop + 1].any()]


# A flat stretch is suspect if chance would give one as long in fewer than this share of logs.
FROZEN_SIGNIFICANCE = 1e-3


def _improbable_stretches(
    is_flat: Array, differences: Array, tolerance: float, reading_count: int
) -> list[tuple[int, int]]:
    """Return the start and stop of each flat stretch that is too long to come by chance.

    `differences` are the sizes of a signal's first or second differences, and those that are flat
    are within `tolerance`. The chance of that is judged from the usual size of the others.
    """
    if is_flat.all():
        return []
    chance_of_flat = min(0.9, 2 * tolerance / np.median(differences[~is_flat]))
    starts, stops = true_stretches(is_flat).T
    expected_counts = reading_count * chance_of_flat ** (stops - starts)
    is_improbable = expected_counts < FROZEN_SIGNIFICANCE
    return list(zip(starts[is_improbable], stops[is_improbable], strict=True))
