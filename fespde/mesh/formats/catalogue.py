"""Telling a file's format: by how it begins and, failing that, by its suffix."""

import re
from pathlib import Path

from fespde.mesh.contents import MeshFault, unsupported

_COMMENTS = rb"(?:\xef\xbb\xbf)?(?:\s|#[^\n]*\n)*+"
_BEGINNINGS = {
    "gmsh": rb"(?s).*\$MeshFormat|\s*\$NOD\s",
    "vtk": rb"(?is)\s*# vtk DataFile|.*<VTKFile",
    "mfem": _COMMENTS + rb"MFEM ",
    "medit": _COMMENTS + rb"MeshVersionFormatted",
    "ply": rb"ply\s",
}
# Suffixes that several formats have: how each of those begins, and what to call them together.
_SHARED = {
    ".msh": (
        {"gmsh": rb"\s*\$", "ansys": rb"\s*\(", "freefem": rb"\s*(\d+[ \t]+){2}\d+[ \t\r]*\n"},
        "gmsh format, nor in FreeFEM's",
    ),
    ".mesh": ({"medit": _COMMENTS + rb"(Dimension|Vertices)"}, "Medit's format, nor in MFEM's"),
    ".inp": (
        {"avsucd": _COMMENTS + rb"(\d+[ \t]+){4}\d+\s", "abaqus": rb"(?s).*\*"},
        "Abaqus's format, nor in AVS UCD",
    ),
    ".xml": ({"dolfin-xml": rb"(?s).*<dolfin", "xdmf": rb"(?s).*<Xdmf"}, "DOLFIN's XML format"),
    ".dat": (
        {"nastran": rb"(?ms).*^(BEGIN BULK|CEND|GRID)", "tecplot": rb"(?is).*(VARIABLES|ZONE)"},
        "Tecplot's format, nor in Nastran's",
    ),
}
_SUFFIXES = {
    **dict.fromkeys([".vtk", ".vtu", ".vtp", ".vts", ".vtr", ".vti", ".pvtu", ".pvtp"], "vtk"),
    ".meshb": "meshb",
    ".ucd": "avsucd",
    ".g": "exodus",
    ".gen": "exodus",
}
_BY_GMSH = "Convert it: gmsh FILE -save -o new.msh"
_BY_PARAVIEW = "Open it in ParaView, apply Merge Blocks and save that as .vtu."
_UNSUPPORTED = {
    ".unv": ("an I-deas universal file", _BY_GMSH),
    ".diff": ("a Diffpack mesh", _BY_GMSH),
    ".wrl .vrml .ply2": ("a VRML or PLY2 surface", _BY_GMSH),
    ".neu": ("a Gambit neutral file", _BY_PARAVIEW),
    ".cas": ("a Fluent case", _BY_PARAVIEW),
    ".foam": ("an OpenFOAM case", _BY_PARAVIEW),
    ".case": ("an EnSight case", _BY_PARAVIEW),
    ".plt .szplt": ("a binary Tecplot file", _BY_PARAVIEW),
    ".vtkhdf .hdf": ("a VTKHDF file", _BY_PARAVIEW),
    ".k .key .dyn": ("an LS-DYNA deck", "Export the mesh in Nastran's or Abaqus's format."),
    ".cdb": ("an Ansys archive", "Export the mesh in Nastran's or Abaqus's format."),
    ".mphtxt .mphbin .mph": ("a COMSOL file", "Export the mesh from COMSOL as Nastran (.nas)."),
    ".h5 .hdf5": ("bare HDF5", "Give the .xdmf file that describes it, or write one."),
    ".gltf .glb .3ds .3mf .fbx .dae": ("a graphics scene", "Export the surface as PLY or STL."),
    ".am_fmt .amdba .nopo .ftq": ("an old FreeFEM mesh", 'Convert it: savemesh(Th, "new.msh");'),
}
_GEOMETRIES = (".geo", ".step", ".stp", ".iges", ".igs", ".brep")
_NOT_MESHES = {
    rb"version https://git-lfs": "is a Git LFS pointer, not the file itself. Run: git lfs pull",
    rb"(?i)\s*<(!doctype html|html)": "is a web page. Download the raw file that it shows.",
    rb"PK\x03\x04": "is a zip archive. Unpack it, and give the mesh file inside.",
    rb"\xff\xfe.\0|\xfe\xff\0": "is text in UTF-16. Save it as UTF-8.",
}
# A true Fluent mesh declares cells, but lists only the faces between them.
_FLUENT = (rb"\(12\s*\(0 +1 +0*[1-9a-fA-F]", rb"\((20|30)?13\s*\(0*[1-9a-fA-F]")


def format_of(path: Path, data: bytes) -> str:
    """The format's name, which is meshio's if meshio reads it. Raises a MeshFault for any other."""
    start = data[:4096]
    for name, beginning in _BEGINNINGS.items():
        if re.match(beginning, start):
            return name
    for beginning, message in _NOT_MESHES.items():
        if re.match(beginning, start):
            raise MeshFault(message)
    name = _by_suffix(path, data[:1_000_000])
    if name == "ansys" and all(re.search(mark, data) for mark in _FLUENT):
        raise unsupported("is a Fluent mesh", _BY_PARAVIEW)
    return name


def _by_suffix(path: Path, start: bytes) -> str:
    from meshio import extension_to_filetypes

    suffix = path.suffix.lower()
    if suffix in _SHARED:
        beginnings, names = _SHARED[suffix]
        for name, beginning in beginnings.items():
            if re.match(beginning, start):
                return name
        raise MeshFault(
            f"is not in {names}, and other formats under {suffix} are not supported. "
            "Export it as Gmsh (.msh) or VTK (.vtu)."
        )
    known = {key: names[0] for key, names in extension_to_filetypes.items() if key != ".svg"}
    known |= _SUFFIXES
    if suffix in known:
        return known[suffix]
    if suffix in _GEOMETRIES:
        raise MeshFault(f"is a geometry, not a mesh. Mesh it first: gmsh -3 {path.name}")
    if suffix in (".poly", ".smesh"):
        raise MeshFault("is a geometry, not a mesh. Mesh it first with triangle -p or tetgen -p.")
    for suffixes, (what, advice) in _UNSUPPORTED.items():
        if suffix in suffixes.split():
            raise unsupported(f"is {what}", advice)
    raise MeshFault(
        "is in no supported format, to judge by its beginning and its suffix. Export it as Gmsh "
        f"(.msh) or VTK (.vtu), or use one of: {' '.join(sorted(known))}"
    )
