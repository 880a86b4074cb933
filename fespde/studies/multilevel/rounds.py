"""The paths of all levels, computed and stored in rounds."""

import math
import re
from dataclasses import dataclass, field
from enum import StrEnum
from itertools import takewhile

from fespde.noise.brownian import MAX_PATHS
from fespde.results.directory import ResultDirectory
from fespde.run.checkpoints import CheckpointFiles
from fespde.run.sampling import sample
from fespde.run.tally import Tally
from fespde.studies.multilevel.hierarchy import Hierarchy
from fespde.studies.multilevel.statistics import Statistics

_INHERITED = re.compile(r"level-(\d+)-paths-(\d+)-(\d+)")
"""The rounds of release 0.1, which chose them by other rules."""


class Limit(StrEnum):
    """What can end an estimate before its tolerance."""

    LEVELS = "levels"
    TIME = "time"
    MEMORY = "memory"
    PATHS = "paths"
    NOT_FINITE = "not_finite"
    VARIANCE = "variance"


class Stopped(Exception):
    """Carries the limit that was met."""


@dataclass
class Rounds:
    """Its methods are collective. A round that is stored is read, and not computed again."""

    hierarchy: Hierarchy
    directory: ResultDirectory
    deadline: float
    """A time of `time.monotonic`."""
    levels: list[Tally] = field(default_factory=list)
    tallies: dict[str, Tally] = field(default_factory=dict)
    """Each call of `sample`, by the name of its checkpoints."""

    def statistics(self) -> Statistics:
        moments = [tally.moments["samples"] for tally in takewhile(_has_spread, self.levels)]
        costs = [self.hierarchy.describe(level)["cost"] for level in range(len(moments))]
        return Statistics.of(moments, costs, self.hierarchy.time_factor)

    def inherit(self) -> None:
        """Take in the stored rounds that `extend` would never ask for."""
        found = filter(None, map(_INHERITED.fullmatch, self.directory.stored_names()))
        complete = True
        for (level, start, stop), name in sorted(
            (tuple(map(int, m.groups())), m[0]) for m in found
        ):
            if level <= len(self.levels) and start == self.count(level):
                complete &= self._run(name, level, range(start, stop))
        self._require(complete)

    def count(self, level: int) -> int:
        return self.levels[level].count if level < len(self.levels) else 0

    def extend(self, level: int, count: int) -> None:
        """Bring a level, which may be the next one, to `count` paths."""
        if count > MAX_PATHS:
            raise Stopped(Limit.PATHS)
        if paths := range(self.count(level), count):
            self._require(self._run(f"level-{level}-from-{paths.start}-to-{count}", level, paths))

    def _run(self, name: str, level: int, paths: range) -> bool:
        """Whether there was time for all of them."""
        if level == len(self.levels):
            self.levels.append(Tally())
        self.tallies[name] = sample(
            self.hierarchy.experiment(level),
            paths,
            self.hierarchy.job,
            CheckpointFiles.of(self.directory, name),
            label=f"level {level}, to {paths.stop:,} paths",
            leave_bar=False,
            deadline=self.deadline,
        )
        self.levels[level].absorb(self.tallies[name])
        return self.tallies[name].count == len(paths)

    def _require(self, complete: bool) -> None:
        if not complete:
            raise Stopped(Limit.TIME)
        if not all(math.isfinite(each.moments["samples"].squares.sum()) for each in self.levels):
            raise Stopped(Limit.NOT_FINITE)


def _has_spread(tally: Tally) -> bool:
    return tally.count > 1
