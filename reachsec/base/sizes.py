"""The limits on the size of a problem.

A problem that is too large would exhaust the memory or run for hours. It is refused instead, with
a message that says what to do. Each limit is checked before the memory that it guards is
allocated. They stand together here so that all of them can be seen at once.
"""

from reachsec.errors import ModelError

# The entries of an observer gain that is to be redesigned. Each is a variable of the search.
GAIN_ENTRIES = 4000

# The samples in a detector's window, times the number of sensors.
WINDOW = 4096

# The numbers that a simulation or a worst case may record. They take 4 GB.
RECORDED_VALUES = 500_000_000

# The samples in a horizon, or in an envelope over time.
HORIZON = 10_000_000

# The states and inputs of all the samples that a search for multipliers holds at once.
SEARCHED_VALUES = 10_000_000

# The samples that a log may lack. Each of them becomes an empty row in memory.
LOG_SAMPLES = 50_000_000

# The entries of the covariances that a fit stores for the samples around the gaps of a log.
FITTED_VALUES = 50_000_000

# The order of a model that is identified from a log.
IDENTIFIED_STATES = 20

# The inputs and outputs, together, of a model that is identified from a log.
IDENTIFIED_SIGNALS = 20

# The terms that may be summed for a support function without a horizon.
SUPPORT_STEPS = 100_000_000


def within(size: int, limit: int, what: str, alternative: str) -> None:
    """Raise a `ModelError` if a size is above its limit.

    In the message, `what` names the things that were counted, and `alternative` tells the user
    what to do instead.
    """
    if size > limit:
        raise ModelError(f"{what}: {size:,} is past the limit of {limit:,}; {alternative}")


# All matrices are dense, and a square one with this many rows takes 128 MB.
STATES = 4000


def check_states(count: int) -> None:
    """Refuse a system that has too many states for dense linear algebra."""
    within(count, STATES, "number of states", "reduce the model first")


# A semidefinite program (SDP) for a system with more states would take more than minutes.
SDP_STATES = 30


def check_sdp_states(count: int, alternative: str) -> None:
    """Refuse a system that has too many states for an SDP, and suggest the `alternative`."""
    within(count, SDP_STATES, "states in an SDP", alternative)
