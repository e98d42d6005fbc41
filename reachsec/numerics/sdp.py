"""PICOS problems that neither hang, warn nor leak solver exceptions.

Importing this module imports PICOS, so the rest of the package does so only on demand.
"""

import threading
import warnings
from typing import Any

import picos

from reachsec.base import checks
from reachsec.base.types import Array
from reachsec.errors import InfeasibleError, SolverError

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
# Solvers keep their options in globals, and so does the warnings module.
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

    def __init__(self, name: str | None = None, **options: Any) -> None:
        super().__init__(name, **{"max_iterations": MAX_ITERATIONS, **options})

    def solve(self, **extra_options: Any) -> Any:
        """Solve as PICOS does. A failure clears the variables, so no old answer is read."""
        with _SOLVING, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for tolerances in {}, COARSE:
                try:
                    solution = super().solve(**{"primals": None, **tolerances, **extra_options})
                except Exception as failure:  # each solver fails in its own way
                    outcome = f"{type(failure).__name__}: {failure}"
                    continue
                if solution.claimedStatus in ("optimal", "feasible"):
                    return solution
                outcome = solution.problemStatus
                if outcome == "infeasible":
                    break
        for variable in self.variables.values():
            variable.value = None
        if outcome == "infeasible":
            raise InfeasibleError("the solver found the SDP infeasible")
        raise SolverError(f"the SDP solver gave no solution ({outcome})")

    def _solution(self, expression: Any) -> Array:
        if not expression.valued:
            raise SolverError("the problem has no solution yet; call its solve() first")
        return checks.as_array(expression.np2d, "the solution")
