"""Between the shares that the ranks of a team work on, and the whole arrays that are stored."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

from fespde.run.march import Experiment, Snapshot
from fespde.run.tally import Tally
from fespde.runtime.arrays import Floats
from fespde.runtime.ranks import Ranks
from fespde.runtime.shares import Share


@dataclass(frozen=True)
class Conversion:
    """Of the arrays over a mesh's nodes in an experiment's tallies and snapshots."""

    experiment: Experiment
    convert: Callable[[Share, Floats], Floats]

    @classmethod
    def to_shares(cls, experiment: Experiment) -> Self:
        """Its methods are rank-local."""
        return cls(experiment, lambda share, whole: share.of(whole))

    @classmethod
    def to_whole(cls, experiment: Experiment, ranks: Ranks, everywhere: bool = True) -> Self:
        """Its methods are collective on `ranks`, which are one team or more."""
        return cls(experiment, lambda share, own: share.whole(own, -1, ranks, everywhere))

    def tally(self, tally: Tally) -> Tally:
        rows, moments = dict(tally.rows), dict(tally.moments)
        for name, share in self.experiment.split.items():
            convert = partial(self.convert, share)
            if name in rows:
                rows[name] = {k: convert(each) for k, each in tally.joined_rows(name).items()}
            if own := moments.get(name):
                moments[name] = replace(own, mean=convert(own.mean), squares=convert(own.squares))
        return replace(tally, rows=rows, moments=moments)

    def snapshot(self, snapshot: Snapshot) -> Snapshot:
        def convert(level: int, state: Floats) -> Floats:
            geometry = self.experiment.levels[level].discretisation.geometry
            return self.convert(geometry.dof_share, state)

        return replace(
            snapshot,
            dofs=[convert(*each) for each in enumerate(snapshot.dofs)],
            tally=self.tally(snapshot.tally),
            histories={k: [convert(k, e) for e in own] for k, own in snapshot.histories.items()},
        )


def of_all_teams(own: Tally, split: Collection[str], ranks: Ranks, team: Ranks) -> Iterator[Tally]:
    """Collective. Each team's tally in turn, with this rank's share of the `split` entries."""
    if team.size == 1:
        yield from (
            ranks.broadcast(own if ranks.rank == k else Tally(), k) for k in range(ranks.size)
        )
        return
    # Times differ between ranks, and all must decide alike. So the first rank's figures count.
    others = {key: _blanked(getattr(own, key), split) for key in ("rows", "moments")}
    agreed = team.broadcast(replace(own, **others))
    agreed.rows |= {name: own.rows[name] for name in split if name in own.rows}
    agreed.moments |= {name: own.moments[name] for name in split if name in own.moments}
    with ranks.grouped(team.rank) as alike:
        yield from of_all_teams(agreed, (), alike, Ranks())


def _blanked(entries: Mapping[str, Any], names: Collection[str]) -> Any:
    return {name: None if name in names else each for name, each in entries.items()}
