"""The exponential Euler scheme."""

from dataclasses import dataclass

from fespde.runtime.arrays import Floats
from fespde.stepping.schemes.scheme import Operator, Scheme


@dataclass(frozen=True)
class Exponential(Scheme):
    """The fluxes exactly, with the reaction b / (1 + τ|b|) and σ from the start of a step."""

    label = "exponential"
    known = (
        "order 1/2 in time is expected, and 1 for additive noise; with sines it gives the heat "
        "equation with additive noise its exact law; it stays finite from large data, but leaves "
        "them slowly"
    )

    def step(self, op: Operator, u: Floats, t: float, tau: float, dW: Floats) -> Floats:
        return op.propagate(u, t, tau, op.reaction(u, t, taming=tau), op.noise(u, t, dW))
