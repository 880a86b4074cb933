"""`compare`: the errors of several schemes against the time that they take."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

from fespde.discretisation.contract import Space
from fespde.equations.equation import Equation
from fespde.errors import InputError
from fespde.results.case import checked_paths
from fespde.run.run import RunOptions, perform
from fespde.runtime.ranks import collective
from fespde.runtime.validation import positive_number
from fespde.stepping.schemes.scheme import Scheme
from fespde.stepping.stopping import Newton
from fespde.studies.design import Design
from fespde.studies.findings import checked_p
from fespde.studies.study import ConvergenceRun
from fespde.studies.work_precision import WorkPrecision


@collective
def compare(
    equation: Equation,
    space: Space | None = None,
    *,
    t_end: float,
    schemes: Sequence[str | Scheme],
    levels: Sequence[int],
    relative_error: float = 0.01,
    reference: int | None = None,
    reference_scheme: str | Scheme | None = None,
    exact: Any = None,
    integrals: Mapping[str, Any] | None = None,
    p: float | Sequence[float] = 2,
    paths: int | range = 128,
    seed: int = 0,
    observables: Mapping[str, Any] | None = None,
    solver: Newton | None = None,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
    comm: Any = None,
) -> WorkPrecision:
    """Run `schemes` on the same paths, and measure their L^p errors and their seconds.

    Collective on `comm`, and every rank gets the whole result.

    Args:
        schemes: Names, or a `Scheme` of your own.
        levels: The numbers of steps that each scheme takes.
        relative_error: The error whose cost the table gives, as a share of the solution's size.
        reference, reference_scheme, exact, integrals, p, paths, observables: As in `convergence`
            when it refines time.
        equation, space, t_end, seed, solver, out, overwrite, progress, comm: As in `solve`.

    Returns:
        A `WorkPrecision`.

    Raises:
        InputError: For a bad argument, such as a scheme that does not suit the equation.
        SolverError: If a step of some level has no solution.
        StorageError: If `out` cannot be written.
    """
    ladder = {"refine": "time", "levels": levels, "reference": reference, "steps": None}
    target = {"relative_error": positive_number(relative_error, "relative_error")}
    options = RunOptions(out, overwrite, progress, comm)
    equation, space = options.checked(equation, space)
    try:
        design = Design.checked(
            equation,
            space,
            t_end,
            ladder | {"exact": exact, "integrals": integrals},
            schemes,
            reference_scheme,
            observables,
            solver,
            seed,
        )
        numbers, analysis = checked_paths(paths), {"p": checked_p(p), **target}
        return perform(ConvergenceRun(design, numbers, analysis, WorkPrecision), options)
    except InputError as error:
        error.key = "schemes" if error.key == "scheme" else error.key
        raise
