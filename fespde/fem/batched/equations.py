"""One batch's side of a SNES solve: the `step` of step.c, and the calls on it. It is rank-local."""

import ctypes
import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from fespde.expressions.coefficient import Context
from fespde.fem.batched.kernels import Real, algebra
from fespde.fem.batched.layout import Layout
from fespde.fem.batched.systems import BatchedDrift, Factor, LinearSystem
from fespde.fem.snes import FactorAge, are_near
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.library import address_of, aligned_zeros
from fespde.runtime.structs import filled, point_at, structure
from fespde.stepping.integrals import LowRankJacobian, LowRankUpdate
from fespde.stepping.progress import Count, Line, Progress
from fespde.stepping.stopping import ROUND_OFF, Measure, Newton, Status

_StepStruct = structure(Path(__file__).with_name("step.c"), "step")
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
    """mass(w) − a·drift(w) = known, for states of shape (blocks, dofs, lanes).

    `StepEquations` in snes.py documents the methods that the SNES calls.
    """

    system: LinearSystem
    real: Real
    """The precision of the Jacobians and the linear solves."""
    _factor: Factor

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
        """With `exact`, no Jacobian is predicted, since PETSc's other methods expect true ones."""
        self._exact, self.low_rank = exact or low_rank is not None, low_rank
        self._update: LowRankUpdate | None = None
        self._integrated: Floats | None = None
        """The state whose integrals the context has."""
        self.part, self.shape, layout = part, (blocks, part.layout.dofs, lanes), part.layout
        self._coefficients = part.kernel.setting.varying
        self.progress = Progress(
            blocks * lanes,
            part.drift.problem.initial_sizes,
            newton,
            symmetric=part.drift.symmetric,
            low_rank=low_rank is not None,
        )
        self._image, self._start, self.residuals = aligned_zeros((3, *self.shape))
        self.fixed = np.zeros((blocks, layout.dofs - layout.free, lanes))
        """The values of the constrained dofs."""
        self._known, self._context = self._start, Context(math.nan)
        self._current = np.zeros(blocks, np.int32)
        self._volumes = np.where(part.drift.conserved, layout.mesh.measures.sum(), 0.0)
        self._volumes[list(low_rank.fed_fields if low_rank else ())] = 0
        self._age: FactorAge | None = None
        self._kernels: tuple[Real, bool] | None = None
        self.settled_weight = math.nan
        """The a that needs no `set_weight`. It is NaN while the factor is another weight's."""
        self.factor_is_untried = False
        """Whether a factor of the constant matrix has come since the linear solver last looked."""

    def set_weight(self, a: float, may_use_floats: bool) -> bool:
        """Go on with the weight a. Returns whether `library` and `struct` are new.

        A prepared weight has its own factor. Any other keeps the factor that is in use, until the
        iterations show that a new one would pay.
        """
        if self._age:
            counts = self.progress.counts[[Count.ITERATIONS, Count.LINEAR_ITERATIONS]]
            self._age.record(self.system.a, *counts.mean(axis=1))
        system = self.system if self._age and a == self.system.a else self.part.system(a)
        real = system.real if may_use_floats else np.float64
        kernels = (real, system.predicts and not self._exact)
        if is_new := kernels != self._kernels:
            self._kernels = kernels
            self._allocate(*kernels)
        if is_new or system is not self.system:
            self.system, self.scale, self._current[:] = system, system.scale(real), 0
            point_at(self.struct, **system.members(real))
            self.progress.settings.condition = system.condition
        if self._age and a not in self.part.prepared and self._age.serves(a):
            self._install(self._factor, self._age)
        else:
            near = [] if self._age else [e for e in self.part.prepared.values() if are_near(a, e.a)]
            source = min(near, key=lambda other: abs(other.a - a), default=system)
            self._install(source.factor, FactorAge(source.a))
            self.factor_is_untried = True
        return is_new

    def precondition_with(self, factor: Factor) -> None:
        """Use a factor that was made for the present weight. The Jacobians stay as they are."""
        self._install(factor, FactorAge(self.system.a))

    def pose(self, known: Floats, guess: Floats, context: Context) -> None:
        """Set the equations of the next solve. The arrays must outlive it."""
        struct = self.struct
        if not (self.part.drift.autonomous or context.same_as(self._context)):
            self._current[:] = 0
        self._known, self._context = known, context
        if self.low_rank:  # Every lane gets integrals of its own, the spare ones too.
            self._context = self._of_lanes(np.arange(self.shape[0] * self.shape[2]))
            self._integrated = None
        elif self._coefficients:
            self._pass_coefficients()
        struct.known, struct.guess, struct.t = address_of(known), address_of(guess), context.time

    def start_from(self, guess: Floats, state: Floats) -> None:
        """Copy the guess into the state, with the values of `fixed` at the constrained dofs."""
        self.calls["start_from"](address_of(guess), address_of(state))

    def residual(self, state: Floats, out: Floats) -> None:
        self._update_integrals(state)
        self.calls["residual"](address_of(state), address_of(out))

    def build_jacobians(self, state: Floats, every_path: bool) -> None:
        """Fill `jacobians` for the unsolved paths, or for every path."""
        self._update_integrals(state)
        self.calls["jacobian"](ctypes.c_int64(every_path), address_of(state))

    def add_low_rank(self, line: Line, solve: Callable[[Floats], Floats]) -> None:
        assert self.low_rank is not None
        (blocks, _, lanes), progress = self.shape, self.progress
        state, _, correction = (array.reshape(self.shape) for array in line)
        weights = self.system.weights[self.part.layout.field, None]
        self._update_integrals(state)
        self._update = self.low_rank.at(state, self._context, weights, lanes)

        def solve_scaled(load: Floats) -> Floats:
            scales = progress.scales_to_residual(self._norms(load)).reshape(blocks, 1, lanes)
            return np.where(scales > 0, solve(np.where(scales > 0, scales * load, 0)) / scales, 0)

        positive = self._update.correct(correction, solve_scaled)
        progress.status[(progress.status == Status.GOING) & ~positive] = Status.INDEFINITE

    def take_correction(self, line: Line) -> None:
        self.calls["take_correction"](*map(address_of, line))

    def move(self, line: Line) -> None:
        self.calls["move"](address_of(line.state), address_of(line.correction))

    def examine(self, line: Line) -> None:
        layout, progress, lanes = self.part.layout, self.progress, self.shape[2]
        # These are |J||w|, from a row's own field and from the other fields.
        within, across = np.zeros((2, *self.shape))
        self.calls["examine"](*map(address_of, (line.residual, line.correction, within, across)))
        wanted = progress.counts[Count.SEARCHING] & progress.counts[Count.EXAMINED]
        paths = np.flatnonzero(wanted)
        place = (paths // lanes, slice(None), paths % lanes)
        within, across = within[place], across[place] + abs(self._known[place])
        values = self._start[place][:, layout.position].swapaxes(0, 1)
        context, points = self._of_lanes(paths), layout.mesh.points.T
        for field, dofs in enumerate(layout.position):
            rounding = self.part.drift.reactions.rounding(field, values, context, points)
            masses = layout.mass[dofs]
            noise = across[:, dofs] + self.system.weights[field] * masses * rounding
            for measure, size in ((Measure.NOISE, noise), (Measure.FLOOR, noise + within[:, dofs])):
                norms = np.sqrt((size**2 / masses)[:, dofs < layout.free].sum(axis=1))
                progress.measures[measure, field, paths] = ROUND_OFF * norms
        if self._update:
            floor = ROUND_OFF * self._update.rounding(self._norms, abs(self._start))
            progress.measures[Measure.FLOOR] += np.where(wanted, floor, 0)

    def anywhere(self, holds: bool) -> bool:
        return holds

    def _allocate(self, real: Real, predicts: bool) -> None:
        """Make the struct, the Jacobians and the work arrays for the kernels of one precision."""
        part, (blocks, dofs, lanes) = self.part, self.shape
        width = 1 if lanes == 1 else None
        self.real, self.library = real, algebra(part.layout.fields, width, real)
        pack = self.library.call("pack_size")
        packs = -(-blocks // pack)
        self.jacobians = aligned_zeros((packs, part.slots.count, pack * lanes), real)
        vectors = self.library.call("work_vectors", int(part.drift.symmetric or part.tridiagonal))
        directions = packs if predicts and not part.tridiagonal else 0
        self.struct = filled(
            _StepStruct,
            blocks=blocks,
            slots=part.slots.count,
            tridiagonal=part.tridiagonal,
            symmetric=part.drift.symmetric,
            coefficient_count=len(self._coefficients),
            integrate=part.kernel.address(width),
            differentiate=part.jacobian.address(width, real),
            derivatives=part.jacobian.address(width, real, "derivatives") if predicts else None,
            derivative_numbers=part.derivative_numbers,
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
        self.calls = {name: self.library.bind(name, self.struct) for name in _CALLS}

    def _install(self, factor: Factor, age: FactorAge) -> None:
        self._factor, self._age = factor, age
        borrowed = age.weight != self.system.a
        self.settled_weight = math.nan if borrowed else age.weight
        least = self.system.diagonal if borrowed else None
        point_at(self.struct, **factor.members(self.real, self.scale, least))

    def _of_lanes(self, lanes: Ints) -> Context:
        """The context of some lanes. Those beyond the batch's last path repeat that path."""
        last = max(map(len, self._context.values.values()), default=1) - 1
        return self._context.of_paths(np.minimum(lanes, last))

    def _pass_coefficients(self) -> None:
        """Give the kernels the values that the context has for the drift's coefficients."""
        values = self._context.stacked(self._coefficients)
        point_at(self.struct, coefficients=Layout.in_lanes(values, self.shape[0], self.shape[2]))

    def _update_integrals(self, state: Floats) -> None:
        """Bring the integrals in the context, and in the kernels, up to date with the state."""
        if not self.low_rank:
            return
        paths, state = self.shape[0] * self.shape[2], state.reshape(self.shape)
        if self._integrated is None or not np.array_equal(state, self._integrated):
            self._integrated = state.copy()
            self._context = self.low_rank.with_integrals(state, paths, self._context)
            self._pass_coefficients()

    def _norms(self, load: Floats) -> Floats:
        """A load's norms as residuals have them, with shape (fields, paths)."""
        layout = self.part.layout
        weights = (layout.field == np.arange(layout.fields)[:, None]) / layout.mass
        return np.sqrt(weights @ np.square(load)).swapaxes(0, 1).reshape(layout.fields, -1)
