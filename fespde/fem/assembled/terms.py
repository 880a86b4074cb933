"""A problem's forms, assembled by DOLFINx for one path.

Values have the shape (owned nodes, fields). Every method is collective on the team.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path

import dolfinx
import numpy as np
import sympy

from fespde.equations.forms import FormTerm
from fespde.equations.terms import Term
from fespde.expressions.c_code import Numbers, to_c
from fespde.expressions.coefficient import Context
from fespde.expressions.symbols import COORDINATES, Increment, t
from fespde.fem.cell_code import cell_header, rule_code
from fespde.fem.constant_matrices import Block, ConstantMatrices, Entries, constant_forms
from fespde.fem.forms import BoundForms
from fespde.fem.function_spaces import DistributedSpace
from fespde.fem.jit import compiled
from fespde.fem.noise.discrete_noise import DiscreteNoise, SampledNoise
from fespde.fem.noise.white_noise import CellNoise
from fespde.fem.problem import Drift, Problem
from fespde.fem.rules import exact_rule
from fespde.runtime.arrays import Floats
from fespde.runtime.foreign import DolfinxForm, DolfinxFunction, DolfinxVector, UflForm
from fespde.runtime.library import compile_library

type Loads = list[tuple[int, Callable[[float, Floats], None]]]
"""Pairs of a field's number and a function of (time, loads) that adds some of its terms."""


class Assembler:
    """Holds the Functions that all of a problem's forms are written in."""

    def __init__(self, problem: Problem, split: DistributedSpace) -> None:
        self.problem, self.split, self.forms = problem, split, BoundForms(problem, split.local)
        self._time = 0.0
        # UFL numbers Functions as they are made, and names a form by those numbers.
        _ = self.forms.fields
        with split.team.together():
            self.rows = compile_library(Path(__file__).with_name("rows.c"))
        self.fixed = np.column_stack(
            [np.isin(split.nodes, each.nodes) for each in problem.constraints]
        )

    def compiled[Key](self, forms: Callable[[], Mapping[Key, UflForm]]) -> dict[Key, DolfinxForm]:
        """Make the forms and compile them. If that fails on one rank, it fails on all."""
        with self.split.team.together():  # one rank may fail to compile
            return {key: compiled(form) for key, form in forms().items()}

    def set_state(self, values: Floats, context: Context) -> None:
        """Write the state and the context into the Functions and Constants of the forms."""
        self._time = context.time
        self.forms.set_context(context)
        for function, column in zip(self.forms.fields, values.T, strict=True):
            function.x.array[:] = self.split.with_ghosts(column)

    def loads(self, terms: Sequence[FormTerm]) -> Loads:
        """Compile the terms, for `add`. On a large mesh, reactions get a kernel of fespde's."""
        problem, forms, split = self.problem, self.forms, self.split
        functions = dict(zip(problem.symbols, forms.fields, strict=True))
        for number, noise in enumerate(problem.noises):
            functions |= {} if noise.rule else {Increment(number): forms.increments[number]}
        groups: dict[tuple[int, int | None], list[FormTerm]] = {}
        others: list[FormTerm] = []
        large = split.mesh.node_share.total >= problem.thresholds.pointwise_nodes
        for term in terms:
            if large and _is_pointwise(term, functions):
                groups.setdefault((term.field, term.degree), []).append(term)
            else:
                others.append(term)
        found = self.compiled(lambda: forms.linear_forms(others))
        with split.team.together():
            pointwise = [
                (key[0], _pointwise_loads(e, functions, split)) for key, e in groups.items()
            ]
        return [*pointwise, *((field, partial(_add_form, form)) for field, form in found.items())]

    def add(self, loads: Loads, weights: Floats, out: Floats) -> None:
        """Add the loads at the state that was set, each times its field's weight."""
        for field, add in loads:
            add(self._time, vector := np.zeros(len(self.split.local.nodes)))
            vector *= weights[field]
            out[:, field] += vector[: len(out)]

    def product(self, blocks: Mapping[Block, Entries], values: Floats) -> Floats:
        """A constant matrix times the values."""
        pattern, out = self.split.mass, np.zeros(values.shape)
        for (row, column), entries in blocks.items():
            matrix = len(out), pattern.indptr, pattern.indices, entries.data, entries.sums
            known = self.split.with_ghosts(values[:, column])
            self.rows.call("add_product", *matrix, known, out.shape[1], row, out)
        return out

    def row_sums(self, data: Floats) -> Floats:
        """The sums of the rows of a matrix that has these entries on the shared pattern."""
        return np.add.reduceat(data, self.split.mass.indptr[:-1]) if len(data) else data


def _add_form(form: DolfinxForm, _time: float, loads: Floats) -> None:
    dolfinx.fem.assemble_vector(loads, form)


class AssembledDrift:
    """A part of the drift: its constant matrices, and the forms of the rest and its Jacobian."""

    def __init__(self, drift: Drift, assembler: Assembler) -> None:
        self.drift, self.assembler = drift, assembler
        problem, forms, split = drift.problem, assembler.forms, assembler.split
        constant = assembler.compiled(lambda: constant_forms(forms, drift.linear))
        self.matrices = ConstantMatrices(problem, split.mass, constant, split.assemble)
        self._loads = assembler.loads(drift.other)

    @cached_property
    def jacobian_forms(self) -> dict[Block, DolfinxForm]:
        """The compiled blocks of the Jacobian of the terms outside the constant matrices."""
        return self.assembler.compiled(
            lambda: self.assembler.forms.bilinear_forms(
                self.drift.jacobian, lambda each: each.block
            )
        )

    def image(
        self, blocks: Mapping[Block, Entries], weights: Floats, values: Floats, context: Context
    ) -> Floats:
        """The matrix times the values, less the other terms times the fields' weights."""
        out = self.assembler.product(blocks, values)
        self.assembler.set_state(values, context)
        self.assembler.add(self._loads, -weights, out)
        out[self.assembler.fixed] = 0
        return out

    def varying_jacobian(
        self, weights: Floats, values: Floats, context: Context
    ) -> dict[Block, Floats]:
        """What the other terms add to the Jacobian's entries. An infinite entry counts as 0."""
        self.assembler.set_state(values, context)
        blocks = {}
        for block, form in self.jacobian_forms.items():
            data = self.assembler.split.assemble(form).data
            blocks[block] = np.where(np.isfinite(data), -weights[block[0]] * data, 0)
        return blocks


def increment_setter(
    noise: DiscreteNoise, split: DistributedSpace, out: DolfinxVector
) -> Callable[[Floats], None]:
    """A function that takes Δβ, shape (modes, 1), and writes ΔW into `out`."""
    cells = split.local.cells
    if isinstance(noise, CellNoise):
        rows = np.arange(noise.modes).reshape(noise.mesh.cells.shape)[cells].ravel()
        scales = noise.scales[rows]
        return lambda increments: np.copyto(out.array, scales * increments[rows, 0])
    if isinstance(noise, SampledNoise):
        with split.team.together():  # one rank may meet a NaN in a mode
            matrix = noise.matrix_on(noise.mesh.cells[cells])
        # A quadrature space numbers its points cell by cell.
        return lambda increments: np.copyto(out.array, (matrix @ increments)[:, 0])
    noise.field(np.zeros((noise.modes, 1)))  # its tables count as set-up
    return lambda increments: np.copyto(out.array, noise.field(increments)[split.local.nodes, 0])


def _is_pointwise(term: Term, functions: Mapping[sympy.Symbol, DolfinxFunction]) -> bool:
    """Whether a term is a reaction in x, t and the P1 `functions` alone."""
    return term.is_reaction and term.integrand.free_symbols <= {*functions, *COORDINATES, t}


def _pointwise_loads(
    terms: Sequence[Term],
    functions: Mapping[sympy.Symbol, DolfinxFunction],
    split: DistributedSpace,
) -> Callable[[float, Floats], None]:
    """Compile reactions of one degree into a function that adds their loads at a time.

    The kernel takes several cells at once. DOLFINx would first copy each cell's values, which in 3D
    takes more memory than a matrix, and then call FFCx's kernel cell by cell, which leaves the
    vector lanes empty. This is rank-local.
    """
    mesh, space, numbers = split.mesh, split.local.space, Numbers()
    integrand = numbers.taken_from(sympy.Add(*(each.integrand for each in terms)))
    used = [symbol for symbol in functions if integrand.has(symbol)]
    names = {t: "t", **numbers.names("number[{}]")}
    names |= {symbol: f"x[{axis}]" for axis, symbol in enumerate(COORDINATES)}
    names |= {symbol: f"u[{k}]" for k, symbol in enumerate(used)}
    library = compile_library(
        cell_header(mesh),
        f"#define FUNCTIONS {len(used)}",
        rule_code("RULE", exact_rule(mesh.dimension, terms[0].chosen_degree)),
        "INLINE vec integrand(const vec *u, const vec *x, double t, const double *number)",
        f"{{ return {to_c(integrand, names)}; }}",
        Path(__file__).with_name("pointwise.c"),
    )
    geometry, measures = space.mesh.geometry, mesh.measures[split.local.cells]
    # DOLFINx copies the geometry's cells, and they differ only across a periodic side.
    corners = space.dofmap.list if mesh.unfolded is mesh else geometry.dofmaps[0]
    cells = len(measures), space.dofmap.list, corners, geometry.x, measures
    values = np.array([*numbers.values.values()])

    def add(time: float, loads: Floats) -> None:
        addresses = np.array([functions[each].x.array.ctypes.data for each in used], np.uintp)
        library.call("add_loads", *cells, addresses, values, float(time), loads)

    return add
