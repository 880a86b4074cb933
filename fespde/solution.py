"""What `solve` and `load` return."""

from dataclasses import dataclass, fields
from os import PathLike
from typing import Any

from fespde.driver.frames import Ensemble
from fespde.io.directory import result_directory
from fespde.io.stored import Stored, folder_path
from fespde.parallel import Ranks


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Ensemble):
    """The paths of one equation at the saved times, whole on every rank."""

    @staticmethod
    def from_stored(stored: Stored) -> "Solution":
        components = tuple(stored.arrays["components"].split())
        return Solution(**stored.arrays | {"components": components}, summary=stored.summary)

    def save(
        self, directory: str | PathLike[str], *, overwrite: bool = False, comm: Any = None
    ) -> None:
        """Write a result directory for `fs.load`. Collective on `comm`, by default all ranks."""
        folder, case = folder_path(directory, "directory"), self.summary["case"]
        with result_directory(folder, "run", case, Ranks.of(comm), overwrite) as target:
            if not target.finished:
                target.finish(self.summary, stored_arrays(self), {})

    def __repr__(self) -> str:
        size = f"{len(self.points)} {'components' if self.components else 'nodes'}"
        return (
            f"<Solution: {self.paths} paths ({len(self.values)} kept), {size}, "
            f"{len(self.times)} times up to {self.times[-1]:g}>"
        )


def stored_arrays(solution: Solution) -> dict[str, Any]:
    """What data.h5 holds of a solution."""
    arrays = {field.name: getattr(solution, field.name) for field in fields(Ensemble)}
    del arrays["summary"]
    return arrays | {"components": " ".join(solution.components)}
