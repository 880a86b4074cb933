"""Giles's algorithm, which adds paths until the variance is small, and levels until the bias is.

Every decision rests on the paths and on a model of their cost, never on a timing. So a seed gives
one estimate on any number of ranks, and a job that resumes makes the same decisions again.
"""

import math
import re
from dataclasses import dataclass, field
from enum import StrEnum
from itertools import takewhile

import numpy as np

from fespde.errors import InputError
from fespde.noise.brownian import MAX_PATHS
from fespde.results.directory import ResultDirectory
from fespde.run.checkpoints import CheckpointFiles
from fespde.run.sampling import sample
from fespde.run.tally import Tally
from fespde.studies.multilevel.hierarchy import Hierarchy
from fespde.studies.multilevel.statistics import (
    Decay,
    Statistics,
    decay,
    error_for,
    is_settled,
    paths_for,
)

_INHERITED = re.compile(r"level-(\d+)-paths-(\d+)-(\d+)")
"""Release 0.1 stored its rounds under such names, and chose them by other rules."""
FEWEST_PATHS = 8
# The variance and the squared bias get these shares of the squared tolerance. The rest is a margin,
# since both are only estimated.
_VARIANCE_SHARE, _BIAS_SHARE = 0.6, 0.25
# One more level is added just to be sure if its pilot costs no more than this, in steps × nodes.
_CHEAP_LEVEL = 2**21


class Limit(StrEnum):
    """What can end an estimate before its tolerance."""

    LEVELS = "levels"
    TIME = "time"
    MEMORY = "memory"
    PATHS = "paths"
    NOT_FINITE = "not_finite"
    VARIANCE = "variance"


class _LimitReached(Exception):
    """Ends the sampling. Its argument is the `Limit` that was met."""


@dataclass
class Rounds:
    """The paths of all levels so far. A round adds a range of paths to one level.

    The methods are collective. A round that is stored is read, and not computed again.
    """

    hierarchy: Hierarchy
    directory: ResultDirectory
    deadline: float
    """The time of the job's clock at which sampling stops."""
    levels: list[Tally] = field(default_factory=list)
    """The sum of each level's rounds."""
    tallies: dict[str, Tally] = field(default_factory=dict)
    """Each round's tally, by the name of its checkpoints."""

    def statistics(self) -> Statistics:
        """The statistics of the levels, up to the first that has fewer than two paths."""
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
        """The number of paths that a level has so far."""
        return self.levels[level].count if level < len(self.levels) else 0

    def extend(self, level: int, count: int) -> None:
        """Bring a level, which may be the next one, to `count` paths."""
        if count > MAX_PATHS:
            raise _LimitReached(Limit.PATHS)
        if paths := range(self.count(level), count):
            self._require(self._run(f"level-{level}-from-{paths.start}-to-{count}", level, paths))

    def _run(self, name: str, level: int, paths: range) -> bool:
        """Compute one round, and return whether there was time for all of its paths."""
        if level == len(self.levels):
            self.levels.append(Tally())
        self.tallies[name] = sample(
            self.hierarchy.experiment(level),
            paths,
            self.hierarchy.job,
            CheckpointFiles.of(self.hierarchy.job, self.directory, name),
            label=f"level {level}, to {paths.stop:,} paths",
            leave_bar=False,
            deadline=self.deadline,
        )
        self.levels[level].absorb(self.tallies[name])
        return self.tallies[name].count == len(paths)

    def _require(self, complete: bool) -> None:
        """Stop the sampling if a round is not `complete`, or a sample is not finite."""
        if not complete:
            raise _LimitReached(Limit.TIME)
        if not all(math.isfinite(tally.moments["samples"].squares.sum()) for tally in self.levels):
            raise _LimitReached(Limit.NOT_FINITE)


def _has_spread(tally: Tally) -> bool:
    return tally.count > 1


@dataclass(frozen=True)
class Goal:
    """The tolerance of an estimate, and the limits on the way to it."""

    tolerance: float
    max_levels: int
    """One level is plain Monte Carlo, in which the standard error has the whole tolerance."""
    pilot_paths: int
    search_work: int = 2**26
    """The work, in steps × nodes, that one level may spend in search of a rare event."""

    @property
    def first_levels(self) -> int:
        """The number of levels that every estimate samples."""
        return min(3, self.max_levels)

    @property
    def error_share(self) -> float:
        """The share of the tolerance that the standard error may take."""
        return 1.0 if self.max_levels == 1 else math.sqrt(_VARIANCE_SHARE)

    def pilot(self, level: int) -> int:
        """The number of a level's first paths. Finer levels, with less variance, have fewer."""
        return max(FEWEST_PATHS, self.pilot_paths >> min(level, 4))


@dataclass(frozen=True)
class Sampler:
    """The choice of the rounds. Its methods are collective, and all ranks decide alike."""

    rounds: Rounds
    goal: Goal

    def run(self) -> Limit | None:
        """Sample until the tolerance is met, or return the limit that came first."""
        tolerance = self.goal.tolerance
        try:
            self.rounds.inherit()
            for level in range(self.goal.first_levels):
                self._begin(level)
            self._find_variance()
            # Stages cost no extra paths: they only order them, so that variances are known before
            # much is spent, and a time limit finds the levels balanced. Each doubles the work.
            statistics = self.rounds.statistics()
            error = np.nanmax([statistics.standard_error, statistics.bias, tolerance])
            for stage in range(int(2 * (math.log2(error) - math.log2(tolerance))), 0, -1):
                self._reach(2 ** (math.log2(tolerance) + stage / 2), final=False)
            return self._reach(tolerance, final=True)
        except _LimitReached as stopped:
            return Limit(stopped.args[0])

    def _reach(self, tolerance: float, final: bool) -> Limit | None:
        """Add paths and levels until `tolerance` is met, or return the limit that came first.

        A limit on the levels still lets the standard error come down. Only the `final` stage
        samples on until it is clear whether the corrections decay.
        """
        while True:
            self._balance(tolerance, slack=1 if final else 1.25)
            if self.goal.max_levels == 1:
                return None
            statistics, level = self.rounds.statistics(), len(self.rounds.levels)
            verdict = decay(statistics, self.goal.tolerance)
            if verdict is Decay.ABSENT or statistics.bias > math.sqrt(_BIAS_SHARE) * tolerance:
                if limit := self._add_level():
                    return limit
            elif verdict is Decay.SEEN:
                # A decay that may be chance is followed further, for as long as that costs little.
                cheap = self._pilot_cost(level) <= _CHEAP_LEVEL
                if is_settled(statistics) or not cheap or self._add_level():
                    return None
            elif not final:
                return None
            else:
                unsure = statistics.variance_error[-2:]
                last = statistics.sparse[-1] or unsure[1] >= unsure[0]
                if not self._search(level - 1 if last else level - 2):
                    return Limit.VARIANCE

    def _balance(self, tolerance: float, slack: float) -> None:
        """Add paths until no level wants more than `slack` times those that it has.

        Each round goes to the level that lacks the most, and at most triples its paths, so that the
        variances are estimated anew before much is spent.
        """
        share = self.goal.error_share
        while True:
            statistics = self.rounds.statistics()
            in_the_end = paths_for(statistics, share * self.goal.tolerance, with_margin=False)
            if max(in_the_end) > MAX_PATHS and math.isinf(self.rounds.deadline):
                raise _LimitReached(Limit.PATHS)
            wanted = paths_for(statistics, share * tolerance)
            level = int(np.argmax(wanted / statistics.paths))
            count = self.rounds.count(level)
            if wanted[level] <= slack * count:
                return
            self.rounds.extend(level, min(max(wanted[level], count + count // 16), 3 * count))

    def _find_variance(self) -> None:
        """Sample until several paths have shown the observable vary: it may be a rare event's."""
        while self.rounds.hierarchy.random:
            statistics = self.rounds.statistics()
            if not statistics.sparse[0] or not (statistics.variance[0] or statistics.sparse.all()):
                return
            cheapest = int(np.argmin(statistics.paths * statistics.cost))
            if not self._search(0 if statistics.variance[0] else cheapest):
                raise _LimitReached(Limit.VARIANCE)

    def _search(self, level: int) -> bool:
        """Double a level's paths unless it has far too many, and return whether it did."""
        statistics, count = self.rounds.statistics(), self.rounds.count(level)
        needed = paths_for(statistics, self.goal.error_share * self.goal.tolerance)[level]
        enough = max(
            8 * max(needed, self.goal.pilot(level)), self.goal.search_work / statistics.cost[level]
        )
        if affordable := 2 * count <= min(enough, MAX_PATHS):
            self.rounds.extend(level, 2 * count)
        return bool(affordable)

    def _add_level(self) -> Limit | None:
        """Begin the next level, or return the limit that forbids it."""
        level = len(self.rounds.levels)
        if level == self.goal.max_levels:
            return Limit.LEVELS
        try:
            self.rounds.hierarchy.require_memory(level)
        except InputError:
            return Limit.MEMORY
        self._begin(level)
        return None

    def _begin(self, level: int) -> None:
        """Sample a level's pilot paths.

        They can be costly, so the coarser levels first get as much work, if they need it.
        """
        if level and not self.rounds.count(level):
            error = error_for(self.rounds.statistics(), self._pilot_cost(level))
            self._balance(max(error / self.goal.error_share, self.goal.tolerance), slack=2)
        self.rounds.extend(level, self.goal.pilot(level))

    def _pilot_cost(self, level: int) -> float:
        """The cost of a level's pilot paths, extrapolated if the level is not built yet."""
        built = max(len(self.rounds.levels), self.goal.first_levels) - 1
        cost = [self.rounds.hierarchy.describe(number)["cost"] for number in range(built + 1)]
        return self.goal.pilot(level) * (
            cost[level] if level <= built else cost[-1] ** 2 / cost[-2]
        )
