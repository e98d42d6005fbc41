"""PICOS problems that neither hang, warn nor leak solver exceptions.

Importing this module imports PICOS, so the rest of the package does so only on demand.
"""

import contextlib
import copy
import itertools
import threading
from collections.abc import Iterator
from typing import Any, Self

import cvxopt.solvers
import numpy as np
import picos
from picos.modeling.options import OPTIONS

from reachsec.base import checks
from reachsec.base.types import Array
from reachsec.errors import InfeasibleError, ReachsecError, SolverError

# Good solves take under 30 iterations, and CVXOPT ignores time limits.
MAX_ITERATIONS = 100
# A solver that cannot quite reach its own tolerances gets a second try with these.
COARSE = dict.fromkeys(
    [
        "abs_ipm_opt_tol",
        "rel_ipm_opt_tol",
        "rel_prim_fsb_tol",
        "rel_dual_fsb_tol",
        "abs_prim_fsb_tol",
        "abs_dual_fsb_tol",
    ],
    1e-6,
)
# PICOS's own defaults, whatever the user has made of them.
FACTORY = {name: default for name, _, default, *_ in OPTIONS}
# The LMIs are homogeneous, so a singular P always meets them. A scaled P, which is near the
# identity at a real solution, is singular to the solver's tolerance below this.
VANISHING = 1e-7
# Solvers keep their options in globals.
_SOLVING = threading.RLock()


def check_solver(solver: Any) -> str:
    """The name of an installed PICOS solver."""
    name = solver.lower() if isinstance(solver, str) else solver
    return checks.as_choice(name, "solver", picos.available_solvers())


def constant(matrix: Array) -> Any:
    """An array as a PICOS constant, for which ``*`` is the matrix product."""
    return picos.Constant(matrix.copy(), shape=matrix.shape)


class GuardedProblem(picos.Problem):
    """A `picos.Problem` whose ``solve`` ends, and fails only with reachsec's errors."""

    def __init__(self, name: str | None = None) -> None:
        super().__init__(name, **FACTORY | {"max_iterations": MAX_ITERATIONS})
        # Clones share their variables, so each keeps its own answer, and all know whose is there.
        self._answer: dict[str, Array] | ReachsecError | None = None
        self._shared: dict[str, object] = {"answer": None}

    def solve(self, **extra_options: Any) -> Any:
        """Solve as PICOS does. A failure clears the variables, so no old answer is read."""
        with _SOLVING, _solver_options_kept():
            try:
                solution = self._solved(extra_options)
                valued = (item for item in self.variables.items() if item[1].valued)
                self._answer = self._shared["answer"] = {name: x.np2d for name, x in valued}
            except ReachsecError as failure:
                for variable in self.variables.values():
                    variable.value = None
                self._answer = self._shared["answer"] = failure
                raise
        return solution

    def _solved(self, options: dict[str, Any]) -> Any:
        untouched = {k: value for k, value in COARSE.items() if self.options[k] == FACTORY[k]}
        for tolerances in {}, untouched:
            try:
                solution = super().solve(**{"primals": None, **tolerances, **options})
                if solution is None:  # as picos.settings may ask
                    solution = self.last_solution
                if solution.claimedStatus in ("optimal", "feasible"):
                    return solution
                outcome = solution.problemStatus
            except Exception as failure:  # each solver fails in its own way
                outcome = f"{type(failure).__name__}: {failure}"
            if outcome == "infeasible":
                raise InfeasibleError("the solver found the SDP infeasible")
        raise SolverError(f"the SDP solver gave no solution ({outcome})")

    def copy(self) -> Self:
        """Return a copy with variables of its own."""
        plain, twin = super().copy(), copy.copy(self)
        own = {k: plain.variables[x.name] for k, x in vars(self).items() if _is_variable(x)}
        twin.__dict__.update(vars(plain), **own, _answer=None, _shared={"answer": None})
        return twin

    def _solution(self, variable: Any) -> Array:
        if self._shared["answer"] is self._answer and variable.valued:
            return checks.as_array(variable.np2d, "the solution")
        if not isinstance(self._answer, dict) or variable.name not in self._answer:
            raise SolverError("the problem has no solution yet; call its solve() first")
        return checks.as_array(self._answer[variable.name], "the solution")

    def _maximise_determinant(self, P: Any) -> None:
        """Maximise det(P)^(1/n). PICOS's `DetRootN` does the same, but with a warning."""
        n = P.shape[0]
        root, mean = picos.LowerTriangularVariable("root", n), picos.RealVariable("det_root")
        self.add_constraint(picos.block([[P, root], [root.T, picos.diag(root.maindiag)]]) >> 0)
        level, names = [root[i, i] for i in range(n)], itertools.count()
        level += [mean] * (2 ** (n - 1).bit_length() - n)
        while len(level) > 1:  # a tower of geometric means, of two numbers each
            pairs = list(zip(level[::2], level[1::2], strict=True))
            level = [picos.RealVariable(f"mean_{next(names)}") for _ in pairs]
            for middle, (a, b) in zip(level, pairs, strict=True):
                self.add_constraint(abs((2 * middle) // (a - b)) <= a + b)
        self.add_constraint(mean <= level[0])
        self.set_objective("max", mean)


def _is_variable(value: object) -> bool:
    return isinstance(value, picos.expressions.BaseVariable)


@contextlib.contextmanager
def _solver_options_kept() -> Iterator[None]:
    """PICOS overwrites the global options of CVXOPT."""
    before = dict(cvxopt.solvers.options)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        cvxopt.solvers.options.clear()
        cvxopt.solvers.options.update(before)
