"""A sweep's result directory: its summary, and a run's result directory for each value."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fespde.errors import InputError
from fespde.results import stored
from fespde.results.case import differences
from fespde.results.directory import ResultDirectory
from fespde.results.solution import Solution
from fespde.runtime.foreign import Json

KIND = "sweep"
MAY_CHANGE = (f"{KIND}.values",)
"""A folder carries on with other values of the parameter."""


def case_of(parameter: str, values: Sequence[float]) -> dict[str, Any]:
    """The rest of the case is in the runs, whose own folders hold them to it."""
    return {KIND: {"parameter": parameter, "values": list(values)}}


def run_folder(out: Any, parameter: str, value: float) -> Path | None:
    return None if out is None else stored.folder_path(out, "out") / f"{parameter}={value!r}"


def begin(directory: ResultDirectory) -> None:
    """Collective. Mark the folder as a sweep's, before the folders of its runs appear in it."""
    if not directory.finished:
        directory.begin()


def finish(directory: ResultDirectory, summary: Mapping[str, Json]) -> None:
    """Collective. Store the sweep's summary, unless the folder has the same one already."""
    earlier = directory.finished
    # Their texts are compared because a NaN among the statistics does not equal itself.
    if not earlier or str(earlier.summary["runs"]) != str(summary["runs"]):
        directory.finish(summary, {}, {})


def stored_solutions(result: stored.Stored) -> dict[float, Solution]:
    """Raises InputError unless each run is still the one that the summary lists."""
    parameter, solutions = result.summary["case"][KIND]["parameter"], {}
    for run in result.summary["runs"]:
        folder = run_folder(result.folder, parameter, run["value"])
        assert folder is not None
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
