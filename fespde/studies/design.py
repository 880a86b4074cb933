"""A convergence study's design: its checked arguments, and the experiment that they describe."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

from fespde.discretisation.contract import Space
from fespde.equations.equation import Equation
from fespde.equations.fields import FieldEquation
from fespde.errors import InputError
from fespde.results.case import checked_seed, describe_case, scheme_code, with_cell_tags
from fespde.run.march import Experiment, Level
from fespde.run.observables import checked_observables, formulas
from fespde.run.probes import Probes
from fespde.runtime.ranks import Ranks
from fespde.runtime.validation import choice, listed
from fespde.stepping.increments import SeededIncrements
from fespde.stepping.schemes.catalogue import DEFAULT, checked_scheme
from fespde.stepping.schemes.scheme import Scheme
from fespde.stepping.stepping import Stepping
from fespde.studies.comparison import Comparison, ErrorRecorder, kept_steps
from fespde.studies.coupling import Coupling, Resolution
from fespde.studies.exact import Exact
from fespde.studies.plan import Plan, Refine
from fespde.studies.reference_scheme import are_eulers, default_reference
from fespde.studies.references import ExactField, ExactPath, FinerLevel, Reference


def checked_schemes(scheme: object, equation: Equation) -> tuple[Scheme, ...]:
    """One scheme or several, in the user's order."""
    checked = (checked_scheme(each, equation) for each in listed(scheme))
    if not (schemes := {each.label: each for each in checked}):
        raise InputError(f'scheme = [] has none. Give one, such as "{DEFAULT.label}".', "scheme")
    return tuple(schemes.values())


@dataclass(frozen=True)
class Design:
    """All that decides one path's errors."""

    equation: Equation
    space: Space
    plan: Plan
    stepping: Stepping
    """The reference's steps, and its scheme if time is refined."""
    schemes: tuple[Scheme, ...]
    exact: Exact | None
    observables: Mapping[str, Any]
    seed: int

    @staticmethod
    def checked(
        equation: Equation,
        space: Space,
        t_end: object,
        ladder: Mapping[str, Any],
        scheme: object,
        reference_scheme: object,
        observables: object,
        solver: object,
        seed: object,
    ) -> "Design":
        """From a public function's arguments. `ladder` has those of `_plan`."""
        plan, exact = _plan(equation, **ladder)
        stepping = Stepping.checked(equation, t_end, plan.reference.steps, DEFAULT, solver)
        schemes, sources = checked_schemes(scheme, equation), checked_observables(observables)
        design = Design(
            equation, space, plan, stepping, schemes, exact, sources, checked_seed(seed)
        )
        if reference_scheme is None:
            if not design.shares_reference:
                return design
            reference_scheme = default_reference(equation, space, schemes)
        elif not design.shares_reference:
            why = "exact is the reference" if exact else "with fixed steps each scheme is its own"
            message = f"reference_scheme has no use here, since {why}. Leave it out."
            raise InputError(message, "reference_scheme")
        try:
            chosen = checked_scheme(reference_scheme, equation)
        except InputError as error:
            raise InputError(f"reference_{error}", "reference_scheme") from None
        return replace(design, stepping=replace(stepping, scheme=chosen))

    @property
    def shares_reference(self) -> bool:
        """With the steps fixed, the error in time cancels only against the same scheme."""
        return self.exact is None and self.plan.refine in (Refine.TIME, Refine.BOTH)

    @property
    def gauged(self) -> bool:
        """Whether the reference's error is measured, on the two finest levels of its own scheme."""
        alike = self.stepping.scheme == DEFAULT and are_eulers(self.schemes)
        return self.shares_reference and not alike

    @property
    def ordinary(self) -> bool:
        return not self.equation.spatial

    @property
    def labels(self) -> list[str]:
        return [each.label for each in self.schemes]

    @property
    def finest_space(self) -> Space:
        return self.plan.reference.applied_to(self.space)

    @property
    def unit(self) -> str:
        """What the levels count."""
        if self.plan.refine in (Refine.TIME, Refine.NOISE):
            return "steps" if self.plan.refine is Refine.TIME else "noise modes"
        space = self.space.describe()
        return "modes" if "modes" in space else "cells" if "cells" in space else "subdivisions"

    @property
    def probes(self) -> Probes:
        space, schemes = self.finest_space, [*self.schemes, self.stepping.scheme]
        return Probes(self.equation, space, self.stepping, self.seed, self.observables, schemes)

    def describe(self) -> dict[str, Any]:
        """The case, but for the number of paths and p."""
        plan, equation = self.plan, self.equation
        case = describe_case(equation, self.finest_space, self.stepping, self.seed)
        del case["time"]["scheme"]
        case["study"] = {
            "refine": plan.refine,
            "levels": [plan.refine.size(level) for level in plan.levels],
            "steps": [level.steps for level in plan.levels],
            "reference": None if self.exact else plan.refine.size(plan.reference),
            "schemes": self.labels,
            **({"reference_scheme": self.stepping.scheme.label} if self.gauged else {}),
            **scheme_code(self.schemes),
            **(self.exact.describe() if self.exact else {"exact": None, "integrals": {}}),
        }
        output = {"observables": formulas(equation, self.observables)}
        return with_cell_tags(case | {"output": output}, self.space)

    def memory(self, paths: int) -> dict[str, float]:
        """One rank's bytes, by what would lower them."""
        levels, finest = self.plan.levels, self.finest_space.footprint(self.equation)
        sizes = {level.space for level in levels} - {self.plan.reference.space}
        coarser = (Resolution(1, size).applied_to(self.space) for size in sizes)
        working = sum(space.footprint(self.equation).working_bytes for space in coarser)
        working += finest.study_bytes
        columns = sum(len(kept_steps(level.steps, self.ordinary)) + 4 for level in levels)
        # The rows are held twice while they are joined, and an SPDE has two norms.
        rows = (16 if self.ordinary else 32) * paths * columns * len(self.schemes)
        return {f"the reference, or {finest.advice}": finest.working_bytes + working, "paths": rows}

    def experiment(self, team: Ranks) -> Experiment:
        """Collective on `team`. Each scheme's levels come in turn, and the references last."""
        plan, grid = self.plan, self.stepping.grid
        coupling = Coupling(self.equation, self.space, team, plan.reference)
        cases = [(scheme, level) for scheme in self.schemes for level in plan.levels]
        if self.gauged and self.stepping.scheme.label not in self.labels:
            cases += [(self.stepping.scheme, level) for level in plan.levels[-2:]]
        levels = [self._level(coupling, *case) for case in cases]
        references = self._references(coupling, levels)
        observables = dict(sorted(self.observables.items()))
        comparisons = [
            Comparison.of(
                f"{scheme.label}.{plan.refine.size(resolution)}",
                number,
                levels[number],
                references.get(scheme.label, references[self.labels[0]]),
                observables,
                grid,
            )
            for number, (scheme, resolution) in enumerate(cases)
        ]
        noise = SeededIncrements.on(grid, self.seed, max(e.discretisation.modes for e in levels))
        return Experiment(levels, grid, noise, self.seed, ErrorRecorder(comparisons, grid, noise))

    def _references(self, coupling: Coupling, levels: list[Level]) -> dict[str, Reference]:
        """Each scheme's reference. Those that are levels are added to `levels`."""
        finest = coupling.discretisation(self.plan.reference)

        def finer(scheme: Scheme) -> Reference:
            levels.append(self._level(coupling, scheme, self.plan.reference))
            return FinerLevel(len(levels) - 1, finest)

        if self.exact is not None and self.ordinary:
            return dict.fromkeys(self.labels, ExactPath(self.exact, finest))
        if self.exact is not None:
            return dict.fromkeys(
                self.labels, ExactField(self.exact, finest, cast(FieldEquation, self.equation))
            )
        if self.shares_reference:
            return dict.fromkeys(self.labels, finer(self.stepping.scheme))
        return {scheme.label: finer(scheme) for scheme in self.schemes}

    def _level(self, coupling: Coupling, scheme: Scheme, resolution: Resolution) -> Level:
        name = f"the level with {self.plan.refine.size(resolution)} {self.unit}"
        name += f" of {scheme.label}" * (self.gauged or len(self.schemes) > 1)
        level = coupling.level(resolution, replace(self.stepping, scheme=scheme))
        return replace(level, name=name)


def _plan(
    equation: Equation,
    refine: Any,
    levels: Any,
    reference: Any,
    steps: Any,
    exact: Any,
    integrals: Any,
) -> tuple[Plan, Exact | None]:
    kind = choice(refine, "refine", Refine)
    modes = equation.modes_of_a_noise or 0
    if equation.modes_of_a_noise is None and kind is Refine.NOISE:
        message = f"refine = {refine!r} needs a series, and WhiteNoise() follows the space."
        raise InputError(f'{message} Give WhiteNoise(modes=...), or refine="space".', "refine")
    if not equation.spatial and kind is not Refine.TIME:
        message = f'refine = {refine!r} is for SPDEs. Give refine="time" for an SODE.'
        raise InputError(message, "refine")
    if exact is None:
        if integrals:
            message = "integrals are for use in an exact solution. Give exact too, or drop them."
            raise InputError(message, "integrals")
        return Plan.checked(kind, levels, reference, steps, modes), None
    solution = Exact.checked(exact, integrals, equation)
    between = bool(solution.integrals) or not equation.spatial
    return Plan.checked_for_exact(kind, levels, reference, steps, modes, between), solution
