"""The errors that reachsec raises, and the way in which it warns."""

import inspect
import warnings


class ReachsecError(Exception):
    """Base of every error that reachsec raises."""


class ModelError(ReachsecError, ValueError):
    """An argument is wrong, or is past a documented size limit."""


class UnboundedSetError(ReachsecError):
    """The attacked dynamics are not stable, so no finite bound exists."""


class InfeasibleError(ReachsecError):
    """No design meets the request."""


class SolverError(ReachsecError):
    """A result could not be computed, or could not be verified, so none is returned."""


def warn(message: str) -> None:
    """Issue a `UserWarning` from the nearest caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in (
        "reachsec",
        "functools",
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)
