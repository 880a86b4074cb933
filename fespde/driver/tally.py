"""What finished paths leave behind, in a form that adds up over batches, ranks and runs."""

from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from fespde.arrays import Floats


@dataclass(frozen=True, eq=False)
class Moments:
    """The mean of `count` samples and their summed squared deviations from it."""

    count: int
    mean: Floats
    squares: Floats

    @staticmethod
    def of(samples: Floats) -> "Moments":
        """Of the samples along the first axis. One that is not finite spoils them, visibly."""
        with np.errstate(invalid="ignore", over="ignore"):
            mean = samples.mean(axis=0)
            deviations = samples - mean
            return Moments(len(samples), mean, np.einsum("i...,i...", deviations, deviations))

    def merged(self, other: "Moments") -> "Moments":
        """Chan, Golub and LeVeque's update, which does not cancel as sums of squares do."""
        count = self.count + other.count
        with np.errstate(invalid="ignore", over="ignore"):
            shift = other.mean - self.mean
            mean = self.mean + shift * (other.count / count)
            between = shift**2 * (self.count * other.count / count)
            return Moments(count, mean, self.squares + other.squares + between)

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
