"""Text that identifies a DOLFINx Function, whichever ranks hold it.

Interpolating on other ranks changes the last digits. So a hash of the values is followed by a few
random sums of them, which are compared to within round-off.
"""

import hashlib
import re
from typing import Any

import numpy as np

from fespde.mesh.numbering import corner_rows

_SUMS = 4
_ROUND_OFF = 200
"""In units of the last place, relative to the norm of the values."""
_TEXT = re.compile(r"DOLFINx Function (\w+)(?: on (\w+) with sums (.+) to within (\S+))?")


def function_digest(function: Any) -> str:
    """Collective on its mesh."""
    space = function.function_space
    mesh = space.mesh
    cells = mesh.topology.index_map(mesh.topology.dim).size_local
    own = mesh.geometry.x[mesh.geometry.dofmaps[0][:cells]]
    corners = np.concatenate(mesh.comm.allgather(own))
    own = np.sort(function.x.array[space.dofmap.list[:cells]])
    values = np.concatenate(mesh.comm.allgather(own))

    # Results in format version 1 may have this hash alone, so it never changes.
    rows = np.hstack([corners.min(axis=1), corners.max(axis=1), values])
    exact = hashlib.sha256(rows[np.lexsort(rows.T)].tobytes()).hexdigest()

    places = corner_rows(corners) + 0.0  # -0.0 is 0.0
    order = np.lexsort(places.T)
    shape = hashlib.sha256(places[order].tobytes()).hexdigest()[:32]
    ordered = values[order].real.ravel().astype(np.float64)
    bits = np.random.PCG64(0)  # whose raw stream NumPy keeps from release to release
    with np.errstate(all="ignore"):  # values that are not finite are refused later
        sums = [np.sum((bits.random_raw(len(ordered)) / 2**63 - 1) * ordered) for _ in range(_SUMS)]
        slack = _ROUND_OFF * np.finfo(values.dtype).eps * np.linalg.norm(ordered)
    listed = " ".join(repr(float(each)) for each in sums)
    return f"DOLFINx Function {exact} on {shape} with sums {listed} to within {slack:.1e}"


def are_one_function(one: object, other: object) -> bool:
    """Whether these are two digests of the same Function."""
    first, second = (isinstance(text, str) and _TEXT.fullmatch(text) for text in (one, other))
    if not (first and second):
        return False
    if first[1] == second[1]:
        return True
    if first[2] is None or first[2] != second[2]:
        return False
    gaps = np.array(first[3].split(), float) - np.array(second[3].split(), float)
    return bool(np.abs(gaps).max() <= min(float(first[4]), float(second[4])))
