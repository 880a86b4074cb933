"""Systems and a weak form that several tests share. As a program: solve them on these ranks."""

import sys
import warnings
from pathlib import Path

import numpy as np
import ufl

import fespde as fs
from fespde.runtime.ranks import Ranks

CASE = Path(__file__).parents[1] / "results/cases/system.toml"
NOISE = fs.LaplacianNoise(4, 2)
RUN = {"t_end": 0.04, "steps": 4, "paths": 4, "seed": 2}


def drift(u, v, dx, ds):
    return -ufl.dot(ufl.grad(u), ufl.grad(v)) * dx + (1 - u**3) * v * ds("right") - u * v * ds


def diffusion(u, v, dW, dx, ds):
    return dW * v / 10 * dx + u / 10 * dW * v * ds("left")


EQUATIONS = {
    "auxiliary": fs.System(
        {"c": "laplace(mu)"},
        {"c": "0.5 + 0.2*cos(pi*x)"},
        auxiliary={"mu": "c**3 - c - 0.05*laplace(c)"},
        diffusion={"c": 0.1},
        noise=NOISE,
        boundary="neumann",
    ),
    "narrow source": fs.System(
        {"p": "laplace(p) - s**3", "s": "laplace(s) + p + 100*exp(-((x - 0.43)/0.01)**2)"},
        {"p": fs.Nodal("1 + x"), "s": "x"},
        diffusion={"p": "p/4", "s": 0.2},
        noise=NOISE,
        boundary={"p": "neumann", "s": {"left": fs.Dirichlet("t"), "rest": "neumann"}},
    ),
    "weak form": fs.WeakForm(drift, diffusion, "cos(pi*x)/2", NOISE, "neumann"),
}
SETTINGS = [
    ("auxiliary", "consistent"),
    ("narrow source", "consistent"),
    ("narrow source", "lumped"),
    ("weak form", "consistent"),
]


def on_a_square(name, mass, ranks_per_path=1):
    """The values and an observable, in one row."""
    equation = EQUATIONS[name]
    space = fs.FiniteElements(fs.box([(0, 1)] * 2, 6), mass=mass, ranks_per_path=ranks_per_path)
    observables = {"slope": f"{equation.symbols[-1]}_x**2"}
    with warnings.catch_warnings(record=True, action="always") as caught:
        solution = fs.solve(equation, space, t_end=0.02, steps=2, paths=2, observables=observables)
    if Ranks.of().rank == 0:  # a lumped mass takes the source at the nodes, which miss it
        assert ["too narrow" in str(each.message) for each in caught] == [True] * (mass == "lumped")
    return np.append(solution.values, solution.observables["slope"])


if __name__ == "__main__":
    file, *teams = sys.argv[1:]
    found = {f"{each} {n}": on_a_square(*each, int(n)) for each in SETTINGS for n in teams}
    if Ranks.of().rank == 0:
        np.savez(file, **found)
