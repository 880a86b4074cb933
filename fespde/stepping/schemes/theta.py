"""The θ-schemes, of which Crank–Nicolson is one."""

from dataclasses import dataclass

from fespde.runtime.arrays import Floats
from fespde.stepping.schemes.scheme import Operator, Scheme


@dataclass(frozen=True)
class Theta(Scheme):
    """The share θ of the drift at the end of a step, and the rest and the noise at its start."""

    theta: float = 0.5

    known = (
        "order 1/2 in time is expected, and 1 for additive noise; θ = 1/2 has order 2 without "
        "noise and a linear equation's exact stationary variance, but does not damp stiff modes; "
        "θ < 1/2 is stable only for short steps"
    )

    @property
    def label(self) -> str:
        return "crank_nicolson" if self.theta == 0.5 else f"theta({self.theta:.15g})"

    def step(self, op: Operator, u: Floats, t: float, tau: float, dW: Floats) -> Floats:
        known = op.mass(u) + (1 - self.theta) * tau * op.drift(u, t) + op.noise(u, t, dW)
        return op.solve(known, self.theta * tau, t + tau, guess=u)
