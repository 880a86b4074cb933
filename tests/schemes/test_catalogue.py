"""The limit, the order and the stability of the schemes beside backward Euler."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from support import jobs
from support.spaces import METHODS, each_engine, each_method, insulated, space

import fespde as fs

# The schemes besides backward Euler.
OTHERS = ["milstein", "crank_nicolson", "bdf2", "splitting", "exponential"]
CUBIC = fs.SODE("x - x**3", "x", 1)
ALLEN_CAHN = fs.SPDE("u - u**3", "u", "sin(pi*x)", fs.LaplacianNoise(16, 2), diffusivity=0.01)
EXACT = {"exact": "exp(t/2 + W)/sqrt(1 + 2*I)", "integrals": {"I": "exp(t + 2*W)"}}


def final(equation, on=None, **run):
    return fs.solve(equation, on, **{"t_end": 1} | run).values[:, -1]


@pytest.mark.slow
def test_each_scheme_tends_to_the_closed_form_of_ginzburg_landau():
    study = fs.convergence(
        CUBIC,
        t_end=1,
        levels=[64, 128, 256],
        reference=2048,
        paths=512,
        p=2,
        scheme=OTHERS,
        **EXACT,
    )
    for scheme in OTHERS:
        rate = study.rate(2, "final", scheme)
        assert rate.order.estimate == pytest.approx(1 if scheme == "milstein" else 0.5, abs=0.15)
        assert rate.errors[-1] < (0.005 if scheme == "milstein" else 0.03)
        assert study.guaranteed(scheme=scheme) is None


def test_with_additive_noise_each_scheme_has_order_1():
    run = {"t_end": 1, "levels": [16, 32, 64], "reference": 1024, "paths": 256, "p": 2}
    study = fs.convergence(fs.SODE("x - x**3", 1, 1), **run, scheme=OTHERS)
    for scheme in OTHERS:
        assert study.order(2, "final", scheme).estimate == pytest.approx(1, abs=0.15)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*carry the moment")
def test_milstein_has_the_errors_of_an_independent_solver():
    """Both are good to about 10 %. The reference is Milstein's too, as the study chooses it."""
    run = {"t_end": 0.25, "levels": [8, 16, 32, 64, 128, 256], "reference": 4096, "paths": 200}
    study = fs.convergence(
        ALLEN_CAHN, space("batched", 16), **run, p=2, scheme=["backward_euler", "milstein"]
    )
    expected = {
        "backward_euler": [0.057, 0.041, 0.027, 0.022, 0.016, 0.011],
        "milstein": [0.016, 0.0094, 0.0049, 0.0023, 0.0013, 0.00064],
    }
    for scheme, errors in expected.items():
        assert abs(np.log(study.rate(2, "final", scheme).errors / errors)).max() < 3 * 0.1 * 2**0.5


@pytest.mark.slow
@pytest.mark.parametrize("method", ["batched", "spectral"])
def test_on_a_coarse_space_each_scheme_has_the_limit_of_backward_euler(method):
    """Four cells keep little of the noise's variance, which Milstein's term must know."""
    equation = fs.SPDE("u - u**3", "u", "sin(pi*x)", fs.LaplacianNoise(16, 0), diffusivity=0.01)
    run = {"on": space(method, 4, modes=4), "t_end": 1 / 64, "steps": 256, "paths": 16}
    euler = final(equation, **run)
    for scheme in OTHERS:
        gaps = (final(equation, **run, scheme=scheme) - euler).mean(axis=1)
        assert abs(gaps).max() < 0.03
        assert abs(gaps.mean()) < 4 * gaps.std() / 4 + 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("scheme", OTHERS)
def test_the_engines_agree(scheme):
    run = {"t_end": 0.25, "steps": 8, "paths": 2, "scheme": scheme}
    batched, assembled = (final(ALLEN_CAHN, space(each, 16), **run) for each in METHODS[:2])
    np.testing.assert_allclose(assembled, batched, atol=1e-7)


@each_method
def test_milstein_in_a_system_is_the_product_of_its_factors(method):
    equation = fs.System(
        {"a": 0, "b": 0},
        {"a": 1, "b": 2},
        diffusion={"a": "a", "b": "-b"},
        noise=fs.SeriesNoise("1", "1", 1),
        boundary="neumann",
    )
    dW = np.random.default_rng(0).normal(size=(2, 4, 2)) / 2
    found = final(equation, space(method, 4), steps=4, paths=2, increments=dW, scheme="milstein")
    exact = [1, 2] * (1 + [1, -1] * dW + (dW**2 - 1 / 4) / 2).prod(axis=1)
    np.testing.assert_allclose(found[:, :, 1], exact, rtol=1e-7)


@pytest.mark.slow
def test_milstein_has_order_1_for_two_noises_that_commute():
    equation = fs.SODE(0, [["x/2", "x/4"]], 1)
    run = {"t_end": 1, "levels": [32, 64, 128], "paths": 2000, "p": 2, "scheme": "milstein"}
    study = fs.convergence(equation, **run, exact="exp(W1/2 + W2/4 - 5*t/32)")
    assert study.order(2, "final").estimate == pytest.approx(1, abs=0.15)


def test_noises_that_commute_only_by_an_identity_are_accepted():
    equation = fs.SODE(0, [["sin(2*x)", "sin(x)*cos(x)"]], 1)
    assert np.isfinite(final(equation, steps=2, scheme="milstein")).all()


@pytest.mark.parametrize(
    ("equation", "scheme", "message"),
    [
        (fs.SODE([0, 0], ["y", "x"], [1, 1], ["x", "y"]), "milstein", "do not commute"),
        (fs.SODE(0, lambda x: np.interp(x, [0, 1], [1, 2]), 1), "milstein", "no formulas"),
        (fs.SPDE(0, "u_x", 0, fs.LaplacianNoise(2, 1)), "milstein", "not pointwise"),
        (fs.SPDE(0, 0, 0, diffusivity="1 + u**2"), "exponential", "not linear"),
        (
            fs.System({"a": "laplace(b)", "b": 0}, {"a": 0, "b": 0}),
            "exponential",
            "not a diffusion",
        ),
        (CUBIC, "theta(2)", "from 0 to 1"),
    ],
)
def test_refusals(equation, scheme, message):
    with pytest.raises(fs.InputError, match=message):
        final(equation, space("spectral", 4) if equation.spatial else None, steps=1, scheme=scheme)


@pytest.mark.parametrize("method", [None, *METHODS])
@pytest.mark.parametrize(
    ("scheme", "order"), [("crank_nicolson", 2), ("bdf2", 2), ("theta(0.75)", 1)]
)
def test_the_order_without_noise(method, scheme, order):
    equation = insulated("u - u**3", 0.5) if method else fs.SODE("x - x**3", 0, 0.5)
    coarse, fine = (
        final(equation, method and space(method, 4), steps=steps, scheme=scheme)[0, 0]
        - (1 + 3 * np.exp(-2)) ** -0.5
        for steps in (32, 64)
    )
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.1)


def test_crank_nicolson_has_the_stationary_variance_that_backward_euler_lowers():
    equation, run = fs.SODE("-4*x", 1, 0), {"t_end": 8, "steps": 8, "paths": 40_000}
    for scheme, variance in (("crank_nicolson", 1 / 8), ("backward_euler", 1 / 24)):
        found = final(equation, **run, scheme=scheme).var()
        assert found == pytest.approx(variance, rel=4 * np.sqrt(2 / run["paths"]))


def test_the_exponential_scheme_gives_the_stochastic_convolution_its_variance():
    equation, dW = fs.SPDE(0, 1, 0, fs.LaplacianNoise(3, 0)), np.eye(6).reshape(6, 2, 3) * 0.05**0.5
    run = {"t_end": 0.1, "steps": 2, "paths": 6, "increments": dW, "scheme": "exponential"}
    solution = fs.solve(equation, space("spectral", 0), **run, observables={"square": "u**2"})
    mu = (np.pi * np.arange(1, 4)) ** 2
    exact = (-np.expm1(-0.2 * mu) / (2 * mu)).sum()
    assert solution.observables["square"][:, -1].sum() == pytest.approx(exact, rel=1e-12)


@each_engine
def test_one_exponential_step_on_elements_is_the_matrix_exponential(method):
    start, ones = np.random.default_rng(0).normal(size=33), np.eye(31, k=1) + np.eye(31, k=-1)
    equation = fs.SPDE(0, 0, fs.Nodal([1, *start[1:-1], 1]), boundary=fs.Dirichlet(1))
    generator = -6 * 32**2 * np.linalg.solve(4 * np.eye(31) + ones, 2 * np.eye(31) - ones)
    for t_end in (1e-4, 0.1):
        found = final(equation, space(method, 32), t_end=t_end, steps=1, scheme="exponential")
        exact = 1 + expm(t_end * generator) @ (start[1:-1] - 1)
        np.testing.assert_allclose(found[0, 1:-1], exact, atol=2e-5)


@pytest.mark.parametrize("method", [None, *METHODS])
def test_splitting_follows_a_reaction_in_one_step(method):
    on, run = method and space(method, 4), {"steps": 1, "scheme": "splitting"}
    cubic = insulated("u - u**3", 1e6) if method else fs.SODE("x - x**3", 0, 1e6)
    np.testing.assert_allclose(final(cubic, on, **run), (1 - np.exp(-2)) ** -0.5, rtol=1e-7)
    drift, initial = {"a": "a - a**3 - b + t", "b": "a/2"}, {"a": 30, "b": 0}
    equation = fs.SODE([*drift.values()], 0, [30, 0], ["a", "b"])
    equation = fs.System(drift, initial, boundary="neumann") if method else equation
    exact = solve_ivp(
        lambda t, y: [y[0] - y[0] ** 3 - y[1] + t, y[0] / 2], (0, 1), [30, 0], rtol=1e-10
    )
    found = final(equation, on, **run).reshape(2, -1)[:, 0]
    np.testing.assert_allclose(found, exact.y[:, -1], rtol=3e-5)


@pytest.mark.parametrize("power", [3, 5])
def test_splitting_follows_a_pure_power_in_one_step(power):
    found = final(fs.SODE(f"-3*x**{power}", 0, 2), steps=1, scheme="splitting")
    exact = (2.0 ** (1 - power) + 3 * (power - 1)) ** (1 / (1 - power))
    np.testing.assert_allclose(found, exact, rtol=1e-12)


def test_a_reaction_that_blows_up_stops_splitting():
    with pytest.raises(fs.SolverError, match=r"beyond t = 0\.5"):
        final(fs.SODE("x**2", 0, 2), steps=1, scheme="splitting")


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, "batched", "spectral"])
@pytest.mark.parametrize("scheme", OTHERS)
def test_the_stiff_cubic_stays_bounded(method, scheme):
    """Explicit steps overflow from here. Crank–Nicolson and taming leave large data slowly."""
    equation = fs.SODE("x - x**3", "x", 30)
    if method:
        equation = fs.SPDE("u - u**3", "u", "30*sin(pi*x)", ALLEN_CAHN.noise, diffusivity=0.01)
    found = final(equation, method and space(method, 16), steps=16, paths=32, scheme=scheme)
    assert np.median(abs(found).max(axis=1)) < (60 if scheme in OTHERS[1::3] else 4)
    assert np.isfinite(found).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, *METHODS])
def test_bdf2_resumes_as_if_unbroken(method, tmp_path, monkeypatch):
    equation, on = (ALLEN_CAHN, space(method, 16)) if method else (CUBIC, None)
    run = {"t_end": 1, "steps": 12, "paths": 1 if method == "assembled" else 3, "scheme": "bdf2"}
    run["times"] = [0.5] if method else [0.3, 0.45, 0.7]

    def stop():
        if len(taken) == 7:
            raise ZeroDivisionError

    monkeypatch.setenv("FESPDE_CHECKPOINT_SECONDS", "0")
    with jobs.watched_steps(stop) as taken, pytest.raises(ZeroDivisionError):
        fs.solve(equation, on, **run, out=tmp_path)
    with jobs.watched_steps() as taken:
        resumed = fs.solve(equation, on, **run, out=tmp_path)
    assert len(taken) < 12
    np.testing.assert_allclose(resumed.values, fs.solve(equation, on, **run).values, atol=1e-7)


@pytest.mark.parametrize("scheme", [*OTHERS, "Theta(0.60)"])
def test_check_claims_the_theorems_for_backward_euler_alone(scheme):
    assert fs.check(CUBIC, t_end=1, steps=16).time_order == 0.5
    found = fs.check(CUBIC, t_end=1, steps=16, scheme=scheme)
    assert (found.time_order, found.proved) == (None, False)
    assert f"say nothing of {scheme.lower().replace('60', '6')}. For that scheme" in found.reason
