"""The levels of a multilevel estimate, and what one path on each contributes."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fespde.discretisation.contract import Space
from fespde.equations.equation import Equation
from fespde.results.moments import SampleMoments
from fespde.run.job import Job
from fespde.run.observables import Meter, ObservableSource, ObservedSolution
from fespde.run.tally import Tally
from fespde.run.time_loop import EnsembleState, Experiment, Level
from fespde.runtime.foreign import JsonObject
from fespde.runtime.limits import require_memory
from fespde.stepping.stepping import Stepping
from fespde.studies.coupling import Coupling, Resolution, coupled, is_random

CORRECTION, FINE, NOT_FINITE = range(3)
"""The columns of a level's moments: P_l − P_{l−1}, P_l, and 1 where the first is not finite."""


@dataclass(frozen=True)
class _CorrectionRecorder:
    """A recorder of the observable at the final time, on a level less that on the one below."""

    meters: Sequence[Meter]

    def blank(self, paths: range) -> Tally:
        return Tally([paths])

    def record(self, tally: Tally, state: EnsembleState) -> None:
        """Follow the observable on each level's steps, and enter the correction at the end."""
        grid, values = state.experiment.grid, []
        last = state.step == grid.steps
        for meter, batch in zip(self.meters, state.batches, strict=True):
            index, since = divmod(state.step, grid.steps_within(meter.grid))
            if last or (meter.running and not since):
                reading = batch.reading(meter.grid.time(index))
                meter.follow(reading, index, state.memory, state.paths)
                values += meter.read(reading, state.memory) if last else []
        if values:
            fine, *coarse = values
            with np.errstate(invalid="ignore", over="ignore"):
                correction = fine - sum(coarse)
            columns = np.array([correction, fine, ~np.isfinite(correction)])
            tally.moments["samples"] = SampleMoments.of(columns.T, higher=True)


def level_seed(seed: int, number: int) -> int:
    """The seed of one level, chosen so that no two levels of any two estimates share a path."""
    digest = hashlib.sha256(f"level {number} of seed {seed}".encode()).digest()
    return int.from_bytes(digest[:8], "little")


class Hierarchy:
    """The levels of an estimate, of which level 0 is the case as the user gave it.

    A level is built when it is first asked for, which is collective. An SODE's levels halve τ. An
    SPDE's halve h and quarter τ, since its weak error is of order h² + τ. Halving τ alone would
    leave all the error in time, on meshes finer than they need be.
    """

    def __init__(
        self,
        equation: Equation,
        space: Space,
        stepping: Stepping,
        observable: ObservableSource,
        seed: int,
        job: Job,
        first_levels: int,
    ) -> None:
        self._equation, self._space, self._stepping = equation, space, stepping
        self._observable, self._seed, self.job = observable, seed, job
        self.spatial = equation.spatial
        self.time_factor = 4 if self.spatial else 2
        self.require_memory(first_levels - 1)
        # The last level is not known yet, so a computed noise basis comes from the finest one
        # that every estimate reaches.
        self._coupling = Coupling(equation, space, job.team, self.resolution(first_levels - 1))
        self._levels: list[Level] = []
        self._meters: list[Meter] = []
        self.experiment(first_levels - 1)
        with job.ranks.together():
            random = is_random(equation, self._levels[0].discretisation, seed)
        self.random = job.ranks.broadcast(random)

    def resolution(self, number: int) -> Resolution:
        """The steps and the resolution in space of level `number`."""
        finer = self._space.resolution * 2**number if self.spatial and number else None
        return Resolution(self._stepping.grid.steps * self.time_factor**number, finer)

    def require_memory(self, number: int) -> None:
        """Raise InputError unless the levels up to this one fit. The call is collective."""
        spaces = (self.resolution(level).applied_to(self._space) for level in range(number + 1))
        footprints = [space.footprint(self._equation) for space in spaces]
        needed = sum(footprint.working_bytes for footprint in footprints)
        advice = f"{footprints[-1].advice}: the case is only the coarsest level"
        require_memory({advice: needed}, self.job.ranks, self.job.limits.memory_bytes)

    def experiment(self, number: int) -> Experiment:
        """The experiment that runs a level and the one below it on the same paths."""
        with self.job.ranks.together():
            while len(self._levels) <= number:
                level = self._coupling.level(self.resolution(len(self._levels)), self._stepping)
                label = f"level {len(self._levels)}"
                meter = Meter(
                    {"observable": self._observable},
                    ObservedSolution(level.discretisation),
                    level.stepping.grid,
                    label,
                )
                self._levels.append(level)
                self._meters.append(meter)
        pair = [number, number - 1] if number else [0]
        levels = [self._levels[index] for index in pair]
        recorder = _CorrectionRecorder([self._meters[index] for index in pair])
        return coupled(levels, levels[0].stepping.grid, level_seed(self._seed, number), recorder)

    def describe(self, number: int) -> JsonObject:
        """The size of a level that has been built, and the modelled cost of one path on it."""
        pair = self._levels[max(number - 1, 0) : number + 1]
        nodes = [level.discretisation.geometry.node_share.total for level in pair]
        return {
            "steps": pair[-1].stepping.grid.steps,
            "nodes": nodes[-1],
            "cost": sum(
                level.stepping.grid.steps * n for level, n in zip(pair, nodes, strict=True)
            ),
        }

    def noise(self) -> JsonObject:
        """The summary's entry on the modes of the noise."""
        discretisation = self._levels[0].discretisation
        return {"modes": discretisation.modes, "dropped_trace": discretisation.dropped_trace}
