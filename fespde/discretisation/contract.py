"""What the driver, the schemes and the studies ask of a numerical method.

A Space is the user's choice; with an equation it gives a Discretisation; with a time grid that
gives an Engine, on which a scheme runs. States cross these borders as *dofs*, shape
(paths, size), field after field.

A *team* is the ranks that share one path. It is one rank unless a mesh is split. Then each rank
has the dofs of its patch, as `Geometry.shares` tells. Every method is collective on the
team, and fails on all of the team or on none.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

from fespde.discretisation.geometry import Footprint, Geometry, Quadrature, Sites
from fespde.discretisation.motions import Motions
from fespde.equations.equation import Equation
from fespde.expressions.coefficient import Context
from fespde.mesh.box import Box
from fespde.mesh.triangulation import Triangulation
from fespde.noise.covariance import NoiseBasis
from fespde.runtime.arrays import Floats, PathNumbers
from fespde.runtime.foreign import DolfinxMesh
from fespde.runtime.ranks import Ranks
from fespde.stepping.dry_run import dry_run
from fespde.stepping.engine import Engine, EngineSettings, Observer
from fespde.stepping.stepping import Stepping


class Discretisation(Protocol):
    """An equation in a finite-dimensional space, with time still continuous."""

    @property
    def geometry(self) -> Geometry: ...

    @property
    def modes(self) -> int:
        """How many Brownian motions drive it."""

    @property
    def motions(self) -> Motions: ...

    @property
    def bases(self) -> Sequence[NoiseBasis | None]:
        """The modes of each noise as functions, or None for one that is white on a mesh."""

    @property
    def dropped_trace(self) -> float | None:
        """The share of Σλ_k that the truncation leaves out; None where that means nothing."""

    @property
    def adaptive(self) -> bool:
        """Whether some of its data is too narrow for the usual rules, and integrated adaptively."""

    @property
    def explained(self) -> Callable[[str], str]:
        """Adds to the reason for a failed step any likely cause that lies in the data."""

    def initial(self, seed: int, paths: PathNumbers) -> Floats:
        """The dofs of the projected initial data."""

    def engine(self, settings: EngineSettings) -> Engine:
        """A new engine. `prepared_engine` makes one that is ready for a scheme."""

    @property
    def equation(self) -> Equation: ...

    def nodal(self, dofs: Floats) -> Floats:
        """The values at `geometry`'s nodes, shape (paths, fields × nodes)."""

    def from_nodal(self, values: Floats, context: Context) -> Floats:
        """The inverse of `nodal`, from (paths, fields, nodes). Boundary conditions prevail."""

    def observable(self, name: str, source: Any) -> Observer: ...

    @property
    def sites(self) -> Sites:
        """Raises InputError if there is no domain."""

    def squared_distances(self, coarse: Any) -> Callable[[Floats, Floats], Floats]:
        """A map from `coarse`'s dofs and this one's to the squares of their distances.

        Shape (norms, paths): the L² norm and the H¹ seminorm, or for an SODE the Euclidean norm.
        They are summed over the fields that evolve.
        `coarse` is this discretisation itself, or one of the same space at a lower resolution.
        """

    def quadrature(self) -> Quadrature:
        """For comparing states with functions that are not in the space."""


class Space[Solved: Equation](Protocol):
    """A method and its resolution. Cheap to make: the work starts in `discretise`."""

    @property
    def resolution(self) -> int:
        """Proportional to 1/h: a box's cells along x, modes per axis, or 1 for a given mesh."""

    @property
    def domain(self) -> Box | Triangulation | None:
        """The box or the mesh as the user gave it, or None for an SODE. Nothing is built for it."""

    @property
    def dolfinx_mesh(self) -> DolfinxMesh | None:
        """The user's DOLFINx mesh, if the space was made from one."""

    def with_resolution(self, resolution: int) -> "Space[Solved]": ...

    def team_size(self, paths: int, ranks: int) -> int:
        """How many ranks should share each path. It divides `ranks`."""

    def for_job(self, paths: int, ranks: int) -> "Space[Solved]":
        """The same space, with whatever suits so many paths and ranks. It keeps `team_size`."""

    def footprint(self, equation: Solved) -> Footprint: ...

    def discretise(self, equation: Solved, team: Ranks, noise_from: Any = None) -> Discretisation:
        """With `noise_from`, a discretisation at another resolution, share its noise basis."""

    def describe(self) -> dict[str, Any]:
        """All that decides the result, ready for JSON."""


def prepared_engine(discretisation: Discretisation, stepping: Stepping) -> Engine:
    """An engine that has compiled what the scheme needs, so that no compile counts as stepping.

    It is collective on the team, and raises InputError for a scheme that does not suit.
    """
    grid = stepping.grid
    settings = EngineSettings(
        stepping.newton, grid.start, grid.end, grid.steps, grid.size(0), stepping.modes
    )
    engine = discretisation.engine(settings)
    dry_run(engine, stepping.scheme, discretisation.initial(0, range(1)), discretisation.modes)
    return engine
