"""The splitting of the reaction from the fluxes and the noise."""

from dataclasses import dataclass

from fespde.runtime.arrays import Floats
from fespde.stepping.schemes.scheme import Operator, Scheme


@dataclass(frozen=True)
class Splitting(Scheme):
    """The reaction's own flow, and then a backward Euler step of the fluxes with the noise."""

    label = "splitting"
    known = (
        "order 1/2 in time is expected, and 1 for additive noise; the reaction is followed "
        "exactly, so a cubic one is stable from any data"
    )

    def step(self, op: Operator, u: Floats, t: float, tau: float, dW: Floats) -> Floats:
        u = op.flow(u, t, tau)
        return op.solve_fluxes(op.mass(u) + op.noise(u, t, dW), tau, t + tau, guess=u)
