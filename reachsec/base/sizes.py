"""Size limits. Each is checked before the memory that it guards is allocated."""

from reachsec.errors import ModelError

STATES = 4000
SDP_STATES = 30
GAIN_ENTRIES = 4000
WINDOW = 4096
RECORDED_VALUES = 500_000_000
HORIZON = 10_000_000
SEARCHED_VALUES = 10_000_000
LOG_SAMPLES = 50_000_000
FITTED_VALUES = 50_000_000
IDENTIFIED_STATES, IDENTIFIED_SIGNALS = 20, 20
SUPPORT_STEPS = 100_000_000


def within(size: int, limit: int, what: str, alternative: str) -> None:
    """Refuse a size past its limit, and say what to do instead."""
    if size > limit:
        raise ModelError(f"{what}: {size:,} is past the limit of {limit:,}; {alternative}")


def check_states(count: int) -> None:
    """Refuse a system that is too large for dense linear algebra."""
    within(count, STATES, "number of states", "reduce the model first")


def check_sdp_states(count: int, alternative: str) -> None:
    """Refuse an SDP that would take more than minutes."""
    within(count, SDP_STATES, "states in an SDP", alternative)
