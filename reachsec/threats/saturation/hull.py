"""Bounds on the commands at each sample, and the convex hull of each clip between them.

A bound on a command rests on the hulls of earlier samples, so they are found in turn, as when a
network of clipped units is verified. See Zhang and others, NeurIPS 2018 (CROWN).
"""

import contextlib
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from reachsec.base import checks
from reachsec.base.immutable import once
from reachsec.base.types import Array
from reachsec.errors import SolverError
from reachsec.models.loop import clip
from reachsec.sets.inputs import Input, Polytope
from reachsec.sets.output_injection import stabilised
from reachsec.sets.support.adjoint import SUM_MARGIN, adjoints, dual_bound
from reachsec.sets.support.reach import finite
from reachsec.sets.support.reweighting import maximiser
from reachsec.sets.support.searched import reaches
from reachsec.sets.system import DrivenSystem
from reachsec.threats.attacked_loop import clip_name

# The slopes that stand for every clip at once: the linear loop, the open loop, and one between.
SLOPES = (1.0, 0.5, 0.0)
# Searches for better slopes go on while they narrow the commands by this share, up to so many.
NARROWER, MOST_SEARCHES = 0.1, 3
SEARCH_GAP, SEARCH_ROUNDS = 0.02, 20
# Rounding is allowed for as if the hulls were this much larger than a guess, of so many.
HEADROOM, MOST_GUESSES = 1e3, 4
# A hull has at least this width, beside the widest.
LEAST_WIDTH = 1e-7
# Steady bounds are raised this much further than they ask, until they hold or have grown so much.
OVERSHOOT, MOST_RAISES, DIVERGED = 1.03, 40, 1e4


class Commands(NamedTuple):
    """The commands that are clipped.

    Attributes
    ----------
    under
        The system under some hulls by input, whose outputs are the commands.
    inputs, ranges
        The index of each, and its low and high.
    known
        A low and a high that each is known to keep.
    is_symmetric
        Whether each reaches as far down as up.
    """

    under: Callable[[Mapping[int, Polytope]], DrivenSystem]
    inputs: list[int]
    ranges: Array
    known: Array
    is_symmetric: bool

    @property
    def directions(self) -> Array:
        """Each command upwards, and if need be downwards, as columns."""
        unit = np.eye(len(self.inputs))
        return unit if self.is_symmetric else np.hstack([unit, -unit])

    def ends(self, bounds: Array) -> Array:
        """Bounds along `directions`, on the last axis, as a low and a high for each input."""
        k = len(self.inputs)
        return np.stack([-bounds[..., -k:], bounds[..., :k]], -1).clip(*self.known.T[..., None])

    def hulls(self, ends: Array) -> dict[int, Polytope]:
        """The hulls for ends as (sample, input, side)."""
        width = LEAST_WIDTH * (abs(ends).max((0, 2), keepdims=True) + np.finfo(float).tiny ** 0.25)
        found = corners(ends + width * [-1, 1], self.ranges)
        return {j: Polytope(found[:, i]) for i, j in enumerate(self.inputs)}


def corners(ends: Array, ranges: Array) -> Array:
    """The corners (command, excess) of a clip's hull between two ends, in order around it."""
    low, high, ranges = ends[..., :1], ends[..., 1:], np.broadcast_to(ranges, ends.shape)
    commands = np.concatenate([low, ranges[..., :1], high, ranges[..., 1:]], -1).clip(low, high)
    return np.stack([commands, clip(commands, None, ranges[..., :1], ranges[..., 1:])[0]], -1)


def stay_in_range(commands: Commands, steps: int | None) -> bool:
    """Whether no command of the linear loop can leave its range, so that it is the real one."""
    found = reaches(commands.under({}), commands.directions, steps)
    rooms = np.where(abs(commands.known) < abs(commands.ranges), np.inf, abs(commands.ranges))
    with contextlib.suppress(SolverError):
        return all(
            one.rough <= room or one.peak.bound <= room
            for one, room in zip(found, rooms.T[::-1].ravel(), strict=False)
        )
    return False


def finite_hulls(commands: Commands, steps: int) -> dict[int, Polytope]:
    """The hulls at the samples 0 to `steps`."""
    linear = reaches(commands.under({}), commands.directions, steps)
    ends = commands.ends(np.transpose([finite(one.rough_curve(steps)) for one in linear]))
    ends = _narrowed(commands, ends, searching=False)
    for _ in range(MOST_SEARCHES):
        width, ends = np.ptp(ends, axis=2).sum(), _narrowed(commands, ends, searching=True)
        if np.ptp(ends, axis=2).sum() >= (1 - NARROWER) * width:
            break
    return commands.hulls(ends)


def _narrowed(commands: Commands, guess: Array, searching: bool) -> Array:
    """Proved ends. A `guess` at them only sizes the allowance for rounding, and steers a search."""
    steps = len(guess) - 1
    for _ in range(MOST_GUESSES):
        system = stabilised(commands.under(commands.hulls(guess)))
        rows = system.functionals(commands.directions)
        families = [
            [_certificate(one, commands, row, steps, None) for row in rows]
            for one in _at_slopes(system, commands)
        ]
        if searching:
            families.append([_searched(system, commands, row, steps) for row in rows])
        ends = _in_turn(commands, families)
        if not abs(ends).max() < checks.LARGEST:
            break
        if (abs(ends).max((0, 2)) <= HEADROOM / 2 * abs(guess).max((0, 2))).all():
            return ends
        guess = ends
    raise SolverError(
        f"the commands grow too fast to be bounded over {steps} samples, as clipping loses an "
        "unstable plant; pass a shorter horizon"
    )


def steady_hulls(commands: Commands) -> dict[int, Polytope] | None:
    """Hulls that hold for all time, since they give bounds within themselves, if there are any."""
    start = np.where(np.isfinite(commands.ranges), abs(commands.ranges), 0.0).max(1)[:, None]
    ends = np.maximum(start, np.finfo(float).tiny ** 0.25) * [-1, 1]
    for count in range(MOST_RAISES):
        system = stabilised(commands.under(commands.hulls(ends[None])))
        bounds = np.full(commands.directions.shape[1], np.inf)
        for one in _at_slopes(system, commands):
            with contextlib.suppress(SolverError):
                found = reaches(one.unconstrained(), commands.directions, None)
                bounds = np.minimum(bounds, [reach.ceiling for reach in found])
        asked = commands.ends(bounds)
        if (abs(asked) <= abs(ends)).all():
            return commands.hulls(asked[None])
        start = start if count else abs(asked).max(1, keepdims=True)
        if not (abs(asked) < DIVERGED * start).all():
            break
        ends = np.maximum(abs(ends), OVERSHOOT * abs(asked)) * [-1, 1]
    return None


def _at_slopes(system: DrivenSystem, commands: Commands) -> list[DrivenSystem]:
    """The same system, written so that the plant gets a slope times the command, and a rest."""
    names = [*map(clip_name, commands.inputs)]
    K = np.sum([np.outer(system.inputs[x].factor[:, 1], system.rows_of([x])) for x in names], 0)
    return [system.with_output_injection((1 - x) * K) if x < 1 else system for x in SLOPES]


class _Certificate(NamedTuple):
    """A bound at each sample without the clips, and their gains as (input, entry, lag)."""

    base: Array
    gains: Array


def _certificate(
    system: DrivenSystem, commands: Commands, row: Array, steps: int, multipliers: Array | None
) -> _Certificate:
    names, point = [clip_name(j) for j in commands.inputs], Polytope(np.zeros((1, 1, 2)))
    bare = once(
        system,
        "without clips",
        lambda: system.with_inputs(
            {
                name: Input(one.factor, {1: HEADROOM**2 * one.budgets[1]}, None, point)
                for name, one in system.inputs.items()
                if name in names
            }
        ),
    )
    with np.errstate(all="ignore"):
        gains = np.vstack([g for _, g, _ in adjoints(bare, row, steps, multipliers)])
    own = np.array([gains[:, system.columns[name]].T for name in names])
    return _Certificate(dual_bound(bare, row, steps, multipliers).bounds, own)


def _searched(system: DrivenSystem, commands: Commands, row: Array, steps: int) -> _Certificate:
    """The certificate with the multipliers that are best for the last sample."""
    multipliers = None
    with contextlib.suppress(np.linalg.LinAlgError):
        multipliers = maximiser(
            system, row, steps, gap=SEARCH_GAP, rounds=SEARCH_ROUNDS
        ).multipliers
    if multipliers is not None and system.constraint is not None:
        # A command's bound cannot rest on the hulls of its own sample.
        direct = system.constraint[:, len(system.A) :]
        for j in commands.inputs:
            multipliers[0, direct[:, system.columns[clip_name(j)]].any(1)] = 0
    return _certificate(system, commands, row, steps, multipliers)


def _in_turn(commands: Commands, families: list[list[_Certificate]]) -> Array:
    """The ends as (sample, input, side). Each family has a certificate for each direction."""
    totals = np.array([[one.base for one in family] for family in families])
    gains = np.array([[one.gains for one in family] for family in families])
    count, ends = totals.shape[-1], []
    with np.errstate(all="ignore"):
        for sample in range(count):
            ends.append(commands.ends(SUM_MARGIN * np.fmin.reduce(totals[..., sample], 0)))
            added = corners(ends[-1], commands.ranges) @ gains[..., 1 : count - sample]
            totals[..., sample + 1 :] += added.max(3).sum(2)
    return np.array(ends)
