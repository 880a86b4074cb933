"""Whether the paths show enough of a moment's tail, and what to allow for the part that is unseen.

Resampling knows only the paths that were drawn. A sample that lacks the rare large ones has both
too small a mean and too narrow an interval, and its count of effective paths looks all the better.
The tail index is steadier, as it comes from many of the largest values. The constants below were
chosen by simulation, and benchmarks/coverage.py measures what they give.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fespde.runtime.arrays import Floats

FEW_PATHS, MANY_PATHS = 20, 200
_HEAVY = 0.85
"""The tail index from which more than `FEW_PATHS` must carry a moment."""
_LEAST_MARGIN = 0.3


def effective_paths(values: Floats) -> float:
    """How many equal shares would be as concentrated as those of `values`, none negative."""
    largest = values.max()
    if not 0 < largest < math.inf:
        return 0.0
    shares = values / largest
    return float(shares.sum() ** 2 / (shares**2).sum())


def tail_index(values: Floats) -> float:
    """Hill's k in P(X > x) ∝ x^(−1/k), from the largest 3√n. From k = 1 on there is no mean."""
    count = int(min(len(values) // 4, 3 * math.sqrt(len(values))))
    top = np.partition(values, -count - 1)[-count - 1 :]
    if not count or top.max() == 0:
        return 0.0
    return float(np.mean(np.log(top[1:]) - np.log(top[0]))) if top[0] > 0 else math.inf


@dataclass(frozen=True)
class Tail:
    """Of the worst among some levels' samples."""

    index: float
    effective_paths: float
    power: float
    """The samples are the errors to this power, which magnifies what the tail hides."""

    @staticmethod
    def of(samples: Sequence[Floats], power: float = 1) -> "Tail":
        return Tail(
            max(map(tail_index, samples), default=0.0),
            min(map(effective_paths, samples), default=math.inf),
            power,
        )

    @property
    def unresolved(self) -> bool:
        """Whether no interval can be trusted. Many effective paths show that a tail ends."""
        needed = FEW_PATHS * math.exp(10 * min(max(self.index - _HEAVY, 0), 1))
        return self.effective_paths < min(needed, MANY_PATHS)

    @property
    def mean_margins(self) -> tuple[float, float]:
        """The standard errors to add below and above a mean's interval. Unseen paths raise it."""
        return _LEAST_MARGIN, _LEAST_MARGIN + (1 + min(self.power, 4) ** 2) * self._weight

    @property
    def slope_margins(self) -> tuple[float, float]:
        """The same for a slope, which they may move either way."""
        return (_LEAST_MARGIN + 0.75 * min(self.power, 4) * self._weight,) * 2

    @property
    def _weight(self) -> float:
        return min(self.index, 1.1) ** 3 * min(1, math.sqrt(100 / self.effective_paths))
