"""A user's DOLFINx Functions and tags, taken over onto the mesh that an equation is solved on.

That mesh is numbered in another way than the user's. It may be one rank's patch, and in a study it
is finer or coarser. So the data is gathered from all ranks, and then found again by its place.
"""

import hashlib
import math
import re
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from fespde.errors import InputError
from fespde.expressions.algebra import Refusal
from fespde.mesh.numbering import corner_rows
from fespde.mesh.transfer import locate_inside
from fespde.mesh.triangulation import Triangulation, faces, is_among, without_repeats
from fespde.runtime.arrays import Bools, Floats, Ints
from fespde.runtime.foreign import DolfinxFunction, DolfinxMesh, DolfinxMeshTags, UflMesh
from fespde.runtime.messages import warn

# A barycentric coordinate within this of 0 counts as 0, and two measures within it as equal.
_ROUND_OFF = 1e-6
# A mesh that is not the tags' own must give them their size to within this share.
_SIZE_SLACK = 1e-4
_SUMS_IN_A_DIGEST = 4
# In units of the last place, relative to the norm of the values.
_DIGEST_SLACK = 200
_DIGEST = re.compile(r"DOLFINx Function (\w+)(?: on (\w+) with sums (.+) to within (\S+))?")


class DolfinxDomain(NamedTuple):
    """The DOLFINx mesh and the tags that a space was made from."""

    mesh: DolfinxMesh
    facet_tags: DolfinxMeshTags | None
    cell_tags: DolfinxMeshTags | None


class UserMesh:
    """A DOLFINx mesh that data lives on. Its first use is collective on that mesh's ranks."""

    def __init__(self, mesh: DolfinxMesh) -> None:
        self._mesh, self.dimension = mesh, mesh.topology.dim
        self.owned_cells = mesh.topology.index_map(self.dimension).size_local
        self._flattened: dict[int, Triangulation] = {}
        self._parents = WeakKeyDictionary[Triangulation, tuple[Ints, Floats]]()

    @cached_property
    def corners(self) -> Floats:
        """The corners of all cells, with shape (cells, vertices, 3), rank after rank."""
        return self.gathered(self._local_corners[: self.owned_cells])

    @cached_property
    def triangulation(self) -> Triangulation:
        """All its cells in the order of `corners`, with three coordinates."""
        if self._mesh.topology.cell_name() not in ("interval", "triangle", "tetrahedron"):
            raise InputError(
                f"the form has data on a mesh of {self._mesh.topology.cell_name()} cells, and P1 "
                "needs simplices. Interpolate it onto the mesh of the space.",
                "drift",
            )
        points, cells = np.unique(self.corners.reshape(-1, 3), axis=0, return_inverse=True)
        return Triangulation(points, cells.reshape(len(self.corners), -1))

    @cached_property
    def rounding(self) -> float:
        """How far from its place a node may be stored, which matters in single precision."""
        return float(2 * np.finfo(self._mesh.geometry.x.dtype).eps * abs(self.corners).max())

    def has(self, tags: DolfinxMeshTags) -> bool:
        """Whether some tags belong to this mesh."""
        return (
            getattr(tags.topology, "_cpp_object", tags.topology) is self._mesh.topology._cpp_object
        )

    def gathered(self, rows: np.ndarray) -> np.ndarray:
        """Collective. The rows of all ranks, one rank after another."""
        return np.concatenate(self._mesh.comm.allgather(rows))

    def gathered_facets(self, facets: Ints) -> Ints:
        """Collective. The nodes in `triangulation` of the facets that each rank names."""
        topology = self._mesh.topology
        topology.create_connectivity(self.dimension - 1, 0)
        vertices = topology.connectivity(self.dimension, 0).array
        places = np.zeros((vertices.max(initial=-1) + 1, 3))
        places[vertices] = self._local_corners.reshape(-1, 3)
        ends = topology.connectivity(self.dimension - 1, 0).array.reshape(-1, self.dimension)
        corners, points = self.gathered(places[ends[facets]]), self.triangulation.points
        both = np.concatenate([points, corners.reshape(-1, 3)])
        numbers = np.unique(both, axis=0, return_inverse=True)[1].ravel()
        return numbers[len(points) :].reshape(-1, self.dimension)

    def boundary_without(self, facets: Ints) -> Ints:
        """Collective. Like `gathered_facets`, for the boundary's facets other than those named."""
        from dolfinx.mesh import exterior_facet_indices

        self._mesh.topology.create_connectivity(self.dimension - 1, self.dimension)
        boundary = exterior_facet_indices(self._mesh.topology)
        return self.gathered_facets(np.setdiff1d(boundary, facets))

    def located(self, points: Floats, mesh: Triangulation) -> tuple[Ints, Floats]:
        """The cell that holds each of some points of `mesh`, and their barycentric coordinates."""
        try:
            return locate_inside(self.in_the_space_of(mesh), points)
        except InputError as error:
            message = "the form has a Function or tags on a mesh that does not cover the space's"
            raise InputError(f"{message}: {error}", "drift") from None

    def parents(self, mesh: Triangulation) -> tuple[Ints, Floats]:
        """The same for the centres of the cells of `mesh`."""
        if mesh not in self._parents:
            self._parents[mesh] = self.located(mesh.points[mesh.cells].mean(axis=1), mesh)
        return self._parents[mesh]

    def corners_in_parents(self, mesh: Triangulation) -> Floats:
        """The barycentric coordinates of the corners of each cell of `mesh`, in its parent."""
        (parents, centres), corners = self.parents(mesh), mesh.points[mesh.cells]
        gradients = self.in_the_space_of(mesh).gradients[parents]
        offsets = corners - corners.mean(axis=1, keepdims=True)
        return np.asarray(centres[:, None] + offsets @ gradients.transpose(0, 2, 1))

    def in_the_space_of(self, mesh: Triangulation) -> Triangulation:
        """`triangulation` with as many coordinates as `mesh` has."""
        whole, axes = self.triangulation, mesh.ambient_dimension
        if self.dimension != mesh.dimension or np.ptp(whole.points[:, axes:], axis=0).any():
            raise InputError(
                f"the form has a Function, tags or a measure of a {self.dimension}D mesh that is "
                f"not the space's {mesh.dimension}D mesh. Give FiniteElements that same mesh.",
                "drift",
            )
        if axes not in self._flattened:
            self._flattened[axes] = Triangulation(whole.points[:, :axes].copy(), whole.cells)
        return self._flattened[axes]

    def require_same_domain(self, mesh: Triangulation, volume: float) -> None:
        """Refuse a measure on this mesh unless it has the `volume` of the whole of `mesh`."""
        own_volume = float(self.in_the_space_of(mesh).measures.sum())
        if not math.isclose(own_volume, volume, rel_tol=_ROUND_OFF):
            raise InputError(
                f"the form has a measure on a mesh of size {own_volume:.6g}, but the space's mesh "
                f"has the size {volume:.6g}. Give FiniteElements that same mesh. To integrate over "
                "a part of it, tag its cells and write dx(tag).",
                "drift",
            )

    @property
    def _local_corners(self) -> Floats:
        geometry = self._mesh.geometry
        # Adding 0 turns -0.0 into 0.0, so that equal points have equal bits.
        return geometry.x[geometry.dofmaps[0][:, : self.dimension + 1]].astype(float) + 0.0


@dataclass(frozen=True, eq=False)
class FunctionData:
    """A copy of the values of a Function that is P1 or piecewise constant."""

    mesh: UserMesh
    local_values: Floats
    """On this rank's cells, with shape (cells, 1 or vertices, components)."""

    @staticmethod
    def of(function: DolfinxFunction, mesh: UserMesh) -> "FunctionData":
        """Rank-local. Raises Refusal for a Function of any other kind."""
        element, dofmap = function.ufl_element(), function.function_space.dofmap
        components = math.prod(function.ufl_shape)
        if (
            element.is_mixed
            or element.family_name not in ("P", "Lagrange")
            or (element.degree, element.discontinuous) not in ((0, True), (1, False))
            or element.block_size != components
        ):
            raise Refusal(
                f"has the Function {function.name} in the element {element}, which is neither P1 "
                'nor piecewise constant. Interpolate it into ("Lagrange", 1) or ("DG", 0), with '
                "its shape and with no symmetry."
            )
        if np.iscomplexobj(function.x.array):
            raise Refusal(f"has the complex Function {function.name}. Give a real one.")
        places = dofmap.bs * dofmap.list[: mesh.owned_cells, :, None] + np.arange(dofmap.bs)
        shape = mesh.owned_cells, math.prod(places.shape[1:]) // components, components
        return FunctionData(mesh, function.x.array[places].reshape(shape))

    @property
    def is_nodal(self) -> bool:
        return self.local_values.shape[1] > 1

    @cached_property
    def values(self) -> Floats:
        """Collective the first time. The values on all cells of the user's mesh."""
        values = self.mesh.gathered(self.local_values)
        if not np.isfinite(values).all():
            message = "the form has a Function with NaN or infinite values. Mend them."
            raise InputError(message, "drift")
        return values

    def describe(self) -> str:
        """Collective the first time. Text that `are_one_function` can compare."""
        values, corners = self.values, self.mesh.corners
        if self.is_nodal:  # A cell's corners come in another order on other ranks.
            by_place = np.lexsort(np.moveaxis(corners, 2, 0))
            values = np.take_along_axis(values, by_place[..., None], axis=1)
        return _digest(corners, values.reshape(len(values), -1))

    def on(self, mesh: Triangulation, component: int) -> Floats:
        """One component at the nodes of `mesh`, or if it is piecewise constant in its cells.

        That is exact on the user's mesh and on any refinement of it. On another it interpolates.
        """
        values, parents = self.values[..., component].astype(float), self.mesh.parents(mesh)[0]
        if not self.is_nodal:
            return values[parents, 0]
        # A node is looked for in the parent of its cell first, since a mesh may have a crack.
        weights = self.mesh.corners_in_parents(mesh)
        inside, nodal = weights.min(axis=2) > -_ROUND_OFF, np.full(len(mesh.points), np.nan)
        weights = np.where(abs(weights) < 1e-12, 0, weights)
        found = np.einsum("cab,cb->ca", weights, values[parents]) / weights.sum(axis=2)
        nodal[mesh.cells[inside]] = found[inside]
        if (missing := np.isnan(nodal)).any():
            cells, weights = self.mesh.located(mesh.points[missing], mesh)
            nodal[missing] = np.vecdot(weights, values[cells])
        return nodal


@dataclass(frozen=True, eq=False)
class Subdomain:
    """The cells or the facets that have one value in the user's own MeshTags."""

    name: str
    """Tells it from the form's other subdomains."""
    mesh: UserMesh | None
    """None if the measure does not say which mesh its tags belong to."""
    of_cells: bool
    local_entities: Ints

    def __str__(self) -> str:
        return self.name

    @cached_property
    def simplices(self) -> Ints:
        """Collective the first time. Its cells or facets, by their nodes in the user's mesh."""
        mesh = self._known_mesh
        if not self.of_cells:
            facets = np.unique(np.sort(mesh.gathered_facets(self.local_entities)), axis=0)
            if is_among(mesh.boundary_without(self.local_entities), facets).any():
                raise InputError(
                    f"the form has a measure over {self.name}, which is one of two faces in the "
                    "same place, as at a crack. Give the tags to FiniteElements as facet_tags, "
                    "and use a measure that has none.",
                    "drift",
                )
            return facets
        tagged = mesh.gathered(np.isin(np.arange(mesh.owned_cells), self.local_entities))
        return mesh.triangulation.cells[tagged]

    def describe(self) -> str:
        """Collective the first time. A digest that is the same on any number of ranks."""
        rows = corner_rows(self._known_mesh.triangulation.points[self.simplices])
        return hashlib.sha256(rows[np.lexsort(rows.T)].tobytes()).hexdigest()[:32]

    def contains(self, mesh: Triangulation, corners: Floats) -> Bools:
        """Whether it holds each of some cells or facets of `mesh`, which are given by `corners`.

        Raises InputError unless each of them lies wholly inside or wholly outside.
        """
        if not len(corners):
            return np.zeros(0, bool)
        centres = corners.mean(axis=1, keepdims=True)
        near_corners = 0.99 * corners + 0.01 * centres
        points = np.concatenate([centres, near_corners], axis=1).reshape(-1, corners.shape[2])
        inside = self._holds(mesh, points).reshape(len(corners), -1)
        if (straddling := inside.any(axis=1) & ~inside.all(axis=1)).any():
            raise InputError(
                f"the edge of {self.name} in the form's measure cuts through a cell of the space's "
                f"mesh, near the point {centres[straddling][0, 0].round(6).tolist()}. Give "
                "FiniteElements the mesh that the tags belong to.",
                "drift",
            )
        return inside[:, 0]

    def require_resolved(self, mesh: Triangulation) -> None:
        """Rank-local. Refuse a mesh whose cells or facets do not add up to it."""
        if self._known_mesh.corners_in_parents(mesh).min() > -_ROUND_OFF:
            return  # It is the tags' own mesh, or a refinement of that.
        whole, cells = mesh.whole, mesh.whole.cells
        simplices = cells if self.of_cells else without_repeats(faces(cells, mesh.dimension))
        corners = whole.points[simplices]
        found = _total_size(corners[self.contains(whole, corners)])
        size = _total_size(self._known_mesh.triangulation.points[self.simplices])
        if not math.isclose(found, size, rel_tol=_SIZE_SLACK):
            raise InputError(
                f"{self.name} in the form's measure has the size {size:.6g}, but the "
                f"{'cells' if self.of_cells else 'facets'} of the space's mesh that lie in it add "
                f"up to {found:.6g}. Give FiniteElements the mesh that the tags belong to.",
                "drift",
            )

    def _holds(self, mesh: Triangulation, points: Floats) -> Bools:
        cells, weights = self._known_mesh.located(points, mesh)
        nodes = self._known_mesh.triangulation.cells[cells]
        if self.of_cells:
            return is_among(nodes, self.simplices)
        nearest_facets = np.take_along_axis(nodes, np.argsort(weights, axis=1)[:, 1:], axis=1)
        gradients = self._known_mesh.in_the_space_of(mesh).gradients[cells, weights.argmin(axis=1)]
        slack = _ROUND_OFF + self._known_mesh.rounding * np.linalg.norm(gradients, axis=1)
        return (weights.min(axis=1) < slack) & is_among(nearest_facets, self.simplices)

    @property
    def _known_mesh(self) -> UserMesh:
        if self.mesh is None:
            raise InputError(
                "the form has a measure with tags of its own, but does not say which mesh they "
                'belong to. Write ufl.Measure("ds", domain=mesh, subdomain_data=tags), say.',
                "drift",
            )
        return self.mesh


def _total_size(corners: Floats) -> float:
    """The sum of the measures of some simplices. A point counts as 1."""
    edges = corners[:, 1:] - corners[:, :1]
    volumes = np.sqrt(abs(np.linalg.det(edges @ edges.transpose(0, 2, 1))))
    return float(volumes.sum()) / math.factorial(edges.shape[1])


class FormData:
    """Copies of the Functions and the tags in a weak form, as they were at one moment."""

    def __init__(self, of_space: DolfinxDomain | None) -> None:
        """The space's DOLFINx mesh serves for tags whose measure does not name its own."""
        self._of_space = of_space
        self._meshes: dict[UflMesh, UserMesh] = {}
        self._functions: dict[DolfinxFunction, FunctionData] = {}
        self._subdomains: dict[tuple[int, str], Subdomain] = {}
        self.measured: list[UserMesh] = []
        """The meshes that the form's measures are on."""
        self.has_constants = False

    @property
    def is_empty(self) -> bool:
        """Whether the form has nothing that the user could change."""
        return not (self._meshes or self._subdomains or self.has_constants)

    @property
    def subdomains(self) -> list[Subdomain]:
        return [*self._subdomains.values()]

    def function(self, function: DolfinxFunction) -> tuple[int, FunctionData]:
        """Rank-local. A Function's number and its values. Raises Refusal."""
        if function not in self._functions:
            mesh = self._mesh(function.function_space.mesh.ufl_domain())
            self._functions[function] = FunctionData.of(function, mesh)
        return [*self._functions].index(function), self._functions[function]

    def measure_on(self, domain: UflMesh) -> UserMesh | None:
        """Rank-local. Note the mesh of a measure, and return it if it is one of the user's."""
        if domain.ufl_cargo() is None:
            return None
        mesh = self._mesh(domain)
        self.measured += [mesh] * (mesh not in self.measured)
        return mesh

    def are_the_spaces(self, tags: DolfinxMeshTags) -> bool:
        """Whether the space has been given these very tags, and so has their parts by name."""
        space = self._of_space
        return space is not None and (tags is space.facet_tags or tags is space.cell_tags)

    def subdomain(
        self, mesh: UserMesh | None, tags: DolfinxMeshTags, value: str, *, of_cells: bool
    ) -> Subdomain:
        """Rank-local. The cells or facets that have a value in some tags. Raises Refusal."""
        if (key := (id(tags), value)) not in self._subdomains:
            if not hasattr(tags, "indices"):
                raise Refusal("has subdomain_data that is no MeshTags. Give dolfinx.mesh.MeshTags.")
            if not re.fullmatch(r"-?\d+", value):
                raise Refusal(f"has the name {value!r} in a measure with MeshTags. Give its tag.")
            if mesh is None and self._of_space is not None:
                mesh = self._mesh(self._of_space.mesh.ufl_domain())
                mesh = mesh if mesh.has(tags) else None
            if mesh is not None and not mesh.has(tags):
                raise Refusal("has a measure whose tags belong to another mesh. Give its own.")
            name, entities = f"tags[{len(self._subdomains)}] = {value}", tags.find(int(value))
            self._subdomains[key] = Subdomain(name, mesh, of_cells, np.array(entities))
        if tags.dim != (wanted := tags.topology.dim - (not of_cells)):
            raise Refusal(
                f"has a measure with tags of dimension {tags.dim}. Give tags of dimension {wanted}."
            )
        return self._subdomains[key]

    def gather(self) -> None:
        """Collective on the data's meshes. After this, all that uses the data is rank-local."""
        _ = [each.corners for each in self._meshes.values()], self.describe()
        for each in self._subdomains.values():
            if not len(each.simplices):
                warn(f"the form has a measure over {each}, but nothing has that tag. Check it.")

    def describe(self) -> dict[str, str]:
        """Collective the first time. A digest of each Function and of each subdomain."""
        functions = enumerate(self._functions.values())
        digests = {f"Function[{number}]": each.describe() for number, each in functions}
        return digests | {each.name: each.describe() for each in self._subdomains.values()}

    def _mesh(self, domain: UflMesh) -> UserMesh:
        if domain not in self._meshes:
            # A user who has such a mesh has imported DOLFINx, and others need not install it.
            from dolfinx.mesh import Mesh

            self._meshes[domain] = UserMesh(Mesh(domain.ufl_cargo(), None))
        return self._meshes[domain]


def function_digest(function: DolfinxFunction) -> str:
    """Collective on its mesh. Text that identifies a scalar Function of any degree."""
    space = function.function_space
    mesh = space.mesh
    cells = mesh.topology.index_map(mesh.topology.dim).size_local
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][:cells]]
    values = np.sort(function.x.array[space.dofmap.list[:cells]])
    return _digest(*(np.concatenate(mesh.comm.allgather(each)) for each in (corners, values)))


def _digest(corners: Floats, values: Floats) -> str:
    """A hash of the values on each cell, followed by a few random sums of them.

    Interpolating on other ranks changes the last digits of the values, and with them the hash. The
    sums can then still be compared to within round-off.
    """
    # Results in format version 1 may have this hash alone, so it never changes.
    rows = np.hstack([corners.min(axis=1), corners.max(axis=1), values])
    exact = hashlib.sha256(rows[np.lexsort(rows.T)].tobytes()).hexdigest()

    places = corner_rows(corners) + 0.0  # Adding 0 turns -0.0 into 0.0.
    order = np.lexsort(places.T)
    shape = hashlib.sha256(places[order].tobytes()).hexdigest()[:32]
    ordered = values[order].real.ravel().astype(np.float64)
    bits = np.random.PCG64(0)  # NumPy keeps its raw stream from release to release.
    with np.errstate(all="ignore"):  # Values that are not finite are refused later.
        sums = [
            np.sum((bits.random_raw(len(ordered)) / 2**63 - 1) * ordered)
            for _ in range(_SUMS_IN_A_DIGEST)
        ]
        slack = _DIGEST_SLACK * np.finfo(values.dtype).eps * np.linalg.norm(ordered)
    listed = " ".join(repr(float(each)) for each in sums)
    return f"DOLFINx Function {exact} on {shape} with sums {listed} to within {slack:.1e}"


def are_one_function(one: object, other: object) -> bool:
    """Whether two entries of stored cases are digests of the same Function."""
    first, second = (isinstance(text, str) and _DIGEST.fullmatch(text) for text in (one, other))
    if not (first and second):
        return False
    # The hash cannot tell apart two cells that have the same bounding box, so the sums come first.
    if first[2] is None or second[2] is None:
        return first[1] == second[1]
    if first[2] != second[2]:
        return False
    gaps = np.array(first[3].split(), float) - np.array(second[3].split(), float)
    return bool(np.abs(gaps).max() <= min(float(first[4]), float(second[4])))
