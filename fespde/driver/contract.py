"""What the driver and the studies ask of a numerical method.

A Space is the user's choice; with an equation it gives a Discretisation; with a time grid that
gives a Stepper; with initial data that gives a Batch of paths. States cross these borders as
*coefficients*, shape (paths, size), in an order that does not depend on the number of ranks.

A *team* is the ranks that share one path. It is one rank unless a mesh is split. Every method is
collective on the team, takes and returns whole arrays, and fails on all of the team or on none.
"""

from collections.abc import Callable
from typing import Any, Protocol

from fespde.arrays import Floats
from fespde.equations.geometry import Footprint, Geometry, Quadrature
from fespde.parallel import Ranks
from fespde.solvers.stepping import Effort, Stepping


class Batch(Protocol):
    """Paths that advance together. What one path does never depends on the others."""

    effort: Effort

    def step(self, index: int, increments: Floats) -> None:
        """Go from time `index` to `index + 1` with Δβ of shape (modes, paths).

        Backward Euler raises StepFailure if a path fails. Under the other schemes a path that
        blows up is a result: its coefficients turn non-finite and stay so.
        """

    def coefficients(self) -> Floats:
        """A copy of the state, from which `Stepper.start` can carry on."""


class Stepper(Protocol):
    """One scheme on one time grid. It may have several batches alive at once."""

    @property
    def batch_size(self) -> int:
        """How many paths it steps fastest. Any other number works too."""

    def start(self, coefficients: Floats) -> Batch: ...

    def describe(self) -> dict[str, Any]:
        """The choices that it made, such as the engine, for the summary."""


class Discretisation(Protocol):
    """An equation in a finite-dimensional space, with time still continuous."""

    @property
    def geometry(self) -> Geometry: ...

    @property
    def modes(self) -> int:
        """How many Brownian motions drive it."""

    @property
    def dropped_trace(self) -> float | None:
        """The share of Σλ_k that the truncation leaves out; None where that means nothing."""

    def initial(self, seed: int, paths: range) -> Floats:
        """The coefficients of the projected initial data."""

    def stepper(self, stepping: Stepping) -> Stepper:
        """Raises InputError if the scheme does not apply or the step is too large."""

    def nodal(self, coefficients: Floats) -> Floats:
        """The values at `geometry`'s nodes, shape (paths, nodes)."""

    def observable(self, name: str, source: Any) -> Callable[[Floats, float], Floats]:
        """A map from coefficients and time to the user's observable, shape (paths,)."""

    def squared_distances(self, coarse: Any) -> Callable[[Floats, Floats], Floats]:
        """A map from `coarse`'s coefficients and this one's to the squares of their distances.

        Shape (norms, paths): the L² norm and the H¹ seminorm, or for an SODE the Euclidean norm.
        `coarse` is this discretisation itself, or one of the same space at a lower resolution.
        """

    def quadrature(self) -> Quadrature:
        """For comparing states with functions that are not in the space."""


class Space(Protocol):
    """A method and its resolution. Cheap to make: the work starts in `discretise`."""

    @property
    def resolution(self) -> int:
        """Proportional to 1/h: a box's cells along x, modes per axis, or 1 for a given mesh."""

    def with_resolution(self, resolution: int) -> "Space": ...

    def team_size(self, paths: int, ranks: int) -> int:
        """How many ranks should share each path. It divides `ranks`."""

    def for_job(self, paths: int, ranks: int) -> "Space":
        """The same space, with whatever suits so many paths and ranks. It keeps `team_size`."""

    def footprint(self, equation: Any) -> Footprint: ...

    def discretise(self, equation: Any, team: Ranks, noise_from: Any = None) -> Discretisation:
        """With `noise_from`, a discretisation at another resolution, share its noise basis."""

    def describe(self) -> dict[str, Any]:
        """All that decides the result, ready for JSON."""
