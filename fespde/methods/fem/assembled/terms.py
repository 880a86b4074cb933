"""The step's equation in UFL, with its constant matrices assembled once."""

from collections.abc import Callable
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.la import InsertMode

from fespde.arrays import Floats
from fespde.expressions.calculus import rounding_scale
from fespde.expressions.evaluation import to_numpy
from fespde.expressions.symbols import COORDINATES, t, u
from fespde.methods.fem.discrete_noise import SampledNoise
from fespde.methods.fem.dolfinx_mesh import CELL_NAMES
from fespde.methods.fem.forms import coordinates, stiffness_form, to_ufl
from fespde.methods.fem.jit import compiled
from fespde.methods.fem.split_space import SplitSpace
from fespde.methods.fem.step_equation import StepEquation

_CELLS_AT_ONCE = 8192


class Terms:
    """Vectors and rows are those of the owned nodes. Every method is collective on the team."""

    def __init__(self, step: StepEquation, split: SplitSpace) -> None:
        self.step, self.split = step, split
        space, step_size = split.local.space, step.stepping.step_size
        domain = space.mesh
        self._state, self._assembly = dolfinx.fem.Function(space), dolfinx.fem.Function(space).x
        self._time, tau = (dolfinx.fem.Constant(domain, value) for value in (0.0, step_size))
        self._increment = dolfinx.fem.Function(_noise_space(step, space))
        symbols = {u: self._state, t: self._time, **coordinates(domain)}
        v, w = ufl.TestFunction(space), ufl.TrialFunction(space)
        dx_drift, dx_noise = (
            ufl.dx(domain, degree=rule.degree) for rule in (step.drift_rule, step.noise_rule)
        )
        with split.team.together():  # one rank may fail to compile, or meet a NaN in a mode
            self._set_increment = _increment_setter(step, split, self._increment.x)
            load = tau * to_ufl(step.explicit, symbols) * v * dx_drift
            load += to_ufl(step.sigma, symbols) * self._increment * v * dx_noise
            self._load_form, self._drift_form, self._slope_form, stiffness = (
                compiled(form) if form.arguments() else None
                for form in (
                    load,
                    -tau * to_ufl(step.implicit, symbols) * v * dx_drift,
                    -tau * to_ufl(step.slope, symbols) * w * v * dx_drift,
                    stiffness_form(space, step.operators.diffusivity),
                )
            )
        self.constant = split.assemble(stiffness)
        """K = M + τA."""
        self.constant.data[:] = split.mass.data + step_size * self.constant.data
        self.diagonal, self.mass_diagonal = self.constant.diagonal(), split.mass.diagonal()
        self.fixed = np.flatnonzero(np.isin(split.nodes, step.constraints.nodes))
        self._fixed_order = np.searchsorted(step.constraints.nodes, split.nodes[self.fixed])
        self._lumped_mass = split.mass.sum(axis=1)
        self._points = step.mesh.points[split.nodes].T.copy()
        arguments = (u, t, *COORDINATES[: len(self._points)])
        self._rounding, self._slope = (
            to_numpy(each, arguments) for each in (rounding_scale(step.implicit), step.slope)
        )
        packed = dolfinx.fem.pack_coefficients(self._drift_form) if self._drift_form else {}
        self._packed = {integral: array.copy() for integral, array in packed.items()}
        self._load = np.zeros(len(split.nodes))
        self._autonomous = t not in step.implicit.free_symbols
        self._last_values, self._last_operator = np.full((2, len(split.nodes)), np.nan)

    def begin(self, values: Floats, index: int, increments: Floats) -> None:
        """Make the right-hand side from the old `values`, and give them the new boundary data."""
        stepping, split = self.step.stepping, self.split
        self._time.value = stepping.time(index)
        self._set_increment(increments)
        self._load = split.mass @ split.with_ghosts(values)
        self._set_state(values)
        self._add(self._load_form, self._load)
        self._load[self.fixed] = 0
        self._time.value = stepping.time(index + 1)
        if not self._autonomous:
            self._last_values[:] = np.nan
        if self.step.constraints.moving:
            boundary = self.step.constraints.values(stepping.time(index + 1))
            values[self.fixed] = boundary[self._fixed_order]

    def residual(self, values: Floats) -> Floats:
        """A step starts where the last one ended, which saves it one integration."""
        if any(self.split.team.collect(not np.array_equal(values, self._last_values))):
            self._last_values[:] = values
            self._last_operator = self.constant @ self.split.with_ghosts(values)
            self._set_state(values)
            self._add(self._drift_form, self._last_operator, self._repacked())
            self._last_operator[self.fixed] = 0
        return self._last_operator - self._load

    def jacobian(self, values: Floats) -> Floats:
        """Its entries, in the pattern of `constant`."""
        if self._slope_form is None:
            return self.constant.data
        self._set_state(values)
        return self.constant.data + self.split.assemble(self._slope_form).data

    def lumped_slope(self, values: Floats) -> Floats:
        """The drift's part of the Jacobian under the vertex rule, which makes it diagonal."""
        slope = self._slope(values, float(self._time.value), *self._points)
        lumped = -self.step.stepping.step_size * self._lumped_mass * slope
        lumped[self.fixed] = 0
        return lumped

    def scales(self, values: Floats) -> tuple[float, float]:
        """The norms of the state and of the rounding: see `newton_rule.residual_target`."""
        drift = self._rounding(values, float(self._time.value), *self._points)
        drift = self.step.stepping.step_size * np.where(drift < np.inf, drift, 0)
        magnitudes = np.abs(self.diagonal * values) + self.mass_diagonal * drift
        vectors = (self._load, self.mass_diagonal * values, magnitudes)
        for vector in vectors:
            vector[self.fixed] = 0
        load, mass, terms = np.sqrt(self.split.total(np.array([each @ each for each in vectors])))
        return max(load, mass), load + terms

    def _set_state(self, values: Floats) -> None:
        self._state.x.array[: len(values)] = values
        self._state.x.scatter_forward()

    def _repacked(self) -> dict[Any, Floats]:
        """The state cell by cell, which is the drift's one coefficient. DOLFINx packs it slowly."""
        state, cells = self._state.x.array, self.split.local.space.dofmap.list
        for packed in self._packed.values():
            for first in range(0, len(cells) if packed.size else 0, _CELLS_AT_ONCE):
                piece = slice(first, first + _CELLS_AT_ONCE)
                state.take(cells[piece], out=packed[piece], mode="clip")
        return self._packed

    def _add(self, form: Any, out: Floats, coefficients: Any = None) -> None:
        if form is not None:
            self._assembly.array[:] = 0
            dolfinx.fem.assemble_vector(self._assembly.array, form, coeffs=coefficients)
            self._assembly.scatter_reverse(InsertMode.add)
            out += self._assembly.array[: len(out)]


def _noise_space(step: StepEquation, space: Any) -> Any:
    if not isinstance(step.noise, SampledNoise):
        return space
    cell = CELL_NAMES[step.mesh.dimension]
    element = basix.ufl.quadrature_element(cell, degree=step.noise.rule.degree)
    return dolfinx.fem.functionspace(space.mesh, element)


def _increment_setter(step: StepEquation, split: SplitSpace, out: Any) -> Callable[[Floats], None]:
    """Rank-local. A collective function that writes ΔW into `out`, given Δβ (modes, 1)."""
    noise, owned = step.noise, len(split.nodes)
    if noise is None:
        return lambda _: None
    if isinstance(noise, SampledNoise):
        matrix = noise.matrix_on(step.mesh.cells[split.local.cells])
        # A quadrature space numbers its points cell by cell.
        return lambda increments: np.copyto(out.array, (matrix @ increments)[:, 0])
    if split.team.size == 1 and not noise.streamed:
        matrix = noise.matrix
        return lambda increments: np.copyto(out.array, (matrix @ increments)[split.nodes, 0])
    loads = noise.loads_at(split.nodes)

    def project(increments: Floats) -> None:
        out.array[:owned] = split.solve_mass(loads(increments)[:, 0])
        out.scatter_forward()

    return project
