"""The result directory of `solve`, `convergence` and `estimate`: locked, resumable, atomic."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from fespde.driver.sampling import Checkpoints
from fespde.driver.tally import Tally
from fespde.errors import InputError
from fespde.io import stored
from fespde.io.admission import Admission
from fespde.io.checkpoints import SUFFIX, CheckpointFiles, chosen_interval, tally_tree
from fespde.io.lock import locked
from fespde.io.storage import Tree, is_read_only, read_tree
from fespde.io.stored import Stored
from fespde.io.stored_mesh import gathered_mesh
from fespde.io.summary import completed, plain
from fespde.parallel import Ranks


@dataclass(frozen=True)
class ResultDirectory:
    """Where a run's work goes, which may be nowhere. Every method is collective.

    Nothing on disk changes before the first call, so a run that fails in its set-up loses nothing.
    """

    kind: str
    case: dict[str, Any]
    ranks: Ranks
    finished: Stored | None = None
    """The result of this very case, if the directory has it already."""
    _admission: Admission | None = None
    _carry_on: bool = False
    _interval: float | None = None

    def checkpoints(self, name: str = "paths") -> Checkpoints | None:
        """For one call of `sample`. `name` has letters, digits and hyphens only."""
        if self._admission is None:
            return None
        folder = self._admission.folder / stored.CHECKPOINTS
        return CheckpointFiles(folder, name, self._earlier_data, self.ranks, self._interval)

    def stored_names(self) -> set[str]:
        """The names that `checkpoints` has earlier work for."""
        if (admission := self._admission) is None:
            return set()
        data, folder = self._earlier_data, admission.folder / stored.CHECKPOINTS

        def names() -> set[str]:
            finished = (data and read_tree(data, stored.TALLIES)) or ()
            return {*finished, *(file.name.split(".")[0] for file in folder.glob(f"*{SUFFIX}"))}

        return self.ranks.on_first(names)

    def finish(
        self,
        summary: Mapping[str, Any],
        arrays: Tree,
        tallies: Mapping[str, Tally],
        final: bool = True,
    ) -> Stored:
        """Store the result. `tallies`, named as the checkpoints, are what a later run adds to.

        A result that is not `final` keeps its checkpoints, and with them the batches under way.
        """
        result = Stored(completed(self.kind, self.case, summary), dict(arrays))
        if (admission := self._admission) is not None:
            self._earlier_data  # noqa: B018  (begins the work, if no checkpoint has)

            def write() -> None:
                trees = {name: tally_tree(tally) for name, tally in tallies.items()}
                stored.write_result(admission.folder, result, trees)
                admission.tidy(keep_checkpoints=not final)

            self.ranks.on_first(write)
        return result

    @cached_property
    def _earlier_data(self) -> Path | None:
        admission = self._admission
        assert admission is not None
        return self.ranks.on_first(lambda: admission.begin(self._carry_on))


@contextmanager
def result_directory(
    out: Any,
    kind: str,
    case: Mapping[str, Any],
    ranks: Ranks,
    overwrite: bool = False,
    may_change: Collection[str] = (),
    space: Any = None,
) -> Iterator[ResultDirectory]:
    """Collective. Hold the folder `out` for this case, or refuse it; None stores nothing.

    Stored work is carried on if its case is this one but for fewer paths or levels, or but for
    the dotted keys in `may_change`, on which the tallies must not depend. `space` has been
    through `numbered_as_stored`.
    """
    case = dict(plain(case))
    if not isinstance(overwrite, bool):
        raise InputError(f"overwrite = {overwrite!r} is neither True nor False.", "overwrite")
    if out is None:
        yield ResultDirectory(kind, case, ranks)
        return
    admission = Admission(
        stored.folder_path(out, "out"), kind, case, overwrite, may_change, gathered_mesh(space)
    )
    with ExitStack() as stack:

        def enter() -> tuple[Stored | None, bool, float | None]:
            admission.refuse_foreign()
            if is_read_only(admission.folder) and (finished := admission.finished()):
                return finished, True, None
            stack.enter_context(locked(admission.folder))
            finished = admission.finished()
            return finished, finished is not None or admission.carries_on(), chosen_interval()

        finished, carry_on, interval = ranks.on_first(enter)
        yield ResultDirectory(kind, case, ranks, finished, admission, carry_on, interval)
