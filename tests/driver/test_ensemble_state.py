"""An ensemble state that is advanced, thinned and copied, against `solve` on single paths."""

from functools import cache

import numpy as np
import pytest
from support.spaces import METHODS, space

import fespde as fs
from fespde.results.case import checked_space
from fespde.run.observables import Meter, ObservedSolution
from fespde.run.time_loop import EnsembleState, Experiment, Level
from fespde.runtime.ranks import Ranks
from fespde.stepping.grid import TimeGrid
from fespde.stepping.increments import SeededIncrements
from fespde.stepping.stepping import Stepping

SEED, STEPS, HALF_WAY = 5, 12, 0.25
RUN = {"t_end": 0.5, "steps": STEPS, "scheme": "bdf2", "solver": fs.Newton(1e-11)}
PARAMETERS = {"a": "1 + uniform(0)", "b": lambda rng: rng.gamma(2)}
PATHS = [40, 3, 2**32 - 1, 7, 8]
each_method = pytest.mark.parametrize("method", [None, *METHODS])


class Problem:
    """An equation with random parameters and random initial data, on one method."""

    def __init__(self, method):
        if method is None:
            self.equation = fs.SODE("a*x - b*x**3", "x/2", "1 + normal(0)/4", parameters=PARAMETERS)
            self.space, self.observables = None, {"mean": fs.TimeAverage("x**2")}
        else:
            initial, noise = "(1 + normal(0)/4)*sin(pi*x)", fs.LaplacianNoise(3, 2)
            self.equation = fs.SPDE("9*a*u - b*u**3", "u", initial, noise, parameters=PARAMETERS)
            self.space, self.observables = space(method, 8), {"mean": fs.TimeAverage("u**2")}
        stepping = Stepping.checked(self.equation, **RUN)
        self.discretisation = checked_space(self.equation, self.space).discretise(
            self.equation, Ranks()
        )
        self.meter = Meter(
            self.observables, ObservedSolution(self.discretisation), stepping.grid, ""
        )
        increments = SeededIncrements.on(stepping.grid, SEED, self.discretisation.modes)
        level = Level.of(self.discretisation, stepping)
        self.experiment = Experiment([level], stepping.grid, increments, SEED, [])

    def follow(self, state):
        reading = state.batches[0].reading(state.time)
        self.meter.follow(reading, state.step, state.memory, state.paths)

    def half_way(self):
        state = EnsembleState.initial(self.experiment, PATHS)
        self.follow(state)
        state.advance(HALF_WAY, [self.follow])
        return state

    def alone(self, path, **options):
        run = RUN | {"seed": SEED, "observables": self.observables, "frames": 2} | options
        return fs.solve(self.equation, self.space, paths=range(path, path + 1), **run)

    def assert_ends_as(self, state, solutions):
        state.advance(RUN["t_end"], [self.follow])
        values = self.discretisation.nodal(state.batches[0].dofs())
        np.testing.assert_allclose(values, [e.values[0, -1] for e in solutions], atol=1e-8)
        (means,) = self.meter.read(state.batches[0].reading(state.time), state.memory)
        np.testing.assert_allclose(means, [e.observables["mean"][0, -1] for e in solutions], 1e-7)


problem_of = cache(Problem)


@pytest.mark.slow
@each_method
def test_paths_with_any_numbers_are_those_that_run_alone(method):
    problem = problem_of(method)
    state, solutions = problem.half_way(), [*map(problem.alone, PATHS)]
    assert (state.step, state.time) == (STEPS // 2, HALF_WAY)
    values = problem.discretisation.nodal(state.batches[0].dofs())
    np.testing.assert_allclose(values, [each.values[0, 1] for each in solutions], atol=1e-8)
    problem.assert_ends_as(state, solutions)


@each_method
@pytest.mark.parametrize("rows", [[3, 0], np.array([False, False, True, False, True])])
def test_a_thinned_path_equals_the_same_path_run_alone(method, rows):
    problem = problem_of(method)
    state = problem.half_way()
    thinned, kept = state.thinned(rows), np.array(PATHS)[rows].tolist()
    assert thinned.paths.tolist() == kept
    solutions = [*map(problem.alone, kept)]
    problem.assert_ends_as(thinned, solutions)
    problem.assert_ends_as(state.thinned(rows), solutions)  # The first state is as it was.


@each_method
def test_a_copy_keeps_its_past_and_its_parameters_and_takes_new_noise(method):
    problem, rows, numbers = problem_of(method), [1, 1, 4, 1], [100, 3, 101, 9]
    expected = []
    for row, number in zip(rows, numbers, strict=True):
        past, future = (problem.alone(each).increments() for each in (PATHS[row], number))
        joined = np.concatenate([past[:, : STEPS // 2], future[:, STEPS // 2 :]], axis=1)
        expected.append(problem.alone(PATHS[row], increments=joined))
    assert abs(expected[0].values - expected[1].values).max() > 1e-3
    problem.assert_ends_as(problem.half_way().copied(rows, numbers), expected)


def test_it_stops_when_asked_and_goes_on_from_there():
    problem = problem_of(None)
    state = problem.half_way()
    assert not state.advance(RUN["t_end"], [problem.follow], lambda now: now.step == 8)
    assert state.step == 8
    problem.assert_ends_as(state, [*map(problem.alone, PATHS)])


@pytest.mark.parametrize("time", [0.125, 0.26, 0.75])
def test_it_goes_only_to_a_later_time_of_its_grid(time):
    with pytest.raises(ValueError, match="not a time of the grid"):
        problem_of(None).half_way().advance(time)


@pytest.mark.parametrize("numbers", [[1], [1, -1], [1, 2**32]])
def test_each_copy_needs_a_path_number(numbers):
    with pytest.raises(ValueError, match="one path number"):
        problem_of(None).half_way().copied([0, 0], numbers)


def test_no_copy_is_made_inside_the_step_of_a_coarser_level():
    problem = problem_of(None)
    fine = problem.experiment
    coarse = Level.of(problem.discretisation, Stepping(TimeGrid(RUN["t_end"], STEPS // 2)))
    pair = Experiment([*fine.levels, coarse], fine.grid, fine.increments, SEED, [])
    state = EnsembleState.initial(pair, PATHS)
    state.advance(fine.grid.time(3))
    with pytest.raises(ValueError, match="already used the noise"):
        state.copied([0], [1])
    thinned = state.thinned([1])
    thinned.advance(RUN["t_end"])
    whole = EnsembleState.initial(pair, PATHS)
    whole.advance(RUN["t_end"])
    for part, batch in zip(thinned.batches, whole.batches, strict=True):
        np.testing.assert_allclose(part.dofs(), batch.dofs()[[1]], atol=1e-7)
