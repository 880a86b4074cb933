"""Which scheme computes the reference, when time is refined."""

from collections.abc import Sequence
from typing import Any

from fespde.equations.corrections import milstein_terms
from fespde.errors import InputError
from fespde.schemes.catalogue import DEFAULT, NAMED
from fespde.schemes.scheme import Scheme
from fespde.studies.check.domain import Probe

_OF_SECOND_ORDER = {"bdf2", "crank_nicolson"}


def are_eulers(schemes: Sequence[Scheme]) -> bool:
    """Whether all are variants of Euler's, whose errors are like backward Euler's."""
    return all(each.label in NAMED and each.label.endswith("_euler") for each in schemes)


def default_reference(equation: Any, space: Any, schemes: Sequence[Scheme]) -> Scheme:
    """A built-in scheme whose order on this equation is no lower than any of `schemes` can be.

    It is never a user's own, which may tend to the wrong limit.
    """
    # Under white noise, the solution is too rough for a higher order.
    if are_eulers(schemes) or (equation.spatial and any(each.white for each in equation.drivers)):
        return DEFAULT
    dimension = [len(Probe.of(space.domain).limits)] if equation.spatial else []
    noise = equation.terms(*dimension).noise
    try:
        if milstein_terms(noise, equation.symbols, equation.auxiliary_symbols):
            return NAMED["milstein"]
    except InputError:
        return DEFAULT
    # With additive noise backward Euler has order 1 too, and is the safer from large data.
    smooth = not noise or any(each.label in _OF_SECOND_ORDER for each in schemes)
    return NAMED["bdf2"] if smooth else DEFAULT
