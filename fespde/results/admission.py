"""Whether a run may use a folder, and what it may keep of the contents."""

from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fespde.errors import InputError, StorageError
from fespde.mesh.numbering import GatheredMesh
from fespde.results import storage, stored
from fespde.results.checkpoints import checkpoint_files
from fespde.results.stored_mesh import write_mesh
from fespde.results.summary import FORMAT_VERSION, differences, shown, strict_json

_MAY_RISE = ("sampling.paths", "estimate.max_levels")
_OVERWRITE = "--overwrite (in Python, overwrite=True)"


@dataclass(frozen=True)
class Admission:
    """Admits a run to a folder. Rank-local: the first rank acts for all, under the lock."""

    folder: Path
    kind: str
    case: dict[str, Any]
    overwrite: bool
    may_change: Collection[str]
    mesh: GatheredMesh | None

    def refuse_foreign(self) -> None:
        """Before the lock, so that a folder of the user's own is not touched at all."""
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

    def finished(self) -> tuple[dict[str, Any], Path] | None:
        """The summary and the data of this very case's result, if it is there."""
        header = None if self.overwrite else stored.read_header(self.folder / stored.SUMMARY)
        if header and header["kind"] == self.kind and not [*differences(header["case"], self.case)]:
            untidy = stored.data_file(self.folder, header).name == stored.NEXT_DATA
            if untidy and not storage.is_read_only(self.folder):
                self.tidy()
            return header, stored.data_file(self.folder, header)
        return None

    def carries_on(self) -> bool:
        """Whether the stored work is this case's. Another's is refused, unless it may go."""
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
        """The finished data that the work last begun builds on, and does not replace."""
        header = stored.read_header(self.folder / stored.SUMMARY)
        if header is None or self.newest().get("replaces", "") == header.get("stamp"):
            return None
        return stored.data_file(self.folder, header)

    def newest(self) -> dict[str, Any]:
        """The marker has the case last begun; it counts only if some work was done for it."""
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
        """After a result is stored. The rename comes last, to show whether a kill cut in."""
        if not keep_checkpoints:
            self._clear_checkpoints()
        storage.rename(self.folder / stored.NEXT_DATA, self.folder / stored.DATA)

    def refusal(self, lines: Iterable[str]) -> InputError:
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
