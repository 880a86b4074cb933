"""The evidence as Markdown tables and figures."""

import math
import re
import shutil
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from catalogue import Study
from pathwise import Rates

import fespde as fs
from fespde.plotting.convergence import Curve, Panel, drawing
from fespde.plotting.output import present
from fespde.studies import panels
from fespde.studies.rates import Norm, Rate
from fespde.studies.tables import order_text

_PLACE = re.compile(r"(?<=<!-- results -->\n).*(?=<!-- end of results -->)", re.DOTALL)
_CAPTIONS = {
    "pathwise": "Moments and the two error representations",
    "sode": "Orders for SODEs",
    "time": "Orders in time for SPDEs",
    "space": "Orders in space for SPDEs",
}


@dataclass
class Report:
    """Gathers the results as they come."""

    exponents: Sequence[int]
    orders: list[list[str]] = field(default_factory=list)
    sections: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    figures: dict[str, list[Panel]] = field(default_factory=dict)

    def add_study(self, study: Study, result: fs.Convergence) -> None:
        case = result.summary["case"]["study"]
        ladder = f"{result.levels[0]}–{result.levels[-1]} {result.summary['unit']}"
        sizes = [ladder, str(case["reference"] or "exact"), str(result.paths)]
        both = study.space is None and study.title.startswith("Theorem")
        for norm in (Norm.E_MAX, Norm.SUP) if both else result.norms[:1]:
            title = study.title + ", all t" * (norm is Norm.SUP)
            orders = [order_text(result.rate(p, norm)) for p in self.exponents]
            claims = [f"{result.guaranteed(norm) or 'none'}", f"{study.expected:g}"]
            self.orders.append([title, *sizes, *orders, *(re.sub(r"\.0$", "", c) for c in claims)])
            drawn = replace(panels.errors(result, norm)[0], title=title)
            self.figures.setdefault(study.figure, []).append(drawn)
        # The table marks the orders that rest on a few paths.
        others = (each for each in result.warnings if "carry the moment" not in each)
        self.notes += [f"- {study.title}: {each}" for each in others]

    def add_moments(self, rates: Rates, paths: int) -> None:
        names = {"grid": "max_k", "between": "sup_t", "explicit": "explicit Euler, max_k"}
        rows = [
            [label, str(p), *(_moment(value) for value in rates[name][p].errors)]
            for name, label in names.items()
            for p in self.exponents
        ]
        levels = rates["grid"][self.exponents[0]].levels
        head = ["(E sup \\|Y\\|^p)^(1/p)", "p", *(f"{steps} steps" for steps in levels)]
        self.sections += [f"### Proposition 2.1, from {paths} paths", _table(head, rows)]
        p = self.exponents[1]
        labels = {"grid": "grid times", "between": "all $t$", "explicit": "explicit Euler"}
        curves = [_curve(label, rates[name][p]) for name, label in labels.items()]
        title, axis = f"Proposition 2.1, $p = {p}$", r"$(\mathrm{E}\,\sup\,|Y|^p)^{1/p}$"
        self.figures.setdefault("pathwise", []).append(Panel(title, "steps", axis, curves))

    def add_representations(self, rates: Rates, paths: int) -> None:
        rows = []
        for name, theorem in (("grid", "2.1"), ("all", "2.2")):
            errors, bounds = rates[f"{name} error"], rates[f"{name} bound"]
            for p in self.exponents:
                pairs = zip(errors[p].errors, bounds[p].errors, strict=True)
                sides = (f"{error:.3f} / {bound:.3f}" for error, bound in pairs)
                rows.append([theorem, str(p), *sides, order_text(errors[p]), order_text(bounds[p])])
            p = self.exponents[1]
            curves = [panels.curve("error", errors[p]), panels.curve("right side", bounds[p])]
            drawn = Panel(f"Theorem {theorem}, $p = {p}$", "steps", "$p$-th root", curves, [0.5])
            self.figures.setdefault("pathwise", []).append(drawn)
        levels = (f"{steps} steps" for steps in rates["grid error"][self.exponents[0]].levels)
        head = ["Theorem", "p", *levels, "order of the error", "order of the right side"]
        title = f"### Theorems 2.1 and 2.2: error / right-hand side, from {paths} paths"
        self.sections += [title, _table(head, rows)]

    def markdown(self, origin: str) -> str:
        exponents = (f"p = {p}" for p in self.exponents)
        head = ["Study", "Levels", "Reference", "Paths", *exponents, "Guaranteed", "Expected"]
        parts = [origin]
        if self.orders:
            parts += ["### Orders, with 95 % intervals", _table(head, self.orders)]
        parts += self.sections
        parts.append("† Rare paths carry this moment, so its interval may be too narrow.")
        if self.notes:
            parts += ["### Other warnings", "\n".join(self.notes)]
        return "\n\n".join(parts) + "\n"

    def write(self, folder: Path, origin: str, suffixes: Sequence[str]) -> None:
        """results.md, and each figure in these formats."""
        pictures = []
        for name, drawn in self.figures.items():
            for suffix in suffixes:
                present(drawing(drawn), folder / "figures" / f"paper_{name}{suffix}", name)
            pictures.append(f"![{_CAPTIONS[name]}](figures/paper_{name}.png)\n")
        text = "\n".join([self.markdown(origin), "### Figures\n", *pictures])
        (folder / "results.md").write_text(text, encoding="utf-8")


def has_place(docs: Path) -> bool:
    page = docs / "paper.md"
    return page.is_file() and bool(_PLACE.search(page.read_text(encoding="utf-8")))


def publish(folder: Path, docs: Path) -> None:
    """Put results.md between the marks in paper.md, and copy the figures beside it."""
    page, results = docs / "paper.md", (folder / "results.md").read_text(encoding="utf-8")
    (docs / "figures").mkdir(exist_ok=True)
    for picture in re.findall(r"\((figures/\w+\.png)\)", results):
        shutil.copyfile(folder / picture, docs / picture)
    page.write_text(_PLACE.sub(lambda _: results, page.read_text("utf-8")), encoding="utf-8")


def _moment(value: float) -> str:
    return f"{value:.3g}" if math.isfinite(value) else "overflow"


def _curve(label: str, rate: Rate) -> Curve:
    return Curve(label, rate.levels.astype(float), rate.errors, rate.low, rate.high)


def _table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (head, ["---"] * len(head), *rows))
