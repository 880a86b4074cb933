"""A case: the equation, the space and the other Python objects that a case file describes."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import MISSING, dataclass, fields, replace
from enum import StrEnum
from functools import partial
from pathlib import Path

from fespde.cli.document import Document, names_in, read_document
from fespde.cli.schema import PARAMETERS, TABLES, argument_name
from fespde.discretisation.contract import Space
from fespde.equations.boundary import REST, Dirichlet, Flux
from fespde.equations.equation import Equation
from fespde.equations.fields import Conserved
from fespde.equations.initial import Nodal
from fespde.equations.sode import SODE
from fespde.equations.spde import SPDE
from fespde.equations.system import System
from fespde.errors import InputError, suggestion
from fespde.expressions.algebra import constant_value
from fespde.expressions.functions import CONSTANTS, ParameterValues, normal_name
from fespde.expressions.parameters import checked_parameters
from fespde.expressions.source import shown, to_expression
from fespde.fem.space import FiniteElements
from fespde.mesh.box import Kind, box
from fespde.noise.brownian import MAX_PATHS
from fespde.noise.covariance import Covariance
from fespde.noise.kernel import KernelNoise
from fespde.noise.laplacian import LaplacianNoise, WhiteNoise
from fespde.noise.series import SeriesNoise
from fespde.noise.spectrum import SpectrumNoise
from fespde.results.case import checked_paths
from fespde.run.observables import (
    BoundaryIntegral,
    HittingTime,
    Maximum,
    Minimum,
    Probe,
    TimeAverage,
    checked_observables,
    formulas,
)
from fespde.runtime.foreign import Json, KeywordArguments
from fespde.runtime.messages import warn
from fespde.runtime.ranks import Ranks
from fespde.runtime.validation import choice, whole_number
from fespde.spectral.space import Spectral
from fespde.stepping.stopping import Newton

_ADD_SPACE = "Without a [space] table the case is an SODE; add one for an SPDE."
_CALL_OR_NUMBER = re.compile(r"\b\w+\s*\(|\b\d[\w.]*")
_SOLVER_OPTION = re.compile(r"-?(snes|ksp|pc|mat|mg|sub|npc)(_[a-z0-9]+)+")
# These import Python modules, load libraries, read files or hand the matrix to other programs.
_RUNS_CODE = re.compile(r"python|matlab|dll|saws|socket|draw|file|path|dir\b|load|dump|ooc")
# The value of one of these names a viewer, which is a file to write or a connection to open.
_VIEWER = re.compile(r"view|monitor|reason|converged_rate|test_|compare|report|log\b")
_WORDS = re.compile(r"[\w.,+-]*", re.ASCII)
# A new kind of observable needs only a row here, unless it has options that are numbers.
_OBSERVABLES: dict[str, type] = {
    "probe": Probe,
    "maximum": Maximum,
    "minimum": Minimum,
    "boundary_integral": BoundaryIntegral,
    "time_average": TimeAverage,
    "hitting_time": HittingTime,
}
_NUMERIC_OPTIONS = ("at", "start", "above", "below")


@dataclass(frozen=True)
class Case:
    """What a case file describes. The functions that are given its arguments check them."""

    document: Document
    equation: Equation
    space: Space | None
    solver: Newton
    written: Document
    """The document as it was written, before its formulas were worked out to numbers."""

    def arguments(self, *tables: str) -> KeywordArguments:
        """The values in these tables, as keyword arguments."""
        return {
            argument_name(table, key): value
            for table in tables
            for key, value in self.document.tables.get(table, {}).items()
        }

    def with_parameter(self, name: str, value: float, ranks: Ranks) -> "Case":
        """The case as if its file gave this value to a parameter. The call is collective."""
        tables = self.written.tables
        if name not in (parameters := tables.get(PARAMETERS, {})):
            advice = (
                suggestion(name, parameters) if parameters else f"Add {name} = {value:g} there."
            )
            raise InputError(f"parameter = {name!r} is not in [parameters]. {advice}", "parameter")
        changed = {**tables, PARAMETERS: {**parameters, name: value}}
        return _case(replace(self.written, tables=changed), ranks)

    def sampling(self) -> KeywordArguments:
        """The table [sampling] as `solve` takes it, with a range of paths and loaded increments."""
        given = self.arguments("sampling")
        if "increments" in given:
            shape = "an array of shape (paths, steps, modes)"
            given["increments"] = self.document.array(("sampling", "increments"), shape)
        if "first_path" in given:
            self.document.require("sampling", "paths")
            with self.document.blame("sampling"):
                count = len(checked_paths(given["paths"]))
                first = whole_number(given.pop("first_path"), "first_path", 0, MAX_PATHS - count)
            given["paths"] = range(first, first + count)
        return given


def read_case(path: Path, overrides: Sequence[str], ranks: Ranks) -> Case:
    """Read a case file. The call is collective.

    The first rank reads the file, so that all ranks see the same text and the same error.
    """
    return _case(ranks.on_first(lambda: read_document(path, overrides)), ranks)


def _case(written: Document, ranks: Ranks) -> Case:
    """Make and check the objects that a document describes. The call is collective."""
    written.require("equation", "drift", "initial")
    written.require("time", "end")
    document = _with_numbers(written)
    with document.blame("solver"):
        solver = Newton(**document.tables.get("solver", {}))
    with ranks.together():
        equation, space = _equation_of(document), _space_of(document)
    with document.blame("output"):
        observables = checked_observables(document.tables.get("output", {}).get("observables"))
        formulas(equation, observables)
    return Case(document, equation, space, solver, written)


def _with_numbers(document: Document) -> Document:
    """The document with formulas, such as end = "2*pi", worked out where numbers are expected."""
    with document.blame():
        parameters = checked_parameters(document.tables.get(PARAMETERS, {}), (), random=True)
    tables = {table: dict(entries) for table, entries in document.tables.items()}
    for table, entries in tables.items():
        for key in entries:
            if table != PARAMETERS and TABLES[table][key].numeric:
                with document.blame(table):
                    entries[key] = _numbers(entries[key], argument_name(table, key), parameters)
    if isinstance(named := tables.get("output", {}).get("observables"), dict):
        with document.blame("output"):
            tables["output"]["observables"] = {
                name: _observable_of(given, f"observables.{name}", parameters)
                for name, given in named.items()
            }
    if "observable" in (estimate := tables.get("estimate", {})):
        with document.blame("estimate"):
            estimate["observable"] = _observable_of(
                estimate["observable"], "observable", parameters
            )
    return replace(document, tables=tables | {PARAMETERS: dict(parameters)})


def _numbers(value: Json, key: str, parameters: ParameterValues) -> Json:
    """A value with each formula in it worked out to a number."""
    if isinstance(value, list):
        return [_numbers(entry, key, parameters) for entry in value]
    if isinstance(value, dict):
        return {name: _numbers(entry, key, parameters) for name, entry in value.items()}
    if not isinstance(value, str):
        return value
    if value.isdecimal() and len(value) < 30:  # A seed has more digits than a float.
        return int(value)
    expression = to_expression(value, key=key, variables={}, parameters=parameters)
    for symbol in sorted(expression.free_symbols, key=str):
        message = f"{key} = {value!r} uses the random parameter {symbol}, but all paths share it."
        raise InputError(f"{message} Give a fixed value, or sweep over {symbol}.", key)
    return constant_value(expression)


class _SpaceMethod(StrEnum):
    """The values that `method` may have in [space]."""

    FEM = "fem"
    SPECTRAL = "spectral"


def _equation_of(document: Document) -> Equation:
    """An SODE if there is no [space], a System if the drift is a table, and else an SPDE."""
    given = {**document.tables["equation"], "parameters": document.tables.get(PARAMETERS, {})}
    if "space" not in document.tables:
        return _sode(document, given)
    document.refuse("equation", ["variables"], "is for SODEs. Remove it, or [space].")
    given["noise"] = _noise_of(document)
    if given["noise"] is not None:
        document.require("equation", "diffusion")
    with document.blame("equation"):
        if "boundary" in given:
            tables = (given.get(key) for key in ("drift", "auxiliary"))
            fields = [name for table in tables if isinstance(table, dict) for name in table]
            from_a_mesh = "mesh" in document.tables["space"]
            given["boundary"] = _boundary_of(given["boundary"], fields, from_a_mesh)
        return (_system if isinstance(given["drift"], dict) else _spde)(document, given)


def _spde(document: Document, given: KeywordArguments) -> SPDE:
    """The SPDE with the arguments in `given`."""
    reason = 'is for systems. Give the drift by field too, as in drift = { c = "laplace(mu)" }.'
    document.refuse("equation", ["auxiliary", "shared_noise"], reason)
    given.update(diffusion=_diffusion(given.get("diffusion", 0)), initial=_initial(document))
    return SPDE(**given)


def _system(document: Document, given: KeywordArguments) -> System:
    """The System with the arguments in `given`, most of which are tables by field."""
    reason = "is not for systems. Write it in each drift, as in 0.1*laplace(u)."
    document.refuse("equation", ["diffusivity"], reason)
    example = next(iter(given["drift"]), "u")
    for key in ("initial", "diffusion", "auxiliary"):
        if not isinstance(given.get(key, {}), dict):
            name = "mu" if key == "auxiliary" else example
            reason = f'names no field, as the drift does. Write {key} = {{ {name} = "..." }}.'
            document.refuse("equation", [key], reason)
    initial = {name: _initial(document, name) for name in given["initial"]}
    diffusion = {name: _diffusion(entry) for name, entry in given.get("diffusion", {}).items()}
    given.update(initial=initial, diffusion=diffusion)
    return System(**given)


def _diffusion(given: Json) -> Json:
    """A diffusion, which is a formula or { conserved = ... }."""
    if isinstance(given, dict) and [name.lower() for name in given] == ["conserved"]:
        return Conserved(*given.values())
    return given


def _initial(document: Document, *field: str) -> Json:
    """Initial data, which are a formula or { nodal = ... } with a formula, a list or a file."""
    address = ("equation", "initial", *field)
    given = document.value(address)
    if not isinstance(given, dict):
        return given
    if [name.lower() for name in given] != ["nodal"]:
        fix = 'Give a formula or { nodal = "..." }.'
        fix += "" if field else " For a system, give the drift by field too."
        message = f"{'.'.join(address[1:])} = {shown(given)} is not an initial value. {fix}"
        raise document.error(address, message)
    [(name, values)] = given.items()
    if isinstance(values, str) and values.strip().lower().endswith(".npy"):
        values = document.array((*address, name), "one value for each node")
    return Nodal(values)


def _sode(document: Document, given: KeywordArguments) -> SODE:
    """The SODE with the arguments in `given`."""
    tables = [key for key in ("drift", "diffusion", "initial") if isinstance(given.get(key), dict)]
    spatial = [*tables, "diffusivity", "boundary", "auxiliary", "shared_noise"]
    document.refuse("equation", spatial, f"is for SPDEs. {_ADD_SPACE}")
    if "noise" in document.tables:
        raise document.error(("noise",), f"is for SPDEs. {_ADD_SPACE}")
    document.require("equation", "diffusion")
    with document.blame("equation"):
        try:
            return SODE(**given)
        except InputError as error:
            if advice := _advice_on_variables(given, error):
                raise InputError(f"{error} {advice}", error.key) from None
            raise


def _advice_on_variables(given: KeywordArguments, error: InputError) -> str:
    """What may help if an SODE is refused whose case file does not name its variables."""
    if "variables" in given:
        return ""
    if "u" in names_in(" ".join(_texts(given["drift"]))):
        return _ADD_SPACE
    several = isinstance(given["initial"], list) and len(given["initial"]) > 1
    blamed = re.split(r"[.\[]", error.key or "")[0]
    if not several or blamed not in ("drift", "diffusion"):
        return ""
    # Unnamed variables are called x_0, x_1 and so on. The advice is for a name that means nothing.
    text = _CALL_OR_NUMBER.sub(" ", " ".join(_texts(given[blamed])))
    known = {"t", *CONSTANTS, *map(normal_name, given["parameters"])}
    if any(not re.fullmatch(r"x_\d+", name) for name in names_in(text) - known):
        return 'Or name them: variables = ["x", "y"].'
    return ""


def _space_of(document: Document) -> Space | None:
    """The space, or None for an SODE."""
    if "space" not in document.tables:
        return None
    given = dict(document.tables["space"])
    with document.blame("space"):
        method = choice(given.pop("method", _SpaceMethod.FEM), "method", _SpaceMethod)
        if method is _SpaceMethod.SPECTRAL:
            document.refuse("space", ["mesh"], 'needs method = "fem". Spectral takes a box.')
            document.require("space", "box", "modes")
            _leave_out(document, given, given.keys() - {"box", "modes"}, method)
            return Spectral(**given)
        _require_inert(given.get("petsc_options"))
        if "mesh" in given:
            document.refuse("space", ["box", "cells"], "does not go with a mesh. Keep one.")
            given["mesh"] = document.file("space", "mesh")
        else:
            document.require("space", "box", "cells")
            given["mesh"] = box(given.pop("box"), given.pop("cells"))
        _leave_out(document, given, given.keys() & {"modes"}, method)
        return FiniteElements(**given)


def _leave_out(
    document: Document, given: KeywordArguments, keys: set[str], method: _SpaceMethod
) -> None:
    """Drop the other method's keys with a warning, so that one file can serve both methods."""
    for key in sorted(keys):
        message = f'{key} = {shown(given.pop(key))} has no effect with method = "{method}".'
        warn(str(document.error(("space", key), message)))


# The conditions that are written { kind = value }. A further kind is a row here.
_CONDITIONS_WITH_A_VALUE: dict[str, Callable[[Json], Json]] = {
    Kind.DIRICHLET: Dirichlet,
    "flux": Flux,
}


def _boundary_of(given: Json, fields: Collection[str], from_a_mesh: bool) -> Json:
    """The argument `boundary`. A table that names one of a system's `fields` is by field."""
    if isinstance(given, dict) and not given.keys().isdisjoint(fields):
        return {name: _by_part(given[name], f"boundary.{name}", from_a_mesh) for name in given}
    return _by_part(given, "boundary", from_a_mesh)


def _by_part(given: Json, key: str, from_a_mesh: bool) -> Json:
    """One field's conditions: a single one, or a table by part of the boundary.

    A mesh's physical names keep their letter case, and one of them may even be "dirichlet".
    """
    if not isinstance(given, dict) or _with_a_value(given) is not None:
        return _condition(given, key)
    parts = {}
    for name, condition in given.items():
        part = name if from_a_mesh and name.lower() != REST else name.lower()
        if part in parts:
            raise InputError(f"{key} names the part {part} twice. Keep one.", key)
        parts[part] = _condition(condition, f"{key}.{name}")
    return parts


def _with_a_value(given: KeywordArguments) -> Json:
    """The condition that a table such as { dirichlet = 1 } stands for, or None if it is another."""
    if len(given) != 1:
        return None
    [(kind, value)] = given.items()
    if (
        kind.lower() not in _CONDITIONS_WITH_A_VALUE
        or isinstance(value, dict)
        or str(value).lower() in Kind
    ):
        return None
    return _CONDITIONS_WITH_A_VALUE[kind.lower()](value)


def _condition(given: Json, key: str) -> Json:
    """One boundary condition, which is a word or a table such as { dirichlet = 1 }."""
    if isinstance(given, str):
        return given
    if isinstance(given, dict) and (condition := _with_a_value(given)) is not None:
        return condition
    raise InputError(
        f'{key} = {shown(given)} is not a boundary condition. Give "dirichlet", "neumann" or a '
        'value such as { dirichlet = "1 + x*t" } or { flux = "1 - u" }.',
        key,
    )


class _NoiseKind(StrEnum):
    """The values that `kind` may have in [noise]."""

    LAPLACIAN = "laplacian"
    WHITE = "white"
    MATERN = "matern"
    GAUSSIAN = "gaussian"
    KERNEL = "kernel"
    SPECTRUM = "spectrum"
    SERIES = "series"


@dataclass(frozen=True)
class _NoiseKeys:
    """What makes one kind of covariance, and which keys of [noise] it takes."""

    make: Callable[..., Covariance]
    needed: tuple[str, ...]
    optional: tuple[str, ...] = ()
    takes_parameters: bool = True


_SCALES = ("length", "variance")
# A new kind of noise needs a row here, and its keys in schema.py.
_NOISES = {
    _NoiseKind.LAPLACIAN: _NoiseKeys(LaplacianNoise, ("modes", "decay"), takes_parameters=False),
    _NoiseKind.WHITE: _NoiseKeys(WhiteNoise, (), ("modes",), takes_parameters=False),
    _NoiseKind.MATERN: _NoiseKeys(
        partial(KernelNoise, kernel="matern"), ("modes",), (*_SCALES, "smoothness")
    ),
    _NoiseKind.GAUSSIAN: _NoiseKeys(partial(KernelNoise, kernel="gaussian"), ("modes",), _SCALES),
    _NoiseKind.KERNEL: _NoiseKeys(KernelNoise, ("kernel", "modes"), _SCALES),
    _NoiseKind.SPECTRUM: _NoiseKeys(SpectrumNoise, ("spectrum", "modes"), ("length",)),
    _NoiseKind.SERIES: _NoiseKeys(SeriesNoise, ("eigenvalues", "eigenfunctions"), ("modes",)),
}


def _noise_of(document: Document) -> Covariance | dict[str, Covariance] | None:
    """What [noise] describes, if the case has that table. In a system, a value may be by field."""
    if (table := document.tables.get("noise")) is None:
        return None
    by_field = {key: value for key, value in table.items() if isinstance(value, dict)}
    if not by_field:
        return _one_noise(document)
    equation = document.tables["equation"]
    fields = equation.get("diffusion") if isinstance(equation["drift"], dict) else None
    for key, value in by_field.items():
        if not isinstance(fields, dict) or not value.keys() <= fields.keys():
            reason = "must name only fields that have a diffusion, in a system. Or give one value."
            document.refuse("noise", [key], reason)

    def of_field(name: str) -> Covariance:
        entries = {key: value[name] for key, value in by_field.items() if name in value}
        entries |= {key: value for key, value in table.items() if key not in by_field}
        return _one_noise(replace(document, tables={**document.tables, "noise": entries}))

    return {name: of_field(name) for name in fields or ()}


def _one_noise(document: Document) -> Covariance:
    """The covariance in a table [noise] that has no values by field."""
    given = dict(document.tables["noise"])
    with document.blame("noise"):
        written = str(given.pop("kind", _NoiseKind.LAPLACIAN))
        name = choice(written.lower().replace("é", "e"), "kind", _NoiseKind)
        kind = _NOISES[name]
        keys = kind.needed + kind.optional
        reason = f'does not go with kind = "{name}", which takes {", ".join(keys)}.'
        document.refuse("noise", given.keys() - keys, reason)
        document.require("noise", *kind.needed)
        if kind.takes_parameters:
            given["parameters"] = _used_parameters(document, given)
        return kind.make(**given)


def _used_parameters(document: Document, given: KeywordArguments) -> KeywordArguments:
    """The parameters that occur in a noise's formulas.

    A noise reserves the names k and r, which the rest of the case may use as parameters.
    """
    words = names_in(" ".join(_texts([*given.values()])))
    parameters = document.tables.get(PARAMETERS, {})
    return {name: parameters[name] for name in parameters if normal_name(name) in words}


def _texts(value: Json) -> list[str]:
    """The strings in a value, which may be a list of lists."""
    if isinstance(value, list):
        return [text for entry in value for text in _texts(entry)]
    return [value] if isinstance(value, str) else []


def _require_inert(options: object) -> None:
    """Refuse PETSc options other than solver settings, through which a case file could run code."""
    for written, value in options.items() if isinstance(options, dict) else ():
        name, text = written.lower(), str(value).lower()
        if isinstance(value, list | dict):
            fix = "Give one number, one word, or true."
        elif not _SOLVER_OPTION.fullmatch(name) or _RUNS_CODE.search(f"{name} {text}"):
            fix = "A case file runs no code and names no files. Set this option from Python."
        elif _VIEWER.search(name) and text not in ("true", ""):
            fix = "Give true, which prints to the terminal."
        elif not _WORDS.fullmatch(text):
            fix = "Give one number, one word, or true."
        else:
            continue
        raise InputError(
            f"petsc_options.{written} = {shown(value)} is not a solver setting. {fix}",
            "petsc_options",
        )


def _observable_of(given: Json, key: str, parameters: ParameterValues) -> Json:
    """An observable, which is a formula or a table such as { probe = "u", at = [0.5] }."""
    if not isinstance(given, dict):
        return given
    kinds = [name for name in given if name in _OBSERVABLES]
    if len(kinds) != 1:
        raise InputError(
            f"{key} is a table, so give it just one of {', '.join(_OBSERVABLES)}.", key
        )
    options, kind = dict(given), _OBSERVABLES[kinds[0]]
    inner = _observable_of(options.pop(kinds[0]), key, parameters)
    known = {option.name: option.default for option in fields(kind)[1:]}
    for name in sorted(options.keys() - known.keys()):
        advice = suggestion(name, known) if known else "Remove it."
        raise InputError(f"{key} has {name}, which a {kinds[0]} does not take. {advice}", key)
    for name, default in known.items():
        if default is MISSING and name not in options:
            raise InputError(f"{key} lacks {name}. Add it, as in {name} = [0.5, 0.5].", key)
    try:
        for name in (name for name in options if name in _NUMERIC_OPTIONS):
            options[name] = _numbers(options[name], name, parameters)
        return kind(inner, **options)
    except InputError as error:
        raise InputError(f"{key}: {error}", key) from None
