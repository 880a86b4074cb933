"""Which level sets of a field are worth drawing."""

import numpy as np

from fespde.arrays import Floats, Ints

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


def cells_on_zero(values: Floats, cells: Ints, boundary_nodes: Ints) -> Ints:
    """The cells that the zero level set meets, other than by a zero boundary value alone."""
    small = _ROUND_OFF * np.nanmax(np.abs(values), initial=0)
    pinned = np.zeros(len(values), dtype=bool)
    pinned[boundary_nodes] = np.abs(values[boundary_nodes]) <= small
    low, high = values[cells].min(axis=1), values[cells].max(axis=1)
    crossed = (low < -small) & (high > small)
    touched = (low < 0) & (high >= 0) & ~pinned[cells].any(axis=1)
    return np.flatnonzero(crossed | touched)
