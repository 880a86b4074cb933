"""What the driver and the studies rely on, asked of every engine alike."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytest
from support.sodes import normal_increments, opaque
from threadpoolctl import threadpool_limits

import fespde as fs
from fespde.discretisation.contract import prepared_engine
from fespde.errors import StepFailure
from fespde.expressions.coefficient import Context
from fespde.results.case import checked_space
from fespde.runtime.ranks import Ranks
from fespde.stepping.batch import Batch
from fespde.stepping.grid import TimeGrid
from fespde.stepping.schemes.catalogue import NAMED
from fespde.stepping.stepping import Stepping

STEPPING = Stepping(TimeGrid(0.25, 4))
RUN = {"t_end": 0.25, "steps": 4, "seed": 1}
PATHS = 11


@dataclass(frozen=True)
class Method:
    """Its equation has the drift 4(u − u³), the diffusion u and random initial data."""

    equation: fs.SODE | fs.SPDE
    space: Any
    engine: str | None
    cheap_scheme: fs.Scheme
    square: str

    @cached_property
    def discretisation(self):
        return checked_space(self.equation, self.space).discretise(self.equation, Ranks())

    def increments(self, paths):
        """Shape (steps, modes, paths)."""
        drawn = normal_increments(
            paths, STEPPING.grid.steps, self.discretisation.modes, STEPPING.grid.end
        )
        return np.ascontiguousarray(drawn.transpose(1, 2, 0))

    def solve(self, **options):
        return fs.solve(self.equation, self.space, **RUN | options)


def ordinary(drift, engine):
    equation = fs.SODE(drift, ["x_0", "x_1"], ["1 + uniform(0)", "normal(1)"])
    return Method(equation, None, engine, NAMED["explicit_euler"], "x_0**2 + x_1**2")


def partial(space, engine):
    noise = fs.LaplacianNoise(modes=3, decay=2)
    equation = fs.SPDE("4*(u - u**3)", "u", "(1 + uniform(0))*sin(pi*x)", noise, diffusivity=0.1)
    return Method(equation, space, engine, NAMED["linearly_implicit_euler"], "u**2")


def elements(engine):
    return partial(fs.FiniteElements(fs.box([(0, 1)], cells=12), engine), engine)


METHODS = {
    "compiled": lambda: ordinary(lambda x: 4 * (x - x**3), "compiled"),
    "numpy": lambda: ordinary(opaque(lambda x, t: 4 * (x - x**3)), "numpy"),
    "spectral": lambda: partial(fs.Spectral([(0, 1)], modes=8), None),
    "batched": lambda: elements("batched"),
    "assembled": lambda: elements("assembled"),
}


@pytest.fixture(scope="module", params=METHODS)
def method(request):
    with threadpool_limits(1):
        yield METHODS[request.param]()


def starter(method, stepping=STEPPING):
    """A function from dofs to a batch. All its batches share one engine."""
    engine = prepared_engine(method.discretisation, stepping)
    return lambda dofs: Batch(engine, stepping, dofs)


def advanced(batch, increments, first=0):
    for index, each in enumerate(increments, first):
        batch.step(STEPPING.grid.time(index), STEPPING.grid.size(index), each)
    return batch.dofs()


def test_a_path_is_the_same_alone_and_in_any_batch(method):
    together = method.solve(paths=19)
    assert method.engine in (None, together.summary["solver"].get("engine"))
    alone, split = method.solve(paths=range(17, 18)), method.solve(paths=19, batch_size=5)
    np.testing.assert_allclose(alone.values[0], together.values[17], rtol=0, atol=1e-12)
    np.testing.assert_allclose(split.values, together.values, rtol=0, atol=1e-12)


def test_two_seeds_have_no_path_in_common(method):
    ends = np.vstack([method.solve(paths=4, seed=seed).values[:, -1] for seed in (1, 2)])
    gaps = np.abs(ends[:, None] - ends).max(axis=2)
    assert gaps[np.triu_indices(8, 1)].min() > 1e-3


def test_a_batch_carries_on_from_its_dofs_beside_another(method):
    start, increments = starter(method), method.increments(PATHS)
    initial = method.discretisation.initial(1, range(PATHS))
    given, kept = (initial.copy(), increments.copy()), start(initial)
    middle = advanced(kept, increments[:2])
    held, resumed = middle.copy(), start(middle)
    for index in (2, 3):
        advanced(kept, increments[index : index + 1], index)
        advanced(resumed, increments[index : index + 1], index)
    np.testing.assert_allclose(resumed.dofs(), kept.dofs(), rtol=0, atol=1e-7)
    assert np.abs(kept.dofs() - middle).max() > 0.01
    np.testing.assert_equal((initial, increments, middle), (*given, held))
    assert kept.operator.effort.newton_iterations >= 4 * PATHS
    assert (
        kept.operator.effort.newton_iterations
        <= 4 * PATHS * kept.operator.effort.most_newton_iterations
    )


def test_a_thinned_batch_with_repeats_carries_on_as_its_paths_do(method):
    start = starter(method, Stepping(STEPPING.grid, NAMED["bdf2"]))
    whole, increments = (
        start(method.discretisation.initial(1, range(PATHS))),
        method.increments(PATHS),
    )
    advanced(whole, increments[:2])
    rows = [9, 2, 2]
    taken, forgetful = whole.take(rows), start(whole.dofs()[rows])
    expected, later = advanced(whole, increments[2:], 2)[rows], increments[2:, :, rows]
    np.testing.assert_allclose(advanced(taken, later, 2), expected, rtol=0, atol=1e-7)
    assert np.abs(advanced(forgetful, later, 2) - expected).max() > 1e-4


def test_the_driver_adds_nothing_to_the_batch(method):
    discretisation, increments = method.discretisation, method.increments(3)
    batch = starter(method)(discretisation.initial(1, range(3)))
    expected = discretisation.nodal(advanced(batch, increments))
    solution = method.solve(paths=3, increments=increments.transpose(2, 0, 1), frames=3)
    assert expected.shape == (3, len(discretisation.geometry.points))
    np.testing.assert_allclose(solution.values[:, -1], expected, rtol=0, atol=1e-12)


def test_a_huge_path_is_solved_and_hides_no_other(method):
    start, increments = starter(method), method.increments(PATHS)[:1]
    initial = method.discretisation.initial(1, range(PATHS))
    calm = advanced(start(initial), increments)
    initial[4] *= 1e6
    wild = advanced(start(initial), increments)
    np.testing.assert_allclose(np.delete(wild, 4, 0), np.delete(calm, 4, 0), rtol=0, atol=1e-12)
    assert 50 < np.abs(method.discretisation.nodal(wild)[4]).max() < 500  # about (10⁶/4τ)^⅓


def test_a_failure_names_the_position_of_its_path(method):
    start = starter(method, Stepping(TimeGrid(0.25, 4), newton=fs.Newton(max_iterations=1)))
    initial = method.discretisation.initial(1, range(PATHS))
    initial[np.arange(PATHS) != 9] = 0
    with pytest.raises(StepFailure, match="max_iterations") as caught:
        advanced(start(1e3 * initial), method.increments(PATHS)[:1])
    assert caught.value.position == 9


def test_a_blow_up_under_a_cheap_scheme_stays_in_its_path(method):
    start = starter(method, Stepping(TimeGrid(0.25, 4), method.cheap_scheme))
    initial, increments = method.discretisation.initial(1, range(PATHS)), method.increments(PATHS)
    calm = advanced(start(initial), increments)
    initial[4] *= 1e40
    wild = advanced(start(initial), increments)
    assert np.isfinite(wild).all(axis=1).tolist() == [path != 4 for path in range(PATHS)]
    np.testing.assert_allclose(np.delete(wild, 4, 0), np.delete(calm, 4, 0), rtol=0, atol=1e-12)


def test_norms_observables_and_the_quadrature_agree(method):
    discretisation = method.discretisation
    states, rule = discretisation.initial(1, range(3)), discretisation.quadrature()
    squares = rule.values(states)[:, 0] ** 2 @ rule.weights
    distances = discretisation.squared_distances(discretisation)(3 * states, states)
    assert squares.min() > 0.4
    np.testing.assert_allclose(distances[0], 4 * squares)
    np.testing.assert_allclose(
        discretisation.observable("s", method.square)(states, Context(0.0)), squares
    )
    if method.space is not None:
        slopes = (rule.gradients(states)[:, 0] ** 2).sum(axis=2) @ rule.weights
        np.testing.assert_allclose(distances[1], 4 * slopes)
