"""The public home of `RedesignProblem`. Importing this module imports PICOS."""

from reachsec.design.sdp import RedesignProblem

__all__ = ["RedesignProblem"]
