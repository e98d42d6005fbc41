"""On valid input, every public call returns or raises one of our errors.

The search is short and seeded. With REACHSEC_SEARCH_SECONDS set, it is random and runs for about
that long. It goes on after a failure, and reports each with the `outcome` call that repeats it.
"""

import collections
import itertools
import os
import time
import traceback

import pytest
from hypothesis import HealthCheck, given, settings

import reachsec as rs
from tests.reference.generated_loops import OPTIONS, Options
from tests.reference.public_calls import CALLS, outcome

SEARCH_SECONDS = float(os.environ.get("REACHSEC_SEARCH_SECONDS", 0))
# A search for a gain can take seconds, so only the long search makes these.
GAIN_SEARCHES = {"redesign_gain", "redesign_gain_for_limits", "tradeoff"}
# A call that is made this often must return at least once.
ENOUGH_TRIES = 15


def test_each_method_of_an_analysis_has_a_call():
    methods = {name for name, value in vars(rs.HiddenAttackAnalysis).items() if callable(value)}
    assert {name for name in methods if not name.startswith("_")} <= set(CALLS)


@pytest.mark.parametrize("name", CALLS)
def test_each_call_returns_on_an_ordinary_loop(name):
    assert outcome(name, Options(seed=1, states=1, sensors=1, horizon=5)) is None


IN_SERVICE = Options(
    seed=1,
    states=1,
    sensors=1,
    has_operating_point=True,
    disturbances=(("none", "uneven"), ("protected", "even"), ("attacked", "from zero")),
    set_point="uneven",
    controller="feedforward",
    horizon=5,
)


@pytest.mark.parametrize("name", [name for name in CALLS if name not in GAIN_SEARCHES])
def test_each_call_returns_on_a_loop_in_service(name):
    assert outcome(name, IN_SERVICE) is None


@pytest.mark.parametrize("name", ["safety", "simulate_worst_case", "design_alarm", "monitor"])
def test_the_main_calls_return_on_a_loop_with_dead_time(name):
    assert outcome(name, IN_SERVICE._replace(dead_time=1.5)) is None


class Tally:
    """How the calls of a search ended, with an example of each failure and each `SolverError`."""

    def __init__(self):
        self.endings = collections.defaultdict(collections.Counter)
        self.failures = {}
        self.solver_errors = {}
        self.seconds = collections.Counter()
        self.slowest = (0.0, "")

    def add(self, name, options, with_plot):
        example = f"outcome({name!r}, {options}, {with_plot})"
        start = time.process_time()
        try:
            error = outcome(name, options, with_plot)
        except Exception as failure:
            place = traceback.extract_tb(failure.__traceback__)[-1]
            self.failures[f"{failure!r} at {place.filename}:{place.lineno}"] = example
            error = failure
        seconds = time.process_time() - start
        self.seconds[name] += seconds
        self.slowest = max(self.slowest, (seconds, example))
        if isinstance(error, rs.SolverError):
            self.solver_errors[str(error)] = example
        self.endings[name]["returned" if error is None else type(error).__name__] += 1

    def __str__(self):
        lines = [f"{name}: {dict(endings)}" for name, endings in sorted(self.endings.items())]
        for message, example in (self.solver_errors | self.failures).items():
            lines.append(f"{message}\n    {example}")
        seconds, example = self.slowest
        lines.append(f"The slowest call took {seconds:.1f} s\n    {example}")
        return "\n".join(lines)


def _quickened(options):
    """Return options without the pairs that can take many seconds, which the long search keeps."""
    if options.detector in ("cusum", "mewma", "sensor_cusum"):
        # With a true plant, the analysis simulates the false alarm rate of these detectors.
        options = options._replace(true_plants=())
    if options.detector == "sensor_cusum" and options.horizon in (150, None):
        options = options._replace(horizon=12)
    if options.controller == "unknown" and options.protected and options.of == "error":
        options = options._replace(horizon=options.horizon or 12)
    return options


def test_no_call_ends_in_an_error_that_is_not_ours():
    tally = Tally()
    is_long = SEARCH_SECONDS > 0
    deadline = time.process_time() + SEARCH_SECONDS
    # No call may take much more than its share of a long search.
    seconds_per_call = 2 * SEARCH_SECONDS / len(CALLS)
    # Hypothesis varies one example many times over. If it drew the calls too, a few would take
    # most of the search, so they take turns.
    names = itertools.cycle(name for name in CALLS if is_long or name not in GAIN_SEARCHES)
    plots = itertools.cycle([False] * 10 + [True])

    @settings(
        max_examples=300 if is_long else 42,
        derandomize=not is_long,
        suppress_health_check=[HealthCheck.too_slow],
    )
    @given(OPTIONS)
    def search(options):
        name = next(names)
        is_out_of_time = time.process_time() > deadline or tally.seconds[name] > seconds_per_call
        if not (is_long and is_out_of_time):
            tally.add(name, options if is_long else _quickened(options), next(plots))

    search()
    while time.process_time() < deadline:
        search()

    print(tally)
    assert not tally.failures
    total = sum(tally.endings.values(), collections.Counter())
    assert total["returned"] > 0.4 * total.total()
    for name, endings in tally.endings.items():
        assert endings["returned"] or endings.total() < ENOUGH_TRIES, name
