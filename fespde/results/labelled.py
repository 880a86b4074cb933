"""Labelled arrays and tables for any result. xarray and pandas are imported on first use."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fespde.runtime.foreign import Json, PandasFrame, XarrayDataset

_NOT_IN_NETCDF = re.compile(r"[/\x00-\x1f\x7f]|^\W|\s$|^$")


class Variable(NamedTuple):
    """One array of a Dataset."""

    name: str
    dimensions: tuple[str, ...]
    values: np.ndarray
    attributes: Mapping[str, str] | None = None


def dataset(
    coordinates: Sequence[Variable], variables: Iterable[Variable], summary: Mapping[str, Json]
) -> XarrayDataset:
    """Return an `xarray.Dataset` that `to_netcdf` can write, with `summary` in its attributes.

    A name that netCDF refuses, or that an earlier one has taken, is changed with underscores. The
    variable's `long_name` then has the original.
    """
    import xarray

    variables = list(variables)
    taken = {name for each in (*coordinates, *variables) for name in each.dimensions}
    taken |= {each.name for each in coordinates}
    data = {}
    for name, dimensions, values, attributes in variables:
        free = _NOT_IN_NETCDF.sub("_", name)
        while free in taken:
            free += "_"
        taken.add(free)
        original = {} if free == name else {"long_name": name}
        data[free] = (dimensions, values, {**original, **(attributes or {})})
    axes = {each.name: (each.dimensions, each.values, each.attributes) for each in coordinates}
    return xarray.Dataset(data, axes, {"summary": json.dumps(summary)})


def stacked(
    datasets: Sequence[XarrayDataset],
    name: str,
    values: np.ndarray,
    summary: Mapping[str, Json],
    shared: Sequence[str],
) -> XarrayDataset:
    """Stack datasets along a new first dimension, but for the `shared` variables. Gaps are NaN."""
    import xarray

    while name in datasets[0].variables or name in datasets[0].dims:
        name += "_"
    varying = [each for each in datasets[0].data_vars if each not in shared]
    axis = xarray.DataArray(values, dims=name, name=name)
    whole = xarray.concat(
        datasets, axis, data_vars=varying, coords="minimal", compat="override", join="outer"
    )
    return whole.assign_attrs(summary=json.dumps(summary))


def data_frame(
    header: Sequence[str], rows: Iterable[Sequence[object]], index: str | list[str] | None = None
) -> PandasFrame:
    """Return a `pandas.DataFrame` that is indexed by the columns `index`. None becomes NaN."""
    import pandas

    cells = [[np.nan if cell is None else cell for cell in row] for row in rows]
    frame = pandas.DataFrame(cells, columns=list(header))
    return frame if index is None else frame.set_index(index)
