"""Noticing a file that is cut short, where meshio would read what is left as a smaller mesh."""

import re
from collections.abc import Iterator

import numpy as np

from fespde.mesh.contents import Contents, MeshFault

# For a format's text form: how a file starts, what a whole one has, and the name of that.
_END_MARKS = {
    "gmsh": (rb"\s*\$", rb"\$EndElements", "$EndElements"),
    "mdpa": (rb"", rb"\nEnd \w+\s*\Z", "End at the end"),
    "medit": (rb"\s*(#|MeshVersion)", rb"\n\s*E(nd|ND)\b", "End"),
    "permas": (rb"\s*[!$]", rb"\$FIN", "$FIN"),
    "stl": (rb"\s*solid.*\s+facet", rb"endsolid", "endsolid"),
    "wkt": (rb"", rb"\)\s*\)\s*\)", "closing brackets"),
}
_CELL_COUNTS = {"ply": rb"element face (\d+)", "vtk": rb"CELL_TYPES (\d+)"}
# meshio keeps only the last of these, or pairs every piece's cells with the last one's nodes.
_PIECES = {"abaqus": rb"(?im)^\*node\s*(?:,|$)", "vtu": rb"<Piece\s"}
# Formats that may end after any list of cells, or within one.
_OPEN_ENDED = ("abaqus", "ansys", "mdpa", "obj")


def check_before_reading(data: bytes, format_name: str) -> None:
    """Raise a MeshFault for a file without its format's end mark, or in several pieces."""
    if format_name in _END_MARKS:
        start, mark, name = _END_MARKS[format_name]
        if re.match(start, data) and not re.search(mark, data):
            raise MeshFault(f"is cut short: it has no {name}. Copy or export it again.")
    if format_name in _PIECES and len(re.findall(_PIECES[format_name], data)) > 1:
        raise MeshFault("holds several pieces, each with its own nodes. Merge them into one.")


def check_after_reading(data: bytes, format_name: str, contents: Contents) -> None:
    """Raise a MeshFault if the file announces more cells than were found."""
    announced = format_name in _CELL_COUNTS and re.search(_CELL_COUNTS[format_name], data)
    found = sum(len(block.corners) for block in contents.blocks)
    if announced and found < int(announced[1]):
        raise MeshFault(
            f"is cut short: it has {found} of its {int(announced[1])} cells. "
            "Copy or export it again."
        )


def signs_of_a_cut(data: bytes, format_name: str, contents: Contents) -> Iterator[str]:
    """Notes for the formats in which a cut file is still a valid one."""
    if format_name in (*_OPEN_ENDED, "off", "ply", "vtk") and re.search(
        rb"[ ,\n]\d+\Z", data[-24:]
    ):
        yield "ends in a number with no line end. Check that it is not cut short."
    elif format_name in _OPEN_ENDED:
        used = np.zeros(len(contents.points), dtype=bool)
        for block in contents.blocks:
            used[block.corners] = True
        if not used.all() and not any(block.curved for block in contents.blocks):
            yield (
                f"has nodes in no cell ({np.sum(~used)} of {len(used)}), and its format has no "
                "end mark. Check that it is not cut short."
            )
