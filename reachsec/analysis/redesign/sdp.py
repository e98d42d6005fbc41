"""A documented path to `reachsec.RedesignProblem`. Importing this module imports PICOS."""

from reachsec.design.gain.sdp import RedesignProblem

__all__ = ["RedesignProblem"]
