"""Backward Euler with Milstein's term."""

from dataclasses import dataclass

from fespde.runtime.arrays import Floats
from fespde.stepping.schemes.scheme import Operator, Scheme


@dataclass(frozen=True)
class Milstein(Scheme):
    """Backward Euler with the next term of the noise, ½ σ′σ (ΔW² − E ΔW²)."""

    label = "milstein"
    may_blow_up = False
    known = (
        "order 1 in time is expected if b and σ are smooth and the noise is scalar, commutes or, "
        "in an SPDE, acts pointwise; other noise is refused"
    )

    def step(self, op: Operator, u: Floats, t: float, tau: float, dW: Floats) -> Floats:
        known = op.mass(u)
        known += op.noise(u, t, dW, milstein=tau)
        return op.solve(known, tau, t + tau, guess=u)
