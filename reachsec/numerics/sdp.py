"""A base class for semidefinite programs (SDPs) that do not hang, warn or leak exceptions.

The SDPs are written in PICOS, which hands them to a solver such as CVXOPT. A solver may run without
end, fail with an exception of its own, or leave an old answer in the variables. `GuardedProblem`
prevents all three, and keeps the user's global settings of PICOS and CVXOPT out of the result.

Importing this module imports PICOS, so the rest of the package does so only on demand.
"""

import contextlib
import copy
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

# The matrix inequalities are homogeneous, so a singular P always meets them. P is scaled to be near
# the identity at a real solution. An eigenvalue below this is zero, to the solver's tolerance.
VANISHING = 1e-7


def check_solver(solver: Any) -> str:
    """Return the name of an installed PICOS solver in lower case, or raise a `ModelError`."""
    name = solver.lower() if isinstance(solver, str) else solver
    return checks.as_choice(name, "solver", picos.available_solvers())


def constant(matrix: Array) -> Any:
    """Return a copy of a matrix as a PICOS constant, for which ``*`` is the matrix product."""
    return picos.Constant(matrix.copy(), shape=matrix.shape)


# These are PICOS's own defaults, whatever the user has since made of them.
DEFAULT_OPTIONS = {name: default for name, _, default, *_ in OPTIONS}

# Good solves take under 30 iterations, and CVXOPT ignores time limits.
MAX_ITERATIONS = 100

# A solver that cannot quite reach its own tolerances gets a second try with these.
COARSE_TOLERANCES = {
    "abs_ipm_opt_tol": 1e-6,
    "rel_ipm_opt_tol": 1e-6,
    "rel_prim_fsb_tol": 1e-6,
    "rel_dual_fsb_tol": 1e-6,
    "abs_prim_fsb_tol": 1e-6,
    "abs_dual_fsb_tol": 1e-6,
}

# Solvers keep their options in globals, so only one thread may solve at a time.
_SOLVER_LOCK = threading.RLock()


class GuardedProblem(picos.Problem):
    """A `picos.Problem` whose ``solve`` always ends, and fails only with reachsec's errors.

    A subclass adds its variables and constraints, and reads their values with ``_solution``.
    """

    def __init__(self, name: str | None = None) -> None:
        options = DEFAULT_OPTIONS | {"max_iterations": MAX_ITERATIONS}
        super().__init__(name, **options)
        # This is how the latest solve ended: with the value of each variable, or with an error.
        self._answer: dict[str, Array] | ReachsecError | None = None
        # Clones share their variables, and this dict. It says whose answer the variables hold.
        self._shared_with_clones: dict[str, object] = {"answer": None}

    def solve(self, **extra_options: Any) -> Any:
        """Solve as PICOS does. A failure clears the variables, so that no old answer is read."""
        with _SOLVER_LOCK, _isolated_solver():
            try:
                solution = self._solve_with_retry(extra_options)
            except ReachsecError as failure:
                for variable in self.variables.values():
                    variable.value = None
                self._record_answer(failure)
                raise
            values = {
                name: variable.np2d for name, variable in self.variables.items() if variable.valued
            }
            self._record_answer(values)
        return solution

    def _record_answer(self, answer: dict[str, Array] | ReachsecError) -> None:
        self._answer = answer
        self._shared_with_clones["answer"] = answer

    def _solve_with_retry(self, extra_options: dict[str, Any]) -> Any:
        """Return PICOS's solution, with a second try at coarser tolerances if the first fails."""
        # A tolerance that the user has set is never loosened.
        coarse_tolerances = {
            name: tolerance
            for name, tolerance in COARSE_TOLERANCES.items()
            if self.options[name] == DEFAULT_OPTIONS[name]
        }
        for tolerances in [{}, coarse_tolerances]:
            # With primals=None, PICOS returns whatever the solver found, and we judge its status.
            options = {"primals": None, **tolerances, **extra_options}
            try:
                solution = super().solve(**options)
                if solution is None:  # The user's picos.settings may ask for nothing back.
                    solution = self.last_solution
                if solution.claimedStatus in ("optimal", "feasible"):
                    return solution
                outcome = solution.problemStatus
            except Exception as failure:  # Each solver fails in its own way.
                outcome = f"{type(failure).__name__}: {failure}"
            if outcome == "infeasible":
                raise InfeasibleError("the solver found the SDP infeasible")
        raise SolverError(f"the SDP solver gave no solution ({outcome})")

    def copy(self) -> Self:
        """Return a copy with variables of its own."""
        # PICOS's copy has new variables, but is a plain Problem. A shallow copy has our class and
        # attributes. The result is the second, with the contents of the first.
        plain_copy = super().copy()
        duplicate = copy.copy(self)
        attributes: dict[str, Any] = duplicate.__dict__
        attributes.update(vars(plain_copy))
        for attribute, value in vars(self).items():
            if isinstance(value, picos.expressions.BaseVariable):
                attributes[attribute] = plain_copy.variables[value.name]
        attributes.update(_answer=None, _shared_with_clones={"answer": None})
        return duplicate

    def _solution(self, variable: Any) -> Array:
        """Return a variable's value in this problem's solution, as a matrix of its shape.

        The variable itself is read, unless a clone has been solved since and has overwritten it.
        Raise a `SolverError` if there is no solution.
        """
        holds_our_answer = self._shared_with_clones["answer"] is self._answer
        if holds_our_answer and variable.valued:
            return checks.as_array(variable.np2d, "the solution")
        if not isinstance(self._answer, dict) or variable.name not in self._answer:
            raise SolverError("the problem has no solution yet; call its solve() first")
        return checks.as_array(self._answer[variable.name], "the solution")

    def _maximise_determinant(self, P: Any) -> None:
        """Make it the objective to maximise det(P)^(1/n), for a symmetric expression, as (n, n).

        PICOS's `DetRootN` does the same, but with a warning. If Z is lower triangular and
        [[P, Z], [Z', diag(Z)]] ⪰ 0, then the product of the diagonal of Z is at most det(P), and
        the best Z attains that. So the geometric mean of that diagonal is maximised.
        """
        n = P.shape[0]
        Z = picos.LowerTriangularVariable("root", n)
        determinant_root = picos.RealVariable("det_root")
        self.add_constraint(picos.block([[P, Z], [Z.T, picos.diag(Z.maindiag)]]) >> 0)

        # The terms are padded to a power of two with the mean itself, which does not change it.
        padded_count = 2 ** (n - 1).bit_length()
        terms = [Z[i, i] for i in range(n)] + [determinant_root] * (padded_count - n)
        # Two terms at a time are replaced by their geometric mean, until one is left.
        for index in range(padded_count - 1):
            a = terms.pop(0)
            b = terms.pop(0)
            mean = picos.RealVariable(f"mean_{index}")
            # This is mean² ≤ a b as a second-order cone. In PICOS, // stacks and abs is the norm.
            self.add_constraint(abs((2 * mean) // (a - b)) <= a + b)
            terms.append(mean)
        self.add_constraint(determinant_root <= terms[0])
        self.set_objective("max", determinant_root)


@contextlib.contextmanager
def _isolated_solver() -> Iterator[None]:
    """Silence NumPy's warnings, and then restore CVXOPT's global options, which PICOS replaces."""
    user_options = dict(cvxopt.solvers.options)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        cvxopt.solvers.options.clear()
        cvxopt.solvers.options.update(user_options)
