"""Space-time white noise, and conserved noise."""

import numpy as np
import pytest
from support import jobs, mpi
from support.spaces import ENGINES, each_engine, each_method, space

import fespde as fs
from fespde.fem.noise.white_noise import restriction
from fespde.mesh.triangulation import Triangulation

WHITE = fs.WhiteNoise()


def response(equation, on, tau=1.0):
    """One step's values for each unit increment, whose products sum to the covariance."""
    modes = fs.solve(equation, on, t_end=tau, steps=1).summary["noise"]["modes"]
    increments = np.sqrt(tau) * np.eye(modes)[:, None]
    return fs.solve(equation, on, t_end=tau, steps=1, paths=modes, increments=increments)


def assert_within_errors(samples, expected, bias=0.0):
    assert abs(samples.mean() - expected) < 4 * samples.std(ddof=1) / np.sqrt(len(samples)) + bias


@each_engine
@pytest.mark.parametrize("mass", ["consistent", "lumped"])
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_load_has_the_mass_matrix_as_its_covariance(method, mass, dimension):
    equation = fs.SPDE(0, 1, 0, WHITE, 0, "neumann")
    solution = response(equation, space(method, 3 if dimension < 3 else 1, dimension, mass=mass))
    values, cells = solution.values[:, -1], solution.cells
    matrix, local = np.zeros((len(solution.points),) * 2), 1 + np.eye(dimension + 1)
    for cell in cells:
        matrix[np.ix_(cell, cell)] += local / local.sum() / len(cells)
    matrix = np.diag(matrix.sum(axis=1)) if mass == "lumped" else matrix
    np.testing.assert_allclose(values.T @ values @ matrix, np.eye(len(matrix)), atol=1e-7)
    assert solution.summary["noise"]["dropped_trace"] is None


@each_engine
def test_the_covariance_is_the_mass_matrix_on_cells_of_unequal_areas_too(method):
    square = fs.box([(0, 1), (0, 1)], 4).triangulation()
    mesh = Triangulation(square.points ** [2, 3], square.cells)
    solution = response(fs.SPDE(0, 1, 0, WHITE, 0, "neumann"), fs.FiniteElements(mesh, method))
    values, matrix = solution.values[:, -1], np.zeros((25, 25))
    for cell in solution.cells:
        area = abs(np.linalg.det(np.diff(solution.points[cell], axis=0))) / 2
        matrix[np.ix_(cell, cell)] += area * (1 + np.eye(3)) / 12
    np.testing.assert_allclose(values.T @ values @ matrix, np.eye(25), atol=1e-6)


@pytest.mark.slow
def test_sines_have_the_variance_of_lord_powell_and_shardlow():
    equation, on = fs.SPDE(0, 1, 0, WHITE, 0.1), space("spectral", 128, modes=256)
    run = {"paths": 1000, "keep_paths": 0, "observables": {"square": "u**2"}}
    found = fs.solve(equation, on, t_end=0.1, steps=256, scheme="crank_nicolson", **run)
    assert_within_errors(found.observables["square"][:, -1], 0.348942, bias=0.004)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fespde.FespdeWarning")  # that it is outside the theory
@pytest.mark.parametrize(
    ("method", "options"), [("batched", {}), ("batched", {"mass": "lumped"}), ("spectral", {})]
)
def test_the_order_in_space_is_one_half(method, options):
    study = fs.convergence(
        fs.SPDE("u - u**3", 1, 0, WHITE, 0.01),
        space(method, 8, **options),
        t_end=0.25,
        refine="space",
        levels=[8, 16, 32],
        reference=256,
        steps=512,
        paths=32,
        p=2,
    )
    assert study.order(2).estimate == pytest.approx(0.5, abs=0.12)


@pytest.mark.filterwarnings("ignore::fespde.FespdeWarning")
def test_the_order_in_time_is_one_quarter():
    equation = fs.SPDE("u - u**3", 1, 0, WHITE)
    run = {"t_end": 0.125, "levels": [8, 16, 32], "reference": 2048, "paths": 128, "p": 2}
    study = fs.convergence(equation, space("batched", 128), **run)
    assert study.order(2).estimate == pytest.approx(0.25, abs=0.06)
    assert fs.check(equation, space("batched", 128), t_end=1, steps=64).time_order is None


def test_an_estimate_couples_its_levels():
    equation = fs.SPDE(0, 1, 0, WHITE, 0.1)
    found = fs.estimate(
        equation, space("batched", 8), observable="u**2", t_end=0.1, steps=2, tolerance=0.02
    )
    assert found.estimate == pytest.approx(0.348942, abs=3 * 0.02)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_with_a_lumped_mass_a_coarse_corner_follows_the_fine_motion_at_that_corner(dimension):
    coarse, fine = (fs.box([(0, 1)] * dimension, cells).triangulation() for cells in (1, 2))
    strongest = restriction(coarse, fine, lumped=True).toarray().argmax(axis=1)
    np.testing.assert_array_equal(
        fine.points[fine.cells.ravel()[strongest]], coarse.points[coarse.cells.ravel()]
    )


@each_method
@pytest.mark.parametrize("boundary", ["neumann", "periodic"])
def test_cahn_hilliard_cook_keeps_its_mass_on_every_path(method, boundary):
    equation = fs.System(
        {"c": "laplace(mu)"},
        {"c": "0.2 + 0.1*cos(2*pi*x)"},
        auxiliary={"mu": "c**3 - c - 0.01*laplace(c)"},
        diffusion={"c": fs.Conserved("0.05*sqrt(1 + c**2)")},
        noise=WHITE,
        boundary=boundary,
    )
    run = {"t_end": 0.01, "steps": 10, "paths": 3, "observables": {"mass": "c"}}
    with pytest.warns(fs.FespdeWarning, match="depends on the mesh") as caught:
        solution = fs.solve(equation, space(method, 8, 2), **run)
    assert len(caught) == 1
    assert solution["c"].variance[-1].min() > 0
    assert np.ptp(solution.observables["mass"]) < 1e-14


@pytest.mark.slow
@each_method
@pytest.mark.parametrize(("boundary", "q"), [("neumann", np.pi), ("periodic", 2 * np.pi)])
def test_conserved_noise_gives_the_structure_factor(method, boundary, q):
    """With a step that Crank–Nicolson takes from 0 straight to a mode's stationary state."""
    rate = q**2 * (1 + 0.1 * q**2)
    equation = fs.System(
        {"c": "laplace(mu)"},
        {"c": 0},
        auxiliary={"mu": "c - 0.1*laplace(c)"},
        diffusion={"c": fs.Conserved("sqrt(2*0.3)")},
        noise=WHITE,
        boundary=boundary,
    )
    on, tau = space(method, 64), 2 / rate
    modes = fs.solve(equation, on, t_end=tau, steps=1).summary["noise"]["modes"]
    run = {"paths": modes, "increments": np.sqrt(tau) * np.eye(modes)[:, None]}
    wave = {"wave": f"sqrt(2)*cos({q}*x)*c"}
    found = fs.solve(
        equation, on, t_end=tau, steps=1, scheme="crank_nicolson", observables=wave, **run
    )
    assert (found.observables["wave"][:, -1] ** 2).sum() == pytest.approx(
        0.3 / (1 + 0.1 * q**2), 1e-3
    )


@pytest.mark.slow
def test_the_engines_and_a_split_periodic_mesh_give_the_same_paths(tmp_path):
    program = """
import sys, warnings, numpy as np, fespde as fs
warnings.simplefilter("ignore")
equation = fs.System(
    {"u": "laplace(u) - u**3 + integral(u*w) + x", "w": "laplace(w) + u"},
    {"u": "cos(2*pi*x) + y", "w": 1},
    diffusion={"u": "1 + sin(u)/2", "w": fs.Conserved(0.1)},
    noise={"u": fs.WhiteNoise(), "w": fs.LaplacianNoise(5, 2)},
    boundary={"left": "periodic", "right": "periodic", "top": fs.Flux("-u*x"), "rest": "neumann"},
)
for engine in sys.argv[2:]:
    on = fs.FiniteElements(fs.box([(0, 1)] * 2, [5, 4]), engine, ranks_per_path=int(sys.argv[1]))
    values = fs.solve(equation, on, t_end=0.1, steps=2, paths=range(1, 2)).values
    if fs.is_first_process():
        np.save(f"{engine}{sys.argv[1]}", values)
"""
    mpi.run("-c", program, 1, *ENGINES, cwd=tmp_path)
    mpi.run("-c", program, 3, "assembled", ranks=3, cwd=tmp_path)
    first, *others = (np.load(each) for each in sorted(tmp_path.glob("*.npy")))
    np.testing.assert_allclose(others, [first, first], atol=1e-7)


@pytest.mark.parametrize("method", ["batched", "spectral"])
@pytest.mark.parametrize(
    ("given", "scheme"), [({"calculus": "stratonovich"}, "backward_euler"), ({}, "milstein")]
)
def test_a_correction_that_would_be_infinite_is_refused(method, given, scheme):
    with pytest.raises(fs.InputError, match=r"infinite variance.*modes=\.\.\."):
        fs.solve(
            fs.SPDE(0, "u", 1, WHITE, **given), space(method, 4), t_end=1, steps=1, scheme=scheme
        )


@pytest.mark.parametrize(
    ("study", "message"),
    [
        ({"refine": "space", "levels": [3, 4], "reference": 8}, "not nested"),
        ({"refine": "noise", "levels": [2, 4]}, "needs a series"),
    ],
)
def test_a_study_that_cannot_share_the_noise_is_refused(study, message):
    with pytest.raises(fs.InputError, match=message):
        fs.convergence(fs.SPDE(0, 1, 0, WHITE), space("batched", 4), t_end=1, steps=1, **study)


@each_method
def test_noises_are_shared_or_differ_by_field(method):
    def final(**noise):
        equation = fs.System(
            {"a": 0, "b": 0},
            {"a": 0, "b": 0},
            diffusion={"a": 1, "b": 2},
            boundary="neumann",
            **noise,
        )
        return response(equation, space(method, 2)).values[:, -1, :, 0]

    one, two = fs.WhiteNoise(1), fs.SeriesNoise([9, 16], [1, 1])
    np.testing.assert_allclose(final(noise=one), [[1, 0], [0, 2]], atol=1e-8)
    np.testing.assert_allclose(final(noise=one, shared_noise=True), [[1, 2]], atol=1e-8)
    np.testing.assert_allclose(
        final(noise={"b": two, "a": one}), [[1, 0], [0, 6], [0, 8]], atol=1e-8
    )
    with pytest.raises(fs.InputError, match="a noise for each field"):
        final(noise={"a": one})


@each_method
def test_a_stopped_run_carries_on_with_white_noise_periodic_sides_and_an_integral(method, tmp_path):
    equation = fs.SPDE(
        "integral(u**2) - u", fs.Conserved(0.1), "1 + cos(2*pi*x)", WHITE, 1, "periodic"
    )

    def run(**options):
        return fs.solve(equation, space(method, 8), t_end=0.1, steps=8, paths=2, **options).values

    jobs.stop_after(3, run, out=tmp_path)
    with jobs.watched_steps() as taken:
        resumed = run(out=tmp_path)
    assert jobs.work(taken) < 2 * 8
    np.testing.assert_allclose(resumed, run(), atol=1e-8)
