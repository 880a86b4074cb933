"""A mesh as the domain of a noise, with the Laplacian's eigenfunctions on it and their cache."""

import zipfile
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fespde.errors import InputError
from fespde.fem.boundary import Constraints
from fespde.mesh.box import SIDES, Kind
from fespde.mesh.refine import refine
from fespde.mesh.triangulation import Triangulation, is_among
from fespde.noise.covariance import Axis, NoiseBasis, PowerLaw
from fespde.noise.laplacian import (
    FIXED,
    BoxDomain,
    BoxModes,
    MeshModes,
    weyl_wavenumber,
)
from fespde.noise.sample import Sample
from fespde.runtime.arrays import Floats
from fespde.runtime.cache import cache_directory, cached
from fespde.runtime.limits import usable_bytes

# By dimension, the most that the last mode's phase may change over a cell. Its eigenvalue is too
# large by about the square of that over 12.
_PHASES = {1: 0.3, 2: 0.75, 3: 1.5}
_CACHE = "eigenpairs-1"  # a new number for each change to what is computed
_WHOLE_BOUNDARY = ""
_PATIENCE_SECONDS = 600.0


@dataclass(frozen=True, eq=False)
class MeshDomain:
    """A mesh with its Dirichlet facets, as the `Domain` of a noise.

    Its methods are rank-local, and give the same result on every rank.
    """

    constraints: Constraints
    covered: Mapping[str, bool]
    """Whether the Dirichlet facets cover each side of a periodic box.

    The entry WHOLE_BOUNDARY tells whether they are exactly the boundary.
    """

    @staticmethod
    def of(constraints: Constraints) -> "MeshDomain":
        """Find out which sides the Dirichlet facets cover. This is collective on the team."""
        mesh = constraints.mesh
        sides = mesh.parts if mesh.periodic_axes else {}
        covered = {side: constraints.covers(facets) for side, facets in sides.items()}
        inside = mesh.team.anywhere(not is_among(constraints.facets, mesh.boundary_facets).all())
        whole = constraints.covers(mesh.boundary_facets) and not inside
        return MeshDomain(constraints, covered | {_WHOLE_BOUNDARY: whole})

    def sample(self, count: int) -> Sample:
        mesh = self.constraints.mesh.unfolded
        return (
            Sample.of_box(mesh.bounds, count)
            if mesh.fills_bounding_box
            else Sample.of_mesh(mesh.whole, count)
        )

    def box_axes(self) -> tuple[Axis, ...] | None:
        mesh = self.constraints.mesh
        if mesh.periodic_axes:
            return tuple(_axis(mesh, self.covered, i) for i in range(mesh.dimension))
        if mesh.fills_bounding_box and not self.constraints.somewhere:
            return BoxDomain(mesh.bounds, Kind.NEUMANN).box_axes()
        if mesh.fills_bounding_box and self.covered[_WHOLE_BOUNDARY]:
            return BoxDomain(mesh.bounds, Kind.DIRICHLET).box_axes()
        return None

    def laplacian_modes(self, noise: PowerLaw) -> NoiseBasis:
        if axes := self.box_axes():
            return BoxModes(noise, axes)
        mesh, fixed = self.constraints.whole.mesh, self.constraints.whole.facets
        fine = _refined_for(Triangulation(mesh.points, mesh.cells, {FIXED: fixed}), noise.modes)
        return MeshModes(noise, fine, *_cached_eigenpairs(fine, noise.modes))


def _axis(mesh: Triangulation, covered: Mapping[str, bool], number: int) -> Axis:
    """One axis of a periodic box. Raises InputError if its two ends have different conditions."""
    (low, high), kind = mesh.bounds[number], Kind.PERIODIC
    if number not in mesh.periodic_axes:
        first, second = (covered[side] for side in SIDES[number])
        if first != second:
            raise InputError(
                "a noise in the Laplacian's modes on a periodic box needs the same kind of "
                f"condition on {' and '.join(SIDES[number])}. Give that, or use WhiteNoise(), a "
                "KernelNoise or a SeriesNoise.",
                "noise",
            )
        kind = Kind.DIRICHLET if first else Kind.NEUMANN
    return Axis(low, high - low, kind)


def _refined_for(mesh: Triangulation, modes: int) -> Triangulation:
    """Refine the mesh until it resolves the last mode. It may start with fewer nodes than modes."""
    typical_size = np.sqrt(np.average(mesh.diameters**2, weights=mesh.measures))
    phase = weyl_wavenumber(mesh, modes + 1) * typical_size
    times = max(0, int(np.ceil(np.log2(phase / _PHASES[mesh.dimension]))))
    nodes = len(mesh.points) * 2 ** (mesh.dimension * times)
    needed, present = 40 * nodes * modes, usable_bytes()
    if needed > present:
        raise InputError(
            f"the Laplacian's first {modes} eigenfunctions on this mesh need about "
            f"{needed / 1e9:,.1f} GB of memory, and the job may use {present / 1e9:,.1f} GB. "
            "Lower the noise's modes.",
            "modes",
        )
    for _ in range(times):
        mesh = refine(mesh)
    # Weyl's law does not see that a thin domain's mesh may have all its nodes on the boundary.
    while len(mesh.points) - len(np.unique(mesh.parts[FIXED])) < 4 * modes + 16:
        mesh = refine(mesh)
    return mesh


def _cached_eigenpairs(mesh: Triangulation, modes: int) -> tuple[Floats, Floats]:
    """Read the eigenpairs from the cache, after computing them if they are missing.

    One process computes them while the others wait, so that all ranks have the same bits.
    """

    def solved() -> tuple[Floats, Floats]:
        from fespde.fem.noise.eigenproblem import lowest_eigenpairs  # starts SLEPc

        return lowest_eigenpairs(mesh, modes)

    def write(draft: Path) -> None:
        laplacian, values = solved()
        np.savez(draft, laplacian=laplacian, values=values)

    entry = cache_directory(_CACHE) / f"{mesh.fingerprint}-{modes}.npz"
    for _ in range(2):
        file = cached(entry, write, _PATIENCE_SECONDS, "Computing the noise's modes on this mesh")
        damage = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile)
        with suppress(*damage), file.open("rb") as stream, np.load(stream) as stored:
            return stored["laplacian"], stored["values"]
        with suppress(OSError):
            file.unlink()
    return solved()  # the file is damaged, and cannot be replaced
