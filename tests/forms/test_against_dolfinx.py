"""What a `WeakForm` holds means what it means in DOLFINx: a plain script agrees to 1e-8."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from support.scripts import assert_agrees, function, tags, uneven_mesh
from ufl import avg, div, dot, grad, inner, jump

each_dimension = pytest.mark.parametrize("dimension", [1, 2, 3])


def heat(u, v, dx):
    return -0.1 * dot(grad(u), grad(v)) * dx


def velocity(domain, family="Lagrange"):
    axes = domain.geometry.dim
    return function(
        domain, lambda x: np.array([1 + x[1], 0.5 - x[0], x[0]])[:axes], family, (axes,)
    )


@pytest.mark.kernels
@each_dimension
@pytest.mark.parametrize("family", ["Lagrange", "DG"])
def test_functions_in_every_role(dimension, family):
    domain = uneven_mesh(dimension)
    k = function(domain, lambda x: 1.5 + np.sin(5 * x[0] - 2 * x[1]), family)
    f = function(domain, lambda x: x[0] ** 2 - x[2], family)

    def drift(u, v, dx, ds):
        inside = -0.1 * k * dot(grad(u), grad(v)) + (k * (u - u**3) + f) * v
        return inside * dx + 0.2 * k * (f - u**3) * v * ds

    assert_agrees(domain, drift, lambda u, v, dW, dx: 0.3 * k * u * dW * v * dx)


@pytest.mark.slow
@pytest.mark.kernels
@each_dimension
@pytest.mark.parametrize("family", ["Lagrange", "DG"])
def test_a_function_as_the_weight_of_a_polynomial(dimension, family):
    domain = uneven_mesh(dimension)
    k = function(domain, lambda x: 0.4 + 0.3 * np.cos(7 * x[0] + x[1]), family)
    assert_agrees(
        domain,
        lambda u, v, dx: heat(u, v, dx) + 5 * u * (1 - u) * (u - k) * v * dx,
        lambda u, v, dW, dx: (k * u**2 + 0.2) * dW * v * dx,
        engines=["batched"],
    )


def test_a_term_that_is_no_polynomial_gets_the_rule_of_dolfinx():
    domain = uneven_mesh(2)
    k = function(domain, lambda x: 2 * np.sin(9 * x[0] * x[1]))

    def drift(u, v, dx):
        return -0.1 * ufl.exp(k) * dot(grad(u), grad(v)) * dx + ufl.sin(3 * k * u) * u * v * dx

    assert_agrees(domain, drift)


def test_vectors_tensors_and_the_gradient_of_a_function():
    domain = uneven_mesh(2)
    b, p = velocity(domain), function(domain, lambda x: np.cos(2 * x[0]) * x[1])
    nu = function(
        domain, lambda x: np.array([1 + x[0], 0.2 * x[1], 0 * x[0], 1 + 0 * x[0]]), "DG", (2, 2)
    )

    def drift(u, v, dx):
        flux = 0.1 * nu * grad(u) - 0.2 * u**2 * grad(p)
        return -dot(flux, grad(v)) * dx - div(b * u) * v * dx

    assert_agrees(domain, drift)


def test_parts_of_a_mixed_function():
    domain = uneven_mesh(2)
    scalar = basix.ufl.element("Lagrange", "triangle", 1)
    vector = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    whole = fem.Function(fem.functionspace(domain, basix.ufl.mixed_element([vector, scalar])))
    whole.x.array[:] = np.random.default_rng(0).uniform(0, 1, len(whole.x.array))
    b, k = (whole.sub(part).collapse() for part in (0, 1))
    assert_agrees(domain, lambda u, v, dx: heat(u, v, dx) - (dot(b, grad(u)) + k * u) * v * dx)


@each_dimension
def test_supg_for_advection(dimension):
    domain, nu = uneven_mesh(dimension), 0.01
    b, h = velocity(domain), ufl.CellDiameter(domain)
    speed = ufl.sqrt(dot(b, b))
    peclet = speed * h / (2 * nu)
    weight = h / (2 * speed) * (1 / ufl.tanh(peclet) - 1 / peclet)

    def drift(u, v, x, dx):
        source = ufl.sin(x[0]) - u**3 - dot(b, grad(u))
        galerkin = -nu * dot(grad(u), grad(v)) + source * v
        residual = nu * div(grad(u)) + source
        return (galerkin + weight * residual * dot(b, grad(v))) * dx(degree=4)

    def diffusion(u, v, dW, dx):
        return 0.2 * u * dW * (v + weight * dot(b, grad(v))) * dx(degree=4)

    assert_agrees(domain, drift, diffusion)


def test_least_squares_with_the_metric_of_each_cell():
    domain = uneven_mesh(2)
    b, inverse = velocity(domain, "DG"), ufl.JacobianInverse(domain)
    weight = 1 / ufl.sqrt(dot(b, inverse.T * inverse * b))

    def drift(u, v, dx):
        def operator(w):
            return dot(b, grad(w)) - 0.01 * div(grad(w)) + w

        galerkin = 0.01 * dot(grad(u), grad(v)) + (dot(b, grad(u)) + u) * v
        return -(galerkin + weight * (operator(u) + u**2) * operator(v)) * dx

    assert_agrees(domain, drift)


@each_dimension
def test_an_interior_penalty(dimension):
    domain = uneven_mesh(dimension)
    b, h = velocity(domain), ufl.CellDiameter(domain)

    def drift(u, v, n, dx, dS):
        penalty = 0.3 * avg(h) ** 2 * jump(grad(u), n) * jump(grad(v), n) * dS
        return (-0.01 * dot(grad(u), grad(v)) + (u - u**3 - dot(b, grad(u))) * v) * dx - penalty

    assert_agrees(domain, drift, lambda u, v, dW, dx: 0.3 * u * dW * v * dx)


@pytest.mark.parametrize("dimension", [1, 2])
def test_a_penalty_that_is_not_linear_goes_to_the_assembled_engine(dimension):
    domain = uneven_mesh(dimension)
    size = ufl.FacetArea(domain)

    def drift(u, v, t, dx, dS):
        weight = 0.1 * avg(size) * (1 + t + avg(u) ** 2)
        return heat(u, v, dx) - weight * inner(jump(grad(u)), jump(grad(v))) * dS

    def diffusion(v, dW, dS):
        return 0.02 * avg(dW) * avg(v) * dS

    solver = assert_agrees(domain, drift, diffusion, engines=["auto"]).summary["solver"]
    assert solver["engine"] == "assembled"
    assert "dS" in solver["why_not_batched"]


@each_dimension
def test_measures_with_tags_and_degrees_of_their_own(dimension):
    domain = uneven_mesh(dimension)
    cells = tags(domain, dimension, every=lambda x: x[0] < 2, left=lambda x: x[0] < 0.51)
    facets = tags(
        domain,
        dimension - 1,
        right=lambda x: np.isclose(x[0], 1),
        middle=lambda x: np.isclose(x[0], 0.5),
    )
    dx = ufl.Measure("dx", domain, subdomain_data=cells, metadata={"quadrature_degree": 3})
    ds, dS = (ufl.Measure(kind, domain, subdomain_data=facets) for kind in ("ds", "dS"))

    def drift(u, v, x):
        # The root is not even defined outside the cells that it is integrated over.
        inside = ufl.sqrt(0.5 - x[0]) * ufl.sin(4 * u) * v * dx(2) - 2 * u * v * dx(1)
        outside = 0.1 * ufl.cos(5 * x[0] * u) * v * ds(1, degree=1)
        return heat(u, v, dx) + inside + outside - avg(u) * avg(v) * dS(2)

    assert_agrees(domain, drift)


def test_the_rule_that_is_asked_for_is_taken_however_poor():
    assert_agrees(uneven_mesh(1), lambda v, x, dx: ufl.sin(19 * x[0]) * v * dx(degree=1))


def test_measures_of_ufl_that_have_no_mesh():
    domain = uneven_mesh(2)
    k = function(domain, lambda x: 1 + x[0])
    facets = tags(domain, 1, top=lambda x: np.isclose(x[1], 1))

    def drift(u, v):
        return -k * dot(grad(u), grad(v)) * ufl.dx + v * ufl.ds(1, subdomain_data=facets)

    assert_agrees(domain, drift)
    assert_agrees(domain, lambda u, v: -u * v * ufl.ds(subdomain_data=facets)(1))


def sphere():
    """An octahedron whose faces are split once."""
    points = np.vstack([np.eye(3), -np.eye(3)]) * [1, 0.8, 0.7]
    cells = [[i, j, k] for i in (0, 3) for j in (1, 4) for k in (2, 5)]
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(3,)))
    domain = mesh.create_mesh(MPI.COMM_SELF, np.array(cells), element, points)
    domain.topology.create_entities(1)
    return mesh.refine(domain)[0]


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["interval", "square", "cube", "surface"])
def test_the_geometry_of_cells(shape):
    domain = (
        sphere() if shape == "surface" else uneven_mesh({"interval": 1, "square": 2}.get(shape, 3))
    )
    kinds = ("CellDiameter", "CellVolume", "Circumradius", "MinCellEdgeLength", "MaxCellEdgeLength")
    sizes = [getattr(ufl, kind)(domain) for kind in kinds]
    sizes += [ufl.JacobianDeterminant(domain), ufl.Jacobian(domain)[0, 0]]
    sizes += [0.1 * ufl.JacobianInverse(domain)[0, domain.geometry.dim - 1]]
    sizes += [ufl.CellNormal(domain)[1] ** 2] if shape == "surface" else []
    weight = sum((1 + k / 3) * each for k, each in enumerate(sizes))
    assert_agrees(domain, lambda u, v, dx: heat(u, v, dx) - weight * u**2 * v * dx)


def test_nitsches_method_and_the_sizes_of_facets():
    domain = uneven_mesh(3)
    size = ufl.MinFacetEdgeLength(domain) + ufl.MaxFacetEdgeLength(domain) + ufl.FacetArea(domain)

    def drift(u, v, n, dx, ds):
        terms = dot(grad(u), n) * v + dot(grad(v), n) * u - 20 / size * u * v
        return heat(u, v, dx) + 0.1 * terms * ds

    assert_agrees(domain, drift)


def test_constants_of_any_shape_and_bessel_functions():
    domain = uneven_mesh(2)
    a, b = fem.Constant(domain, 0.7), fem.Constant(domain, np.array([0.3, -0.2]))

    def drift(u, v, dx):
        reaction = a * ufl.bessel_J(1, 3 * u) + 0.1 * ufl.bessel_Y(0, 1 + u) - dot(b, grad(u))
        return heat(u, v, dx) + reaction * v * dx(degree=3)

    assert_agrees(domain, drift)
