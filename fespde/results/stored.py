"""The files of a result directory, and reading and writing a finished result.

A result is two files, which must take the place of the last result in one step. That step is the
renaming of summary.json, which carries the stamp of its data. The data waits under another name
until then, and a reader looks there too. Functions are rank-local unless they say otherwise.
"""

import json
import os
import uuid
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from fespde.discretisation.contract import Space
from fespde.errors import InputError
from fespde.fem.space import FiniteElements
from fespde.mesh.numbering import GatheredMesh, have_the_same_cells
from fespde.results import storage
from fespde.results.case import FORMAT_VERSION, strict_json
from fespde.runtime.files import FileName
from fespde.runtime.foreign import Communicator, Json, JsonObject, StoredItem
from fespde.runtime.mapped import hand_over
from fespde.runtime.ranks import Ranks

MARKER, SUMMARY, DATA, NEXT_DATA = "fespde.json", "summary.json", "data.h5", "data.next.h5"
CHECKPOINTS, LOCK, TALLIES = "checkpoints", ".fespde.lock", "tallies"
MESH, CHECKPOINT_SUFFIX = "fespde.mesh.h5", ".checkpoint.h5"
FILES = (SUMMARY, DATA, NEXT_DATA, MARKER, MESH)


@dataclass(frozen=True, eq=False)
class Stored:
    """A finished result of any kind, as its folder holds it."""

    summary: JsonObject
    arrays: dict[str, StoredItem]
    folder: Path | None = None
    """The folder that it was read from, if any."""


def folder_path(directory: object, key: str) -> Path:
    """Return the user's argument `key` as the path of a folder."""
    if isinstance(directory, str | os.PathLike) and directory != "":
        return Path(directory).expanduser()
    raise InputError(f'{key} = {directory!r} is not a path. Give one, such as "results".', key)


def checkpoint_files(directory: Path, ending: str = "") -> list[Path]:
    """Return the checkpoint files of a result directory."""
    return list((directory / CHECKPOINTS).glob(f"*{CHECKPOINT_SUFFIX}{ending}"))


def read_header(path: Path) -> JsonObject | None:
    """Return the contents of summary.json or fespde.json, or None if there is no such file."""
    try:
        header = json.loads(path.read_bytes())
        version, _, _ = int(header["format_version"]), header["kind"], header["case"]
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None
    except (ValueError, KeyError, TypeError):
        raise _damaged(path) from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this release of fespde reads versions up "
            f"to {FORMAT_VERSION}. Upgrade fespde."
        )
    return header


def data_file(folder: Path, header: Mapping[str, Json]) -> Path:
    """Return the file of the data that belongs to the summary `header`."""
    for path in (folder / NEXT_DATA, folder / DATA):
        try:
            if path.exists() and storage.read_tree(path, "stamp") == header.get("stamp"):
                return path
        except (OSError, KeyError, RuntimeError):
            continue
    raise _damaged(folder / DATA)


def read_result(path: Path, ranks: Ranks | None = None) -> Stored:
    """Read the result in a `data_file`. With `ranks`, this is collective."""
    try:
        arrays = storage.read_tree(path, without=f"/{TALLIES}", ranks=ranks)
        del arrays["stamp"]
        hand_over(arrays)
        # Unlike summary.json, this copy can tell NaN from infinity and from null.
        return Stored(json.loads(arrays.pop("summary")), arrays, path.parent)
    except (OSError, KeyError, RuntimeError, ValueError):
        raise _damaged(path) from None


def write_result(folder: Path, result: Stored, tallies: storage.Tree) -> None:
    """Write a result in place of the last one, which stays readable until this one is.

    The data is left under its waiting name.
    """
    stamp = uuid.uuid4().hex
    extras = {"summary": json.dumps(result.summary), "stamp": stamp, TALLIES: tallies}
    storage.write_tree(folder / NEXT_DATA, {**result.arrays, **extras})
    storage.write_text(folder / SUMMARY, strict_json({**result.summary, "stamp": stamp}))


def _damaged(path: Path) -> InputError:
    return InputError(
        f"{path} is missing, damaged or not this result's. Restore it from a copy, or compute the "
        "result again with --overwrite (in Python, overwrite=True)."
    )


def numbered_as_stored(space: Space, out: FileName | None, comm: Communicator) -> Space:
    """Collective. Return `space`, with the numbers that the work in `out` has for the same mesh.

    DOLFINx numbers a mesh's nodes differently on different ranks. So the folder keeps the mesh, and
    a later run takes its numbers over.
    """
    if not isinstance(space, FiniteElements):
        return space
    space.read_mesh(Ranks.of(comm))
    mesh = gathered_mesh(space)
    if out is None or mesh is None:
        return space
    folder = folder_path(out, "out")
    earlier = Ranks.of(comm).on_first(lambda: _renumbered(mesh, folder))
    if earlier is None:
        return space
    return replace(space, mesh=earlier).with_resolution(space.resolution)


def gathered_mesh(space: Space | None) -> GatheredMesh | None:
    """Return the space's mesh if it came from DOLFINx, and otherwise None."""
    domain = None if space is None else space.domain
    return domain if isinstance(domain, GatheredMesh) else None


def write_mesh(folder: Path, mesh: GatheredMesh) -> None:
    storage.write_tree(folder / MESH, {"points": mesh.points, "cells": mesh.cells})


def _renumbered(mesh: GatheredMesh, folder: Path) -> GatheredMesh | None:
    """Return the mesh in the folder's numbering, or None if that is the same or another mesh's."""
    # A finished ensemble has its mesh also if `save` wrote it.
    for file in (folder / MESH, folder / DATA):
        with suppress(OSError, KeyError, RuntimeError):
            points, cells = (storage.read_tree(file, name) for name in ("points", "cells"))
            if points is not None and cells is not None and cells.size:
                earlier = GatheredMesh(points, cells)
                differs = earlier.fingerprint != GatheredMesh(mesh.points, mesh.cells).fingerprint
                same = differs and have_the_same_cells(earlier, mesh)
                return mesh.numbered_as(earlier) if same else None
    return None
