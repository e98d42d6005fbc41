"""How far a plant's readings stray from a copy of its model, which only the inputs drive.

A *miss* is a reading less the copy's output. The log does not say where the copy stands when a run
begins, and a plant that starts cold is no fault of the model. So the start of each run is fitted,
by least squares. But the slow response to a start looks much like an offset that lasts, which a
copy in service cannot fit away. So each sensor gets an offset of its own in that fit, and the
offset then counts as a miss. Where a run is too short to tell the two apart, all of it is a miss.

A model that never settles is the exception. Any level of an integrator is a start as good as any
other, so its copy begins at the first readings.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.signal

from reachsec.base.labels import listing
from reachsec.base.types import Array
from reachsec.errors import ModelError, warn
from reachsec.logs.gaps import Record, record_of
from reachsec.logs.noise_fit import kalman_filter
from reachsec.logs.reading import Log
from reachsec.logs.screening import require_readings, screen_log, warn_of_rows, without_glitches
from reachsec.logs.sparse_columns import warn_if_sparse
from reachsec.numerics.matrices import instability, is_stable, orbit
from reachsec.numerics.realisation import Realisation
from reachsec.numerics.scan import linear_scan

# A run needs this many readings of a sensor, and two more for each state that its start can fit.
FEWEST_READINGS = 20


def largest_misses(model: Realisation, log: Log, has_operating_point: bool) -> Array:
    """Return the largest miss of each sensor over a log, as (m,).

    The log holds deviations, and the model has only the inputs that the log holds. Glitches, stuck
    readings and readings that rest on a poor guess at a missing input are left out.
    """
    readings_needed = FEWEST_READINGS + 2 * len(model.F)
    warn_if_sparse(log)
    require_readings(log, readings_needed, "sizing a margin")
    kalman = kalman_filter(model, np.vstack(model.given_noise))
    log = without_glitches(log) if kalman is None else screen_log(log, kalman)
    record = record_of(log)
    usable_runs = _usable_runs(log, record, readings_needed)
    _require_slow_growth(model, max(run.stop - run.start for run in usable_runs))

    units = np.nanstd(record.readings, axis=0)
    units[units == 0] = 1
    runs = [_misses_of_run(model, record, run, units) for run in usable_runs]
    sizes = np.max([run.sizes for run in runs], axis=0)

    _warn_of_lone_misses(log, record, usable_runs, runs)
    if is_stable(model.F):
        _warn_if_short(log, runs)
    if not has_operating_point:
        _warn_if_absolute(log, sizes, units)
    return sizes


def _usable_runs(log: Log, record: Record, readings_needed: int) -> list[slice]:
    """Return the runs that have enough readings to fit a start, and warn of the others.

    A sensor that has too few in every run is refused.
    """
    is_read = ~np.isnan(record.readings)
    counts = np.array([is_read[run].sum(axis=0) for run in record.runs])
    for label, count in zip(log.sensors, counts.max(axis=0), strict=True):
        if count < readings_needed:
            raise ModelError(
                f"log has at most {count} usable readings of {label!r} in one run, but sizing a "
                f"margin takes {readings_needed}"
            )
    is_usable = counts.max(axis=1) >= readings_needed
    is_left_out = np.repeat(~is_usable, [run.stop - run.start for run in record.runs])
    warn_of_rows(
        log,
        log.sensors,
        (is_read & is_left_out[:, None])[record.rows],
        "is in a run that is too short to show a miss",
        "The margin leaves those out",
    )
    return list(itertools.compress(record.runs, is_usable))


# A mode that grows by more than this factor within a run turns the copy's miss into its own growth.
LARGEST_GROWTH = 10.0


def _require_slow_growth(model: Realisation, sample_count: int) -> None:
    """Refuse a model whose copy runs away within a run, and warn of one whose copy drifts."""
    eigenvalues = np.linalg.eigvals(model.F)
    mode = instability(eigenvalues)
    if mode is None:
        return
    if sample_count * np.log(abs(eigenvalues).max()) > np.log(LARGEST_GROWTH):
        raise ModelError(
            f"the model is unstable, with {mode}, so its simulation runs away from any log, and no "
            "margin on its outputs covers that; give the plant disturbances= for its errors instead"
        )
    warn(
        f"the model never settles, as it has {mode}, so what its simulation misses may grow "
        f"without end. The margin is for {sample_count} samples, as in this log, from a start at "
        "the readings"
    )


class _RunMisses(NamedTuple):
    """What one run shows of each sensor. The first two are (m,).

    Attributes
    ----------
    sizes
        The largest miss, or 0 for a sensor that has no reading.
    is_in_doubt
        Whether the run is too short to tell the sensor's start from a lasting miss.
    misses
        The size of each miss, as (samples, m), with NaN where there is none.
    """

    sizes: Array
    is_in_doubt: Array
    misses: Array


def _misses_of_run(model: Realisation, record: Record, run: slice, units: Array) -> _RunMisses:
    """Return the misses of one run. The fit of its start measures each sensor in its `units`."""
    inputs = record.inputs[run]
    states = linear_scan(model.F, inputs[:-1] @ model.G.T, np.zeros(len(model.F)))
    from_rest = record.readings[run] - states @ model.C.T - inputs @ model.D.T
    misses, is_in_doubt = _less_the_start(model, from_rest, units)

    if record.variances is not None and record.variances[run].any():
        doubts = _deviations_from_guesses(model, record.variances[run])
        from_rest[_rests_on_guess(misses, doubts)] = np.nan
        misses, is_in_doubt = _less_the_start(model, from_rest, units)
    return _RunMisses(np.fmax.reduce(abs(misses), axis=0, initial=0.0), is_in_doubt, abs(misses))


# The start is fitted to this many entries of the free response at most, to limit the memory.
START_ENTRIES = 4_000_000
# A free response is told from an offset if this share of its energy is in its motion. For a lag,
# that takes a run of 0.8 time constants. A lower share would let the fit magnify the noise.
LEAST_MOTION = 0.05
# A sensor's start is in doubt if the responses that are not told apart have this share of their
# energy in it.
LEAST_DOUBT = 0.01
# The copy of an integrator begins at the mean of this many readings.
FIRST_READINGS = 10


def _less_the_start(model: Realisation, from_rest: Array, units: Array) -> tuple[Array, Array]:
    """Return the misses from the fitted start, and whether each sensor's start is in doubt.

    `from_rest` holds the misses of a copy that starts at the operating point. It and the first
    result are (samples, m), with NaN where there is no reading.
    """
    m, n = model.C.shape
    sample_count = min(len(from_rest), max(2 * n, START_ENTRIES // (m * n)))
    is_read = ~np.isnan(from_rest[:sample_count])
    if not is_read.any():
        return from_rest, np.ones(m, dtype=bool)
    targets = (from_rest[:sample_count] / units)[is_read]
    _, sensors = np.nonzero(is_read)

    # Column i holds the readings that follow from a unit of state i, in the order of the targets.
    free = orbit(model.F.T, model.C.T / units, sample_count).reshape(n, -1).T[is_read.ravel()]
    responses, starts = _orthonormal(free)

    # Taking each sensor's mean off the responses is the same as fitting an offset beside them.
    motions = responses.copy()
    for sensor in np.unique(sensors):
        motions[sensors == sensor] -= responses[sensors == sensor].mean(axis=0)
    shares, directions = np.linalg.eigh(motions.T @ motions)
    is_told_apart = shares >= LEAST_MOTION
    clear = directions[:, is_told_apart]
    weights = clear @ (clear.T @ (motions.T @ targets) / shares[is_told_apart])

    steady = responses @ directions[:, ~is_told_apart]
    if not is_stable(model.F):
        first = _first_of_each(sensors, FIRST_READINGS)
        left_over = targets[first] - responses[first] @ weights
        levels = np.linalg.lstsq(steady[first], left_over, rcond=None)[0]
        weights += directions[:, ~is_told_apart] @ levels

    states = linear_scan(model.F, np.zeros((len(from_rest) - 1, n)), starts @ weights)
    energies = np.bincount(sensors, np.square(steady).sum(axis=1), minlength=m)
    is_in_doubt = (energies > LEAST_DOUBT) | ~is_read.any(axis=0)
    return from_rest - states @ model.C.T, is_in_doubt


# A combination of states whose response is this small beside its terms is not seen in the readings.
UNSEEN = 1e-8


def _orthonormal(free: Array) -> tuple[Array, Array]:
    """Return an orthonormal basis of the free responses, and the start that gives each column."""
    lengths = np.linalg.norm(free, axis=0)
    lengths[lengths == 0] = 1
    basis, singular_values, right = np.linalg.svd(free / lengths, full_matrices=False)
    is_seen = singular_values > UNSEEN
    starts = right[is_seen].T / singular_values[is_seen] / lengths[:, None]
    return basis[:, is_seen], starts


def _first_of_each(sensors: Array, count: int) -> Array:
    """Return the positions of the first `count` entries that belong to each sensor."""
    return np.concatenate([np.flatnonzero(sensors == each)[:count] for each in np.unique(sensors)])


# The effect of a guessed input is followed for this many samples.
GUESS_SAMPLES = 20_000


def _deviations_from_guesses(model: Realisation, variances: Array) -> Array:
    """Return how far the guessed inputs may have put the copy's outputs off, as (samples, m).

    It is a standard deviation. `variances` are those of the guesses, as (samples, k).
    """
    sample_count = len(variances)
    output_variances = np.zeros((sample_count, len(model.C)))
    for column in np.flatnonzero(variances.any(axis=0)):
        states = orbit(model.F, model.G[:, [column]], min(sample_count, GUESS_SAMPLES))[:, :, 0]
        pulse = np.vstack([model.D[:, column], states.T @ model.C.T])
        effects = scipy.signal.oaconvolve(variances[:, [column]], pulse**2, axes=0)
        output_variances += effects[:sample_count]
    return np.sqrt(abs(output_variances))


def _rests_on_guess(misses: Array, doubts: Array) -> Array:
    """Return whether a guess may have moved each output by more than the model usually misses.

    All three are (samples, m). At most half of a sensor's readings are flagged, so where guesses
    are everywhere, their errors count as misses.
    """
    is_flagged = np.zeros(misses.shape, dtype=bool)
    for sensor, is_read in enumerate(~np.isnan(misses.T)):
        if is_read.any():
            usual_miss = np.median(abs(misses[is_read, sensor]))
            usual_doubt = np.median(doubts[is_read, sensor])
            is_flagged[:, sensor] = doubts[:, sensor] > max(usual_miss, usual_doubt)
    return is_flagged


# A miss stands alone if it is this many times as large as all but a share of the others.
LONE_MISS = 3.0
LONE_SHARE = 0.05


def _warn_of_lone_misses(
    log: Log, record: Record, slices: list[slice], runs: list[_RunMisses]
) -> None:
    """Name the few rows that size a margin far beyond what all the others need."""
    misses = np.full(record.readings.shape, np.nan)
    for samples, run in zip(slices, runs, strict=True):
        misses[samples] = run.misses
    usual_misses = np.nanquantile(misses, 1 - LONE_SHARE, axis=0)
    warn_of_rows(
        log,
        log.sensors,
        (misses > LONE_MISS * usual_misses)[record.rows],
        "is far further from the model than elsewhere",
        "The margin covers those too; if the sensor was at fault there, set them to NaN",
    )


def _warn_if_short(log: Log, runs: list[_RunMisses]) -> None:
    """Warn of the sensors whose largest miss is in a run that is short beside the slowest mode."""
    worst_runs = np.argmax([run.sizes for run in runs], axis=0)
    labels = []
    for sensor, index in enumerate(worst_runs):
        if runs[index].is_in_doubt[sensor]:
            labels.append(log.sensors[sensor])
    if labels:
        warn(
            f"the log, or a run of it, is short beside the slowest response of {listing(labels)}. "
            "So a start away from the operating point counts as a miss, and a miss that builds up "
            "slowly has not shown yet; size the margin on longer runs"
        )


# A miss of this many times the readings' own spread suggests that they are not deviations.
ABSOLUTE_MISS = 20.0


def _warn_if_absolute(log: Log, sizes: Array, spreads: Array) -> None:
    labels = [log.sensors[sensor] for sensor in np.flatnonzero(sizes > ABSOLUTE_MISS * spreads)]
    if labels:
        warn(
            f"the readings of {listing(labels)} are far from the model, and all of that counts as "
            "a miss; if they are absolute, pass the plant an operating_point"
        )
