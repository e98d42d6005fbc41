"""Today's code beside release 0.2.0, in one run."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from tests import plants, releases
from tests.benchmarks import released_calls


def compared(names):
    yield "call", "time", "release 0.2.0 / this", "result / its"
    program = Path(released_calls.__file__).read_text()
    environment = os.environ | {"REACHSEC_PLANTS": str(plants.PUBLISHED)}
    with tempfile.TemporaryDirectory() as folder:
        if not releases.unpacked("0.2.0", folder):
            raise SystemExit("this table needs the repository's history")
        for name in names:
            command = [sys.executable, "-c", program, name]
            (slow, before), (fast, after) = (
                map(float, subprocess.check_output(command, cwd=tree, env=environment).split())
                for tree in (folder, None)
            )
            yield name, f"{fast:.3g} s", f"{slow / fast:.2f}", f"{after / before:.5f}"


def calls():
    return compared(released_calls.CALLS)


def designs():
    return compared(released_calls.DESIGNS)
