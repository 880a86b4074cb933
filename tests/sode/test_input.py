"""The ways to write an SODE, and the messages for those that are wrong."""

import math

import numpy as np
import pytest
from support.sodes import cubic

import fespde as fs

RUN = {"t_end": 1, "steps": 8, "paths": 12, "seed": 3}
NAMED = {"variables": ["p", "q"], "parameters": {"lambda": 2}}


def with_math(state, lambda_):
    return [state[1] - math.pow(state[0], 3), -lambda_ * state[0]]


@pytest.mark.parametrize(
    ("drift", "diffusion"),
    [
        (["q − p³", "-lambda*p"], [["p", 0], [0, 1]]),
        (lambda p, q, lambda_: [q - p**3, -lambda_ * p], lambda p: [p, 1]),
        ([lambda p, q: q - p**3, "-2*p"], lambda state: np.diag([state[0], 1])),
        (with_math, [lambda p: float(p), 1]),
    ],
)
def test_spellings_give_the_same_paths(drift, diffusion):
    plain = fs.SODE(["q - p**3", "-2*p"], ["p", 1], [1, 0], ["p", "q"])
    solution = fs.solve(fs.SODE(drift, diffusion, [1, 0], **NAMED), **RUN)
    assert solution.components == ("p", "q")
    np.testing.assert_allclose(solution.values, fs.solve(plain, **RUN).values, atol=1e-7)


def test_a_function_that_mixes_paths_when_given_many_is_given_one_at_a_time():
    def centred(state):
        state = np.asarray(state, dtype=float)
        return state.mean() - state

    formulas = ["(x_1 - x_0)/2", "(x_0 - x_1)/2"]
    first, second = (fs.solve(fs.SODE(b, [1, 1], [1, 0]), **RUN) for b in (centred, formulas))
    np.testing.assert_allclose(first.values, second.values, atol=1e-7)


@pytest.mark.parametrize("initial", ["1 + 2*normal(0)", lambda rng: rng.normal(1, 2)])
def test_a_random_start_belongs_to_its_path_and_is_independent_of_the_noise(initial):
    equation, paths = fs.SODE(0, 1, initial), 4000
    values = fs.solve(equation, t_end=1, steps=1, paths=paths, seed=1).values[..., 0]
    start, motion = (values[:, 0] - 1) / 2, values[:, 1] - values[:, 0]
    for samples in (start, (start**2 - 1) / np.sqrt(2), start * motion):
        assert abs(samples.mean()) < 4 / np.sqrt(paths)
    for seed in (1, 2):
        alone = fs.solve(equation, t_end=1, steps=5, paths=range(17, 18), seed=seed)
        assert (alone.values[0, 0, 0] == values[17, 0]) == (seed == 1)


@pytest.mark.parametrize(
    ("arguments", "key", "fix"),
    [
        ({"drift": "2x"}, "drift", "write 2*x"),
        ({"drift": ["x", "x"]}, "drift", "one entry for each"),
        ({"drift": np.sin}, "drift", "lambda x: sin(x)"),
        ({"drift": lambda x: np.random.default_rng().normal()}, "drift", "from call to call"),
        ({"drift": lambda x: "x"}, "drift", "Return real numbers"),
        ({"drift": [0, 0], "initial": [1, 1]}, "diffusion", "Give a list of 2"),
        ({"diffusion": [[1, 2], [3]]}, "diffusion", "rows of different lengths"),
        ({"diffusion": []}, "diffusion", "is empty"),
        ({"initial": math.nan}, "initial", "NaN"),
        ({"initial": "x"}, "initial", "may not depend on x"),
        ({"initial": lambda: np.random.default_rng().normal()}, "initial", "argument rng"),
        ({"variables": ["x", "y"]}, "initial", "one entry for each"),
        ({"variables": ["t"]}, "variables", "is taken"),
        ({"parameters": {"x": 1}}, "parameters.x", "is taken"),
        ({"jacobian": "-1"}, "jacobian", "not a function"),
        ({"jacobian": lambda x: [1, 2]}, "jacobian", "Return 1×1"),
    ],
)
def test_a_mistake_names_its_argument_and_the_fix(arguments, key, fix):
    with pytest.raises(fs.InputError) as caught:
        fs.SODE(**{"drift": "-x", "diffusion": 1, "initial": 1} | arguments)
    assert caught.value.key == key
    assert fix in str(caught.value)


def test_what_is_for_spdes_is_refused():
    with pytest.raises(fs.InputError, match="takes no space"):
        fs.solve(cubic("compiled"), fs.Spectral([(0, 1)], 4), **RUN)
    with pytest.raises(fs.InputError, match="explicit_euler, tamed_euler"):
        fs.solve(cubic("compiled"), scheme="linearly_implicit_euler", **RUN)
