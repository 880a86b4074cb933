"""The finite-element workloads.

du = (Δu + 25 (u − u³)) dt + u dW,   u₀ = Π sin πx_i,   u = 0 on the boundary,

with `LaplacianNoise` of decay d/2 + 1.1, a relative residual of 1e-8, and float64.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import fespde as fs
from benchmarks.harness import peak_memory
from fespde.arrays import Floats
from fespde.mesh.files import read_mesh
from fespde.mesh.refine import refine

L_SHAPE_MESH = Path(__file__).parents[1] / "meshes" / "l_shape.msh"


@dataclass(frozen=True)
class Workload:
    name: str
    dimension: int
    cells: int | None
    """Along each axis of the unit box; None for the L-shape."""
    modes: int
    paths: int
    steps: int
    linear_solver: tuple[str, str]
    """The baseline's fastest: a KSP type and a PC type."""
    step_size: float = 2.0**-10
    drift: str = "25*(u - u**3)"
    diffusion: str = "u"

    @property
    def initial(self) -> str:
        return "*".join(f"sin(pi*{name})" for name in "xyz"[: self.dimension])

    def equation(self) -> fs.SPDE:
        noise = fs.LaplacianNoise(self.modes, decay=self.dimension / 2 + 1.1)
        return fs.SPDE(self.drift, self.diffusion, self.initial, noise)

    def space(self, engine: str = "auto") -> fs.FiniteElements:
        if self.cells is None:
            return fs.FiniteElements(refine(read_mesh(L_SHAPE_MESH)), engine)
        return fs.FiniteElements(fs.box([(0, 1)] * self.dimension, self.cells), engine)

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


@dataclass(frozen=True)
class Measurement:
    cost: float
    """Nanoseconds per node, path and step."""
    final: Floats
    """Of the first paths, shape (paths, nodes)."""
    summary: Mapping[str, Any]
    memory: float
    """The first rank's peak, in bytes."""


def measure(workload: Workload, engine: str = "auto", repeats: int = 3) -> Measurement:
    """The fastest of some runs."""
    best = min((workload.solve(engine) for _ in range(repeats)), key=workload.cost)
    return Measurement(workload.cost(best), best.values[:, -1], best.summary, peak_memory())


LINE = Workload("line", 1, 256, 64, 512, 256, ("preonly", "lu"))
SQUARE = Workload("square", 2, 64, 256, 64, 256, ("cg", "icc"))
CUBE = Workload("cube", 3, 32, 216, 32, 32, ("cg", "jacobi"))
STIFF = replace(SQUARE, name="stiff square", step_size=2.0**-6, steps=64)
L_SHAPE = replace(
    SQUARE, name="L-shape", cells=None, drift="25*(sin(u) - u**3)", diffusion="cos(u)"
)
WORKLOADS = (LINE, SQUARE, CUBE, STIFF, L_SHAPE)
