"""The loop whose commands are clipped, as linear systems that hold all that it can do."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np
import scipy.special

from reachsec.base.immutable import Immutable, once
from reachsec.base.types import Array
from reachsec.errors import warn
from reachsec.models.loop import Loop
from reachsec.models.signals import Row
from reachsec.sets.inputs import Polytope, norms
from reachsec.sets.support.lasting import LastingReach
from reachsec.sets.support.reach import Functionals, Reach
from reachsec.sets.support.searched import reaches
from reachsec.sets.system import DrivenSystem
from reachsec.threats.attacked_loop import AttackedLoop, BoundedNoise, GaussianNoise, InputSets
from reachsec.threats.saturation.hull import Commands, finite_hulls, stay_in_range, steady_hulls
from reachsec.threats.threat import Threat

# The share of a risk that goes to the commands leaving their bounds, at any sample.
COMMAND_SHARE = 0.01
# Noise passes any bound in the end, so an endless attack counts as this many samples for that.
ENDLESS_SAMPLES = 1e12
# Hulls take time as the square of their samples.
LONGEST_HULL, SHORTEST_HULL = 4096, 64
# They end where an unstable plant has grown this much, as rounding would swamp their first samples.
LOST = 1e8
# The start is the linear loop's, which is doubtful if more of its commands are clipped.
OFTEN = 1e-3
WINDUP = "its commands are clipped, and cannot be shown to stay bounded"


class Saturation(Immutable):
    """A form of a threat's loop, under some sets of inputs and its clips."""

    def __init__(self, threat: Threat, loop: Loop, sets: InputSets, of: str) -> None:
        self._threat, self._loop, self._sets, self._of = threat, loop, sets, of
        radius = max(abs(np.linalg.eigvals(one.F)).max() for one in (loop.plant, loop.model))
        self._longest = int(np.clip(np.log(LOST) / np.log(max(radius, 1 + 1e-9)), 1, LONGEST_HULL))
        if isinstance(sets.noise, GaussianNoise):
            warn_if_often_clipped(threat, threat.ranges)

    def _under(self, share: float, clips: Mapping[int, Polytope]) -> AttackedLoop:
        """The loop with some clips, at a share of the risk."""
        noise = self._sets.noise
        if isinstance(noise, GaussianNoise):
            tail = scipy.special.log_ndtr(-noise.radius) + math.log(share)
            noise = noise._replace(radius=float(-scipy.special.ndtri_exp(tail)))
        sets = self._sets._replace(noise=noise, clips=clips)
        return self._threat.attacked_loop(sets, self._loop, self._of)

    def _commands(self, samples: float) -> Commands:
        threat, unit = self._threat, np.eye(len(self._threat.actuators))
        inputs = np.flatnonzero(threat.clipped).tolist()
        share = COMMAND_SHARE / (2 * len(inputs) * samples)
        rows, ranges = unit[inputs] @ self._loop.signals["command"], threat.ranges[inputs]
        known = np.tile([-np.inf, np.inf], (len(inputs), 1))
        for band in itertools.chain(*threat.watch.bands):  # an alarm may come before the clip
            if set(band.signal.blocks) == {"clipped"}:
                ends = np.array([band.low, band.high])
                is_first = (band.signal.block("clipped")[0, inputs, None] != 0) & (
                    abs(ends) < abs(ranges)
                )
                known = np.where(is_first & (abs(ends) < abs(known)), ends, known)
        return Commands(
            lambda clips: self._under(share, clips).seen_through(rows),
            inputs,
            ranges,
            known,
            threat.is_symmetric,
        )

    def hull(self, steps: int | None) -> AttackedLoop | None:
        """The loop with each clip's hull, or with none if it never clips, up to a sample."""
        horizon = self._threat.horizon
        if steps is not None and steps <= self._longest:  # few lengths, so that they are shared
            steps = min(max(SHORTEST_HULL, 1 << (steps - 1).bit_length()), self._longest)
            steps = horizon if horizon is not None and horizon <= self._longest else steps
        return once(self, steps, lambda: self._hull(steps))

    def _hull(self, steps: int | None) -> AttackedLoop | None:
        commands, clips = self._commands(ENDLESS_SAMPLES if steps is None else steps + 1), None
        if stay_in_range(commands, steps):
            clips = dict[int, Polytope]()
        elif steps is None or steps > self._longest:
            clips = steady_hulls(commands)
        else:
            clips = finite_hulls(commands, steps)
        return None if clips is None else self._under(1 - COMMAND_SHARE, clips)

    def alone(self) -> AttackedLoop | None:
        """The plant by itself, with its inputs anywhere that they can be."""
        if self._of != "state":
            return None
        threat = self._threat
        idle = np.clip(np.outer(threat.actuators, [-1, 1]), *threat.ranges.T[..., None])
        ranges = np.where(threat.law.drives[:, None], threat.ranges, idle)
        return once(self, "alone", lambda: plant_alone(threat, self._sets.noise, ranges))

    def reaches(self, rows: Sequence[Row], steps: int | None) -> list[Reach]:
        """How far each signal reaches, up to a sample or for all time."""
        hull, alone = self.hull(steps), self.alone()
        dynamics, is_long = hull or self._under(1.0, {}), steps is None or steps > self._longest
        system = dynamics.seen_through(dynamics.of_rows(rows))
        if hull and not hull.sets.clips:
            return reaches(system, np.eye(len(rows)), steps)
        found = reaches(system, np.eye(len(rows)), None if is_long else steps)
        for index, (row, reach) in enumerate(zip(rows, found, strict=True)):
            caps = by_ranges(alone, row, steps) if alone else []
            if is_long:
                caps += [reach] if hull else []
                finite = functools.partial(self._finite, row)
                reach = LastingReach(reach, steps, finite, self._longest, WINDUP)
            found[index] = reach.capped(caps)
        return found

    def _finite(self, row: Row, steps: int) -> Reach:
        return self.reaches([row], steps)[0]


def warn_if_often_clipped(threat: Threat, ranges: Array) -> None:
    """Warn of ranges that the command leaves without any attack."""
    spreads = norms(threat.loop.spread(threat.loop.signals["command"]))
    with np.errstate(all="ignore"):
        chances = np.nan_to_num(scipy.special.ndtr(-abs(ranges) / spreads[:, None])).sum(1)
    for index in np.flatnonzero(chances > OFTEN):
        warn(
            f"without any attack, the command to {threat.model.input_labels[index]!r} would be "
            f"clipped at {chances[index]:.2g} of the samples. The plant then runs differently from "
            "the linear loop, in whose steady state every attack is taken to start"
        )


def plant_alone(threat: Threat, noise: BoundedNoise | GaussianNoise, ranges: Array) -> AttackedLoop:
    """The plant with each input driven at will between a low and a high."""
    pushes = {j: Polytope.interval(*ends) for j, ends in enumerate(ranges) if ends.any()}
    sets = InputSets(None, noise, 0 * threat.actuators, pushes=pushes)
    return threat.attacked_loop(sets, threat.plant_loop, "state")


def is_closed(system: DrivenSystem) -> bool:
    """Whether no input with an open side has a path to the output."""
    direct = np.zeros((1, len(system.scales))) if system.feedthrough is None else system.feedthrough
    return not any(
        one.polytope
        and not one.polytope.is_steady
        and (one.factor[system.visible].any() or direct[:, span].any())
        for one, span in system.blocks
    )


def by_ranges(alone: AttackedLoop, row: Row, horizon: int | None) -> list[Reach]:
    """A signal's reach on the plant alone, unless an open side leaves it none for all time."""
    system = alone.seen_through(alone.of_rows([row]))
    if is_closed(system):
        return reaches(system.restricted(system.visible), np.eye(1), horizon)
    if horizon is None:
        return []
    return [Reach(Functionals(system, system.functionals(np.eye(1))), 0, horizon)]


def most_of_inputs(row: Row, ranges: Array) -> float:
    """The most of a signal that is made of inputs alone, and inf for any other."""
    used = row.input != 0
    return math.inf if row.state.any() else float((ranges[used].T * row.input[used]).max(0).sum())
