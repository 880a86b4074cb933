"""Unfinished work on disk, and the test that stored work belongs to the run that carries it on.

Each team of each start of a job rewrites one file of its own, with the paths that it has finished
and the batches that it has under way. So no save waits for another, and any set of these files,
of any age, is a sound state to carry on from. docs/format.md gives their layout.
"""

import uuid
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np

from fespde.errors import InputError
from fespde.results.directory import ResultDirectory
from fespde.results.storage import Tree, read_tree, write_tree
from fespde.results.stored import CHECKPOINT_SUFFIX, CHECKPOINTS, TALLIES
from fespde.run.gathering import Conversion
from fespde.run.job import Job
from fespde.run.tally import Tally, batches
from fespde.run.time_loop import EnsembleState, Experiment, StateArrays, UnfinishedBatch
from fespde.runtime.arrays import Floats
from fespde.runtime.messages import warn
from fespde.runtime.ranks import Ranks

_SHORTEST_INTERVAL = 5.0
"""The fewest seconds between two saves, unless the job's limits fix the interval."""
_WORK_PER_SAVE = 50
"""Saving takes at most one part in so many of the time."""
_REPLAY_TOLERANCE = 1e-5
"""How far a path may differ when it is computed again, as a share of its largest value. Releases
solve a step to different tolerances."""


class CheckpointFiles:
    """The checkpoints of one experiment, for one call of `sample`."""

    def __init__(self, job: Job, folder: Path, name: str, data: Path | None) -> None:
        """`data` is a finished result in `folder`, whose tally of this name is carried on."""
        self._job, self._folder, self._name, self._data = job, folder / CHECKPOINTS, name, data
        self._file = self._folder / f"{name}.{uuid.uuid4().hex[:12]}{CHECKPOINT_SUFFIX}"
        self._saved_at, self._save_seconds = job.limits.clock.now(), 0.0

    @staticmethod
    def of(job: Job, directory: ResultDirectory, name: str = "paths") -> "CheckpointFiles | None":
        """Collective. Return None if nothing is stored. `name` has letters, digits and hyphens."""
        if directory.folder is None:
            return None
        return CheckpointFiles(job, directory.folder, name, directory.begin())

    def due(self) -> bool:
        """Rank-local. Return whether it is time to save."""
        interval = self._job.limits.checkpoint_seconds
        if interval is None:
            interval = max(_SHORTEST_INTERVAL, _WORK_PER_SAVE * self._save_seconds)
        return self._job.limits.clock.now() - self._saved_at >= interval

    def save(self, finished: Tally, unfinished: Sequence[UnfinishedBatch], started: float) -> None:
        """On a team's first rank, store its work since `restore` in place of its last save.

        The team `started` to gather that work at this time of the job's clock.
        """
        begun = _numbered(map(_batch_tree, unfinished))
        write_tree(self._file, {"finished": finished.tree(), "begun": begun})
        self._saved_at = self._job.limits.clock.now()
        self._save_seconds = self._saved_at - started

    def restore(self, convert: Callable[[Tally], Tally]) -> tuple[Tally, list[UnfinishedBatch]]:
        """Collective. Return what earlier runs finished and began, and delete the other files.

        Each finished tally goes through `convert` as it is read, so a rank can keep just its share.
        """
        ranks, inside = self._job.ranks, f"{TALLIES}/{self._name}"
        earlier = self._data and read_tree(self._data, inside, ranks=ranks)
        finished = convert(Tally.from_tree(earlier)) if earlier else Tally()
        pattern = f"{self._name}.*{CHECKPOINT_SUFFIX}"
        files = ranks.on_first(lambda: sorted(self._folder.glob(pattern)))
        candidates: list[tuple[UnfinishedBatch, Path]] = []
        needed = set()
        for path in files:
            tally, unfinished = _read_file(path, ranks)
            # A file overlaps when the job was killed between storing its result and tidying up.
            if tally.spans and not _overlap(tally.spans, finished.spans):
                finished.absorb(convert(tally))
                needed.add(path)
            candidates += [(batch, path) for batch in unfinished]
        begun: list[UnfinishedBatch] = []
        for batch, path in sorted(candidates, key=lambda pair: -pair[0].state.step):
            if not _overlap([batch.paths], [*finished.spans, *(each.paths for each in begun)]):
                begun.append(batch)
                needed.add(path)
        ranks.on_first(lambda: [*map(Path.unlink, set(files) - needed)])
        return finished, begun


def _read_file(path: Path, ranks: Ranks) -> tuple[Tally, list[UnfinishedBatch]]:
    """Collective. Return the work in one checkpoint, or none if the file is damaged."""
    try:
        tree = read_tree(path, ranks=ranks)
        return Tally.from_tree(tree["finished"]), [*map(_read_batch, tree["begun"].values())]
    except (OSError, KeyError, RuntimeError) as error:
        if isinstance(error, OSError) and error.errno:
            # The file may be sound, so it must not be dropped.
            raise InputError(f"cannot read {path}: {error}") from None
        warn(f"{path} is damaged, so its paths are computed again.")
        return Tally(), []


def _overlap(these: Sequence[range], those: Sequence[range]) -> bool:
    return any(a.start < b.stop and b.start < a.stop for a in these for b in those)


def _numbered(items: Iterable[object]) -> Tree:
    return {str(number): item for number, item in enumerate(items)}


def _batch_tree(batch: UnfinishedBatch) -> Tree:
    """Lay a batch out for its file. The format has the state's memory in the tally's group."""
    state = batch.state
    tally = {**batch.tally.tree(), "scratch": state.memory}
    tree = {"step": state.step, "levels": _numbered(state.dofs), "tally": tally}
    histories = {str(level): _numbered(terms) for level, terms in state.histories.items()}
    return tree | ({"histories": histories} if histories else {})


def _read_batch(tree: Tree) -> UnfinishedBatch:
    tally = Tally.from_tree(tree["tally"])
    state = StateArrays(
        np.array(tally.spans[0], np.int64),
        tree["step"],
        [*tree["levels"].values()],
        {int(level): [*terms.values()] for level, terms in tree.get("histories", {}).items()},
        {name: np.asarray(array) for name, array in tree["tally"]["scratch"].items()},
    )
    return UnfinishedBatch(state, tally)


def confirm_stored_work(
    job: Job, directory: ResultDirectory, experiment: Experiment, prefix: str = "paths"
) -> None:
    """Collective. Refuse stored work that its case does not show to be `experiment`'s.

    A folder of format version 1 says nothing of what Python functions return, and its paths had no
    adaptive quadrature. `prefix` starts the names of the experiment's checkpoints. A run calls
    this before it writes anything.
    """
    if (earlier := directory.earlier_work()) is None:
        return
    adaptive = any(level.discretisation.adaptive for level in experiment.levels)
    names = sorted(name for name in earlier.names if name.startswith(prefix))
    if earlier.format_version == 1 and adaptive:
        directory.reject_earlier_work(
            "release 0.1 missed part of the initial data or a source, which now counts"
        )
    elif names and earlier.unprobed:
        files = CheckpointFiles(job, earlier.folder, names[0], earlier.data)
        finished, unfinished = files.restore(lambda whole: whole)
        with job.ranks.together():
            if finished.spans:
                same = _repeats_tally(experiment, finished, job.team)
            else:
                same = all(_repeats_state(experiment, e.state, job.team) for e in unfinished[:1])
        if not job.ranks.broadcast(same):
            directory.reject_earlier_work(
                "the Python functions here do not give the paths that are stored there"
            )


def _repeats_tally(experiment: Experiment, finished: Tally, team: Ranks) -> bool:
    """Compute the first stored path again, or all if only means are stored, and compare."""
    first = finished.spans[0].start
    rows = {name: blocks[first][:1] for name, blocks in finished.rows.items() if first in blocks}
    # An observable alone may not see what has changed.
    needs_all = not rows or not all(len(row) for row in rows.values())
    spans, again = finished.spans if needs_all else [range(first, first + 1)], Tally()
    for state, tally in map(experiment.begin, batches(spans, experiment.batch_size)):
        state.advance(experiment.grid.end, experiment.listeners(tally))
        again.absorb(tally)
    again = Conversion.to_whole(experiment, team).tally(again)
    if needs_all:
        rows |= {name: moments.mean for name, moments in finished.moments.items()}
    found = {name: blocks[first][:1] for name, blocks in again.rows.items()}
    found |= {name: moments.mean for name, moments in again.moments.items()}
    # A study's errors are small differences, which are known as well as the solution is.
    floor = _largest(rows.get("size", np.zeros(1)))
    return all(_agree(row, found[name], floor) for name, row in rows.items())


def _repeats_state(experiment: Experiment, stored: StateArrays, team: Ranks) -> bool:
    """Compute the first path of a stored state again, up to the same step, and compare."""
    state = EnsembleState.initial(experiment, stored.paths[:1])
    state.advance(experiment.grid.time(stored.step))
    again = Conversion.to_whole(experiment, team).state(state.arrays())
    return all(_agree(old[:1], new, 0.0) for old, new in zip(stored.dofs, again.dofs, strict=True))


def _agree(stored: Floats, found: Floats, floor: float) -> bool:
    slack = _REPLAY_TOLERANCE * max(_largest(stored), floor)
    return np.allclose(stored, found, rtol=0, atol=slack, equal_nan=True)


def _largest(values: Floats) -> float:
    return float(np.abs(values[np.isfinite(values)]).max(initial=0))
