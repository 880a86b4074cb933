"""demos/l_shape_matern.toml."""

import numpy as np
from support.meshes import EXAMPLES

import fespde as fs
from fespde.cli import main


def test_the_phases_separate_and_the_notch_holds_zero(tmp_path):
    case = EXAMPLES.parent / "demos" / "l_shape_matern.toml"
    small = ["--set", "sampling.paths=4", "--set", "noise.modes=48", "--set", "time.steps=48"]
    assert main(["run", str(case), "--out", str(tmp_path / "out"), *small]) == 0
    solution = fs.load(tmp_path / "out")
    x, y = solution.points.T
    final = solution.values[:, -1]
    assert not final[:, (x >= 0) & (y <= 0)].any()
    assert (np.abs(np.median(np.abs(final[:, x == -1]), axis=1) - 1) < 0.15).all()
    assert final.min() < -0.9 < 0.9 < final.max()
    # u = 0 has a quarter of the area as its energy, and pure phases have none.
    energy = solution.observables["energy"]
    assert np.allclose(energy[:, 0], 3 / 4)
    assert (energy[:, -1] < 3 / 8).all()
