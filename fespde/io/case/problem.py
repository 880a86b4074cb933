"""The equation, its noise and its space, from the tables that describe them."""

import re
from collections.abc import Collection
from enum import StrEnum
from typing import Any

from fespde.equations.boundary import REST, Dirichlet
from fespde.equations.sode import SODE
from fespde.equations.spde import SPDE
from fespde.errors import InputError, warn
from fespde.expressions.source import shown
from fespde.expressions.spelling import normal_name
from fespde.io.case.document import Document, names_in
from fespde.io.case.petsc import require_inert
from fespde.io.case.schema import PARAMETERS
from fespde.mesh.box import box
from fespde.mesh.sides import Kind
from fespde.methods.contract import Space
from fespde.methods.fem.space import FiniteElements
from fespde.methods.spectral.space import Spectral
from fespde.noise.kernel import KernelNoise
from fespde.noise.laplacian import LaplacianNoise
from fespde.noise.series import SeriesNoise
from fespde.validation import choice

_ADD_SPACE = "Without a [space] table the case is an SODE; add one for an SPDE."


class Method(StrEnum):
    """The values of [space] method."""

    FEM = "fem"
    SPECTRAL = "spectral"


class NoiseKind(StrEnum):
    """The values of [noise] kind."""

    LAPLACIAN = "laplacian"
    MATERN = "matern"
    GAUSSIAN = "gaussian"
    KERNEL = "kernel"
    SERIES = "series"


# The keys that each kind needs, and those that it may have.
_NOISE_KEYS = {
    NoiseKind.LAPLACIAN: (("modes", "decay"), ()),
    NoiseKind.MATERN: (("modes",), ("length", "variance", "smoothness")),
    NoiseKind.GAUSSIAN: (("modes",), ("length", "variance")),
    NoiseKind.KERNEL: (("kernel", "modes"), ("length", "variance")),
    NoiseKind.SERIES: (("eigenvalues", "eigenfunctions"), ("modes",)),
}


def equation_of(document: Document) -> Any:
    """An SPDE, or an SODE where there is no [space]."""
    given = {**document.tables["equation"], "parameters": document.tables.get(PARAMETERS, {})}
    if "space" not in document.tables:
        return _sode(document, given)
    _refuse(document, "equation", ["variables"], "is for SODEs. Remove it, or [space].")
    noise = _noise(document) if "noise" in document.tables else None
    if noise is not None:
        document.require("equation", "diffusion")
    with document.blame("equation"):
        if "boundary" in given:
            given["boundary"] = _boundary(given["boundary"], "mesh" in document.tables["space"])
        return SPDE(**{"diffusion": 0, **given}, noise=noise)


def _sode(document: Document, given: dict[str, Any]) -> Any:
    _refuse(document, "equation", ["diffusivity", "boundary"], f"is for SPDEs. {_ADD_SPACE}")
    if "noise" in document.tables:
        raise document.error(("noise",), f"is for SPDEs. {_ADD_SPACE}")
    document.require("equation", "diffusion")
    with document.blame("equation"):
        try:
            return SODE(**given)
        except InputError as error:
            if "variables" not in given and re.search(r"\bu\b", str(given["drift"])):
                raise InputError(f"{error} {_ADD_SPACE}", error.key) from None
            if "variables" not in given and "x_0, x_1" in str(error):
                raise InputError(
                    f'{error} Or name them: variables = ["x", "y"].', error.key
                ) from None
            raise


def _refuse(document: Document, table: str, keys: Collection[str], reason: str) -> None:
    for key, value in document.tables[table].items():
        if key in keys:
            raise document.error((table, key), f"{key} = {shown(value)} {reason}")


def _boundary(given: Any, from_a_mesh: bool) -> Any:
    """A mesh's physical names keep their letter case, and one may even be "dirichlet"."""
    if not isinstance(given, dict) or _dirichlet_value(given) is not None:
        return _condition(given, "boundary")
    parts = {}
    for name, condition in given.items():
        part = name if from_a_mesh and name.lower() != REST else name.lower()
        if part in parts:
            raise InputError(f"boundary names the part {part} twice. Keep one.", "boundary")
        parts[part] = _condition(condition, f"boundary.{name}")
    return parts


def _dirichlet_value(given: dict[str, Any]) -> Any:
    if [name.lower() for name in given] != [Kind.DIRICHLET]:
        return None
    [value] = given.values()
    return None if isinstance(value, dict) or str(value).lower() in Kind else value


def _condition(given: Any, key: str) -> str | Dirichlet:
    if isinstance(given, str):
        return given
    if isinstance(given, dict) and (value := _dirichlet_value(given)) is not None:
        return Dirichlet(value)
    raise InputError(
        f'{key} = {shown(given)} is not a boundary condition. Give "dirichlet", "neumann" or a '
        'value such as { dirichlet = "1 + x*t" }.',
        key,
    )


def _noise(document: Document) -> Any:
    given = dict(document.tables["noise"])
    with document.blame("noise"):
        written = given.pop("kind", NoiseKind.LAPLACIAN)
        kind = choice(str(written).lower().replace("é", "e"), "kind", NoiseKind)
        needed, optional = _NOISE_KEYS[kind]
        reason = f'does not go with kind = "{kind}", which takes {", ".join(needed + optional)}.'
        _refuse(document, "noise", given.keys() - {*needed, *optional}, reason)
        document.require("noise", *needed)
        if kind is NoiseKind.LAPLACIAN:
            return LaplacianNoise(**given)
        if kind is NoiseKind.SERIES:
            return SeriesNoise(**given, parameters=_used(document, given))
        return KernelNoise(**{"kernel": kind.value, **given}, parameters=_used(document, given))


def _used(document: Document, given: dict[str, Any]) -> dict[str, Any]:
    """The parameters in these formulas. In the rest of the case, k and r are free names."""
    words, parameters = names_in(str([*given.values()])), document.tables.get(PARAMETERS, {})
    return {name: parameters[name] for name in parameters if normal_name(name) in words}


def space_of(document: Document) -> Space | None:
    """The space, or None for an SODE."""
    if "space" not in document.tables:
        return None
    given = dict(document.tables["space"])
    with document.blame("space"):
        method = choice(given.pop("method", Method.FEM), "method", Method)
        if method is Method.SPECTRAL:
            _refuse(document, "space", ["mesh"], 'needs method = "fem". Spectral takes a box.')
            document.require("space", "box", "modes")
            _leave_out(document, given, given.keys() - {"box", "modes"}, method)
            return Spectral(**given)
        require_inert(given.get("petsc_options"))
        if "mesh" in given:
            _refuse(document, "space", ["box", "cells"], "does not go with a mesh. Keep one.")
            given["mesh"] = document.file("space", "mesh")
        else:
            document.require("space", "box", "cells")
            given["mesh"] = box(given.pop("box"), given.pop("cells"))
        _leave_out(document, given, given.keys() & {"modes"}, method)
        return FiniteElements(**given)


def _leave_out(document: Document, given: dict[str, Any], keys: set[str], method: Method) -> None:
    """The other method's keys only get a warning, so that one file can serve both methods."""
    for key in sorted(keys):
        message = f'{key} = {shown(given.pop(key))} has no effect with method = "{method}".'
        warn(str(document.error(("space", key), message)))
