"""From a `WeakForm`'s functions to its terms.

The functions are called once, when the equation is made, on meshes that are only symbols. Their
forms are kept as they are. Each run takes a copy of the data in them, and splits them into terms.
"""

import itertools
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import basix.ufl
import numpy as np
import sympy
import ufl
from sympy import S
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.corealg.traversal import traverse_unique_terminals

from fespde.equations.coefficients import (
    CELL_GEOMETRY,
    MATERIAL,
    CellFunction,
    CellGeometry,
    NamedRegion,
    NodalFunction,
    TaggedRegion,
    asks_for_material,
    on_the_mesh,
)
from fespde.equations.dolfinx_data import FormData, Subdomain
from fespde.equations.fields import Field
from fespde.equations.forms import FormTerm
from fespde.equations.terms import VERTEX_RULE, Facets, Terms
from fespde.errors import InputError
from fespde.expressions.algebra import Refusal, number
from fespde.expressions.calculus import derivative, polynomial_degree, replaced
from fespde.expressions.coefficient import Coefficient, Support
from fespde.expressions.description import function_name
from fespde.expressions.functions import ParameterValues, numbers_and_coefficients
from fespde.expressions.primitives import OTHER_SIDE
from fespde.expressions.source import is_function, shown
from fespde.expressions.symbols import (
    COORDINATES,
    NORMAL,
    FacetGeometry,
    Increment,
    TypedSymbol,
    gradient_of,
    increments_in,
    t,
    with_gradients,
)
from fespde.expressions.tracing import argument_names
from fespde.expressions.ufl_code import Leaf, Placeholders, from_ufl, in_placeholders, summands_of
from fespde.runtime.foreign import DolfinxMesh, UflExpression, UflForm, UflMeasure, UflMesh

_CELLS = {2: "triangle", 1: "interval", 3: "tetrahedron"}
_EXAMPLE = {"drift": "-ufl.dot(ufl.grad(u), ufl.grad(v))*dx", "diffusion": "u*dW*v*dx"}
_FACET_GEOMETRY = (classes.FacetArea, classes.MinFacetEdgeLength, classes.MaxFacetEdgeLength)
_HIGHEST_DEGREE = 30
# The measures that we hand out number names from here on, far from the tags of UFL's own ds(3).
_FIRST_NAME = 2**30


class _NamedMeasure(ufl.Measure):
    """`dx`, `ds` or `dS`, which takes a part's name where UFL takes a number."""

    def __init__(self, measure: UflMeasure, names: list[str]) -> None:
        """Each name that it is called with is appended to `names`."""
        given = measure.ufl_domain(), measure.subdomain_id(), measure.metadata()
        super().__init__(measure.integral_type(), *given, measure.subdomain_data())
        self._names = names

    def __call__(self, subdomain_id: object = None, *more: object, **options: object) -> UflMeasure:
        if isinstance(subdomain_id, ufl.Mesh) or hasattr(subdomain_id, "ufl_domain"):
            subdomain_id, options["domain"] = None, subdomain_id
        if subdomain_id is not None:
            names = subdomain_id if isinstance(subdomain_id, tuple | list) else [subdomain_id]
            first = _FIRST_NAME + len(self._names)
            self._names += map(str, names)
            subdomain_id = tuple(range(first, first + len(names)))
        return _NamedMeasure(super().__call__(subdomain_id, *more, **options), self._names)


class _TestFunction(TypedSymbol):
    """A field's test function, or its derivative on one side of a facet."""

    field: int
    axis: int | None
    other_side: bool

    def __new__(
        cls, field: int, axis: int | None = None, other_side: bool = False
    ) -> "_TestFunction":
        name = f"v[{field}]" + ("" if axis is None else "_" + "xyz"[axis]) + "-" * other_side
        return cls._named(name, field=field, axis=axis, other_side=other_side)

    def derivative(self, axis: int) -> sympy.Expr:
        return _TestFunction(self.field, axis)


class _SecondDerivative(TypedSymbol):
    """A second or higher derivative of a P1 function, which is 0 inside each cell."""

    of: sympy.Symbol

    def __new__(cls, of: sympy.Symbol, axes: tuple[int, ...]) -> "_SecondDerivative":
        return cls._named(f"{of.name}_{axes}", of=of)


class WrittenForm(NamedTuple):
    """What one of the user's functions has returned."""

    key: str
    """"drift" or "diffusion"."""
    function: Callable[..., UflForm]
    integrals: Sequence[classes.Integral]

    @contextmanager
    def blamed(self, dimension: int) -> Iterator[None]:
        """Whatever fails in this block becomes an InputError about the function."""
        start = f"{self.key} = {function_name(self.function)}"
        try:
            yield
        except Refusal as refusal:
            raise InputError(f"{start} {refusal}", self.key) from refusal
        except Exception as error:
            reason = f"raised {type(error).__name__} in {dimension}D: {error}"
            raise InputError(f"{start} {reason}. Correct the form.", self.key) from error


class WrittenForms:
    """The forms that the user's functions return for the arguments on one mesh."""

    def __init__(
        self,
        functions: Mapping[str, object],
        fields: Sequence[Field],
        parameters: ParameterValues,
        mesh: UflMesh,
    ) -> None:
        """`functions` has the drift, and the diffusion if there is one. Raises InputError."""
        self.dimension, self._names = mesh.geometric_dimension, list[str]()
        self.symbols: dict[UflExpression, sympy.Symbol] = {}
        """What each of the arguments' terminals stands for."""
        cell, numbers = mesh.ufl_cell().cellname, range(len(fields))
        linear, constant = (
            ufl.FunctionSpace(mesh, basix.ufl.element(family, cell, degree))
            for family, degree in (("Lagrange", 1), ("DG", 0))
        )

        def argument(symbol: sympy.Symbol, terminal: UflExpression = None) -> UflExpression:
            support = symbol.support if isinstance(symbol, Coefficient) else Support.NODES
            if terminal is None and support is Support.NUMBER:
                terminal = ufl.Constant(mesh)
            elif terminal is None:
                terminal = ufl.Coefficient(constant if support is Support.CELLS else linear)
            self.symbols[terminal] = symbol
            return terminal

        fixed, coefficients = numbers_and_coefficients(parameters)
        by_field = {
            "u": [argument(each.symbol) for each in fields],
            "dW": [argument(Increment(k)) for k in numbers],
            "v": [argument(_TestFunction(k), ufl.Argument(linear, 0, part=k)) for k in numbers],
        }
        arguments = {
            **{name: tuple(each) if len(each) > 1 else each[0] for name, each in by_field.items()},
            "t": argument(t, ufl.Constant(mesh)),
            "x": ufl.SpatialCoordinate(mesh),
            "n": ufl.FacetNormal(mesh),
            **{k: _NamedMeasure(ufl.Measure(k, mesh), self._names) for k in ("dx", "ds", "dS")},
            "material": argument(MATERIAL),
            **fixed,
            **{name: argument(symbol) for name, symbol in coefficients.items()},
        }
        self.forms = [self._called(*each, arguments, parameters) for each in functions.items()]

    def measure_of(self, integral: classes.Integral) -> tuple[str, str | None]:
        """The kind of an integral, and the name or tag of its part; None for the whole mesh."""
        if (mark := integral.subdomain_id()) == "everywhere":
            return integral.integral_type(), None
        name = self._names[mark - _FIRST_NAME] if mark >= _FIRST_NAME else str(mark)
        return integral.integral_type(), name

    def _called(
        self,
        key: str,
        function: object,
        arguments: Mapping[str, object],
        parameters: ParameterValues,
    ) -> WrittenForm:
        if not is_function(function):
            raise InputError(
                f"{key} = {shown(function)} is not a function. Give one such as lambda u, v, "
                f"{'dW, ' * (key != 'drift')}dx: {_EXAMPLE[key]}, or use fs.SPDE for a formula.",
                key,
            )
        known = [name for name in arguments if key != "drift" or name != "dW"]
        if "material" not in parameters and not asks_for_material(function):
            known.remove("material")
        names, written = argument_names(function, known, key), WrittenForm(key, function, ())
        with written.blamed(self.dimension):
            form = function(**{argument: arguments[name] for argument, name in names.items()})
            if isinstance(form, ufl.Form):
                return written._replace(integrals=form.integrals())
            if not (isinstance(form, int) and form == 0):
                raise Refusal(
                    f"returns {shown(str(form))}, which is not a form. Multiply by v and by dx, "
                    f"as in {_EXAMPLE[key]}."
                )
        return written


def written_forms(
    functions: Mapping[str, object], fields: Sequence[Field], parameters: ParameterValues
) -> dict[int, WrittenForms | InputError]:
    """The forms, or why there are none, for each number of coordinates."""
    found: dict[int, WrittenForms | InputError] = {}
    meshes = [
        ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dimension,)))
        for dimension, cell in _CELLS.items()
    ]
    for mesh in meshes:
        dimension = mesh.geometric_dimension
        if not isinstance(found.get(dimension), WrittenForms):
            try:
                found[dimension] = WrittenForms(functions, fields, parameters, mesh)
            except InputError as error:
                found[dimension] = error
                meshes += [each for each in _meshes_at_fault(error) if each not in meshes]
    return found


def _meshes_at_fault(error: InputError) -> Iterator[UflMesh]:
    """The user's own meshes in the expression that UFL has failed on.

    A measure with no mesh, such as `ufl.dx`, refuses an integrand that has both our arguments and
    the user's Functions. The functions are then called again, with arguments on the user's mesh.
    """
    if isinstance(error.__cause__, ValueError):
        *_, (frame, _) = traceback.walk_tb(error.__cause__.__traceback__)
        for value in (each for each in frame.f_locals.values() if isinstance(each, classes.Expr)):
            for terminal in traverse_unique_terminals(value):
                if isinstance(
                    terminal, classes.Coefficient | classes.Constant | classes.GeometricQuantity
                ):
                    mesh = ufl.domain.extract_unique_domain(terminal)
                    yield from [mesh] * (mesh.ufl_cargo() is not None)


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
    mesh: DolfinxMesh | None = None,
    *,
    trial_constants: bool = False,
) -> ReadForms:
    """Rank-local. `mesh` is the space's, if that is a DOLFINx mesh.

    With `trial_constants`, ordinary numbers stand in for the values of the user's Constants.
    Raises InputError if the forms suit no number of coordinates.
    """
    read: dict[int, Terms | InputError] = {}
    terminals, remarks = _Terminals(FormData(mesh), trial_constants), dict[str, None]()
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
            return S.Zero if on_the_mesh(value) else _SecondDerivative(value, leaf.derivatives)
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
        if isinstance(value, _TestFunction):
            return _TestFunction(value.field, value.axis, other_side=True)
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
        tests = sorted(formula.atoms(_TestFunction), key=lambda e: (e.field, e.name))
        if not _is_linear(formula, tests):
            raise Refusal(
                f"has the term {text}, which is not of rank 1. Each term needs exactly one factor "
                f"v or grad(v), as in {_EXAMPLE[key]}."
            )
        if key == "diffusion" and not _is_linear(formula, increments_in(formula)):
            raise Refusal(
                f"has the term {text}, which is not linear in dW. Each term needs exactly one "
                f"factor dW, as in {_EXAMPLE[key]}."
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
                return S(int(value == test)) if isinstance(value, _TestFunction) else value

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
        if name is None or tags is None:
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
                of_tests = {each for each in seconds if isinstance(each.of, _TestFunction)}
                tested = {e.field for e in formula.atoms(_TestFunction)}
                tested |= {each.of.field for each in of_tests}
                unknowns = {each.of for each in seconds - of_tests}
                unknowns = unknowns or {u for u in symbols if formula.has(*with_gradients([u]))}
                # A stabilising term has a weight that differs from cell to cell, as a rule.
                weighted = bool(on_the_mesh(formula))
                vanishes = replaced(formula, dict.fromkeys(seconds, S.Zero)) == 0
                fourth_order = vanishes and not weighted and of_tests and seconds - of_tests
                alone = unknowns and diffusive.isdisjoint(itertools.product(tested, unknowns))
                fault = f"has the term {shown(str(summand))} with a second derivative, which"
                fix = "Integrate it by parts, or add an auxiliary field for it."
                if fourth_order or (alone and (vanishes or not of_tests or not weighted)):
                    raise Refusal(f"{fault} P1 elements cannot hold. {fix}")
                values = [e for e in formula.atoms(_TestFunction) if e.axis is None]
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
