"""Giles's algorithm: add paths until the variance is small enough, and levels until the bias is.

Every decision rests on the paths and on a model of their cost, never on a timing. So a seed gives
one estimate on any number of ranks, and a job that resumes makes the same decisions again.
"""

import math
from dataclasses import dataclass, field
from enum import StrEnum

from fespde.driver.sampling import sample
from fespde.driver.tally import Tally
from fespde.errors import InputError
from fespde.io.directory import ResultDirectory
from fespde.noise.brownian import MAX_PATHS
from fespde.studies.multilevel.hierarchy import Hierarchy
from fespde.studies.multilevel.statistics import Statistics

FEWEST_PATHS = 8
_BIAS_SHARE = 0.25
"""Of the mean square error."""


class Limit(StrEnum):
    """What can end an estimate before its tolerance."""

    LEVELS = "levels"
    TIME = "time"
    MEMORY = "memory"
    PATHS = "paths"
    NOT_FINITE = "not_finite"


@dataclass(frozen=True)
class Goal:
    tolerance: float
    max_levels: int
    """1 is plain Monte Carlo, where the standard error has the whole tolerance."""
    pilot_paths: int
    deadline: float
    """A time of `time.monotonic`."""

    @property
    def first_levels(self) -> int:
        return min(3, self.max_levels)

    def pilot(self, level: int) -> int:
        """The first paths of a level: fewer on finer ones, whose variance is smaller."""
        return max(FEWEST_PATHS, self.pilot_paths >> min(level, 4))


class _Stopped(Exception):
    """Carries the limit that was met."""


@dataclass
class Sampler:
    """The paths of all levels. Its methods are collective, and all ranks decide alike."""

    hierarchy: Hierarchy
    goal: Goal
    directory: ResultDirectory
    levels: list[Tally] = field(default_factory=list)
    rounds: dict[str, Tally] = field(default_factory=dict)
    """Each call of `sample`, by the name of its checkpoints."""

    def run(self) -> Limit | None:
        """Sample until the tolerance is met, or return the limit that came first."""
        try:
            for level in range(self.goal.first_levels):
                self._extend(level, self.goal.pilot(level))
            # Halving the tolerance in stages costs no extra paths: it only orders them so that
            # variances are known before much is spent, and a time limit finds the levels balanced.
            error = max(self.statistics().standard_error, self.goal.tolerance)
            stages = math.floor(math.log2(error) - math.log2(self.goal.tolerance))
            for stage in range(stages, -1, -1):
                limit = self._reach(math.ldexp(self.goal.tolerance, stage))
            return limit
        except _Stopped as stopped:
            return Limit(stopped.args[0])

    def statistics(self) -> Statistics:
        moments = [tally.moments["samples"] for tally in self.levels if tally.count > 1]
        costs = [self.hierarchy.describe(level)["cost"] for level in range(len(moments))]
        return Statistics.of(moments, costs, self.hierarchy.time_factor)

    def _reach(self, tolerance: float) -> Limit | None:
        """A limit on the levels still lets the standard error come down."""
        plain = self.goal.max_levels == 1
        error_share = 1.0 if plain else math.sqrt(1 - _BIAS_SHARE)
        while True:
            statistics = self.statistics()
            in_the_end = statistics.paths_for(error_share * self.goal.tolerance)
            if max(in_the_end) > MAX_PATHS and math.isinf(self.goal.deadline):
                raise _Stopped(Limit.PATHS)
            wanted = statistics.paths_for(error_share * tolerance)
            if any(count > tally.count for count, tally in zip(wanted, self.levels, strict=True)):
                for level, count in enumerate(wanted):
                    self._extend(level, count)
            elif plain or statistics.bias <= math.sqrt(_BIAS_SHARE) * tolerance:
                return None
            elif limit := self._add_level():
                return limit

    def _add_level(self) -> Limit | None:
        level = len(self.levels)
        if level == self.goal.max_levels:
            return Limit.LEVELS
        try:
            self.hierarchy.require_memory(level)
        except InputError:
            return Limit.MEMORY
        self._extend(level, self.goal.pilot(level))
        return None

    def _extend(self, level: int, count: int) -> None:
        if level == len(self.levels):
            self.levels.append(Tally())
        total, job = self.levels[level], self.hierarchy.job
        if count > MAX_PATHS:
            raise _Stopped(Limit.PATHS)
        if paths := range(total.count, count):
            name = f"level-{level}-paths-{paths.start}-{paths.stop}"
            self.rounds[name] = sample(
                self.hierarchy.experiment(level),
                paths,
                job,
                self.directory.checkpoints(name),
                label=f"level {level}, to {count:,} paths",
                leave_bar=False,
                deadline=self.goal.deadline,
            )
            total.absorb(self.rounds[name])
            if total.count < count:
                raise _Stopped(Limit.TIME)
            if not math.isfinite(total.moments["samples"].squares.sum()):
                raise _Stopped(Limit.NOT_FINITE)
