"""Today's code beside release 0.3.0, in one run.

Each of the two packages runs in a process of its own, which times the calls in `released_calls`.
They take turns, so that a busy spell of the machine slows both. The median of the turns' ratios
counts, as one lucky turn would sway a ratio of the best times.
"""

import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from tests import releases
from tests.benchmarks import released_calls

RELEASE = "0.3.0"


class Timer:
    """A process that times calls on the package in one folder."""

    def __init__(self, folder):
        self.process = releases.start(
            folder, released_calls.__name__, stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )
        package = Path(self._answer())
        if package.parent != Path(folder).resolve():
            raise SystemExit(f"{package} was imported, and not the package in {folder}")

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.process.communicate()

    def run(self, name):
        """Run a call once, and return its time in seconds and the number that it gives."""
        print(name, file=self.process.stdin, flush=True)
        spent, result = self._answer().split()
        return float(spent), float(result)

    def _answer(self):
        line = self.process.stdout.readline()
        if not line:
            raise SystemExit("the timing process failed, with the error above")
        return line.strip()


# After its least number of turns, a call gets more for this long, as short calls are the noisiest.
SECONDS_PER_CALL = 15
MOST_TURNS = 100


def compared_row(name, released, current, least_turns):
    """Return the table's row for one call."""
    released_times = []
    current_times = []
    deadline = time.perf_counter() + SECONDS_PER_CALL
    for turn in range(MOST_TURNS):
        if turn >= least_turns and time.perf_counter() > deadline:
            break
        spent, released_result = released.run(name)
        released_times.append(spent)
        spent, current_result = current.run(name)
        current_times.append(spent)
    best = min(current_times)
    speed = np.median(np.divide(released_times, current_times))
    return name, f"{best:.3g} s", f"{speed:.2f}", f"{current_result / released_result:.5f}"


def compared(names, least_turns):
    """Yield the heading, and then a row for each call. A ratio above 1 means a gain in speed."""
    yield "call", "time", f"release {RELEASE} / this", "result / its"
    with tempfile.TemporaryDirectory() as folder:
        if not releases.unpack(RELEASE, folder, "reachsec"):
            raise SystemExit("this table needs the repository's history")
        with Timer(folder) as released, Timer(releases.ROOT) as current:
            for name in names:
                yield compared_row(name, released, current, least_turns)


def calls():
    """Return the table of everyday calls."""
    return compared(released_calls.CALLS, least_turns=3)


def designs():
    """Return the table of large designs, which are too slow for many turns."""
    return compared(released_calls.DESIGNS, least_turns=2)
