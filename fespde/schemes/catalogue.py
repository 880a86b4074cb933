"""The schemes that have names."""

from fespde.equations.equation import Equation
from fespde.errors import InputError, suggestion
from fespde.expressions.description import fingerprint
from fespde.expressions.source import shown
from fespde.schemes.backward_euler import BackwardEuler
from fespde.schemes.explicit_euler import ExplicitEuler
from fespde.schemes.linearly_implicit_euler import LinearlyImplicitEuler
from fespde.schemes.scheme import Scheme
from fespde.schemes.tamed_euler import TamedEuler
from fespde.schemes.tamed_linearly_implicit_euler import TamedLinearlyImplicitEuler
from fespde.validation import spelled

_ALL = (
    BackwardEuler(),
    ExplicitEuler(),
    TamedEuler(),
    LinearlyImplicitEuler(),
    TamedLinearlyImplicitEuler(),
)
NAMED: dict[str, Scheme] = {each.label: each for each in _ALL}
DEFAULT: Scheme = _ALL[0]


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
    """Of an object, or of a name in any spelling. Other text stays as it is."""
    if isinstance(scheme, Scheme):
        return scheme.label
    return spelled(scheme) if spelled(scheme) in NAMED else str(scheme)


def code_of(scheme: Scheme) -> str | None:
    """What tells a user's scheme from another with the same label."""
    return None if NAMED.get(scheme.label) == scheme else fingerprint(scheme.step)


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
    if (name := spelled(scheme)) not in NAMED:
        raise InputError(f"scheme = {scheme!r} is not known. {suggestion(name, NAMED)}", "scheme")
    return NAMED[name]
