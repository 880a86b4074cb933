"""C structs that Python fills in. Their layout is read from the C declaration, so it cannot differ.

A struct may hold `int64_t`, `double` and pointers. All of these take eight bytes, so that no
compiler pads them, and any other member is refused.
"""

import ctypes
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fespde.runtime.foreign import CStruct, CStructType
from fespde.runtime.library import address_of

type Member = np.ndarray | ctypes.Structure | ctypes.Array[ctypes.Structure] | float | None
"""What a member can be set to. A pointer takes an array, a struct, an address or None."""

_NUMBERS = {"int64_t": ctypes.c_int64, "double": ctypes.c_double}
_ENTRIES = {"int32_t": np.int32, "int64_t": np.int64, "double": np.float64}
_COMMENT = re.compile(r"/\*.*?\*/|//[^\n]*", re.DOTALL)
_FUNCTION_POINTER = re.compile(r"\(\s*(\*\s*\w+)\s*\)\s*\([^()]*\)")
_DECLARATOR = re.compile(r"([\s*]*)(\w+)\s*")


def structure(source: Path, name: str) -> CStructType:
    """The ctypes class of the `typedef struct { … } name;` in a C file."""
    text = _COMMENT.sub(" ", source.read_text("utf-8"))
    if not (found := re.search(rf"typedef\s+struct\s*\{{([^{{}}]*)\}}\s*{name}\s*;", text)):
        raise ValueError(f"{source.name} declares no struct {name}")
    fields: list[tuple[str, type]] = []
    targets: dict[str, str] = {}
    for member, base, is_pointer in _members(found[1]):
        if is_pointer:
            targets[member] = base
        elif base not in _NUMBERS:
            raise ValueError(f"{name}.{member} in {source.name} is no int64_t, double or pointer")
        fields.append((member, ctypes.c_void_p if is_pointer else _NUMBERS[base]))
    names = frozenset(member for member, _ in fields)
    return type(
        name, (ctypes.Structure,), {"_fields_": fields, "_names": names, "_targets": targets}
    )


def filled(kind: CStructType, /, **members: Member) -> CStruct:
    """A new struct with these members, and zeros in the others. See `point_at`."""
    struct = kind()
    struct.kept = {}
    point_at(struct, **members)
    return struct


def point_at(struct: CStruct, /, **members: Member) -> None:
    """Set some members. The struct keeps alive, in its dictionary `kept`, what it points to.

    An array of integers is converted to the declared width, which is 32 bits by default.
    """
    for name, value in members.items():
        if name not in struct._names:
            raise AttributeError(f"the struct {type(struct).__name__} has no member {name}")
        if isinstance(value, np.ndarray):
            struct.kept[name] = array = _as_declared(value, struct._targets[name], name)
            setattr(struct, name, address_of(array))
        elif isinstance(value, ctypes.Structure | ctypes.Array):
            struct.kept[name] = value
            setattr(struct, name, ctypes.addressof(value))
        else:
            struct.kept.pop(name, None)
            setattr(struct, name, value)


def _members(body: str) -> Iterator[tuple[str, str, bool]]:
    """Each member's name, the first type in its declaration, and whether it is a pointer."""
    plain = re.sub(r"\bconst\b", " ", _FUNCTION_POINTER.sub(r" \1", body))
    for declaration in filter(str.strip, plain.split(";")):
        base, declarators = declaration.split(maxsplit=1)
        for declarator in declarators.split(","):
            if not (parts := _DECLARATOR.fullmatch(declarator)):
                raise ValueError(f"the member {declarator.strip()} of a struct cannot be read")
            yield parts[2], base, "*" in parts[1]


def _as_declared(array: np.ndarray, target: str, name: str) -> np.ndarray:
    """The array in C's order, for a member that points to entries of the C type `target`."""
    declared = _ENTRIES.get(target)
    if array.dtype.kind == "i" and declared is not np.float64:
        return np.ascontiguousarray(array, declared or np.int32)
    if declared and array.dtype != declared:
        raise TypeError(f"the member {name} points to {target}, and not to {array.dtype}")
    return np.ascontiguousarray(array)
