"""A double well in the plane, with non-diagonal noise:

    dx = (5(x − x³) − 2y) dt + dW₁ + ½ dW₂,   dy = −2y dt + dW₂.

The law tends to the density e^(−V)/Z with V = 2(x² − 1)² + 2y², as the Fokker–Planck equation
shows. So paths that start in the left well end up shared between both.

    python demos/double_well.py [--small] [--out DIR]
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import fespde as fs

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--small", action="store_true", help="fewer paths and steps")
parser.add_argument("--out", type=Path, default=Path("results/double_well"))
options = parser.parse_args()

equation = fs.SODE(
    drift=["5*(x - x**3) - 2*y", "-2*y"],
    diffusion=[[1, 0.5], [0, 1]],
    initial=[-1, 0],
    variables=["x", "y"],
)
observables = {"right well": "x > 0", "x^2": "x**2", "y^2": "y**2", "xy": "x*y"}
paths, steps = (2000, 4000) if options.small else (20_000, 16_000)
run = {"t_end": 20, "steps": steps, "seed": 1}
solution = fs.solve(equation, paths=paths, frames=40, observables=observables, **run)
first = fs.solve(equation, frames=4000, **run)

if fs.is_first_process():
    options.out.mkdir(parents=True, exist_ok=True)
    x, y = np.meshgrid(np.linspace(-2, 2, 200), np.linspace(-2, 2, 200))
    density = np.exp(-2 * (x**2 - 1) ** 2 - 2 * y**2)
    rows = ["observable,mean,standard_error,stationary"]
    for name, values in zip(observables, (x > 0, x**2, y**2, x * y), strict=True):
        mean, error = (series[-1] for series in solution.expectation(name))
        stationary = np.average(values, weights=density)
        print(f"{name:10} {mean:z7.4f} ± {error:.4f}   stationary {stationary:z7.4f}")
        rows.append(f"{name},{mean},{error},{stationary}")
    (options.out / "moments.csv").write_text("\n".join([*rows, ""]))

    figure = Figure(figsize=(11, 3.6), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    left.plot(first.times, first.values[0, :, 0], linewidth=0.5)
    left.set(xlabel="$t$", ylabel="$x$", title="One path")
    middle.hist2d(*solution.values[:, -1].T, bins=40, range=[(-2, 2)] * 2, cmap="Blues")
    middle.contour(x, y, density, levels=[0.05, 0.3, 0.7], colors="k", linewidths=0.7)
    middle.set(xlabel="$x$", ylabel="$y$", title="$X_{20}$, and contours of $e^{-V}$")
    right.plot(solution.times, solution.expectation("right well")[0])
    right.axhline(0.5, color="k", linestyle="--")
    right.set(xlabel="$t$", title="Share of the paths in the right well")
    figure.savefig(options.out / "double_well.png", dpi=110)
    print(f"The table and the figure are in {options.out}.")
