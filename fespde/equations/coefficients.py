"""The kinds of coefficient whose values a mesh or a noise decides.

A new kind that lives on the mesh is one more subclass of `MeshCoefficient`, with `support`, `noun`
and `on`. It can then stand in the terms of an equation, and in an observable that is an integral
over the domain. Everywhere else it is refused by its `noun`.
"""

import inspect
import itertools
import math
import re
import weakref
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import sympy

from fespde.equations.dolfinx_data import FunctionData, Subdomain
from fespde.errors import InputError, suggestion
from fespde.expressions.calculus import replaced
from fespde.expressions.coefficient import Coefficient, Support, coefficients_in
from fespde.expressions.evaluation import to_numpy
from fespde.expressions.source import is_function
from fespde.expressions.symbols import COORDINATES, Increment
from fespde.mesh.triangulation import Triangulation, materials_of
from fespde.runtime.arrays import Floats, Ints

# Each run's copy of a user's data has the same name in formulas, so a number tells them apart.
_serial_numbers = itertools.count()


class MeshCoefficient(Coefficient):
    """A coefficient in the cells or at the nodes, which is the same on all paths at all times."""

    support = Support.CELLS
    noun: ClassVar[str]
    """What a message calls coefficients of this kind."""

    def on(self, mesh: Triangulation) -> Floats:
        """Rank-local. Its value in each cell, or at each node.

        `mesh` may be one rank's patch, which has only its own cells and facets; `mesh.whole` has
        all. A periodic box is given with its opposite sides not joined.

        Raises InputError if the mesh does not suit it.
        """
        raise NotImplementedError

    def derivative(self, axis: int) -> sympy.Expr:
        return Gradient(self, axis) if self.support is Support.NODES else sympy.S.Zero


class Gradient(MeshCoefficient):
    """The derivative along one axis of a coefficient that lives at the nodes."""

    noun = "a coefficient's gradient"
    of: MeshCoefficient
    axis: int

    def __new__(cls, of: MeshCoefficient, axis: int) -> Self:
        return cls._named(f"{of.name}_{'xyz'[axis]}", of.identity, of=of, axis=axis)

    def on(self, mesh: Triangulation) -> Floats:
        values = self.of.on(mesh)[mesh.cells]
        return np.vecdot(mesh.gradients[..., self.axis], values - values[:, :1])


class Material(MeshCoefficient):
    """Each cell's tag, which formulas call `material`."""

    noun = "materials"

    def __new__(cls) -> Self:
        return cls._named("material()")

    def on(self, mesh: Triangulation) -> Floats:
        return materials_of(mesh)


class NamedRegion(MeshCoefficient):
    """1 in the cells that have a name or a tag of the space's mesh, and 0 in the others."""

    noun = "materials"
    is_indicator = True
    region: str

    def __new__(cls, region: str) -> Self:
        return cls._named(f"material({region!r})", region=region)

    def on(self, mesh: Triangulation) -> Floats:
        indicator = np.zeros_like(materials_of(mesh))
        if self.region not in mesh.regions:
            message = f"the form has dx({self.region!r}), a material that the mesh does not have."
            raise InputError(f"{message} {suggestion(self.region, sorted(mesh.regions))}", "drift")
        indicator[mesh.regions[self.region]] = 1
        return indicator


class TaggedRegion(MeshCoefficient):
    """1 in the cells that have a value in the tags of the user's own measure, and 0 elsewhere."""

    noun = "cell tags"
    is_indicator = True
    subdomain: Subdomain

    def __new__(cls, subdomain: Subdomain) -> Self:
        return cls._named(
            subdomain.name, (next(_serial_numbers),), subdomain=weakref.proxy(subdomain)
        )

    def on(self, mesh: Triangulation) -> Floats:
        return self.subdomain.contains(mesh, mesh.points[mesh.cells]).astype(float)


class CellFunction(MeshCoefficient):
    """One component of a user's Function that is constant in each cell."""

    noun = "a DOLFINx Function"
    data: FunctionData
    component: int

    def __new__(cls, number: int, data: FunctionData, component: int) -> Self:
        """`number` is the Function's place among those of its equation."""
        name, identity = f"Function[{number}][{component}]", (next(_serial_numbers),)
        # SymPy's caches keep a symbol for long. So the equation holds the data, and this does not.
        return cls._named(name, identity, data=weakref.proxy(data), component=component)

    def on(self, mesh: Triangulation) -> Floats:
        return self.data.on(mesh, self.component)


class NodalFunction(CellFunction):
    """One component of a user's P1 Function."""

    support = Support.NODES


def _jacobians(mesh: Triangulation) -> Floats:
    """Of the maps from the reference cell, with shape (cells, coordinates, dimension)."""
    corners = mesh.points[mesh.cells]
    return (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)


def _determinants(mesh: Triangulation) -> Floats:
    if mesh.dimension < mesh.ambient_dimension:
        return math.factorial(mesh.dimension) * mesh.measures
    return np.linalg.det(_jacobians(mesh))


def _shortest_edges(mesh: Triangulation) -> Floats:
    pairs = itertools.combinations(mesh.points[mesh.cells].transpose(1, 0, 2), 2)
    return np.min([np.linalg.norm(first - second, axis=1) for first, second in pairs], axis=0)


def _circumradii(mesh: Triangulation) -> Floats:
    """The centre's distance from the first corner, along each edge from it, is half that edge."""
    halves = np.square(_jacobians(mesh)).sum(axis=1) / 2
    return np.linalg.norm(np.einsum("ce,ced->cd", halves, mesh.gradients[:, 1:]), axis=1)


def _cell_normals(mesh: Triangulation) -> Floats:
    tangents = _jacobians(mesh).transpose(2, 0, 1)
    normals = np.cross(*tangents) if mesh.dimension == 2 else tangents[0, :, ::-1] * [-1, 1]
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


CELL_GEOMETRY: Mapping[str, Callable[[Triangulation], Floats]] = {
    "CellDiameter": lambda mesh: mesh.diameters,
    "CellVolume": lambda mesh: mesh.measures,
    "MinCellEdgeLength": _shortest_edges,
    "Circumradius": _circumradii,
    "CellNormal": _cell_normals,
    "Jacobian": _jacobians,
    "JacobianDeterminant": _determinants,
    "JacobianInverse": lambda mesh: mesh.gradients[:, 1:],
}
"""UFL's geometric quantities that are constant in a simplex, by the names of their classes."""


class CellGeometry(MeshCoefficient):
    """One component of one of the quantities in `CELL_GEOMETRY`."""

    noun = "a cell's size or shape"
    quantity: Callable[[Triangulation], Floats]
    component: tuple[int, ...]

    def __new__(cls, name: str, component: tuple[int, ...] = ()) -> Self:
        text = f"{name}({', '.join(map(str, component))})"
        return cls._named(text, quantity=CELL_GEOMETRY[name], component=component)

    def on(self, mesh: Triangulation) -> Floats:
        try:
            return np.moveaxis(self.quantity(mesh), 0, -1)[self.component]
        except (IndexError, ValueError):
            message = f"the form has {self}, which the cells of the space's mesh do not have."
            raise InputError(f"{message} Take it from that same mesh.", "drift") from None


class Moment(Coefficient):
    """The mean of the product of two increments of one noise, at each point and per unit time.

    Either increment may be differentiated. Each method computes the moment of the noise as it has
    discretised it.
    """

    support = Support.POINTS
    factors: tuple[Increment, Increment]

    def __new__(cls, first: Increment, second: Increment) -> Self:
        name = f"E({'*'.join(sorted([first.name, second.name]))})"
        return cls._named(name, factors=(first, second))

    @property
    def noise(self) -> int:
        """The number of its noise."""
        return self.factors[0].noise


MATERIAL = Material()


def moments_in(*expressions: sympy.Basic) -> list[Moment]:
    """The noises' moments in the expressions, in a fixed order."""
    return [each for each in coefficients_in(*expressions) if isinstance(each, Moment)]


def with_moments(expression: sympy.Expr, value: float) -> sympy.Expr:
    """The expression with one number for every moment, as for the Brownian motions of an SODE."""
    return replaced(expression, dict.fromkeys(moments_in(expression), sympy.S(value)))


def mesh_coefficients_in(*expressions: sympy.Basic) -> list[MeshCoefficient]:
    """The `MeshCoefficient`s in the expressions, in a fixed order."""
    return [each for each in coefficients_in(*expressions) if isinstance(each, MeshCoefficient)]


def uses_materials(*expressions: sympy.Basic) -> bool:
    """Whether the cell tags of the space's mesh have a say in the expressions."""
    return any(
        isinstance(each, Material | NamedRegion) for each in mesh_coefficients_in(*expressions)
    )


def refuse_mesh_coefficients(expressions: Iterable[sympy.Basic], key: str, reason: str) -> None:
    """Raise InputError if the expressions need a mesh. `reason` says why there is none."""
    for each in mesh_coefficients_in(*expressions):
        raise InputError(f"{key} uses {each.noun}, but {reason}", key)


def asks_for_material(source: object) -> bool:
    """Whether a formula names `material`, or a function has it as an argument with no default."""
    if is_function(source):
        with suppress(TypeError, ValueError, KeyError):
            argument = inspect.signature(source).parameters["material"]
            return argument.default is argument.empty
    return isinstance(source, str | sympy.Basic) and bool(re.search(r"\bmaterial\b", str(source)))


def with_material(
    variables: Mapping[str, sympy.Symbol], source: object, parameters: Mapping[str, object]
) -> dict[str, sympy.Symbol]:
    """The variables and `material`, if the source asks for it and it has no other meaning."""
    free = "material" not in parameters and asks_for_material(source)
    return ({"material": MATERIAL} if free else {}) | {**variables}


@dataclass(frozen=True, eq=False)
class NodalSamples:
    """Some coefficients as each node sees them. A node between two materials has two samples."""

    nodes: Ints
    """The node of each sample."""
    values: Mapping[MeshCoefficient, Floats]

    def extremes(self, most: int = 64) -> list[dict[MeshCoefficient, float]]:
        """All different samples if they are few, and else those where a coefficient is extreme."""
        rows = np.unique(np.array([*self.values.values()]), axis=1).T
        if len(rows) > most:
            rows = rows[np.unique([rows.argmin(axis=0), rows.argmax(axis=0)])]
        return [dict(zip(self.values, row, strict=True)) for row in rows.tolist()]


class MeshValues:
    """The values of coefficients on one mesh, each computed once. All is rank-local."""

    def __init__(self, mesh: Triangulation) -> None:
        """`mesh` may be periodic. A coefficient need not be, and so lives on the unfolded mesh."""
        self.mesh, self._values = mesh, dict[MeshCoefficient, Floats]()

    def compute(self, coefficient: MeshCoefficient) -> Floats:
        """Its values in the cells or at the nodes. Raises InputError if the mesh does not suit."""
        if coefficient not in self._values:
            self._values[coefficient] = coefficient.on(self.mesh.unfolded)
        return self._values[coefficient]

    def at(self, expression: sympy.Expr, cells: Ints | slice, barycentric: Floats) -> Floats:
        """An expression in x and in such coefficients, with shape (cells, points).

        `barycentric` has the shape (points, vertices), or one more axis in front for the cells.
        """
        mesh, coefficients = self.mesh.unfolded, mesh_coefficients_in(expression)
        corners = mesh.cells[cells]

        def interpolated(nodal: Floats) -> Floats:
            return (barycentric @ nodal[corners, None])[..., 0]

        axes = [axis for axis in range(mesh.ambient_dimension) if expression.has(COORDINATES[axis])]
        values = to_numpy(expression, [*coefficients, *(COORDINATES[axis] for axis in axes)])(
            *(
                interpolated(self.compute(each))
                if each.support is Support.NODES
                else self.compute(each)[cells, None]
                for each in coefficients
            ),
            *(interpolated(mesh.points[:, axis]) for axis in axes),
        )
        return np.broadcast_to(values, (len(corners), barycentric.shape[-2]))

    def samples(self, *expressions: sympy.Basic) -> NodalSamples | None:
        """The coefficients in the expressions at the nodes; None if there are none."""
        if not (chosen := mesh_coefficients_in(*expressions)):
            return None
        cells, corners = self.mesh.cells, np.eye(self.mesh.dimension + 1)
        rows = np.stack([cells, *(self.at(each, slice(None), corners) for each in chosen)])
        nodes, *values = np.unique(rows.reshape(len(rows), -1), axis=1)
        return NodalSamples(nodes.astype(int), dict(zip(chosen, values, strict=True)))
