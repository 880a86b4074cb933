"""An SODE's numerical solution between grid times."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from fespde.discretisation.observers import Reading
from fespde.expressions.coefficient import Context
from fespde.noise.brownian import BrownianPaths
from fespde.run.frames import FrameRecorder
from fespde.run.tally import Tally
from fespde.runtime.arrays import Floats
from fespde.stepping.stepper import Batch
from fespde.stepping.stepping import Stepping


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
    motions: BrownianPaths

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
        start, end = self.stepping.time(step), self.stepping.time(step + 1)
        first, last = self.motions.at(paths, start), self.motions.at(paths, end)
        for frame in self.between[step]:
            time = float(self.frames.times[frame])
            fraction = (time - start) / (end - start)
            bridge = self.motions.at(paths, time) - first - fraction * (last - first)
            state = interpolate(
                discretisation, Context(start, drawn), before, after, fraction, bridge
            )
            self.frames.store(tally, frame, Reading(time, state.view, drawn))
