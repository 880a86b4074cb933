"""Imports point one way, as docs/architecture.md says."""

import ast
from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy.sparse.csgraph import connected_components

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
    {"results"},
    {"run"},
    {"studies"},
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
    symbolic = {
        (file, "ufl") for file in ("ufl_code.py", "forms.py", "form_reader.py", "written_forms.py")
    }
    symbolic |= {("ufl_code.py", "basix"), ("written_forms.py", "basix")}
    assert outside == {*symbolic, ("dolfinx_data.py", "dolfinx")}


def trees(root):
    """The syntax tree of each module in a package, by the module's full name."""
    found = {}
    for file in sorted(root.rglob("*.py")):
        name = ".".join(file.relative_to(root.parent).with_suffix("").parts)
        found[name.removesuffix(".__init__")] = ast.parse(file.read_text("utf-8"))
    return found


def imported_modules(tree, modules):
    """Those of `modules` that are imported anywhere: in functions and under TYPE_CHECKING too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in modules)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{ast.unparse(node)} is relative, so it cannot be followed"
            for alias in node.names:
                candidates = (f"{node.module}.{alias.name}", node.module)
                yield from [name for name in candidates if name in modules][:1]


def import_cycles(root):
    """The strongly connected components of the import graph that have more than one module."""
    modules = trees(root)
    imported = [set(imported_modules(tree, modules)) for tree in modules.values()]
    graph = np.array([[name in targets for name in modules] for targets in imported])
    count, labels = connected_components(graph, connection="strong")
    components = (np.array([*modules])[labels == label].tolist() for label in range(count))
    return [names for names in components if len(names) > 1]


def test_a_cycle_is_seen_through_a_function_and_through_type_checking(tmp_path):
    (package := tmp_path / "p").mkdir()
    (package / "a.py").write_text("def f():\n    from p import b")
    (package / "b.py").write_text("if TYPE_CHECKING:\n    from p.c import C")
    (package / "c.py").write_text("import p.a, p.d")
    (package / "d.py").write_text("import os")
    assert import_cycles(package) == [["p.a", "p.b", "p.c"]]


def test_no_modules_import_each_other():
    cycles = [", ".join(names) for names in import_cycles(ROOT)]
    assert not cycles, "The modules on each line import each other:\n" + "\n".join(cycles)


def test_no_two_classes_share_a_name():
    """A leading underscore does not make a name another one."""
    places = defaultdict(list)
    for module, tree in trees(ROOT).items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ClassDef):
                places[node.name.lstrip("_")].append(module)
    shared = [f"{name}: {', '.join(where)}" for name, where in places.items() if len(where) > 1]
    assert not shared, "Rename all but one of each:\n" + "\n".join(shared)


def test_any_stands_only_behind_the_named_aliases():
    def is_any(node):
        match node:
            case ast.Name(id="Any") | ast.Attribute(attr="Any") | ast.alias(name="Any"):
                return True
        return False

    users = {name for name, tree in trees(ROOT).items() if any(map(is_any, ast.walk(tree)))}
    others = sorted(users - {"fespde.runtime.foreign"})
    assert not others, "Use `object` or an alias of runtime/foreign.py in:\n" + "\n".join(others)
