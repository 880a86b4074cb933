"""A convergence study as text: for a terminal or a notebook, as CSV and as LaTeX."""

import math
from collections.abc import Iterator

from fespde.results.report import Report, Table, as_text, csv_text, latex_text
from fespde.studies.bootstrap import UNKNOWN, Interval
from fespde.studies.findings import Findings
from fespde.studies.plan import Refine
from fespde.studies.rates import Norm, Rate

COLUMNS = (
    *("scheme", "norm", "p", "observable", "level", "steps", "error", "low", "high", "slope"),
    *("order", "order_low", "order_high", "guaranteed", "blown_up", "seconds_per_path"),
    "marked",
)
_MARK = "†"


def report(study: Findings) -> Report:
    """The errors in the theorem's norm, the orders in every norm, and the weak errors."""
    refined = "space and time" if study.refine is Refine.BOTH else study.refine
    lines: Report = [heading(study, f"Convergence in {refined}")]
    for scheme in study.schemes:
        lines += ["", f"{scheme}, error {study.norms[0].formula}"]
        rates = {f"p = {p:g}": study.rate(p, scheme=scheme) for p in study.p}
        lines += [Table(_error_rows(study, rates)), "", Table([*_order_rows(study, scheme)])]
        if weak := {name: study.weak(name, scheme) for name in study.observables}:
            orders = [cell for rate in weak.values() for cell in (order_text(rate), "")]
            rows = [*_error_rows(study, weak), ["order", *[""] * _paired(study), *orders]]
            lines += ["", f"{scheme}, weak error at the final time", Table(rows)]
    lines = with_footnote(lines)
    if reason := study.summary["theory"]["reason"]:
        lines += ["", f"Theory: {reason}"]
    return lines


def heading(study: Findings, subject: str) -> str:
    return (
        f"{subject} against {_reference(study)}: {study.paths} "
        f"path{'s' * (study.paths > 1)}, seed {study.summary['seed']}, 95 % intervals"
    )


def with_footnote(lines: Report) -> Report:
    note = f"{_MARK} Rare paths carry this moment, so its intervals may be too narrow."
    return [*lines, "", note] if _MARK in as_text(lines) else lines


def _reference(study: Findings) -> str:
    case = study.summary["case"]
    if case["study"]["exact"] is not None:
        return "the exact solution"
    steps = f" and {case['time']['steps']} steps" * _paired(study)
    scheme = f" of {study.reference_scheme}" * ("reference_scheme" in case["study"])
    return f"{case['study']['reference']} {study.summary['unit']}{steps}{scheme}"


def _paired(study: Findings) -> bool:
    return study.refine is Refine.BOTH


def _level_cells(study: Findings) -> list[list[str]]:
    """The columns that name the levels, with their heading."""
    steps = study.summary["case"]["study"]["steps"]
    rows = [(study.summary["unit"], "steps"), *zip(study.levels, steps, strict=True)]
    return [list(map(str, row[: 1 + _paired(study)])) for row in rows]


def _error_rows(study: Findings, rates: dict[str, Rate]) -> list[list[str]]:
    head, *rows = _level_cells(study)
    for title, rate in rates.items():
        head += [title + f" {_MARK}" * rate.marked, "slope"]
        for place, (row, slope) in enumerate(zip(rows, (UNKNOWN, *rate.slopes), strict=True)):
            row += [error_text(rate, place), _slope(slope)]
    return [head, *rows]


def _order_rows(study: Findings, scheme: str) -> Iterator[list[str]]:
    yield ["order in", *(f"p = {p:g}" for p in study.p), study.certainty]
    for norm in study.norms:
        orders = (order_text(study.rate(p, norm, scheme)) for p in study.p)
        yield [norm, *orders, _guarantee(study.guaranteed(norm, scheme))]


def error_text(rate: Rate, place: int) -> str:
    return interval_text(Interval(rate.errors[place], rate.low[place], rate.high[place]))


def interval_text(error: Interval) -> str:
    """As in 2.31e-02 [2.25e-02, 2.40e-02]."""
    if not math.isfinite(error.estimate):
        return "blown up"
    if error.estimate == 0 or not error.low < error.high:
        return f"{error.estimate:.2e}"
    return "{:.2e} [{:.2e}, {:.2e}]".format(*error)


def order_text(rate: Rate) -> str:
    order = rate.order
    if math.isnan(order.estimate):
        return "not fitted"
    interval = "" if math.isnan(order.low) else f" [{order.low:.2f}, {order.high:.2f}]"
    return f"{order.estimate:.2f}{interval}" + f" {_MARK}" * rate.marked


def _slope(slope: Interval) -> str:
    return "" if math.isnan(slope.estimate) else f"{slope.estimate:.2f}"


def _guarantee(order: float | None) -> str:
    return "none" if order is None else f"{order:.3g}"


def csv_table(study: Findings) -> str:
    return csv_text(COLUMNS, number_rows(study))


def number_rows(study: Findings) -> list[list[object]]:
    """Under `COLUMNS`, one for each scheme, measure and level."""
    rows = []
    steps = study.summary["case"]["study"]["steps"]
    for scheme in study.schemes:
        rates: list[tuple[tuple[object, ...], Rate, float | None]] = [
            ((norm.value, p, None), study.rate(p, norm, scheme), study.guaranteed(norm, scheme))
            for norm in study.norms
            for p in study.p
        ]
        rates += [(("weak", None, n), study.weak(n, scheme), None) for n in study.observables]
        costs = list(zip(study.blown_up(scheme), study.seconds_per_path(scheme), strict=True))
        for names, rate, guaranteed in rates:
            for place, slope in enumerate((UNKNOWN, *rate.slopes)):
                errors = (rate.errors[place], rate.low[place], rate.high[place])
                numbers = [float(each) for each in (*errors, slope.estimate, *rate.order)]
                known = [None if math.isnan(number) else number for number in numbers]
                level = (study.levels[place], steps[place])
                rows.append(
                    [scheme, *names, *level, *known, guaranteed, *costs[place], int(rate.marked)]
                )
    return rows


def latex_table(study: Findings, norm: Norm) -> str:
    """It needs no package."""
    head, *levels = _level_cells(study)
    named, width = len(head), len(head) + 2 * len(study.p)

    def spanning(columns: int, text: str, side: str = "c") -> str:
        return rf"\multicolumn{{{columns}}}{{{side}}}{{{text}}}"

    def line(*cells: str) -> str:
        return " & ".join(cells) + r" \\"

    lines = [rf"\begin{{tabular}}{{{'r' * named}{'cr' * len(study.p)}}}", r"\hline"]
    lines.append(line(*[""] * named, *(spanning(2, f"$p = {p:g}$") for p in study.p)))
    lines += [line(*map(latex_text, head), *["error", "slope"] * len(study.p)), r"\hline"]
    for scheme in study.schemes:
        rates = [study.rate(p, norm, scheme) for p in study.p]
        guaranteed = _guarantee(study.guaranteed(norm, scheme))
        title = f"{scheme_name(scheme)}, ${norm.latex}$; {study.certainty} order: {guaranteed}"
        lines.append(line(spanning(width, title, "l")))
        for place, level in enumerate(levels):
            pairs = [(_latex_error(rate, place), (UNKNOWN, *rate.slopes)[place]) for rate in rates]
            cells = [(error, f"${_slope(slope)}$".replace("$$", "")) for error, slope in pairs]
            lines.append(line(*level, *(cell for pair in cells for cell in pair)))
        texts = (
            order_text(rate).replace("-", "$-$").replace(_MARK, r"$\dagger$") for rate in rates
        )
        orders = (spanning(2, text) for text in texts)
        lines += [line(spanning(named, "order", "r"), *orders), r"\hline"]
    return "\n".join([*lines, r"\end{tabular}", ""])


def _latex_error(rate: Rate, place: int) -> str:
    """The interval's ends are offsets, which is how a reader takes a sub- and a superscript."""
    error, low, high = rate.errors[place], rate.low[place], rate.high[place]
    if not math.isfinite(error):
        return error_text(rate, place)
    digits, power = f"{error:.2e}".split("e")
    if error and low < high:
        down, up = (f"{(end - error) / 10.0 ** int(power):+.2f}" for end in (low, high))
        digits += f"_{{{down}}}^{{{up}}}".replace("inf", r"\infty")
    return rf"${digits} \times 10^{{{int(power)}}}$"


def scheme_name(scheme: str) -> str:
    """As in a sentence: "backward Euler"."""
    proper = {"crank_nicolson": "Crank-Nicolson", "milstein": "Milstein", "bdf2": "BDF2"}
    return proper.get(scheme, scheme.replace("_", " ").replace("euler", "Euler"))
