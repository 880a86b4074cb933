"""Boundary conditions and diffusivities, against manufactured solutions."""

import numpy as np
import pytest
import sympy
from support.domains import ENGINES, l_shape, sphere
from support.meshes import EXAMPLES, gmsh_rectangle, write

import fespde as fs
from fespde.mesh.triangulation import Triangulation

SQUARE = fs.box([(0, 1), (0, 1)], 4)


def manufactured(exact, diffusivity, dimension, boundary):
    """du = (div(ν grad u) − u³ + f) dt with f such that `exact` solves it."""
    t, *axes = sympy.symbols("t x y z")[: dimension + 1]
    u = sympy.sympify(exact)
    nu = sympy.sympify(diffusivity)
    flux = (sympy.Matrix(nu) if isinstance(nu, list) else nu) * sympy.Matrix([u]).jacobian(axes).T
    source = u.diff(t) - sum(part.diff(axis) for part, axis in zip(flux, axes, strict=True)) + u**3
    initial = str(u.subs(t, 0))
    return fs.SPDE(f"{source} - u**3", 0, initial, diffusivity=diffusivity, boundary=boundary)


def nodal_error(solution, exact):
    names = ["t", "x", "y", "z"][: solution.points.shape[1] + 1]
    values = sympy.lambdify(names, exact)(solution.times[-1], *solution.points.T)
    return np.sqrt(np.mean((solution.values[0, -1] - values) ** 2))


# Linear in t, so that the whole error is the mesh's.
@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("mesh", "exact", "diffusivity", "held", "limit"),
    [
        (EXAMPLES / "interval.msh", "(1 + t)*cos(pi*x/2 - pi/2) + t", "1 + x", ["left"], 1e-4),
        (EXAMPLES / "square.msh", "(1 + t)*(1 + x**2)*cos(pi*y)", "1 + x*y", ["left", 2], 2e-3),
        (l_shape(8), "t*x*y + sin(x + y)", [["2 + x", 0.5], [0.5, "1 + y**2"]], ["rest"], 1e-3),
        (
            fs.box([(0, 1)] * 3, 6),
            "t*x + sin(x + y)*z",
            [[2, 0.5, 0], [0.5, 1, -0.3], [0, -0.3, 1]],
            ["rest"],
            1e-3,
        ),
    ],
    ids=["interval", "names and tags", "varying matrix", "3D matrix"],
)
def test_manufactured_solutions(mesh, exact, diffusivity, held, limit, engine):
    space = fs.FiniteElements(mesh, engine)
    boundary = {"rest": "neumann"} | dict.fromkeys(held, fs.Dirichlet(exact))
    equation = manufactured(exact, diffusivity, space.triangulation.dimension, boundary)
    coarse, fine = (
        nodal_error(fs.solve(equation, each, t_end=0.5, steps=2), exact)
        for each in (space, space.with_resolution(2 * space.resolution))
    )
    assert fine < limit
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("engine", ENGINES)
def test_no_flux_means_no_conormal_flux(engine):
    # ν grad u = (0.75, 0) for u = x − y/2, though ∂u/∂y is not zero.
    held = fs.Dirichlet("x - y/2")
    boundary = {"left": held, "right": held, "rest": "neumann"}
    equation = fs.SPDE(0, 0, 0, diffusivity=[[1, 0.5], [0.5, 1]], boundary=boundary)
    solution = fs.solve(equation, fs.FiniteElements(SQUARE, engine), t_end=1e4, steps=4)
    assert nodal_error(solution, "x - y/2") < 1e-7


@pytest.mark.parametrize("engine", ENGINES)
def test_noise_leaves_the_boundary_values_alone(engine):
    boundary = {"rest": fs.Dirichlet(5), "hole": fs.Dirichlet(lambda x, t: x + t)}
    equation = fs.SPDE(0, 1, 0, noise=fs.SeriesNoise(1, 1), boundary=boundary)
    space = fs.FiniteElements(EXAMPLES / "plate_with_hole.msh", engine)
    solution = fs.solve(equation, space, t_end=1, steps=2, frames=2, paths=2)
    hole, top = (np.unique(space.triangulation.parts[name]) for name in ("hole", "top"))
    exact = solution.times[:, None] + solution.points[hole, 0]
    assert np.abs(solution.values[:, :, hole] - exact).max() < 1e-12
    assert np.abs(solution.values[:, :, top] - 5).max() < 1e-12
    assert np.ptp(solution.values[:, -1], axis=0).max() > 1e-3


@pytest.mark.parametrize("engine", ENGINES)
def test_a_harmonic_decays_on_the_sphere(engine, tmp_path):
    errors = []
    for mesh in (sphere(3), sphere(4)):
        space = fs.FiniteElements(write(tmp_path / "sphere.vtu", mesh.points, mesh.cells), engine)
        solution = fs.solve(fs.SPDE(0, 0, "1 + x*y"), space, t_end=0.2, steps=2)
        x, y, _ = solution.points.T
        errors.append(np.sqrt(np.mean((solution.values[0, -1] - 1 - x * y / 1.6**2) ** 2)))
    assert errors[1] < 1e-3
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_of_length_does_not_matter(unit, engine, tmp_path):
    def solved(unit):
        mesh = l_shape(6)
        file = write(tmp_path / "mesh.vtu", unit * mesh.points, mesh.cells)
        equation = fs.SPDE(
            "u - u**3",
            "L*u",  # the modes are orthonormal, and so scale with 1/L
            "cos(x/L)",
            noise=fs.LaplacianNoise(4, 2),
            diffusivity="L**2/10",
            boundary=fs.Dirichlet("t*y/L"),
            parameters={"L": unit},
        )
        return fs.solve(equation, fs.FiniteElements(file, engine), t_end=0.5, steps=4, seed=1)

    assert solved(unit).values == pytest.approx(solved(1).values, abs=1e-6)


def test_where_parts_meet_the_last_dirichlet_value_holds():
    sides = {"left": fs.Dirichlet(1), "bottom": fs.Dirichlet(2), "top": "neumann"}
    equation = fs.SPDE(0, 0, 0, boundary=sides | {"rest": fs.Dirichlet(3)})
    values = fs.solve(equation, fs.FiniteElements(SQUARE), t_end=1, steps=1).values[0, -1]
    assert values.reshape(5, 5)[::4, ::4].tolist() == [[2, 1], [2, 3]]


def test_where_parts_overlap_the_last_condition_holds(tmp_path):
    # Tag 8 is both ends of the rectangle, and "hot side" its left end.
    boundary = {8: fs.Dirichlet("1 + x"), "hot side": "neumann", "rest": "neumann"}
    space = fs.FiniteElements(gmsh_rectangle(tmp_path / "mesh.msh"))
    solution = fs.solve(fs.SPDE(0, 0, 0, boundary=boundary), space, t_end=1e4, steps=4)
    assert solution.values[0, -1] == pytest.approx(3)


@pytest.mark.parametrize(
    ("fluxes", "inflow"), [({8: 1, "hot side": 10}, 11), ({"hot side": 10, 8: 1}, 2)]
)
def test_where_parts_overlap_the_last_flux_alone_flows_in(tmp_path, fluxes, inflow):
    boundary = {part: fs.Flux(value) for part, value in fluxes.items()} | {"rest": "neumann"}
    space = fs.FiniteElements(gmsh_rectangle(tmp_path / "mesh.msh"))
    equation = fs.SPDE(0, 0, 0, boundary=boundary)
    solution = fs.solve(equation, space, t_end=1, steps=1, observables={"mass": "u"})
    assert solution.observables["mass"][0, -1] == pytest.approx(inflow)


def test_one_end_follows_the_time_while_the_other_is_constant():
    equation = fs.SPDE(
        "x", 0, 1, boundary={"left": fs.Dirichlet(1), "right": fs.Dirichlet("1 + t")}
    )
    solution = fs.solve(
        equation, fs.FiniteElements(fs.box([(0, 1)], 4)), t_end=2, steps=2, frames=2
    )
    exact = 1 + np.outer(solution.times, solution.points[:, 0])
    np.testing.assert_allclose(solution.values[0], exact, rtol=1e-7)


def test_no_flux_inside_the_domain_is_refused():
    line = fs.box([(0, 1)], 4).triangulation()
    mesh = Triangulation(line.points, line.cells, {"middle": np.array([[2]])})
    equation = fs.SPDE(0, 0, 0, boundary={"middle": "neumann", "rest": "dirichlet"})
    with pytest.raises(fs.InputError, match="lies inside the domain"):
        fs.solve(equation, fs.FiniteElements(mesh), t_end=1, steps=1)


@pytest.mark.parametrize(
    ("groups", "boundary", "message"),
    [
        (True, {"hot sid": "dirichlet"}, r"parts are: hot side, 7, 8\. Did you mean 'hot side'"),
        (True, {3: "dirichlet", "rest": "neumann"}, r"'3'.*parts are: hot side, 7, 8\."),
        (True, {"steel": "dirichlet"}, "parts are: hot side"),
        (False, {"left": "dirichlet"}, "names no parts"),
        (True, {7: "dirichlet"}, 'without a condition. Add "rest"'),
        (True, fs.Dirichlet("1/x"), "not finite at the point"),
        (True, fs.Dirichlet("z"), "2D"),
        (True, "periodic", "fs.box"),
    ],
)
def test_bad_boundaries_are_refused(tmp_path, groups, boundary, message):
    space = fs.FiniteElements(gmsh_rectangle(tmp_path / "mesh.msh", groups))
    with pytest.raises(fs.InputError, match=message):
        fs.solve(fs.SPDE(0, 0, 0, boundary=boundary), space, t_end=1, steps=1)


@pytest.mark.parametrize("diffusivity", ["x - 0.5", [[1, "2*x"], ["2*x", 1]], "sqrt(x - 0.5)"])
def test_a_diffusivity_that_turns_negative_is_refused(diffusivity):
    equation = fs.SPDE(0, 0, 0, diffusivity=diffusivity)
    with pytest.raises(fs.InputError, match="nowhere negative"):
        fs.solve(equation, fs.FiniteElements(SQUARE), t_end=1, steps=1)
