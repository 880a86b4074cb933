"""The evidence for each result of Liu's paper on backward Euler for monotone SDEs:

    dX = b(X) dt + σ(X) dW    and    du = (νΔu + b(u)) dt + σ(u) dW

Run it as `mpirun -n 2 python demos/paper/run.py`. Started again, it carries on.
"""

import argparse
import math
import time
import warnings
from pathlib import Path

import pathwise
from catalogue import STUDIES, Study
from report import Report, has_place, publish

import fespde as fs
from fespde.parallel import Ranks

EXPONENTS, SEED = (2, 4, 8), 1
NAMES = ("moments", "representations", *(study.name for study in STUDIES))


def main() -> None:
    options, ranks, report = _options(), Ranks.of(), Report(EXPONENTS)
    # The report lists what the studies warn of, and which of them the theory does not cover.
    warnings.simplefilter("ignore", fs.FespdeWarning)
    for name in options.only or NAMES:
        started, spent = time.perf_counter(), time.process_time()
        paths = 128 if options.small else math.ceil(options.share * 4096)
        if name == "moments":
            levels = [16, 32, 64] if options.small else [16, 32, 64, 128, 256, 512]
            report.add_moments(pathwise.moments(levels, paths, EXPONENTS, SEED), paths)
        elif name == "representations":
            levels = [8, 16, 32] if options.small else [32, 64, 128, 256]
            rates = pathwise.representations(levels, paths, EXPONENTS, SEED)
            report.add_representations(rates, paths)
        else:
            study = next(study for study in STUDIES if study.name == name)
            report.add_study(study, _measured(study, options))
        wall, cpu = time.perf_counter() - started, sum(ranks.collect(time.process_time() - spent))
        if ranks.rank == 0:
            print(f"{name}: {wall:.0f} s, {cpu:.1f} s of CPU", flush=True)
    if ranks.rank == 0:
        size = "--small" if options.small else f"--share {options.share:g}" * (options.share != 1)
        origin = f"From `{f'demos/paper/run.py {size}'.strip()}`, seed {SEED}."
        report.write(options.out, origin, [".png"] if options.small else [".png", ".pdf"])
        print(f"\n{report.markdown(origin)}\nThe tables and figures are in {options.out}")
        if options.docs:
            publish(options.out, options.docs)


def _measured(study: Study, options: argparse.Namespace) -> fs.Convergence:
    arguments = {"t_end": 1, "p": EXPONENTS, "seed": SEED, **study.arguments}
    if options.small:
        return fs.convergence(study.equation, study.space, **arguments | study.small)
    arguments["paths"] = math.ceil(options.share * arguments["paths"])
    folder = {"out": options.out / study.name, "overwrite": options.overwrite}
    return fs.convergence(study.equation, study.space, **arguments, **folder)


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("results", "paper"), metavar="DIR")
    parser.add_argument("--small", action="store_true", help="coarse levels and few paths")
    parser.add_argument("--share", type=float, default=1.0, help="multiplies the paths")
    parser.add_argument("--only", nargs="+", choices=NAMES, metavar="NAME", help=", ".join(NAMES))
    parser.add_argument("--overwrite", action="store_true", help="compute stored studies anew")
    parser.add_argument("--docs", type=Path, metavar="DIR", help="update DIR/paper.md")
    options = parser.parse_args()
    if not 0 < options.share < math.inf:
        parser.error("--share must be a positive number, such as 0.25")
    if options.docs and not has_place(options.docs):
        parser.error(f"{options.docs} has no paper.md with a marked place for the results")
    return options


if __name__ == "__main__":
    main()
