"""demos/spectral_periodic.toml, on fewer modes."""

from pathlib import Path

import numpy as np

import fespde as fs
from fespde.cli import main

DEMO = Path(__file__).parents[2] / "demos/spectral_periodic.toml"


def test_the_noise_grows_as_in_the_linear_equation_and_the_phases_separate(tmp_path):
    small = ["--set", "space.modes=17", "--set", "parameters.eps=0.04"]
    assert main(["run", str(DEMO), *small, "--out", str(tmp_path), "--quiet"]) == 0
    solution = fs.load(tmp_path)
    mass, energy = (solution.expectation(name)[0] for name in ("mass", "energy"))

    waves = (2 * np.pi * np.arange(-8, 9)) ** 2
    growth = 1 / (1 + 0.1 * (0.04**2 * np.add.outer(waves, waves).ravel() - 1))
    variances = 0.005**2 * 0.1 * (growth[:, None] ** (2 * np.arange(1, 11))).sum(axis=1)
    error = np.sqrt(2 * np.sum(variances**2) / solution.paths)
    assert abs(mass[1] - variances.sum()) < 4 * error
    assert (np.diff(energy[4:]) < 0).all()
    assert mass[-1] > 0.6
