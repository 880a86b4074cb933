"""The schemes that have names. Each is written against `Operator` alone, and listed in `_ALL`."""

import re
from dataclasses import dataclass

from fespde.equations.equation import Equation
from fespde.errors import InputError, suggestion
from fespde.expressions.description import fingerprint
from fespde.expressions.source import shown
from fespde.runtime.arrays import Floats
from fespde.runtime.validation import spelled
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


_ALL = (
    BackwardEuler(),
    Milstein(),
    Theta(),
    BDF2(),
    Splitting(),
    Exponential(),
    ExplicitEuler(),
    TamedEuler(),
    LinearlyImplicitEuler(),
    TamedLinearlyImplicitEuler(),
)
NAMED: dict[str, Scheme] = {each.label: each for each in _ALL}
DEFAULT: Scheme = _ALL[0]
_THETA = re.compile(r"theta_?\(_?(\d+\.?\d*|\.\d+)_?\)")

EULERS = frozenset(name for name in NAMED if name.endswith("_euler"))
"""The names of the schemes whose errors are like the default's."""
OF_SECOND_ORDER = frozenset({"bdf2", "crank_nicolson"})
"""The names of the schemes that have order 2 in time without noise."""
BEST_WITH_NOISE, BEST_WITHOUT = NAMED["milstein"], NAMED["bdf2"]


def checked_scheme(scheme: object, equation: Equation) -> Scheme:
    """The scheme that a user's argument means, if it suits the equation."""
    found = _scheme(scheme)
    if found.spatial not in (None, equation.spatial):
        offered = (name for name, each in NAMED.items() if each.spatial in (None, equation.spatial))
        raise InputError(
            f"scheme = {found.label!r} is for the other kind of equation. "
            f"Choose from: {', '.join(offered)}.",
            "scheme",
        )
    return found


def label_of(scheme: object) -> str:
    """The label of a scheme, or of a name in any spelling. Other text stays as it is."""
    if isinstance(scheme, Scheme):
        return scheme.label
    return found.label if (found := _named(scheme)) else str(scheme)


def code_of(scheme: Scheme) -> str | None:
    """A fingerprint that tells a user's scheme from another with its label; None for ours."""
    return None if _named(scheme.label) == scheme else fingerprint(scheme.step)


def _scheme(scheme: object) -> Scheme:
    if isinstance(scheme, Scheme):
        return scheme
    if isinstance(scheme, type) and issubclass(scheme, Scheme):
        name = scheme.__name__
        raise InputError(f"scheme = {name} is a class. Give an object: scheme={name}().", "scheme")
    if hasattr(scheme, "step"):
        message = (
            f"scheme = {shown(scheme)} is not an fs.Scheme. Make its class a subclass of that."
        )
        raise InputError(message, "scheme")
    if found := _named(scheme):
        return found
    advice = suggestion(spelled(scheme), NAMED)
    if spelled(scheme).startswith("theta"):
        advice = 'Give a θ from 0 to 1, as in "theta(0.6)".'
    raise InputError(f"scheme = {scheme!r} is not known. {advice}", "scheme")


def _named(text: object) -> Scheme | None:
    if (match := _THETA.fullmatch(spelled(text))) and float(match[1]) <= 1:
        return Theta(float(match[1]))
    return NAMED.get(spelled(text))
