"""SODEs against closed forms, the Kolmogorov equation and an independent solver."""

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import fsolve
from support.sodes import cubic, normal_increments, opaque

import fespde as fs
from fespde.expressions.coefficient import Context
from fespde.expressions.functions import FUNCTIONS


def test_the_drift_is_taken_at_the_end_of_a_step(engine):
    drift = "t" if engine == "compiled" else opaque(lambda x, t: t + 0 * x)
    solution = fs.solve(fs.SODE(drift, 0, 0), t_end=1, steps=10)
    assert solution.summary["solver"]["engine"] == engine
    assert solution.values[0, -1, 0] == pytest.approx(0.55, rel=1e-14)


def test_the_last_step_ends_at_t_end_though_its_start_and_its_size_add_up_to_more():
    assert 0.3 * (9 / 10) + 0.3 / 10 > 0.3
    solution = fs.solve(fs.SODE("where(t <= 0.3, 1, 0)", 0, 0), t_end=0.3, steps=10)
    assert solution.values[0, -1, 0] == pytest.approx(0.3)


def test_the_integral_is_itos():
    solution = fs.solve(fs.SODE(0, "x", 1), t_end=1, steps=64, paths=40_000, seed=1)
    assert solution.standard_error[-1, 0] < 0.01
    assert abs(solution.mean[-1, 0] - 1) < 4 * solution.standard_error[-1, 0]


def test_ginzburg_landau_converges_to_its_closed_form_with_order_one_half():
    paths, fine, levels = 400, 4096, np.array([64, 256, 1024])
    increments = normal_increments(paths, fine, 1, t_end=1)
    times = np.linspace(0, 1, fine + 1)
    growth = np.exp(times / 2 + np.pad(increments[..., 0].cumsum(axis=1), ((0, 0), (1, 0))))
    exact = growth / np.sqrt(1 + 2 * cumulative_trapezoid(growth**2, times, initial=0))
    errors = []
    for steps in levels:
        coarse = increments.reshape(paths, steps, -1, 1).sum(axis=2)
        run = {"steps": steps, "paths": paths, "frames": 64, "increments": coarse}
        values = fs.solve(cubic("compiled"), t_end=1, **run).values[..., 0]
        errors.append(np.abs(values - exact[:, :: fine // 64]).max(axis=1))
    squares = np.square(errors)
    order = np.log(squares[1].mean() / squares[2].mean()) / np.log(16)
    spread = np.std(squares[1] / squares[1].mean() - squares[2] / squares[2].mean())
    assert abs(order - 0.5) < 4 * spread / np.sqrt(paths) / np.log(16)
    assert np.all(np.sqrt(squares.mean(axis=1)) < 1 / np.sqrt(levels))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("s", "expected", "steps", "paths"),
    [(2, 0.4687, 2048, 32768), (4, 0.9142, 16384, 8192), (5, 1.1417, 32768, 8192)],
)
def test_second_moments_match_the_kolmogorov_equation(s, expected, steps, paths):
    equation = fs.SODE("s**2/2*x - x**3", "s*x", 1, parameters={"s": s})
    run = {"steps": steps, "paths": paths, "observables": {"square": "x**2"}}
    mean, error = fs.solve(equation, t_end=3, seed=1, **run).expectation("square")
    assert error[-1] < 0.06 * expected
    assert abs(mean[-1] - expected) < 4 * error[-1]


@pytest.mark.parametrize("shape", [(2, 2), (2, 3), (3, 1)])
@pytest.mark.kernels
def test_one_linear_step_with_a_general_diffusion(engine, shape):
    rng, size = np.random.default_rng(1), shape[0]
    a, start = rng.normal(size=(size, size)), rng.normal(size=size)
    constant, slope = rng.normal(size=shape), rng.normal(size=(*shape, size))
    drift = (lambda v: a @ v) if engine == "compiled" else opaque(lambda v, t: a @ v)
    equation = fs.SODE(drift, lambda v: constant + slope @ v, start)
    increments = normal_increments(11, 1, shape[1], t_end=0.1)
    solution = fs.solve(equation, t_end=0.1, steps=1, paths=11, increments=increments)
    known = start + increments[:, 0] @ (constant + slope @ start).T
    assert solution.summary["solver"]["engine"] == engine
    expected = np.linalg.solve(np.eye(size) - 0.1 * a, known.T).T
    np.testing.assert_allclose(solution.values[:, 1], expected, atol=1e-8)


def drift(v, t):
    return np.array([v[1] - v[0] ** 3 + np.cos(3 * t), -v[0] - (1 + t) * v[1] ** 3])


def diagonal(v, t):
    return np.array([np.sin(v[1]) + t, v[0] * (1 - t)])


def step_by_hand(scheme, state, time, tau, increment):
    known, move = state + diagonal(state, time) * increment, tau * drift(state, time)
    if scheme == "backward_euler":
        return fsolve(lambda y: y - tau * drift(y, time + tau) - known, state, xtol=1e-11)
    return known + move / (1 + np.linalg.norm(move) * (scheme == "tamed_euler"))


@pytest.mark.parametrize("scheme", ["backward_euler", "explicit_euler", "tamed_euler"])
def test_each_scheme_is_its_formula_when_coefficients_depend_on_time(engine, scheme):
    functions = (drift, diagonal) if engine == "compiled" else (opaque(drift), opaque(diagonal))
    increments = normal_increments(3, 8, 2, t_end=1)
    run = {"steps": 8, "frames": 8, "paths": 3, "increments": increments, "scheme": scheme}
    solution = fs.solve(fs.SODE(*functions, [1, -0.5]), t_end=1, **run)
    assert solution.summary["solver"]["engine"] == engine
    for path, step in np.ndindex(3, 8):
        before, after = solution.values[path, step : step + 2]
        expected = step_by_hand(scheme, before, step / 8, 1 / 8, increments[path, step])
        np.testing.assert_allclose(after, expected, atol=2e-8)


def test_observables_are_their_formulas():
    observables = {"text": "x**2/3 + t", "function": lambda x: float(x) / 3}
    solution = fs.solve(cubic("compiled"), t_end=1, steps=8, paths=5, observables=observables)
    x = solution.values[..., 0]
    np.testing.assert_allclose(solution.observables["text"], x**2 / 3 + solution.times)
    np.testing.assert_allclose(solution.observables["function"], x / 3)


def test_blow_ups_are_counted_and_spoil_every_mean(engine):
    equation = cubic(engine, initial="3*normal(0)")
    run = {"t_end": 4, "steps": 32, "paths": 200, "observables": {"bounded": "x > 0"}}
    with pytest.warns(fs.FespdeWarning, match="of 200 paths blew up under explicit_euler"):
        explicit = fs.solve(equation, scheme="explicit_euler", **run)
    lost = ~np.isfinite(explicit.values[:, -1, 0])
    assert lost[np.abs(explicit.values[:, 0, 0]) > 6].all()
    assert 0 < lost.sum() == explicit.blown_up[-1] == explicit.summary["blown_up"] < 200
    assert not np.isfinite(explicit.mean[-1, 0])
    assert np.isnan(explicit.expectation("bounded")[0][-1])
    for scheme in ("backward_euler", "tamed_euler"):
        assert np.abs(fs.solve(equation, scheme=scheme, **run).values[:, -1]).max() < 10


@pytest.mark.filterwarnings("ignore:the equation is outside")
@pytest.mark.kernels
def test_every_function_of_the_language_compiles_to_its_value():
    arguments = {1: "x_0", 2: "x_0, 0.3 + t", 3: "x_0, 0.3, 0.6", None: "x_0, 0.5, 1 - x_0"}
    texts = {name: f"{name}({arguments[each.arguments]})" for name, each in FUNCTIONS.items()}
    texts |= {"where": "where(x_0 < 0.3 or not x_0 < 0.6, 2, x_0)", "acosh": "acosh(1 + x_0)"}
    size = 1 + len(texts)
    equation = fs.SODE([0, *texts.values()], 0, ["uniform(0)"] + [0] * (size - 1))
    solution = fs.solve(equation, t_end=1, steps=1, paths=19, scheme="explicit_euler")
    assert solution.summary["solver"]["engine"] == "compiled"
    start, end = solution.values.transpose(1, 2, 0)
    np.testing.assert_allclose(end - start, equation.drift_map(start, Context(0.0)), rtol=1e-13)
