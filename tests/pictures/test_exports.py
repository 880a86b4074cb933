"""Exports, read back by VTK, the csv module and DOLFINx."""

import csv
import shutil

import numpy as np
import pytest
import pyvista
from support.pictures import box, multiples, sode_solution
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline as Pipeline
from vtkmodules.vtkIOHDF import vtkHDFReader
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

import fespde as fs
from fespde.results.report import csv_text, latex_text

TIMES = (0, 0.1, 1 / 3)


def field(t, *x):
    return 1 + t + sum((axis + 1) * coordinate for axis, coordinate in enumerate(x))


def linear(dimension, **rest):
    return multiples(field, box([(0, 2)] * dimension, 3), TIMES, **rest)


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("suffix", [".vtkhdf", ".xdmf"])
def test_vtk_reads_every_time_back_after_the_folder_has_moved(suffix, dimension):
    linear(dimension, first_path=5).export(f"first/my séries{suffix}")
    reader = {".vtkhdf": vtkHDFReader, ".xdmf": vtkXdmfReader}[suffix]()
    reader.SetFileName(f"{shutil.move('first', 'second')}/my séries{suffix}")
    reader.UpdateInformation()
    assert reader.GetOutputInformation(0).Get(Pipeline.TIME_STEPS()) == TIMES
    for time in TIMES:
        reader.UpdateTimeStep(time)
        grid = pyvista.wrap(reader.GetOutputDataObject(0))
        grid = grid[0] if isinstance(grid, pyvista.MultiBlock) else grid
        factors = {"mean": 2, "deviation": 1, "path_5": 1, "path_6": 2, "path_7": 3}
        assert set(grid.point_data) == set(factors)
        for name, factor in factors.items():
            assert grid[name] == pytest.approx(factor * field(time, *grid.points.T), rel=1e-14)
        exact = 2**dimension * field(time, *[1] * dimension)
        assert grid.integrate_data()["path_5"][0] == pytest.approx(exact)


def test_a_pyvista_grid_holds_copies_of_one_time():
    solution = linear(3)
    grid = solution.to_pyvista(time=0.333333)
    assert (grid.active_scalars_name, grid.field_data["time"][0]) == ("path_0", 1 / 3)
    assert grid.volume == pytest.approx(8)
    probed = pyvista.PolyData([[0.3, 1.1, 1.7]]).sample(grid)
    assert probed["mean"][0] == pytest.approx(2 * field(1 / 3, 0.3, 1.1, 1.7))
    grid["mean"][:] = grid.points[:] = 0
    assert solution.mean.min() == solution.points.max() == 2


def test_csv_has_every_digit_of_each_mean_and_standard_error():
    values = np.random.default_rng(1).normal(size=(4, 3, 1))
    squares = values[..., 0] ** 2
    file = sode_solution(values, TIMES, ("x",), observables={"=a,b": squares}).export("table.csv")
    header, *rows = csv.reader(file.read_text().splitlines())
    assert header == ["time", "x mean", "x standard error", "'=a,b mean", "'=a,b standard error"]
    expected = [TIMES]
    for samples in (values[..., 0], squares):
        expected += [samples.mean(axis=0), samples.std(axis=0, ddof=1) / 2]
    assert pytest.approx(np.array(expected), rel=1e-13) == np.array(rows, float).T


def test_text_stays_text_in_csv_and_latex():
    assert csv_text(["@a", " +b", "c;=d", "e-f"], [[-1.5, None]]) == "'@a,' +b,c;'=d,e-f\n-1.5,\n"
    assert latex_text("\\input{a_b}\n50%") == r"\textbackslash{}input\{a\_b\} 50\%"


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_dolfinx_function_has_each_value_at_its_place(dimension):
    function = linear(dimension).to_function(path=2, time=0.1)
    places = function.function_space.tabulate_dof_coordinates()
    assert len(places) == 4**dimension
    assert function.x.array == pytest.approx(3 * field(0.1, *places.T))


def test_a_function_in_the_users_space_is_interpolated_and_never_padded_with_zeros():
    from mpi4py import MPI  # isort: skip
    from dolfinx import fem, mesh

    def space(side, *shape):
        domain = mesh.create_rectangle(MPI.COMM_SELF, [(0, 0), (side, 1)], (5, 4))
        return fem.functionspace(domain, ("Lagrange", 2, shape))

    solution, inside = linear(2), space(2)
    expected = 2 * field(1 / 3, *inside.tabulate_dof_coordinates().T)
    assert solution.to_function("mean", space=inside).x.array == pytest.approx(expected)
    with pytest.raises(fs.InputError, match="outside"):
        solution.to_function(space=space(3))
    with pytest.raises(fs.InputError, match="not a scalar"):
        solution.to_function(space=space(2, 2))
    for dimension in (1, 3):
        with pytest.raises(
            fs.InputError, match=f"on a 2D mesh, and the solution on a {dimension}D"
        ):
            linear(dimension).to_function(space=inside)
