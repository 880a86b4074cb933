"""Noticing a file that is cut short, where what is left could be read as a smaller mesh."""

import io
import re
from collections.abc import Iterator

import numpy as np

from fespde.mesh.contents import Contents, MeshFault
from fespde.mesh.topology import without_repeats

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
    """Notes for the formats in which a cut file is still a valid one."""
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
    """The nodes in no cell; none if cells are curved, since only their corners are kept."""
    if any(block.curved for block in contents.blocks):
        return 0
    listed = np.concatenate([[], *(block.corners.ravel() for block in contents.blocks)])
    return int(np.sum(~np.isin(np.arange(len(contents.points)), listed.astype(np.int64))))
