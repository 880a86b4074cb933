"""A noisy droplet that shrinks in the unit cube, with no flux through the walls:

    du = (Δu + (u − u³)/ε²) dt + a max(1 − u², 0) dW

The noise acts in the interface alone, and pushes it along its normal by √2 ε a dW. As ε → 0 the
interface moves by mean curvature, under which a sphere's radius obeys R² = R₀² − 4t.

All ranks share the mesh of the one path: `mpirun -n 2 python demos/droplet_3d.py`.
Started again, it carries on.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

import fespde as fs

FIRST_RADIUS, T_END = 0.35, 0.016


def droplet(cells: int, steps: int, strength: float, **options: Any) -> fs.Solution:
    """The interface is as thin as the mesh can resolve: ε = 1.25 h."""
    equation = fs.SPDE(
        drift="(u - u**3) / eps**2",
        diffusion="a * max(1 - u**2, 0)",
        initial="tanh((R - sqrt((x - 0.5)**2 + (y - 0.5)**2 + (z - 0.5)**2)) / (sqrt(2) * eps))",
        noise=fs.LaplacianNoise(modes=216, decay=1.6),
        boundary="neumann",
        parameters={"eps": 1.25 / cells, "a": strength, "R": FIRST_RADIUS},
    )
    space = fs.FiniteElements(fs.box([(0, 1)] * 3, cells), ranks_per_path=MPI.COMM_WORLD.size)
    volume = {"volume": "(1 + sign(u)) / 2"}
    return fs.solve(
        equation, space, t_end=T_END, steps=steps, seed=1, frames=8, observables=volume, **options
    )


def radii(solution: fs.Solution) -> np.ndarray:
    """Of the ball with the droplet's volume, at each saved time."""
    return np.cbrt(3 * solution.observables["volume"][0] / (4 * np.pi))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("results", "droplet_3d"), metavar="DIR")
    parser.add_argument("--small", action="store_true", help="a coarse mesh and few steps")
    parser.add_argument("--cells", type=int, default=48, help="along each axis")
    options = parser.parse_args()
    cells = 16 if options.small else options.cells
    steps = 8 * max(1, round(cells**2 / 256))  # τ/ε² ≈ 1/3

    solution = droplet(cells, steps, strength=1.0, out=options.out)
    solution.plot("sample", file=options.out / "droplet.png")
    solution.export(options.out / "droplet.vtkhdf")
    if fs.is_first_process():
        print("    t   radius   by mean curvature")
        for time, radius in zip(solution.times, radii(solution), strict=True):
            print(f"{time:.3f}   {radius:.4f}   {np.sqrt(FIRST_RADIUS**2 - 4 * time):.4f}")
        print(f"The picture and the fields for ParaView are in {options.out}")


if __name__ == "__main__":
    main()
