"""What `convergence` and `compare` return."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import ClassVar, NamedTuple, Self

import numpy as np

from fespde.plotting.output import present
from fespde.plotting.studies import ErrorPanel, draw_errors
from fespde.results.case import plain
from fespde.results.labelled import data_frame
from fespde.results.report import Report, Table
from fespde.results.result import Result
from fespde.results.storage import Tree, is_read_only
from fespde.results.stored import SUMMARY, Stored
from fespde.runtime.arrays import Floats
from fespde.runtime.files import FileName, checked_file, is_writer, write_text
from fespde.runtime.foreign import Communicator, JsonObject, PandasFrame
from fespde.runtime.validation import positive_number
from fespde.studies.convergence import report
from fespde.studies.convergence.doubts import diagnose
from fespde.studies.convergence.errors import MeasuredErrors, checked_p, p_key
from fespde.studies.convergence.rates import Interval, Norm

# Beyond this factor in the steps, a fitted order says little.
_FURTHEST = 1000


@dataclass(frozen=True, eq=False, repr=False)
class Convergence(MeasuredErrors, Result):
    """The errors of every path at every level, and the orders that follow from them.

    `print` shows the table. Only `save` is collective, and `comm`'s first rank writes files.
    """

    kind = "converge"
    of_orders: ClassVar[bool] = True
    """Whether the study is about orders, so that doubts about them alone are warned of."""

    @classmethod
    def from_stored(cls, stored: Stored) -> Self:
        samples: Mapping[str, Floats] = stored.arrays["samples"]
        return cls(stored.summary, samples)

    def with_p(self, p: float | Sequence[float]) -> Self:
        """The same paths, measured with other exponents. No path is computed.

        Args:
            p: One exponent, or a list.

        Returns:
            A new study of the same class.

        Raises:
            InputError: For an exponent below 1.
        """
        case = self.summary["case"]
        case = case | {"study": case["study"] | {"p": checked_p(p)}}
        study = replace(self, summary={**self.summary, "case": case})
        return replace(study, summary={**study.summary, **study.describe()})

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Why the orders may not be trusted, each with what would help."""
        return tuple(diagnose(self, self.of_orders))

    def describe(self) -> JsonObject:
        """The summary's entries that are computed from the samples."""
        schemes = {
            scheme: {
                "blown_up": self.blown_up(scheme),
                "strong": {
                    norm: {p_key(p): self.rate(p, norm, scheme).describe() for p in self.p}
                    for norm in self.norms
                },
                "weak": {name: self.weak(name, scheme).describe() for name in self.observables},
            }
            for scheme in self.schemes
        }
        guaranteed = {"guaranteed": self.guaranteed()}
        orders = {p_key(p): self.order(p)._asdict() | guaranteed for p in self.p}
        return plain(
            {"norm": self.norms[0], "orders": orders, "schemes": schemes, "warnings": self.warnings}
        )

    def to_csv(self, file: FileName | None = None, *, comm: Communicator = None) -> str:
        """Every error and order, with a line for each scheme, norm, p and level.

        Args:
            file: A .csv file to write too.
            comm: The communicator whose first rank writes.

        Returns:
            The text.

        Raises:
            InputError: For another suffix, or a file that cannot be written.
        """
        return _written(report.csv_table(self), file, ".csv", comm)

    def to_pandas(self) -> PandasFrame:
        """The table of `to_csv`, for pandas.

        Returns:
            A `pandas.DataFrame`.
        """
        return data_frame(report.COLUMNS, report.number_rows(self))

    def to_latex(
        self, file: FileName | None = None, *, norm: str | None = None, comm: Communicator = None
    ) -> str:
        """A `tabular` of one norm's errors and orders, which needs no package.

        Args:
            file: A .tex file to write too.
            norm: One of `norms`; by default the theorem's.
            comm: The communicator whose first rank writes.

        Returns:
            The text.

        Raises:
            InputError: For an unknown norm, another suffix, or a file that cannot be written.
        """
        return _written(report.latex_table(self, self.checked_norm(norm)), file, ".tex", comm)

    def plot(
        self, *, file: FileName | None = None, norm: str | None = None, comm: Communicator = None
    ) -> Path | None:
        """Draw one norm's errors against the resolution.

        Args:
            file: A .png, .pdf, .svg or .jpg; by default a window or the notebook.
            norm: One of `norms`; by default the theorem's.
            comm: The communicator whose first rank draws.

        Returns:
            The file that this rank wrote, if any.

        Raises:
            InputError: For an unknown norm, another suffix, or a file that cannot be written.
        """
        drawn = report.error_panels(self, self.checked_norm(norm))
        return present(partial(draw_errors, drawn), file, "convergence", comm)

    def plot_cost(
        self, *, file: FileName | None = None, norm: str | None = None, comm: Communicator = None
    ) -> Path | None:
        """Draw each scheme's errors against the time that it took to step one path.

        Args:
            file, norm, comm: As in `Convergence.plot`.

        Returns:
            The file that this rank wrote, if any.

        Raises:
            InputError: As `Convergence.plot` does.
        """
        drawn = self.cost_panels(self.checked_norm(norm))
        return present(partial(draw_errors, drawn), file, "cost", comm)

    def cost_panels(self, norm: Norm) -> list[ErrorPanel]:
        """The panels of `plot_cost`."""
        return report.cost_panels(self, norm)

    def plot_weak(self, *, file: FileName | None = None, comm: Communicator = None) -> Path | None:
        """Draw the size of each observable's weak error against the resolution.

        Args:
            file, comm: As in `Convergence.plot`.

        Returns:
            The file that this rank wrote, if any.

        Raises:
            InputError: For a study without observables, or a file that cannot be written.
        """
        return present(partial(draw_errors, report.weak_error_panels(self)), file, "weak", comm)

    def _report(self) -> Report:
        return report.convergence_report(self)

    def _shown_warnings(self) -> tuple[str, ...]:
        return self.warnings

    def stored_arrays(self) -> Tree:
        return {"samples": self.samples}

    def write_reports(self, folder: Path, fresh: bool, comm: Communicator) -> None:
        """Write the tables and the figures.

        Unless the study is `fresh`, only those are written that are missing or out of date.
        """
        if is_read_only(folder):
            return
        norm, stored_at = self.norms[0], (folder / SUMMARY).stat().st_mtime

        def wanted(file: Path) -> bool:
            return fresh or not file.exists() or file.stat().st_mtime < stored_at

        if wanted(file := folder / "errors.csv"):
            write_text(file, report.csv_table(self))
        if wanted(file := folder / "errors.tex"):
            write_text(file, report.latex_table(self, norm))
        figures = {
            "convergence": report.error_panels(self, norm),
            "cost": self.cost_panels(norm) if len(self.schemes) > 1 or not self.of_orders else [],
            "weak": report.weak_error_panels(self) if self.observables else [],
        }
        for name, drawn in figures.items():
            files = [folder / f"{name}{suffix}" for suffix in (".png", ".pdf")]
            if drawn:
                for file in filter(wanted, files):
                    present(partial(draw_errors, drawn), file, name, comm)
            elif fresh and all(file.exists() for file in files):
                # They are left from a study that this one has replaced.
                for file in files:
                    file.unlink()

    def __repr__(self) -> str:
        orders = ", ".join(f"{self.order(p).estimate:.2f} (p = {p:g})" for p in self.p)
        return f"<Convergence in {self.refine}: {self.paths} paths, orders {orders}>"


def _written(text: str, file: FileName | None, suffix: str, comm: Communicator) -> str:
    """Return `text`, after the first rank of `comm` has written it to `file` if that is given."""
    if file is not None:
        target = checked_file(file, (suffix,))
        if is_writer(comm):
            write_text(target, text)
    return text


class Cost(NamedTuple):
    """What a scheme needs to reach an error. Infinite if its errors do not fall that far."""

    seconds: Interval
    """The time to step one path. Its interval comes from the errors, and not from the clock."""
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
        places = [
            _log_steps_for(levels, errors, error, np.nan_to_num(slope, nan=order[0]))
            for errors, slope in curves
        ]
        places[1:] = np.fmin(places[0], places[1]), np.fmax(places[0], places[2])
        times = [np.interp(at, levels, seconds) + max(at - levels[-1], 0) for at in places]
        basis = "interpolated"
        if places[0] > levels[-1]:
            basis = "extrapolated" if math.isfinite(places[0]) else "not reached"
        elif places[0] in levels:
            basis = "at most"
        interval = Interval(*np.exp([times[0], min(times), max(times)]).tolist())
        return Cost(interval, math.exp(places[0]), basis)

    def describe(self) -> JsonObject:
        """The summary's entries that are computed from the samples, with each scheme's cost."""

        def entry(cost: Cost) -> JsonObject:
            return cost._asdict() | {"seconds": cost.seconds._asdict()}

        costs = {
            p_key(p): {
                "error": self.target(p),
                "schemes": {name: entry(self.cost(name, p=p)) for name in self.schemes},
            }
            for p in self.p
        }
        return super().describe() | plain({"costs": costs})

    def cost_panels(self, norm: Norm) -> list[ErrorPanel]:
        pairs = zip(self.p, super().cost_panels(norm), strict=True)
        return [replace(panel, target=self.target(p, norm)) for p, panel in pairs]

    def plot(
        self, *, file: FileName | None = None, norm: str | None = None, comm: Communicator = None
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
        lines: Report = [report.heading(self, "Schemes"), "", f"error {self.norms[0].formula}"]
        lines.append(Table([*self._error_rows()]))
        share = 100 * self.summary["case"]["study"]["relative_error"]
        for p in self.p:
            aim = f"{self.target(p):.2e} for p = {p:g}, which is {share:g} % of the solution"
            rows = Table([*self._cost_rows(p)], left=True)
            lines += ["", f"To reach an error of {aim}", rows]
        rates = (self.rate(p, scheme=scheme) for p in self.p for scheme in self.schemes)
        return lines + report.footnote(any(map(report.has_marked_order, rates)))

    def __repr__(self) -> str:
        return f"<WorkPrecision of {', '.join(self.schemes)}: {self.paths} paths>"

    def _error_rows(self) -> Iterator[list[str]]:
        """The table of each scheme's seconds and errors at each level."""
        yield ["scheme", "steps", "seconds/path", *(f"p = {p:g}" for p in self.p)]
        for scheme in self.schemes:
            rates = [self.rate(p, scheme=scheme) for p in self.p]
            for place, seconds in enumerate(self.seconds_per_path(scheme)):
                errors = (report.error_text(rate, place) for rate in rates)
                yield ["" if place else scheme, str(self.levels[place]), f"{seconds:.2e}", *errors]
            yield ["", "order", "", *map(report.order_text, rates)]

    def _cost_rows(self, p: float) -> Iterator[list[str]]:
        """The table of what each scheme needs to reach the target, the cheapest first."""
        costs = {scheme: self.cost(scheme, p=p) for scheme in self.schemes}
        best = min(cost.seconds.estimate for cost in costs.values())
        yield ["scheme", "steps", "seconds/path", "× fastest", ""]
        for scheme, (seconds, steps, basis) in sorted(costs.items(), key=lambda item: item[1]):
            cells = [""] * 3
            if math.isfinite(steps):
                ratio = f"{seconds.estimate / best:.1f}"
                cells = [f"{steps:.0f}", report.interval_text(seconds), ratio]
            yield [scheme, *cells, basis]


def _log_steps_for(levels: Floats, errors: Floats, wanted: float, order: float) -> float:
    """The logarithm of the number of steps from which on the errors are at most `wanted`.

    `levels` has the logarithms of the levels' steps. Beyond them the errors fall with `order`.
    """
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
    if not 0 < share < 1:  # The coarser level blew up, or the finer one is exact.
        return float(levels[last + 1])
    return float(levels[last] + share * (levels[last + 1] - levels[last]))
