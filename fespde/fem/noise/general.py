"""Loads of any basis on any mesh, by evaluating it at quadrature points."""

from dataclasses import dataclass

import numpy as np

from fespde.fem.rules import Rule
from fespde.mesh.triangulation import Triangulation
from fespde.noise.basis import NoiseBasis
from fespde.runtime.arrays import Floats


@dataclass(frozen=True, eq=False)
class GeneralLoads:
    """Each use costs an evaluation of every mode at every point, so keep the matrix."""

    basis: NoiseBasis
    mesh: Triangulation
    rule: Rule

    def matrix(self) -> Floats:
        """Shape (nodes, modes)."""
        mesh, rule, modes = self.mesh, self.rule, len(self.basis.eigenvalues)
        loads = np.zeros((len(mesh.points), modes))
        for cells in rule.pieces(mesh, modes):
            rule.add_load(loads, mesh, cells, self.basis.evaluate(rule.points(mesh, cells)))
        loads *= np.sqrt(self.basis.eigenvalues)
        return loads
