"""Release 0.1.0, from the repository's history."""

import io
import subprocess
import tarfile
from pathlib import Path

COMMIT = "8e0b0e1"


def unpacked(folder):
    """Whether the release could be put into a folder."""
    try:
        command = ["git", "archive", COMMIT]
        archive = subprocess.run(
            command, cwd=Path(__file__).parents[1], capture_output=True, check=True
        )
    except (OSError, subprocess.CalledProcessError):
        return False
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return True
