"""Y_t between grid times, and the choice of saved times."""

import signal

import numpy as np
import pytest
from support.sodes import cubic, normal_increments

import fespde as fs
from fespde.stepping.batch import Batch

TIMES = [0.03, 0.25, 0.3, 0.31, 0.49, 0.9]


def brownian_motion(modes, **run):
    return fs.solve(fs.SODE([0] * modes, [1] * modes, [0] * modes), t_end=1, **run)


@pytest.mark.parametrize("scheme", ["backward_euler", "explicit_euler"])
def test_the_process_is_its_formula_on_the_same_brownian_path(scheme):
    def drift(v, t):
        return np.array([v[1] - v[0] ** 3 + t, -v[0]])

    def diffusion(v, t):
        return np.array([[v[0], 1 + t, 0], [t, v[1], -v[0]]])

    equation, run = fs.SODE(drift, diffusion, [1, 0.5]), {"paths": 3, "seed": 5}
    fine = [3, 16, 21, 22, 63]
    motion = brownian_motion(3, steps=64, frames=64, **run).values
    run |= {"t_end": 1, "steps": 4, "scheme": scheme}
    grid = fs.solve(equation, frames=4, **run).values
    between = fs.solve(equation, times=np.array(fine) / 64, **run).values
    for path, frame in np.ndindex(3, len(fine)):
        k, time = fine[frame] // 16, fine[frame] / 64
        end = k + (scheme == "backward_euler")
        expected = grid[path, k] + (time - k / 4) * drift(grid[path, end], end / 4)
        change = motion[path, fine[frame]] - motion[path, 16 * k]
        expected += diffusion(grid[path, k], k / 4) @ change
        np.testing.assert_allclose(between[path, frame + 1], expected, atol=3e-8)


@pytest.mark.parametrize("own_increments", [False, True])
def test_between_steps_the_motion_has_the_covariance_of_a_brownian_one(own_increments):
    paths = 20_000
    increments = normal_increments(paths, 3, 1, t_end=1) if own_increments else None
    solution = brownian_motion(1, steps=3, paths=paths, times=TIMES, increments=increments)
    times, values = solution.times[1:], solution.values[:, 1:, 0]
    expected = np.minimum.outer(times, times)
    error = np.sqrt((np.outer(times, times) + expected**2) / paths)
    assert np.all(np.abs(values.T @ values / paths - expected) < 4 * error)


def test_saved_times_never_change_the_path(engine):
    run = {"t_end": 1, "steps": 10, "paths": 4, "observables": {"square": "x**2"}}
    grid = fs.solve(cubic(engine), frames=10, **run)
    many, one = (fs.solve(cubic(engine), times=times, **run) for times in (TIMES, 0.31))
    assert many.times.tolist() == [0, *TIMES, 1]
    np.testing.assert_array_equal(many.values[:, [0, 3, 6, 7]], grid.values[:, [0, 3, 9, 10]])
    np.testing.assert_array_equal(one.values[:, 1], many.values[:, 4])
    np.testing.assert_allclose(many.observables["square"], many.values[..., 0] ** 2)
    np.testing.assert_allclose(many.mean, many.values.mean(axis=0))


@pytest.mark.parametrize(("t_end", "steps"), [(0.3, 3), (10, 1000)])
def test_exactly_the_steps_asked_for_are_taken(t_end, steps):
    times = np.arange(steps + 1) * (t_end / steps)
    solution = fs.solve(fs.SODE("-x", 0, 1), t_end=t_end, steps=steps, times=times)
    assert solution.times[-1] == t_end
    expected = (1 + t_end / steps) ** -np.arange(steps + 1.0)
    np.testing.assert_allclose(solution.values[0, :, 0], expected, rtol=1e-11)


@pytest.mark.parametrize(
    ("options", "fix"),
    [
        ({"times": [0.5, 0.2]}, "in order"),
        ({"times": [0.5, 0.5]}, "each time once"),
        ({"times": [1.01]}, "from 0 to t_end = 1"),
        ({"times": [-1e308]}, "from 0 to t_end = 1"),
        ({"times": [np.nan]}, "not a finite number"),
        ({"times": "0.5"}, "not a finite number"),
        ({"times": [[0.5]]}, "not a finite number"),
        ({"times": [0.5], "frames": 2}, "Leave one out"),
    ],
)
def test_bad_times(options, fix):
    with pytest.raises(fs.InputError, match=fix) as caught:
        fs.solve(cubic("compiled"), t_end=1, steps=4, **options)
    assert caught.value.key == "times"


def test_an_spde_is_saved_at_grid_times_alone():
    problem = fs.SPDE(0, 0, "sin(pi*x)"), fs.Spectral([(0, 1)], 4)
    chosen = fs.solve(*problem, t_end=1, steps=10, times=[0.3])
    every = fs.solve(*problem, t_end=1, steps=10, frames=10)
    np.testing.assert_array_equal(chosen.values, every.values[:, [0, 3, 10]])
    with pytest.raises(fs.InputError, match=r"multiples of τ = 0\.1, such as 0\.3,"):
        fs.solve(*problem, t_end=1, steps=10, times=[0.33])


def test_a_stored_result_knows_its_times(tmp_path):
    run = {"t_end": 1, "steps": 4, "out": tmp_path}
    solution = fs.solve(cubic("compiled"), times=TIMES, **run)
    np.testing.assert_array_equal(fs.load(tmp_path).values, solution.values)
    with pytest.raises(fs.InputError, match="times"):
        fs.solve(cubic("compiled"), times=[*TIMES[:-1], 0.95], **run)


def test_a_run_stopped_before_a_saved_time_carries_on_to_the_same_values(tmp_path, monkeypatch):
    run = {"t_end": 1, "steps": 4, "paths": 3, "times": TIMES}
    taken, step = [], Batch.step

    def interrupted_step(batch, t, tau, increments):
        step(batch, t, tau, increments)
        taken.append(index := round(t / tau))
        if index == 0:
            signal.raise_signal(signal.SIGINT)

    unbroken = fs.solve(cubic("compiled"), **run)
    monkeypatch.setattr(Batch, "step", interrupted_step)
    with pytest.raises(KeyboardInterrupt):
        fs.solve(cubic("compiled"), out=tmp_path, **run)
    assert taken == [0]
    resumed = fs.solve(cubic("compiled"), out=tmp_path, **run)
    assert taken == [0, 1, 2, 3]
    np.testing.assert_array_equal(resumed.values, unbroken.values)
