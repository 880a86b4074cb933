"""Facet and cell tags, against the closed form of a wall of two materials."""

import dolfinx
import gmsh
import numpy as np
import pytest
import ufl
from dolfinx.io.gmsh import model_to_mesh
from mpi4py import MPI
from support import mpi

import fespde as fs

STEADY = {"t_end": 1e6, "steps": 2}
ENDS = {"1": fs.Dirichlet(0), "2": fs.Dirichlet(1), "rest": "neumann"}
NU = "where(material == 2, 4, 1)"
WALL = fs.SPDE(0, 0, 0, diffusivity=NU, boundary=ENDS)


def closed_form(x):
    """Conductivities 1 and 4, which meet at ½, carry the flux 1.6."""
    return np.minimum(1.6 * x, 0.6 + 0.4 * x)


def wall(comm=MPI.COMM_SELF, dimension=2, joint=0.5, **options):
    make = getattr(dolfinx.mesh, "create_unit_" + ["interval", "square", "cube"][dimension - 1])
    mesh = make(comm, *[4] * dimension)
    tags = {}
    for key, own in (("facet_tags", dimension - 1), ("cell_tags", dimension)):
        mesh.topology.create_connectivity(own, dimension)
        numbers = mesh.topology.index_map(own)
        every = np.arange(numbers.size_local + numbers.num_ghosts, dtype=np.int32)
        x = dolfinx.mesh.compute_midpoints(mesh, own, every)[:, 0]
        kept = (own == dimension) | (np.abs(x - 0.5) > 0.499)
        values = np.where(x[kept] > joint, 2, 1).astype(np.int32)
        tags[key] = dolfinx.mesh.meshtags(mesh, own, every[kept], values)
    return fs.FiniteElements(mesh, **tags, **options)


def error(solution, exact=closed_form):
    return np.abs(solution.mean[-1] - exact(solution.points[:, 0])).max()


@pytest.fixture(scope="module")
def drawn(tmp_path_factory):
    """The wall from Gmsh, as MeshData and as a file."""
    file = tmp_path_factory.mktemp("wall") / "wall.msh"
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    occ.fragment(*([(2, occ.addRectangle(x, 0, 0, 0.5, 1))] for x in (0, 0.5)))
    occ.synchronize()
    for tag, (side, material) in enumerate([("cold", "brick"), ("hot", "steel")], 1):
        edges = gmsh.model.getEntitiesInBoundingBox(tag - 1.1, -1, -1, tag - 0.9, 2, 1, 1)
        gmsh.model.addPhysicalGroup(1, [edges[0][1]], tag, side)
        gmsh.model.addPhysicalGroup(2, [tag], tag, material)
    gmsh.model.mesh.generate(2)
    gmsh.write(str(file))
    data = model_to_mesh(gmsh.model, MPI.COMM_SELF, 0, gdim=2)
    gmsh.finalize()
    return data, file


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_wall_has_its_closed_form(dimension):
    steel = {"steel": lambda u, material: u * (material == 2)}
    solution = fs.solve(WALL, wall(dimension=dimension), **STEADY, observables=steel)
    assert error(solution) < 1e-8
    assert solution.observables["steel"][0, -1] == pytest.approx(0.45)


@pytest.mark.parametrize("engine", ["batched", "assembled"])
def test_a_form_takes_physical_names(drawn, engine):
    def drift(u, v, dx, material):
        flux = -(1 + u) * ufl.dot(ufl.grad(u), ufl.grad(v))
        return flux * dx(1) + 2 * material * flux * dx("steel")

    equation = fs.WeakForm(
        drift, None, "x", None, {"cold": ENDS["1"], "hot": ENDS["2"], "rest": "neumann"}
    )
    for mesh in drawn:
        space = fs.FiniteElements(mesh, engine).with_resolution(2)
        # Kirchhoff's u + u²/2 solves the linear problem.
        assert (
            error(
                fs.solve(equation, space, **STEADY), lambda x: np.sqrt(1 + 3 * closed_form(x)) - 1
            )
            < 2e-3
        )


@pytest.mark.parametrize("engine", ["batched", "assembled"])
def test_sources_and_noise_act_in_their_material(engine):
    noise = fs.SeriesNoise(1, 1)
    equation = fs.SPDE("material", "where(material == 2, 4, 0)", 0, noise, 0, "neumann")
    plain = fs.SPDE(1.5, 2, 0, noise, 0, "neumann")
    run = {"t_end": 1, "steps": 2, "paths": 3, "seed": 1, "observables": {"mass": "u"}}
    ours, theirs = (fs.solve(e, wall(engine=engine), **run).observables for e in (equation, plain))
    assert ours["mass"] == pytest.approx(theirs["mass"])


def test_a_study_refines_the_tags():
    heated = fs.SPDE(1, 0, "x", diffusivity=NU, boundary=ENDS)
    plan = {"refine": "space", "levels": [1, 2, 4], "reference": 16, "paths": 1}
    study = fs.convergence(heated, wall(), **STEADY, **plan)
    assert study.order(2).estimate == pytest.approx(2, abs=0.1)


@pytest.mark.slow
def test_a_case_file_has_the_materials_of_its_mesh(drawn, tmp_path):
    (tmp_path / "wall.toml").write_text(
        f'[equation]\ndrift = 0\ninitial = 0\ndiffusivity = "{NU}"\n'
        'boundary = { cold = "dirichlet", hot = { dirichlet = 1 }, rest = "neumann" }\n'
        f'[space]\nmesh = "{drawn[1]}"\n[time]\nend = 1e6\nsteps = 2\n'
    )
    mpi.run("-m", "fespde", "run", "wall.toml", "--out", "wall", cwd=tmp_path)
    assert error(fs.load(tmp_path / "wall")) < 1e-8


def test_a_name_of_the_user_keeps_its_meaning():
    parameter = fs.SPDE("material", 0, 0, parameters={"material": 3})
    assert parameter.b == fs.SPDE(lambda material=3: material, 0, 0).b == 3
    system = fs.System({"material": "-material"}, initial={"material": 1})
    assert "material()" not in str(system.describe())


def test_tags_belong_to_a_case_only_if_it_uses_them(tmp_path):
    fs.solve(WALL, wall(), **STEADY, out=tmp_path / "used")
    with pytest.raises(fs.InputError, match="materials"):
        fs.solve(WALL, wall(joint=0.25), **STEADY, out=tmp_path / "used")
    assert wall().describe() == wall(joint=0.25).describe()


def test_bad_uses_are_refused(drawn):
    data, file = drawn
    box, insulated = fs.FiniteElements(fs.box([(0, 1)], 4)), fs.SPDE(0, 0, 0, diffusivity=NU)
    sines, plain = fs.Spectral([(0, 1)], 4), fs.SPDE(0, 0, 0)
    misspelt = fs.WeakForm(lambda v, dx: v * dx("steal"), None, 0)
    negative = fs.SPDE(0, 0, 0, diffusivity="1.5 - material")
    drawn_negative = fs.SPDE(
        0, 0, 0, diffusivity="where(material == 2, k, 1)", parameters={"k": "-uniform(0)"}
    )
    for message, attempt in {
        "no cell tags": lambda: fs.solve(insulated, box, **STEADY),
        "has no cell tags": lambda: fs.solve(plain, box, **STEADY, observables={"m": "material"}),
        "no cells to tag": lambda: fs.solve(insulated, sines, **STEADY),
        "but Spectral": lambda: fs.solve(plain, sines, **STEADY, observables={"m": "material"}),
        "Did you mean 'steel'": lambda: fs.solve(misspelt, fs.FiniteElements(data), **STEADY),
        "on path 0, where k = -": lambda: fs.solve(drawn_negative, wall(), **STEADY),
        "nowhere negative": lambda: fs.solve(negative, wall(), **STEADY),
        "only in a drift": lambda: fs.SPDE(0, 0, "material"),
        "may jump": lambda: fs.SPDE("material*laplace(u)", 0, 0),
        "of dimension 1": lambda: fs.FiniteElements(data.mesh, facet_tags=data.cell_tags),
        "another mesh": lambda: fs.FiniteElements(wall().mesh, cell_tags=data.cell_tags),
        "goes with a DOLFINx mesh": lambda: fs.FiniteElements(file, cell_tags=data.cell_tags),
    }.items():
        with pytest.raises(fs.InputError, match=message):
            attempt()


@pytest.mark.slow
def test_a_distributed_mesh_is_split_and_its_folder_is_the_same_case(tmp_path):
    mpi.run(__file__, tmp_path / "run", ranks=2)
    again = fs.solve(WALL, wall(ranks_per_path=1), **STEADY, out=tmp_path / "run")
    assert error(again) < 1e-7


def test_renumbering_carries_the_tags():
    mesh, rng = wall().domain, np.random.default_rng(0)
    order = rng.permutation(len(mesh.points))
    other = type(mesh)(mesh.points[order], rng.permutation(np.argsort(order)[mesh.cells]))
    assert error(fs.solve(WALL, fs.FiniteElements(mesh.numbered_as(other)), **STEADY)) < 1e-8


if __name__ == "__main__":
    import sys

    fs.solve(WALL, wall(MPI.COMM_WORLD, ranks_per_path=2), **STEADY, out=sys.argv[1])
