"""Where a picture goes: with no display, under mpirun, in Jupyter and from the command line."""

import base64
import io
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from PIL import Image
from support import mpi
from support.notebooks import displays
from support.pictures import box, multiples, red_and_blue

from fespde.cli import main

TWO_RANKS = """
import numpy as np
from mpi4py import MPI
import dolfinx
import fespde as fs

world = MPI.COMM_WORLD
mesh = dolfinx.mesh.create_unit_square(world, 8, 8)
equation = fs.SPDE("-u", "0", "2*(x - y/4 - 0.4)", diffusivity=1e-9, boundary="neumann")
space = fs.FiniteElements(mesh, ranks_per_path=2)
# One step of length 1 halves u.
solution = fs.solve(equation, space, t_end=1, steps=1, out="result", observables={"mass": "u**2"})
assert (solution.plot() is None) == (world.rank > 0)
assert (solution.export("series.vtkhdf") is None) == (world.rank > 0)
solution.export(f"rank{world.rank}.csv", comm=MPI.COMM_SELF)

spread = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
for function in (solution.to_function(), solution.to_function(space=spread)):
    x, y, _ = function.function_space.tabulate_dof_coordinates().T
    assert np.allclose(function.x.array, x - y / 4 - 0.4, atol=1e-6)
"""


@pytest.fixture(scope="module")
def two_ranks(tmp_path_factory):
    """The folder of a job that split its mesh, and what the job printed."""
    folder = tmp_path_factory.mktemp("two_ranks")
    return folder, mpi.run("-c", TWO_RANKS, ranks=2, cwd=folder, DISPLAY="").stderr


@pytest.mark.slow
def test_two_ranks_with_no_display_give_one_picture_of_the_whole_domain(two_ranks):
    folder, printed = two_ranks
    names = {"fespde-overview.png", "series.vtkhdf", "rank0.csv", "rank1.csv", "result"}
    assert {file.name for file in folder.iterdir()} == names
    assert printed.count("\n") == printed.count("fespde-overview.png") == 1
    mesh = box([(0, 1)] * 2, 8)
    exact = multiples(lambda t, x, y: x - y / 4 - 0.4, mesh, factors=(1,)).plot(file="exact.png")
    with Image.open(folder / "fespde-overview.png") as picture, Image.open(exact) as expected:
        assert min(phase.mean() for phase in red_and_blue(picture)) > 0.1
        assert np.mean(np.abs(np.array(picture, int) - np.array(expected, int)) > 8) < 1e-3


@pytest.mark.slow
def test_the_command_draws_and_exports_a_stored_result(two_ranks, capsys):
    result = str(two_ranks[0] / "result")
    assert main(["plot", result, "--view", "observables"]) == 0
    assert main(["plot", result, "--out", "table.csv"]) == 0
    assert capsys.readouterr().out == f"Wrote {result}/observables.png\nWrote table.csv\n"
    assert Path(result, "observables.png").read_bytes().startswith(b"\x89PNG")
    mass = np.loadtxt("table.csv", delimiter=",", skiprows=1)[:, 1]
    assert mass == pytest.approx(np.array([4, 1]) * (1 / 12 + 1 / 192 + 0.025**2))
    assert main(["plot", result, "--out", "series.xdmf", "--time", "1"]) == 2
    assert "--time does not apply" in capsys.readouterr().err
    assert main(["plot", result, "--out", "series.vtu"]) == 2
    assert ".gif, .vtkhdf" in capsys.readouterr().err


def test_with_no_display_no_picture_is_overwritten_and_no_setting_changes(capsys):
    Path("fespde-mean.png").write_text("earlier")
    settings = dict(dict.items(matplotlib.rcParams))
    assert multiples(lambda t, x: x, box([(0, 1)], 4)).plot("mean") == Path("fespde-mean-2.png")
    assert "fespde-mean-2.png" in capsys.readouterr().err
    assert Path("fespde-mean.png").read_text() == "earlier"
    assert dict(dict.items(matplotlib.rcParams)) == settings


@pytest.mark.slow
def test_a_notebook_gets_pictures_and_animations_inline(two_ranks, tmp_path_factory):
    still, film = displays(
        f"import fespde; solution = fespde.load({str(two_ranks[0] / 'result')!r})\n"
        "solution.plot(); solution.plot('observables', file='film.gif');",
        tmp_path_factory,
    )
    picture = Image.open(io.BytesIO(base64.b64decode(still["image/png"])))
    assert min(phase.mean() for phase in red_and_blue(picture)) > 0.1
    assert base64.b64decode(film["image/gif"]) == Path("film.gif").read_bytes()
    assert [file.name for file in Path().iterdir()] == ["film.gif"]
