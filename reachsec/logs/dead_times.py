"""How many samples late each input acts, and the records and models that allow for it.

There are two ways to see a dead time:

- An autoregression tests each lag of an input with all later ones in the model. That is sharp, and
  holds for any dynamics and under feedback. But it is blind beyond its window, and to an input that
  its own past predicts, such as a square wave or a sum of sines.
- A *scan* compares each reading with a first-order response to the input, at every delay. That
  is rough, but it sees those two cases.

Dead time is fitted by delaying the inputs in the record, which takes no parameters. Only afterwards
does the model get a state for each sample of delay. A delay of 0 means that the input shows in the
next reading, as it does without dead time.
"""

from typing import NamedTuple

import numpy as np
import scipy.signal
import scipy.special

from reachsec.base.types import Array
from reachsec.logs.filtering import Filter
from reachsec.logs.gaps import Record
from reachsec.logs.subspace import Autoregression, supported_lags
from reachsec.logs.windows import within_runs


class DeadTimes(NamedTuple):
    """The delay of each input in samples, as (k,), and how well each is known.

    `is_rough`, as (k,), marks the delays that only a scan has shown, and `is_predictable` the
    inputs that follow from their own past. `inputs_act` says whether any input is seen to act.
    """

    delays: Array
    is_rough: Array
    is_predictable: Array
    inputs_act: bool


# An input is predictable if its own past leaves less than this share of its variance.
LEAST_SURPRISE = 1e-3


def dead_times(record: Record, autoregression: Autoregression, is_direct: Array) -> DeadTimes:
    """Return the dead times of a scaled record. An input that `is_direct` has none."""
    delays = np.zeros(len(is_direct), dtype=int)
    is_rough = np.zeros(len(is_direct), dtype=bool)
    is_predictable = np.zeros(len(is_direct), dtype=bool)
    inputs_act = bool(is_direct.any())
    for index in np.flatnonzero(~is_direct).tolist():
        evidence = autoregression.evidence_of(index)
        scanned = _scanned_delay(record, index)
        delay = scanned
        tested = None
        is_predictable[index] = evidence.surprise <= LEAST_SURPRISE
        if not is_predictable[index]:
            if scanned is not None and scanned > autoregression.lags // 2:
                # Among so many delays, one may match a drift by chance. So a test must confirm it.
                delay = None
                tested = _tested_delay_near(scanned, record, is_direct, index)
            if tested is None:
                tested = _tested_delay(evidence.chi_squares, record.readings.shape[1])

        if tested is not None:
            delay = tested
        if delay is not None:
            delays[index] = delay
            is_rough[index] = tested is None
            inputs_act = True
    return DeadTimes(delays, is_rough, is_predictable, inputs_act)


# An input acts if chance would give its first coefficients their size less often than this.
ACTION_SIGNIFICANCE = 1e-4
# A lag is taken as dead time while it adds less than this to chi-squared for each sensor.
DEAD_LAG_CHI_SQUARED = 3.0


def _tested_delay(chi_squares: Array, sensor_count: int) -> int | None:
    """Return an input's delay from the `chi_squares` of its lags, or None if it does not act."""
    degrees_of_freedom = sensor_count * np.arange(1, len(chi_squares) + 1)
    p_values = scipy.special.chdtrc(degrees_of_freedom, np.cumsum(chi_squares))
    if p_values.min() < ACTION_SIGNIFICANCE:
        # The input surely acts by this lag, but its response may have begun weakly before that.
        longest_delay = np.argmax(p_values < ACTION_SIGNIFICANCE)
        excesses = chi_squares[:longest_delay] - DEAD_LAG_CHI_SQUARED * sensor_count
        cost_by_delay = np.cumsum(np.r_[0, excesses])
        return int(cost_by_delay.argmin())
    return None


def _tested_delay_near(scanned: int, record: Record, is_direct: Array, index: int) -> int | None:
    """Return an input's delay from an autoregression whose window is moved to a `scanned` one."""
    shifts = np.zeros(len(is_direct), dtype=int)
    shifts[index] = scanned
    lags = supported_lags(with_delayed_inputs(record, shifts))
    if lags < 2:
        return None
    shifts[index] = max(scanned - lags // 2, 0)
    autoregression = Autoregression(with_delayed_inputs(record, shifts), is_direct, fewest_lags=1)
    chi_squares = autoregression.evidence_of(index).chi_squares
    delay = _tested_delay(chi_squares, record.readings.shape[1])
    return None if delay is None else int(shifts[index]) + delay


# A scan tries delays of up to this many samples, since each becomes a state,
LONGEST_DELAY = 500
# and up to this share of the longest run.
LONGEST_DELAY_SHARE = 0.25
# It tries first-order responses with these poles.
SCANNED_POLES = (0.0, 0.7, 0.9, 0.97, 0.995)
# Both signals lose this share of their previous value, so that a drift does not hide the delay.
DRIFT_POLE = 0.9
# A response counts if it explains this share of a reading, and lowers its deviance by this much.
LEAST_SCANNED_SHARE = 0.05
LEAST_SCANNED_GAIN = 50.0
# An input that repeats gives a peak for each repeat. The first with this share of the highest wins.
PEAK_SHARE = 0.8


def _scanned_delay(record: Record, index: int) -> int | None:
    """Return the delay at which an input explains a reading best, or None if it explains none.

    If several readings respond, the result is the delay of the first to do so.
    """
    readings = within_runs(record.readings, record.runs)
    moves = readings[1:] - DRIFT_POLE * readings[:-1]
    longest_run = max(run.stop - run.start for run in record.runs)
    longest_delay = min(LONGEST_DELAY, int(LONGEST_DELAY_SHARE * longest_run))
    # The input is taken to have rested before the log.
    u = np.pad(record.inputs[:, index], (longest_delay + 1, 0), mode="edge")
    u_moves = np.diff(u) + (1 - DRIFT_POLE) * (u[:-1] - u[0])
    responses = [scipy.signal.lfilter([1], [1, -pole], u_moves) for pole in SCANNED_POLES]

    delays = []
    for sensor_moves in moves.T:
        count = np.count_nonzero(~np.isnan(sensor_moves))
        if count < LEAST_SCANNED_GAIN:
            continue
        shares = _explained_shares(np.array(responses), sensor_moves).max(axis=0)
        gains = -count * np.log1p(-shares)
        if shares.max() > LEAST_SCANNED_SHARE and gains.max() > LEAST_SCANNED_GAIN:
            is_falling = np.diff(gains, append=0) <= 0
            first_peak = np.argmax(is_falling & (gains >= PEAK_SHARE * gains.max()))
            # The first shift is that of an input which acts within the sample.
            delays.append(max(int(first_peak) - 1, 0))
    return min(delays, default=None)


def _explained_shares(responses: Array, target: Array) -> Array:
    """Return the squared correlation of each response with a target, as (responses, shifts).

    The responses are longer than the target. At the first shift they end together, and each further
    shift makes the response one sample later.
    """
    centred = np.nan_to_num(target - np.nanmean(target))
    length = len(target)
    products = scipy.signal.fftconvolve(responses, centred[None, ::-1], mode="valid", axes=1)
    running_sums = np.pad(np.cumsum(responses, axis=1), [(0, 0), (1, 0)])
    running_squares = np.pad(np.cumsum(responses**2, axis=1), [(0, 0), (1, 0)])
    sums = running_sums[:, length:] - running_sums[:, :-length]
    squares = running_squares[:, length:] - running_squares[:, :-length] - sums**2 / length
    # The 1 keeps a stretch in which the scaled input rests from explaining anything.
    shares = products**2 / ((squares + 1) * (centred @ centred + 1))
    return shares[:, ::-1].clip(0, 1 - 1e-9)


def with_delayed_inputs(record: Record, delays: Array) -> Record:
    """Return the record with each input some samples later.

    Each run loses its first samples, since the inputs that act in them came before it began.
    """
    if not delays.any():
        return record
    samples = np.arange(len(record.inputs))
    source_samples = np.maximum(samples[:, None] - delays, 0)
    inputs = np.take_along_axis(record.inputs, source_samples, axis=0)
    variances = record.variances
    if variances is not None:
        variances = np.take_along_axis(variances, source_samples, axis=0)

    runs = []
    for run in record.runs:
        start = run.start + delays.max()
        if start < run.stop:
            runs.append(slice(start, run.stop))
    return record._replace(inputs=inputs, variances=variances, runs=runs)


def with_delay_states(model: Filter, delays: Array) -> Filter:
    """Return a model of the delayed inputs as one of the inputs themselves.

    Each late input enters a chain of new states, and the last of those takes its place.
    """
    n = len(model.F)
    added_states = delays.sum()
    F = np.pad(model.F, (0, added_states))
    G = np.pad(model.G, [(0, added_states), (0, 0)])
    C = np.pad(model.C, [(0, 0), (0, added_states)])
    L = np.pad(model.L, [(0, added_states), (0, 0)])
    for index in np.flatnonzero(delays):
        first_state = n + delays[:index].sum()
        chain = first_state + np.arange(delays[index])
        G[:, index] = 0
        G[first_state, index] = 1
        F[chain[1:], chain[:-1]] = 1
        F[:n, chain[-1]] = model.G[:, index]
    return Filter(F, G, C, model.D, L, model.covariance)
