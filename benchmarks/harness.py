"""What the benchmarks share: fresh processes, Markdown tables and the check of answers."""

import argparse
import importlib
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fespde.runtime.arrays import Floats
from fespde.runtime.ranks import is_first_process

ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "1"}
ROUNDS = 5


def quick(description: str | None) -> bool:
    """Read the command line."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    return bool(parser.parse_args().quick)


def header(*titles: str) -> None:
    print()
    row(*titles)
    print("|---" * len(titles) + "|")


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def spread(values: Sequence[float], style: str = ",.0f") -> str:
    """The median, and the range in brackets."""
    return f"{np.median(values):{style}} ({min(values):{style}}–{max(values):{style}})"


def require_agreement(name: str, found: Floats, expected: Floats, tolerance: float) -> float:
    """The largest difference, if it is within `tolerance`."""
    gap = float(np.abs(found - expected).max())
    if not gap <= tolerance:
        raise SystemExit(f"{name}: the answers differ by {gap:.2g}, more than {tolerance:.2g}.")
    return gap


def peak_memory() -> float:
    """This process's, in bytes. Not from getrusage, whose figure starts at the parent's."""
    return 1024.0 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def isolated[Value](
    function: Callable[..., Value], *arguments: Any, ranks: int = 1, under: Sequence[str] = ()
) -> Value:
    """Call a benchmark's function in a new process with one thread, or in one for each rank."""
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    launcher = [shutil.which("mpirun", path=search) or "mpirun", "-n", str(ranks)] * (ranks > 1)
    module = function.__globals__["__spec__"].name  # not __main__, which the child lacks
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "call").write_bytes(pickle.dumps((module, function.__name__, arguments)))
        command = [*under, *launcher, sys.executable, "-m", "benchmarks.harness", folder]
        subprocess.run(command, env=os.environ | ONE_THREAD, check=True)
        value: Value = pickle.loads(Path(folder, "value").read_bytes())
    return value


if __name__ == "__main__":
    module, name, arguments = pickle.loads(Path(sys.argv[1], "call").read_bytes())
    result = getattr(importlib.import_module(module), name)(*arguments)
    if is_first_process():
        Path(sys.argv[1], "value").write_bytes(pickle.dumps(result))
