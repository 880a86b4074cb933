"""The findings on the drift, the diffusion and the step size."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from fespde.diagnostics import bounds
from fespde.diagnostics.assumptions import UNKNOWN, Constants
from fespde.diagnostics.bounds import Basis, Bound
from fespde.equations.sode import SODE
from fespde.equations.state_function import probes
from fespde.equations.state_maps import StateTensor
from fespde.expressions.coefficient import Context
from fespde.runtime.arrays import Floats
from fespde.stepping.stepping import Stepping
from fespde.studies.check.report import Finding

_DIFFERENCE = 1e-6
_MOST_ENTRIES = 10_000  # of a Jacobian that is differenced at thousands of states


def of_sode(equation: SODE, t_end: float) -> Constants:
    """The constants, by differences for functions that have no formulas."""
    constants, size = Constants.of_sode(equation, t_end), len(equation.symbols)
    drift, diffusion = equation.drift_map, equation.diffusion_map
    if equation.b is None and size**2 <= _MOST_ENTRIES:
        jacobian = partial(_differenced, drift)
        one_sided = bounds.sampled_one_sided_lipschitz(jacobian, size, t_end, _DIFFERENCE)
        constants = replace(constants, one_sided=one_sided, degree=_degree(drift, t_end))
    if diffusion.expressions is None and size * math.prod(diffusion.shape) <= _MOST_ENTRIES:
        jacobian = partial(_differenced, diffusion)
        lipschitz = bounds.sampled_lipschitz(jacobian, size, t_end, _DIFFERENCE)
        constants = replace(constants, lipschitz=lipschitz)
    if constants.defined is Basis.UNKNOWN:
        undefined = _undefined("drift", drift) or _undefined("diffusion", diffusion)
        constants = replace(constants, undefined=undefined, defined=Basis.SAMPLED)
    return constants


def _undefined(name: str, function: StateTensor) -> str:
    states = probes(np.zeros(len(function.symbols)))
    with np.errstate(all="ignore"):
        missing = np.isnan(function(states, Context(0.0))).reshape(-1, states.shape[1]).any(axis=0)
    if not missing.any():
        return ""
    pairs = list(zip(function.symbols, states[:, missing.argmax()], strict=True))
    where = ", ".join(f"{symbol} = {value:.4g}" for symbol, value in pairs[:4])
    return f"the {name} is undefined for {where}{', …' * (len(pairs) > 4)}"


def _differenced(function: StateTensor, time: float, states: Floats) -> Floats:
    """The Jacobians (k, entries, n) at states (k, n)."""
    step = _DIFFERENCE * (1 + np.abs(states).max(axis=1))
    shifts = (np.outer(axis, step) for axis in np.eye(states.shape[1]))
    at = Context(time)
    changes = [function(states.T + by, at) - function(states.T - by, at) for by in shifts]
    return (np.reshape(changes, (states.shape[1], -1, len(states))) / (2 * step)).T


def _degree(drift: StateTensor, t_end: float) -> Bound:
    """1 plus the power by which the Jacobian grows between two distant spheres."""
    rays = np.random.default_rng(0).normal(size=(8, len(drift.symbols)))
    with np.errstate(all="ignore"):
        sizes = [
            np.abs(_differenced(drift, t_end / 2, radius * np.vstack([rays, -rays])))
            for radius in (1e1, 1e3, 1e6)
        ]
    if not np.isfinite(sizes[0]).all():
        return UNKNOWN
    if not np.isfinite(sizes).all():
        return Bound(math.inf, Basis.SAMPLED)
    near, far = sizes[1].max(), sizes[2].max()
    power = math.log10(far / near) / 3 if far > near > 0 else 0
    return Bound(round(1 + power, 1), Basis.SAMPLED)


def findings(constants: Constants, dimension: int) -> Iterator[Finding]:
    """(A1), (A2), the limit on q in 3D, (B1), and that there is a value at every state."""
    faults = constants.faults(dimension)
    rows = [
        ("L_b", "(A1)", "(A1) b is one-sided Lipschitz", constants.one_sided, "L_b"),
        ("q", "(A2)", "(A2) b grows like a polynomial", constants.degree, "q"),
        ("q_in_3D", "3D", "q ≤ 3 in three dimensions", constants.degree, "q"),
        ("L_sigma", "(B1)", "(B1) σ is Lipschitz", constants.lipschitz, "L_σ"),
    ]
    for name, label, assumption, bound, symbol in rows:
        if label == "3D" and dimension != 3:
            continue
        if bound.basis is Basis.UNKNOWN:
            yield Finding(name, assumption, None, bound.basis, f"{symbol} could not be found")
        else:
            fault = faults.get(label, faults.get("(A2)") if label == "3D" else None)
            detail = fault or f"{symbol} = {bound.value:.6g}"
            yield Finding(name, assumption, not fault, bound.basis, detail, bound.value)
    assumption = "b and σ are defined for every state"
    yield Finding(
        "defined", assumption, not constants.undefined, constants.defined, constants.undefined
    )


def step_findings(one_sided: Bound, stepping: Stepping, damping: float) -> Iterator[Finding]:
    """τL_b < 1 and 2τL_b < 1. `damping` is a lower bound on νμ₁, which helps with the first."""
    tau, basis = stepping.step_size, one_sided.basis
    rows = (
        ("solvable", "", 1, "a step has one solution"),
        ("stable", "2", 2, "the theorems apply"),
    )
    for name, prefix, factor, meaning in rows:
        assumption, value = f"{prefix}τL_b < 1: {meaning}", factor * tau * one_sided.value
        if basis is Basis.UNKNOWN:
            yield Finding(name, assumption, None, basis, "L_b could not be found")
            continue
        detail, holds = f"{prefix}τL_b = {value:.4g}", value < 1 - 1e-12
        if math.isinf(value):
            detail = "the drift's slope has no upper bound L_b"
        elif not holds and factor == 1 and value - tau * damping < 1 - 1e-12:
            detail += f", but τ(L_b − νμ₁) ≤ {value - tau * damping:.4g} is enough"
            holds = True
        elif not holds:
            rate = factor * one_sided.value - (damping if factor == 1 else 0)
            detail += f" (use at least {stepping.steps_for(rate)} steps)"
        yield Finding(name, assumption, holds, basis, detail, value)
