"""The errors that reachsec raises."""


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
