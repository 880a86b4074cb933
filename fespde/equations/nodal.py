"""Initial values that are given at the nodes."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from fespde.errors import InputError
from fespde.expressions.source import shown
from fespde.runtime.arrays import Floats


@dataclass(frozen=True, eq=False)
class Nodal:
    """Initial values at the nodes of `FiniteElements`, which are not projected.

    Args:
        values: An expression, a function as for `initial`, or an array in the order of a
            solution's `points`. A node with a Dirichlet condition takes that value.

    Raises:
        InputError: Once it is used, with `Spectral` or for an array that does not fit the mesh.
    """

    values: Any


@dataclass(frozen=True, eq=False)
class ArrayField:
    """The initial field of one mesh."""

    values: Floats
    key: str
    random: bool = False
    expression: None = None

    @staticmethod
    def of(given: Any, key: str) -> "ArrayField":
        try:
            values = np.array(given)
        except ValueError:
            values = np.array(None)
        if values.ndim != 1 or values.dtype.kind not in "biuf" or not np.isfinite(values).all():
            message = f"{key} = Nodal({shown(given)}) is not a row of finite numbers."
            raise InputError(f"{message} Give one for each node.", key)
        return ArrayField(values.astype(float), key)

    def __call__(self, points: Floats, seed: int, path: int) -> Floats:
        if len(points) != len(self.values):
            raise InputError(
                f"{self.key} has {len(self.values)} nodal values, but the mesh has {len(points)} "
                "nodes. Give one for each of a solution's points, or an expression for any mesh.",
                self.key,
            )
        return self.values.copy()

    def require_dimension(self, dimension: int) -> None:
        """It fits any."""

    def describe(self) -> str:
        return f"array {hashlib.sha256(self.values.astype('<f8').tobytes()).hexdigest()[:32]}"
