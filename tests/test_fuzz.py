"""A short run of fuzz.py, in a process of its own for the sake of its caps."""

import re
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_mutated_files_are_read_or_refused():
    script = Path(__file__).with_name("fuzz.py")
    command = [sys.executable, script, "--meshes=10", "--vtk=1", "--cases=10"]
    command.append("--expressions=200")
    run = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert run.returncode == 0, run.stdout + run.stderr
    assert re.findall(r"(?m)^(\w+): \d+ inputs.*'refused'", run.stdout) == [
        "meshes",
        "vtk",
        "cases",
        "expressions",
    ]
