"""The convex hull of each clip, and the bounds on the commands that it rests on.

A *clip* keeps the controller's command to one input within that input's range, from low to high. It
is not linear. It adds an *excess* to the command, which is zero within the range:

    excess = clip(command, low, high) - command.

If the command is known to stay between two *ends*, then the point (command, excess) stays in the
convex hull of that graph between the ends, which is a polygon with at most four corners.

The clip is replaced by an input with two entries that lies anywhere in this *hull*. A constraint
says that its first entry equals the loop's command, and its second is added to that command. The
loop is then a linear `DrivenSystem`, and it can do all that the real loop can. The narrower the
ends, the less it can do besides.

The ends are bounds on the commands, and those depend on the hulls in their turn.

- Over a finite time, the bound at one sample depends only on the hulls of earlier samples. So
  `finite_hulls` finds them one sample after another, as when a network of clipped units is
  verified. See Zhang and others, NeurIPS 2018 (CROWN).
- For all time, `steady_hulls` widens one pair of ends until the bounds that follow from them lie
  within them. By induction over the samples, they then always hold.

Each bound comes from `sets/support/adjoint.py`. That writes a command as a sum of *gains* times the
inputs at each *lag*, which counts samples backwards, and lets every input go as far as it can. A
constraint counts only through its *multipliers*: the multiples of it that are added to the sum. Any
multipliers give a true bound, so several are tried and the least bound is kept.

The simplest choice is a *slope* s. The clipped command is s times the command plus a rest, which
the hull bounds. A slope of 1 is the linear loop, and suits commands that seldom clip. A slope of 0
is the open loop, and suits those that mostly do. A search can find better ones for each lag.

Commands are deviations from the operating point, so a low is at most 0 and a high at least 0.
Arrays of ends are (sample, clip, side), where the sides are low and high.
"""

import contextlib
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from reachsec.base import checks
from reachsec.base.immutable import cached, replaced
from reachsec.base.types import Array
from reachsec.errors import SolverError
from reachsec.sets.inputs import Input, Polytope
from reachsec.sets.output_injection import stabilised
from reachsec.sets.support.adjoint import SUM_MARGIN, adjoints, dual_bound
from reachsec.sets.support.reach import Reach, require_finite
from reachsec.sets.support.reweighting import maximiser
from reachsec.sets.support.searched import reaches
from reachsec.sets.system import DrivenSystem
from reachsec.threats.attacked_loop import clip_name

# A width that stands in for zero. Its square, and products of such squares, do not underflow.
TINY_WIDTH = np.finfo(float).tiny ** 0.25
# A hull has at least this share of the width of its clip's widest, so that it has an interior.
LEAST_WIDTH = 1e-7


class Commands(NamedTuple):
    """The commands that are clipped, and the system that gives them.

    Attributes
    ----------
    system_under : callable
        It takes a hull for the index of each input, and returns the driven system whose outputs
        are the commands. With no hulls, that is the loop that never clips.
    inputs : list of int
        The index of each clipped input among the plant's inputs.
    ranges : ndarray
        The low and the high to which each is clipped, as (clips, 2).
    known_ends : ndarray
        Ends that each command is known to keep, as (clips, 2). They are infinite if none are.
    is_symmetric : bool
        Whether each command reaches as far down as up.
    """

    system_under: Callable[[Mapping[int, Polytope]], DrivenSystem]
    inputs: list[int]
    ranges: Array
    known_ends: Array
    is_symmetric: bool

    @property
    def directions(self) -> Array:
        """The directions to bound, as columns: each command upwards, then if need be downwards."""
        upwards = np.eye(len(self.inputs))
        if self.is_symmetric:
            return upwards
        return np.hstack([upwards, -upwards])

    def ends_from(self, bounds: Array) -> Array:
        """Return ends, as (..., clips, 2), from bounds along `directions`, as (..., directions)."""
        clip_count = len(self.inputs)
        # For a symmetric loop these two slices are the same.
        upwards = bounds[..., :clip_count]
        downwards = bounds[..., -clip_count:]
        ends = np.stack([-downwards, upwards], axis=-1)
        return ends.clip(self.known_ends[:, :1], self.known_ends[:, 1:])

    def hulls(self, ends: Array) -> dict[int, Polytope]:
        """Return the hull of each clip, by the index of its input.

        The `ends` are (samples, clips, 2). If there is only one sample, it stands for all.
        """
        widest = abs(ends).max(axis=(0, 2), keepdims=True)
        widening = LEAST_WIDTH * (widest + TINY_WIDTH)
        corners = hull_corners(ends + widening * [-1, 1], self.ranges)
        return {index: Polytope(corners[:, clip]) for clip, index in enumerate(self.inputs)}


def hull_corners(ends: Array, ranges: Array) -> Array:
    """Return the corners (command, excess) of each clip's hull, in order around it.

    `ends` is (..., clips, 2), `ranges` is (clips, 2), and the result is (..., clips, 4, 2). The
    graph has a *kink* at each end of the range. A kink beyond one of the `ends` falls onto it. The
    graph is a zigzag, so the way round is: low end, low kink, high end, high kink.
    """
    low_end = ends[..., :1]
    high_end = ends[..., 1:]
    ranges = np.broadcast_to(ranges, ends.shape)
    low_kink = ranges[..., :1]
    high_kink = ranges[..., 1:]
    commands = np.concatenate([low_end, low_kink, high_end, high_kink], axis=-1)
    commands = commands.clip(low_end, high_end)
    excesses = commands.clip(low_kink, high_kink) - commands
    return np.stack([commands, excesses], axis=-1)


def range_sizes(ranges: Array) -> Array:
    """Return the size of the larger finite end of each range, as (clips,), or 0 if it has none."""
    return np.where(np.isfinite(ranges), abs(ranges), 0.0).max(axis=1)


def never_clips(commands: Commands, steps: int | None) -> bool:
    """Return whether the linear loop keeps every command in its range, and so is the real loop.

    That is asked up to the sample `steps`, or for all time if it is None.
    """
    # A room is how far a command can go to one side before it clips.
    rooms = abs(commands.ranges)
    # A command that is known to stop short of one end of its range cannot clip there.
    rooms = np.where(abs(commands.known_ends) < rooms, np.inf, rooms)
    room_by_direction = np.concatenate([rooms[:, 1], rooms[:, 0]])

    linear_reaches = reaches(commands.system_under({}), commands.directions, steps)
    try:
        # A symmetric loop has only the upward directions, and so fewer reaches than rooms.
        for reach, room in zip(linear_reaches, room_by_direction, strict=False):
            # The rough bound takes no search, and often spares the one that the peak takes.
            if not (reach.rough <= room or reach.peak.bound <= room):
                return False
    except SolverError:
        return False
    return True


# The search for better multipliers is repeated at most this often.
MOST_SEARCHES = 3
# It is repeated only while it narrows the ends by this share.
WORTHWHILE_NARROWING = 0.1


def finite_hulls(commands: Commands, steps: int) -> dict[int, Polytope]:
    """Return hulls that hold at each of the samples 0 to `steps`, by the index of the input.

    It raises SolverError if the commands grow too large to be bounded.
    """
    # The first guess at the ends is what the commands would reach if they never clipped.
    linear_reaches = reaches(commands.system_under({}), commands.directions, steps)
    linear_bounds = np.transpose(
        [require_finite(reach.rough_curve(steps)) for reach in linear_reaches]
    )
    ends = _proved_ends(commands, commands.ends_from(linear_bounds), with_search=False)
    for _ in range(MOST_SEARCHES):
        previous_width = np.ptp(ends, axis=2).sum()
        ends = _proved_ends(commands, ends, with_search=True)
        width = np.ptp(ends, axis=2).sum()
        if width >= (1 - WORTHWHILE_NARROWING) * previous_width:
            break
    return commands.hulls(ends)


# The allowance for rounding grows with the hulls, but is needed before they are known. So it is
# made for hulls this many times as large as a guess at them.
HEADROOM = 1e3
# Ends that outgrow that allowance become the next guess, at most this often.
MOST_GUESSES = 4


def _proved_ends(commands: Commands, guess: Array, with_search: bool) -> Array:
    """Return ends that are proved to hold at each sample, as (samples, clips, 2).

    The `guess` at them has the same shape, and need not hold. It only sizes the allowance for
    rounding, and steers the search for multipliers that are better than the fixed slopes.
    """
    steps = len(guess) - 1
    for _ in range(MOST_GUESSES):
        system = _stabilised_loop(commands, guess)
        certificates = _certificates(system, commands, steps, with_search)
        ends = _ends_sample_by_sample(commands, certificates)
        if not abs(ends).max() < checks.LARGEST:  # NaN fails this test too
            break
        sizes = abs(ends).max(axis=(0, 2))
        guessed_sizes = abs(guess).max(axis=(0, 2))
        # A corner holds an excess beside its command, so it can be up to √2 times as far out.
        if (sizes <= HEADROOM / 2 * guessed_sizes).all():
            return ends
        guess = ends
    raise SolverError(
        f"the commands grow too fast to be bounded over {steps} samples, as clipping loses an "
        "unstable plant; pass a shorter horizon"
    )


def _stabilised_loop(commands: Commands, ends: Array) -> DrivenSystem:
    """Return the loop with the hulls of some ends, which are (samples, clips, 2).

    It is written so that the modes that protected sensors hold back are stable.
    """
    return stabilised(commands.system_under(commands.hulls(ends)))


# The linear loop, the open loop, and one between. Each slope stands for every clip at once.
SLOPES = (1.0, 0.5, 0.0)


def _at_each_slope(system: DrivenSystem, commands: Commands) -> list[DrivenSystem]:
    """Return the same system, written so that the plant gets a slope times each command.

    The plant gets the loop's command c, plus the excess of a point (h, excess) of the hull. The
    constraint says that c - h = 0, so it is the same for the plant to get

        c + excess - (1 - slope) (c - h)  =  slope c + ((1 - slope) h + excess).

    To take a multiple of a constraint from each step like this is called an output injection.
    """
    assert system.constraint is not None
    # This gain, as (state, row of the constraint), is the injection for the slope 0.
    open_loop_gain = np.zeros((len(system.A), len(system.constraint)))
    for index in commands.inputs:
        name = clip_name(index)
        excess_column_of_B = system.inputs[name].factor[:, 1]
        is_row_of_clip = system.rows_of([name])
        open_loop_gain += np.outer(excess_column_of_B, is_row_of_clip)

    systems = []
    for slope in SLOPES:
        if slope == 1:
            systems.append(system)
        else:
            systems.append(system.with_output_injection((1 - slope) * open_loop_gain))
    return systems


class _Certificate(NamedTuple):
    """A bound on one command, into which the hulls can be put once they are known.

    The bound at a sample is its `without_clips`, plus the most that each earlier hull allows along
    its gains.

    Attributes
    ----------
    without_clips : ndarray
        The bound at each sample from all other inputs, as (samples,).
    clip_gains : ndarray
        What a unit of each clip's (command, excess) adds some samples later, as (clips, 2, lag).
    """

    without_clips: Array
    clip_gains: Array


def _certificates(
    system: DrivenSystem, commands: Commands, steps: int, with_search: bool
) -> list[list[_Certificate]]:
    """Return a list for each choice of multipliers, with a certificate for each direction.

    The choices are the fixed slopes, and `with_search` also the multipliers that a search finds.
    """
    # Each direction is a functional: a row of weights on the system's states and inputs.
    functionals = system.functionals(commands.directions)
    certificates = []
    for sloped in _at_each_slope(system, commands):
        certificates.append([_certificate(sloped, commands, row, steps) for row in functionals])
    if with_search:
        searched = []
        for functional in functionals:
            multipliers = _searched_multipliers(system, commands, functional, steps)
            searched.append(_certificate(system, commands, functional, steps, multipliers))
        certificates.append(searched)
    return certificates


def _certificate(
    system: DrivenSystem,
    commands: Commands,
    functional: Array,
    steps: int,
    multipliers: Array | None = None,
) -> _Certificate:
    """Return the certificate for one functional, under some multipliers of the constraints."""
    names = tuple(clip_name(index) for index in commands.inputs)
    system = _with_clips_at_zero(system, names)
    with np.errstate(all="ignore"):
        chunks = adjoints(system, functional, steps, multipliers)
        input_gains = np.vstack([chunk.gains for chunk in chunks])
    clip_gains = np.array([input_gains[:, system.columns[name]].T for name in names])
    without_clips = dual_bound(system, functional, steps, multipliers).bounds
    return _Certificate(without_clips, clip_gains)


@cached
def _with_clips_at_zero(system: DrivenSystem, names: tuple[str, ...], /) -> DrivenSystem:
    """Return the system in which each named hull is the point 0, but still counts for rounding."""
    origin = Polytope(np.zeros((1, 1, 2)))
    inputs = {}
    for name in names:
        clip = system.inputs[name]
        # The bound reads the polytope. The allowance for rounding reads the budget, which is the
        # largest squared length at one sample.
        budgets = {1: HEADROOM**2 * clip.budgets[1]}
        inputs[name] = Input(clip.factor, budgets, polytope=origin)
    return system.with_inputs(inputs)


# Any multipliers give a true bound, so the search for them may stop at this gap,
SEARCH_GAP = 0.02
# or after this many rounds.
SEARCH_ROUNDS = 20


def _searched_multipliers(
    system: DrivenSystem, commands: Commands, functional: Array, steps: int
) -> Array | None:
    """Return the multipliers that are best for the last sample, as (lag, constraints), or None."""
    try:
        solution = maximiser(system, functional, steps, gap=SEARCH_GAP, rounds=SEARCH_ROUNDS)
    except np.linalg.LinAlgError:
        return None
    multipliers = solution.multipliers
    if multipliers is None or system.constraint is None:
        return multipliers
    # A command's bound cannot rest on the hulls of its own sample, which are not known yet.
    constraints_on_inputs = system.constraint[:, len(system.A) :]
    for index in commands.inputs:
        involves_clip = constraints_on_inputs[:, system.columns[clip_name(index)]].any(axis=1)
        multipliers[0, involves_clip] = 0
    return multipliers


def _ends_sample_by_sample(commands: Commands, certificates: list[list[_Certificate]]) -> Array:
    """Return the ends, as (samples, clips, 2), by finding each sample's hulls before the next's."""
    bounds_by_choice = []
    gains_by_choice = []
    for by_direction in certificates:
        bounds_by_choice.append([certificate.without_clips for certificate in by_direction])
        gains_by_choice.append([certificate.clip_gains for certificate in by_direction])
    bounds: Array = np.array(bounds_by_choice)  # (choice, direction, sample)
    gains: Array = np.array(gains_by_choice)  # (choice, direction, clip, 2, lag)
    sample_count = bounds.shape[-1]

    ends = []
    with np.errstate(all="ignore"):
        for sample in range(sample_count):
            # All earlier hulls are in these bounds by now. `fmin` passes over an overflow's NaN.
            least_bounds = np.fmin.reduce(bounds[..., sample], axis=0)
            ends.append(commands.ends_from(SUM_MARGIN * least_bounds))

            # This sample's hulls add to the bound of each later one, through their best corners.
            corners = hull_corners(ends[-1], commands.ranges)
            later_gains = gains[..., 1 : sample_count - sample]
            added_by_corner = corners @ later_gains  # (choice, direction, clip, corner, lag)
            added_by_clip = added_by_corner.max(axis=3)
            bounds[..., sample + 1 :] += added_by_clip.sum(axis=2)
    return np.array(ends)


# Steady ends are widened this much further than their bounds ask, so that they can come to hold.
OVERSHOOT = 1.03
# They are given up after this many tries,
MOST_WIDENINGS = 40
# or once they have grown by this factor.
DIVERGED = 1e4


def steady_hulls(commands: Commands) -> dict[int, Polytope] | None:
    """Return hulls that hold for all time, by the index of the input, or None if none is found."""
    # These ends are the same at every sample, so they are (clips, 2). They start at the ranges.
    half_widths = np.maximum(range_sizes(commands.ranges), TINY_WIDTH)
    ends = np.outer(half_widths, [-1, 1])
    first_sizes = None
    previous = None
    for _ in range(MOST_WIDENINGS):
        trial = _try_steady_ends(commands, ends)
        implied_ends = np.fmin.reduce(trial.sizes_by_slope) * [-1, 1]
        if (abs(implied_ends) <= abs(ends)).all():
            # The ends always hold, and so do the narrower ones that follow from them.
            return commands.hulls(implied_ends[None])
        if first_sizes is None:
            first_sizes = abs(implied_ends).max(axis=1, keepdims=True)
        if not (abs(implied_ends) < DIVERGED * first_sizes).all():
            return None
        if previous is not None and _can_never_hold(commands, trial, previous):
            return None
        previous = trial
        ends = np.maximum(abs(ends), OVERSHOOT * abs(implied_ends)) * [-1, 1]
    return None


class _Trial(NamedTuple):
    """Steady ends, as (clips, 2), and the sizes of those that they imply, as (slope, clips, 2)."""

    ends: Array
    sizes_by_slope: Array

    @property
    def shortfalls(self) -> Array:
        """How far each implied end lies beyond the one that was tried, as (slope, clips, 2)."""
        return np.asarray(self.sizes_by_slope - abs(self.ends))


def _try_steady_ends(commands: Commands, ends: Array) -> _Trial:
    """Return what each slope shows of the commands at any sample before which some ends held."""
    system = _stabilised_loop(commands, ends[None])
    bounds = np.full((len(SLOPES), commands.directions.shape[1]), np.inf)
    for bounds_at_slope, sloped in zip(bounds, _at_each_slope(system, commands), strict=True):
        # A bound for all time uses no constraint, beyond what the slope has put into the dynamics.
        with contextlib.suppress(SolverError):
            slope_reaches = reaches(sloped.unconstrained(), commands.directions, None)
            for direction, reach in enumerate(slope_reaches):
                with contextlib.suppress(SolverError):
                    bounds_at_slope[direction] = _bound_for_all_time(reach)
    return _Trial(ends, abs(commands.ends_from(bounds)))


# A shortfall that keeps this share of itself through a widening has not shrunk, but for rounding.
UNSHRUNK = 0.999


def _can_never_hold(commands: Commands, trial: _Trial, previous: _Trial) -> bool:
    """Return whether some ends imply wider ones, however far they are widened, as under windup.

    At each slope, a bound is convex in the ends and grows with them. So if a widening of some ends
    alone shrinks none of their shortfalls, then no further widening does.
    """
    is_widened = abs(trial.ends) > abs(previous.ends)
    is_stuck = is_widened & np.isinf(commands.known_ends) & _stays_short(trial, previous)
    if not is_stuck.any():
        return False
    if (is_stuck == is_widened).all():
        return True
    # The other ends that were widened may be the cause, so they are left as they are now.
    narrower = _try_steady_ends(commands, np.where(is_stuck, previous.ends, trial.ends))
    return bool(_stays_short(trial, narrower)[is_stuck].all())


def _stays_short(trial: _Trial, narrower: _Trial) -> Array:
    """Return whether each end falls as far short as a narrower one at all slopes, as (clips, 2)."""
    least_shortfalls = np.maximum(UNSHRUNK * narrower.shortfalls, TINY_WIDTH)
    return np.asarray((trial.shortfalls >= least_shortfalls).all(axis=0))


def _bound_for_all_time(reach: Reach) -> float:
    """Return a reach's ceiling, or its peak if a past would make the ceiling loose."""
    return reach.ceiling if reach.system.past is None else reach.peak.bound


def narrowed_around(
    system: DrivenSystem, inputs: list[int], ranges: Array, commands: Array, share: float
) -> DrivenSystem:
    """Return the system with narrow hulls around the commands of one run.

    A narrow hull is close to the clip itself, so an attack that is planned in it does nearly as
    planned on the real loop. This system serves that search alone, and bounds nothing.

    `inputs` holds the index of each clipped input, and `ranges` its range, as (clips, 2). The
    `commands` are (samples, clips). A hull's half-width is `share` times its command's peak, or
    less at samples where the command and its range are both below half of that peak.
    """
    peaks = np.maximum(abs(commands).max(axis=0), TINY_WIDTH)
    widest = share * peaks
    # Where the command and its range are near zero, the hull still needs some width to move in.
    least_scale = np.maximum(range_sizes(ranges), widest / 10)
    local_scales = np.maximum(abs(commands), least_scale)
    half_widths = np.minimum(widest, local_scales * share * 2)

    ends = np.stack([commands - half_widths, commands + half_widths], axis=-1)
    corners = hull_corners(ends, ranges)
    hulls = {}
    for clip, index in enumerate(inputs):
        name = clip_name(index)
        hulls[name] = Input.within(system.inputs[name].factor, Polytope(corners[:, clip]))
    return system.with_inputs(hulls)


def without_clips(system: DrivenSystem, inputs: list[int]) -> DrivenSystem:
    """Return the system in which the clips of some inputs add nothing. It bounds nothing either."""
    names = [clip_name(index) for index in inputs]
    idle_clips = {name: Input(system.inputs[name].factor, {1: 0.0}) for name in names}
    constraints = {name: rows for name, rows in system.constraints.items() if name not in names}
    return replaced(system.with_inputs(idle_clips), constraints=constraints)
