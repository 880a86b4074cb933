"""Mesh files: one sound mesh, or one clear error."""

import os
from pathlib import Path

from fespde.errors import InputError, suggestion, warn
from fespde.mesh.cleaning import triangulate
from fespde.mesh.completeness import check_after_reading, check_before_reading, signs_of_a_cut
from fespde.mesh.contents import Contents, MeshFault
from fespde.mesh.formats import format_of, read_with_meshio
from fespde.mesh.gmsh import is_gmsh_41, read_gmsh_41
from fespde.mesh.triangulation import Triangulation
from fespde.mesh.xdmf import read_xdmf
from fespde.parallel import Ranks


def read_mesh(path: str | os.PathLike[str]) -> Triangulation:
    """The mesh in a file, with a warning for each change made to it. Rank-local."""
    file = Path(path).expanduser()
    subject = f"The mesh file {str(file)!r}"
    try:
        _check_presence(file)
        data = file.read_bytes()
        format_name = format_of(file, data[:4096])
        check_before_reading(data, format_name)
        contents = _contents(file, format_name)
        check_after_reading(data, format_name, contents)
        mesh, notes = triangulate(contents)
    except MeshFault as fault:
        raise _refusal(f"{subject} {fault}") from None
    except OSError as error:
        raise _refusal(f"{subject} cannot be opened: {error.strerror}.") from None
    for note in (*notes, *signs_of_a_cut(data, format_name, contents)):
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


def _contents(file: Path, format_name: str) -> Contents:
    try:
        if format_name == "gmsh" and is_gmsh_41(file):
            return read_gmsh_41(file)
        if format_name == "xdmf":
            return read_xdmf(file)
        return read_with_meshio(file, format_name)
    except MeshFault:
        raise
    except ImportError as error:
        raise MeshFault(f"needs a package to be read: pip install {error.name}") from None
    except Exception as error:  # the readers report damage with every kind of exception
        reason = " ".join(str(error).split())[:120] or "the format is not recognised"
        raise MeshFault(
            f"is cut short, damaged or not in {format_name} format ({reason}). "
            "Copy or export it again."
        ) from None
