"""Turns a formula as people type or paste it into Python's syntax, and explains what fails."""

import ast
import re
import unicodedata
import warnings
from itertools import pairwise

from fespde.expressions.algebra import TOO_DEEP, TOO_LARGE, Refusal
from fespde.expressions.functions import find_function

MAX_LENGTH = 10_000
SYNTAX_WORDS = ("if", "else", "and", "or", "not")
# Put before every name, so that `lambda` and other Python keywords are names like any other.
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


def normal_name(name: str) -> str:
    """One spelling for letters that look alike, such as the micro sign and the Greek mu."""
    return unicodedata.normalize("NFKC", name)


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
    if re.search(rf"{_SUPERSCRIPT.pattern}\s*(\^|\*\*)", text):
        raise Refusal("has a power of a power. Add brackets, as in (u²)**3.")
    text = _SUPERSCRIPT.sub(lambda digits: f"**{normal_name(digits.group())} ", text)
    # Normalising would turn 2½ into 21/2 and xⁿ into the name xn.
    for character in set(text):
        if unicodedata.decomposition(character).startswith(("<fraction>", "<super>")):
            raise Refusal(f"has the character {character!r}. Write it out with / or **.")
    return normal_name(text).translate(_SIGNS)


def _word(token: re.Match[str]) -> str:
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
