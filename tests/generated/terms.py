"""A problem's weak form as lists of terms, from the formulas of the manual.

Process j has the symbols Wj, Wj_x, … for its increment and the derivatives of that. The mean of a
product of two of them, per unit of time, has a symbol such as `Wj__Wj_x`.
"""

import math
from dataclasses import dataclass, replace

import sympy
from generated.problem import AXES, diffusive_flux, gradient, parsed, symbol


@dataclass(frozen=True)
class Term:
    """The integral of an expression times a field's test function, or a derivative of that."""

    field: int
    integrand: sympy.Expr
    axis: int | None = None
    side: int | None = None
    ruled_by: sympy.Expr | None = None
    """The expression by which fespde chooses the quadrature rule, if it is not the integrand."""


def derivative(expression, axis, problem):
    """The derivative along an axis, by the chain rule through the fields and the processes."""
    names = [*problem.names, *(f"W{j}" for j in range(len(problem.processes)))]
    chain = (expression.diff(symbol(n)) * gradient(n, problem.dimension)[axis] for n in names)
    return expression.diff(symbol(AXES[axis])) + sum(chain)


def _nonzero(terms):
    return [term for term in terms if term.integrand != 0]


def drift_terms(problem):
    """The drift in Itô's sense. An auxiliary field's terms sum to zero."""
    terms, dimension = [], problem.dimension
    for i, field in enumerate(problem.fields):
        terms += [Term(i, parsed(text)) for text in field.reactions]
        terms += [Term(i, -symbol(field.name))] * field.auxiliary
        # (c div F, v) = −(F, ∇(c v)) + (c F·n, v) on the boundary, where a `Flux` gives c F·n.
        factor = parsed(field.factor)
        for axis, flux in enumerate(map(parsed, diffusive_flux(field, dimension))):
            terms.append(Term(i, -factor * flux, axis))
            terms.append(Term(i, -derivative(factor, axis, problem) * flux))
        for text in field.fluxes:
            terms += [Term(i, -flux, axis) for axis, flux in enumerate(parsed(text, dimension))]
        terms += [Term(i, parsed(e.value), side=e.side) for e in field.boundary if e.kind == "flux"]
    if problem.calculus == "stratonovich":
        terms += [_mean(term, problem) for term in _second_order_terms(problem)]
    return _nonzero(terms)


def noise_terms(problem):
    return [
        Term(i, (1 if e.axis is None else -1) * parsed(e.sigma) * symbol(f"W{e.process}"), e.axis)
        for i, field in enumerate(problem.fields)
        for e in field.noise
    ]


def milstein_terms(problem):
    """The terms ½ σ′σ (ΔW² − τ q), with the symbol `tau` for τ."""
    return [
        replace(term, integrand=term.integrand - symbol("tau") * _mean(term, problem).integrand)
        for term in _second_order_terms(problem)
    ]


def _second_order_terms(problem):
    """Half the derivative of the noise term in the direction of the noise term, ½ G′G."""
    terms = []
    for outer in noise_terms(problem):
        for inner in noise_terms(problem):
            name, change = problem.names[inner.field], inner.integrand / 2
            if inner.axis is not None:
                change = -derivative(change, inner.axis, problem)
            terms.append(replace(outer, integrand=outer.integrand.diff(symbol(name)) * change))
            for axis, slope in enumerate(gradient(name, problem.dimension)):
                # The derivative of the change is integrated by parts.
                speed = outer.integrand.diff(slope)
                terms.append(Term(outer.field, -speed * change, axis))
                terms.append(Term(outer.field, -derivative(speed, axis, problem) * change))
    return _nonzero(terms)


def _mean(term, problem):
    """The mean per unit of time of a term that is quadratic in the increments."""
    mean = sympy.S.Zero
    for j in range(len(problem.processes)):
        own = [symbol(f"W{j}"), *gradient(f"W{j}", problem.dimension)]
        own = [each for each in own if term.integrand.has(each)]
        mean += sum(term.integrand.diff(a, b) * symbol(f"{a}__{b}") / 2 for a in own for b in own)
    return replace(term, integrand=mean)


def is_reaction(term, problem):
    """Whether a term is part of B. All others, and an auxiliary field's, are the fluxes A."""
    return term.axis is None and term.side is None and not problem.fields[term.field].auxiliary


def _summed(reactions):
    fields = sorted({term.field for term in reactions})
    return {i: sum(term.integrand for term in reactions if term.field == i) for i in fields}


def tamed(reactions, problem):
    """The terms of b / (1 + τ|b|), with the Euclidean norm for an SODE.

    They are b and a small remainder, so that a coarse rule does not spoil a polynomial b.
    """
    sums, terms = _summed(reactions), list(reactions)
    for i, b in sums.items():
        squares = sum(each**2 for each in sums.values()) if problem.writing == "SODE" else b**2
        size = symbol("tau") * sympy.Pow(squares, 0.5, evaluate=False)
        terms.append(Term(i, -b * size / (1 + size), ruled_by=b))
    return terms


def closed_flow(reactions, problem, tau):
    """The terms of Φ_τ(u) − u if each reaction is a u − c u³ with numbers a and c, or else None."""
    fixed = {symbol(name): v for name, v in problem.parameters if not isinstance(v, str)}
    terms = []
    for i, b in _summed(reactions).items():
        u, b = symbol(problem.names[i]), b.subs(fixed)
        if b.free_symbols != {u} or b.has(sympy.Function) or not b.is_polynomial(u):
            return None
        powers = {n: float(c) for (n,), c in sympy.Poly(b, u).terms()}
        a, c = powers.pop(1, 0.0), -powers.pop(3, 0.0)
        if powers or c < 0:
            return None
        # The square's reciprocal y = 1/u² obeys the linear equation y′ = 2c − 2a y.
        time = math.expm1(2 * a * tau) / a if a else 2 * tau
        flow = math.exp(a * tau) * u / sympy.sqrt(1 + c * time * u**2)
        terms += [Term(i, tau * b), Term(i, flow - u - tau * b, ruled_by=b)]
    return terms
