"""Telling a file's format, and noticing that a file is cut short.

The format is told by how the file begins and, failing that, by its suffix. A cut matters most where
what is left could be read as a smaller mesh.
"""

import io
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fespde.mesh.formats.contents import Contents, MeshFault, unsupported
from fespde.mesh.triangulation import without_repeats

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
    """Return the name of the file's format, which is meshio's name where it has one.

    Raises a MeshFault if the format is not supported.
    """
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
    """Tell the format by the suffix, and by the file's start where several formats share that."""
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


# For a format's text form: how a file starts, what a whole one has, and the name of that.
_END_MARKS = {
    "mdpa": (rb"", rb"\nEnd \w+\s*\Z", "End at the end"),
    "permas": (rb"\s*[!$]", rb"\$FIN", "$FIN"),
    "stl": (rb"\s*solid.*+\s+facet", rb"endsolid.*+(?![\s\S]*facet)", "endsolid"),
}
# Many programs leave these out.
_OPTIONAL_END_MARKS = {"medit": rb"(?i)\sEnd\b", "meshb": rb"(\x36\0{3}|\0{3}\x36)\0{0,8}\Z"}
# Formats that may end after any list of cells, or within one.
_OPEN_ENDED = ("abaqus", "ansys", "mdpa", "obj")
# Formats that count what they list, but may end within the last number.
_COUNTED = ("avsucd", "freefem", "mfem", "off", "ply", "su2", "tecplot", "tetgen", "vtk")
# Formats of which meshio reads as many cells as are announced, and passes over any more.
_READ_BY_COUNT = ("avsucd", "netgen", "su2", "tecplot", "ugrid")
_CHECK = "Check that it is not cut short."


def check_before_reading(data: bytes, format_name: str) -> None:
    """Raise a MeshFault for a file without its format's end."""
    if format_name in _END_MARKS:
        start, mark, name = _END_MARKS[format_name]
        if re.match(start, data) and not re.search(mark, data):
            raise _cut(f"it has no {name}")
    if format_name == "exodus" and data.startswith((b"CDF\1", b"CDF\2")):
        from scipy.io import netcdf_file

        try:  # netCDF's own library reads zeros beyond a file's end
            netcdf_file(io.BytesIO(data)).close()
        except (ValueError, IndexError):
            raise _cut("an array ends early") from None


def check_after_reading(data: bytes, format_name: str, contents: Contents) -> None:
    """Raise a MeshFault if the file announces more than was found."""
    if format_name == "su2":
        counts = re.findall(rb"(?m)^[ \t]*(?:NELEM|MARKER_ELEMS)= *(\d+)", data)
        found = sum(len(block.corners) for block in contents.blocks)
        if found < sum(map(int, counts)):
            raise _cut(f"it has {found} of its {sum(map(int, counts))} cells")
        markers = re.search(rb"(?m)^[ \t]*NMARK= *(\d+)", data)
        # meshio writes a count of markers that includes the cells' own tag.
        if markers and 1 < len(counts) < int(markers[1]):
            raise _cut(f"it has {len(counts) - 1} of its {int(markers[1])} markers")
    if _lacks_optional_end(data, format_name) and _unused(contents) and _is_thin(contents):
        raise _cut("it has no End, and no cells for the nodes inside its boundary")


def signs_of_a_cut(data: bytes, format_name: str, contents: Contents) -> Iterator[str]:
    """Yield notes on what suggests a cut, for the formats in which a cut file is still valid."""
    if format_name in _READ_BY_COUNT:
        cells = [b.corners for b in contents.blocks if b.dimension == _dimension(contents)]
        if any(len(without_repeats(rows)) < len(rows) for rows in cells):
            yield "lists a cell twice. Check that it does not stand in the place of another."
    unclosed = _lacks_optional_end(data, format_name)
    # Medit's last number is a reference, which matters only for a facet.
    ends_in_facets = unclosed and contents.blocks[-1].dimension < _dimension(contents)
    last_number_counts = ends_in_facets or format_name in (*_OPEN_ENDED, *_COUNTED)
    if last_number_counts and re.search(rb"[ ,\t\n][-+\d.][-+\d.eE/]*\Z", data[-40:]):
        yield f"ends in a number with no line end. {_CHECK}"
    elif unclosed or format_name in _OPEN_ENDED:
        if unused := _unused(contents):
            count = f"{unused} of {len(contents.points)}"
            yield f"has nodes in no cell ({count}), and no end mark. {_CHECK}"
        elif unclosed and _is_thin(contents):
            yield f"has no End, and only cells that could be a boundary. {_CHECK}"


def _cut(reason: str) -> MeshFault:
    return MeshFault(f"is cut short: {reason}. Copy or export it again.")


def _lacks_optional_end(data: bytes, format_name: str) -> bool:
    mark = _OPTIONAL_END_MARKS.get(format_name)
    return mark is not None and not re.search(mark, data[-4096:])


def _dimension(contents: Contents) -> int:
    return max((block.dimension for block in contents.blocks if len(block.corners)), default=0)


def _is_thin(contents: Contents) -> bool:
    """Whether the cells have fewer dimensions than the nodes spread in."""
    return _dimension(contents) < int((contents.points != contents.points[:1]).any(axis=0).sum())


def _unused(contents: Contents) -> int:
    """Count the nodes in no cell. If cells are curved this gives 0, since only corners are kept."""
    if any(block.curved for block in contents.blocks):
        return 0
    listed = np.concatenate([[], *(block.corners.ravel() for block in contents.blocks)])
    return int(np.sum(~np.isin(np.arange(len(contents.points)), listed.astype(np.int64))))
