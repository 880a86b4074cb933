"""What a picture of a solution shows, as plain data, and the scales on which it is drawn.

`results/pictures.py` makes a `PictureSubject` from a solution. `graphs.py` and `domain.py` draw it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Protocol

import numpy as np

from fespde.runtime.arrays import Floats, Ints

type Limits = tuple[float, float]

NOT_FINITE_COLOUR = "#999999"
# Values are clipped to this size, which leaves matplotlib room to subtract and to scale them.
_LARGEST = 1e100
# A discrete solution that should be positive may dip below zero by this share of its size.
_UNDERSHOOT = 0.01


class Quantity(StrEnum):
    """The quantities that an ensemble has at every node and saved time."""

    SAMPLE = "sample"
    MEAN = "mean"
    DEVIATION = "deviation"


class View(StrEnum):
    """The pictures that `Solution.plot` offers."""

    OVERVIEW = "overview"
    SAMPLE = "sample"
    MEAN = "mean"
    DEVIATION = "deviation"
    OBSERVABLES = "observables"
    DISTRIBUTION = "distribution"

    @property
    def of_observables(self) -> bool:
        """Whether the view shows the observables, and not the fields."""
        return self in (View.OBSERVABLES, View.DISTRIBUTION)


@dataclass(frozen=True, eq=False)
class FieldHistory:
    """One quantity of one field, at all saved times."""

    quantity: Quantity
    title: str
    values: Floats
    """The shape is (times, nodes or components). Values that are not finite are NaN."""
    name: str
    """The field's name, or "" if the equation has only u."""

    @property
    def signed(self) -> bool:
        """Whether the quantity can be negative, which a standard deviation cannot."""
        return self.quantity is not Quantity.DEVIATION


class BinnedSamples(Protocol):
    """What a picture needs of a histogram."""

    @property
    def counts(self) -> Ints:
        """The number of paths in each bin."""

    @property
    def edges(self) -> Floats:
        """The edges of the bins."""

    @property
    def paths(self) -> int:
        """The number of all paths, in a bin or not."""

    @property
    def left_out(self) -> list[str]:
        """Phrases that count the paths which are in no bin, such as "3 not hit"."""


@dataclass(frozen=True, eq=False)
class ObservableHistory:
    """One observable on all paths, with the statistics that its pictures show."""

    name: str
    samples: Floats
    """The shape is (paths, times)."""
    is_hitting_time: bool
    infinite_until_hit: bool
    """Whether it is a hitting time that is not censored, and so is `inf` before the hit."""
    mean: Floats
    """The mean at each time. If `infinite_until_hit`, it is the share of paths that have hit."""
    standard_error: Floats
    quantiles: Callable[[Floats], Floats]
    """Given some shares from 0 to 1, this returns their quantiles at each time."""
    histogram: Callable[[int, Limits | None], BinnedSamples]
    """Given a frame and the ends of the bins, this returns the histogram at that frame."""


@dataclass(frozen=True, eq=False)
class PictureSubject:
    """Everything that one picture or animation of a solution shows."""

    view: View
    times: Floats
    """The saved times. A frame is an index into them."""
    points: Floats
    cells: Ints
    components: tuple[str, ...]
    """The names of an SODE's variables. An SPDE has none."""
    paths: int
    """The number of paths that were computed."""
    kept_paths: Floats
    """The values of the paths that were kept whole, with the paths along the first axis."""
    blown_up: Ints
    """The number of paths that are no longer finite, at each time."""
    fields: Sequence[FieldHistory]
    """Each quantity of the first field, then each of the second, and so on."""
    observables: Sequence[ObservableHistory]
    frame: int
    """The frame of a still picture, or the last frame of an animation."""
    limits: Limits | None
    """The ends of the colour scale or of the vertical axis, if the user has chosen them."""
    animated: bool

    @property
    def shown(self) -> slice:
        """The frames that are drawn."""
        return slice(0 if self.animated else self.frame, self.frame + 1)

    @property
    def quantity_count(self) -> int:
        """The number of quantities that are drawn of each field."""
        return len({field.quantity for field in self.fields})

    @property
    def layout(self) -> tuple[int, int]:
        """The numbers of rows and columns in which `fields` are drawn.

        Each field has a row. If only one quantity is drawn, all fields share one row.
        """
        across = self.quantity_count if self.quantity_count > 1 else len(self.fields)
        return len(self.fields) // across, across

    def on_one_scale(self, field: FieldHistory, frames: slice) -> list[Floats]:
        """The values that share a scale with `field`.

        A field's path and its mean share a scale, and its standard deviation has a separate one.
        """
        kind = (field.name, field.signed)
        return [other.values[frames] for other in self.fields if (other.name, other.signed) == kind]

    def obeys_limits(self, field: FieldHistory) -> bool:
        """Whether `limits` apply. They apply to a standard deviation only if it is drawn alone."""
        return field.signed or self.quantity_count == 1

    def colour_limits(self, field: FieldHistory, frames: slice) -> Limits:
        """The ends of a field's colour scale.

        The scale is centred on zero, unless the field has one sign, when it spans the field's
        range. A standard deviation's scale starts at zero.
        """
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
        """The range of the finite values, leaving out those that are on their way to a blow-up."""
        values = np.concatenate([array[np.isfinite(array)] for array in arrays])
        if self.blown_up.any() and values.any():
            typical = np.quantile(np.abs(values[values != 0]), 0.5, method="lower")
            values = values.clip(-8 * typical, 8 * typical)
        return (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)

    def axis_limits(self, *arrays: Floats) -> Limits:
        """The ends of the vertical axis of a graph that shows these values."""
        if self.limits is not None:
            return self.limits
        low, high = self.extent(*arrays)
        size = max(abs(low), abs(high)) or 1.0
        margin = 0.06 * (high - low if high - low > 1e-12 * size else size)
        return low - margin, high + margin

    def heading(self, frame: int) -> str:
        """The picture's title, which gives the time and how many paths have blown up by then."""
        heading = f"t = {self.times[frame]:.6g}"
        if self.blown_up[frame]:
            heading += f":  {self.blown_up[frame]:,} of {self.paths:,} paths blew up"
        return heading


def changes_sign(values: Floats) -> bool:
    """Whether the values have both signs, by more than the undershoot of a positive solution."""
    finite = values[np.isfinite(values)]
    low, high = finite.min(initial=0), finite.max(initial=0)
    return bool(min(-low, high) > _UNDERSHOOT * max(-low, high))


def colour_map(limits: Limits) -> str:
    """The name of the colour map for a scale.

    A diverging map's middle reads as zero, so only a scale that has both signs gets one.
    """
    return "RdBu_r" if changes_sign(np.array(limits)) else "viridis"


def columns_of(grid: np.ndarray, height: int) -> list[np.ndarray]:
    """Divide a grid of axes among a subject's fields, giving each a column of `height` axes."""
    return [column for row in np.split(grid, len(grid) // height) for column in row.T]


def drawable(values: Floats) -> Floats:
    """The values with NaN in place of infinities, clipped so that drawing them cannot overflow."""
    return np.where(np.isfinite(values), values.clip(-_LARGEST, _LARGEST), np.nan)
