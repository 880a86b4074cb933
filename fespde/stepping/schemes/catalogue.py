"""The schemes that have names, which are listed in `_ALL`, and the checks on a choice of one."""

import re

from fespde.equations.equation import Equation
from fespde.errors import InputError, suggestion
from fespde.expressions.description import fingerprint
from fespde.expressions.source import shown
from fespde.runtime.validation import spelled
from fespde.stepping.schemes.backward_euler import BackwardEuler
from fespde.stepping.schemes.bdf2 import BDF2
from fespde.stepping.schemes.explicit_reaction import (
    ExplicitEuler,
    LinearlyImplicitEuler,
    TamedEuler,
    TamedLinearlyImplicitEuler,
)
from fespde.stepping.schemes.exponential import Exponential
from fespde.stepping.schemes.milstein import Milstein
from fespde.stepping.schemes.scheme import Scheme
from fespde.stepping.schemes.splitting import Splitting
from fespde.stepping.schemes.theta import Theta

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
REFERENCE_WITH_NOISE, REFERENCE_WITHOUT_NOISE = NAMED["milstein"], NAMED["bdf2"]
"""The schemes that a study takes for its reference solution, where they suit the equation."""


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
