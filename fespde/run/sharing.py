"""Which team computes which paths."""

from collections.abc import Iterable, Iterator, Sequence

from fespde.run.tally import joined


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
