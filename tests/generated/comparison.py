"""Solve a problem with fespde and with the dense solver, and judge the difference.

Each field and each observable must agree at every step, on every path, to within

    (solver error) × max(1, its size) + 5 × (quadrature error).

The solver error is 2e-8. The largest part of that is 1e-8, to which fespde integrates the modes of
a noise; Newton's method adds 1e-10 in each of at most four steps. The splitting scheme follows the
reaction to 1e-8 in each of some ten substeps, and the exponential scheme has a polynomial in place
of the exponential, so these two get 2e-7.

The quadrature error is zero where all integrands are polynomials, which fespde integrates exactly.
Otherwise it is how far the dense solution moves when the other integrands get rules like fespde's,
whose degree is UFL's estimate. Two rules are tried, since one may be accurate by chance. This error
is measured for each problem, and fespde's results have no part in it.
"""

import itertools
import warnings
from dataclasses import dataclass

import numpy as np
from generated.exclusions import excluded_by
from generated.galerkin import Discretisation, Path
from generated.problem import parsed
from generated.schemes import Stepper
from generated.script import script
from generated.spaces import Elements, Point, Waves

import fespde as fs

_SOLVER_ERROR = 2e-8
_SOLVER_ERRORS = {"splitting": 2e-7, "exponential": 2e-7}
_QUADRATURE_MARGIN = 5


@dataclass(frozen=True)
class Outcome:
    """What fespde has computed, and the mesh and the draws that it has used."""

    results: dict
    """Each field and each observable, with the paths and the times as its first two axes."""
    points: np.ndarray
    cells: np.ndarray
    parameters: dict
    increments: np.ndarray


@dataclass(frozen=True)
class Agreement:
    """An outcome that has passed, with the tolerance of each of its results."""

    outcome: Outcome
    tolerances: dict
    worst: float
    """The largest error, as a share of its tolerance."""


def check(problem):
    """An `Agreement`, or None after a refusal that the manual announces. All else raises."""
    exclusions = excluded_by(problem)
    try:
        outcome = solved_by_fespde(problem)
    except fs.InputError as refusal:
        if any(word in str(refusal).lower() for word in exclusions.values()):
            return None
        raise AssertionError(f"Refused, with {exclusions} excluded: {refusal}") from refusal
    assert not exclusions, f"It ran, although the manual excludes {list(exclusions)}."
    expected, inexact = solved_densely(problem, outcome)
    coarse = [solved_densely(problem, outcome, offset)[0] for offset in (-1, 1) if inexact]
    solver_error = _SOLVER_ERRORS.get(problem.scheme, _SOLVER_ERROR)
    tolerances = {
        name: solver_error * max(1, abs(values).max())
        + _QUADRATURE_MARGIN * max((abs(e[name] - values).max() for e in coarse), default=0)
        for name, values in expected.items()
    }
    errors = _errors(outcome, expected)
    wrong = [name for name in errors if not errors[name] <= tolerances[name]]
    assert not wrong, "; ".join(
        f"{name} is off by {errors[name]:.2e}, and {tolerances[name]:.2e} is allowed"
        for name in wrong
    )
    return Agreement(outcome, tolerances, max(errors[name] / tolerances[name] for name in errors))


def would_fail(agreement, other_problem):
    """Whether the comparison fails if the dense solver is given another problem."""
    errors = _errors(agreement.outcome, solved_densely(other_problem, agreement.outcome)[0])
    return any(errors[name] > agreement.tolerances[name] for name in errors)


def _errors(outcome, expected):
    assert {k: v.shape for k, v in outcome.results.items()} == {
        k: v.shape for k, v in expected.items()
    }
    return {name: abs(outcome.results[name] - values).max() for name, values in expected.items()}


def _saved_steps(problem):
    """The numbers of the steps that the runs save. A restart saves its first state again."""
    ends = np.cumsum([0, *(run.steps for run in problem.runs)])
    return np.concatenate([np.arange(a, b + 1) for a, b in itertools.pairwise(ends)])


def _step_sizes(problem):
    return [run.step_size for run in problem.runs for _ in range(run.steps)]


def solved_by_fespde(problem):
    names = {}
    with warnings.catch_warnings(action="ignore", category=fs.FespdeWarning):
        exec(compile(script(problem), f"<problem {problem.seed}>", "exec"), names)
    solutions = names["solutions"]
    first, times = solutions[0], np.cumsum([0, *_step_sizes(problem)])[_saved_steps(problem)]
    assert np.allclose(np.concatenate([each.times for each in solutions]), times, atol=1e-14)
    if problem.engine != "spectral":
        assert first.summary["solver"]["engine"] == problem.engine
    values = np.concatenate([each.values for each in solutions], axis=1)
    assert np.allclose(np.concatenate([each.mean for each in solutions]), values.mean(axis=0))
    values = values.reshape(problem.paths, len(times), len(problem.fields), -1)
    results = {name: values[:, :, i] for i, name in enumerate(problem.names)}
    for each in problem.observables:
        results[each.kind] = np.hstack([own.observables[each.kind] for own in solutions])
    if problem.own_increments:
        increments = names["increments"]
    elif problem.processes:
        increments = np.concatenate([each.increments() for each in solutions], axis=1)
    else:
        increments = np.empty((problem.paths, len(_step_sizes(problem)), 0))
    drawn = {name: first.parameters[name] for name in problem.random_parameters}
    assert all(len(set(each)) == problem.paths for each in drawn.values())
    mesh = (None, None) if problem.writing == "SODE" else (first.points, first.cells)
    return Outcome(results, *mesh, drawn, increments)


def solved_densely(problem, outcome, degree_offset=None):
    """The results on fespde's mesh and draws, and whether any integrand is no polynomial."""
    if problem.writing == "SODE":
        space = Point()
    elif problem.engine == "spectral":
        space = Waves(problem)
    else:
        space = Elements(problem, outcome.points, outcome.cells)
    discretisation, stepper = Discretisation(problem, space, degree_offset), Stepper(problem)
    assert outcome.increments.shape[2] == discretisation.motion_count
    nodes, step_sizes, results = space.at(outcome.points), _step_sizes(problem), []
    for number, increments in enumerate(outcome.increments):
        drawn = {name: values[number] for name, values in outcome.parameters.items()}
        path = Path(discretisation, dict(problem.parameters) | drawn)
        states = stepper.states(path, step_sizes, increments)
        own = {n: [nodes.basis[0] @ u[i] for u in states] for i, n in enumerate(problem.names)}
        for each in problem.observables:
            own[each.kind] = _observed(each, path, nodes, states, np.cumsum([0, *step_sizes]))
        results.append(own)
    saved = _saved_steps(problem)
    results = {name: np.array([own[name] for own in results])[:, saved] for name in results[0]}
    return results, discretisation.has_inexact_terms


def _observed(observable, path, nodes, states, times):
    formula, pairs = parsed(observable.formula), list(zip(states, times, strict=True))
    if observable.kind == "maximum":
        return [path.values(formula, nodes, u, t=t).max() for u, t in pairs]
    if observable.kind == "probe":
        table = path.space.at([observable.point])
    else:
        on_side = observable.kind == "boundary integral"
        table = path.space.table(None, observable.side if on_side else None)
    values = np.array([path.integral(formula, table, u, t=t) for u, t in pairs])
    if observable.kind == "time average":
        values[1:] = np.cumsum(np.diff(times) * (values[1:] + values[:-1]) / 2) / times[1:]
    return values
