"""Reads a formula by walking its syntax tree. A kind of node not listed here is refused."""

import ast
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import sympy

from fespde.errors import suggestion
from fespde.expressions import algebra
from fespde.expressions.algebra import Refusal
from fespde.expressions.functions import (
    CONSTANTS,
    FUNCTIONS,
    VECTOR_CALCULUS,
    Scope,
    find_function,
    floor_divide,
    modulo,
)
from fespde.expressions.spelling import NAME_PREFIX, syntax_tree
from fespde.expressions.symbols import DISTRIBUTIONS

_OPERATORS: dict[type, Callable[..., sympy.Basic]] = {
    ast.Mult: algebra.multiply,
    ast.Div: algebra.divide,
    ast.Pow: algebra.power,
    ast.FloorDiv: floor_divide,
    ast.Mod: modulo,
    ast.UAdd: algebra.value_of,
    ast.USub: algebra.negate,
    **dict.fromkeys((ast.And, ast.BitAnd), partial(algebra.connect, sympy.And)),
    **dict.fromkeys((ast.Or, ast.BitOr), partial(algebra.connect, sympy.Or)),
    **dict.fromkeys((ast.Not, ast.Invert), partial(algebra.connect, sympy.Not)),
}
_RELATIONS = {
    ast.Lt: sympy.Lt,
    ast.LtE: sympy.Le,
    ast.Gt: sympy.Gt,
    ast.GtE: sympy.Ge,
    ast.Eq: sympy.Eq,
    ast.NotEq: sympy.Ne,
}


def parse(text: str, scope: Scope) -> sympy.Expr:
    """The expression that `text` spells, or a Refusal."""
    tree = syntax_tree(text)
    operations = (ast.Constant, ast.Name, ast.operator, ast.unaryop, ast.cmpop)
    if sum(isinstance(node, operations) for node in ast.walk(tree)) > algebra.MAX_SIZE:
        raise Refusal(algebra.TOO_LARGE)
    return algebra.value_of(_Reader(scope).read(tree, 0))


@dataclass(frozen=True)
class _Reader:
    scope: Scope

    def read(self, node: ast.expr, depth: int) -> sympy.Basic:
        if depth > algebra.MAX_DEPTH:
            raise Refusal(algebra.TOO_DEEP)
        read = partial(self.read, depth=depth + 1)
        match node:
            case ast.Constant(value=float(value)):
                return algebra.number(value)
            case ast.Name(id=name):
                return self.scope.look_up(name.removeprefix(NAME_PREFIX))
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                first, links = _chain(node, (ast.Add, ast.Sub))
                terms = [
                    algebra.negate(read(term)) if operator is ast.Sub else read(term)
                    for operator, term in links
                ]
                return algebra.add(read(first), *terms)
            case ast.BinOp(op=operator) if type(operator) in _OPERATORS:
                first, links = _chain(node, (type(operator), ast.Mult, ast.Div))
                result = read(first)
                for link, operand in links:
                    result = _OPERATORS[link](result, read(operand))
                return result
            case ast.UnaryOp(op=sign, operand=operand):
                return _OPERATORS[type(sign)](read(operand))
            case ast.BoolOp(op=connective, values=conditions):
                return _OPERATORS[type(connective)](*map(read, conditions))
            case ast.Compare(left=left, ops=relations, comparators=others):
                sides = [read(side) for side in (left, *others)]
                heads = [_RELATIONS[type(relation)] for relation in relations]
                return algebra.connect(sympy.And, *map(algebra.compare, heads, sides, sides[1:]))
            case ast.IfExp(test=test, body=chosen, orelse=other):
                return _choose(read, test, chosen, other)
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return self._call(name.removeprefix(NAME_PREFIX), arguments, read)
            case ast.Tuple(elts=[_, *_] as components) if depth and self.scope.spatial:
                return VECTOR_CALCULUS["vector"].build(*map(read, components))
            case ast.Tuple(elts=[_, *_]):
                raise Refusal("has a comma outside a function's brackets. Give one formula.")
        raise Refusal("is not a formula. Write it like 2*u - sin(pi*x)**2.")

    def _call(
        self, name: str, arguments: list[ast.expr], read: Callable[[ast.expr], sympy.Basic]
    ) -> sympy.Basic:
        count, function = len(arguments), find_function(name, self.scope.spatial)
        if name in DISTRIBUTIONS:
            if count > 1:
                raise Refusal(
                    f"gives {name} {count} arguments, but it takes only the number of the draw. "
                    f"Shift and scale it outside, as in 1 + 2*{name}(0)."
                )
            return self.scope.draw(name, *map(read, arguments))
        if function is None:
            if name in self.scope.names or name in CONSTANTS:
                raise Refusal(f"uses {name} as a function. For a product write {name}*(...).")
            if find_function(name, spatial=True):
                raise Refusal(
                    f"has {name}(...), which only an SPDE's drift, diffusion and observables may "
                    "have. Write the derivative out."
                )
            others = (*DISTRIBUTIONS * self.scope.random, *[*VECTOR_CALCULUS] * self.scope.spatial)
            advice = suggestion(name, [*FUNCTIONS, *others])
            raise Refusal(f"has the unknown function {name[:40]!r}. {advice}")
        if not 0 <= count - (function.arguments or max(count, 2)) <= function.optional:
            wanted = function.arguments or "2 or more"
            raise Refusal(f"gives {name} {count} argument{'s' * (count != 1)}. Give it {wanted}.")
        if function is FUNCTIONS["where"]:
            return _choose(read, *arguments)
        return function.build(*map(read, arguments))


def _chain(node: ast.expr, links: tuple[type, ...]) -> tuple[ast.expr, list[tuple[type, ast.expr]]]:
    """a + b - c as a and [(+, b), (-, c)], so that a long sum does not count as nesting."""
    rest: list[tuple[type, ast.expr]] = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, links):
        rest.append((type(node.op), node.right))
        node = node.left
    return node, rest[::-1]


def _choose(
    read: Callable[[ast.expr], sympy.Basic], test: ast.expr, chosen: ast.expr, other: ast.expr
) -> sympy.Basic:
    """A branch that the parameters rule out is not read, so `1/a if a > 0 else 0` allows a = 0."""
    condition = read(test)
    if condition is sympy.true or condition is sympy.false:
        return read(chosen if condition else other)
    return algebra.where(condition, read(chosen), read(other))
