"""The integrands of a UFL form as the writers of kernels get them, and the forms they decline."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, product

import numpy as np
import sympy

from fespde.equations.coefficients import MeshCoefficient, MeshValues
from fespde.equations.forms import FormTerm, JacobianTerm
from fespde.equations.terms import Terms, linear_and_other
from fespde.expressions.c_code import outline
from fespde.expressions.coefficient import Coefficient, Support, coefficients_in, varying_in
from fespde.expressions.symbols import COORDINATES, FacetGeometry, with_gradients
from fespde.expressions.ufl_code import from_ufl
from fespde.mesh.box import Box
from fespde.runtime.arrays import Ints


def reason_to_decline(terms: Terms, fields: Sequence[sympy.Symbol]) -> str | None:
    """Why the batched engine cannot take these terms; None if it can.

    DOLFINx assembles its constant matrices, so only the other terms need to suit its kernels.
    """
    on_facets = [each for each in terms.drift if each.facets]
    varying = [*linear_and_other(on_facets, with_gradients(fields))[1], *terms.noise]
    unless = "unless it is linear in the fields, with coefficients that are constant in time"
    if any(each.is_interior for each in varying):
        return f"it has no kernel for an integral over interior facets (dS), {unless}"
    if any(each.integrand.has(FacetGeometry) for each in varying):
        return f"it has no kernel for a term with a facet's size, {unless}"
    for each in varying_in(*(term.integrand for term in terms.all)):
        if each.support is not Support.NUMBER:
            return f"it has no kernel for {each}, a field that differs by path or in time"
    return None


@dataclass(frozen=True)
class Summand:
    """The integral of `factor` times a test function, and in a Jacobian a trial function."""

    factor: sympy.Expr
    degree: int
    test: tuple[int, int | None]
    """The field, and the axis along which it is differentiated."""
    trial: tuple[int, int | None] | None = None

    @staticmethod
    def of(given: FormTerm | JacobianTerm) -> "Summand":
        """It is read from the term's UFL expression."""
        term = given.term if isinstance(given, JacobianTerm) else given
        trial = (given.field, given.axis) if isinstance(given, JacobianTerm) else None
        return Summand(from_ufl(term.factor), term.chosen_degree, (term.field, term.axis), trial)

    @property
    def derivatives(self) -> int:
        """How many of its basis functions are differentiated."""
        return sum(each is not None and each[1] is not None for each in (self.test, self.trial))


def blocks_of(summands: Sequence[Summand]) -> list[tuple[int, int]]:
    """The Jacobian's blocks, in the order in which the kernel takes their slots."""
    return sorted({(each.test[0], each.trial[0]) for each in summands if each.trial})


@dataclass(frozen=True)
class KernelSetting:
    """What the kernels of one form have in common."""

    values: MeshValues
    fields: Sequence[sympy.Symbol]
    increments: Sequence[sympy.Symbol]
    at_points: Sequence[bool]
    """For each of the increments, whether it is given at a rule's points, and not at the nodes."""
    varying: Sequence[Coefficient]
    """The numbers whose values come with each call, in this order."""
    weight: float
    """About how much the form counts beside the mass matrix."""

    @property
    def dimension(self) -> int:
        return self.values.mesh.dimension

    @property
    def axes(self) -> int:
        return self.values.mesh.ambient_dimension


def is_fixed(expression: sympy.Basic) -> bool:
    """Whether it depends on the place alone, so that its values can be computed once."""
    return bool(expression.free_symbols) and all(map(_is_fixed, expression.free_symbols))


def has_fixed(expression: sympy.Basic) -> bool:
    """Whether some part of it is fixed."""
    return any(map(_is_fixed, expression.free_symbols))


def _is_fixed(symbol: sympy.Symbol) -> bool:
    return symbol in COORDINATES or isinstance(symbol, MeshCoefficient)


def is_cellwise(fixed: sympy.Expr) -> bool:
    """Whether a fixed expression is constant in each cell."""
    in_cells = all(each.support is Support.CELLS for each in coefficients_in(fixed))
    return in_cells and not fixed.has(*COORDINATES)


def with_fixed_parts(
    expression: sympy.Expr, wanted: Callable[[sympy.Expr], bool]
) -> tuple[sympy.Expr, dict[sympy.Symbol, sympy.Expr]]:
    """The expression with a symbol for each largest fixed part that is `wanted`, and those parts.

    The numbers in a sum or a product stay outside, so that no value of theirs changes the result.
    """
    found: dict[sympy.Expr, sympy.Expr] = {}
    _rewritten(expression, wanted, lambda part: found.setdefault(part, part))
    ordered = enumerate(sorted(found, key=outline))
    symbols = {part: sympy.Symbol(f"fixed[{k}]", real=True) for k, part in ordered}
    rewritten = _rewritten(expression, wanted, symbols.__getitem__)
    return rewritten, {symbol: part for part, symbol in symbols.items()}


def _rewritten(
    node: sympy.Expr,
    wanted: Callable[[sympy.Expr], bool],
    taken: Callable[[sympy.Expr], sympy.Expr],
) -> sympy.Expr:
    """The node with `taken(part)` in place of each largest fixed part that is `wanted`."""
    if not has_fixed(node):
        return node
    if node.is_Add or node.is_Mul:
        fixed = [each for each in node.args if is_fixed(each)]
        if node.is_Mul and fixed and wanted(part := sympy.Mul(*fixed)):
            others = (_rewritten(each, wanted, taken) for each in node.args if each not in fixed)
            return sympy.Mul(taken(part), *others)
        return node.func(*(_rewritten(each, wanted, taken) for each in node.args))
    if is_fixed(node) and wanted(node):
        return taken(node)
    operands = [_rewritten(each, wanted, taken) for each in node.args]
    return node.func(*operands, evaluate=False) if operands else node


@dataclass(frozen=True)
class CellGroup:
    """The cells that a kernel takes in one pass of its loop, which is called a patch in the C.

    They have one size, and are given by the numbers that their nodes have in the group.
    """

    cells: tuple[tuple[int, ...], ...]

    @staticmethod
    def of_cell(dimension: int) -> "CellGroup":
        return CellGroup((tuple(range(dimension + 1)),))

    @staticmethod
    def of_cube(dimension: int) -> "CellGroup":
        """The cells of one cube of a `box`. The nodes that most cells share come first."""
        cells = Box(((0.0, 1.0),) * dimension, (1,) * dimension).triangulation().cells
        numbers = np.argsort(np.argsort(-np.bincount(cells.ravel()), kind="stable"))
        return CellGroup(tuple(map(tuple, numbers[cells].tolist())))

    @property
    def nodes(self) -> range:
        return range(max(map(max, self.cells)) + 1)

    def pairs(self, symmetric: bool) -> list[tuple[int, int]]:
        """The nodes that share a cell, in the order in which a kernel takes their slots."""
        nodes = self.nodes
        pairs = combinations_with_replacement(nodes, 2) if symmetric else product(nodes, nodes)
        return [(a, b) for a, b in pairs if any(a in each and b in each for each in self.cells)]

    def corners(self, cells: Ints) -> Ints:
        """From a mesh's cells, which come patch by patch, to each patch's nodes."""
        first = np.unique(self.cells, return_index=True)[1]
        return cells.reshape(-1, np.size(self.cells))[:, first]

    def header(self, symmetric: bool) -> str:
        """The macros that patch.h needs."""
        pairs = self.pairs(symmetric)
        mask = sum(1 << 8 * a + b for a, b in pairs)
        return f"#define ENTRIES {len(pairs)}\n#define ENTRY_MASK {mask}ull"
