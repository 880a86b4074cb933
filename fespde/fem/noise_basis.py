"""The basis of an equation's noise on a mesh."""

from fespde.errors import InputError
from fespde.fem.boundary import Constraints
from fespde.fem.operators import Operators
from fespde.model.spde import SPDE
from fespde.noise.basis import NoiseBasis
from fespde.noise.box_modes import BoxModes
from fespde.noise.laplacian import LaplacianNoise


def noise_basis(equation: SPDE, operators: Operators, constraints: Constraints) -> NoiseBasis:
    """Rank-local, and the same on every rank. The equation has noise."""
    mesh, noise, kind = operators.mesh, equation.noise, equation.boundary_kind
    if isinstance(noise, LaplacianNoise) and kind is not None and mesh.fills_bounding_box:
        return BoxModes.on(noise, mesh.bounds, kind)
    raise InputError("this noise needs a box with one kind of boundary condition.", "noise")
