"""What ordinary files of each format contain, beyond what Gmsh and meshio write by default."""

import re
import struct
from contextlib import nullcontext

import numpy as np
import pytest
from support.mesh_samples import POINTS, SAMPLES, TRIANGLES, cells, nodes
from support.meshes import gmsh_rectangle, gmsh_session, write

from fespde.errors import FespdeWarning, InputError
from fespde.mesh.files import read_mesh


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLES)
def test_samples(tmp_path, capfd, name):
    sample = SAMPLES[name]
    with pytest.warns(FespdeWarning, match=sample.warning) if sample.warning else nullcontext():
        mesh = read_mesh(sample.write(tmp_path / name))
    assert mesh.measures.sum() == pytest.approx(sample.measure)
    assert set(mesh.parts) == set(sample.left)
    for facets in mesh.parts.values():
        assert len(facets) == 1
        assert (mesh.points[facets, 0] == 0).all()
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(("version", "binary"), [(1, 0), (2.2, 0), (2.2, 1), (4, 0)])
@pytest.mark.parametrize("parametric", [0, 1])
def test_every_gmsh_format_gives_one_mesh(tmp_path, version, binary, parametric):
    expected = read_mesh(gmsh_rectangle(tmp_path / "a.msh", Binary=binary))
    options = {"MshFileVersion": version, "Binary": binary, "SaveParametric": parametric}
    mesh = read_mesh(gmsh_rectangle(tmp_path / "b.msh", **options))
    np.testing.assert_array_equal(mesh.points, expected.points)
    np.testing.assert_array_equal(mesh.cells, expected.cells)
    assert set(mesh.parts) == {"7", "8"} | ({"hot side"} if version > 1 else set())
    np.testing.assert_array_equal(mesh.parts["8"], expected.parts["8"])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.msh", {"MshFileVersion": 4, "SaveParametric": 1}),
        ("a.msh", {"MshFileVersion": 2.2, "SaveParametric": 1, "Binary": 1}),
        ("a.msh", {"ElementOrder": 3, "SecondOrderIncomplete": 1}),
        *((f"a.{suffix}", {"ElementOrder": 2}) for suffix in ("inp", "mesh", "med", "bdf")),
        *(
            (f"a.{suffix}", {"ElementOrder": 2, "SecondOrderIncomplete": 1})
            for suffix in ("vtk", "inp")
        ),
        *(("a.bdf", {"BdfFieldFormat": fields}) for fields in (0, 1, 2)),
    ],
)
def test_solids_from_gmsh(tmp_path, name, options):
    with gmsh_session(MeshSizeMin=1, **options) as gmsh:
        gmsh.model.occ.addBox(0, 0, 0, 2, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.generate(3)
        gmsh.write(str(tmp_path / name))
    curved = "ElementOrder" in options
    with pytest.warns(FespdeWarning, match="straightened") if curved else nullcontext():
        assert read_mesh(tmp_path / name).measures.sum() == pytest.approx(2)


@pytest.mark.parametrize("suffix", ["med", "off", "obj"])
def test_more_gmsh_exports(tmp_path, suffix):
    path = gmsh_rectangle(tmp_path / f"a.{suffix}", groups=False)
    assert read_mesh(path).measures.sum() == pytest.approx(2)


@pytest.mark.parametrize("suffix", ["inp", "mesh"])
def test_curved_quadrilaterals_keep_their_parts(tmp_path, suffix):
    path = gmsh_rectangle(tmp_path / f"a.{suffix}", ElementOrder=2, RecombineAll=1)
    with pytest.warns(FespdeWarning, match="split|straightened"):
        mesh = read_mesh(path)
    assert mesh.measures.sum() == pytest.approx(2)
    left = mesh.points[mesh.parts["hot_side" if suffix == "inp" else "4"]]
    assert np.abs(np.diff(left[..., 1])).sum() == pytest.approx(1)


@pytest.mark.parametrize("suffix", ["xdmf", "avs"])
def test_points_lines_and_values_from_meshio(tmp_path, suffix):
    blocks = [("vertex", [[0]]), ("line", [[0, 3]]), ("triangle", np.array(TRIANGLES) - 1)]
    data = {"tags": [[1], [7], [1] * 4], "heat": [[0.5], [0.5], [0.5] * 4]}
    mesh = read_mesh(write(tmp_path / f"a.{suffix}", POINTS, blocks, cell_data=data))
    assert mesh.measures.sum() == pytest.approx(2)
    assert mesh.parts["7"].tolist() == [[0, 3]]


def test_a_curved_mfem_solid(tmp_path):
    corners = "0 0 0\n2 0 0\n2 1 0\n0 1 0\n0 0 1\n2 0 1\n2 1 1\n0 1 1\n"
    text = (
        "MFEM mesh v1.0\ndimension\n3\nelements\n2\n1 6 0 1 2 4 5 6\n1 6 0 2 3 4 6 7\n"
        "boundary\n0\nvertices\n8\nnodes\nFiniteElementSpace\n"
        f"FiniteElementCollection: H1_3D_P3\nVDim: 3\nOrdering: 1\n{corners}"
    )
    (tmp_path / "a.mesh").write_text(text + "1 1 1\n" * (4**3 - 8))
    with pytest.warns(FespdeWarning, match="wedges|straightened"):
        assert read_mesh(tmp_path / "a.mesh").measures.sum() == pytest.approx(2)
    (tmp_path / "a.mesh").write_text(text + "1 1 1\n" * (4**3 - 9))
    with pytest.raises(InputError, match="cut short"):
        read_mesh(tmp_path / "a.mesh")


def test_medit_with_no_end_is_refused_where_cells_are_missing(tmp_path):
    text = gmsh_rectangle(tmp_path / "a.mesh", groups=False).read_text()
    (tmp_path / "a.mesh").write_text(text[: text.index("Triangles")])
    with pytest.raises(InputError, match="cut short"):
        read_mesh(tmp_path / "a.mesh")


def test_repeated_faces_of_a_ply_surface(tmp_path):
    header = (
        b"ply\nformat binary_little_endian 1.0\nelement vertex 3\nproperty float x\n"
        b"property float y\nproperty float z\nelement face 2\n"
        b"property list uchar int vertex_indices\n"
    )
    points = b"end_header\n" + struct.pack("<9f", 0, 0, 0, 2, 0, 0, 0, 3, 4)
    face = struct.pack("<B3i", 3, 0, 1, 2)
    (tmp_path / "a.ply").write_bytes(header + points + 2 * face)
    assert read_mesh(tmp_path / "a.ply").measures.sum() == pytest.approx(5)
    (tmp_path / "a.ply").write_bytes(header + b"property uchar red\n" + points + 2 * (face + b"r"))
    with pytest.warns(FespdeWarning, match="repeats 1 of its faces"):
        assert read_mesh(tmp_path / "a.ply").measures.sum() == pytest.approx(10)


def test_hanging_nodes_are_noted(tmp_path):
    points = [[0, 0], [1, 0], [1, 1], [1, 0.5], [2, 0.5]]
    with pytest.warns(FespdeWarning, match=r"hanging nodes, as at \(1, 0.5\)"):
        read_mesh(write(tmp_path / "a.vtu", points, [[0, 1, 2], [1, 4, 3], [3, 4, 2]]))


def test_an_instance_that_is_moved_is_noted(tmp_path):
    text = SAMPLES["assembly.inp"].content.replace("*End Instance", "5., 0., 0.\n*End Instance")
    (tmp_path / "a.inp").write_text(text)
    with pytest.warns(FespdeWarning, match="read once and unmoved"):
        assert read_mesh(tmp_path / "a.inp").points.min() == 0


@pytest.mark.parametrize("name", ["assembly.inp", "mmg.mesh", "freefem.msh", "fields.bdf"])
def test_the_order_is_the_files(tmp_path, name):
    mesh = read_mesh(SAMPLES[name].write(tmp_path / name))
    np.testing.assert_array_equal(mesh.cells + 1, TRIANGLES)


UNSUPPORTED = {
    "a.msh": ("$MeshFormat\n3 0 8\n$EndMeshFormat\n", "gmsh a.msh -save"),
    "fluent.msh": ("(2 3)\n(12 (0 1 a 0))\n(13 (3 1 9 2 3)(\n1 2 3 1 2\n))\n", "Fluent.*ParaView"),
    "a.unv": ("    -1\n  2411\n", "I-deas.*gmsh a.unv -save"),
    "a.mphtxt": ("# Created by COMSOL\n", "COMSOL.*Nastran"),
    "netgen.mesh": (f"6\n{nodes('{x} {y}')}4\n{cells('1 {} {} {}')}", "Export it as Gmsh"),
    "nurbs.mesh": ("MFEM NURBS mesh v1.0\ndimension\n2\n", "NURBS.*PrintVTU"),
    "refined.mesh": ("MFEM NC mesh v1.0\ndimension\n2\n", "hanging nodes"),
    "periodic.mesh": (SAMPLES["mfem_by_node.mesh"].content.replace("H1_", "L2_T1_"), "periodic"),
    "user.inp": ("*Node\n1,0,0\n*Element, type=U1\n1,1\n", "'U1'.*CPS3"),
    "generated.inp": ("*Node\n1,0,0\n9,1,0\n*Ngen\n1,9\n", "NGEN"),
    "polar.bdf": ("CORD2C,1,,0.,0.,0.,0.,0.,1.\n,1.,0.,0.\nGRID,1,1,1.,90.\nENDDATA\n", "basic"),
    "grid.xdmf": ('<Xdmf><Grid><Topology TopologyType="2DCoRectMesh"/></Grid></Xdmf>', "ParaView"),
    "ordered.tec": ('VARIABLES = "X"\nZONE I=2, F=POINT\n0\n1\n', "tecplot.*ParaView"),
    "prism.vtu": (
        SAMPLES["triangles_and_a_strip.vtu"].content.replace("5 5 6", "5 5 41"),
        "polyhedra.*Tetrahedralize",
    ),
}


@pytest.mark.parametrize("name", UNSUPPORTED)
def test_what_is_not_supported_is_named_and_not_called_damaged(tmp_path, name):
    text, advice = UNSUPPORTED[name]
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=advice) as error:
        read_mesh(tmp_path / name)
    message = str(error.value).replace(str(tmp_path), "")
    assert "not supported" in message
    assert not re.search("damaged|cut short", message)


@pytest.mark.parametrize(("name", "options"), [("a.unv", {}), ("a.msh", {"MshFileVersion": 3})])
def test_gmsh_converts_what_it_is_said_to(tmp_path, name, options):
    path = gmsh_rectangle(tmp_path / name, **options)
    with gmsh_session() as gmsh:
        gmsh.open(str(path))
        gmsh.write(str(tmp_path / "new.msh"))
    assert read_mesh(tmp_path / "new.msh").measures.sum() == pytest.approx(2)
