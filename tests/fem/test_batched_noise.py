"""ΔW on a rectangle, summed axis by axis, is the projection that a direct solve gives."""

import numpy as np
import pytest
from scipy.sparse.linalg import splu

import fespde as fs
from fespde.fem.batched.increments import BlockIncrements, RectangleNoise
from fespde.fem.batched.layout import Layout
from fespde.runtime.ranks import Ranks

STRIP = {"left": "periodic", "right": "periodic", "bottom": "neumann", "top": "neumann"}
TURNED = {"left": "dirichlet", "right": "dirichlet", "bottom": "periodic", "top": "periodic"}


@pytest.mark.kernels
@pytest.mark.parametrize(
    ("boundary", "cells", "modes"),
    [
        ("dirichlet", (47, 50), 300),
        ("neumann", (44, 13), 600),  # more waves than nodes along y
        ("periodic", (12, 9), 100),
        (STRIP, (7, 45), 300),
        (TURNED, (20, 50), 300),
    ],
)
def test_it_is_the_projection(boundary, cells, modes):
    equation = fs.SPDE(0, 1, 0, fs.LaplacianNoise(modes, 0), boundary=boundary)
    space = fs.FiniteElements(fs.box([(-1, 1), (2, 3.5)], cells))
    problem = space.discretise(equation, Ranks()).problem
    [noise], layout = problem.noises, Layout(problem)
    assert RectangleNoise.if_cheaper(noise)
    increments = np.random.default_rng(0).normal(size=(modes, 3))
    loads = problem.mesh.fold(noise.loads.matrix() @ increments)
    expected = splu(problem.serial.mass.tocsc()).solve(loads)[layout.nodes]
    found = BlockIncrements([noise], layout).fields(increments, 1)[0, :, : len(expected), 0].T
    np.testing.assert_allclose(found, expected, 0, 2e-9 * abs(expected).max())
