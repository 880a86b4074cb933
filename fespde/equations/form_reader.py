"""From the forms that a user has written to an equation's terms.

Each run takes a copy of the Functions, Constants and tags in the forms, and splits each integral
into one term for each test function and each derivative of one.
"""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy
import ufl
from sympy import S
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from fespde.equations.coefficients import (
    CELL_GEOMETRY,
    CellFunction,
    CellGeometry,
    NamedRegion,
    NodalFunction,
    TaggedRegion,
    mesh_coefficients_in,
)
from fespde.equations.dolfinx_data import DolfinxDomain, FormData, Subdomain
from fespde.equations.fields import Field
from fespde.equations.forms import FormTerm
from fespde.equations.terms import VERTEX_RULE, Facets, Terms
from fespde.equations.written_forms import EXAMPLE, TestFunctionSymbol, WrittenForm, WrittenForms
from fespde.errors import InputError
from fespde.expressions.algebra import Refusal, number
from fespde.expressions.calculus import derivative, polynomial_degree, replaced
from fespde.expressions.coefficient import Coefficient, Support
from fespde.expressions.description import function_name
from fespde.expressions.primitives import OTHER_SIDE
from fespde.expressions.source import shown
from fespde.expressions.symbols import (
    COORDINATES,
    NORMAL,
    FacetGeometry,
    Increment,
    TypedSymbol,
    gradient_of,
    increments_in,
    with_gradients,
)
from fespde.expressions.ufl_code import Leaf, Placeholders, from_ufl, in_placeholders, summands_of
from fespde.runtime.foreign import UflExpression

_FACET_GEOMETRY = (classes.FacetArea, classes.MinFacetEdgeLength, classes.MaxFacetEdgeLength)
_HIGHEST_DEGREE = 30


class _SecondDerivative(TypedSymbol):
    """A second or higher derivative of a P1 function, which is 0 inside each cell."""

    of: sympy.Symbol

    def __new__(cls, of: sympy.Symbol, axes: tuple[int, ...]) -> "_SecondDerivative":
        return cls._named(f"{of.name}_{axes}", of=of)


@dataclass(frozen=True)
class ReadForms:
    """A weak form's terms, with the values that its data had at one moment."""

    terms: Mapping[int, Terms | InputError]
    """The terms, or why there are none, for each number of coordinates."""
    noisy_fields: tuple[int, ...]
    """The fields whose dW is used. The terms number their increments in this order."""
    data: FormData
    remarks: tuple[str, ...]
    """What the user should be warned of."""
    drops_second_derivatives: bool
    """Whether the forms have second derivatives, which the terms take for 0."""


def read_forms(
    written: Mapping[int, WrittenForms | InputError],
    fields: Sequence[Field],
    domain: DolfinxDomain | None = None,
    *,
    trial_constants: bool = False,
) -> ReadForms:
    """Rank-local. `domain` is the space's, if that was made from a DOLFINx mesh.

    With `trial_constants`, ordinary numbers stand in for the values of the user's Constants.
    Raises InputError if the forms suit no number of coordinates.
    """
    read: dict[int, Terms | InputError] = {}
    terminals, remarks = _Terminals(FormData(domain), trial_constants), dict[str, None]()
    drops = False
    for dimension, forms in written.items():
        try:
            if isinstance(forms, InputError):
                raise forms
            splitter = _Splitter(forms, fields, terminals)
            read[dimension] = splitter.terms()
            remarks = remarks or dict.fromkeys(splitter.remarks)
            drops |= splitter.drops_second_derivatives
        except InputError as error:
            read[dimension] = error
    found = [each for each in read.values() if isinstance(each, Terms)]
    if not found:  # An error of ours says more than UFL's about a shape that does not fit.
        errors = [each for each in read.values() if isinstance(each, InputError)]
        raise min(errors, key=lambda error: not isinstance(error.__cause__, Refusal))
    used = increments_in(*(term.integrand for each in found for term in each.noise))
    noisy = sorted({each.noise for each in used})
    numbered = {each: Increment(noisy.index(each.noise), each.axis) for each in used}

    def renumbered(term: FormTerm) -> FormTerm:
        return replace(term.with_values(numbered), integrand=replaced(term.integrand, numbered))

    for dimension, each in read.items():
        if isinstance(each, Terms):
            noise = (renumbered(term) for term in each.noise if isinstance(term, FormTerm))
            read[dimension] = Terms.of(each.drift, noise)
    return ReadForms(dict(sorted(read.items())), tuple(noisy), terminals.data, (*remarks,), drops)


class _Terminals:
    """What the user's own terminals and subdomains stand for. All dimensions share these."""

    def __init__(self, data: FormData, trial_constants: bool) -> None:
        self.data, self._trial_constants = data, trial_constants
        self._trials: dict[tuple[UflExpression, tuple[int, ...]], float] = {}
        self._functions: dict[tuple[int, int], Coefficient] = {}
        self._regions: dict[Subdomain, Coefficient] = {}

    def value(self, terminal: UflExpression, component: tuple[int, ...]) -> sympy.Expr:
        """Raises Refusal for a terminal that is not available."""
        name = type(terminal).__name__
        match terminal:
            case classes.SpatialCoordinate():
                return COORDINATES[component[0]]
            case classes.FacetNormal():
                return NORMAL[component[0]]
            case classes.MaxCellEdgeLength():
                return CellGeometry("CellDiameter")
            case classes.GeometricCellQuantity() if name in CELL_GEOMETRY:
                return CellGeometry(name, component)
            case classes.GeometricFacetQuantity() if isinstance(terminal, _FACET_GEOMETRY):
                return FacetGeometry(name)
            case classes.Constant() if hasattr(terminal, "value"):
                self.data.has_constants = True
                if self._trial_constants:
                    trial = 1 / (1.5 + len(self._trials))
                    return number(self._trials.setdefault((terminal, component), trial))
                return number(terminal.value[component].item())
            case classes.Coefficient() if hasattr(terminal, "function_space"):
                place, data = self.data.function(terminal)
                flat = int(np.ravel_multi_index(component, terminal.ufl_shape)) if component else 0
                if (place, flat) not in self._functions:
                    kind = NodalFunction if data.is_nodal else CellFunction
                    self._functions[place, flat] = kind(place, data, flat)
                return self._functions[place, flat]
            case classes.Argument():
                raise Refusal(
                    "has a trial or test function of its own, so it is not a form of rank 1 in v. "
                    "Write it with the arguments u and v: its Jacobian is derived for you."
                )
        raise Refusal(
            f"uses a {name} of its own, which is not available. Write it with the function's "
            "arguments, DOLFINx Functions and Constants, and the sizes of cells and facets."
        )

    def region(self, part: str | Subdomain) -> Coefficient:
        """1 in the cells of a part, and 0 in the others."""
        if isinstance(part, str):
            return NamedRegion(part)
        return self._regions.setdefault(part, TaggedRegion(part))


class _Splitter:
    """Splits the forms of one number of coordinates into terms."""

    def __init__(self, forms: WrittenForms, fields: Sequence[Field], terminals: _Terminals) -> None:
        self._forms, self._fields, self._terminals = forms, fields, terminals
        self._placeholders = Placeholders([each.symbol for each in fields])
        self._on_interior_facets = False
        self._follows_dolfinx = False
        """Whether the forms have a Function, tags of their own, dS or a second derivative."""
        self.remarks: list[str] = []
        self.drops_second_derivatives = False

    def terms(self) -> Terms:
        """Raises InputError."""
        found: dict[str, list[tuple[FormTerm, classes.Integral]]] = {"drift": [], "diffusion": []}
        for form in self._forms.forms:
            with form.blamed(self._forms.dimension):
                for integral in form.integrals:
                    found[form.key] += [(e, integral) for e in self._terms_of(integral, form.key)]
                self._review_second_derivatives(form, [term for term, _ in found[form.key]])
        degrees = self._estimated_degrees() if self._follows_dolfinx else {}
        drift, noise = (
            [
                replace(e, estimated_degree=degrees.get(self._forms.measure_of(integral)))
                for e, integral in own
            ]
            for own in found.values()
        )
        return Terms.of(_normalised(drift, self._fields), noise)

    def _meaning(self, leaf: Leaf) -> sympy.Expr:
        value = self._forms.symbols.get(leaf.terminal)
        value = self._terminals.value(leaf.terminal, leaf.component) if value is None else value
        self._follows_dolfinx |= isinstance(value, CellFunction) or len(leaf.derivatives) > 1
        if len(leaf.derivatives) > 1:
            return (
                S.Zero
                if mesh_coefficients_in(value)
                else _SecondDerivative(value, leaf.derivatives)
            )
        value = gradient_of(value)[leaf.derivatives[0]] if leaf.derivatives else value
        jumps = leaf.derivatives or value in NORMAL
        jumps = jumps or (isinstance(value, Coefficient) and value.support is Support.CELLS)
        if leaf.side and not self._on_interior_facets:
            raise Refusal(f"restricts {leaf.terminal} to a side outside of dS. Use dS there.")
        if jumps and self._on_interior_facets and not leaf.side:
            what = f"the gradient of {leaf.terminal}" if leaf.derivatives else leaf.terminal
            raise Refusal(
                f"has {what} in dS, where it has two values. Say which, with avg, jump, or a side "
                'such as f("+").'
            )
        if not (jumps and leaf.side == "-"):
            return value
        if isinstance(value, TestFunctionSymbol):
            return TestFunctionSymbol(value.field, value.axis, other_side=True)
        return OTHER_SIDE.inert(value)

    def _in_p1(self, leaf: Leaf) -> sympy.Expr:
        """The meaning of a leaf, where second derivatives are 0."""
        if not isinstance(value := self._meaning(leaf), _SecondDerivative):
            return value
        self.drops_second_derivatives = True
        return S.Zero

    def _terms_of(self, integral: classes.Integral, key: str) -> Iterator[FormTerm]:
        kind, text = integral.integral_type(), shown(str(integral.integrand()))
        if kind not in ("cell", "exterior_facet", "interior_facet"):
            what = kind.replace("_", " ")
            raise Refusal(
                f"has an integral over each {what}, which is not available. Use dx, ds or dS."
            )
        self._on_interior_facets = kind == "interior_facet"
        self._follows_dolfinx |= self._on_interior_facets
        integrand = expand_derivatives(integral.integrand())
        formula = from_ufl(integrand, self._in_p1)
        if formula.has(S.ComplexInfinity, S.NaN):
            raise Refusal(
                f"has the term {text}, which divides by 0. Look for a Constant that is 0, or a "
                "second derivative, in a divisor."
            )
        tests = sorted(formula.atoms(TestFunctionSymbol), key=lambda e: (e.field, e.name))
        if not _is_linear(formula, tests):
            raise Refusal(
                f"has the term {text}, which is not of rank 1. Each term needs exactly one factor "
                f"v or grad(v), as in {EXAMPLE[key]}."
            )
        if key == "diffusion" and not _is_linear(formula, increments_in(formula)):
            raise Refusal(
                f"has the term {text}, which is not linear in dW. Each term needs exactly one "
                f"factor dW, as in {EXAMPLE[key]}."
            )
        if kind == "cell" and formula.has(*NORMAL, FacetGeometry):
            raise Refusal(
                "has the normal n, or a facet's size, in an integral over the domain. Use it with "
                "ds or dS."
            )
        part, degree = self._part_of(integral), _degree(integral)
        self._follows_dolfinx |= isinstance(part, Subdomain)
        facets = None if kind == "cell" else Facets(part, interior=self._on_interior_facets)
        for test in (each for each in tests if derivative(formula, each) != 0):
            if key == "diffusion" and self._fields[test.field].auxiliary:
                name = self._fields[test.field].symbol
                raise Refusal(f"gives noise to the auxiliary field {name}. Remove that term.")

            def picked(leaf: Leaf, test: sympy.Symbol = test) -> sympy.Expr:
                value = self._in_p1(leaf)
                return S(int(value == test)) if isinstance(value, TestFunctionSymbol) else value

            term = FormTerm(
                *(test.field, derivative(formula, test), test.axis, facets, degree),
                prescribed=degree is not None,
                factor=in_placeholders(integrand, self._placeholders, {}, picked),
                placeholders=self._placeholders,
                other_side=test.other_side,
            )
            yield term if facets or part is None else _inside(self._terminals.region(part), term)

    def _part_of(self, integral: classes.Integral) -> str | Subdomain | None:
        """The part of the mesh that an integral is over; None for all of it."""
        mesh = self._terminals.data.measure_on(integral.ufl_domain())
        (kind, name), tags = self._forms.measure_of(integral), integral.subdomain_data()
        if name is None or tags is None or self._terminals.data.are_the_spaces(tags):
            return name
        return self._terminals.data.subdomain(mesh, tags, name, of_cells=kind == "cell")

    def _estimated_degrees(self) -> dict[tuple[str, str | None], int]:
        """DOLFINx takes one rule for all of a residual's integrals that have the same measure."""
        degrees: dict[tuple[str, str | None], int] = {("cell", None): 2}  # That is for (u, v).
        for integral in (each for form in self._forms.forms for each in form.integrals):
            if _degree(integral) is None:
                degree = estimate_total_polynomial_degree(expand_derivatives(integral.integrand()))
                measure = self._forms.measure_of(integral)
                degrees[measure] = min(max(degrees.get(measure, 0), degree), _HIGHEST_DEGREE)
        return degrees

    def _review_second_derivatives(self, form: WrittenForm, terms: Sequence[FormTerm]) -> None:
        """Refuse a form that needs a second derivative, and remark on one that may.

        P1 functions have none inside a cell. That does no harm in a term that only stabilises an
        equation whose derivatives have been integrated by parts.
        """
        if not self._follows_dolfinx:
            return
        symbols = self._placeholders.fields
        diffusive = {
            (term.field, u)
            for term in terms
            for u in symbols
            if term.axis is not None and term.integrand.has(*gradient_of(u))
        }
        for integral in (each for each in form.integrals if each.integral_type() == "cell"):
            self._on_interior_facets = False
            for summand in summands_of(integral.integrand()):
                formula = from_ufl(expand_derivatives(summand), self._meaning)
                if not (seconds := formula.atoms(_SecondDerivative)):
                    continue
                of_tests = {each for each in seconds if isinstance(each.of, TestFunctionSymbol)}
                tested = {e.field for e in formula.atoms(TestFunctionSymbol)}
                tested |= {each.of.field for each in of_tests}
                unknowns = {each.of for each in seconds - of_tests}
                unknowns = unknowns or {u for u in symbols if formula.has(*with_gradients([u]))}
                # A stabilising term has a weight that differs from cell to cell, as a rule.
                weighted = bool(mesh_coefficients_in(formula))
                vanishes = replaced(formula, dict.fromkeys(seconds, S.Zero)) == 0
                fourth_order = vanishes and not weighted and of_tests and seconds - of_tests
                alone = unknowns and diffusive.isdisjoint(itertools.product(tested, unknowns))
                fault = f"has the term {shown(str(summand))} with a second derivative, which"
                fix = "Integrate it by parts, or add an auxiliary field for it."
                if fourth_order or (alone and (vanishes or not of_tests or not weighted)):
                    raise Refusal(f"{fault} P1 elements cannot hold. {fix}")
                values = [e for e in formula.atoms(TestFunctionSymbol) if e.axis is None]
                plain = any(derivative(formula, each).has(_SecondDerivative) for each in values)
                if not weighted and (vanishes or (plain and not of_tests)):
                    start = f"{form.key} = {function_name(form.function)}"
                    self.remarks.append(f"{start} {fault} is 0 for P1 elements. {fix}")


def _inside(region: Coefficient, term: FormTerm) -> FormTerm:
    """The term in the cells of a region. Outside, its factor need not even be defined."""
    inside = ufl.gt(term.placeholders[region], 0)
    return replace(
        term,
        integrand=sympy.Add(*(region * each for each in sympy.Add.make_args(term.integrand))),
        factor=sum(ufl.conditional(inside, each, 0) for each in summands_of(term.factor)),
    )


def _normalised(terms: list[FormTerm], fields: Sequence[Field]) -> list[FormTerm]:
    """The terms with each auxiliary field's equation as 0 = … − (field, v), in whatever sign."""
    for place, field in enumerate(fields):
        if not field.auxiliary:
            continue
        if not (defining := [each for each in terms if each.field == place]):
            raise InputError(
                f"drift has no term for the auxiliary field {field.symbol}, so nothing defines it. "
                f"Add one with its test function, such as ({field.symbol} - ...)*v[{place}]*dx.",
                "drift",
            )
        weight = sum(derivative(e.integrand, field.symbol) for e in defining if e.is_reaction)
        if weight != 0 and weight.is_number:
            terms = [each for each in terms if each.field != place] + [
                replace(e, integrand=-e.integrand / weight, factor=e.factor / -float(weight))
                for e in defining
            ]
    return terms


def _is_linear(integrand: sympy.Expr, symbols: Iterable[sympy.Symbol]) -> bool:
    zeros = dict.fromkeys(symbols, S.Zero)
    return replaced(integrand, zeros) == 0 and polynomial_degree(integrand, zeros) in (0, 1)


def _degree(integral: classes.Integral) -> int | None:
    """The degree of the rule that the integral's measure asks for, if it asks for one."""
    metadata = integral.metadata()
    scheme = metadata.get("quadrature_rule", "default")
    if scheme not in ("default", "vertex"):
        raise Refusal(f"asks for the quadrature scheme {scheme!r}. Give dx(degree=...) alone.")
    degree = metadata.get("quadrature_degree")
    if degree is not None and not 0 <= degree <= _HIGHEST_DEGREE:
        raise Refusal(f"asks for the quadrature degree {degree}. Give one from 0 to 30.")
    return VERTEX_RULE if scheme == "vertex" else degree
