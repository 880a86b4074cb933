"""Handing a file to its format's reader, and wording what goes wrong there."""

from collections.abc import Callable
from pathlib import Path
from xml.etree.ElementTree import ParseError

import numpy as np

from fespde.mesh.completeness import check_after_reading, check_before_reading
from fespde.mesh.contents import Contents, MeshFault
from fespde.mesh.formats.abaqus import read_abaqus
from fespde.mesh.formats.dolfin_xml import read_dolfin_xml
from fespde.mesh.formats.freefem import read_freefem
from fespde.mesh.formats.gmsh import read_gmsh
from fespde.mesh.formats.medit import read_medit
from fespde.mesh.formats.mfem import read_mfem
from fespde.mesh.formats.nastran import read_nastran
from fespde.mesh.formats.ply import read_ply
from fespde.mesh.formats.polygons import read_obj, read_off
from fespde.mesh.formats.tetgen import read_tetgen
from fespde.mesh.formats.vtk import read_vtk
from fespde.mesh.formats.with_meshio import read_with_meshio
from fespde.mesh.formats.wkt import read_wkt
from fespde.mesh.xdmf import read_xdmf

# The formats that are read in full, so that a failure is the file's fault.
_READERS: dict[str, tuple[str, Callable[[Path, bytes], Contents]]] = {
    "abaqus": ("Abaqus", lambda path, data: read_abaqus(data, path.parent)),
    "dolfin-xml": ("DOLFIN XML", lambda _, data: read_dolfin_xml(data)),
    "freefem": ("FreeFEM", lambda _, data: read_freefem(data)),
    "gmsh": ("Gmsh", lambda _, data: read_gmsh(data)),
    "medit": ("Medit", lambda _, data: read_medit(data)),
    "mfem": ("MFEM", lambda _, data: read_mfem(data)),
    "nastran": ("Nastran", lambda path, data: read_nastran(data, path.parent)),
    "obj": ("OBJ", lambda _, data: read_obj(data)),
    "off": ("OFF", lambda _, data: read_off(data)),
    "ply": ("PLY", lambda _, data: read_ply(data)),
    "stl": ("STL", lambda path, _: read_with_meshio(path, "stl")),
    "tetgen": ("Triangle or TetGen", lambda path, _: read_tetgen(path)),
    "vtk": ("VTK", read_vtk),
    "wkt": ("WKT", lambda _, data: read_wkt(data)),
}


def contents_of(path: Path, data: bytes, format_name: str) -> Contents:
    """Raises a MeshFault, and nothing else."""
    try:
        with np.errstate(all="ignore"):  # coordinates are checked once the used ones are known
            check_before_reading(data, format_name)
            contents = _read(path, data, format_name)
            check_after_reading(data, format_name, contents)
        return contents
    except MeshFault:
        raise
    except ImportError as error:
        raise MeshFault(f"needs a package to be read: pip install {error.name}") from None
    except MemoryError:
        raise MeshFault(
            "announces more nodes or cells than fit into memory. Check its counts, or coarsen it."
        ) from None
    except Exception as error:  # the readers report damage with every kind of exception
        raise _failure(error, format_name) from None


def _read(path: Path, data: bytes, format_name: str) -> Contents:
    if format_name in _READERS:
        return _READERS[format_name][1](path, data)
    if format_name == "xdmf":
        return read_xdmf(path)
    return read_with_meshio(path, "medit" if format_name == "meshb" else format_name)


def _failure(error: Exception, format_name: str) -> MeshFault:
    said = "".join(c if c.isprintable() else "?" for c in " ".join(str(error).split())[:120])
    reason = f"{said} is missing or unknown" if isinstance(error, KeyError) else said
    reason = reason or "its layout is not the expected one"
    if format_name in _READERS or isinstance(error, EOFError | ParseError) or "truncated" in said:
        title = _READERS[format_name][0] if format_name in _READERS else format_name
        return MeshFault(
            f"is cut short or damaged, read as {title}: {reason.rstrip('.')}. "
            "Copy or export it again."
        )
    return MeshFault(
        f"is incomplete, or in a variant of the {format_name} format that is not supported "
        f"({reason}). If ParaView or Gmsh opens it, save it there as .vtu or .msh."
    )
