"""The tables and figures in a convergence study's result directory."""

from pathlib import Path
from typing import Any

from fespde.plotting.convergence import drawing
from fespde.plotting.output import present
from fespde.results.storage import is_read_only
from fespde.results.stored import SUMMARY
from fespde.runtime.files import write_text
from fespde.studies import panels, tables
from fespde.studies.result import Convergence


def write_files(study: Convergence, folder: Path, fresh: bool, comm: Any) -> None:
    """On `comm`'s first rank. Unless the study is `fresh`, only those missing or out of date."""
    if is_read_only(folder):
        return
    norm, stored_at = study.norms[0], (folder / SUMMARY).stat().st_mtime

    def wanted(file: Path) -> bool:
        return fresh or not file.exists() or file.stat().st_mtime < stored_at

    if wanted(file := folder / "errors.csv"):
        write_text(file, tables.csv_table(study))
    if wanted(file := folder / "errors.tex"):
        write_text(file, tables.latex_table(study, norm))
    figures = {
        "convergence": panels.errors(study, norm),
        "cost": study.cost_panels(norm) if len(study.schemes) > 1 or not study.of_orders else [],
        "weak": panels.weak_errors(study) if study.observables else [],
    }
    for name, drawn in figures.items():
        files = [folder / f"{name}{suffix}" for suffix in (".png", ".pdf")]
        if drawn:
            for file in filter(wanted, files):
                present(drawing(drawn), file, name, comm)
        elif fresh and all(file.exists() for file in files):  # of the study that this replaced
            for file in files:
                file.unlink()
