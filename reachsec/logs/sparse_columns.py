"""Warning of columns in which NaN may mean "as before" and not "lost".

A historian often stores a signal only when it changes, or when it leaves a deadband, and its export
then has NaN in between. Here NaN means that a value is unknown. An unknown input could explain any
reading, so it blinds a detector and misleads a fit. Only the user knows which is meant, so nothing
is filled in, and a warning says how to do it.
"""

import numpy as np

from reachsec.base.types import Array
from reachsec.errors import warn
from reachsec.logs.patterns import true_stretches
from reachsec.logs.reading import Log

# An input that is missing in more than this share of the rows leaves little of the log to judge.
LARGEST_MISSING_SHARE = 0.4


def warn_if_sparse(log: Log, inputs_may_be_readings: bool = False) -> None:
    """Warn of each input that is mostly missing, even in a stretch, or signal stored on change.

    A reading may well be mostly missing, as that of a slow sensor is. If the log's
    `inputs_may_be_readings`, one whose values come at a steady rate is taken for such a sensor.
    """
    input_count = log.inputs.shape[1]
    for column, signal in enumerate([*log.inputs.T, *log.readings.T]):
        missing_count = np.count_nonzero(np.isnan(signal))
        if not missing_count:
            continue
        is_input = column < input_count and not (inputs_may_be_readings and _is_steady(signal))
        sparse_from = _start_of_sparse_stretch(signal) if is_input else None
        if is_input and missing_count > LARGEST_MISSING_SHARE * len(signal):
            finding = "so those rows can show neither an attack nor the plant's response"
        elif _looks_stored_on_change(signal):
            finding = "and its values always differ, as if those that did not were left out"
        elif sparse_from is not None:
            finding = f"and few in a stretch from {log.row_name(sparse_from)}"
        else:
            continue
        label = log.labels[column]
        warn(
            f"log: {label!r} has no value in {missing_count} of {len(signal)} rows, {finding}. If "
            "it is stored only when it changes, fill it forward, as with pandas' ffill() on the "
            "rows in order of time; NaN stands for a value that is unknown"
        )


# A signal comes at a steady rate if it has this many values, and all but a share of its waits are
# the usual one.
FEWEST_STEADY_VALUES = 10
UNUSUAL_WAIT_SHARE = 0.2


def _is_steady(signal: Array) -> bool:
    known_rows = np.flatnonzero(~np.isnan(signal))
    if len(known_rows) < FEWEST_STEADY_VALUES:
        return False
    waits = np.diff(known_rows)
    return bool(np.mean(waits != np.median(waits)) <= UNUSUAL_WAIT_SHARE)


# A stretch is sparse if this many values in a row are each followed by two missing ones or more.
# If values are lost at random, at the largest share above, one row in 1e8 starts such a stretch.
SPARSE_VALUES = 10


def _start_of_sparse_stretch(signal: Array) -> int | None:
    """Return the first row of a signal's first sparse stretch, or None if it has none."""
    known_rows = np.flatnonzero(~np.isnan(signal))
    for start, stop in true_stretches(np.diff(known_rows) > 2):
        if stop - start >= SPARSE_VALUES:
            return int(known_rows[start])
    return None


# A move is small if it is below this share of the median one. Of Gaussian moves, 13% are.
SMALL_MOVE = 0.25
# A signal lacks small moves if they are fewer than this share.
SMALL_MOVE_SHARE = 0.01
# Among this many Gaussian moves, chance leaves out the small ones in one log of 5000.
FEWEST_MOVES = 60
# The waits between values are uneven if this many are longer than the median one.
FEWEST_LONG_WAITS = 10
# A smooth signal moves about twice as far, or more, in a wait that a lost value has made longer.
SMOOTH_GROWTH = 1.5


def _looks_stored_on_change(signal: Array) -> bool:
    """Return whether a signal's values come at uneven times, and never near the one before.

    A smooth signal without noise may lack small moves too. But if some of its values are lost, it
    moves further across those, whereas one that is stored on change waits until it has moved.
    """
    known_rows = np.flatnonzero(~np.isnan(signal))
    moves = abs(np.diff(signal[known_rows]))
    if len(moves) < FEWEST_MOVES:
        return False
    if np.mean(moves <= SMALL_MOVE * np.median(moves)) >= SMALL_MOVE_SHARE:
        return False
    waits = np.diff(known_rows)
    is_long_wait = waits > np.median(waits)
    if np.count_nonzero(is_long_wait) < FEWEST_LONG_WAITS:
        return False
    return bool(moves[is_long_wait].mean() < SMOOTH_GROWTH * moves[~is_long_wait].mean())
