"""The files of earlier releases, taken from the repository's history."""

import io
import subprocess
import sys
import tarfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
BUILD = ROOT / "build" / "released"
FIRST, SECOND = "0372446", "7dc0ee8"
# What a release needs and today's environment lacks, in the version that the release pinned.
DROPPED_PACKAGES = {FIRST: ["filelock==4.7.0"]}


def unpacked(commit):
    """The folder under build/ that holds this commit's files, and the packages only it needs."""
    folder = BUILD / commit / "tree"
    if not folder.exists():
        partial = folder.with_suffix(".partial")
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(partial, filter="data")
        for package in DROPPED_PACKAGES.get(commit, []):
            install = ["pip", "install", "--quiet", "--no-deps", "--target", partial, package]
            subprocess.run([sys.executable, "-m", *install], check=True)
        partial.rename(folder)
    return folder
