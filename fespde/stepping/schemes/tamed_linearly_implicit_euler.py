"""The tamed linearly implicit Euler scheme."""

from dataclasses import dataclass

from fespde.runtime.arrays import Floats
from fespde.stepping.operator_contract import Operator
from fespde.stepping.schemes.scheme import Scheme


@dataclass(frozen=True)
class TamedLinearlyImplicitEuler(Scheme):
    """Linearly implicit Euler with the reaction b / (1 + τ|b|) at each point."""

    label = "tamed_linearly_implicit_euler"
    spatial = True
    known = "order 1/2 in time is expected; it stays finite from large data, but leaves them slowly"

    def step(self, op: Operator, u: Floats, t: float, tau: float, dW: Floats) -> Floats:
        known = op.mass(u) + tau * op.reaction(u, t, taming=tau) + op.noise(u, t, dW)
        return op.solve_fluxes(known, tau, t + tau, guess=u)
