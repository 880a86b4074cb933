"""The convergence studies: an equation, a space and a ladder of levels for each result."""

from dataclasses import dataclass
from typing import Any

import fespde as fs


@dataclass(frozen=True)
class Study:
    name: str
    figure: str
    title: str
    expected: float
    """The order that theory or experience suggests. The guarantee may be lower."""
    equation: fs.SODE | fs.SPDE
    space: Any
    arguments: dict[str, Any]
    small: dict[str, Any]
    """What `--small` changes."""


def allen_cahn(diffusion: str, modes: int, decay: float, dimension: int = 1) -> fs.SPDE:
    """du = (νΔu + u − u³) dt + σ(u) dW on the unit box, from the first eigenfunction."""
    return fs.SPDE(
        drift="u - u**3",
        diffusion=diffusion,
        initial="*".join(f"sin(pi*{axis})" for axis in "xyz"[:dimension]),
        noise=fs.LaplacianNoise(modes, decay),
        diffusivity=0.01 if dimension == 1 else 0.02,
    )


def elements(cells: int, dimension: int = 1) -> fs.FiniteElements:
    return fs.FiniteElements(fs.box([(0, 1)] * dimension, cells=cells))


def sines(modes: int, dimension: int = 1) -> fs.Spectral:
    return fs.Spectral([(0, 1)] * dimension, modes=modes)


def in_time(coarsest: int, count: int, paths: int, **more: Any) -> dict[str, Any]:
    """Levels that halve the step, against 16 times the finest."""
    levels = [coarsest * 2**power for power in range(count)]
    return {"levels": levels, "reference": 16 * levels[-1], "paths": paths, **more}


def in_space(levels: list[int], reference: int, steps: int, paths: int) -> dict[str, Any]:
    ladder = {"refine": "space", "levels": levels, "reference": reference}
    return {**ladder, "steps": steps, "paths": paths}


GINZBURG_LANDAU = fs.SODE(drift="x - x**3", diffusion="x", initial=1)
CLOSED_FORM = {"exact": "exp(t/2 + W) / sqrt(1 + 2*I)", "integrals": {"I": "exp(t + 2*W)"}}
PLANAR = fs.SODE(
    drift=["-y - x*(x**2 + y**2)", "x - y*(x**2 + y**2)"],
    diffusion=[["y", "1/2"], ["0", "x"]],
    initial=[1, 0],
    variables=["x", "y"],
)
ADDITIVE = fs.SODE(drift="x - x**3", diffusion=1, initial=1)
EXPONENTIAL = fs.SODE(drift="exp(-x)", diffusion="1 + sin(x)/2", initial=0)
EXPONENTIAL_FIELD = fs.SPDE(
    "exp(-u)", "u", "-sin(pi*x)", noise=fs.LaplacianNoise(16, 2), diffusivity=0.01
)
ROUGH, SMOOTH = allen_cahn("u/2", 512, 0.55), allen_cahn("u", 512, 2)
_SHORT = {"t_end": 0.25}
_ODE, _TIME = in_time(32, 3, 512), {"levels": [8, 16, 32], "reference": 256, "paths": 128}
_SPACE = in_space([8, 16, 32], 128, 128, 16)

# fmt: off
STUDIES = (
    Study("sode", "sode", "Theorem 2.3, closed form", 0.5,
          GINZBURG_LANDAU, None, in_time(128, 4, 24576, **CLOSED_FORM), _ODE),
    Study("system", "sode", "Theorem 2.3, a system", 0.5,
          PLANAR, None, in_time(64, 4, 8192), _ODE),
    Study("sode_additive", "sode", "SODE, additive noise", 1,
          ADDITIVE, None, in_time(64, 4, 8192), _ODE),
    Study("sode_exponential", "sode", "SODE, drift exp(−x)", 0.5,
          EXPONENTIAL, None, in_time(64, 4, 16384), _ODE),

    Study("time_fem", "time", "Theorem 4.1 in time, elements", 0.5,
          allen_cahn("u", 16, 2), elements(32), in_time(16, 4, 8192, **_SHORT), _TIME),
    Study("time_spectral", "time", "Theorem 4.1 in time, spectral", 0.5,
          allen_cahn("u", 16, 2), sines(16), in_time(16, 4, 8192, **_SHORT), _TIME),
    Study("time_additive", "time", "SPDE, additive noise", 1,
          allen_cahn("1", 16, 2), elements(32), in_time(16, 4, 2048, **_SHORT), _TIME),
    Study("time_exponential", "time", "SPDE, drift exp(−u)", 0.5,
          EXPONENTIAL_FIELD, elements(16), in_time(16, 4, 4096, **_SHORT), _TIME),
    Study("time_2d", "time", "2D in time, elements", 0.5,
          allen_cahn("u", 16, 2.1, 2), elements(12, 2), in_time(16, 4, 2048, **_SHORT),
          _TIME | {"paths": 16}),
    Study("time_3d", "time", "3D in time, elements", 0.5,
          allen_cahn("u/2", 17, 2.6, 3), elements(4, 3), in_time(16, 3, 2048, **_SHORT),
          _TIME | {"paths": 16}),

    Study("rough_fem", "space", "Theorem 4.1 in h, rough noise", 1,
          ROUGH, elements(8), in_space([8, 16, 32, 64], 512, 2048, 256), _SPACE),
    Study("rough_spectral", "space", "Theorem 4.1 in 1/N, rough noise", 1,
          ROUGH, sines(8), in_space([8, 16, 32, 64], 512, 2048, 64), _SPACE),
    Study("smooth_fem", "space", "Smooth noise, elements", 2,
          SMOOTH, elements(8), in_space([8, 16, 32, 64], 512, 512, 512), _SPACE),
    Study("smooth_spectral", "space", "Smooth noise, spectral", 2.5,
          SMOOTH, sines(8), in_space([8, 16, 32, 64], 256, 1024, 256), _SPACE),
    Study("both_2d", "space", "2D, τ ∝ h², elements", 1,
          allen_cahn("u", 16, 2.1, 2), elements(4, 2),
          {"refine": "both", "levels": [[8, 4], [12, 9], [16, 16], [24, 36]],
           "reference": [96, 288], "paths": 512, **_SHORT},
          {"levels": [[4, 1], [8, 4]], "reference": [32, 32], "paths": 16}),
    Study("space_3d", "space", "3D in h, elements", 2,
          allen_cahn("u/2", 17, 2.6, 3), elements(4, 3), in_space([4, 6, 9], 36, 8, 256) | _SHORT,
          in_space([2, 4], 16, 4, 4)),
)
# fmt: on
