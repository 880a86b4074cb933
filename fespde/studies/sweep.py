"""`sweep`, which solves one ensemble for each value of a parameter, and its result.

A sweep's folder holds its summary, and a run's result directory for each value.
"""

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fespde.discretisation.contract import Space
from fespde.equations.equation import Equation
from fespde.errors import InputError, SolverError, suggestion
from fespde.expressions.source import checked_name, shown
from fespde.plotting.output import present
from fespde.plotting.studies import AxisScale, SweepCurve, draw_sweep
from fespde.results import stored
from fespde.results.case import checked_space, completed, differences
from fespde.results.directory import ResultDirectory, result_directory
from fespde.results.ensemble import Ensemble, kind_of
from fespde.results.labelled import data_frame, stacked
from fespde.results.moments import mean_and_error
from fespde.results.report import Report, Table, csv_text
from fespde.results.result import Result
from fespde.results.run_report import with_error
from fespde.results.solution import Solution
from fespde.results.stored import Stored, folder_path
from fespde.run.job import Job
from fespde.run.run import Run, RunOptions, perform
from fespde.run.solve import solve
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.files import FileName, checked_file, is_writer, write_text
from fespde.runtime.foreign import (
    Communicator,
    Json,
    JsonObject,
    KeywordArguments,
    PandasFrame,
    XarrayDataset,
)
from fespde.runtime.messages import warnings_about
from fespde.runtime.ranks import Ranks, collective
from fespde.runtime.validation import choice, finite_number, listed

_SHARED = ("paths", "seed")
_KIND = "sweep"
_MAY_CHANGE = (f"{_KIND}.values",)
"""A folder carries on with other values of the parameter."""


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Result):
    """An ensemble for each value of a parameter, the same on every rank. Print it for the table."""

    parameter: str
    """The parameter's name."""
    values: Floats
    """The parameter's values."""
    solutions: tuple[Solution, ...]
    """The whole `Solution` at each value."""
    summary: Mapping[str, Json]
    """Each run's case and final statistics, as in summary.json."""

    kind = _KIND

    @classmethod
    def from_stored(cls, stored: Stored) -> "Sweep":
        parameter = stored.summary["case"][_KIND]["parameter"]
        return _sweep_of(parameter, _stored_solutions(stored))

    @cached_property
    def observables(self) -> Mapping[str, Floats]:
        """Each observable at the final time, of shape (values, paths).

        The entries of a column come from the same random numbers.
        """
        names, runs = self.solutions[0].observables, self.solutions
        return {name: np.array([run.observables[name][:, -1] for run in runs]) for name in names}

    def expectation(self, name: str) -> tuple[Floats, Floats]:
        """An observable's statistics at the final time.

        Args:
            name: One of the observables.

        Returns:
            Its mean and the standard error of that, each of shape (values,). The mean of a
            hitting time is infinite where a path has not hit, unless it is censored.

        Raises:
            InputError: For an unknown name.
        """
        curve = self._curve(name)
        return curve.mean, curve.error

    def not_hit(self, name: str) -> Ints:
        """How many paths of a `HittingTime` have not hit by the final time.

        Args:
            name: One of the observables. If it is censored, a hit in the last step counts as none.

        Returns:
            A count for each value.

        Raises:
            InputError: For a name that is unknown, or is not that of a hitting time.
        """
        if (counts := self._curve(name).not_hit) is None:
            raise InputError(f"{name} is not a HittingTime. Give the name of one.", "name")
        return counts

    def plot(
        self,
        name: str | None = None,
        *,
        file: FileName | None = None,
        scale: str = "auto",
        comm: Communicator = None,
    ) -> Path | None:
        """Draw the mean at the final time against the parameter, with its 95 % interval.

        Args:
            name: One of the observables; by default each has a panel.
            file: A .png, .pdf, .svg or .jpg; by default a window or the notebook.
            scale: "linear", "logx", "logy", "loglog", or "auto" to go by the numbers' spread.
            comm: The communicator whose first rank draws. The call is not collective.

        Returns:
            The file that this rank wrote, if any.

        Raises:
            InputError: For an unknown name, scale or suffix, a logarithmic axis of numbers that
                are not positive, or a file that cannot be written.
        """
        drawn = [self._curve(n) for n in (self.observables if name is None else [name])]
        draw = partial(
            draw_sweep, self.parameter, self.values, drawn, choice(scale, "scale", AxisScale)
        )
        return present(draw, file, "sweep", comm)

    def to_pandas(self) -> PandasFrame:
        """The table, for pandas.

        Returns:
            A `pandas.DataFrame` with a row for each value: each observable's mean and standard
            error at the final time, and how many paths have not hit.
        """
        return data_frame(*self._table(), self.parameter)

    def to_xarray(self) -> XarrayDataset:
        """All solutions, with labelled axes.

        Returns:
            An `xarray.Dataset` like that of a `Solution`, with the parameter as a first dimension.

        Raises:
            InputError: If a case file has made the mesh depend on the parameter.
        """
        if any(not np.array_equal(run.points, self.solutions[0].points) for run in self.solutions):
            message = f"the mesh depends on {self.parameter}, so no one array holds the fields."
            raise InputError(f"{message} Use to_pandas(), or to_xarray() of each of solutions.")
        parts = [run.to_xarray() for run in self.solutions]
        return stacked(parts, self.parameter, self.values, self.summary, shared=["cells"])

    def export(self, file: FileName, *, comm: Communicator = None) -> Path | None:
        """Write the table of `to_pandas`.

        Args:
            file: A .csv.
            comm: The communicator whose first rank writes. The call is not collective.

        Returns:
            The file that this rank wrote, if any.

        Raises:
            InputError: For another suffix, or a file that cannot be written.
        """
        target = checked_file(file, [".csv"])
        if not is_writer(comm):
            return None
        write_text(target, csv_text(*self._table()))
        return target

    def save(
        self, directory: str | PathLike[str], *, overwrite: bool = False, comm: Communicator = None
    ) -> None:
        """Write a result directory for `fs.load`. Collective on `comm`, by default all ranks.

        Args:
            directory: The folder, which is made if need be.
            overwrite: Whether to replace what it holds.
            comm: An mpi4py communicator.

        Raises:
            InputError: If the folder holds another case or other files, without `overwrite`.
            StorageError: If it cannot be written.
        """
        out, name, runs = folder_path(directory, "directory"), self.parameter, self._runs
        case, ranks = self._stored_case(), Ranks.of(comm)
        with result_directory(out, self.kind, case, ranks, overwrite, _MAY_CHANGE) as target:
            _begin(target)
            for value, run in runs.items():
                run.save(_run_folder(out, name, value), overwrite=overwrite, comm=comm)
            _finish(target, self.summary)

    @property
    def _runs(self) -> dict[float, Solution]:
        return dict(zip(self.values.tolist(), self.solutions, strict=True))

    def _table(self) -> tuple[Sequence[str], Iterable[Sequence[object]]]:
        """The header and the rows of `to_pandas`."""
        header, columns = zip(*_columns(self.parameter, self._runs), strict=True)
        return header, zip(*columns, strict=True)

    def _curve(self, name: str) -> SweepCurve:
        if name not in self.observables:
            advice = suggestion(str(name), self.observables)
            raise InputError(f"no observable is named {name!r}. {advice}", "name")
        return _curve_of(self.solutions, name)

    def _report(self) -> Report:
        return _sweep_report(self.parameter, self._runs)

    def __repr__(self) -> str:
        paths = self.solutions[0].paths
        return f"<Sweep of {self.parameter}: {len(self.values)} values, {paths} paths>"


def _sweep_of(parameter: str, solutions: Mapping[float, Solution]) -> Sweep:
    """The sweep that has these solutions, with its summary made from theirs."""
    keys = ("case", "paths", "blown_up", "observables")
    runs = [
        {"value": value} | {key: run.summary[key] for key in keys}
        for value, run in solutions.items()
    ]
    first = next(iter(solutions.values())).summary
    entries = {key: first[key] for key in ("seed", "calculus", "versions")} | {"runs": runs}
    summary = completed(_KIND, _case_of(parameter, [*solutions]), entries)
    return Sweep(parameter, np.array([*solutions]), (*solutions.values(),), summary)


@collective
def sweep(
    equation: Equation | Callable[[float], Equation],
    space: Space | None = None,
    *,
    parameter: str,
    values: ArrayLike,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
    comm: Communicator = None,
    **options: object,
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

    def arguments(value: float) -> KeywordArguments:
        given = made(value)
        # A function may change a Constant and return the same form, so that is read at once.
        if isinstance(given, Equation):
            given = given.current(checked_space(given, space).dolfinx_domain)
        return {"equation": given, "space": space, **options}

    return swept(parameter, values, arguments, out, overwrite, comm)


def swept(
    parameter: str,
    values: object,
    arguments: Callable[[float], KeywordArguments],
    out: FileName | None,
    overwrite: bool,
    comm: Communicator,
) -> Sweep:
    """Run a sweep in which `arguments` gives the arguments of `solve` for each value.

    The call is collective, and so are its calls of `arguments`.
    """
    checked_name(parameter, "parameter")
    options, runs = RunOptions(out, overwrite, None, comm), dict[float, KeywordArguments]()
    # All are checked first, so that a bad one wastes no work.
    for value in _checked_values(values):
        with _about(parameter, value):
            runs[value] = arguments(value)
    first, *others = runs.values()
    if not first.get("observables"):
        message = 'a sweep needs observables to set against the parameter. Give {"mass": "u**2"}'
        raise InputError(f"{message}, say.", "observables")
    for key in (key for key in _SHARED if any(run.get(key) != first.get(key) for run in others)):
        message = f"{key} depends on {parameter}, but a sweep has the same paths for all values."
        raise InputError(f"{message} Give it a number.", key)
    return perform(SweepRun(parameter, runs, options), options)


@dataclass(frozen=True, eq=False)
class SweepRun(Run[list[float], dict[float, Solution], Sweep]):
    """The checked arguments of `sweep`. Its paths are computed by a `solve` for each value."""

    parameter: str
    runs: Mapping[float, KeywordArguments]
    """The arguments of `solve`, by the parameter's value."""
    options: RunOptions

    result_type = Sweep

    def describe(self) -> JsonObject:
        return _case_of(self.parameter, [*self.runs])

    def team_size(self, ranks: int) -> int:
        return 1  # Each call of `solve` forms its teams.

    @property
    def may_change(self) -> tuple[str, ...]:
        return _MAY_CHANGE

    def reused(self, stored: Stored) -> None:
        """A sweep's case lists only the values, so each run must check its own folder."""

    def prepare(self, job: Job, directory: ResultDirectory) -> list[float]:
        """Return the values in the order in which they are solved.

        Stored runs come first, so that a folder of another case is refused before any work.
        """
        _begin(directory)

        def is_new(value: float) -> bool:
            return not ((stored := self._folder(value)) and stored.exists())

        return job.ranks.on_first(lambda: sorted(self.runs, key=is_new))

    def sample(
        self, prepared: list[float], job: Job, directory: ResultDirectory
    ) -> dict[float, Solution]:
        """Solve at each value in turn, each in its folder."""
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
        result = _sweep_of(self.parameter, {value: sampled[value] for value in self.runs})
        _finish(directory, result.summary)
        return result

    def _folder(self, value: float) -> Path | None:
        out = self.options.out
        return None if out is None else _run_folder(out, self.parameter, value)


def _varied(equation: object, parameter: str, value: float) -> object:
    """The equation with a new value of the parameter. `solve` refuses what is no equation."""
    return equation.with_parameter(parameter, value) if isinstance(equation, Equation) else equation


def _checked_values(values: object) -> list[float]:
    """The parameter's values as distinct floats."""
    values = values.tolist() if hasattr(values, "tolist") else values
    found = [finite_number(value, "values") + 0.0 for value in listed(values)]
    if not found or len(set(found)) < len(found):
        fault = "has a value twice" if found else "is empty"
        message = f"values = {shown(values)} {fault}. Give different numbers, such as [0.1, 0.2]."
        raise InputError(message, "values")
    return found


@contextmanager
def _about(parameter: str, value: float) -> Iterator[None]:
    """Make the errors and warnings in this block say which value they are about."""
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


def _case_of(parameter: str, values: Sequence[float]) -> JsonObject:
    """The sweep's case. The rest of it is in the runs, whose folders check it themselves."""
    return {_KIND: {"parameter": parameter, "values": list(values)}}


def _run_folder(out: FileName, parameter: str, value: float) -> Path:
    """The result directory of the run at one value, inside the sweep's folder `out`."""
    return folder_path(out, "out") / f"{parameter}={value!r}"


def _begin(directory: ResultDirectory) -> None:
    """Mark the folder as a sweep's, before its runs' folders appear. The call is collective."""
    if not directory.finished:
        directory.begin()


def _finish(directory: ResultDirectory, summary: Mapping[str, Json]) -> None:
    """Store the sweep's summary, unless the folder has the same one. The call is collective."""
    earlier = directory.finished
    if not earlier or any(
        differences({"runs": earlier.summary["runs"]}, {"runs": summary["runs"]})
    ):
        directory.finish(summary, {}, {})


def _stored_solutions(result: Stored) -> dict[float, Solution]:
    """Read the runs of a stored sweep, each of which must still be as its summary lists it."""
    assert result.folder is not None
    parameter, solutions = result.summary["case"][_KIND]["parameter"], {}
    for run in result.summary["runs"]:
        folder = _run_folder(result.folder, parameter, run["value"])
        header = stored.read_header(folder / stored.SUMMARY)
        if header is None or any(differences(header["case"], run["case"])):
            raise InputError(
                f"{folder} is missing, or has changed since the sweep in {result.folder} was "
                "finished. Run the sweep again to finish it.",
                "directory",
            )
        solutions[run["value"]] = Solution.from_stored(
            stored.read_result(stored.data_file(folder, header))
        )
    return solutions


def _curve_of(solutions: Sequence[Ensemble], name: str) -> SweepCurve:
    """One observable's statistics at the final time, against the parameter."""
    samples = np.array([run.observables[name][:, -1] for run in solutions])
    mean, error = mean_and_error(samples.T)
    if not (kind := kind_of(solutions[0], name)).is_time:
        return SweepCurve(name, len(samples[0]), mean, error)
    ends = np.array([run.times[-1] for run in solutions])[:, None]
    # A censored time does not tell a hit in the last step from none.
    not_hit = np.isinf(samples) if kind.infinite_until_hit else samples >= ends
    stopped = np.minimum(samples, ends).mean(axis=1)
    return SweepCurve(name, len(samples[0]), mean, error, not_hit.sum(axis=1), stopped)


def _columns(
    parameter: str, solutions: Mapping[float, Ensemble]
) -> Iterator[tuple[str, np.ndarray]]:
    """The named columns of a sweep's table, which has a row for each value."""
    runs = [*solutions.values()]
    yield parameter, np.array([*solutions])
    for name in runs[0].observables:
        curve = _curve_of(runs, name)
        yield from ((f"{name} mean", curve.mean), (f"{name} standard error", curve.error))
        if curve.not_hit is not None:
            yield f"{name} not hit", curve.not_hit
    if (blown_up := np.array([run.blown_up[-1] for run in runs])).any():
        yield "paths blown up", blown_up


def _sweep_report(parameter: str, solutions: Mapping[float, Ensemble]) -> Report:
    """The sweep's table for a terminal or a notebook."""
    runs = [*solutions.values()]
    ends, paths = {f"{run.times[-1]:g}" for run in runs}, runs[0].paths
    what = f"mean ± standard error of {paths} paths" if paths > 1 else "one path"
    when = f"t = {min(ends)}" if len(ends) == 1 else "the end of each run"
    table: list[list[str]] = [[parameter, *(f"{value:.10g}" for value in solutions)]]
    for name in runs[0].observables:
        curve = _curve_of(runs, name)
        table.append([name, *(_cell(curve, place) for place in range(len(runs)))])
    if any(run.blown_up[-1] for run in runs):
        table.append(["blown up", *(str(run.blown_up[-1]) for run in runs)])
    title = f"Sweep of {parameter}: {what} at {when}, seed {runs[0].summary['seed']}"
    return [title, "", Table([*zip(*table, strict=True)], left=True)]


def _cell(curve: SweepCurve, place: int) -> str:
    """One mean with its error in that table, and the number of paths that have not hit."""
    text = with_error(curve.mean[place], curve.error[place])
    if curve.not_hit is None or curve.stopped is None or not curve.not_hit[place]:
        return text
    text = f"above {curve.stopped[place]:.4g}" if np.isinf(curve.mean[place]) else text
    return f"{text} ({curve.not_hit[place]} not hit)"
