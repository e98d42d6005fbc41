"""A documented import path of `reachsec.EllipsoidProblem`, kept for the programs that use it.

The class is defined in `reachsec.sets.ellipsoids.problem`. Importing this module imports PICOS.
"""

from reachsec.sets.ellipsoids.problem import EllipsoidProblem

__all__ = ["EllipsoidProblem"]
