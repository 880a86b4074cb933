"""Which level sets of a field are worth drawing."""

import numpy as np

from fespde.runtime.arrays import Floats, Ints

_UNDERSHOOT = 0.01
_ROUND_OFF = 1e-12


def changes_sign(values: Floats) -> bool:
    """By more than a discrete solution undershoots a positive one."""
    finite = values[np.isfinite(values)]
    low, high = finite.min(initial=0), finite.max(initial=0)
    return bool(min(-low, high) > _UNDERSHOOT * max(-low, high))


def isosurface_levels(values: Floats, extent: tuple[float, float]) -> tuple[float, ...]:
    """Zero for a field that changes sign, else two round values inside its range."""
    if changes_sign(values):
        return (0.0,)
    low, high = extent
    if high - low <= _ROUND_OFF * max(abs(low), abs(high)):
        return ()
    digits = 1 - int(np.floor(np.log10(high - low)))
    shares = (0.4, 0.75) if abs(high) > abs(low) else (0.6, 0.25)
    return tuple(round(low + share * (high - low), digits) for share in shares)


def snapped_to_zero(values: Floats) -> Floats:
    """Without the round-off that would fray a level set through the nodes."""
    size = np.nanmax(np.abs(values), initial=0)
    return np.where(np.abs(values) <= _ROUND_OFF * size, 0.0, values)


def cells_on_zero(values: Floats, cells: Ints, boundary_nodes: Ints) -> Ints:
    """The cells that the zero level set meets, other than by a zero boundary value alone."""
    free = values.copy()
    free[boundary_nodes[values[boundary_nodes] == 0]] = -np.inf
    return np.flatnonzero((values[cells].min(axis=1) < 0) & (free[cells].max(axis=1) >= 0))
