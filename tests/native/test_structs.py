"""The layout that Python reads from a C declaration is the one that the compiler gives it."""

import ctypes
import re
from pathlib import Path

import numpy as np
import pytest

import fespde
from fespde.runtime.library import compile_library
from fespde.runtime.structs import filled, structure

pytestmark = pytest.mark.kernels

ROOT = Path(fespde.__file__).parent
DECLARED = r"typedef struct \{[^{}]*\} %s;"
TRICKY = """
typedef struct { char letter; } other;
typedef struct {
  int64_t count, /* double not_a_member; */ limit; // nor *this;
  const double *values, scale;
  int (*first)(void *, double **), (*second)(int, int);
  const int32_t *const *rows, *columns;
  other *next;
} tricky;
"""


def shared_structs():
    """The file and the name of each struct that the package fills in."""
    for module in sorted(ROOT.rglob("*.py")):
        for name in re.findall(r'= structure\(.*, "(\w+)"\)', module.read_text("utf-8")):
            files = sorted(module.parent.glob("*.[ch]"))
            [file] = (f for f in files if re.search(DECLARED % name, f.read_text("utf-8")))
            yield pytest.param(file, name, id=f"{file.name}-{name}")


def assert_layout_is_the_compiler_s(file, name, *preamble):
    kind = structure(file, name)
    members = [member for member, _ in kind._fields_]
    is_double = [f"_Generic((({name} *)0)->{each}, double: 1, default: 0)" for each in members]
    offsets = [f"__builtin_offsetof({name}, {each})" for each in members]
    table = f"const int64_t found[] = {{sizeof({name}), {', '.join(offsets + is_double)}}};"
    library = compile_library(*preamble, table, "int64_t entry(int64_t k) { return found[k]; }")
    expected = [ctypes.sizeof(kind), *(getattr(kind, each).offset for each in members)]
    expected += [each is ctypes.c_double for _, each in kind._fields_]
    assert [library.call("entry", k) for k in range(len(expected))] == expected


def test_the_package_s_structs_are_found():
    assert {"step", "callbacks", "progress"} <= {each.values[1] for each in shared_structs()}


@pytest.mark.parametrize(("file", "name"), list(shared_structs()))
def test_each_struct_of_the_package_has_the_compiler_s_layout(file, name):
    declaration = re.search(DECLARED % name, file.read_text("utf-8"))[0]
    # The other types of the kernels only stand behind pointers, so any type can replace them.
    code = re.sub(r"/\*.*?\*/", "", declaration, flags=re.DOTALL)
    types = set(re.findall(r"[{;(]\s*(?:const )?(\w+) \*", code))
    types -= {"void", "char", "double", "int32_t", "int64_t", "vec"}
    stand_ins = [f"typedef struct some_{each} {each};" for each in sorted(types)]
    assert_layout_is_the_compiler_s(file, name, *stand_ins, declaration)


@pytest.fixture
def tricky(tmp_path):
    (file := tmp_path / "tricky.h").write_text(TRICKY)
    return file


def test_comments_and_function_pointers_are_read_as_c_reads_them(tricky):
    assert len(structure(tricky, "tricky")._fields_) == 9
    assert_layout_is_the_compiler_s(tricky, "tricky", tricky)


def test_c_sees_what_python_has_filled_in(tricky):
    code = "int64_t get(tricky *s) { return s->limit + s->scale * s->values[s->columns[1]]; }"
    arrays = {"values": np.array([1.0, 2.0, 30.0]), "columns": np.array([0, 2], np.int64)}
    struct = filled(structure(tricky, "tricky"), limit=400, scale=0.5, **arrays)
    assert compile_library(tricky, code).call("get", struct) == 415


def test_what_does_not_match_the_declaration_is_refused(tricky):
    with pytest.raises(ValueError, match="letter"):
        structure(tricky, "other")
    with pytest.raises(AttributeError, match="no member limits"):
        filled(structure(tricky, "tricky"), limits=1)
    with pytest.raises(TypeError, match="points to double"):
        filled(structure(tricky, "tricky"), values=np.zeros(2, np.float32))
