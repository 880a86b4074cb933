"""What `solve` records at its saved times, which are called frames.

The frames lie on the time grid. Those of an SODE may also lie inside a step, where its numerical
solution is interpolated along the same Brownian path.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from fespde.discretisation.contract import Discretisation
from fespde.errors import InputError
from fespde.expressions.coefficient import Context
from fespde.expressions.source import shown
from fespde.results.moments import Moments
from fespde.run.observables import Meter
from fespde.run.tally import Tally
from fespde.runtime.arrays import Floats
from fespde.runtime.ranks import Ranks
from fespde.runtime.shares import Share
from fespde.runtime.validation import finite_number, listed, whole_number
from fespde.stepping.batch import Batch, Reading
from fespde.stepping.grid import TimeGrid
from fespde.stepping.increments import SeededIncrements
from fespde.stepping.stepping import Stepping


@dataclass(frozen=True, eq=False)
class Schedule:
    """The first saved time is the grid's first, and the last is the end."""

    times: Floats
    on_grid: Mapping[int, int]
    """Each saved step's place among the times."""
    between: Mapping[int, list[int]]
    """The places of the times inside the step that begins at each grid time."""

    @staticmethod
    def even(frames: int, grid: TimeGrid) -> "Schedule":
        """Save so many times after the first, with the same number of steps between them."""
        steps = [(frame * grid.steps + frames // 2) // frames for frame in range(frames + 1)]
        times = np.array([grid.time(step) for step in steps])
        return Schedule(times, {step: frame for frame, step in enumerate(steps)}, {})

    @staticmethod
    def checked(times: object, grid: TimeGrid, interpolable: bool) -> "Schedule":
        """Save the user's times. One that misses a grid time by rounding alone is that time."""
        saved, on_grid = [grid.start], {0: 0}
        between: dict[int, list[int]] = {}
        for time in _increasing(times):
            if (place := grid.locate(time)) is None:
                span = f"from {grid.start:g} to t_end = {grid.end:g}"
                raise InputError(f"times has {time:g}. Give times {span}.", "times")
            if place.on_grid:
                if place.step in on_grid or place.step == grid.steps:
                    continue
                on_grid[place.step] = len(saved)
            elif interpolable:
                between.setdefault(place.step, []).append(len(saved))
            else:
                raise InputError(
                    f"times has {time:.12g}, but an SPDE is solved at its steps alone. Give "
                    f"multiples of τ = {grid.size(place.step):.12g}, such as "
                    f"{grid.time(grid.nearest_step(time)):.15g}, or use frames.",
                    "times",
                )
            saved.append(time)
        on_grid[grid.steps] = len(saved)
        return Schedule(np.array([*saved, grid.end]), on_grid, between)


def checked_frames(frames: object, steps: int, times: object) -> int:
    """How many evenly spaced times are saved after t = 0, unless `times` are given."""
    count = whole_number(frames, "frames")
    if count > 1 and times is not None:
        raise InputError(f"frames = {count} and times are both given. Leave one out.", "times")
    if count > steps:
        message = f"frames = {count} is more than the {steps} steps. Give {steps} or fewer."
        raise InputError(message, "frames")
    return count


def _increasing(times: object) -> list[float]:
    given = listed(times)
    numbers = [finite_number(time, "times") for time in given]
    if np.any(np.diff(numbers) <= 0):
        message = f"times = {shown(given)} does not increase. Give each time once, in order."
        raise InputError(message, "times")
    return numbers


@dataclass(frozen=True)
class FrameRecorder:
    """Records the first level at the saved steps."""

    discretisation: Discretisation
    frames: Mapping[int, int]
    """Each saved step's place among the saved times."""
    times: Floats
    keep_below: int
    """Paths with a lower number are kept whole."""
    meter: Meter
    stepping: Stepping

    @property
    def split(self) -> dict[str, Share]:
        """As an `Experiment` takes it."""
        if (shares := self.discretisation.geometry.shares) is None:
            return {}
        return {"values": shares.nodes, "field": shares.nodes, "history": shares.dofs}

    def blank(self, paths: range) -> Tally:
        shape = (len(self.times), *self.discretisation.geometry.shape)
        kept = len(range(paths.start, min(paths.stop, self.keep_below)))
        rows = {
            "values": np.zeros((kept, *shape)),
            "observables": np.zeros((len(paths), len(self.meter.names), len(self.times))),
        }
        moments = {
            "field": Moments(len(paths), np.zeros(shape), np.zeros(shape)),
            "blown_up": Moments(len(paths), *np.zeros((2, len(self.times)))),
        }
        return Tally([paths], {name: {paths.start: row} for name, row in rows.items()}, moments)

    def record(self, tally: Tally, step: int, batches: Sequence[Batch]) -> None:
        if step in self.frames or self.meter.running:
            reading = batches[0].reading(self.stepping.grid.time(step))
            self.meter.follow(reading, step, tally.scratch, tally.spans[0])
            if step in self.frames:
                self.store(tally, self.frames[step], reading)
        if step == self.stepping.grid.steps and (history := batches[0].history()):
            first = tally.spans[0].start
            kept = len(tally.rows["values"][first])
            tally.rows["history"] = {first: np.stack([each[:kept] for each in history], axis=1)}

    def store(self, tally: Tally, frame: int, reading: Reading) -> None:
        """Enter a batch's state at one of the saved times."""
        first = tally.spans[0].start
        with np.errstate(invalid="ignore", over="ignore"):
            values = self.discretisation.nodal(reading.dofs)
        for number, observed in enumerate(self.meter.read(reading, tally.scratch)):
            tally.rows["observables"][first][:, number, frame] = observed
        team = self.discretisation.geometry.team
        blown_up = team.largest(~np.isfinite(values).all(axis=1)).astype(np.float64)
        values, kept = (
            values.reshape(-1, *self.discretisation.geometry.shape),
            tally.rows["values"][first],
        )
        kept[:, frame] = values[: len(kept)]
        for name, samples in (("field", values), ("blown_up", blown_up)):
            moments, target = Moments.of(samples), tally.moments[name]
            target.mean[frame], target.squares[frame] = moments.mean, moments.squares

    def fields(self, own: Tally, tally: Tally, ranks: Ranks) -> dict[str, Any]:
        """Collective. The arrays of an `Ensemble`, from this rank's `own` tally and the whole."""
        geometry, observed = self.discretisation.geometry, tally.stacked("observables")
        nodes, cells = geometry.node_share, geometry.cell_share
        return {
            "times": self.times,
            "values": tally.stacked("values"),
            "points": nodes.whole(geometry.points, 0, ranks),
            "cells": cells.whole(nodes.renumbered(geometry.cells), 0, ranks),
            "components": geometry.components,
            "fields": geometry.fields,
            "mean": tally.moments["field"].mean,
            "variance": nodes.whole(own.moments["field"].variance, -1, ranks),
            "observables": {name: observed[:, at] for at, name in enumerate(self.meter.names)},
            "blown_up": np.rint(tally.moments["blown_up"].mean * tally.count).astype(int),
            "paths": tally.count,
        } | ({"history": tally.stacked("history")} if "history" in tally.rows else {})


@runtime_checkable
class Interpolable(Protocol):
    """A discretisation whose paths are defined between grid times."""

    def noise_term(self, dofs: Floats, context: Context, increments: Floats) -> Floats:
        """σ(t, Y) ΔW for ΔW of shape (modes, paths), shaped like the dofs."""


def interpolate(
    discretisation: Interpolable,
    start: Context,
    before: Floats,
    after: Floats,
    fraction: float,
    bridge: Floats,
) -> Floats:
    """Y_t = Y_k + (t − t_k) b + σ(t_k, Y_k) (W_t − W_k), with b the drift that the step used.

    `start` is the context at t_k, `before` and `after` are Y_k and Y_{k+1}, `fraction` is
    θ = (t − t_k)/τ, and `bridge` is W_t − W_k − θ ΔW_k, shape (modes, paths). The step's own
    equation gives τb, so this holds for every scheme, and a stiff drift does not magnify what
    Newton's method left.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        line = before + fraction * (after - before)
        return line + discretisation.noise_term(before, start, bridge)


@dataclass(frozen=True)
class InterpolatingRecorder:
    """Records what `frames` does, and the saved times that lie inside steps.

    The Brownian bridges are the seed's. A bridge is independent of the increments on the grid,
    so it completes a user's own increments to a Brownian path as well.
    """

    frames: FrameRecorder
    between: Mapping[int, Sequence[int]]
    """The places of the saved times inside the step that begins at each grid time."""
    stepping: Stepping
    motions: SeededIncrements

    def blank(self, paths: range) -> Tally:
        return self.frames.blank(paths)

    def record(self, tally: Tally, step: int, batches: Sequence[Batch]) -> None:
        if step - 1 in self.between:
            self._fill(tally, step - 1, tally.scratch.pop("before"), batches[0])
        # Only now, so that a time inside the step sees no average or hit from its end.
        self.frames.record(tally, step, batches)
        if step in self.between:
            tally.scratch["before"] = batches[0].dofs()

    def _fill(self, tally: Tally, step: int, before: Floats, batch: Batch) -> None:
        after, drawn = batch.dofs(), batch.drawn
        discretisation, paths = self.frames.discretisation, tally.spans[0]
        assert isinstance(discretisation, Interpolable)
        start, end = self.stepping.grid.time(step), self.stepping.grid.time(step + 1)
        first, last = self.motions.at(paths, start), self.motions.at(paths, end)
        for frame in self.between[step]:
            time = float(self.frames.times[frame])
            fraction = (time - start) / (end - start)
            bridge = self.motions.at(paths, time) - first - fraction * (last - first)
            state = interpolate(
                discretisation, Context(start, drawn), before, after, fraction, bridge
            )
            self.frames.store(tally, frame, Reading(time, state.view, drawn))
