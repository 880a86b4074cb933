"""What summary.json says of every result, and how two cases are compared."""

import json
import math
import platform
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache
from importlib import metadata
from typing import Any, NamedTuple

import numpy as np

from fespde.equations.function_digest import are_one_function
from fespde.expressions.description import FINGERPRINT, what_changed

FORMAT_VERSION = 2

_DISTRIBUTIONS = ("fespde", "numpy", "scipy", "sympy", "h5py", "mpi4py")
# These come under several distributions' names, and matter only to a run that has imported them.
_MODULES = ("dolfinx", "basix", "ufl", "ffcx", "petsc4py", "slepc4py")
_ABSENT = "not given"
FUNCTIONS = "functions"
"""The case's table of each Python function's `behaviour`."""
_DECIMAL = re.compile(r"(?<![\w.])(\d+\.\d+(?:e[-+]?\d+)?)(?![\w.])")
_LAST_DIGITS = 4e-15


def completed(kind: str, case: Mapping[str, Any], summary: Mapping[str, Any]) -> dict[str, Any]:
    """`summary` with the entries that every kind of result has."""
    imported = {name: getattr(sys.modules.get(name), "__version__", None) for name in _MODULES}
    versions = _installed() | {name: version for name, version in imported.items() if version}
    seed = case.get("sampling", {}).get("seed")
    head = {"format_version": FORMAT_VERSION, "kind": kind, "case": case, "seed": seed}
    head["calculus"] = case.get("equation", {}).get("calculus", "ito")
    return plain({**head, **summary, "versions": summary.get("versions", versions)})


@cache
def _installed() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for name in _DISTRIBUTIONS:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def plain(value: Any) -> Any:
    """`value` as it would come back from JSON: lists for tuples and arrays, text for keys."""
    return json.loads(json.dumps(value, default=_builtin))


def _builtin(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else dict(value)


def strict_json(value: Any) -> str:
    """JSON that any reader takes: a number that is not finite becomes null."""
    return json.dumps(_finite(value), indent=2, allow_nan=False) + "\n"


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Difference(NamedTuple):
    key: str
    """Dotted."""
    old: Any
    new: Any
    text: str


def differences(stored: dict[str, Any], wanted: dict[str, Any]) -> Iterator[Difference]:
    """Where two cases differ by more than round-off. A null is as good as no key."""
    old, new = stored.get(FUNCTIONS, {}), wanted.get(FUNCTIONS, {})
    without = {FUNCTIONS: None}
    yield from _differences(stored | without, wanted | without, "", bool(old and new))
    for name in old:
        if name in new and (change := what_changed(old[name], new[name])):
            text = f"the Python code of {name} {change} here than there"
            yield Difference(f"{FUNCTIONS}.{name}", old[name], new[name], text)


def _differences(old: Any, new: Any, key: str, probed: bool) -> Iterator[Difference]:
    if isinstance(old, dict) and isinstance(new, dict):
        for name in old | new:
            inner = f"{key}.{name}" if key else name
            yield from _differences(old.get(name), new.get(name), inner, probed)
    elif not (_alike(old, new, probed) or are_one_function(old, new)):
        yield Difference(key, old, new, f"{key} is {shown(old)} there and {shown(new)} here")


def _alike(old: Any, new: Any, probed: bool) -> bool:
    """A computed constant's last digit depends on the machine, and a fingerprint on any counter."""
    if _finite(old) == _finite(new):
        return True
    texts = (json.dumps(each, sort_keys=True) for each in (old, new))
    one, other = (_DECIMAL.split(FINGERPRINT.sub("()", each) if probed else each) for each in texts)
    pairs = zip(map(float, one[1::2]), map(float, other[1::2]), strict=True)
    return one[::2] == other[::2] and all(math.isclose(*p, rel_tol=_LAST_DIGITS) for p in pairs)


def shown(value: Any) -> str:
    """A case's value, short enough for a message."""
    text = _ABSENT if value is None else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= 100 else f"{text[:60]}…{text[-39:]}"
