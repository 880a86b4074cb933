"""A form's Functions, Constants and tags in runs: when they are read, and where they work."""

import json

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from support import mpi
from support.scripts import NOISE, function, tags, uneven_mesh
from support.spaces import each_engine
from ufl import avg, div, dot, grad, jump

import fespde as fs

RUN = {"t_end": 0.1, "steps": 2}


def source(k, **options):
    """du = k dt, so that u = 0.1 k at the end of RUN."""
    return fs.WeakForm(lambda v, dx: k * v * dx, None, 0, boundary="neumann", **options)


def last(equation, space, **options):
    return fs.solve(equation, space, **RUN | options).values[0, -1]


@each_engine
def test_a_constant_and_a_function_are_read_when_solve_is_called(method):
    domain = uneven_mesh(1)
    space, a = fs.FiniteElements(domain, method), fem.Constant(domain, 1.0)
    k = function(domain, lambda x: 1 + 0 * x[0])
    equation = source(a * k)
    a.value, k.x.array[:] = 2.0, 3.0

    def meddle(_):
        a.value, k.x.array[:] = 5.0, 7.0

    np.testing.assert_allclose(last(equation, space, callback=meddle), 0.6)
    np.testing.assert_allclose(last(equation, space), 3.5)


def test_other_data_of_the_functions_is_read_when_the_equation_is_made():
    equations = [fs.WeakForm(lambda v, dx: a * v * dx, None, 0, None, "neumann") for a in (1, 2)]  # noqa: B023
    space = fs.FiniteElements(fs.box([(0, 1)], 4))
    np.testing.assert_allclose([last(each, space)[0] for each in equations], [0.1, 0.2])


def test_a_sweep_that_changes_a_constant_gets_each_value():
    domain = uneven_mesh(1)
    equation = source(a := fem.Constant(domain, 0.0))

    def with_value(value):
        a.value = value
        return equation

    options = {"parameter": "a", "values": [1, 2, 4], "observables": {"mass": "u"}}
    swept = fs.sweep(with_value, fs.FiniteElements(domain), **options, **RUN)
    masses = [each.observables["mass"][0, -1] for each in swept.solutions]
    np.testing.assert_allclose(masses, [0.1, 0.2, 0.4])


def test_a_folder_knows_the_data_of_its_form(tmp_path):
    domain = uneven_mesh(2)
    a, k = fem.Constant(domain, 1.0), function(domain, lambda x: x[0], "DG")
    marks = tags(domain, 1, left=lambda x: x[0] < 1e-9, right=lambda x: x[0] > 1 - 1e-9)
    ds = ufl.Measure("ds", domain, subdomain_data=marks)

    def run():
        equation = fs.WeakForm(lambda v, dx: a * k * v * dx + v * ds(1), None, 0, None, "neumann")
        return fs.solve(equation, fs.FiniteElements(domain), out=tmp_path / "out", **RUN)

    assert run().summary == run().summary
    for array in (a.value, k.x.array[:1]):
        before = array.copy()
        array += 1e-6
        with pytest.raises(fs.InputError, match="another case"):
            run()
        array[...] = before
    ds = ds(subdomain_data=mesh.meshtags(domain, 1, marks.indices, 3 - marks.values))
    with pytest.raises(fs.InputError, match="another case"):
        run()


@each_engine
def test_data_is_found_by_its_place_on_other_meshes(method):
    """A layered rod between u = 0 and u = 1 carries the harmonic mean of its conductivities."""
    domain = mesh.create_unit_square(MPI.COMM_SELF, 4, 2)
    k = function(domain, lambda x: np.where(x[0] < 0.25, 1.0, 3.0), "DG")
    sides = {"left": fs.Dirichlet(0), "right": fs.Dirichlet(1), "rest": "neumann"}
    equation = fs.WeakForm(lambda u, v, dx: -k * dot(grad(u), grad(v)) * dx, None, 0, None, sides)
    space = fs.FiniteElements(fs.box([(0, 1), (0, 1)], (12, 5)), method)
    solution = fs.solve(equation, space, t_end=1e9, steps=2)
    np.testing.assert_allclose(solution.at([[0.25, 0.3]])[0, -1], 0.5)


@pytest.mark.parametrize("cells", [2, 8])
def test_a_tagged_line_keeps_its_length_on_a_finer_mesh(cells):
    domain = mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    marks = tags(domain, 1, middle=lambda x: np.isclose(x[0], 0.5))
    dS = ufl.Measure("dS", domain, subdomain_data=marks)
    equation = fs.WeakForm(lambda v: avg(v) * dS(1), None, 0, boundary="neumann")
    space = fs.FiniteElements(fs.box([(0, 1), (0, 1)], cells))
    solution = fs.solve(equation, space, observables={"mass": "u"}, **RUN)
    assert solution.observables["mass"][0, -1] == pytest.approx(0.1)


@each_engine
def test_a_function_that_is_not_periodic_on_a_periodic_box(method):
    k = function(mesh.create_unit_interval(MPI.COMM_SELF, 4), lambda x: 3 * x[0])
    space = fs.FiniteElements(fs.box([(0, 1)], 8), method)
    drifts = (lambda u, v, dx: -k * u**3 * v * dx, lambda u, v, x, dx: -3 * x[0] * u**3 * v * dx)
    found, expected = (last(fs.WeakForm(each, None, 1, None, "periodic"), space) for each in drifts)
    assert np.ptp(expected) > 0.1
    np.testing.assert_allclose(found, expected, 1e-8)


@pytest.mark.slow
@pytest.mark.kernels
@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("family", ["Lagrange", "DG"])
def test_the_cubes_of_a_box_take_a_function(dimension, family):
    create = mesh.create_unit_square if dimension == 2 else mesh.create_unit_cube
    k = function(
        create(MPI.COMM_SELF, *[3] * dimension),
        lambda x: 2 + np.sin(9 * x[0] + 4 * x[1] + x[2]),
        family,
    )
    equation = fs.WeakForm(
        lambda u, v, dx: (k * (u - u**3) * v - 0.1 * dot(grad(u), grad(v))) * dx,
        lambda u, v, dW, dx: k * u * dW * v * dx,
        "1 + x*y",
        NOISE,
    )
    box = fs.box([(0, 1)] * dimension, 3)
    batched, assembled = (
        last(equation, fs.FiniteElements(box, engine), paths=3)
        for engine in ("batched", "assembled")
    )
    np.testing.assert_allclose(batched, assembled, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "scheme", ["milstein", "splitting", "tamed_linearly_implicit_euler", "exponential", "bdf2"]
)
@each_engine
def test_each_scheme_takes_a_function_as_it_takes_a_formula(method, scheme):
    domain = uneven_mesh(1)
    linear = function(domain, lambda x: 1 + x[0])

    def equation(of_x):
        return fs.WeakForm(
            lambda u, v, x, dx: (
                of_x(x) * (-0.1 * dot(grad(u), grad(v)) + (u - u**3) * v) * dx(degree=6)
            ),
            lambda u, v, x, dW, dx: 0.5 * of_x(x) * u * dW * v * dx,
            "cos(x)",
            NOISE,
            "neumann",
            calculus="stratonovich",
        )

    space = fs.FiniteElements(domain, method)
    found, expected = (
        last(equation(each), space, scheme=scheme)
        for each in (lambda _: linear, lambda x: 1 + x[0])
    )
    np.testing.assert_allclose(found, expected, atol=2e-7)


def test_stratonovich_transport_has_the_gradient_of_a_function():
    domain = uneven_mesh(1)
    linear = function(domain, lambda x: 1 + x[0])
    found, expected = (
        last(
            fs.WeakForm(
                lambda u, v, dx: -0.1 * dot(grad(u), grad(v)) * dx,
                lambda u, v, x, dW, dx: 0.2 * speed(x) * u.dx(0) * dW * v * dx,  # noqa: B023
                "sin(pi*x)",
                NOISE,
                calculus="stratonovich",
            ),
            fs.FiniteElements(domain),
        )
        for speed in (lambda _: linear, lambda x: 1 + x[0])
    )
    np.testing.assert_allclose(found, expected, atol=1e-9)


@each_engine
def test_growth_that_a_function_causes_does_not_end_on_the_unstable_root(method):
    domain = uneven_mesh(1)
    k = function(domain, lambda x: np.where(x[0] > 0.5, 5.0, 0.0), "DG")

    def drift(u, v, dx):
        return (-1e-3 * u.dx(0) * v.dx(0) + (k * (u - u**3) - 1e-3 * u.dx(0)) * v) * dx

    equation = fs.WeakForm(drift, None, 0.1, None, "neumann")
    solution = fs.solve(equation, fs.FiniteElements(domain, method), t_end=10, steps=10)
    np.testing.assert_allclose(solution.at([[0.9]])[0, -1], 1, atol=0.01)


def test_a_study_refines_the_data_and_the_tags_with_the_mesh():
    domain = mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    k = function(domain, lambda x: 1 + np.sin(3 * x[0] + x[1]))
    marks = tags(domain, 1, top=lambda x: np.isclose(x[1], 1))
    ds = ufl.Measure("ds", domain, subdomain_data=marks)
    equation = fs.WeakForm(
        lambda u, v, dx: (k * v - dot(grad(u), grad(v))) * dx - u * v * ds(1),
        None,
        0,
        None,
        "neumann",
    )
    options = {"refine": "space", "levels": [2, 4, 8], "reference": 32, "paths": 1, "p": [2]}
    study = fs.convergence(equation, fs.FiniteElements(domain), t_end=0.5, steps=2, **options)
    assert study.order(2).estimate == pytest.approx(2, abs=0.15)


def penalised(domain, **options):
    h = ufl.CellDiameter(domain)

    def drift(u, v, n, dx, dS):
        penalty = avg(h) ** 2 * jump(grad(u), n) * jump(grad(v), n) * dS
        return (-0.01 * dot(grad(u), grad(v)) - u.dx(0) * v) * dx - 0.1 * penalty

    return fs.WeakForm(drift, None, "sin(2*pi*x)", **options)


@each_engine
def test_a_penalty_acts_across_a_periodic_side(method):
    """On a ring every node is like every other, so a wave stays a wave."""
    equation = penalised(mesh.create_unit_interval(MPI.COMM_SELF, 2), boundary="periodic")
    values = last(equation, fs.FiniteElements(fs.box([(0, 1)], 8), method))
    spectrum = abs(np.fft.rfft(values[:-1]))
    assert spectrum[1] > 1
    np.testing.assert_allclose(np.delete(spectrum, 1), 0, atol=1e-8)


def test_a_named_interface_of_the_space():
    domain = uneven_mesh(2)
    marks = tags(domain, 1, middle=lambda x: np.isclose(x[0], 0.5))
    equation = fs.WeakForm(lambda v, dS: avg(v) * dS(1), None, 0, None, "neumann")
    space = fs.FiniteElements(domain, facet_tags=marks)
    solution = fs.solve(equation, space, observables={"mass": "u"}, **RUN)
    assert solution.observables["mass"][0, -1] == pytest.approx(0.1)
    assert "the batched engine has declined" in solution._repr_html_()


ON_RANKS = """
import json, sys, numpy as np, ufl, fespde as fs
from mpi4py import MPI
from support.scripts import NOISE, function, tags, uneven_mesh
domain = uneven_mesh(2, MPI.COMM_WORLD)
k, c = (function(domain, lambda x: 2 + np.sin(7 * x[0] + x[1]), e) for e in ("Lagrange", "DG"))
cells = tags(domain, 2, left=lambda x: x[0] < 0.51)
facets = tags(domain, 1, top=lambda x: np.isclose(x[1], 1))
dx = ufl.Measure("dx", domain, subdomain_data=cells)
ds = ufl.Measure("ds", domain, subdomain_data=facets)
def drift(u, v):
    return -0.1 * c * ufl.dot(ufl.grad(u), ufl.grad(v)) * dx - k * u**3 * v * dx(1) + k * v * ds(1)
equation = fs.WeakForm(drift, lambda u, v, dW: c * u * dW * v * dx, "x", NOISE, "neumann")
space = fs.FiniteElements(domain, ranks_per_path=int(sys.argv[1]))
solution = fs.solve(equation, space, t_end=0.1, steps=2, paths=2, out=sys.argv[2])
if fs.is_first_process():
    values = solution.at([[0.2, 0.9], [0.7, 0.4]])[:, -1]
    print(json.dumps([values.tolist(), solution.summary["ranks"]]))
"""


@pytest.mark.slow
def test_ranks_that_share_the_data_give_the_same_paths(tmp_path):
    def run(ranks, team, folder):
        return json.loads(mpi.run("-c", ON_RANKS, team, tmp_path / folder, ranks=ranks).stdout)

    alone, shared, split = run(1, 1, "a")[0], run(2, 1, "b")[0], run(2, 2, "c")[0]
    np.testing.assert_allclose([shared, split], [alone, alone], atol=1e-8)
    assert run(1, 1, "b") == [shared, 2]


@pytest.mark.slow
def test_a_split_mesh_refuses_interior_facets():
    script = (
        "import fespde as fs, ufl\n"
        "form = fs.WeakForm(lambda u, v, dS: -ufl.avg(u) * ufl.avg(v) * dS, None, 1)\n"
        "fs.solve(form, fs.FiniteElements(fs.box([(0, 1)], 8), ranks_per_path=2), t_end=1, steps=1)"
    )
    assert "ranks_per_path = 1" in mpi.run("-c", script, ranks=2, status=None).stderr


def mistakes():
    domain, other = uneven_mesh(2), uneven_mesh(2)
    quadratic = fem.Function(fem.functionspace(domain, ("Lagrange", 2)), name="w")
    k, holed = (function(domain, lambda x: 1 + x[0], "DG") for _ in range(2))
    holed.x.array[0] = np.nan
    left = mesh.locate_entities(domain, 2, lambda x: x[0] < 0.51)
    half = mesh.create_submesh(domain, 2, left)[0]
    on_half, on_line = function(half, lambda x: x[0]), function(uneven_mesh(1), lambda x: x[0])
    cells = tags(domain, 2, left=lambda x: x[0] < 0.51)
    foreign = tags(other, 1, top=lambda x: x[1] > 0.99)
    return domain, {
        "Function w .* neither P1 nor piecewise constant": lambda v, dx: quadratic * v * dx,
        "NaN": lambda v, dx: holed * v * dx,
        "does not cover": lambda v, dx: on_half * v * dx,
        "1D mesh that is not the space's 2D": lambda v, dx: on_line * v * dx,
        "measure on a mesh of size 0.5": lambda v: v * ufl.dx(domain=half),
        "tags of dimension 2": lambda v: v * ufl.ds(1, domain=domain, subdomain_data=cells),
        "another mesh": lambda v: v * ufl.ds(1, domain=domain, subdomain_data=foreign),
        "which mesh": lambda v: v * ufl.ds(1, subdomain_data=foreign),
        "name 'left'": lambda v, dx: v * dx("left", subdomain_data=cells),
        "two values": lambda v, dS: k * avg(v) * dS,
        "outside of dS": lambda v, dx: k("+") * v * dx,
        "each vertex": lambda v: v * ufl.dP,
        "CellCoordinate": lambda v, dx: ufl.classes.CellCoordinate(domain)[0] * v * dx,
        "P1 elements cannot hold. Integrate": lambda u, v, dx: (div(grad(u)) + u - u**3) * v * dx,
        r"div.*div.*P1 elements cannot hold": lambda u, v, dx: (
            (dot(grad(u), grad(v)) - div(grad(u)) * div(grad(v))) * dx
        ),
        "second derivative, which P1": lambda u, v, dx: u.dx(0, 0) * v.dx(0) * dx - u * v * dx,
    }


@pytest.mark.parametrize("number", range(16))
def test_what_cannot_be_held_is_named(number):
    domain, forms = mistakes()
    assert len(forms) == 16
    message, drift = [*forms.items()][number]
    with pytest.raises(fs.InputError, match=message):
        last(fs.WeakForm(drift, None, 0), fs.FiniteElements(domain))


def test_tags_that_cut_through_the_cells_of_the_space_are_refused():
    domain = mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
    dx = ufl.Measure("dx", domain, subdomain_data=tags(domain, 2, left=lambda x: x[0] < 0.3))
    with pytest.raises(fs.InputError, match="cuts through a cell"):
        last(fs.WeakForm(lambda v: v * dx(1), None, 0), fs.FiniteElements(fs.box([(0, 1)] * 2, 3)))


def test_an_engine_that_cannot_take_a_form_says_why():
    domain = uneven_mesh(1)
    equation = fs.WeakForm(lambda u, v, dS: -(avg(u) ** 3) * avg(v) * dS, None, 1)
    with pytest.raises(fs.InputError, match=r'dS.*engine = "auto"'):
        last(equation, fs.FiniteElements(domain, "batched"))
    with pytest.raises(fs.InputError, match=r"dS.*Spectral"):
        last(equation, fs.Spectral([(0, 1)], 4))
    with pytest.raises(fs.InputError, match="a DOLFINx Function, but Spectral"):
        last(source(function(domain, lambda x: x[0])), fs.Spectral([(0, 1)], 4))


def test_what_dolfinx_takes_in_silence_brings_a_warning():
    domain = uneven_mesh(2)
    space, h = fs.FiniteElements(domain), ufl.CellDiameter(domain)
    ds = ufl.Measure("ds", domain, subdomain_data=tags(domain, 1, top=lambda x: x[1] > 0.99))
    for message, drift in {
        "change places": lambda u, v, dS: -h("+") * avg(u) * avg(v) * dS,
        "nothing has that tag": lambda v, dx: v * dx + v * ds(7),
        "is 0 for P1": lambda u, v, dx: (div(grad(u)) * v - dot(grad(u), grad(v))) * dx,
    }.items():
        with pytest.warns(fs.FespdeWarning, match=message):
            last(fs.WeakForm(drift, None, 1), space)


def test_tags_that_the_space_has_too_make_the_same_case_as_its_own_measure():
    domain = uneven_mesh(2)
    marks = tags(domain, 1, top=lambda x: x[1] > 0.99)
    users = ufl.Measure("ds", domain, subdomain_data=marks)
    first, second = (
        fs.solve(
            fs.WeakForm(drift, None, 1, None, "neumann"),
            fs.FiniteElements(domain, facet_tags=marks),
            **RUN,
        )
        for drift in (
            lambda u, v: ufl.cos(u) * v * users(1),
            lambda u, v, ds: ufl.cos(u) * v * ds(1),
        )
    )
    assert first.summary["case"] == second.summary["case"]
    assert first.values[0, -1].max() > 1.1


def test_a_vector_of_the_wrong_length_is_explained():
    equation = fs.WeakForm(
        lambda u, v, dx: dot(ufl.as_vector([1, 0, 0]), grad(u)) * v * dx, None, 1
    )
    with pytest.raises(fs.InputError, match=r"suit a mesh with 3 coordinate.*has 2"):
        last(equation, fs.FiniteElements(uneven_mesh(2)))
