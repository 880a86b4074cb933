"""What all batches share of the equations mass(w) − a·drift(w) = known.

The drift's linear terms with constant coefficients make a matrix A, and the *constant matrix* of a
solve is K = M − aA. The rest of the drift and of its Jacobian are kernels. All of it is rank-local.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array, tril

from fespde.equations.terms import VERTEX_RULE
from fespde.fem.batched.integrands import KernelSetting, blocks_of
from fespde.fem.batched.kernels import FormKernel, Real
from fespde.fem.batched.layout import Layout, Slots
from fespde.fem.constant_matrices import Block, ConstantMatrices, Entries, constant_forms
from fespde.fem.forms import BoundForms
from fespde.fem.problem import Drift
from fespde.runtime.arrays import Bools, Floats, Ints
from fespde.runtime.foreign import CStruct
from fespde.runtime.library import compile_library
from fespde.runtime.structs import Member, filled, structure

# Beyond these, rounding in single precision would cost more Newton iterations than it saves.
_SINGLE_CONDITION, _SINGLE_DOFS = 1e4, 2**21

_FACTOR_SOURCE = Path(__file__).with_name("factor.c")
_RowsStruct = structure(_FACTOR_SOURCE, "rows")
# The smallest drop tolerance in each dimension. Below it, the fill costs more than it saves.
_FINEST_DROP = {1: 1e-12, 2: 1e-4, 3: 7e-4}
_COARSEST_DROP, _DROP_BY_CONDITION, _LONGEST_ROW = 7e-4, 0.3, 64
# The diagonal is raised by this share, or the last pivot of a very stiff flux is lost to rounding.
_SHIFT = 1e-13
# Residuals are smooth, so the factor should be nearly exact on a constant.
_RELAXATION = 0.95


class BatchedDrift:
    """A part of the drift: its constant matrices, and the kernels of the rest and its Jacobian."""

    def __init__(
        self, drift: Drift, layout: Layout, forms: BoundForms, setting: KernelSetting
    ) -> None:
        self.drift, self.layout, self._setting = drift, layout, setting
        problem, serial = drift.problem, drift.problem.serial
        constant = constant_forms(forms, drift.linear)
        self.matrices = ConstantMatrices(problem, serial.mass, constant, serial.assemble)
        self.kernel = FormKernel.of(drift.other, setting)
        self.regions = layout.regions(self.kernel)
        self.prepared: dict[float, LinearSystem] = {}
        """The systems of the weights that a typical step uses. Each has a factor of its own."""
        self._latest: LinearSystem | None = None
        self._patterns: dict[bool, _Pattern] = {}

    @cached_property
    def jacobian(self) -> FormKernel:
        return FormKernel.of(self.drift.jacobian, self._setting, self.drift.symmetric)

    @cached_property
    def derivative_numbers(self) -> Floats:
        return self.layout.derivative_numbers(self.jacobian)

    @cached_property
    def slots(self) -> Slots:
        blocks = {block for each in self.jacobian.summands.values() for block in blocks_of(each)}
        return Slots(
            self.layout, blocks if self.layout.fields > 1 else [(0, 0)], self.drift.symmetric
        )

    @cached_property
    def jacobian_regions(self) -> CStruct:
        return self.layout.regions(self.jacobian, self.slots)

    @cached_property
    def tridiagonal(self) -> bool:
        slots, free = self.slots, self.layout.free
        chain = len(slots.rows) == 3 * free - 2 and abs(slots.rows - slots.columns).max() <= 1
        return self.layout.fields == 1 and (not free or bool(chain))

    @cached_property
    def slot_mass(self) -> Floats | None:
        """M's entry in each slot, if the Jacobian can be predicted as in jacobian.c.

        Its varying part must then be nearly M times the reaction's derivative at the nodes.
        """
        layout, slots, lumped = self.layout, self.slots, self.drift.problem.lumped
        if not (self.jacobian.derivatives.text and layout.free) or self.varies_widely:
            return None
        if any((each.degree == VERTEX_RULE) != lumped for each in self.jacobian.summands[None]):
            return None
        mass = layout.sparse(self.matrices.combined(np.ones(1), np.zeros(1)))
        return slots.of_matrix(mass)

    @cached_property
    def varies_widely(self) -> bool:
        """Whether a factor of the constant matrix alone may be a poor preconditioner."""
        return not (self.tridiagonal or (self.drift.symmetric and self.drift.only_reactions_vary))

    def prepare(self, a: float) -> "LinearSystem":
        """The system of a weight that a typical step uses, which is then kept for good."""
        self.prepared[a] = self.system(a)
        self._patterns.clear()  # A run of equal steps never needs them again.
        return self.prepared[a]

    def system(self, a: float) -> "LinearSystem":
        """The system of any weight. Of those that are not prepared, only the latest is kept."""
        if a in self.prepared:
            return self.prepared[a]
        if self._latest is None or self._latest.a != a:
            # With a = 0, the matrix has fewer entries.
            if bool(a) not in self._patterns:
                self._patterns[bool(a)] = _Pattern(self, self.drift.problem.weights(a) != 0)
            self._latest = LinearSystem(self, self._patterns[bool(a)], a)
        return self._latest


class _Pattern:
    """Where K's entries go in the kernels' arrays. With it, a new weight needs no sorting.

    The places are found by laying out a matrix whose entries are their own numbers, from 1 on.
    Number 0 stands for a zero.
    """

    def __init__(self, part: BatchedDrift, weighted: Bools) -> None:
        """`weighted` says for each field whether its drift counts in K."""
        layout, masses, free = part.layout, part.drift.problem.masses, part.layout.free
        mass = part.matrices.combined(masses, 0 * masses)
        drift = part.matrices.combined(0 * masses, weighted.astype(float))
        entries, rows = layout.pattern.nnz, layout.pattern.shape[0]
        every, nonzero = dict[Block, Entries](), dict[Block, Entries]()
        for k, block in enumerate(mass):
            data, sums = (1.0 + k * count + np.arange(count) for count in (entries, rows))
            used = (mass[block].data != 0) | (drift[block].data != 0)
            every[block], nonzero[block] = Entries(data, sums), Entries(used * data, sums)
        numbered = layout.matrix(nonzero)
        self._struct, arrays = type(numbered), numbered.kept
        self._indices = {name: arrays[name] for name in ("start", "column", "anchor")}
        self._values, self._sums = (arrays[name].astype(np.int32) for name in ("value", "sum"))
        whole = layout.sparse(every)[:free].astype(np.int32)
        self.inner: csr_array = whole[:, :free]
        """The numbers of the entries between free dofs."""
        self._outer = whole[:, free:].tocoo()
        self.slots: Ints = part.slots.of_matrix(self.inner).astype(np.int32)
        """The number of the entry in each slot."""

    def struct(self, entries: Floats, blocks: Mapping[Block, Entries]) -> CStruct:
        """The `matrix` of layout.h."""
        sums = np.concatenate([[0.0], *(each.sums for each in blocks.values())])
        return filled(
            self._struct, **self._indices, value=entries[self._values], sum=sums[self._sums]
        )

    def constrained_sums(self, entries: Floats) -> Floats:
        """The sum of each free row over the constrained columns."""
        outer = self._outer
        return np.bincount(outer.coords[0], entries[outer.data], outer.shape[0])


class LinearSystem:
    """The constant matrix K of one weight a, and how to solve with the Jacobians around it."""

    def __init__(self, part: BatchedDrift, pattern: _Pattern, a: float) -> None:
        layout, problem, free = part.layout, part.drift.problem, part.layout.free
        self._drift, self._layout, self._slots = part.drift, layout, part.slots
        self.a, self.weights, self._tridiagonal = a, problem.weights(a), part.tridiagonal
        blocks = part.matrices.combined(problem.masses, self.weights)
        entries = np.concatenate([[0.0], *(each.data for each in blocks.values())])
        inner, self.struct = pattern.inner, pattern.struct(entries, blocks)
        self.matrix = csr_array((entries[inner.data], inner.indices, inner.indptr), inner.shape)
        """K between the free dofs."""
        self._slot_constant = entries[pattern.slots]
        sums = np.concatenate([blocks[k, k].sums for k in range(layout.fields)])
        sums, masses = sums[layout.order[:free]], layout.mass[:free]
        self._free_sums = sums - pattern.constrained_sums(entries)
        self._growth = np.maximum(0.1 * masses - sums, 0)
        self.diagonal: Floats = self._slot_constant[:free] + self._growth
        """The diagonal of the matrix that `factor` factorises."""
        self.condition = float(part.matrices.condition(blocks)[layout.node[:free]].max(initial=2))
        worst = self.condition
        if not problem.masses.all():
            worst = max(worst, part.matrices.mixed_condition(blocks, problem.masses))
        simple = part.drift.only_reactions_vary and not (part.tridiagonal or problem.varying)
        single = simple and worst < 2 * _SINGLE_CONDITION and free < _SINGLE_DOFS
        self.real: Real = np.float32 if single else np.float64
        """The precision that its linear solves need."""
        positive = free and (sums >= 0.5 * masses).all()
        self._slot_mass = part.slot_mass if positive else None
        self.predicts = self._slot_mass is not None
        """Whether the first Jacobian of a solve may be predicted, as in jacobian.c."""
        self._members: dict[Real, dict[str, Member]] = {}

    def scale(self, real: Real) -> float:
        """What Jacobians are multiplied by, so that floats can hold them."""
        return float(1 / self.diagonal.max()) if real is np.float32 else 1.0

    def members(self, real: Real) -> Mapping[str, Member]:
        """The members of the `step` in step.c that all batches share, but for the factor's."""
        if real not in self._members:
            layout, slots, scale = self._layout, self._slots, self.scale(real)
            masses = layout.mass[: max(layout.free, 1)]
            members: dict[str, Member] = {
                "scale": scale,
                "layout": layout.struct,
                "constant": self.struct,
                "row_start": slots.starts,
                "column": slots.columns,
                "slot": slots.slots,
                "weight": -self.weights,
                "jacobian_weight": -scale * self.weights,
                "slot_constant": self._slot_constant,
                "free_sums": self._free_sums,
                "norm_weight": (masses.mean() / masses).astype(real),
                "scaled_slots": (scale * self._slot_constant).astype(real),
            }
            if real is np.float32:
                members["single_start"] = self.matrix.indptr
                members["single_column"] = self.matrix.indices
                members["single_value"] = (scale * self.matrix.data).astype(real)
            if self._slot_mass is not None:
                members["half_mass"] = (scale * (self._slot_mass / 2)).astype(real)
                members["slot_ends"] = slots.ends
            self._members[real] = members
        return self._members[real]

    @cached_property
    def factor(self) -> "Factor":
        """The incomplete factor of K, shared by all paths.

        Growth terms are left out, so that it stays positive definite.
        """
        if (self._tridiagonal and not self.predicts) or not self._layout.free:
            return Factor.of_diagonal(self.matrix)
        return self.factorised(self.matrix + diags_array(self._growth))

    def factorised(self, matrix: csr_array, refinements: int = 0) -> "Factor":
        """The incomplete factor of any matrix between the free dofs."""
        layout = self._layout
        largest = (matrix.diagonal() / layout.mass[: layout.free]).max()
        return Factor.incomplete(
            csr_array(matrix),
            layout.field[: layout.free],
            symmetric=self._drift.symmetric,
            condition=max(self.condition / 2, largest),
            dimension=layout.mesh.dimension,
            refinements=refinements,
        )

    def jacobian(self, slots: Floats) -> csr_array:
        """The whole Jacobian, from one path's slots in double precision."""
        pattern = self._slots
        rows = (slots[pattern.slots], pattern.columns, pattern.starts)
        return self.matrix + csr_array(rows, self.matrix.shape)


@dataclass(frozen=True, eq=False)
class Factor:
    """The preconditioner that a batch's paths share: K ≈ (I + L) D (I + U).

    L and U are strictly triangular, and D has the pivots.
    """

    lower: csc_array
    """If K is symmetric, this is a view of `upper`."""
    pivots: Floats
    upper: csr_array
    diagonal: Floats
    """The diagonal of the matrix that was factorised."""
    _triangles: dict[Real, dict[str, Member]] = field(default_factory=dict)

    @staticmethod
    def of_diagonal(matrix: csr_array) -> "Factor":
        """Jacobi's preconditioner."""
        diagonal, empty = abs(matrix.diagonal()), csr_array(matrix.shape)
        return Factor(empty.T, np.where(diagonal > 0, diagonal, 1), empty, diagonal)

    @staticmethod
    def incomplete(
        matrix: csr_array,
        fields: Ints,
        *,
        symmetric: bool,
        condition: float,
        dimension: int,
        refinements: int = 0,
    ) -> "Factor":
        """Factorise without reordering, for the sake of the cache. `fields` has each row's field.

        K's inverse decays over a length √(τν), and so do the factor's entries: a few per row give
        nearly all of the exact factor's effect. The worse K's `condition`, the more are kept; and
        each of the `refinements` keeps more again.
        """
        drop = np.clip(_DROP_BY_CONDITION / condition, _FINEST_DROP[dimension], _COARSEST_DROP)
        drop, size = float(drop) / 100**refinements, matrix.shape[0]
        left, right = _equilibration(matrix, fields)
        unit = csr_array(diags_array(1 / left) @ matrix @ diags_array(1 / right))
        # As the parts of one complex matrix, K and its transpose get the same pattern.
        both = unit if symmetric else csr_array(unit + 1j * unit.T)
        values = {"value": both.data.real, "mirrored": both.data.imag}
        given = filled(_RowsStruct, start=both.indptr, column=both.indices, **values)
        longest = min(
            _LONGEST_ROW * (int(fields.max()) + 1) * 4**refinements, size, (2**31 - 1) // size
        )
        starts, columns = np.empty(size + 1, np.int32), np.empty(longest * size, np.int32)
        upper = np.empty(longest * size)  # Only the pages that are written take memory.
        lower = upper if symmetric else np.empty(longest * size)
        out = filled(_RowsStruct, start=starts, column=columns, value=upper, mirrored=lower)
        # SciPy's spilu makes a like factor, but in 3D takes time of order size².
        library = compile_library(_FACTOR_SOURCE)
        # Dropping can spoil a pivot where the mesh has obtuse angles. So each attempt is more
        # careful than the last with the entries that it drops: see `caution` and `relaxation`.
        for amends in ((0.0, _RELAXATION if symmetric else 0.0), (0.0, 0.0), (1.0, 0.0)):
            pivots = unit.diagonal() * (1 + _SHIFT)
            work = np.zeros(2 * size), np.full(5 * size, -1, np.int32)
            how = (drop, *amends, right, longest)
            if library.call("factorise", size, given, *how, out, pivots, *work):
                high = _unscaled(upper, columns, starts, right)
                low = high if symmetric else _unscaled(lower, columns, starts, left)
                return Factor(low.T, pivots * left * right, high, matrix.diagonal())
        return Factor.of_diagonal(matrix)

    def members(self, real: Real, scale: float, least: Floats | None = None) -> dict[str, Member]:
        """The members of the `step` in step.c, for `scale` times K.

        A factor of another weight's K gets this one's diagonal as the `least` that it stands for.
        """
        if real not in self._triangles:
            self._triangles[real] = self._sweeps(real)
        diagonal = self.diagonal if least is None else np.maximum(self.diagonal, least)
        return self._triangles[real] | {
            "inverse_diagonal": (1 / (scale * self.pivots)).astype(real),
            "factored_diagonal": (scale * diagonal).astype(real),
        }

    def _sweeps(self, real: Real) -> dict[str, Member]:
        """Each sweep has its rows, and their entries, in the order in which it comes to them."""
        size = len(self.pivots)
        members: dict[str, Member] = {
            "before": -np.append(0, self.lower.diagonal(-1))[:size].astype(real),
            "after": -np.append(self.upper.diagonal(1), 0)[:size].astype(real),
        }
        for name, whole in (("lower", self.lower), ("upper", self.upper[::-1, ::-1])):
            rows = tril(whole, -2, "csr")
            rows.sort_indices()
            members[name], members[f"{name}_start"] = -rows.data.astype(real), rows.indptr
            members[f"{name}_column"] = rows.indices if name == "lower" else size - 1 - rows.indices
        return members


def _unscaled(values: Floats, columns: Ints, starts: Ints, scale: Floats) -> csr_array:
    """A triangle of the equilibrated matrix's factor, in the units of the given matrix."""
    rows = csr_array((values[: starts[-1]], columns[: starts[-1]], starts), (len(scale),) * 2)
    return csr_array(diags_array(1 / scale) @ rows @ diags_array(scale))


def _equilibration(matrix: csr_array, fields: Ints) -> tuple[Floats, Floats]:
    """Scales of the rows and columns that give a unit diagonal, whatever the fields' units are."""
    diagonal = abs(matrix.diagonal())
    roots = np.sqrt(np.where(diagonal > 0, diagonal, abs(matrix).sum(axis=1)))
    if not fields.any():
        return roots, roots
    from scipy.linalg import matrix_balance

    entries, couplings = matrix.tocoo(), np.zeros((fields.max() + 1,) * 2)
    rows, columns = entries.coords
    sizes = abs(entries.data) / (roots[rows] * roots[columns])
    np.maximum.at(couplings, (fields[rows], fields[columns]), sizes)
    np.fill_diagonal(couplings, 0)
    units = matrix_balance(couplings, permute=False, separate=True)[1][0][fields]
    return roots * units, roots / units
