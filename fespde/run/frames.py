"""Recording an ensemble: fields, their statistics and observables at the saved times."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from fespde.discretisation.contract import Discretisation
from fespde.discretisation.observers import Reading
from fespde.errors import InputError, suggestion
from fespde.run.observables.meter import Meter
from fespde.run.tally import Moments, Tally
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.ranks import Ranks
from fespde.runtime.shares import Share
from fespde.stepping.stepper import Batch
from fespde.stepping.stepping import Stepping


@dataclass(frozen=True, eq=False)
class Ensemble:
    """The paths of one equation at the saved times."""

    times: Floats
    """The saved times, shape (times,)."""
    values: Floats
    """The kept paths, shape (kept paths, times, nodes or components).

    Here and in `mean` and `variance`, several fields have an axis before the nodes.
    """
    points: Floats
    """Shape (nodes, d); for an SODE (components, 0)."""
    cells: Ints
    """The simplices between the points, shape (cells, vertices)."""
    components: tuple[str, ...]
    """An SODE's variables; empty for an SPDE."""
    mean: Floats
    """Over all paths, kept or not; shape (times, nodes or components)."""
    variance: Floats
    """The unbiased sample variance, shaped like `mean`; NaN from one path."""
    observables: Mapping[str, Floats]
    """Each of shape (paths, times)."""
    blown_up: Ints
    """How many paths are no longer finite at each time. Backward Euler has none."""
    paths: int
    """How many were computed, kept or not."""
    summary: Mapping[str, Any]
    """The case, the solver's statistics and the observables' final values, ready for JSON."""
    fields: tuple[str, ...] = ()
    """The names of an SPDE's fields; empty for an SODE."""
    history: Floats = field(default_factory=lambda: np.empty((0, 0, 0)))
    """What a multistep scheme remembers at the end, shape (kept paths, terms, dofs)."""
    parameters: Mapping[str, Floats] = field(default_factory=dict)
    """The values that the paths have drawn of each random parameter, of shape (paths,)."""

    @property
    def standard_error(self) -> Floats:
        """The standard error of `mean`, in the same shape."""
        return np.sqrt(self.variance / self.paths)

    def __getitem__(self, name: str) -> Self:
        """One field of a system.

        Args:
            name: One of `fields`.

        Returns:
            A `Solution` with that field alone. It shares the observables and the summary.

        Raises:
            InputError: For an unknown name.
        """
        if name not in self.fields:
            none = "An SODE has components, along the last axis of its values."
            advice = suggestion(str(name), self.fields) if self.fields else none
            raise InputError(f"no field is named {name!r}. {advice}", "name")
        if len(self.fields) == 1:
            return self
        place = self.fields.index(name)
        arrays = {key: getattr(self, key)[..., place, :] for key in ("values", "mean", "variance")}
        return replace(self, fields=(name,), **arrays)

    def expectation(self, name: str) -> tuple[Floats, Floats]:
        """An observable's mean over the paths.

        Args:
            name: One of `observables`.

        Returns:
            The mean and its standard error, each of shape (times,).

        Raises:
            InputError: For an unknown name.
        """
        return mean_and_error(samples_of(self, name))


def samples_of(ensemble: Ensemble, name: str) -> Floats:
    """One of its observables, or an InputError that offers the nearest name."""
    if name not in (known := ensemble.observables):
        none = 'Give solve observables={"mass": "u**2"}, say.'
        advice = suggestion(name, known) if known else none
        raise InputError(f"no observable is named {name!r}. {advice}", "name")
    return known[name]


def mean_and_error(samples: Floats) -> tuple[Floats, Floats]:
    """The mean along the first axis, and its standard error."""
    moments = Moments.of(samples)
    return moments.mean, np.sqrt(moments.variance / moments.count)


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
            reading = batches[0].reading(self.stepping.time(step))
            self.meter.follow(reading, tally.scratch, tally.spans[0])
            if step in self.frames:
                self.store(tally, self.frames[step], reading)
        if step == self.stepping.steps and (history := batches[0].history()):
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
