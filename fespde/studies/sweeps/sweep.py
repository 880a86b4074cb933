"""`sweep`: one ensemble for each value of a parameter."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from fespde.discretisation.contract import Space
from fespde.equations.equation import Equation
from fespde.errors import InputError, SolverError, suggestion
from fespde.expressions.source import checked_name, shown
from fespde.results.directory import ResultDirectory
from fespde.results.solution import Solution
from fespde.results.stored import Stored
from fespde.run.run import Run, RunOptions, perform
from fespde.run.sampling import Job
from fespde.run.solve import solve
from fespde.runtime.foreign import JsonObject
from fespde.runtime.messages import warnings_about
from fespde.runtime.ranks import collective
from fespde.runtime.validation import finite_number, listed
from fespde.studies.sweeps import folder
from fespde.studies.sweeps.result import Sweep, sweep_of

_SHARED = ("paths", "seed")


@collective
def sweep(
    equation: Equation | Callable[[float], Equation],
    space: Space | None = None,
    *,
    parameter: str,
    values: ArrayLike,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
    comm: Any = None,
    **options: Any,
) -> Sweep:
    """Solve an equation at each of a parameter's values, with the same random numbers for all.

    Collective on `comm`, by default all ranks of the job. Every rank gets the whole result.

    Args:
        equation: One that has `parameter` among its own parameters or its noise's; those that are
            formulas in it follow it. Or a function from a value to an equation.
        space: `FiniteElements` or `Spectral`. An SODE takes none.
        parameter: The parameter's name.
        values: Its values, in the order in which the result has them.
        out: A folder for checkpoints and the result. The same call carries on from what is there,
            also with more values or more paths.
        overwrite: Whether to replace what `out` holds for these values.
        comm: An mpi4py communicator.
        options: The other arguments of `solve`, with `t_end`, `steps` and `observables`.

    Returns:
        A `Sweep`.

    Raises:
        InputError: For an unknown parameter, a value that is repeated or that the equation
            refuses, no observables, and as `solve` does.
        SolverError: If a step has no solution.
        StorageError: If `out` cannot be written.
    """
    known = inspect.signature(solve).parameters
    for name in sorted(options.keys() - known.keys()):
        raise InputError(f"sweep has no argument {name!r}. {suggestion(name, known)}", name)
    if "t_end" not in options:
        raise InputError("t_end is missing. Give the final time, such as t_end=1.", "t_end")
    made = equation if callable(equation) else partial(_varied, equation, parameter)

    def arguments(value: float) -> dict[str, Any]:
        given = made(value)
        # A function may change a Constant and return the same form, so that is read at once.
        current = given.current() if isinstance(given, Equation) else given
        return {"equation": current, "space": space, **options}

    return swept(parameter, values, arguments, out, overwrite, comm)


def swept(
    parameter: str,
    values: Any,
    arguments: Callable[[float], dict[str, Any]],
    out: Any,
    overwrite: bool,
    comm: Any,
) -> Sweep:
    """Collective. `arguments` gives those of `solve` for each value, and is collective too."""
    checked_name(parameter, "parameter")
    options, runs = RunOptions(out, overwrite, None, comm), dict[float, dict[str, Any]]()
    for value in _checked_values(values):  # all first, so that a bad one wastes no work
        with _about(parameter, value):
            runs[value] = arguments(value)
    first, *others = runs.values()
    if not first.get("observables"):
        message = 'a sweep needs observables to set against the parameter. Give {"mass": "u**2"}'
        raise InputError(f"{message}, say.", "observables")
    for key in (key for key in _SHARED if any(e.get(key) != first.get(key) for e in others)):
        message = f"{key} depends on {parameter}, but a sweep has the same paths for all values."
        raise InputError(f"{message} Give it a number.", key)
    return perform(SweepRun(parameter, runs, options), options)


@dataclass(frozen=True, eq=False)
class SweepRun(Run[list[float], dict[float, Solution], Sweep]):
    """The checked arguments of `sweep`. Its paths are computed by a `solve` for each value."""

    parameter: str
    runs: Mapping[float, Mapping[str, Any]]
    """The arguments of `solve`, by the parameter's value."""
    options: RunOptions

    @property
    def result_type(self) -> type[Sweep]:
        return Sweep

    def describe(self) -> JsonObject:
        return folder.case_of(self.parameter, [*self.runs])

    def team_size(self, ranks: int) -> int:
        return 1  # each call of `solve` forms its teams

    @property
    def may_change(self) -> tuple[str, ...]:
        return folder.MAY_CHANGE

    def reused(self, stored: Stored) -> None:
        """A sweep's case lists only the values, so each run must check its own folder."""

    def prepare(self, job: Job, directory: ResultDirectory) -> list[float]:
        """Return the values in the order in which they are solved.

        Stored runs come first, so that a folder of another case is refused before any work.
        """
        folder.begin(directory)

        def is_new(value: float) -> bool:
            return not ((stored := self._folder(value)) and stored.exists())

        return job.ranks.on_first(lambda: sorted(self.runs, key=is_new))

    def sample(
        self, prepared: list[float], job: Job, directory: ResultDirectory
    ) -> dict[float, Solution]:
        overwrite, comm, solutions = self.options.overwrite, self.options.comm, {}
        for value in prepared:
            with _about(self.parameter, value):
                solutions[value] = solve(
                    **self.runs[value], out=self._folder(value), overwrite=overwrite, comm=comm
                )
        return solutions

    def finish(
        self,
        prepared: list[float],
        sampled: dict[float, Solution],
        cost: JsonObject,
        job: Job,
        directory: ResultDirectory,
    ) -> Sweep:
        result = sweep_of(self.parameter, {value: sampled[value] for value in self.runs})
        folder.finish(directory, result.summary)
        return result

    def _folder(self, value: float) -> Path | None:
        return folder.run_folder(self.options.out, self.parameter, value)


def _varied(equation: Any, parameter: str, value: float) -> Any:
    """`solve` refuses what is no equation."""
    return equation.with_parameter(parameter, value) if isinstance(equation, Equation) else equation


def _checked_values(values: Any) -> list[float]:
    values = values.tolist() if hasattr(values, "tolist") else values
    found = [finite_number(each, "values") + 0.0 for each in listed(values)]
    if not found or len(set(found)) < len(found):
        fault = "has a value twice" if found else "is empty"
        message = f"values = {shown(values)} {fault}. Give different numbers, such as [0.1, 0.2]."
        raise InputError(message, "values")
    return found


@contextmanager
def _about(parameter: str, value: float) -> Iterator[None]:
    """Errors and warnings say which value they are about."""
    at = f"{parameter} = {value:g}"
    try:
        with warnings_about(at):
            yield
    except SolverError as error:
        raise type(error)(error.path, error.step, error.time, f"at {at}, {error.reason}") from None
    except InputError as error:
        if error.key == "parameter":
            raise
        first, *rest = str(error).split("\n")
        note = f"{first} (at {at})" if not rest else first
        raise type(error)("\n".join([note, *rest]), error.key) from None
