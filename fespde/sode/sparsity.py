"""Where the LU factors of a sparse matrix have entries."""

import heapq
from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Pattern:
    """Both factors together, row by row. Rows and columns count in the order of elimination."""

    order: list[int]
    """The unknown that is eliminated k-th."""
    starts: list[int]
    diagonals: list[int]
    columns: list[int]
    slots: dict[tuple[int, int], int]
    """The place of each entry, by the matrix's own row and column."""


def factor_pattern(size: int, entries: Iterable[tuple[int, int]]) -> Pattern:
    """Eliminate by minimum degree, so that chains, rings and stars cost O(n) and not O(n³)."""
    neighbours: list[set[int]] = [set() for _ in range(size)]
    for row, column in entries:
        if row != column:
            neighbours[row].add(column)
            neighbours[column].add(row)
    filled = [{unknown} for unknown in range(size)]
    queue = sorted((len(others), unknown) for unknown, others in enumerate(neighbours))
    rank: dict[int, int] = {}
    while queue:
        degree, pivot = heapq.heappop(queue)
        if pivot in rank or degree != len(neighbours[pivot]):
            continue
        rank[pivot] = len(rank)
        filled[pivot] |= neighbours[pivot]
        for other in neighbours[pivot]:
            filled[other].add(pivot)
            neighbours[other] |= neighbours[pivot]
            neighbours[other] -= {other, pivot}
            heapq.heappush(queue, (len(neighbours[other]), other))
    slots: dict[tuple[int, int], int] = {}
    starts = [0]
    for row in rank:
        for column in sorted(filled[row], key=rank.__getitem__):
            slots[row, column] = len(slots)
        starts.append(len(slots))
    diagonals = [slots[row, row] for row in rank]
    return Pattern(list(rank), starts, diagonals, [rank[column] for _, column in slots], slots)
