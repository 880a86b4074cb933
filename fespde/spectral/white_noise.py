"""White noise in a span: one Brownian motion for each of its eigenfunctions."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from fespde.mesh.box import Kind
from fespde.noise.laplacian import BoxModes, LaplacianNoise
from fespde.runtime.arrays import Ints
from fespde.spectral.grid import Span

_OF_SLOPES = {Kind.DIRICHLET: Kind.NEUMANN, Kind.NEUMANN: Kind.DIRICHLET}


@dataclass(frozen=True, eq=False)
class SpanModes(BoxModes):
    """All products of the first `shape[i]` eigenfunctions of each axis."""

    shape: tuple[int, ...] = ()

    @staticmethod
    def of(span: Span, along: int | None) -> "SpanModes":
        """For a flux `along` an axis, the modes must hold the span's derivatives along it."""
        axes, shape = list(span.axes), list(span.shape)
        if along is not None:
            axes[along] = replace(axes[along], kind=_OF_SLOPES.get(axes[along].kind, Kind.PERIODIC))
            shape[along] += 1
        return SpanModes(LaplacianNoise(int(np.prod(shape)), 0), tuple(axes), tuple(shape))

    @cached_property
    def numbers(self) -> Ints:
        return np.indices(self.shape).reshape(len(self.shape), -1).T

    def taken_from(self, finer: "SpanModes") -> csr_array:
        """The matrix that picks these modes from more."""
        count, places = len(self.numbers), np.ravel_multi_index(tuple(self.numbers.T), finer.shape)
        return csr_array((np.ones(count), (np.arange(count), places)), (count, len(finer.numbers)))
