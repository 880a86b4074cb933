"""A noise, from the keys of its table."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import partial
from typing import Any

from fespde.cli.case.document import Document, names_in
from fespde.cli.case.schema import PARAMETERS
from fespde.expressions.functions import normal_name
from fespde.noise.covariance import Covariance
from fespde.noise.kernel import KernelNoise
from fespde.noise.laplacian import LaplacianNoise, WhiteNoise
from fespde.noise.series import SeriesNoise
from fespde.noise.spectrum import SpectrumNoise
from fespde.runtime.validation import choice


@dataclass(frozen=True)
class _Kind:
    make: Callable[..., Covariance]
    needed: tuple[str, ...]
    optional: tuple[str, ...] = ()
    takes_parameters: bool = True


_SCALES = ("length", "variance")
# A further kind is a row here, and its keys in the schema. The first is the default.
_KINDS = {
    "laplacian": _Kind(LaplacianNoise, ("modes", "decay"), takes_parameters=False),
    "white": _Kind(WhiteNoise, (), ("modes",), takes_parameters=False),
    "matern": _Kind(partial(KernelNoise, kernel="matern"), ("modes",), (*_SCALES, "smoothness")),
    "gaussian": _Kind(partial(KernelNoise, kernel="gaussian"), ("modes",), _SCALES),
    "kernel": _Kind(KernelNoise, ("kernel", "modes"), _SCALES),
    "spectrum": _Kind(SpectrumNoise, ("spectrum", "modes"), ("length",)),
    "series": _Kind(SeriesNoise, ("eigenvalues", "eigenfunctions"), ("modes",)),
}
_NAMES: Any = StrEnum("_NAMES", list(_KINDS))  # type: ignore[misc]


def noise_of(document: Document) -> Covariance | dict[str, Covariance] | None:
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
        own = {key: value[name] for key, value in by_field.items() if name in value}
        own |= {key: value for key, value in table.items() if key not in by_field}
        return _one_noise(replace(document, tables={**document.tables, "noise": own}))

    return {name: of_field(name) for name in fields or ()}


def _one_noise(document: Document) -> Covariance:
    given = dict(document.tables["noise"])
    with document.blame("noise"):
        written = str(given.pop("kind", next(iter(_KINDS))))
        name = choice(written.lower().replace("é", "e"), "kind", _NAMES)
        kind = _KINDS[name]
        keys = kind.needed + kind.optional
        reason = f'does not go with kind = "{name}", which takes {", ".join(keys)}.'
        document.refuse("noise", given.keys() - keys, reason)
        document.require("noise", *kind.needed)
        if kind.takes_parameters:
            given["parameters"] = _used(document, given)
        return kind.make(**given)


def _used(document: Document, given: dict[str, Any]) -> dict[str, Any]:
    """The parameters in these formulas. In the rest of the case, k and r are free names."""
    words, parameters = names_in(str([*given.values()])), document.tables.get(PARAMETERS, {})
    return {name: parameters[name] for name in parameters if normal_name(name) in words}
