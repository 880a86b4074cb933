"""Record the numbers that a page of a manual produces. It runs inside the page's own process.

It must work with every release, so it reads only those members that a result has.
"""

import functools
import os
import pickle
import re
import warnings
from collections.abc import Mapping
from pathlib import Path

import h5py
import numpy as np

import fespde as fs

SOLVERS = ("solve", "convergence", "compare", "estimate", "sweep", "check")
MEMBERS = (
    *("times", "values", "mean", "variance", "points", "cells", "blown_up", "observables"),
    *("parameters", "samples", "solutions", "summary", "counts", "edges"),
)
# These are timings, or say how a result was reached and stored, which may change.
LEFT_OUT = re.compile(r"second|^costs$|^solver$|iterations|^case$|^versions$|^format_version$")

NUMBERS = {}
_results = []


def numbers_in(item, name):
    """Pairs of a name and an array, for all the numbers in this object."""
    if isinstance(item, int | float | np.number | np.bool_ | np.ndarray):
        if np.asarray(item).dtype.kind in "biuf":
            yield name, np.array(item, float)
    elif isinstance(item, Mapping) and not isinstance(item, h5py.Group):
        for key, each in item.items():
            if not LEFT_OUT.search(str(key)):
                yield from numbers_in(each, f"{name}/{key}")
    elif isinstance(item, list | tuple):
        if item and all(isinstance(each, int | float) for each in item):
            yield name, np.array(item, float)
        else:
            yield from numbers_in(dict(enumerate(item)), name)
    elif isinstance(item, fs.Assessment):
        report = item.describe()
        findings = {each["name"]: each for each in report["findings"]}
        yield from numbers_in(report | {"findings": findings}, name)
    elif _is_result(item):
        members = {member: getattr(item, member, None) for member in MEMBERS}
        yield from numbers_in(members, name)
    elif type(item).__module__ == "dolfinx.fem.function" and hasattr(item, "x"):
        yield name, item.x.array.copy()
    elif type(item).__name__ == "Dataset":
        yield from numbers_in({key: each.values for key, each in item.items()}, name)


def _is_result(item):
    ours = type(item).__module__.partition(".")[0] == "fespde"
    return ours and (hasattr(item, "summary") or hasattr(item, "counts"))


def _recording(solver):
    @functools.wraps(solver)
    def call(*arguments, **keywords):
        _results.append(solver(*arguments, **keywords))
        return _results[-1]

    return call


def begin(code):
    """Keep every result from now on, since an example may only print it."""
    assert Path(fs.__file__).is_relative_to(code), fs.__file__
    for name in SOLVERS:
        if hasattr(fs, name):
            setattr(fs, name, _recording(getattr(fs, name)))


def after_example(number, namespace):
    """Record the example's results, the page's variables, and the result directories."""
    variables = {name: each for name, each in namespace.items() if not name.startswith("_")}
    with warnings.catch_warnings(action="ignore"):
        folders = {str(file.parent): fs.load(file.parent) for file in Path().rglob("summary.json")}
        found = {"returned": _results, "variable": variables, "folder": folders}
        NUMBERS.update(numbers_in(found, f"example {number}"))
    _results.clear()


def end(file):
    Path(f"{file}.partial").write_bytes(pickle.dumps(NUMBERS))
    os.replace(f"{file}.partial", file)
