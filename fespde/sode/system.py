"""An SODE's drift and diffusion and their derivatives, on states of shape (n, paths)."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import sympy

from fespde.diagnostics import bounds
from fespde.equations.sode import SODE
from fespde.equations.state_maps import StateTensor
from fespde.equations.terms import Terms
from fespde.errors import InputError
from fespde.expressions.calculus import derivative, rounding_scale
from fespde.expressions.coefficient import Context
from fespde.runtime.arrays import Floats

_DIFFERENCE = 2.0**-26
"""The relative step of a finite difference, which is the square root of the machine epsilon."""


@dataclass(frozen=True, eq=False)
class SodeSystem:
    """What Newton's method needs of an equation, exact wherever it has formulas."""

    equation: SODE
    _rates: dict[float, float] = field(default_factory=dict, init=False)

    @property
    def size(self) -> int:
        return len(self.equation.symbols)

    @cached_property
    def terms(self) -> Terms:
        return self.equation.terms()

    @cached_property
    def derivatives(self) -> dict[tuple[int, int], sympy.Expr]:
        """The entries of the drift's Jacobian that can differ from 0, if the drift has formulas."""
        columns = {symbol: column for column, symbol in enumerate(self.equation.symbols)}
        terms: dict[tuple[int, int], list[sympy.Expr]] = {}
        for row, entry in enumerate(self.equation.b or ()):
            for term in sympy.Add.make_args(entry):
                for symbol in term.free_symbols & columns.keys():
                    terms.setdefault((row, columns[symbol]), []).append(derivative(term, symbol))
        return {place: sympy.Add(*terms[place]) for place in sorted(terms)}

    @cached_property
    def scales(self) -> StateTensor:
        """The magnitudes to which the rounding errors of the drift's formulas are relative."""
        return self._tensor([rounding_scale(entry) for entry in self.equation.b or ()])

    @cached_property
    def denominators(self) -> StateTensor:
        """The expressions whose zeros are poles of the drift, beyond which lie spurious roots."""
        drift = sympy.Tuple(*self.equation.b or ())
        bases = {
            power.base for power in drift.atoms(sympy.Pow) if power.exp.is_Integer and power.exp < 0
        }
        bases |= {sympy.cos(each.args[0], evaluate=False) for each in drift.atoms(sympy.tan)}
        state = set(self.equation.symbols)
        poles = [base for base in bases if base.free_symbols & state and not base.is_nonnegative]
        return self._tensor(sorted(poles, key=sympy.default_sort_key))

    def one_sided_lipschitz(self, t_end: float) -> float:
        """The constant L_b up to `t_end`, or infinity if none is found."""
        if self.equation.is_random:
            return np.inf
        if t_end not in self._rates:
            self._rates[t_end] = self._one_sided_lipschitz(t_end).value
        return self._rates[t_end]

    def _one_sided_lipschitz(self, t_end: float) -> bounds.Bound:
        """L_b from the drift's formulas, or else from samples of its Jacobian."""
        equation = self.equation
        if equation.b is not None:
            return bounds.one_sided_lipschitz_system(equation.b, equation.symbols, t_end)

        def jacobian(time: float, states: Floats) -> Floats:
            try:
                return self.jacobian(states.T, Context(time), 1.0)
            except InputError:  # A function may refuse states that its paths never reach.
                return np.full((len(states), self.size, self.size), np.nan)

        duration = t_end if equation.drift_map.depends_on_time else 0.0
        return bounds.sampled_one_sided_lipschitz(jacobian, self.size, duration, 64 * _DIFFERENCE)

    def noise_term(self, states: Floats, context: Context, increments: Floats) -> Floats:
        """The noise term σ(t, X) ΔW, with shape (n, paths)."""
        sigma = self.equation.diffusion_map(states, context)
        with np.errstate(all="ignore"):
            return sigma * increments if sigma.ndim == 2 else (sigma * increments).sum(axis=1)

    def jacobian(self, states: Floats, context: Context, floor: Floats | float) -> Floats:
        """The drift's Jacobian, with shape (paths, n, n).

        Without formulas or a function from the user, it is found by finite differences. Their step
        is relative to the component's size plus `floor`.
        """
        equation, (size, paths) = self.equation, states.shape
        if equation.b is None and equation.jacobian_map is not None:
            return equation.jacobian_map(states, context).transpose(2, 0, 1)
        jacobian, floors = np.zeros((size, size, paths)), np.broadcast_to(floor, states.shape)
        if equation.b is None:
            drift = equation.drift_map(states, context)
            for column, component in enumerate(states):
                moved = states.copy()
                moved[column] += _DIFFERENCE * (np.abs(component) + floors[column])
                change = equation.drift_map(moved, context) - drift
                jacobian[:, column] = change / (moved[column] - component)
        elif self.derivatives:
            jacobian[tuple(zip(*self.derivatives, strict=True))] = self._jacobian_entries(
                states, context
            )
        return jacobian.transpose(2, 0, 1)

    @cached_property
    def _jacobian_entries(self) -> StateTensor:
        return self._tensor(list(self.derivatives.values()))

    def _tensor(self, expressions: list[sympy.Expr]) -> StateTensor:
        return StateTensor((len(expressions),), tuple(expressions), self.equation.symbols)
