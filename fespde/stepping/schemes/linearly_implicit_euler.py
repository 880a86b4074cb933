"""The linearly implicit Euler scheme."""

from dataclasses import dataclass

from fespde.runtime.arrays import Floats
from fespde.stepping.operator_contract import Operator
from fespde.stepping.schemes.scheme import Scheme


@dataclass(frozen=True)
class LinearlyImplicitEuler(Scheme):
    """The Laplacian at the end of a step, and the reaction and the noise at its start."""

    label = "linearly_implicit_euler"
    spatial = True
    known = "order 1/2 in time is expected for Lipschitz b and σ; with a cubic drift it can blow up"

    def step(self, op: Operator, u: Floats, t: float, tau: float, dW: Floats) -> Floats:
        known = op.mass(u) + tau * op.reaction(u, t) + op.noise(u, t, dW)
        return op.solve_fluxes(known, tau, t + tau, guess=u)
