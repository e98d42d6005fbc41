"""A documented path to `reachsec.EllipsoidProblem`. Importing this module imports PICOS."""

from reachsec.sets.ellipsoids.problem import EllipsoidProblem

__all__ = ["EllipsoidProblem"]
