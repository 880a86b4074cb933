"""Programs against the interface of format version 1. Run as a script, it stores their paths."""

from pathlib import Path

import numpy as np

import fespde as fs

FILE = Path(__file__).with_name("version-1") / "paths.npz"
NOISE = fs.LaplacianNoise(6, 2.6)
ALLEN_CAHN = fs.SPDE("9*(u - u**3)", "u", "sin(pi*x)", NOISE, 0.1)
GENERAL = fs.SPDE(
    "sin(u + x) - u**3 + t",
    "cos(u)*(1 + x)",
    lambda x, rng: rng.normal() * np.cos(x),
    fs.KernelNoise("matern", 4, length=0.5),
    "1 + x**2",
    {"left": fs.Dirichlet("1 + t"), "rest": "neumann"},
)
SYSTEM = fs.SODE(
    ["y", "x - x**3 - y"], [[0, "x/4"], [1, "y/2"]], ["normal(0)", 1], variables=["x", "y"]
)


def elements(dimension, cells, **options):
    return fs.FiniteElements(fs.box([(0, 1)] * dimension, cells), **options)


PROGRAMS = {
    "interval": (ALLEN_CAHN, elements(1, 12), "backward_euler"),
    "square": (ALLEN_CAHN, elements(2, 4), "backward_euler"),
    "cube": (ALLEN_CAHN, elements(3, 3), "backward_euler"),
    "quadrature": (ALLEN_CAHN, elements(2, 4, noise_at="quadrature"), "backward_euler"),
    "general": (GENERAL, elements(2, 4), "backward_euler"),
    "assembled": (GENERAL, elements(2, 4, engine="assembled"), "backward_euler"),
    "linear": (GENERAL, elements(1, 8), "linearly_implicit_euler"),
    "tamed": (GENERAL, elements(1, 8), "tamed_linearly_implicit_euler"),
    "sines": (ALLEN_CAHN, fs.Spectral([(0, 1)] * 2, 3), "backward_euler"),
    "tamed sines": (ALLEN_CAHN, fs.Spectral([(0, 1)], 6), "tamed_linearly_implicit_euler"),
    "sode": (SYSTEM, None, "backward_euler"),
    "explicit sode": (SYSTEM, None, "explicit_euler"),
    "tamed sode": (SYSTEM, None, "tamed_euler"),
}


def final(name):
    equation, space, scheme = PROGRAMS[name]
    return fs.solve(equation, space, t_end=0.2, steps=6, paths=2, seed=5, scheme=scheme).values[
        :, -1
    ]


if __name__ == "__main__":
    np.savez_compressed(FILE, **{name: final(name) for name in PROGRAMS})
