"""A bad file gives one clear error: never a smaller mesh, an exit, chatter or a hang."""

import re
import warnings

import numpy as np
import pytest
from support.meshes import gmsh_rectangle, write

from fespde.errors import FespdeWarning, InputError
from fespde.mesh.box import box
from fespde.mesh.files import read_mesh

SQUARE = box([(0, 1), (0, 1)], 3).triangulation()
CORNERS = [[0, 0], [1, 0], [0, 1], [1, 1]]


def assert_no_cut_changes_the_mesh(path, capfd):
    whole, data = read_mesh(path), path.read_bytes()
    line_ends = [match.end() for match in re.finditer(b"\n", data)]
    cuts = {*range(0, len(data), len(data) // 9), *range(len(data) - 20, len(data), 2)}
    capfd.readouterr()
    for cut in cuts | set(line_ends[:: 1 + len(line_ends) // 25]):
        path.write_bytes(data[:cut])
        try:
            mesh = read_mesh(path)
        except InputError as error:
            assert path.name in str(error)  # noqa: PT017
        else:
            np.testing.assert_array_equal(mesh.points[mesh.cells], whole.points[whole.cells])
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("version", "binary"), [(1, 0), (2.2, 0), (2.2, 1), (4, 0), (4.1, 0), (4.1, 1)]
)
def test_cut_gmsh_files(tmp_path, capfd, version, binary):
    path = gmsh_rectangle(tmp_path / "a.msh", MshFileVersion=version, Binary=binary)
    assert_no_cut_changes_the_mesh(path, capfd)


@pytest.mark.slow
@pytest.mark.parametrize(
    "suffix",
    [
        "vtu",
        "vtk",
        "xdmf",
        "mesh",
        "meshb",
        "stl",
        "ply",
        "off",
        "bdf",
        "vol",
        "avs",
        "xml",
        "dat",
        "post",
        "wkt",
    ],
)
def test_cut_files_of_other_formats(tmp_path, capfd, suffix):
    path = write(tmp_path / f"a.{suffix}", SQUARE.points, SQUARE.cells)
    assert_no_cut_changes_the_mesh(path, capfd)


@pytest.mark.parametrize("suffix", ["inp", "obj"])
def test_a_cut_in_a_format_with_no_end_is_noted(tmp_path, suffix):
    with warnings.catch_warnings(action="ignore"):
        path = write(tmp_path / f"a.{suffix}", SQUARE.points, SQUARE.cells)
    lines = path.read_text().splitlines(keepends=True)
    for text in ("".join(lines[:-4]), "".join(lines[:-1]).rstrip()):
        path.write_text(text)
        with pytest.warns(FespdeWarning, match="cut short"):
            read_mesh(path)


@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        ([[0, 0], [1, 0], [0, 1], [0.3, 0.7]], [[0, 1, 2], [1, 2, 3]], "no area: 1 of 2"),
        (CORNERS, [[0, 1, 2], [1, 1, 3]], "no area"),
        (CORNERS, [[0, 1, 2, 3]], "no volume"),
        (CORNERS, [[0, 1, 2], [0, 1, 3]], "overlap"),
        ([[0], [1], [2]], [[0, 1], [0, 2]], "overlap"),
        (CORNERS, [[0, 1, 9]], "does not list"),
        (CORNERS, [[0], [1]], "no cells"),
        ([[0, 0], [1, 0], [0, np.nan]], [[0, 1, 2]], "NaN"),
    ],
)
def test_unsound_meshes(tmp_path, points, cells, message):
    with pytest.raises(InputError, match=message) as error:
        read_mesh(write(tmp_path / "a.vtu", points, cells))
    assert error.value.key == "mesh"


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.msh", "", "is empty"),
        ("a.msh", "version 1\noid sha256:0", "not in gmsh format"),
        ("a.geo", "Point(1) = {0, 0, 0};", "gmsh -3 a.geo"),
        ("a.txt", "1 2 3", r"\.xdmf"),
        ("a.inp", "*Node\n1,0\n*Node\n1,2\n2,3\n*Element,type=T2D2\n1,1,2\n", "several pieces"),
        ("a.inp", "*Include, input=mesh.inp\n*Step\n", "'mesh.inp', which is missing"),
        ("a.inp", "*Include, input=a.inp\n", "includes itself"),
        ("a.ele", "1 3 0\n1 1 2 3\n", "'a.node', which is missing"),
        ("a.xml", "<dolfin><mesh_function/></dolfin>", "not one of markers"),
        ("a.vtu", "version https://git-lfs.example/spec/v1\n", "git lfs pull"),
        ("a.msh", "\n<!DOCTYPE html>\n<html>", "web page"),
        ("a.pvd", '<VTKFile><DataSet file="a.vtu"/></VTKFile>', "list of other VTK files"),
        ("a.vtk", "# vtk DataFile Version 2.0\nDIMENSIONS 99999 99999 99999\n", "memory"),
    ],
)
def test_files_that_are_not_one_mesh(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        read_mesh(tmp_path / name)


def test_missing_files(tmp_path):
    write(tmp_path / "plate.xdmf", SQUARE.points, SQUARE.cells)
    with pytest.raises(InputError, match=r"does not exist.*Did you mean 'plate\.xdmf'"):
        read_mesh(tmp_path / "plates.xdmf")
    with pytest.raises(InputError, match="folder"):
        read_mesh(tmp_path)
    (tmp_path / "plate.h5").unlink()
    with pytest.raises(InputError, match=r"'plate\.h5', which is missing"):
        read_mesh(tmp_path / "plate.xdmf")
