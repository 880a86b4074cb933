"""du = u_xx dt on (0, 1), with u = 1 at x = 0 and the flux u_x dt = −u⁴ dt + σ dW at x = 1.

A rod that radiates from its free end into surroundings that fluctuate, as a `WeakForm`:

    (du, v) = −(u_x, v_x) dt − u⁴ v|ₓ₌₁ dt + σ v dW|ₓ₌₁.

Without noise it settles on a straight line, whose end value e solves e⁴ + e = 1.

    python radiating_rod.py [PATHS]
"""

import sys

import ufl
from scipy.optimize import brentq
from ufl.core.expr import Expr

import fespde as fs


def drift(u: Expr, v: Expr, dx: ufl.Measure, ds: ufl.Measure) -> ufl.Form:
    return -ufl.dot(ufl.grad(u), ufl.grad(v)) * dx - u**4 * v * ds("right")


def diffusion(v: Expr, dW: Expr, ds: ufl.Measure, sigma: float) -> ufl.Form:
    return sigma * dW * v * ds("right")


def main(paths: int = 1024) -> None:
    equation = fs.WeakForm(
        drift,
        diffusion,
        initial=1,
        noise=fs.SeriesNoise([1], ["1"]),  # one Brownian motion
        boundary={"left": fs.Dirichlet(1), "rest": "neumann"},
        parameters={"sigma": 0.02},
    )
    space = fs.FiniteElements(fs.box([(0, 1)], 32))
    solution = fs.solve(equation, space, t_end=2, steps=128, frames=32, paths=paths, seed=1)
    end = solution.points[:, 0].argmax()
    mean, error = solution.mean[-1, end], solution.standard_error[-1, end]
    print(f"E u(1) at t = 2: {mean:.4f} ± {error:.4f}")
    print(f"at rest without noise: {brentq(lambda e: e**4 + e - 1, 0, 1):.4f}")
    solution.plot(file="radiating_rod.png")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
