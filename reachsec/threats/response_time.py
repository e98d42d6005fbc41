"""How long a limit holds after the first alarm, when the inputs are then driven at will.

Some samples later, the signal is a functional of the state at the alarm, plus what the inputs and
the noise have added since. A reach is convex in its functional, so two samples bound those between.
"""

import contextlib
import itertools
import math

import numpy as np

from reachsec.base import checks
from reachsec.base.types import Array
from reachsec.errors import SolverError
from reachsec.models.signals import Row
from reachsec.sets.support.adjoint import adjoints, dual_bound
from reachsec.sets.support.searched import reaches
from reachsec.sets.system import DrivenSystem
from reachsec.threats.saturation.bounds import by_ranges, most_of_inputs, plant_alone
from reachsec.threats.study import Study

FIRST_SAMPLES, MOST_SAMPLES = 256, 1_000_000
MOST_PROBES = 40


def response_samples(study: Study, row: Row, room: float) -> float:
    """The samples after the first alarm before which a safe signal cannot pass its room."""
    threat = study.threat
    alone = plant_alone(threat, study.noise, threat.ranges)
    endless = by_ranges(alone, row, None)
    with contextlib.suppress(SolverError):
        if most_of_inputs(row, threat.ranges) <= room or any(x.peak.bound <= room for x in endless):
            return math.inf
    system, (functional,) = alone.system, alone.functionals(alone.of_rows([row]))
    # An alarm at the very first sample finds the plant as it runs, so that time is the longest.
    count, most = FIRST_SAMPLES, MOST_SAMPLES // len(functional)
    while (after := dual_bound(system, functional, count)).bounds.max() <= room and count < most:
        count = min(4 * count, most)
    last = int(np.argmax(np.r_[after.bounds > room, True])) - 1
    if last < 0:
        return 0
    rows = np.vstack([p for p, _, _ in adjoints(system, functional, last)])
    rows = np.column_stack([rows, np.sqrt(after.variance[: last + 1])])
    found = [0]
    for dynamics in study.enclosures(threat.horizon):
        # The last sample without an alarm still obeys the detector, and the next one does not.
        state = dynamics.loop.signals["state"].substituted(dynamics.loop.steps)
        before = dynamics.seen_through(state).with_spare_noise()
        horizon = None if threat.horizon is None else threat.horizon - 1
        with contextlib.suppress(SolverError):
            found.append(_first_above(before, horizon, rows, room - after.bounded[: last + 1]))
    return max(found)


def _first_above(system: DrivenSystem, horizon: int | None, rows: Array, rooms: Array) -> int:
    """The first row whose reach may be above its room, or else their number."""
    unit = np.eye(rows.shape[1])[:, rows.any(0)]
    extents = [one.rough for one in reaches(system, np.hstack([unit, -unit]), horizon)]
    scaled = rows @ unit * np.nan_to_num(np.reshape(extents, (2, -1)).max(0), posinf=checks.LARGEST)
    known, bounds = dict[int, float](), np.full(len(rows), np.inf)
    probes = [0, len(rows) - 1]
    for _ in range(MOST_PROBES):
        for index in probes:
            (reach,) = reaches(system, rows[[index]].T, horizon)
            known[index] = bounds[index] = (
                reach.rough if reach.rough <= rooms[index] else reach.peak.bound
            )
        for pair in itertools.pairwise(sorted(known)):
            between, ends = slice(pair[0] + 1, pair[1]), scaled[[*pair]]
            shares = np.linalg.lstsq(ends.T, scaled[between].T, rcond=1e-9)[0].T.clip(0)
            rest = abs(scaled[between] - shares @ ends).sum(1)
            mixed = shares @ np.minimum([known[index] for index in pair], checks.LARGEST)
            bounds[between] = np.minimum(bounds[between], mixed + rest)
        first = int(np.argmax(np.r_[bounds > rooms, True]))
        if first in known or first == len(rows):
            break
        probes = [first + (min(index for index in known if index > first) - first) // 4]
    return first
