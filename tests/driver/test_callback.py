"""The function that `solve` calls at every step."""

import numpy as np
import pytest
from support import mpi
from support.spaces import METHODS, space
from support.systems import EQUATIONS

import fespde as fs

FIELD = fs.SPDE("u - u**3", 1, "sin(2*pi*x)", fs.WhiteNoise(), boundary="periodic")
WELLS = fs.SODE("x - x**3", 1, -1)
RUN = {"t_end": 0.04, "steps": 4, "paths": range(2, 7), "batch_size": 2}


@pytest.mark.parametrize(
    ("equation", "method"),
    [(WELLS, None), *((FIELD, each) for each in METHODS), (EQUATIONS["auxiliary"], "spectral")],
)
def test_it_sees_each_path_at_each_step_once(equation, method):
    steps = []
    solution = fs.solve(
        equation, method and space(method, 8), frames=4, callback=steps.append, **RUN
    )
    expected = [(range(k, min(k + 2, 7)), n) for k in (2, 4, 6) for n in range(5)]
    assert [(step.paths, step.number) for step in steps] == expected
    for step in steps:
        own = slice(step.paths.start - 2, step.paths.stop - 2), step.number
        assert step.time == solution.times[step.number]
        assert np.array_equal(step.values, solution.values[own])
        assert np.array_equal(step.points, solution.points)
        assert not step.values.flags.writeable
        assert not step.points.flags.writeable
        for name in solution.fields:
            assert np.array_equal(step[name], solution[name].values[own])
        for name in solution.components:
            assert np.array_equal(step[name], solution.values[own][:, 0])


def test_a_resumed_run_says_what_the_callback_has_not_seen(tmp_path, monkeypatch):
    monkeypatch.setenv("FESPDE_CHECKPOINT_SECONDS", "0")
    seen = []

    def failing_once(step):
        seen.append((step.paths.start, step.number))
        if len(seen) == 9:
            raise LookupError("mine")

    run = RUN | {"callback": failing_once, "out": tmp_path}
    with pytest.raises(LookupError, match="mine"):
        fs.solve(WELLS, **run)
    with pytest.warns(fs.FespdeWarning, match="saw only 9 of the paths' 25 states"):
        resumed = fs.solve(WELLS, **run)
    assert seen[8:] == [(4, 3), (4, 3), (4, 4), *((6, n) for n in range(5))]
    np.testing.assert_allclose(resumed.values, fs.solve(WELLS, **RUN).values)
    with pytest.warns(fs.FespdeWarning, match="was never called"):
        fs.solve(WELLS, **run)


@pytest.mark.parametrize(
    ("callback", "message"),
    [
        ("print", "not a function of one argument"),
        (lambda t, u: None, "not a function of one argument"),
        (lambda step: step["y"], "no field or component is named 'y'"),
    ],
)
def test_mistakes_are_named(callback, message):
    with pytest.raises(fs.InputError, match=message):
        fs.solve(WELLS, callback=callback, **RUN)


ON_TWO_RANKS = """
import sys
import numpy as np
from mpi4py import MPI
from support.spaces import space
import fespde as fs

world = MPI.COMM_WORLD
field = fs.SPDE("u - u**3", 1, 0, fs.WhiteNoise(), boundary="neumann")
shared, split = space("batched", 8), space("assembled", 8, ranks_per_path=2)
run = dict(t_end=1, steps=4, frames=4, paths=2)
for on, owners in ((shared, [[0], [1]]), (split, [[0, 1], []])):
    steps = []
    solution = fs.solve(field, on, callback=steps.append, **run)
    assert world.allgather(sorted({n for step in steps for n in step.paths})) == owners
    for step in steps:
        assert np.array_equal(step.values, solution.values[step.paths, step.number])
    for kind in (LookupError, SystemExit):
        def failing(step):
            if 1 in step.paths and step.number == 2:
                raise kind("mine")
        try:
            fs.solve(field, on, callback=failing, **run)
        except kind as error:
            assert world.allgather(str(error)) == ["mine"] * 2
        else:
            raise AssertionError("no error")
"""


@pytest.mark.slow
def test_each_rank_sees_its_own_paths_and_all_get_its_error():
    mpi.run("-c", ON_TWO_RANKS, ranks=2, timeout=200)
