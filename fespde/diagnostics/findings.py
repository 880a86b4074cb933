"""The findings of `check`: whether an equation meets each assumption of the convergence theorems.

There are findings on the drift and the diffusion, on the form of the equation, on its initial data
and on its noise. Each is proved from the formulas or estimated by sampling. Nothing is discretised,
and everything is rank-local.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import sympy

from fespde.diagnostics import bounds
from fespde.diagnostics.assumptions import UNKNOWN, Constants
from fespde.diagnostics.bounds import Basis, Bound
from fespde.diagnostics.suprema import keeps_growing
from fespde.equations.equation import Equation
from fespde.equations.fields import FieldEquation
from fespde.equations.sode import SODE
from fespde.equations.spde import SPDE
from fespde.equations.state_maps import ExpressionState, StateTensor, probes
from fespde.expressions.algebra import constant_value, number
from fespde.expressions.calculus import polynomial_degree
from fespde.expressions.coefficient import Context
from fespde.expressions.evaluation import to_numpy
from fespde.expressions.parameters import draws
from fespde.expressions.symbols import COORDINATES, t, u
from fespde.mesh.box import Box, Kind
from fespde.mesh.triangulation import Triangulation
from fespde.noise.covariance import Covariance
from fespde.noise.kernel import KernelNoise
from fespde.noise.laplacian import BoxDomain, LaplacianNoise, WhiteNoise
from fespde.noise.spectrum import SpectrumNoise, converges, no_box
from fespde.runtime.arrays import Floats

type PointFunction = Callable[[Floats], Floats]
"""A function from points of shape (n, d) to values of shape (n,)."""

# These are primes, so that no simple wave vanishes at all the nodes.
_BOX_CELLS = (509, 31, 7)
_MOST_POINTS = 2000
# This share of the largest value counts as zero, since a mesh file may have single precision.
_ZERO = 1e-5
_DIFFERENCE = 1e-6
# A larger Jacobian is not differenced, since that is done at thousands of states.
_MOST_ENTRIES = 10_000
_ZERO_AT_ZERO = (sympy.sin, sympy.sinh, sympy.tanh, sympy.atan, sympy.asinh, sympy.erf, sympy.Abs)
_EXTREMA = (sympy.Min, sympy.Max)
_LIPSCHITZ = (*_ZERO_AT_ZERO, *_EXTREMA, sympy.Add, sympy.Mul, sympy.cos, sympy.cosh, sympy.exp)


@dataclass(frozen=True)
class Finding:
    """One assumption, with whether it holds, on what grounds, and the number or cause behind it."""

    name: str
    """Its key in an `Assessment`, such as "L_b"."""
    assumption: str
    """The assumption in words."""
    holds: bool | None
    """Whether it holds, or None if that is unknown."""
    basis: Basis
    """Either "proved", "sampled" or "unknown"."""
    detail: str
    """The number or the cause, in words."""
    value: float | None = None
    """The constant, where the assumption has one."""


@dataclass(frozen=True, eq=False)
class DomainSample:
    """Points and segments of a domain, on which functions are tried.

    Their number does not depend on the resolution.
    """

    dimension: int
    limits: Floats
    """The bounding box, of shape (d, 2)."""
    boundary: Floats
    """Some boundary nodes. Unlike the facets between them, they lie on a curved boundary."""
    segments: Floats
    """The ends of some edges of cells, of shape (2, segments, d)."""
    is_box: bool

    @staticmethod
    def of(domain: Box | Triangulation) -> "DomainSample":
        """Sample a domain. The same domain always gives the same sample."""
        is_box = isinstance(domain, Box)
        if isinstance(domain, Box):
            cells = (_BOX_CELLS[domain.dimension - 1],) * domain.dimension
            domain = Box(domain.bounds, cells).triangulation()
        rng = np.random.default_rng(0)
        boundary = rng.permutation(domain.boundary_nodes)[:_MOST_POINTS]
        chosen = rng.permutation(len(domain.cells))[:_MOST_POINTS]
        ends = rng.permuted(domain.cells[chosen], axis=1)[:, :2].T
        points = domain.points
        return DomainSample(domain.dimension, domain.bounds, points[boundary], points[ends], is_box)

    @property
    def is_flat(self) -> bool:
        """Whether it is an open set, and not a curve or a surface in a larger space."""
        return self.dimension == len(self.limits)

    def along_segments(self, parts: int) -> Floats:
        """The points that cut each segment evenly, of shape (parts + 1, segments, d)."""
        return np.linspace(self.segments[0], self.segments[1], parts + 1)

    def largest_on_boundary(
        self, field: PointFunction, scale: PointFunction | None = None
    ) -> float:
        """The largest |field| on the boundary, or 0 if that is negligible.

        It is compared with the size of `scale` inside the domain, or else with that of `field`.
        """
        inside = np.abs((scale or field)(self.along_segments(1).mean(axis=0))).max()
        largest = float(np.abs(field(self.boundary)).max(initial=0))
        return 0.0 if largest <= _ZERO * inside else largest

    def has_square_integrable_gradient(self, field: PointFunction) -> bool:
        """Whether the energy of its difference quotients settles as the differences shrink."""
        lengths = np.linalg.norm(self.segments[1] - self.segments[0], axis=1)
        points = self.along_segments(128)
        values = field(points.reshape(-1, points.shape[-1])).reshape(points.shape[:2])
        if not np.isfinite(values).all():
            return False
        if np.ptp(values) <= 1e-12 * np.abs(values).max():
            return True
        energies = [
            float((np.diff(values[::stride], axis=0) ** 2 / (stride * lengths)).sum())
            for stride in (16, 4, 1)
        ]
        return not keeps_growing(*energies)


def sode_constants(equation: SODE, t_end: float) -> Constants:
    """An SODE's constants. Those of Python functions are estimated by finite differences."""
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
    """A phrase that names a state at which the function is NaN, or "" if none is found."""
    states = probes(np.zeros(len(function.symbols)))
    with np.errstate(all="ignore"):
        missing = np.isnan(function(states, Context(0.0))).reshape(-1, states.shape[1]).any(axis=0)
    if not missing.any():
        return ""
    pairs = list(zip(function.symbols, states[:, missing.argmax()], strict=True))
    where = ", ".join(f"{symbol} = {value:.4g}" for symbol, value in pairs[:4])
    return f"the {name} is undefined for {where}{', …' * (len(pairs) > 4)}"


def _differenced(function: StateTensor, time: float, states: Floats) -> Floats:
    """The Jacobians by central differences, of shape (k, entries, n), at states of shape (k, n)."""
    step = _DIFFERENCE * (1 + np.abs(states).max(axis=1))
    shifts = (np.outer(axis, step) for axis in np.eye(states.shape[1]))
    at = Context(time)
    changes = [function(states.T + by, at) - function(states.T - by, at) for by in shifts]
    return (np.reshape(changes, (states.shape[1], -1, len(states))) / (2 * step)).T


def _degree(drift: StateTensor, t_end: float) -> Bound:
    """The drift's degree of growth, from how its Jacobian grows between two distant spheres."""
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


def coefficient_findings(constants: Constants, dimension: int) -> Iterator[Finding]:
    """The findings on (A1), (A2), the limit on q in 3D, (B1), and that b and σ are defined."""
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


def spde_autonomy(equation: SPDE) -> Finding:
    """Whether an SPDE's drift and diffusion depend on u alone."""
    used = (equation.b.free_symbols | equation.sigma.free_symbols) & {*COORDINATES, t}
    return _autonomous(used, Basis.PROVED)


def sode_autonomy(equation: SODE) -> Finding:
    """Whether an SODE's drift and diffusion depend on the state alone."""
    maps = (equation.drift_map, equation.diffusion_map)
    basis = Basis.SAMPLED if any(part.expressions is None for part in maps) else Basis.PROVED
    return _autonomous({t} if any(map(_depends_on_time, maps)) else set(), basis)


def _autonomous(used: set[sympy.Symbol], basis: Basis) -> Finding:
    """The finding for coefficients that use these symbols. The theorems allow no t and no x."""
    detail = f"the coefficients depend on {', '.join(sorted(map(str, used)))}" if used else ""
    return Finding("autonomous", "b and σ depend on the state alone", not used, basis, detail)


def _depends_on_time(coefficient: StateTensor) -> bool:
    """Whether a coefficient depends on t. A Python function is tried at a few times."""
    if coefficient.expressions is not None:
        return any(entry.has(t) for entry in coefficient.expressions.flat)
    states = probes(np.ones(len(coefficient.symbols)))
    first, *later = (coefficient(states, Context(time)) for time in (0.0, 0.37, 2.9))
    return not all(np.array_equal(first, values, equal_nan=True) for values in later)


def _least_diffusivity(equation: SPDE) -> float | None:
    """The diffusivity ν, or the least eigenvalue of a matrix ν. It is None if ν varies."""
    if equation.nu.free_symbols:
        return None
    rows = equation.nu.tolist() if equation.nu.is_Matrix else [[equation.nu]]
    return float(np.linalg.eigvalsh([[constant_value(entry) for entry in row] for row in rows])[0])


def operator_finding(equation: SPDE, sample: DomainSample) -> Finding:
    """Whether the operator is the Dirichlet Laplacian.

    Any constant ν > 0 counts, since a change of coordinates removes it.
    """
    nu = _least_diffusivity(equation)
    faults = {
        "the boundary is not Dirichlet throughout": equation.boundary_kind is not Kind.DIRICHLET,
        "the boundary values are not 0": any(side.value != 0 for side in equation.conditions),
        "the diffusivity varies in space": nu is None,
        "the diffusivity is not positive": nu is not None and nu <= 0,
        "the domain is a surface or a curve": not sample.is_flat,
    }
    detail = ", ".join(fault for fault, found in faults.items() if found)
    assumption = "constant ν > 0, u = 0 on the boundary"
    return Finding("operator", assumption, not detail, Basis.PROVED, detail)


def damping(equation: SPDE, sample: DomainSample) -> float:
    """A lower bound on νμ₁, where μ₁ is the Laplacian's first Dirichlet eigenvalue.

    A domain's μ₁ is at least that of its bounding box.
    """
    if equation.boundary_kind is not Kind.DIRICHLET or not sample.is_flat:
        return 0.0
    sides = np.diff(sample.limits)
    return (_least_diffusivity(equation) or 0.0) * float(((math.pi / sides) ** 2).sum())


def initial_regularity(equation: SPDE, sample: DomainSample) -> Finding:
    """Whether u₀ is in H¹₀. A random u₀ is judged on one path."""
    finding = partial(Finding, "initial", "u₀ is in H¹₀")
    if equation.u0 is None:
        return finding(None, Basis.UNKNOWN, "u₀ is a DOLFINx Function")
    if equation.u0.expression == 0:
        return finding(True, Basis.PROVED, "u₀ = 0")
    formula = equation.u0.expression
    if sample.is_box and formula is not None and _is_in_h1_0(formula, sample.limits):
        return finding(True, Basis.PROVED, "Lipschitz, and 0 on every side")
    field = partial(equation.u0, seed=0, path=0)
    if largest := sample.largest_on_boundary(field):
        return finding(False, Basis.SAMPLED, f"|u₀| reaches {largest:.3g} on the boundary")
    if equation.u0.expression is None and equation.u0.random:
        return finding(None, Basis.UNKNOWN, "u₀ is a random Python function")
    if not sample.has_square_integrable_gradient(field):
        return finding(False, Basis.SAMPLED, "u₀ jumps, or its gradient is not square integrable")
    return finding(True, Basis.SAMPLED, "")


def field_moments(equation: SPDE) -> Finding:
    """Whether an SPDE's initial field has all moments."""
    if equation.u0 is None or not equation.u0.random:
        return _moments(())
    return _moments(None if equation.u0.expression is None else (equation.u0.expression,))


def state_moments(equation: SODE) -> Finding:
    """Whether an SODE's initial state has all moments."""
    initial = equation.x0
    return _moments(initial.expressions if isinstance(initial, ExpressionState) else None)


def _moments(expressions: tuple[sympy.Expr, ...] | None) -> Finding:
    """Whether initial data have all moments, as polynomials in random draws do.

    `expressions` is None for data that have no formulas.
    """
    finding = partial(Finding, "moments", "the initial data have all moments")
    if expressions is None or any(polynomial_degree(e, draws(e)) is None for e in expressions):
        return finding(None, Basis.UNKNOWN, "they are not polynomials in normal(k) and uniform(k)")
    random = any(map(draws, expressions))
    return finding(True, Basis.PROVED, "polynomial in the draws" if random else "not random")


def _is_in_h1_0(f: sympy.Expr, limits: Floats) -> bool:
    """Whether its form proves f to be Lipschitz and 0 on each side of a box.

    False does not prove the opposite.
    """
    sides = [{x: number(end)} for x, ends in zip(COORDINATES, limits, strict=False) for end in ends]
    return _is_lipschitz(f) and all(_vanishes(f, side) for side in sides)


def _is_lipschitz(node: sympy.Basic) -> bool:
    """Whether its form proves an expression to be Lipschitz on bounded sets."""
    if not node.has(*COORDINATES) or node.is_Symbol:
        return True
    whole_power = node.is_Pow and node.exp.is_Integer and node.exp > 0
    return (whole_power or node.func in _LIPSCHITZ) and all(map(_is_lipschitz, node.args))


def _vanishes(node: sympy.Expr, side: dict[sympy.Symbol, sympy.Expr]) -> bool:
    """Whether its form proves an expression to be 0 on a side, given as a coordinate's value."""
    if node.is_Mul:
        return any(_vanishes(factor, side) for factor in node.args)
    if (value := _restricted(node, side)) is not None:
        return bool(value.is_zero)
    if node.is_Add:
        return all(_vanishes(term, side) for term in node.args)
    if (
        node.func in (sympy.sin, sympy.cos)
        and (angle := _restricted(node.args[0], side)) is not None
    ):
        turns = angle / sympy.pi + (sympy.S.Half if node.func is sympy.cos else 0)
        return bool(turns.is_Integer)
    if node.func in _EXTREMA:
        values = [_restricted(operand, side) for operand in node.args]
        return all(value is not None and value.is_number for value in values) and bool(
            node.func(*values).is_zero
        )
    keeps_zero = node.func in _ZERO_AT_ZERO or (node.is_Pow and node.exp.is_positive)
    return bool(keeps_zero) and _vanishes(node.args[0], side)


def _restricted(node: sympy.Expr, side: dict[sympy.Symbol, sympy.Expr]) -> sympy.Expr | None:
    """A polynomial's restriction to a side, or None for any other expression.

    SymPy may take for ever to substitute in anything but a polynomial of low degree.
    """
    degree = polynomial_degree(node, node.free_symbols)
    return None if degree is None or degree > 32 else node.xreplace(side)


# These make the findings on the noise. With G(u)g = σ(u)g, (B2) follows from (B1) when Σ λ_k g_k²
# is bounded. (B3) also needs Σ λ_k ‖∇g_k‖² to be finite, and σ(u)g_k to vanish on the boundary
# when u does.
_trace = partial(Finding, "trace", "the noise is of trace class")
_lipschitz = partial(Finding, "B2", "(B2) σ(u)Q^½ is Lipschitz in L²")
_smooth = partial(Finding, "B3", "(B3) σ(u)Q^½ grows linearly in H¹₀")
_full_trace = partial(Finding, "full_trace", "the full series is of trace class")
_full_smooth = partial(Finding, "full_H1", "the full series has Σ λ_k ‖∇g_k‖² < ∞")


def require_noise_domain(equation: Equation, domain: Box | Triangulation) -> None:
    """Refuse a `SpectrumNoise` on a domain that is not a box."""
    processes = equation.processes if isinstance(equation, FieldEquation) else ()
    has_spectrum = any(isinstance(driver.covariance, SpectrumNoise) for driver in processes)
    if has_spectrum and isinstance(domain, Triangulation) and not domain.fills_bounding_box:
        raise no_box()


def truncated_noise_findings(
    equation: SPDE, lipschitz: Bound, sample: DomainSample
) -> list[Finding]:
    """The findings on trace class, (B2) and (B3), for the modes that are simulated."""
    noise = equation.noise
    if noise is None or equation.sigma == 0:
        return [
            finding(True, Basis.PROVED, "no noise") for finding in (_trace, _lipschitz, _smooth)
        ]
    if isinstance(noise, WhiteNoise):
        cause = (
            "white noise is not of trace class, and in 1D has order 1/4 in time and 1/2 in space"
        )
        return [finding(False, Basis.PROVED, cause) for finding in (_trace, _lipschitz, _smooth)]
    modes = f"{noise.modes} mode{'s' if noise.modes > 1 else ''}"
    trace = _trace(True, Basis.PROVED, f"as simulated, with {modes}")
    if lipschitz.basis is Basis.UNKNOWN or np.isinf(lipschitz.value):
        holds = None if lipschitz.basis is Basis.UNKNOWN else False
        cause = (
            "the diffusion is not globally Lipschitz"
            if holds is False
            else "L_σ could not be found"
        )
        return [
            trace,
            *(finding(holds, lipschitz.basis, cause) for finding in (_lipschitz, _smooth)),
        ]
    basis = (
        Basis.SAMPLED
        if not isinstance(noise, LaplacianNoise | KernelNoise | SpectrumNoise)
        else lipschitz.basis
    )
    smooth = _truncated_smoothness(equation, sample)
    return [
        trace,
        _lipschitz(True, basis, "from (B1), with bounded modes"),
        replace(smooth, basis=basis) if smooth.holds and smooth.basis is Basis.PROVED else smooth,
    ]


def _truncated_smoothness(equation: SPDE, sample: DomainSample) -> Finding:
    """The finding on (B3) for the simulated modes, given that σ is Lipschitz."""
    noise = equation.noise
    if isinstance(noise, LaplacianNoise | SpectrumNoise):
        return _smooth(True, Basis.PROVED, "the modes are the Laplacian's")
    assert noise is not None
    sigma = to_numpy(equation.sigma, (u, t, *COORDINATES[: len(sample.limits)]))
    amplitude = partial(_amplitude, noise)
    if sample.largest_on_boundary(
        lambda points: sigma(0, 0, *points.T) * amplitude(points),
        lambda points: (np.abs(sigma(0, 0, *points.T)) + 1e-9) * amplitude(points),
    ):
        cause = "σ(0)·dW does not vanish on the boundary, so the noise leaves H¹₀"
        return _smooth(False, Basis.SAMPLED, cause)
    if not isinstance(noise, KernelNoise):
        if sample.has_square_integrable_gradient(partial(_mixture, noise)):
            return _smooth(True, Basis.SAMPLED, "σ(0)·dW vanishes on the boundary")
        return _smooth(False, Basis.SAMPLED, "an eigenfunction of the noise is not in H¹")
    # A Matérn kernel's eigenfunctions are smooth enough even where their series is not.
    if noise.describe()["kind"] == "kernel" and not _kernel_smoothness(noise, sample).holds:
        return _smooth(None, Basis.UNKNOWN, "the modes of this rough kernel may not be in H¹")
    return _smooth(True, Basis.SAMPLED, "σ(0)·dW vanishes on the boundary")


def _amplitude(noise: Covariance, points: Floats) -> Floats:
    """The standard deviation of W(1) at points."""
    if isinstance(noise, KernelNoise):
        return np.sqrt(np.abs(noise.covariance(points, points)))
    eigenvalues, values = noise.checked_pairs(points)
    return np.sqrt(values**2 @ eigenvalues)


def _mixture(noise: Covariance, points: Floats) -> Floats:
    """One sample of W(1) at points. It is as rough as its roughest term."""
    weights = np.sqrt(noise.checked_pairs(points[:1])[0]) * np.random.default_rng(0).uniform(
        1, 2, noise.modes
    )
    blocks = np.array_split(points, 1 + len(points) * noise.modes // 10**7)
    return np.concatenate([noise.checked_pairs(block)[1] @ weights for block in blocks])


def full_series_findings(equation: SPDE, sample: DomainSample) -> list[Finding]:
    """Whether the assumptions still hold as the number of modes goes to infinity.

    A series that the user gives has no further terms, and so gets no findings.
    """
    noise = equation.noise
    if equation.sigma == 0:
        return []
    if isinstance(noise, LaplacianNoise):
        # By Weyl's law μ_k grows like k^(2/d), and ‖∇g_k‖² = μ_k.
        half = sample.dimension / 2
        return [
            _above(_full_trace, "decay", noise.decay, "d/2", half),
            _above(_full_smooth, "decay", noise.decay, "d/2 + 1", half + 1),
        ]
    if isinstance(noise, SpectrumNoise):
        axes = BoxDomain(sample.limits, equation.boundary_kind or Kind.DIRICHLET).box_axes()
        return [
            finding(True, Basis.SAMPLED, f"{name} is seen to converge")
            if converges(noise, axes, power)
            else finding(None, Basis.UNKNOWN, f"{name} is not seen to converge")
            for finding, name, power in ((_full_trace, "Σ λ", 0), (_full_smooth, "Σ λ k²", 2))
        ]
    if isinstance(noise, KernelNoise):
        basis = Basis.SAMPLED if noise.describe()["kind"] == "kernel" else Basis.PROVED
        trace = _full_trace(True, basis, "the variance is bounded")
        return [trace, _kernel_smoothness(noise, sample)]
    return []


def _above(finding: partial[Finding], name: str, value: float, bound: str, limit: float) -> Finding:
    """The finding that `value` exceeds `limit`, for which `bound` is the formula."""
    relation = ">" if value > limit else "≤"
    shown = f"{bound} = {limit:g}" if bound else f"{limit:g}"
    return finding(value > limit, Basis.PROVED, f"{name} = {value:g} {relation} {shown}")


def _kernel_smoothness(noise: KernelNoise, sample: DomainSample) -> Finding:
    """Whether Σ λ_k ‖∇g_k‖² is finite for a kernel.

    It is so when E (W(p) − W(q))² / |p − q|² stays bounded as q nears p.
    """
    identity = noise.describe()
    if identity["kind"] == "matern":
        return _above(_full_smooth, "smoothness", identity["smoothness"], "", 1)
    if identity["kind"] == "gaussian":
        return _full_smooth(True, Basis.PROVED, "the kernel is smooth")
    p, direction = sample.along_segments(1).mean(axis=0), sample.segments[1] - sample.segments[0]
    size = min(float(np.min(noise.length)), float(np.diff(sample.limits).max()))
    direction *= size / np.linalg.norm(direction, axis=1, keepdims=True)

    def quotient(distance: float) -> float:
        q = p + distance * direction
        squares = noise.covariance(p, p) + noise.covariance(q, q) - 2 * noise.covariance(p, q)
        return float(squares.mean()) / distance**2

    if keeps_growing(*map(quotient, (1e-3, 1e-4, 1e-5))):
        return _full_smooth(False, Basis.SAMPLED, "the kernel is not twice differentiable at 0")
    return _full_smooth(True, Basis.SAMPLED, "the kernel is twice differentiable at 0")
