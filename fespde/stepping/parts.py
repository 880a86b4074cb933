"""The parts of a drift that a scheme can ask for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import sympy

from fespde.equations.fields import Field
from fespde.equations.terms import Term


@dataclass(frozen=True)
class Part:
    """An auxiliary field's whole equation counts among the fluxes, since a solve must keep it."""

    fluxes: bool
    reaction: bool
    taming: float = 0.0
    """The reaction b counts as b / (1 + taming·|b|)."""

    def of(self, drift: Sequence[Term], fields: Sequence[Field]) -> list[Term]:
        """Its terms."""
        chosen: list[Term] = []
        reactions: dict[int, Term] = {}
        for term in drift:
            if not term.is_reaction or fields[term.field].auxiliary:
                chosen += [term] * self.fluxes
            elif not self.taming:
                chosen += [term] * self.reaction
            else:
                earlier = reactions.get(term.field, replace(term, integrand=sympy.S.Zero))
                finer = max(earlier, term, key=lambda each: each.degree or 0)
                reactions[term.field] = replace(finer, integrand=earlier.integrand + term.integrand)
        return chosen + [self._tamed(term) for term in reactions.values()]

    def _tamed(self, term: Term) -> Term:
        size = sympy.Abs(term.integrand, evaluate=False)
        return replace(term, integrand=term.integrand / (1 + self.taming * size))


WHOLE, FLUXES = Part(fluxes=True, reaction=True), Part(fluxes=True, reaction=False)
