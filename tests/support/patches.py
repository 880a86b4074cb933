"""Cases that need no whole mesh. As a script, each rank writes what it saw of them.

The thresholds of a large mesh are lowered, so that these small ones take its ways.
"""

import pickle
import sys
import warnings
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
from support import jobs
from support.splitting import allen_cahn, elements_with, run, shaken, unit_box

import fespde as fs
from fespde.fem.dolfinx_import import require_dolfinx
from fespde.runtime.ranks import Ranks

OBSERVABLES = {
    "mass": "u**2",
    "probe": fs.Probe("u", (0.31, 0.77)),
    "top": fs.Maximum("u"),
    "low": fs.TimeAverage(fs.Minimum("u_x")),
}
AS_IF_LARGE = elements_with(
    xdmf_nodes=0, pointwise_nodes=0, multigrid_nodes=0, coarsest_nodes=8, lattice_matrix_entries=500
)


def small_arrays_mapped():
    return patch.multiple("fespde.runtime.mapped", _SMALLEST_BYTES=1, SLAB_ENTRIES=64)


def space(team, cells=(9, 7), mesh=None):
    mesh = mesh or unit_box(len(cells), cells)
    if team == 1:
        return fs.FiniteElements(mesh, "batched", ranks_per_path=1)
    return AS_IF_LARGE(mesh, "assembled", ranks_per_path=team)


def observed(team):
    boundary = {"left": fs.Dirichlet("y + 10*t"), "rest": "neumann"}
    equation = allen_cahn("x*y + normal(0)", noise=fs.SeriesNoise([1], ["x*y"]), boundary=boundary)
    observables = OBSERVABLES | {"flux": fs.BoundaryIntegral("u_y**2")}
    return run(equation, space(team), paths=3, keep_paths=2, frames=2, observables=observables)


def torus(team):
    equation = allen_cahn("sin(2*pi*x) + cos(2*pi*y)", boundary="periodic")
    return run(equation, space(team, (21, 18)), t_end=0.039, steps=1, observables=OBSERVABLES)


def stiff_cube(team):
    return run(allen_cahn(), space(team, (9, 8, 7)), t_end=0.039, steps=1)


def white_noise(team):
    equation = fs.SPDE("-u", 1, 0, fs.WhiteNoise())
    return run(equation, space(team), paths=2)


def narrow_data(team):
    equation = allen_cahn("exp(-((x - 0.43)**2 + (y - 0.52)**2)/0.0004)")
    return run(equation, space(team))


def carried_on(team):
    """Across a multistep scheme's history."""
    equation, own = allen_cahn(boundary="periodic", initial="cos(2*pi*x)"), space(team)
    first = run(equation, own, scheme="bdf2", paths=2)
    return run(equation, own, scheme="bdf2", start=first, t_end=0.04)


def from_xdmf(team):
    boundary = {"4": "dirichlet", "rest": "neumann"}
    equation = allen_cahn(noise=fs.SeriesNoise([1], ["x*y"]), boundary=boundary)
    observables = OBSERVABLES | {"flux": fs.BoundaryIntegral("u_y**2"), "tags": "material"}
    return run(equation, space(team, mesh="mesh.xdmf"), observables=observables)


def stopped(team):
    """After one path and a half."""
    job = partial(run, allen_cahn(), space(team), paths=4, frames=2, steps=4)
    if team == 1:
        return job()
    for folder in ("stopped", "carried"):
        jobs.stop_after(6, job, out=folder)
    job(out="carried")
    return job(out="carried")  # which finds that result


CASES = (observed, torus, stiff_cube, white_noise, narrow_data, carried_on, from_xdmf, stopped)


def write_xdmf(folder):
    """As DOLFINx does, with two materials and a tagged side; and with an unused point."""
    require_dolfinx()
    import basix.ufl
    import dolfinx
    import meshio
    from mpi4py import MPI

    given = shaken(unit_box(2, (8, 6)))
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, given.cells, element, given.points)
    mesh.topology.create_connectivity(1, 2)
    left = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] < 1e-9)
    cells = np.arange(len(given.cells), dtype=np.int32)
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, folder / "mesh.xdmf", "w") as file:
        file.write_mesh(mesh)
        for dimension, entities, values in ((1, left, 4), (2, cells, 1 + cells % 2)):
            tags = dolfinx.mesh.meshtags(mesh, dimension, entities, values)
            tags.name = f"tags{dimension}"
            file.write_meshtags(tags, mesh.geometry)
    unused = np.vstack([[[5, 5]], given.points])
    meshio.write(folder / "untidy.xdmf", meshio.Mesh(unused, [("triangle", given.cells + 1)]))


def outcome(solution):
    mesh = np.append(solution.points, solution.cells)
    return np.append(jobs.numbers(solution), mesh), solution.summary


def refuse(*_):
    raise AssertionError("a rank has asked for the whole mesh")


def unless_mapped(space):
    mesh = space.domain
    return refuse() if space.box or not mesh.is_mapped else mesh


if __name__ == "__main__":
    ranks, seen = Ranks.of(), {}
    warnings.simplefilter("error", fs.FespdeWarning)
    with (
        small_arrays_mapped(),
        patch.object(fs.FiniteElements, "triangulation", property(unless_mapped)),
        patch("fespde.mesh.large_xdmf.read_mesh", refuse),
        patch("fespde.runtime.shares.SplitShare.gathered", refuse),
        patch("socket.gethostname", lambda: f"host {ranks.rank // 2}"),  # each has its own files
    ):
        for case in CASES:
            solution = case(int(sys.argv[1]))
            # Only the last rank asks, and what it writes to its arrays is its own.
            if ranks.rank == ranks.size - 1:
                seen[case.__name__] = outcome(solution)
                solution.values[:] = 0
            ranks.wait()
            assert ranks.rank == ranks.size - 1 or solution.values.any()
    with small_arrays_mapped():
        (untidy := AS_IF_LARGE("untidy.xdmf")).read_mesh(ranks)
        seen["untidy"] = untidy.describe()
        # Ranks that each have a path read mapped checkpoints too, and write to what they read.
        alone = AS_IF_LARGE(unit_box(2, (9, 7)), "batched", ranks_per_path=1)
        job = partial(run, allen_cahn(), alone, paths=4, frames=2, steps=4)
        jobs.stop_after(1, job, out="alone")
        job(out="alone")
    if ranks.rank == ranks.size - 1:
        Path("seen.pickle").write_bytes(pickle.dumps(seen))
