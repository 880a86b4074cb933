"""Small programs that between them cross the features of commit 7dc0ee8.

Each function returns a call that takes further arguments, such as `out`. The meshes are coarse and
the data are large, so that another quadrature rule gives other numbers. A stored folder knows a
Python function by its code, so a program must not be edited unless make.py is run again.
"""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import dolfinx
import numpy as np
import ufl
from mpi4py import MPI
from ufl import dot, grad

import fespde as fs

RUNS, STUDIES, READINGS = {}, {}, {}
"""Calls of `solve`; calls of the other solvers; and functions that return arrays by name."""

TIGHT = fs.Newton(tolerance=1e-11)
SMOOTH = fs.LaplacianNoise(5, decay=1.5)
BUMPS = fs.SeriesNoise([1, 0.5], ["cos(2*x)", "exp(-3*(x - 0.6)**2)"])
RANDOM = {"a": "1 + uniform(0)", "b": "0.3*normal(1)", "c": "a/2"}
ASSEMBLED = {"engine": "assembled"}


def among(programs):
    return lambda function: programs.setdefault(function.__name__, function)


def solving(equation, space=None, **changes):
    case = {"t_end": 0.2, "steps": 4, "paths": 3, "seed": 7, "frames": 2, "solver": TIGHT}
    return partial(fs.solve, equation, space, **case | changes)


def line(**how):
    return fs.FiniteElements(fs.box([(0, 1)], 6), **how)


def square(**how):
    return fs.FiniteElements(fs.box([(0, 1), (0, 0.8)], (4, 3)), **how)


def cube(**how):
    return fs.FiniteElements(fs.box([(0, 1), (0, 0.8), (0, 0.7)], (3, 2, 2)), **how)


def plate(**how):
    """A trapezium of wood and steel, whose boundary has the parts inlet, outlet and wall."""
    return fs.FiniteElements(Path(__file__).with_name("plate.msh"), **how)


def shell(**how):
    """A closed surface of 24 unequal triangles."""
    return fs.FiniteElements(Path(__file__).with_name("shell.msh"), **how)


def sines(dimension=1):
    return fs.Spectral([(0, 1), (0, 0.8), (0, 0.7)][:dimension], (6, 4, 3)[dimension - 1])


def allen_cahn(noise=SMOOTH, **how):
    return fs.SPDE("4*(u - u**3)", "u", "2*sin(pi*x)", noise, 0.1, **how)


def transcendental(noise=SMOOTH, **how):
    return fs.SPDE("3*sin(2*u) + exp(x)*cos(t)", "cos(2*u)", "2*sin(3*x)", noise, 0.1, **how)


def cahn_hilliard(noise):
    return fs.System(
        {"c": "laplace(mu)"},
        {"c": "0.2 + 0.6*cos(pi*x)"},
        auxiliary={"mu": "c**3 - c - 0.1*laplace(c)"},
        diffusion={"c": fs.Conserved(0.1)},
        noise=noise,
        boundary="neumann",
    )


def reaction_form(**how):
    """A form whose fluxes are linear and whose noise commutes, so that every scheme takes it."""

    def drift(u, v, x, dx, k):
        return (-k * dot(grad(u), grad(v)) + (2 * ufl.sin(2 * u) - u**3 + x[0]) * v) * dx

    def diffusion(u, v, dW, dx):
        return ufl.cos(u) * dW * v * dx

    how = {"parameters": {"k": 0.1}} | how
    return fs.WeakForm(drift, diffusion, "2*sin(pi*x)", SMOOTH, **how)


def plate_form():
    def drift(u, v, x, t, n, dx, ds, material, h):
        inside = -material / 20 * dot(grad(u), grad(v)) * dx - u**3 * v * dx("steel")
        source = ufl.exp(x[1] - t) * v * dx(4)
        return inside + source - h * u * v * ds("outlet") + ufl.cos(u) * n[1] * v * ds(3)

    def diffusion(u, v, dW, dx):
        return u * dW * v * dx("wood") + dW * v / 3 * dx

    boundary = {"inlet": fs.Dirichlet("1 + y*t"), "rest": "neumann"}
    return fs.WeakForm(drift, diffusion, "1 + x*y", BUMPS, boundary, parameters={"h": 2})


def upwind_form():
    def drift(u, v, dx):
        mesh, wind = ufl.domain.extract_unique_domain(v), ufl.as_vector([1, 0.5])
        test = v + ufl.CellDiameter(mesh) / 2 * dot(wind, grad(v))
        return (-ufl.CellVolume(mesh) * dot(grad(u), grad(v)) - dot(wind, grad(u)) * test) * dx

    return fs.WeakForm(drift, lambda v, dW, dx: dW * v * dx, "sin(3*x)*y", BUMPS, "neumann")


def degrees_form():
    def drift(u, v, x, dx, ds):
        flux = -0.1 * dot(grad(u), grad(v)) * dx + ufl.sin(3 * u) * v * ds(degree=1)
        return flux - u**3 * v * dx(degree=1) + ufl.cos(3 * u + x[0]) * v * dx(degree=7)

    def diffusion(u, v, dW, dx):
        return u**2 * dW * v / 2 * dx(degree=2)

    return fs.WeakForm(drift, diffusion, "2*cos(3*x)", SMOOTH, "neumann")


@dataclass(frozen=True)
class PredictorCorrector(fs.Scheme):
    theta: float = 0.7

    def step(self, op, u, t, tau, dW):
        known = op.mass(u) + op.noise(u, t, dW, milstein=tau)
        guess = op.solve_fluxes(known + tau * op.reaction(u, t, tau), tau, t + tau, guess=u)
        known = known + (1 - self.theta) * tau * op.drift(guess, t)
        return op.solve(known, self.theta * tau, t + tau, guess=guess)


@dataclass(frozen=True)
class Bridge(fs.Covariance):
    modes: int

    def eigenpairs(self, points):
        k = np.pi * np.arange(1, self.modes + 1)
        return 10 / k**2, np.sqrt(2) * np.sin(points[:, :1] * k)


# One field, written as formulas or as Python functions.


@among(RUNS)
def polynomial_with_every_observable():
    observables = {
        "energy": "u_x**2/2 + cos(2*u)*x",
        "probe": fs.Probe("u + t*u_x", at=0.3),
        "largest": fs.Maximum("abs(u_x)"),
        "least": fs.Minimum("u - x"),
        "outflow": fs.BoundaryIntegral("-u_x", part="right"),
        "average": fs.TimeAverage("u**2", start=0.07),
        "hit": fs.HittingTime(fs.Maximum("u"), below=1.5, censored=True),
    }
    return solving(allen_cahn(), line(), observables=observables, keep_paths=2)


@among(RUNS)
def polynomial_assembled_with_milstein():
    return solving(allen_cahn(), line(**ASSEMBLED), scheme="milstein")


@among(RUNS)
def polynomial_in_3d():
    return solving(allen_cahn(boundary="neumann"), cube())


@among(RUNS)
def polynomial_with_splitting():
    return solving(allen_cahn(), line(), scheme="splitting")


@among(RUNS)
def transcendental_in_2d_with_bdf2():
    return solving(transcendental(), square(), scheme="bdf2")


@among(RUNS)
def transcendental_assembled_with_noise_at_quadrature():
    return solving(transcendental(BUMPS), line(noise_at="quadrature", **ASSEMBLED))


@among(RUNS)
def kinks_and_choices_with_noise_at_quadrature():
    drift = "where(x < 0.4, 2, -1)*u - abs(u)**1.5 + max(u, 0.5)"
    equation = fs.SPDE(drift, "sqrt(1 + u**2)", "2*cos(4*x)", SMOOTH, 0.1, "neumann")
    return solving(equation, line(noise_at="quadrature"), scheme="theta(0.6)")


@among(RUNS)
def burgers_with_nonlinear_diffusivity():
    equation = fs.SPDE("-u*u_x", 0.3, "sin(2*pi*x)", fs.WhiteNoise(), "0.05 + t*tanh(u)**2")
    return solving(equation, line(), scheme="crank_nicolson")


@among(RUNS)
def diffusivity_that_varies_within_a_cell():
    equation = fs.SPDE(0, "cos(9*x)", "x + y**2", BUMPS, "exp(sin(9*x*y))/10", "neumann")
    return solving(equation, square())


@among(RUNS)
def factor_outside_a_laplacian():
    equation = fs.SPDE("(1 + x + u**2)*laplace(u)/20", "x", "sin(pi*x)", Bridge(4), 0)
    return solving(equation, line())


@among(RUNS)
def traced_functions_and_untraced_initial_data():
    equation = fs.SPDE(
        lambda u, k: k * np.where(u > 0, -(u**3), np.sin(u)),
        lambda u, x: x * u,
        lambda x, rng: np.interp(x, [0, 0.4, 1], [0, 2, -1]) + rng.normal(),
        fs.KernelNoise(lambda r: 1 / (1 + r**2), 4, length=0.5),
        boundary="neumann",
        parameters={"k": 2},
    )
    return solving(equation, line(), observables={"moment": lambda u, x: x * u**2})


@among(RUNS)
def narrow_source_and_initial_data():
    source = "50*cos(t)*exp(-((x - 0.43)/0.004)**2) - u**3"
    equation = fs.SPDE(source, 0.1, "20*exp(-((x - 0.71)/0.003)**2)", SMOOTH, 0.1, "neumann")
    return solving(equation, line(), observables={"mass": "u"})


@among(RUNS)
def narrow_source_in_2d_assembled():
    source = "900*exp(-((x - 0.43)**2 + (y - 0.31)**2)/0.0002)"
    return solving(fs.SPDE(source, 0, 0, diffusivity=0.1), square(**ASSEMBLED), paths=1)


@among(RUNS)
def materials_and_named_parts():
    equation = fs.SPDE(
        "(material == 4)*sin(2*u) - u**3",
        "material*u/5",
        "1 + x*y",
        fs.KernelNoise("matern", 4, length=0.6),
        "where(material == 5, 0.4, 0.1)",
        {"inlet": fs.Dirichlet("1 + y*t"), "outlet": fs.Flux("1 - u**4 + y"), "rest": "neumann"},
    )
    observables = {"steel": "u*(material == 5)", "wall": fs.BoundaryIntegral("exp(u)", "wall")}
    return solving(equation, plate(), observables=observables)


@among(RUNS)
def dolfinx_mesh_tags_and_function_assembled():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 3)
    cells = np.arange(24, dtype=np.int32)
    right = dolfinx.mesh.compute_midpoints(mesh, 2, cells)[:, 0] > 0.5
    wall = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], 0))
    initial = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 1)))
    initial.interpolate(lambda x: 1 + x[0] - x[1] ** 2)
    boundary = {7: fs.Flux("cos(u) + t"), "rest": "neumann"}
    space = fs.FiniteElements(
        mesh,
        facet_tags=dolfinx.mesh.meshtags(mesh, 1, np.sort(wall), 7),
        cell_tags=dolfinx.mesh.meshtags(mesh, 2, cells, np.where(right, 2, 1)),
        **ASSEMBLED,
    )
    return solving(fs.SPDE("-material*u", 1, initial, BUMPS, "material/10", boundary), space)


@among(RUNS)
def matrix_diffusivity_and_computed_eigenfunctions():
    diffusivity = [["0.1 + 0.1*exp(x)", 0.03], [0.03, 0.05]]
    boundary = {"inlet": "dirichlet", "rest": "neumann"}
    equation = fs.SPDE("-u_y", 1, "x", fs.LaplacianNoise(3, 2), diffusivity, boundary)
    return solving(equation, plate(), scheme="linearly_implicit_euler")


@among(RUNS)
def periodic_with_a_spectrum():
    noise = fs.SpectrumNoise("(1 + k**2)**-2", 6, length=(0.3, 0.1))
    boundary = {"left": "periodic", "right": "periodic", "rest": "neumann"}
    return solving(fs.SPDE("-u_x - u**3", "u", "cos(2*pi*x) + y", noise, 0.1, boundary), square())


@among(RUNS)
def periodic_assembled_with_white_noise():
    equation = allen_cahn(fs.WhiteNoise(), boundary="periodic")
    return solving(equation, line(**ASSEMBLED), scheme="tamed_linearly_implicit_euler")


@among(RUNS)
def surface():
    equation = fs.SPDE("sin(2*u) + z", "u", "x + y*z", fs.KernelNoise("gaussian", 4), 0.3)
    return solving(equation, shell(), observables={"mass": "u*z"})


@among(RUNS)
def conserved_stratonovich_noise():
    sigma = fs.Conserved("0.2*sin(u)")
    equation = fs.SPDE(0, sigma, "1 + cos(3*x)", SMOOTH, 0.1, "neumann", calculus="stratonovich")
    return solving(equation, line())


@among(RUNS)
def transport_stratonovich_noise():
    how = {"boundary": "periodic", "calculus": "stratonovich"}
    return solving(fs.SPDE(0, "0.3*u_x", "sin(2*pi*x)", SMOOTH, 0.1, **how), line())


@among(RUNS)
def stratonovich_assembled_with_random_initial_data():
    initial = "normal(0)*sin(pi*x) + uniform(1)*exp(x)"
    equation = fs.SPDE("-u", "sin(u)", initial, SMOOTH, 0.1, calculus="stratonovich")
    return solving(equation, line(**ASSEMBLED))


def random_in_every_role():
    boundary = {"left": fs.Dirichlet("b*cos(t)"), "right": fs.Flux("c*(1 - u)")}
    parameters = RANDOM | {"g": lambda rng: rng.gamma(2)}
    drift = "sin(a*u) - g*u**3 + b*x"
    return fs.SPDE(drift, "c*u", "a*cos(b + x)", SMOOTH, "a/10", boundary, parameters)


@among(RUNS)
def random_parameters():
    observables = {"weighted": "a*u**2", "probe": fs.Probe("u*g", at=0.4)}
    return solving(random_in_every_role(), line(), observables=observables)


@among(RUNS)
def random_parameters_assembled_with_crank_nicolson():
    return solving(random_in_every_role(), line(**ASSEMBLED), scheme="crank_nicolson")


@among(RUNS)
def lumped_with_random_nodal_values():
    initial = fs.Nodal(lambda x, rng: rng.uniform(-1, 1, x.shape))
    equation = fs.SPDE("3*sin(2*u) + x", "cos(u)", initial, SMOOTH, 0.1, fs.Flux("1 - u**3"))
    return solving(equation, square(mass="lumped"), scheme="milstein")


@among(RUNS)
def lumped_assembled_with_a_jump():
    initial = fs.Nodal("where(x < 0.45, 0.1, 0.9)")
    equation = fs.SPDE("3*(2*u - 1) - log(u/(1 - u))", "u*(1 - u)", initial, BUMPS, 0.01, "neumann")
    return solving(equation, line(mass="lumped", **ASSEMBLED))


def nonlocal_equation():
    drift = "u - u**3 - integral(u - u**3)/integral(1) + x*integral(sin(2*u))"
    return fs.SPDE(drift, "u/2", "2*cos(3*x)", SMOOTH, "0.1 + integral(u**2)/10", "neumann")


@among(RUNS)
def integrals():
    return solving(nonlocal_equation(), line())


@among(RUNS)
def integrals_assembled_with_crank_nicolson():
    return solving(nonlocal_equation(), line(**ASSEMBLED), scheme="crank_nicolson")


@among(RUNS)
def integrals_lumped_with_a_random_parameter():
    drift = "-a*u*integral(exp(u)*x)"
    equation = fs.SPDE(drift, 0.3, "cos(3*x)", SMOOTH, 0.1, "neumann", RANDOM)
    return solving(equation, line(mass="lumped"))


@among(RUNS)
def own_scheme_on_elements():
    return solving(transcendental(), line(), scheme=PredictorCorrector())


@among(RUNS)
def petsc_options_and_given_increments():
    increments = np.sin(np.arange(60.0)).reshape(3, 4, 5) / 4
    space = line(petsc_options={"ksp_type": "preonly", "pc_type": "lu"})
    return solving(allen_cahn(), space, increments=increments)


# Systems.


@among(RUNS)
def auxiliary_field_with_conserved_white_noise():
    return solving(cahn_hilliard(fs.WhiteNoise()), square(), observables={"work": "mu*c_x"})


@among(RUNS)
def auxiliary_field_assembled_with_bdf2():
    return solving(cahn_hilliard(SMOOTH), line(**ASSEMBLED), scheme="bdf2")


@among(RUNS)
def wave_with_conditions_by_field():
    equation = fs.System(
        {"u": "v", "v": "laplace(u) - sin(u)"},
        {"u": "sin(pi*x)", "v": "normal(0)*x"},
        diffusion={"v": "1 + u"},
        noise=SMOOTH,
        boundary={"u": fs.Dirichlet("x*t"), "v": "neumann"},
    )
    return solving(equation, line(), scheme="crank_nicolson")


@among(RUNS)
def chemotaxis_with_shared_stratonovich_noise():
    equation = fs.System(
        {"u": "div(0.2*grad(u) - u*grad(w)/a)", "w": "laplace(w) + u/(1 + u**2) - w"},
        {"u": "1 + cos(pi*x)/2", "w": "x"},
        diffusion={"u": "u*w/2", "w": "b*u"},
        noise=SMOOTH,
        shared_noise=True,
        boundary="neumann",
        parameters=RANDOM,
        calculus="stratonovich",
    )
    return solving(equation, line())


@among(RUNS)
def noises_by_field_with_the_exponential_scheme():
    equation = fs.System(
        {"u": "0.1*laplace(u) + u*v", "v": "0.3*laplace(v) - tanh(u)"},
        {"u": "sin(pi*x)", "v": "x*(1 - x)"},
        diffusion={"u": 0.5, "v": "u"},
        noise={"u": fs.WhiteNoise(), "v": fs.SeriesNoise("1/k**2", "sin(k*pi*x)", modes=3)},
    )
    return solving(equation, line(), scheme="exponential")


# Weak forms.


@among(RUNS)
def form_with_materials_and_parts():
    return solving(plate_form(), plate())


@among(RUNS)
def form_with_materials_and_parts_assembled():
    return solving(plate_form(), plate(**ASSEMBLED), scheme="crank_nicolson")


@among(RUNS)
def form_with_cell_sizes():
    return solving(upwind_form(), plate())


@among(RUNS)
def form_with_degrees():
    return solving(degrees_form(), square())


@among(RUNS)
def form_with_degrees_assembled():
    return solving(degrees_form(), line(**ASSEMBLED))


@among(RUNS)
def form_with_a_narrow_source_and_a_conditional():
    def drift(u, v, x, t, dx):
        source = 50 * (1 + t) * ufl.exp(-(((x[0] - 0.43) / 0.004) ** 2))
        reaction = ufl.conditional(ufl.gt(u, 0.5), -(u**2), -u / 2)
        return (-(0.1 + u**2 / 10) * u.dx(0) * v.dx(0) + (source + reaction) * v) * dx

    return solving(fs.WeakForm(drift, None, "sin(pi*x)"), line(), paths=1)


@among(RUNS)
def form_with_coefficients_that_vary_within_a_cell():
    def drift(u, v, x, dx, ds):
        wave = ufl.sin(9 * x[0] * x[1])
        inside = -ufl.exp(wave) / 10 * dot(grad(u), grad(v)) + wave * (u * v + u * v.dx(0) + v)
        return inside * dx + wave * (1 - u) * v * ds

    return solving(fs.WeakForm(drift, None, "x + y**2", boundary="neumann"), plate(), paths=1)


@among(RUNS)
def form_with_milstein():
    return solving(reaction_form(), line(), scheme="milstein")


@among(RUNS)
def form_with_splitting():
    return solving(reaction_form(), line(), scheme="splitting")


@among(RUNS)
def form_with_the_exponential_scheme():
    return solving(reaction_form(), line(), scheme="exponential")


@among(RUNS)
def form_with_the_linearly_implicit_scheme():
    return solving(reaction_form(), line(), scheme="linearly_implicit_euler")


@among(RUNS)
def form_assembled_with_the_tamed_scheme():
    return solving(reaction_form(), line(**ASSEMBLED), scheme="tamed_linearly_implicit_euler")


@among(RUNS)
def form_lumped():
    return solving(reaction_form(boundary="periodic"), line(mass="lumped"))


@among(RUNS)
def form_with_stratonovich_noise():
    return solving(reaction_form(calculus="stratonovich"), line())


@among(RUNS)
def form_with_random_parameters():
    def drift(u, v, dx, ds, a, b):
        return (-a / 10 * dot(grad(u), grad(v)) + ufl.sin(a * u) * v) * dx + b * v * ds("right")

    def diffusion(u, v, dW, dx, c):
        return c * u * dW * v * dx

    equation = fs.WeakForm(drift, diffusion, "a*cos(x)", SMOOTH, "neumann", parameters=RANDOM)
    return solving(equation, line(), observables={"weighted": "b*u"})


@among(RUNS)
def form_with_gradient_and_boundary_noise():
    def diffusion(u, v, dW, dx, ds):
        return (u * dW.dx(0) * v + dW * v.dx(0)) / 10 * dx + u * dW * v / 4 * ds("left")

    def drift(u, v, dx):
        return -0.2 * dot(grad(u), grad(v)) * dx

    return solving(fs.WeakForm(drift, diffusion, "1 + x", BUMPS, "neumann"), line())


@among(RUNS)
def form_with_an_auxiliary_field():
    def drift(u, v, dx, width):
        (c, mu), (p, q) = u, v
        potential = (mu - c**3 + c) * q - width * dot(grad(c), grad(q))
        return (potential - dot(grad(mu), grad(p))) * dx

    equation = fs.WeakForm(
        drift,
        lambda v, dW, dx: dW[0] * v[0] / 5 * dx,
        {"c": "0.6*cos(pi*x)"},
        SMOOTH,
        "neumann",
        fields=["c", "mu"],
        auxiliary=["mu"],
        parameters={"width": 0.1},
    )
    return solving(equation, line())


@among(RUNS)
def form_with_a_constant_and_tensors_in_3d():
    rate = dolfinx.fem.Constant(dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 1), 1.5)

    def drift(u, v, x, n, dx, ds):
        tensor = ufl.Identity(3) / 10 + ufl.outer(x, x) / 20
        reaction = ufl.max_value(u, 0.7) - ufl.erf(u) + ufl.ln(1 + abs(u)) - ufl.pi * u / 7
        outflow = dot(x, n) * u * v * ds
        return (rate * reaction * v - ufl.inner(tensor * grad(u), grad(v))) * dx - outflow

    return solving(fs.WeakForm(drift, None, "x + y*z", boundary="neumann"), cube(), paths=1)


@among(RUNS)
def form_with_two_noisy_fields():
    def drift(u, v, t, dx, ds, g):
        p, q = ufl.as_vector(u), ufl.as_vector(v)
        reaction = (1 - dot(p, p)) * dot(p, q) + g * ufl.sqrt(1 + u[0] ** 2) * v[1]
        return (reaction - ufl.inner(grad(p), grad(q)) / 10) * dx + t * u[1] * v[0] * ds("right")

    equation = fs.WeakForm(
        drift,
        lambda u, v, dW, dx: (u[1] * dW[0] * v[0] + (dW[0] + dW[1]) * v[1]) / 2 * dx,
        ["cos(x)", fs.Nodal("x**2")],
        BUMPS,
        {"p": fs.Flux("1 - q"), "q": {"left": "dirichlet", "rest": "neumann"}},
        fields=["p", "q"],
        parameters={"g": lambda rng: rng.gamma(2)},
    )
    return solving(equation, line())


@among(RUNS)
def form_on_a_surface_assembled():
    return solving(
        fs.WeakForm(
            lambda u, v, x, dx: (-dot(grad(u), grad(v)) / 3 + x[2] * u**2 * v) * dx,
            lambda v, dW, dx: dW * v * dx,
            "x + y*z",
            BUMPS,
        ),
        shell(**ASSEMBLED),
    )


# The spectral method.


@among(RUNS)
def spectral_form():
    return solving(reaction_form(calculus="stratonovich"), sines(), scheme="milstein")


@among(RUNS)
def spectral_exponential_in_3d():
    equation = fs.SPDE("u - u**3", 0.5, "sin(pi*x)*y*z", fs.WhiteNoise(), 0.1)
    return solving(equation, sines(3), scheme="exponential", paths=2, frames=1)


@among(RUNS)
def spectral_periodic_in_2d():
    observables = {"probe": fs.Probe("u_y", at=(0.3, 0.2)), "top": fs.Maximum("u"), "wave": "u*x"}
    noise = fs.KernelNoise("matern", 4, smoothness=2.5)
    equation = fs.SPDE("sin(2*u) - u*u_x", "u", "cos(2*pi*x) + y", noise, 0.1, "periodic")
    return solving(equation, sines(2), observables=observables)


@among(RUNS)
def spectral_auxiliary_field():
    return solving(cahn_hilliard(SMOOTH), sines())


@among(RUNS)
def spectral_integral_and_random_parameters():
    drift = "a*u - u**3 - integral(u**2)"
    equation = fs.SPDE(drift, "c", "b + cos(3*x)", Bridge(3), "a*(1 + x)/10", "neumann", RANDOM)
    return solving(equation, sines())


# Ordinary equations.


@among(RUNS)
def sode_with_random_parameters_between_steps():
    drift, diffusion = ["a*(x - x**3) - y", "sin(x + t)"], [["c*x", 0.5], [0, "cos(y)"]]
    equation = fs.SODE(drift, diffusion, ["b", "normal(0)"], ["x", "y"], RANDOM)
    observables = {"average": fs.TimeAverage("a*x*y"), "exit": fs.HittingTime("y", 0.5, -0.5)}
    return solving(equation, frames=1, times=[0.03, 0.1, 0.175], observables=observables)


@among(RUNS)
def sode_stratonovich_with_milstein():
    equation = fs.SODE([0, "-y**3"], [["-y"], ["x"]], [1, 0], ["x", "y"], calculus="stratonovich")
    return solving(equation, scheme="milstein")


@among(RUNS)
def sode_traced_function_with_the_tamed_scheme():
    def ring(state):
        return state - state**3 + 2 * (np.roll(state, 1) - state)

    equation = fs.SODE(ring, np.full(4, 0.5), lambda rng: rng.normal(size=4))
    return solving(equation, scheme="tamed_euler")


@among(RUNS)
def sode_untraced_function_with_a_jacobian():
    def drift(state):
        return -(state**3) if state[0] > -50 else 0 * state

    def jacobian(state):
        return np.diag(-3 * state**2)

    equation = fs.SODE(drift, ["x", 1], [1, 2], ["x", "y"], jacobian=jacobian)
    return solving(equation, scheme="bdf2")


@among(RUNS)
def sode_table_with_an_own_scheme():
    equation = fs.SODE(lambda x: np.interp(x, [-2, 0, 2], [3, 0, -1]) - x**3, "x", 1)
    return solving(equation, scheme=PredictorCorrector(0.6))


@among(RUNS)
def sode_explicit_on_chosen_paths():
    return solving(fs.SODE("x - x**3", "x", 2), scheme="explicit_euler", paths=range(17, 20))


# Runs that go on from another.


def going_on(first, second):
    """The first run gets a folder too, since the second's case has a digest of its last values."""

    def both(out=None, **more):
        return second(start=first(out=out and f"{out}-start"), out=out, **more)

    return both


@among(RUNS)
def start_with_history_and_an_average():
    how = {"scheme": "bdf2", "observables": {"average": fs.TimeAverage("a*u**2")}}
    run = solving(random_in_every_role(), line(), **how)
    return going_on(run, partial(run, t_end=0.4))


@among(RUNS)
def start_a_form_from_sines_with_another_step():
    return going_on(solving(allen_cahn(), sines()), solving(reaction_form(), line(), t_end=0.3))


# Studies.

SAMPLE = {"t_end": 0.2, "paths": 4, "seed": 7, "solver": TIGHT}


@among(STUDIES)
def convergence_of_a_form_in_time():
    how = {"levels": [2, 4], "reference": 8, "scheme": ["backward_euler", "milstein"]}
    return partial(fs.convergence, reaction_form(), line(), **SAMPLE, **how)


@among(STUDIES)
def convergence_in_space_with_materials():
    how = {"refine": "space", "levels": [1, 2], "reference": 4, "steps": 2}
    return partial(fs.convergence, plate_form(), plate(), **SAMPLE, **how)


@among(STUDIES)
def convergence_in_both_with_white_noise():
    how = {"refine": "both", "levels": [[4, 2], [8, 4]], "reference": [16, 8]}
    how["observables"] = {"mass": "u**2"}
    return partial(fs.convergence, allen_cahn(fs.WhiteNoise()), line(), **SAMPLE, **how)


@among(STUDIES)
def convergence_in_the_noise_on_sines():
    how = {"refine": "noise", "levels": [1, 3], "steps": 3}
    return partial(fs.convergence, allen_cahn(), sines(), **SAMPLE, **how)


@among(STUDIES)
def convergence_to_an_exact_solution():
    equation = fs.SPDE(0, "c*u", "sin(pi*x)", fs.SeriesNoise(1, 1), "a/10", parameters=RANDOM)
    how = {"levels": [2, 4], "exact": "sin(pi*x)*exp(c*W - (c**2/2 + a*pi**2/10)*t)"}
    return partial(fs.convergence, equation, line(), **SAMPLE, **how)


@among(STUDIES)
def comparison_with_an_own_scheme():
    how = {"schemes": ["splitting", PredictorCorrector()], "levels": [2, 4]}
    how |= {"exact": "exp(t/2 + W)/sqrt(1 + 2*I)", "integrals": {"I": "exp(t + 2*W)"}}
    return partial(fs.compare, fs.SODE("x - x**3", "x", 1), **SAMPLE, **how)


@among(STUDIES)
def estimate_of_a_form():
    how = {"t_end": 0.2, "steps": 2, "seed": 7, "solver": TIGHT, "max_levels": 3, "pilot_paths": 8}
    return partial(fs.estimate, reaction_form(), line(), observable="u**2", tolerance=0.1, **how)


@among(STUDIES)
def sweep_of_a_form():
    how = {"parameter": "k", "values": [0, 0.1, 1], "steps": 3, "observables": {"mass": "k + u"}}
    return partial(fs.sweep, reaction_form(), line(), **SAMPLE, **how)


# What is read from a run besides its stored arrays.


@among(READINGS)
def callback_of_a_system():
    seen = np.zeros((3, 5, 2, 7))

    def record(step):
        seen[step.paths, step.number] = step.values + step.time

    solving(cahn_hilliard(SMOOTH), line(**ASSEMBLED), callback=record, keep_paths=0)()
    return {"seen": seen}


@among(READINGS)
def noise_and_values_between_nodes():
    solution = solving(allen_cahn(), line(), observables={"mass": "u**2"})()
    return {
        "increments": solution.increments(),
        "wiener_process": solution.wiener_process(allen_cahn(), line()),
        "at": solution.at([0.25, 0.9]),
        "quantiles": solution.quantiles("mass", [0.25, 0.5]),
    }
