"""Unfinished work on disk.

Each team of each start of a job rewrites one file of its own, with the paths that it has finished
and the batches that it has under way. So no save waits for another, and any set of these files,
of any age, is a sound state to carry on from.
"""

import math
import os
import time
import uuid
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fespde.errors import InputError
from fespde.results import storage
from fespde.results.directory import ResultDirectory
from fespde.results.stored import CHECKPOINT_SUFFIX, CHECKPOINTS, TALLIES
from fespde.run.gathering import Conversion
from fespde.run.march import Experiment, March, Snapshot
from fespde.run.tally import Tally, batches
from fespde.runtime.arrays import Floats
from fespde.runtime.messages import warn
from fespde.runtime.ranks import Ranks

_INTERVAL_VARIABLE = "FESPDE_CHECKPOINT_SECONDS"
_SHORTEST_INTERVAL = 5.0
_WORK_PER_SAVE = 50
"""Saving takes at most one part in so many of the time."""


def chosen_interval() -> float | None:
    """The seconds between saves that the environment asks for."""
    text = os.environ.get(_INTERVAL_VARIABLE)
    try:
        seconds = float(text) if text else None
    except ValueError:
        seconds = math.nan
    if seconds is not None and not seconds >= 0:
        raise InputError(f"{_INTERVAL_VARIABLE} = {text!r} is not a time. Give one, such as 60.")
    return seconds


@dataclass
class CheckpointFiles:
    """The checkpoints of one experiment, for one call of `sample`."""

    folder: Path
    name: str
    data: Path | None
    """A finished result, whose tally of this name is carried on from."""
    ranks: Ranks
    interval: float | None
    _token: str = field(default_factory=lambda: uuid.uuid4().hex[:12])
    _saved_at: float = field(default_factory=time.monotonic)
    _cost: float = 0.0

    @staticmethod
    def of(directory: ResultDirectory, name: str = "paths") -> "CheckpointFiles | None":
        """Collective. Return None if nothing is stored. `name` has letters, digits and hyphens."""
        if directory.folder is None:
            return None
        ranks, folder = directory.ranks, directory.folder / CHECKPOINTS
        interval = ranks.on_first(chosen_interval)
        return CheckpointFiles(folder, name, directory.begin(), ranks, interval)

    def due(self) -> bool:
        adapted = max(_SHORTEST_INTERVAL, _WORK_PER_SAVE * self._cost)
        interval = adapted if self.interval is None else self.interval
        return time.monotonic() - self._saved_at >= interval

    def save(self, finished: Tally, begun: Sequence[Snapshot], started: float) -> None:
        tree = {"finished": finished.tree(), "begun": _numbered(map(_snapshot_tree, begun))}
        storage.write_tree(self.folder / f"{self.name}.{self._token}{CHECKPOINT_SUFFIX}", tree)
        self._saved_at = time.monotonic()
        self._cost = self._saved_at - started

    def restore(self, own: Callable[[Tally], Tally]) -> tuple[Tally, list[Snapshot]]:
        ranks, inside = self.ranks, f"{TALLIES}/{self.name}"
        earlier = self.data and storage.read_tree(self.data, inside, ranks=ranks)
        finished = own(Tally.from_tree(earlier)) if earlier else Tally()
        files = ranks.on_first(
            lambda: sorted(self.folder.glob(f"{self.name}.*{CHECKPOINT_SUFFIX}"))
        )
        candidates: list[tuple[Snapshot, Path]] = []
        needed = set()
        for path in files:
            tally, snapshots = _read_file(path, ranks)
            # A file overlaps when the job was killed between storing its result and tidying up.
            if tally.spans and not _overlap(tally.spans, finished.spans):
                finished.absorb(own(tally))
                needed.add(path)
            candidates += [(snapshot, path) for snapshot in snapshots]
        begun: list[Snapshot] = []
        for snapshot, path in sorted(candidates, key=lambda pair: -pair[0].step):
            if not _overlap([snapshot.paths], [*finished.spans, *(each.paths for each in begun)]):
                begun.append(snapshot)
                needed.add(path)
        ranks.on_first(lambda: [*map(Path.unlink, set(files) - needed)])
        return finished, begun


def _read_file(path: Path, ranks: Ranks) -> tuple[Tally, list[Snapshot]]:
    try:
        tree = storage.read_tree(path, ranks=ranks)
        return Tally.from_tree(tree["finished"]), [
            _snapshot(each) for each in tree["begun"].values()
        ]
    except (OSError, KeyError, RuntimeError) as error:
        if getattr(error, "errno", None):  # the file may be sound, so it must not be dropped
            raise InputError(f"cannot read {path}: {error}") from None
        warn(f"{path} is damaged, so its paths are computed again.")
        return Tally(), []


def _overlap(these: Sequence[range], those: Sequence[range]) -> bool:
    return any(a.start < b.stop and b.start < a.stop for a in these for b in those)


def _numbered(items: Iterable[Any]) -> storage.Tree:
    return {str(number): item for number, item in enumerate(items)}


def _snapshot_tree(snapshot: Snapshot) -> storage.Tree:
    dofs = _numbered(snapshot.dofs)
    tree = {"step": snapshot.step, "levels": dofs, "tally": snapshot.tally.tree()}
    histories = {str(level): _numbered(own) for level, own in snapshot.histories.items()}
    return tree | ({"histories": histories} if histories else {})


def _snapshot(tree: storage.Tree) -> Snapshot:
    tally = Tally.from_tree(tree["tally"])
    histories = {int(level): [*own.values()] for level, own in tree.get("histories", {}).items()}
    return Snapshot(tally.spans[0], tree["step"], list(tree["levels"].values()), tally, histories)


def confirm_stored_work(
    directory: ResultDirectory, experiment: Experiment, prefix: str = "paths"
) -> None:
    """Collective. Refuse stored work that its case does not show to be `experiment`'s.

    A folder of format version 1 says nothing of what Python functions return, and its paths had no
    adaptive quadrature. `prefix` starts the names of the experiment's checkpoints. A run calls
    this before it writes anything.
    """
    if (earlier := directory.earlier_work()) is None:
        return
    ranks, adaptive = directory.ranks, any(e.discretisation.adaptive for e in experiment.levels)
    names = sorted(name for name in earlier.names if name.startswith(prefix))
    if earlier.format_version == 1 and adaptive:
        directory.reject_earlier_work(
            "release 0.1 missed part of the initial data or a source, which now counts"
        )
    elif names and earlier.unprobed:
        files = CheckpointFiles(earlier.folder / CHECKPOINTS, names[0], earlier.data, ranks, None)
        work = files.restore(lambda whole: whole)
        with ranks.together():
            same = reproduces(experiment, *work)
        if not ranks.broadcast(same):
            directory.reject_earlier_work(
                "the Python functions here do not give the paths that are stored there"
            )


_TOLERANCE = 1e-5
"""Of the largest value. Releases solve a step to different tolerances."""


def reproduces(experiment: Experiment, finished: Tally, begun: Sequence[Snapshot]) -> bool:
    """Collective on the team. It takes one path if the tally has that, and otherwise all."""
    team = experiment.levels[0].discretisation.geometry.team
    if not finished.spans:
        return all(_reaches(experiment, snapshot, team) for snapshot in begun[:1])
    first = finished.spans[0].start
    rows = {name: own[first][:1] for name, own in finished.rows.items() if first in own}
    # An observable alone may not see what has changed.
    whole = not rows or not all(len(row) for row in rows.values())
    again = Tally()
    for paths in batches(
        finished.spans if whole else [range(first, first + 1)], experiment.batch_size
    ):
        for _ in (march := March(experiment, paths)):
            pass
        again.absorb(march.tally)
    again = Conversion.to_whole(experiment, team).tally(again)
    if whole:
        rows |= {name: moments.mean for name, moments in finished.moments.items()}
    found = {name: own[first][:1] for name, own in again.rows.items()}
    found |= {name: moments.mean for name, moments in again.moments.items()}
    # A study's errors are small differences, which are known as well as the solution is.
    floor = _largest(rows.get("size", np.zeros(1)))
    return all(_agree(row, found[name], floor) for name, row in rows.items())


def _reaches(experiment: Experiment, snapshot: Snapshot, team: Ranks) -> bool:
    march = March(experiment, snapshot.paths[:1])
    for step in march:
        if step >= snapshot.step:
            break
    again = Conversion.to_whole(experiment, team).snapshot(march.snapshot())
    pairs = zip(snapshot.dofs, again.dofs, strict=True)
    return all(_agree(stored[:1], found, 0.0) for stored, found in pairs)


def _agree(stored: Floats, found: Floats, floor: float) -> bool:
    slack = _TOLERANCE * max(_largest(stored), floor)
    return np.allclose(stored, found, rtol=0, atol=slack, equal_nan=True)


def _largest(values: Floats) -> float:
    return float(np.abs(values[np.isfinite(values)]).max(initial=0))
