"""One error that names the term and the fix."""

import pytest
import ufl
from support.spaces import space

import fespde as fs

NOISE = fs.LaplacianNoise(2, 2)


def system(drift, **others):
    return lambda: fs.System(drift, **{"initial": dict.fromkeys(drift, 0)} | others)


def form(drift, diffusion=None, **others):
    return lambda: fs.WeakForm(drift, diffusion, 0, diffusion and NOISE, **others)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (system({"u": "w"}), r"drift\.u.*'?w'?"),
        (system({"u": 0}, diffusion={"v": 1}), "diffusion names the unknown field 'v'"),
        (system({"u": 0, "v": 0}, initial={"u": 0}), "initial lacks the field 'v'"),
        (system({"u": "m"}, auxiliary={"m": "u"}, diffusion={"m": 1}), "auxiliary.*Remove"),
        (system({"u": 0, "v": 0}, boundary={"u": "neumann"}), "boundary lacks the field 'v'"),
        (system({"u": "-laplace(laplace(u))"}), r"laplace\(laplace\(u\)\).*auxiliary"),
        (system({"u": "u_xx"}), "u_xx.*(laplace|div)"),
        (system({"u": "grad(u)"}), r"grad\(u\).*vector"),
        (system({"u": "sin(laplace(u))"}), "laplace.*auxiliary"),
        (system({"u": "u_y"}), "u_y.*1D"),
        (lambda: fs.SPDE(0, "laplace(u)", 0, NOISE), r"diffusion.*laplace\(u\)"),
        (form(lambda u, dx: u * dx), "not of rank 1"),
        (form(lambda v, dx: v * v * dx), "not of rank 1"),
        (form(lambda u, v: u * v), "not a form.*dx"),
        (form(lambda u, v, dx: ufl.div(ufl.grad(u)) * v * dx), "P1.*parts"),
        (form(lambda u, w, dx: u * w * dx), "argument 'w'"),
        (form(lambda v, dx: v * dx, lambda v, dW, dx: dW**2 * v * dx), "not linear in dW"),
        (form(lambda v, ds: v * ds("lefft")), "Did you mean 'left'"),
        (form(lambda u, v: u * v * ufl.dP), "each vertex, which is not available"),
    ],
)
def test_a_faulty_equation(make, message):
    with pytest.raises(fs.InputError, match=message):
        fs.solve(make(), space("batched", 2), t_end=1, steps=1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (form(lambda v, ds: v * ds), r"boundary \(ds\)"),
        (system({"u": 0, "v": 0}, boundary={"u": "neumann", "v": "dirichlet"}), "field to field"),
    ],
)
def test_sines_refuse_by_name_what_they_cannot_hold(make, message):
    with pytest.raises(fs.InputError, match=f"{message}.*FiniteElements"):
        fs.solve(make(), space("spectral", 0), t_end=1, steps=1)


def test_a_diffusion_without_a_noise_gets_a_warning():
    with pytest.warns(fs.FespdeWarning, match="no noise"):
        fs.SPDE(0, 1, 0)
