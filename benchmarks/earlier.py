"""The Allen–Cahn workloads against an earlier commit, in five rounds with the two in turn.

It needs the git history, and that commit's dependencies: for the default, `pip install filelock`.

    python -m benchmarks.earlier [COMMIT]
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import ONE_THREAD, ROUNDS, header, row, spread
from benchmarks.workloads import ALLEN_CAHN

ROOT = Path(__file__).parents[1]
PROGRAM = """
from benchmarks.workloads import WORKLOADS
for workload in WORKLOADS[:{count}]:
    print(workload.cost(workload.solve()))
"""


def costs(checkout: Path) -> list[float]:
    command = [sys.executable, "-c", PROGRAM.format(count=len(ALLEN_CAHN))]
    variables = os.environ | ONE_THREAD | {"PYTHONPATH": str(checkout)}
    return [*map(float, subprocess.check_output(command, cwd=checkout, env=variables).split())]


def main() -> None:
    commit = sys.argv[1] if len(sys.argv) > 1 else "0372446"
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        rounds = [(costs(Path(folder)), costs(ROOT)) for _ in range(ROUNDS)]
    header("Workload", f"{commit}, ns", "Now, ns", "Speed-up")
    for number, workload in enumerate(ALLEN_CAHN):
        then, now = ([each[side][number] for each in rounds] for side in (0, 1))
        ratios = [old / new for old, new in zip(then, now, strict=True)]
        row(workload.name, spread(then), spread(now), spread(ratios, ".2f"))


if __name__ == "__main__":
    main()
