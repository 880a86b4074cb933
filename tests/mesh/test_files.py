"""Sound files, as other tools write them."""

import numpy as np
import pytest
from support.meshes import EXAMPLES, gmsh_rectangle, gmsh_session, write

from fespde.errors import FespdeWarning
from fespde.mesh.box import box
from fespde.mesh.files import read_mesh

SQUARE = box([(0, 1), (0, 1)], 3).triangulation()


def length(mesh, name):
    return np.linalg.norm(np.diff(mesh.points[mesh.parts[name]], axis=1), axis=2).sum()


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("groups", [False, True])
def test_gmsh(tmp_path, version, binary, groups):
    path = gmsh_rectangle(tmp_path / "a.msh", groups, MshFileVersion=version, Binary=binary)
    mesh = read_mesh(path.rename(tmp_path / "My plate v1.2.MSH"))
    assert mesh.ambient_dimension == 2
    assert mesh.measures.sum() == pytest.approx(2)
    lengths = {name: length(mesh, name) for name in mesh.parts}
    assert lengths == pytest.approx({"hot side": 1, "7": 1, "8": 2} if groups else {})


@pytest.mark.parametrize(
    "options", [{"SaveAll": 1}, {"SaveParametric": 1}, {"partitions": 3}, {"FirstNodeTag": 10**6}]
)
def test_gmsh_options_keep_the_groups(tmp_path, options):
    mesh = read_mesh(gmsh_rectangle(tmp_path / "a.msh", **options))
    assert mesh.measures.sum() == pytest.approx(2)
    assert (mesh.points[mesh.parts["hot side"], 0] == 0).all()
    assert set(mesh.parts) == {"hot side", "7", "8"}


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_gmsh_groups_share_a_tag_across_dimensions_and_hold_reversed_curves(tmp_path, version):
    with gmsh_session(MeshSizeMax=0.5, MshFileVersion=version) as gmsh:
        gmsh.model.occ.addRectangle(0, 0, 0, 2, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(1, [1, -2], 1, "wall")
        gmsh.model.addPhysicalGroup(2, [1], 1, "steel")
        gmsh.model.mesh.generate(2)
        gmsh.write(str(tmp_path / "a.msh"))
    mesh = read_mesh(tmp_path / "a.msh")
    assert {name: length(mesh, name) for name in mesh.parts} == pytest.approx({"wall": 3, "1": 3})
    assert set(mesh.regions) == {"steel", "1"}


@pytest.mark.parametrize("suffix", ["inp", "mesh", "vtk", "bdf", "su2", "stl"])
def test_gmsh_exports(tmp_path, suffix):
    path = gmsh_rectangle(tmp_path / f"a.{suffix}", groups=suffix == "su2")
    assert read_mesh(path).measures.sum() == pytest.approx(2)


def test_windows_line_ends(tmp_path):
    for version in (2.2, 4.1):
        path = gmsh_rectangle(tmp_path / "a.msh", MshFileVersion=version)
        expected = read_mesh(path).fingerprint
        path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
        assert read_mesh(path).fingerprint == expected


@pytest.mark.parametrize("suffix", ["xdmf", "vtu", "vtk", "mesh", "med"])
def test_tags_on_facets(tmp_path, suffix):
    blocks = [("line", SQUARE.parts["top"]), ("triangle", SQUARE.cells)]
    key = "cell_tags" if suffix == "med" else "tags"
    tags = {key: [np.full(3, 5), np.ones(18, int)]}
    mesh = read_mesh(write(tmp_path / f"a.{suffix}", SQUARE.points, blocks, cell_data=tags))
    assert list(mesh.parts) == ["5"]
    np.testing.assert_array_equal(mesh.parts["5"], SQUARE.parts["top"])


def test_abaqus_sets_and_heat_transfer_elements(tmp_path):
    path = tmp_path / "a.inp"
    path.write_text(
        "*Heading\n*Node\n1, 0., 0.\n2, 2., 0.\n3, 2., 1.\n7, 0., 1.\n"
        "*Element, type=DC2D3\n1, 1, 2, 3\n2, 1, 3, 7\n*Element, type=T2D2\n3, 2, 3\n"
        "*Nset, nset=Floor\n1, 2\n*Elset, elset=End\n3,\n*Node Output\nNT\n"
    )
    mesh = read_mesh(path)
    assert {name: length(mesh, name) for name in mesh.parts} == {"Floor": 2, "End": 1}


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
def test_xdmf_with_tags_and_a_time_series_from_dolfinx(tmp_path, encoding):
    from mpi4py import MPI  # isort: skip
    import dolfinx

    domain = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 3, 3)
    domain.topology.create_connectivity(1, 2)
    facets = dolfinx.mesh.locate_entities_boundary(domain, 1, lambda x: x[0] < 1e-9)
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(domain, ("P", 1)))
    path = tmp_path / "with space.xdmf"
    with dolfinx.io.XDMFFile(
        domain.comm, path, "w", dolfinx.io.XDMFFile.Encoding[encoding]
    ) as file:
        file.write_mesh(domain)
        file.write_meshtags(dolfinx.mesh.meshtags(domain, 1, facets, 4), domain.geometry)
        file.write_function(u, 0.0)
        file.write_function(u, 1.0)
    mesh = read_mesh(path)
    assert mesh.measures.sum() == pytest.approx(1)
    assert length(mesh, "4") == pytest.approx(1)
    assert np.abs(mesh.points[mesh.parts["4"], 0]).max() < 1e-9


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_units_orientation_unused_points_and_a_constant_z(tmp_path, unit):
    points = np.vstack([[np.nan, 9, 9], np.column_stack([SQUARE.points, np.full(16, 5)])])
    cells = SQUARE.cells + 1
    mesh = read_mesh(write(tmp_path / "a.vtu", unit * points, np.vstack([cells, cells[:2, ::-1]])))
    np.testing.assert_array_equal(mesh.points, unit * SQUARE.points)
    np.testing.assert_array_equal(mesh.cells, SQUARE.cells)


def test_a_tilted_plane_stays_a_surface(tmp_path):
    points = np.column_stack([SQUARE.points, SQUARE.points[:, 0]])
    mesh = read_mesh(write(tmp_path / "a.vtu", 1e-9 * points, SQUARE.cells))
    assert (mesh.dimension, mesh.ambient_dimension) == (2, 3)
    assert 1e18 * mesh.measures.sum() == pytest.approx(np.sqrt(2))


def test_curved_quadrilaterals_are_straightened_and_split(tmp_path):
    with pytest.warns(FespdeWarning) as notes:
        mesh = read_mesh(gmsh_rectangle(tmp_path / "a.msh", RecombineAll=1, ElementOrder=2))
    assert ["split" in str(notes[0].message), "straightened" in str(notes[1].message)] == [1, 1]
    assert mesh.measures.sum() == pytest.approx(2)
    assert length(mesh, "hot side") == pytest.approx(1)


@pytest.mark.parametrize("start", range(4))
def test_a_dented_quadrilateral_is_split_at_its_dent(tmp_path, start):
    corners = np.roll([[0, 0], [9, -1], [8, 0], [9, 1]], start, axis=0)
    with pytest.warns(FespdeWarning, match="quadrilaterals"):
        mesh = read_mesh(write(tmp_path / "a.vtu", corners, [("quad", [[0, 1, 2, 3]])]))
    assert mesh.measures.sum() == pytest.approx(8)


@pytest.mark.parametrize("seed", range(4))
def test_solids_are_split_face_to_face_whatever_their_numbering(tmp_path, seed):
    points = np.vstack([box([(0, 3), (0, 1), (0, 1)], [3, 1, 1]).triangulation().points, [4, 0, 0]])
    cube = np.array([0, 4, 6, 2, 1, 5, 7, 3])
    blocks = [
        ("hexahedron", [cube, cube + 8]),
        ("wedge", [cube[[0, 1, 2, 4, 5, 6]] + 4, cube[[0, 2, 3, 4, 6, 7]] + 4]),
        ("pyramid", [[12, 13, 15, 14, 16]]),
        ("quad", [[0, 1, 3, 2]]),
    ]
    order = np.random.default_rng(seed).permutation(17)
    shuffled = [(kind, np.argsort(order)[np.array(cells)]) for kind, cells in blocks]
    tags = {"tags": [np.ones(len(cells), int) for _, cells in blocks]}
    with pytest.warns(FespdeWarning, match="hexahedra and pyramids and wedges"):
        mesh = read_mesh(write(tmp_path / "a.vtu", points[order], shuffled, cell_data=tags))
    assert mesh.measures.sum() == pytest.approx(3 + 1 / 3)
    assert len(mesh.boundary_facets) == 13 * 2 + 4
    assert len(mesh.parts["1"]) == 2


def test_likely_mistakes_are_noted(tmp_path):
    with pytest.warns(FespdeWarning, match="Physical Surface"):
        read_mesh(write(tmp_path / "a.vtu", SQUARE.points, SQUARE.boundary_facets))
    apart = SQUARE.points[SQUARE.cells].reshape(-1, 2)
    with pytest.warns(FespdeWarning, match="without sharing their nodes"):
        read_mesh(write(tmp_path / "a.vtu", apart, np.arange(54).reshape(-1, 3)))
    blocks = [("triangle", SQUARE.cells[:6]), ("line", SQUARE.parts["right"])]
    with pytest.warns(FespdeWarning, match="3 1D cells that border none"):
        read_mesh(write(tmp_path / "a.vtu", SQUARE.points, blocks))


@pytest.mark.parametrize(
    ("name", "measure", "tolerance", "names"),
    [
        ("interval", 1, 1e-12, "left right"),
        ("square", 1, 1e-12, "left right bottom top"),
        ("l_shape", 3, 1e-12, "outer notch"),
        ("disc", np.pi, 2e-3, "rim"),
        ("plate_with_hole", 2 - np.pi / 16, 1e-3, "left right bottom top hole"),
        ("bracket", 1.75 - np.pi / 32, 2e-3, "wall bore free"),
    ],
)
def test_the_examples_and_their_scripts(tmp_path, name, measure, tolerance, names):
    with gmsh_session() as gmsh:
        gmsh.open(str(EXAMPLES / f"{name}.geo"))
        gmsh.model.mesh.generate(3)
        gmsh.write(str(tmp_path / "rebuilt.msh"))
    stored, rebuilt = read_mesh(EXAMPLES / f"{name}.msh"), read_mesh(tmp_path / "rebuilt.msh")
    assert len(rebuilt.points) == pytest.approx(len(stored.points), rel=0.1)
    for mesh in (stored, rebuilt):
        assert mesh.measures.sum() == pytest.approx(measure, rel=tolerance)
        assert sum(len(mesh.parts[part]) for part in names.split()) == len(mesh.boundary_facets)
