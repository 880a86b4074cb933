"""What the eigenfunctions of a box can solve. Everything else is for the finite elements."""

import sympy

from fespde.equations.boundary import REST, Kind
from fespde.equations.initial import InitialField
from fespde.equations.spde import SPDE
from fespde.errors import InputError
from fespde.expressions.algebra import constant_value
from fespde.expressions.source import shown
from fespde.mesh.box import SIDES

_INSTEAD = "or use fs.FiniteElements (method = 'fem' in a case file)."


def boundary_kind(equation: SPDE, dimension: int) -> Kind:
    """The one homogeneous condition on all sides."""
    sides = [side for pair in SIDES[:dimension] for side in pair]
    parts = {condition.part for condition in equation.conditions}
    given = f"boundary = {shown(equation.boundary)}"
    if unknown := sorted(parts - {*sides, REST}):
        message = f"{given} names {unknown[0]!r}, which is no side of this box."
        raise InputError(f"{message} Choose from: {', '.join([*sides, REST])}.", "boundary")
    if equation.boundary_kind is None or not (REST in parts or parts == set(sides)):
        raise InputError(
            f"{given} is not one condition on all sides, which Spectral needs. "
            f"Give 'dirichlet', 'neumann' or 'periodic', {_INSTEAD}",
            "boundary",
        )
    if any(condition.value != 0 for condition in equation.conditions):
        raise InputError(
            f"{given} is not zero, but the sines of Spectral are zero there. "
            f"Solve for u minus a function with these boundary values, {_INSTEAD}",
            "boundary",
        )
    return equation.boundary_kind


def diffusivities(equation: SPDE, dimension: int) -> list[float]:
    """The constant diffusivity along each axis."""
    matrix = equation.nu if equation.nu.is_Matrix else equation.nu * sympy.eye(dimension)
    if matrix.free_symbols or not matrix.is_diagonal():
        fault = "varies in space" if matrix.free_symbols else "is not diagonal"
        raise InputError(
            f"diffusivity = {shown(equation.diffusivity)} {fault}, which Spectral cannot treat. "
            f"Give a number or a diagonal matrix of numbers, {_INSTEAD}",
            "diffusivity",
        )
    return [constant_value(entry) for entry in matrix.diagonal()]


def initial_field(equation: SPDE) -> InitialField:
    if equation.u0 is None:
        raise InputError(
            "initial is a DOLFINx Function, which Spectral cannot project. "
            f"Give an expression or a Python function, {_INSTEAD}",
            "initial",
        )
    return equation.u0
