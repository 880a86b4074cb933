"""Euler's schemes that take the reaction at the old state, tamed or not."""

from dataclasses import dataclass

from fespde.runtime.arrays import Floats
from fespde.stepping.schemes.scheme import Operator, Scheme


@dataclass(frozen=True)
class ExplicitEuler(Scheme):
    """The drift and the noise at the start of a step."""

    label = "explicit_euler"
    spatial = False
    known = "order 1/2 in time is expected for Lipschitz b and σ; with a cubic drift it can blow up"

    def step(self, op: Operator, u: Floats, t: float, tau: float, dW: Floats) -> Floats:
        return u + tau * op.drift(u, t) + op.noise(u, t, dW)


@dataclass(frozen=True)
class TamedEuler(Scheme):
    """Explicit Euler with the drift b / (1 + τ|b|), which cannot overshoot by much."""

    label = "tamed_euler"
    spatial = False
    known = "order 1/2 in time is expected; it stays finite from large data, but leaves them slowly"

    def step(self, op: Operator, u: Floats, t: float, tau: float, dW: Floats) -> Floats:
        return u + tau * op.reaction(u, t, taming=tau) + op.noise(u, t, dW)


@dataclass(frozen=True)
class LinearlyImplicitEuler(Scheme):
    """The Laplacian at the end of a step, and the reaction and the noise at its start."""

    label = "linearly_implicit_euler"
    spatial = True
    known = "order 1/2 in time is expected for Lipschitz b and σ; with a cubic drift it can blow up"

    def step(self, op: Operator, u: Floats, t: float, tau: float, dW: Floats) -> Floats:
        known = op.mass(u) + tau * op.reaction(u, t) + op.noise(u, t, dW)
        return op.solve_fluxes(known, tau, t + tau, guess=u)


@dataclass(frozen=True)
class TamedLinearlyImplicitEuler(Scheme):
    """Linearly implicit Euler with the reaction b / (1 + τ|b|) at each point."""

    label = "tamed_linearly_implicit_euler"
    spatial = True
    known = "order 1/2 in time is expected; it stays finite from large data, but leaves them slowly"

    def step(self, op: Operator, u: Floats, t: float, tau: float, dW: Floats) -> Floats:
        known = op.mass(u) + tau * op.reaction(u, t, taming=tau) + op.noise(u, t, dW)
        return op.solve_fluxes(known, tau, t + tau, guess=u)
