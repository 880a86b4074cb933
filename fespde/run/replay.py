"""Whether stored paths are an experiment's own, found by computing some of them again."""

from collections.abc import Sequence

import numpy as np

from fespde.run.distribution import Conversion
from fespde.run.march import Experiment, March, Snapshot
from fespde.run.sharing import batches
from fespde.run.tally import Tally
from fespde.runtime.arrays import Floats
from fespde.runtime.ranks import Ranks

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
