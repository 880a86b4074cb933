"""The default scheme, which the theorems are about."""

from dataclasses import dataclass

from fespde.runtime.arrays import Floats
from fespde.stepping.schemes.scheme import Operator, Scheme


@dataclass(frozen=True)
class BackwardEuler(Scheme):
    """The drift at the end of a step, and the noise at its start."""

    label = "backward_euler"
    may_blow_up = False
    has_theorems = True

    def step(self, op: Operator, u: Floats, t: float, tau: float, dW: Floats) -> Floats:
        known = op.mass(u)
        known += op.noise(u, t, dW)
        return op.solve(known, tau, t + tau, guess=u)
