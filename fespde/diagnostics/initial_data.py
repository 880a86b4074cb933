"""Warnings of initial data that its projection onto the discrete space misrepresents.

The projection overshoots data with a jump, and it averages away data that draws a new random number
at every point.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import sympy

from fespde.equations.initial import InitialField
from fespde.equations.terms import Term, Terms
from fespde.expressions.calculus import polynomial_degree
from fespde.expressions.coefficient import Coefficient
from fespde.expressions.evaluation import to_numpy
from fespde.expressions.symbols import COORDINATES, t
from fespde.runtime.arrays import Floats
from fespde.runtime.messages import warn

_NOTICEABLE = 0.02
"""A smaller overshoot than this share of the data's range is ignored."""
_FIX = (
    "Smooth the jump, or use initial=fs.Nodal(...) with fs.FiniteElements(mesh, mass='lumped'), "
    "which stays in range."
)


@dataclass(frozen=True)
class Overshoot:
    """One field's data ends at `bound`, but its projection reaches `value` at `place`."""

    field: int
    bound: float
    value: float
    inside: float
    """The middle of the data's range."""
    place: tuple[float, ...]

    @staticmethod
    def all_of(field: int, data: Floats, projected: Floats, points: Floats) -> list["Overshoot"]:
        """The overshoots below and above the data's range, as far as there are any.

        `data` holds values of the data anywhere, and `projected` those of the projection at
        `points`.
        """
        low, high = float(data.min()), float(data.max())
        ends = ((low, -1, int(projected.argmin())), (high, 1, int(projected.argmax())))
        least = _NOTICEABLE * (high - low) + 1e-9 * max(abs(low), abs(high))
        return [
            Overshoot(field, bound, float(projected[k]), (low + high) / 2, tuple(points[k]))
            for bound, sign, k in ends
            if sign * (projected[k] - bound) > least
        ]

    def described(self, fields: Sequence[sympy.Symbol]) -> str:
        """The sentence that tells the user of this overshoot."""
        at = ", ".join(f"{name} = {x:.3g}" for name, x in zip("xyz", self.place, strict=False))
        return (
            f"The projection of the initial data overshoots at a jump: {fields[self.field]} is "
            f"{self.value:.3g} at {at}, where the data ends at {self.bound:.3g}."
        )

    def harm(self, terms: Terms, fields: Sequence[sympy.Symbol], state: Floats) -> str | None:
        """A sentence on what goes wrong between `bound` and `value`, or None if nothing does.

        The other fields have the values in `state`.
        """
        values = np.tile(state, (257, 1)).T
        values[self.field] = np.linspace(self.bound, self.value, 257)

        def along(expression: sympy.Expr) -> Floats:
            known = (*fields, t, *COORDINATES[: len(self.place)])
            others = sorted(expression.free_symbols.difference(known), key=str)
            function = to_numpy(expression, (*known, *others))
            typical = [s.typical(0.5) if isinstance(s, Coefficient) else 1.0 for s in others]
            return function(*values, 0.0, *self.place, *typical)

        field = fields[self.field]
        for term in (each for each in (*terms.drift, *terms.noise) if each.integrand.has(field)):
            powers = term.integrand.atoms(sympy.Pow)
            signs = (np.sign(along(each.base)[1:]) for each in powers if each.exp.is_negative)
            if not np.isfinite(along(term.integrand)[1:]).all() or any(map(np.ptp, signs)):
                return "The equation is singular or undefined between the two."
        reaction, noise = (self._reaction(each) for each in (terms.drift, terms.noise))
        if polynomial_degree(reaction, [field]) in (0, 1) or abs(along(noise)[0]) > 0:
            return None
        outwards = along(reaction) * np.sign(self.value - self.bound)
        grows = outwards[-1] > 0 and outwards[0] <= 1e-6 * outwards[-1]
        return (
            "The drift keeps the exact solution in range, but drives this out." if grows else None
        )

    def _reaction(self, terms: Sequence[Term]) -> sympy.Expr:
        """The sum of those terms of this field's equation that have no derivatives."""
        return sympy.Add(*(e.integrand for e in terms if e.field == self.field and e.is_reaction))


def reviewed(
    found: Sequence[Overshoot], terms: Terms, fields: Sequence[sympy.Symbol], means: Floats
) -> Callable[[str], str]:
    """Warn of the first overshoot that does harm.

    Returns a function that rewrites the reason for a failed step, so that it names the overshoot.
    """
    for each in found:
        if harm := each.harm(terms, fields, means):
            warn(remark := f"{each.described(fields)} {harm} {_FIX}")
            return lambda _: f"the step cannot be solved. {remark}"
    hint = f" {found[0].described(fields)} That may be the cause. {_FIX}" if found else ""
    return lambda reason: reason + hint


def draws_at_each_point(data: InitialField, point: Floats) -> bool:
    """Whether the data gives different values when one point is passed to it several times."""
    if not data.random or data.expression is not None:
        return False
    return bool(
        np.ptp(data(np.tile(point, (64, 1)), 0, 0)) > 1e-9 * abs(data(point[None], 0, 0)[0])
    )


def warn_of_draws_at_each_point(data: InitialField, point: Floats) -> bool:
    """Warn if the data draws a new number at each point, and return whether it does."""
    if found := draws_at_each_point(data, point):
        warn(
            f"{data.key} draws a new number at every quadrature point, so its projection is much "
            "smaller than the draws, and depends on the mesh. For one draw at each node of "
            "fs.FiniteElements, write fs.Nodal(function)."
        )
    return found
