"""demos/expected_mass.toml, against plain sampling with the other method."""

from pathlib import Path

import numpy as np
import pytest

import fespde as fs
from fespde.cli import main

DEMO = Path(__file__).parents[2] / "demos/expected_mass.toml"


@pytest.mark.slow
def test_the_expected_mass(tmp_path):
    loose = ["--set", "estimate.tolerance=0.01"]
    assert main(["estimate", str(DEMO), *loose, "--out", str(tmp_path), "--quiet"]) == 0
    result = fs.load(tmp_path)
    noise = fs.LaplacianNoise(modes=16, decay=2.1)
    equation = fs.SPDE("4*(u - u**3)", "u", "sin(pi*x)*sin(pi*y)", noise, diffusivity=0.1)
    case = {"t_end": 0.25, "steps": 64, "paths": 500, "observables": {"mass": "u**2"}}
    mean, error = fs.solve(equation, fs.Spectral([(0, 1)] * 2, 8), **case).expectation("mass")
    assert result.converged
    assert abs(result.estimate - mean[-1]) < 4 * np.hypot(0.01, error[-1])
