"""A run's case, which is all that decides its result: how it is checked, described and compared.

The case is JSON data, and is the main part of a result's summary. A folder is carried on only by a
run of the same case. Nothing here is collective.
"""

import json
import math
import platform
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict
from functools import cache
from importlib import metadata
from typing import NamedTuple

import numpy as np

from fespde.discretisation.contract import Space
from fespde.equations.dolfinx_data import are_one_function
from fespde.equations.equation import Equation
from fespde.errors import InputError
from fespde.expressions.description import FINGERPRINT, what_changed
from fespde.mesh.triangulation import Triangulation, regions_fingerprint
from fespde.noise.brownian import MAX_PATHS, MAX_SEED, BrownianPaths
from fespde.runtime.foreign import Json, JsonObject
from fespde.runtime.validation import whole_number
from fespde.runtime.version import VERSION
from fespde.sode.space import Euclidean
from fespde.stepping.grid import TimeGrid
from fespde.stepping.increments import SeededIncrements
from fespde.stepping.schemes.catalogue import code_of
from fespde.stepping.schemes.scheme import Scheme
from fespde.stepping.stepping import Stepping


def checked_space(equation: object, space: Space | None) -> Space:
    """Return the space that `equation` is solved in, or refuse a pair that does not fit."""
    if not isinstance(equation, Equation):
        kinds = "an fs.SPDE or an fs.SODE, nor an fs.System or an fs.WeakForm"
        raise InputError(f"equation = {equation!r} is not {kinds}.", "equation")
    if not equation.spatial:
        if space not in (None, Euclidean()):
            raise InputError(f"an SODE takes no space. Leave out space = {space!r}.", "space")
        return Euclidean()
    if space is None or not hasattr(space, "discretise"):
        raise InputError(
            f"an SPDE needs a space, and space = {space!r} is not one. Give "
            "fs.FiniteElements(fs.box([(0, 1)], cells=64)) or fs.Spectral([(0, 1)], modes=32).",
            "space",
        )
    return space


def checked_paths(paths: object) -> range:
    """Return the numbers of the paths, from their count or a range of them."""
    if not isinstance(paths, range):
        return range(whole_number(paths, "paths", maximum=MAX_PATHS))
    if paths.step != 1 or not 0 <= paths.start < paths.stop <= MAX_PATHS:
        message = f"paths = {paths} is not a run of path numbers. Give one such as range(16, 32)."
        raise InputError(message, "paths")
    return paths


def checked_seed(seed: object) -> int:
    return whole_number(seed, "seed", minimum=0, maximum=MAX_SEED)


def scheme_code(schemes: Iterable[Scheme]) -> dict[str, list[str]]:
    """Return the entry that tells the user's schemes from others of the same names, if any."""
    codes = [code for each in schemes if (code := code_of(each))]
    return {"scheme_code": codes} if codes else {}


def describe_case(equation: Equation, space: Space, stepping: Stepping, seed: int) -> JsonObject:
    """Return all that decides a path, ready for JSON."""
    grid, scheme = stepping.grid, stepping.scheme
    return {
        "equation": equation.describe(),
        "space": space.describe(),
        "time": {
            "end": grid.end,
            "steps": grid.steps,
            "scheme": scheme.label,
            **scheme_code([scheme]),
        },
        "solver": asdict(stepping.newton),
        "sampling": {"seed": seed},
    }


def stored_grid(case: Mapping[str, Json]) -> TimeGrid:
    """Return the time grid of the run that a case describes."""
    start = case.get("start") or {"time": 0.0}
    return TimeGrid(case["time"]["end"], case["time"]["steps"], start["time"])


def stored_increments(case: Mapping[str, Json], modes: int) -> SeededIncrements:
    """Return the seed's increments for the run that a case describes."""
    grid, seed = stored_grid(case), case["sampling"]["seed"]
    if not (start := case.get("start")):
        return SeededIncrements.on(grid, seed, modes)
    motions = BrownianPaths(seed, modes, start["step_size"])
    return SeededIncrements(motions, grid, start["first_increment"])


def with_cell_tags(case: JsonObject, space: Space, used: bool) -> JsonObject:
    """Return a whole case, with the cell tags of its mesh if they are `used` and it has any."""
    if not (used and isinstance(domain := space.domain, Triangulation) and domain.regions):
        return case
    return case | {"space": case["space"] | {"materials": regions_fingerprint(domain)}}


FORMAT_VERSION = 2

_DISTRIBUTIONS = ("numpy", "scipy", "sympy", "h5py", "mpi4py")
# These come under several distributions' names, and matter only to a run that has imported them.
_MODULES = ("dolfinx", "basix", "ufl", "ffcx", "petsc4py", "slepc4py")
_ABSENT = "not given"
FUNCTIONS = "functions"
"""The case's table of each Python function's `behaviour`."""
_DECIMAL = re.compile(r"(?<![\w.])(\d+\.\d+(?:e[-+]?\d+)?)(?![\w.])")
_LAST_DIGITS = 4e-15
"""The relative difference up to which two numbers in a case count as the same."""


def completed(kind: str, case: Mapping[str, Json], summary: Mapping[str, Json]) -> JsonObject:
    """Return `summary` with the entries that every kind of result has."""
    imported = {name: getattr(sys.modules.get(name), "__version__", None) for name in _MODULES}
    versions = _installed() | {name: version for name, version in imported.items() if version}
    seed = case.get("sampling", {}).get("seed")
    head = {"format_version": FORMAT_VERSION, "kind": kind, "case": case, "seed": seed}
    head["calculus"] = case.get("equation", {}).get("calculus", "ito")
    return plain({**head, **summary, "versions": summary.get("versions", versions)})


@cache
def _installed() -> dict[str, str]:
    """Return the versions of Python and of the libraries that every run uses."""
    versions = {"python": platform.python_version(), "fespde": VERSION}
    for name in _DISTRIBUTIONS:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def plain(value: Json) -> Json:
    """Return `value` as it comes back from JSON: lists for tuples and arrays, text for keys."""
    return json.loads(json.dumps(value, default=_builtin))


def _builtin(value: Json) -> Json:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else dict(value)


def strict_json(value: Json) -> str:
    """Return JSON that any reader takes, in which a number that is not finite is null."""
    return json.dumps(_finite(value), indent=2, allow_nan=False) + "\n"


def _finite(value: Json) -> Json:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Difference(NamedTuple):
    """One entry in which a stored case differs from a wanted one."""

    key: str
    """The keys that lead to the entry, joined by dots."""
    old: Json
    new: Json
    text: str
    """The difference in words, for a message."""


def differences(stored: JsonObject, wanted: JsonObject) -> Iterator[Difference]:
    """Yield where two cases differ by more than round-off. A null is as good as no key."""
    old, new = stored.get(FUNCTIONS, {}), wanted.get(FUNCTIONS, {})
    without = {FUNCTIONS: None}
    yield from _differences(stored | without, wanted | without, "", bool(old and new))
    for name in old:
        if name in new and (change := what_changed(old[name], new[name])):
            text = f"the Python code of {name} {change} here than there"
            yield Difference(f"{FUNCTIONS}.{name}", old[name], new[name], text)


def _differences(old: Json, new: Json, key: str, probed: bool) -> Iterator[Difference]:
    """Compare the entries under `key`. `probed` says that both cases have a table of functions."""
    if isinstance(old, dict) and isinstance(new, dict):
        for name in old | new:
            inner = f"{key}.{name}" if key else name
            yield from _differences(old.get(name), new.get(name), inner, probed)
    elif not (_alike(old, new, probed) or are_one_function(old, new)):
        yield Difference(key, old, new, f"{key} is {shown(old)} there and {shown(new)} here")


def _alike(old: Json, new: Json, probed: bool) -> bool:
    """Return whether two entries are the same, but for what does not change a path.

    A case holds its formulas as text. The last digit of a constant in one depends on the machine. A
    function's fingerprint changes with any counter that it refers to, so it is ignored where the
    function was `probed`.
    """
    if _finite(old) == _finite(new):
        return True
    texts = (json.dumps(each, sort_keys=True) for each in (old, new))
    one, other = (_DECIMAL.split(FINGERPRINT.sub("()", each) if probed else each) for each in texts)
    pairs = zip(map(float, one[1::2]), map(float, other[1::2]), strict=True)
    return one[::2] == other[::2] and all(math.isclose(*p, rel_tol=_LAST_DIGITS) for p in pairs)


def shown(value: Json) -> str:
    """Return a case's value as text that is short enough for a message."""
    text = _ABSENT if value is None else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= 100 else f"{text[:60]}…{text[-39:]}"
