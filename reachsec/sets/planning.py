"""The inputs that take a functional furthest, and the multipliers that prove it.

Without a constraint each input simply follows its gains. With one, the search is iteratively
reweighted least squares: give each input at each sample the variance (its length) / (its last
gain), and let a smoother find the multipliers. Those give an upper bound, which `sweep`
verifies, and inputs that keep the constraint, which give a lower one.
"""

from typing import NamedTuple

import numpy as np

from reachsec.base.types import Array
from reachsec.sets.inputs import Input, norms, unit_rows
from reachsec.sets.prices import Prices
from reachsec.sets.smoother import Smoother
from reachsec.sets.sweep import adjoints
from reachsec.sets.system import DrivenSystem

# The search ends when the two bounds are this close.
GAP = 2e-3
# Rounds: as many as this many multiplications allow, within these counts.
WORK, FEWEST_ROUNDS, MOST_ROUNDS = 3e10, 12, 400
# Gains are kept off zero by a floor that adds this share to the value. It starts at 1 and shrinks.
LEAST_SMOOTHING, SMOOTHING_DECAY = 3e-4, 0.5
# The running mean of the inputs forgets at this rate. It evens out what single rounds overshoot.
FORGETTING = 0.15
# Each round takes the variances this share further than they ask, until the bound first rises.
MOMENTUM = 0.8
PRICING_ROUNDS = 8
LEAST_LENGTH = 1e-4


class Plan(NamedTuple):
    """Inputs within their sets, with rows by lag.

    Attributes
    ----------
    inputs, gains
        u, and what a unit of it adds to the value once the constraint is priced in.
    starts
        The unit vector for each of the system's `starts`.
    value, bound
        The functional that they reach, and the search's own, unverified, bound on it.
    multipliers
        The prices of the constraint, or None without one.
    """

    inputs: Array
    gains: Array
    starts: list[Array]
    value: float
    bound: float
    multipliers: Array | None = None


def plan(system: DrivenSystem, functional: Array, steps: int) -> Plan:
    """The best inputs for sample `steps`. It raises LinAlgError if the numbers overflow."""
    with np.errstate(all="ignore"):
        chunks = [(p[-1], g) for p, g, _ in adjoints(system, functional, steps)]
        last, gains = chunks[-1][0], np.vstack([g for _, g in chunks])
        if not np.isfinite(np.vdot(gains, gains) + last @ last):
            raise np.linalg.LinAlgError("the gains overflow")
        found = _following(system, gains, last)
        if system.constraint is None or not found.value:
            return found
        return _Search(system, functional, found, last).run()


def _following(system: DrivenSystem, gains: Array, last: Array) -> Plan:
    """Each input along its own gains, whatever the constraint."""
    spans = zip(system.inputs, system.columns, strict=False)
    blocks = [one.best(gains[:, span]) for one, span in spans]
    worths = [last @ factor for factor in system.starts]
    starts = [unit_rows(worth[None])[0] for worth in worths]
    if system.gaussian:
        radius, noise = system.gaussian.radius, gains[:, system.columns[-1]]
        spread = np.sqrt(radius**2 * np.vdot(noise, noise) + worths[-1] @ worths[-1]) or 1.0
        blocks, starts[-1] = [*blocks, noise * radius**2 / spread], worths[-1] / spread
    inputs = np.hstack(blocks)
    value = float(np.vdot(gains, inputs) + sum(map(np.dot, worths, starts)))
    return Plan(inputs, gains, starts, value, value)


class _Channels:
    """One bounded input, cut into the groups of entries that have a length of their own."""

    def __init__(self, one: Input, span: slice) -> None:
        self._input, self.span = one, span
        self.basis = one.oracle.basis if one.oracle else None
        self._inverse = None if self.basis is None else np.linalg.inv(self.basis)
        self.groups = [span]
        if self.basis is not None:
            self.groups = [slice(i, i + 1) for i in range(span.start, span.stop)]
        self.radius = np.sqrt(one.budgets[1])
        self._prices: Prices | None = None

    def weights(self, gains: Array) -> Array:
        """The length of each group's gain, as (lag, group)."""
        own = gains[:, self.span]
        return norms(own)[:, None] if self.basis is None else abs(own)

    def lengths(self, gains: Array, weights: Array) -> Array:
        """The best length of each group's input, for gains that were stretched to `weights`."""
        one = self._input
        if one.is_ball:
            return np.full(weights.shape, self.radius)
        if one.oracle is None:
            if self._prices is None:
                self._prices = Prices(one.budgets, weights[:, 0])
            return self._prices.improved(PRICING_ROUNDS, weights[:, 0]).lengths()[:, None]
        own = gains[:, self.span]
        if self._inverse is None:
            headings = unit_rows(np.where(own.any(1, keepdims=True), own, 1.0))
            return norms(one.oracle.support(headings * weights)[1])[:, None]
        return abs(
            one.oracle.support(np.copysign(weights, own) @ self._inverse)[1] @ self._inverse.T
        )


class _Search:
    """The reweighting, in the bases of the inputs' channels."""

    def __init__(self, system: DrivenSystem, functional: Array, free: Plan, last: Array) -> None:
        assert system.constraint is not None
        self._system, self._free, self._last, n = system, free, last, len(system.A)
        spans = zip(system.inputs, system.columns, strict=False)
        self._parts = [_Channels(one, s) for one, s in spans if one.budgets[1] and s.stop > s.start]
        self._groups = [group for part in self._parts for group in part.groups]
        self._noise = system.columns[-1] if system.gaussian else slice(0, 0)
        rows = np.vstack([np.hstack([system.A, system.B]), system.constraint, functional])
        rows[:, n:] = self._in_bases(rows[:, n:])
        groups = self._groups + [self._noise] * bool(system.gaussian)
        self._smoother = Smoother(rows[:n], rows[n:-1], rows[-1], groups, len(free.gains))
        self._shapes = [factor @ factor.T for factor in system.starts]

    def _in_bases(self, rows: Array, change: str = "gains") -> Array:
        """Rows on u as rows on the channels, or those back again, or channels back as u."""
        rows = rows.copy()
        for part in self._parts:
            if (T := part.basis) is not None:
                M = {"gains": T, "gains back": np.linalg.inv(T), "inputs back": T.T}[change]
                rows[:, part.span] = rows[:, part.span] @ M
        return rows

    def run(self) -> Plan:
        """The best inputs and the best multipliers that any round found."""
        system, count = self._system, len(self._free.gains)
        radius = system.gaussian.radius if system.gaussian else 0.0
        gains, worths = self._in_bases(self._free.gains), [self._last @ f for f in system.starts]
        assert system.constraint is not None
        multipliers = np.zeros((count, len(system.constraint)))
        upper, proof, smoothing = self._free.value, (multipliers, gains), 1.0
        best = _Iterate(
            0 * gains, np.ones((count, len(self._groups))), [0 * w for w in worths], 0.0
        )
        mean, lengths, earlier, setbacks, previous = None, None, None, 0, np.inf
        for _ in range(
            int(np.clip(WORK / (count * (len(system.A) + 50) ** 2), FEWEST_ROUNDS, MOST_ROUNDS))
        ):
            floor = smoothing * upper / (count * len(self._groups) + len(worths))
            true = np.hstack([part.weights(gains) for part in self._parts])
            floors = np.concatenate([[floor / p.radius] * len(p.groups) for p in self._parts])
            weights = np.hypot(true, floors)
            edges = np.cumsum([len(part.groups) for part in self._parts])[:-1]
            pieces = zip(self._parts, np.hsplit(weights, edges), strict=True)
            wanted = np.hstack([part.lengths(gains, own) for part, own in pieces])
            spreads = np.hypot(_spreads(worths, radius * gains[:, self._noise]), floor)
            bound = np.vdot(wanted, weights) + spreads.sum()
            if bound < upper:
                upper, proof = bound, (multipliers, gains)
            if upper <= (1 + GAP) * best.value:
                break
            # A set with corners sends the best lengths from one to another, so blend them.
            setbacks, previous = setbacks + (bound > previous), bound
            share = 2 / (2 + setbacks)
            lengths = wanted if lengths is None else lengths + share * (wanted - lengths)
            lengths = np.maximum(lengths, LEAST_LENGTH * lengths.mean(0))
            variances = lengths / weights
            if earlier is not None and not setbacks:  # carry on in the way that they are moving
                variances = variances * (earlier / variances).clip(0.5, 2) ** -MOMENTUM
            earlier = variances
            if system.gaussian:
                variances = np.c_[variances, np.full(count, radius**2 / spreads[-1])]
            start = sum((X / s for X, s in zip(self._shapes, spreads, strict=True)), 0 * system.A)
            try:
                multipliers, gains, last = self._smoother.solve(variances, start)
            except np.linalg.LinAlgError:
                break
            worths = [last @ factor for factor in system.starts]
            found = self._iterate(gains, worths, variances, lengths, spreads)
            if not np.isfinite(found.value):
                break
            mean = found if mean is None else mean.blended(found, FORGETTING)
            best = max(best, *map(self._inside, (found, mean)), key=lambda one: one.value)
            smoothing = max(LEAST_SMOOTHING, smoothing * SMOOTHING_DECAY)
        inputs = self._in_bases(best.inputs, "inputs back")
        gains = self._in_bases(proof[1], "gains back")
        return Plan(inputs, gains, best.starts, best.value, float(upper), proof[0])

    def _iterate(
        self, gains: Array, worths: list[Array], variances: Array, lengths: Array, spreads: Array
    ) -> "_Iterate":
        inputs = np.zeros_like(gains)
        for span, variance in zip([*self._groups, self._noise], variances.T, strict=False):
            inputs[:, span] = variance[:, None] * gains[:, span]
        starts = [worth / spread for worth, spread in zip(worths, spreads, strict=True)]
        value = np.vdot(inputs, gains) + sum(map(np.dot, worths, starts))
        return _Iterate(inputs, lengths, starts, float(value))

    def _inside(self, found: "_Iterate") -> "_Iterate":
        """The iterate, scaled until every input is within its set. That keeps the constraint."""
        used = np.hstack([part.weights(found.inputs) for part in self._parts]) / found.lengths
        radius = self._system.gaussian.radius if self._system.gaussian else 1.0
        sizes = _spreads(found.starts, found.inputs[:, self._noise] / radius)
        excess = max(used.max(), sizes.max(initial=0.0), np.finfo(float).tiny)
        starts = [start / excess for start in found.starts]
        return _Iterate(found.inputs / excess, found.lengths, starts, found.value / excess)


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
