"""White noise on a mesh: its projection onto the functions that are linear in each cell.

Those have an orthonormal basis with one member for each point of a cell's rule of degree 2, which
is 0 at the other points. So each point has a Brownian motion, numbered cell by cell, and the load
of additive noise has the covariance τM exactly (Croci, Giles, Rognes and Farrell, 2018).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from fespde.discretisation.motions import rows_of
from fespde.errors import InputError
from fespde.fem.rules import Rule, rule
from fespde.mesh.transfer import locate
from fespde.mesh.triangulation import Triangulation
from fespde.runtime.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class CellNoise:
    """White noise at the points of `rule`, which are the cells' corners if the mass is lumped.

    All its members are rank-local.
    """

    mesh: Triangulation
    rule: Rule

    @property
    def modes(self) -> int:
        """The number of Brownian motions. On a patch, only those of its cells are counted."""
        return int(self.mesh.cells.size)

    @cached_property
    def scales(self) -> Floats:
        """The factor that turns each point's Δβ into its ΔW."""
        vertices = self.mesh.dimension + 1
        return np.repeat(np.sqrt(vertices / self.mesh.measures), vertices)


def patch_motions(mesh: Triangulation, counts: Sequence[int], white: Sequence[bool]) -> Ints | None:
    """The rows of Δβ that a patch needs, or None if it needs them all.

    For each noise, `counts` gives its number of Brownian motions and `white` whether it is white.
    """
    if not (mesh.patch and any(white)):
        return None
    corners = mesh.dimension + 1
    cells = np.add.outer(corners * mesh.patch.cells.numbers, np.arange(corners)).ravel()
    noises = zip(rows_of(counts), counts, white, strict=True)
    return np.concatenate([rows.start + (cells if w else np.arange(n)) for rows, n, w in noises])


def inner_rule(dimension: int) -> Rule:
    """The rule of degree 2. Its points have equal weights, and each lies near one corner."""
    return rule(dimension, 2)


def restriction(coarse: Triangulation, fine: Triangulation, lumped: bool) -> csr_array:
    """The matrix that turns a fine mesh's Δβ into those of the same noise on a coarse mesh.

    Its entries are the inner products of the two meshes' orthonormal basis functions.
    """
    vertices, points = coarse.dimension + 1, inner_rule(coarse.dimension).barycentric
    if lumped:  # the motions are numbered by the corners that their points are near
        points = points[points.argmax(axis=0)]
    places = fine.points[fine.cells]
    parents, centres = locate(coarse, places.mean(axis=1))
    offsets = places - places.mean(axis=1, keepdims=True)
    corners = centres[:, None] + offsets @ coarse.gradients[parents].transpose(0, 2, 1)
    if corners.min() < -1e-8:
        raise InputError(
            "white noise is shared only between nested meshes, and these levels are not nested. "
            "Give cells that divide the reference's, such as [8, 16, 32] against 256.",
            "levels",
        )
    entries = points @ corners @ np.linalg.inv(points)  # [fine cell, fine point, coarse point]
    entries *= np.sqrt(fine.measures / coarse.measures[parents])[:, None, None]
    rows = np.broadcast_to((vertices * parents)[:, None, None] + np.arange(vertices), entries.shape)
    columns = np.repeat(np.arange(fine.cells.size), vertices)
    return csr_array(
        (entries.ravel(), (rows.ravel(), columns)), (coarse.cells.size, fine.cells.size)
    )
