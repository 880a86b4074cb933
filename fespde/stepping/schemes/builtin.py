"""The schemes that come with fespde. Each is written against `Operator` alone."""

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
