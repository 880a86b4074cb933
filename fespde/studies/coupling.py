"""Solutions of one equation at several resolutions, driven by the same Brownian paths."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fespde.discretisation.contract import Discretisation, Space
from fespde.equations.equation import Equation
from fespde.run.time_loop import Experiment, Level, Recorder
from fespde.runtime.ranks import Ranks
from fespde.stepping.grid import TimeGrid
from fespde.stepping.increments import SeededIncrements
from fespde.stepping.stepping import Stepping


@dataclass(frozen=True)
class Resolution:
    """How fine a level is."""

    steps: int
    space: int | None = None
    """The cells or modes along an axis, as in `Space.resolution`. None keeps those given."""
    modes: int | None = None
    """How many of the Brownian motions act. None means all of them."""

    def applied_to(self, space: Space) -> Space:
        """The space at this resolution."""
        return space if self.space is None else space.with_resolution(self.space)


@dataclass(frozen=True, eq=False)
class Coupling:
    """A maker of levels that share one noise basis. Its methods are collective on `team`.

    Eigenfunctions computed on two meshes differ by signs and rotations, so the basis is computed at
    the resolution `basis` alone. Levels that differ only in time share their discretisation.
    """

    equation: Equation
    space: Space
    team: Ranks
    basis: Resolution
    _made: dict[int | None, Discretisation] = field(default_factory=dict, init=False)

    def discretisation(self, resolution: Resolution) -> Discretisation:
        """The discretisation at a resolution, which is made when it is first asked for."""
        if resolution.space not in self._made:
            is_basis = resolution.space == self.basis.space
            source = None if is_basis else self.discretisation(self.basis)
            space = resolution.applied_to(self.space)
            self._made[resolution.space] = space.discretise(self.equation, self.team, source)
        return self._made[resolution.space]

    def level(self, resolution: Resolution, stepping: Stepping) -> Level:
        """The level with `stepping`'s end time, scheme and solver, and `resolution`'s steps."""
        grid = stepping.grid.with_steps(resolution.steps)
        stepping = replace(stepping, grid=grid, modes=resolution.modes)
        return Level.of(self.discretisation(resolution), stepping)


def coupled(levels: Sequence[Level], grid: TimeGrid, seed: int, recorder: Recorder) -> Experiment:
    """The levels on the Brownian paths of `seed`, on a grid that holds all of their times."""
    modes = max(level.discretisation.modes for level in levels)
    return Experiment(levels, grid, SeededIncrements.on(grid, seed, modes), seed, [recorder])


def is_random(equation: Equation, discretisation: Discretisation, seed: int) -> bool:
    """Whether the paths differ at all. If they do not, one is as good as many.

    The call is collective on the discretisation's team.
    """
    if equation.noisy or equation.is_random:
        return True
    spread = np.ptp(discretisation.initial(seed, range(16)), axis=0)
    return discretisation.geometry.team.anywhere(spread.any())
