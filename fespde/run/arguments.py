"""The arguments that `solve` and the studies share."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import Any

from fespde.discretisation.contract import Space
from fespde.equations.equation import Equation
from fespde.equations.materials import uses_materials
from fespde.errors import InputError
from fespde.mesh.triangulation import regions_fingerprint
from fespde.noise.brownian import MAX_PATHS, MAX_SEED
from fespde.run.observables.running import NOT_HIT, waits
from fespde.runtime.validation import whole_number
from fespde.sode.space import Euclidean
from fespde.stepping.schemes.catalogue import code_of
from fespde.stepping.schemes.scheme import Scheme
from fespde.stepping.stepping import Stepping

DEFINE_EVERYWHERE = "Define it for all values, as in where(u > 0, u*log(u), 0)."
"""The advice for an observable that is not finite."""


def advice_if_not_finite(formula: str) -> str:
    """What to do about a stored observable that is not finite on some paths."""
    return f"Those have not hit by the end. {NOT_HIT}" if waits(formula) else DEFINE_EVERYWHERE


def checked_space(equation: object, space: Any) -> Space:
    """The space that `equation` is solved in."""
    if not isinstance(equation, Equation):
        kinds = "an fs.SPDE or an fs.SODE, nor an fs.System or an fs.WeakForm"
        raise InputError(f"equation = {equation!r} is not {kinds}.", "equation")
    if not equation.spatial:
        if space not in (None, Euclidean()):
            raise InputError(f"an SODE takes no space. Leave out space = {space!r}.", "space")
        return Euclidean()
    if not hasattr(space, "discretise"):
        raise InputError(
            f"an SPDE needs a space, and space = {space!r} is not one. Give "
            "fs.FiniteElements(fs.box([(0, 1)], cells=64)) or fs.Spectral([(0, 1)], modes=32).",
            "space",
        )
    return space


def checked_paths(paths: object) -> range:
    """The numbers of the paths, from their count or a range of them."""
    if not isinstance(paths, range):
        return range(whole_number(paths, "paths", maximum=MAX_PATHS))
    if paths.step != 1 or not 0 <= paths.start < paths.stop <= MAX_PATHS:
        message = f"paths = {paths} is not a run of path numbers. Give one such as range(16, 32)."
        raise InputError(message, "paths")
    return paths


def checked_seed(seed: object) -> int:
    return whole_number(seed, "seed", minimum=0, maximum=MAX_SEED)


def checked_observables(observables: object) -> Mapping[str, Any]:
    if observables is None:
        return {}
    if not isinstance(observables, Mapping) or not all(isinstance(n, str) for n in observables):
        message = f'observables = {observables!r} lacks names. Give {{"mass": "u**2"}}, say.'
        raise InputError(message, "observables")
    return observables


def scheme_code(schemes: Iterable[Scheme]) -> dict[str, list[str]]:
    """The entry that tells a user's own schemes from others of the same names, if any."""
    codes = [code for each in schemes if (code := code_of(each))]
    return {"scheme_code": codes} if codes else {}


def describe_case(
    equation: Equation, space: Space, stepping: Stepping, seed: int
) -> dict[str, Any]:
    """All that decides a path, ready for JSON."""
    return {
        "equation": equation.describe(),
        "space": space.describe(),
        "time": {"end": stepping.t_end, "steps": stepping.steps, "scheme": stepping.scheme.label}
        | scheme_code([stepping.scheme]),
        "solver": asdict(stepping.newton),
        "sampling": {"seed": seed},
    }


def with_cell_tags(case: dict[str, Any], space: Any) -> dict[str, Any]:
    """A whole case, with its mesh's cell tags if any of its formulas uses them."""
    domain = getattr(space, "domain", None)
    if not (uses_materials(case) and getattr(domain, "regions", None)):
        return case
    return case | {"space": case["space"] | {"materials": regions_fingerprint(space.domain)}}
