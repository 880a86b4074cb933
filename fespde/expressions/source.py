"""From what a user writes (text, a number or a Python function) to a SymPy expression.

Text is first brought from the way that people type or paste it into Python's syntax. Its syntax
tree is then walked, and any kind of node that is not listed here is refused. Nothing is ever run.
"""

import ast
import re
import unicodedata
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from numbers import Real
from typing import TypeGuard

import numpy as np
import sympy

from fespde.errors import InputError, suggestion
from fespde.expressions import algebra
from fespde.expressions.algebra import TOO_DEEP, TOO_LARGE, Refusal
from fespde.expressions.functions import (
    CONSTANTS,
    FUNCTIONS,
    VECTOR_CALCULUS,
    ParameterValues,
    Scope,
    find_function,
    floor_divide,
    from_sympy,
    modulo,
    normal_name,
    numbers_and_coefficients,
)
from fespde.expressions.symbols import COORDINATES, DISTRIBUTIONS, gradient_of
from fespde.expressions.tracing import trace

type Source = str | float | Callable[..., object]
"""A formula as the user gives it."""


def shown(source: object) -> str:
    """A value as a message quotes it: on one line, and cut short if it is long."""
    try:
        text = " ".join(repr(source).split())
    except (ValueError, RecursionError):
        return "..."
    return text if len(text) <= 70 else f"{text[:50]} ... {text[-15:]}"


def to_expression(
    source: object,
    *,
    key: str,
    variables: Mapping[str, sympy.Symbol],
    parameters: ParameterValues,
    random: bool = False,
) -> sympy.Expr:
    """The expression in `variables` that `source` means, with fixed parameters as numbers.

    With `random`, text may use `normal(k)` and `uniform(k)`. A SymPy expression is accepted too.
    """
    if is_function(source):
        result = trace(source, key=key, variables=variables, parameters=parameters)
        if result.ndim:
            raise InputError(
                f"{key} returns an array of shape {result.shape}. Return one value.", key
            )
        return result.item()
    with refusals_about(key, source):
        if isinstance(source, np.ndarray) and source.ndim == 0:
            source = source.item()
        if isinstance(source, Real | complex) and not isinstance(source, bool | sympy.Basic):
            return algebra.number(source)
        fixed, coefficients = numbers_and_coefficients(parameters)
        names = (
            {name: algebra.number(value) for name, value in fixed.items()}
            | coefficients
            | {**variables}
        )
        scope = Scope({normal_name(name): value for name, value in names.items()}, random)
        if isinstance(source, str):
            return parse(source, scope)
        if isinstance(source, sympy.Expr):
            return from_sympy(source, scope)
        raise Refusal("is not an expression. Give a formula in quotes, a number or a function.")


@contextmanager
def refusals_about(key: str, source: object) -> Iterator[None]:
    """Turn a Refusal into the InputError that quotes the user's argument."""
    try:
        yield
    except Refusal as refusal:
        raise InputError(f"{key} = {shown(source)} {refusal}", key) from None


def require_dimension(
    expr: sympy.Basic, dimension: int, key: str, fields: Iterable[sympy.Symbol] = ()
) -> None:
    """Refuse a coordinate, or a derivative along one, that the domain does not have."""
    derivatives = (symbol for field in fields for symbol in gradient_of(field)[dimension:])
    for symbol in (*COORDINATES[dimension:], *derivatives):
        if symbol in expr.free_symbols:
            allowed = " and ".join(map(str, COORDINATES[:dimension]))
            raise InputError(
                f"{key} = {shown(expr)} uses {symbol}, but the domain is {dimension}D. "
                f"Use only {allowed}, or give a domain of more dimensions.",
                key,
            )


def checked_name(name: object, key: str, reserved: Collection[str] = ()) -> str:
    """A name that formulas can use for a parameter or a variable."""
    if not isinstance(name, str) or not name.isidentifier():
        raise InputError(
            f"{key}: {shown(name)} is not a name. Use a letter, then letters, digits or _.",
            key,
        )
    if normal_name(name) in (*map(normal_name, reserved), *SYNTAX_WORDS, "pi", "π"):
        raise InputError(f"{key}: the name {name!r} is taken. Use another, such as {name}0.", key)
    return name


def is_function(source: object) -> TypeGuard[Callable[..., object]]:
    """Whether a source is a Python function. Some SymPy expressions are callable, but are not."""
    return callable(source) and not isinstance(source, sympy.Basic)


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
    """The expression that `text` spells. Raises a Refusal if it spells none."""
    tree = syntax_tree(text)
    operations = (ast.Constant, ast.Name, ast.operator, ast.unaryop, ast.cmpop)
    if sum(isinstance(node, operations) for node in ast.walk(tree)) > algebra.MAX_SIZE:
        raise Refusal(algebra.TOO_LARGE)
    return algebra.value_of(_FormulaReader(scope).read(tree, 0))


@dataclass(frozen=True)
class _FormulaReader:
    """Builds an expression from a syntax tree."""

    scope: Scope

    def read(self, node: ast.expr, depth: int) -> sympy.Basic:
        """The expression for a node that is nested `depth` levels deep."""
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
        """The expression for a call, after its name and its number of arguments are checked."""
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
    """Flatten a + b - c into a and [(+, b), (-, c)], so that a long sum is not deeply nested."""
    rest: list[tuple[type, ast.expr]] = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, links):
        rest.append((type(node.op), node.right))
        node = node.left
    return node, rest[::-1]


def _choose(
    read: Callable[[ast.expr], sympy.Basic], test: ast.expr, chosen: ast.expr, other: ast.expr
) -> sympy.Basic:
    """The expression for a choice between two branches.

    A branch that the parameters rule out is not read, so `1/a if a > 0 else 0` allows a = 0.
    """
    condition = read(test)
    if condition is sympy.true or condition is sympy.false:
        return read(chosen if condition else other)
    return algebra.where(condition, read(chosen), read(other))


MAX_LENGTH = 10_000
SYNTAX_WORDS = ("if", "else", "and", "or", "not")
# This goes before every name, so that `lambda` and other Python keywords are ordinary names.
NAME_PREFIX = "_"

_SIGNS = str.maketrans(
    dict.fromkeys("−–—‐‑‒", "-")
    | dict.fromkeys("·×⋅∙∗•", "*")
    | dict.fromkeys("÷∕⁄", "/")
    | dict.fromkeys("\u200b\u200c\u200d\u2060\ufeff", "")
    | {"^": "**", "≤": "<=", "≥": ">=", "≠": "!="}
)
_SUPERSCRIPT = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]{1,9}")
_NUMBER = r"(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TOKEN = re.compile(
    rf"(?P<number>{_NUMBER})"
    r"|(?:(?:np|numpy|math|sympy)\.)?(?P<name>[^\W\d]\w*)"
    r"|(?P<sign>\*\*|//|[<>=!]=|&&|\|\||[-+*/%<>(),&|~])"
    r"|(?P<other>\S)"
)
_ADVICE = {
    "[": "Use round brackets, and x, y, z for the coordinates.",
    "{": "Use round brackets.",
    "=": "Give the right-hand side alone, or compare with ==.",
    "√": "Write sqrt(...).",
    "\\": "Write sin(pi*x) rather than LaTeX.",
    ".": "Write numbers like 0.5 and operators without a dot.",
}


def syntax_tree(text: str) -> ast.expr:
    """The formula's tree, in which every name begins with NAME_PREFIX. Nothing is run."""
    if len(text) > MAX_LENGTH:
        raise Refusal(f"is longer than {MAX_LENGTH} characters. Simplify it.")
    tokens = list(_TOKEN.finditer(_plain_text(text)))
    if not tokens:
        raise Refusal("is empty. Give a formula or a number, such as 0.")
    words = [_word(token) for token in tokens]
    _check_products(tokens)
    if words.count("(") != words.count(")"):
        lacking = ")" if words.count("(") > words.count(")") else "("
        raise Refusal(f"has brackets that do not match. Add the missing {lacking!r}.")
    _check_commas(tokens)
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(" ".join(words), mode="eval").body
    except (RecursionError, MemoryError):
        raise Refusal(TOO_LARGE) from None
    except SyntaxError as error:
        if "nested" in error.msg:
            raise Refusal(TOO_DEEP) from None
        before = " ".join(words)[: error.offset or None].split()
        place = tokens[max(len(before) - 1, 0)].group()[:40]
        raise Refusal(f"cannot be read near {place!r}. Write it like 2*u - sin(pi*x)**2.") from None


def _plain_text(text: str) -> str:
    """The text with superscripts and typographic signs replaced by Python's operators."""
    if re.search(rf"{_SUPERSCRIPT.pattern}\s*(\^|\*\*)", text):
        raise Refusal("has a power of a power. Add brackets, as in (u²)**3.")
    text = _SUPERSCRIPT.sub(lambda digits: f"**{normal_name(digits.group())} ", text)
    # Normalising would turn 2½ into 21/2 and xⁿ into the name xn.
    for character in set(text):
        if unicodedata.decomposition(character).startswith(("<fraction>", "<super>")):
            raise Refusal(f"has the character {character!r}. Write it out with / or **.")
    return normal_name(text).translate(_SIGNS)


def _word(token: re.Match[str]) -> str:
    """One token in Python's syntax."""
    if token["other"]:
        advice = _ADVICE.get(token["other"], "Use numbers, names, round brackets and + - * / **.")
        raise Refusal(f"has the character {token['other']!r}. {advice}")
    if token["name"]:
        return token["name"] if token["name"] in SYNTAX_WORDS else NAME_PREFIX + token["name"]
    if token["number"]:
        value = float(token["number"])
        if value == 0 and re.match(r"[0._]*[1-9]", token["number"]):
            raise Refusal(f"has {token['number'][:40]}, which rounds to 0. Rescale the equation.")
        return "1e999" if value == float("inf") else repr(value)
    return {"&&": "and", "||": "or"}.get(token["sign"], token["sign"])


def _check_commas(tokens: list[re.Match[str]]) -> None:
    """Refuse a comma between two digits, unless its function needs every comma that it has."""
    # For each open bracket: the commas still needed, and whether one has stood between digits.
    brackets = [(0, False)]
    for before, token in pairwise([tokens[0], *tokens]):
        if token["sign"] == "(":
            function = find_function(before["name"] or "", spatial=True)
            brackets.append(((function.arguments or 2) - 1 if function else 0, False))
        elif token["sign"] == ")" and len(brackets) > 1:
            brackets.pop()
        elif token["sign"] == ",":
            around = token.string[token.start() - 1 : token.end() + 1]
            tight = before.group().isdigit() and around.replace(",", "0").isdigit()
            needed, suspect = brackets[-1][0] - 1, brackets[-1][1] or tight
            if needed < 0 and suspect:
                raise Refusal(
                    "has a comma between digits. Write a decimal point, as in 0.5, or put a space "
                    "after a comma that parts arguments."
                )
            brackets[-1] = (needed, suspect)


def _check_products(tokens: list[re.Match[str]]) -> None:
    """Refuse two operands side by side, as in 2u or (1 - u)(1 + u)."""
    for position, (left, right) in enumerate(pairwise(tokens)):
        first, second = left.group()[:40], right.group()[:40]
        called = [token.group() for token in tokens[position + 3 : position + 4]] == ["("]
        if second == "**" and called and left["name"] and find_function(left["name"]):
            raise Refusal(f"has a power of the function {first}. Write {first}(...)**2.")
        if first in SYNTAX_WORDS or second in SYNTAX_WORDS or (left["name"] and second == "("):
            continue
        if (not left["sign"] or first == ")") and (not right["sign"] or second == "("):
            if left["name"] and find_function(left["name"]):
                raise Refusal(f"has the function {first} without brackets. Write {first}(...).")
            if left["number"] and second in ("j", "J"):
                raise Refusal(f"has the complex number {first}{second}. Use real numbers.")
            if left["number"] and right["number"]:
                raise Refusal(f"has two numbers in a row, {first} {second}. Add an operator.")
            raise Refusal(
                f"lacks an operator after {first!r}. For a product write {first}*{second}."
            )
