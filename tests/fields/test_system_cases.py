"""Systems, nodal data and the lumped mass in case files, and the demos that use them."""

import re
import runpy

import numpy as np
import pytest
from support.cases import FEM_CASE, ROOT, edited, fespde, overrides, read, written
from support.systems import CASE, EQUATIONS

import fespde as fs

TEXT = CASE.read_text()


def test_a_case_gives_the_paths_of_its_system():
    report = fespde("run", CASE, "--out", "out").out
    line = fs.FiniteElements(fs.box([(0, 1)], 8))
    run = {"t_end": 0.04, "steps": 20, "paths": 4, "seed": 2, "frames": 4}
    expected = fs.solve(EQUATIONS["auxiliary"], line, **run)
    np.testing.assert_allclose(fs.load("out").values, expected.values, atol=1e-7)
    for name in expected.fields:
        mean, error = map(float, re.search(rf"max of E {name} +(\S+) ± (\S+)", report).groups())
        assert mean == pytest.approx(expected[name].mean[-1].max(), abs=0.06 * error)


def test_set_reaches_one_field_and_one_part():
    changes = ("equation.drift.c=2*laplace(mu)", "equation.boundary.mu.Left.dirichlet=t")
    equation = read(TEXT, *changes, "equation.boundary.mu.rest=neumann").equation
    assert equation.drift == {"c": "2*laplace(mu)"}
    parts = {"left": fs.Dirichlet("t"), "rest": "neumann"}
    assert equation.boundary == {"c": "neumann", "mu": parts}


@pytest.mark.parametrize("nodal", ['"x**2"', "[0, 0.0625, 0.25, 0.5625, 1]", '"start.npy"'])
def test_nodal_values_are_not_projected(nodal):
    case = written(edited(TEXT, '"0.5 + 0.2*cos(pi*x)"', f"{{ nodal = {nodal} }}"), "in/case.toml")
    np.save("in/start.npy", np.linspace(0, 1, 5) ** 2)
    fespde("run", case, "--out", "out", *overrides("space.cells=4", "space.mass=lumped"))
    solution = fs.load("out")
    np.testing.assert_allclose(solution["c"].mean[0], solution.points[:, 0] ** 2, atol=1e-14)
    assert "lumped" in str(solution.summary["case"]["space"])


def test_one_field_takes_nodal_values_too():
    assert read(FEM_CASE, "equation.initial.nodal=x").equation.initial.values == "x"


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ('"laplace(mu)"', '"laplace(nu)"', 3, "nu"),
        ("kappa*laplace(c)", "2c", 6, "2*c"),
        ("c = 0.1", "c = 0.1\nmu = 1", 10, "auxiliary"),
        ("c = 0.1", "C = 0.1", 9, "unknown field 'C'"),
        ('"0.5 + 0.2*cos(pi*x)"', '{ nodal = "none.npy" }', 12, "numpy.save"),
        ('"0.5 + 0.2*cos(pi*x)"', '{ nodes = "x" }', 12, "nodal"),
        ('"0.5 + 0.2*cos(pi*x)"', "{ nodal = [1, 2] }", 12, "9 nodes"),
        ('mu = "neumann"', 'mu = "nuemann"', 16, "neumann"),
        ('mu = "neumann"', "", 14, 'Add mu = "neumann"'),
        ("[equation.diffusion]\nc", "[equation]\ndiffusion", 9, 'diffusion = { c = "..." }'),
        ("[parameters]", "[equation]\ndiffusivity = 1\n[parameters]", 19, "in each drift"),
        ("[equation.drift]\nc", "[equation]\ndrift", 5, "is for systems"),
        ("[space]\nbox = [[0, 1]]\ncells = 8", "", 2, "add one"),
    ],
)
def test_a_mistake_is_shown_at_its_line(old, new, line, words):
    message = fespde("run", written(edited(TEXT, old, new)), status=2).err
    assert f"case.toml:{line}: [equation]" in message
    assert words in message


def test_set_is_blamed_for_its_own_field_alone():
    assert "with --set" in fespde("run", CASE, "--set", "equation.drift.c=2c", status=2).err
    case = written(edited(TEXT, 'mu = "neumann"', "mu = 3"))
    assert "toml:16:" in fespde("run", case, "--set", "equation.boundary.c=neumann", status=2).err


@pytest.mark.slow
def test_studies_take_an_exact_solution_and_an_observable_by_field():
    c = "exp(-pi**4*t/100)*cos(pi*x)"
    linear = overrides(
        *("equation.drift.c=laplace(mu)/100", "equation.auxiliary.mu=-laplace(c)"),
        *("equation.initial.c=cos(pi*x)", "equation.diffusion.c=0", "time.end=1e-3"),
        *("study.refine=space", "study.levels=[4,8,16]", "sampling.paths=64"),
        *(f"study.exact.mu=pi**2*{c}", f"study.exact.c={c}"),
    )
    fespde("converge", CASE, *linear, "--out", "study")
    assert fs.load("study").order(2).estimate == pytest.approx(2, abs=0.1)
    asked = overrides("estimate.observable=mass", "estimate.tolerance=0.005")
    fespde("estimate", CASE, *asked, "--out", "mass")
    assert fs.load("mass").estimate == pytest.approx(0.5, abs=3 * 0.005)


def demo(name, *changes):
    outcome = fespde("run", ROOT / f"demos/{name}.toml", *overrides(*changes), "--out", "demo")
    assert not outcome.err
    return fs.load("demo")


def test_cahn_hilliard_has_pfhubs_free_energy_and_mass():
    found = demo("cahn_hilliard", "space.cells=64", "time.end=5", "time.steps=20").observables
    assert found["free_energy"][0, [0, -1]] == pytest.approx([319.04, 317.02], rel=3e-3)
    assert found["mass"][0] == pytest.approx(20100.911, rel=1e-6)


def test_fitzhugh_nagumo_fires_only_with_noise():
    small = ("space.cells=128", "time.end=30", "time.steps=200", "sampling.paths=4")
    assert demo("fitzhugh_nagumo", *small)["u"].values.max() > 1
    quiet = read((ROOT / "demos/fitzhugh_nagumo.toml").read_text(), *small, "parameters.sigma=0")
    assert fs.solve(quiet.equation, quiet.space, t_end=30, steps=200)["u"].values.max() < -1.19


def test_burgers_forms_a_shock():
    solution = demo("burgers", "time.end=0.3", "time.steps=100", "sampling.paths=4")
    slopes = 256 * np.diff(solution.values[:, -1, solution.points[:, 0].argsort()])
    assert (slopes.min(axis=1) < -4 * 2 * np.pi).all()


@pytest.mark.slow
def test_the_rod_settles_near_its_state_of_rest(capsys):
    runpy.run_path(str(ROOT / "demos/radiating_rod.py"))["main"](64)
    mean, error, rest = map(float, re.findall(r"\d\.\d+", capsys.readouterr().out))
    assert mean == pytest.approx(rest, abs=4 * error)


def test_noises_by_field_conserved_noise_and_a_flux():
    text = """
[equation]
drift = { a = "laplace(a) - integral(b)", b = "laplace(b)" }
initial = { a = 0, b = 0 }
diffusion = { a = { conserved = 0.1 }, b = "a" }
boundary = { a = "neumann", b = { left = { flux = "1 - b" }, rest = "neumann" } }
[noise]
kind = { a = "white", b = "laplacian" }
modes = { b = "2*2" }
decay = { b = 2 }
[space]
box = [[0, 1]]
cells = 4
[time]
end = 1
"""
    expected = fs.System(
        {"a": "laplace(a) - integral(b)", "b": "laplace(b)"},
        {"a": 0, "b": 0},
        diffusion={"a": fs.Conserved(0.1), "b": "a"},
        noise={"a": fs.WhiteNoise(), "b": fs.LaplacianNoise(4, 2)},
        boundary={"a": "neumann", "b": {"left": fs.Flux("1 - b"), "rest": "neumann"}},
    )
    assert read(text).equation.describe() == expected.describe()
    with pytest.raises(fs.InputError, match="only fields that have a diffusion"):
        read(text, "noise.modes.c=3")
    with pytest.raises(fs.InputError, match="one W for all"):
        read(text, "equation.shared_noise=true")
