"""Between the shares that the ranks of a team work on, and the whole arrays that are stored.

On a split mesh, each rank has the entries of its patch in every array over the nodes. Checkpoints
and results hold those arrays whole, in the mesh's order, so any number of ranks can carry them on.
"""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

from fespde.results.moments import SampleMoments
from fespde.run.tally import Tally
from fespde.run.time_loop import Experiment, StateArrays, UnfinishedBatch
from fespde.runtime.arrays import Floats
from fespde.runtime.ranks import Ranks
from fespde.runtime.shares import Share


@dataclass(frozen=True)
class Conversion:
    """Converts the arrays over a mesh's nodes in an experiment's tallies and states, one way."""

    experiment: Experiment
    convert: Callable[[Share, Floats], Floats]

    @classmethod
    def to_shares(cls, experiment: Experiment) -> Self:
        """Return the conversion from whole arrays. Its methods are rank-local."""
        return cls(experiment, lambda share, whole: share.of(whole))

    @classmethod
    def to_whole(cls, experiment: Experiment, ranks: Ranks, everywhere: bool = True) -> Self:
        """Return the conversion to whole arrays, on all of `ranks` or on the first alone.

        Its methods are collective on `ranks`, which are one team or more.
        """
        return cls(experiment, lambda share, local: share.whole(local, -1, ranks, everywhere))

    def tally(self, tally: Tally) -> Tally:
        rows, moments = dict(tally.rows), dict(tally.moments)
        for name, share in self.experiment.split.items():
            convert = partial(self.convert, share)
            if name in rows:
                rows[name] = {k: convert(block) for k, block in tally.joined_rows(name).items()}
            if old := moments.get(name):
                moments[name] = replace(old, mean=convert(old.mean), squares=convert(old.squares))
        return replace(tally, rows=rows, moments=moments)

    def state(self, state: StateArrays) -> StateArrays:
        def convert(level: int, dofs: Floats) -> Floats:
            return self.convert(
                self.experiment.levels[level].discretisation.geometry.dof_share, dofs
            )

        dofs = [convert(level, each) for level, each in enumerate(state.dofs)]
        histories = {
            k: [convert(k, each) for each in terms] for k, terms in state.histories.items()
        }
        return replace(state, dofs=dofs, histories=histories)

    def unfinished(self, batch: UnfinishedBatch) -> UnfinishedBatch:
        return UnfinishedBatch(self.state(batch.state), self.tally(batch.tally))


def of_all_teams(
    local: Tally, split: Collection[str], ranks: Ranks, team: Ranks
) -> Iterator[Tally]:
    """Collective. Yield each team's tally in turn, with this rank's share of the `split` ones."""
    if team.size == 1:
        for root in range(ranks.size):
            yield ranks.broadcast(local if ranks.rank == root else Tally(), root)
        return
    # Times differ between ranks, and all must decide alike. So the first rank's figures count. The
    # split entries stay behind, and empty ones keep their places in the order.
    rows = {name: {} if name in split else each for name, each in local.rows.items()}
    moments = {
        name: SampleMoments(0, each.mean[:0], each.squares[:0]) if name in split else each
        for name, each in local.moments.items()
    }
    agreed = team.broadcast(replace(local, rows=rows, moments=moments))
    agreed.rows |= {name: local.rows[name] for name in split if name in local.rows}
    agreed.moments |= {name: local.moments[name] for name in split if name in local.moments}
    with ranks.grouped(team.rank) as alike:
        yield from of_all_teams(agreed, (), alike, Ranks())
