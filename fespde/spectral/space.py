"""`Spectral`: the first eigenfunctions of the Laplacian on a box."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from fespde.discretisation.geometry import Footprint
from fespde.equations.fields import FieldEquation
from fespde.errors import InputError
from fespde.mesh.box import Box, checked_bounds
from fespde.runtime.ranks import Ranks
from fespde.runtime.validation import whole_number

if TYPE_CHECKING:
    from fespde.spectral.discretisation import Galerkin


@dataclass(frozen=True)
class Spectral:
    """Galerkin's method in sines (Dirichlet), cosines (Neumann) or Fourier modes (periodic).

    Args:
        box: Bounds like [(0, 1), (0, 2)]. Results are then given on a uniform grid with 2·modes
            cells on each axis. With an `fs.box` they are given on its nodes.
        modes: The number of functions on an axis: one number, or one per axis.

    Raises:
        InputError: For empty bounds, or `modes` that do not match them. Once it is used, for an
            equation that these functions cannot hold, such as one with mixed boundary conditions.
    """

    box: Sequence[Sequence[float]] | Box
    modes: int | Sequence[int]

    _shape: tuple[int, ...] = field(init=False, repr=False, compare=False)
    _nodes: Box = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        given = self.box if isinstance(self.box, Box) else None
        bounds = given.bounds if given else checked_bounds(self.box, "box")
        counts: Any = self.modes.tolist() if isinstance(self.modes, np.ndarray) else self.modes
        if not isinstance(counts, list | tuple):
            counts = [counts] * len(bounds)
        if len(counts) != len(bounds):
            raise InputError(
                f"modes = {self.modes!r} does not match the box, which is {len(bounds)}D. "
                f"Give one number, or one per axis like {[32] * len(bounds)}.",
                "modes",
            )
        shape = tuple(whole_number(count, "modes") for count in counts)
        nodes = given or Box(bounds, tuple(2 * count for count in shape))
        parsed = {"box": given or bounds, "modes": shape, "_shape": shape, "_nodes": nodes}
        for name, value in parsed.items():
            object.__setattr__(self, name, value)

    @property
    def domain(self) -> Box:
        """The box, with the grid that results are given on."""
        return self._nodes

    @property
    def resolution(self) -> int:
        """The modes along x."""
        return self._shape[0]

    @property
    def dolfinx_mesh(self) -> None:
        return None

    def with_resolution(self, resolution: int) -> "Spectral":
        """With so many modes along x, and the other axes in proportion."""
        scale = resolution / self.resolution
        return Spectral(self.box, [max(1, round(count * scale)) for count in self._shape])

    def team_size(self, paths: int, ranks: int) -> int:
        """A path is never split over ranks."""
        return 1

    def for_job(self, paths: int, ranks: int) -> "Spectral":
        return self

    def footprint(self, equation: FieldEquation) -> Footprint:
        from fespde.spectral.footprint import working_bytes

        working = working_bytes(equation, self._nodes, self._shape)
        values = len(equation.symbols) * self._nodes.node_count
        return Footprint(values, math.ceil(working), "modes or the noise's modes")

    def discretise(
        self, equation: FieldEquation, team: Ranks, noise_from: Any = None
    ) -> "Galerkin":
        """Rank-local."""
        from fespde.spectral.discretisation import Galerkin

        return Galerkin(equation, self._nodes, self._shape, noise_from)

    def describe(self) -> dict[str, Any]:
        return {
            "method": "spectral",
            "box": [list(pair) for pair in self._nodes.bounds],
            "modes": list(self._shape),
            "cells": list(self._nodes.cells),
        }
