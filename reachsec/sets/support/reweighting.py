"""The inputs that take a functional furthest under a constraint, and the multipliers that prove it.

The primal problem
------------------
A `DrivenSystem` is x⁺ = A x + B u, where u stacks several inputs that each lie in a set. Its first
state is Σ factor @ v, with one factor for each of its *starts*, and vectors v of length at most 1.
A *functional* is a row of weights on the (x, u) of one sample, such as a temperature.

Choose the inputs and the vectors v to make a functional as large as possible at one sample, while
the constraint H x + D u = 0 holds at that sample and all earlier ones. The constraint may say that
a protected sensor reads the truth, or that a signal under a limit alarm equals an input which lies
in an interval. Any choice that keeps these rules gives a lower bound on the maximum.

Its dual
--------
The constraint is zero, so any *multipliers* μ of it may be added to the functional at each lag (a
lag counts samples backwards). Running that sum backwards through the system, as `adjoint.py` does,
writes it as

    Σ g·u  +  Σ c·v.

The first sum is over the lags, and g is the *gain* of the inputs. The second is over the starts,
and c is the *costate* of v. Both g and c are affine in μ. Now forget the constraint, and let each
input and each v go as far as its set allows. That gives an upper bound for every μ. For an input in
a ball of radius ℓ it reads

    bound(μ) = Σ ℓ |g|  +  Σ |c|.

The dual problem is to find the μ with the least bound. The problem is convex, so that least bound
is the maximum. Without a constraint there is no μ to choose: each input just follows its gains.

Why reweighting works
---------------------
A sum of norms is hard to minimise, but a sum of squares is easy. For any *weight* w > 0,

    ℓ |g|  ≤  (ℓ / w) |g|² / 2  +  ℓ w / 2,    with equality where |g| = w.

So take w to be the length of the last round's gain, and minimise Σ (ℓ / w) |g|² over μ. The squares
touch the bound at the last μ and lie above it elsewhere, so this lowers the bound. That is
iteratively reweighted least squares; see Beck, SIAM J. Optim. 25, 2015.

The sum of squares is the variance that the functional plus μ times the constraint would have, if
each u were Gaussian with the variance ℓ / w. A Kalman smoother that takes the constraint for a
measurement finds the μ of least variance, in a time that is linear in the number of samples.

The same step gives a lower bound. The derivative of the sum of squares in μ is the constraint's
value under the inputs u = (ℓ / w) g, so at the minimum those inputs keep the constraint exactly.
The constraint is linear, so they still do when they are scaled into their sets. As |g| approaches
w, |u| approaches ℓ, the scale approaches 1, and the two bounds meet.

Other sets
----------
- A start is a ball with ℓ = 1. Gaussian noise is bounded at some number of standard deviations,
  which acts as one ball for the noise of all samples and the last start (see `system.Gaussian`).
- A detector with memory ties samples together: what the attack spends at one, it lacks at the next.
  Then ℓ differs from lag to lag. It is the length that the set's best input has there, and is
  chosen again in each round.
- Such a set may be known only through an *oracle*, a function that returns its best input for any
  gains. If the set limits each sensor by itself, one length ℓ cannot describe it. The oracle then
  offers *bases* T, and each entry of T⁻¹ u gets its own ℓ and w. A *group* is the entries that
  share an ℓ and a w, which is a whole input unless there is a basis.
- Polytopes (intervals, and the polygons that stand for saturation) and balls with few entries take
  interior-point steps instead. Such a step is a Gaussian with a mean, so the same smoother serves.
  `gaussian_models.py` holds the model of each kind of input.
- A system's past is a sum of terms that each lie in an interval, so it takes those steps too.

A gain may vanish, and ℓ / w would then be infinite. So the weight is w = sqrt(|g|² + (floor / ℓ)²),
which adds at most a *floor* to each term ℓ |g| of the bound. The floor shrinks from round to round.
The same number is the weight of the interior-point barrier.

Sequences are (lag, entry), so row 0 is the last sample. A *span* is a slice of the entries of u.

`maximiser` is the entry, and `_Search.run` is the loop. Nothing here has to be exact for a result
to be safe: a bound that is reported comes from `adjoint.dual_bound`, which holds for any μ.
"""

from typing import NamedTuple

import numpy as np

from reachsec.base.types import Array
from reachsec.sets.inputs import Oracle, unit_rows
from reachsec.sets.support.adjoint import adjoints, dual_bound
from reachsec.sets.support.gaussian_models import (
    BallInput,
    InteriorPointInput,
    IntervalInputs,
    PastInput,
    PolytopeInput,
    ReweightedInput,
)
from reachsec.sets.support.smoother import Smoother
from reachsec.sets.system import DrivenSystem, trajectory


class Solution(NamedTuple):
    """The best inputs that were found for one sample, and the multipliers that bound them.

    Attributes
    ----------
    inputs
        The inputs u, as (lag, entry). They keep the constraint, and lie within their sets. They
        may be a little outside a polygon, which need not hold zero, so that no scale may fit it.
    gains
        What a unit of each entry of u adds to the value under the multipliers, as (lag, entry).
    costates
        The same for the vector v of each of the system's `starts`, each as (column of its factor,).
    starts
        Those vectors v, each of length at most 1.
    past_gains, history
        The same two for the system's past (see `past.Past`). They are empty if it has none.
    value
        The value of the functional under these inputs and starts.
    bound
        The search's own upper bound on the value, which has not been verified.
    multipliers
        The multipliers μ, as (lag, row of the constraint), or None if no search was needed.
    """

    inputs: Array
    gains: Array
    costates: list[Array]
    starts: list[Array]
    past_gains: Array
    history: Array
    value: float
    bound: float
    multipliers: Array | None = None


# By default, a search ends when its upper bound is within this share of its lower one,
DUALITY_GAP = 2e-3
# or else after this many rounds.
MOST_ROUNDS = 400


def maximiser(
    system: DrivenSystem,
    functional: Array,
    steps: int,
    *,
    gap: float = DUALITY_GAP,
    known: float = np.inf,
    near: Solution | None = None,
    rounds: int = MOST_ROUNDS,
) -> Solution:
    """Return the inputs that take a functional furthest at the sample `steps`.

    It raises LinAlgError if the gains overflow.

    Parameters
    ----------
    system, functional, steps
        The problem. The functional is a row on the stacked (x, u), as (n + m,) for n states and m
        entries of u. The result has steps + 1 lags.
    gap
        The search ends when an upper bound is within this share of the value.
    known
        An upper bound that is known beforehand, and which can end the search too.
    near
        The solution of a similar problem of the same length, from which the search starts.
    rounds
        The most rounds that a search may take.
    """
    with np.errstate(all="ignore"):
        without_multipliers = _without_multipliers(system, functional, steps)
        if system.constraint is None:
            return _unconstrained_solution(system, without_multipliers)

        # The search takes the value of the guess for its first upper bound. That is right for the
        # unconstrained solution, but the value of another problem bounds nothing.
        if near is None:
            guess = _unconstrained_solution(system, without_multipliers)
        else:
            guess = _with_history_length(near, len(without_multipliers.past_gains))
            guess = guess._replace(value=np.inf)
        if guess.value == 0:
            return guess

        oracle, oracle_span = _first_oracle(system)
        bases = (None,) if oracle is None else oracle.bases
        solutions = [
            _Search(system, functional, guess, basis).run(gap, known, rounds) for basis in bases
        ]
    if oracle is None or oracle.is_symmetric:
        return solutions[0]
    return _best_of_all_bases(system, functional, solutions, oracle, oracle_span, gap)


def _with_history_length(solution: Solution, length: int) -> Solution:
    """Return a solution for a past that dies away sooner or later. Its oldest lags are zero."""
    padding = (0, max(length - len(solution.history), 0))
    return solution._replace(
        past_gains=np.pad(solution.past_gains[:length], padding),
        history=np.pad(solution.history[:length], padding),
    )


def _without_multipliers(system: DrivenSystem, functional: Array, steps: int) -> "_DualPoint":
    """Return the dual point at which μ = 0."""
    gain_chunks = []
    for chunk in adjoints(system, functional, steps):
        gain_chunks.append(chunk.gains)
        first_state_adjoint = chunk.adjoints[-1]
    gains = np.vstack(gain_chunks)
    if not np.isfinite(np.vdot(gains, gains) + first_state_adjoint @ first_state_adjoint):
        raise np.linalg.LinAlgError("the gains overflow")
    return _DualPoint.of(system, np.zeros((steps + 1, 0)), gains, first_state_adjoint)


def _unconstrained_solution(system: DrivenSystem, dual: "_DualPoint") -> Solution:
    """Return the solution in which each input follows its gains, whatever the constraint."""
    _, gains, costates, past_gains = dual
    history = np.zeros(0) if system.past is None else system.past.best(past_gains)
    blocks = [bounded_input.best(gains[:, span]) for bounded_input, span in system.blocks]
    starts = [unit_rows(costate[None])[0] for costate in costates]
    if system.gaussian is not None:
        # The noise over its radius, at every sample, and the last start share one unit ball. The
        # best point of it is the joint vector of their gains, divided by its length.
        radius = system.gaussian.radius
        noise_gains = gains[:, system.noise_columns]
        noise_square = radius**2 * np.vdot(noise_gains, noise_gains)
        joint_length = np.sqrt(noise_square + costates[-1] @ costates[-1])
        if joint_length == 0:
            joint_length = 1.0
        blocks.append(noise_gains * radius**2 / joint_length)
        starts[-1] = costates[-1] / joint_length
    inputs = np.hstack(blocks)
    value = dual.value_of(inputs, starts, history)
    return Solution(inputs, gains, costates, starts, past_gains, history, value=value, bound=value)


def _first_oracle(system: DrivenSystem) -> tuple[Oracle | None, slice]:
    """Return the first oracle among the inputs, or None, and the span of the input that has it."""
    for bounded_input, span in system.blocks:
        if bounded_input.oracle is not None:
            return bounded_input.oracle, span
    return None, slice(0)


def _best_of_all_bases(
    system: DrivenSystem,
    functional: Array,
    solutions: list[Solution],
    oracle: Oracle,
    span: slice,
    gap: float,
) -> Solution:
    """Return the best multipliers and the best inputs of the searches in all of an oracle's bases.

    Each search assumed that only the lengths of its groups decide whether an input is in the set.
    That is untrue of this set, so both of the search's bounds are found again from the set itself.
    `span` holds the entries of u that lie in it.
    """
    steps = len(solutions[0].inputs) - 1
    bounds = []
    scales = []
    for solution in solutions:
        backward_pass = dual_bound(system, functional, steps, solution.multipliers)
        bounds.append(backward_pass.bounds[-1])
        # Inputs on the boundary are tried just inside it, so that rounding does not put them out.
        just_inside = solution.inputs[:, span] * (1 - gap / 100)
        scales.append(oracle.scale(just_inside))

    tightest = solutions[int(np.argmin(bounds))]
    scaled_values = np.multiply(scales, [solution.value for solution in solutions])
    best_index = max(range(len(solutions)), key=lambda index: scaled_values[index])
    furthest = solutions[best_index]
    scale = scales[best_index]
    return tightest._replace(
        inputs=scale * furthest.inputs,
        starts=[scale * start for start in furthest.starts],
        history=scale * furthest.history,
        value=scale * furthest.value,
        bound=min(bounds),
    )


class _DualPoint(NamedTuple):
    """Multipliers μ, with the gains and the costates that they give, shaped as in a `Solution`."""

    multipliers: Array
    gains: Array
    costates: list[Array]
    past_gains: Array

    @classmethod
    def of(
        cls, system: DrivenSystem, multipliers: Array, gains: Array, first_state_adjoint: Array
    ) -> "_DualPoint":
        """Return the point whose backward pass ended with this adjoint, as (n,)."""
        costates = [first_state_adjoint @ factor for factor in system.starts]
        past_gains = np.zeros(0) if system.past is None else system.past.gains(first_state_adjoint)
        return cls(multipliers, gains, costates, past_gains)

    def value_of(self, inputs: Array, starts: list[Array], history: Array) -> float:
        """Return Σ g·u + Σ c·v, the functional's value if the inputs keep the constraint."""
        from_starts = sum(
            np.dot(costate, start) for costate, start in zip(self.costates, starts, strict=True)
        )
        return float(np.vdot(self.gains, inputs) + from_starts + self.past_gains @ history)


class _PrimalPoint(NamedTuple):
    """Inputs and starts that keep the constraint, and their value. They may be outside their sets.

    `lengths`, as (lag, group), holds the ℓ that these inputs were meant to have. The sets allow
    those, so inputs that are scaled to be no longer are within their sets.
    """

    inputs: Array
    lengths: Array
    starts: list[Array]
    history: Array
    value: float

    def moved_towards(self, target: "_PrimalPoint", share: float) -> "_PrimalPoint":
        """Return the point that lies a share of the way to another. It keeps the constraint too."""
        starts = [
            start + share * (target_start - start)
            for start, target_start in zip(self.starts, target.starts, strict=True)
        ]
        return _PrimalPoint(
            inputs=self.inputs + share * (target.inputs - self.inputs),
            lengths=self.lengths + share * (target.lengths - self.lengths),
            starts=starts,
            history=self.history + share * (target.history - self.history),
            value=self.value + share * (target.value - self.value),
        )


class _Weights(NamedTuple):
    """The weights that a dual point gives, and its upper bound.

    Attributes
    ----------
    of_groups
        The weight w of each group of the reweighted inputs, as (lag, group).
    of_starts
        The weight of each start, as (start,).
    best_lengths
        The lengths ℓ that make Σ ℓ w largest within the sets, as (lag, group).
    bound
        The dual bound, with the weights in place of the lengths of the gains and costates.
    """

    of_groups: Array
    of_starts: Array
    best_lengths: Array
    bound: float


class _VarianceSchedule:
    """Chooses each round's variances: ℓ / w, sped up while all goes well and damped when not.

    A *setback* is a round in which the upper bound rises. Until the first, the variances are
    carried on in the way that they are moving. After each, the lengths ℓ move more slowly.
    """

    # Until the first setback, each round repeats this power of the variances' last change.
    MOMENTUM = 0.8
    # A change counts as at most this factor either way, so that one jump is not repeated in full.
    LARGEST_CHANGE = 2.0
    # No length falls below this share of its group's mean, so that no input is shut off for good.
    LEAST_LENGTH = 1e-4

    def __init__(self) -> None:
        self._setbacks = 0
        self._previous_bound = np.inf
        self._previous_lengths: Array | None = None
        self._previous_variances: Array | None = None

    def record_bound(self, bound: float) -> None:
        """Count a setback if the bound is above the last one that was recorded."""
        if bound > self._previous_bound:
            self._setbacks += 1
        self._previous_bound = bound

    def advance(self, weights: _Weights) -> tuple[Array, Array]:
        """Return this round's lengths and variances, both as (lag, group)."""
        lengths = weights.best_lengths
        if self._previous_lengths is not None:
            # The best lengths can jump between the corners of a set, so they are blended. The share
            # is Frank and Wolfe's step 2 / (2 + k), but only setbacks count towards k.
            share = 2 / (2 + self._setbacks)
            lengths = self._previous_lengths + share * (lengths - self._previous_lengths)
        lengths = np.maximum(lengths, self.LEAST_LENGTH * lengths.mean(0))

        variances = lengths / weights.of_groups
        if self._previous_variances is not None and self._setbacks == 0:
            shrinkage = self._previous_variances / variances
            shrinkage = shrinkage.clip(1 / self.LARGEST_CHANGE, self.LARGEST_CHANGE)
            variances = variances * shrinkage**-self.MOMENTUM

        self._previous_lengths = lengths
        self._previous_variances = variances
        return lengths, variances


class _Search:
    """One search by reweighting, for a system with a constraint.

    It starts from a `guess`, which is the unconstrained solution, or for a *warm start* that of a
    similar problem. If there is a `basis` T, an input with an oracle is written as T⁻¹ u inside the
    search, and so are its gains.
    """

    def __init__(
        self, system: DrivenSystem, functional: Array, guess: Solution, basis: Array | None
    ) -> None:
        self._system = system
        self._guess = guess
        self._is_warm = guess.multipliers is not None
        self._lag_count, self._entry_count = guess.gains.shape
        # A start's covariance is its shape over its weight.
        self._start_shapes = [factor @ factor.T for factor in system.starts]

        self._reweighted, self._interior = self._input_models(basis)
        self._basis = None if basis is None else self._basis_of_all_inputs()
        self._groups = [group for model in self._reweighted for group in model.groups]
        # The entries of u in each of these spans share one variance, and have no mean.
        self._isotropic_spans = list(self._groups)
        if system.gaussian is not None:
            self._isotropic_spans.append(system.noise_columns)
        self._smoother = self._built_smoother(functional)
        self._past = None
        if system.past is not None:
            first_history = guess.history if self._is_warm else None
            self._past = PastInput(system.past, guess.past_gains, first_history)

    # A ball with at most this many entries takes interior-point steps, which cost their square.
    # Reweighting such a ball takes up to ten times the rounds where an alarm or a clip is active.
    NARROW_BALL = 4

    def _input_models(
        self, basis: Array | None
    ) -> tuple[list[ReweightedInput], list[InteriorPointInput]]:
        """Return a Gaussian model of each bounded input, but for those that can only be zero."""
        system = self._system
        reweighted = []
        interior: list[InteriorPointInput] = []
        first_inputs = self._guess.inputs if self._is_warm else None
        intervals = system.intervals
        if intervals.indices:
            ends = np.column_stack([intervals.lows, intervals.highs])
            interior.append(
                IntervalInputs(intervals.entries, ends, self._guess.gains, first_inputs)
            )

        names = list(system.inputs)
        for index, (bounded_input, span) in system.other_blocks.items():
            name = names[index]
            polytope = bounded_input.polytope
            if polytope is not None:
                signal_size = self._size_of_signal(name) if polytope.has_open_side else 0.0
                interior.append(PolytopeInput(polytope, span, self._lag_count, signal_size))

        for bounded_input, span in system.other_blocks.values():
            width = bounded_input.factor.shape[1]
            if bounded_input.polytope is not None or bounded_input.radius == 0 or width == 0:
                continue
            if bounded_input.is_memoryless and width <= self.NARROW_BALL:
                ball = BallInput(bounded_input.radius, span, self._guess.gains, first_inputs)
                interior.append(ball)
            else:
                input_basis = None if bounded_input.oracle is None else basis
                reweighted.append(ReweightedInput(bounded_input, span, input_basis))
        return reweighted, interior

    def _size_of_signal(self, name: str) -> float:
        """Return how large the signal that a named input limits becomes under the guess.

        The constraint of the same name is that signal less the input. Without a warm start, the
        guess leaves the input at zero. The size tells the search where to close an infinite end.
        """
        guess = self._guess
        run = trajectory(self._system, guess.inputs[::-1], guess.starts, guess.history)
        return abs(run @ self._system.constraints[name].T).max()

    def _basis_of_all_inputs(self) -> Array:
        """Return the block diagonal matrix that maps the search's inputs to u."""
        basis = np.eye(self._entry_count)
        for model in self._reweighted:
            if model.basis is not None:
                basis[model.span, model.span] = model.basis
        return basis

    def _in_basis(self, rows: Array) -> Array:
        """Return rows of weights on u as rows of weights on the search's inputs."""
        return rows if self._basis is None else rows @ self._basis

    def _built_smoother(self, functional: Array) -> Smoother:
        """Return the smoother, whose covariances are the isotropic spans' and then the others'."""
        system = self._system
        assert system.constraint is not None
        n = len(system.A)
        rows = np.vstack([system.step_matrix, system.constraint, functional])
        rows[:, n:] = self._in_basis(rows[:, n:])
        # The smoother takes one covariance for each pair of spans.
        pairs = [(span, span) for span in self._isotropic_spans]
        for model in self._interior:
            pairs.extend(model.pairs)
        return Smoother(
            step_matrix=rows[:n],
            constraint=rows[n:-1],
            functional=rows[-1],
            pairs=pairs,
            sample_count=self._lag_count,
        )

    # The running mean of the inputs moves this share of the way to each round's. It evens out what
    # single rounds overshoot, and so often fits the sets better than any of them.
    AVERAGING_SHARE = 0.15

    def run(self, gap: float, known_bound: float, most_rounds: int) -> Solution:
        """Return the best inputs and the best multipliers that any round finds."""
        dual = self._first_dual_point()
        best_dual = dual
        upper_bound = self._guess.value
        best_primal = self._zero_primal_point(dual)
        mean_primal = None
        schedule = _VarianceSchedule()

        for round_index, floor_share in enumerate(self._floor_shares(gap, most_rounds)):
            # 1. Weigh the present gains. That gives an upper bound too, which in the first round
            # is no better than the guess's, or after a warm start belongs to another problem.
            bound_estimate = min(upper_bound, known_bound, self._guess.bound)
            floor = floor_share * bound_estimate / self._term_count
            weights = self._weigh(dual, floor)
            if round_index > 0 and weights.bound < upper_bound:
                upper_bound = weights.bound
                best_dual = dual

            # 2. Stop if the bounds have met.
            allowed_gap = _allowed_gap(gap, round_index)
            if min(upper_bound, known_bound) <= (1 + allowed_gap) * best_primal.value:
                break

            # 3. Solve the least-squares problem of those weights.
            if round_index > 0 or not self._is_warm:
                schedule.record_bound(weights.bound)
            lengths, variances = schedule.advance(weights)
            try:
                dual, primal = self._least_squares(lengths, variances, weights.of_starts, floor)
            except np.linalg.LinAlgError:
                break
            # The next round takes the lengths of these gains, so their squares must be finite too.
            if not np.isfinite(primal.value + np.vdot(dual.gains, dual.gains)):
                break

            # 4. Scale its inputs, and their running mean, into the sets, for a lower bound.
            if mean_primal is None:
                mean_primal = primal
            else:
                mean_primal = mean_primal.moved_towards(primal, self.AVERAGING_SHARE)
            for point in (primal, mean_primal):
                candidate = self._scaled_into_sets(point)
                # Scaling may leave inputs outside a polygon. A value above the bound shows that.
                if best_primal.value < candidate.value <= (1 + gap) * upper_bound:
                    best_primal = candidate

        return self._solution(best_primal, best_dual, upper_bound)

    def _first_dual_point(self) -> _DualPoint:
        """Return zero multipliers, with the gains and costates of the guess."""
        assert self._system.constraint is not None
        multipliers = np.zeros((self._lag_count, len(self._system.constraint)))
        guess = self._guess
        return _DualPoint(
            multipliers, self._in_basis(guess.gains), guess.costates, guess.past_gains
        )

    def _zero_primal_point(self, dual: _DualPoint) -> _PrimalPoint:
        """Return the point at which every input and start is zero, which keeps any constraint."""
        return _PrimalPoint(
            inputs=np.zeros_like(dual.gains),
            lengths=np.ones((self._lag_count, len(self._groups))),
            starts=[np.zeros_like(costate) for costate in dual.costates],
            history=np.zeros_like(dual.past_gains),
            value=0.0,
        )

    # A search takes as many rounds as this many multiplications allow, but at least these few.
    MULTIPLICATIONS = 3e10
    FEWEST_ROUNDS = 12
    # A lag costs n² of them. The cost of the calls themselves counts as this many more states.
    OVERHEAD_STATES = 50
    # The floors' share of the bound starts at 1, or after a warm start at this many times the gap.
    WARM_FLOOR = 10.0
    # It shrinks by the first factor each round, or by the second if it is only a barrier's weight.
    FLOOR_DECAY = 0.5
    BARRIER_DECAY = 0.3
    # It stops at this share of the gap, which leaves the bounds room to meet.
    LEAST_FLOOR = 0.15

    def _floor_shares(self, gap: float, most_rounds: int) -> list[float]:
        """Return, for each round that is allowed, the share of the bound that all floors add."""
        round_cost = self._lag_count * (len(self._system.A) + self.OVERHEAD_STATES) ** 2
        rounds = int(np.clip(self.MULTIPLICATIONS / round_cost, self.FEWEST_ROUNDS, most_rounds))
        decay = self.FLOOR_DECAY if self._reweighted else self.BARRIER_DECAY
        share = self.WARM_FLOOR * gap if self._is_warm else 1.0
        shares = []
        for _ in range(rounds):
            shares.append(share)
            share = max(self.LEAST_FLOOR * gap, share * decay)
        return shares

    @property
    def _term_count(self) -> int:
        """The number of terms in the bound, each of which has a floor."""
        terms_per_lag = len(self._groups) + sum(model.term_count for model in self._interior)
        return self._lag_count * terms_per_lag + len(self._start_shapes) + len(self._guess.history)

    def _weigh(self, dual: _DualPoint, floor: float) -> _Weights:
        """Return the weights of a dual point, which are the lengths of its gains, kept off zero."""
        # An empty first block lets the stacking work where no input is reweighted.
        no_groups = np.empty((self._lag_count, 0))
        weights_by_input = [no_groups]
        lengths_by_input = [no_groups]
        for model in self._reweighted:
            weights = np.hypot(model.group_lengths(dual.gains), floor / model.radius)
            weights_by_input.append(weights)
            lengths_by_input.append(model.best_lengths(dual.gains, weights))
        group_weights = np.hstack(weights_by_input)
        best_lengths = np.hstack(lengths_by_input)

        noise_gains = self._system.noise_radius * dual.gains[:, self._system.noise_columns]
        start_weights = np.hypot(_lengths_of_starts(dual.costates, noise_gains), floor)

        bound = np.vdot(best_lengths, group_weights) + start_weights.sum()
        bound += sum(model.support(dual.gains) for model in self._interior)
        if self._past is not None:
            bound += self._past.support(dual.past_gains)
        return _Weights(group_weights, start_weights, best_lengths, bound)

    def _least_squares(
        self, lengths: Array, variances: Array, start_weights: Array, barrier: float
    ) -> tuple[_DualPoint, _PrimalPoint]:
        """Return the multipliers of least variance, and the inputs that go with their gains.

        `lengths` and `variances` are those of the reweighted inputs, as (lag, group).
        """
        system = self._system
        covariances, means = self._gaussian_inputs(variances, start_weights, barrier)
        start_covariance = np.zeros_like(system.A)
        for shape, weight in zip(self._start_shapes, start_weights, strict=True):
            start_covariance = start_covariance + shape / weight
        start_mean = None
        if self._past is not None:
            start_mean, past_covariance = self._past.gaussian(barrier)
            start_covariance = start_covariance + past_covariance

        multipliers, gains, first_state_adjoint = self._smoother.solve(
            covariances, start_covariance, means, start_mean
        )
        dual = _DualPoint.of(system, multipliers, gains, first_state_adjoint)

        # Each input is its mean plus its covariance times its gain, and so is each start.
        inputs = np.zeros((self._lag_count, self._entry_count))
        for index, span in enumerate(self._isotropic_spans):
            inputs[:, span] = covariances[:, index, None] * gains[:, span]
        for model in self._interior:
            inputs[:, model.span] = model.step(gains)
        weighted_costates = zip(dual.costates, start_weights, strict=True)
        starts = [costate / weight for costate, weight in weighted_costates]
        history = np.zeros(0) if self._past is None else self._past.step(dual.past_gains)

        value = dual.value_of(inputs, starts, history)
        return dual, _PrimalPoint(inputs, lengths, starts, history, value)

    def _gaussian_inputs(
        self, variances: Array, start_weights: Array, barrier: float
    ) -> tuple[Array, Array | None]:
        """Return the covariances of u, as (lag, pair), and its mean, as (lag, entry) or None."""
        columns = [variances]
        if self._system.gaussian is not None:
            noise_variance = self._system.noise_radius**2 / start_weights[-1]
            columns.append(np.full((self._lag_count, 1), noise_variance))
        if not self._interior and self._past is None:
            return np.hstack(columns), None

        means = np.zeros((self._lag_count, self._entry_count))
        for model in self._interior:
            mean, covariances = model.gaussian(barrier)
            means[:, model.span] = mean
            columns.append(covariances)
        return np.hstack(columns), means

    def _scaled_into_sets(self, point: _PrimalPoint) -> _PrimalPoint:
        """Return the point, scaled so that the input furthest out is on its set's boundary."""
        # Each size is relative to its set, so it is 1 on the boundary.
        used_lengths = [np.empty((self._lag_count, 0))]
        for model in self._reweighted:
            used_lengths.append(model.group_lengths(point.inputs))
        group_size = (np.hstack(used_lengths) / point.lengths).max(initial=np.finfo(float).tiny)

        unit_noise = point.inputs[:, self._system.noise_columns]
        if self._system.noise_radius != 0:
            unit_noise = unit_noise / self._system.noise_radius
        start_size = _lengths_of_starts(point.starts, unit_noise).max(initial=0.0)

        interior_sizes = [model.relative_size(point.inputs) for model in self._interior]
        if self._past is not None:
            interior_sizes.append(self._past.relative_size(point.history))
        size = max(group_size, start_size, *interior_sizes)
        starts = [start / size for start in point.starts]
        history = point.history / size
        return _PrimalPoint(point.inputs / size, point.lengths, starts, history, point.value / size)

    def _solution(self, primal: _PrimalPoint, dual: _DualPoint, upper_bound: float) -> Solution:
        """Return the best points of the search as a solution, in the system's own inputs."""
        inputs = primal.inputs
        gains = dual.gains
        if self._basis is not None:
            inputs = inputs @ self._basis.T
            gains = gains @ np.linalg.inv(self._basis)
        # No scale mends an input that is a hair past an end at zero, so it is cut off there.
        intervals = self._system.intervals
        values = inputs[:, intervals.entries]
        inputs[:, intervals.entries] = values.clip(intervals.lows, intervals.highs)
        past = self._system.past
        history = primal.history if past is None else primal.history.clip(*past.ends.T)
        return Solution(
            inputs=inputs,
            gains=gains,
            costates=dual.costates,
            starts=primal.starts,
            past_gains=dual.past_gains,
            history=history,
            value=primal.value,
            bound=float(upper_bound),
            multipliers=self._without_open_sides(dual.multipliers),
        )

    def _without_open_sides(self, multipliers: Array) -> Array:
        """Set to zero, in place, the multipliers that lean on an open side, and return them all.

        An *open side* is an infinite end of an interval, which the search replaced by a distant
        one. On the true set, a gain towards that side would make the verified bound infinite. Such
        an input acts only in its own constraint, so its gain is minus that constraint's multiplier.
        """
        for name, bounded_input in self._system.inputs.items():
            polytope = bounded_input.polytope
            if polytope is not None and polytope.has_open_side:
                rows = self._system.rows_of([name])
                is_bounded = polytope.supports(-multipliers[:, rows]) < np.inf
                multipliers[np.ix_(~is_bounded, rows)] = 0.0
        return multipliers


# A search that crawls on past about this many rounds is content with a wider gap,
PATIENT_ROUNDS = 50
# up to this one, or twice its own if that is more.
WIDEST_GAP = 4e-3


def _allowed_gap(gap: float, round_index: int) -> float:
    """Return the share by which the bounds may differ for a search to end in a given round."""
    # The cube leaves the gap almost as it is in the early rounds, and then widens it quickly.
    widened_gap = gap * (1 + (round_index / PATIENT_ROUNDS) ** 3)
    return min(widened_gap, max(WIDEST_GAP, 2 * gap))


def _lengths_of_starts(vectors: list[Array], noise: Array) -> Array:
    """Return the length of a vector for each start, as (start,).

    The last start shares its ball with the Gaussian noise, so `noise` counts in its length.
    """
    squares = np.array([vector @ vector for vector in vectors])
    if vectors:
        squares[-1] += np.vdot(noise, noise)
    return np.sqrt(squares)
