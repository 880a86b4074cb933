"""What `compare` returns."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fespde.plotting.convergence import Panel
from fespde.results.case import plain
from fespde.results.report import Report, Table
from fespde.runtime.arrays import Floats
from fespde.runtime.files import FileName
from fespde.runtime.validation import positive_number
from fespde.studies import tables
from fespde.studies.bootstrap import Interval
from fespde.studies.findings import checked_p, p_key
from fespde.studies.rates import Norm
from fespde.studies.result import Convergence

# Beyond this factor in the steps, a fitted order says little.
_FURTHEST = 1000


class Cost(NamedTuple):
    """What a scheme needs to reach an error. Infinite if its errors do not fall that far."""

    seconds: Interval
    """Of stepping one path. The interval is that of the errors, and not of the clock."""
    steps: float
    """The steps that reach the error."""
    basis: str
    """Either "interpolated" between levels, "extrapolated" beyond the finest, "at most" if the
    coarsest usable level is accurate enough, or "not reached"."""


@dataclass(frozen=True, eq=False, repr=False)
class WorkPrecision(Convergence):
    """A `Convergence` in time of several schemes, read as error against seconds."""

    kind = "compare"
    of_orders = False

    def target(self, p: float | None = None, norm: str | None = None) -> float:
        """The error whose cost the table gives.

        Args:
            p, norm: As in `Convergence.rate`.

        Returns:
            The study's `relative_error`, times the solution's largest L^p norm over time.

        Raises:
            InputError: For a p below 1, or an unknown norm.
        """
        exponent = self.p[0] if p is None else checked_p([p])[0]
        measure = self.checked_norm(norm)
        sizes = self.samples["size"][:, -1 if measure is Norm.H1 else 0]
        sizes = sizes[:, -1:] if measure is Norm.FINAL else sizes
        scale = float(sizes.max()) or 1.0
        size = scale * float(((sizes / scale) ** exponent).mean(axis=0).max()) ** (1 / exponent)
        return self.summary["case"]["study"]["relative_error"] * size

    def cost(
        self,
        scheme: str | None = None,
        error: float | None = None,
        p: float | None = None,
        norm: str | None = None,
    ) -> Cost:
        """What a scheme needs to reach an error.

        Args:
            error: Absolute; by default the `target`.
            scheme, p, norm: As in `Convergence.rate`.

        Returns:
            A `Cost`.

        Raises:
            InputError: For an error that is not positive, and as `Convergence.rate` does.
        """
        error = self.target(p, norm) if error is None else positive_number(error, "error")
        rate, seconds = self.rate(p, norm, scheme), np.log(self.seconds_per_path(scheme))
        levels, order = np.log(rate.levels), rate.order
        # A lower order is the dearer one, beyond the finest level.
        curves = (rate.errors, order.estimate), (rate.low, order.high), (rate.high, order.low)
        places = [_place(levels, each, error, np.nan_to_num(r, nan=order[0])) for each, r in curves]
        places[1:] = np.fmin(places[0], places[1]), np.fmax(places[0], places[2])
        times = [np.interp(at, levels, seconds) + max(at - levels[-1], 0) for at in places]
        basis = "interpolated"
        if places[0] > levels[-1]:
            basis = "extrapolated" if math.isfinite(places[0]) else "not reached"
        elif places[0] in levels:
            basis = "at most"
        interval = Interval(*np.exp([times[0], min(times), max(times)]).tolist())
        return Cost(interval, math.exp(places[0]), basis)

    def describe(self) -> dict[str, Any]:
        def entry(cost: Cost) -> dict[str, Any]:
            return cost._asdict() | {"seconds": cost.seconds._asdict()}

        costs = {
            p_key(p): {
                "error": self.target(p),
                "schemes": {each: entry(self.cost(each, p=p)) for each in self.schemes},
            }
            for p in self.p
        }
        return super().describe() | plain({"costs": costs})

    def cost_panels(self, norm: Norm) -> list[Panel]:
        pairs = zip(self.p, super().cost_panels(norm), strict=True)
        return [replace(panel, target=self.target(p, norm)) for p, panel in pairs]

    def plot(
        self, *, file: FileName | None = None, norm: str | None = None, comm: Any = None
    ) -> Path | None:
        """Draw each scheme's errors against seconds, with the `target`.

        Args:
            file, norm, comm: As in `Convergence.plot`.

        Returns:
            The file that this rank wrote, if any.

        Raises:
            InputError: As `Convergence.plot` does.
        """
        return self.plot_cost(file=file, norm=norm, comm=comm)

    def _report(self) -> Report:
        lines: Report = [tables.heading(self, "Schemes"), "", f"error {self.norms[0].formula}"]
        lines.append(Table([*self._error_rows()]))
        share = 100 * self.summary["case"]["study"]["relative_error"]
        for p in self.p:
            aim = f"{self.target(p):.2e} for p = {p:g}, which is {share:g} % of the solution"
            rows = Table([*self._cost_rows(p)], left=True)
            lines += ["", f"To reach an error of {aim}", rows]
        return tables.with_footnote(lines)

    def __repr__(self) -> str:
        return f"<WorkPrecision of {', '.join(self.schemes)}: {self.paths} paths>"

    def _error_rows(self) -> Iterator[list[str]]:
        yield ["scheme", "steps", "seconds/path", *(f"p = {p:g}" for p in self.p)]
        for scheme in self.schemes:
            rates = [self.rate(p, scheme=scheme) for p in self.p]
            for place, seconds in enumerate(self.seconds_per_path(scheme)):
                errors = (tables.error_text(rate, place) for rate in rates)
                yield ["" if place else scheme, str(self.levels[place]), f"{seconds:.2e}", *errors]
            yield ["", "order", "", *map(tables.order_text, rates)]

    def _cost_rows(self, p: float) -> Iterator[list[str]]:
        costs = {scheme: self.cost(scheme, p=p) for scheme in self.schemes}
        best = min(cost.seconds.estimate for cost in costs.values())
        yield ["scheme", "steps", "seconds/path", "× fastest", ""]
        for scheme, (seconds, steps, basis) in sorted(costs.items(), key=lambda each: each[1]):
            cells = [""] * 3
            if math.isfinite(steps):
                ratio = f"{seconds.estimate / best:.1f}"
                cells = [f"{steps:.0f}", tables.interval_text(seconds), ratio]
            yield [scheme, *cells, basis]


def _place(levels: Floats, errors: Floats, wanted: float, order: float) -> float:
    """The logarithm of the steps from which on the errors are at most `wanted`."""
    above = np.flatnonzero(~(errors <= wanted))
    if not len(above):
        return float(levels[0])
    last = above[-1]
    with np.errstate(all="ignore"):
        excess = float(np.log(errors[last] / wanted))
        if last == len(levels) - 1:
            further = excess / order if order > 0 else math.inf
            return float(levels[-1] + further) if further < math.log(_FURTHEST) else math.inf
        share = excess / np.log(errors[last] / errors[last + 1])
    if not 0 < share < 1:  # after a level that blew up, or before one that is exact
        return float(levels[last + 1])
    return float(levels[last] + share * (levels[last + 1] - levels[last]))
