"""The errors that reachsec raises, and the way in which it warns."""

import contextlib
import inspect
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from types import FrameType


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


# Catching warnings in order to issue them again would not be safe among threads.
_REWORDING: ContextVar[Callable[[str], str]] = ContextVar("rewording", default=str)


@contextlib.contextmanager
def reworded(reword: Callable[[str], str]) -> Iterator[None]:
    """Pass the message of each of our warnings and errors in a block through a function."""
    token = _REWORDING.set(reword)
    try:
        yield
    except ReachsecError as error:
        error.args = (reword(str(error)),)
        raise
    finally:
        _REWORDING.reset(token)


def warn(message: str) -> None:
    """Issue a `UserWarning` from the nearest caller outside this package."""
    reword = _REWORDING.get()
    frame = inspect.currentframe()
    level = 1
    while frame is not None and _is_ours(frame):
        frame = frame.f_back
        level += 1
    warnings.warn(reword(message), UserWarning, stacklevel=level)


def _is_ours(frame: FrameType) -> bool:
    """Return whether a frame runs our code, or a wrapper from `functools` around it."""
    module = frame.f_globals.get("__name__", "")
    package, _, _ = module.partition(".")
    return package in ("reachsec", "functools")
