"""A batch of paths that a scheme advances together, and the readings that are taken of it."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property

import numpy as np

from fespde.expressions.coefficient import Context, Rows, Values
from fespde.runtime.arrays import Floats
from fespde.stepping.engine import Engine, Observer
from fespde.stepping.operator import BatchOperator
from fespde.stepping.stepping import Stepping


class Batch:
    """Paths that advance together. To the solver's tolerance, none depends on the others.

    All its methods are collective on the team.
    """

    def __init__(
        self,
        engine: Engine,
        stepping: Stepping,
        dofs: Floats,
        drawn: Values | None = None,
        history: Sequence[Floats] = (),
    ) -> None:
        """`history` is what the method of that name gave for these paths, if they are under way."""
        self.engine, self.paths, self._stepping = engine, len(dofs), stepping
        self.drawn = drawn or {}
        """The paths' values of the random parameters."""
        self.state = engine.state(dofs)
        self.operator = BatchOperator(engine, stepping, self.paths, self.drawn)
        self.operator.history = [engine.state(each) for each in history]

    def solve_auxiliary_fields(self, t: float) -> None:
        """Give the auxiliary fields their first values, and leave the other fields as they are."""
        if self.engine.system.equation.auxiliary_symbols:
            operator, state = self.operator, self.state
            with np.errstate(all="ignore"):
                self.state = operator.solve_fluxes(operator.mass(state), 0.0, t, state)

    def step(self, t: float, tau: float, increments: Floats) -> None:
        """Go from t to t + tau, with Brownian increments of shape (modes, paths).

        Raises StepFailure, unless the scheme lets a path blow up: it then turns NaN and stays so.
        """
        operator, shared = self.operator, increments.view()
        shared.flags.writeable = False  # The other levels of a study get the same array.
        with np.errstate(all="ignore"):
            self.state = self._stepping.scheme.step(operator, self.state, t, tau, shared)
        operator.history, operator.remembered = operator.remembered, []

    def dofs(self) -> Floats:
        """A copy of the state, from which a new batch can carry on."""
        return self.engine.dofs(self.state, self.paths)

    def history(self) -> list[Floats]:
        """What a multistep scheme keeps besides the state, each in the shape of the dofs."""
        return [self.engine.dofs(each, self.paths) for each in self.operator.history]

    def take(self, rows: Rows) -> "Batch":
        """A new batch of some of these paths, which may repeat. Its effort starts at zero."""
        drawn = {coefficient: values[rows] for coefficient, values in self.drawn.items()}
        history = [each[rows] for each in self.history()]
        return Batch(self.engine, self._stepping, self.dofs()[rows], drawn, history)

    def reading(self, time: float) -> "Reading":
        """The paths as they are now, to be observed at this time."""
        return Reading(time, self.dofs, self.drawn, self)


class Reading:
    """Some paths at one time. It is valid until they take a step."""

    def __init__(
        self, time: float, dofs: Callable[[], Floats], drawn: Values, batch: Batch | None = None
    ) -> None:
        """`dofs` is called when they are first needed. `batch` has them, if any batch does."""
        self.time, self._dofs, self._batch = time, dofs, batch
        self._context = Context(time, drawn)
        self.values: dict[Hashable, Floats] = {}
        """What has been measured of it, by the identity of each observable."""

    @cached_property
    def dofs(self) -> Floats:
        return self._dofs()

    def of(self, observer: Observer) -> Floats:
        """An observer's value on each path. Reading the engine's own state saves two copies."""
        if batch := self._batch:
            values = batch.engine.observe_state(observer, batch.state, self._context)
            if values is not None:
                return values[: batch.paths]
        return observer(self.dofs, self._context)
