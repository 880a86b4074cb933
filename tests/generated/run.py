"""Compare fespde with the dense solver on many generated problems, or repeat one of them.

A failing seed is printed with its problem, as a script that can be run by itself.
"""

import argparse
import multiprocessing
import sys
import time
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from generated.comparison import check
from generated.generator import draw
from generated.script import script

# Compiled kernels are never unloaded, so fresh processes take over after so many seeds.
_SEEDS_IN_A_ROUND = 200


def judged(seed):
    """The verdict on a seed, and a line or a report about it."""
    problem, start = draw(seed), time.process_time()
    title = f"seed {seed}: {problem.writing}, {problem.engine}, {problem.scheme}"
    try:
        agreement = check(problem)
    except Exception:
        return "failed", f"FAILED {title}\n{traceback.format_exc(-4)}\n{script(problem)}"
    if agreement is None:
        return "refused", f"{title}: refused, as the manual says"
    tolerance, seconds = max(agreement.tolerances.values()), time.process_time() - start
    return "agreed", f"{title}: {agreement.worst:.2g} of {tolerance:.1e} ({seconds:.1f} s)"


def verdicts(seeds, processes):
    for first in range(0, len(seeds), _SEEDS_IN_A_ROUND):
        with ProcessPoolExecutor(processes, multiprocessing.get_context("spawn")) as pool:
            own = seeds[first : first + _SEEDS_IN_A_ROUND]
            for seed, future in [(seed, pool.submit(judged, seed)) for seed in own]:
                try:
                    yield future.result()
                except BrokenProcessPool:
                    sys.exit(f"FAILED: a process has died in seed {seed} or in one soon after it.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", default="0:2000", help="the seeds a:b, from a to b - 1")
    parser.add_argument("--seed", type=int, help="print this seed's script, and run it alone")
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()
    if options.seed is None:
        found = verdicts(range(*map(int, options.seeds.split(":"))), options.processes)
    else:
        print(script(draw(options.seed)), flush=True)
        found = [judged(options.seed)]
    counts = Counter()
    for verdict, report in found:
        counts[verdict] += 1
        print(report, flush=True)
    print(", ".join(f"{counts[each]} {each}" for each in ("agreed", "refused", "failed")))
    return 1 if counts["failed"] else 0


if __name__ == "__main__":
    sys.exit(main())
