"""What some schemes need beyond an engine's terms. Each is made when it is first asked for."""

from collections.abc import Callable
from functools import cache, cached_property

from fespde.discretisation.contract import Discretisation
from fespde.equations.corrections import milstein_terms
from fespde.equations.integrals import DomainIntegral
from fespde.equations.terms import Terms
from fespde.expressions.coefficient import Context
from fespde.runtime.arrays import Floats
from fespde.stepping.engine import Engine
from fespde.stepping.exponential import require_linear_fluxes
from fespde.stepping.flow import closed_changes
from fespde.stepping.parts import WHOLE
from fespde.stepping.stepping import Stepping


class Derived:
    """All is collective on the team. What does not suit the equation raises InputError."""

    def __init__(self, discretisation: Discretisation, stepping: Stepping, engine: Engine) -> None:
        self._discretisation, self._stepping, self._engine = discretisation, stepping, engine
        self.milstein, self.flow = cache(self._milstein), cache(self._flow)
        self.unknowns, self.team = (
            len(discretisation.equation.symbols),
            discretisation.geometry.team,
        )

    @cached_property
    def flux_rates(self) -> Floats | None:
        """As a Discretisation gives them."""
        require_linear_fluxes(self._discretisation.terms.drift, self._discretisation.equation)
        return self._discretisation.flux_rates()

    def _milstein(self, tau: float) -> Callable[[Floats, Context, Floats], Floats]:
        """The noise term together with Milstein's, so that ΔW is formed once."""
        given, equation = self._discretisation, self._discretisation.equation
        noise = given.terms.noise
        if not (more := milstein_terms(noise, equation.symbols, equation.auxiliary_symbols)):
            return self._engine.noise
        return given.derived(Terms((), (*noise, *more)), self._stepping, tau).noise

    def _flow(self, tau: float) -> Callable[[Floats, Context], Floats] | None:
        """The load of Φ_τ(u) − u; None if the reaction's flow Φ has no closed form."""
        given, fields = self._discretisation, self._discretisation.equation.symbols
        auxiliary = given.equation.auxiliary_symbols
        own = [e for e in given.terms.drift if e.is_reaction and fields[e.field] not in auxiliary]
        local = not any(each.integrand.has(DomainIntegral) for each in own)
        if not local or (changes := closed_changes(own, fields, tau)) is None:
            return None
        if not changes:
            return lambda u, context: 0 * u
        return given.derived(Terms(tuple(changes), ()), self._stepping, 1.0).drift(WHOLE)
