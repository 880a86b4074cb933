"""Small studies of every method, to run under mpirun: `python -m support.studies DIR`."""

import pickle
import sys
from functools import cache
from pathlib import Path

import fespde as fs
from fespde.runtime.ranks import Ranks


@cache
def small_studies(out=None):
    ranks, mesh = Ranks.of().size, fs.box([(0, 1)], cells=4)
    field = fs.SPDE("u - u**3", "u", "sin(pi*x)", noise=fs.LaplacianNoise(4, 2), diffusivity=0.1)
    case = {"t_end": 1, "steps": 4, "levels": [4, 8], "seed": 3, "observables": {"mass": "u**2"}}
    case["solver"] = fs.Newton(tolerance=1e-12)
    meshes = (fs.FiniteElements(mesh), fs.FiniteElements(mesh, ranks_per_path=ranks))
    return [
        fs.convergence(fs.SODE("x - x**3", "x", 1), t_end=1, levels=[4, 6], paths=5, out=out),
        fs.convergence(field, fs.Spectral([(0, 1)], 4), **case, refine="both", paths=1),
        *(fs.convergence(field, space, **case, refine="space", paths=3) for space in meshes),
    ]


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    studies = small_studies(folder / "out")
    (folder / f"{Ranks.of().rank}.pickle").write_bytes(pickle.dumps(studies))
