"""The releases, from the repository's history."""

import io
import subprocess
import tarfile
from pathlib import Path

COMMITS = {"0.1.0": "8e0b0e1", "0.2.0": "d2b166c", "0.3.0": "8702d48"}


def unpacked(version, folder):
    """Whether a release could be put into a folder."""
    try:
        command = ["git", "archive", COMMITS[version]]
        archive = subprocess.run(
            command, cwd=Path(__file__).parents[1], capture_output=True, check=True
        )
    except (OSError, subprocess.CalledProcessError):
        return False
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return True
