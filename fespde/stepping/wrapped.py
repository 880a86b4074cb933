"""The base of an engine that changes another's drift."""

from collections.abc import Callable
from typing import Any

from fespde.expressions.coefficient import Context
from fespde.runtime.arrays import Floats
from fespde.stepping.engine import Engine, Solver
from fespde.stepping.parts import Part


class Wrapped:
    """An Engine that passes every call on to `engine`, and has its states."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.position = getattr(engine, "position", None)
        """The batched engine's layout, in which an observer can read a state without a copy."""

    @property
    def batch_size(self) -> int:
        return self.engine.batch_size

    def state(self, dofs: Floats) -> Floats:
        return self.engine.state(dofs)

    def dofs(self, state: Floats, paths: int) -> Floats:
        return self.engine.dofs(state, paths)

    def mass(self, u: Floats) -> Floats:
        return self.engine.mass(u)

    def noise(self, u: Floats, context: Context, dW: Floats) -> Floats:
        return self.engine.noise(u, context, dW)

    def drift(self, part: Part) -> Callable[[Floats, Context], Floats]:
        return self.engine.drift(part)

    def prepare(self, part: Part, a: float) -> None:
        self.engine.prepare(part, a)

    def solver(self, part: Part, paths: int) -> Solver:
        return self.engine.solver(part, paths)

    def growth_rate(self) -> float:
        return self.engine.growth_rate()

    def describe(self) -> dict[str, Any]:
        return self.engine.describe()
