"""Reading an SPDE's diffusivity, and refusing one that makes it ill-posed."""

from collections.abc import Sequence

import numpy as np
import sympy

from fespde.equations.coefficients import MeshValues, on_the_mesh, with_material
from fespde.equations.fields import variables_of
from fespde.errors import InputError
from fespde.expressions.algebra import constant_value
from fespde.expressions.coefficient import Values
from fespde.expressions.evaluation import to_numpy
from fespde.expressions.functions import ParameterValues
from fespde.expressions.source import Source, shown, to_expression
from fespde.expressions.symbols import COORDINATES, OPERATORS, u
from fespde.runtime.arrays import PathNumbers
from fespde.runtime.foreign import SympyExpression

_MOST_VALUES = 2**18

type Diffusivity = sympy.Expr | sympy.ImmutableMatrix


def parsed_diffusivity(
    source: Source | Sequence[Sequence[Source]] | SympyExpression, parameters: ParameterValues
) -> Diffusivity:
    """An expression, or a symmetric matrix of them."""
    key = "diffusivity"

    def parse(entry: Source) -> sympy.Expr:
        variables = with_material(variables_of([u]), entry, parameters)
        return to_expression(entry, key=key, variables=variables, parameters=parameters)

    def refuse(reason: str) -> InputError:
        return InputError(f"{key} = {shown(source)} {reason}", key)

    if isinstance(source, np.ndarray | sympy.MatrixBase):
        source = source.tolist()
    if not isinstance(source, list | tuple):
        nu = parse(source)
        if nu.is_number and constant_value(nu) < 0:
            raise refuse("is negative, which makes the equation ill-posed. Give 0 or more.")
        return nu
    size = len(source)
    square = all(isinstance(row, list | tuple | np.ndarray) and len(row) == size for row in source)
    if not square or not 1 <= size <= 3:
        raise refuse("is not a square matrix of 1 to 3 rows. Give one like [[1, 0], [0, 0.1]].")
    rows = [[parse(entry) for entry in row] for row in source]
    for i, j in zip(*np.triu_indices(size, 1), strict=True):
        upper, lower = rows[i][j], rows[j][i]
        # A matrix computed as R D R^T is symmetric only to rounding.
        entries = [entry for entry in (upper, lower, rows[i][i], rows[j][j]) if entry.is_number]
        allowed = 1e-14 * max((abs(constant_value(entry)) for entry in entries), default=0)
        gap = upper - lower
        if not gap.is_number or abs(constant_value(gap)) > allowed:
            raise refuse(f"is not symmetric. Write the entries [{i}][{j}] and [{j}][{i}] alike.")
        rows[j][i] = upper
    if all(entry.is_number for row in rows for entry in row):
        eigenvalues = np.linalg.eigvalsh([[constant_value(entry) for entry in row] for row in rows])
        if eigenvalues[0] < -1e-14 * abs(eigenvalues[-1]):
            raise refuse(
                f"has the eigenvalue {eigenvalues[0]:.6g}, which makes the equation ill-posed. "
                "Give a positive semidefinite matrix."
            )
    return sympy.ImmutableMatrix(rows)


def require_elliptic(nu: Diffusivity, mesh: MeshValues, values: Values, paths: PathNumbers) -> None:
    """Rank-local. Refuse one that is negative or undefined in the middle of some cell.

    `values` are the random parameters on `paths`. One that depends on anything else passes.
    """
    cells, middle = (
        mesh.mesh.unfolded,
        np.full((1, mesh.mesh.dimension + 1), 1 / (mesh.mesh.dimension + 1)),
    )
    place = (*on_the_mesh(nu), *COORDINATES[: cells.ambient_dimension])
    used, symbols = nu.free_symbols, (*values, *place)
    if not used or not used <= {*symbols} or nu.has(*OPERATORS):
        return
    rows = nu.tolist() if nu.is_Matrix else [[nu]]
    size = max(1, _MOST_VALUES // len(paths))
    for first in range(0, len(cells.cells), size) if nu.has(*place) else [0]:
        own = slice(first, first + (size if nu.has(*place) else 1))
        centres = cells.points[cells.cells[own]].mean(axis=1)
        here = (mesh.at(each, own, middle).T for each in place)
        arguments = (*(each[:, None] for each in values.values()), *here)
        found = np.array([[to_numpy(each, symbols)(*arguments) for each in row] for row in rows])
        found = found.transpose(2, 3, 0, 1)
        finite = np.isfinite(found).all(axis=(2, 3), keepdims=True)
        spectra = np.linalg.eigvalsh(np.where(finite, found, -1))
        for path, cell in np.argwhere(spectra[..., 0] < -1e-12 * abs(spectra[..., -1]))[:1]:
            fault = f"{found[path, cell].squeeze().tolist()} at the point {centres[cell].tolist()}"
            if drawn := ", ".join(f"{s} = {e[path]:.6g}" for s, e in values.items() if s in used):
                fault += f" on path {paths[path]}, where {drawn}"
            message = f"diffusivity is {fault}. Give one that is finite and nowhere negative"
            raise InputError(message + ", as exp(normal(0)) is" * bool(drawn) + ".", "diffusivity")
