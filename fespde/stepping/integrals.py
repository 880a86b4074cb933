"""The part of a step's Jacobian that comes from integrals I_k = ∫f_k(u) in the drift.

With the integrals held fixed, the Jacobian is a sparse matrix J₀, which an engine solves with. The
whole Jacobian is J = J₀ − U Gᵀ. Column k of U is the load of a·∂(drift)/∂I_k, and column k of G is
the derivative of I_k in the dofs. Woodbury's formula turns solves with J₀ into a solve with J:

    J⁻¹r = d + Z (1 − GᵀZ)⁻¹ Gᵀd,   where J₀d = r and J₀Z = U.

So Newton's method sees the whole residual and its exact Jacobian, at the price of one more linear
solve for each integral. Everything here is collective on the team.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import sympy

from fespde.equations.integrals import DomainIntegral
from fespde.equations.terms import Term
from fespde.expressions.calculus import derivative
from fespde.expressions.coefficient import Context
from fespde.expressions.symbols import gradient_of
from fespde.runtime.arrays import Bools, Floats
from fespde.runtime.ranks import Ranks
from fespde.stepping.roots import is_positive

type _Function = Callable[[Floats, Context], Floats]


@dataclass(frozen=True, eq=False)
class Integral:
    """One of a drift's integrals, as a discretisation computes it."""

    symbol: DomainIntegral
    value: _Function
    """From dofs and a context to its value on each path."""
    derivative: Sequence[Term]
    """The terms whose load is its derivative in the dofs. A constant has none."""


def first_variation(
    integrand: sympy.Expr, fields: Sequence[sympy.Symbol], degree: int | None = None
) -> list[Term]:
    """The terms of ∫(∂f/∂u) v + (∂f/∂∇u)·∇v for the integrand f, by a rule of this degree."""
    return [
        Term(number, factor, axis, degree=degree)
        for number, field in enumerate(fields)
        for axis, symbol in ((None, field), *enumerate(gradient_of(field)))
        if (factor := derivative(integrand, symbol)) != 0
    ]


def partial_derivative(terms: Iterable[Term], integral: DomainIntegral) -> list[Term]:
    """The derivative of the terms in the value of one integral."""
    return [
        term.with_formula(factor)
        for term in terms
        if (factor := derivative(term.integrand, integral)) != 0
    ]


@dataclass(frozen=True, eq=False)
class LowRankJacobian:
    """The functions that a solver needs for a part of the drift that has integrals."""

    factors: Sequence[tuple[_Function, _Function]]
    """For each integral that depends on the fields, the loads of ∂(drift)/∂I and of ∂I/∂u."""
    fed_fields: frozenset[int]
    """The fields that have an integral in a source, and so cannot count as conserved."""
    with_integrals: Callable[[Floats, int, Context], Context]
    """The engine's method of this name."""
    team: Ranks

    def at(
        self, state: Floats, context: Context, weights: Floats, lanes: int = 1
    ) -> "LowRankUpdate":
        """U and G at a state, in a context that has the integrals' values there.

        `weights` multiplies a load by each field's a. A state's first axis runs over blocks of
        `lanes` paths, and if there are several lanes, they are its last axis.
        """
        # Where a derivative is infinite, as that of √I is at 0, Newton's method does better with 0.
        columns = [weights * _finite(column(state, context)) for column, _ in self.factors]
        rows = [_finite(row(state, context)) for _, row in self.factors]
        return LowRankUpdate(columns, rows, lanes, self.team)


class LowRankUpdate:
    """The matrix U Gᵀ of each path at one state."""

    def __init__(self, columns: list[Floats], rows: list[Floats], lanes: int, team: Ranks) -> None:
        self._columns, self._rows, self._lanes, self._team = columns, rows, lanes, team

    def correct(self, correction: Floats, solve: Callable[[Floats], Floats]) -> Bools:
        """Turn J₀⁻¹r into J⁻¹r in place, where `solve` applies J₀⁻¹ to a load.

        Returns for each path whether the update leaves its Jacobian positive. Where it does not,
        the root may be a wrong one, and the correction stays as it was.
        """
        if not self._columns:
            return np.ones(len(correction) * self._lanes, bool)
        # A singular J₀ may have no response to a column, and then its own correction must do.
        responses = [_finite(solve(column)) for column in self._columns]
        products = np.stack([self._inner(self._rows, each) for each in responses], axis=2)
        identity = np.eye(len(responses))
        capacitance = identity - _finite(products)
        positive = is_positive(capacitance)
        capacitance[~positive] = identity
        right = positive[:, None] * _finite(self._inner(self._rows, correction))
        amounts = np.linalg.solve(capacitance, right[..., None])[..., 0]
        for amount, response in zip(amounts.T, responses, strict=True):
            change = amount.reshape(-1, 1, self._lanes) * self._in_blocks(response)
            correction += change.reshape(correction.shape)
        return positive

    def rounding(self, norms: Callable[[Floats], Floats], sizes: Floats) -> Floats | float:
        """A magnitude such that rounding in the integrals moves the residual by a few eps times it.

        `norms` gives a load's norms with shape (fields, paths), which is the result's shape too.
        `sizes` is a state whose entries are the magnitudes with which the dofs are rounded.
        """
        magnitudes = self._inner([abs(row) for row in self._rows], sizes)
        pairs = zip(self._columns, magnitudes.T, strict=True)
        return sum((norms(column) * magnitude for column, magnitude in pairs), 0.0)

    def _inner(self, loads: Sequence[Floats], state: Floats) -> Floats:
        """The product of each load with a state, with shape (paths, loads)."""
        products = np.empty((len(state) * self._lanes, len(loads)))
        for number, load in enumerate(loads):
            pair = self._in_blocks(load), self._in_blocks(state)
            products[:, number] = np.einsum("bnl,bnl->bl", *pair).ravel()
        return np.asarray(self._team.total(products))

    def _in_blocks(self, state: Floats) -> Floats:
        return state.reshape(len(state), state[0].size // self._lanes, self._lanes)


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)
