"""A run's result directory: who may use it, what is carried on from it, and how it is finished.

One job holds the folder at a time, under a lock. Whenever that job is killed, the folder holds
either the earlier result or the new one, and checkpoints that the same command carries on from.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from fespde.discretisation.contract import Space
from fespde.errors import InputError, StorageError
from fespde.mesh.numbering import GatheredMesh
from fespde.results import storage, stored
from fespde.results.case import (
    FORMAT_VERSION,
    FUNCTIONS,
    completed,
    differences,
    plain,
    shown,
    strict_json,
)
from fespde.results.storage import Tree, is_read_only, read_tree
from fespde.results.stored import LOCK, Stored, checkpoint_files, gathered_mesh, write_mesh
from fespde.runtime.clock import SYSTEM_CLOCK, Clock
from fespde.runtime.files import FileName
from fespde.runtime.foreign import Json, JsonObject
from fespde.runtime.locks import Lock, file_lock
from fespde.runtime.mapped import hand_over
from fespde.runtime.messages import warn
from fespde.runtime.ranks import Ranks

_LOCK_SECONDS = 1.0
"""How long to wait for a folder's lock. A job that has just been killed dies slowly."""


@contextmanager
def locked(folder: Path, clock: Clock) -> Iterator[None]:
    """Make the folder and hold it. One that was made here and stays empty is removed again."""
    with ExitStack() as stack:
        try:
            if not folder.exists():
                stack.callback(_remove_if_empty, folder)
            lock = stack.enter_context(file_lock(folder / LOCK, _LOCK_SECONDS, clock))
        except OSError as error:
            message = f"cannot write to the folder {folder}: {error.strerror}. Choose another."
            raise InputError(message, "out") from None
        if lock is Lock.BUSY:
            message = f"{folder} is in use by another run. Wait for it, or choose another folder."
            raise InputError(message, "out")
        if lock is Lock.UNSUPPORTED:
            warn(f"the file system of {folder} has no locks. Do not start a second run in it.")
        yield


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


_MAY_RISE = ("sampling.paths", "estimate.max_levels")
"""The entries of a case that a later run may raise, and still carry the work on."""
_OVERWRITE = "--overwrite (in Python, overwrite=True)"


@dataclass(frozen=True)
class FolderClaim:
    """One case's claim to a folder: whether it may use it, and what it may keep of the contents.

    Its methods are rank-local. The first rank calls them for all, while it holds the lock.
    """

    folder: Path
    kind: str
    case: JsonObject
    overwrite: bool
    may_change: Collection[str]
    mesh: GatheredMesh | None

    def refuse_foreign(self) -> None:
        """Refuse a folder of other files. This comes before the lock, which would touch it."""
        if not self.folder.is_dir() or (self.folder / stored.MARKER).exists():
            return
        names = {path.name for path in self.folder.iterdir()}
        names -= {stored.LOCK, stored.MARKER + storage.PARTIAL}
        in_the_way = names & {*stored.FILES, stored.CHECKPOINTS}
        if in_the_way or (names and not self.overwrite):
            advice = "" if in_the_way else f", or give {_OVERWRITE} to write beside those files"
            raise InputError(
                f"{self.folder} is not a result directory, and holds {min(in_the_way or names)}. "
                f"Choose a new or empty folder{advice}.",
                "out",
            )

    def finished(self) -> tuple[JsonObject, Path] | None:
        """Return the summary and the data file of this very case's result, if it is there."""
        header = None if self.overwrite else stored.read_header(self.folder / stored.SUMMARY)
        if header and header["kind"] == self.kind and not [*differences(header["case"], self.case)]:
            untidy = stored.data_file(self.folder, header).name == stored.NEXT_DATA
            if untidy and not storage.is_read_only(self.folder):
                self.tidy()
            return header, stored.data_file(self.folder, header)
        return None

    def carries_on(self) -> bool:
        """Return whether the stored work is this case's. Refuse another's, unless it may go."""
        keeps_result = (self.folder / stored.SUMMARY).exists() and not self.overwrite
        if not (keeps_result or checkpoint_files(self.folder)):
            return False
        try:
            self._refuse_other_case()
            self.earlier_data()
        except InputError:
            if not self.overwrite:
                raise
            return False
        return True

    def earlier_data(self) -> Path | None:
        """Return the finished data that the work last begun builds on, and does not replace."""
        header = stored.read_header(self.folder / stored.SUMMARY)
        if header is None or self.newest().get("replaces", "") == header.get("stamp"):
            return None
        return stored.data_file(self.folder, header)

    def newest(self) -> JsonObject:
        """Return the header of the case that was last worked on.

        The marker file has the case that was last begun, and counts only if that left a checkpoint.
        """
        name = stored.MARKER if checkpoint_files(self.folder) else stored.SUMMARY
        header = stored.read_header(self.folder / name)
        assert header is not None
        return header

    def begin(self, carry_on: bool) -> Path | None:
        """Mark the folder as this case's. Returns the finished data to build on, if any.

        A finished result stays until the next one is whole, also if that is another case's.
        """
        folder = self.folder
        try:
            stamp = self._settle_result()
            data = self.earlier_data() if carry_on else None
            if not carry_on:
                # Before the marker changes, so that whatever a kill leaves is marked as what it is.
                self._clear_checkpoints()
                (folder / stored.MESH).unlink(missing_ok=True)
            for path in checkpoint_files(folder, storage.PARTIAL):
                path.unlink()
            marker = {"format_version": FORMAT_VERSION, "kind": self.kind, "case": self.case}
            marker |= {"replaces": stamp} if stamp and not data else {}
            storage.write_text(folder / stored.MARKER, strict_json(marker))
            if self.mesh is not None:
                write_mesh(folder, self.mesh)
            (folder / stored.CHECKPOINTS).mkdir(exist_ok=True)
        except StorageError:
            raise
        except OSError as error:
            raise storage.cannot_write(folder, error) from None
        return data

    def tidy(self, keep_checkpoints: bool = False) -> None:
        """Clear up after a result is stored. The rename comes last, to show that this ended."""
        if not keep_checkpoints:
            self._clear_checkpoints()
        storage.rename(self.folder / stored.NEXT_DATA, self.folder / stored.DATA)

    def refusal(self, lines: Iterable[str]) -> InputError:
        """Return the error that says in these lines how the stored case differs."""
        head = f"{self.folder} holds the results of another case:"
        advice = f"Choose another folder, or replace them with {_OVERWRITE}."
        return InputError("\n".join([head, *(f"  {line}" for line in lines), advice]), "out")

    def _settle_result(self) -> str | None:
        """Give a finished result's data its name, and return its stamp. Drop a damaged one."""
        folder = self.folder
        with suppress(InputError):
            if header := stored.read_header(folder / stored.SUMMARY):
                storage.rename(stored.data_file(folder, header), folder / stored.DATA)
                return header["stamp"]
        for name in (stored.SUMMARY, stored.DATA, stored.NEXT_DATA):
            (folder / name).unlink(missing_ok=True)
        return None

    def _clear_checkpoints(self) -> None:
        for ending in ("", storage.PARTIAL):
            for path in checkpoint_files(self.folder, ending):
                path.unlink()
        folder = self.folder / stored.CHECKPOINTS
        if folder.is_dir() and not any(folder.iterdir()):
            folder.rmdir()

    def _refuse_other_case(self) -> None:
        """Refuse stored work whose case differs in anything that its paths depend on."""
        header = self.newest()
        if header["kind"] != self.kind:
            kinds = shown(header["kind"]), shown(self.kind)
            raise self.refusal(["the command is {} there and {} here".format(*kinds)])
        lines = [
            text + (" (it can be raised, not lowered)" if key in _MAY_RISE else "")
            for key, old, new, text in differences(header["case"], self.case)
            if not (key in _MAY_RISE and new > old)
            and not any(f"{key}.".startswith(f"{free}.") for free in self.may_change)
        ]
        if lines:
            raise self.refusal(lines)


@dataclass(frozen=True)
class EarlierWork:
    """What a folder holds from earlier runs of the same case."""

    folder: Path
    format_version: int
    unprobed: bool
    """Whether the case has Python functions of which the folder keeps no record."""
    data: Path | None
    """The data of the finished result, if there is one."""
    names: set[str]
    """The names of its tallies and checkpoints."""


@dataclass
class ResultDirectory:
    """The folder that a run's work goes to, if it has one. Every method is collective.

    Nothing on disk changes before `begin`, so a run that fails in its set-up loses nothing.
    """

    kind: str
    case: JsonObject
    ranks: Ranks
    finished: Stored | None = None
    """The result of this very case, if the directory has it already."""
    _claim: FolderClaim | None = None
    _carry_on: bool = False

    @property
    def folder(self) -> Path | None:
        """The folder, or None if nothing is stored."""
        return None if self._claim is None else self._claim.folder

    def earlier_work(self) -> "EarlierWork | None":
        """Return the stored work that this run would carry on, if there is any."""
        if (claim := self._claim) is None or not self._carry_on:
            return None
        header, data = self.ranks.on_first(lambda: (claim.newest(), claim.earlier_data()))
        unprobed = _is_unprobed(header, self.case)
        return EarlierWork(
            claim.folder, header["format_version"], unprobed, data, self._names(data)
        )

    def reject_earlier_work(self, reason: str) -> None:
        """Start afresh if the user allows overwriting, and otherwise refuse the folder."""
        assert self._claim is not None
        if not self._claim.overwrite:
            raise self._claim.refusal([reason])
        self._carry_on = False

    def begin(self) -> Path | None:
        """Mark the folder as this case's, once. Return the finished data to build on, if any."""
        return None if self._claim is None else self._earlier_data

    def stored_names(self) -> set[str]:
        """Return the names of the tallies and checkpoints that hold earlier work."""
        return set() if self._claim is None else self._names(self.begin())

    def _names(self, data: Path | None) -> set[str]:
        assert self._claim is not None
        folder = self._claim.folder

        def names() -> set[str]:
            finished = (data and read_tree(data, stored.TALLIES)) or ()
            return {*finished, *(file.name.split(".")[0] for file in checkpoint_files(folder))}

        return self.ranks.on_first(names)

    def finish(
        self,
        summary: Mapping[str, Json],
        arrays: Tree,
        tallies: Tree,
        final: bool = True,
    ) -> Stored:
        """Store the result. `tallies`, named as the checkpoints, are what a later run adds to.

        A result that is not `final` keeps its checkpoints, and with them the batches under way.
        """
        result = Stored(completed(self.kind, self.case, summary), dict(arrays))
        if (claim := self._claim) is not None:
            self.begin()

            def write() -> None:
                stored.write_result(claim.folder, result, tallies)
                claim.tidy(keep_checkpoints=not final)

            self.ranks.on_first(write)
        hand_over(result.arrays)
        return result

    @cached_property
    def _earlier_data(self) -> Path | None:
        """The finished data to build on. The first use of this marks the folder."""
        claim = self._claim
        assert claim is not None
        return self.ranks.on_first(lambda: claim.begin(self._carry_on))


def _is_unprobed(header: Mapping[str, Json], case: Mapping[str, Json]) -> bool:
    """Return whether `case` has Python functions of which the stored header keeps no record."""
    return FUNCTIONS in case and FUNCTIONS not in header["case"]


@contextmanager
def result_directory(
    out: FileName | None,
    kind: str,
    case: Mapping[str, Json],
    ranks: Ranks,
    overwrite: bool = False,
    may_change: Collection[str] = (),
    space: Space | None = None,
    probes: Callable[[], dict[str, str]] = dict,
    clock: Clock = SYSTEM_CLOCK,
) -> Iterator[ResultDirectory]:
    """Collective. Hold the folder `out` for this case, or refuse it; None stores nothing.

    Stored work is carried on if its case is this one but for fewer paths or levels, or but for
    the dotted keys in `may_change`, on which the tallies must not depend. `space` has been
    through `numbered_as_stored`. `probes` gives the behaviour of the case's Python functions.
    """
    case = dict(plain(case))
    if not isinstance(overwrite, bool):
        raise InputError(f"overwrite = {overwrite!r} is neither True nor False.", "overwrite")
    if out is None:
        yield ResultDirectory(kind, case, ranks)
        return
    if functions := ranks.on_first(probes):
        case[FUNCTIONS] = functions
    claim = FolderClaim(
        stored.folder_path(out, "out"), kind, case, overwrite, may_change, gathered_mesh(space)
    )
    with ExitStack() as stack:

        def enter() -> tuple[Path | None, bool]:
            claim.refuse_foreign()
            if is_read_only(claim.folder) and (finished := claim.finished()):
                return finished[1], True
            stack.enter_context(locked(claim.folder, clock))
            finished = claim.finished()
            if finished and _is_unprobed(finished[0], case):
                finished = None  # `confirm_stored_work` must see its paths first.
            data = finished[1] if finished else None
            return data, data is not None or claim.carries_on()

        data, carry_on = ranks.on_first(enter)
        finished = stored.read_result(data, ranks) if data else None
        yield ResultDirectory(kind, case, ranks, finished, claim, carry_on)
