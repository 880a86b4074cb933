"""The tamed Euler scheme of Hutzenthaler, Jentzen and Kloeden."""

from dataclasses import dataclass

from fespde.runtime.arrays import Floats
from fespde.stepping.operator_contract import Operator
from fespde.stepping.schemes.scheme import Scheme


@dataclass(frozen=True)
class TamedEuler(Scheme):
    """Explicit Euler with the drift b / (1 + τ|b|), which cannot overshoot by much."""

    label = "tamed_euler"
    spatial = False
    known = "order 1/2 in time is expected; it stays finite from large data, but leaves them slowly"

    def step(self, op: Operator, u: Floats, t: float, tau: float, dW: Floats) -> Floats:
        return u + tau * op.reaction(u, t, taming=tau) + op.noise(u, t, dW)
