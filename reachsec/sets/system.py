"""A linear system whose inputs are bounded, Gaussian, or tied together by a constraint."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from reachsec.base.immutable import Immutable, Memoised, cached
from reachsec.base.types import Array
from reachsec.errors import SolverError
from reachsec.numerics.matrices import instability
from reachsec.numerics.modes import Subspace, without_hidden
from reachsec.numerics.recursion import Recursion
from reachsec.sets.frame import Frame
from reachsec.sets.inputs import Input

S = TypeVar("S")
T = TypeVar("T")


class Gaussian(NamedTuple):
    """Noise ``noise @ g`` at each step and a first state ``start @ g``, for standard normal g.

    Along one direction they act like a single input, in which all g share a ball of `radius`.
    """

    noise: Array
    start: Array
    radius: float


class Dynamics(Immutable):
    """A matrix A, with what is worth computing only once for it."""

    def __init__(self, A: Array) -> None:
        self.A = A

    @cached
    def modes(self) -> tuple[Array, Array]:
        """The eigenvalues and eigenvectors."""
        return np.linalg.eig(self.A)

    @cached
    def forward(self) -> Recursion:
        """The recursion in A."""
        return Recursion(self.A)

    @cached
    def backward(self) -> Recursion:
        """The recursion in A'."""
        return Recursion(self.A.T)


class DrivenSystem(Memoised):
    """``x⁺ = A x + B u``, seen through ``y = output @ x + feedthrough @ u``.

    The entries of u are those of each input in turn, and then the Gaussian noise. A *functional*
    is a row on the stacked (x, u) of one sample.

    Attributes
    ----------
    output, feedthrough : ndarray or None
        None stands for the whole state, and for zero.
    constraint : ndarray or None
        Functionals that are zero at every sample.
    corrections : tuple of ndarray
        Gains K that are known to do well in `corrected`.
    memory : tuple of ndarray
        Factors of the ellipsoids whose sum, with the Gaussian start, holds the first state.
    """

    def __init__(
        self,
        A: Array,
        inputs: Sequence[Input],
        output: Array | None = None,
        *,
        gaussian: Gaussian | None = None,
        memory: Sequence[Array] = (),
        constraint: Array | None = None,
        corrections: Sequence[Array] = (),
    ) -> None:
        self.dynamics, self.inputs, self.output = Dynamics(A), tuple(inputs), output
        self.gaussian, self.memory = gaussian, tuple(memory)
        self.constraint, self.corrections = constraint, tuple(corrections)
        self.feedthrough: Array | None = None

    @property
    def A(self) -> Array:
        """The dynamics."""
        return self.dynamics.A

    @property
    def factors(self) -> list[Array]:
        """The blocks of B."""
        return [one.factor for one in self.inputs] + (
            [self.gaussian.noise] if self.gaussian else []
        )

    @property
    def budgets(self) -> list[Mapping[int, float]]:
        """The budgets of each block of u."""
        noise = [{1: self.gaussian.radius**2}] if self.gaussian else []
        return [*(one.budgets for one in self.inputs), *noise]

    @property
    def radii(self) -> Array:
        """The largest length that each block of u can have at one sample."""
        return np.sqrt([budgets[1] for budgets in self.budgets])

    @property
    def starts(self) -> list[Array]:
        """Factors of ellipsoids whose sum holds the first state."""
        return [
            *self.memory,
            *([self.gaussian.radius * self.gaussian.start] if self.gaussian else []),
        ]

    @cached
    def columns(self) -> list[slice]:
        """Where each block stands in u."""
        edges = itertools.accumulate((factor.shape[1] for factor in self.factors), initial=0)
        return list(itertools.starmap(slice, itertools.pairwise(edges)))

    @property
    def B(self) -> Array:
        """All factors side by side."""
        return np.hstack(self.factors)

    @property
    def scales(self) -> Array:
        """The radius that goes with each entry of u."""
        return np.repeat(self.radii, [factor.shape[1] for factor in self.factors])

    @property
    def instability(self) -> str | None:
        """Words for the eigenvalue that makes the set unbounded, if there is one."""
        return instability(self.dynamics.modes[0])

    @property
    def least_b(self) -> float:
        """The squared spectral radius. No ellipsoid is invariant at a faster decay rate."""
        return float(abs(self.dynamics.modes[0]).max(initial=0.0) ** 2)

    @property
    def windows(self) -> list[int]:
        """The windows over which some input has a budget, shortest first."""
        return sorted({window for one in self.inputs for window in one.budgets})

    def functionals(self, directions: Array) -> Array:
        """Directions of y, given as columns, as functionals in rows."""
        state = directions.T if self.output is None else directions.T @ self.output
        if self.feedthrough is None:
            return np.pad(state, [(0, 0), (0, len(self.scales))])
        return np.hstack([state, directions.T @ self.feedthrough])

    def seen_through(self, functionals: Array) -> "DrivenSystem":
        """The system whose outputs are these functionals."""
        output, feedthrough = np.hsplit(functionals, [len(self.A)])
        return self._with(output=output, feedthrough=feedthrough)

    @property
    def _watched(self) -> Array:
        """The rows on x that matter: the output's and the constraint's."""
        rows = np.eye(len(self.A)) if self.output is None else self.output
        if self.constraint is None:
            return rows
        return np.vstack([rows, self.constraint[:, : len(self.A)]])

    @property
    def visible(self) -> Array:
        """Whether each state has a path to the output or to the constraint."""
        if self.output is None:
            return np.ones(len(self.A), dtype=bool)
        return _spread(self.A.T != 0, np.count_nonzero(self._watched, 0) > 0)

    @property
    def live(self) -> Array:
        """Whether each state is `visible`, and has a path from an input or from the start."""
        driven = np.zeros(len(self.A), dtype=bool)
        for factor in [*itertools.compress(self.factors, self.radii), *self.starts]:
            driven |= factor.any(1)
        return _spread(self.A != 0, driven) & self.visible

    @cached
    def frame(self) -> Frame:
        """The system in well-scaled coordinates, without states that cannot matter.

        The Gaussian noise and the first state count there as further inputs.
        """
        live, starts = self.live, self.starts
        factors = [f[live] * (r > 0) for f, r in zip(self.factors, self.radii, strict=True)]
        budgets = self.budgets + [{1: 1.0}] * len(starts)
        A = self.A[np.ix_(live, live)]
        modes = self.dynamics.modes if live.all() else np.linalg.eig(A)
        return Frame(A, factors + [f[live] for f in starts], budgets, modes, live, self.output)

    def merged(self) -> "DrivenSystem":
        """The larger system in which all inputs share one ball, as in the paper's Theorem 1."""
        level = sum(one.budgets[1] for one in self.inputs)
        return self._with(inputs=(Input(np.hstack([i.factor for i in self.inputs]), {1: level}),))

    def corrected(self, K: Array) -> "DrivenSystem":
        """The same system, written with K times the constraint taken from each step."""
        assert self.constraint is not None
        H, D = np.hsplit(self.constraint, [len(self.A)])
        return self._driven_by(self.B - K @ D, dynamics=Dynamics(self.A - K @ H), corrections=())

    def unconstrained(self) -> "DrivenSystem":
        """The larger system without the constraint, and without inputs that acted only there."""
        if self.constraint is None:
            return self
        tied: Array = np.count_nonzero(self.constraint[:, len(self.A) :], 0) > 0
        if self.feedthrough is not None:
            tied &= ~self.feedthrough.any(0)
        inputs = (
            Input(one.factor, {1: 0.0}) if tied[span].any() and not one.factor.any() else one
            for one, span in zip(self.inputs, self.columns, strict=False)
        )
        return self._with(inputs=tuple(inputs), constraint=None, corrections=())

    @cached
    def relaxations(self) -> list["DrivenSystem"]:
        """Systems without a constraint, the reachable set of each of which holds this one's."""
        return [one.unconstrained() for one in (*map(self.corrected, self.corrections), self)]

    def restricted(self, keep: Array) -> "DrivenSystem":
        """The system on some of its states."""
        if keep.all():
            return self
        rows = np.eye(len(keep))[keep]
        return self._projected(Subspace(rows, rows.T))

    def essential(self) -> "DrivenSystem":
        """The system without the unsettled modes that nothing drives, or that nothing sees."""
        system = self.restricted(self.live)
        drives = np.hstack([system.B * system.scales, *system.starts])
        kept = without_hidden(system.A, drives, system._watched)
        return system if kept is None else system._projected(kept)

    def _projected(self, onto: Subspace) -> "DrivenSystem":
        (left, right), n = onto, len(self.A)
        constraint = self.constraint
        if constraint is not None:
            constraint = np.hstack([constraint[:, :n] @ right, constraint[:, n:]])
        return self._driven_by(
            left @ self.B,
            start=left @ self.gaussian.start if self.gaussian else None,
            dynamics=Dynamics(left @ self.A @ right),
            output=right if self.output is None else self.output @ right,
            constraint=constraint,
            corrections=tuple(left @ K for K in self.corrections),
            memory=tuple(left @ factor for factor in self.memory),
        )

    def _driven_by(self, B: Array, start: Array | None = None, **changes: object) -> "DrivenSystem":
        blocks, gaussian = [B[:, span] for span in self.columns], self.gaussian
        if gaussian:
            gaussian = Gaussian(
                blocks[-1], gaussian.start if start is None else start, gaussian.radius
            )
        inputs = tuple(one._replace(factor=f) for one, f in zip(self.inputs, blocks, strict=False))
        return self._with(inputs=inputs, gaussian=gaussian, **changes)


def verified(compute: Callable[[S], T], candidates: Sequence[S]) -> list[T]:
    """The results for candidates that each give a bound, without those that fail, unless all do."""
    found, failures = [], []
    for candidate in candidates:
        try:
            found.append(compute(candidate))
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
