"""What summary.json says of every result, and how two cases are compared."""

import json
import math
import platform
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np

from fespde.equations.function_digest import are_one_function

FORMAT_VERSION = 2

_DISTRIBUTIONS = ("fespde", "numpy", "scipy", "sympy", "h5py", "mpi4py")
# These come under several distributions' names, and matter only to a run that has imported them.
_MODULES = ("dolfinx", "basix", "ufl", "ffcx", "petsc4py", "slepc4py")
_ABSENT = "not given"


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


def differences(stored: Any, wanted: Any, key: str = "") -> Iterator[tuple[str, Any, Any]]:
    """Each dotted key at which two cases differ, with both values. A null is as good as no key."""
    if isinstance(stored, dict) and isinstance(wanted, dict):
        for name in stored | wanted:
            inner = f"{key}.{name}" if key else name
            yield from differences(stored.get(name), wanted.get(name), inner)
    elif _finite(stored) != _finite(wanted) and not are_one_function(stored, wanted):
        yield key, stored, wanted


def shown(value: Any) -> str:
    """A case's value, short enough for a message."""
    text = _ABSENT if value is None else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= 100 else f"{text[:60]}…{text[-39:]}"
