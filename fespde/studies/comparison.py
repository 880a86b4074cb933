"""Recording each path's distance from its reference, level by level."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from fespde.discretisation.observers import Reading
from fespde.expressions.coefficient import Context
from fespde.run.frames import Interpolable, interpolate
from fespde.run.march import Level
from fespde.run.observables import Meter, Setting, Subject
from fespde.run.tally import Tally
from fespde.runtime.arrays import Floats
from fespde.stepping.grid import TimeGrid
from fespde.stepping.increments import Increments
from fespde.stepping.stepper import Batch
from fespde.studies.references import Reference

# An SPDE's theorem is in the norm that needs these times, and its studies have fewer paths.
_SODE_TIMES, _SPDE_TIMES = 32, 256
_EARLY_TIMES, _SIZE_TIMES = 16, 8


def kept_steps(steps: int, ordinary: bool) -> list[int]:
    """The steps at which every path's error is kept: all of them, up to a limit.

    Beyond it they are evenly spaced, with 1, 2, 4, ... first for the errors of an initial layer.
    """
    even = _evenly(steps, _SODE_TIMES if ordinary else _SPDE_TIMES)
    return [0, *(2**power for power in range(_EARLY_TIMES) if 2**power < even[0]), *even]


def _evenly(steps: int, count: int) -> list[int]:
    return sorted({-(-steps * part // count) for part in range(1, count + 1)})


@dataclass(frozen=True, eq=False)
class Comparison:
    """The experiment's level `number`, beside its reference."""

    name: str
    number: int
    level: Level
    reference: Reference
    squared_distances: Callable[[Floats, Floats], Floats]
    meter: Meter
    reference_meter: Meter
    """Levels that share a reference follow it with one of theirs, since all use the same memory."""
    columns: Mapping[int, int]
    """Each kept step's place among them."""
    process: Interpolable | None
    """An SODE has an interpolation process, and an SPDE an H¹ norm in its place."""

    @staticmethod
    def of(
        name: str,
        number: int,
        level: Level,
        reference: Reference,
        observables: Mapping[str, Any],
        grid: TimeGrid,
    ) -> "Comparison":
        own = level.discretisation
        meter = Meter(observables, Setting(Subject(own), level.stepping.grid, name))
        finer = Meter(observables, Setting(reference.subject(), grid, reference.label))
        process = own if isinstance(own, Interpolable) else None
        kept = kept_steps(level.stepping.grid.steps, process is not None)
        columns = {step: place for place, step in enumerate(kept)}
        distances = reference.squared_distances(own)
        return Comparison(name, number, level, reference, distances, meter, finer, columns, process)


@dataclass(frozen=True, eq=False)
class ErrorRecorder:
    """Keeps a fixed number of errors for each path and level, however many steps there are.

    Its rows are those of `Convergence.samples`.
    """

    comparisons: Sequence[Comparison]
    grid: TimeGrid
    increments: Increments
    _streams: dict[int, tuple[range, int, Floats, Iterator[Floats]]] = field(
        default_factory=dict, init=False
    )

    def blank(self, paths: range) -> Tally:
        last = self.comparisons[-1]
        shapes: dict[str, tuple[int, ...]] = {
            "size": (1 if last.process else 2, len(self._sized)),
            "observed": (len(last.meter.names),),
        }
        for each in self.comparisons:
            kept = (len(each.columns),)
            own = {"errors": kept, "largest": (), "weak": (len(each.meter.names),)}
            own |= {"sup": ()} if each.process else {"h1": kept}
            shapes |= {f"{each.name}.{row}": shape for row, shape in own.items()}
        rows = {name: {paths.start: np.zeros((len(paths), *tail))} for name, tail in shapes.items()}
        return Tally([paths], rows)

    def record(self, tally: Tally, step: int, batches: Sequence[Batch]) -> None:
        time, scratch = self.grid.time(step), tally.scratch
        states: dict[Reference, Floats] = {}
        with np.errstate(invalid="ignore", over="ignore"):
            for reference in self._references:
                reference.advance(scratch, time, batches, partial(self._noise, tally, step - 1, 1))
            self._observe(tally, step, batches)
            for each in self.comparisons:
                index, since = divmod(step, self.grid.steps_within(each.level.stepping.grid))
                if since and not each.process:
                    continue
                if each.reference not in states:
                    found = each.reference.state(scratch, time, batches)
                    states[each.reference] = np.asfortranarray(found) if each.process else found
                state, batch = states[each.reference], batches[each.number]
                if since:
                    between = self._between(each, tally, step, batch)
                    errors = np.sqrt(each.squared_distances(between, state)[0])
                else:
                    errors = self._compare(each, tally, index, own := batch.dofs(), state)
                    if each.process:
                        scratch[f"{each.name}.before"] = np.asfortranarray(own)
                if each.process:
                    _raise_to(_row(tally, f"{each.name}.sup"), errors)

    def _observe(self, tally: Tally, step: int, batches: Sequence[Batch]) -> None:
        """Follow each solution's observables on its own steps, and enter the weak errors last."""
        last, scratch, paths = step == self.grid.steps, tally.scratch, tally.spans[0]
        if not (last or self.comparisons[0].meter.running):
            return
        time, readings = self.grid.time(step), {}
        for each in self.comparisons:
            if each.reference not in readings:
                state = partial(each.reference.state, scratch, time, batches)
                readings[each.reference] = Reading(time, state, batches[0].drawn)
                each.reference_meter.follow(readings[each.reference], step, scratch, paths)
            index, since = divmod(step, self.grid.steps_within(each.level.stepping.grid))
            if since:
                continue
            reading = batches[each.number].reading(each.level.stepping.grid.time(index))
            each.meter.follow(reading, index, scratch, paths)
            if last:
                finer = each.reference_meter.read(readings[each.reference], scratch)
                for place, own in enumerate(each.meter.read(reading, scratch)):
                    _row(tally, "observed")[:, place] = finer[place]
                    _row(tally, f"{each.name}.weak")[:, place] = own - finer[place]

    def _between(self, each: Comparison, tally: Tally, step: int, batch: Batch) -> Floats:
        """The level's interpolation process at the grid's `step`, inside one of its own."""
        assert each.process is not None
        stepping, scratch, key = each.level.stepping, tally.scratch, f"{each.name}.motion"
        ratio = self.grid.steps_within(stepping.grid)
        index, since = divmod(step, ratio)
        if since == 1:
            scratch[key] = np.zeros_like(self._noise(tally, index, ratio))
            # With the paths along the fast axis, NumPy's inner loops are long.
            scratch[f"{each.name}.after"] = np.asfortranarray(batch.dofs())
        scratch[key] += self._noise(tally, step - 1, 1)
        fraction = self.grid.fraction(step, index * ratio, (index + 1) * ratio)
        bridge = scratch[key] - fraction * self._noise(tally, index, ratio)
        before, after = scratch[f"{each.name}.before"], scratch[f"{each.name}.after"]
        start = Context(stepping.grid.time(index), batch.drawn)
        return interpolate(each.process, start, before, after, fraction, bridge)

    def _compare(
        self, each: Comparison, tally: Tally, index: int, dofs: Floats, state: Floats
    ) -> Floats:
        """Enter the errors after the level's step `index`, and return them."""
        row = partial(_row, tally)
        squares = each.squared_distances(dofs, state)
        errors = np.sqrt(squares[0])
        _raise_to(row(f"{each.name}.largest"), errors)
        if (column := each.columns.get(index)) is not None:
            row(f"{each.name}.errors")[:, column] = errors
            if not each.process:
                row(f"{each.name}.h1")[:, column] = np.sqrt(squares.sum(axis=0))
        if each is self.comparisons[-1] and index in self._sized:
            sizes = each.squared_distances(np.zeros_like(dofs), state).cumsum(axis=0)
            row("size")[:, :, self._sized.index(index)] = np.sqrt(sizes).T
        return errors

    def _noise(self, tally: Tally, index: int, ratio: int) -> Floats:
        """Δβ over run number `index` of `ratio` grid steps. The stream is kept for the next."""
        paths = tally.spans[0]
        if (held := self._streams.get(ratio)) and held[:2] == (paths, index):
            return held[2]
        follows = held and held[:2] == (paths, index - 1)
        if held and follows:
            stream = held[3]
        else:
            stream = self.increments.over(
                self.grid.with_steps(self.grid.steps // ratio), paths, index
            )
        self._streams[ratio] = (paths, index, drawn := next(stream), stream)
        return drawn

    @cached_property
    def _references(self) -> list[Reference]:
        return list(dict.fromkeys(each.reference for each in self.comparisons))

    @cached_property
    def _sized(self) -> list[int]:
        """The last level's steps at which the size of its reference is kept."""
        return _evenly(self.comparisons[-1].level.stepping.grid.steps, _SIZE_TIMES)


def _row(tally: Tally, name: str) -> Floats:
    return tally.rows[name][tally.spans[0].start]


def _raise_to(largest: Floats, errors: Floats) -> None:
    np.maximum(largest, errors, out=largest)
