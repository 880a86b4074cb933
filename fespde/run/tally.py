"""What finished paths leave behind, in a form that adds up over batches, ranks and runs."""

from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from fespde.runtime.arrays import Floats


@dataclass(frozen=True, eq=False)
class Moments:
    """The mean of `count` samples and their summed squared deviations from it."""

    count: int
    mean: Floats
    squares: Floats
    higher: Floats | None = None
    """If asked for, the summed third and fourth powers of the deviations."""

    @staticmethod
    def of(samples: Floats, higher: bool = False) -> "Moments":
        """Of the samples along the first axis. One that is not finite spoils them, visibly."""
        with np.errstate(invalid="ignore", over="ignore"):
            mean = samples.mean(axis=0)
            deviations = samples - mean
            squares = np.einsum("i...,i...", deviations, deviations)
            if not higher:
                return Moments(len(samples), mean, squares)
            cubes = deviations * deviations * deviations
            sums = np.array([cubes.sum(axis=0), (cubes * deviations).sum(axis=0)])
            return Moments(len(samples), mean, squares, sums)

    def merged(self, other: "Moments") -> "Moments":
        """Both are moved to their common mean, so nothing cancels as sums of powers would."""
        count = self.count + other.count
        with np.errstate(invalid="ignore", over="ignore"):
            shift = other.mean - self.mean
            offsets = -shift * (other.count / count), shift * (self.count / count)
            squares = self.squares + other.squares + shift**2 * (self.count * other.count / count)
            higher = None
            if self.higher is not None:
                higher = self._higher_about(offsets[0]) + other._higher_about(offsets[1])
            return Moments(count, self.mean - offsets[0], squares, higher)

    def _higher_about(self, offset: Floats) -> Floats:
        """`higher`, about the point that lies `offset` below the mean."""
        assert self.higher is not None
        (cubes, fourths), second = self.higher, self.count * offset**2
        return np.array(
            [
                cubes + offset * (3 * self.squares + second),
                fourths + offset * (4 * cubes + offset * (6 * self.squares + second)),
            ]
        )

    @property
    def kurtosis(self) -> Floats:
        """3 for a normal distribution; NaN if the samples are all the same."""
        assert self.higher is not None
        with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            return self.count * self.higher[1] / self.squares**2

    @property
    def variance(self) -> Floats:
        """The unbiased estimate; NaN from one sample."""
        return self.squares / (self.count - 1) if self.count > 1 else self.squares * np.nan


@dataclass(eq=False)
class Tally:
    """The record of some paths."""

    spans: list[range] = field(default_factory=list)
    """Which paths."""
    rows: dict[str, dict[int, Floats]] = field(default_factory=dict)
    """Arrays with a row for each path, in blocks keyed by their first path."""
    moments: dict[str, Moments] = field(default_factory=dict)
    totals: dict[str, float] = field(default_factory=dict)
    peaks: dict[str, float] = field(default_factory=dict)
    scratch: dict[str, Floats] = field(default_factory=dict)
    """What a batch carries from step to step. It is checkpointed, and never absorbed."""

    @property
    def count(self) -> int:
        return sum(map(len, self.spans))

    def absorb(self, other: "Tally") -> None:
        """Add the record of other paths."""
        self.spans = joined([*self.spans, *other.spans])
        for name, blocks in other.rows.items():
            self.rows.setdefault(name, {}).update(blocks)
        for name, moments in other.moments.items():
            own = self.moments.get(name)
            self.moments[name] = moments if own is None else own.merged(moments)
        for name, total in other.totals.items():
            self.add(name, total)
        for name, peak in other.peaks.items():
            self.peaks[name] = max(self.peaks.get(name, peak), peak)

    def add(self, name: str, amount: float) -> None:
        self.totals[name] = self.totals.get(name, 0) + amount

    def stacked(self, name: str) -> Floats:
        """All rows of one name, in the order of their paths."""
        blocks = list(self.joined_rows(name).values())
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)

    def joined_rows(self, name: str) -> dict[int, Floats]:
        """The rows in one block for each span. They stay so, and are thus held and stored once."""
        starts = [span.start for span in self.spans]
        parts: dict[int, list[Floats]] = {}
        for first, block in sorted(self.rows[name].items()):
            parts.setdefault(starts[bisect_right(starts, first) - 1], []).append(block)
        self.rows[name] = {
            start: blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
            for start, blocks in parts.items()
        }
        return self.rows[name]


def joined(spans: Iterable[range]) -> list[range]:
    """Disjoint spans in order, with neighbours made one."""
    result: list[range] = []
    for span in sorted(filter(None, spans), key=lambda span: span.start):
        if result and result[-1].stop == span.start:
            result[-1] = range(result[-1].start, span.stop)
        else:
            result.append(span)
    return result
