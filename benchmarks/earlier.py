"""Every workload against an earlier commit, in five rounds with the two in turn.

It needs the git history, and that commit's dependencies. Each workload has a process of its own on
each side, which is kept for all rounds and so tells its peak memory.

    python -m benchmarks.earlier [COMMIT] [--only WORD]
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import ONE_THREAD, ROUNDS, header, row, spread
from benchmarks.workloads import SQUARES, WORKLOADS

ROOT = Path(__file__).parents[1]
LAST_RELEASE = "7dc0ee8"

# It runs in either checkout, so it uses only the public interface and that checkout's workloads.
PROGRAM = """
import sys
from dataclasses import replace
import fespde as fs
from benchmarks.harness import peak_memory
from benchmarks.workloads import *

def spectral(model, modes, paths, steps):
    space = fs.Spectral([(0, 1)] * model.dimension, modes)
    options = dict(steps=steps, paths=paths, keep_paths=1)
    return fs.solve(model.equation(), space, t_end=steps * model.step_size, **options)

for _ in sys.stdin:
    print(({call}).summary["seconds"]["sampling"], peak_memory(), flush=True)
"""
WATCHED = "{'a': fs.TimeAverage('u**2'), 'h': fs.HittingTime('u', above=2, censored=True)}"
CALLS = {
    **{
        each.name: f"(*WORKLOADS, *SQUARES)[{k}].solve()"
        for k, each in enumerate((*WORKLOADS, *SQUARES))
    },
    "line, with running observables": f"LINE.solve(observables={WATCHED})",
    "square, by Milstein's scheme": "SQUARE.solve(scheme='milstein')",
    "square, assembled": "replace(SQUARE, paths=2, steps=64).solve('assembled')",
    "one path on 512²": "replace(SQUARE, cells=512, paths=1, steps=4).solve()",
    "one path on 64³": "replace(CUBE, cells=64, paths=1, steps=2).solve()",
    "8 paths on 33 nodes": "replace(LINE, cells=32, paths=8, steps=8192).solve()",
    "scalar SODE": "fs.solve(fs.SODE('x - x**3', 'x', 1), t_end=1, steps=1024, paths=2**16)",
    "spectral line": "spectral(LINE, 255, 256, 128)",
    "spectral square": "spectral(SQUARE, 63, 16, 64)",
    "spectral cube": "spectral(CUBE, 31, 4, 16)",
}


def compared(call: str, checkouts: list[Path]) -> list[list[tuple[float, ...]]]:
    """The seconds and the peak memory of each checkout in each round."""
    command = [sys.executable, "-c", PROGRAM.format(call=call)]

    def started(checkout: Path) -> subprocess.Popen[str]:
        variables = os.environ | ONE_THREAD | {"PYTHONPATH": str(checkout)}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        return subprocess.Popen(command, cwd=checkout, env=variables, text=True, **pipes)

    def measured(process: subprocess.Popen[str]) -> tuple[float, ...]:
        print(file=process.stdin, flush=True)
        return tuple(map(float, process.stdout.readline().split()))

    for checkout in checkouts:  # A process that compiles takes more time and more memory.
        with started(checkout) as process:
            measured(process)
    with started(checkouts[0]) as first, started(checkouts[1]) as second:
        return [[measured(first), measured(second)] for _ in range(ROUNDS)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default=LAST_RELEASE)
    parser.add_argument("--only", default="", help="a word in the names of the workloads to run")
    arguments = parser.parse_args()
    header("Workload", "Then, s", "Now, s", "Speed-up", "Then, MB", "Now, MB")
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", arguments.commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        # Compiling the source at each start would count against the fresh copy's memory.
        subprocess.run(
            [sys.executable, "-m", "compileall", "-q", folder, ROOT / "fespde"], check=True
        )
        for name in (each for each in CALLS if arguments.only in each):
            rounds = compared(CALLS[name], [Path(folder), ROOT])
            seconds = (spread([each[side][0] for each in rounds], ".2f") for side in (0, 1))
            ratios = spread([then[0] / now[0] for then, now in rounds], ".2f")
            row(name, *seconds, ratios, *(f"{peak / 1e6:,.0f}" for _, peak in rounds[-1]))


if __name__ == "__main__":
    main()
