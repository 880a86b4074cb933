"""A sweep's result directory: its summary, and a run's result directory for each value."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fespde.errors import InputError
from fespde.results import stored
from fespde.results.directory import result_directory
from fespde.results.summary import differences
from fespde.runtime.ranks import Ranks
from fespde.solution import Solution

KIND = "sweep"


def case_of(parameter: str, values: Sequence[float]) -> dict[str, Any]:
    """The rest of the case is in the runs, whose own folders hold them to it."""
    return {KIND: {"parameter": parameter, "values": list(values)}}


def run_folder(out: Any, parameter: str, value: float) -> Path | None:
    return None if out is None else stored.folder_path(out, "out") / f"{parameter}={value!r}"


@contextmanager
def sweep_directory(
    out: Any, parameter: str, values: Sequence[float], ranks: Ranks, overwrite: bool
) -> Iterator[Callable[[Mapping[str, Any]], None]]:
    """Collective. Hold the folder, and give a function that stores the summary."""
    case = case_of(parameter, values)
    with result_directory(out, KIND, case, ranks, overwrite, [f"{KIND}.values"]) as directory:
        if not (earlier := directory.finished):
            directory.stored_names()  # which marks the folder, before the runs' folders appear

        def finish(summary: Mapping[str, Any]) -> None:
            if not earlier or str(earlier.summary["runs"]) != str(summary["runs"]):
                directory.finish(summary, {}, {})

        yield finish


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
