"""The combinations that the manual excludes, and those that fespde is known to get wrong."""

import itertools

import sympy
from generated.problem import AXES, diffusive_flux, gradient, integral, names_in, parsed, symbol


def excluded_by(problem):
    """For each of the manual's exclusions that applies, the word that a refusal must have."""
    return {rule.__name__: word for rule, word in REFUSALS.items() if rule(problem)}


def known_fault(problem):
    return any(fault(problem) for fault in KNOWN_FAULTS)


def _noise_terms(problem):
    return [term for field in problem.fields for term in field.noise]


def _fields_in(text, problem):
    """The fields that a formula has, by their values or their derivatives."""
    return {name.split("_")[0] for name in names_in(text)} & set(problem.names)


def _noisy_fields(problem):
    return {field.name for field in problem.fields if field.noise}


def _conditions(problem):
    return [each for field in problem.fields for each in field.boundary]


def _white_noise_acts_on_itself(problem):
    driven = {(term.process, field.name) for field in problem.fields for term in field.noise}
    return any(
        problem.processes[term.process].covariance.kind == "white"
        and any((term.process, name) in driven for name in _fields_in(term.sigma, problem))
        for term in _noise_terms(problem)
    )


def _noise_has_auxiliary_field(problem):
    auxiliary = {field.name for field in problem.fields if field.auxiliary}
    return any(_fields_in(term.sigma, problem) & auxiliary for term in _noise_terms(problem))


def stratonovich_with_multiplicative_white_noise(problem):
    return problem.calculus == "stratonovich" and _white_noise_acts_on_itself(problem)


def stratonovich_with_auxiliary_field_in_noise(problem):
    return problem.calculus == "stratonovich" and _noise_has_auxiliary_field(problem)


def _correction_has_gradient_of_material(problem):
    """½ G′G differentiates a σ that multiplies a gradient, and a σ under div that acts on a σ."""
    acting = set().union(*(_fields_in(term.sigma, problem) for term in _noise_terms(problem)))
    return any(
        "material" in names_in(term.sigma)
        and ("_" in term.sigma or (term.axis is not None and field.name in acting))
        for field in problem.fields
        for term in field.noise
    )


def stratonovich_with_gradient_of_material(problem):
    return problem.calculus == "stratonovich" and _correction_has_gradient_of_material(problem)


def milstein_with_multiplicative_white_noise(problem):
    return problem.scheme == "milstein" and _white_noise_acts_on_itself(problem)


def milstein_with_auxiliary_field_in_noise(problem):
    return problem.scheme == "milstein" and _noise_has_auxiliary_field(problem)


def milstein_with_derivative_in_noise(problem):
    """Some σ depends on a noisy field, and one of the two noise terms has a derivative."""
    conserved = {e.name for e in problem.fields if any(t.axis is not None for t in e.noise)}
    return problem.scheme == "milstein" and any(
        (fields := _fields_in(term.sigma, problem) & _noisy_fields(problem))
        and (term.axis is not None or "_" in term.sigma or fields & conserved)
        for term in _noise_terms(problem)
    )


def milstein_with_noise_that_does_not_commute(problem):
    if problem.scheme != "milstein":
        return False
    state = sympy.Matrix([symbol(name) for name in problem.names])
    columns = [sympy.zeros(len(state), 1) for _ in problem.processes]
    for row, field in enumerate(problem.fields):
        for term in field.noise:
            columns[term.process][row] = parsed(term.sigma)
    for first, second in itertools.combinations(columns, 2):
        bracket = first.jacobian(state) * second - second.jacobian(state) * first
        names = sorted(bracket.free_symbols, key=str)
        if bracket.subs({name: 0.37 + 0.11 * i for i, name in enumerate(names)}).norm() > 1e-12:
            return True
    return False


def exponential_with_auxiliary_field(problem):
    return problem.scheme == "exponential" and any(field.auxiliary for field in problem.fields)


def exponential_with_flux_that_is_no_fixed_diffusion(problem):
    if problem.scheme != "exponential":
        return False
    varying = {symbol(name) for name in (*problem.names, "t")}
    for field in problem.fields:
        fluxes = diffusive_flux(field, problem.dimension)
        fluxes = [parsed(f"({field.factor})*({each})") for each in fluxes]
        fluxes += [parsed(each.value) for each in field.boundary if each.kind == "flux"]
        unknowns = [*map(symbol, problem.names), *gradient(field.name, problem.dimension)]
        if field.fluxes or any(flux.has(integral) for flux in fluxes):
            return True
        if any(flux.diff(each).free_symbols & varying for flux in fluxes for each in unknowns):
            return True
    return False


def spectral_with_boundary_data_or_mixed_kinds(problem):
    conditions = {(each.kind, each.value) for each in _conditions(problem)}
    plain = len(conditions) == 1 and all(value == "0" for _, value in conditions)
    return problem.engine == "spectral" and not plain


def spectral_with_nodal_data(problem):
    return problem.engine == "spectral" and any(field.nodal for field in problem.fields)


def spectral_with_materials(problem):
    return problem.engine == "spectral" and "material" in repr(problem.fields)


def lumped_mass_with_noise_at_quadrature_points(problem):
    return problem.mass == "lumped" and problem.noise_at == "quadrature"


REFUSALS = {
    # equations.md has σ at the nodes under a lumped mass, and numerics.md has it between them.
    lumped_mass_with_noise_at_quadrature_points: "lumped",
    # numerics.md, "The Stratonovich correction", and meshes.md, "Materials"
    stratonovich_with_multiplicative_white_noise: "white",
    stratonovich_with_auxiliary_field_in_noise: "auxiliary",
    stratonovich_with_gradient_of_material: "material",
    # numerics.md, "The schemes"
    milstein_with_multiplicative_white_noise: "white",
    milstein_with_auxiliary_field_in_noise: "auxiliary",
    milstein_with_derivative_in_noise: "milstein",
    milstein_with_noise_that_does_not_commute: "commute",
    exponential_with_auxiliary_field: "auxiliary",
    exponential_with_flux_that_is_no_fixed_diffusion: "exponential",
    # spectral.md, "What it accepts", and meshes.md, "Materials"
    spectral_with_boundary_data_or_mixed_kinds: "boundary",
    spectral_with_nodal_data: "nodal",
    spectral_with_materials: "material",
}


def stratonovich_transport_through_free_boundary(problem):
    """The correction drops a boundary term, so another equation is solved."""
    return problem.calculus == "stratonovich" and any(
        each.kind in ("neumann", "flux") and f"_{AXES[each.side // 2]}" in term.sigma
        for field in problem.fields
        for term in field.noise
        for each in field.boundary
    )


def factor_that_jumps_at_periodic_seam(problem):
    """The jump of a factor outside a div is left out, so another equation is solved."""
    return any(
        each.kind == "periodic" and AXES[each.side // 2] in names_in(field.factor)
        for field in problem.fields
        for each in field.boundary
    )


KNOWN_FAULTS = (
    stratonovich_transport_through_free_boundary,
    factor_that_jumps_at_periodic_seam,
)
"""These are never drawn. Delete an entry when its fault is mended.

With either of these, terms.py must gain the missing boundary term as well.
"""
