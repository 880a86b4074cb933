"""What the driver, the schemes and the studies ask of a numerical method.

A Space is the user's choice; with an equation it gives a Discretisation; with a time grid that
gives an Engine, on which a scheme runs. States cross these borders as *coefficients*, shape
(paths, size), field after field.

A *team* is the ranks that share one path. It is one rank unless a mesh is split. Then each rank
has the coefficients of its patch, as `Geometry.shares` tells. Every method is collective on the
team, and fails on all of the team or on none.
"""

from collections.abc import Callable
from typing import Any, Protocol

from fespde.equations.equation import Equation
from fespde.equations.terms import Terms
from fespde.expressions.coefficient import Context
from fespde.runtime.arrays import Floats
from fespde.runtime.ranks import Ranks
from fespde.stepping.failures import Effort, Failure
from fespde.stepping.geometry import Footprint, Geometry, Quadrature, Sites
from fespde.stepping.motions import Motions
from fespde.stepping.observers import Observer
from fespde.stepping.parts import Part
from fespde.stepping.stepping import Stepping


class Solver(Protocol):
    """Newton's method for one batch and one part of the drift."""

    def solve(
        self, known: Floats, a: float, context: Context, guess: Floats, effort: Effort
    ) -> tuple[Floats, list[Failure]]:
        """The w with mass(w) − a·drift(w, t) = known, and the paths on which it was not found.

        A path that is not finite from the start comes back as NaN.
        """


class Evaluator(Protocol):
    """The part of an Engine that evaluates terms."""

    def noise(self, u: Floats, context: Context, dW: Floats) -> Floats: ...

    def drift(self, part: Part) -> Callable[[Floats, Context], Floats]:
        """A function of a state and a context. It is made on the first call, and kept."""


class Engine(Evaluator, Protocol):
    """The terms of a discretised equation, on *states*: arrays in a layout of its own."""

    @property
    def batch_size(self) -> int:
        """How many paths it steps fastest."""

    def state(self, coefficients: Floats) -> Floats: ...

    def coefficients(self, state: Floats, paths: int) -> Floats:
        """A new array, of at most so many paths."""

    def mass(self, u: Floats) -> Floats: ...

    def prepare(self, part: Part, a: float) -> None:
        """Do the work that all solves of this kind share."""

    def solver(self, part: Part, paths: int) -> Solver: ...

    def growth_rate(self) -> float:
        """An L for which aL < 1 gives every solve one root; infinite if none is known."""

    def describe(self) -> dict[str, Any]:
        """The choices that it made, for the summary."""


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
    def dropped_trace(self) -> float | None:
        """The share of Σλ_k that the truncation leaves out; None where that means nothing."""

    @property
    def has_auxiliary_fields(self) -> bool:
        """If so, `initial` leaves them at 0."""

    @property
    def adaptive(self) -> bool:
        """Whether some of its data is too narrow for the usual rules, and integrated adaptively."""

    @property
    def explained(self) -> Callable[[str], str]:
        """Adds to the reason for a failed step any likely cause that lies in the data."""

    def initial(self, seed: int, paths: range) -> Floats:
        """The coefficients of the projected initial data."""

    def engine(self, stepping: Stepping) -> Engine: ...

    @property
    def equation(self) -> Equation: ...

    @property
    def terms(self) -> Terms:
        """Of the equation's Itô form."""

    def derived(self, terms: Terms, stepping: Stepping, duration: float) -> Evaluator:
        """Other terms, on the states of `engine`. Their noise's moments are over `duration`."""

    def flux_rates(self) -> Floats | None:
        """The fluxes' Jacobian if it is constant and diagonal, shaped to multiply a state."""

    def nodal(self, coefficients: Floats) -> Floats:
        """The values at `geometry`'s nodes, shape (paths, fields × nodes)."""

    def from_nodal(self, values: Floats, context: Context) -> Floats:
        """The inverse of `nodal`, from (paths, fields, nodes). Boundary conditions prevail."""

    def observable(self, name: str, source: Any) -> Observer: ...

    @property
    def sites(self) -> Sites:
        """Raises InputError if there is no domain."""

    def squared_distances(self, coarse: Any) -> Callable[[Floats, Floats], Floats]:
        """A map from `coarse`'s coefficients and this one's to the squares of their distances.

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
