"""From a `WeakForm`'s functions to its terms. They are called on a mesh that is only a symbol."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import basix.ufl
import sympy
import ufl

from fespde.equations.fields import Field
from fespde.equations.materials import NAME, asks_for_material, region
from fespde.equations.terms import VERTEX_RULE, WHOLE_BOUNDARY, Term, Terms
from fespde.errors import InputError
from fespde.expressions.algebra import Refusal
from fespde.expressions.calculus import derivative, polynomial_degree, replaced
from fespde.expressions.description import function_name
from fespde.expressions.from_ufl import from_ufl
from fespde.expressions.functions import ParameterValues, numbers_and_coefficients
from fespde.expressions.source import is_function, shown
from fespde.expressions.symbols import MATERIAL, NORMAL, increment, t, with_gradients
from fespde.expressions.tracing import argument_names

_CELLS = {2: "triangle", 1: "interval", 3: "tetrahedron"}
_EXAMPLE = {"drift": "-ufl.dot(ufl.grad(u), ufl.grad(v))*dx", "diffusion": "u*dW*v*dx"}


def read_forms(
    drift: Any, diffusion: Any, fields: Sequence[Field], parameters: ParameterValues
) -> tuple[dict[int, Terms | InputError], tuple[int, ...]]:
    """The terms, or why there are none, for each number of coordinates; and the noisy fields."""
    read: dict[int, Terms | InputError] = {}
    for dimension in _CELLS:
        setting = _Setting(fields, parameters, dimension)
        try:
            read[dimension] = Terms.of(
                _normalised(list(setting.terms(drift, "drift")), fields),
                setting.terms(diffusion, "diffusion") if diffusion not in (None, 0) else (),
            )
        except InputError as error:
            read[dimension] = error
    found = [each for each in read.values() if isinstance(each, Terms)]
    if not found:  # an error of ours says more than UFL's about a shape that does not fit
        errors = [each for each in read.values() if isinstance(each, InputError)]
        raise min(errors, key=lambda error: not isinstance(error.__cause__, Refusal))
    used = {
        symbol for each in found for term in each.noise for symbol in term.integrand.free_symbols
    }
    noisy = [k for k in range(len(fields)) if used.intersection(with_gradients([increment(k)]))]
    old, new = (with_gradients(map(increment, each)) for each in (noisy, range(len(noisy))))
    names = dict(zip(old, new, strict=True))
    for dimension, each in read.items():
        if isinstance(each, Terms):
            noise = (
                replace(term, integrand=replaced(term.integrand, names)) for term in each.noise
            )
            read[dimension] = Terms.of(each.drift, noise)
    return dict(sorted(read.items())), tuple(noisy)


def _normalised(terms: list[Term], fields: Sequence[Field]) -> list[Term]:
    """An auxiliary field's equation as 0 = … − (field, v), in whatever sign it was written."""
    for number, field in enumerate(fields):
        own = [each for each in terms if each.field == number]
        if field.auxiliary and not own:
            raise InputError(
                f"drift has no term for the auxiliary field {field.symbol}, so nothing defines it. "
                f"Add one with its test function, such as ({field.symbol} - ...)*v[{number}]*dx.",
                "drift",
            )
        weight = sum(derivative(each.integrand, field.symbol) for each in own if each.is_reaction)
        if field.auxiliary and weight != 0 and weight.is_number:
            terms = [each for each in terms if each.field != number]
            terms += [replace(each, integrand=-each.integrand / weight) for each in own]
    return terms


class _NamedMeasure(ufl.Measure):
    """`dx` or `ds`, which takes a part's name where UFL takes a number."""

    def __init__(self, kind: str, domain: Any) -> None:
        super().__init__(kind, domain)
        self.parts: list[str] = []

    def __call__(self, subdomain_id: Any = None, **options: Any) -> Any:
        if subdomain_id is not None and not isinstance(subdomain_id, ufl.Mesh):
            names = subdomain_id if isinstance(subdomain_id, tuple | list) else [subdomain_id]
            self.parts += map(str, names)
            subdomain_id = tuple(range(len(self.parts) - len(names), len(self.parts)))
            subdomain_id = tuple(_FIRST_PART + place for place in subdomain_id)
        return super().__call__(subdomain_id, **options)

    def names(self, marks: Any) -> list[str]:
        return [
            self.parts[mark - _FIRST_PART] if mark >= _FIRST_PART else str(mark)
            for mark in (marks if isinstance(marks, tuple) else [marks])
        ]


_FIRST_PART = 2**30  # far from the tags that UFL's own ds(3) passes on


class _Setting:
    """The arguments of the user's functions."""

    def __init__(
        self, fields: Sequence[Field], parameters: ParameterValues, dimension: int
    ) -> None:
        self._fields, self._dimension, cell = fields, dimension, _CELLS[dimension]
        self._parameters = parameters
        domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dimension,)))
        space = ufl.FunctionSpace(domain, basix.ufl.element("Lagrange", cell, 1))
        numbers, time = range(len(fields)), ufl.Constant(domain)
        self._tests = [sympy.Symbol(f"v[{number}]", real=True) for number in numbers]
        self._increments = [increment(number) for number in numbers]
        u, dW = ([ufl.Coefficient(space) for _ in numbers] for _ in range(2))
        v = [ufl.Argument(space, 0, part=number) for number in numbers]
        symbols = (*(each.symbol for each in fields), *self._tests, *self._increments, t)
        self._symbols = dict(zip((*u, *v, *dW, time), symbols, strict=True))
        self._symbols[material := ufl.Constant(domain)] = MATERIAL
        self._dx, self._ds = _NamedMeasure("dx", domain), _NamedMeasure("ds", domain)
        fixed, drawn = numbers_and_coefficients(parameters)
        random = {name: ufl.Constant(domain) for name in drawn}
        self._symbols |= {random[name]: symbol for name, symbol in drawn.items()}
        listed = {"u": u, "v": v, "dW": dW}
        self._arguments = {
            **{name: tuple(each) if len(each) > 1 else each[0] for name, each in listed.items()},
            **{"t": time, "x": ufl.SpatialCoordinate(domain), "n": ufl.FacetNormal(domain)},
            **{"dx": self._dx, "ds": self._ds, NAME: material},
            **fixed,
            **random,
        }

    def terms(self, function: Callable[..., Any], key: str) -> Iterator[Term]:
        if not is_function(function):
            raise InputError(
                f"{key} = {shown(function)} is not a function. Give one such as lambda u, v, "
                f"{'dW, ' * (key != 'drift')}dx: {_EXAMPLE[key]}, or use fs.SPDE for a formula.",
                key,
            )
        known = [name for name in self._arguments if key != "drift" or name != "dW"]
        if NAME not in self._parameters and not asks_for_material(function):
            known.remove(NAME)
        names, start = argument_names(function, known, key), f"{key} = {function_name(function)}"
        try:
            form = function(**{argument: self._arguments[name] for argument, name in names.items()})
            if not isinstance(form, ufl.Form) and not (isinstance(form, int) and form == 0):
                raise Refusal(
                    f"returns {shown(str(form))}, which is not a form. Multiply by v and by dx, "
                    f"as in {_EXAMPLE[key]}."
                )
            for integral in form.integrals() if isinstance(form, ufl.Form) else ():
                yield from self._integral(integral, key)
        except Refusal as refusal:
            raise InputError(f"{start} {refusal}", key) from refusal
        except Exception as error:
            reason = f"raised {type(error).__name__} in {self._dimension}D: {error}"
            raise InputError(f"{start} {reason}. Correct the form.", key) from error

    def _integral(self, integral: Any, key: str) -> Iterator[Term]:
        integrand = from_ufl(integral.integrand(), self._symbols)
        tests = with_gradients(self._tests, self._dimension)
        if not _is_linear(integrand, tests):
            raise Refusal(
                f"has the term {shown(str(integral.integrand()))}, which is not of rank 1. Each "
                f"term needs exactly one factor v or grad(v), as in {_EXAMPLE[key]}."
            )
        if key == "diffusion" and not _is_linear(integrand, with_gradients(self._increments)):
            raise Refusal(
                f"has the term {shown(str(integral.integrand()))}, which is not linear in dW. Each "
                f"term needs exactly one factor dW, as in {_EXAMPLE[key]}."
            )
        if (
            integral.integral_type() == "cell"
            and (marks := integral.subdomain_id()) != "everywhere"
        ):
            share = sympy.Add(*map(region, self._dx.names(marks)))
        else:
            share = sympy.S.One
        for part in self._parts(integral):
            if part is None and integrand.has(*NORMAL):
                raise Refusal("has the normal n in an integral over the domain. Use it with ds.")
            for place, test in enumerate(tests):
                field, order = divmod(place, self._dimension + 1)
                if (factor := derivative(integrand, test)) == 0:
                    continue
                if key == "diffusion" and self._fields[field].auxiliary:
                    name = self._fields[field].symbol
                    raise Refusal(f"gives noise to the auxiliary field {name}. Remove that term.")
                if share != 1:
                    factor = sympy.Add(*(share * each for each in sympy.Add.make_args(factor)))
                yield Term(field, factor, order - 1 if order else None, part, _degree(integral))

    def _parts(self, integral: Any) -> list[str | None]:
        kind, marks = integral.integral_type(), integral.subdomain_id()
        if kind == "cell":
            return [None]
        if kind != "exterior_facet":
            what = kind.replace("_", " ")
            raise Refusal(
                f"has an integral over each {what}, which is not available. Use dx and ds."
            )
        if marks == "everywhere":
            return [WHOLE_BOUNDARY]
        return [*self._ds.names(marks)]


def _is_linear(integrand: sympy.Expr, symbols: Sequence[sympy.Symbol]) -> bool:
    vanishes = replaced(integrand, dict.fromkeys(symbols, sympy.S.Zero)) == 0
    return vanishes and polynomial_degree(integrand, symbols) in (0, 1)


def _degree(integral: Any) -> int | None:
    metadata = integral.metadata()
    scheme = metadata.get("quadrature_rule", "default")
    if scheme not in ("default", "vertex"):
        raise Refusal(f"asks for the quadrature scheme {scheme!r}. Give dx(degree=...) alone.")
    degree = metadata.get("quadrature_degree")
    if degree is not None and not 0 <= degree <= 30:
        raise Refusal(f"asks for the quadrature degree {degree}. Give one from 0 to 30.")
    return VERTEX_RULE if scheme == "vertex" else degree
