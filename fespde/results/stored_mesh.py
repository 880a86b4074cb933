"""A DOLFINx mesh in a result directory, so that a run on other ranks can take over its numbers."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from fespde.mesh.numbering import GatheredMesh, have_the_same_cells
from fespde.results import storage, stored
from fespde.runtime.ranks import Ranks


def numbered_as_stored(space: Any, out: Any, comm: Any) -> Any:
    """Collective. `space`, with the numbers that the work in `out` has for the same mesh."""
    if read_mesh := getattr(space, "read_mesh", None):
        read_mesh(Ranks.of(comm))
    mesh = gathered_mesh(space)
    if out is None or mesh is None:
        return space
    folder = stored.folder_path(out, "out")
    earlier = Ranks.of(comm).on_first(lambda: _renumbered(mesh, folder))
    if earlier is None:
        return space
    return replace(space, mesh=earlier).with_resolution(space.resolution)


def gathered_mesh(space: Any) -> GatheredMesh | None:
    domain = getattr(space, "domain", None)
    return domain if isinstance(domain, GatheredMesh) else None


def write_mesh(folder: Path, mesh: GatheredMesh) -> None:
    storage.write_tree(folder / stored.MESH, {"points": mesh.points, "cells": mesh.cells})


def _renumbered(mesh: GatheredMesh, folder: Path) -> GatheredMesh | None:
    # A finished ensemble has its mesh also if `save` wrote it.
    for file in (folder / stored.MESH, folder / stored.DATA):
        with suppress(OSError, KeyError, RuntimeError):
            points, cells = (storage.read_tree(file, name) for name in ("points", "cells"))
            if points is not None and cells is not None and cells.size:
                earlier = GatheredMesh(points, cells)
                differs = earlier.fingerprint != GatheredMesh(mesh.points, mesh.cells).fingerprint
                same = differs and have_the_same_cells(earlier, mesh)
                return mesh.numbered_as(earlier) if same else None
    return None
