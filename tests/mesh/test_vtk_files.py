"""Files that VTK and DOLFINx write, and meshio does not read."""

import pytest
from support.mesh_samples import SAMPLES

from fespde.errors import FespdeWarning, InputError
from fespde.mesh.files import read_mesh


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "binary"), [("a.vtk", False), ("a.vtk", True), ("a.vtp", True), ("a.vtu", False)]
)
def test_a_surface_from_vtk_whole_and_cut(tmp_path, name, binary):
    import pyvista

    surface = pyvista.Plane(i_size=2, i_resolution=3, j_resolution=3).triangulate()
    saved = surface.cast_to_unstructured_grid() if name == "a.vtu" else surface
    saved.field_data["author"] = ["nobody"]
    path = tmp_path / name
    saved.save(path, binary=binary)
    mesh = read_mesh(path)
    assert mesh.measures.sum() == pytest.approx(2)
    assert (mesh.cells == surface.regular_faces).all()
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 6 // 10])
    with pytest.raises(InputError, match="cut short"):
        read_mesh(path)


def test_a_last_array_that_is_cut_within_a_line(tmp_path):
    text = SAMPLES["strip.vtk"].content + "POINT_DATA 6\nFIELD f 1\nheat 1 6 float\n1 2 3 4"
    (tmp_path / "a.vtk").write_text(text)
    with pytest.raises(InputError, match="cut short"):
        read_mesh(tmp_path / "a.vtk")


def test_a_structured_grid(tmp_path):
    import pyvista

    grid = pyvista.RectilinearGrid([0, 0.1, 2], [0, 1]).cast_to_structured_grid()
    grid.save(tmp_path / "a.vts")
    with pytest.warns(FespdeWarning, match="quadrilaterals"):
        mesh = read_mesh(tmp_path / "a.vts")
    assert sorted(mesh.measures) == pytest.approx([0.05, 0.05, 0.95, 0.95])


def test_the_parallel_file_of_dolfinx(tmp_path):
    from mpi4py import MPI  # isort: skip
    import dolfinx

    domain = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 2)
    with dolfinx.io.VTKFile(domain.comm, tmp_path / "a.pvd", "w") as file:
        file.write_mesh(domain)
    (path,) = tmp_path.glob("*.pvtu")
    assert read_mesh(path).measures.sum() == pytest.approx(1)
