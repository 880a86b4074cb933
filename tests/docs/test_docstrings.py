"""Every public function, class and method documents its arguments, its result and its errors.

docs/site/interface.py says what is public. The sections are those of Google's style.
"""

import ast
import builtins
import inspect
import itertools
import re
import textwrap
from pathlib import Path

import pytest
from interface import EVERYTHING, is_result, members

import fespde as fs
from fespde.stepping.schemes.scheme import Operator

API = (Path(__file__).parents[2] / "docs/api.md").read_text("utf-8")


def section(text, title):
    found = re.search(rf"^{title}:\n((?:    .*\n?)+)", text, re.MULTILINE)
    return found[1] if found else ""


def entries(text, title):
    """The names that a section explains. A line may begin with several, as in `p, norm: …`."""
    heads = re.findall(r"^    (\w[\w, ]*): \S", section(text, title), re.MULTILINE)
    return sorted(name for head in heads for name in head.split(", "))


def faults_of_a_call(call, may_fail):
    text = inspect.cleandoc(call.__doc__ or "")
    written = not inspect.isclass(call) or inspect.isfunction(call.__init__)
    signature = inspect.signature(call) if written else inspect.Signature()
    names = sorted(set(signature.parameters) - {"self", "cls"})
    if not text or text.startswith(f"{call.__name__}("):  # the second is a dataclass's own
        yield "has no docstring"
    if (explained := entries(text, "Args")) != names:
        yield f"has the arguments {names}, and its Args: explain {explained}"
    returns = not inspect.isclass(call) and signature.return_annotation not in (None, "None")
    if returns != bool(section(text, "Returns")):
        yield "needs Returns:" if returns else "has Returns:, and returns nothing"
    if not (errors := entries(text, "Raises")) and names and may_fail:
        yield "needs Raises:"
    for error in errors:
        if not (hasattr(fs, error) or hasattr(builtins, error)):
            yield f"raises {error}, which a user cannot name"


def explained_attributes(cls):
    """Those whose definition is followed by a docstring."""
    for owner in cls.__mro__:
        if owner.__module__.startswith("fespde"):
            body = ast.parse(textwrap.dedent(inspect.getsource(owner))).body[0].body
            for definition, after in itertools.pairwise(body):
                if isinstance(definition, ast.AnnAssign) and isinstance(after, ast.Expr):
                    yield definition.target.id


def faults(thing):
    if is_result(thing):
        yield from ["has no docstring"] * (not thing.__doc__)
    else:
        is_error = inspect.isclass(thing) and issubclass(thing, Exception)
        yield from faults_of_a_call(thing, may_fail=not is_error)
    attributes = set(explained_attributes(thing)) if members(thing) else set()
    for name in members(thing):
        member = getattr(thing, name, None)
        if inspect.isroutine(member) and callable(member):
            found = faults_of_a_call(member, may_fail=thing is not Operator)
            yield from (f"{name} {fault}" for fault in found)
        elif name not in attributes and not (hasattr(member, "__get__") and member.__doc__):
            yield f"{name} has no docstring"


@pytest.mark.parametrize("thing", EVERYTHING, ids=lambda thing: thing.__name__)
def test_it_documents_its_arguments_result_and_errors(thing):
    assert list(faults(thing)) == []


def test_the_check_finds_each_kind_of_fault():
    def step(tau, steps) -> float:
        """Advance.

        Args:
            tau, theta: Numbers.
        """

    assert list(faults(step)) == [
        "has the arguments ['steps', 'tau'], and its Args: explain ['tau', 'theta']",
        "needs Returns:",
        "needs Raises:",
    ]


def test_the_list_of_public_names_is_whole():
    assert [name for name in fs.__all__ if not re.search(rf"`{name}\b", API)] == []
