"""The adjoint recursion, which verifies every bound over time by weak duality.

Add any multiples μ of the constraint, which is zero, to the functional at each lag. With

    (p, g) = functional + μ constraint at lag 0,    (p, g) = p [A B] + μ constraint after it,

the functional at sample k is the sum of g u over the lags up to k, plus p times the first state.
Each input adds at most the support of its set along its g. So whatever chose μ may be wrong.
See Boyd and Vandenberghe, Convex Optimization, chapter 5.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from reachsec.base.immutable import once
from reachsec.base.types import EPS, Array
from reachsec.numerics.lyapunov import doubled_diagonals
from reachsec.numerics.scan import linear_scan
from reachsec.sets.inputs import norms
from reachsec.sets.system import GAUSSIAN, DrivenSystem

CHUNK_ENTRIES, LEAST_CHUNK = 200_000, 1024
# Rounding in one step, relative to its terms, and in the sums over all steps.
STEP_ROUNDING, SUM_MARGIN = 8 * EPS, 1 + 2e-9


class DualBound(NamedTuple):
    """What a backward pass found, by sample.

    Attributes
    ----------
    bounds
        A bound on the functional. It is inf where the numbers overflow.
    bounded, variance
        What the bounded inputs add up to that lag, with rounding, and the noise's variance.
    rounding
        The allowance for rounding by itself.
    adjoints
        p at the lags that were marked.
    """

    bounds: Array
    bounded: Array
    variance: Array
    rounding: Array
    adjoints: Array


def adjoints(
    system: DrivenSystem, functional: Array, steps: int, multipliers: Array | None = None
) -> Iterator[tuple[Array, Array, Array]]:
    """For some lags at a time, the rows p and g, and rows that bound their errors on (x, u).

    `multipliers` has a row for each of the first lags, and is zero after them.
    """
    n, step = len(system.A), once(system, "step", lambda: np.hstack([system.A, system.B]))

    def tied(first: int, count: int) -> tuple[Array, Array] | None:
        if multipliers is None or system.constraint is None or first >= len(multipliers):
            return None
        rows = multipliers[first : first + count]
        rows = np.pad(rows, [(0, count - len(rows)), (0, 0)])
        return rows @ system.constraint, STEP_ROUNDING * abs(rows) @ abs(system.constraint)

    both, errors = functional[None], STEP_ROUNDING * abs(functional[None])
    if added := tied(0, 1):
        both, errors = both + added[0], errors + added[1]
    p = both[:, :n]
    yield p, both[:, n:], errors
    length = max(LEAST_CHUNK, CHUNK_ENTRIES // len(functional))
    for first in range(1, steps + 1, length):
        count = min(length, steps + 1 - first)
        added = tied(first, count)
        pushes = added[0][:, :n] if added else np.zeros((count, n))
        states = linear_scan(system.A.T, pushes, p[-1])
        both, p, errors = states[:-1] @ step, states[1:], np.zeros((count, len(functional)))
        if added:
            both, errors = both + added[0], added[1]
        errors[:, :n] += abs(both[:, :n] - p)
        yield p, both[:, n:], errors


def dual_bound(
    system: DrivenSystem,
    functional: Array,
    steps: int,
    multipliers: Array | None = None,
    marks: Sequence[int] | None = None,
) -> DualBound:
    """Bound a functional at the samples 0 to `steps`.

    With `marks` the system must be stable, and the allowance for rounding holds for all time.
    """
    gaussian, blocks = system.gaussian, system.blocks
    gains: list[list[Array]] = [[] for _ in blocks]
    variances, starts, remembered, rounding, marked = [], [], [], [], []
    with np.errstate(all="ignore"):
        allowance, done = _Allowance(system, steps, endless=marks is not None), 0
        for p, g, errors in adjoints(system, functional, steps, multipliers):
            for found, (one, span) in zip(gains, blocks, strict=True):
                found.append(norms(g[:, span])[:, None] if one.is_round else g[:, span].copy())
            if gaussian:
                variances.append(norms(g[:, system.columns[GAUSSIAN]]) ** 2)
                starts.append(norms(p @ gaussian.start) ** 2)
            remembered.append(
                sum((norms(p @ factor) for factor in system.memory), np.zeros(len(p)))
            )
            rounding.append(allowance.added(done, p, errors))
            marked += [p[lag - done] for lag in marks or () if done <= lag < done + len(p)]
            done += len(p)
        bounded = allowed = np.concatenate(rounding)
        for found, (one, _) in zip(gains, blocks, strict=True):
            bounded = bounded + SUM_MARGIN * one.bounds(np.vstack(found))
        bounds, variance = bounded + SUM_MARGIN * np.concatenate(remembered), np.zeros(done)
        if gaussian:
            variance = np.cumsum(np.concatenate(variances))
            bounds += SUM_MARGIN * gaussian.radius * np.sqrt(variance + np.concatenate(starts))
    return DualBound(
        np.where(np.isnan(bounds), np.inf, bounds), bounded, variance, allowed, np.array(marked)
    )


class _Allowance:
    """What errors in the adjoints can add: each times the size of the state that it multiplies.

    Up to 2^level samples, the states are at most growth^sample times that level's sizes.
    """

    def __init__(self, system: DrivenSystem, steps: int, endless: bool) -> None:
        levels = 1 if endless else max(steps, 1).bit_length() + 1
        self._growth = 1.0 if endless else max(1.0, np.sqrt(system.least_b))
        self._sizes, self._next = once(
            system, ("sizes", endless, levels), lambda: self._measured(system, endless, levels)
        )
        self._sums = np.zeros(levels)

    def _measured(self, system: DrivenSystem, endless: bool, levels: int) -> tuple[Array, Array]:
        drives = system.B * system.scales
        if endless:
            states = np.zeros((len(system.A), 1))
            states[system.contraction.live, 0] = norms(system.contraction.basis)
        else:
            terms = len(system.factors) + len(system.starts)
            factor = np.hstack([drives, *system.starts])
            diagonals = doubled_diagonals(system.A / self._growth, factor @ factor.T, levels)
            states = np.sqrt(terms * 2.0 ** np.arange(levels) * abs(diagonals.T))
        sizes = np.vstack([states, np.tile(system.scales[:, None], levels)])
        return sizes, STEP_ROUNDING * (abs(system.A) @ states + abs(drives).sum(1, keepdims=True))

    def added(self, first: int, p: Array, errors: Array) -> Array:
        """The allowance at the samples from `first` on, given the adjoints at those lags."""
        lags = first + np.arange(len(p))
        terms = (errors @ self._sizes + abs(p) @ self._next) * (self._growth**-lags)[:, None]
        sums = self._sums + np.cumsum(terms, axis=0)
        self._sums = sums[-1]
        levels = np.minimum(np.frexp(lags)[1], len(self._sums) - 1)
        found = sums[np.arange(len(p)), levels]
        return np.where(found > 0, found * self._growth**lags, found)
