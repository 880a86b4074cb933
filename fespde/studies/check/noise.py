"""The findings on the noise: as it is simulated, with finitely many modes, and as a full series.

With G(u)g = σ(u)g, (B2) follows from (B1) when Σ λ_k g_k² is bounded. (B3) needs Σ λ_k ‖∇g_k‖² to
be finite too, and σ(u)g_k to vanish on the boundary when u does.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fespde.diagnostics.bounds import Basis, Bound
from fespde.diagnostics.suprema import keeps_growing
from fespde.equations.equation import Equation
from fespde.equations.spde import SPDE
from fespde.expressions.evaluation import to_numpy
from fespde.expressions.symbols import COORDINATES, t, u
from fespde.mesh.box import Kind
from fespde.noise.covariance import Covariance
from fespde.noise.kernel import KernelNoise
from fespde.noise.laplacian import BoxDomain, LaplacianNoise, WhiteNoise
from fespde.noise.spectrum import SpectrumNoise, converges, no_box
from fespde.runtime.arrays import Floats
from fespde.studies.check.domain import Probe
from fespde.studies.check.report import Finding

_trace = partial(Finding, "trace", "the noise is of trace class")
_lipschitz = partial(Finding, "B2", "(B2) σ(u)Q^½ is Lipschitz in L²")
_smooth = partial(Finding, "B3", "(B3) σ(u)Q^½ grows linearly in H¹₀")
_full_trace = partial(Finding, "full_trace", "the full series is of trace class")
_full_smooth = partial(Finding, "full_H1", "the full series has Σ λ_k ‖∇g_k‖² < ∞")


def require_domain(equation: Equation, domain: Any) -> None:
    """Refuse a noise that cannot be had there."""
    noises = (each.covariance for each in getattr(equation, "drivers", ()))
    spectra = any(isinstance(each, SpectrumNoise) for each in noises)
    if spectra and not getattr(domain, "fills_bounding_box", True):
        raise no_box()


def truncated(equation: SPDE, lipschitz: Bound, probe: Probe) -> list[Finding]:
    """Trace class, (B2) and (B3) for the modes that are simulated."""
    noise = equation.noise
    if noise is None or equation.sigma == 0:
        return [each(True, Basis.PROVED, "no noise") for each in (_trace, _lipschitz, _smooth)]
    if isinstance(noise, WhiteNoise):
        cause = (
            "white noise is not of trace class, and in 1D has order 1/4 in time and 1/2 in space"
        )
        return [each(False, Basis.PROVED, cause) for each in (_trace, _lipschitz, _smooth)]
    modes = f"{noise.modes} mode{'s' if noise.modes > 1 else ''}"
    trace = _trace(True, Basis.PROVED, f"as simulated, with {modes}")
    if lipschitz.basis is Basis.UNKNOWN or np.isinf(lipschitz.value):
        holds = None if lipschitz.basis is Basis.UNKNOWN else False
        cause = (
            "the diffusion is not globally Lipschitz"
            if holds is False
            else "L_σ could not be found"
        )
        return [trace, *(each(holds, lipschitz.basis, cause) for each in (_lipschitz, _smooth))]
    basis = (
        Basis.SAMPLED
        if not isinstance(noise, LaplacianNoise | KernelNoise | SpectrumNoise)
        else lipschitz.basis
    )
    smooth = _truncated_smoothness(equation, probe)
    return [
        trace,
        _lipschitz(True, basis, "from (B1), with bounded modes"),
        replace(smooth, basis=basis) if smooth.holds and smooth.basis is Basis.PROVED else smooth,
    ]


def _truncated_smoothness(equation: SPDE, probe: Probe) -> Finding:
    noise = equation.noise
    if isinstance(noise, LaplacianNoise | SpectrumNoise):
        return _smooth(True, Basis.PROVED, "the modes are the Laplacian's")
    assert noise is not None
    sigma = to_numpy(equation.sigma, (u, t, *COORDINATES[: len(probe.limits)]))
    amplitude = partial(_amplitude, noise)
    if probe.largest_on_boundary(
        lambda points: sigma(0, 0, *points.T) * amplitude(points),
        lambda points: (np.abs(sigma(0, 0, *points.T)) + 1e-9) * amplitude(points),
    ):
        cause = "σ(0)·dW does not vanish on the boundary, so the noise leaves H¹₀"
        return _smooth(False, Basis.SAMPLED, cause)
    if not isinstance(noise, KernelNoise):
        if probe.has_square_integrable_gradient(partial(_mixture, noise)):
            return _smooth(True, Basis.SAMPLED, "σ(0)·dW vanishes on the boundary")
        return _smooth(False, Basis.SAMPLED, "an eigenfunction of the noise is not in H¹")
    # A Matérn kernel's eigenfunctions are smooth enough even where their series is not.
    if noise.describe()["kind"] == "kernel" and not _kernel_smoothness(noise, probe).holds:
        return _smooth(None, Basis.UNKNOWN, "the modes of this rough kernel may not be in H¹")
    return _smooth(True, Basis.SAMPLED, "σ(0)·dW vanishes on the boundary")


def _amplitude(noise: Covariance, points: Floats) -> Floats:
    """The standard deviation of W(1) at points."""
    if isinstance(noise, KernelNoise):
        return np.sqrt(np.abs(noise.covariance(points, points)))
    eigenvalues, values = noise.checked_pairs(points)
    return np.sqrt(values**2 @ eigenvalues)


def _mixture(noise: Covariance, points: Floats) -> Floats:
    """One sample of W(1), which is as rough as its roughest term."""
    weights = np.sqrt(noise.checked_pairs(points[:1])[0]) * np.random.default_rng(0).uniform(
        1, 2, noise.modes
    )
    blocks = np.array_split(points, 1 + len(points) * noise.modes // 10**7)
    return np.concatenate([noise.checked_pairs(block)[1] @ weights for block in blocks])


def full_series(equation: SPDE, probe: Probe) -> list[Finding]:
    """Whether the assumptions survive as the modes go to infinity. A user's series is whole."""
    noise = equation.noise
    if equation.sigma == 0:
        return []
    if isinstance(noise, LaplacianNoise):
        # By Weyl's law μ_k grows like k^(2/d), and ‖∇g_k‖² = μ_k.
        half = probe.dimension / 2
        return [
            _above(_full_trace, "decay", noise.decay, "d/2", half),
            _above(_full_smooth, "decay", noise.decay, "d/2 + 1", half + 1),
        ]
    if isinstance(noise, SpectrumNoise):
        axes = BoxDomain(probe.limits, equation.boundary_kind or Kind.DIRICHLET).box_axes()
        return [
            finding(True, Basis.SAMPLED, f"{name} is seen to converge")
            if converges(noise, axes, power)
            else finding(None, Basis.UNKNOWN, f"{name} is not seen to converge")
            for finding, name, power in ((_full_trace, "Σ λ", 0), (_full_smooth, "Σ λ k²", 2))
        ]
    if isinstance(noise, KernelNoise):
        basis = Basis.SAMPLED if noise.describe()["kind"] == "kernel" else Basis.PROVED
        trace = _full_trace(True, basis, "the variance is bounded")
        return [trace, _kernel_smoothness(noise, probe)]
    return []


def _above(finding: partial[Finding], name: str, value: float, bound: str, limit: float) -> Finding:
    relation = ">" if value > limit else "≤"
    shown = f"{bound} = {limit:g}" if bound else f"{limit:g}"
    return finding(value > limit, Basis.PROVED, f"{name} = {value:g} {relation} {shown}")


def _kernel_smoothness(noise: KernelNoise, probe: Probe) -> Finding:
    """The sum is finite when E (W(p) − W(q))² / |p − q|² stays bounded as q nears p."""
    identity = noise.describe()
    if identity["kind"] == "matern":
        return _above(_full_smooth, "smoothness", identity["smoothness"], "", 1)
    if identity["kind"] == "gaussian":
        return _full_smooth(True, Basis.PROVED, "the kernel is smooth")
    p, direction = probe.along_segments(1).mean(axis=0), probe.segments[1] - probe.segments[0]
    size = min(float(np.min(noise.length)), float(np.diff(probe.limits).max()))
    direction *= size / np.linalg.norm(direction, axis=1, keepdims=True)

    def quotient(distance: float) -> float:
        q = p + distance * direction
        squares = noise.covariance(p, p) + noise.covariance(q, q) - 2 * noise.covariance(p, q)
        return float(squares.mean()) / distance**2

    if keeps_growing(*map(quotient, (1e-3, 1e-4, 1e-5))):
        return _full_smooth(False, Basis.SAMPLED, "the kernel is not twice differentiable at 0")
    return _full_smooth(True, Basis.SAMPLED, "the kernel is twice differentiable at 0")
