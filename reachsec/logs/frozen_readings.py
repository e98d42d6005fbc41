"""Finding the readings of a sensor that is stuck, or that a historian held or interpolated."""

import numpy as np

from reachsec.base.types import EPS, Array
from reachsec.logs.glitches import GLITCH_DEVIATIONS, LONGEST_GLITCH, robust_deviation
from reachsec.logs.patterns import true_stretches


def may_be_frozen(signal: Array) -> bool:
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


def frozen_readings(signal: Array) -> Array:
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

    largest_usual_step = GLITCH_DEVIATIONS * max(quantum, robust_deviation(moves))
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
