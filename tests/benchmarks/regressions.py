"""Today's code beside release 0.2.0, in one run."""

import subprocess
import tempfile

from tests import releases
from tests.benchmarks import released_calls


def timed(folder, name):
    worker = releases.start(folder, released_calls.__name__, name, stdout=subprocess.PIPE)
    return map(float, worker.communicate()[0].split())


def compared(names):
    yield "call", "time", "release 0.2.0 / this", "result / its"
    with tempfile.TemporaryDirectory() as folder:
        if not releases.unpack("0.2.0", folder, "reachsec"):
            raise SystemExit("this table needs the repository's history")
        for name in names:
            slow, before = timed(folder, name)
            fast, after = timed(releases.ROOT, name)
            yield name, f"{fast:.3g} s", f"{slow / fast:.2f}", f"{after / before:.5f}"


def calls():
    return compared(released_calls.CALLS)


def designs():
    return compared(released_calls.DESIGNS)
