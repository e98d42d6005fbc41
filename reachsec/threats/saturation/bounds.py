"""Bounds for a loop whose commands are clipped to the ranges of its inputs.

Such a loop is not linear. It is bounded through two linear systems, each of which can do all that
it can, and the lesser bound counts.

- The loop with each clip replaced by its convex hull, which `hull.py` finds.
- The plant alone, with each input anywhere in its range. That needs no controller and no detector,
  so it holds whatever the attacker does to the sensors.
"""

import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np
import scipy.special

from reachsec.base.immutable import Immutable, cached
from reachsec.base.types import Array
from reachsec.errors import warn
from reachsec.models.bounded_inputs import BoundedInput, Junction
from reachsec.models.loop import Loop
from reachsec.models.signals import Row
from reachsec.sets.inputs import Polytope, norms
from reachsec.sets.support.lasting import LastingReach
from reachsec.sets.support.reach import Functionals, Reach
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
# Hulls for each sample take time as the square of their number, so there are at most this many.
LONGEST_HULL = 4096
# Shorter ones than this save nothing.
SHORTEST_HULL = 64
# They end where an unstable plant has grown this much, as rounding would swamp their first samples.
LARGEST_GROWTH = 1e8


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
        self._sets = sets
        self._of = of
        self._longest_hull = _longest_hull(loop)
        if isinstance(sets.noise, GaussianNoise):
            warn_if_often_clipped(threat, threat.ranges)

    def reaches(self, rows: Sequence[Row], steps: int | None) -> list[Reach]:
        """Return how far each signal reaches, up to the sample `steps` or for all time."""
        with_hulls = self._with_hulls(steps)
        # Without hulls the linear loop bounds nothing, but still tells how long an attack takes.
        dynamics = self._under(1.0, {}) if with_hulls is None else with_hulls
        system = dynamics.seen_through(dynamics.of_rows(rows))
        directions = np.eye(len(rows))
        if with_hulls is not None and not with_hulls.sets.clips:
            return reaches(system, directions, steps)

        is_long = steps is None or steps > self._longest_hull
        loop_reaches = reaches(system, directions, None if is_long else steps)
        row_reaches = []
        for row, reach in zip(rows, loop_reaches, strict=True):
            caps = []
            if self._plant_alone is not None:
                caps += by_ranges(self._plant_alone, row, steps)
            if is_long:
                if with_hulls is not None:
                    caps.append(reach)
                first_samples = functools.partial(self._reach_up_to, row)
                obstacle = "its commands are clipped, and cannot be shown to stay bounded"
                reach = LastingReach(reach, steps, first_samples, self._longest_hull, obstacle)
            row_reaches.append(reach.capped(caps))
        return row_reaches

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

        They are the plant alone, and for each choice of sets the loop in which each excess lies in
        the one interval that holds all of its hulls. All choices have the same noise.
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

        with_hulls = self._with_hulls(threat.horizon)
        if with_hulls is None:
            return systems
        intervals = {}
        for index, hull in with_hulls.sets.clips.items():
            excesses = hull.corners[..., 1]
            intervals[index] = Polytope.interval(excesses.min(), excesses.max())
        for sets in choices:
            dynamics = threat.attacked_loop(sets._replace(clips=intervals), self._loop, self._of)
            systems.append(dynamics.system)
        return systems

    def _with_hulls(self, steps: int | None) -> AttackedLoop | None:
        """Return the loop with hulls that hold at least up to `steps`, or None if none are found.

        A loop that is proved never to clip has no clips in its sets.
        """
        if steps is None or steps > self._longest_hull:
            return self._with_hulls_of_length(steps)
        # Only a few lengths are used, so that many questions share the same hulls.
        horizon = self._threat.horizon
        if horizon is not None and horizon <= self._longest_hull:
            return self._with_hulls_of_length(horizon)
        next_power_of_two = 1 << (steps - 1).bit_length()
        length = max(SHORTEST_HULL, next_power_of_two)
        return self._with_hulls_of_length(min(length, self._longest_hull))

    @cached
    def _with_hulls_of_length(self, steps: int | None, /) -> AttackedLoop | None:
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
        return self._under(1 - COMMAND_SHARE, hulls)

    def _commands(self, sample_count: float) -> Commands:
        """Return the clipped commands, to be bounded on both sides at each of so many samples."""
        threat = self._threat
        inputs = np.flatnonzero(threat.clipped).tolist()
        picked = np.eye(threat.model.ninputs)[inputs] @ self._loop.signals["command"]
        risk_share = COMMAND_SHARE / (2 * len(inputs) * sample_count)

        def system_under(hulls: Mapping[int, Polytope]) -> DrivenSystem:
            return self._under(risk_share, hulls).seen_through(picked)

        known_ends = _ends_from_alarms(threat, inputs)
        ranges = threat.ranges[inputs]
        return Commands(system_under, inputs, ranges, known_ends, threat.is_symmetric)

    def _under(self, risk_share: float, clips: Mapping[int, Polytope]) -> AttackedLoop:
        """Return the loop with some hulls. Its Gaussian noise is bounded at a share of the risk."""
        noise = self._sets.noise
        if isinstance(noise, GaussianNoise):
            log_risk = scipy.special.log_ndtr(-noise.radius) + math.log(risk_share)
            noise = noise._replace(radius=float(-scipy.special.ndtri_exp(log_risk)))
        sets = self._sets._replace(noise=noise, clips=clips)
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
        for bounded_input in threat.bounded_inputs:
            undriven_ranges += bounded_input.ranges
        undriven_ranges = undriven_ranges.clip(threat.ranges[:, :1], threat.ranges[:, 1:])
        ranges = np.where(threat.law.drives[:, None], threat.ranges, undriven_ranges)
        return plant_alone(threat, self._sets.noise, ranges)

    @property
    def _plant_alone_if_bounded(self) -> AttackedLoop | None:
        alone = self._plant_alone
        if alone is None or _has_open_input(alone.system):
            return None
        return alone


def _longest_hull(loop: Loop) -> int:
    """Return the last sample up to which each sample can have hulls of its own."""
    plant_radius = abs(np.linalg.eigvals(loop.plant.F)).max()
    model_radius = abs(np.linalg.eigvals(loop.model.F)).max()
    growth_per_sample = max(plant_radius, model_radius, 1 + 1e-9)
    samples = np.log(LARGEST_GROWTH) / np.log(growth_per_sample)
    return int(np.clip(samples, 1, LONGEST_HULL))


def _ends_from_alarms(threat: Threat, inputs: list[int]) -> Array:
    """Return the ends that alarms on some inputs give their commands, as (inputs, 2).

    An alarm watches the clipped command. If its level lies within the range, it is raised before
    the clip acts, so the command itself keeps that level. Any other end is infinite.
    """
    ranges = threat.ranges[inputs]
    ends = np.tile([-np.inf, np.inf], (len(inputs), 1))
    for band in threat.alarm_bands:
        if set(band.signal.blocks) != {"clipped"}:
            continue
        levels = np.array([band.low, band.high])
        is_watched = band.signal.block("clipped")[0, inputs, None] != 0
        is_nearest = abs(levels) < np.minimum(abs(ranges), abs(ends))
        ends = np.where(is_watched & is_nearest, levels, ends)
    return ends


def plant_alone(threat: Threat, noise: BoundedNoise | GaussianNoise, ranges: Array) -> AttackedLoop:
    """Return the plant with no controller, and with each input driven at will within a range.

    `ranges` is (inputs, 2), in deviations. It stands for all that reaches the plant's inputs, the
    threat's bounded inputs included.
    """
    free_inputs = BoundedInput("free input", "u", Junction.ACTUATOR, ranges)
    loop = threat.loop.changed(
        law=None, bounded_inputs=[free_inputs], alarm_gains=(), holds_plant_state=True
    )
    return threat.attacked_loop(InputSets(attack=None, noise=noise), loop, "state")


def by_ranges(alone: AttackedLoop, row: Row, horizon: int | None) -> list[Reach]:
    """Return a signal's reach on the result of `plant_alone`, in a list.

    The list is empty if there is no horizon, and an input with an open side moves the signal.
    """
    system = alone.seen_through(alone.of_rows([row]))
    if not _has_open_input(system):
        return reaches(system.restricted(system.visible), np.eye(1), horizon)
    if horizon is None:
        return []
    # The open side may act only after some samples, or only away from the limit.
    return [Reach(Functionals(system, system.functionals(np.eye(1))), 0, horizon)]


def _has_open_input(system: DrivenSystem) -> bool:
    """Return whether an input whose range has an open side has a path to the output."""
    for member, columns in system.blocks:
        if member.polytope is None or member.polytope.is_steady:
            continue
        if member.factor[system.visible].any():
            return True
        if system.feedthrough is not None and system.feedthrough[:, columns].any():
            return True
    return False


def most_of_inputs(row: Row, ranges: Array) -> float:
    """Return the most that the ranges allow a signal of inputs alone, and inf for any other.

    `ranges` is (inputs, 2), in deviations.
    """
    if row.state.any():
        return math.inf
    is_used = row.input != 0
    at_both_ends = ranges[is_used] * row.input[is_used, None]
    return float(at_both_ends.max(axis=1).sum())


# The start is the linear loop's, which is doubtful if more than this share of its commands clip.
TOLERATED_CLIPPING = 1e-3


def warn_if_often_clipped(threat: Threat, ranges: Array) -> None:
    """Warn of each of some ranges, as (inputs, 2), that the attack-free command often leaves."""
    loop = threat.loop
    deviations = norms(loop.covariance_factor(loop.signals["command"]))
    with np.errstate(all="ignore"):
        chance_by_side = scipy.special.ndtr(-abs(ranges) / deviations[:, None])
    chances = np.nan_to_num(chance_by_side).sum(axis=1)
    for index in np.flatnonzero(chances > TOLERATED_CLIPPING):
        warn(
            f"without any attack, the command to {threat.model.input_labels[index]!r} would be "
            f"clipped at {chances[index]:.2g} of the samples. The plant then runs differently from "
            "the linear loop, in whose steady state every attack is taken to start"
        )
