"""One box under each of the methods for fields."""

import pytest

import fespde as fs

ENGINES = ("batched", "assembled")
METHODS = (*ENGINES, "spectral")
each_engine = pytest.mark.parametrize("method", ENGINES)
each_method = pytest.mark.parametrize("method", METHODS)


def space(method, cells, dimension=1, length=1, modes=8, **options):
    bounds = [(0, length)] * dimension
    if method == "spectral":
        return fs.Spectral(bounds, modes)
    return fs.FiniteElements(fs.box(bounds, cells), method, **options)


def insulated(drift, initial, diffusivity=1):
    """Without noise, and with no flux through the boundary."""
    return fs.SPDE(drift, 0, initial, diffusivity=diffusivity, boundary="neumann")


def final_integral(equation, on, t_end, steps, of="u", **options):
    solution = fs.solve(equation, on, t_end=t_end, steps=steps, observables={"f": of}, **options)
    return solution.observables["f"][0, -1]
