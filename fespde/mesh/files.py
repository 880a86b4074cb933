"""Mesh files: one sound mesh, or one clear error."""

import bz2
import gzip
import lzma
import os
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from fespde.errors import InputError, suggestion
from fespde.mesh.cleaning import triangulate
from fespde.mesh.completeness import signs_of_a_cut
from fespde.mesh.contents import MeshFault
from fespde.mesh.formats.catalogue import format_of
from fespde.mesh.reading import contents_of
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
    """The mesh in a file, with a warning for each change made to it. Rank-local."""
    file = Path(path).expanduser()
    subject = f"The mesh file {str(file)!r}"
    try:
        _check_presence(file)
        with _unpacked(file) as plain:
            data = plain.read_bytes()
            format_name = format_of(plain, data)
            contents = contents_of(plain, data, format_name)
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
    """The file itself or, for one such as mesh.xml.gz, a plain copy."""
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
