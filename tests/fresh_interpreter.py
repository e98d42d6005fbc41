"""Run code in a new Python process, for tests of imports and of memory limits."""

import subprocess
import sys
import textwrap


def run_python(code):
    command = [sys.executable, "-c", textwrap.dedent(code)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
