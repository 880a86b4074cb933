"""Forms in which two features meet, or whose data does not quite suit the space."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from support.scripts import NOISE, assert_agrees, by_fespde, by_script, function, tags, uneven_mesh
from support.spaces import each_engine
from ufl import avg, dot, grad, inner, jump

import fespde as fs

RUN = {"t_end": 0.1, "steps": 2}


def last(equation, space, **options):
    return fs.solve(equation, space, **RUN | options).values[0, -1]


def free(drift, initial=0):
    return fs.WeakForm(drift, None, initial, None, "neumann")


def mass(drift, space):
    """The integral of u at the end of RUN, from u = 0."""
    solution = fs.solve(free(drift), space, observables={"mass": "u"}, **RUN)
    return solution.observables["mass"][0, -1]


CANCELLING = {
    "logarithm": lambda u, v, dx: -0.1 * u * dot(grad(ufl.ln(u)), grad(v)) * dx,
    "quotient": lambda u, v, dx: -(u**2 / u) * v * dx,
    "root": lambda u, v, dx: -(ufl.sqrt(u) ** 2) * v * dx,
    "difference": lambda u, v, dx: (2 / u - u - 2 / u) * v * dx,
    "facets": lambda u, v, dS: -0.01 * inner(jump(u * grad(ufl.ln(u))), jump(grad(v))) * dS,
}


@pytest.mark.parametrize("name", CANCELLING)
def test_a_term_that_is_linear_only_by_cancelling(name):
    assert_agrees(uneven_mesh(1), CANCELLING[name])


@each_engine
def test_a_divisor_that_cancels_does_no_harm_where_it_is_zero(method):
    space = fs.FiniteElements(fs.box([(0, 1)], 8), method)
    found, expected = (
        last(free(drift, fs.Nodal("max(x - 0.5, 0)")), space)
        for drift in (
            lambda u, v, dx: -(u**2) * ufl.ln(u).dx(0) * v.dx(0) * dx,
            lambda u, v, dx: -u * u.dx(0) * v.dx(0) * dx,
        )
    )
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_a_constant_need_not_have_its_value_before_a_run():
    domain = uneven_mesh(1)
    space, k = fs.FiniteElements(domain), fem.Constant(domain, 0.0)
    equation = free(lambda v, dx: v / k * dx)
    with pytest.raises(fs.InputError, match="divides by 0"):
        last(equation, space)
    k.value = 2.0
    np.testing.assert_allclose(last(equation, space), 0.05)


@pytest.mark.parametrize("value", [0.0, 2.0])
def test_a_condition_guards_a_constant(value):
    domain = uneven_mesh(1)
    k = fem.Constant(domain, value)

    def drift(u, v, dx):
        return -ufl.conditional(ufl.gt(k, 0), u * v / abs(k) + ufl.ln(k) * v, 3 * u * v) * dx

    assert_agrees(domain, drift)


def test_spectral_does_not_take_a_second_derivative_for_zero():
    def drift(u, v, dx):
        return (-u.dx(0) + 0.1 * (0.1 * u.dx(0, 0) - u.dx(0))) * v.dx(0) * dx

    with pytest.raises(fs.InputError, match="second derivative, which Spectral"):
        last(fs.WeakForm(drift, None, "sin(pi*x)"), fs.Spectral([(0, 1)], 8))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "calculus"),
    [
        ("backward_euler", "stratonovich"),
        ("milstein", "ito"),
        ("tamed_linearly_implicit_euler", "ito"),
        ("splitting", "ito"),
    ],
)
@each_engine
def test_a_term_need_not_be_defined_outside_its_region(method, scheme, calculus):
    domain = uneven_mesh(1)
    dx = ufl.Measure("dx", domain, subdomain_data=tags(domain, 1, left=lambda x: x[0] < 0.51))

    def with_outside(value):
        k = function(domain, lambda x: np.where(x[0] < 0.5, 0.5, value), "DG")
        equation = fs.WeakForm(
            lambda u, v: -0.1 * dot(grad(u), grad(v)) * dx - u**3 / k * v * dx(1),
            lambda u, v, dW: 0.2 * u / k * dW * v * dx(1),
            *(1, NOISE, "neumann"),
            calculus=calculus,
        )
        return last(equation, fs.FiniteElements(domain, method), scheme=scheme)

    np.testing.assert_allclose(with_outside(0.0), with_outside(0.5), atol=1e-8, equal_nan=False)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("measure", ["ds", "dS"])
def test_the_vertex_rule_beside_another_on_the_same_facets(dimension, measure):
    """The script cannot have both rules in one measure, so it gives the facets a tag for one."""
    domain = uneven_mesh(dimension, cells=2)
    every = tags(domain, dimension - 1, every=lambda x: x[0] < 2)
    plain = ufl.Measure(measure, domain, subdomain_data=every)
    side = avg if measure == "dS" else lambda f: f

    def with_part(part):
        def drift(u, v):
            at_vertices = side(u * v) * plain(part, scheme="vertex", degree=1)
            return -0.3 * at_vertices - 0.1 * side(u * v) * plain(degree=2)

        return drift

    expected = by_script(domain, with_part(1))
    found = by_fespde(domain, with_part(None)).to_function(space=expected.function_space)
    np.testing.assert_allclose(found.x.array, expected.x.array, atol=1e-8)


def test_tags_that_fall_between_the_cells_of_the_space_are_refused():
    domain = mesh.create_unit_interval(MPI.COMM_SELF, 20)
    middle = tags(domain, 0, middle=lambda x: np.isclose(x[0], 0.5))
    cells = tags(domain, 1, matrix=lambda x: x[0] < 2, inclusion=lambda x: abs(x[0] - 0.07) < 0.04)
    dS = ufl.Measure("dS", domain, subdomain_data=middle)
    dx = ufl.Measure("dx", domain, subdomain_data=cells)
    for drift in (lambda v: avg(v) * dS(1), lambda v: v * dx(1), lambda v: v * dx(2)):
        with pytest.raises(fs.InputError, match="add up to"):
            mass(drift, fs.FiniteElements(fs.box([(0, 1)], 3)))
    coarser = fs.FiniteElements(fs.box([(0, 1)], 6))
    assert mass(lambda v: avg(v) * dS(1), coarser) == pytest.approx(0.1)


def test_tags_on_a_mesh_in_single_precision():
    domain = mesh.create_interval(MPI.COMM_SELF, 200, [0, 0.3], dtype=np.float32)
    ds = ufl.Measure("ds", domain, subdomain_data=tags(domain, 0, end=lambda x: x[0] > 0.2999))
    space = fs.FiniteElements(fs.box([(0, 0.3)], 200))
    assert mass(lambda v: v * ds(1), space) == pytest.approx(0.1)


def test_one_face_of_a_crack_is_not_taken_for_both():
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    points = np.array([[0, 0], [1, 0], [0, 1], [1, 0], [0, 1], [1, 1.0]])
    domain = mesh.create_mesh(MPI.COMM_SELF, np.array([[0, 1, 2], [3, 4, 5]]), element, points)
    both = tags(domain, 1, crack=lambda x: np.isclose(x[0] + x[1], 1))
    one = mesh.meshtags(domain, 1, both.indices[:1], both.values[:1])
    with pytest.warns(fs.FespdeWarning, match="slit"):
        space = fs.FiniteElements(domain, facet_tags=one)
    ds = ufl.Measure("ds", domain)
    assert mass(lambda v: v * ds(1, subdomain_data=both), space) == pytest.approx(0.2 * 2**0.5)
    assert mass(lambda v: v * ds(1), space) == pytest.approx(0.1 * 2**0.5)
    assert mass(lambda v: v * ds(1, subdomain_data=one), space) == pytest.approx(0.1 * 2**0.5)
    other = mesh.meshtags(domain, 1, both.indices[1:], both.values[1:])
    with pytest.raises(fs.InputError, match=r"crack.*facet_tags"):
        mass(lambda v: v * ds(1, subdomain_data=other), space)


@pytest.mark.parametrize("family", ["Lagrange", "DG"])
def test_a_folder_tells_apart_the_same_values_in_other_places(tmp_path, family):
    """The P1 function is a zigzag, and the other differs between the two halves of a square."""
    if family == "DG":
        domain = mesh.create_unit_square(MPI.COMM_SELF, 1, 1)
        k = function(domain, lambda x: 1.0 * (x[0] > x[1]), family)
    else:
        domain = mesh.create_unit_interval(MPI.COMM_SELF, 4)
        k = function(domain, lambda x: np.rint(4 * x[0]) % 2)
    equation, space = free(lambda v, dx: k * v * dx), fs.FiniteElements(domain)
    last(equation, space, out=tmp_path / "out")
    k.x.array[:] = 1 - k.x.array
    with pytest.raises(fs.InputError, match="another case"):
        last(equation, space, out=tmp_path / "out")


def test_tags_alone_bring_the_rule_of_dolfinx():
    domain = uneven_mesh(1)
    marks = tags(domain, 1, all=lambda x: x[0] < 2, a=lambda x: x[0] < 0.51, b=lambda x: x[0] < 0.3)
    own = ufl.Measure("dx", domain, subdomain_data=marks)

    def drift(u, v, dx):
        overlapping = ufl.sin(19 * u) * v * own((1, 2)) - u**4 * v * own((2, 3))
        return overlapping + ufl.cos(9 * u) * v * dx(None, {"quadrature_degree": 1})

    assert_agrees(domain, drift)
