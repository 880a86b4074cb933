"""Results as xarray Datasets, pandas frames and HTML."""

import io
import json
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support.notebooks import displays
from support.pictures import box, multiples
from support.spaces import space

import fespde as fs
from fespde.results.run_report import with_error

STORED = Path(__file__).with_name("stored")
WELLS = fs.SODE("x - x**3", 1, -1)


def written_and_read(dataset, tmp_path):
    dataset.to_netcdf(tmp_path / "result.nc")
    again = xr.load_dataset(tmp_path / "result.nc")
    xr.testing.assert_identical(again, dataset)
    return again


@pytest.mark.parametrize("name", ["version-1/run", "version-2/run", "version-2/system"])
def test_a_loaded_result_survives_netcdf(name, tmp_path):
    solution = fs.load(STORED / name)
    found = written_and_read(solution.to_xarray(), tmp_path)
    assert json.loads(found.attrs["summary"])["case"] == solution.summary["case"]
    for field in solution.fields:
        assert np.array_equal(found[field].values.ravel(), solution[field].values.ravel())
        assert np.array_equal(found[f"{field}_mean"].values.ravel(), solution[field].mean.ravel())


def test_sines_are_labelled_by_their_coordinate(tmp_path):
    heat = fs.SPDE(0, 0, "cos(pi*x)", boundary="neumann", diffusivity="1/pi**2")
    solution = fs.solve(heat, space("spectral", 0), t_end=1, steps=2, frames=2)
    found = written_and_read(solution.to_xarray(), tmp_path)
    assert found.u.dims == ("path", "time", "x")
    assert abs(found.u - np.cos(np.pi * found.x) / 1.5 ** (2 * found.time)).max() < 1e-9


@pytest.mark.parametrize(("shift", "axes"), [(0, ("x", "y")), (0.01, ("node",))])
def test_nodes_in_any_order_keep_their_values(shift, axes, tmp_path):
    mesh = box([(0, 1), (0, 2)], (2, 3))
    order = np.random.default_rng(0).permutation(len(mesh.points))
    points = mesh.points[order]
    points[0] += shift
    mesh = type("Mesh", (), {"points": points, "cells": np.argsort(order)[mesh.cells]})
    solution = replace(multiples(lambda t, x, y: t + x + 10 * y, mesh), fields=("u",))
    found = written_and_read(solution.to_xarray(), tmp_path)
    assert (found.u_mean.dims, "cells" in found) == (("time", *axes), bool(shift))
    exact = found.time + found.x + 10 * found.y
    assert abs(found.u - (found.path + 1) * exact).max() < 1e-12
    assert abs(found.u_standard_error - exact / np.sqrt(3)).max() < 1e-12


def test_no_name_hides_another_and_paths_keep_their_numbers(tmp_path):
    names = {"time": "t", "state": "2*t", "a/b": "3*t", "a_b": "4*t", "": "5*t", "x": "x"}
    run = {"t_end": 1, "steps": 2, "paths": range(5, 9), "seed": 2**64 - 1, "observables": names}
    solution = fs.solve(WELLS, keep_paths=2, **run)
    found = written_and_read(solution.to_xarray(), tmp_path).sel(time=1)
    renamed = ["time_", "state_", "a_b", "a_b_", "_"]
    assert [found[name].sel(path=8) for name in renamed] == [1, 2, 3, 4, 5]
    assert found.a_b.attrs == {"long_name": "a/b", "formula": "3*t"}
    assert found.state.sel(kept_path=6, component="x") == found.x.sel(path=6)
    none = fs.solve(WELLS, keep_paths=0, **run).to_xarray()
    assert written_and_read(none, tmp_path).sizes["kept_path"] == 0


def test_a_solutions_frames_count_the_paths_that_have_not_hit():
    observables = {"square": "x**2", "hit": fs.HittingTime("x", above=0)}
    with pytest.warns(fs.FespdeWarning, match="have not hit"):
        solution = fs.solve(WELLS, t_end=1, steps=8, paths=range(3, 67), observables=observables)
    paths, table = solution.to_pandas("paths"), solution.to_pandas()
    assert paths.loc[(4, 1.0), "square"] == pytest.approx(solution.values[1, -1, 0] ** 2)
    by_time = paths.square.groupby("time")
    np.testing.assert_allclose(table["square mean"], by_time.mean())
    np.testing.assert_allclose(table["square standard error"], by_time.sem())
    assert table["hit not hit"].equals(np.isinf(paths.hit).groupby("time").sum())
    assert 0 < table.loc[1.0, "hit not hit"] < 64
    with pytest.raises(fs.InputError, match="no observable was recorded"):
        fs.solve(WELLS, t_end=1, steps=1).to_pandas("paths")
    with pytest.raises(fs.InputError, match="Did you mean 'paths'"):
        solution.to_pandas("path")


def test_the_frames_of_studies_have_their_numbers():
    study, estimate = (fs.load(STORED / "version-2" / name) for name in ("converge", "estimate"))
    table = study.to_pandas()
    pd.testing.assert_frame_equal(table, pd.read_csv(io.StringIO(study.to_csv())))
    own = table[(table.norm == study.norms[0]) & (table.p == study.p[0])]
    assert own.error.tolist() == study.rate().errors.tolist()
    assert estimate.to_pandas()["mean"].sum() == pytest.approx(estimate.estimate)


def test_each_number_of_an_interval_is_whole():
    study = fs.load(STORED / "version-2" / "converge")
    error, low, high = (getattr(study.rate(), name)[0] for name in ("errors", "low", "high"))
    assert f"{error:.2e} [{low:.2e}, {high:.2e}]" in str(study)
    unit = 10 ** np.floor(np.log10(error))
    offsets = f"_{{-{(error - low) / unit:.2f}}}^{{+{(high - error) / unit:.2f}}}"
    assert rf"${error / unit:.2f}{offsets} \times 10^" in study.to_latex()


NOTEBOOK = f"""
import sys, warnings
import fespde as fs
warnings.simplefilter("ignore")
wells, case = fs.SODE("x - x**3", 1, -1), dict(t_end=1, paths=8)
display(fs.load({str(STORED / "version-2" / "converge")!r}))
display(fs.load({str(STORED / "version-2" / "estimate")!r}))
display(fs.compare(wells, schemes=["backward_euler"], levels=[4, 8], **case))
display(fs.check(wells, t_end=1, steps=8))
decay = fs.SODE("-a*x", 0, 1, parameters={{"a": 1}})
display(fs.sweep(decay, parameter="a", values=[1, 3], steps=1, observables={{"x": "x"}}, **case))
assert not {{"pandas", "xarray"}} & set(sys.modules)
fs.solve(wells, steps=2, observables={{"<b>&": "3*t"}}, **case)
"""


@pytest.mark.slow
def test_a_real_kernel_shows_every_result_as_a_table(tmp_path_factory):
    shown = displays(NOTEBOOK, tmp_path_factory)
    pages = [ElementTree.fromstring(each["text/html"]) for each in shown]
    study, estimate, schemes, check, sweep, run = (
        [[cell.text for cell in row] for row in page.iter("tr")] for page in pages
    )
    stored = fs.load(STORED / "version-2" / "converge")
    assert study[1][1].startswith(f"{stored.rate().errors[0]:.2e} [")
    assert stored.warnings[0] in "".join(pages[0].itertext())
    assert (estimate[0][0], schemes[1][0], check[0][0]) == ("level", "backward_euler", "assumption")
    assert [float(row[1].split()[0]) for row in sweep[1:]] == [0.5, 0.25]
    assert ["<b>&", "3 ± 0"] in run


@pytest.mark.parametrize(
    ("mean", "error", "text"),
    [
        (2.04494, 0.1312, "2.04 ± 0.13"),
        (-1e-5, 0.0996, "0.00 ± 0.10"),
        (12345.6, 247, "12350 ± 250"),
        (3.14159e-9, 2.5e-11, "3.142e-09 ± 2.5e-11"),
        (1 / 3, 1e-17, "0.333333 ± 1.0e-17"),
    ],
)
def test_a_mean_has_the_digits_of_its_error(mean, error, text):
    assert with_error(mean, error) == text
