"""The rows in which a plant is still starting up, which say nothing of its levels in service.

A signal's *usual range* is all that it does in the later halves of a log's runs. A run starts
*cold* if a reading begins far outside of that. Its *start-up* lasts until two things have happened:

- The readings have come into their usual ranges to stay.
- A limit alarm's observer, which starts at the operating point, has forgotten that it was wrong.
  Until then, a copy of the model takes the heat that warms a cold plant for an overheating.
"""

import numpy as np

from reachsec.base.types import Array
from reachsec.errors import warn
from reachsec.logs.fixed_gain import FixedGainObserver
from reachsec.logs.gaps import Record
from reachsec.logs.reading import Log
from reachsec.numerics.matrices import orbit

# A run is cold if it begins outside the usual range by this share of that range's width.
COLD_SHARE = 0.25
# A start is forgotten when what is left of it is this share of that width.
FORGOTTEN_SHARE = 0.02
# The observer's error at the start is fitted over this many entries of its response at most.
MOST_ENTRIES = 2_000_000


def start_up_samples(observer: FixedGainObserver, record: Record) -> Array:
    """Return whether each sample of a record is in a start-up, as (samples,)."""
    is_starting = np.zeros(len(record.readings), dtype=bool)
    # A plant that starts at the operating point is not cold, wherever it goes later.
    lowest, highest = _usual_ranges(record.readings, record.runs)
    distances = _distances(record.readings, np.fmin(lowest, 0), np.fmax(highest, 0))
    cold_runs = [run for run in record.runs if any(_first_distances(distances[run]) > COLD_SHARE)]
    if not cold_runs:
        return is_starting

    widths = np.where(highest > lowest, highest - lowest, np.inf)
    predictions = observer._replace(H=observer.C, J=observer.D).signals(record)
    errors = (record.readings - predictions) / widths
    A = observer.F - observer.L @ observer.C
    for run in cold_runs:
        away = _samples_away(distances[run], observer.F)
        remembered = _samples_remembered(errors[run], A, observer.C / widths[:, None])
        is_starting[run][: max(away, remembered)] = True
    return is_starting


def _usual_ranges(values: Array, runs: list[slice]) -> tuple[Array, Array]:
    """Return the least and the most of each signal in the later halves of the runs, or NaN."""
    later = np.vstack([values[(run.start + run.stop) // 2 : run.stop] for run in runs])
    return np.fmin.reduce(later, axis=0), np.fmax.reduce(later, axis=0)


def _distances(values: Array, lowest: Array, highest: Array) -> Array:
    """Return how far each value is outside its range, in widths of that, or NaN if it is lost."""
    widths = np.where(highest > lowest, highest - lowest, np.inf)
    return abs(values - np.clip(values, lowest, highest)) / widths


def _first_distances(distances: Array) -> Array:
    """Return each signal's first distance that is known, or 0 if it has none."""
    first_rows = np.argmin(np.isnan(distances), axis=0)
    return np.nan_to_num(distances[first_rows, np.arange(distances.shape[1])])


def _samples_away(distances: Array, F: Array) -> int:
    """Return for how long a cold run's readings are outside their usual ranges.

    It is no longer than the plant's slowest mode takes to forget its start. A plant that stays away
    for longer is held there, as by another set point, and that is part of its service.
    """
    away = 1 + np.flatnonzero((distances > FORGOTTEN_SHARE).any(axis=1))[-1]
    radius = abs(np.linalg.eigvals(F)).max(initial=0.0)
    if radius >= 1:
        return int(away)
    decay = FORGOTTEN_SHARE / _first_distances(distances).max()
    lifetime = len(F) + np.log(decay) / np.log(max(radius, np.finfo(float).tiny))
    return int(min(away, lifetime))


def _samples_remembered(errors: Array, A: Array, C: Array) -> int:
    """Return for how long the free response C Aᵏ x that fits some errors best stays large."""
    m, n = C.shape
    count = min(len(errors), max(n, MOST_ENTRIES // (m * n)))
    responses = orbit(A.T, C.T, count).reshape(n, -1).T
    norms = np.linalg.norm(responses, axis=0)
    responses = responses / np.where(norms > 0, norms, 1)
    targets = errors[:count].ravel()
    is_known = ~np.isnan(targets)
    start = np.linalg.lstsq(responses[is_known], targets[is_known], rcond=None)[0]
    is_large = (abs(responses @ start) > FORGOTTEN_SHARE).reshape(count, m).any(axis=1)
    return int(np.flatnonzero(is_large).max(initial=-1) + 1)


# Without a model, a signal must begin outside its usual range by this many widths to be named.
# A steady ramp begins one width outside.
DOUBTFUL_WIDTHS = 0.8
# Half way to that range in time, it has at most this share of the distance left. A signal that
# rests at another set point has all of it.
SHARE_LEFT = 0.7
# The later halves of fewer rows than this do not show a usual range.
FEWEST_ROWS = 100


def warn_of_a_far_start(log: Log) -> bool:
    """Warn if one of a log's inputs begins far from where it later stays, and return whether so.

    This is for signals without a model. Nothing then tells a start-up from a drift or a load, so no
    row is left out.
    """
    if len(log.inputs) < FEWEST_ROWS:
        return False
    distances = _distances(log.inputs, *_usual_ranges(log.inputs, log.runs))
    for run in log.runs:
        for label, signal_distances in zip(log.labels, distances[run].T, strict=True):
            if _closes_in(signal_distances[~np.isnan(signal_distances)]):
                warn(
                    f"log changes along its length: from {log.row_name(run.start)}, {label!r} "
                    "begins far from where it later stays. The levels cover those rows too, so the "
                    "false alarm rate may not hold on later rows; if they are a start-up, cut them "
                    "off"
                )
                return True
    return False


def _closes_in(distances: Array) -> bool:
    """Return whether a signal begins far outside its usual range, and heads for it at once."""
    if not distances.size or distances[0] <= DOUBTFUL_WIDTHS:
        return False
    arrival = np.argmax(distances == 0)
    return bool(0 < distances[arrival // 2] < SHARE_LEFT * distances[0])
