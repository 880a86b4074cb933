"""The shapes of Abaqus's and CalculiX's elements."""

import re

import numpy as np

from fespde.mesh.contents import unsupported
from fespde.runtime.arrays import Floats, Ints

# The name of a family of elements, and their shapes by the number that follows it.
_FAMILIES = {
    r"(?:[ADEQ]|DC|EM)?C3D|F3D(?=[68])|COH3D(?=[68])|SC|CSS": {
        4: "tetra",
        5: "pyramid",
        6: "wedge",
        8: "hexahedron",
        10: "tetra10",
        15: "wedge15",
        20: "hexahedron20",
        27: "hexahedron27",
    },
    r"CPS|CPEG?|CG?AX|(?:A|D|DC|EM)C(?:2D|AX)|COH(?:2D|AX)(?=4)|(?:M|R|F|SFM)3D|D?S|STRI": {
        3: "triangle",
        4: "quad",
        6: "triangle6",
        65: "triangle6",
        8: "quad8",
        9: "quad9",
    },
    r"T[23]D|(?:A|D|DC)C1D|R2D|RB[23]D|RAX|F2D": {2: "line", 3: "line3"},
    r"(?:B|PIPE)[23]|D?SAX|MAX": {1: "line", 2: "line3", 3: "line"},
}
_NO_SHAPE = re.compile("MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|D?GAP|DCOUP|JOINT|ITS")


def kind_of(name: str) -> str | None:
    """meshio's name for the type, or None for a point mass, a spring and their like."""
    if _NO_SHAPE.match(name):
        return None
    for family, kinds in _FAMILIES.items():
        found = re.match(rf"(?:{family})(\d{{1,2}})(?!\d)", name)
        if found and int(found[1]) in kinds:
            return kinds[int(found[1])]
    advice = "Change the type to a plain one of the same shape, such as CPS3 or C3D4."
    raise unsupported(f"has Abaqus elements of type {name[:40]!r}", advice)


def ends_first(nodes: Ints, points: Floats) -> Ints:
    """Lines of three nodes with the middle one last. Abaqus has it second, and meshio third."""
    first, second, third = points[nodes.T]
    middle_second = np.linalg.norm(third - first, axis=1) > np.linalg.norm(second - first, axis=1)
    return np.where(middle_second[:, None], nodes[:, [0, 2, 1]], nodes)
