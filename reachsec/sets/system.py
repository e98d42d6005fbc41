"""The driven system: the one form in which every question about an attack is bounded.

A driven system is a linear system whose inputs lie in known sets:

    x⁺ = A x + B u,    y = output @ x + feedthrough @ u,    H x + D u = 0.

It knows nothing of plants, detectors or attacks. These terms are used wherever it is:

inputs
    u stacks some named, bounded inputs (see `inputs.Input`), and then the Gaussian noise if there
    is any. Each of these is a *block* of u.
functional
    A row of weights on the stacked (x, u) of one sample. It gives one scalar signal.
constraint
    Functionals [H D] that are zero at every sample. They tie the inputs to one another.
start
    The first state is a sum of terms ``factor @ v``, each with |v| ≤ 1. With none it is zero.
past
    A further term of the first state, which bounded inputs have left (see `past.Past`).

Below, n is the number of states and m the number of entries of u. A system never changes: its
methods return other systems, which are the same one rewritten, a part of it, or a larger one.
"""

from collections.abc import Callable, Container, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from reachsec.base.immutable import Immutable, cached, replaced
from reachsec.base.types import Array
from reachsec.errors import SolverError
from reachsec.numerics.matrices import instability, reached_nodes
from reachsec.numerics.modes import HIDDEN, Subspace, without_hidden
from reachsec.numerics.scan import linear_scan
from reachsec.sets.contraction import Contraction
from reachsec.sets.inputs import Input
from reachsec.sets.past import Past

# The name of the Gaussian noise among the blocks of u.
GAUSSIAN = "gaussian"


class Gaussian(NamedTuple):
    """Gaussian noise at each step, and a Gaussian first state.

    A functional of them is a normal variable. Its quantile at `radius` deviations is the most that
    it could be if all the standard normal sources, of the start and of every step, shared one ball
    of that radius. So along one direction they act like a single bounded input.

    Attributes
    ----------
    noise
        The block of B through which standard normal sources enter each step, as (n, source).
    start
        A factor of the first state's covariance, as (n, source).
    radius
        The number of standard deviations that a bound must cover.
    """

    noise: Array
    start: Array
    radius: float


class Intervals(NamedTuple):
    """Some scalar inputs that each lie in an interval, and so can be bounded side by side.

    Attributes
    ----------
    indices, entries
        The place of each among the system's `factors`, and its entry of u.
    lows, highs
        Their finite ends, which differ, and between which zero lies.
    """

    indices: list[int]
    entries: list[int]
    lows: Array
    highs: Array

    def supports(self, gains: Array) -> Array:
        """Return the most that they add together along each row of the gains, as (..., inputs)."""
        return np.maximum(gains, 0.0) @ self.highs + np.minimum(gains, 0.0) @ self.lows


class Dynamics(Immutable):
    """A matrix A with its eigendecomposition and powers, which all systems with that A share."""

    def __init__(self, A: Array) -> None:
        self.A = A

    @property
    @cached
    def modes(self) -> tuple[Array, Array]:
        """The eigenvalues, as (n,), and the eigenvectors, as columns."""
        return np.linalg.eig(self.A)

    @property
    def eigenvalues(self) -> Array:
        """The eigenvalues, as (n,)."""
        eigenvalues, _ = self.modes
        return eigenvalues

    @cached
    def power(self, exponent: int, /) -> Array:
        """Return A to a power, as (n, n)."""
        return np.linalg.matrix_power(self.A, exponent)

    def transposed_power(self, exponent: int) -> Array:
        """Return A' to a power, as (n, n)."""
        return self.power(exponent).T


class DrivenSystem(Immutable):
    """The system ``x⁺ = A x + B u``, seen through ``y = output @ x + feedthrough @ u``.

    Attributes
    ----------
    inputs : dict of Input
        The bounded inputs by name, in the order in which they stand in u.
    output, feedthrough : ndarray or None
        Their shapes are (output, n) and (output, m). None stands for the whole state, and for zero.
    gaussian : Gaussian or None
        The Gaussian noise, which is the last block of u, and the Gaussian part of the first state.
    memory : tuple of ndarray
        Factors, each (n, columns), of the ellipsoids whose sum holds another part of the first
        state.
    past : Past or None
        The set that holds the rest of the first state. Only a system with Gaussian noise has one.
    constraints : dict of ndarray
        Named functionals, each (row, n + m), that are zero at every sample. One that has the name
        of an input is a signal less that input's first entry, and so keeps the signal within the
        input's set.
    injection_gains : tuple of ndarray
        Gains K that are known to do well in `with_output_injection`.
    """

    def __init__(
        self,
        A: Array,
        inputs: Mapping[str, Input],
        output: Array | None = None,
        *,
        gaussian: Gaussian | None = None,
        memory: Sequence[Array] = (),
        past: Past | None = None,
        constraints: Mapping[str, Array] | None = None,
        injection_gains: Sequence[Array] = (),
    ) -> None:
        self.dynamics = Dynamics(A)
        self.inputs = dict(inputs)
        self.output = output
        self.feedthrough: Array | None = None
        self.gaussian = gaussian
        self.memory = tuple(memory)
        self.past = past
        self.constraints = {} if constraints is None else dict(constraints)
        self.injection_gains = tuple(injection_gains)

    # The matrices, and the layout of u.

    @property
    def A(self) -> Array:
        """The state matrix, as (n, n)."""
        return self.dynamics.A

    @property
    def B(self) -> Array:
        """The input matrix, as (n, m), which is all the `factors` side by side."""
        return np.hstack(self.factors)

    @property
    @cached
    def step_matrix(self) -> Array:
        """The matrix [A B], as (n, n + m), which maps the stacked (x, u) to the next state."""
        return np.hstack([self.A, self.B])

    @property
    def factors(self) -> list[Array]:
        """The columns of B for each block of u, each as (n, entry)."""
        factors = [bounded_input.factor for bounded_input in self.inputs.values()]
        if self.gaussian is not None:
            factors.append(self.gaussian.noise)
        return factors

    @property
    def budgets(self) -> list[Mapping[int, float]]:
        """The energy budgets of each block of u, by the length of their window."""
        budgets = [bounded_input.budgets for bounded_input in self.inputs.values()]
        if self.gaussian is not None:
            budgets.append({1: self.gaussian.radius**2})
        return budgets

    @property
    def radii(self) -> Array:
        """The largest length that each block of u can have at one sample, as (block,)."""
        return np.sqrt([budgets[1] for budgets in self.budgets])

    @property
    def scales(self) -> Array:
        """The radius of the block to which each entry of u belongs, as (m,)."""
        widths = [factor.shape[1] for factor in self.factors]
        return np.repeat(self.radii, widths)

    @property
    def windows(self) -> list[int]:
        """The lengths of the windows over which some input has a budget, shortest first."""
        windows: set[int] = set()
        for bounded_input in self.inputs.values():
            windows.update(bounded_input.budgets)
        return sorted(windows)

    @property
    def starts(self) -> list[Array]:
        """Factors, each (n, columns), of ellipsoids whose sum is the first state, less the past.

        They are those of the `memory`, and last the Gaussian start times its radius.
        """
        starts = list(self.memory)
        if self.gaussian is not None:
            starts.append(self.gaussian.radius * self.gaussian.start)
        return starts

    @property
    def outer_starts(self) -> list[Array]:
        """The `starts`, after an ellipsoid around the past. Their sum holds the first state."""
        if self.past is None:
            return self.starts
        return [self.past.shape, *self.starts]

    @property
    @cached
    def columns(self) -> dict[str, slice]:
        """The entries of u that each block takes, by the block's name."""
        names = list(self.inputs)
        if self.gaussian is not None:
            names.append(GAUSSIAN)
        columns = {}
        first = 0
        for name, factor in zip(names, self.factors, strict=True):
            width = factor.shape[1]
            columns[name] = slice(first, first + width)
            first += width
        return columns

    @property
    def noise_columns(self) -> slice:
        """The entries of u that the Gaussian noise takes. The slice is empty if there is none."""
        return self.columns.get(GAUSSIAN, slice(0, 0))

    @property
    def noise_radius(self) -> float:
        """The radius of the Gaussian noise, or 0 if there is none."""
        return 0.0 if self.gaussian is None else self.gaussian.radius

    @property
    def blocks(self) -> list[tuple[Input, slice]]:
        """Each bounded input, with the entries of u that it takes. The noise is not among them."""
        return [(bounded_input, self.columns[name]) for name, bounded_input in self.inputs.items()]

    @property
    @cached
    def intervals(self) -> "Intervals":
        """The inputs that move in a fixed interval, as loads do, and stand for no signal."""
        indices = []
        entries = []
        ends = []
        for index, (name, bounded_input) in enumerate(self.inputs.items()):
            if bounded_input.interval is not None and name not in self.constraints:
                indices.append(index)
                entries.append(self.columns[name].start)
                ends.append(bounded_input.interval)
        return Intervals(indices, entries, *np.reshape(ends, (-1, 2)).T)

    @property
    @cached
    def other_blocks(self) -> dict[int, tuple[Input, slice]]:
        """The `blocks` that are not among the `intervals`, by their place in `factors`."""
        numbered = enumerate(self.blocks)
        return {index: block for index, block in numbered if index not in self.intervals.indices}

    def index(self, name: str) -> int:
        """Return the place of a named input in `factors`, `budgets` and `radii`."""
        return list(self.inputs).index(name)

    @property
    @cached
    def constraint(self) -> Array | None:
        """All the constraints in one matrix [H D], as (row, n + m), or None if there are none."""
        if not self.constraints:
            return None
        return np.vstack(list(self.constraints.values()))

    def rows_of(self, names: Container[str]) -> Array:
        """Return a mask of the rows of `constraint` that belong to the named constraints."""
        mask = []
        for name, rows in self.constraints.items():
            mask.extend([name in names] * len(rows))
        return np.array(mask)

    def functionals(self, directions: Array) -> Array:
        """Return the functionals d'y, as (direction, n + m), for the columns d of `directions`."""
        on_state = directions.T if self.output is None else directions.T @ self.output
        if self.feedthrough is None:
            return np.pad(on_state, [(0, 0), (0, len(self.scales))])
        return np.hstack([on_state, directions.T @ self.feedthrough])

    # What kind of system it is.

    @property
    def is_sum(self) -> bool:
        """Whether each input is free at each sample, so that a support is a plain sum."""
        if self.constraints:
            return False
        return all(bounded_input.is_memoryless for bounded_input in self.inputs.values())

    @property
    def is_centred(self) -> bool:
        """Whether a bound on a functional is one on its negative too.

        Only a polytope can spoil that. It counts as centred if, in each entry, the values of its
        corners are symmetric about zero.
        """
        for bounded_input in self.inputs.values():
            if bounded_input.polytope is None:
                continue
            corners = bounded_input.polytope.corners
            if not np.array_equal(np.sort(corners, 1), np.sort(-corners, 1)):
                return False
        return True

    @property
    def instability(self) -> str | None:
        """Words for the eigenvalue of A that is not inside the unit circle, or None if all are."""
        return instability(self.dynamics.eigenvalues)

    @property
    def least_b(self) -> float:
        """The squared spectral radius. No ellipsoid is invariant at a faster decay rate b."""
        spectral_radius = abs(self.dynamics.eigenvalues).max(initial=0.0)
        return float(spectral_radius**2)

    # The states that matter.

    @property
    def _observed_rows(self) -> Array:
        """The rows on x through which a state can matter: the output's and the constraint's."""
        n = len(self.A)
        output = np.eye(n) if self.output is None else self.output
        if self.constraint is None:
            return output
        return np.vstack([output, self.constraint[:, :n]])

    @property
    def visible(self) -> Array:
        """A mask of the states with a path, by nonzero entries, to the output or a constraint."""
        if self.output is None:
            return np.ones(len(self.A), dtype=bool)
        is_observed = np.count_nonzero(self._observed_rows, axis=0) > 0
        return reached_nodes(self.A.T != 0, is_observed)

    @property
    def live(self) -> Array:
        """A mask of the states that are `visible`, and have a path from an input or the start."""
        is_driven = np.zeros(len(self.A), dtype=bool)
        for factor, radius in zip(self.factors, self.radii, strict=True):
            if radius != 0:
                is_driven |= factor.any(axis=1)
        for factor in self.outer_starts:
            is_driven |= factor.any(axis=1)
        return reached_nodes(self.A != 0, is_driven) & self.visible

    @property
    @cached
    def contraction(self) -> Contraction:
        """The `live` states of a stable system, in coordinates in which A is a contraction.

        Its inputs are the blocks of u and then the `outer_starts`, which count as further inputs.
        """
        live = self.live
        factors = []
        for factor, radius in zip(self.factors, self.radii, strict=True):
            live_factor = factor[live]
            factors.append(live_factor if radius > 0 else np.zeros_like(live_factor))
        budgets = self.budgets
        for factor in self.outer_starts:
            factors.append(factor[live])
            budgets.append({1: 1.0})
        A = self.A[np.ix_(live, live)]
        modes = self.dynamics.modes if live.all() else np.linalg.eig(A)
        return Contraction(A, factors, budgets, modes, live, self.output)

    def restricted(self, keep: Array) -> "DrivenSystem":
        """Return the system on the states that the mask `keep`, as (n,), selects."""
        if keep.all():
            return self
        selection = np.eye(len(keep))[keep]
        return self._projected(Subspace(selection, selection.T))

    def essential(self, hidden: float = HIDDEN) -> "DrivenSystem":
        """Return the `live` part, less the modes that never settle but are not driven or not seen.

        Such modes cannot affect the output, but they would make the system look unbounded. A
        relative coupling below `hidden` counts as none.
        """
        system = self.restricted(self.live)
        drives = np.hstack([system.B * system.scales, *system.outer_starts])
        subspace = without_hidden(system.A, drives, system._observed_rows, hidden)
        if subspace is None:
            return system
        return system._projected(subspace)

    def _projected(self, subspace: Subspace) -> "DrivenSystem":
        """Return the system in the state ``z = left @ x``, for which ``x = right @ z``."""
        left, right = subspace
        n = len(self.A)
        constraints = {
            name: np.hstack([rows[:, :n] @ right, rows[:, n:]])
            for name, rows in self.constraints.items()
        }
        inputs, gaussian = self._inputs_through(left @ self.B)
        if gaussian is not None:
            gaussian = gaussian._replace(start=left @ gaussian.start)
        return replaced(
            self,
            dynamics=Dynamics(left @ self.A @ right),
            inputs=inputs,
            gaussian=gaussian,
            output=right if self.output is None else self.output @ right,
            constraints=constraints,
            injection_gains=tuple(left @ K for K in self.injection_gains),
            memory=tuple(left @ factor for factor in self.memory),
            past=None if self.past is None else self.past.mapped(left),
        )

    def _inputs_through(self, B: Array) -> tuple[dict[str, Input], Gaussian | None]:
        """Return the bounded inputs and the noise, with their factors taken from another B."""
        inputs = {
            name: bounded_input._replace(factor=B[:, self.columns[name]])
            for name, bounded_input in self.inputs.items()
        }
        if self.gaussian is None:
            return inputs, None
        return inputs, self.gaussian._replace(noise=B[:, self.noise_columns])

    # Other outputs, other inputs and other forms.

    def seen_through(self, functionals: Array) -> "DrivenSystem":
        """Return the system whose outputs are these functionals, which are (output, n + m)."""
        output, feedthrough = np.hsplit(functionals, [len(self.A)])
        return replaced(self, output=output, feedthrough=feedthrough)

    def with_inputs(self, changes: Mapping[str, Input]) -> "DrivenSystem":
        """Return the system with some named inputs replaced. It shares the eigendecomposition."""
        return replaced(self, inputs=self.inputs | dict(changes))

    def in_own_units(self, names: Container[str]) -> "DrivenSystem":
        """Return the same system with each named input divided by its radius.

        One of them that acts on nothing is left out. The system must have no feedthrough.
        """
        assert self.feedthrough is None
        n = len(self.A)
        effects = self.B if self.constraint is None else np.vstack([self.B, self.constraint[:, n:]])
        units = np.ones(effects.shape[1])
        is_kept = np.ones(effects.shape[1], dtype=bool)
        inputs = {}
        for name, bounded_input in self.inputs.items():
            span = self.columns[name]
            if name in names and not effects[:, span].any():
                is_kept[span] = False
            elif name in names and bounded_input.radius > 0:
                units[span] = bounded_input.radius
                inputs[name] = bounded_input.in_own_units()
            else:
                inputs[name] = bounded_input
        constraints = {
            name: np.hstack([rows[:, :n], (rows[:, n:] * units)[:, is_kept]])
            for name, rows in self.constraints.items()
        }
        return replaced(self, inputs=inputs, constraints=constraints)

    def merged(self) -> "DrivenSystem":
        """Return the larger system in which all inputs share one ball, as in the paper's Theorem 1.

        The ball's budget is the sum of theirs, and it takes the name of the first input.
        """
        total_budget = sum(bounded_input.budgets[1] for bounded_input in self.inputs.values())
        first_name = next(iter(self.inputs))
        return replaced(self, inputs={first_name: Input(self.B, {1: total_budget})})

    def with_spare_noise(self) -> "DrivenSystem":
        """Return the system with one more output, which is a new standard normal source.

        The source drives no state. A weight on that output adds an independent Gaussian term to a
        functional. In a system without Gaussian noise, the new output is zero.
        """
        assert self.output is not None
        assert self.feedthrough is not None
        one_more_row = [(0, 1), (0, 0)]
        output = np.pad(self.output, one_more_row)
        feedthrough = np.pad(self.feedthrough, one_more_row)
        if self.gaussian is None:
            return replaced(self, output=output, feedthrough=feedthrough)

        one_more_column = [(0, 0), (0, 1)]
        feedthrough = np.pad(feedthrough, one_more_column)
        feedthrough[-1, -1] = 1.0
        gaussian = self.gaussian._replace(noise=np.pad(self.gaussian.noise, one_more_column))
        constraints = {
            name: np.pad(rows, one_more_column) for name, rows in self.constraints.items()
        }
        return replaced(
            self, output=output, feedthrough=feedthrough, gaussian=gaussian, constraints=constraints
        )

    def with_output_injection(self, K: Array) -> "DrivenSystem":
        """Return the same system, written as ``x⁺ = (A - K H) x + (B - K D) u``.

        K has the shape (n, row of `constraint`). The constraint is zero, so no trajectory changes.
        """
        assert self.constraint is not None
        H, D = np.hsplit(self.constraint, [len(self.A)])
        inputs, gaussian = self._inputs_through(self.B - K @ D)
        return replaced(
            self,
            dynamics=Dynamics(self.A - K @ H),
            inputs=inputs,
            gaussian=gaussian,
            injection_gains=(),
        )

    def unconstrained(self) -> "DrivenSystem":
        """Return the larger system that has no constraints.

        An input that acted only in a constraint keeps its place in u, with a budget of zero.
        """
        if self.constraint is None:
            return self
        is_tied = np.count_nonzero(self.constraint[:, len(self.A) :], axis=0) > 0
        if self.feedthrough is not None:
            is_tied &= ~self.feedthrough.any(axis=0)
        inputs = dict(self.inputs)
        for name, bounded_input in self.inputs.items():
            if is_tied[self.columns[name]].any() and not bounded_input.factor.any():
                inputs[name] = Input(bounded_input.factor, {1: 0.0})
        return replaced(self, inputs=inputs, constraints={}, injection_gains=())

    @property
    @cached
    def relaxations(self) -> list["DrivenSystem"]:
        """Systems without constraints, the reachable set of each of which holds this one's.

        There is one for each of the `injection_gains`, and a last one without any injection.
        """
        forms = [self.with_output_injection(K) for K in self.injection_gains]
        forms.append(self)
        return [form.unconstrained() for form in forms]


def trajectory(
    system: DrivenSystem, inputs: Array, units: Sequence[Array], history: Array
) -> Array:
    """Return the stacked (x, u) at each sample, as (sample, n + m).

    The `inputs` are (sample, m), with time running forwards. `units` holds a vector for each of
    the system's `starts`, and the first state is the sum of each factor times its vector. If the
    system has a past, that adds the state which its `history` leaves.
    """
    first_state = np.zeros(len(system.A)) if system.past is None else system.past.state(history)
    for factor, unit in zip(system.starts, units, strict=False):
        first_state = first_state + factor @ unit
    pushes = inputs[:-1] @ system.B.T
    states = linear_scan(system.A, pushes, first_state, cached_power=system.dynamics.power)
    return np.hstack([states, inputs])


Candidate = TypeVar("Candidate")
Bound = TypeVar("Bound")


def map_skipping_failures(
    compute: Callable[[Candidate], Bound], candidates: Sequence[Candidate]
) -> list[Bound]:
    """Return the bound that each candidate gives, leaving out those that raise SolverError.

    Each bound is valid by itself, so one is enough. If all fail, the first failure is raised.
    """
    bounds = []
    failures = []
    for candidate in candidates:
        try:
            bounds.append(compute(candidate))
        except SolverError as failure:
            failures.append(failure)
    if not bounds:
        raise failures[0]
    return bounds
