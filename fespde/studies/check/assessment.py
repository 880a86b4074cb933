"""`check`: from the findings to the guarantee."""

from collections.abc import Sequence
from typing import Any

from fespde.diagnostics.assumptions import Constants
from fespde.diagnostics.bounds import Basis
from fespde.discretisation.contract import Space
from fespde.equations.corrections import Calculus
from fespde.equations.equation import Equation
from fespde.equations.sode import SODE
from fespde.equations.spde import SPDE
from fespde.results.case import checked_space
from fespde.stepping.schemes.catalogue import DEFAULT
from fespde.stepping.schemes.scheme import Scheme
from fespde.stepping.stepping import Stepping
from fespde.studies.check import coefficients, data, noise
from fespde.studies.check.domain import Probe
from fespde.studies.check.report import Assessment, Finding


def check(
    equation: Equation,
    space: Space | None = None,
    *,
    t_end: float,
    steps: int | None = None,
    step_size: float | None = None,
    scheme: str | Scheme = DEFAULT.label,
) -> Assessment:
    """Which assumptions of the convergence theorems hold for backward Euler with these steps.

    Rank-local, and quick at any resolution, since nothing is discretised.

    Args:
        equation, space, t_end, steps, step_size: As in `solve`.
        scheme: One other than backward Euler gets no guarantee, but what is known of it.

    Returns:
        An `Assessment`. Each of its findings is proved, estimated by sampling or unknown. The
        orders are guaranteed if all are proved, and otherwise likely.

    Raises:
        InputError: For a bad argument. An assumption that fails is a finding, and no error.
    """
    given: Any = checked_space(equation, space)
    equation = equation.current()
    stepping = Stepping.checked(equation, t_end, steps, scheme, None, step_size)
    found, chosen = _of_equation(equation, given, stepping), stepping.scheme
    if chosen.has_theorems:
        return found
    reason = f"the theorems are for backward Euler, and say nothing of {chosen.label}"
    reason += f". For that scheme, {chosen.known}" * bool(chosen.known)
    return Assessment(found.findings, None, None, None, reason)


def _of_equation(equation: Equation, given: Any, stepping: Stepping) -> Assessment:
    if sode := equation.ordinary:
        return _of_random(sode) if sode.is_random else _of_sode(sode, stepping)
    noise.require_domain(equation, given.domain)
    probe = Probe.of(given.domain)
    equation.require_dimension(len(probe.limits))
    if equation.is_random:
        return _of_random(equation)
    detail = (
        "the theorems are for one field, with no derivative or integral in b or σ, no u or t in ν "
        "and no Flux or material"
    )
    if spde := equation.semilinear:
        if not spde.corrected:
            return _of_spde(spde, probe, stepping)
        detail = "the theorems are for Itô equations, and Stratonovich noise adds to the drift"
    assumption = "given as du = (div(ν∇u) + b(u)) dt + σ(u) dW"
    form = Finding("form", assumption, False, Basis.PROVED, detail)
    if not isinstance(equation, SPDE):  # it may well have that form, in other words
        detail = (
            f"a {type(equation).__name__} is not examined; to have one field of this form "
            "checked, write it as an fs.SPDE"
        )
        form = Finding("form", assumption, None, Basis.UNKNOWN, detail)
    return _concluded([form], [], [], None, 4)


def _of_random(equation: Equation) -> Assessment:
    names = ", ".join(equation.parsed_parameters.random)
    detail = f"the theorems are for fixed parameters, and each path draws its own {names}"
    form = Finding("form", "no parameter is random", False, Basis.PROVED, detail)
    return _concluded([form], [], [], None, 4)


def _of_sode(equation: SODE, stepping: Stepping) -> Assessment:
    constants = coefficients.of_sode(equation, stepping.t_end)
    detail = "b stands for the drift plus ½ σ′σ"
    ito = Finding("calculus", "the equation is in Itô's form", True, Basis.PROVED, detail)
    required = [
        *[ito] * (equation.convention is Calculus.STRATONOVICH),
        *coefficients.findings(constants, 0),
        data.autonomous_sode(equation),
        *coefficients.step_findings(constants.one_sided, stepping, 0),
    ]
    return _concluded(
        required, [data.moments(getattr(equation.x0, "expressions", None))], [], None, 4
    )


def _of_spde(equation: SPDE, probe: Probe, stepping: Stepping) -> Assessment:
    constants = Constants.of_spde(equation, probe.limits, stepping.t_end)
    required = [
        *coefficients.findings(constants, probe.dimension),
        data.autonomous_spde(equation),
        data.operator(equation, probe),
        *coefficients.step_findings(constants.one_sided, stepping, data.damping(equation, probe)),
        *noise.truncated(equation, constants.lipschitz, probe),
    ]
    initial = [data.regularity(equation, probe), data.field_moments(equation)]
    series = noise.full_series(equation, probe)
    return _concluded(required, initial, series, 1.0, max(4, constants.degree.value + 1))


def _concluded(
    required: Sequence[Finding],
    initial: Sequence[Finding],
    series: Sequence[Finding],
    space_order: float | None,
    lowest_p: float,
) -> Assessment:
    """The guarantee is for the equation as it is solved, with its noise truncated.

    What is unknown about the initial data is assumed, since the user can tell at a glance.
    """
    findings = (*required, *series, *initial)
    failed = [each for each in (*required, *initial) if each.holds is False]
    open_ = [each for each in required if each.holds is None]
    if failed or open_:
        causes = "; ".join(dict.fromkeys(each.detail for each in failed or open_))
        return Assessment(findings, None, None, None, causes)
    notes = [f"it is assumed that {each.assumption}" for each in initial if each.holds is None]
    if unmet := [each for each in series if not each.holds]:
        notes.append(
            f"this is for the truncated noise only, not for the full series ({unmet[0].detail}), "
            "so the constant may grow with the modes and coarse levels may show a lower order"
        )
    unproved = [each.name for each in (*required, *initial) if each.basis is not Basis.PROVED]
    return Assessment(findings, 0.5, space_order, float(lowest_p), "; ".join(notes), (*unproved,))
