"""Compiling forms with FFCx into fespde's cache, once for all values of their numbers."""

import hashlib
import operator
import os
import shlex
import sysconfig
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import reduce
from pathlib import Path
from typing import NamedTuple

import basix
import dolfinx
import ffcx
import sympy
from mpi4py import MPI
from ufl import classes

from fespde.expressions.primitives import ROUNDING_SHIFT
from fespde.expressions.ufl_code import from_ufl, literal, rebuilt, rounded_in, summands_of
from fespde.runtime.cache import cache_directory, cached
from fespde.runtime.foreign import DolfinxForm, UflExpression, UflForm
from fespde.runtime.library import compiler, processor, require_compiler, target_flags

# A polynomial up to this degree gets all its lower powers.
_MOST_FILLED = 5


def compiled(form: UflForm) -> DolfinxForm:
    """A DOLFINx Form. Each rank compiles or loads on its own, so no rank can strand another.

    FFCx takes a C file as its lock, and so waits in vain after an interrupted compilation. Here
    it compiles in a private folder, and only reads the finished one.
    """
    flags = ["-O3", "-g0", "-fno-math-errno", *target_flags()]

    def through(folder: Path) -> DolfinxForm:
        options = {"cache_dir": folder, "cffi_extra_compile_args": flags}
        return dolfinx.fem.form(form, jit_options=options, jit_comm=MPI.COMM_SELF)

    def make(folder: Path) -> None:
        with _our_compiler():
            through(folder)

    # All that FFCx names its module by, or it would compile a second one in the finished folder.
    build = (ffcx.__version__, basix.__version__, sorted(ffcx.get_options().items()), flags)
    python = (sysconfig.get_config_vars("CFLAGS", "SOABI"), dolfinx.jit.get_options()["cffi_debug"])
    identity = repr((form.signature(), build, python, compiler(), processor()))
    key = hashlib.sha256(identity.encode()).hexdigest()[:32]
    return through(cached(cache_directory("forms") / key, make))


@contextmanager
def _our_compiler() -> Iterator[None]:
    """CC is the only way to tell FFCx of a compiler that is not on the PATH."""
    require_compiler()
    given = os.environ.get("CC")
    os.environ["CC"] = shlex.join(compiler())
    try:
        yield
    finally:
        if given is None:
            del os.environ["CC"]
        else:
            os.environ["CC"] = given


class _Shape(NamedTuple):
    """A node of an integrand whose numbers are set apart."""

    text: str
    """It is the same for all values of those numbers."""
    head: Callable[..., UflExpression] | sympy.Expr | float
    """What builds the node from its parts; or with no parts, a placeholder's symbol or a number."""
    parts: tuple["_Shape", ...] = ()


class Outline:
    """An integrand with its numbers taken out, so that one compiled form serves all their values.

    What is left must not show what UFL has made of those values. So each term gets a factor, also
    if that is 1. A polynomial gets all its lower powers, and a function's argument a constant, also
    if those are 0. Exponents stay, since they decide the code.
    """

    def __init__(self, integrand: UflExpression) -> None:
        """The integrand is scalar, and is written in placeholders."""
        self._arguments: dict[int, tuple[UflExpression, _Shape]] = {}
        self._shape = self._sum(integrand)
        self.text, self.numbers = self._shape.text, list[float]()
        _evaluated(self._shape, lambda _: None, self.numbers.append, lambda head, parts: None, {})

    def built(
        self, leaf: Callable[[sympy.Expr], UflExpression], numbers: Iterator[UflExpression]
    ) -> UflExpression:
        """The integrand with `leaf` of each symbol, and the next of `numbers` for each number."""
        return _evaluated(
            self._shape, leaf, lambda _: next(numbers), lambda head, parts: head(*parts), {}
        )

    def _sum(self, node: UflExpression, with_constant: bool = False) -> _Shape:
        constants, others = [0.0] * with_constant, []
        polynomials: dict[_Shape, dict[int, float]] = {}
        for number, factors in map(self._product, summands_of(node)):
            if not factors:
                constants.append(number)
            elif not factors[0].parts and len(factors) == factors.count(factors[0]) <= _MOST_FILLED:
                powers = polynomials.setdefault(factors[0], {})
                powers[len(factors)] = powers.get(len(factors), 0.0) + number
            else:
                others.append(_folded(operator.mul, [_Shape("#", number), *_sorted(factors)]))
        others += [_horner(variable, powers) for variable, powers in polynomials.items()]
        if constants or polynomials:
            others.append(_Shape("#", float(sum(constants))))
        return _folded(operator.add, _sorted(others))

    def _product(self, node: UflExpression) -> tuple[float, list[_Shape]]:
        """A summand's number, and its other factors."""
        operands = node.ufl_operands
        if (value := literal(node)) is not None:
            return value, []
        if isinstance(node, classes.Product):
            (first, left), (second, right) = map(self._product, operands)
            return first * second, left + right
        if isinstance(node, classes.Division):
            number, factors = self._product(operands[0])
            if (divisor := literal(operands[1])) is not None:
                return number / divisor, factors
            return number, [*factors, _reciprocal(self._argument(operands[1]))]
        exponent = literal(operands[1]) if isinstance(node, classes.Power) else None
        if exponent is not None and exponent.is_integer() and abs(exponent) <= 16:
            # These become products, for which FFCx would otherwise call pow().
            base = operands[0]
            factor = self._factor(base) if _is_leaf(base) else self._argument(base)
            return 1.0, [factor if exponent > 0 else _reciprocal(factor)] * abs(int(exponent))
        return 1.0, [self._factor(node)]

    def _factor(self, node: UflExpression) -> _Shape:
        if _is_leaf(node):
            return _Shape(str(symbol := from_ufl(node)), symbol)
        if (rounded := rounded_in(node)) is not None:
            parts = [self._argument(rounded)]
            return _joined("rint", lambda a: (a + ROUNDING_SHIFT) - ROUNDING_SHIFT, parts)
        if isinstance(node, classes.Sum):
            return self._argument(node)
        name, (first, *others) = type(node).__name__, node.ufl_operands
        if isinstance(node, classes.BesselFunction):
            head, operands = lambda a: rebuilt(node, [first, a]), others
            name += str(literal(first))
        elif isinstance(node, classes.Power) and literal(others[0]) is not None:
            head, operands = lambda a: a ** others[0], [first]
            name += str(literal(others[0]))
        else:
            head, operands = lambda *parts: rebuilt(node, parts), [first, *others]
        return _joined(name, head, [*map(self._argument, operands)])

    def _argument(self, node: UflExpression) -> _Shape:
        """An operand that several nodes share is taken once, with one set of numbers."""
        if _is_leaf(node):
            return self._sum(node, with_constant=True)
        if id(node) not in self._arguments:
            is_condition = isinstance(node, classes.Condition)
            shape = self._factor(node) if is_condition else self._sum(node, with_constant=True)
            self._arguments[id(node)] = node, shape  # While it is kept, no other node has its id.
        return self._arguments[id(node)][1]


def _evaluated(
    shape: _Shape,
    leaf: Callable[[sympy.Expr], UflExpression],
    number: Callable[[float], UflExpression],
    operation: Callable[[Callable[..., UflExpression], list[UflExpression]], UflExpression],
    done: dict[int, UflExpression],
) -> UflExpression:
    """Evaluate a shape from its leaves up. `done` has the parts that have been met, by their id."""
    if id(shape) in done:
        return done[id(shape)]
    if isinstance(shape.head, float):
        return number(shape.head)
    parts = [_evaluated(each, leaf, number, operation, done) for each in shape.parts]
    done[id(shape)] = operation(shape.head, parts) if parts else leaf(shape.head)
    return done[id(shape)]


def _is_leaf(node: UflExpression) -> bool:
    return isinstance(node, classes.Terminal | classes.Indexed | classes.Restricted)


def _joined(name: str, head: Callable[..., UflExpression], parts: Sequence[_Shape]) -> _Shape:
    # A digest keeps the text short where operands are shared.
    text = hashlib.sha256(",".join(each.text for each in parts).encode()).hexdigest()[:16]
    return _Shape(f"{name}({text})", head, tuple(parts))


def _folded(operation: Callable[..., UflExpression], parts: Sequence[_Shape]) -> _Shape:
    if len(parts) == 1:
        return parts[0]
    return _joined(operation.__name__, lambda *operands: reduce(operation, operands), parts)


def _reciprocal(shape: _Shape) -> _Shape:
    return _joined("reciprocal", lambda a: 1 / a, [shape])


def _horner(variable: _Shape, powers: Mapping[int, float]) -> _Shape:
    """A polynomial with no constant, from the number that goes with each power."""
    shape = _folded(operator.mul, [_Shape("#", powers[max(powers)]), variable])
    for power in range(max(powers) - 1, 0, -1):
        inner = _folded(operator.add, [shape, _Shape("#", powers.get(power, 0.0))])
        shape = _folded(operator.mul, [inner, variable])
    return shape


def _sorted(shapes: Iterable[_Shape]) -> list[_Shape]:
    return sorted(shapes, key=lambda each: each.text)
