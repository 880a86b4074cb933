"""Seconds from starting Python to the answer of a small case, with an empty cache and a full one.

python -m benchmarks.start_up
"""

import os
import subprocess
import sys
import tempfile
from time import perf_counter

from benchmarks.harness import ONE_THREAD, ROUNDS, header, quick, row, spread

EQUATION = "fs.SPDE('25*(u - u**3)', 'u', 'sin(pi*x)*sin(pi*y)', fs.LaplacianNoise(64, 2.1))"
CASES = {
    "finite elements, 32 × 32": f"{EQUATION}, fs.FiniteElements(fs.box([(0, 1), (0, 1)], 32))",
    "spectral, 16 × 16": f"{EQUATION}, fs.Spectral([(0, 1), (0, 1)], 16)",
    "SODE": "fs.SODE('x - x**3', 'x', 1)",
}


def seconds(case: str, cache: str) -> float:
    script = f"import fespde as fs; fs.solve({case}, t_end=0.0625, steps=64, paths=8)"
    variables = os.environ | ONE_THREAD | {"FESPDE_CACHE": cache, "PYTHONDONTWRITEBYTECODE": ""}
    started = perf_counter()
    subprocess.run([sys.executable, "-c", script], env=variables, check=True)
    return perf_counter() - started


def main() -> None:
    repeats = 1 if quick(__doc__) else ROUNDS
    header("8 paths of 64 steps", "Cold, s", "Warm, s")
    for name, case in CASES.items():
        with tempfile.TemporaryDirectory() as cache:
            cold, *warm = (seconds(case, cache) for _ in range(1 + repeats))
        row(name, f"{cold:.1f}", spread(warm, ".1f"))


if __name__ == "__main__":
    main()
