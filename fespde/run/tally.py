"""What finished paths leave behind, in a form that adds up over batches, ranks and runs."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from fespde.results.moments import Moments
from fespde.results.storage import Tree
from fespde.runtime.arrays import Floats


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

    @property
    def count(self) -> int:
        return sum(map(len, self.spans))

    def tree(self) -> Tree:
        """Return its arrays and numbers as docs/format.md lays them out."""
        return {
            "spans": np.array([(span.start, span.stop) for span in self.spans], int).reshape(-1, 2),
            "rows": {
                name: {str(first): block for first, block in self.joined_rows(name).items()}
                for name in self.rows
            },
            "moments": {
                name: {key: value for key, value in vars(moments).items() if value is not None}
                for name, moments in self.moments.items()
            },
            "totals": self.totals,
            "peaks": self.peaks,
            "scratch": {},
        }

    @staticmethod
    def from_tree(tree: Tree) -> "Tally":
        """Read back what `tree` returned."""
        return Tally(
            [range(start, stop) for start, stop in tree["spans"].tolist()],
            {
                name: {int(first): block for first, block in blocks.items()}
                for name, blocks in tree["rows"].items()
            },
            {
                name: Moments(
                    each["count"],
                    np.asarray(each["mean"]),
                    np.asarray(each["squares"]),
                    each.get("higher"),
                )
                for name, each in tree["moments"].items()
            },
            tree["totals"],
            tree["peaks"],
        )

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

    def block(self, name: str) -> Floats:
        """Return the rows of one name in the tally of a single batch, to be written to."""
        return self.rows[name][self.spans[0].start]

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


def missing(wanted: range, present: Iterable[range]) -> list[range]:
    """The spans of `wanted` that are not present."""
    gaps, start = [], wanted.start
    for span in joined(present):
        gaps.append(range(start, min(span.start, wanted.stop)))
        start = max(start, span.stop)
    return joined([*gaps, range(start, wanted.stop)])


def share(spans: Sequence[range], team: int, teams: int) -> list[range]:
    """One team's part of the paths. The parts differ in size by one at most."""
    total = sum(map(len, spans))
    first, last = -(-total * team // teams), -(-total * (team + 1) // teams)
    own = []
    for span in spans:
        own.append(span[max(first, 0) : max(last, 0)])
        first, last = first - len(span), last - len(span)
    return joined(own)


def batches(spans: Iterable[range], size: int) -> Iterator[range]:
    for span in spans:
        for start in range(0, len(span), size):
            yield span[start : start + size]
