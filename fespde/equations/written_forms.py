"""Calling a `WeakForm`'s functions, to get the forms that the user has written.

They are called once, when the equation is made. No mesh is known then, so their arguments are on
meshes that are only symbols, one for each number of coordinates.
"""

import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import basix.ufl
import sympy
import ufl
from ufl import classes
from ufl.corealg.traversal import traverse_unique_terminals

from fespde.equations.coefficients import (
    MATERIAL,
    asks_for_material,
)
from fespde.equations.fields import Field
from fespde.errors import InputError
from fespde.expressions.algebra import Refusal
from fespde.expressions.coefficient import Coefficient, Support
from fespde.expressions.description import function_name
from fespde.expressions.functions import ParameterValues, numbers_and_coefficients
from fespde.expressions.source import is_function, shown
from fespde.expressions.symbols import (
    Increment,
    TypedSymbol,
    t,
)
from fespde.expressions.tracing import argument_names
from fespde.runtime.foreign import UflExpression, UflForm, UflMeasure, UflMesh

_CELLS = {2: "triangle", 1: "interval", 3: "tetrahedron"}
EXAMPLE = {"drift": "-ufl.dot(ufl.grad(u), ufl.grad(v))*dx", "diffusion": "u*dW*v*dx"}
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


class TestFunctionSymbol(TypedSymbol):
    """A field's test function, or its derivative on one side of a facet."""

    field: int
    axis: int | None
    other_side: bool

    def __new__(
        cls, field: int, axis: int | None = None, other_side: bool = False
    ) -> "TestFunctionSymbol":
        name = f"v[{field}]" + ("" if axis is None else "_" + "xyz"[axis]) + "-" * other_side
        return cls._named(name, field=field, axis=axis, other_side=other_side)

    def derivative(self, axis: int) -> sympy.Expr:
        return TestFunctionSymbol(self.field, axis)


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
            "v": [
                argument(TestFunctionSymbol(k), ufl.Argument(linear, 0, part=k)) for k in numbers
            ],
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
                f"{'dW, ' * (key != 'drift')}dx: {EXAMPLE[key]}, or use fs.SPDE for a formula.",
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
                    f"as in {EXAMPLE[key]}."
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
