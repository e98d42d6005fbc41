"""A linear system whose inputs are bounded, Gaussian, or tied together by a constraint."""

import functools
import itertools
from collections.abc import Callable, Container, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from reachsec.base.immutable import Immutable, cached, replaced
from reachsec.base.types import Array
from reachsec.errors import SolverError
from reachsec.numerics.matrices import instability
from reachsec.numerics.modes import HIDDEN, Subspace, without_hidden
from reachsec.numerics.scan import linear_scan
from reachsec.sets.contraction import Contraction
from reachsec.sets.inputs import Input

# The name of the Gaussian noise among the inputs.
GAUSSIAN = "gaussian"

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

    @property
    @cached
    def modes(self) -> tuple[Array, Array]:
        """The eigenvalues and eigenvectors."""
        return np.linalg.eig(self.A)


class DrivenSystem(Immutable):
    """``x⁺ = A x + B u``, seen through ``y = output @ x + feedthrough @ u``.

    The entries of u are those of each named input in turn, and then the Gaussian noise.
    A *functional* is a row on the stacked (x, u) of one sample.

    Attributes
    ----------
    output, feedthrough : ndarray or None
        None stands for the whole state, and for zero.
    constraints : dict
        Named functionals that are zero at every sample. One that has the name of an input is a
        signal less that input's first entry, and so keeps the signal within the input's set.
    injection_gains : tuple of ndarray
        Gains K that are known to do well in `with_output_injection`.
    memory : tuple of ndarray
        Factors of the ellipsoids whose sum, with the Gaussian start, holds the first state.
    """

    def __init__(
        self,
        A: Array,
        inputs: Mapping[str, Input],
        output: Array | None = None,
        *,
        gaussian: Gaussian | None = None,
        memory: Sequence[Array] = (),
        constraints: Mapping[str, Array] | None = None,
        injection_gains: Sequence[Array] = (),
    ) -> None:
        self.dynamics, self.inputs, self.output = Dynamics(A), dict(inputs), output
        self.gaussian, self.memory = gaussian, tuple(memory)
        self.constraints, self.injection_gains = dict(constraints or {}), tuple(injection_gains)
        self.feedthrough: Array | None = None

    @property
    def A(self) -> Array:
        """The dynamics."""
        return self.dynamics.A

    @property
    def factors(self) -> list[Array]:
        """The blocks of B."""
        return [one.factor for one in self.inputs.values()] + (
            [self.gaussian.noise] if self.gaussian else []
        )

    @property
    def budgets(self) -> list[Mapping[int, float]]:
        """The budgets of each block of u."""
        noise = [{1: self.gaussian.radius**2}] if self.gaussian else []
        return [*(one.budgets for one in self.inputs.values()), *noise]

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

    @property
    @cached
    def columns(self) -> dict[str, slice]:
        """Where each block stands in u."""
        edges = itertools.accumulate((factor.shape[1] for factor in self.factors), initial=0)
        spans = itertools.starmap(slice, itertools.pairwise(edges))
        return dict(zip([*self.inputs, GAUSSIAN], spans, strict=False))

    @property
    def blocks(self) -> list[tuple[Input, slice]]:
        """Each bounded input, with its place in u."""
        return [(one, self.columns[name]) for name, one in self.inputs.items()]

    @property
    @cached
    def constraint(self) -> Array | None:
        """All constraints in one matrix, or None if there are none."""
        return np.vstack([*self.constraints.values()]) if self.constraints else None

    def index(self, name: str) -> int:
        """The place of an input among `factors`, `budgets` and `radii`."""
        return list(self.inputs).index(name)

    def rows_of(self, names: Container[str]) -> Array:
        """Whether each row of `constraint` belongs to one of some constraints."""
        return np.array([name in names for name, rows in self.constraints.items() for _ in rows])

    @property
    def is_sum(self) -> bool:
        """Whether each input is free at each sample, so that a support is a plain sum."""
        return not self.constraints and all(one.is_memoryless for one in self.inputs.values())

    @property
    def is_centred(self) -> bool:
        """Whether a functional reaches as far as its negative."""
        polytopes = (one.polytope for one in self.inputs.values() if one.polytope)
        return all(np.array_equal(np.sort(x.corners, 1), np.sort(-x.corners, 1)) for x in polytopes)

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
        return sorted({window for one in self.inputs.values() for window in one.budgets})

    def functionals(self, directions: Array) -> Array:
        """Directions of y, given as columns, as functionals in rows."""
        state = directions.T if self.output is None else directions.T @ self.output
        if self.feedthrough is None:
            return np.pad(state, [(0, 0), (0, len(self.scales))])
        return np.hstack([state, directions.T @ self.feedthrough])

    def seen_through(self, functionals: Array) -> "DrivenSystem":
        """The system whose outputs are these functionals."""
        output, feedthrough = np.hsplit(functionals, [len(self.A)])
        return replaced(self, output=output, feedthrough=feedthrough)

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

    @property
    @cached
    def contraction(self) -> Contraction:
        """The system in well-scaled coordinates, without states that cannot matter.

        The Gaussian noise and the first state count there as further inputs.
        """
        live, starts = self.live, self.starts
        factors = [f[live] * (r > 0) for f, r in zip(self.factors, self.radii, strict=True)]
        budgets = self.budgets + [{1: 1.0}] * len(starts)
        A = self.A[np.ix_(live, live)]
        modes = self.dynamics.modes if live.all() else np.linalg.eig(A)
        return Contraction(
            A, factors + [f[live] for f in starts], budgets, modes, live, self.output
        )

    def merged(self) -> "DrivenSystem":
        """The larger system in which all inputs share one ball, as in the paper's Theorem 1.

        The ball takes the name of the first input.
        """
        level = sum(one.budgets[1] for one in self.inputs.values())
        return replaced(self, inputs={next(iter(self.inputs)): Input(self.B, {1: level})})

    def with_inputs(self, changes: Mapping[str, Input]) -> "DrivenSystem":
        """The system with some inputs in other sets. It shares what is known of the dynamics."""
        return replaced(self, inputs=self.inputs | dict(changes))

    def with_spare_noise(self) -> "DrivenSystem":
        """The system with one more output, which is a Gaussian source of its own if it has any."""
        assert self.output is not None
        assert self.feedthrough is not None
        output, direct = (np.pad(M, [(0, 1), (0, 0)]) for M in (self.output, self.feedthrough))
        if self.gaussian is None:
            return replaced(self, output=output, feedthrough=direct)
        wider = functools.partial(np.pad, pad_width=[(0, 0), (0, 1)])
        return replaced(
            self,
            output=output,
            feedthrough=np.column_stack([direct, np.eye(len(direct))[-1]]),
            gaussian=self.gaussian._replace(noise=wider(self.gaussian.noise)),
            constraints={name: wider(rows) for name, rows in self.constraints.items()},
        )

    def with_output_injection(self, K: Array) -> "DrivenSystem":
        """The same system, written with K times the constraint taken from each step."""
        assert self.constraint is not None
        H, D = np.hsplit(self.constraint, [len(self.A)])
        return self._driven_by(
            self.B - K @ D, dynamics=Dynamics(self.A - K @ H), injection_gains=()
        )

    def unconstrained(self) -> "DrivenSystem":
        """The larger system without the constraint, and without inputs that acted only there."""
        if self.constraint is None:
            return self
        tied: Array = np.count_nonzero(self.constraint[:, len(self.A) :], 0) > 0
        if self.feedthrough is not None:
            tied &= ~self.feedthrough.any(0)
        idle = {
            name: Input(one.factor, {1: 0.0})
            for name, one in self.inputs.items()
            if tied[self.columns[name]].any() and not one.factor.any()
        }
        return replaced(self, inputs=self.inputs | idle, constraints={}, injection_gains=())

    @property
    @cached
    def relaxations(self) -> list["DrivenSystem"]:
        """Systems without a constraint, the reachable set of each of which holds this one's."""
        return [
            one.unconstrained()
            for one in (*map(self.with_output_injection, self.injection_gains), self)
        ]

    def restricted(self, keep: Array) -> "DrivenSystem":
        """The system on some of its states."""
        if keep.all():
            return self
        rows = np.eye(len(keep))[keep]
        return self._projected(Subspace(rows, rows.T))

    def essential(self, hidden: float = HIDDEN) -> "DrivenSystem":
        """The system without the unsettled modes that nothing drives, or that nothing sees."""
        system = self.restricted(self.live)
        drives = np.hstack([system.B * system.scales, *system.starts])
        kept = without_hidden(system.A, drives, system._watched, hidden)
        return system if kept is None else system._projected(kept)

    def _projected(self, onto: Subspace) -> "DrivenSystem":
        (left, right), n = onto, len(self.A)
        constraints = {
            name: np.hstack([rows[:, :n] @ right, rows[:, n:]])
            for name, rows in self.constraints.items()
        }
        return self._driven_by(
            left @ self.B,
            start=left @ self.gaussian.start if self.gaussian else None,
            dynamics=Dynamics(left @ self.A @ right),
            output=right if self.output is None else self.output @ right,
            constraints=constraints,
            injection_gains=tuple(left @ K for K in self.injection_gains),
            memory=tuple(left @ factor for factor in self.memory),
        )

    def _driven_by(self, B: Array, start: Array | None = None, **changes: object) -> "DrivenSystem":
        gaussian = self.gaussian
        if gaussian:
            first = gaussian.start if start is None else start
            gaussian = Gaussian(B[:, self.columns[GAUSSIAN]], first, gaussian.radius)
        inputs = {
            name: one._replace(factor=B[:, self.columns[name]]) for name, one in self.inputs.items()
        }
        return replaced(self, inputs=inputs, gaussian=gaussian, **changes)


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


def trajectory(system: DrivenSystem, inputs: Array, units: Sequence[Array]) -> Array:
    """The stacked (x, u) at each sample, for inputs with time down the rows."""
    first = sum(map(np.matmul, system.starts, units), np.zeros(len(system.A)))
    return np.hstack([linear_scan(system.A, inputs[:-1] @ system.B.T, first), inputs])


def _spread(links: Array, seeds: Array) -> Array:
    """The nodes reached from the seeds, where ``links[i, j]`` leads from j to i."""
    reached, frontier = seeds.copy(), seeds
    while frontier.any() and not reached.all():
        frontier = links[:, frontier].any(1) & ~reached
        reached |= frontier
    return reached
