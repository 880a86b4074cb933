"""Random initial data that is no function of position, which a projection averages away."""

import numpy as np

from fespde.equations.initial import InitialField
from fespde.runtime.arrays import Floats
from fespde.runtime.messages import warn


def draws_at_each_point(data: InitialField, point: Floats) -> bool:
    """Whether it gives several values for one point."""
    if not data.random or data.expression is not None:
        return False
    return bool(
        np.ptp(data(np.tile(point, (64, 1)), 0, 0)) > 1e-9 * abs(data(point[None], 0, 0)[0])
    )


def warn_of_draws_at_each_point(data: InitialField, point: Floats) -> bool:
    """Returns whether it has."""
    if found := draws_at_each_point(data, point):
        warn(
            f"{data.key} draws a new number at every quadrature point, so its projection is much "
            "smaller than the draws, and depends on the mesh. For one draw at each node of "
            "fs.FiniteElements, write fs.Nodal(function)."
        )
    return found
