"""What `check` returns."""

import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from typing import Any

from fespde.diagnostics.bounds import Basis
from fespde.results.report import Table, as_html, as_text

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
    """Its key in an `Assessment`, such as "L_b"."""
    assumption: str
    """In words."""
    holds: bool | None
    """None if that is unknown."""
    basis: Basis
    """Either "proved", "sampled" or "unknown"."""
    detail: str
    """The number or the cause, in words."""
    value: float | None = None
    """The constant, where the assumption has one."""


@dataclass(frozen=True)
class Assessment:
    """The findings, and the orders of backward Euler that follow. Its `str` is the table."""

    findings: tuple[Finding, ...]
    """One for each assumption."""
    time_order: float | None
    """In τ; None if no order can be given, and `reason` then says why."""
    space_order: float | None
    """In h, or in 1/N with N modes per axis."""
    lowest_p: float | None
    """The orders hold from this p on, and for p = 2 with the maximum outside the expectation."""
    reason: str
    """Why no order is guaranteed, or with what reservation; otherwise empty."""
    unproved: tuple[str, ...] = ()
    """The findings that the orders rest on, but that were only sampled or assumed."""

    @property
    def proved(self) -> bool:
        """Whether the orders are guaranteed. If they are given but not proved, they are likely."""
        return self.time_order is not None and not self.unproved

    def __getitem__(self, name: str) -> Finding:
        """One of the findings.

        Args:
            name: Such as "L_b". Iterating over the assessment gives all the names.

        Returns:
            A `Finding`.

        Raises:
            KeyError: For a name that it does not have.
        """
        return {finding.name: finding for finding in self.findings}[name]

    def __iter__(self) -> Iterator[str]:
        return (finding.name for finding in self.findings)

    def describe(self) -> dict[str, Any]:
        """The findings and the orders as plain data.

        Returns:
            A dictionary that is ready for JSON.
        """
        return asdict(self) | {"proved": self.proved}

    def _table(self) -> Table:
        rows = [
            (each.assumption, _answer(each), _GROUNDS[each.basis], each.detail)
            for each in self.findings
        ]
        return Table([("assumption", "holds", "grounds", ""), *rows], left=True)

    def _repr_html_(self) -> str:
        return as_html([self._table(), *self._verdict()])

    def __str__(self) -> str:
        return as_text([self._table(), "", *(textwrap.fill(line, 100) for line in self._verdict())])

    def __repr__(self) -> str:
        return str(self)

    def _verdict(self) -> Iterable[str]:
        if self.time_order is None:
            yield f"Guaranteed: no order, because {self.reason}."
            return
        verdict = "Guaranteed" if self.proved else "Likely"
        if self.space_order:
            yield f"{verdict}: order 1/2 in time and order 1 in space."
            yield f"The error is max_k (E‖e_k‖^p)^(1/p) in L², for p = 2 and p ≥ {self.lowest_p:g}."
        else:
            yield f"{verdict}: order 1/2 in time."
            yield "The error is (E max_k |e_k|^p)^(1/p) for p ≥ 4, and max_k (E |e_k|²)^(1/2)."
        if self.unproved:
            yield f"Not proved: {'; '.join(self[name].assumption for name in self.unproved)}."
        if self.reason:
            yield f"Note: {self.reason}."


def _answer(finding: Finding) -> str:
    return "likely" if finding.holds and finding.basis is Basis.SAMPLED else _ANSWERS[finding.holds]
