"""Which scheme computes the reference, when time is refined."""

from collections.abc import Sequence
from typing import Any, cast

from fespde.diagnostics.findings import DomainSample
from fespde.equations.corrections import milstein_terms
from fespde.equations.equation import Equation
from fespde.equations.fields import FieldEquation
from fespde.errors import InputError
from fespde.stepping.schemes.catalogue import (
    BEST_WITH_NOISE,
    BEST_WITHOUT,
    DEFAULT,
    EULERS,
    OF_SECOND_ORDER,
)
from fespde.stepping.schemes.scheme import Scheme


def are_eulers(schemes: Sequence[Scheme]) -> bool:
    """Whether all are variants of Euler's, whose errors are like backward Euler's."""
    return all(each.label in EULERS for each in schemes)


def default_reference(equation: Equation, space: Any, schemes: Sequence[Scheme]) -> Scheme:
    """A built-in scheme whose order on this equation is no lower than any of `schemes` can be.

    It is never a user's own, which may tend to the wrong limit.
    """
    # Under white noise, the solution is too rough for a higher order.
    if are_eulers(schemes) or equation.modes_of_a_noise is None:
        return DEFAULT
    sode, fields = equation.ordinary, cast(FieldEquation, equation)
    noise = (
        sode.terms() if sode else fields.terms(len(DomainSample.of(space.domain).limits))
    ).noise
    try:
        if milstein_terms(noise, equation.symbols, equation.auxiliary_symbols):
            return BEST_WITH_NOISE
    except InputError:
        return DEFAULT
    # With additive noise backward Euler has order 1 too, and is the safer from large data.
    smooth = not noise or any(each.label in OF_SECOND_ORDER for each in schemes)
    return BEST_WITHOUT if smooth else DEFAULT
