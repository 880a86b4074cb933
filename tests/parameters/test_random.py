"""Random parameters, against closed forms and against runs with each path's values fixed."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import ufl
from support.spaces import each_engine, each_method, space

import fespde as fs

GRID = {"t_end": 0.25, "steps": 4, "seed": 5}
RANDOM = {"a": "0.5 + uniform(0)", "b": "a*normal(0)"}
NOISE = fs.LaplacianNoise(3, 2)
DECAY = fs.SODE("-a*x", 0, 1, parameters=RANDOM)


def agrees_with_fixed_values(equation, on, paths=5, **options):
    options = GRID | options | {"solver": fs.Newton(1e-11)}
    whole = fs.solve(equation, on, paths=paths, **options)
    assert np.ptp(whole.values[:, -1], axis=0).max() > 0.01
    for path in (1, paths - 1):
        fixed = replace(equation, parameters={n: e[path] for n, e in whole.parameters.items()})
        alone = fs.solve(fixed, on, paths=range(path, path + 1), **options)
        np.testing.assert_allclose(whole.values[path], alone.values[0], atol=2e-8)
        for name, rows in alone.observables.items():
            np.testing.assert_allclose(whole.observables[name][path], rows[0], atol=2e-8)


@pytest.mark.slow
def test_each_path_decays_at_its_own_rate_and_the_result_has_that(tmp_path):
    fs.solve(DECAY, paths=1000, keep_paths=1000, out=tmp_path, **GRID)
    solution = fs.load(tmp_path)
    a = solution.parameters["a"]
    np.testing.assert_allclose(solution.values[:, -1, 0], (1 + a / 16) ** -4, rtol=1e-12)
    np.testing.assert_array_equal(solution.to_xarray()["a"], a)
    np.testing.assert_array_equal(solution.to_pandas("paths")["a"].xs(0.25, level="time"), a)


def test_the_draws_have_their_law_and_are_independent_of_all_others():
    own = {"n": "normal(0)", "same": "normal(0)", "f": lambda rng: rng.normal(), "u": "uniform(0)"}
    own |= {"g": lambda rng, n: rng.normal() + 0 * n, "fixed": lambda: 3}
    first = fs.SODE([0, 0], [1, 1], ["normal(0)", "uniform(0)"], ["x", "y"], own)
    second = fs.SODE(0, 0, lambda rng: rng.normal(), parameters=own)
    one, other = (fs.solve(each, t_end=1, steps=1, paths=1000) for each in (first, second))
    drawn, start = one.parameters, one.values[:, 0].T
    assert list(drawn) == ["n", "same", "f", "u", "g"]
    np.testing.assert_array_equal(drawn["n"], drawn["same"])
    rows = [
        *(drawn[n] for n in "nfgu"),
        *start,
        *(one.values[:, 1].T - start),
        other.values[:, 0, 0],
    ]
    assert abs(np.corrcoef(rows) - np.eye(len(rows))).max() < 4.5 / 1000**0.5
    assert abs(np.mean(rows[:3], axis=1)).max() < 4 / 1000**0.5
    assert abs(np.var(rows[:3], axis=1) - 1).max() < 4 * (2 / 1000) ** 0.5
    assert abs(drawn["u"].mean() - 0.5) < 4 / (12 * 1000) ** 0.5


def stepped(x, a):
    return -a * x if x < 2 else -2 * a


@pytest.mark.slow
@pytest.mark.parametrize(
    ("drift", "options"),
    [
        ("a*x - x**3", {"times": [0.1]}),
        ("a*x - x**3", {"scheme": "milstein"}),
        ("a*x - x**3", {"scheme": "tamed_euler"}),
        ("-1e3*a*atan(x - b)", {}),
        (lambda x, a: -a * np.interp(x, [-9, 9], [-9, 9]), {}),
        (stepped, {}),
    ],
)
def test_an_sode(drift, options):
    equation = fs.SODE(drift, "b*x", "1 + a", parameters=RANDOM, calculus="stratonovich")
    observables = {"f": fs.TimeAverage("a*x"), "g": lambda x, b: float(x) * b}
    agrees_with_fixed_values(equation, None, 9, observables=observables, **options)


FIELD = fs.SPDE("b*u - u**3", "a*u", "a*sin(pi*x)", NOISE, "a/4", parameters=RANDOM)


@each_method
def test_an_spde(method):
    observables = {"mass": "b*u**2", "middle": fs.Probe("a*u", 0.5)}
    agrees_with_fixed_values(FIELD, space(method, 8), observables=observables)


@each_method
def test_an_observable_has_each_path_s_value_in_a_batch_of_several_vectors(method):
    equation = fs.SPDE(0, 0, 2, boundary="neumann", parameters=RANDOM)
    solution = fs.solve(equation, space(method, 4), paths=19, observables={"f": "b*u**2"}, **GRID)
    np.testing.assert_allclose(solution.observables["f"][:, -1], 4 * solution.parameters["b"])


@pytest.mark.parametrize("scheme", ["milstein", "exponential", "bdf2"])
@pytest.mark.parametrize("method", ["batched", "spectral"])
def test_other_schemes(method, scheme):
    equation = replace(FIELD, diffusivity=0.25) if scheme == "exponential" else FIELD
    agrees_with_fixed_values(equation, space(method, 8), scheme=scheme)


@each_engine
def test_boundary_data(method):
    boundary = {"left": fs.Dirichlet("b"), "right": fs.Flux("a")}
    equation = fs.SPDE(0, 0, 0, boundary=boundary, parameters=RANDOM)
    on, grid = space(method, 4), {"steps": 2, "paths": 5}
    first = fs.solve(equation, on, t_end=1, **grid)
    steady = fs.solve(equation, on, t_end=1e7, start=first, **grid)
    a, b = (steady.parameters[name][:, None] for name in "ab")
    np.testing.assert_allclose(steady.values[:, -1], b + a * steady.points[:, 0], atol=1e-9)
    np.testing.assert_allclose(steady.values[:, 0], first.values[:, -1])


@each_engine
def test_the_drift_and_the_boundary_have_each_path_s_value_in_a_batch_of_several_vectors(method):
    """The steady state of u″ = −2a with u = b at both ends is exact at the nodes."""
    equation = fs.SPDE("2*a", 0, 0, boundary=fs.Dirichlet("b"), parameters=RANDOM)
    steady = fs.solve(equation, space(method, 4), t_end=1e7, steps=2, paths=19)
    a, b, x = steady.parameters["a"][:, None], steady.parameters["b"][:, None], steady.points[:, 0]
    np.testing.assert_allclose(steady.values[:, -1], b + a * x * (1 - x), atol=1e-7)


@pytest.mark.slow
def test_a_system_and_a_weak_form_in_2d():
    system = fs.System(
        {"c": "laplace(mu)"},
        {"c": lambda x, a: a * np.interp(x, [0, 1], [0, 1])},
        auxiliary={"mu": "b*c/4 - a*laplace(c)/50"},
        boundary="neumann",
        parameters=RANDOM,
    )
    agrees_with_fixed_values(system, space("batched", 6))
    form = fs.WeakForm(
        lambda u, v, dx, a: -a * ufl.dot(ufl.grad(u), ufl.grad(v)) * dx,
        lambda v, dW, dx, b: b * dW * v * dx,
        "x",
        NOISE,
        "neumann",
        parameters=RANDOM,
    )
    agrees_with_fixed_values(form, space("batched", 4, 2))


def test_the_grid_of_the_sines_suits_the_values_that_are_drawn():
    equation = fs.SPDE(
        "sin(k*x)*u", 0, "sin(pi*x)", parameters={"k": "60 + 20*uniform(0)"}, diffusivity="k/600"
    )
    agrees_with_fixed_values(equation, space("spectral", 4))


def test_a_path_has_the_same_values_in_any_batch_and_when_it_is_carried_on():
    equation = pickle.loads(pickle.dumps(fs.SODE("-a*x", "b", 1, parameters=RANDOM)))
    whole = fs.solve(equation, paths=20, **GRID)
    half = fs.solve(equation, t_end=0.125, steps=2, seed=5, paths=range(7, 20), batch_size=3)
    rest = fs.solve(equation, start=half, **GRID | {"steps": 2})
    np.testing.assert_allclose(rest.values[:, -1], whole.values[7:, -1], rtol=1e-12)
    for t_end in (1, 2):
        rest = fs.solve(equation, start=rest, t_end=t_end, steps=1, seed=t_end)
        np.testing.assert_array_equal(rest.parameters["b"], whole.parameters["b"][7:])
    assert not np.isin(
        fs.solve(equation, paths=20, t_end=1, steps=1).parameters["a"], whole.parameters["a"]
    ).any()


def test_a_function_draws_by_the_number_of_the_path_and_not_by_its_place_in_a_batch():
    equation = fs.SODE("a", 0, 0, parameters={"a": lambda rng: rng.normal()})
    whole = fs.solve(equation, t_end=1, steps=1, paths=9)
    part = fs.solve(equation, t_end=1, steps=1, paths=range(4, 9), batch_size=2)
    np.testing.assert_allclose(part.values[:, -1, 0], whole.parameters["a"][4:], rtol=1e-12)


def test_the_levels_of_a_study_share_them():
    equation = fs.SODE("-a*x", "a*x/2", 1, parameters=RANDOM)
    given = {
        "t_end": 1,
        "levels": [8, 16, 32, 64],
        "paths": 200,
        "exact": "exp(a*W/2 - (a + a**2/8)*t)",
    }
    study = fs.compare(equation, schemes=["milstein"], observables={"f": "a*x"}, **given)
    assert abs(study.rate(2, "final").order.estimate - 1) < 0.15


def test_an_estimate_averages_over_them():
    found = fs.estimate(DECAY, t_end=1, steps=4, observable="x", tolerance=2e-3, seed=1)
    assert abs(found.estimate - (np.exp(-0.5) - np.exp(-1.5))) < 3 * 2e-3
    assert found.standard_error > 0


def test_check_gives_no_guarantee_and_says_why():
    for equation, on in ((DECAY, None), (FIELD, space("spectral", 4))):
        found = fs.check(equation, on, t_end=1, steps=4)
        assert found.time_order is None
        assert "draws its own a, b" in found.reason


def test_a_negative_diffusivity_is_found_in_any_cell():
    spot = "1 - a*where((x > 0.98) & (y < 0.02), 1, 0)"
    equation = fs.SPDE(0, 0, 1, None, spot, "neumann", {"a": "2 + uniform(0)"})
    with pytest.raises(fs.InputError, match="on path 0, where a = 2"):
        fs.solve(equation, fs.FiniteElements(fs.box([(0, 1)] * 2, 64)), t_end=1, steps=1)


def solved(parameters, diffusivity=1):
    equation = fs.SPDE(0, 0, 1, None, diffusivity, "neumann", parameters)
    return fs.solve(equation, space("spectral", 4), t_end=1, steps=1, paths=30)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (
            lambda: solved({"a": "log(normal(0))"}),
            r"parameters.a = log\(normal\(0\)\) is nan on path",
        ),
        (lambda: solved({"a": lambda rng: np.random.default_rng().random()}), "changes from call"),
        (lambda: solved({"a": lambda rng: rng.random(2)}), "Return one real number"),
        (lambda: solved({"a": "normal(0)*x"}), "may not depend on x"),
        (lambda: solved({"a": "normal(0)"}, "1 + a*x"), "is -.* on path .* where a = -"),
        (lambda: fs.SpectrumNoise("c", 2, parameters={"c": "uniform(0)"}), "one covariance"),
        (lambda: fs.SODE("normal(0)", 0, 0), "Name it in parameters"),
    ],
)
def test_mistakes(call, words):
    with pytest.raises(fs.InputError, match=words):
        call()
