"""The finite-element workloads. The first five are Allen–Cahn's equation

du = (Δu + 25 (u − u³)) dt + u dW,   u₀ = Π sin πx_i,   u = 0 on the boundary,

with `LaplacianNoise` of decay d/2 + 1.1, a tolerance of 1e-8, and float64.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

import numpy as np

import fespde as fs
from benchmarks.harness import peak_memory
from fespde.mesh.files import read_mesh
from fespde.mesh.refine import refine
from fespde.runtime.arrays import Floats

L_SHAPE_MESH = Path(__file__).parents[1] / "meshes" / "l_shape.msh"


@dataclass(frozen=True)
class Workload:
    name: str
    dimension: int
    cells: int | None
    """Along each axis of the box; None for the L-shape."""
    modes: int
    paths: int
    steps: int
    linear_solver: tuple[str, str]
    """The baseline's fastest: a KSP type and a PC type."""
    step_size: float = 2.0**-10
    drift: str = "25*(u - u**3)"
    diffusion: str = "u"
    length: float = 1

    @property
    def initial(self) -> str:
        return "*".join(f"sin(pi*{name})" for name in "xyz"[: self.dimension])

    def equation(self) -> fs.SPDE | fs.System:
        noise = fs.LaplacianNoise(self.modes, decay=self.dimension / 2 + 1.1)
        return fs.SPDE(self.drift, self.diffusion, self.initial, noise)

    def space(self, engine: str = "auto") -> fs.FiniteElements:
        if self.cells is None:
            return fs.FiniteElements(refine(read_mesh(L_SHAPE_MESH)), engine)
        return fs.FiniteElements(fs.box([(0, self.length)] * self.dimension, self.cells), engine)

    def solve(self, engine: str = "auto", **options: Any) -> fs.Solution:
        options = {"paths": self.paths, "seed": 1, "keep_paths": 4, "progress": False} | options
        t_end = self.steps * self.step_size
        return fs.solve(
            self.equation(), self.space(engine), t_end=t_end, steps=self.steps, **options
        )

    def cost(self, solution: fs.Solution) -> float:
        """Nanoseconds per node, path and step. Random numbers and statistics count; set-up not."""
        work = np.prod([len(solution.points), solution.paths, self.steps], dtype=float)
        return float(1e9 * solution.summary["seconds"]["sampling"] / work)

    def small(self) -> "Workload":
        """For --quick."""
        cells = self.cells and self.cells // 4
        return replace(self, cells=cells, modes=8, paths=8, steps=4)


class White(Workload):
    """Allen–Cahn's equation with additive white noise."""

    def equation(self) -> fs.SPDE:
        return fs.SPDE(self.drift, 0.1, self.initial, fs.WhiteNoise())


class Periodic(Workload):
    """Allen–Cahn's equation on a torus."""

    def equation(self) -> fs.SPDE:
        return replace(cast(fs.SPDE, super().equation()), boundary="periodic")


class Burgers(Workload):
    """du = (0.01 u_xx − u u_x) dt + 0.1 dW, from a wave that steepens into a front."""

    def equation(self) -> fs.SPDE:
        return fs.SPDE("-u*u_x", 0.1, "sin(2*pi*x)", fs.LaplacianNoise(self.modes, 1.6), 0.01)


class FitzHughNagumo(Workload):
    """An activator with noise, and an inhibitor that diffuses faster."""

    def equation(self) -> fs.System:
        return fs.System(
            {"u": "0.01*laplace(u) + 25*(u - u**3 - v)", "v": "0.1*laplace(v) + 5*(u - v/2)"},
            {"u": "cos(pi*x)*cos(2*pi*y)", "v": 0},
            diffusion={"u": 1},
            noise=fs.LaplacianNoise(self.modes, 2.1),
            boundary="neumann",
        )


class CahnHilliard(Workload):
    """PFHub's benchmark 1b with noise, through its spinodal decomposition."""

    def equation(self) -> fs.System:
        return fs.System(
            {"c": "5*laplace(mu)"},
            {"c": "0.5 + 0.02*cos(0.105*x)*cos(0.11*y) + 0.02*cos(0.26*x)*cos(0.17*y)"},
            auxiliary={"mu": "10*(c - 0.3)*(0.7 - c)*(1 - 2*c) - 2*laplace(c)"},
            diffusion={"c": 0.01},
            noise=fs.LaplacianNoise(self.modes, 0),
            boundary="neumann",
        )


@dataclass(frozen=True)
class Measurement:
    cost: float
    """Nanoseconds per node, path and step."""
    final: Floats
    """Of the first paths, shape (paths, nodes) or (paths, fields, nodes)."""
    summary: Mapping[str, Any]
    memory: float
    """The first rank's peak, in bytes."""


def measure(workload: Workload, engine: str = "auto", repeats: int = 3) -> Measurement:
    """The median of some runs."""
    run = sorted((workload.solve(engine) for _ in range(repeats)), key=workload.cost)[repeats // 2]
    return Measurement(workload.cost(run), run.values[:, -1], run.summary, peak_memory())


LINE = Workload("line", 1, 256, 64, 512, 256, ("preonly", "lu"))
SQUARE = Workload("square", 2, 64, 256, 64, 256, ("cg", "icc"))
CUBE = Workload("cube", 3, 32, 216, 32, 32, ("cg", "jacobi"))
STIFF = replace(SQUARE, name="stiff square", step_size=2.0**-6, steps=64)
L_SHAPE = replace(
    SQUARE, name="L-shape", cells=None, drift="25*(sin(u) - u**3)", diffusion="cos(u)"
)
ALLEN_CAHN = (LINE, SQUARE, CUBE, STIFF, L_SHAPE)
BURGERS = Burgers("Burgers", 1, 256, 64, 512, 256, ("preonly", "lu"))
FITZHUGH_NAGUMO = FitzHughNagumo("FitzHugh–Nagumo", 2, 64, 256, 32, 64, ("gmres", "ilu"), 2.0**-8)
CAHN_HILLIARD = CahnHilliard(
    "Cahn–Hilliard", 2, 64, 256, 16, 64, ("gmres", "ilu"), 0.25, length=100
)
WORKLOADS = (*ALLEN_CAHN, BURGERS, FITZHUGH_NAGUMO, CAHN_HILLIARD)
SQUARES = tuple(
    kind(**vars(SQUARE) | {"name": name})
    for kind, name in ((White, "white noise"), (Periodic, "periodic"))
)
