"""A dry run of a scheme, which finds its mistakes early and keeps compiling out of the steps."""

import math

import numpy as np

from fespde.errors import InputError
from fespde.runtime.arrays import Floats
from fespde.stepping.engine import Engine
from fespde.stepping.exponential import SHIFT
from fespde.stepping.parts import FLUXES, WHOLE, Part
from fespde.stepping.schemes.scheme import Scheme


def dry_run(engine: Engine, scheme: Scheme, dofs: Floats, modes: int) -> None:
    """Have the engine compile and factorise what the scheme asks for in a typical step.

    `dofs` are those of one path. It is collective on the team, and raises InputError for a scheme
    that misuses the operator or does not suit the equation.
    """
    state, increments = engine.state(dofs), np.zeros((modes, 1))
    # The usual step goes before the first one, since the summary describes what is prepared first.
    for first in (False, True):
        operator = _DryOperator(engine, state, first)
        with np.errstate(all="ignore"):
            result = scheme.step(operator, state, 0.0, engine.settings.step_size, increments)
        if np.shape(result) != state.shape:
            raise InputError(
                f"scheme = {scheme.label} returns no state from its step. Return the "
                "new u, as in return op.solve(known, tau, t + tau, guess=u).",
                "scheme",
            )
        if not operator.remembers:
            break


class _DryOperator:
    """An operator that computes nothing, but checks its arguments and has the engine prepare."""

    def __init__(self, engine: Engine, state: Floats, first: bool) -> None:
        """`first` says whether it stands for the first step, which has no history."""
        self._engine, self._state, self._first = engine, state, first
        self.remembers = False

    def mass(self, u: Floats) -> Floats:
        return self._like(u, "mass")

    def drift(self, u: Floats, t: float) -> Floats:
        self._engine.drift(WHOLE)
        return self._like(u, "drift")

    def reaction(self, u: Floats, t: float, taming: float = 0.0) -> Floats:
        self._engine.drift(Part(fluxes=False, reaction=True, taming=float(taming)))
        return self._like(u, "reaction")

    def noise(self, u: Floats, t: float, dW: Floats, milstein: float = 0.0) -> Floats:
        if milstein:
            self._engine.milstein_noise(float(milstein))
        return self._like(u, "noise")

    def remember(self, value: Floats) -> Floats | None:
        self.remembers, earlier = True, self._like(value, "remember")
        return None if self._first else earlier

    def flow(self, u: Floats, t: float, tau: float) -> Floats:
        if not self._engine.closed_flow(float(tau)):
            self.reaction(u, t)
        self._engine.prepare(FLUXES, 0.0)
        return self._like(u, "flow")

    def propagate(self, u: Floats, t: float, tau: float, source: Floats, noise: Floats) -> Floats:
        if self._engine.flux_rates is None:
            self._engine.prepare(FLUXES, SHIFT * tau)
        else:
            self._engine.drift(FLUXES)
        return [self._like(each, "propagate") for each in (source, noise, u)][-1]

    def solve(self, known: Floats, a: float, t: float, guess: Floats) -> Floats:
        return self._solve(WHOLE, known, a, guess)

    def solve_fluxes(self, known: Floats, a: float, t: float, guess: Floats) -> Floats:
        return self._solve(FLUXES, known, a, guess)

    def _solve(self, part: Part, known: Floats, a: float, guess: Floats) -> Floats:
        self._like(known, "solve")
        if np.ndim(a) or not 0 <= a < math.inf:
            message = (
                f"the scheme gives op.solve a = {a}. Give one number of 0 or more, such as tau."
            )
            raise InputError(message, "scheme")
        self._engine.prepare(part, float(a))
        self._engine.low_rank_jacobian(part)
        return self._like(guess, "solve")

    def _like(self, u: Floats, name: str) -> Floats:
        """A stand-in for the result of `op.name`, once its argument `u` has the right shape."""
        if np.shape(u) != self._state.shape:
            raise InputError(
                f"the scheme gives op.{name} an array of shape {np.shape(u)}, where u has the "
                f"shape {self._state.shape}. Combine whole states and results of op.",
                "scheme",
            )
        return self._state.copy()
