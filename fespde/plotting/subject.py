"""What a picture shows: its fields, their colours and limits, and its heading."""

from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property

import numpy as np

from fespde.errors import InputError
from fespde.plotting.levels import changes_sign
from fespde.results import selection
from fespde.results.selection import Quantity
from fespde.run.frames import Ensemble
from fespde.runtime.arrays import Floats
from fespde.runtime.validation import choice, finite_number

type Limits = tuple[float, float]

NOT_FINITE_COLOUR = "#999999"
_LARGEST = 1e100  # leaves matplotlib room to subtract and to scale


class View(StrEnum):
    OVERVIEW = "overview"
    SAMPLE = "sample"
    MEAN = "mean"
    DEVIATION = "deviation"
    OBSERVABLES = "observables"
    DISTRIBUTION = "distribution"

    @property
    def of_observables(self) -> bool:
        return self in (View.OBSERVABLES, View.DISTRIBUTION)


@dataclass(frozen=True, eq=False)
class Field:
    """One quantity, shape (times, nodes or components), with NaN where it is not finite."""

    quantity: Quantity
    title: str
    values: Floats
    name: str
    """The field's, or "" where there is only u."""

    @property
    def signed(self) -> bool:
        return self.quantity is not Quantity.DEVIATION


@dataclass(frozen=True, eq=False)
class Subject:
    """The checked arguments of `plot`."""

    ensemble: Ensemble
    view: View
    path: int | None
    frame: int
    """The time of a still picture, and the end of an animation."""
    limits: Limits | None
    animated: bool

    @staticmethod
    def checked(
        ensemble: Ensemble, view: object, path: object, time: object, limits: object, animated: bool
    ) -> "Subject":
        chosen = choice(view, "view", View)
        if chosen.of_observables:
            selection.require_observables(ensemble)
            selection.refuse_path(path, chosen)
        elif chosen is not View.OVERVIEW:
            selection.history(ensemble, Quantity(chosen), path)
        number = None if path is None else selection.kept_path(ensemble, path)
        frame = selection.frame_at(ensemble, time)
        return Subject(ensemble, chosen, number, frame, _checked_limits(limits), animated)

    @property
    def shown(self) -> slice:
        """The frames that are drawn."""
        return slice(0 if self.animated else self.frame, self.frame + 1)

    @cached_property
    def quantities(self) -> list[Quantity]:
        """The overview has those that exist and differ."""
        if self.view is not View.OVERVIEW:
            return [Quantity(self.view)]
        kept, several = len(self.ensemble.values) > 0, self.ensemble.paths > 1
        exist = (kept, several or not kept, several)
        return [each for each, so in zip(Quantity, exist, strict=True) if so]

    @cached_property
    def fields(self) -> list[Field]:
        """Each quantity of the first field, then of the second, and so on."""
        parts = selection.by_field(self.ensemble).items()
        return [self._field(*part, quantity) for part in parts for quantity in self.quantities]

    @property
    def layout(self) -> tuple[int, int]:
        """The rows and columns of `fields`: a row for each field, or one row for one quantity."""
        across = len(self.quantities if len(self.quantities) > 1 else self.fields)
        return len(self.fields) // across, across

    def _field(self, name: str, ensemble: Ensemble, quantity: Quantity) -> Field:
        title, path = "mean" if quantity is Quantity.MEAN else "standard deviation", None
        if quantity is Quantity.SAMPLE:
            path = selection.kept_path(ensemble, self.path)
            title = f"path {path}"
        elif ensemble.paths > 1:
            title += f" of {ensemble.paths:,} paths"
        values = drawable(selection.history(ensemble, quantity, path))
        return Field(quantity, f"{name}: {title}" if name else title, values, name)

    def on_one_scale(self, field: Field, frames: slice) -> list[Floats]:
        """A field's path and mean share a scale, and its deviation has its own."""
        kind = (field.name, field.signed)
        return [each.values[frames] for each in self.fields if (each.name, each.signed) == kind]

    def obeys_limits(self, field: Field) -> bool:
        """A deviation does only in its own view."""
        return field.signed or len(self.quantities) == 1

    def colour_limits(self, field: Field, frames: slice) -> Limits:
        """Centred on zero, or the range of a field of one sign; a deviation's from 0."""
        if self.limits is not None and self.obeys_limits(field):
            return self.limits
        low, high = self.extent(*self.on_one_scale(field, frames))
        size = max(abs(low), abs(high)) or 1.0
        if not field.signed:
            return 0.0, size
        if high - low > 1e-6 * size and not changes_sign(np.array([low, high])):
            return low, high
        return -size, size

    def extent(self, *arrays: Floats) -> Limits:
        """The range of the values, less those on their way to a blow-up."""
        values = np.concatenate([array[np.isfinite(array)] for array in arrays])
        if self.ensemble.blown_up.any() and values.any():
            typical = np.quantile(np.abs(values[values != 0]), 0.5, method="lower")
            values = values.clip(-8 * typical, 8 * typical)
        return (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)

    def axis_limits(self, *arrays: Floats) -> Limits:
        """For a graph of these values."""
        if self.limits is not None:
            return self.limits
        low, high = self.extent(*arrays)
        size = max(abs(low), abs(high)) or 1.0
        margin = 0.06 * (high - low if high - low > 1e-12 * size else size)
        return low - margin, high + margin

    def heading(self, frame: int) -> str:
        """The time, and how many paths have blown up by then."""
        ensemble = self.ensemble
        heading = f"t = {ensemble.times[frame]:.6g}"
        if ensemble.blown_up[frame]:
            heading += f":  {ensemble.blown_up[frame]:,} of {ensemble.paths:,} paths blew up"
        return heading


def colour_map(limits: Limits) -> str:
    """A diverging one, whose middle reads as zero, only for a scale that has both signs."""
    return "RdBu_r" if changes_sign(np.array(limits)) else "viridis"


def columns_of(grid: np.ndarray, height: int) -> list[np.ndarray]:
    """For each of a subject's fields, its `height` places in a grid, one above the other."""
    return [column for row in np.split(grid, len(grid) // height) for column in row.T]


def drawable(values: Floats) -> Floats:
    """NaN in place of infinities, and nothing so large that drawing it overflows."""
    return np.where(np.isfinite(values), values.clip(-_LARGEST, _LARGEST), np.nan)


def _checked_limits(limits: object) -> Limits | None:
    if limits is None:
        return None
    if isinstance(limits, list | tuple | np.ndarray) and np.ndim(limits) and len(limits) == 2:
        low, high = (finite_number(limit, "limits") for limit in limits)
        if low < high:
            return low, high
    message = f"limits = {limits!r} is not a low and a higher number. Give two, such as (-1, 1)."
    raise InputError(message, "limits")
