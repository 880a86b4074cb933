"""Recording each path's distance from its reference, level by level, as the levels advance."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from fespde.expressions.coefficient import Context
from fespde.run.frames import Interpolable, interpolate
from fespde.run.observables import Meter, ObservableSource, ObservedSolution
from fespde.run.tally import Tally
from fespde.run.time_loop import EnsembleState, Level
from fespde.runtime.arrays import Floats, Ints
from fespde.stepping.batch import Reading
from fespde.stepping.grid import TimeGrid
from fespde.studies.convergence.references import Reference

# An SPDE's theorem is in the norm that needs these times, and its studies have fewer paths.
_SODE_TIMES, _SPDE_TIMES = 32, 256
_EARLY_TIMES, _SIZE_TIMES = 16, 8


def kept_steps(steps: int, ordinary: bool) -> list[int]:
    """The steps at which every path's error is kept, which are all of them up to a limit.

    Beyond it they are evenly spaced, with 1, 2, 4, ... first for the errors of an initial layer.
    """
    even = _evenly(steps, _SODE_TIMES if ordinary else _SPDE_TIMES)
    return [0, *(2**power for power in range(_EARLY_TIMES) if 2**power < even[0]), *even]


def _evenly(steps: int, count: int) -> list[int]:
    """At most `count` evenly spaced steps, of which the last is `steps`."""
    return sorted({-(-steps * part // count) for part in range(1, count + 1)})


@dataclass(frozen=True, eq=False)
class Comparison:
    """The experiment's level `number`, paired with its reference."""

    name: str
    number: int
    level: Level
    reference: Reference
    squared_distances: Callable[[Floats, Floats], Floats]
    meter: Meter
    reference_meter: Meter
    """The observables of the reference.

    Levels that share a reference need to follow it with only one of their meters, since all of them
    keep their running values in the same place.
    """
    columns: Mapping[int, int]
    """The column of the recorded errors for each kept step."""
    process: Interpolable | None
    """An SODE's interpolation between its steps. An SPDE has none, but has an H¹ norm."""

    @staticmethod
    def of(
        name: str,
        number: int,
        level: Level,
        reference: Reference,
        observables: Mapping[str, ObservableSource],
        grid: TimeGrid,
    ) -> "Comparison":
        """Pair a level with a reference that advances on `grid`."""
        coarse = level.discretisation
        meter = Meter(observables, ObservedSolution(coarse), level.stepping.grid, name)
        finer = Meter(observables, reference.subject(), grid, reference.label)
        process = coarse if isinstance(coarse, Interpolable) else None
        kept = kept_steps(level.stepping.grid.steps, process is not None)
        columns = {step: place for place, step in enumerate(kept)}
        distances = reference.squared_distances(coarse)
        return Comparison(name, number, level, reference, distances, meter, finer, columns, process)


@dataclass
class _IncrementCursor:
    """A stream of Brownian increments for some paths, and the last one that it has given."""

    paths: Ints
    index: int
    increments: Floats
    stream: Iterator[Floats]


@dataclass(frozen=True, eq=False)
class ErrorRecorder:
    """A recorder that keeps a fixed number of errors for each path and level.

    The rows of its tally become `Convergence.samples`. Its methods are collective on a team.
    """

    comparisons: Sequence[Comparison]
    _cursors: dict[int, _IncrementCursor] = field(default_factory=dict, init=False)

    def blank(self, paths: range) -> Tally:
        """A tally for these paths, with an array of zeros for each kind of error of each level."""
        last = self.comparisons[-1]
        shapes: dict[str, tuple[int, ...]] = {
            "size": (1 if last.process else 2, len(self._sized)),
            "observed": (len(last.meter.names),),
        }
        for pair in self.comparisons:
            kept = (len(pair.columns),)
            tails = {"errors": kept, "largest": (), "weak": (len(pair.meter.names),)}
            tails |= {"sup": ()} if pair.process else {"h1": kept}
            shapes |= {f"{pair.name}.{row}": shape for row, shape in tails.items()}
        rows = {name: {paths.start: np.zeros((len(paths), *tail))} for name, tail in shapes.items()}
        return Tally([paths], rows)

    def record(self, tally: Tally, ensemble: EnsembleState, /) -> None:
        """Compare the levels with their references after a step of the reference's grid.

        An SPDE's level is compared when one of its steps ends. An SODE's is also compared in
        between, through its interpolation.
        """
        grid, step, time = ensemble.experiment.grid, ensemble.step, ensemble.time
        batches, memory = ensemble.batches, ensemble.memory
        states: dict[Reference, Floats] = {}
        with np.errstate(invalid="ignore", over="ignore"):
            for reference in self._references:
                reference.advance(
                    memory, time, batches, partial(self._noise, ensemble, step - 1, 1)
                )
            self._observe(tally, ensemble)
            for pair in self.comparisons:
                index, since = divmod(step, grid.steps_within(pair.level.stepping.grid))
                if since and not pair.process:
                    continue
                if pair.reference not in states:
                    found = pair.reference.state(memory, time, batches)
                    states[pair.reference] = np.asfortranarray(found) if pair.process else found
                state, batch = states[pair.reference], batches[pair.number]
                if since:
                    between = self._between(pair, ensemble)
                    errors = np.sqrt(pair.squared_distances(between, state)[0])
                else:
                    errors = self._compare(pair, tally, index, dofs := batch.dofs(), state)
                    if pair.process:
                        memory[f"{pair.name}.before"] = np.asfortranarray(dofs)
                if pair.process:
                    _raise_to(tally.block(f"{pair.name}.sup"), errors)

    def _observe(self, tally: Tally, ensemble: EnsembleState) -> None:
        """Follow each solution's observables on its steps, and enter the weak errors at the end."""
        grid, step, batches = ensemble.experiment.grid, ensemble.step, ensemble.batches
        last, memory, paths = step == grid.steps, ensemble.memory, ensemble.paths
        if not (last or self.comparisons[0].meter.running):
            return
        time, readings = grid.time(step), {}
        for pair in self.comparisons:
            if pair.reference not in readings:
                state = partial(pair.reference.state, memory, time, batches)
                readings[pair.reference] = Reading(time, state, batches[0].drawn)
                pair.reference_meter.follow(readings[pair.reference], step, memory, paths)
            index, since = divmod(step, grid.steps_within(pair.level.stepping.grid))
            if since:
                continue
            reading = batches[pair.number].reading(pair.level.stepping.grid.time(index))
            pair.meter.follow(reading, index, memory, paths)
            if last:
                finer = pair.reference_meter.read(readings[pair.reference], memory)
                for place, value in enumerate(pair.meter.read(reading, memory)):
                    tally.block("observed")[:, place] = finer[place]
                    tally.block(f"{pair.name}.weak")[:, place] = value - finer[place]

    def _between(self, pair: Comparison, ensemble: EnsembleState) -> Floats:
        """The level's interpolation at the grid's time, which lies inside a step of the level."""
        assert pair.process is not None
        grid, step, batch = ensemble.experiment.grid, ensemble.step, ensemble.batches[pair.number]
        stepping, memory, key = pair.level.stepping, ensemble.memory, f"{pair.name}.motion"
        ratio = grid.steps_within(stepping.grid)
        index, since = divmod(step, ratio)
        if since == 1:
            memory[key] = np.zeros_like(self._noise(ensemble, index, ratio))
            # With the paths along the fast axis, NumPy's inner loops are long.
            memory[f"{pair.name}.after"] = np.asfortranarray(batch.dofs())
        memory[key] += self._noise(ensemble, step - 1, 1)
        fraction = grid.fraction(step, index * ratio, (index + 1) * ratio)
        bridge = memory[key] - fraction * self._noise(ensemble, index, ratio)
        before, after = memory[f"{pair.name}.before"], memory[f"{pair.name}.after"]
        start = Context(stepping.grid.time(index), batch.drawn)
        return interpolate(pair.process, start, before, after, fraction, bridge)

    def _compare(
        self, pair: Comparison, tally: Tally, index: int, dofs: Floats, state: Floats
    ) -> Floats:
        """Enter the errors after the level's step `index`, and return them."""
        squares = pair.squared_distances(dofs, state)
        errors = np.sqrt(squares[0])
        _raise_to(tally.block(f"{pair.name}.largest"), errors)
        if (column := pair.columns.get(index)) is not None:
            tally.block(f"{pair.name}.errors")[:, column] = errors
            if not pair.process:
                tally.block(f"{pair.name}.h1")[:, column] = np.sqrt(squares.sum(axis=0))
        if pair is self.comparisons[-1] and index in self._sized:
            sizes = pair.squared_distances(np.zeros_like(dofs), state).cumsum(axis=0)
            tally.block("size")[:, :, self._sized.index(index)] = np.sqrt(sizes).T
        return errors

    def _noise(self, ensemble: EnsembleState, index: int, ratio: int) -> Floats:
        """The increments Δβ over step `index` of a level whose steps span `ratio` grid steps."""
        paths, grid = ensemble.paths, ensemble.experiment.grid
        cursor = self._cursors.get(ratio)
        if cursor is None or cursor.paths is not paths or index - cursor.index not in (0, 1):
            coarse = grid.with_steps(grid.steps // ratio)
            stream = ensemble.experiment.increments.over(coarse, paths, index)
            cursor = self._cursors[ratio] = _IncrementCursor(paths, index, next(stream), stream)
        elif cursor.index != index:
            cursor.index, cursor.increments = index, next(cursor.stream)
        return cursor.increments

    @cached_property
    def _references(self) -> list[Reference]:
        """The distinct references."""
        return list(dict.fromkeys(pair.reference for pair in self.comparisons))

    @cached_property
    def _sized(self) -> list[int]:
        """The last level's steps at which the norm of its reference is kept."""
        return _evenly(self.comparisons[-1].level.stepping.grid.steps, _SIZE_TIMES)


def _raise_to(largest: Floats, errors: Floats) -> None:
    """Raise a running maximum in place."""
    np.maximum(largest, errors, out=largest)
