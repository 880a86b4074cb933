"""What a run and the studies ask of a numerical method in space.

A `Space` is the user's choice. With an equation it gives a `Discretisation`, and that gives an
`Engine`, on which a scheme runs. Paths cross these borders as *dofs* (degrees of freedom), with
shape (paths, size), field after field.

A *team* is the ranks that share one path. It is one rank unless a mesh is split. Then each rank
has the dofs of its patch, as `Geometry.shares` tells. Every method is collective on the team, and
fails on all of its ranks or on none.
"""

from collections.abc import Callable, Sequence
from typing import Protocol, Self

from fespde.discretisation.geometry import Footprint, Geometry, Quadrature, Sites
from fespde.discretisation.motions import Motions
from fespde.equations.dolfinx_data import DolfinxDomain
from fespde.equations.equation import Equation
from fespde.expressions.coefficient import Context
from fespde.expressions.source import Source
from fespde.mesh.box import Box
from fespde.mesh.triangulation import Triangulation
from fespde.noise.covariance import NoiseBasis
from fespde.runtime.arrays import Floats, PathNumbers
from fespde.runtime.foreign import JsonObject
from fespde.runtime.ranks import Ranks
from fespde.stepping.engine import Engine, EngineSettings, Observer
from fespde.stepping.operator import dry_run
from fespde.stepping.stepping import Stepping


class Discretisation(Protocol):
    """An equation in a finite-dimensional space, with time still continuous."""

    @property
    def geometry(self) -> Geometry:
        """The nodes and cells at which results are given."""

    @property
    def modes(self) -> int:
        """How many Brownian motions drive it."""

    @property
    def motions(self) -> Motions[Self]:
        """Which Brownian motions drive which noise."""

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
        """A function that adds to the reason for a failed step any likely cause in the data."""

    def initial(self, seed: int, paths: PathNumbers) -> Floats:
        """The dofs of the projected initial data."""

    def engine(self, settings: EngineSettings) -> Engine:
        """A new engine. `prepared_engine` makes one that is ready for a scheme."""

    @property
    def equation(self) -> Equation:
        """The equation that it discretises."""

    def nodal(self, dofs: Floats) -> Floats:
        """The values at `geometry`'s nodes, shape (paths, fields × nodes)."""

    def from_nodal(self, values: Floats, context: Context) -> Floats:
        """The inverse of `nodal`, from (paths, fields, nodes). Boundary conditions prevail."""

    def observable(self, name: str, source: Source) -> Observer:
        """The integral of a user's expression over the domain, or for an SODE its value."""

    @property
    def sites(self) -> Sites:
        """The places at which fields can be evaluated. Raises InputError if there is no domain."""

    def squared_distances(self, coarse: Self) -> Callable[[Floats, Floats], Floats]:
        """A map from `coarse`'s dofs and this one's to the squares of their distances.

        Shape (norms, paths): the L² norm and the H¹ seminorm, or for an SODE the Euclidean norm.
        They are summed over the fields that evolve.
        `coarse` is this discretisation itself, or one of the same space at a lower resolution.
        """

    def quadrature(self) -> Quadrature:
        """A rule for comparing states with functions that are not in the space."""


class Space[Solved: Equation](Protocol):
    """A method and its resolution. It is cheap to make, since the work starts in `discretise`."""

    @property
    def resolution(self) -> int:
        """A number proportional to 1/h: a box's cells along x, the modes on an axis, or 1."""

    @property
    def domain(self) -> Box | Triangulation | None:
        """The box or the mesh as the user gave it, or None for an SODE. Nothing is built for it."""

    @property
    def dolfinx_domain(self) -> DolfinxDomain | None:
        """The user's DOLFINx mesh and its tags, if the space was made from such a mesh."""

    def with_resolution(self, resolution: int) -> "Space[Solved]":
        """The same space at another resolution. Raises InputError if it has only one."""

    def team_size(self, equation: Solved, paths: int, ranks: int) -> int:
        """How many ranks should share each path. It divides `ranks`."""

    def for_job(self, equation: Solved, paths: int, ranks: int) -> "Space[Solved]":
        """The same space, with whatever suits so many paths and ranks. It keeps `team_size`."""

    def footprint(self, equation: Solved) -> Footprint:
        """An estimate of the memory that `discretise` and its engine will take."""

    def discretise(
        self, equation: Solved, team: Ranks, noise_from: Discretisation | None = None
    ) -> Discretisation:
        """Discretise an equation. It shares the noises' modes with `noise_from`, if that is given.

        That must come from this space at another resolution.
        """

    def describe(self) -> JsonObject:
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
