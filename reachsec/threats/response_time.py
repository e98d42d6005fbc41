"""The response time: how long a limit still holds after the first alarm.

Once the alarm has been raised, the attacker has nothing left to hide, and drives the plant's inputs
at will within their ranges. At j samples after the alarm, a signal is

    p_j x + (what the bounded inputs have added since) + (what Gaussian noise has added since),

where x is the plant's state at the alarm, and p_j is the signal's row, run backwards through the
plant for j samples. One backward pass over the plant alone gives every p_j, a bound on the second
term, and the standard deviation σ_j of the third.

The state x is anything that a hidden attack can have left. So the limit holds at sample j if the
reach of the hidden attack along the row (p_j, σ_j) is within the room that the second term leaves.
The entry σ_j weighs one more Gaussian source, which stands for the noise after the alarm, so that
the noise before and after it share one risk.

There may be very many samples j, and each reach may take a search. But a reach is convex in its
row, so the reaches at two samples bound those between them, and only a few need to be computed.
"""

import contextlib
import itertools
import math

import numpy as np

from reachsec.base import checks
from reachsec.base.types import Array
from reachsec.errors import SolverError
from reachsec.models.signals import Row
from reachsec.numerics.convexity import bounds_between
from reachsec.sets.support.adjoint import DualBound, adjoints, dual_bound
from reachsec.sets.support.reach import LeastBound
from reachsec.sets.support.searched import reaches
from reachsec.sets.system import DrivenSystem
from reachsec.threats.attacked_loop import AttackedLoop
from reachsec.threats.saturation.bounds import most_of_inputs, plant_alone, reaches_within_ranges
from reachsec.threats.study import Study


def response_samples(study: Study, row: Row, room: float) -> float:
    """Return the number of samples after the first alarm before which a limit cannot be crossed.

    The study is of one plant. The signal `row` has the sign that makes it grow towards the limit,
    and `room` is how far it may deviate. The limit must be safe while there is no alarm. The result
    is inf if the ranges of the inputs keep the limit by themselves.
    """
    threat = study.threat
    open_loop = plant_alone(threat, study.noise, threat.ranges)
    if _is_kept_by_ranges(open_loop, row, room, threat.applied_ranges):
        return math.inf

    # An alarm at the very first sample finds the plant as it normally runs. The response time is
    # no longer than it is in that case, so later samples need not be looked at.
    (functional,) = open_loop.functionals(open_loop.of_rows([row]))
    after_alarm = _bounds_until_crossing(open_loop.system, functional, room)
    safe_samples = _first_true(after_alarm.bounds > room)
    if safe_samples == 0:
        return 0

    # Each of those samples gets its row (p_j, σ_j), and the room that the bounded inputs leave.
    backward_pass = adjoints(open_loop.system, functional, safe_samples - 1)
    state_rows = np.vstack([p for p, _, _ in backward_pass])
    noise_deviations = np.sqrt(after_alarm.variance[:safe_samples])
    rows = np.column_stack([state_rows, noise_deviations])
    rooms = room - after_alarm.bounded[:safe_samples]

    # Every enclosure holds all that the loop can do, so the longest time that any proves is valid.
    longest = 0
    for enclosure, horizon in study.enclosures_with_horizons:
        last_quiet_sample = None if horizon is None else horizon - 1
        system = _state_at_alarm(enclosure)
        with contextlib.suppress(SolverError):
            proved = _first_row_above(system, last_quiet_sample, rows, rooms)
            longest = max(longest, proved)
    return longest


def _is_kept_by_ranges(open_loop: AttackedLoop, row: Row, room: float, ranges: Array) -> bool:
    """Return whether it is proved that no inputs within their ranges ever cross the limit."""
    endless_reaches = reaches_within_ranges(open_loop, row, None)
    bounds = LeastBound(tuple(endless_reaches), most_of_inputs(row, ranges))
    return bounds.least_or_constant(lambda reach: reach.peak.bound) <= room


# The backward pass is first made over this many samples, which is enough for most plants.
FIRST_SAMPLES = 256
# It is lengthened until its rows hold this many numbers, which limits the memory that they take.
MOST_ENTRIES = 1_000_000


def _bounds_until_crossing(system: DrivenSystem, functional: Array, room: float) -> DualBound:
    """Return bounds on a functional over enough samples to pass the room, or as many as fit."""
    most_samples = MOST_ENTRIES // len(functional)
    samples = FIRST_SAMPLES
    result = dual_bound(system, functional, samples)
    while result.bounds.max() <= room and samples < most_samples:
        samples = min(4 * samples, most_samples)
        result = dual_bound(system, functional, samples)
    return result


def _state_at_alarm(enclosure: AttackedLoop) -> DrivenSystem:
    """Return the system whose outputs are the plant's next state, and one more Gaussian source.

    The last sample without an alarm still obeys the detector, and the next one does not. So the
    state at the alarm is the one that follows a sample of the hidden attack.
    """
    loop = enclosure.loop
    next_state = loop.signals["state"].substituted(loop.next_states)
    return enclosure.seen_through(next_state).with_spare_noise()


# The search stops after this many rounds. Its answer is then still valid, but may be too early.
MOST_ROUNDS = 40


def _first_row_above(system: DrivenSystem, horizon: int | None, rows: Array, rooms: Array) -> int:
    """Return the index of the first row whose reach may be above its room, or the number of rows.

    `rows` weighs the system's outputs, as (rows, outputs), and `rooms` has an entry for each row.
    The reach is computed for a few rows, the *probes*, and bounded by convexity for those between.
    Each round adds a probe near the first row that is not yet proved to be within its room.
    """
    scaled_rows = _scaled_by_extents(system, horizon, rows)
    bounds = np.full(len(rows), np.inf)
    probed: set[int] = set()
    new_probes = [0, len(rows) - 1]

    for _ in range(MOST_ROUNDS):
        for probe in new_probes:
            bounds[probe] = _bound_along(system, horizon, rows[probe], rooms[probe])
            probed.add(probe)
        for left, right in itertools.pairwise(sorted(probed)):
            between = slice(left + 1, right)
            by_convexity = bounds_between(scaled_rows, bounds, left, right)
            bounds[between] = np.minimum(bounds[between], by_convexity)

        first_unproved = _first_true(bounds > rooms)
        if first_unproved in probed or first_unproved == len(rows):
            break
        next_probed = min(probe for probe in probed if probe > first_unproved)
        new_probes = [first_unproved + (next_probed - first_unproved) // 4]
    return first_unproved


def _bound_along(system: DrivenSystem, horizon: int | None, row: Array, room: float) -> float:
    """Return the quick bound along a row if that is within the room, and else the tight one."""
    (reach,) = reaches(system, row[:, None], horizon)
    if reach.rough <= room:
        return reach.rough
    return reach.peak.bound


def _scaled_by_extents(system: DrivenSystem, horizon: int | None, rows: Array) -> Array:
    """Return the rows in units in which every output stays between -1 and 1.

    The sum of the absolute entries of such a row then bounds its reach. The outputs that no row
    weighs are left out.
    """
    is_weighed = rows.any(axis=0)
    unit_vectors = np.eye(rows.shape[1])[:, is_weighed]
    up_and_down = np.hstack([unit_vectors, -unit_vectors])
    rough_bounds = [reach.rough for reach in reaches(system, up_and_down, horizon)]
    extents = np.reshape(rough_bounds, (2, -1)).max(axis=0)
    return rows @ unit_vectors * np.nan_to_num(extents, posinf=checks.LARGEST)


def _first_true(flags: Array) -> int:
    """Return the index of the first flag that is true, or the number of flags if none is."""
    return int(np.argmax(np.append(flags, True)))
