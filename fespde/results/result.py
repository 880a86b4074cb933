"""What the results of all runs share: a summary, a display, and a way to a folder and back."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import ClassVar, Self

from fespde.results.directory import ResultDirectory, result_directory
from fespde.results.report import Report, as_html, as_text
from fespde.results.storage import Tree
from fespde.results.stored import Stored, folder_path
from fespde.runtime.files import FileName
from fespde.runtime.foreign import Communicator, Json, JsonObject
from fespde.runtime.ranks import Ranks


class Result(ABC):
    """The base of `Solution`, `Convergence`, `WorkPrecision`, `Estimate` and `Sweep`.

    A result is frozen, and the same on every rank. `fs.load` finds its class by `kind`.
    """

    kind: ClassVar[str]
    """The name that summary.json gives to results of this class."""
    summary: Mapping[str, Json]

    @classmethod
    @abstractmethod
    def from_stored(cls, stored: Stored) -> Self:
        """Make the result from its summary and its arrays, as a folder holds them."""

    def save(
        self, directory: FileName, *, overwrite: bool = False, comm: Communicator = None
    ) -> None:
        """Write a result directory for `fs.load`. Collective on `comm`, by default all ranks.

        One field of a system is stored as a case of its own, which no run takes for its result.

        Args:
            directory: The folder, which is made if need be.
            overwrite: Whether to replace what it holds.
            comm: An mpi4py communicator.

        Raises:
            InputError: If the folder holds another case or other files, without `overwrite`.
            StorageError: If it cannot be written.
        """
        folder, case = folder_path(directory, "directory"), self._stored_case()
        with result_directory(folder, self.kind, case, Ranks.of(comm), overwrite) as target:
            self._store(target)
            target.ranks.on_first(lambda: self.write_reports(folder, not target.finished, comm))

    def write_reports(  # noqa: B027 (Most results have none.)
        self, folder: Path, fresh: bool, comm: Communicator
    ) -> None:
        """Write tables and figures beside the result, which is `fresh` unless it was there already.

        Only the first rank of `comm` calls this.
        """

    def stored_arrays(self) -> Tree:
        """Return what data.h5 holds of the result, besides its summary."""
        return {}

    def _store(self, target: ResultDirectory) -> None:
        """Collective. Write the result into a folder of its case, unless it is there already."""
        if not target.finished:
            target.finish({**self.summary, "case": target.case}, self.stored_arrays(), {})

    def _stored_case(self) -> JsonObject:
        return self.summary["case"]

    @abstractmethod
    def _report(self) -> Report:
        """Return the lines and tables that a terminal or a notebook shows."""

    def _shown_warnings(self) -> Iterable[str]:
        """Return the warnings that a notebook shows below the report."""
        return ()

    def _repr_html_(self) -> str:
        return as_html(self._report(), self._shown_warnings())

    def __str__(self) -> str:
        return as_text(self._report())
