"""The formats that meshio, h5py and netCDF4 open. Reading them leaves those libraries alone."""

import subprocess
import sys

import meshio
import netCDF4
import numpy as np
import pytest

from fespde import FespdeWarning
from fespde.mesh.files import read_mesh

SQUARE = [[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]
CELLS = [("line", [[0, 1], [1, 2]]), ("triangle", [[0, 1, 2], [0, 2, 3]])]
WEDGE = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 2], [1, 0, 2], [0, 1, 2.0]])
WEDGE_EDGES = [(0, 1), (1, 2), (2, 0), (3, 4), (4, 5), (5, 3), (0, 3), (1, 4), (2, 5)]

# It looks at every call, since a name that is replaced and put back would not show afterwards.
WATCHED_READING = """
import sys
import h5py, meshio
from fespde.mesh.files import read_mesh

def names():
    modules = [h5py, *(m for name, m in sys.modules.items() if name.startswith("meshio"))]
    found = {(m.__name__, k): v for m in modules for k, v in vars(m).items() if k[:2] != "__"}
    return {key: (id(v), len(v) if isinstance(v, dict) else 0) for key, v in found.items()}

before, unchanged = names(), []

def look(frame, event, _):
    if event == "call" and frame.f_code.co_name in ("read", "read_buffer", "make_fid"):
        unchanged.append(names() == before)

sys.setprofile(look)
for name in sys.argv[1:]:
    assert len(read_mesh(name).cells) == 2
sys.setprofile(None)
assert len(unchanged) >= len(sys.argv[1:]) and all(unchanged)
"""


@pytest.mark.slow
def test_no_name_of_meshio_or_h5py_is_replaced_while_a_file_is_read(tmp_path):
    files = [tmp_path / f"square.{suffix}" for suffix in ("xdmf", "med", "hmf", "vtk", "vol")]
    for file in files:
        meshio.write_points_cells(file, SQUARE, CELLS[1:])
    subprocess.run([sys.executable, "-c", WATCHED_READING, *files], check=True)


def test_the_families_of_a_med_file_are_parts_and_regions(tmp_path):
    mesh = meshio.Mesh(SQUARE, CELLS, cell_data={"cell_tags": [[-1, 0], [-2, -3]]})
    mesh.cell_tags = {-1: ["floor", "cold"], -2: ["steel"]}
    mesh.write(tmp_path / "square.med")
    read = read_mesh(tmp_path / "square.med")
    assert read.points.tolist() == [point[:2] for point in SQUARE]
    assert read.parts["floor"].tolist() == read.parts["cold"].tolist() == [[0, 1]]
    regions = {name: cells.tolist() for name, cells in read.regions.items()}
    assert regions == {"steel": [0], "-2": [0], "-3": [1]}


def test_the_node_sets_of_an_exodus_file_are_parts(tmp_path):
    meshio.Mesh(SQUARE, CELLS[1:], point_sets={"lid": np.array([2, 3])}).write(tmp_path / "a.exo")
    read = read_mesh(tmp_path / "a.exo")
    assert read.cells.tolist() == CELLS[1][1]
    assert np.sort(read.parts["lid"]).tolist() == [[2, 3]]


def test_an_empty_node_set_of_an_exodus_file_gives_its_name_to_no_other(tmp_path):
    sets = {"drain": np.array([1, 2]), "lid": np.array([2, 3]), "floor": np.array([0, 1])}
    meshio.Mesh(SQUARE, CELLS[1:], point_sets=sets).write(tmp_path / "a.exo")
    with netCDF4.Dataset(tmp_path / "a.exo", "r+") as file:
        file.renameVariable("node_ns1", "unused")  # Exodus keeps no array for an empty set.
    parts = read_mesh(tmp_path / "a.exo").parts
    assert np.sort(parts["lid"]).tolist() == [[2, 3]]
    assert np.sort(parts["floor"]).tolist() == [[0, 1]]
    assert "drain" not in parts


@pytest.mark.parametrize("suffix", ["xdmf", "med", "hmf", "vol", "vtu"])
def test_a_wedge_of_second_order_is_read_though_meshio_lacks_it(suffix, tmp_path, monkeypatch):
    points = np.vstack([WEDGE, WEDGE[WEDGE_EDGES, :].mean(axis=1)])
    with monkeypatch.context() as writing:
        writing.setitem(meshio._mesh.topological_dimension, "wedge15", 3)
        meshio.write_points_cells(tmp_path / f"a.{suffix}", points, [("wedge15", [range(15)])])
    with pytest.warns(FespdeWarning) as notes:
        mesh = read_mesh(tmp_path / f"a.{suffix}")
    assert any("straightened" in str(note.message) for note in notes)
    assert (len(mesh.points), mesh.volume) == (6, pytest.approx(1))


def test_the_deformation_boxes_of_an_su2_file_are_passed_over(tmp_path):
    cells = "NDIME= 2\nNELEM= 1\n5 0 1 2\nNPOIN= 3\n0 0\n1 0\n0 1\n"
    boxes = "FFD_NBOX= 1\nFFD_SURFACE_POINTS= 2\nwing 0 0.1 0.2\nwing 1 0.3 0.2\n"
    markers = "NMARK= 1\nMARKER_TAG= 7\nMARKER_ELEMS= 1\n3 0 1\n"
    for text in (cells + markers + boxes, cells + boxes + markers):
        (tmp_path / "wing.su2").write_text(text)
        mesh = read_mesh(tmp_path / "wing.su2")
        assert (mesh.volume, mesh.parts["7"].tolist()) == (0.5, [[0, 1]])
