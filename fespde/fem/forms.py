"""An equation's terms as forms that DOLFINx can assemble, on one rank's mesh or patch.

Each placeholder in a term is replaced by a Function, a Constant or a geometric quantity. Each field
has a scalar Function and a form of its own, so a system's Jacobian comes in blocks.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import basix.ufl
import dolfinx
import numpy as np
import sympy
import ufl

from fespde.equations.coefficients import MeshCoefficient, Moment
from fespde.equations.forms import FormTerm, JacobianTerm
from fespde.equations.terms import VERTEX_RULE, Facets
from fespde.expressions.coefficient import Coefficient, Context, Support, varying_in
from fespde.expressions.primitives import OTHER_SIDE
from fespde.expressions.symbols import COORDINATES, NORMAL, FacetGeometry, Increment, gradient_of, t
from fespde.fem.boundary import facet_cells
from fespde.fem.dolfinx_mesh import CELL_NAMES, LocalSpace
from fespde.fem.jit import Outline, compiled
from fespde.fem.problem import Problem
from fespde.fem.rules import Rule, rule
from fespde.runtime.arrays import Floats
from fespde.runtime.foreign import (
    DolfinxFunction,
    DolfinxSpace,
    UflExpression,
    UflForm,
    UflMeasure,
)


class _FacetGroup(NamedTuple):
    """The facet terms of a form that get one subdomain id.

    FFCx fails if one id has another rule beside the vertex rule.
    """

    facets: Facets
    at_vertices: bool


def _group_of(term: FormTerm) -> _FacetGroup | None:
    return None if term.facets is None else _FacetGroup(term.facets, term.degree == VERTEX_RULE)


class BoundForms:
    """Holds the Functions and Constants that a problem's forms are written in.

    Making a form that has a noise's moment is collective on the team. All else is rank-local.
    """

    def __init__(self, problem: Problem, local: LocalSpace, swap_sides: bool = False) -> None:
        """With `swap_sides`, the "+" and the "-" cell of each interior facet change places."""
        self._problem, self._local, self._swap_sides = problem, local, swap_sides
        self._domain = local.space.mesh
        self._time = dolfinx.fem.Constant(self._domain, 0.0)
        self._coefficients: dict[tuple[Coefficient, int | None], UflExpression] = {}
        self._gradients = {
            symbol: (number, axis)
            for number, field in enumerate(problem.symbols)
            for axis, symbol in zip((None, 0, 1, 2), (field, *gradient_of(field)), strict=True)
        }

    @cached_property
    def fields(self) -> list[DolfinxFunction]:
        return [dolfinx.fem.Function(self._local.space) for _ in self._problem.fields]

    @cached_property
    def increments(self) -> list[DolfinxFunction]:
        """ΔW of each noise, at the nodes or at the points of that noise's rule."""
        spaces = (
            self._local.space if noise.rule is None else self._space_at_points(noise.rule)
            for noise in self._problem.noises
        )
        return [dolfinx.fem.Function(each) for each in spaces]

    def set_context(self, context: Context) -> None:
        """Give the time and the coefficients that vary the values of a context of one path."""
        self._time.value = context.time
        for coefficient, [values] in context.values.items():
            if (bound := self._coefficients.get((coefficient, None))) is not None:
                self._assign(bound, coefficient.support, values)

    def linear_forms(self, terms: Iterable[FormTerm]) -> dict[int, UflForm]:
        """The sum of each field's terms, if it has any."""
        return self._summed((term.field, term, None) for term in terms)

    def bilinear_forms[Key: Hashable](
        self, terms: Iterable[JacobianTerm], key: Callable[[JacobianTerm], Key]
    ) -> dict[Key, UflForm]:
        """The sum of the terms that have each value of `key`."""
        return self._summed((key(each), each.term, each) for each in terms)

    def _summed[Key: Hashable](
        self, terms: Iterable[tuple[Key, FormTerm, JacobianTerm | None]]
    ) -> dict[Key, UflForm]:
        groups: dict[Key, list[tuple[FormTerm, JacobianTerm | None]]] = {}
        for key, term, trial in terms:
            groups.setdefault(key, []).append((term, trial))
        return {key: self._form(group) for key, group in groups.items()}

    def _form(self, terms: Sequence[tuple[FormTerm, JacobianTerm | None]]) -> UflForm:
        """Its numbers are in one Constant, so that new values compile nothing."""
        parts = [*dict.fromkeys(part for term, _ in terms if (part := _group_of(term)))]

        def order(entry: tuple[Outline, FormTerm, JacobianTerm | None]) -> str:
            outline, term, trial = entry
            place = (part := _group_of(term)) and parts.index(part)
            bases = term.axis, term.other_side, trial and (trial.axis, trial.other_side)
            return str((place, term.degree, bases, outline.text))

        outlined = sorted(((Outline(term.factor), term, trial) for term, trial in terms), key=order)
        values = np.concatenate([outline.numbers for outline, _, _ in outlined])
        constant = dolfinx.fem.Constant(self._domain, values)
        numbers, measures = (constant[k] for k in range(len(values))), self._measures(parts)
        space, integrals = self._local.space, []
        for outline, term, trial in outlined:
            integrand = outline.built(partial(self._leaf, term), numbers)
            integrand *= _basis(ufl.TestFunction(space), term, term.axis, term.other_side)
            if trial is not None:
                integrand *= _basis(ufl.TrialFunction(space), term, trial.axis, trial.other_side)
            integrals.append(integrand * measures[_group_of(term)](**self._rule_of(term)))
        return sum(integrals)

    def _measures(self, parts: Sequence[_FacetGroup]) -> dict[_FacetGroup | None, UflMeasure]:
        measures: dict[_FacetGroup | None, UflMeasure] = {None: ufl.dx(self._domain)}
        for name, interior in (("ds", False), ("dS", True)):
            chosen = [each for each in parts if each.facets.interior == interior]
            data = [(k, self._entities(each.facets)) for k, each in enumerate(chosen)]
            whole = ufl.Measure(name, self._domain, subdomain_data=data)
            measures |= {each: whole(k) for k, each in enumerate(chosen)}
        return measures

    def _entities(self, facets: Facets) -> np.ndarray:
        cells, opposite = facet_cells(self._problem.mesh, facets)
        if facets.interior and self._swap_sides:
            cells, opposite = cells[:, ::-1], opposite[:, ::-1]
        return self._local.facet_list(self._problem.mesh, cells, opposite)

    def _rule_of(self, term: FormTerm) -> dict[str, object]:
        """The arguments of a measure that choose a term's rule."""
        if term.facets and self._problem.mesh.dimension == 1:  # FFCx has no other for a point.
            return {"scheme": "default", "degree": 1}
        if term.degree == VERTEX_RULE:
            return {"scheme": "vertex", "degree": 1}
        return {"scheme": "default", "degree": term.degree}

    def _leaf(self, term: FormTerm, leaf: sympy.Expr) -> UflExpression:
        """What a symbol in a term, or its OTHER_SIDE, is on this mesh."""
        if leaf.func == OTHER_SIDE.inert:
            return self._value(leaf.args[0], term)("-")
        return self._value(leaf, term)("+") if term.is_interior else self._value(leaf, term)

    def _value(self, symbol: sympy.Symbol, term: FormTerm) -> UflExpression:
        if isinstance(symbol, Coefficient):
            degree = term.degree if symbol.support is Support.POINTS else None
            if (symbol, degree) not in self._coefficients:
                self._coefficients[symbol, degree] = self._coefficient(symbol, degree or 0)
            return self._coefficients[symbol, degree]
        if isinstance(symbol, Increment):
            return _differentiated(self.increments[symbol.noise], symbol.axis)
        if isinstance(symbol, FacetGeometry):
            return getattr(ufl, symbol.quantity)(self._domain)
        if symbol in self._gradients:
            number, axis = self._gradients[symbol]
            return _differentiated(self.fields[number], axis)
        if symbol in NORMAL:
            return ufl.FacetNormal(self._domain)[NORMAL.index(symbol)]
        if symbol == t:
            return self._time
        return ufl.SpatialCoordinate(self._domain)[COORDINATES.index(symbol)]

    def _coefficient(self, coefficient: Coefficient, degree: int) -> UflExpression:
        """A Constant or a Function for it. That has its values, unless they come with a context."""
        mesh, support = self._problem.mesh, coefficient.support
        if support is Support.NUMBER:
            return dolfinx.fem.Constant(self._domain, 0.0)
        if support is Support.POINTS:
            space = self._space_at_points(rule(mesh.dimension, degree))
        elif support is Support.CELLS:
            space = self._cellwise_space
        else:
            space = self._local.space if mesh.unfolded is mesh else self._broken_space
        function = dolfinx.fem.Function(space)
        if isinstance(coefficient, Moment):
            self._assign(function, support, self._problem.moment(coefficient, degree))
        elif isinstance(coefficient, MeshCoefficient):
            self._assign(function, support, self._problem.values.compute(coefficient))
        return function

    def _assign(self, bound: UflExpression, support: Support, values: Floats) -> None:
        if support is Support.NUMBER:
            bound.value = values
            return
        by_cell = values[self._problem.mesh.unfolded.cells] if support is Support.NODES else values
        dofs = bound.function_space.dofmap.list
        bound.x.array[dofs] = by_cell[self._local.cells].reshape(dofs.shape)

    @cached_property
    def _cellwise_space(self) -> DolfinxSpace:
        return dolfinx.fem.functionspace(self._domain, ("DG", 0))

    @cached_property
    def _broken_space(self) -> DolfinxSpace:
        """For nodal values on a periodic mesh, which may differ on opposite sides."""
        return dolfinx.fem.functionspace(self._domain, ("DG", 1))

    def _space_at_points(self, chosen: Rule) -> DolfinxSpace:
        dimension = self._problem.mesh.dimension
        element = basix.ufl.quadrature_element(
            CELL_NAMES[dimension],
            points=np.ascontiguousarray(chosen.barycentric[:, 1:]),
            weights=chosen.weights / math.factorial(dimension),
        )
        return dolfinx.fem.functionspace(self._domain, element)


def _differentiated(function: UflExpression, axis: int | None) -> UflExpression:
    return function if axis is None else function.dx(axis)


def _basis(
    function: UflExpression, term: FormTerm, axis: int | None, other_side: bool
) -> UflExpression:
    """A test or a trial function as it stands in a term."""
    function = _differentiated(function, axis)
    return function("-" if other_side else "+") if term.is_interior else function


def depends_on_sides(problem: Problem, local: LocalSpace) -> bool:
    """Whether the integrals over interior facets change when "+" and "-" change places.

    They are tried at one random state.
    """
    terms = [each for each in (*problem.drift, *problem.noise) if each.is_interior]
    varying = varying_in(*(each.integrand for each in terms))
    context = Context(0.37, {each: np.array([each.typical(0.5)]) for each in varying})
    loads = np.zeros((2, len(problem.fields), len(local.nodes)))
    for swap_sides, rows in zip((False, True), loads, strict=True):
        forms, generator = BoundForms(problem, local, swap_sides), np.random.default_rng(0)
        for function in (*forms.fields, *forms.increments):
            function.x.array[:] = generator.uniform(0.2, 0.8, function.x.array.shape)
        linear = forms.linear_forms(terms)
        forms.set_context(context)
        for field, form in linear.items():
            dolfinx.fem.assemble_vector(rows[field], compiled(form))
    first, second = np.nan_to_num(loads, posinf=0, neginf=0)
    return bool((abs(first - second).max(axis=1) > 1e-9 * abs(first).max(axis=1)).any())
