"""Giles's algorithm: add paths until the variance is small enough, and levels until the bias is.

Every decision rests on the paths and on a model of their cost, never on a timing. So a seed gives
one estimate on any number of ranks, and a job that resumes makes the same decisions again.
"""

import math
from dataclasses import dataclass

import numpy as np

from fespde.errors import InputError
from fespde.noise.brownian import MAX_PATHS
from fespde.studies.multilevel.allocation import error_for, paths_for
from fespde.studies.multilevel.decay import Decay, decay, is_settled
from fespde.studies.multilevel.rounds import Limit, Rounds, Stopped

FEWEST_PATHS = 8
# Of the squared tolerance. The rest is a margin, since both are only estimated.
_VARIANCE_SHARE, _BIAS_SHARE = 0.6, 0.25
# Work, in steps × nodes, that is spent only to be sure: on one more level, and on one's paths.
_CHEAP_LEVEL, _SEARCH = 2**21, 2**26


@dataclass(frozen=True)
class Goal:
    tolerance: float
    max_levels: int
    """1 is plain Monte Carlo, where the standard error has the whole tolerance."""
    pilot_paths: int

    @property
    def first_levels(self) -> int:
        return min(3, self.max_levels)

    @property
    def error_share(self) -> float:
        return 1.0 if self.max_levels == 1 else math.sqrt(_VARIANCE_SHARE)

    def pilot(self, level: int) -> int:
        """The first paths of a level: fewer on finer ones, whose variance is smaller."""
        return max(FEWEST_PATHS, self.pilot_paths >> min(level, 4))


@dataclass(frozen=True)
class Sampler:
    """Chooses the rounds. Its methods are collective, and all ranks decide alike."""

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
        except Stopped as stopped:
            return Limit(stopped.args[0])

    def _reach(self, tolerance: float, final: bool) -> Limit | None:
        """A limit on the levels still lets the standard error come down."""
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
                unsure = statistics.unsureness[-2:]
                last = statistics.sparse[-1] or unsure[1] >= unsure[0]
                if not self._search(level - 1 if last else level - 2):
                    return Limit.VARIANCE

    def _balance(self, tolerance: float, slack: float) -> None:
        """Add paths where they are most wanting, and few enough to think again after each round."""
        share = self.goal.error_share
        while True:
            statistics = self.rounds.statistics()
            in_the_end = paths_for(statistics, share * self.goal.tolerance, wary=False)
            if max(in_the_end) > MAX_PATHS and math.isinf(self.rounds.deadline):
                raise Stopped(Limit.PATHS)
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
                raise Stopped(Limit.VARIANCE)

    def _search(self, level: int) -> bool:
        """Double a level's paths, unless it has far more than the tolerance asks for."""
        statistics, count = self.rounds.statistics(), self.rounds.count(level)
        needed = paths_for(statistics, self.goal.error_share * self.goal.tolerance)[level]
        enough = max(8 * max(needed, self.goal.pilot(level)), _SEARCH / statistics.cost[level])
        if affordable := 2 * count <= min(enough, MAX_PATHS):
            self.rounds.extend(level, 2 * count)
        return bool(affordable)

    def _add_level(self) -> Limit | None:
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
        """A pilot can be dear, so the coarser levels first get as much work, if they need it."""
        if level and not self.rounds.count(level):
            error = error_for(self.rounds.statistics(), self._pilot_cost(level))
            self._balance(max(error / self.goal.error_share, self.goal.tolerance), slack=2)
        self.rounds.extend(level, self.goal.pilot(level))

    def _pilot_cost(self, level: int) -> float:
        """Of a level that may not have been built."""
        built = max(len(self.rounds.levels), self.goal.first_levels) - 1
        cost = [self.rounds.hierarchy.describe(each)["cost"] for each in range(built + 1)]
        return self.goal.pilot(level) * (
            cost[level] if level <= built else cost[-1] ** 2 / cost[-2]
        )
