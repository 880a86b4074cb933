"""An ensemble as an xarray Dataset, and as tables."""

from collections.abc import Callable, Iterator
from enum import StrEnum
from typing import Any

import numpy as np

from fespde.results.labelled import Variable, data_frame, dataset
from fespde.results.selection import all_paths, formula_of, kept_paths, require_observables
from fespde.run.frames import Ensemble
from fespde.run.observables.running import waits
from fespde.runtime.arrays import Floats
from fespde.runtime.validation import choice


class Rows(StrEnum):
    STATISTICS = "statistics"
    PATHS = "paths"


def to_xarray(ensemble: Ensemble) -> Any:
    kept = "path" if len(ensemble.values) == ensemble.paths else "kept_path"
    numbers = {"path": all_paths(ensemble), kept: kept_paths(ensemble)}
    coordinates = [Variable(n, (n,), np.arange(e.start, e.stop)) for n, e in numbers.items()]
    coordinates.append(Variable("time", ("time",), ensemble.times))
    places, axes, arranged = _places(ensemble)
    variables = [Variable("blown_up", ("time",), ensemble.blown_up)]
    for name, field in ({n: ensemble[n] for n in ensemble.fields} or {"state": ensemble}).items():
        variables.append(Variable(name, (kept, "time", *axes), arranged(field.values)))
        variables += [
            Variable(f"{name}_{each}", ("time", *axes), arranged(getattr(field, each)))
            for each in ("mean", "variance", "standard_error")
        ]
    if axes == ("node",):
        variables.append(Variable("cells", ("cell", "vertex"), ensemble.cells))
    variables += [
        Variable(name, ("path", "time"), rows, {"formula": formula_of(ensemble, name)})
        for name, rows in ensemble.observables.items()
    ]
    variables += [Variable(name, ("path",), each) for name, each in ensemble.parameters.items()]
    return dataset([*coordinates, *places], variables, ensemble.summary)


def _places(
    ensemble: Ensemble,
) -> tuple[list[Variable], tuple[str, ...], Callable[[Floats], Floats]]:
    """The coordinates of the nodes, their dimensions, and a map from a last axis to those."""
    if ensemble.components:
        names = np.array(ensemble.components)
        return [Variable("component", ("component",), names)], ("component",), np.asarray
    columns = dict(zip("xyz", ensemble.points.T, strict=False))
    ticks, places = zip(*(np.unique(e, return_inverse=True) for e in columns.values()), strict=True)
    shape = tuple(map(len, ticks))
    if np.prod(shape, dtype=float) == len(ensemble.points):
        lattice = np.ravel_multi_index(places, shape)
        if (np.bincount(lattice) == 1).all():
            order = slice(None) if (np.diff(lattice) > 0).all() else np.argsort(lattice)
            axes = [Variable(name, (name,), e) for name, e in zip(columns, ticks, strict=True)]
            return axes, tuple(columns), lambda a: a[..., order].reshape(*a.shape[:-1], *shape)
    return [Variable(name, ("node",), e) for name, e in columns.items()], ("node",), np.asarray


def statistics(ensemble: Ensemble) -> Iterator[tuple[str, np.ndarray]]:
    """Named columns with a row for each time, on each component and observable."""
    yield "time", ensemble.times
    errors = ensemble.standard_error if ensemble.components else np.empty((0, 0))
    for place, name in enumerate(ensemble.components):
        label = f"{name} (component)" if name in ensemble.observables else name
        yield f"{label} mean", ensemble.mean[:, place]
        yield f"{label} standard error", errors[:, place]
    for name, rows in ensemble.observables.items():
        yield from zip(
            (f"{name} mean", f"{name} standard error"), ensemble.expectation(name), strict=True
        )
        if waits(formula_of(ensemble, name)):
            yield f"{name} not hit", np.isinf(rows).sum(axis=0)
    if ensemble.blown_up.any():
        yield "paths blown up", ensemble.blown_up


def to_pandas(ensemble: Ensemble, rows: object) -> Any:
    import pandas

    of_paths = choice(rows, "rows", Rows) is Rows.PATHS
    if not (ensemble.parameters if of_paths else ensemble.components):
        require_observables(ensemble)
    if not of_paths:
        header, columns = zip(*statistics(ensemble), strict=True)
        return data_frame(header, zip(*columns, strict=True), "time")
    levels = [all_paths(ensemble), ensemble.times]
    index = pandas.MultiIndex.from_product(levels, names=["path", "time"])
    own = {name: each.ravel() for name, each in ensemble.observables.items()}
    for name, each in ensemble.parameters.items():
        own[f"{name} (parameter)" if name in own else name] = each.repeat(len(ensemble.times))
    return pandas.DataFrame(own, index)
