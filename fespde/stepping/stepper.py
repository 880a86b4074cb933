"""A scheme on a time grid and an engine, and the batches of paths that it steps."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fespde.discretisation.contract import Discretisation
from fespde.discretisation.observers import Reading
from fespde.errors import InputError
from fespde.expressions.coefficient import Values
from fespde.runtime.arrays import Floats
from fespde.stepping.derived import Derived
from fespde.stepping.operator import BatchOperator
from fespde.stepping.preparation import Preparation
from fespde.stepping.stepping import Stepping


class Stepper:
    """It may have several batches alive at once. All is collective on the team."""

    def __init__(self, discretisation: Discretisation, stepping: Stepping) -> None:
        self.stepping, self.engine = stepping, discretisation.engine(stepping)
        self._auxiliary = discretisation.has_auxiliary_fields
        # Now, so that bad input is refused early and no compile is timed as stepping.
        state = self.engine.state(discretisation.initial(0, range(1)))
        self.derived, increments = (
            Derived(discretisation, stepping, self.engine),
            np.zeros((discretisation.modes, 1)),
        )
        for first in (False, True):  # an engine keeps for good what the usual step needs
            operator = Preparation(self.engine, self.derived, state, first)
            with np.errstate(all="ignore"):
                result = stepping.scheme.step(
                    operator, state, 0.0, stepping.grid.size(0), increments
                )
            if np.shape(result) != state.shape:
                raise InputError(
                    f"scheme = {stepping.scheme.label} returns no state from its step. Return the "
                    "new u, as in return op.solve(known, tau, t + tau, guess=u).",
                    "scheme",
                )
            if not operator.remembers:
                break

    @property
    def batch_size(self) -> int:
        """How many paths it steps fastest. Any other number works too."""
        return self.engine.batch_size

    def start(
        self,
        dofs: Floats,
        *,
        initial: bool = False,
        history: Sequence[Floats] = (),
        drawn: Values | None = None,
    ) -> "Batch":
        """From any state; from `initial` data, the auxiliary fields are worked out first."""
        batch = Batch(self, dofs, drawn or {})
        batch.operator.history = [self.engine.state(each) for each in history]
        if initial and self._auxiliary:
            batch.complete()
        return batch

    def describe(self) -> dict[str, Any]:
        """The engine's choices, for the summary."""
        return self.engine.describe()


class Batch:
    """Paths that advance together. To the solver's tolerance, none depends on the others."""

    def __init__(self, stepper: Stepper, dofs: Floats, drawn: Values) -> None:
        self.drawn = drawn
        """The paths' values of the random parameters."""
        self._engine, self._stepping, self._paths = (
            stepper.engine,
            stepper.stepping,
            len(dofs),
        )
        self._state = self._engine.state(dofs)
        self._position = getattr(self._engine, "position", None)
        self.operator = BatchOperator(
            self._engine, stepper.derived, self._stepping, self._paths, drawn
        )

    def complete(self) -> None:
        """Give the auxiliary fields their first values, and leave the others as they are."""
        operator, state, first = self.operator, self._state, self._stepping.grid.start
        with np.errstate(all="ignore"):
            self._state = operator.solve_fluxes(operator.mass(state), 0.0, first, state)

    def step(self, index: int, increments: Floats) -> None:
        """Go from time `index` to `index + 1` with Δβ of shape (modes, paths).

        Raises StepFailure, unless the scheme lets a path blow up: it then turns NaN and stays so.
        """
        stepping, shared = self._stepping, increments.view()
        shared.flags.writeable = False  # the other levels of a study get the same array
        with np.errstate(all="ignore"):
            self._state = stepping.scheme.step(
                self.operator,
                self._state,
                stepping.grid.time(index),
                stepping.grid.size(index),
                shared,
            )
        self.operator.history, self.operator.remembered = self.operator.remembered, []

    def reading(self, time: float) -> Reading:
        lanes = None if self._position is None else (self._state, self._position, self._paths)
        return Reading(time, self.dofs, self.drawn, lanes)

    def history(self) -> list[Floats]:
        """What a multistep scheme keeps besides the state, for `Stepper.start`."""
        return [self._engine.dofs(each, self._paths) for each in self.operator.history]

    def dofs(self) -> Floats:
        """A copy of the state, from which `Stepper.start` can carry on."""
        return self._engine.dofs(self._state, self._paths)
