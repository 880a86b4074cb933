"""Small runs, a count of the steps that they take, and the comparison of their results."""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest

import fespde as fs
from fespde.run.time_loop import EnsembleState
from fespde.stepping.batch import Batch


def cubic(drift="x - x**3"):
    return fs.SODE(drift, "x", 1.0)


def ensemble(equation=None, **changes):
    case = {"t_end": 1, "steps": 40, "paths": 12, "seed": 3, "frames": 4, "batch_size": 2}
    return fs.solve(equation or cubic(), **case | {"observables": {"square": "x**2"}} | changes)


def expectation(**changes):
    case = {"t_end": 1, "steps": 4, "observable": "x**2", "tolerance": 0.01, "seed": 3}
    return fs.estimate(cubic(), **case | changes)


def numbers(result):
    """All that an unbroken run must share with a resumed one, in one vector."""
    if isinstance(result, fs.Solution):
        parts = [result.values, result.mean, np.nan_to_num(result.variance), result.paths]
        return np.concatenate([np.ravel(part) for part in [*parts, *result.observables.values()]])
    if isinstance(result, fs.Estimate):
        names = ("paths", "mean", "variance", "kurtosis")
        return np.array([[row[name] for name in names] for row in result.summary["levels"]])
    return np.concatenate([np.ravel(result.samples[name]) for name in sorted(result.samples)])


def assert_same(result, expected, tolerance=1e-9):
    np.testing.assert_allclose(numbers(result), numbers(expected), rtol=tolerance, atol=tolerance)


@contextmanager
def watched_steps(before_step=lambda: None):
    """A list that gains the batch's paths for each step that this process takes on any level."""
    taken, running, advance, step = [], [], EnsembleState.advance, Batch.step

    def watched_advance(state, *arguments):
        running.append(state.paths.tolist())
        try:
            return advance(state, *arguments)
        finally:
            running.pop()

    def watched_step(batch, *arguments):
        if running:  # A scheme of the user's is also tried out, outside the time loop.
            before_step()
            taken.append(running[-1])
        step(batch, *arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(EnsembleState, "advance", watched_advance)
        patch.setattr(Batch, "step", watched_step)
        yield taken


def stop_after(steps, job, /, **arguments):
    def fail():
        if len(taken) == steps:
            raise ZeroDivisionError

    with pytest.MonkeyPatch.context() as patch, watched_steps(fail) as taken:
        patch.setenv("FESPDE_CHECKPOINT_SECONDS", "0")
        with pytest.raises(ZeroDivisionError):
            job(**arguments)


def without_figures():
    """Leave a result directory's figures empty. They take longer than these small studies."""
    return mock.patch("matplotlib.figure.Figure.savefig", lambda _, file: file.touch())


def work(taken):
    """The steps of single paths, which do not depend on the batches or the ranks."""
    return sum(map(len, taken))
