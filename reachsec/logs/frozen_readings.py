"""Finding the readings of a sensor that is stuck, or that a historian held or interpolated.

A *move* is a step between readings that is not zero, a *rest* is a stretch of equal readings, and
the *quantum* is the step of the sensor's quantiser. How long a healthy sensor may rest depends on
its noise:

- If the noise is larger than the quantum, a long rest does not come by chance (`_held_stretches`).
- If not, the sensor rests for as long as the plant does, and then moves on by one quantum. A rest
  counts only if the sensor has to catch up after it (`_stuck_stretches`), if it outlasts all others
  by far (`_endless_stretches`), or if the sensor moves only at regular times (`_held_regularly`).

Interpolation leaves straight lines between kinks (`_straight_stretches`), or values between the
quantiser's levels (`_stretches_between_levels`). A stretch is given by its start and its stop among
the sensor's values. Its first reading is a real one, and is not flagged.
"""

import itertools

import numpy as np

from reachsec.base.types import EPS, Array
from reachsec.logs.glitches import outliers_of
from reachsec.logs.patterns import true_stretches
from reachsec.logs.reading import Log
from reachsec.logs.steps import Steps, follows_an_input_step


def frozen_readings(log: Log, glance_first: bool = False) -> Array:
    """Return which readings, as (rows, m), are stuck, held or interpolated.

    With `glance_first`, a sensor is searched only if a few probes give cause. That is much quicker,
    and may miss a short stretch in a long log.
    """
    is_frozen = np.zeros(log.readings.shape, dtype=bool, order="F")
    for column, y in enumerate(log.readings.T):
        if glance_first and not _may_be_frozen(y):
            continue
        is_frozen[:, column] = _frozen_rows(y, log)
        if is_frozen[:, column].any():
            # A glitch makes a coarse sensor look noisy, and the rest before it look stuck.
            is_glitch = outliers_of(y, log).is_suspect
            if is_glitch.any():
                is_frozen[:, column] = _frozen_rows(np.where(is_glitch, np.nan, y), log)
    return is_frozen


def _may_be_frozen(signal: Array) -> bool:
    """Return whether a quick look finds a straight stretch, which spares most logs the full search.

    It probes three consecutive readings at regular places, about 2000 times but at least once in 51
    rows. A long frozen stretch makes the second difference vanish at two probes in succession.
    """
    stride = 1 + min(len(signal) // 2000, 50)
    probe_count = max(len(signal) - 2, 0) // stride
    before = signal[0::stride][:probe_count]
    middle = signal[1::stride][:probe_count]
    after = signal[2::stride][:probe_count]
    bends = abs(before - 2 * middle + after)
    if np.count_nonzero(np.isnan(bends)) > probe_count / 2:
        return _may_be_frozen(signal[~np.isnan(signal)])
    is_straight = bends <= 1e-12 * abs(middle)
    return bool((is_straight[1:] & is_straight[:-1]).any())


# It takes this many moves of a kind to show what is usual for a sensor.
FEWEST_MOVES = 10


def _frozen_rows(signal: Array, log: Log) -> Array:
    """Return which readings of one sensor, as (rows,), are frozen."""
    is_frozen = np.zeros(len(signal), dtype=bool)
    steps = Steps.of(signal, log)
    moves = steps.moves
    if len(moves) < FEWEST_MOVES:
        return is_frozen
    quantum = _quantum(steps)

    rests = true_stretches(steps.sizes == 0) - [1, 0]
    stretches = np.vstack(
        [
            _unless_inputs_explain(log, steps, _held_stretches(steps, rests, quantum)),
            _stuck_stretches(log, steps, rests, quantum),
            _endless_stretches(log, steps, rests),
        ]
    )
    for start, stop in stretches:
        is_frozen[steps.rows[start + 1 : stop]] = True

    lines = _stretches_between_levels(steps, quantum)
    # A signal without noise, such as a computed one, may well be straight.
    if np.count_nonzero(moves[1:] * moves[:-1] < 0) >= FEWEST_MOVES:
        straight = _unless_inputs_explain(log, steps, _straight_stretches(steps, quantum))
        lines = np.vstack([lines, straight])
    for start, stop in lines:
        is_frozen[steps.rows[start + 1 : stop - 1]] = True  # a line ends in a real reading, too
    is_frozen[steps.rows] |= _held_regularly(log, steps, quantum)
    return is_frozen


# The quantum is this quantile of the spaces between a signal's levels, as some levels go unused.
QUANTUM_QUANTILE = 0.1
# Levels that were rounded for printing are spaced unevenly, by up to this share of the quantum.
UNEVEN_ROUNDING = 0.1
# The levels that recur show the quantum only if this share of the moves are of just that size.
ONE_QUANTUM_SHARE = 0.1


def _quantum(steps: Steps) -> float:
    """Return the space between the levels of a sensor's quantiser. It is tiny if there is none.

    If the signal often comes back to levels at which it has been, only those count. Glitches and
    interpolated values then do not make the quantiser look finer than it is. Each run has levels of
    its own, as the user may have taken a different offset from each.
    """
    level_edges = steps.level_edges()
    spaces = []
    revisited_spaces = []
    revisit_count = 0
    for start, stop in itertools.pairwise(np.searchsorted(level_edges, steps.run_edges())):
        levels, visits = np.unique(steps.values[level_edges[start:stop]], return_counts=True)
        spaces.append(np.diff(levels))
        revisited_spaces.append(np.diff(levels[visits > 1]))
        revisit_count += visits[visits > 1].sum()

    all_revisited_spaces = np.concatenate(revisited_spaces)
    if all_revisited_spaces.size and revisit_count >= FEWEST_MOVES:
        space = np.quantile(all_revisited_spaces, QUANTUM_QUANTILE, method="lower")
        if np.mean(abs(abs(steps.moves) / space - 1) < UNEVEN_ROUNDING) > ONE_QUANTUM_SHARE:
            return float(space)
    rounding = 8 * EPS * abs(np.median(steps.values))
    return float(max(np.concatenate(spaces).min(), rounding))


# A quantiser is coarse if half of the sensor's moves are of at most this many quanta.
FEW_QUANTA = 5.0


def _is_coarse(steps: Steps, quantum: float) -> bool:
    return bool(np.mean(abs(steps.moves) <= FEW_QUANTA * quantum) >= 0.5)


# A sensor's flat stretches are all innocent if one cause explains at least this share of them.
EXPLAINED_SHARE = 0.8


def _unless_inputs_explain(log: Log, steps: Steps, stretches: Array) -> Array:
    """Return the stretches, or none if they are how a quiet plant follows the inputs' steps."""
    has_end = ~np.isnan(steps.sizes[stretches[:, 1]])
    if not has_end.any():
        return stretches
    first_rows, next_rows = steps.rows[stretches[has_end]].T
    # A few stretches may end at a step by chance, so the inputs must have been steady throughout.
    steady_from = first_rows if len(first_rows) < FEWEST_MOVES else None
    is_explained = follows_an_input_step(log, next_rows, steady_from)
    return stretches[:0] if is_explained.mean() >= EXPLAINED_SHARE else stretches


# A flat stretch is suspect if chance would give one as long in fewer than this share of logs.
FROZEN_SIGNIFICANCE = 1e-4


def _is_improbable(steps: Steps, chances: Array | float, counts: Array) -> Array:
    """Return whether no log should have `counts` flat steps in a row, if each has some chance."""
    return len(steps.values) * np.minimum(chances, 1) ** counts < FROZEN_SIGNIFICANCE


# A move of more than this many quanta is more than one, however unevenly the levels are rounded.
SEVERAL_QUANTA = 1.5


def _held_stretches(steps: Steps, rests: Array, quantum: float) -> Array:
    """Return the rests that are too long for the sensor's noise.

    The noise shows in the *lone* moves, which neither follow nor lead to a step in their own
    direction, and so are no part of a transient. Each move of a held signal is lone, too.
    """
    sizes = steps.sizes[1:-1]
    is_lone = (sizes != 0) & (sizes * steps.sizes[:-2] <= 0) & (sizes * steps.sizes[2:] <= 0)
    if np.count_nonzero(is_lone) < FEWEST_MOVES:
        return rests[:0]
    noise = np.quantile(abs(sizes[is_lone]), 0.5, method="lower")
    if noise < SEVERAL_QUANTA * quantum:
        return rests[:0]
    starts, stops = rests.T
    held = rests[_is_improbable(steps, SEVERAL_QUANTA * quantum / noise, stops - starts - 1)]
    # A plant that rings makes lone moves, too, but it comes to each of its rests by one quantum.
    is_gentle = abs(steps.sizes[held[:, 0]]) < SEVERAL_QUANTA * quantum
    if len(held) > 1 and is_gentle.mean() >= EXPLAINED_SHARE:
        return rests[:0]
    return held


# A sensor catches up by a jump if that is this many times the step that follows,
CATCH_UP_RATIO = 2.0
# and the jump is unusual if it is this many times as large as nine in ten of the sensor's moves.
UNUSUAL_JUMP = 3.0


def _stuck_stretches(log: Log, steps: Steps, rests: Array, quantum: float) -> Array:
    """Return the rests that begin in mid-move, or after which the sensor has to catch up.

    A coarse sensor often rests in mid-move. So it must catch up as well, unless the run ends first.
    Or else it must catch up by an unusual jump, after a longer rest than any that ends without one.
    """
    # A plant may have been at rest since before the run began.
    rests = rests[~np.isnan(steps.sizes[rests[:, 0]])]
    if not rests.size:
        return rests
    starts, stops = rests.T
    counts = stops - starts - 1
    lengths = steps.lengths()
    entries = abs(steps.sizes[starts]) / lengths[starts]
    exits = abs(steps.sizes[stops]) / lengths[stops]
    catches_up = exits > CATCH_UP_RATIO * np.fmax(abs(steps.at(stops + 1)), quantum)

    # If the steps went on shrinking as they did, would the next one be lost in the quantiser?
    earlier_steps = abs(steps.at(starts - 1))
    is_settling = entries**2 < SEVERAL_QUANTA * quantum * earlier_steps
    chances = SEVERAL_QUANTA * quantum / np.fmin(entries, exits)
    is_stuck = (earlier_steps > 0) & ~is_settling & _is_improbable(steps, chances, counts)

    if _is_coarse(steps, quantum):
        is_stuck &= catches_up | np.isnan(exits)
        is_unusual = catches_up & (exits > UNUSUAL_JUMP * np.quantile(abs(steps.moves), 0.9))
        is_stuck |= is_unusual & (counts > counts[~is_unusual].max(initial=FEWEST_MOVES))
    stuck = rests[is_stuck]
    return stuck[~follows_an_input_step(log, steps.rows.take(stuck[:, 1], mode="clip"))]


# A rest outlasts the others if it is this many times as long as any of them.
OUTLASTING_RATIO = 4.0


def _endless_stretches(log: Log, steps: Steps, rests: Array) -> Array:
    """Return the longest rest if it outlasts all others, in time and in how far the inputs travel.

    That finds a sensor that sticks for good, and so never catches up.
    """
    counts = rests[:, 1] - rests[:, 0]
    if len(rests) < FEWEST_MOVES:
        return rests[:0]
    longest = np.argmax(counts)
    if counts[longest] < OUTLASTING_RATIO * np.delete(counts, longest).max():
        return rests[:0]

    if np.isnan(steps.sizes[rests[longest, 0]]):
        return rests[:0]  # the inputs of a run may take long to reach the sensor

    first_rows = steps.rows[rests[:, 0]]
    last_rows = steps.rows[rests[:, 1] - 1]
    for u in log.inputs.T:
        # An input that merely dithers, or swings less than before, need not move the reading.
        swing = np.nan_to_num(np.fmax.reduce(u) - np.fmin.reduce(u))
        within = u[first_rows[longest] : last_rows[longest] + 1]
        swing_within = np.fmax.reduce(within) - np.fmin.reduce(within)
        travel = np.r_[0, np.nancumsum(abs(np.diff(u)))]
        travels = travel[last_rows] - travel[first_rows]
        travels_further = travels[longest] > OUTLASTING_RATIO * np.delete(travels, longest).max()
        if travels_further and swing_within > swing / 2:
            return rests[[longest]]
    return rests[:0]


# A sensor is held if at least this share of its moves keep time. A lost row makes a move late.
PUNCTUAL_SHARE = 0.85


def _held_regularly(log: Log, steps: Steps, quantum: float) -> Array:
    """Return which values repeat one that is renewed only at regular times, as (n,)."""
    is_held = np.zeros(len(steps.values), dtype=bool)
    is_move = abs(steps.sizes[:-1]) > 0
    move_samples = steps.samples[is_move]
    # The reading of a plant that switches between two levels keeps time with its input.
    if len(move_samples) < 3 * FEWEST_MOVES or np.ptp(steps.values) < 2.5 * quantum:
        return is_held
    intervals, counts = np.unique(np.diff(move_samples), return_counts=True)
    period = intervals[np.argmax(counts)]
    if period == 1:
        return is_held
    is_punctual = np.diff(move_samples) % period == 0
    if is_punctual.mean() < PUNCTUAL_SHARE:
        return is_held
    # A steady ramp keeps time too, but moves by one quantum in each period.
    is_one_quantum = abs(steps.moves[1:]) < SEVERAL_QUANTA * quantum
    if np.mean(is_one_quantum & (np.diff(move_samples) == period)) > PUNCTUAL_SHARE:
        return is_held
    if follows_an_input_step(log, steps.rows[is_move]).mean() >= EXPLAINED_SHARE:
        return is_held
    edges = steps.level_edges()
    ages = steps.samples - np.repeat(steps.samples[edges[:-1]], np.diff(edges))
    return ages % period != 0


def _straight_stretches(steps: Steps, quantum: float) -> Array:
    """Return the sloping stretches that are straighter than the bends around them would allow."""
    # There is a bend at each value, but none is known beside a gap.
    bends = abs(np.diff(np.where(steps.lengths() > 1, np.nan, steps.sizes)))
    tolerance = 2.5 * quantum  # rounding a straight line bends it by up to two quanta
    other_bends = bends[bends > tolerance]
    if not other_bends.size:
        return np.empty((0, 2), dtype=int)
    stretches = true_stretches(bends <= tolerance) + np.array([-1, 1])
    stretches = stretches[stretches[:, 1] - stretches[:, 0] > 3]
    starts, stops = stretches.T
    # A smooth curve also has small bends, but it comes to them gradually and not by a kink.
    kinks = np.fmin(bends[starts], bends[stops - 1])
    chances = 2 * tolerance / np.minimum(np.median(other_bends), kinks)
    is_sloping = abs(steps.values[stops - 1] - steps.values[starts]) > tolerance
    # A level line is left to the tests of rests, and so is one whose only move is at one end.
    is_sloping &= abs(steps.values[stops - 2] - steps.values[starts + 1]) > 0
    candidates = stretches[is_sloping & _is_improbable(steps, chances, stops - starts - 2)]
    lines = _on_their_chords(steps, candidates, tolerance)
    if np.diff(lines).sum() < len(steps.values) / 2:
        return lines
    # In a log that is mostly lines, the others are lines too, which meet at too small an angle.
    return stretches


# It takes this many small steps in a row to show an interpolation between a quantiser's levels.
FEWEST_STEPS_BETWEEN_LEVELS = 5


def _stretches_between_levels(steps: Steps, quantum: float) -> Array:
    """Return the straight stretches of a coarse sensor whose steps are no whole quanta."""
    if not _is_coarse(steps, quantum):
        return np.empty((0, 2), dtype=int)
    quanta = abs(steps.moves) / quantum
    is_fraction = abs(steps.sizes) > 0
    is_fraction[np.flatnonzero(is_fraction)] = (
        abs(quanta - np.maximum(quanta.round(), 1)) > UNEVEN_ROUNDING
    )
    stretches = true_stretches(is_fraction) - [1, 0]
    candidates = stretches[stretches[:, 1] - stretches[:, 0] > FEWEST_STEPS_BETWEEN_LEVELS]
    rises = abs(steps.values[candidates[:, 1] - 1] - steps.values[candidates[:, 0]])
    is_quantum_or_more = rises > quantum / SEVERAL_QUANTA
    return _on_their_chords(steps, candidates[is_quantum_or_more], UNEVEN_ROUNDING * quantum / 2)


def _on_their_chords(steps: Steps, stretches: Array, tolerance: float) -> Array:
    """Return the stretches that stay within some `tolerance` of the line between their ends."""
    if not stretches.size:
        return stretches
    counts = stretches[:, 1] - stretches[:, 0]
    offsets = np.cumsum(counts) - counts
    indices = np.arange(counts.sum()) + np.repeat(stretches[:, 0] - offsets, counts)
    ends = np.unique(stretches - [0, 1])
    distances = abs(steps.values[indices] - np.interp(indices, ends, steps.values[ends]))
    return stretches[np.maximum.reduceat(distances, offsets) <= tolerance]
