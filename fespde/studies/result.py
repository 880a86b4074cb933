"""What `convergence` returns."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Self

from fespde.plotting.convergence import Panel, drawing
from fespde.plotting.output import present
from fespde.results.case import plain
from fespde.results.labelled import data_frame
from fespde.results.report import Report
from fespde.results.result import Result
from fespde.results.storage import Tree
from fespde.results.stored import Stored
from fespde.runtime.arrays import Floats
from fespde.runtime.files import FileName, checked_file, is_writer, write_text
from fespde.studies import panels, tables
from fespde.studies.diagnostics import diagnose
from fespde.studies.findings import Findings, checked_p, p_key
from fespde.studies.rates import Norm


@dataclass(frozen=True, eq=False, repr=False)
class Convergence(Findings, Result):
    """The errors of every path at every level, and the orders that follow from them.

    `print` shows the table. Nothing here is collective, and `comm`'s first rank writes files.
    """

    kind = "converge"
    of_orders: ClassVar[bool] = True
    """Whether the orders are its point, so that what only concerns them is worth a warning."""

    @classmethod
    def from_stored(cls, stored: Stored) -> Self:
        samples: Mapping[str, Floats] = stored.arrays["samples"]
        return cls(stored.summary, samples)

    def with_p(self, p: Any) -> Self:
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

    def describe(self) -> dict[str, Any]:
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

    def to_csv(self, file: FileName | None = None, *, comm: Any = None) -> str:
        """Every error and order, with a line for each scheme, norm, p and level.

        Args:
            file: A .csv file to write too.
            comm: The communicator whose first rank writes.

        Returns:
            The text.

        Raises:
            InputError: For another suffix, or a file that cannot be written.
        """
        return _written(tables.csv_table(self), file, ".csv", comm)

    def to_pandas(self) -> Any:
        """The table of `to_csv`, for pandas.

        Returns:
            A `pandas.DataFrame`.
        """
        return data_frame(tables.COLUMNS, tables.number_rows(self))

    def to_latex(
        self, file: FileName | None = None, *, norm: str | None = None, comm: Any = None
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
        return _written(tables.latex_table(self, self.checked_norm(norm)), file, ".tex", comm)

    def plot(
        self, *, file: FileName | None = None, norm: str | None = None, comm: Any = None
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
        drawn = panels.errors(self, self.checked_norm(norm))
        return present(drawing(drawn), file, "convergence", comm)

    def plot_cost(
        self, *, file: FileName | None = None, norm: str | None = None, comm: Any = None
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
        return present(drawing(drawn), file, "cost", comm)

    def cost_panels(self, norm: Norm) -> list[Panel]:
        return panels.costs(self, norm)

    def plot_weak(self, *, file: FileName | None = None, comm: Any = None) -> Path | None:
        """Draw the size of each observable's weak error against the resolution.

        Args:
            file, comm: As in `Convergence.plot`.

        Returns:
            The file that this rank wrote, if any.

        Raises:
            InputError: For a study without observables, or a file that cannot be written.
        """
        return present(drawing(panels.weak_errors(self)), file, "weak", comm)

    def _report(self) -> Report:
        return tables.report(self)

    def _shown_warnings(self) -> tuple[str, ...]:
        return self.warnings

    def stored_arrays(self) -> Tree:
        return {"samples": self.samples}

    def __repr__(self) -> str:
        orders = ", ".join(f"{self.order(p).estimate:.2f} (p = {p:g})" for p in self.p)
        return f"<Convergence in {self.refine}: {self.paths} paths, orders {orders}>"


def _written(text: str, file: FileName | None, suffix: str, comm: Any) -> str:
    if file is not None:
        target = checked_file(file, (suffix,))
        if is_writer(comm):
            write_text(target, text)
    return text
