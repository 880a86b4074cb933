"""Reading a mesh file, which gives one sound mesh or one clear error.

The steps are to unpack the file, detect its format, hand it to that reader, and clean the result.
"""

import bz2
import gzip
import lzma
import os
import tempfile
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from xml.etree.ElementTree import ParseError

import numpy as np

from fespde.errors import InputError, suggestion
from fespde.mesh.cleaning import triangulate
from fespde.mesh.formats.containers import read_exodus, read_med
from fespde.mesh.formats.contents import Contents, MeshFault
from fespde.mesh.formats.decks import read_abaqus, read_nastran
from fespde.mesh.formats.detection import (
    check_after_reading,
    check_before_reading,
    format_of,
    signs_of_a_cut,
)
from fespde.mesh.formats.gmsh import read_gmsh
from fespde.mesh.formats.programs import (
    read_dolfin_xml,
    read_freefem,
    read_medit,
    read_mfem,
    read_tetgen,
)
from fespde.mesh.formats.surfaces import read_obj, read_off, read_ply, read_wkt
from fespde.mesh.formats.vtk import read_vtk
from fespde.mesh.formats.with_meshio import read_with_meshio
from fespde.mesh.formats.xdmf import read_xdmf
from fespde.mesh.triangulation import Triangulation
from fespde.runtime.messages import warn
from fespde.runtime.ranks import Ranks

_PACKED = (".gz", ".bz2", ".xz")
_UNPACKERS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZ": bz2.decompress,
    b"\xfd7": lzma.decompress,
}


def read_mesh(path: str | os.PathLike[str]) -> Triangulation:
    """Read the mesh in a file, with a warning for each change made to it. This is rank-local."""
    file = Path(path).expanduser()
    subject = f"The mesh file {str(file)!r}"
    try:
        _check_presence(file)
        with _unpacked(file) as plain:
            data = plain.read_bytes()
            format_name = format_of(plain, data)
            contents = _contents_of(plain, data, format_name)
        mesh, notes = triangulate(contents)
    except MeshFault as fault:
        raise _refusal(
            f"{subject} {str(fault).replace('gmsh FILE', f'gmsh {file.name}')}"
        ) from None
    except OSError as error:
        raise _refusal(f"{subject} cannot be opened: {error.strerror}.") from None
    for note in (*contents.notes, *notes, *signs_of_a_cut(data, format_name, contents)):
        warn(f"{subject} {note}")
    return mesh


def _refusal(message: str) -> InputError:
    # Joining the job makes an uncaught error show once, and end also the ranks that had the file.
    Ranks.of()
    return InputError(message, "mesh")


def _check_presence(file: Path) -> None:
    if file.is_dir():
        raise MeshFault("is a folder. Give the path of a file.")
    if not file.is_file():
        siblings = [p.name for p in file.parent.glob("*") if p.suffix == file.suffix]
        advice = suggestion(file.name, siblings) if 0 < len(siblings) < 20 else "Check the path."
        raise MeshFault(f"does not exist (looked in {str(file.absolute().parent)!r}). {advice}")
    if file.stat().st_size == 0:
        raise MeshFault("is empty. Export it again.")


@contextmanager
def _unpacked(file: Path) -> Iterator[Path]:
    """Yield the file itself or, for a compressed one such as mesh.xml.gz, a plain copy."""
    if file.suffix.lower() not in _PACKED:
        yield file
        return
    data = file.read_bytes()
    try:
        data = _UNPACKERS.get(data[:2], bytes)(data)  # meshio writes plain text as .post.gz
    except (EOFError, OSError, ValueError, zlib.error, lzma.LZMAError) as error:
        raise MeshFault(f"is cut short or damaged: {error}. Copy it again.") from None
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder) / file.stem
        plain.write_bytes(data)
        yield plain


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
    "stl": ("STL", lambda path, data: read_with_meshio(path, data, "stl")),
    "tetgen": ("Triangle or TetGen", lambda path, _: read_tetgen(path)),
    "vtk": ("VTK", read_vtk),
    "wkt": ("WKT", lambda _, data: read_wkt(data)),
}
# The formats that have variants which are not read, as have all those that are left to meshio.
_PARTIAL_READERS: dict[str, Callable[[Path, bytes], Contents]] = {
    "exodus": lambda _, data: read_exodus(data),
    "med": lambda _, data: read_med(data),
    "xdmf": lambda path, _: read_xdmf(path),
}


def _contents_of(path: Path, data: bytes, format_name: str) -> Contents:
    """Read the file in the given format. Whatever goes wrong is raised as a MeshFault."""
    try:
        # The libraries' warnings say nothing to a user, and coordinates are checked later.
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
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
    if format_name in _PARTIAL_READERS:
        return _PARTIAL_READERS[format_name](path, data)
    return read_with_meshio(path, data, "medit" if format_name == "meshb" else format_name)


def _failure(error: Exception, format_name: str) -> MeshFault:
    """Put a reader's exception into words for the user."""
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
