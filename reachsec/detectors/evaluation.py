"""Running a detector over long records."""

import math
from typing import Protocol

import numpy as np

from reachsec.base.types import Array

# A lone record longer than this is cut into pieces that run side by side.
LONG, SHORTEST_PIECE = 600, 100
# Values of ζ that a detector without memory takes at once.
BLOCK = 65_536


class Stepper(Protocol):
    """What it takes to run a detector with a threshold."""

    @property
    def threshold(self) -> float:
        """The level above which the statistic alarms."""

    def start(self, trials: int) -> Array:
        """The state at rest."""

    def step(self, state: Array, zeta: Array) -> tuple[Array, Array, Array]:
        """The next state, the statistic and the alarms."""


def run(detector: Stepper, zeta: Array) -> tuple[Array, Array]:
    """The statistic and alarms from rest, as (trial, time), for ζ as (sensor, trial, time)."""
    sensors, trials, count = zeta.shape
    if not detector.start(1).size:  # without memory, every sample is a trial of its own
        blocks = np.array_split(zeta.reshape(sensors, -1, 1), 1 + trials * count // BLOCK, axis=1)
        found = [_side_by_side(detector, detector.start(x.shape[1]), x)[1:] for x in blocks]
        statistic, alarms = (
            np.concatenate(part).reshape(trials, count) for part in zip(*found, strict=True)
        )
        return statistic, alarms
    if trials > 1 or count <= LONG:
        return _side_by_side(detector, detector.start(trials), zeta)[1:]
    return _in_pieces(detector, zeta[:, 0])


def _side_by_side(detector: Stepper, state: Array, zeta: Array) -> tuple[Array, Array, Array]:
    statistic, alarms = np.empty(zeta.shape[:0:-1]), np.empty(zeta.shape[:0:-1], dtype=bool)
    with np.errstate(over="ignore"):
        for k, sample in enumerate(np.ascontiguousarray(np.moveaxis(zeta, -1, 0))):
            state, statistic[k], alarms[k] = detector.step(state, sample)
    return state, statistic.T, alarms.T


def _in_pieces(detector: Stepper, zeta: Array) -> tuple[Array, Array]:
    """Guess that each piece starts at rest, and run it again until it starts as the last one ended.

    That is exact for any detector, and takes two rounds for one that forgets.
    """
    sensors, count = zeta.shape
    length = max(SHORTEST_PIECE, math.isqrt(count))
    pieces = np.pad(zeta, [(0, 0), (0, -count % length)]).reshape(sensors, -1, length)
    starts = detector.start(pieces.shape[1])
    ends, statistic, alarms = _side_by_side(detector, starts.copy(), pieces)
    ends, progress = np.array(ends), len(statistic) + 1
    while True:
        before, given = ends[..., :-1], starts[..., 1:]
        differs = (before != given) & ~(np.isnan(before) & np.isnan(given))
        stale = 1 + np.flatnonzero(differs.reshape(-1, differs.shape[-1]).any(0))
        if not stale.size:
            return statistic.reshape(1, -1)[:, :count], alarms.reshape(1, -1)[:, :count]
        # If it does not forget, only the first of them can come out right.
        stale, progress = (stale[:1] if len(stale) >= progress - 1 else stale), len(stale)
        starts[..., stale] = ends[..., stale - 1]
        found = _side_by_side(detector, starts[..., stale], pieces[:, stale])
        ends[..., stale], statistic[stale], alarms[stale] = found
