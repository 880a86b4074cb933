"""What `estimate` returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Self

from fespde.plotting.multilevel import draw_levels
from fespde.plotting.output import present
from fespde.results.labelled import data_frame
from fespde.results.report import Report
from fespde.results.result import Result
from fespde.results.stored import Stored
from fespde.studies.multilevel import report


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Result):
    """An expectation with its errors, the same on every rank. Print it for the table of levels."""

    estimate: float
    """The sum of the levels' means."""
    standard_error: float
    """The sampling error of that sum."""
    bias: float
    """The estimated size of the finest level's bias; NaN if there is nothing to go by."""
    converged: bool
    """Whether the tolerance was reached."""
    summary: Mapping[str, Any]
    """The case, the levels, the rates and the warnings, as in summary.json."""

    kind = "estimate"

    @classmethod
    def from_stored(cls, stored: Stored) -> Self:
        names = ("estimate", "standard_error", "bias", "converged")
        return cls(**{name: stored.summary[name] for name in names}, summary=stored.summary)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Why the estimate may not be trusted, each with what would help."""
        return tuple(self.summary["warnings"])

    def plot(self, *, file: str | PathLike[str] | None = None, comm: Any = None) -> Path | None:
        """Draw the table of levels: their means, variances, costs, paths and checks.

        Args:
            file: A .png, .pdf, .svg or .jpg; by default a window or the notebook.
            comm: The communicator whose first rank draws.

        Returns:
            The file that this rank wrote, if any.

        Raises:
            InputError: For another suffix, or a file that cannot be written.
        """
        return present(partial(draw_levels, self.summary), file, "levels", comm)

    def to_pandas(self) -> Any:
        """The table of levels, for pandas.

        Returns:
            A `pandas.DataFrame` with the columns of `summary["levels"]`.
        """
        levels = self.summary["levels"]
        header = list(levels[0] if levels else ["level"])
        return data_frame(header, ([row[key] for key in header] for row in levels), "level")

    def _report(self) -> Report:
        return report.shown(self.summary)

    def _shown_warnings(self) -> tuple[str, ...]:
        return self.warnings

    def __repr__(self) -> str:
        levels = len(self.summary["levels"])
        return f"<Estimate: {self.estimate:.6g} ± {self.standard_error:.2g}, {levels} levels>"
