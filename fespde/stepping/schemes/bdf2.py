"""The backward differentiation formula of order 2."""

from dataclasses import dataclass

from fespde.runtime.arrays import Floats
from fespde.stepping.schemes.scheme import Operator, Scheme


@dataclass(frozen=True)
class BDF2(Scheme):
    """The two-step backward difference of u less its noise. The first step is backward Euler."""

    label = "bdf2"
    may_blow_up = False
    known = (
        "order 1/2 in time is expected, 1 for additive noise and 2 without noise; it damps stiff "
        "modes, but may overshoot from large data"
    )

    def step(self, op: Operator, u: Floats, t: float, tau: float, dW: Floats) -> Floats:
        mass = op.mass(u)
        known = mass + op.noise(u, t, dW)
        if (earlier := op.remember(known)) is None:
            return op.solve(known, tau, t + tau, guess=u)
        return op.solve(known + (mass - earlier) / 3, 2 / 3 * tau, t + tau, guess=u)
