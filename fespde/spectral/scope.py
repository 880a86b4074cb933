"""What the eigenfunctions of a box can solve. Everything else is for the finite elements."""

from fespde.equations.boundary import REST
from fespde.equations.coefficients import refuse_mesh_coefficients
from fespde.equations.fields import Field, FieldEquation
from fespde.equations.terms import Terms
from fespde.errors import InputError
from fespde.expressions.source import shown
from fespde.expressions.symbols import Increment, gradient_of
from fespde.mesh.box import SIDES, Kind

_INSTEAD = "or use fs.FiniteElements (method = 'fem' in a case file)."
NO_CELLS = f"Spectral has no cells to tag. Write where(x < ..., a, b), {_INSTEAD}"


def boundary_kind(equation: FieldEquation, dimension: int) -> Kind:
    """The one homogeneous condition that all fields have on all sides."""
    first, *others = (_kind(field, dimension) for field in equation.unknowns)
    if any(kind is not first for kind in others):
        raise InputError(
            "boundary differs from field to field, but Spectral has one basis for all. "
            f"Give them the same condition, {_INSTEAD}",
            "boundary",
        )
    return first


def _kind(field: Field, dimension: int) -> Kind:
    sides = [side for pair in SIDES[:dimension] for side in pair]
    parts = {condition.part for condition in field.conditions}
    given = f"boundary = {shown(field.describe_boundary())}"
    if unknown := sorted(parts - {*sides, REST}):
        message = f"{given} names {unknown[0]!r}, which is no side of this box."
        raise InputError(f"{message} Choose from: {', '.join([*sides, REST])}.", "boundary")
    if field.boundary_kind is None or not (REST in parts or parts == set(sides)):
        raise InputError(
            f"{given} is not one condition on all sides, which Spectral needs. "
            f"Give 'dirichlet', 'neumann' or 'periodic', {_INSTEAD}",
            "boundary",
        )
    if any(condition.value != 0 for condition in field.conditions):
        raise InputError(
            f"{given} is not zero, but the sines of Spectral are zero there. "
            f"Solve for u minus a function with these boundary values, {_INSTEAD}",
            "boundary",
        )
    return field.boundary_kind


def require_in_scope(equation: FieldEquation, terms: Terms, noises: int) -> None:
    """Refuse by name what has no meaning without a mesh."""
    refuse_mesh_coefficients([each.integrand for each in equation.integrals], "drift", NO_CELLS)
    slopes = [slope for number in range(noises) for slope in gradient_of(Increment(number))]
    for key, own in (("drift", terms.drift), ("diffusion", terms.noise)):
        refuse_mesh_coefficients((term.integrand for term in own), key, NO_CELLS)
        for term in own:
            faults = {
                "an integral over the facets between cells (dS)": term.is_interior,
                "a Flux, or an integral over the boundary (ds)": term.facets is not None,
                "the gradient of dW": term.integrand.has(*slopes),
            }
            for fault in filter(faults.__getitem__, faults):
                raise InputError(
                    f"{key} has {fault}, which Spectral cannot treat. Remove it, {_INSTEAD}", key
                )
    if any(field.function is not None for field in equation.unknowns):
        raise InputError(
            "initial is a DOLFINx Function, which Spectral cannot project. "
            f"Give an expression or a Python function, {_INSTEAD}",
            "initial",
        )
    if any(field.nodal for field in equation.unknowns):
        raise InputError(
            f"initial is Nodal, but Spectral has no nodes. Give the data itself, {_INSTEAD}",
            "initial",
        )
