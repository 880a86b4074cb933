"""demos/droplet_3d.py against motion by mean curvature, R² = R₀² − 4t."""

import runpy

import numpy as np
import pytest
from support import mpi
from support.meshes import EXAMPLES

import fespde as fs

pytestmark = pytest.mark.slow

SCRIPT = EXAMPLES.parent / "demos" / "droplet_3d.py"
DEMO = runpy.run_path(str(SCRIPT))


def law(times):
    return np.sqrt(0.35**2 - 4 * times)


def test_without_noise_a_thinner_interface_comes_closer_to_the_law():
    solutions = [DEMO["droplet"](cells, steps, strength=0) for cells, steps in ((16, 8), (24, 16))]
    coarse, fine = (abs(DEMO["radii"](each) - law(each.times)).max() for each in solutions)
    # The radius falls by 0.108. With a circle's curvature it would fall by 0.049.
    assert fine < 0.015
    assert fine < 0.8 * coarse


def test_on_two_ranks_the_noisy_droplet_shrinks_as_in_serial(tmp_path):
    mpi.run(SCRIPT, "--small", "--out", tmp_path / "out", ranks=2)
    solution = fs.load(tmp_path / "out")
    assert solution.summary["solver"]["ranks_per_path"] == 2
    assert (tmp_path / "out" / "droplet.png").stat().st_size > 10_000
    serial, quiet = (DEMO["droplet"](16, 8, strength) for strength in (1, 0))
    np.testing.assert_allclose(solution.values, serial.values, atol=1e-6)

    # The noise moves the radius by √2 ε times the mean of W over the sphere. That mean is mostly
    # the constant mode, of variance t; the cosines add less than as much again.
    deviation = np.sqrt(2) * (1.25 / 16) * np.sqrt(2 * solution.times[-1])
    shift = abs(DEMO["radii"](solution) - DEMO["radii"](quiet)).max()
    assert 0.05 * deviation < shift < 4 * deviation
    assert DEMO["radii"](solution)[-1] < 0.3
