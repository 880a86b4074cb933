"""Gmsh's numbers for the types of elements."""

from fespde.mesh.contents import unsupported

# Elements with nodes on their edges alone, and pyramids, which meshio's table lacks.
_FURTHER = {
    "triangle": {20: 9, 22: 12, 24: 15},
    "quad": {39: 12, 40: 16, 41: 20},
    "tetra": {137: 16, 32: 22, 33: 28},
    "hexahedron": {99: 32, 100: 44, 101: 56},
    "wedge": {111: 24, 112: 33, 113: 42},
    "pyramid": {118: 30, 119: 55, 120: 91, 125: 21, 126: 29, 127: 37},
}
_KINDS = {
    code: f"{shape}{nodes}" for shape, codes in _FURTHER.items() for code, nodes in codes.items()
}


def kind_of(code: int) -> str:
    """meshio's name for the type."""
    from meshio.gmsh import gmsh_to_meshio_type

    if kind := gmsh_to_meshio_type.get(code) or _KINDS.get(code):
        return kind
    if 0 < code <= 140:
        raise unsupported(f"has elements of Gmsh's type {code}", "Mesh it with -order 1.")
    raise ValueError(f"Gmsh has no elements of type {code}")
