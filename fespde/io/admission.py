"""Whether a run may use a folder, and what it may keep of the contents."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fespde.errors import InputError, StorageError
from fespde.io import checkpoints, storage, stored
from fespde.io.stored_mesh import write_mesh
from fespde.io.summary import FORMAT_VERSION, differences, shown, strict_json
from fespde.mesh.numbering import GatheredMesh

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

    def finished(self) -> stored.Stored | None:
        """The result of this very case, if it is there."""
        header = None if self.overwrite else stored.read_header(self.folder / stored.SUMMARY)
        if header and header["kind"] == self.kind and not [*differences(header["case"], self.case)]:
            untidy = stored.data_file(self.folder, header).name == stored.NEXT_DATA
            if untidy and not storage.is_read_only(self.folder):
                self.tidy()
            return stored.read_result(self.folder, header)
        return None

    def carries_on(self) -> bool:
        """Whether the stored work is this case's. Another's is refused, unless it may go."""
        keeps_result = (self.folder / stored.SUMMARY).exists() and not self.overwrite
        if not (keeps_result or self._checkpoint_files()):
            return False
        try:
            self._refuse_other_case()
            if header := stored.read_header(self.folder / stored.SUMMARY):
                stored.data_file(self.folder, header)
        except InputError:
            if not self.overwrite:
                raise
            return False
        return True

    def begin(self, carry_on: bool) -> Path | None:
        """Mark the folder as this case's. Returns the finished data to build on, if any."""
        folder, data = self.folder, None
        try:
            if not carry_on:
                # In this order, whatever a kill leaves is still the old case's, and marked so.
                for name in (stored.SUMMARY, stored.DATA, stored.NEXT_DATA, stored.MESH):
                    (folder / name).unlink(missing_ok=True)
                self._clear_checkpoints()
            elif header := stored.read_header(folder / stored.SUMMARY):
                data = folder / stored.DATA
                storage.rename(stored.data_file(folder, header), data)
            for path in self._checkpoint_files(storage.PARTIAL):
                path.unlink()
            marker = {"format_version": FORMAT_VERSION, "kind": self.kind, "case": self.case}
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

    def _clear_checkpoints(self) -> None:
        for path in [*self._checkpoint_files(), *self._checkpoint_files(storage.PARTIAL)]:
            path.unlink()
        folder = self.folder / stored.CHECKPOINTS
        if folder.is_dir() and not any(folder.iterdir()):
            folder.rmdir()

    def _checkpoint_files(self, ending: str = "") -> list[Path]:
        return list((self.folder / stored.CHECKPOINTS).glob(f"*{checkpoints.SUFFIX}{ending}"))

    def _refuse_other_case(self) -> None:
        # The marker has the case last begun; it counts only if some work was done for it.
        newest = stored.MARKER if self._checkpoint_files() else stored.SUMMARY
        header = stored.read_header(self.folder / newest)
        assert header is not None
        changes = list(differences(header["case"], self.case))
        if header["kind"] != self.kind:
            changes = [("the command", header["kind"], self.kind)]
        lines = [
            f"  {key} is {shown(old)} there and {shown(new)} here"
            + (" (it can be raised, not lowered)" if key in _MAY_RISE else "")
            for key, old, new in changes
            if not (key in _MAY_RISE and new > old)
            and not any(f"{key}.".startswith(f"{free}.") for free in self.may_change)
        ]
        if lines:
            head = f"{self.folder} holds the results of another case:"
            advice = f"Choose another folder, or replace them with {_OVERWRITE}."
            raise InputError("\n".join([head, *lines, advice]), "out")
