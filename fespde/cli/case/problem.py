"""The equation, its noise and its space, from the tables that describe them."""

import re
from enum import StrEnum
from typing import Any

from fespde.cli.case.boundary import boundary_of
from fespde.cli.case.document import Document
from fespde.cli.case.noise import noise_of
from fespde.cli.case.petsc import require_inert
from fespde.cli.case.schema import PARAMETERS
from fespde.equations.drivers import Conserved
from fespde.equations.nodal import Nodal
from fespde.equations.sode import SODE
from fespde.equations.spde import SPDE
from fespde.equations.system import System
from fespde.errors import InputError
from fespde.expressions.source import shown
from fespde.fem.space import FiniteElements
from fespde.mesh.box import box
from fespde.runtime.messages import warn
from fespde.runtime.validation import choice
from fespde.spectral.space import Spectral
from fespde.stepping.contract import Space

_ADD_SPACE = "Without a [space] table the case is an SODE; add one for an SPDE."


class Method(StrEnum):
    """The values of [space] method."""

    FEM = "fem"
    SPECTRAL = "spectral"


def equation_of(document: Document) -> Any:
    """An SPDE; a System where the drift is a table; or an SODE where there is no [space]."""
    given = {**document.tables["equation"], "parameters": document.tables.get(PARAMETERS, {})}
    if "space" not in document.tables:
        return _sode(document, given)
    document.refuse("equation", ["variables"], "is for SODEs. Remove it, or [space].")
    given["noise"] = noise_of(document)
    if given["noise"] is not None:
        document.require("equation", "diffusion")
    with document.blame("equation"):
        if "boundary" in given:
            tables = (given.get(key) for key in ("drift", "auxiliary"))
            fields = [name for table in tables if isinstance(table, dict) for name in table]
            from_a_mesh = "mesh" in document.tables["space"]
            given["boundary"] = boundary_of(given["boundary"], fields, from_a_mesh)
        return (_system if isinstance(given["drift"], dict) else _spde)(document, given)


def _spde(document: Document, given: dict[str, Any]) -> SPDE:
    reason = 'is for systems. Give the drift by field too, as in drift = { c = "laplace(mu)" }.'
    document.refuse("equation", ["auxiliary", "shared_noise"], reason)
    diffusion = _diffusion(given.get("diffusion", 0))
    return SPDE(**dict[str, Any](given, diffusion=diffusion, initial=_initial(document)))


def _system(document: Document, given: dict[str, Any]) -> System:
    reason = "is not for systems. Write it in each drift, as in 0.1*laplace(u)."
    document.refuse("equation", ["diffusivity"], reason)
    example = next(iter(given["drift"]), "u")
    for key in ("initial", "diffusion", "auxiliary"):
        if not isinstance(given.get(key, {}), dict):
            name = "mu" if key == "auxiliary" else example
            reason = f'names no field, as the drift does. Write {key} = {{ {name} = "..." }}.'
            document.refuse("equation", [key], reason)
    initial = {name: _initial(document, name) for name in given["initial"]}
    diffusion = {name: _diffusion(each) for name, each in given.get("diffusion", {}).items()}
    return System(**dict[str, Any](given, initial=initial, diffusion=diffusion))


def _diffusion(given: Any) -> Any:
    """A formula, or { conserved = ... }."""
    if isinstance(given, dict) and [name.lower() for name in given] == ["conserved"]:
        return Conserved(*given.values())
    return given


def _initial(document: Document, *field: str) -> Any:
    """A formula, or { nodal = ... } with a formula, a list or an .npy file."""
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


def _sode(document: Document, given: dict[str, Any]) -> Any:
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
            if "variables" not in given and re.search(r"\bu\b", str(given["drift"])):
                raise InputError(f"{error} {_ADD_SPACE}", error.key) from None
            if "variables" not in given and "x_0, x_1" in str(error):
                raise InputError(
                    f'{error} Or name them: variables = ["x", "y"].', error.key
                ) from None
            raise


def space_of(document: Document) -> Space | None:
    """The space, or None for an SODE."""
    if "space" not in document.tables:
        return None
    given = dict(document.tables["space"])
    with document.blame("space"):
        method = choice(given.pop("method", Method.FEM), "method", Method)
        if method is Method.SPECTRAL:
            document.refuse("space", ["mesh"], 'needs method = "fem". Spectral takes a box.')
            document.require("space", "box", "modes")
            _leave_out(document, given, given.keys() - {"box", "modes"}, method)
            return Spectral(**given)
        require_inert(given.get("petsc_options"))
        if "mesh" in given:
            document.refuse("space", ["box", "cells"], "does not go with a mesh. Keep one.")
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
