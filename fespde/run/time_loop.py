"""The one time loop. Ensembles, convergence studies and multilevel estimates all run through it.

A `Level` is one numerical solution of an equation. An `Experiment` is some levels that advance
together on the same Brownian paths: `solve` has one, a multilevel correction two, and a convergence
study many. An `EnsembleState` is some paths of an experiment at one time. It can be advanced,
thinned and copied. Whatever computes with a state is collective on the team that shares its paths.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from time import perf_counter
from typing import Protocol

import numpy as np

from fespde.discretisation.contract import Discretisation, prepared_engine
from fespde.errors import SolverError, StepFailure, StepTooLong
from fespde.expressions.coefficient import Rows, Values
from fespde.noise.brownian import MAX_PATHS
from fespde.run.observables import Memory
from fespde.run.tally import Tally
from fespde.runtime.arrays import Floats, Ints, PathNumbers
from fespde.runtime.foreign import JsonObject
from fespde.runtime.shares import Share
from fespde.stepping.batch import Batch
from fespde.stepping.engine import Engine
from fespde.stepping.grid import TimeGrid
from fespde.stepping.increments import Increments
from fespde.stepping.stepping import Stepping
from fespde.stepping.stopping import Effort


@dataclass(frozen=True)
class Level:
    """One numerical solution of the equation: a discretisation, and a way to step it."""

    discretisation: Discretisation
    stepping: Stepping
    engine: Engine
    name: str = ""
    """What an error calls it, to tell it from the other levels."""

    @staticmethod
    def of(discretisation: Discretisation, stepping: Stepping) -> "Level":
        """Make the level's engine, and compile all that its scheme will need."""
        return Level(discretisation, stepping, prepared_engine(discretisation, stepping))


class Recorder(Protocol):
    """Measures a batch of paths on its way. It keeps nothing itself, and so serves all batches.

    Its results go into the batch's tally. What it needs at a later step goes into the state's
    memory. Checkpoints keep both.
    """

    def blank(self, paths: range) -> Tally:
        """Return the arrays that it will fill in for one batch."""

    def record(self, tally: Tally, state: "EnsembleState", /) -> None:
        """Measure the state. This is called at the first time and after each step of the grid."""


type Listener = Callable[["EnsembleState"], None]
"""A function that sees the state after each step, such as a recorder with its tally."""


@dataclass(frozen=True)
class Experiment:
    """Levels that advance together on the same Brownian paths, and what is recorded of them."""

    levels: Sequence[Level]
    grid: TimeGrid
    """It holds the times of every level."""
    increments: Increments
    seed: int
    """The seed of random initial data and random parameters."""
    recorders: Sequence[Recorder]
    """They are called in this order."""
    chosen_batch_size: int | None = None
    initial: Callable[[Ints], Floats] | None = None
    """If given, it maps path numbers to the dofs that the only level starts from."""
    history: Callable[[Ints], Sequence[Floats]] | None = None
    """If given, it maps path numbers to what that level's scheme remembers from before."""
    split: Mapping[str, Share] = field(default_factory=dict)
    """By name, the tally's rows and moments whose last axis is spread over the team."""

    @property
    def batch_size(self) -> int:
        """How many paths advance together."""
        return self.chosen_batch_size or min(level.engine.batch_size for level in self.levels)

    def begin(self, paths: range) -> tuple["EnsembleState", Tally]:
        """Return a batch of paths at the first time, and its tally with that time recorded."""
        state, tally = EnsembleState.initial(self, paths), Tally([paths])
        for recorder in self.recorders:
            tally.absorb(replace(recorder.blank(paths), spans=[]))
        for listener in self.listeners(tally):
            listener(state)
        return state, tally

    def listeners(self, tally: Tally) -> list[Listener]:
        """Return the recorders as functions that write to this tally."""
        return [partial(recorder.record, tally) for recorder in self.recorders]

    def drawn(self, paths: Ints) -> Values:
        """Return the paths' values of the random parameters, which all levels share."""
        first = self.levels[0].discretisation
        if not first.equation.is_random:
            return {}
        geometry = first.geometry
        with geometry.team.together():  # A value may be at fault on one rank's patch alone.
            drawn = first.equation.parsed_parameters.drawn(self.seed, paths)
            if geometry.values is not None:
                first.equation.require_well_posed(geometry.values, drawn, paths)
        return drawn

    @cached_property
    def restrictions(self) -> list[Callable[[Floats], Floats] | None]:
        """For each level, the map from `increments` to its modes, or None if it has them all."""
        finest = max((each.discretisation for each in self.levels), key=lambda each: each.modes)
        return [
            each.discretisation.motions.taken_from(
                finest, finest.motions.counts, each.stepping.modes
            )
            for each in self.levels
        ]

    def solver_statistics(self, tally: Tally, number: int) -> JsonObject:
        """Return what one level has cost, for the summary. Seconds are summed over the teams."""
        level, totals = self.levels[number], tally.totals
        path_steps = tally.count * level.stepping.grid.steps
        return {
            **level.engine.describe(),
            "stepping_seconds": totals[f"seconds_{number}"],
            "newton_iterations_per_step": totals[f"newton_iterations_{number}"] / path_steps,
            "linear_iterations_per_step": totals[f"linear_iterations_{number}"] / path_steps,
            "most_newton_iterations": int(tally.peaks[f"most_newton_iterations_{number}"]),
        }


@dataclass(frozen=True, eq=False)
class StateArrays:
    """An `EnsembleState` as plain arrays, which a checkpoint can hold."""

    paths: Ints
    step: int
    dofs: Sequence[Floats]
    """The state of each level, with shape (paths, dofs)."""
    histories: Mapping[int, Sequence[Floats]]
    """What a multistep scheme remembers, by the number of its level."""
    memory: Memory


class EnsembleState:
    """Some paths of an experiment at one time of its grid.

    Attributes:
        paths: The number of each path. With the seed, it decides the noise that is still to come.
        step: How many steps of the experiment's grid are taken.
        batches: The paths on each level. A level with longer steps than the grid's stands at the
            first of its times that is not before the grid's.
        memory: What the recorders carry from step to step, such as the times of hits.
    """

    def __init__(
        self,
        experiment: Experiment,
        paths: Ints,
        step: int,
        batches: Sequence[Batch],
        memory: Memory,
    ) -> None:
        self.experiment, self.paths, self.step = experiment, paths, step
        self.batches, self.memory = batches, memory
        self._seconds = [0.0] * len(batches)
        grids = [level.stepping.grid for level in experiment.levels]
        self._ratios = [experiment.grid.steps_within(grid) for grid in grids]
        # Levels with the same steps share one stream. It makes nothing before it is first read.
        self._streams = {
            ratio: experiment.increments.over(grid, paths, -(-step // ratio))
            for ratio, grid in zip(self._ratios, grids, strict=True)
        }

    @staticmethod
    def initial(experiment: Experiment, paths: PathNumbers) -> "EnsembleState":
        """Return the paths of these numbers at the first time."""
        numbers, given = np.array(paths, np.int64), experiment.initial
        dofs = [
            given(numbers) if given else level.discretisation.initial(experiment.seed, numbers)
            for level in experiment.levels
        ]
        histories = {0: experiment.history(numbers)} if experiment.history else {}
        state = EnsembleState.from_arrays(experiment, StateArrays(numbers, 0, dofs, histories, {}))
        for level, batch in zip(experiment.levels, state.batches, strict=True):
            try:
                batch.solve_auxiliary_fields(experiment.grid.start)
            except StepFailure as failure:
                raise state._error(failure, level, 0) from None
        return state

    @staticmethod
    def from_arrays(experiment: Experiment, arrays: StateArrays) -> "EnsembleState":
        """Carry on from `arrays()`. The random parameters are drawn again, by the paths' numbers.

        So this does not bring back `copied` paths, which keep the parameters of other numbers.
        """
        drawn = experiment.drawn(arrays.paths)
        batches = [
            Batch(level.engine, level.stepping, dofs, drawn, arrays.histories.get(number, ()))
            for number, (level, dofs) in enumerate(zip(experiment.levels, arrays.dofs, strict=True))
        ]
        return EnsembleState(experiment, arrays.paths, arrays.step, batches, arrays.memory)

    def arrays(self) -> StateArrays:
        """Return the present state. It shares the memory, so store it before the next step."""
        dofs = [batch.dofs() for batch in self.batches]
        histories = {
            k: history for k, each in enumerate(self.batches) if (history := each.history())
        }
        return StateArrays(self.paths, self.step, dofs, histories, self.memory)

    @property
    def time(self) -> float:
        return self.experiment.grid.time(self.step)

    def advance(
        self,
        time: float,
        listeners: Sequence[Listener] = (),
        stop: Callable[["EnsembleState"], bool] | None = None,
    ) -> bool:
        """Take the steps up to a time of the grid, and show the state to the listeners after each.

        After the listeners, `stop` is asked whether to break off. Returns True unless it said so.
        Raises SolverError if a step of some path has no solution.
        """
        experiment, streams = self.experiment, self._streams
        place = experiment.grid.locate(time)
        if place is None or not place.on_grid or place.step < self.step:
            raise ValueError(f"{time} is not a time of the grid from {self.time} on")
        levels = [*zip(experiment.levels, self._ratios, experiment.restrictions, strict=True)]
        while self.step < place.step:
            due = {ratio: next(streams[ratio]) for ratio in streams if self.step % ratio == 0}
            for number, (level, ratio, restriction) in enumerate(levels):
                if ratio not in due:
                    continue
                grid, index = level.stepping.grid, self.step // ratio
                increments = restriction(due[ratio]) if restriction else due[ratio]
                started = perf_counter()
                try:
                    self.batches[number].step(grid.time(index), grid.size(index), increments)
                except StepFailure as failure:
                    raise self._error(failure, level, index + 1) from None
                self._seconds[number] += perf_counter() - started
            self.step += 1
            for listener in listeners:
                listener(self)
            if stop is not None and stop(self):
                return False
        return True

    def thinned(self, rows: Rows) -> "EnsembleState":
        """Return a new state of the paths in these rows. Each goes on as it would have here."""
        return self._taken(rows, self.paths[rows])

    def copied(self, rows: Rows, paths: PathNumbers) -> "EnsembleState":
        """Return a new state with a copy of the path in each of these rows, which may repeat.

        A copy keeps its random parameters, its scheme's history and its memory. From now on, it
        has the noise of its new number in `paths`.
        """
        if any(self.step % ratio for ratio in self._ratios):
            raise ValueError("a level with longer steps has already used the noise after this time")
        numbers = np.array(paths, np.int64)
        if numbers.shape != self.paths[rows].shape or not np.all(
            (numbers >= 0) & (numbers < MAX_PATHS)
        ):
            raise ValueError(f"each copy needs one path number from 0 to {MAX_PATHS - 1}")
        return self._taken(rows, numbers)

    def take_effort(self) -> Tally:
        """Return each level's seconds and iterations since the last call, and count afresh."""
        spent = Tally()
        for number, batch in enumerate(self.batches):
            effort, batch.operator.effort = batch.operator.effort, Effort()
            spent.totals[f"seconds_{number}"], self._seconds[number] = self._seconds[number], 0.0
            spent.totals[f"newton_iterations_{number}"] = effort.newton_iterations
            spent.totals[f"linear_iterations_{number}"] = effort.linear_iterations
            spent.peaks[f"most_newton_iterations_{number}"] = float(effort.most_newton_iterations)
        return spent

    def _taken(self, rows: Rows, paths: Ints) -> "EnsembleState":
        if not len(paths):
            raise ValueError("a state needs at least one path")
        if any(len(each) != len(self.paths) for each in self.memory.values()):
            raise ValueError("a recorder keeps an array whose first axis is not that of the paths")
        memory = {key: each[rows].copy() for key, each in self.memory.items()}
        batches = [batch.take(rows) for batch in self.batches]
        return EnsembleState(self.experiment, paths, self.step, batches, memory)

    def _error(self, failure: StepFailure, level: Level, step: int) -> SolverError:
        """Return the error that names the path, the step and the level of a failure."""
        reason = level.discretisation.explained(failure.reason)
        reason = f"on {level.name}, {reason}" if level.name else reason
        kind = StepTooLong if failure.too_long else SolverError
        return kind(int(self.paths[failure.position]), step, level.stepping.grid.time(step), reason)


@dataclass(frozen=True, eq=False)
class UnfinishedBatch:
    """A batch in the middle of its paths, with all that is needed to carry on."""

    state: StateArrays
    tally: Tally

    @property
    def paths(self) -> range:
        return self.tally.spans[0]
