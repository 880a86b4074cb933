"""The files of earlier releases, taken from the repository's history."""

import io
import subprocess
import tarfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
BUILD = ROOT / "build" / "released"
FIRST, SECOND = "0372446", "7dc0ee8"


def unpacked(commit):
    """The folder under build/ that holds all the files of this commit."""
    folder = BUILD / commit / "tree"
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder.with_suffix(".partial"), filter="data")
        folder.with_suffix(".partial").rename(folder)
    return folder
