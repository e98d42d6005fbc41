"""How far signals swing in a loop whose commands the disturbances and set points can clip.

An integrator winds up while its command is clipped, and the loop then overshoots further than the
linear one. No useful bound on that is known. So the clipped loop is tried, without noise, under
square waves that jump between two opposite corners of the ranges. The waves have many lengths, and
the corners are those that move a signal or a command most. The real swing is at least the result.
"""

import itertools
import math

import numpy as np

from reachsec.base.types import Array
from reachsec.models.loop import Loop
from reachsec.models.service import by_port, used_ranges
from reachsec.models.stepping import Stepper
from reachsec.numerics.linear_map import LinearMap
from reachsec.numerics.matrices import orbit

# A run lasts for this many of the longest stays, which lets every wave come round twice.
STAYS_IN_RUN = 4
# A signal that grows by this factor in the second half of a run is taken to run away.
RUNAWAY_GROWTH = 100.0


def tried_swings(loop: Loop, signals: list[LinearMap], ranges: Array) -> Array:
    """Return the lowest and highest of each scalar signal over the trials, as (signals, 2).

    The loop's only bounded inputs are disturbances and set points, and its commands are clipped to
    `ranges`, as (inputs, 2). The signals are functions of its named signals. One that runs away
    has an infinite swing.
    """
    longest_stay = _longest_stay(loop)
    sample_count = STAYS_IN_RUN * longest_stay
    corners = _corners(loop, [*signals, loop.signals["command"]], longest_stay)
    stays = _stays(longest_stay, work_per_wave=len(corners) * sample_count * loop.size**2)
    trials = list(itertools.product(corners, stays, stays))
    starts_high, first_stays, second_stays = map(np.transpose, zip(*trials, strict=True))

    lows, highs = np.hsplit(used_ranges(loop.bounded_inputs), 2)
    closed_signals = [signal.substituted(loop.signals) for signal in signals]
    stepper = Stepper(loop, np.zeros((loop.size, len(trials))), ranges)
    extremes = np.zeros((len(signals), 2))
    at_half_time = extremes
    with np.errstate(all="ignore"):
        for sample in range(sample_count):
            is_first_stay = sample % (first_stays + second_stays) < first_stays
            at_ends = np.where(starts_high == is_first_stay, highs, lows)
            _drive(stepper, by_port(loop.bounded_inputs, at_ends))
            values = np.vstack([stepper.read(signal) for signal in closed_signals])
            extremes[:, 0] = np.minimum(extremes[:, 0], values.min(axis=1))
            extremes[:, 1] = np.maximum(extremes[:, 1], values.max(axis=1))
            stepper.advance()
            if sample == sample_count // 2:
                at_half_time = extremes.copy()
    is_bounded = abs(extremes) / RUNAWAY_GROWTH <= abs(at_half_time).max(axis=1, keepdims=True)
    return np.where(is_bounded & np.isfinite(extremes), extremes, [-np.inf, np.inf])


# The longest stay is this many time constants of the slowest mode, within these numbers of samples.
TIME_CONSTANTS = 10
LEAST_AND_MOST_SAMPLES = (20, 2000)


def _longest_stay(loop: Loop) -> int:
    """Return the samples in which the loop settles, and so does its plant under a held command."""
    poles = np.append(np.linalg.eigvals(loop.attack_free), np.linalg.eigvals(loop.plant.F))
    radii = np.abs(poles)
    slowest = radii[radii < 1].max(initial=0.0)
    return math.ceil(np.clip(TIME_CONSTANTS / (1 - slowest), *LEAST_AND_MOST_SAMPLES))


# The trials take about this many multiplications, within these numbers of lengths for a stay.
WORK = 2e9
FEWEST_AND_MOST_LENGTHS = (3, 24)


def _stays(longest: int, work_per_wave: int) -> Array:
    """Return the lengths that a stay at a corner may have. Each pair of them makes a wave."""
    count = int(np.clip(math.sqrt(WORK / work_per_wave), *FEWEST_AND_MOST_LENGTHS))
    return np.unique(np.geomspace(1, longest, count).round())


def _corners(loop: Loop, signals: list[LinearMap], steps: int) -> Array:
    """Return whether each used entry is high, for each corner to try, as (corners, entries).

    Each row of the signals has one, in which every entry's step response has its peak upwards.
    """
    ports = loop.bounded_inputs
    A, entry = loop.settling_part(loop.entry_of(ports))
    states_after_step = orbit(A, entry, steps).cumsum(axis=1)
    corners = []
    for signal in signals:
        closed = loop.with_honest_sensors(signal)
        at_once = loop.direct_gains(closed, ports)[:, None]
        later = at_once + np.tensordot(closed.derivative(loop.layout), states_after_step, axes=1)
        responses = np.concatenate([at_once, later], axis=1)
        corners.append(responses.max(axis=1) >= -responses.min(axis=1))
    return np.unique(np.vstack(corners), axis=0)


def _drive(stepper: Stepper, bounded_inputs: dict[str, Array]) -> None:
    """Set all the ports at this sample, for honest sensors and no noise."""
    values = stepper.values
    values.update(
        bounded_inputs, process_noise=None, sensor_noise=None, injection=None, excess=None
    )
    # Either the command depends on the residual, or the residual on the clip, but never both.
    values["residual"] = stepper.read(stepper.loop.residual)
    stepper.drive(bounded_inputs)
    values["residual"] = stepper.read(stepper.loop.residual)
