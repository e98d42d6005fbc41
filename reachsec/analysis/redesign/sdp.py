"""A documented path to `reachsec.RedesignProblem`. Importing this module imports PICOS."""

from reachsec.design.corollary import RedesignProblem

__all__ = ["RedesignProblem"]
