"""The inputs that take a functional furthest, and the multipliers that prove it.

Without a constraint each input simply follows its gains. With one, each round makes every input a
Gaussian, and lets a smoother find the multipliers. Those give an upper bound, which `dual_bound`
verifies, and inputs that keep the constraint, which give a lower one. Polytopes and narrow balls
take interior-point steps. Other sets take the variance (length) / (last gain), which is iteratively
reweighted least squares.
See Beck, SIAM J. Optim. 25, 2015.
"""

from typing import NamedTuple

import numpy as np

from reachsec.base.types import Array
from reachsec.sets.inputs import unit_rows
from reachsec.sets.support.adjoint import adjoints, dual_bound
from reachsec.sets.support.channels import Channels
from reachsec.sets.support.interior import Ball, Corners, Interior
from reachsec.sets.support.smoother import Smoother
from reachsec.sets.system import GAUSSIAN, DrivenSystem, trajectory

# The search ends when the two bounds are this close.
DUALITY_GAP = 2e-3
# A search that crawls on past so many rounds is content with more, up to this or twice its gap.
PATIENT_ROUNDS, WIDEST_GAP = 50, 4e-3
# The smoothing is this share of that gap at least.
SMOOTHING_SHARE = 0.15
# From the solution of a like problem, it starts at this many gaps.
WARM_SMOOTHING = 10.0
# Rounds: as many as this many multiplications allow, within these counts.
WORK, FEWEST_ROUNDS, MOST_ROUNDS = 3e10, 12, 400
# Gains are kept off zero by a floor that adds this share to the value. It starts at 1 and shrinks,
# which it may do faster where it is only a barrier's weight.
SMOOTHING_DECAY, BARRIER_DECAY = 0.5, 0.3
# The running mean of the inputs forgets at this rate. It evens out what single rounds overshoot.
FORGETTING = 0.15
# Each round takes the variances this share further than they ask, until the bound first rises.
MOMENTUM = 0.8
LEAST_LENGTH = 1e-4
# A ball with at most this many entries takes interior-point steps, which cost their square.
NARROW_BALL = 4


class Solution(NamedTuple):
    """Inputs within their sets, with rows by lag.

    Attributes
    ----------
    inputs, gains
        u, and what a unit of it adds to the value under the multipliers.
    costates, starts
        The same, the other way round, for the unit vector of each of the system's `starts`.
    value, bound
        The functional that they reach, and the search's own, unverified, bound on it.
    multipliers
        Those of the constraints, or None without any.
    """

    inputs: Array
    gains: Array
    costates: list[Array]
    starts: list[Array]
    value: float
    bound: float
    multipliers: Array | None = None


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
    """The best inputs for sample `steps`. It raises LinAlgError if the numbers overflow.

    A search ends within `gap` of its own bound or of a `known` one, or after some `rounds`. It may
    start `near` the solution of a like problem.
    """
    with np.errstate(all="ignore"):
        chunks = [(p[-1], g) for p, g, _ in adjoints(system, functional, steps)]
        last, gains = chunks[-1][0], np.vstack([g for _, g in chunks])
        if not np.isfinite(np.vdot(gains, gains) + last @ last):
            raise np.linalg.LinAlgError("the gains overflow")
        if near is None or system.constraint is None:
            free = _following(system, gains, [last @ factor for factor in system.starts])
        else:
            free = near._replace(value=np.inf)
        if system.constraint is None or not free.value:
            return free
        oracles = [(one.oracle, span) for one, span in system.blocks if one.oracle]
        oracle, span = oracles[0] if oracles else (None, slice(0))
        found = [
            _Reweighting(system, functional, free, basis).run(gap, known, rounds)
            for basis in (oracle.bases if oracle else [None])
        ]
    if oracle is None or oracle.is_symmetric:
        return found[0]
    # Each search took the set for symmetric in its own way, so let the set itself judge them.
    bounds = [dual_bound(system, functional, steps, x.multipliers).bounds[-1] for x in found]
    scales = [oracle.scale(one.inputs[:, span] * (1 - gap / 100)) for one in found]
    best, scale = max(zip(found, scales, strict=True), key=lambda pair: pair[0].value * pair[1])
    return found[int(np.argmin(bounds))]._replace(
        inputs=scale * best.inputs,
        starts=[scale * start for start in best.starts],
        value=scale * best.value,
        bound=min(bounds),
    )


def _following(system: DrivenSystem, gains: Array, costates: list[Array]) -> Solution:
    """Each input along its own gains, whatever the constraint."""
    blocks = [one.best(gains[:, span]) for one, span in system.blocks]
    starts = [unit_rows(costate[None])[0] for costate in costates]
    if system.gaussian:
        radius, noise = system.gaussian.radius, gains[:, system.columns[GAUSSIAN]]
        spread = np.sqrt(radius**2 * np.vdot(noise, noise) + costates[-1] @ costates[-1]) or 1.0
        blocks, starts[-1] = [*blocks, noise * radius**2 / spread], costates[-1] / spread
    inputs = np.hstack(blocks)
    value = float(np.vdot(gains, inputs) + sum(map(np.dot, costates, starts)))
    return Solution(inputs, gains, costates, starts, value, value)


class _Reweighting:
    """The search, from the `free` solution or a like problem's.

    An input with an oracle is written in a `basis`, if there is one.
    """

    def __init__(
        self, system: DrivenSystem, functional: Array, free: Solution, basis: Array | None
    ) -> None:
        assert system.constraint is not None
        self._system, self._free, n, count = system, free, len(system.A), len(free.gains)
        moving = [
            (x, span)
            for x, span in system.blocks
            if not x.polytope and x.budgets[1] and x.factor.shape[1]
        ]
        self._parts: list[Channels] = []
        self._interior: list[Interior] = [*self._corners()]
        for one, span in moving:
            if one.is_memoryless and one.factor.shape[1] <= NARROW_BALL:
                self._interior.append(
                    Ball(
                        np.sqrt(one.budgets[1]),
                        span,
                        free.gains,
                        free.inputs if free.multipliers is not None else None,
                    )
                )
            else:
                self._parts.append(Channels(one, span, basis if one.oracle else None))
        self._groups = [group for part in self._parts for group in part.groups]
        self._noise = system.columns.get(GAUSSIAN, slice(0, 0))
        self._radius = system.gaussian.radius if system.gaussian else 0.0
        self._basis = np.eye(free.gains.shape[1]) if basis is not None else None
        for part in self._parts:
            if self._basis is not None and part.basis is not None:
                self._basis[part.span, part.span] = part.basis
        rows = np.vstack([np.hstack([system.A, system.B]), system.constraint, functional])
        rows[:, n:] = self._in_basis(rows[:, n:])
        pairs = [(x, x) for x in self._groups + [self._noise] * bool(system.gaussian)]
        pairs += [pair for part in self._interior for pair in part.pairs]
        self._smoother = Smoother(rows[:n], rows[n:-1], rows[-1], pairs, count)
        self._shapes = [factor @ factor.T for factor in system.starts]

    def _corners(self) -> list[Corners]:
        system, free, found = self._system, self._free, []
        for name, one in system.inputs.items():
            if one.polytope is not None:
                size = 0.0
                if np.isinf(one.polytope.corners).any():
                    run = trajectory(system, free.inputs[::-1], free.starts)
                    size = abs(run @ system.constraints[name].T).max()
                found.append(Corners(one.polytope, system.columns[name], len(free.gains), size))
        return found

    def _in_basis(self, gains: Array) -> Array:
        return gains if self._basis is None else gains @ self._basis

    def run(self, gap: float, known: float, most: int) -> Solution:
        """The best inputs and the best multipliers that any round found."""
        system, free, count = self._system, self._free, len(self._free.gains)
        assert system.constraint is not None
        multipliers = np.zeros((count, len(system.constraint)))
        upper, proof = free.value, (multipliers, self._in_basis(free.gains), free.costates)
        is_near = free.multipliers is not None
        smoothing = WARM_SMOOTHING * gap if is_near else 1.0
        gains, costates = self._in_basis(free.gains), free.costates
        best = _Iterate(
            0 * gains, np.ones((count, len(self._groups))), [0 * x for x in costates], 0.0
        )
        mean, lengths, earlier, setbacks, previous = None, None, None, 0, np.inf
        terms = count * (len(self._groups) + len(self._interior)) + len(costates)
        rounds = int(np.clip(WORK / (count * (len(system.A) + 50) ** 2), FEWEST_ROUNDS, most))
        decay = SMOOTHING_DECAY if self._parts else BARRIER_DECAY
        for index in range(rounds):
            floor = smoothing * min(upper, known, free.bound) / terms
            weights, wanted = self._weighed(gains, floor)
            spreads = np.hypot(_spreads(costates, self._radius * gains[:, self._noise]), floor)
            bound = np.vdot(wanted, weights) + spreads.sum()
            bound += sum(part.support(gains) for part in self._interior)
            if index and bound < upper:
                upper, proof = bound, (multipliers, gains, costates)
            allowed = min(gap * (1 + (index / PATIENT_ROUNDS) ** 3), max(WIDEST_GAP, 2 * gap))
            if min(upper, known) <= (1 + allowed) * best.value:
                break
            # A set with corners sends the best lengths from one to another, so blend them.
            setbacks, previous = (
                setbacks + (bound > previous),
                bound if index or not is_near else np.inf,
            )
            lengths = (
                wanted if lengths is None else lengths + 2 / (2 + setbacks) * (wanted - lengths)
            )
            lengths = np.maximum(lengths, LEAST_LENGTH * lengths.mean(0))
            variances = lengths / weights
            if earlier is not None and not setbacks:  # carry on in the way that they are moving
                variances = variances * (earlier / variances).clip(0.5, 2) ** -MOMENTUM
            earlier = variances
            try:
                multipliers, gains, costates, found = self._smoothed(
                    variances, lengths, spreads, floor
                )
            except np.linalg.LinAlgError:
                break
            if not np.isfinite(found.value):
                break
            mean = found if mean is None else mean.blended(found, FORGETTING)
            # A polygon is kept only roughly, and what passes the bound has surely left it.
            inside = (x for x in map(self._inside, (found, mean)) if x.value <= (1 + gap) * upper)
            best = max([best, *inside], key=lambda one: one.value)
            smoothing = max(SMOOTHING_SHARE * gap, smoothing * decay)
        (multipliers, gains, costates), inputs = proof, best.inputs
        if self._basis is not None:
            inputs, gains = inputs @ self._basis.T, gains @ np.linalg.inv(self._basis)
        multipliers = self._signed(multipliers)
        return Solution(inputs, gains, costates, best.starts, best.value, float(upper), multipliers)

    def _weighed(self, gains: Array, floor: float) -> tuple[Array, Array]:
        """The smoothed length of each group's gain, and the best length of its input."""
        weights, lengths = [gains[:, :0]], [gains[:, :0]]
        for part in self._parts:
            weights.append(np.hypot(part.weights(gains), floor / part.radius))
            lengths.append(part.lengths(gains, weights[-1]))
        return np.hstack(weights), np.hstack(lengths)

    def _smoothed(
        self, variances: Array, lengths: Array, spreads: Array, floor: float
    ) -> tuple[Array, Array, list[Array], "_Iterate"]:
        """The multipliers, gains and costates for some variances, and the inputs that they give."""
        system, inputs = self._system, np.zeros_like(self._free.gains)
        if system.gaussian:
            variances = np.c_[variances, np.full(len(inputs), self._radius**2 / spreads[-1])]
        for part in self._interior:
            inputs[:, part.span], covariances = part.gaussian(floor)
            variances = np.c_[variances, covariances]
        start = sum((X / s for X, s in zip(self._shapes, spreads, strict=True)), 0 * system.A)
        means = inputs if self._interior else None
        multipliers, gains, last = self._smoother.solve(variances, start, means)
        for span, variance in zip([*self._groups, self._noise], variances.T, strict=False):
            inputs[:, span] = variance[:, None] * gains[:, span]
        for part in self._interior:
            inputs[:, part.span] = part.step(gains)
        costates = [last @ factor for factor in system.starts]
        starts = [costate / spread for costate, spread in zip(costates, spreads, strict=True)]
        value = np.vdot(inputs, gains) + sum(map(np.dot, costates, starts))
        return multipliers, gains, costates, _Iterate(inputs, lengths, starts, float(value))

    def _inside(self, found: "_Iterate") -> "_Iterate":
        """The iterate, scaled until every input is within its set. That keeps the constraint."""
        used = np.hstack([found.inputs[:, :0], *(x.weights(found.inputs) for x in self._parts)])
        spreads = _spreads(found.starts, found.inputs[:, self._noise] / (self._radius or 1.0))
        excess = max(
            (used / found.lengths).max(initial=np.finfo(float).tiny),
            spreads.max(initial=0.0),
            *(part.excess(found.inputs) for part in self._interior),
        )
        starts = [start / excess for start in found.starts]
        return _Iterate(found.inputs / excess, found.lengths, starts, found.value / excess)

    def _signed(self, multipliers: Array) -> Array:
        """The multipliers, less those that lean on an open side, which the search had closed."""
        system = self._system
        for name, one in system.inputs.items():
            if one.polytope is not None and np.isinf(one.polytope.corners).any():
                rows = system.rows_of([name])
                multipliers[:, rows] *= (
                    one.polytope.supports(-multipliers[:, rows])[:, None] < np.inf
                )
        return multipliers


class _Iterate(NamedTuple):
    """Inputs that keep the constraint, and lengths within the sets that they nearly keep."""

    inputs: Array
    lengths: Array
    starts: list[Array]
    value: float

    def blended(self, other: "_Iterate", share: float) -> "_Iterate":
        def mix(mine: Array, theirs: Array) -> Array:
            return mine + share * (theirs - mine)

        return _Iterate(
            mix(self.inputs, other.inputs),
            mix(self.lengths, other.lengths),
            list(map(mix, self.starts, other.starts)),
            self.value + share * (other.value - self.value),
        )


def _spreads(starts: list[Array], noise: Array) -> Array:
    """The length of each start's vector. The last shares its ball with the Gaussian noise."""
    squares = np.array([start @ start for start in starts])
    squares[-1:] += np.vdot(noise, noise)
    return np.sqrt(squares)
