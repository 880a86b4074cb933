"""The user's function that sees every step."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fespde.errors import InputError, suggestion
from fespde.run.march import Experiment, Level, Recorder
from fespde.run.sampling import Job
from fespde.run.tally import Tally
from fespde.runtime.arrays import Floats
from fespde.runtime.messages import warn
from fespde.runtime.ranks import Ranks
from fespde.stepping.batch import Batch


@dataclass(frozen=True, eq=False)
class Step:
    """A batch of paths at one time. Its arrays are read-only, and stay valid if they are kept."""

    number: int
    """How many steps are taken: 0 at the first time."""
    time: float
    """The time that the batch has reached."""
    paths: range
    """The numbers of the batch's paths."""
    values: Floats
    """Shape (paths, nodes or components). Several fields have an axis before the nodes."""
    points: Floats
    """As in the `Solution`."""
    fields: tuple[str, ...]
    """The names of an SPDE's fields."""
    components: tuple[str, ...]
    """An SODE's variables."""

    def __getitem__(self, name: str) -> Floats:
        """One field or component of the batch.

        Args:
            name: One of `fields` or `components`.

        Returns:
            A field, shape (paths, nodes); or a component, shape (paths,).

        Raises:
            InputError: For an unknown name.
        """
        names = self.fields or self.components
        if name not in names:
            message = f"no field or component is named {name!r}. {suggestion(str(name), names)}"
            raise InputError(message, "name")
        return self.values if len(self.fields) == 1 else self.values[:, names.index(name)]


type Callback = Callable[[Step], object]


def check_callback(callback: Any) -> None:
    try:
        if callback is not None:
            inspect.signature(callback).bind(None)
    except TypeError:
        raise InputError(
            f"callback = {getattr(callback, '__name__', callback)} is not a function of one "
            "argument. Give one such as lambda step: print(step.time, step.values.max()).",
            "callback",
        ) from None
    except ValueError:  # some built-in functions have no signature
        pass


@contextmanager
def calling(
    callback: Callback | None, experiment: Experiment, paths: int, job: Job
) -> Iterator[Experiment]:
    """Collective. The experiment to sample in this block: itself, if there is no callback."""
    if callback is None:
        yield experiment
        return
    geometry = (level := experiment.levels[0]).discretisation.geometry
    points = geometry.node_share.whole(geometry.points, 0, everywhere=False)
    recorder = _CallingRecorder(experiment.recorder, callback, level, job.team, points)
    yield replace(experiment, recorder=recorder)
    seen, whole = sum(job.ranks.collect(recorder.seen)), paths * (experiment.grid.steps + 1)
    if seen < whole:
        warn_of_stored_steps(f"saw only {seen:,} of the paths' {whole:,} states")


@dataclass
class _CallingRecorder:
    """Records what `recorder` does, and then calls the user's function on the team's first rank."""

    recorder: Recorder
    callback: Callback
    level: Level
    team: Ranks
    points: Floats
    seen: int = 0
    """The states of single paths that this rank has shown."""

    def blank(self, paths: range) -> Tally:
        return self.recorder.blank(paths)

    def record(self, tally: Tally, step: int, batches: Sequence[Batch]) -> None:
        self.recorder.record(tally, step, batches)
        discretisation, paths = self.level.discretisation, tally.spans[0]
        geometry = discretisation.geometry
        with np.errstate(invalid="ignore", over="ignore"):
            values = discretisation.nodal(batches[0].dofs())
        values = geometry.node_share.whole(values, everywhere=False)
        with self.team.together():
            if self.team.rank == 0:
                arrays = (
                    _read_only(values.reshape(len(paths), *geometry.shape[:-1], -1)),
                    _read_only(self.points),
                )
                names, time = (
                    (geometry.fields, geometry.components),
                    self.level.stepping.grid.time(step),
                )
                self.callback(Step(step, time, paths, *arrays, *names))
                self.seen += len(paths)


def warn_of_stored_steps(outcome: str) -> None:
    warn(
        f"the callback {outcome}, since it does not see the steps that an earlier run has stored "
        "in out. To see them all, give a new folder or none."
    )


def _read_only(array: Floats) -> Floats:
    view = array.view()
    view.flags.writeable = False
    return view
