"""What `solve` records at its saved times, which are called frames.

The frames lie on the time grid. Those of an SODE may also lie inside a step, where its numerical
solution is interpolated along the same Brownian path.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Protocol, runtime_checkable

import numpy as np

from fespde.discretisation.contract import Discretisation
from fespde.errors import InputError
from fespde.expressions.coefficient import Context
from fespde.expressions.source import shown
from fespde.results.ensemble import Ensemble
from fespde.results.moments import SampleMoments
from fespde.run.observables import Meter
from fespde.run.tally import Tally
from fespde.run.time_loop import EnsembleState
from fespde.runtime.arrays import Floats
from fespde.runtime.ranks import Ranks
from fespde.runtime.shares import Share
from fespde.runtime.validation import finite_number, listed, whole_number
from fespde.stepping.batch import Reading
from fespde.stepping.grid import TimeGrid
from fespde.stepping.increments import SeededIncrements


@dataclass(frozen=True, eq=False)
class Schedule:
    """The saved times, from the grid's start to its end, and where each lies on the grid."""

    times: Floats
    on_grid: Mapping[int, int]
    """For each grid time that is saved, by its number, its place in `times`."""
    between: Mapping[int, list[int]]
    """For each step that has saved times inside it, by its number, their places in `times`."""

    @staticmethod
    def even(frames: int, grid: TimeGrid) -> "Schedule":
        """Save so many times after the first, at the steps nearest to an even spacing."""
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
    """Return how many times are saved after the first, unless `times` are given."""
    count = whole_number(frames, "frames")
    if count > 1 and times is not None:
        raise InputError(f"frames = {count} and times are both given. Leave one out.", "times")
    if count > steps:
        message = f"frames = {count} is more than the {steps} steps. Give {steps} or fewer."
        raise InputError(message, "frames")
    return count


def _increasing(times: object) -> list[float]:
    """Return the user's times as numbers, which must increase."""
    given = listed(times)
    numbers = [finite_number(time, "times") for time in given]
    if np.any(np.diff(numbers) <= 0):
        message = f"times = {shown(given)} does not increase. Give each time once, in order."
        raise InputError(message, "times")
    return numbers


@runtime_checkable
class Interpolable(Protocol):
    """A discretisation whose paths are defined between grid times, as an SODE's are."""

    def noise_term(self, dofs: Floats, context: Context, increments: Floats) -> Floats:
        """Return σ(t, Y) ΔW for ΔW of shape (modes, paths), shaped like the dofs."""


def interpolate(
    discretisation: Interpolable,
    start: Context,
    before: Floats,
    after: Floats,
    fraction: float,
    bridge: Floats,
) -> Floats:
    """Return Y_t = Y_k + (t − t_k) b + σ(t_k, Y_k) (W_t − W_k), with the step's own b.

    `start` is the context at t_k, `before` and `after` are Y_k and Y_{k+1}, `fraction` is
    θ = (t − t_k)/τ, and `bridge` is W_t − W_k − θ ΔW_k, shape (modes, paths). The step's own
    equation gives τb, so this holds for every scheme, and a stiff drift does not magnify what
    Newton's method left.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        line = before + fraction * (after - before)
        return line + discretisation.noise_term(before, start, bridge)


@dataclass(frozen=True, eq=False)
class FrameRecorder:
    """Records the only level's fields and observables at the saved times."""

    discretisation: Discretisation
    schedule: Schedule
    keep_below: int
    """Paths with a lower number are kept whole."""
    meter: Meter
    motions: SeededIncrements
    """They give the Brownian bridges inside steps. A bridge is independent of the increments on
    the grid, so it completes a user's own increments to a Brownian path as well."""

    @property
    def split(self) -> dict[str, Share]:
        """By name, the entries of its tally whose last axis is spread over the team."""
        if (shares := self.discretisation.geometry.shares) is None:
            return {}
        return {"values": shares.nodes, "field": shares.nodes, "history": shares.dofs}

    def blank(self, paths: range) -> Tally:
        times = len(self.schedule.times)
        shape = (times, *self.discretisation.geometry.shape)
        kept = len(range(paths.start, min(paths.stop, self.keep_below)))
        rows = {
            "values": np.zeros((kept, *shape)),
            "observables": np.zeros((len(paths), len(self.meter.names), times)),
        }
        moments = {
            "field": SampleMoments(len(paths), np.zeros(shape), np.zeros(shape)),
            "blown_up": SampleMoments(len(paths), *np.zeros((2, times))),
        }
        return Tally([paths], {name: {paths.start: row} for name, row in rows.items()}, moments)

    def record(self, tally: Tally, state: EnsembleState) -> None:
        step, schedule = state.step, self.schedule
        # Times inside the last step come first, so they see no average or hit from its end.
        if step - 1 in schedule.between:
            self._store_between(tally, state)
        if step in schedule.on_grid or self.meter.running:
            batch = state.batches[0]
            reading = batch.reading(state.time)
            self.meter.follow(reading, step, state.memory, state.paths)
            if step in schedule.on_grid:
                self._store(tally, state, schedule.on_grid[step], reading)
            if step == state.experiment.grid.steps and (history := batch.history()):
                first, kept = tally.spans[0].start, len(tally.block("values"))
                tally.rows["history"] = {first: np.stack([each[:kept] for each in history], axis=1)}
        if step in schedule.between:
            state.memory["before"] = state.batches[0].dofs()

    def ensemble(self, local: Tally, whole: Tally, ranks: Ranks) -> Ensemble:
        """Collective. Return the recorded arrays, from this rank's tally and the whole one."""
        geometry, observed = self.discretisation.geometry, whole.stacked("observables")
        nodes, cells = geometry.node_share, geometry.cell_share
        ensemble = Ensemble(
            times=self.schedule.times,
            values=whole.stacked("values"),
            points=nodes.whole(geometry.points, 0, ranks),
            cells=cells.whole(nodes.renumbered(geometry.cells), 0, ranks),
            components=geometry.components,
            fields=geometry.fields,
            mean=whole.moments["field"].mean,
            variance=nodes.whole(local.moments["field"].variance, -1, ranks),
            observables={name: observed[:, at] for at, name in enumerate(self.meter.names)},
            blown_up=np.rint(whole.moments["blown_up"].mean * whole.count).astype(int),
            paths=whole.count,
            summary={},
        )
        if "history" in whole.rows:
            return replace(ensemble, history=whole.stacked("history"))
        return ensemble

    def _store(self, tally: Tally, state: EnsembleState, frame: int, reading: Reading) -> None:
        """Enter a reading at one of the saved times."""
        assert len(state.paths) == tally.count, "a frame needs all of the batch's paths"
        geometry = self.discretisation.geometry
        with np.errstate(invalid="ignore", over="ignore"):
            values = self.discretisation.nodal(reading.dofs)
        for number, observed in enumerate(self.meter.read(reading, state.memory)):
            tally.block("observables")[:, number, frame] = observed
        blown_up = geometry.team.largest(~np.isfinite(values).all(axis=1)).astype(np.float64)
        values, kept = values.reshape(-1, *geometry.shape), tally.block("values")
        kept[:, frame] = values[: len(kept)]
        for name, samples in (("field", values), ("blown_up", blown_up)):
            moments, target = SampleMoments.of(samples), tally.moments[name]
            target.mean[frame], target.squares[frame] = moments.mean, moments.squares

    def _store_between(self, tally: Tally, state: EnsembleState) -> None:
        """Enter the saved times that lie inside the step which has just been taken."""
        assert isinstance(self.discretisation, Interpolable)
        batch, paths, step = state.batches[0], state.paths, state.step - 1
        before, after = state.memory.pop("before"), batch.dofs()
        start, end = state.experiment.grid.time(step), state.time
        first, last = self.motions.at(paths, start), self.motions.at(paths, end)
        context = Context(start, batch.drawn)
        for frame in self.schedule.between[step]:
            time = float(self.schedule.times[frame])
            fraction = (time - start) / (end - start)
            bridge = self.motions.at(paths, time) - first - fraction * (last - first)
            dofs = interpolate(self.discretisation, context, before, after, fraction, bridge)
            self._store(tally, state, frame, Reading(time, dofs.view, batch.drawn))
