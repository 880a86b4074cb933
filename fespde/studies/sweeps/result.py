"""What `sweep` returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from fespde.errors import InputError, suggestion
from fespde.plotting.output import present
from fespde.plotting.sweep import Curve, Scale, draw_sweep
from fespde.results.case import completed
from fespde.results.directory import result_directory
from fespde.results.labelled import data_frame, stacked
from fespde.results.report import Report, csv_text
from fespde.results.result import Result
from fespde.results.solution import Solution
from fespde.results.stored import Stored, folder_path
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.files import FileName, checked_file, is_writer, write_text
from fespde.runtime.ranks import Ranks
from fespde.runtime.validation import choice
from fespde.studies.sweeps import curves, folder


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Result):
    """An ensemble for each value of a parameter, the same on every rank. Print it for the table."""

    parameter: str
    """Its name."""
    values: Floats
    """The parameter's values."""
    solutions: tuple[Solution, ...]
    """The whole `Solution` at each value."""
    summary: Mapping[str, Any]
    """Each run's case and final statistics, as in summary.json."""

    kind = folder.KIND

    @classmethod
    def from_stored(cls, stored: Stored) -> "Sweep":
        parameter = stored.summary["case"][folder.KIND]["parameter"]
        return sweep_of(parameter, folder.stored_solutions(stored))

    @cached_property
    def observables(self) -> Mapping[str, Floats]:
        """Each at the final time, shape (values, paths). A column has the same random numbers."""
        names, runs = self.solutions[0].observables, self.solutions
        return {name: np.array([each.observables[name][:, -1] for each in runs]) for name in names}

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
        comm: Any = None,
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
            draw_sweep, self.parameter, self.values, drawn, choice(scale, "scale", Scale)
        )
        return present(draw, file, "sweep", comm)

    def to_pandas(self) -> Any:
        """The table, for pandas.

        Returns:
            A `pandas.DataFrame` with a row for each value: each observable's mean and standard
            error at the final time, and how many paths have not hit.
        """
        return data_frame(*self._table(), self.parameter)

    def to_xarray(self) -> Any:
        """All solutions, with labelled axes.

        Returns:
            An `xarray.Dataset` like that of a `Solution`, with the parameter as a first dimension.

        Raises:
            InputError: If a case file has made the mesh depend on the parameter.
        """
        if any(not np.array_equal(e.points, self.solutions[0].points) for e in self.solutions):
            message = f"the mesh depends on {self.parameter}, so no one array holds the fields."
            raise InputError(f"{message} Use to_pandas(), or to_xarray() of each of solutions.")
        parts = [each.to_xarray() for each in self.solutions]
        return stacked(parts, self.parameter, self.values, self.summary, shared=["cells"])

    def export(self, file: FileName, *, comm: Any = None) -> Path | None:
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
        self, directory: str | PathLike[str], *, overwrite: bool = False, comm: Any = None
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
        with result_directory(out, self.kind, case, ranks, overwrite, folder.MAY_CHANGE) as target:
            folder.begin(target)
            for value, each in runs.items():
                each.save(
                    folder.run_folder(out, name, value) or out, overwrite=overwrite, comm=comm
                )
            folder.finish(target, self.summary)

    @property
    def _runs(self) -> dict[float, Solution]:
        return dict(zip(self.values.tolist(), self.solutions, strict=True))

    def _table(self) -> tuple[Any, Any]:
        header, columns = zip(*curves.columns(self.parameter, self._runs), strict=True)
        return header, zip(*columns, strict=True)

    def _curve(self, name: str) -> Curve:
        if name not in self.observables:
            advice = suggestion(str(name), self.observables)
            raise InputError(f"no observable is named {name!r}. {advice}", "name")
        return curves.curve_of(self.solutions, name)

    def _report(self) -> Report:
        return curves.report(self.parameter, self._runs)

    def __repr__(self) -> str:
        paths = self.solutions[0].paths
        return f"<Sweep of {self.parameter}: {len(self.values)} values, {paths} paths>"


def sweep_of(parameter: str, solutions: Mapping[float, Solution]) -> Sweep:
    keys = ("case", "paths", "blown_up", "observables")
    runs = [{"value": v} | {key: e.summary[key] for key in keys} for v, e in solutions.items()]
    first = next(iter(solutions.values())).summary
    own = {key: first[key] for key in ("seed", "calculus", "versions")} | {"runs": runs}
    summary = completed(folder.KIND, folder.case_of(parameter, [*solutions]), own)
    return Sweep(parameter, np.array([*solutions]), (*solutions.values(),), summary)
