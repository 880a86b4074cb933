"""A system's result in pictures, exports and folders."""

import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import pyvista
from matplotlib.figure import Figure
from PIL import Image
from support.cases import ROOT, fespde
from support.spaces import space
from support.systems import CASE, EQUATIONS, RUN
from vtkmodules.vtkIOHDF import vtkHDFReader
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

import fespde as fs
from fespde.results.pictures import drawing, subject_of


@cache
def solved(dimension):
    on = space("batched", {1: 8, 2: 6, 3: 3}[dimension], dimension)
    return fs.solve(EQUATIONS["auxiliary"], on, frames=4, **RUN)


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_overview_has_a_row_for_each_field(dimension):
    subject, figure = subject_of(solved(dimension), "overview", *[None] * 3, False), Figure()
    with drawing(subject) as draw:
        draw(figure, subject.frame)
    places = {
        axes.get_title().partition("\n")[0]: axes.get_subplotspec().get_geometry()[2]
        for axes in reversed(figure.axes)
        if axes.get_title()
    }
    titles = ("path 0", "mean of 4 paths", "standard deviation of 4 paths")
    expected = [f"{name}: {title}" for name in ("c", "mu") for title in titles]
    assert sorted(places, key=places.get) == expected


def test_a_concentration_fills_its_colour_scale():
    for solution in (solved(1), solved(1)["c"]):
        subject = subject_of(solution, "mean", None, 0, None, False)
        limits = subject.colour_limits(subject.fields[0], subject.shown)
        assert limits == pytest.approx((0.3, 0.7), abs=0.01)


@pytest.mark.slow
def test_an_animation_has_every_time():
    with Image.open(solved(1).plot("deviation", file="both.gif")) as image:
        assert image.n_frames == 5


@pytest.mark.parametrize("suffix", ["vtkhdf", "xdmf"])
def test_paraview_gets_each_field_under_its_name(suffix):
    solution = solved(2)
    reader = {"vtkhdf": vtkHDFReader, "xdmf": vtkXdmfReader}[suffix]()
    reader.SetFileName(str(solution.export(f"all.{suffix}")))
    reader.UpdateTimeStep(0.04)
    read = pyvista.wrap(reader.GetOutputDataObject(0))
    for grid in (read[0] if isinstance(read, pyvista.MultiBlock) else read, solution.to_pyvista()):
        np.testing.assert_array_equal(grid["mu_path_1"], solution.values[1, -1, 1])
        np.testing.assert_array_equal(grid["c_deviation"], np.sqrt(solution.variance[-1, 0]))
    assert grid.active_scalars_name == "c_path_0"


def test_a_function_is_of_one_field():
    with pytest.raises(fs.InputError, match=r'solution\["c"\].to_function'):
        solved(1).to_function()
    function = solved(1)["mu"].to_function("mean")
    assert function.name == "mu_mean"
    np.testing.assert_array_equal(np.sort(function.x.array), np.sort(solved(1).mean[-1, 1]))


def test_one_saved_field_is_not_taken_for_the_whole():
    fespde("run", CASE, "--out", "whole")
    whole = fs.load("whole")
    whole["mu"].save("part")
    fs.load("part").save("copy")
    assert fs.load("copy").fields == ("mu",)
    np.testing.assert_array_equal(fs.load("copy").values, whole.values[:, :, 1])
    assert "field" in fespde("run", CASE, "--out", "part", status=2).err
    for solution, folder in ((whole, "part"), (whole["c"], "part"), (whole["c"], "whole")):
        with pytest.raises(fs.InputError, match="field"):
            solution.save(folder)


def test_the_command_line_chooses_a_field():
    fespde("run", CASE, "--out", "out")
    fespde("plot", "out", "--field", "c", "--view", "mean")
    assert Path("out/c-mean.png").exists()
    fespde("plot", "out", "--field", "mu", "--out", "mu.vtkhdf")
    assert {name.split("_")[0] for name in pyvista.read("mu.vtkhdf").point_data} == {"mu"}
    assert "mu" in fespde("plot", "out", "--field", "muu", status=2).err.partition(".")[2]
    assert Path("out/observables.csv").read_text().startswith("time,mass mean,")


def test_a_stored_system_is_what_its_case_gives_today():
    stored = fs.load(shutil.copytree(ROOT / "tests/results/stored/version-2/system", "stored"))
    assert (stored.fields, stored.values.shape) == (("c", "mu"), (4, 5, 2, 9))
    for folder in ("stored", "today"):
        fespde("run", CASE, "--out", folder)
    np.testing.assert_allclose(stored.values, fs.load("today").values, atol=1e-6)
