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
from fespde.results.stored import CHECKPOINTS, TALLIES
from fespde.run.march import Snapshot
from fespde.run.tally import Moments, Tally
from fespde.runtime.messages import warn
from fespde.runtime.ranks import Ranks

SUFFIX = ".checkpoint.h5"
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


def checkpoint_files(directory: Path, ending: str = "") -> list[Path]:
    """Those of a result directory."""
    return list((directory / CHECKPOINTS).glob(f"*{SUFFIX}{ending}"))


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

    def due(self) -> bool:
        adapted = max(_SHORTEST_INTERVAL, _WORK_PER_SAVE * self._cost)
        interval = adapted if self.interval is None else self.interval
        return time.monotonic() - self._saved_at >= interval

    def save(self, finished: Tally, begun: Sequence[Snapshot], started: float) -> None:
        tree = {"finished": tally_tree(finished), "begun": _numbered(map(_snapshot_tree, begun))}
        storage.write_tree(self.folder / f"{self.name}.{self._token}{SUFFIX}", tree)
        self._saved_at = time.monotonic()
        self._cost = self._saved_at - started

    def restore(self, own: Callable[[Tally], Tally]) -> tuple[Tally, list[Snapshot]]:
        ranks, inside = self.ranks, f"{TALLIES}/{self.name}"
        earlier = self.data and storage.read_tree(self.data, inside, ranks=ranks)
        finished = own(_tally(earlier)) if earlier else Tally()
        files = ranks.on_first(lambda: sorted(self.folder.glob(f"{self.name}.*{SUFFIX}")))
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
        return _tally(tree["finished"]), [_snapshot(each) for each in tree["begun"].values()]
    except (OSError, KeyError, RuntimeError) as error:
        if getattr(error, "errno", None):  # the file may be sound, so it must not be dropped
            raise InputError(f"cannot read {path}: {error}") from None
        warn(f"{path} is damaged, so its paths are computed again.")
        return Tally(), []


def _overlap(these: Sequence[range], those: Sequence[range]) -> bool:
    return any(a.start < b.stop and b.start < a.stop for a in these for b in those)


def _numbered(items: Iterable[Any]) -> storage.Tree:
    return {str(number): item for number, item in enumerate(items)}


def tally_tree(tally: Tally) -> storage.Tree:
    return {
        "spans": np.array([(span.start, span.stop) for span in tally.spans], int).reshape(-1, 2),
        "rows": {
            name: {str(first): block for first, block in tally.joined_rows(name).items()}
            for name in tally.rows
        },
        "moments": {
            name: {key: value for key, value in vars(moments).items() if value is not None}
            for name, moments in tally.moments.items()
        },
        "totals": tally.totals,
        "peaks": tally.peaks,
        "scratch": tally.scratch,
    }


def _tally(tree: storage.Tree) -> Tally:
    return Tally(
        [range(start, stop) for start, stop in tree["spans"].tolist()],
        {
            name: {int(first): block for first, block in blocks.items()}
            for name, blocks in tree["rows"].items()
        },
        {
            name: Moments(
                each["count"],
                np.asarray(each["mean"]),
                np.asarray(each["squares"]),
                each.get("higher"),
            )
            for name, each in tree["moments"].items()
        },
        tree["totals"],
        tree["peaks"],
        {name: np.asarray(array) for name, array in tree["scratch"].items()},
    )


def _snapshot_tree(snapshot: Snapshot) -> storage.Tree:
    dofs = _numbered(snapshot.dofs)
    tree = {"step": snapshot.step, "levels": dofs, "tally": tally_tree(snapshot.tally)}
    histories = {str(level): _numbered(own) for level, own in snapshot.histories.items()}
    return tree | ({"histories": histories} if histories else {})


def _snapshot(tree: storage.Tree) -> Snapshot:
    tally = _tally(tree["tally"])
    histories = {int(level): [*own.values()] for level, own in tree.get("histories", {}).items()}
    return Snapshot(tally.spans[0], tree["step"], list(tree["levels"].values()), tally, histories)
