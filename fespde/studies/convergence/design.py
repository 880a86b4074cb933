"""A convergence study's design: its levels, its reference, and the experiment that runs them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from itertools import pairwise

from fespde.discretisation.contract import Space
from fespde.equations.corrections import milstein_terms
from fespde.equations.equation import Equation
from fespde.equations.fields import FieldEquation
from fespde.equations.sode import SODE
from fespde.errors import InputError
from fespde.results.case import checked_seed, describe_case, scheme_code, with_cell_tags
from fespde.run.observables import ObservableSource, checked_observables, formulas, uses_cell_tags
from fespde.run.probes import Probes
from fespde.run.time_loop import Experiment, Level
from fespde.runtime.foreign import JsonObject
from fespde.runtime.ranks import Ranks
from fespde.runtime.validation import choice, listed, whole_number
from fespde.stepping.schemes.catalogue import (
    DEFAULT,
    EULERS,
    OF_SECOND_ORDER,
    REFERENCE_WITH_NOISE,
    REFERENCE_WITHOUT_NOISE,
    checked_scheme,
)
from fespde.stepping.schemes.scheme import Scheme
from fespde.stepping.stepping import Stepping
from fespde.studies.convergence.recorder import Comparison, ErrorRecorder, kept_steps
from fespde.studies.convergence.references import (
    ExactField,
    ExactPath,
    ExactSolution,
    ExactSource,
    FinerLevel,
    Reference,
)
from fespde.studies.coupling import Coupling, Resolution, coupled

# How much finer than the finest level a reference is by default, in time and in space.
_FINER_IN_TIME, _FINER_IN_SPACE = 16, 4


class Refine(StrEnum):
    """What differs between the levels."""

    TIME = "time"
    SPACE = "space"
    NOISE = "noise"
    BOTH = "both"

    def size(self, resolution: Resolution) -> int:
        """The number that the order is measured against: error ∝ size^(−order)."""
        sizes = {Refine.TIME: resolution.steps, Refine.NOISE: resolution.modes}
        return sizes.get(self, resolution.space) or 0


@dataclass(frozen=True)
class Plan:
    """The levels from coarse to fine, and what they are compared with."""

    refine: Refine
    levels: tuple[Resolution, ...]
    reference: Resolution
    """The finest resolution of all. An exact solution is evaluated on the grid of its steps."""
    exact: ExactSolution | None

    @staticmethod
    def checked(
        equation: Equation,
        refine: object,
        levels: object,
        reference: object,
        steps: object,
        exact: ExactSource | None,
        integrals: object,
    ) -> "Plan":
        """The plan that these arguments of `convergence` ask for."""
        kind, modes = _checked_refine(refine, equation), equation.modes_of_a_noise or 0
        if exact is None and integrals:
            message = "integrals are for use in an exact solution. Give exact too, or drop them."
            raise InputError(message, "integrals")
        solution = None if exact is None else ExactSolution.checked(exact, integrals, equation)
        ladder = _levels(kind, levels, steps, modes)
        if solution is None:
            finest = _finer_level(kind, ladder, reference, steps, modes)
        else:
            between = bool(solution.integrals) or not equation.spatial
            finest = _exact_grid(kind, ladder, reference, between)
        _require_nested(ladder, finest)
        return Plan(kind, ladder, finest, solution)


def _checked_refine(refine: object, equation: Equation) -> Refine:
    """What is to be refined, if this equation has it to refine."""
    kind = choice(refine, "refine", Refine)
    if equation.modes_of_a_noise is None and kind is Refine.NOISE:
        message = f"refine = {refine!r} needs a series, and WhiteNoise() follows the space."
        raise InputError(f'{message} Give WhiteNoise(modes=...), or refine="space".', "refine")
    if not equation.spatial and kind is not Refine.TIME:
        message = f'refine = {refine!r} is for SPDEs. Give refine="time" for an SODE.'
        raise InputError(message, "refine")
    return kind


def _finer_level(
    kind: Refine, levels: tuple[Resolution, ...], reference: object, steps: object, modes: int
) -> Resolution:
    """The reference level that the user has asked for, or else the default one."""
    if reference is None:
        reference = _default_reference(kind, levels, modes)
    finest, last = _resolution(kind, reference, "reference", steps, levels[0], modes), levels[-1]
    if kind.size(finest) <= kind.size(last):
        fix = "Give the noise more modes" if kind is Refine.NOISE else "Give a finer one"
        raise InputError(
            f"reference = {reference!r} is not finer than the level {kind.size(last)}. "
            f"{fix}, such as {_FINER_IN_TIME // 2 * kind.size(last)}, or drop that level.",
            "reference",
        )
    return finest


def _exact_grid(
    kind: Refine, levels: tuple[Resolution, ...], steps: object, between: bool
) -> Resolution:
    """The resolution at which an exact solution is evaluated, with `steps` if those are given.

    `between` says that the solution is needed between the levels' times too.
    """
    if steps is None:
        steps = _common_multiple(levels, _FINER_IN_TIME * levels[-1].steps if between else 1)
    elif kind is not Refine.TIME:
        message = f"reference = {steps!r} and exact are two references. Drop one of them."
        raise InputError(message, "reference")
    return replace(levels[-1], steps=whole_number(steps, "reference"), modes=None)


def _levels(kind: Refine, levels: object, steps: object, modes: int) -> tuple[Resolution, ...]:
    """The levels that the user has asked for, from coarse to fine."""
    entries = listed(levels)
    if len(entries) < 2:
        message = f"levels = {levels!r} gives no order. Give two or more, such as [8, 16, 32, 64]."
        raise InputError(message, "levels")
    entries.sort(key=lambda entry: whole_number((listed(entry) or [entry])[0], "levels"))
    coarsest = _resolution(kind, entries[0], "levels", steps, None, modes)
    ladder = tuple(_resolution(kind, entry, "levels", steps, coarsest, modes) for entry in entries)
    for coarse, fine in pairwise(ladder):
        if kind.size(coarse) == kind.size(fine):
            message = f"levels = {levels!r} has {kind.size(fine)} twice. Give each level once."
            raise InputError(message, "levels")
    return ladder


def _resolution(
    kind: Refine, entry: object, key: str, steps: object, coarsest: Resolution | None, modes: int
) -> Resolution:
    """The resolution that one entry of `levels`, or `reference`, stands for.

    When both are refined, an entry that gives no steps has steps ∝ size², counted from `coarsest`.
    """
    if kind is Refine.BOTH and len(pair := listed(entry)) == 2:
        return Resolution(whole_number(pair[1], key), whole_number(pair[0], key))
    size = whole_number(entry, key)
    if kind is Refine.TIME:
        return Resolution(size)
    if kind is Refine.BOTH and coarsest is not None:
        return Resolution(math.ceil(coarsest.steps * size**2 / kind.size(coarsest) ** 2), size)
    if steps is None:
        whose = "the coarsest level" if kind is Refine.BOTH else "every level"
        message = f"refine = {kind.value!r} needs the steps of {whose}. Give steps=256, say."
        raise InputError(message, "steps")
    if kind is not Refine.NOISE:
        return Resolution(whole_number(steps, "steps"), size)
    if size > modes:
        fix = "Give the noise more." if modes else "Give the equation a noise."
        message = f"{key} asks for {size} modes, and the noise has {modes}. {fix}"
        raise InputError(message, key)
    return Resolution(whole_number(steps, "steps"), modes=size)


def _default_reference(kind: Refine, levels: tuple[Resolution, ...], modes: int) -> object:
    """The value of `reference` when the user gives none."""
    finest = levels[-1]
    if kind is Refine.NOISE:
        return modes
    if kind is Refine.TIME:
        return _common_multiple(levels, _FINER_IN_TIME * finest.steps)
    size = _FINER_IN_SPACE * kind.size(finest)
    if kind is Refine.SPACE:
        return size
    return [size, _common_multiple(levels, _FINER_IN_TIME * finest.steps)]


def _common_multiple(levels: tuple[Resolution, ...], at_least: int) -> int:
    """The fewest steps, of `at_least` or more, that every level's steps divide."""
    steps = [level.steps for level in levels]
    multiple = math.lcm(*steps)
    if multiple > 1024 * max(at_least, *steps):
        raise InputError(
            f"the levels have {steps} steps, and the coarsest grid that holds them all has "
            f"{multiple}. Choose levels with more factors in common, such as [12, 18, 24, 36].",
            "levels",
        )
    return multiple * -(-at_least // multiple)


def _require_nested(levels: tuple[Resolution, ...], reference: Resolution) -> None:
    """Refuse a reference whose times do not include every level's."""
    for level in levels:
        if reference.steps % level.steps:
            enough = _common_multiple(levels, reference.steps)
            better = enough if reference.space is None else [reference.space, enough]
            raise InputError(
                f"the reference's {reference.steps} steps are not a multiple of a level's "
                f"{level.steps}, so the two cannot be compared at its times. "
                f"Give reference = {better}.",
                "reference",
            )


def _are_eulers(schemes: Sequence[Scheme]) -> bool:
    """Whether all are variants of Euler's scheme, whose errors are like backward Euler's."""
    return all(scheme.label in EULERS for scheme in schemes)


def _default_reference_scheme(
    equation: Equation, space: Space, schemes: Sequence[Scheme]
) -> Scheme:
    """A built-in scheme whose order on this equation is no lower than any of `schemes` can be.

    It is never a scheme that the user wrote, which may tend to the wrong limit.
    """
    # Under white noise, the solution is too rough for a higher order.
    if _are_eulers(schemes) or equation.modes_of_a_noise is None:
        return DEFAULT
    if isinstance(equation, SODE):
        noise = equation.terms().noise
    else:
        assert isinstance(equation, FieldEquation)
        assert space.domain is not None
        noise = equation.terms(len(space.domain.bounds)).noise
    try:
        if milstein_terms(noise, equation.symbols, equation.auxiliary_symbols):
            return REFERENCE_WITH_NOISE
    except InputError:
        return DEFAULT
    # With additive noise backward Euler has order 1 too, and is the safer from large data.
    smooth = not noise or any(scheme.label in OF_SECOND_ORDER for scheme in schemes)
    return REFERENCE_WITHOUT_NOISE if smooth else DEFAULT


def _checked_schemes(scheme: object, equation: Equation) -> tuple[Scheme, ...]:
    """The schemes that `scheme` names, which may be one or several, in the user's order."""
    checked = (checked_scheme(given, equation) for given in listed(scheme))
    if not (schemes := {found.label: found for found in checked}):
        raise InputError(f'scheme = [] has none. Give one, such as "{DEFAULT.label}".', "scheme")
    return tuple(schemes.values())


@dataclass(frozen=True)
class Design:
    """Everything that decides one path's errors."""

    equation: Equation
    space: Space
    plan: Plan
    stepping: Stepping
    """The reference's time grid, and also its scheme if time is refined."""
    schemes: tuple[Scheme, ...]
    observables: Mapping[str, ObservableSource]
    seed: int

    @staticmethod
    def checked(
        equation: Equation,
        space: Space,
        t_end: object,
        plan: Plan,
        scheme: object,
        reference_scheme: object,
        observables: object,
        solver: object,
        seed: object,
    ) -> "Design":
        """The design that a plan and the other arguments of `convergence` ask for."""
        stepping = Stepping.checked(equation, t_end, plan.reference.steps, DEFAULT, solver)
        schemes, sources = _checked_schemes(scheme, equation), checked_observables(observables)
        design = Design(equation, space, plan, stepping, schemes, sources, checked_seed(seed))
        if reference_scheme is None:
            if not design.shares_reference:
                return design
            reference_scheme = _default_reference_scheme(equation, space, schemes)
        elif not design.shares_reference:
            why = (
                "exact is the reference"
                if plan.exact
                else "with fixed steps each scheme is its own"
            )
            message = f"reference_scheme has no use here, since {why}. Leave it out."
            raise InputError(message, "reference_scheme")
        try:
            chosen = checked_scheme(reference_scheme, equation)
        except InputError as error:
            raise InputError(f"reference_{error}", "reference_scheme") from None
        return replace(design, stepping=replace(stepping, scheme=chosen))

    @property
    def shares_reference(self) -> bool:
        """Whether all schemes are compared with one finer level.

        They are not if the steps are fixed, since the error in time then cancels only against a
        reference by the same scheme.
        """
        return self.plan.exact is None and self.plan.refine in (Refine.TIME, Refine.BOTH)

    @property
    def measures_reference_error(self) -> bool:
        """Whether the reference's scheme also runs on the two finest levels, to bound its error."""
        alike = self.stepping.scheme == DEFAULT and _are_eulers(self.schemes)
        return self.shares_reference and not alike

    @property
    def ordinary(self) -> bool:
        """Whether the equation is an SODE."""
        return not self.equation.spatial

    @property
    def labels(self) -> list[str]:
        return [scheme.label for scheme in self.schemes]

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

    def probes(self) -> dict[str, str]:
        """The behaviour of each Python function in the case."""
        space, schemes = self.finest_space, [*self.schemes, self.stepping.scheme]
        return Probes(self.equation, space, self.stepping, self.seed, self.observables, schemes)()

    def describe(self) -> JsonObject:
        """The case as plain data, without the number of paths and the exponents p."""
        plan, equation = self.plan, self.equation
        case = describe_case(equation, self.finest_space, self.stepping, self.seed)
        del case["time"]["scheme"]
        case["study"] = {
            "refine": plan.refine,
            "levels": [plan.refine.size(level) for level in plan.levels],
            "steps": [level.steps for level in plan.levels],
            "reference": None if self.plan.exact else plan.refine.size(plan.reference),
            "schemes": self.labels,
            **(
                {"reference_scheme": self.stepping.scheme.label}
                if self.measures_reference_error
                else {}
            ),
            **scheme_code(self.schemes),
            **(self.plan.exact.describe() if self.plan.exact else {"exact": None, "integrals": {}}),
        }
        output = {"observables": formulas(equation, self.observables)}
        return with_cell_tags(
            case | {"output": output}, self.space, uses_cell_tags(equation, self.observables)
        )

    def memory(self, paths: int) -> dict[str, float]:
        """The bytes that one rank needs, keyed by the arguments that would lower them."""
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
        """Build all levels, each scheme's in turn and the references last.

        The call is collective on `team`.
        """
        plan, grid = self.plan, self.stepping.grid
        coupling = Coupling(self.equation, self.space, team, plan.reference)
        cases = [(scheme, level) for scheme in self.schemes for level in plan.levels]
        if self.measures_reference_error and self.stepping.scheme.label not in self.labels:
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
        return coupled(levels, grid, self.seed, ErrorRecorder(comparisons))

    def _references(self, coupling: Coupling, levels: list[Level]) -> dict[str, Reference]:
        """Each scheme's reference. Those that are levels are added to `levels`."""
        finest = coupling.discretisation(self.plan.reference)

        def finer(scheme: Scheme) -> Reference:
            levels.append(self._level(coupling, scheme, self.plan.reference))
            return FinerLevel(len(levels) - 1, finest)

        if (exact := self.plan.exact) is not None:
            if isinstance(self.equation, FieldEquation):
                return dict.fromkeys(self.labels, ExactField(exact, finest, self.equation))
            return dict.fromkeys(self.labels, ExactPath(exact, finest))
        if self.shares_reference:
            return dict.fromkeys(self.labels, finer(self.stepping.scheme))
        return {scheme.label: finer(scheme) for scheme in self.schemes}

    def _level(self, coupling: Coupling, scheme: Scheme, resolution: Resolution) -> Level:
        """One scheme at one resolution, under the name that an error message gives it."""
        name = f"the level with {self.plan.refine.size(resolution)} {self.unit}"
        name += f" of {scheme.label}" * (self.measures_reference_error or len(self.schemes) > 1)
        level = coupling.level(resolution, replace(self.stepping, scheme=scheme))
        return replace(level, name=name)
