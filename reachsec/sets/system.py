"""A stable linear system whose inputs have bounded energy."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from reachsec.base.immutable import Immutable, cached
from reachsec.base.types import Array
from reachsec.errors import SolverError
from reachsec.numerics.matrices import instability
from reachsec.sets.frame import Frame

T = TypeVar("T")


class Input(NamedTuple):
    """An input ``factor @ u``, where the sum of |u|² over any w steps is at most ``budgets[w]``.

    There is always a budget for one step.
    """

    factor: Array
    budgets: Mapping[int, float]


class DrivenSystem(Immutable):
    """``x⁺ = A x + sum of the inputs`` from x = 0, seen through ``y = output @ x``.

    An `output` of None is the whole state.
    """

    def __init__(self, A: Array, inputs: Sequence[Input], output: Array | None = None) -> None:
        self.A, self.inputs, self.output = A, tuple(inputs), output

    @cached
    def _modes(self) -> tuple[Array, Array]:
        return np.linalg.eig(self.A)

    @property
    def instability(self) -> str | None:
        """Words for the eigenvalue that makes the set unbounded, if there is one."""
        return instability(self._modes[0])

    @property
    def least_b(self) -> float:
        """The squared spectral radius. No ellipsoid is invariant at a faster decay rate."""
        return float(abs(self._modes[0]).max() ** 2)

    @property
    def windows(self) -> list[int]:
        """The windows over which some input has a budget, shortest first."""
        return sorted({window for one in self.inputs for window in one.budgets})

    @cached
    def frame(self) -> Frame:
        """The system in well-scaled coordinates, without states that cannot matter."""
        n = len(self.A)
        driven = np.zeros(n, dtype=bool)
        for one in self.inputs:
            driven |= one.factor.any(1) & (one.budgets[1] > 0)
        live = _spread(self.A != 0, driven)
        if self.output is not None:
            live &= _spread(self.A.T != 0, abs(self.output).sum(0) > 0)
        factors = [one.factor[live] * (one.budgets[1] > 0) for one in self.inputs]
        budgets = [one.budgets for one in self.inputs]
        A = self.A[np.ix_(live, live)]
        modes = self._modes if live.all() else np.linalg.eig(A)
        return Frame(A, factors, budgets, modes, live, self.output)

    def merged(self) -> "DrivenSystem":
        """The larger system in which all inputs share one ball, as in the paper's Theorem 1."""
        level = sum(one.budgets[1] for one in self.inputs)
        factor = np.hstack([one.factor for one in self.inputs])
        return DrivenSystem(self.A, [Input(factor, {1: level})], self.output)


def verified(compute: Callable[[DrivenSystem], T], systems: Sequence[DrivenSystem]) -> list[T]:
    """The results for systems that each give a bound, without those that fail, unless all do."""
    found, failures = [], []
    for system in systems:
        try:
            found.append(compute(system))
        except SolverError as failure:
            failures.append(failure)
    if not found:
        raise failures[0]
    return found


def _spread(links: Array, seeds: Array) -> Array:
    """The nodes reached from the seeds, where ``links[i, j]`` leads from j to i."""
    reached, frontier = seeds.copy(), seeds
    while frontier.any() and not reached.all():
        frontier = links[:, frontier].any(1) & ~reached
        reached |= frontier
    return reached
