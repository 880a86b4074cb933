"""The contracts of an engine."""

from collections.abc import Callable
from typing import Any, Protocol

from fespde.expressions.coefficient import Context
from fespde.runtime.arrays import Floats
from fespde.stepping.parts import Part
from fespde.stepping.stopping import Effort, Failure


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

    def state(self, dofs: Floats) -> Floats: ...

    def dofs(self, state: Floats, paths: int) -> Floats:
        """A new array, of at most so many paths."""

    def mass(self, u: Floats) -> Floats: ...

    def prepare(self, part: Part, a: float) -> None:
        """Do the work that all solves of this kind share."""

    def solver(self, part: Part, paths: int) -> Solver: ...

    def growth_rate(self) -> float:
        """An L for which aL < 1 gives every solve one root; infinite if none is known."""

    def describe(self) -> dict[str, Any]:
        """The choices that it made, for the summary."""
