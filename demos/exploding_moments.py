"""Explicit Euler's moments explode on dX = (2X − X³) dt + 2X dW, and backward Euler's do not.

With X₀ = 1, the Kolmogorov equation gives E X₃² = 0.4687. An explicit step from a large state
overshoots to a larger one, and a few such paths are enough to ruin the mean.

    python demos/exploding_moments.py [--small] [--out DIR]
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import fespde as fs

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--small", action="store_true", help="fewer paths")
parser.add_argument("--out", type=Path, default=Path("results/exploding_moments"))
options = parser.parse_args()

equation = fs.SODE("2*x - x**3", "2*x", 1)
run = {"t_end": 3, "steps": 48, "frames": 48, "seed": 1, "keep_paths": 0}
run["paths"] = 20_000 if options.small else 200_000

warnings.filterwarnings("ignore", ".* paths blew up")  # they are counted below
solutions = {
    scheme: fs.solve(equation, scheme=scheme, observables={"square": "x**2"}, **run)
    for scheme in ("explicit_euler", "tamed_euler", "backward_euler")
}

if fs.is_first_process():
    options.out.mkdir(parents=True, exist_ok=True)
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    rows = ["scheme,blown_up,largest_second_moment"]
    for scheme, solution in solutions.items():
        name, (mean, _) = scheme.replace("_e", " E"), solution.expectation("square")
        mean = np.where(np.isfinite(mean), mean, np.inf)
        lost = solution.blown_up[-1]
        print(f"{name:15} max E Y² = {mean.max():<8.3g} {lost} of {solution.paths} paths blew up")
        rows.append(f"{scheme},{lost},{mean.max()}")
        left.semilogy(solution.times, np.minimum(mean, 1e9), label=name)
        right.plot(solution.times, 100 * solution.blown_up / solution.paths, label=name)
    left.plot(3, 0.4687, "k*", label="exact")
    left.set(xlabel="$t$", title=r"$\mathrm{E}\,Y_t^2$", ylim=(0.1, 1e4))
    right.set(xlabel="$t$", title="Paths that have overflowed, %")
    right.legend(*left.get_legend_handles_labels())
    (options.out / "moments.csv").write_text("\n".join([*rows, ""]))
    figure.savefig(options.out / "exploding_moments.png", dpi=110)
    print(f"The table and the figure are in {options.out}.")
