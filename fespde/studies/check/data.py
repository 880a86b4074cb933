"""The findings on the equation's form and its initial data."""

import math
from functools import partial

import numpy as np
import sympy

from fespde.diagnostics.bounds import Basis
from fespde.equations.sode import SODE
from fespde.equations.spde import SPDE
from fespde.equations.state_function import probes
from fespde.equations.state_maps import StateTensor
from fespde.expressions.algebra import constant_value
from fespde.expressions.calculus import polynomial_degree
from fespde.expressions.coefficient import Context
from fespde.expressions.parameters import draws
from fespde.expressions.symbols import COORDINATES, t
from fespde.mesh.box import Kind
from fespde.studies.check.domain import Probe
from fespde.studies.check.report import Finding
from fespde.studies.check.vanishing import is_in_h1_0


def autonomous_spde(equation: SPDE) -> Finding:
    used = (equation.b.free_symbols | equation.sigma.free_symbols) & {*COORDINATES, t}
    return _autonomous(used, Basis.PROVED)


def autonomous_sode(equation: SODE) -> Finding:
    maps = (equation.drift_map, equation.diffusion_map)
    basis = Basis.SAMPLED if any(each.expressions is None for each in maps) else Basis.PROVED
    return _autonomous({t} if any(map(_depends_on_time, maps)) else set(), basis)


def _autonomous(used: set[sympy.Symbol], basis: Basis) -> Finding:
    """The theorems have b(u) and σ(u), with no t and no x."""
    detail = f"the coefficients depend on {', '.join(sorted(map(str, used)))}" if used else ""
    return Finding("autonomous", "b and σ depend on the state alone", not used, basis, detail)


def _depends_on_time(coefficient: StateTensor) -> bool:
    if coefficient.expressions is not None:
        return any(entry.has(t) for entry in coefficient.expressions.flat)
    states = probes(np.ones(len(coefficient.symbols)))
    first, *later = (coefficient(states, Context(time)) for time in (0.0, 0.37, 2.9))
    return not all(np.array_equal(first, each, equal_nan=True) for each in later)


def _least_diffusivity(equation: SPDE) -> float | None:
    """ν, or its least eigenvalue; None if it varies."""
    if equation.nu.free_symbols:
        return None
    rows = equation.nu.tolist() if equation.nu.is_Matrix else [[equation.nu]]
    return float(np.linalg.eigvalsh([[constant_value(entry) for entry in row] for row in rows])[0])


def operator(equation: SPDE, probe: Probe) -> Finding:
    """The Dirichlet Laplacian, which any constant ν > 0 becomes by a change of coordinates."""
    nu = _least_diffusivity(equation)
    faults = {
        "the boundary is not Dirichlet throughout": equation.boundary_kind is not Kind.DIRICHLET,
        "the boundary values are not 0": any(each.value != 0 for each in equation.conditions),
        "the diffusivity varies in space": nu is None,
        "the diffusivity is not positive": nu is not None and nu <= 0,
        "the domain is a surface or a curve": not probe.is_flat,
    }
    detail = ", ".join(fault for fault, found in faults.items() if found)
    assumption = "constant ν > 0, u = 0 on the boundary"
    return Finding("operator", assumption, not detail, Basis.PROVED, detail)


def damping(equation: SPDE, probe: Probe) -> float:
    """A lower bound on νμ₁: a domain's first Dirichlet eigenvalue is at least its box's."""
    if equation.boundary_kind is not Kind.DIRICHLET or not probe.is_flat:
        return 0.0
    sides = np.diff(probe.limits)
    return (_least_diffusivity(equation) or 0.0) * float(((math.pi / sides) ** 2).sum())


def regularity(equation: SPDE, probe: Probe) -> Finding:
    """u₀ in H¹₀, judged on one path if it is random."""
    finding = partial(Finding, "initial", "u₀ is in H¹₀")
    if equation.u0 is None:
        return finding(None, Basis.UNKNOWN, "u₀ is a DOLFINx Function")
    if equation.u0.expression == 0:
        return finding(True, Basis.PROVED, "u₀ = 0")
    formula = equation.u0.expression
    if probe.is_box and formula is not None and is_in_h1_0(formula, probe.limits):
        return finding(True, Basis.PROVED, "Lipschitz, and 0 on every side")
    field = partial(equation.u0, seed=0, path=0)
    if largest := probe.largest_on_boundary(field):
        return finding(False, Basis.SAMPLED, f"|u₀| reaches {largest:.3g} on the boundary")
    if equation.u0.expression is None and equation.u0.random:
        return finding(None, Basis.UNKNOWN, "u₀ is a random Python function")
    if not probe.has_square_integrable_gradient(field):
        return finding(False, Basis.SAMPLED, "u₀ jumps, or its gradient is not square integrable")
    return finding(True, Basis.SAMPLED, "")


def field_moments(equation: SPDE) -> Finding:
    if equation.u0 is None or not equation.u0.random:
        return moments(())
    return moments(None if equation.u0.expression is None else (equation.u0.expression,))


def moments(expressions: tuple[sympy.Expr, ...] | None) -> Finding:
    """The theorems need high moments of the initial data, and a polynomial in draws has all."""
    finding = partial(Finding, "moments", "the initial data have all moments")
    if expressions is None or any(polynomial_degree(e, draws(e)) is None for e in expressions):
        return finding(None, Basis.UNKNOWN, "they are not polynomials in normal(k) and uniform(k)")
    random = any(map(draws, expressions))
    return finding(True, Basis.PROVED, "polynomial in the draws" if random else "not random")
