"""Running a detector over records of the normalised residual ζ.

A detector takes one sample at a time, but it takes that sample for many trials at once. A loop in
Python is slow and an operation on arrays is fast, so `run_detector` turns time into trials
where it can:

- A detector without memory treats every sample alike, so each sample becomes a trial of its own.
- One long record is cut into pieces, which run side by side as trials. A piece is run again if it
  did not start in the state in which the piece before it ended.

In each case the result is that of stepping through the record in order.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from reachsec.base.types import Array


class RunnableDetector(Protocol):
    """The part of a `Detector` that it takes to run one.

    The modules that `Detector` itself imports name this type in its place.
    """

    @property
    def threshold(self) -> float:
        """The level above which the statistic alarms."""

    def start(self, trials: int) -> Array:
        """Return the state at rest, with the trials as its last axis."""

    def step(self, state: Array, zeta: Array) -> tuple[Array, Array, Array]:
        """Return the next state, the statistic and the alarms, for ζ as (sensor, trial)."""


class DetectorOutput(NamedTuple):
    """A detector's statistic, and whether it alarmed, each as (trial, time)."""

    statistic: Array
    alarms: Array


# A lone record with more samples than this is quicker to run in pieces.
LONG_RECORD = 600


def run_detector(detector: RunnableDetector, zeta: Array) -> DetectorOutput:
    """Return the statistic and the alarms of a detector that starts at rest.

    ζ is given as (sensor, trial, time), and both results are (trial, time).
    """
    _, trials, sample_count = zeta.shape
    has_memory = detector.start(1).size > 0
    if not has_memory:
        return _run_samples_as_trials(detector, zeta)
    if trials == 1 and sample_count > LONG_RECORD:
        return _run_in_pieces(detector, zeta[:, 0], np.zeros(0, dtype=int))
    _, output = _run_from(detector, detector.start(trials), zeta)
    return output


def run_separately(detector: RunnableDetector, zeta: Array, joins: Array) -> DetectorOutput:
    """Run a detector over records that lie end to end, as (sensor, time), each from rest.

    `joins` are the samples, rising, at which the second and later records begin. Both results are
    as (1, time).
    """
    has_memory = detector.start(1).size > 0
    if has_memory and len(joins):
        return _run_in_pieces(detector, zeta, joins)
    return run_detector(detector, zeta[:, None])


def _run_from(
    detector: RunnableDetector, state: Array, zeta: Array
) -> tuple[Array, DetectorOutput]:
    """Step through ζ, as (sensor, trial, time), and return the last state and the output."""
    _, trials, sample_count = zeta.shape
    samples = np.ascontiguousarray(np.moveaxis(zeta, -1, 0))
    statistic = np.empty((sample_count, trials))
    alarms = np.empty((sample_count, trials), dtype=bool)
    with np.errstate(over="ignore"):  # a statistic that overflows simply alarms
        for k, sample in enumerate(samples):
            state, statistic[k], alarms[k] = detector.step(state, sample)
    return state, DetectorOutput(statistic.T, alarms.T)


# A detector without memory takes about this many samples at once, which keeps its arrays small.
BLOCK_SAMPLES = 65_536


def _run_samples_as_trials(detector: RunnableDetector, zeta: Array) -> DetectorOutput:
    """Run a detector without memory, by making every sample a trial that is one step long."""
    sensors, trials, sample_count = zeta.shape
    block_count = 1 + trials * sample_count // BLOCK_SAMPLES
    outputs = []
    for block in np.array_split(zeta.reshape(sensors, -1, 1), block_count, axis=1):
        _, output = _run_from(detector, detector.start(block.shape[1]), block)
        outputs.append(output)
    statistic = np.concatenate([output.statistic for output in outputs])
    alarms = np.concatenate([output.alarms for output in outputs])
    shape = (trials, sample_count)
    return DetectorOutput(statistic.reshape(shape), alarms.reshape(shape))


# A piece has at least this many samples, so that most detectors forget within it how it started.
SHORTEST_PIECE = 100


def _run_in_pieces(detector: RunnableDetector, zeta: Array, joins: Array) -> DetectorOutput:
    """Run one long record, as (sensor, time), in pieces side by side, from rest at each join.

    At first every piece is guessed to start at rest. A piece is *stale* while its start differs
    from the end of the piece before it, and it is then run again from that end. This is exact for
    any detector. It takes two rounds for one that forgets its start within a piece.
    """
    sensors, sample_count = zeta.shape
    run_lengths = np.diff(np.r_[0, joins, sample_count])
    piece_length = max(SHORTEST_PIECE, math.isqrt(sample_count))
    piece_length = min(piece_length, math.ceil(run_lengths.mean()))
    # Each run begins a new piece, so its last one is padded with zeros.
    paddings = -run_lengths % piece_length
    is_sample = np.repeat(
        np.tile([True, False], len(run_lengths)), np.c_[run_lengths, paddings].flat
    )
    padded = np.zeros((sensors, len(is_sample)))
    for padded_row, row in zip(padded, zeta, strict=True):
        padded_row[is_sample] = row
    pieces = padded.reshape(sensors, -1, piece_length)
    run_of_piece = np.repeat(np.arange(len(run_lengths)), (run_lengths + paddings) // piece_length)
    piece_count = pieces.shape[1]

    starts = detector.start(piece_count)
    last_states, output = _run_from(detector, starts.copy(), pieces)
    ends = np.array(last_states)  # a copy, as it is written to below
    stale = _stale_pieces(starts, ends, run_of_piece)
    previous_stale_count = math.inf
    while stale.size:
        # If the detector does not forget, only the first stale piece of a run can come out right.
        is_first = np.diff(run_of_piece[stale], prepend=-1) > 0
        is_forgetting = len(stale) < previous_stale_count - is_first.sum()
        rerun = stale if is_forgetting else stale[is_first]
        starts[..., rerun] = ends[..., rerun - 1]
        last_states, new_output = _run_from(detector, starts[..., rerun], pieces[:, rerun])
        ends[..., rerun] = last_states
        output.statistic[rerun] = new_output.statistic
        output.alarms[rerun] = new_output.alarms
        previous_stale_count = len(stale)
        stale = _stale_pieces(starts, ends, run_of_piece)

    statistic = output.statistic.ravel()[is_sample]
    alarms = output.alarms.ravel()[is_sample]
    return DetectorOutput(statistic[None], alarms[None])


def _stale_pieces(starts: Array, ends: Array, run_of_piece: Array) -> Array:
    """Return the pieces that did not start as the one before in their run ended."""
    right_starts = ends[..., :-1]
    used_starts = starts[..., 1:]
    are_both_nan = np.isnan(right_starts) & np.isnan(used_starts)
    differs = (right_starts != used_starts) & ~are_both_nan
    is_stale = differs.reshape(-1, differs.shape[-1]).any(axis=0)
    is_stale &= np.diff(run_of_piece) == 0
    return 1 + np.flatnonzero(is_stale)
