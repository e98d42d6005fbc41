"""Bounds for a loop whose commands are clipped to the ranges of its inputs.

Such a loop is not linear. It is bounded through *enclosures*, which are linear systems that can do
all that it can. Each gives an outer bound, and the least counts. There are two:

- The loop with each clip replaced by an input in the clip's convex *hull*, which `hull.py` finds.
- The plant alone, with each input anywhere in its range. That needs no controller and no detector,
  so it holds whatever the attacker does to the sensors.

The tightest hulls differ from sample to sample, and cost time as the square of their number. So
they cover a few thousand samples at most. Later samples have only the plant alone, and *steady*
hulls, which hold for all time but may not exist. A `SaturatedReach` joins the two stretches.

`Saturation` is the entry. Ranges and signals are deviations from the operating point, which every
range holds. An end of a range that is infinite is called an *open side*.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import scipy.special

from reachsec.base import sizes
from reachsec.base.immutable import Immutable, cached, replaced
from reachsec.base.types import Array
from reachsec.models.bounded_inputs import Junction, free_commands, total_ranges
from reachsec.models.loop import Loop
from reachsec.models.signals import Row
from reachsec.sets.inputs import Input, Polytope
from reachsec.sets.support.reach import (
    SHORTFALL,
    Functionals,
    LeastBound,
    Peak,
    Reach,
    lower_in_place,
)
from reachsec.sets.support.searched import reaches
from reachsec.sets.system import DrivenSystem
from reachsec.threats.attacked_loop import AttackedLoop, BoundedNoise, GaussianNoise, InputSets
from reachsec.threats.saturation.hull import Commands, finite_hulls, never_clips, steady_hulls
from reachsec.threats.threat import Threat

# The hulls hold only while the noise leaves the commands within their bounds. This share of a
# risk is set aside for the chance that it does not, at any sample.
COMMAND_SHARE = 0.01
# Noise passes any bound in the end, so for that chance an endless attack counts as this long.
ENDLESS_SAMPLES = 1e12


class Saturation(Immutable):
    """A loop whose commands are clipped, as the linear systems that enclose it.

    Parameters
    ----------
    threat : Threat
        The threat, which has the ranges.
    loop : Loop
        The form of its loop that the question needs.
    sets : InputSets
        The sets of the attack and the noise, and the bands.
    of : {"state", "error"}
        What is asked about.
    """

    def __init__(self, threat: Threat, loop: Loop, sets: InputSets, of: str) -> None:
        self._threat = threat
        self._loop = loop
        self.sets = sets
        self._of = of
        self._longest_hull = _longest_hull(loop)

    def under_noise(self, noise: GaussianNoise) -> "Saturation":
        """Return the same loop with another noise and start."""
        return replaced(self, sets=self.sets._replace(noise=noise))

    def may_clip(self, steps: int | None) -> bool:
        """Return whether a command may leave its range, up to the sample `steps` or ever."""
        with_hulls = self._with_hulls(steps)
        return with_hulls is None or bool(with_hulls.sets.clips)

    def reaches(self, rows: Sequence[Row], steps: int | None) -> list[Reach]:
        """Return how far each signal reaches upwards, up to the sample `steps` or for all time."""
        with_hulls = self._with_hulls(steps)
        # Without hulls the linear loop bounds nothing, but still tells how long an attack takes.
        dynamics = self._loop_under({}, risk_share=1.0) if with_hulls is None else with_hulls
        system = dynamics.seen_through(dynamics.of_rows(rows))
        directions = np.eye(len(rows))
        if with_hulls is not None and not with_hulls.sets.clips:
            # No command can leave its range, so the linear loop is the real one.
            return reaches(system, directions, steps)

        is_long = steps is None or steps > self._longest_hull
        loop_reaches = reaches(system, directions, None if is_long else steps)
        row_reaches = []
        for row, loop_reach in zip(rows, loop_reaches, strict=True):
            outer_reaches = self.reaches_of_plant_alone(row, steps)
            if is_long:
                early_reach = functools.partial(self._reach_up_to, row)
                reach: Reach = SaturatedReach(loop_reach, steps, early_reach, self._longest_hull)
                if with_hulls is not None:
                    outer_reaches.append(loop_reach)
            else:
                reach = loop_reach
            row_reaches.append(reach.with_outer_bounds(outer_reaches))
        return row_reaches

    def reaches_of_plant_alone(self, row: Row, steps: int | None) -> list[Reach]:
        """Return the reach that the ranges alone give to a signal, in a list that may be empty."""
        if self._plant_alone is None:
            return []
        return reaches_within_ranges(self._plant_alone, row, steps)

    def _reach_up_to(self, row: Row, steps: int) -> Reach:
        (reach,) = self.reaches([row], steps)
        return reach

    def enclosures(self, steps: int | None) -> list[AttackedLoop]:
        """Return the linear systems that enclose the loop up to a sample, or for all time.

        The tighter comes first. There may be none.
        """
        with_hulls = self._with_hulls(steps)
        if with_hulls is not None and not with_hulls.sets.clips:
            return [with_hulls]
        candidates = [with_hulls, self._plant_alone_if_bounded]
        return [dynamics for dynamics in candidates if dynamics is not None]

    def ellipsoid_enclosures(self, choices: Sequence[InputSets]) -> list[DrivenSystem]:
        """Return enclosing systems whose sets are the same at each sample, as an ellipsoid needs.

        The first is the plant alone. Then comes the loop under each of the `choices` of sets, which
        all have the same noise. There the *excess* that a clip adds to its command is a free input,
        in the one interval that holds it at every sample. Any of these that has no bound is left
        out, so the list may be empty.
        """
        threat = self._threat
        noise = choices[0].noise
        systems = []
        alone = self._plant_alone_if_bounded
        if alone is not None:
            sets = alone.sets._replace(noise=noise)
            systems.append(threat.attacked_loop(sets, alone.loop, self._of).system)
        # Gaussian noise has no bound, and so the commands that it drives have no hulls.
        if isinstance(noise, GaussianNoise):
            return systems

        excesses = self.excess_ranges(threat.horizon)
        if excesses is None:
            return systems
        intervals = {index: Polytope.interval(*ends) for index, ends in excesses.items()}
        for sets in choices:
            dynamics = threat.attacked_loop(sets._replace(clips=intervals), self._loop, self._of)
            systems.append(dynamics.system)
        return systems

    def excess_ranges(self, steps: int | None) -> dict[int, tuple[float, float]] | None:
        """Return the least and the most that each clip adds up to a sample, by its input's index.

        The result is None if no hulls are found. An input that never clips may be left out.
        """
        with_hulls = self._with_hulls(steps)
        if with_hulls is None:
            return None
        ranges = {}
        for index, hull in with_hulls.sets.clips.items():
            excesses = hull.corners[..., 1]
            ranges[index] = (excesses.min(), excesses.max())
        return ranges

    # Hulls for fewer samples than this take no less time.
    SHORTEST_HULL = 64

    def _with_hulls(self, steps: int | None) -> AttackedLoop | None:
        """Return the loop with hulls that hold at least up to `steps`, or None if none are found.

        A loop that is proved never to clip has no clips in its sets.
        """
        if steps is None or steps > self._longest_hull:
            return self._with_hulls_of_length(steps)
        # Only a few lengths are used, so that many questions share the same hulls. No question
        # is about a sample past the horizon.
        horizon = self._threat.horizon
        if horizon is not None and horizon <= self._longest_hull:
            return self._with_hulls_of_length(horizon)
        next_power_of_two = 1 << (steps - 1).bit_length()
        length = max(self.SHORTEST_HULL, next_power_of_two)
        return self._with_hulls_of_length(min(length, self._longest_hull))

    @cached
    def _with_hulls_of_length(self, steps: int | None, /) -> AttackedLoop | None:
        """Return `_with_hulls` for just this length. Past the longest, the hulls are steady."""
        commands = self._commands(ENDLESS_SAMPLES if steps is None else steps + 1)
        hulls: dict[int, Polytope] | None
        if never_clips(commands, steps):
            hulls = {}
        elif steps is None or steps > self._longest_hull:
            hulls = steady_hulls(commands)
        else:
            hulls = finite_hulls(commands, steps)
        if hulls is None:
            return None
        return self._loop_under(hulls, risk_share=1 - COMMAND_SHARE)

    def _commands(self, sample_count: float) -> Commands:
        """Return the clipped commands, to be bounded on both sides at each of so many samples."""
        threat = self._threat
        inputs = np.flatnonzero(threat.clipped).tolist()
        selection = np.eye(threat.model.ninputs)[inputs]
        clipped_commands = selection @ self._loop.signals["command"]
        # By the union bound, the commands' share is split among all sides, commands and samples.
        risk_share = COMMAND_SHARE / (2 * len(inputs) * sample_count)

        def system_under(hulls: Mapping[int, Polytope]) -> DrivenSystem:
            return self._loop_under(hulls, risk_share).seen_through(clipped_commands)

        known_ends = _ends_from_alarms(threat, inputs)
        ranges = threat.ranges[inputs]
        return Commands(system_under, inputs, ranges, known_ends, threat.is_symmetric)

    def _loop_under(self, hulls: Mapping[int, Polytope], risk_share: float) -> AttackedLoop:
        """Return the loop with some hulls. Its Gaussian noise is bounded at a share of the risk."""
        noise = self.sets.noise
        if isinstance(noise, GaussianNoise):
            noise = at_share_of_risk(noise, risk_share)
        sets = self.sets._replace(noise=noise, clips=hulls)
        return self._threat.attacked_loop(sets, self._loop, self._of)

    @property
    @cached
    def _plant_alone(self) -> AttackedLoop | None:
        """The plant with its inputs anywhere that they can be. It says nothing of the error."""
        if self._of != "state":
            return None
        threat = self._threat
        # An input that the controller does not drive is moved by the bounded inputs alone.
        undriven_ranges = np.zeros_like(threat.ranges)
        for junction in (Junction.COMMAND, Junction.ACTUATOR):
            undriven_ranges += total_ranges(threat.bounded_inputs, junction, len(threat.ranges))
        undriven_ranges = undriven_ranges.clip(threat.ranges[:, :1], threat.ranges[:, 1:])
        ranges = np.where(threat.law.drives[:, None], threat.ranges, undriven_ranges)
        return plant_alone(threat, self.sets.noise, ranges)

    @property
    def _plant_alone_if_bounded(self) -> AttackedLoop | None:
        """The plant alone, unless an input with an open side moves it."""
        alone = self._plant_alone
        if alone is None or _has_open_input(alone.system):
            return None
        return alone


def at_share_of_risk(noise: GaussianNoise, share: float) -> GaussianNoise:
    """Return the same noise, to be bounded at a share of its risk."""
    # A risk is Φ(-radius), for the normal distribution Φ. Logarithms keep a tiny one exact.
    log_risk = scipy.special.log_ndtr(-noise.radius) + math.log(share)
    return noise._replace(radius=float(-scipy.special.ndtri_exp(log_risk)))


class SaturatedReach(Reach):
    """The reach of a loop that saturates, over more samples than can have hulls of their own.

    Its outer bounds hold at every sample, and they alone bound the peak. It has none until
    `with_outer_bounds` adds them. Up to the sample `longest` there is also the tighter reach under
    each sample's own hulls, which is built on demand. That one gives the attacks, so ask
    ``up_to(steps)`` for a `solution`.

    Parameters
    ----------
    guide
        A reach of the same signal, which only tells how long an attack should be. Its `system`
        stands as this reach's too, but need not bound the signal.
    horizon
        The last sample that counts, or None for all time.
    early_reach
        It takes a number of steps, at most `longest`, and returns the reach up to that sample.
    longest
        The last sample that can have hulls of its own.
    """

    def __init__(
        self, guide: Reach, horizon: int | None, early_reach: Callable[[int], Reach], longest: int
    ) -> None:
        super().__init__(Functionals(guide.system, guide.functional[None]), 0, horizon)
        self.longest: int = longest
        self._guide = guide
        self._early_reach = early_reach
        self._outer_bounds = LeastBound()

    def with_outer_bounds(self, reaches: Sequence[Reach], constant: float = math.inf) -> Reach:
        """Return the same reach, with more reaches and a number among its outer bounds."""
        return replaced(self, _outer_bounds=self._outer_bounds.including(reaches, constant))

    @property
    def is_exact(self) -> bool:
        """False, since a hull allows more than its clip does."""
        return False

    @property
    def obstacle(self) -> str:
        """A clause, for a message, that says why the reach does not settle."""
        return "its commands are clipped, and cannot be shown to stay bounded"

    @property
    def settles(self) -> bool:
        """Whether the reach has no horizon, and one of its outer bounds is finite for all time."""
        return self.horizon is None and self._outer_bounds.settles

    @property
    def ceiling(self) -> float:
        """A bound over all the samples, which here is the peak's."""
        return self.peak.bound

    @property
    @cached
    def rough(self) -> float:
        """The least of the outer bounds over all the samples, without any search."""
        return self._outer_bounds.least_or_constant(lambda reach: reach.rough)

    @property
    @cached
    def peak(self) -> Peak:
        """The least peak of any outer bound. It names no sample to aim at."""
        bound = self._outer_bounds.least_or_constant(lambda reach: reach.peak.bound)
        return Peak(bound, None)

    def rough_curve(self, steps: int) -> Array:
        """Return the least outer bound at each of the samples 0 to `steps`, as (steps + 1,)."""
        return self._outer_bounds.rough_curve(steps)

    @cached
    def up_to(self, steps: int) -> Reach:
        """Return the reach up to the sample `steps`. Past `longest`, it raises ModelError."""
        sizes.within(steps, self.longest, "samples of an attack that saturates", "pass fewer steps")
        return self._early_reach(steps).with_outer_bounds([], self.rough)

    def tightened_curve(self, steps: int) -> Array:
        """Return the rough curve, lowered at the samples that have hulls of their own."""
        curve = self.rough_curve(steps)
        early_steps = min(steps, self.longest)
        lower_in_place(curve, self.up_to(early_steps).curve(early_steps))
        return curve

    def settling(self, shortfall: float, most: int) -> int:
        """Return the samples in which the guide and all outer bounds have nearly settled.

        The result is at most `most`, and at most `longest`.
        """
        most = min(most, self.longest)
        settling_times = []
        for reach in (self._guide, *self._outer_bounds.reaches):
            if reach.settles:
                settling_times.append(reach.settling(shortfall, most))
        slowest = max(settling_times, default=most)
        return min(slowest, most)

    def length(self, shortfall: float, most: int) -> int:
        """Return how long an attack should be, which is the `settling` time."""
        return self.settling(shortfall, most)

    def first_above(self, level: float) -> float:
        """Return a sample before which the signal cannot pass a level, or inf if it never can."""
        if self.peak.bound <= level:
            return math.inf
        # Long after the loop has settled, more samples would only show the same again.
        settled_steps = self.settling(SHORTFALL, self.longest)
        # Most crossings come early, where the hulls are cheap, so start with the shortest.
        steps = min(Saturation.SHORTEST_HULL, self.longest)
        while True:
            crossing = self.up_to(steps).first_above(level)
            if crossing != math.inf:
                return crossing
            if steps >= settled_steps:
                break
            steps = min(4 * steps, self.longest)

        # There is no crossing within those steps, nor before that of any outer bound.
        outer_crossings = [reach.first_above(level) for reach in self._outer_bounds.reaches]
        return max([steps + 1, *outer_crossings])


# Hulls for each sample take time as the square of their number, so there are at most this many.
LONGEST_HULL = 4096
# They end where an unstable plant has grown this much, as rounding would swamp their first samples.
LARGEST_GROWTH = 1e8


def _longest_hull(loop: Loop) -> int:
    """Return the last sample up to which each sample can have hulls of its own."""
    plant_radius = abs(np.linalg.eigvals(loop.plant.F)).max()
    model_radius = abs(np.linalg.eigvals(loop.model.F)).max()
    # A stable plant counts as growing very slowly, which keeps the divisor below positive.
    growth_per_sample = max(plant_radius, model_radius, 1 + 1e-9)
    samples = np.log(LARGEST_GROWTH) / np.log(growth_per_sample)
    return int(np.clip(samples, 1, LONGEST_HULL))


def _ends_from_alarms(threat: Threat, inputs: list[int]) -> Array:
    """Return the low and high that limit alarms set for some inputs' commands, as (inputs, 2).

    An alarm watches the clipped command. If its level lies within the range, it is raised before
    the clip acts, so the command itself keeps that level. Any other end is infinite.
    """
    ranges = threat.ranges[inputs]
    ends = np.tile([-np.inf, np.inf], (len(inputs), 1))
    for band in threat.alarm_bands:
        # A band keeps one signal within two levels. Only one on a clipped command itself counts.
        if set(band.signal.blocks) != {"clipped"}:
            continue
        (weights,) = band.signal.block("clipped")
        if np.count_nonzero(weights) != 1:
            continue
        levels = np.array([band.low, band.high])
        is_watched = weights[inputs, None] == 1
        is_nearest = abs(levels) < np.minimum(abs(ranges), abs(ends))
        ends = np.where(is_watched & is_nearest, levels, ends)
    return ends


def plant_alone(threat: Threat, noise: BoundedNoise | GaussianNoise, ranges: Array) -> AttackedLoop:
    """Return the plant with no controller, and with each input driven at will within a range.

    `ranges` is (inputs, 2), in deviations. It stands for all that reaches the model's inputs, an
    attack on them included. Its rows for disturbances are not used, as those keep their own ranges.
    """
    bounded_inputs = [free_commands(threat.model, ranges)]
    for bounded_input in threat.bounded_inputs:
        if bounded_input.junction is Junction.DISTURBANCE:
            bounded_inputs.append(bounded_input)
    loop = threat.loop.changed(
        law=None, bounded_inputs=bounded_inputs, alarm_observers=(), holds_plant_state=True
    )
    return threat.attacked_loop(InputSets(attack=None, noise=noise), loop, "state")


def reaches_within_ranges(alone: AttackedLoop, row: Row, horizon: int | None) -> list[Reach]:
    """Return a signal's reach on a loop with free commands, such as `plant_alone`, in a list.

    The reach is upwards, and covers the samples up to `horizon`, or all time if that is None. The
    list is empty if there is no horizon, and an input with an open side moves the signal.
    """
    system = alone.seen_through(alone.of_rows([row]))
    if not _has_open_input(system):
        system = _without_open_commands(system)
        return reaches(system.restricted(system.visible), np.eye(1), horizon)
    if horizon is None:
        return []
    # The open side may act only after some samples, or only away from the limit.
    return [Reach(Functionals(system, system.functionals(np.eye(1))), 0, horizon)]


def _has_open_input(system: DrivenSystem) -> bool:
    """Return whether an input whose range has an open side has a path to the output."""
    for bounded_input, columns in system.blocks:
        if bounded_input.polytope is None or bounded_input.polytope.is_steady:
            continue
        if bounded_input.factor[system.visible].any():
            return True
        if system.feedthrough is not None and system.feedthrough[:, columns].any():
            return True
    return False


def _without_open_commands(system: DrivenSystem) -> DrivenSystem:
    """Return the system less its commands with an open side, which must not move its output.

    A search cannot take them. One that enters a constraint directly may be able to meet it whatever
    the states are, so that constraint goes too. That can only raise a bound.
    """
    open_inputs = []
    for name, member in system.inputs.items():
        if member.polytope is not None and member.polytope.has_open_side:
            open_inputs.append(name)
    open_commands = [name for name in open_inputs if name not in system.constraints]
    if not open_commands:
        return system

    constraints = {}
    for name, rows in system.constraints.items():
        on_inputs = rows[:, len(system.A) :]
        if not any(on_inputs[:, system.columns[command]].any() for command in open_commands):
            constraints[name] = rows
    idle_inputs = {}
    for name in open_inputs:
        if name not in constraints:
            idle_inputs[name] = Input(system.inputs[name].factor, {1: 0.0})
    return replaced(system.with_inputs(idle_inputs), constraints=constraints)


def most_of_inputs(row: Row, ranges: Array) -> float:
    """Return the largest value of a signal that is a weighted sum of inputs within their ranges.

    `ranges` is (inputs, 2), in deviations. The result is inf if anything else moves the signal.
    """
    if row.state.any() or row.noise.any():
        return math.inf
    is_used = row.input != 0
    at_both_ends = ranges[is_used] * row.input[is_used, None]
    return float(at_both_ends.max(axis=1).sum())
