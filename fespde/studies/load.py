"""`load`: the result that a run or a study has stored."""

from difflib import get_close_matches
from os import PathLike

from fespde.errors import InputError
from fespde.results import stored
from fespde.results.case import differences, shown
from fespde.results.result import Result
from fespde.results.solution import Solution
from fespde.results.stored import checkpoint_files
from fespde.runtime.foreign import LoadedResult
from fespde.runtime.messages import warn
from fespde.studies.convergence.result import Convergence, WorkPrecision
from fespde.studies.multilevel.estimate import Estimate
from fespde.studies.sweep import Sweep

_CLASSES: tuple[type[Result], ...] = (Solution, Convergence, WorkPrecision, Estimate, Sweep)
_BY_KIND = {result.kind: result for result in _CLASSES}


def load(directory: str | PathLike[str]) -> LoadedResult:
    """Read a result directory. Rank-local: each rank that calls it reads the whole result.

    Args:
        directory: The `out` of a run or a study, or where a solution was saved.

    Returns:
        What the call that wrote it returned, such as a `Solution` or a `Convergence`.

    Raises:
        InputError: If the result is missing, unfinished, damaged or of a later format version.
    """
    folder = stored.folder_path(directory, "directory")
    header = stored.read_header(folder / stored.SUMMARY)
    begun = stored.read_header(folder / stored.MARKER)
    if header is None and begun is not None:
        message = f"{folder} holds an unfinished result. Run the same command again to finish it."
        raise InputError(message, "directory")
    if header is None:
        fault = f"has no {stored.SUMMARY}" if folder.is_dir() else "is not a folder"
        message = f"{folder} {fault}. Give the folder that a run has written its result to."
        beside = (file.parent.name for file in folder.parent.glob(f"*/{stored.SUMMARY}"))
        if not folder.exists() and (near := get_close_matches(folder.name, list(beside))):
            message += f" Did you mean {' or '.join(map(repr, near))}?"
        raise InputError(message, "directory")
    if header["kind"] not in _BY_KIND:
        message = f"{folder} holds a result of the unknown kind {header['kind']!r}. Upgrade fespde."
        raise InputError(message, "directory")
    changes = differences(header["case"], (begun or header)["case"])
    if checkpoint_files(folder) and (change := next(changes, None)):
        key, old, new = change.key, shown(change.old), shown(change.new)
        warn(f"{folder}: the run with {key} = {new} is unfinished. This is the result for {old}.")
    if header.get("converged") is False:
        warn(f"{folder}: {header['warnings'][0]}")
    return _BY_KIND[header["kind"]].from_stored(
        stored.read_result(stored.data_file(folder, header))
    )
