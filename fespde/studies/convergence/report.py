"""A convergence study as a table for the terminal, as CSV, as LaTeX, and as panels of figures."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fespde.errors import InputError
from fespde.plotting.output import literal
from fespde.plotting.studies import ErrorCurve, ErrorPanel
from fespde.results.report import Report, Table, csv_text, latex_text
from fespde.studies.convergence.design import Refine
from fespde.studies.convergence.errors import MeasuredErrors
from fespde.studies.convergence.rates import UNKNOWN, Interval, Norm, Rate

COLUMNS = (
    *("scheme", "norm", "p", "observable", "level", "steps", "error", "low", "high", "slope"),
    *("order", "order_low", "order_high", "guaranteed", "blown_up", "seconds_per_path"),
    "marked",
)
"""The header of the CSV table."""
_MARK = "†"


def convergence_report(study: MeasuredErrors) -> Report:
    """The errors in the theorem's norm, the orders in every norm, and the weak errors."""
    refined = "space and time" if study.refine is Refine.BOTH else study.refine
    lines: Report = [heading(study, f"Convergence in {refined}")]
    marked = False
    for scheme in study.schemes:
        lines += ["", f"{scheme}, error {study.norms[0].formula}"]
        rates = {f"p = {p:g}": study.rate(p, scheme=scheme) for p in study.p}
        lines += [Table(_error_rows(study, rates)), "", Table([*_order_rows(study, scheme)])]
        if weak := {name: study.weak(name, scheme) for name in study.observables}:
            orders = [cell for rate in weak.values() for cell in (order_text(rate), "")]
            rows = [*_error_rows(study, weak), ["order", *[""] * _paired(study), *orders]]
            lines += ["", f"{scheme}, weak error at the final time", Table(rows)]
        in_all_norms = (study.rate(p, norm, scheme) for p in study.p for norm in study.norms)
        marked |= any(rate.marked for rate in (*rates.values(), *weak.values()))
        marked |= any(map(has_marked_order, in_all_norms))
    lines += footnote(marked)
    if reason := study.summary["theory"]["reason"]:
        lines += ["", f"Theory: {reason}"]
    return lines


def heading(study: MeasuredErrors, subject: str) -> str:
    """A report's first line, which names the reference, the paths and the seed."""
    return (
        f"{subject} against {_reference(study)}: {study.paths} "
        f"path{'s' * (study.paths > 1)}, seed {study.summary['seed']}, 95 % intervals"
    )


def footnote(marked: bool) -> Report:
    """The lines that explain the mark on a rate, if the report has `marked` any."""
    note = f"{_MARK} Rare paths carry this moment, so its intervals may be too narrow."
    return ["", note] if marked else []


def has_marked_order(rate: Rate) -> bool:
    """Whether `order_text` puts the mark on this rate."""
    return rate.marked and not math.isnan(rate.order.estimate)


def _reference(study: MeasuredErrors) -> str:
    """The reference in words, such as "2048 steps of milstein"."""
    case = study.summary["case"]
    if case["study"]["exact"] is not None:
        return "the exact solution"
    steps = f" and {case['time']['steps']} steps" * _paired(study)
    scheme = f" of {study.reference_scheme}" * ("reference_scheme" in case["study"])
    return f"{case['study']['reference']} {study.summary['unit']}{steps}{scheme}"


def _paired(study: MeasuredErrors) -> bool:
    """Whether each level is a pair of a size in space and a number of steps."""
    return study.refine is Refine.BOTH


def _level_cells(study: MeasuredErrors) -> list[list[str]]:
    """The first columns of a table, which name the levels, with their header."""
    steps = study.summary["case"]["study"]["steps"]
    rows = [(study.summary["unit"], "steps"), *zip(study.levels, steps, strict=True)]
    return [list(map(str, row[: 1 + _paired(study)])) for row in rows]


def _error_rows(study: MeasuredErrors, rates: dict[str, Rate]) -> list[list[str]]:
    """A table with a row for each level, and each rate's error and slope in it."""
    head, *rows = _level_cells(study)
    for title, rate in rates.items():
        head += [title + f" {_MARK}" * rate.marked, "slope"]
        for place, (row, slope) in enumerate(zip(rows, (UNKNOWN, *rate.slopes), strict=True)):
            row += [error_text(rate, place), _slope(slope)]
    return [head, *rows]


def _order_rows(study: MeasuredErrors, scheme: str) -> Iterator[list[str]]:
    """A table of one scheme's orders, with a row for each norm."""
    yield ["order in", *(f"p = {p:g}" for p in study.p), study.certainty]
    for norm in study.norms:
        orders = (order_text(study.rate(p, norm, scheme)) for p in study.p)
        yield [norm, *orders, _guarantee(study.guaranteed(norm, scheme))]


def error_text(rate: Rate, place: int) -> str:
    """The error at level number `place`, with its interval."""
    return interval_text(Interval(rate.errors[place], rate.low[place], rate.high[place]))


def interval_text(error: Interval) -> str:
    """An estimate and its interval, as in 2.31e-02 [2.25e-02, 2.40e-02]."""
    if not math.isfinite(error.estimate):
        return "blown up"
    if error.estimate == 0 or not error.low < error.high:
        return f"{error.estimate:.2e}"
    return "{:.2e} [{:.2e}, {:.2e}]".format(*error)


def order_text(rate: Rate) -> str:
    """The fitted order and its interval, with a mark if rare paths carry it."""
    order = rate.order
    if math.isnan(order.estimate):
        return "not fitted"
    interval = "" if math.isnan(order.low) else f" [{order.low:.2f}, {order.high:.2f}]"
    return f"{order.estimate:.2f}{interval}" + f" {_MARK}" * rate.marked


def _slope(slope: Interval) -> str:
    return "" if math.isnan(slope.estimate) else f"{slope.estimate:.2f}"


def _guarantee(order: float | None) -> str:
    return "none" if order is None else f"{order:.3g}"


def csv_table(study: MeasuredErrors) -> str:
    return csv_text(COLUMNS, number_rows(study))


def number_rows(study: MeasuredErrors) -> list[list[object]]:
    """The rows under `COLUMNS`, one for each scheme, kind of error and level."""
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
                numbers = [float(number) for number in (*errors, slope.estimate, *rate.order)]
                known = [None if math.isnan(number) else number for number in numbers]
                level = (study.levels[place], steps[place])
                rows.append(
                    [scheme, *names, *level, *known, guaranteed, *costs[place], int(rate.marked)]
                )
    return rows


def latex_table(study: MeasuredErrors, norm: Norm) -> str:
    """One norm's errors and orders as a `tabular`, which needs no package."""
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
    """An error in LaTeX, with the distances to its interval's ends as sub- and superscript."""
    error, low, high = rate.errors[place], rate.low[place], rate.high[place]
    if not math.isfinite(error):
        return error_text(rate, place)
    digits, power = f"{error:.2e}".split("e")
    if error and low < high:
        down, up = (f"{(end - error) / 10.0 ** int(power):+.2f}" for end in (low, high))
        digits += f"_{{{down}}}^{{{up}}}".replace("inf", r"\infty")
    return rf"${digits} \times 10^{{{int(power)}}}$"


def scheme_name(scheme: str) -> str:
    """A scheme's label as a sentence would have it, such as "backward Euler"."""
    proper = {"crank_nicolson": "Crank-Nicolson", "milstein": "Milstein", "bdf2": "BDF2"}
    return proper.get(scheme, scheme.replace("_", " ").replace("euler", "Euler"))


def _curve(name: str, rate: Rate) -> ErrorCurve:
    """A rate's errors against its levels, labelled with `name` and the order."""
    label = name if math.isnan(rate.order.estimate) else f"{name}: {order_text(rate)}"
    return ErrorCurve(label, rate.levels.astype(float), rate.errors, rate.low, rate.high)


def error_panels(study: MeasuredErrors, norm: Norm) -> list[ErrorPanel]:
    """The panels of the strong errors: one with every p, or for several schemes one for each p."""
    groups = {"": {f"$p = {p:g}$": study.rate(p, norm) for p in study.p}}
    if len(study.schemes) > 1:
        groups = {
            f"$p = {p:g}$": {
                scheme_name(scheme): study.rate(p, norm, scheme) for scheme in study.schemes
            }
            for p in study.p
        }
    guaranteed = [study.guaranteed(norm, scheme) for scheme in study.schemes]
    slopes = _guide_slopes(study.rate(norm=norm), guaranteed)
    return [
        ErrorPanel(
            title,
            _axis_label(study),
            f"${norm.latex}$",
            [_curve(*item) for item in rates.items()],
            slopes,
        )
        for title, rates in groups.items()
    ]


def weak_error_panels(study: MeasuredErrors) -> list[ErrorPanel]:
    """A panel of weak errors for each observable, with every scheme in it."""
    if not study.observables:
        raise InputError('the study has no observables. Give it observables={"name": "formula"}.')
    drawn = []
    for name in study.observables:
        rates = [study.weak(name, scheme) for scheme in study.schemes]
        curves = [
            _magnitude(_curve(scheme_name(scheme), rate))
            for scheme, rate in zip(study.schemes, rates, strict=True)
        ]
        slopes = _guide_slopes(rates[0], [])
        drawn.append(ErrorPanel(literal(name), _axis_label(study), "|weak error|", curves, slopes))
    return drawn


def cost_panels(study: MeasuredErrors, norm: Norm) -> list[ErrorPanel]:
    """A panel of errors against seconds for each p, with every scheme in it."""

    def against_cost(p: float, scheme: str) -> ErrorCurve:
        seconds = np.array(study.seconds_per_path(scheme))
        return replace(
            _curve("", study.rate(p, norm, scheme)), label=scheme_name(scheme), x=seconds
        )

    return [
        ErrorPanel(
            f"$p = {p:g}$",
            "seconds of stepping per path",
            f"${norm.latex}$",
            [against_cost(p, scheme) for scheme in study.schemes],
        )
        for p in study.p
    ]


def _axis_label(study: MeasuredErrors) -> str:
    return study.summary["unit"] + ", with the steps refined too" * (study.refine is Refine.BOTH)


def _guide_slopes(rate: Rate, guaranteed: list[float | None]) -> list[float]:
    """The guaranteed orders, and the multiple of ½ that is nearest to the fitted one."""
    nearest = round(2 * rate.order.estimate) / 2 if math.isfinite(rate.order.estimate) else None
    return sorted(slope for slope in {*guaranteed, nearest} if slope and slope > 0)


def _magnitude(signed: ErrorCurve) -> ErrorCurve:
    """A curve of signed errors as a curve of their sizes."""
    ends = np.sort(np.sign(signed.y) * np.array([signed.low, signed.high]), axis=0)
    return replace(signed, y=np.abs(signed.y), low=ends[0], high=ends[1])
