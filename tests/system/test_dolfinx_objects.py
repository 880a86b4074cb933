"""Meshes and Functions from DOLFINx and for it: submeshes, single precision, other ranks."""

import json

import dolfinx
import numpy as np
import pytest
from mpi4py import MPI
from support import mpi

import fespde as fs
from fespde.equations.dolfinx_data import are_one_function, function_digest


def square(dtype=np.float64):
    return dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4, dtype=dtype)


def plane(mesh, degree=1, dtype=np.float64):
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", degree)), dtype=dtype)
    function.interpolate(lambda x: x[0] + 2 * x[1])
    return function


def held_still(initial, mesh):
    equation = fs.SPDE(0, 0, initial, boundary="neumann")
    return fs.solve(equation, fs.FiniteElements(mesh), t_end=1, steps=1)


@pytest.mark.parametrize(
    ("dimension", "where", "integral"),
    [(2, lambda x: x[0] < 0.51, 0.625), (1, lambda x: x[1] < 0.01, 0.5)],
    ids=["cells", "facets"],
)
def test_a_submesh_is_a_domain_and_carries_initial_data(dimension, where, integral):
    mesh = square()
    entities = dolfinx.mesh.locate_entities(mesh, dimension, where)
    part = dolfinx.mesh.create_submesh(mesh, dimension, entities)[0]
    equation = fs.SPDE(0, 0, plane(part), boundary="neumann")
    solution = fs.solve(
        equation, fs.FiniteElements(part), t_end=1, steps=1, observables={"mass": "u"}
    )
    assert len(solution.cells) == len(entities)
    assert solution.observables["mass"][0] == pytest.approx([integral, integral])


@pytest.mark.parametrize("degree", [1, 2])
def test_single_precision_goes_in_and_out(degree):
    mesh = square(np.float32)
    given = plane(mesh, degree, np.float32)
    function = held_still(given, mesh).to_function(time=0, space=given.function_space)
    assert function.x.array.dtype == np.float32
    assert function.x.array == pytest.approx(given.x.array, abs=1e-5)


def test_a_complex_function_is_refused():
    mesh = square()
    with pytest.raises(fs.InputError, match="complex Function"):
        held_still(plane(mesh, dtype=np.complex128), mesh)


def test_functions_are_told_apart_by_more_than_round_off():
    function = plane(square())
    digest = function_digest(function)
    assert are_one_function(digest, digest.partition(" on ")[0]), "as in older results"
    for change, same in [(1e-15, True), (1e-10, False)]:
        function.x.array[7] += change
        assert function_digest(function) != digest
        assert are_one_function(digest, function_digest(function)) == same


RANK_LOCAL = """
from mpi4py import MPI
import fespde as fs

world = MPI.COMM_WORLD
if world.rank == 0:
    print(fs.load("result").to_function(time=0).x.array.max(), flush=True)
world.barrier()
space = fs.FiniteElements(fs.box([(0, 1)], 4), ranks_per_path=2)
solution = fs.solve(fs.SPDE("-u", 0, 1, boundary="neumann"), space, t_end=1, steps=1)
assert abs(solution.values[0, -1] - 0.5).max() < 1e-8
"""


@pytest.mark.slow
def test_one_rank_makes_a_function_alone_and_then_all_solve(tmp_path):
    held_still("3*x", fs.box([(0, 1)], 4)).save(tmp_path / "result")
    result = mpi.run("-c", RANK_LOCAL, ranks=2, cwd=tmp_path, timeout=120)
    assert float(result.stdout) == pytest.approx(3)


@pytest.mark.slow
def test_a_job_ends_though_only_one_rank_has_used_slepc(tmp_path):
    script = (
        "import sys; from mpi4py import MPI; import dolfinx, fespde as fs\n"
        "ends = {'left': 'dirichlet', 'right': 'neumann'}\n"
        "equation = fs.SPDE(0, 1, 0, fs.LaplacianNoise(1, 2), boundary=ends)\n"
        "fs.solve(equation, fs.FiniteElements(fs.box([(0, 1)], 4)), t_end=1, steps=1)\n"
        "assert MPI.COMM_WORLD.allreduce(int('slepc4py.SLEPc' in sys.modules)) == 1"
    )
    mpi.run("-c", script, ranks=2, timeout=120, FESPDE_CACHE=str(tmp_path))


CASES = """
import json, sys
from pathlib import Path
from mpi4py import MPI
import dolfinx, numpy as np
import fespde as fs

paths, fingerprints = int(sys.argv[1]), {}
coarse = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 5, 3)
coarse.topology.create_entities(1)
refined = dolfinx.mesh.refine(coarse)[0]
left = dolfinx.mesh.locate_entities(coarse, 2, lambda x: x[0] < 0.21)
function = dolfinx.fem.Function(dolfinx.fem.functionspace(coarse, ("Lagrange", 3)))
function.interpolate(lambda x: np.sin(7 * x[0]) * np.exp(x[1]))
cases = {
    "function": (function, coarse),
    "refined": ("sin(7*x)*exp(y)", refined),
    "submesh": ("sin(7*x)*exp(y)", dolfinx.mesh.create_submesh(coarse, 2, left)[0]),
}
for name, (initial, mesh) in cases.items():
    equation = fs.SPDE("-u**3", "u", initial, fs.LaplacianNoise(3, 2), boundary="neumann")
    space = fs.FiniteElements(mesh)
    fingerprints[name] = [equation.describe()["initial"], space.describe()["mesh"]]
    fs.solve(equation, space, t_end=0.1, steps=2, paths=paths, out=name)
    if name == "refined":
        fs.estimate(equation, space, t_end=0.1, steps=1, observable="u", tolerance=1, out="mean",
                    pilot_paths=16, max_levels=3)
    if MPI.COMM_WORLD.size == 1:
        fs.solve(equation, space, t_end=0.1, steps=2, paths=5, out=f"unbroken-{name}")
if fs.is_first_process():
    Path(f"{paths}.json").write_text(json.dumps(fingerprints))
"""


@pytest.fixture(scope="module")
def carried_on(tmp_path_factory):
    """Two paths on one rank, and then five on two ranks."""
    folder = tmp_path_factory.mktemp("carried-on")
    mpi.run("-c", CASES, 2, cwd=folder)
    mpi.run("-c", CASES, 5, cwd=folder, ranks=2)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("name", ["function", "refined", "submesh"])
def test_other_ranks_carry_a_result_on(carried_on, name):
    result, unbroken = fs.load(carried_on / name), fs.load(carried_on / f"unbroken-{name}")
    assert (result.paths, result.summary["ranks"]) == (5, 2)
    for array in ("points", "values", "mean", "variance"):
        assert getattr(result, array) == pytest.approx(getattr(unbroken, array), abs=1e-8)


@pytest.mark.slow
def test_those_ranks_did_number_and_round_otherwise(carried_on):
    one, two = (json.loads((carried_on / f"{paths}.json").read_text()) for paths in (2, 5))
    assert one["function"][0] != two["function"][0]
    assert one["refined"][1] != two["refined"][1]
    assert fs.load(carried_on / "mean").summary["ranks"] == 1


def test_another_mesh_is_still_another_case(tmp_path):
    mesh, equation = square(), fs.SPDE(0, 0, 1)
    fs.solve(equation, fs.FiniteElements(mesh), t_end=1, steps=1, out=tmp_path)
    mesh.geometry.x[12, 0] += 1e-9
    with pytest.raises(fs.InputError, match=r"another case:\s+space.mesh is"):
        fs.solve(equation, fs.FiniteElements(mesh), t_end=1, steps=1, out=tmp_path)
