"""The result directory of `solve`, `convergence` and `estimate`: locked, resumable, atomic."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from fespde.errors import InputError
from fespde.results import stored
from fespde.results.admission import Admission
from fespde.results.checkpoints import (
    CheckpointFiles,
    checkpoint_files,
    chosen_interval,
    tally_tree,
)
from fespde.results.lock import locked
from fespde.results.storage import Tree, is_read_only, read_tree
from fespde.results.stored import Stored
from fespde.results.stored_mesh import gathered_mesh
from fespde.results.summary import FUNCTIONS, completed, plain
from fespde.run.march import Experiment
from fespde.run.replay import reproduces
from fespde.run.sampling import Checkpoints
from fespde.run.tally import Tally
from fespde.runtime.mapped import hand_over
from fespde.runtime.ranks import Ranks


@dataclass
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

    def confirm(self, experiment: Experiment, prefix: str = "paths") -> None:
        """Before all else. Refuse stored work that its case does not show to be `experiment`'s.

        Format version 1 says nothing of what Python functions return, and had no adaptive
        quadrature. `prefix` starts the names of the experiment's checkpoints.
        """
        if (admission := self._admission) is None or not self._carry_on:
            return
        header, data = self.ranks.on_first(lambda: (admission.newest(), admission.earlier_data()))
        levels, reason = experiment.levels, None
        names = sorted(name for name in self._names(data) if name.startswith(prefix))
        if header["format_version"] == 1 and any(each.discretisation.adaptive for each in levels):
            reason = "release 0.1 missed part of the initial data or a source, which now counts"
        elif names and _is_unprobed(header, self.case):
            folder = admission.folder / stored.CHECKPOINTS
            work = CheckpointFiles(folder, names[0], data, self.ranks, None).restore(
                lambda whole: whole
            )
            with self.ranks.together():
                same = reproduces(experiment, *work)
            if not self.ranks.broadcast(same):
                reason = "the Python functions here do not give the paths that are stored there"
        if reason and not admission.overwrite:
            raise admission.refusal([reason])
        self._carry_on = not reason

    def checkpoints(self, name: str = "paths") -> Checkpoints | None:
        """For one call of `sample`. `name` has letters, digits and hyphens only."""
        if self._admission is None:
            return None
        folder = self._admission.folder / stored.CHECKPOINTS
        return CheckpointFiles(folder, name, self._earlier_data, self.ranks, self._interval)

    def stored_names(self) -> set[str]:
        """The names that `checkpoints` has earlier work for."""
        return set() if self._admission is None else self._names(self._earlier_data)

    def _names(self, data: Path | None) -> set[str]:
        assert self._admission is not None
        folder = self._admission.folder

        def names() -> set[str]:
            finished = (data and read_tree(data, stored.TALLIES)) or ()
            return {*finished, *(file.name.split(".")[0] for file in checkpoint_files(folder))}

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
        hand_over(result.arrays)
        return result

    @cached_property
    def _earlier_data(self) -> Path | None:
        admission = self._admission
        assert admission is not None
        return self.ranks.on_first(lambda: admission.begin(self._carry_on))


def _is_unprobed(header: Mapping[str, Any], case: Mapping[str, Any]) -> bool:
    return FUNCTIONS in case and FUNCTIONS not in header["case"]


@contextmanager
def result_directory(
    out: Any,
    kind: str,
    case: Mapping[str, Any],
    ranks: Ranks,
    overwrite: bool = False,
    may_change: Collection[str] = (),
    space: Any = None,
    probes: Callable[[], dict[str, str]] = dict,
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
    admission = Admission(
        stored.folder_path(out, "out"), kind, case, overwrite, may_change, gathered_mesh(space)
    )
    with ExitStack() as stack:

        def enter() -> tuple[Path | None, bool, float | None]:
            admission.refuse_foreign()
            if is_read_only(admission.folder) and (finished := admission.finished()):
                return finished[1], True, None
            stack.enter_context(locked(admission.folder))
            finished = admission.finished()
            if finished and _is_unprobed(finished[0], case):
                finished = None  # until `confirm` has seen its paths
            data = finished[1] if finished else None
            return data, data is not None or admission.carries_on(), chosen_interval()

        data, carry_on, interval = ranks.on_first(enter)
        finished = stored.read_result(data, ranks) if data else None
        yield ResultDirectory(kind, case, ranks, finished, admission, carry_on, interval)
