"""What all batches share of the equations mass(w) − a·drift(w) = known."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array

from fespde.equations.terms import VERTEX_RULE
from fespde.fem.batched.factor import Factor
from fespde.fem.batched.integrands import KernelSetting, blocks_of
from fespde.fem.batched.kernels import FormKernel, Real
from fespde.fem.batched.layout import Layout, Slots
from fespde.fem.constant_matrices import ConstantMatrices, constant_forms
from fespde.fem.forms import BoundForms
from fespde.fem.problem import Drift
from fespde.runtime.arrays import Floats

# Beyond these, rounding in single precision would cost more Newton iterations than it saves.
_SINGLE_CONDITION, _SINGLE_DOFS = 1e4, 2**21


class BatchedDrift:
    """A part of the drift: its constant matrices, and the kernels of the rest and its Jacobian."""

    def __init__(
        self, drift: Drift, layout: Layout, forms: BoundForms, setting: KernelSetting
    ) -> None:
        self.drift, self.layout, self._setting = drift, layout, setting
        problem = drift.problem
        constant = constant_forms(forms, drift.linear)
        operators = problem.operators
        self.matrices = ConstantMatrices(problem, operators.mass, constant, operators.assemble)
        self.kernel = FormKernel.of(drift.other, setting)
        self.regions = layout.regions(self.kernel)
        self._systems: dict[float, LinearSystem] = {}

    @cached_property
    def jacobian(self) -> FormKernel:
        return FormKernel.of(self.drift.jacobian, self._setting, self.drift.symmetric)

    @cached_property
    def slope_numbers(self) -> Floats:
        return self.layout.slope_numbers(self.jacobian)

    @cached_property
    def slots(self) -> Slots:
        blocks = {block for each in self.jacobian.summands.values() for block in blocks_of(each)}
        return Slots(
            self.layout, blocks if self.layout.fields > 1 else [(0, 0)], self.drift.symmetric
        )

    @cached_property
    def jacobian_regions(self) -> Any:
        return self.layout.regions(self.jacobian, self.slots)

    @cached_property
    def tridiagonal(self) -> bool:
        slots, free = self.slots, self.layout.free
        chain = len(slots.rows) == 3 * free - 2 and abs(slots.rows - slots.columns).max() <= 1
        return self.layout.fields == 1 and (not free or bool(chain))

    @cached_property
    def slot_mass(self) -> Floats | None:
        """M's entry in each slot, if the Jacobian's varying part is nearly M times nodal slopes."""
        layout, slots, lumped = self.layout, self.slots, self.drift.problem.lumped
        if not (self.jacobian.slopes.text and layout.free) or self.varies_widely:
            return None
        if any((each.degree == VERTEX_RULE) != lumped for each in self.jacobian.summands[None]):
            return None
        mass = layout.sparse(self.matrices.combined(np.ones(1), np.zeros(1)))
        return slots.of_matrix(mass)

    @cached_property
    def varies_widely(self) -> bool:
        """Whether a factor of the constant matrices alone may be a poor preconditioner."""
        return not (self.tridiagonal or (self.drift.symmetric and self.drift.only_reactions_vary))

    def system(self, a: float) -> "LinearSystem":
        """The first that is asked for is kept for good, and of the others the last."""
        if a not in self._systems:
            self._systems = dict([*self._systems.items()][:1]) | {a: LinearSystem(self, a)}
        return self._systems[a]


class LinearSystem:
    """K = M − a·(the drift's linear terms), and how to solve with the Jacobians around it."""

    def __init__(self, part: BatchedDrift, a: float) -> None:
        layout, problem, slots = part.layout, part.drift.problem, part.slots
        self._drift, self._layout, self._slots, free = part.drift, layout, slots, layout.free
        self.a, self.weights, self._tridiagonal = a, problem.weights(a), part.tridiagonal
        blocks = part.matrices.combined(problem.masses, self.weights)
        self.struct, whole = layout.matrix(blocks), layout.sparse(blocks)
        self.matrix = whole[:free, :free]
        """Between the free degrees of freedom."""
        self.condition = float(part.matrices.condition(blocks)[layout.node[:free]].max(initial=2))
        self._sums = np.concatenate([blocks[k, k].sums for k in range(layout.fields)])[
            layout.order[:free]
        ]
        self.slot_constant = slots.of_matrix(self.matrix)
        self.free_sums = self._sums - whole[:free, free:].sum(axis=1)
        simple = part.drift.only_reactions_vary and not (part.tridiagonal or problem.held)
        worst = self.condition
        if not problem.masses.all():
            worst = max(worst, part.matrices.mixed_condition(blocks, problem.masses))
        single = simple and worst < 2 * _SINGLE_CONDITION and free < _SINGLE_DOFS
        self.real: Real = np.float32 if single else np.float64
        """The precision that its linear solves need."""
        positive = free and (self._sums >= 0.5 * layout.mass[:free]).all()
        self.predicts = bool(positive and part.slot_mass is not None)
        """Whether the first Jacobian of a solve may be taken ahead, as in jacobian.c."""
        self._slot_mass, self._arrays = part.slot_mass, dict[Real, dict[str, Any]]()

    def scale(self, real: Real) -> float:
        """What Jacobians are multiplied by, so that floats can hold them."""
        return float(1 / self.factor.diagonal.max()) if real is np.float32 else 1.0

    def arrays(self, real: Real) -> dict[str, Any]:
        """The members of the `step` in step.c that all batches share."""
        if real not in self._arrays:
            layout, slots, scale = self._layout, self._slots, self.scale(real)
            masses, scaled = (
                layout.mass[: max(layout.free, 1)],
                {"scaled_slots": self.slot_constant},
            )
            own: dict[str, Any] = {"layout": layout.struct, "constant": self.struct}
            if real is np.float32:
                scaled["single_value"] = self.matrix.data
                own |= {"single_start": self.matrix.indptr, "single_column": self.matrix.indices}
            if self.predicts and self._slot_mass is not None:
                scaled["half_mass"], own["slot_ends"] = self._slot_mass / 2, slots.ends
            own |= {name: (scale * each).astype(real) for name, each in scaled.items()}
            own |= {"row_start": slots.starts, "column": slots.columns, "slot": slots.slots}
            own |= {"weight": -self.weights, "jacobian_weight": -scale * self.weights}
            own |= {"slot_constant": self.slot_constant, "free_sums": self.free_sums}
            own["norm_weight"] = (masses.mean() / masses).astype(real)
            self._arrays[real] = own | self.factor.arrays(real, scale)
        return self._arrays[real]

    @cached_property
    def factor(self) -> Factor:
        """Of K, less any growth that would make it indefinite. No path has a say in it."""
        if (self._tridiagonal and not self.predicts) or not self._layout.free:
            return Factor.of_diagonal(self.matrix)
        lack = np.maximum(0.1 * self._layout.mass[: self._layout.free] - self._sums, 0)
        return self.factorised(self.matrix + diags_array(lack))

    def factorised(self, matrix: csr_array, refinements: int = 0) -> Factor:
        layout = self._layout
        return Factor.incomplete(
            csr_array(matrix),
            layout.field[: layout.free],
            symmetric=self._drift.symmetric,
            condition=max(
                self.condition / 2, (matrix.diagonal() / layout.mass[: layout.free]).max()
            ),
            dimension=layout.mesh.dimension,
            refinements=refinements,
        )

    def jacobian(self, slots: Floats) -> csr_array:
        """From one path's slots in double precision."""
        pattern = self._slots
        varying = csr_array(
            (slots[pattern.slots], pattern.columns, pattern.starts), self.matrix.shape
        )
        return self.matrix + varying
