"""The releases, taken from the repository's history.

To run one of today's test modules on the package of a release, as when its results are pinned:

    python -m tests.releases 0.3.0 tests.project.released > tests/project/release_0.3.0.json
"""

import io
import os
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
COMMITS = {"0.1.0": "8e0b0e1", "0.2.0": "d2b166c", "0.3.0": "8702d48"}


def unpack(version, folder, *paths):
    """Put a release, or only some paths of it, into a folder. Return whether git had it."""
    command = ["git", "archive", "--format=zip", COMMITS[version], *paths]
    try:
        archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return False
    with zipfile.ZipFile(io.BytesIO(archive.stdout)) as files:
        files.extractall(folder)
    return True


def start(folder, module, *arguments, **options):
    """Start a module of today's `tests` on the `reachsec` in a folder, and return the process.

    Python looks in the working directory first and in PYTHONPATH next, so the folder must not
    hold a `tests` of its own. The options go to `subprocess.Popen`.
    """
    command = [sys.executable, "-m", module, *arguments]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    return subprocess.Popen(command, cwd=folder, env=environment, text=True, **options)


def main(version, module, *arguments):
    with tempfile.TemporaryDirectory() as folder:
        if not unpack(version, folder, "reachsec"):
            raise SystemExit("this needs the repository's history")
        return start(folder, module, *arguments).wait()


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
