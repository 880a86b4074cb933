"""`check`, which tells the orders of convergence that the theorems guarantee for an equation.

The findings on the single assumptions come from `diagnostics/findings.py`.
"""

import math
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass

from fespde.diagnostics import findings
from fespde.diagnostics.assumptions import Constants
from fespde.diagnostics.bounds import Basis, Bound
from fespde.diagnostics.findings import DomainSample, Finding
from fespde.discretisation.contract import Space
from fespde.equations.corrections import Calculus
from fespde.equations.equation import Equation
from fespde.equations.sode import SODE
from fespde.equations.spde import SPDE
from fespde.results.case import checked_space
from fespde.results.report import Table, as_html, as_text
from fespde.runtime.foreign import JsonObject
from fespde.stepping.schemes.catalogue import DEFAULT
from fespde.stepping.schemes.scheme import Scheme
from fespde.stepping.stepping import Stepping

_GROUNDS = {
    Basis.PROVED: "proved",
    Basis.SAMPLED: "estimated by sampling",
    Basis.UNKNOWN: "unknown",
}
_ANSWERS = {True: "yes", False: "NO", None: "?"}


@dataclass(frozen=True)
class Assessment:
    """The findings, and the orders of backward Euler that follow. Its `str` is the table."""

    findings: tuple[Finding, ...]
    """There is one finding for each assumption."""
    time_order: float | None
    """The order in τ. It is None if no order can be given, and `reason` then says why."""
    space_order: float | None
    """The order in h, or in 1/N with N modes per axis."""
    lowest_p: float | None
    """The orders hold from this p on, and for p = 2 with the maximum outside the expectation."""
    reason: str
    """Why no order is guaranteed, or with what reservation. Otherwise it is empty."""
    unproved: tuple[str, ...] = ()
    """The findings that the orders rest on, but that were only sampled or assumed."""

    @property
    def proved(self) -> bool:
        """Whether the orders are guaranteed. If they are given but not proved, they are likely."""
        return self.time_order is not None and not self.unproved

    def __getitem__(self, name: str) -> Finding:
        """One of the findings.

        Args:
            name: Such as "L_b". Iterating over the assessment gives all the names.

        Returns:
            A `Finding`.

        Raises:
            KeyError: For a name that it does not have.
        """
        return {finding.name: finding for finding in self.findings}[name]

    def __iter__(self) -> Iterator[str]:
        return (finding.name for finding in self.findings)

    def describe(self) -> JsonObject:
        """The findings and the orders as plain data.

        Returns:
            A dictionary that is ready for JSON.
        """
        return asdict(self) | {"proved": self.proved}

    def _table(self) -> Table:
        """The findings as a table, with a row for each."""
        rows = [
            (finding.assumption, _answer(finding), _GROUNDS[finding.basis], finding.detail)
            for finding in self.findings
        ]
        return Table([("assumption", "holds", "grounds", ""), *rows], left=True)

    def _repr_html_(self) -> str:
        return as_html([self._table(), *self._verdict()])

    def __str__(self) -> str:
        return as_text([self._table(), "", *(textwrap.fill(line, 100) for line in self._verdict())])

    def __repr__(self) -> str:
        return str(self)

    def _verdict(self) -> Iterable[str]:
        """The sentences under the table, which say what is guaranteed."""
        if self.time_order is None:
            yield f"Guaranteed: no order, because {self.reason}."
            return
        verdict = "Guaranteed" if self.proved else "Likely"
        if self.space_order:
            yield f"{verdict}: order 1/2 in time and order 1 in space."
            yield f"The error is max_k (E‖e_k‖^p)^(1/p) in L², for p = 2 and p ≥ {self.lowest_p:g}."
        else:
            yield f"{verdict}: order 1/2 in time."
            yield "The error is (E max_k |e_k|^p)^(1/p) for p ≥ 4, and max_k (E |e_k|²)^(1/2)."
        if self.unproved:
            yield f"Not proved: {'; '.join(self[name].assumption for name in self.unproved)}."
        if self.reason:
            yield f"Note: {self.reason}."


def _answer(finding: Finding) -> str:
    return "likely" if finding.holds and finding.basis is Basis.SAMPLED else _ANSWERS[finding.holds]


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

    The call is rank-local, and quick at any resolution, since nothing is discretised.

    Args:
        equation, space, t_end, steps, step_size: As in `solve`.
        scheme: One other than backward Euler gets no guarantee, but what is known of it.

    Returns:
        An `Assessment`. Each of its findings is proved, estimated by sampling or unknown. The
        orders are guaranteed if all are proved, and otherwise likely.

    Raises:
        InputError: For a bad argument. An assumption that fails is a finding, and no error.
    """
    space = checked_space(equation, space)
    equation = equation.current(space.dolfinx_domain)
    stepping = Stepping.checked(equation, t_end, steps, scheme, None, step_size)
    found, chosen = _of_equation(equation, space, stepping), stepping.scheme
    if chosen.has_theorems:
        return found
    reason = f"the theorems are for backward Euler, and say nothing of {chosen.label}"
    reason += f". For that scheme, {chosen.known}" * bool(chosen.known)
    return Assessment(found.findings, None, None, None, reason)


def _of_equation(equation: Equation, space: Space, stepping: Stepping) -> Assessment:
    """The assessment of backward Euler on any kind of equation."""
    if isinstance(equation, SODE):
        return _of_random(equation) if equation.is_random else _of_sode(equation, stepping)
    assert space.domain is not None, "Only an SODE has no domain."
    findings.require_noise_domain(equation, space.domain)
    sample = DomainSample.of(space.domain)
    equation.require_dimension(len(sample.limits))
    if equation.is_random:
        return _of_random(equation)
    detail = (
        "the theorems are for one field, with no derivative or integral in b or σ, no u or t in ν "
        "and no Flux or material"
    )
    if isinstance(equation, SPDE) and equation.is_semilinear:
        if not equation.corrected:
            return _of_spde(equation, sample, stepping)
        detail = "the theorems are for Itô equations, and Stratonovich noise adds to the drift"
    assumption = "given as du = (div(ν∇u) + b(u)) dt + σ(u) dW"
    form = Finding("form", assumption, False, Basis.PROVED, detail)
    if not isinstance(equation, SPDE):  # It may have that form, though it is written otherwise.
        detail = (
            f"a {type(equation).__name__} is not examined; to have one field of this form "
            "checked, write it as an fs.SPDE"
        )
        form = Finding("form", assumption, None, Basis.UNKNOWN, detail)
    return _concluded([form], [], [], None, 4)


def _of_random(equation: Equation) -> Assessment:
    """The assessment of an equation with random parameters, which the theorems do not cover."""
    names = ", ".join(equation.parsed_parameters.random)
    detail = f"the theorems are for fixed parameters, and each path draws its own {names}"
    form = Finding("form", "no parameter is random", False, Basis.PROVED, detail)
    return _concluded([form], [], [], None, 4)


def _of_sode(equation: SODE, stepping: Stepping) -> Assessment:
    """The assessment of an SODE with fixed parameters."""
    constants = findings.sode_constants(equation, stepping.grid.end)
    detail = "b stands for the drift plus ½ σ′σ"
    ito = Finding("calculus", "the equation is in Itô's form", True, Basis.PROVED, detail)
    required = [
        *[ito] * (equation.convention is Calculus.STRATONOVICH),
        *findings.coefficient_findings(constants, 0),
        findings.sode_autonomy(equation),
        *_step_findings(constants.one_sided, stepping, 0),
    ]
    return _concluded(required, [findings.state_moments(equation)], [], None, 4)


def _of_spde(equation: SPDE, sample: DomainSample, stepping: Stepping) -> Assessment:
    """The assessment of a semilinear Itô SPDE with fixed parameters."""
    constants = Constants.of_spde(equation, sample.limits, stepping.grid.end)
    required = [
        *findings.coefficient_findings(constants, sample.dimension),
        findings.spde_autonomy(equation),
        findings.operator_finding(equation, sample),
        *_step_findings(constants.one_sided, stepping, findings.damping(equation, sample)),
        *findings.truncated_noise_findings(equation, constants.lipschitz, sample),
    ]
    initial = [findings.initial_regularity(equation, sample), findings.field_moments(equation)]
    series = findings.full_series_findings(equation, sample)
    return _concluded(required, initial, series, 1.0, max(4, constants.degree.value + 1))


def _step_findings(one_sided: Bound, stepping: Stepping, damping: float) -> Iterator[Finding]:
    """The findings on τL_b < 1 and 2τL_b < 1.

    `damping` is a lower bound on νμ₁, which helps with the first of them.
    """
    tau, basis = stepping.grid.longest_step, one_sided.basis
    rows = (
        ("solvable", "", 1, "a step has one solution"),
        ("stable", "2", 2, "the theorems apply"),
    )
    for name, prefix, factor, meaning in rows:
        assumption, value = f"{prefix}τL_b < 1: {meaning}", factor * tau * one_sided.value
        if basis is Basis.UNKNOWN:
            yield Finding(name, assumption, None, basis, "L_b could not be found")
            continue
        detail, holds = f"{prefix}τL_b = {value:.4g}", value < 1 - 1e-12
        if math.isinf(value):
            detail = "the drift's slope has no upper bound L_b"
        elif not holds and factor == 1 and value - tau * damping < 1 - 1e-12:
            detail += f", but τ(L_b − νμ₁) ≤ {value - tau * damping:.4g} is enough"
            holds = True
        elif not holds:
            rate = factor * one_sided.value - (damping if factor == 1 else 0)
            detail += f" (use at least {stepping.grid.steps_for(rate)} steps)"
        yield Finding(name, assumption, holds, basis, detail, value)


def _concluded(
    required: Sequence[Finding],
    initial: Sequence[Finding],
    series: Sequence[Finding],
    space_order: float | None,
    lowest_p: float,
) -> Assessment:
    """The orders that follow from the findings.

    They are for the equation as it is solved, so a failure in `series`, the findings on the
    untruncated noise, only adds a note. What is unknown about the initial data is assumed, since
    the user can tell it at a glance.
    """
    found = (*required, *series, *initial)
    failed = [finding for finding in (*required, *initial) if finding.holds is False]
    unknown = [finding for finding in required if finding.holds is None]
    if failed or unknown:
        causes = "; ".join(dict.fromkeys(finding.detail for finding in failed or unknown))
        return Assessment(found, None, None, None, causes)
    notes = [
        f"it is assumed that {finding.assumption}" for finding in initial if finding.holds is None
    ]
    if unmet := [finding for finding in series if not finding.holds]:
        notes.append(
            f"this is for the truncated noise only, not for the full series ({unmet[0].detail}), "
            "so the constant may grow with the modes and coarse levels may show a lower order"
        )
    unproved = [
        finding.name for finding in (*required, *initial) if finding.basis is not Basis.PROVED
    ]
    return Assessment(found, 0.5, space_order, float(lowest_p), "; ".join(notes), (*unproved,))
