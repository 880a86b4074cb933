"""What `check` returns."""

import textwrap
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

from fespde.model.bounds import Basis

_GROUNDS = {
    Basis.PROVED: "proved",
    Basis.SAMPLED: "estimated by sampling",
    Basis.UNKNOWN: "unknown",
}
_ANSWERS = {True: "yes", False: "NO", None: "?"}


@dataclass(frozen=True)
class Finding:
    """One assumption: whether it holds, on what grounds, and the number or cause behind that."""

    name: str
    assumption: str
    holds: bool | None
    basis: Basis
    detail: str
    value: float | None = None


@dataclass(frozen=True)
class Assessment:
    """The findings, and what backward Euler is guaranteed. Its `str` is the table."""

    findings: tuple[Finding, ...]
    time_order: float | None
    space_order: float | None
    """In h, or in 1/N with N modes per axis."""
    lowest_p: float | None
    """The orders hold from this p on, and for p = 2 with the maximum outside the expectation."""
    reason: str
    """Why no order is guaranteed, or with what reservation; otherwise empty."""

    def __getitem__(self, name: str) -> Finding:
        return {finding.name: finding for finding in self.findings}[name]

    def describe(self) -> dict[str, Any]:
        """Ready for JSON."""
        return asdict(self)

    def __str__(self) -> str:
        rows = [
            (each.assumption, _ANSWERS[each.holds], _GROUNDS[each.basis], each.detail)
            for each in self.findings
        ]
        table = _aligned([("assumption", "holds", "grounds", ""), *rows])
        return "\n".join([*table, "", *textwrap.wrap(self._verdict(), 100)])

    def __repr__(self) -> str:
        return str(self)

    def _verdict(self) -> str:
        if self.time_order is None:
            return f"Guaranteed: no order, because {self.reason}."
        orders = "order 1/2 in time" + (" and order 1 in space" if self.space_order else "")
        norm = "max_k (E‖error‖^p)^(1/p)" if self.space_order else "(E max_k |error|^p)^(1/p)"
        second = "" if self.space_order else " with the maximum outside the expectation"
        verdict = (
            f"Guaranteed: {orders}, in {norm} for p ≥ {self.lowest_p:g}, and for p = 2{second}."
        )
        if any(finding.basis is Basis.SAMPLED for finding in self.findings):
            verdict += " Answers found by sampling are taken as true."
        return f"{verdict} Note: {self.reason}." if self.reason else verdict


def _aligned(rows: list[tuple[str, ...]]) -> Iterable[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
