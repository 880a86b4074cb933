"""The time loop. Ensembles, convergence studies and multilevel estimates all run through it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from time import perf_counter
from typing import Protocol

from fespde.discretisation.contract import Discretisation, prepared_engine
from fespde.equations.equation import Cells
from fespde.errors import SolverError, StepFailure, StepTooLong
from fespde.expressions.coefficient import Values
from fespde.run.tally import Tally
from fespde.runtime.arrays import Floats
from fespde.runtime.shares import Share
from fespde.stepping.batch import Batch
from fespde.stepping.engine import Engine
from fespde.stepping.grid import TimeGrid
from fespde.stepping.increments import Increments
from fespde.stepping.stepping import Stepping
from fespde.stepping.stopping import Effort


@dataclass(frozen=True)
class Level:
    """One numerical solution of the equation."""

    discretisation: Discretisation
    stepping: Stepping
    engine: Engine
    modes: int | None = None
    """If given, only the first so many Brownian motions of each noise act."""
    name: str = ""
    """Tells it from the other levels when a step fails."""

    @staticmethod
    def of(discretisation: Discretisation, stepping: Stepping, modes: int | None = None) -> "Level":
        engine = prepared_engine(discretisation, replace(stepping, modes=modes))
        return Level(discretisation, stepping, engine, modes)


class Recorder(Protocol):
    """What is measured along the way. It keeps all its state in the tally."""

    def blank(self, paths: range) -> Tally:
        """The tally that one batch will fill in."""

    def record(self, tally: Tally, step: int, batches: Sequence[Batch]) -> None:
        """Called at step 0 and after each step of the grid, with a batch for each level.

        A level with longer steps stands at its first time that is not before the grid's.
        """


@dataclass(frozen=True)
class Experiment:
    """Levels that advance together on the same Brownian paths, and what is recorded of them."""

    levels: Sequence[Level]
    grid: TimeGrid
    """It holds the times of every level."""
    increments: Increments
    seed: int
    """For random initial data and random parameters."""
    recorder: Recorder
    chosen_batch_size: int | None = None
    initial: Callable[[range], Floats] | None = None
    """The dofs that a lone level starts from, in place of the equation's data."""
    history: Callable[[range], Sequence[Floats]] | None = None
    """What its scheme remembers from before that."""
    split: Mapping[str, Share] = field(default_factory=dict)
    """The tally's rows and moments whose last axis is spread over the team, by name."""

    @property
    def batch_size(self) -> int:
        return self.chosen_batch_size or min(level.engine.batch_size for level in self.levels)

    def drawn(self, paths: range) -> Values:
        """Collective on the team. The random parameters, which all levels share."""
        first = self.levels[0].discretisation
        if not first.equation.is_random:
            return {}
        own = first.geometry
        with own.team.together():  # a value may be at fault on one rank's patch alone
            return first.equation.drawn(
                self.seed, paths, Cells(own.points, own.cells, own.materials)
            )

    @cached_property
    def shares(self) -> list[Callable[[Floats], Floats] | None]:
        """For each level, the map from `increments` to its own, unless they are the same."""
        finest = max((each.discretisation for each in self.levels), key=lambda each: each.modes)
        return [each.discretisation.motions.taken_from(finest, each.modes) for each in self.levels]


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A batch in the middle of its paths: all that is needed to carry on."""

    paths: range
    step: int
    dofs: Sequence[Floats]
    tally: Tally
    histories: Mapping[int, Sequence[Floats]] = field(default_factory=dict)
    """Of the levels whose scheme has one, by their numbers."""


class March:
    """One batch of paths on its way from the first time to the last."""

    def __init__(self, experiment: Experiment, start: range | Snapshot) -> None:
        levels = experiment.levels
        fresh = isinstance(start, range)
        if isinstance(start, range):
            given, seed = experiment.initial, experiment.seed
            initial = [
                given(start) if given else e.discretisation.initial(seed, start) for e in levels
            ]
            histories = {0: experiment.history(start)} if experiment.history else {}
            start = Snapshot(start, 0, initial, experiment.recorder.blank(start), histories)
        self.experiment = experiment
        self.paths, self.step, self.tally = start.paths, start.step, start.tally
        self._batches: list[Batch] = []
        drawn = experiment.drawn(self.paths)
        for number, (level, state) in enumerate(zip(levels, start.dofs, strict=True)):
            history = start.histories.get(number, ())
            self._batches.append(
                batch := Batch(level.engine, level.stepping, state, drawn, history)
            )
            try:
                if fresh:
                    batch.solve_auxiliary_fields(level.stepping.grid.start)
            except StepFailure as failure:
                raise self._error(failure, level, 0) from None
        self._seconds = [0.0] * len(levels)
        if fresh:
            experiment.recorder.record(self.tally, 0, self._batches)

    def __iter__(self) -> Iterator[int]:
        """Take the remaining steps, pausing after each."""
        experiment = self.experiment
        ratios = [experiment.grid.steps_within(level.stepping.grid) for level in experiment.levels]
        streams = {
            ratio: experiment.increments.over(
                level.stepping.grid, self.paths, -(-self.step // ratio)
            )
            for ratio, level in zip(ratios, experiment.levels, strict=True)
        }
        while self.step < experiment.grid.steps:
            due = {ratio: next(streams[ratio]) for ratio in streams if self.step % ratio == 0}
            for number, ratio in enumerate(ratios):
                if ratio in due:
                    self._advance(number, self.step // ratio, due[ratio])
            self.step += 1
            experiment.recorder.record(self.tally, self.step, self._batches)
            yield self.step
        self._book_effort()

    def snapshot(self) -> Snapshot:
        """The present state. It shares the tally, so store it before taking another step."""
        self._book_effort()
        dofs = [batch.dofs() for batch in self._batches]
        histories = {k: own for k, batch in enumerate(self._batches) if (own := batch.history())}
        return Snapshot(self.paths, self.step, dofs, self.tally, histories)

    def _advance(self, number: int, index: int, increments: Floats) -> None:
        level = self.experiment.levels[number]
        if taken := self.experiment.shares[number]:
            increments = taken(increments)
        grid, started = level.stepping.grid, perf_counter()
        try:
            self._batches[number].step(grid.time(index), grid.size(index), increments)
        except StepFailure as failure:
            raise self._error(failure, level, index + 1) from None
        self._seconds[number] += perf_counter() - started

    def _error(self, failure: StepFailure, level: Level, step: int) -> SolverError:
        reason = level.discretisation.explained(failure.reason)
        reason = f"on {level.name}, {reason}" if level.name else reason
        kind = StepTooLong if failure.too_long else SolverError
        return kind(self.paths[failure.position], step, level.stepping.grid.time(step), reason)

    def _book_effort(self) -> None:
        for number, batch in enumerate(self._batches):
            effort, batch.operator.effort = batch.operator.effort, Effort()
            totals = {
                f"seconds_{number}": self._seconds[number],
                f"newton_iterations_{number}": effort.newton_iterations,
                f"linear_iterations_{number}": effort.linear_iterations,
            }
            peaks = {f"most_newton_iterations_{number}": float(effort.most_newton_iterations)}
            self.tally.absorb(Tally(totals=totals, peaks=peaks))
            self._seconds[number] = 0.0


def solver_statistics(experiment: Experiment, tally: Tally, number: int) -> dict[str, object]:
    """What level `number` cost, for the summary. Seconds are summed over teams."""
    level = experiment.levels[number]
    path_steps = tally.count * level.stepping.grid.steps
    return {
        **level.engine.describe(),
        "stepping_seconds": tally.totals[f"seconds_{number}"],
        "newton_iterations_per_step": tally.totals[f"newton_iterations_{number}"] / path_steps,
        "linear_iterations_per_step": tally.totals[f"linear_iterations_{number}"] / path_steps,
        "most_newton_iterations": int(tally.peaks[f"most_newton_iterations_{number}"]),
    }
