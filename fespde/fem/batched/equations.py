"""One batch's side of a SNES solve: the `step` of step.c, and the calls on it."""

import ctypes
from collections.abc import Callable
from pathlib import Path

import numpy as np

from fespde.expressions.coefficient import Context
from fespde.fem.batched.factor import Factor
from fespde.fem.batched.kernels import Real, algebra
from fespde.fem.batched.layout import Layout
from fespde.fem.batched.systems import BatchedDrift, LinearSystem
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.library import address_of, aligned_zeros
from fespde.runtime.structs import filled, point_at, structure
from fespde.stepping.integrals import LowRankJacobian, LowRankUpdate
from fespde.stepping.progress import Count, Line, Progress
from fespde.stepping.stopping import ROUND_OFF, Measure, Newton, Status

_Step = structure(Path(__file__).with_name("step.c"), "step")
_CALLS = (
    "start_from",
    "residual",
    "jacobian",
    "solve",
    "take_correction",
    "move",
    "examine",
    "jacobian_times",
)


class BatchEquations:
    """States have the shape (blocks, degrees of freedom, lanes)."""

    system: LinearSystem
    real: Real

    def __init__(
        self,
        part: BatchedDrift,
        low_rank: LowRankJacobian | None,
        blocks: int,
        lanes: int,
        newton: Newton,
        *,
        exact: bool,
    ) -> None:
        """With `exact`, every Jacobian is the residual's own, as PETSc's other methods expect."""
        self._exact, self.low_rank = exact or low_rank is not None, low_rank
        self._update: LowRankUpdate | None = None
        self.part, self.shape, layout = part, (blocks, part.layout.dofs, lanes), part.layout
        self.progress = Progress(
            blocks * lanes,
            part.drift.problem.initial_sizes,
            newton,
            symmetric=part.drift.symmetric,
            low_rank=low_rank is not None,
        )
        self._image, self._start, self.residuals = aligned_zeros((3, *self.shape))
        self.fixed = np.zeros((blocks, layout.dofs - layout.free, lanes))
        """The values of the constrained degrees of freedom."""
        self._known, self._context = self._start, Context(np.nan)
        self._current = np.zeros(blocks, np.int32)
        volume = layout.mesh.measures.sum()
        self._volumes = np.where(part.drift.conserved, volume, 0.0)
        self._volumes[list(low_rank.fed_fields if low_rank else ())] = 0

    def use(self, system: LinearSystem, real: Real) -> None:
        """Go on with these. The Jacobian is then blank until it is built again."""
        part, (blocks, dofs, lanes) = self.part, self.shape
        width = 1 if lanes == 1 else None
        self.library = library = algebra(part.layout.fields, width, real)
        pack = library.call("pack_size")
        packs, self.scale = -(-blocks // pack), system.scale(real)
        self.system, self.real, self._current[:] = system, real, 0
        self.jacobians = aligned_zeros((packs, part.slots.count, pack * lanes), real)
        vectors = library.call("work_vectors", int(part.drift.symmetric or part.tridiagonal))
        predicts = system.predicts and not self._exact
        directions = packs if predicts and not part.tridiagonal else 0
        self.struct = filled(
            _Step,
            blocks=blocks,
            slots=part.slots.count,
            tridiagonal=part.tridiagonal,
            symmetric=part.drift.symmetric,
            integrals=len(part.kernel.setting.varying),
            scale=self.scale,
            **system.arrays(real),
            integrate=part.kernel.address(width),
            differentiate=part.jacobian.address(width, real),
            slopes=part.jacobian.address(width, real, "slopes") if predicts else None,
            slope_numbers=part.slope_numbers,
            regions=part.regions,
            jacobian_regions=part.jacobian_regions,
            volume=self._volumes,
            jacobian=self.jacobians,
            directions=aligned_zeros((directions, dofs, pack * lanes), real),
            predicted=np.zeros(blocks, np.int32),
            fixed=self.fixed,
            residuals=self.residuals,
            image=self._image,
            start=self._start,
            current=self._current,
            work=aligned_zeros((vectors, dofs, pack * lanes), real),
            progress=self.progress.settings,
        )
        self.calls = {name: library.bind(name, self.struct) for name in _CALLS}
        self.progress.settings.condition = system.condition

    def precondition_with(self, factor: Factor) -> None:
        """In place of the system's own factor. The Jacobian stays."""
        point_at(self.struct, **factor.arrays(self.real, self.scale))

    def pose(self, known: Floats, guess: Floats, context: Context) -> None:
        """The arrays must outlive the solve."""
        struct = self.struct
        if not (self.part.drift.autonomous or context.same_as(self._context)):
            self._current[:] = 0
        self._known, self._context = known, context
        if self.low_rank:  # Every lane gets integrals of its own, the spare ones too.
            self._context = self._of_lanes(np.arange(self.shape[0] * self.shape[2]))
        elif struct.integrals:
            self._pass_values()
        struct.known, struct.guess, struct.t = address_of(known), address_of(guess), context.time

    def start_from(self, guess: Floats, state: Floats) -> None:
        self.calls["start_from"](address_of(guess), address_of(state))

    def residual(self, state: Floats, out: Floats) -> None:
        self._update_integrals(state)
        self.calls["residual"](address_of(state), address_of(out))

    def build_jacobians(self, state: Floats, every_path: bool) -> None:
        self._update_integrals(state)
        self.calls["jacobian"](ctypes.c_int64(every_path), address_of(state))

    def add_low_rank(self, line: Line, solve: Callable[[Floats], Floats]) -> None:
        assert self.low_rank is not None
        (blocks, _, lanes), progress = self.shape, self.progress
        weights = self.system.weights[self.part.layout.field, None]
        self._update_integrals(line.state)
        self._update = self.low_rank.at(
            line.state.reshape(self.shape), self._context, weights, lanes
        )

        def solve_scaled(load: Floats) -> Floats:
            scales = progress.scales_to_residual(self._norms(load)).reshape(blocks, 1, lanes)
            return np.where(scales > 0, solve(np.where(scales > 0, scales * load, 0)) / scales, 0)

        positive = self._update.correct(line.correction.reshape(self.shape), solve_scaled)
        progress.status[(progress.status == Status.GOING) & ~positive] = Status.INDEFINITE

    def take_correction(self, line: Line) -> None:
        self.calls["take_correction"](*map(address_of, line))

    def move(self, line: Line) -> None:
        self.calls["move"](address_of(line.state), address_of(line.correction))

    def examine(self, line: Line) -> None:
        layout, (blocks, _, lanes) = self.part.layout, self.shape
        own, others = np.zeros((2, *self.shape))
        self.calls["examine"](*map(address_of, (line.residual, line.correction, own, others)))
        counts = self.progress.counts
        wanted = (counts[Count.SEARCHING] & counts[Count.EXAMINED]).reshape(blocks, lanes)
        paths, place = (
            np.flatnonzero(wanted),
            (wanted.nonzero()[0], slice(None), wanted.nonzero()[1]),
        )
        own, others = own[place], others[place] + abs(self._known[place])
        values = self._start[place][:, layout.position].swapaxes(0, 1)
        context = self._of_lanes(paths)
        for field, dofs in enumerate(layout.position):
            rounding = self.part.drift.reactions.rounding(
                field, values, context, layout.mesh.points.T
            )
            masses = layout.mass[dofs]
            noise = others[:, dofs] + self.system.weights[field] * masses * rounding
            for measure, size in ((Measure.NOISE, noise), (Measure.FLOOR, noise + own[:, dofs])):
                norms = np.sqrt((size**2 / masses)[:, dofs < layout.free].sum(axis=1))
                self.progress.measures[measure, field, paths] = ROUND_OFF * norms
        if self._update:
            floor = ROUND_OFF * self._update.rounding(self._norms, abs(self._start))
            self.progress.measures[Measure.FLOOR] += np.where(wanted.ravel(), floor, 0)

    def anywhere(self, holds: bool) -> bool:
        return holds

    def _of_lanes(self, lanes: Ints) -> Context:
        """The context of some lanes. Those beyond the batch's last path repeat that path."""
        last = max(map(len, self._context.values.values()), default=1) - 1
        return self._context.of_paths(np.minimum(lanes, last))

    def _pass_values(self) -> None:
        """Give the kernels the values that the context has for the drift's coefficients."""
        values = self._context.stacked(self.part.kernel.setting.varying)
        point_at(self.struct, held=Layout.in_lanes(values, self.shape[0], self.shape[2]))

    def _update_integrals(self, state: Floats) -> None:
        if self.low_rank:
            paths, state = self.shape[0] * self.shape[2], state.reshape(self.shape)
            self._context = self.low_rank.with_integrals(state, paths, self._context)
            self._pass_values()

    def _norms(self, load: Floats) -> Floats:
        """A load's norms as residuals have them, with shape (fields, paths)."""
        layout = self.part.layout
        weights = (layout.field == np.arange(layout.fields)[:, None]) / layout.mass
        return np.sqrt(weights @ np.square(load)).swapaxes(0, 1).reshape(layout.fields, -1)
