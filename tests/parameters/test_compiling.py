"""A new value of a parameter adds nothing to the cache, and is the value that is computed with."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest
import ufl
from support.spaces import each_method, space

import fespde as fs

VALUES = (1, 2, 0.5, np.pi, 0.123456789)


@pytest.fixture
def compiles(tmp_path, monkeypatch):
    """Counts what some calls add to a cache that has only what this process has loaded."""

    def count(first, *others):
        first()
        (forms := tmp_path / "forms").mkdir()
        loaded = (
            each for name, each in sys.modules.items() if re.fullmatch(r"libffcx_forms\w+", name)
        )
        for folder in {Path(each.__file__).parent for each in loaded}:
            if not (forms / folder.name).exists():
                (forms / folder.name).symlink_to(folder)
        before = {*tmp_path.glob("*/[!.]*")}
        monkeypatch.setenv("FESPDE_CACHE", str(tmp_path))
        for each in others:
            each()
        return len({*tmp_path.glob("*/[!.]*")} - before)

    return count


def run(equation, on=None, **options):
    return lambda: fs.solve(equation, on, t_end=0.01, steps=1, paths=2, **options)


@pytest.mark.slow
@pytest.mark.kernels
@each_method
def test_an_spde_with_it_everywhere(method, compiles):
    def equation(a, s):
        flux = {"left": fs.Dirichlet("a"), "right": fs.Flux("s*(2 + a - u)")}
        return fs.SPDE(
            "a*u - s*u**3 + s*sin(s*x)",
            "s*u",
            "a*sin(pi*x)",
            fs.SeriesNoise(["s"], ["x"], parameters={"s": s}),
            "s*(1 + x)",
            "dirichlet" if method == "spectral" else flux,
            {"a": a, "s": s},
        )

    pairs = [(0.3, 0.7), (0, 1), (-1, 3), *zip(VALUES, VALUES, strict=True)]
    options = {"on": space(method, 8), "observables": {"f": "s*u**2 + a"}}
    assert compiles(*(run(equation(*pair), **options) for pair in pairs)) == 0


@pytest.mark.parametrize("scheme", ["backward_euler", "milstein", "tamed_euler", "splitting"])
def test_an_sode(scheme, compiles):
    def equation(a):
        return fs.SODE(lambda x, a: a * x - x**3, "s*x", "a", parameters={"a": a, "s": "2 + a"})

    assert compiles(*(run(equation(a), scheme=scheme) for a in (0.3, 0, -1, *VALUES))) == 0


@pytest.mark.slow
def test_a_system_and_a_weak_form(compiles):
    def both(a):
        shared = {"boundary": "neumann", "parameters": {"a": a}}
        auxiliary = {"mu": "(c**3 - c)/a - a*laplace(c)"}
        system = fs.System({"c": "a*laplace(mu)"}, {"c": "x"}, auxiliary=auxiliary, **shared)
        form = fs.WeakForm(
            lambda u, v, dx, a: (np.sqrt(a) * ufl.cos(u) * v - a * u.dx(0) * v.dx(0)) * dx,
            None,
            "x",
            **shared,
        )
        return lambda: [run(each, space("batched", 4))() for each in (system, form)]

    assert compiles(*map(both, (0.3, *VALUES))) == 0


@pytest.mark.slow
def test_an_exponent_is_compiled_in(compiles):
    runs = (run(fs.SODE("-x*abs(x)**p", 0, 1, parameters={"p": p})) for p in (2, 1.234567))
    assert compiles(*runs) > 0


@each_method
def test_two_equations_that_share_kernels_keep_their_own_numbers(method):
    for a, c in ((3.0, 1.0), (0.0, 2.0), (1.0, 0.5)):
        equation = fs.SPDE("a*u - c*u**3", 0, 1, boundary="neumann", parameters={"a": a, "c": c})
        found = run(equation, space(method, 4), observables={"f": "c*u"})().observables["f"]
        roots = np.roots([0.01 * c, 0, 1 - 0.01 * a, -1])
        np.testing.assert_allclose(found[0, -1], c * roots[abs(roots.imag).argmin()].real, 1e-8)


def test_a_number_taken_out_from_between_two_absolute_values():
    found = run(fs.SPDE("abs(-2*abs(u))", 0, 1, boundary="neumann"), space("assembled", 4))()
    np.testing.assert_allclose(found.values[:, -1], 1 / 0.98)
