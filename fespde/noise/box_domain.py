"""A box, as a noise sees it."""

from dataclasses import dataclass

from fespde.mesh.sides import Kind
from fespde.noise.box_modes import Axis, BoxModes
from fespde.noise.laplacian import LaplacianNoise
from fespde.noise.sample import Sample
from fespde.runtime.arrays import Floats


@dataclass(frozen=True, eq=False)
class BoxDomain:
    """With one kind of condition on all sides. It gives every mesh and method the same basis."""

    bounds: Floats
    kind: Kind

    def sample(self, count: int) -> Sample:
        return Sample.of_box(self.bounds, count)

    def box_axes(self) -> tuple[Axis, ...]:
        return tuple(Axis(low, high - low, self.kind) for low, high in self.bounds)

    def laplacian_modes(self, noise: LaplacianNoise) -> BoxModes:
        return BoxModes(noise, self.box_axes())
