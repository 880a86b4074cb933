"""The stochastic Ginzburg–Landau equation dX = (aX − X³) dt + sX dW, against its closed form

    X_t = X₀ e^(ct + sW_t) / √(1 + 2X₀² ∫₀ᵗ e^(2cr + 2sW_r) dr),   c = a − s²/2.

Every step count sees the same Brownian paths, and is compared between its steps as well.

    python demos/ginzburg_landau.py [--small] [--out DIR]
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import cumulative_trapezoid

import fespde as fs

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--small", action="store_true", help="fewer paths and steps")
parser.add_argument("--out", type=Path, default=Path("results/ginzburg_landau"))
options = parser.parse_args()

a, s, start = 1.0, 1.0, 1.0
equation = fs.SODE("a*x - x**3", "s*x", start, parameters={"a": a, "s": s})
paths, fine, levels = (
    (200, 512, [16, 64, 256]) if options.small else (1000, 4096, [16, 64, 256, 1024])
)
run = {"t_end": 1, "paths": paths, "seed": 1}

# dX = dW gives the seed's Brownian paths themselves.
motion = fs.solve(fs.SODE(0, 1, 0), steps=fine, frames=fine, **run)
t = motion.times
growth = start * np.exp((a - s**2 / 2) * t + s * motion.values[..., 0])
exact = growth / np.sqrt(1 + 2 * cumulative_trapezoid(growth**2, t, initial=0))

shown, errors = {}, []
for steps in levels:
    values = fs.solve(equation, steps=steps, times=t, **run).values[..., 0]
    shown[steps] = values[0]
    errors.append(np.mean(np.abs(values - exact).max(axis=1) ** 2) ** 0.5)

if fs.is_first_process():
    options.out.mkdir(parents=True, exist_ok=True)
    table = np.column_stack([levels, errors])
    np.savetxt(options.out / "errors.csv", table, "%g", ",", header="steps,error", comments="")
    order = -np.polyfit(np.log(levels), np.log(errors), 1)[0]
    print(f"(E sup |X − Y|²)^½ falls from {errors[0]:.3g} to {errors[-1]:.3g}: order {order:.2f}.")

    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    stride = fine // levels[0]
    left.plot(t, exact[0], "k", linewidth=0.7, label="closed form")
    left.plot(t, shown[levels[0]], "C1", linewidth=0.7, label=f"{levels[0]} steps, interpolated")
    left.plot(t[::stride], shown[levels[0]][::stride], "C1o", markersize=4)
    left.set(xlabel="$t$", ylabel="$X_t$", title="One path")
    left.legend()
    tau = 1 / np.array(levels)
    right.loglog(tau, errors, "o-", label="backward Euler")
    right.loglog(tau, 0.8 * errors[-1] * np.sqrt(tau / tau[-1]), "k--", label="order ½")
    right.set(xlabel=r"$\tau$", title=r"$(\mathrm{E}\,\sup_t |X_t - Y_t|^2)^{1/2}$")
    right.set_xticks(tau, [f"1/{steps}" for steps in levels])
    right.set_xticks([], minor=True)
    right.legend()
    figure.savefig(options.out / "ginzburg_landau.png", dpi=110)
    print(f"The table and the figure are in {options.out}.")
