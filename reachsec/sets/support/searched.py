"""The reach of any driven system, with searches where constraints or memory call for them.

`reaches` is the entry. It writes the system in a stable form if it can, and returns a plain `Reach`
if each input is free at each sample. If the system has a constraint, or an input whose set ties
samples together, as a detector with memory does, it returns a `SearchedReach`.

For such a system, the tight bound at one sample takes a search of its own (`reweighting.py`). That
gives inputs, whose value is a lower bound, and multipliers. The multipliers are tight only at that
sample, but they give a valid upper bound at every other one too (`adjoint.py`). So a
`SearchedReach` keeps a *curve* of bounds by sample, searches at the few samples that matter to the
question, and lowers the curve with the multipliers of each search.
"""

import math
from collections.abc import Sequence

import numpy as np

from reachsec.base import sizes
from reachsec.base.immutable import cached, replaced
from reachsec.base.types import Array
from reachsec.errors import SolverError
from reachsec.sets.output_injection import stabilised
from reachsec.sets.support.adjoint import dual_bound
from reachsec.sets.support.infinite_horizon import bounds_for_all_time
from reachsec.sets.support.reach import (
    SHORTFALL,
    Functionals,
    LeastBound,
    Peak,
    Reach,
    lower_in_place,
    require_finite,
)
from reachsec.sets.support.reweighting import DUALITY_GAP, Solution, maximiser
from reachsec.sets.system import DrivenSystem, map_skipping_failures


def reaches(system: DrivenSystem, directions: Array, horizon: int | None) -> list[Reach]:
    """Return the reach of the system's output along each direction.

    The `directions` are columns, as (output, direction). The reaches cover the samples up to
    `horizon`, or all time if it is None. If a horizon is too long to search, the reaches for all
    time stand in for it, and ModelError is raised if those are not bounded.
    """
    if not system.is_sum and horizon is not None and horizon > longest_search(system):
        endless_reaches = reaches(system, directions, None)
        if all(reach.settles for reach in endless_reaches):
            return endless_reaches
        _check_search_length(system, horizon)

    functionals = system.functionals(directions)
    if _grows_harmlessly(stabilised(system), horizon):
        return _reaches_of(system, functionals, horizon)

    # A growing mode may be hidden from some functionals, so each gets only the modes that it sees.
    separate_reaches = []
    for functional in functionals:
        part = system.seen_through(functional[None]).essential()
        separate_reaches += _reaches_of(part, part.functionals(np.eye(1)), horizon)
    return separate_reaches


def longest_search(system: DrivenSystem) -> int:
    """Return the most samples for which the arrays of a search fit in memory."""
    window_count = sum(len(bounded_input.budgets) - 1 for bounded_input in system.inputs.values())
    values_per_sample = len(system.A) + len(system.scales) + window_count
    return sizes.SEARCHED_VALUES // values_per_sample


def _check_search_length(system: DrivenSystem, steps: int) -> None:
    """Raise ModelError if a search of this many steps would not fit in memory."""
    remedy = "pass a shorter horizon, or fewer steps"
    sizes.within(steps, longest_search(system), "samples in a search", remedy)


# A mode that grows more than this within the horizon is removed for signals that do not see it.
HARMLESS_GROWTH = 1e3


def _grows_harmlessly(system: DrivenSystem, horizon: int | None) -> bool:
    """Return whether no mode grows much within the horizon, or without one, whether all decay."""
    if horizon is None:
        return not system.instability
    squared_spectral_radius = system.least_b
    log_growth = horizon * math.log(max(squared_spectral_radius, 1.0)) / 2
    return log_growth < math.log(HARMLESS_GROWTH)


def _reaches_of(system: DrivenSystem, rows: Array, horizon: int | None) -> list[Reach]:
    """Return a reach for each row on (x, u). They share the work on their infinite series."""
    functionals = Functionals(stabilised(system), rows)
    if system.is_sum:
        return [Reach(functionals, index, horizon) for index in range(len(rows))]

    # A rough bound uses the constraint only through the multiple of it that the stable form takes
    # from each step. Another multiple, or none, may do better. Those forms are the relaxations.
    relaxed_functionals = []
    if functionals.system is not system:
        for relaxation in system.relaxations:
            if _grows_harmlessly(relaxation, horizon):
                relaxed_functionals.append(Functionals(relaxation, rows))

    searched_reaches: list[Reach] = []
    for index in range(len(rows)):
        relaxed_reaches = [Reach(relaxed, index, horizon) for relaxed in relaxed_functionals]
        searched_reaches.append(SearchedReach(functionals, index, horizon, relaxed_reaches))
    return searched_reaches


# The search for the highest sample ends when the bound is within this share of the best solution.
PEAK_GAP = 5e-3
# Polytopes take interior-point steps, which close each gap to this share of it at little more cost.
POLYTOPE_GAP_SHARE = 0.2


class SearchedReach(Reach):
    """A reach that searches for multipliers tighten, at the samples that matter.

    Its rough bounds are the least of its own plain `Reach`, of the `outer_reaches`, and of
    whatever `with_outer_bounds` adds. Each must be at least the true reach at every sample.
    """

    def __init__(
        self,
        functionals: Functionals,
        index: int,
        horizon: int | None,
        outer_reaches: Sequence[Reach],
    ) -> None:
        super().__init__(functionals, index, horizon)
        plain_reach = Reach(functionals, index, horizon)
        self._rough_bounds = LeastBound((plain_reach, *outer_reaches))
        other_inputs = [bounded_input for bounded_input, _ in self.system.other_blocks.values()]
        self._has_polytopes = any(other.polytope is not None for other in other_inputs)

    def with_outer_bounds(self, reaches: Sequence[Reach], constant: float = math.inf) -> Reach:
        """Return the same reach, with more reaches and a number among its rough bounds."""
        return replaced(self, _rough_bounds=self._rough_bounds.including(reaches, constant))

    # Rough bounds, which take no search.

    @property
    def settles(self) -> bool:
        """Whether the reach has no horizon, and one of its rough bounds is finite for all time."""
        return self.horizon is None and self._rough_bounds.settles

    @property
    def ceiling(self) -> float:
        """The least rough bound for all time, or inf if there is none."""
        return self._rough_bounds.for_all_time.least(lambda reach: reach.ceiling)

    @cached
    def rough_curve(self, steps: int) -> Array:
        """Return the least rough bound at each of the samples 0 to `steps`. It is read-only."""
        _check_search_length(self.system, steps)
        return self._rough_bounds.rough_curve(steps)

    def _curve_for_peak(self, steps: int) -> Array:
        return self.rough_curve(steps)

    # Without a horizon, the first search is at most this many samples long.
    FIRST_SEARCH = 1000

    def settling(self, shortfall: float, most: int) -> int:
        """Return the samples after which the first of the rough bounds has nearly settled."""
        settling_reaches = self._rough_bounds.for_all_time.reaches
        if not settling_reaches:
            return min(self.FIRST_SEARCH, most)
        return min(
            map_skipping_failures(lambda reach: reach.settling(shortfall, most), settling_reaches)
        )

    @property
    def _longest_curve(self) -> int:
        """The most samples that are bounded one by one, all of which must fit in a search."""
        return min(super()._longest_curve, longest_search(self.system))

    # The search at one sample, and the bounds that its multipliers give.

    # A search with polytopes that has not closed its gap in so many rounds seldom does later.
    POLYTOPE_ROUNDS = 120

    @cached
    def _solve(self, steps: int) -> Solution:
        """Return the result of the search at the sample `steps`, which is run only once."""
        _check_search_length(self.system, steps)
        known_bound = self._rough_bounds.constant
        if not self._has_polytopes:
            return maximiser(self.system, self.functional, steps, known=known_bound)

        # With polytopes an outer bound is often the tightest, and a value near it ends the search.
        has_outer_reaches = len(self._rough_bounds.reaches) > 1
        if has_outer_reaches:
            known_bound = min(self.rough_curve(steps)[-1], self.ceiling)
        return maximiser(
            self.system,
            self.functional,
            steps,
            gap=POLYTOPE_GAP_SHARE * DUALITY_GAP,
            known=known_bound,
            rounds=self.POLYTOPE_ROUNDS,
        )

    def _multipliers_at(self, sample: int) -> Array | None:
        """Return the best multipliers for a sample, or None without a constraint or a result."""
        if self.system.constraint is None:
            return None
        try:
            return self.solution(sample).multipliers
        except SolverError:
            return None

    def _value_at(self, sample: int) -> float:
        """Return the value that the best inputs attain at a sample, or 0 if the search fails."""
        try:
            return self.solution(sample).value
        except SolverError:
            return 0.0

    def _bounds_tight_at(self, sample: int, steps: int) -> Array:
        """Return bounds at the samples 0 to `steps`, some perhaps inf, that are tight at one."""
        multipliers = self._multipliers_at(sample)
        # A set with memory is tight only at the last sample of a pass, so one pass ends at the
        # sample. A second carries the multipliers on to the later samples.
        pass_lengths = [sample]
        if multipliers is not None and steps != sample:
            pass_lengths.append(steps)
        bounds = np.full(steps + 1, np.inf)
        for length in pass_lengths:
            backward_pass = dual_bound(self.system, self.functional, length, multipliers)
            lower_in_place(bounds, backward_pass.bounds)
        return bounds

    # The number of lags from which the rest of an endless sum is bounded. The least result counts.
    TAIL_COUNT = 12

    def _bounds_for_ever(self, steps: int) -> Array:
        """Return bounds at the samples 0 to `steps`, tight at the last, and one for all later ones.

        From any lag on, the multipliers may be dropped. The adjoint at that lag is then a
        functional of a stable system, and its bound for all time covers the rest of the sum.
        """
        spaced_lags = np.linspace(steps / self.TAIL_COUNT, steps, self.TAIL_COUNT).astype(int)
        marks = sorted(set(spaced_lags.tolist()))
        head = dual_bound(self.system, self.functional, steps, self._multipliers_at(steps), marks)
        curve = np.append(head.bounds, np.inf)
        if not np.isfinite(head.bounds).all():
            return curve

        # The head of the sum runs up to a mark. Its tail is a functional of the state alone.
        input_count = len(self.functional) - len(self.system.A)
        tail_functionals = np.pad(head.adjoints, [(0, 0), (0, input_count)])
        tails = bounds_for_all_time(
            self.system, tail_functionals, head.bounded[marks], head.variance[marks]
        )
        for mark, tail in zip(marks, tails, strict=True):
            curve[mark:] = np.minimum(curve[mark:], tail.bounds.max())
        return curve

    # The three questions: the whole curve, its peak, and where it first passes a level.

    def tightened_curve(self, steps: int) -> Array:
        """Return the rough curve, lowered by searches at `steps`, at 2/3 of that, and so on."""
        curve = self.rough_curve(steps).copy()
        sample = steps
        while sample >= 0:
            # The multipliers of one sample help little beyond twice that.
            last_lowered = min(steps, 2 * sample + 1)
            lower_in_place(curve, self._bounds_tight_at(sample, last_lowered))
            sample = min(sample - 1, 2 * sample // 3)
        return curve

    def _bounded_peak(self) -> Peak:
        """Return the peak of a reach that has a horizon, or that settles."""
        if self.horizon is not None:
            curve = self.rough_curve(self.horizon).copy()
            if self.system.constraint is not None:
                lower_in_place(curve, self._bounds_tight_at(self.horizon, self.horizon))
            return self._searched_peak(curve, self.horizon, self.horizon)

        if self.system.instability or isinstance(self._functionals.stages_or_failure, SolverError):
            # This system's own series cannot be summed, so only a looser bound holds for all time.
            return Peak(self.ceiling, None)
        length, most_length = self._endless_search_lengths()
        curve = np.minimum(self._bounds_for_ever(length), self.ceiling)
        return self._searched_peak(curve, length, most_length)

    # Without a horizon, a search stops at this many multiplications, or at this many samples.
    SEARCH_WORK = 1e8
    LONGEST_ENDLESS_SEARCH = 32_000

    def _endless_search_lengths(self) -> tuple[int, int]:
        """Return the length of the first search for an endless attack, and the most for any."""
        affordable = self.SEARCH_WORK / (len(self.system.A) ** 2 + 1)
        most_length = int(min(self.LONGEST_ENDLESS_SEARCH, affordable))
        if self.system.constraint is None:
            # Without a constraint, a search is a single pass, so it can be far longer.
            most_length *= 10
            most_at_first = most_length
        else:
            # A constraint makes a search slow, and often lets it be far shorter than the series.
            most_at_first = min(self.FIRST_SEARCH, most_length)
        first_length = min(self.settling(SHORTFALL, most_at_first), most_at_first)
        return first_length, most_length

    # The peak is searched for at no more than this many samples.
    MOST_PEAK_SEARCHES = 12

    def _searched_peak(self, curve: Array, length: int, most_length: int) -> Peak:
        """Search where the curve is highest, until a solution comes close to it.

        The curve bounds the samples 0 to `length`, and without a horizon has one more entry for all
        the later ones. The length may be doubled, up to `most_length`.
        """
        searched_samples = [length]
        while len(searched_samples) < self.MOST_PEAK_SEARCHES:
            if not self._has_peak_gap(curve, searched_samples):
                break
            highest = int(curve.argmax())
            # An early sample can be the true peak only through the first state.
            if highest < length and highest not in searched_samples and self.system.starts:
                lower_in_place(curve, self._bounds_tight_at(highest, length))
                searched_samples.append(highest)
            elif length < most_length:
                new_length = min(2 * length, most_length)
                curve, has_helped = self._lengthened(curve, length, new_length)
                length = new_length
                searched_samples.append(length)
                if not has_helped:
                    most_length = length
            else:
                break

        # If the longest search was the best, and was cut short, a longer attack would go further.
        best_sample = max(searched_samples, key=self._value_at)
        is_later_better = (
            self.settles
            and best_sample == length
            and self._has_peak_gap(curve, searched_samples)
            and self.settling(SHORTFALL, length) > length
        )
        bound = float(require_finite(curve).max())
        return Peak(bound, None if is_later_better else best_sample)

    @property
    def _peak_gap(self) -> float:
        """The share by which the peak's bound may stay above the best solution."""
        return POLYTOPE_GAP_SHARE * PEAK_GAP if self._has_polytopes else PEAK_GAP

    def _has_peak_gap(self, curve: Array, searched_samples: list[int]) -> bool:
        """Return whether the curve is still too far above the best solution of those samples."""
        best_value = max(self._value_at(sample) for sample in searched_samples)
        return bool(curve.max() > (1 + self._peak_gap) * best_value)

    def _lengthened(self, curve: Array, length: int, new_length: int) -> tuple[Array, bool]:
        """Return an endless curve after a longer search, and whether that narrowed the gap much."""
        previous_bound = curve.max()
        # The last entry bounds every later sample, so it fills the new ones.
        padded = np.pad(curve, (0, new_length - length), "edge")
        new_curve = np.minimum(padded, self._bounds_for_ever(new_length))
        bound_fall = previous_bound - new_curve.max()
        narrowing = bound_fall + self._value_at(new_length) - self._value_at(length)
        worthwhile_narrowing = self._peak_gap / 10 * previous_bound
        return new_curve, bool(narrowing > worthwhile_narrowing)

    # The first crossing of a level is searched for at no more than this many samples.
    MOST_LEVEL_SEARCHES = 24

    def _curve_tight_at_level(self, level: float, steps: int) -> Array:
        """Return bounds at the samples 0 to `steps` that are tight where they first pass a level.

        It halves the range of samples in which the first solution to pass the level must lie. Each
        search lowers the curve too, which can move the range's start on by more than half. That
        saves searches, and is why `numerics.bisection` does not serve here.
        """
        curve = self.rough_curve(steps)
        last_below = -1
        first_above = steps
        sample = steps
        searched_samples: set[int] = set()
        while (curve > level).any():
            if sample in searched_samples or len(searched_samples) >= self.MOST_LEVEL_SEARCHES:
                break
            searched_samples.add(sample)
            curve = np.minimum(curve, self._bounds_tight_at(sample, steps))
            is_above = curve > level
            if not is_above.any():
                break

            if self._value_at(sample) > level:
                first_above = sample
            else:
                last_below = max(last_below, sample)
            crossing = int(is_above.argmax())
            last_below = max(last_below, crossing - 1)
            has_samples_between = first_above - last_below > 1
            sample = (last_below + first_above) // 2 if has_samples_between else crossing
        return curve
