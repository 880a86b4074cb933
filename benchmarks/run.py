"""The benchmarks of `make bench`, one after the other. Run them on an idle machine.

python -m benchmarks.run [--quick]
"""

import os
import subprocess
import sys

from benchmarks.harness import ONE_THREAD, quick

NAMES = (
    "throughput",
    "coefficients",
    "sode",
    "peers",
    "schemes",
    "spectral",
    "start_up",
    "scaling",
    "kernels",
    "limits",
)


def main() -> None:
    flags = ["--quick"] * quick(__doc__)
    for name in NAMES:
        print(f"\n## {name}", flush=True)
        command = [sys.executable, "-m", f"benchmarks.{name}", *flags]
        if subprocess.run(command, env=os.environ | ONE_THREAD).returncode:
            raise SystemExit(f"benchmarks.{name} failed.")


if __name__ == "__main__":
    main()
