"""The adjoint recursion, which verifies every bound over time by weak duality.

A `DrivenSystem` is x⁺ = A x + B u, with n states and m entries of u. The aim is an upper bound, at
each sample, on a *functional*: a row of weights on (x, u). The system's constraint is more such
rows, which are zero at every sample. So any *multipliers* μ of it may be added to the functional at
each *lag*, which counts samples backwards. Define the *adjoint* p, a row on the state, and the
*gain* g, a row on the inputs, by

    (p, g) = functional + μ constraint          at lag 0,
    (p, g) = p_previous [A B] + μ constraint    at each later lag.

Then the functional at sample k equals the sum of g·u over the lags 0 to k, plus p at lag k times
the first state. Four kinds of term bound that:

- Each bounded input adds at most its *support*, which is the largest Σ g·u that its set allows.
- The first state has parts ``factor @ v`` with |v| ≤ 1, which the system calls its `memory`. Each
  adds at most |p factor|.
- The part of the first state that earlier inputs have left adds the support of the system's `past`.
- The Gaussian noise and the Gaussian part of the first state together add their standard deviation
  times their *radius*, which is the number of deviations that the bound must cover.

The sum is a bound for every μ, so whatever chose μ may be wrong. See Boyd and Vandenberghe, Convex
Optimization, chapter 5. The bound also allows for rounding in the recursion: an error in p at some
lag changes the functional by at most that error times the size of the state there.
"""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from reachsec.base.immutable import cached
from reachsec.base.types import EPS, Array
from reachsec.numerics.lyapunov import doubled_diagonals
from reachsec.numerics.scan import linear_scan
from reachsec.sets.inputs import norms
from reachsec.sets.past import Past
from reachsec.sets.system import DrivenSystem


class AdjointChunk(NamedTuple):
    """The adjoint recursion over some lags in a row, for n states and m entries of u.

    Attributes
    ----------
    adjoints
        The rows p, as (lag, n).
    gains
        The rows g, as (lag, m).
    errors
        Bounds on the errors in (p, g), as (lag, n + m). They leave out the rounding of the product
        with [A B], which `dual_bound` adds.
    """

    adjoints: Array
    gains: Array
    errors: Array


# The rounding in one step of the recursion is at most this share of the step's terms.
STEP_ROUNDING = 8 * EPS
# A chunk has about this many entries, which bounds the memory, but at least this many lags.
CHUNK_ENTRIES = 200_000
SHORTEST_CHUNK = 1024


def adjoints(
    system: DrivenSystem, functional: Array, steps: int, multipliers: Array | None = None
) -> Iterator[AdjointChunk]:
    """Yield the adjoints and the gains of a functional at the lags 0 to `steps`, in chunks.

    The functional is a row on the stacked (x, u). The `multipliers` are (lag, row of the
    constraint). They may cover only the first lags, and are zero after those.
    """
    n = len(system.A)
    rows = functional[None]
    errors = STEP_ROUNDING * abs(rows)
    term = _constraint_term(system, multipliers, 0, 1)
    if term is not None:
        rows = rows + term.rows
        errors = errors + term.errors
    p = rows[:, :n]
    yield AdjointChunk(p, rows[:, n:], errors)

    chunk_length = max(SHORTEST_CHUNK, CHUNK_ENTRIES // len(functional))
    for first_lag in range(1, steps + 1, chunk_length):
        count = min(chunk_length, steps + 1 - first_lag)
        term = _constraint_term(system, multipliers, first_lag, count)
        pushes = np.zeros((count, n)) if term is None else term.rows[:, :n]
        # The scan runs p⁺ = p A + push over the whole chunk, quickly but with more rounding.
        scanned = linear_scan(
            system.A.T, pushes, p[-1], cached_power=system.dynamics.transposed_power
        )
        p = scanned[1:]

        # Take each step again singly. That gives the gains, and measures the scan's error.
        rows = scanned[:-1] @ system.step_matrix
        if term is None:
            errors = np.zeros((count, len(functional)))
        else:
            rows += term.rows
            errors = term.errors
        errors[:, :n] += abs(rows[:, :n] - p)
        yield AdjointChunk(p, rows[:, n:], errors)


class _ConstraintTerm(NamedTuple):
    """The rows "μ constraint" at some lags, and bounds on their rounding, as (lag, n + m)."""

    rows: Array
    errors: Array


def _constraint_term(
    system: DrivenSystem, multipliers: Array | None, first_lag: int, count: int
) -> _ConstraintTerm | None:
    """Return what the multipliers add at `count` lags from `first_lag` on, or None for nothing."""
    if multipliers is None or system.constraint is None or first_lag >= len(multipliers):
        return None
    given = multipliers[first_lag : first_lag + count]
    padded = np.pad(given, [(0, count - len(given)), (0, 0)])
    errors = STEP_ROUNDING * abs(padded) @ abs(system.constraint)
    return _ConstraintTerm(padded @ system.constraint, errors)


class DualBound(NamedTuple):
    """The result of a backward pass. All but `adjoints` have an entry for each sample.

    Attributes
    ----------
    bounds
        An upper bound on the functional. It is inf where the numbers overflow.
    bounded
        The part of that bound that is due to the bounded inputs and to rounding.
    variance
        The variance that the Gaussian noise adds, without that of the first state.
    rounding
        The allowance for rounding by itself.
    adjoints
        The adjoint p at each lag that was marked, as (mark, n).
    """

    bounds: Array
    bounded: Array
    variance: Array
    rounding: Array
    adjoints: Array


# Where a curve must be tight: everywhere, at its highest, or where it first passes a level.
Tightness = Literal["everywhere", "peak"] | float


def dual_bound(
    system: DrivenSystem,
    functional: Array,
    steps: int,
    multipliers: Array | None = None,
    marks: Sequence[int] | None = None,
    *,
    tight_at: Tightness = "everywhere",
) -> DualBound:
    """Return verified upper bounds on a functional at the samples 0 to `steps`.

    Parameters
    ----------
    system, functional, steps, multipliers
        As for `adjoints`. The bounds hold whatever the multipliers are.
    marks
        Lags, in rising order, at which to keep the adjoint, so that the caller can bound the rest
        of an endless sum from there. The system must then be stable, and the allowance for
        rounding holds for all time.
    tight_at
        Where the bounds must be tight. If there is a past, "peak" or a level saves time.
    """
    with np.errstate(all="ignore"):
        backward_pass = _BackwardPass(system, steps, marks)
        for chunk in adjoints(system, functional, steps, multipliers):
            backward_pass.add(chunk)
        return backward_pass.result(tight_at)


# Sums over all lags are raised by this factor, which covers their rounding.
SUM_MARGIN = 1 + 2e-9


class _BackwardPass:
    """Keeps what a bound needs of each chunk, so that the adjoints need not all be in memory."""

    def __init__(self, system: DrivenSystem, steps: int, marks: Sequence[int] | None) -> None:
        self._system = system
        self._blocks = list(system.other_blocks.values())
        self._marks = () if marks is None else marks
        self._allowance = _RoundingAllowance(system, steps, is_endless=marks is not None)
        self._lag_count = 0
        self._marked_adjoints: list[Array] = []
        # Each of these lists gets an array, with a row for each lag, from each chunk.
        self._gains_by_input: list[list[Array]] = [[] for _ in self._blocks]
        self._interval_supports: list[Array] = []
        self._noise_variances: list[Array] = []
        self._start_variances: list[Array] = []
        self._memory_supports: list[Array] = []
        self._rounding: list[Array] = []
        self._past_term = None if system.past is None else _PastTerm(system.past)

    def add(self, chunk: AdjointChunk) -> None:
        """Take in the next chunk of lags."""
        system = self._system
        p = chunk.adjoints
        for kept, (bounded_input, span) in zip(self._gains_by_input, self._blocks, strict=True):
            gains = chunk.gains[:, span]
            # A slice is copied, since a view would keep the whole chunk alive.
            kept.append(norms(gains)[:, None] if bounded_input.is_round else gains.copy())
        intervals = system.intervals
        self._interval_supports.append(intervals.supports(chunk.gains[:, intervals.entries]))

        if system.gaussian is not None:
            self._noise_variances.append(norms(chunk.gains[:, system.noise_columns]) ** 2)
            self._start_variances.append(norms(p @ system.gaussian.start) ** 2)

        memory_support = np.zeros(len(p))
        for factor in system.memory:
            memory_support += norms(p @ factor)
        self._memory_supports.append(memory_support)
        if self._past_term is not None:
            self._past_term.add(p)

        first_lag = self._lag_count
        self._lag_count += len(p)
        self._rounding.append(self._allowance.extend(first_lag, chunk))
        for lag in self._marks:
            if first_lag <= lag < self._lag_count:
                self._marked_adjoints.append(p[lag - first_lag])

    def result(self, tight_at: Tightness) -> DualBound:
        """Return the bounds, once every chunk has been added."""
        rounding = np.concatenate(self._rounding)
        bounded = rounding + SUM_MARGIN * np.cumsum(np.concatenate(self._interval_supports))
        for kept, (bounded_input, _) in zip(self._gains_by_input, self._blocks, strict=True):
            bounded = bounded + SUM_MARGIN * bounded_input.bounds(np.vstack(kept))
        bounds = bounded + SUM_MARGIN * np.concatenate(self._memory_supports)

        variance = np.zeros(self._lag_count)
        if self._system.gaussian is not None:
            variance = np.cumsum(np.concatenate(self._noise_variances))
            deviation = np.sqrt(variance + np.concatenate(self._start_variances))
            bounds += SUM_MARGIN * self._system.gaussian.radius * deviation
        if self._past_term is not None:
            bounds += SUM_MARGIN * self._past_term.supports(bounds, tight_at)

        # An overflow can leave NaN, which would pass for a safe bound in a comparison.
        bounds[np.isnan(bounds)] = np.inf
        return DualBound(bounds, bounded, variance, rounding, np.array(self._marked_adjoints))


class _PastTerm:
    """What the past adds at each sample. Its exact support is found only where it counts."""

    # Adjoints are kept until they hold this many numbers. Later ones have only their rough support.
    KEPT_ENTRIES = 20_000_000
    # A support may be too high by this share of its sample's bound.
    NEGLIGIBLE_SHARE = 1e-7

    def __init__(self, past: Past) -> None:
        self._past = past
        self._rough_supports: list[Array] = []
        self._adjoints: list[Array] = []
        self._last_adjoint = np.zeros((0, 0))

    def add(self, p: Array) -> None:
        """Take in the adjoints of the next chunk, as (lag, n)."""
        self._rough_supports.append(self._past.rough_supports(p))
        self._last_adjoint = p[-1:]
        if sum(kept.size for kept in self._adjoints) < self.KEPT_ENTRIES:
            self._adjoints.append(p)

    def supports(self, other_terms: Array, tight_at: Tightness) -> Array:
        """Return a bound on the term at each sample, given the sum of all the other terms."""
        supports = np.concatenate(self._rough_supports)
        tolerances = self.NEGLIGIBLE_SHARE * abs(other_terms)
        (supports[-1],) = self._past.supports(self._last_adjoint, tolerances[-1])
        if tight_at == "everywhere":
            enough = tolerances
        elif tight_at == "peak":
            enough = np.maximum(other_terms[-1] + supports[-1] - other_terms, 0.0) + tolerances
        else:
            enough = tight_at - other_terms
            # No support is negative, so the level is passed once the other terms pass it.
            enough[np.logical_or.accumulate(enough < 0)] = np.inf

        p = np.vstack(self._adjoints)
        is_loose = (supports > enough) & np.isfinite(supports)
        loose = np.flatnonzero(is_loose[: len(p)])
        summed = self._past.supports(p[loose], tolerances[loose], enough[loose])
        supports[loose] = np.minimum(supports[loose], summed)
        return supports


class _RoundingAllowance:
    """What errors in the recursion can add: each error times the size of what it multiplies.

    The state's size depends on how long the system has run, so it is bounded at several *levels*.
    Up to 2^level samples, the state at sample k is at most growth^k times that level's sizes, where
    the growth is the spectral radius, or 1 if that is more. For all time, one level serves.
    """

    def __init__(self, system: DrivenSystem, steps: int, is_endless: bool) -> None:
        if is_endless:
            level_count = 1
            self._growth = 1.0
            self._sizes = _sizes_for_all_time(system)
        else:
            level_count = max(steps, 1).bit_length() + 1
            self._growth = _growth(system)
            self._sizes = _sizes_by_level(system, level_count)
        self._totals = np.zeros(level_count)

    def extend(self, first_lag: int, chunk: AdjointChunk) -> Array:
        """Take in the next chunk, and return the allowance at the samples that equal its lags."""
        lags = first_lag + np.arange(len(chunk.adjoints))
        # At sample k, an error at lag j multiplies the state of sample k - j. Its growth is split
        # into growth^-j here and growth^k below, so that one running sum serves every k.
        terms = chunk.errors @ self._sizes.signals + abs(chunk.adjoints) @ self._sizes.step_errors
        terms *= (self._growth**-lags)[:, None]
        totals = self._totals + np.cumsum(terms, axis=0)
        self._totals = totals[-1]

        # A sample with d binary digits is below 2^d, so the sizes of level d hold there.
        _, binary_digits = np.frexp(lags)
        levels = np.minimum(binary_digits, len(self._totals) - 1)
        allowance = totals[np.arange(len(lags)), levels]
        # Zero stays zero, even where the growth overflows.
        return np.where(allowance > 0, allowance * self._growth**lags, allowance)


class _Sizes(NamedTuple):
    """Bounds on the sizes by which errors are multiplied, with a column for each level.

    Attributes
    ----------
    signals
        A bound on each entry of the stacked (x, u), as (n + m, level).
    step_errors
        What rounding in the product p [A B] can add, for a unit of each entry of p, as (n, level).
    """

    signals: Array
    step_errors: Array


def _growth(system: DrivenSystem) -> float:
    """Return the spectral radius, or 1 if that is more."""
    return max(1.0, np.sqrt(system.least_b))


@cached
def _sizes_by_level(system: DrivenSystem, level_count: int) -> _Sizes:
    """Return the sizes up to 1, 2, 4, ... samples, with the growth divided out.

    A state is a sum of terms, one for each sample and each block of u or start. By Cauchy and
    Schwarz, its square is at most the number of terms times the diagonal of their Gramian.
    """
    # Scaling each column of B by its input's radius puts every input in a unit ball.
    factor = np.hstack([system.B * system.scales, *system.outer_starts])
    diagonals = doubled_diagonals(system.A / _growth(system), factor @ factor.T, level_count)
    terms_per_sample = len(system.factors) + len(system.outer_starts)
    term_counts = terms_per_sample * 2.0 ** np.arange(level_count)
    return _sizes_from_states(system, np.sqrt(term_counts * abs(diagonals.T)))


@cached
def _sizes_for_all_time(system: DrivenSystem) -> _Sizes:
    """Return the sizes of a stable system, whose state stays in its contraction's unit ball."""
    state_sizes = np.zeros((len(system.A), 1))
    state_sizes[system.contraction.live, 0] = norms(system.contraction.basis)
    return _sizes_from_states(system, state_sizes)


def _sizes_from_states(system: DrivenSystem, state_sizes: Array) -> _Sizes:
    """Return all the sizes, given those of the states as (n, level)."""
    input_sizes = np.tile(system.scales[:, None], state_sizes.shape[1])
    from_inputs = abs(system.B * system.scales).sum(1, keepdims=True)
    step_terms = abs(system.A) @ state_sizes + from_inputs
    return _Sizes(np.vstack([state_sizes, input_sizes]), STEP_ROUNDING * step_terms)
