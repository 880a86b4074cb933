"""What finished paths leave behind, in a form that adds up over batches, ranks and runs.

That is how paths are shared out, checkpointed and extended. A tally's paths are ranges of
consecutive numbers, called spans, and the functions at the end divide those among the teams.
Nothing here is collective.
"""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from fespde.results.moments import SampleMoments
from fespde.results.storage import Tree
from fespde.runtime.arrays import Floats


@dataclass(eq=False)
class Tally:
    """The record of some paths: their rows, their statistics and their cost, each by name."""

    spans: list[range] = field(default_factory=list)
    """The numbers of the paths, as ranges in order that do not touch."""
    rows: dict[str, dict[int, Floats]] = field(default_factory=dict)
    """Arrays with a row for each path, in blocks keyed by their first path."""
    moments: dict[str, SampleMoments] = field(default_factory=dict)
    """Statistics over the paths."""
    totals: dict[str, float] = field(default_factory=dict)
    """Numbers that are summed when tallies are joined, such as iterations."""
    peaks: dict[str, float] = field(default_factory=dict)
    """Numbers of which the largest is kept when tallies are joined."""

    @property
    def count(self) -> int:
        """How many paths it records."""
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
                name: SampleMoments(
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
            mine = self.moments.get(name)
            self.moments[name] = moments if mine is None else mine.merged(moments)
        for name, total in other.totals.items():
            self.totals[name] = self.totals.get(name, 0) + total
        for name, peak in other.peaks.items():
            self.peaks[name] = max(self.peaks.get(name, peak), peak)

    def block(self, name: str) -> Floats:
        """Return the rows of one name in the tally of a single batch, to be written to."""
        return self.rows[name][self.spans[0].start]

    def stacked(self, name: str) -> Floats:
        """Return all rows of one name, in the order of their paths."""
        blocks = list(self.joined_rows(name).values())
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)

    def joined_rows(self, name: str) -> dict[int, Floats]:
        """Return the rows of one name in one block for each span, and keep them so.

        Then a result and its tally share the arrays, which are held and stored only once.
        """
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
    """Return disjoint spans in order, with those that touch made one."""
    result: list[range] = []
    for span in sorted(filter(None, spans), key=lambda span: span.start):
        if result and result[-1].stop == span.start:
            result[-1] = range(result[-1].start, span.stop)
        else:
            result.append(span)
    return result


def missing(wanted: range, present: Iterable[range]) -> list[range]:
    """Return the spans of `wanted` that are not present."""
    gaps, start = [], wanted.start
    for span in joined(present):
        gaps.append(range(start, min(span.start, wanted.stop)))
        start = max(start, span.stop)
    return joined([*gaps, range(start, wanted.stop)])


def share(spans: Sequence[range], team: int, teams: int) -> list[range]:
    """Return one team's part of the paths. The parts differ in size by one at most."""
    total = sum(map(len, spans))
    first, last = -(-total * team // teams), -(-total * (team + 1) // teams)
    part = []
    for span in spans:
        part.append(span[max(first, 0) : max(last, 0)])
        first, last = first - len(span), last - len(span)
    return joined(part)


def batches(spans: Iterable[range], size: int) -> Iterator[range]:
    """Cut the spans into batches of at most `size` paths."""
    for span in spans:
        for start in range(0, len(span), size):
            yield span[start : start + size]
