"""A finished run frees its arrays at once, and does not wait for the garbage collector."""

import gc

import pytest

import fespde as fs
from fespde.mesh.triangulation import Triangulation
from fespde.stepping.engine import Engine

SQUARE = [(0, 1), (0, 1)]
CUBIC = fs.SPDE("u - u**3", "u", "x*(1 - x)*y*(1 - y)", fs.LaplacianNoise(4, 2))
PROBLEMS = {
    "batched": lambda: (CUBIC, fs.FiniteElements(fs.box(SQUARE, 4), "batched")),
    "assembled": lambda: (CUBIC, fs.FiniteElements(fs.box(SQUARE, 4), "assembled")),
    "spectral": lambda: (CUBIC, fs.Spectral(SQUARE, 7)),
    "sode": lambda: (fs.SODE("x - x**3", "x", 1),),
}


def left_in_cycles(action):
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        action()
        gc.collect()
        return gc.garbage[:]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()


@pytest.mark.parametrize("scheme", ["backward_euler", "milstein"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_run_leaves_no_mesh_discretisation_or_engine_in_a_cycle(name, scheme):
    left = left_in_cycles(lambda: fs.solve(*PROBLEMS[name](), t_end=0.1, steps=2, scheme=scheme))
    large = [
        type(each).__name__
        for each in left
        if issubclass(type(each), Triangulation | Engine) or hasattr(type(each), "from_nodal")
    ]
    assert large == []
