"""The FFT on vector lanes, held to sums of the eigenfunctions in closed form."""

import numpy as np
import pytest

from fespde.mesh.box import Kind
from fespde.noise.covariance import Axis
from fespde.spectral.transforms import Waves, fourier_maps

pytestmark = pytest.mark.kernels


@pytest.mark.parametrize("kind", ["dirichlet", "neumann", "periodic"])
@pytest.mark.parametrize(
    ("modes", "cells"), [(1, 1), (2, 2), (27, 45), (31, 64), (50, 30), (40, 150), (333, 2400)]
)
@pytest.mark.parametrize(("before", "after"), [(1, 1), (11, 1), (3, 37)])
def test_values_and_their_transpose(kind, modes, cells, before, after):
    axis, generator = Axis(0.0, 1.7, Kind(kind)), np.random.default_rng(1)
    table = axis.evaluate(np.arange(modes), 1.7 * (np.arange(cells) + 0.5) / cells)
    weights = generator.uniform(size=cells)
    expand, project = fourier_maps(Waves(axis, modes), weights, cells)
    series, values = (generator.normal(size=(before, n, after)) for n in (modes, cells))
    np.testing.assert_allclose(expand(series, 1), table @ series, atol=1e-10)
    np.testing.assert_allclose(project(values, 1), weights * table.T @ values, atol=1e-10)


def test_a_path_that_blows_up_leaves_its_neighbours_alone():
    expand, project = fourier_maps(Waves(Axis(0.0, 1.0, Kind.DIRICHLET), 31), np.ones(64), 64)
    series = np.random.default_rng(1).normal(size=(9, 31))
    expected = project(expand(series, 1), 1)
    series[[1, 4]] *= [[np.nan], [1e200]]
    sound = [0, 2, 3, 5, 6, 7, 8]
    np.testing.assert_array_equal(project(expand(series, 1), 1)[sound], expected[sound])
