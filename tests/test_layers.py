"""Imports point one way, as docs/architecture.md says."""

import ast
from pathlib import Path

import fespde

ROOT = Path(fespde.__file__).parent
LAYERS = [
    {"errors"},
    {"runtime"},
    {"mesh", "expressions"},
    {"noise"},
    {"equations"},
    {"diagnostics"},
    {"stepping"},
    {"discretisation"},
    {"fem", "spectral", "sode"},
    {"plotting"},
    {"run"},
    {"results"},
    {"solution"},
    {"ensemble"},
    {"studies"},
    {"load"},
    {"__init__"},
    {"cli"},
    {"__main__"},
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer}


def imports(node):
    """The modules imported when the code runs, in functions too."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return
    if isinstance(node, ast.ImportFrom):
        yield node.module
    elif isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from imports(child)


def edges():
    for file in ROOT.rglob("*.py"):
        part = file.relative_to(ROOT).parts[0].removesuffix(".py")
        for module in imports(ast.parse(file.read_text("utf-8"))):
            yield file.relative_to(ROOT), part, module.split(".")


def test_a_part_imports_only_from_those_below_it():
    upward = [
        f"{file} imports {'.'.join(module)}"
        for file, part, module in edges()
        if module[0] == "fespde"
        and (target := [*module, "__init__"][1]) != part
        and HEIGHT[target] >= HEIGHT[part]
    ]
    assert upward == []


def test_only_the_finite_elements_import_fenicsx_and_petsc():
    stack = {"basix", "dolfinx", "ffcx", "petsc4py", "slepc4py", "ufl"}
    users = {(file, module[0]) for file, _, module in edges() if module[0] in stack}
    outside = {(file.name, name) for file, name in users if file.parts[0] != "fem"}
    symbolic = {("to_ufl.py", "ufl"), ("from_ufl.py", "ufl"), ("form_reader.py", "ufl")}
    assert outside == {*symbolic, ("form_reader.py", "basix")}
