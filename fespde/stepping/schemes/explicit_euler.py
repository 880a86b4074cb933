"""The Euler–Maruyama scheme."""

from dataclasses import dataclass

from fespde.runtime.arrays import Floats
from fespde.stepping.operator_contract import Operator
from fespde.stepping.schemes.scheme import Scheme


@dataclass(frozen=True)
class ExplicitEuler(Scheme):
    """The drift and the noise at the start of a step."""

    label = "explicit_euler"
    spatial = False
    known = "order 1/2 in time is expected for Lipschitz b and σ; with a cubic drift it can blow up"

    def step(self, op: Operator, u: Floats, t: float, tau: float, dW: Floats) -> Floats:
        return u + tau * op.drift(u, t) + op.noise(u, t, dW)
