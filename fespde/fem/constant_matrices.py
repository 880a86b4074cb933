"""The part of a step's equation that is linear with constant coefficients, block by block."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from fespde.equations.forms import FormTerm, jacobian_of
from fespde.fem.forms import BoundForms
from fespde.fem.problem import Problem
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.foreign import UflForm

type Block = tuple[int, int]
"""The fields of the test and the trial function."""


@dataclass(frozen=True, eq=False)
class Entries:
    """One block, on the mass matrix's pattern, with its rows' sums as they are without rounding.

    Row i times w is then Σ data_ij (w_j − w_i) + sums_i w_i. In this form a stiff flux leaves a
    constant exactly alone, and its rounding cannot drown the mass matrix beside it.
    """

    data: Floats
    sums: Floats


def constant_forms(
    forms: BoundForms, linear: Sequence[FormTerm]
) -> dict[tuple[int, int, bool], UflForm]:
    """The linear terms' Jacobian, by block and by whether the trial function is differentiated."""
    return forms.bilinear_forms(jacobian_of(linear), lambda e: (*e.block, e.axis is not None))


def row_numbers(matrix: csr_array) -> Ints:
    """The row of each stored entry of a matrix."""
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))


class ConstantMatrices:
    """The mass matrix, and the Jacobian of a drift's linear terms."""

    def __init__(
        self,
        problem: Problem,
        mass: csr_array,
        forms: dict[tuple[int, int, bool], UflForm],
        assemble: Callable[[UflForm], csr_array],
    ) -> None:
        self.pattern, self.node_masses = mass, mass.sum(axis=1)
        self.diagonal = np.flatnonzero(row_numbers(mass) == mass.indices)
        self._forms, self._assemble = forms, assemble
        self._mass = Entries(mass.data, self.node_masses)
        if problem.lumped:
            self._mass = Entries(np.zeros_like(mass.data), self.node_masses)
            self._mass.data[self.diagonal] = self.node_masses
        diagonal_blocks = ((k, k) for k in range(len(problem.fields)))
        self.blocks = sorted({*diagonal_blocks, *((row, column) for row, column, _ in forms)})

    def combined(self, masses: Floats, weights: Floats) -> dict[Block, Entries]:
        """The blocks of m M − weight · A, where A is the Jacobian of the linear terms.

        Each field has its m in `masses`, and its weight in `weights`.
        """
        result = {}
        for block in self.blocks:
            factor = masses[block[0]] * (block[0] == block[1])
            parts = [(-weights[block[0]], each) for place, each in self._drift if place == block]
            result[block] = total = self._mass
            if parts or factor != 1:
                result[block] = total = Entries(factor * total.data, factor * total.sums)
            for weight, each in parts:
                total.data[:] += weight * each.data
                total.sums[:] += weight * each.sums
        return result

    def release(self) -> None:
        """Give back the memory of the drift's matrices, until `combined` needs them again."""
        vars(self).pop("_drift", None)

    @cached_property
    def _drift(self) -> list[tuple[Block, Entries]]:
        """The blocks of A. Where the trial function is differentiated, the rows sum to 0."""
        found = []
        for (row, column, differentiated), form in self._forms.items():
            matrix = self._assemble(form)
            sums = np.zeros(matrix.shape[0]) if differentiated else matrix.sum(axis=1)
            found.append(((row, column), Entries(matrix.data, sums)))
        return found

    def condition(self, combined: dict[Block, Entries]) -> Floats:
        """At each node, about the largest factor by which the matrix exceeds the mass matrix."""
        diagonals = [abs(each.data[self.diagonal]) for (i, j), each in combined.items() if i == j]
        return 2 * np.max(diagonals, axis=0) / self.node_masses

    def mixed_condition(self, combined: dict[Block, Entries], masses: Floats) -> float:
        """The largest `condition` once the auxiliary fields, with no `masses`, are eliminated."""
        sizes = np.zeros((len(masses), len(masses)))
        for block, each in combined.items():
            sizes[block] = (2 * abs(each.data[self.diagonal]) / self.node_masses).max()
        return float(abs(np.linalg.eigvals(sizes)).max() ** (1 + np.count_nonzero(masses == 0)))
