"""An equation's terms as UFL forms, and their Jacobians. Both engines are made from these."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import sympy
import ufl

from fespde.equations.moments import Moment, moments_in
from fespde.equations.terms import VERTEX_RULE, Term
from fespde.expressions import symbols
from fespde.expressions.c_code import Numbers, outline
from fespde.expressions.from_ufl import from_ufl
from fespde.expressions.symbols import gradient_of, increment
from fespde.expressions.to_ufl import to_ufl
from fespde.fem.boundary import boundary_cells
from fespde.fem.dolfinx_mesh import CELL_NAMES, LocalSpace
from fespde.fem.problem import Problem
from fespde.fem.rules import rule

TEST, TRIAL = sympy.symbols("test() trial()", real=True)


class Forms:
    """The P1 functions of one rank's part of the mesh, and forms in them.

    Each field has a scalar Function and a form of its own, so a system's Jacobian comes in blocks.
    A form with moments is collective on the team, the first time.
    """

    def __init__(self, problem: Problem, local: LocalSpace, read_back: bool = False) -> None:
        """Numbers become Constants, to spare compiling, unless the forms are only `read_back`."""
        self._read_back = read_back
        space, self._domain = local.space, local.space.mesh
        self._problem, self._cells = problem, local.cells
        self._moments: dict[tuple[Moment, int], Any] = {}
        self.fields = [dolfinx.fem.Function(space) for _ in problem.fields]
        self.increments = [dolfinx.fem.Function(_space_of(each, space)) for each in problem.noises]
        self.time = dolfinx.fem.Constant(self._domain, 0.0)
        held = dict.fromkeys((*problem.held, *problem.held_in_noise))
        self.held = {symbol: dolfinx.fem.Constant(self._domain, 0.0) for symbol in held}
        self._test, self._trial = ufl.TestFunction(space), ufl.TrialFunction(space)
        named = (*problem.symbols, *map(increment, range(len(self.increments))))
        self._symbols = dict(zip((*self.fields, *self.increments), named, strict=True))
        self._values = self._values_of_symbols(problem)
        self._symbols |= {self.time: symbols.t, self._test: TEST, self._trial: TRIAL}
        self._symbols |= {constant: symbol for symbol, constant in self.held.items()}
        if problem.materials is not None:
            tags = dolfinx.fem.Function(dolfinx.fem.functionspace(self._domain, ("DG", 0)))
            tags.x.array[tags.function_space.dofmap.list[:, 0]] = problem.materials[local.cells]
            self._values[symbols.MATERIAL], self._symbols[tags] = tags, symbols.MATERIAL
        parts = {term.part for term in (*problem.drift, *problem.noise)}
        self._parts = sorted(part for part in parts if part is not None)
        facets = [(k, _facets(problem, local, part)) for k, part in enumerate(self._parts)]
        self._ds = ufl.Measure("ds", self._domain, subdomain_data=facets)

    def linear_forms(self, terms: Sequence[Term]) -> dict[int, Any]:
        """The sum of each field's terms, if it has any."""
        forms = {
            field: self._sum([each for each in terms if each.field == field], self._read_back)
            for field in sorted({each.field for each in terms})
        }
        return {field: form for field, form in forms.items() if _has_arguments(form)}

    def jacobians(self, terms: Sequence[Term]) -> dict[tuple[int, int], Any]:
        """The blocks that are not zero, by the fields of their test and trial functions."""
        blocks = {
            (row, column): self._derivative(form, field)
            for row, form in self.linear_forms(terms).items()
            for column, field in enumerate(self.fields)
            if field in form.coefficients()
        }
        return {place: form for place, form in blocks.items() if _has_arguments(form)}

    def constant_jacobian(self, terms: Sequence[Term], column: int) -> Any:
        """One block, from linear terms."""
        return self._derivative(self._sum(terms, literal=False), self.fields[column])

    def integrands(self, form: Any) -> Iterator[tuple[sympy.Expr, str | None, int]]:
        """Each integral of a form as an expression at a point, with its part and its degree."""
        for integral in form.integrals():
            rule = integral.metadata()
            degree = (
                VERTEX_RULE if rule["quadrature_rule"] == "vertex" else rule["quadrature_degree"]
            )
            on_cells = integral.integral_type() == "cell"
            part = None if on_cells else self._parts[int(np.ravel(integral.subdomain_id())[0])]
            yield from_ufl(integral.integrand(), self._symbols), part, degree

    def _derivative(self, form: Any, field: Any) -> Any:
        return ufl.algorithms.expand_derivatives(ufl.derivative(form, field, self._trial))

    def _sum(self, terms: Sequence[Term], literal: bool) -> Any:
        if literal:
            return sum(self._integral(each, each.integrand, {}) for each in terms)
        numbers = Numbers()
        terms = sorted(terms, key=lambda e: str((e.part, e.axis, e.degree, outline(e.integrand))))
        integrands = [numbers.taken_from(each.integrand) for each in terms]
        constant = dolfinx.fem.Constant(self._domain, np.array([*numbers.values.values()]))
        values = {symbol: constant[k] for k, symbol in enumerate(numbers.values)}
        return sum(self._integral(*each, values) for each in zip(terms, integrands, strict=True))

    def _integral(self, term: Term, integrand: sympy.Expr, numbers: dict[Any, Any]) -> Any:
        rule = {"scheme": "default", "degree": term.degree}
        if term.degree == VERTEX_RULE:
            rule = {"scheme": "vertex", "degree": 1}
        measure = ufl.dx(self._domain, **rule)
        if term.part is not None:
            measure = self._ds(self._parts.index(term.part), **rule)
        test = self._test if term.axis is None else self._test.dx(term.axis)
        moments = {e.symbol: self._moment(e, term.degree or 0) for e in moments_in(term.integrand)}
        return to_ufl(integrand, self._values | moments | numbers) * test * measure

    def _moment(self, moment: Moment, degree: int) -> Any:
        """Collective the first time. Its values at the points of a rule."""
        if (moment, degree) not in self._moments:
            dimension = self._problem.mesh.dimension
            chosen = rule(dimension, degree)
            element = basix.ufl.quadrature_element(
                CELL_NAMES[dimension],
                points=np.ascontiguousarray(chosen.barycentric[:, 1:]),
                weights=chosen.weights / math.factorial(dimension),
            )
            function = dolfinx.fem.Function(dolfinx.fem.functionspace(self._domain, element))
            function.x.array[:] = self._problem.moment(moment, degree)[self._cells].ravel()
            self._moments[moment, degree], self._symbols[function] = function, moment.symbol
        return self._moments[moment, degree]

    def _values_of_symbols(self, problem: Problem) -> dict[sympy.Symbol, Any]:
        domain, axes = self._domain, range(problem.mesh.ambient_dimension)
        x, normal = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
        values = {symbols.t: self.time, **self.held}
        values[symbols.CELL_DIAMETER] = ufl.CellDiameter(domain)
        values[symbols.CELL_VOLUME] = ufl.CellVolume(domain)
        for axis in axes:
            values |= {symbols.COORDINATES[axis]: x[axis], symbols.NORMAL[axis]: normal[axis]}
        for function, symbol in self._symbols.items():
            values[symbol] = function
            values |= {gradient_of(symbol)[axis]: function.dx(axis) for axis in axes}
        return values


def _has_arguments(form: Any) -> bool:
    return isinstance(form, ufl.Form) and not form.empty() and bool(form.arguments())


def _space_of(noise: Any, space: Any) -> Any:
    if (own := noise.rule) is None:
        return space
    dimension = noise.mesh.dimension
    points = {
        "points": own.barycentric[:, 1:].copy(),
        "weights": own.weights / math.factorial(dimension),
    }
    given: dict[str, Any] = points if own.degree == VERTEX_RULE else {"degree": own.degree}
    element = basix.ufl.quadrature_element(CELL_NAMES[dimension], **given)
    return dolfinx.fem.functionspace(space.mesh, element)


def _facets(problem: Problem, local: LocalSpace, part: str) -> np.ndarray:
    """The facets of a part, as DOLFINx lists them: cell, facet of the cell."""
    mesh, topology = problem.mesh, local.space.mesh.topology
    topology.create_connectivity(mesh.dimension - 1, mesh.dimension)
    topology.create_connectivity(mesh.dimension, mesh.dimension - 1)
    topology.create_entity_permutations()
    cells, opposite = boundary_cells(mesh, part)
    places = np.empty(len(mesh.cells), int)
    places[local.cells] = np.arange(len(places))
    cells, nodes = places[cells], mesh.cells[cells, opposite]
    corners = np.argmax(local.nodes[local.space.dofmap.list[cells]] == nodes[:, None], axis=1)
    facets = 1 - corners if mesh.dimension == 1 else corners
    return np.column_stack([cells, facets]).astype(np.int32).ravel()
