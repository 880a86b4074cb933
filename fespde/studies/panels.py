"""What a convergence study's figures show."""

import math
from dataclasses import replace

import numpy as np

from fespde.errors import InputError
from fespde.plotting.convergence import Curve, Panel
from fespde.plotting.output import literal
from fespde.studies.findings import Findings
from fespde.studies.plan import Refine
from fespde.studies.rates import Norm, Rate
from fespde.studies.tables import order_text, scheme_name


def curve(name: str, rate: Rate) -> Curve:
    label = name if math.isnan(rate.order.estimate) else f"{name}: {order_text(rate)}"
    return Curve(label, rate.levels.astype(float), rate.errors, rate.low, rate.high)


def errors(study: Findings, norm: Norm) -> list[Panel]:
    """One panel with every p; for several schemes, a panel for each p."""
    groups = {"": {f"$p = {p:g}$": study.rate(p, norm) for p in study.p}}
    if len(study.schemes) > 1:
        groups = {
            f"$p = {p:g}$": {scheme_name(each): study.rate(p, norm, each) for each in study.schemes}
            for p in study.p
        }
    guaranteed = [study.guaranteed(norm, scheme) for scheme in study.schemes]
    slopes = _slopes(study.rate(norm=norm), guaranteed)
    return [
        Panel(
            title, _axis(study), f"${norm.latex}$", [curve(*item) for item in rates.items()], slopes
        )
        for title, rates in groups.items()
    ]


def weak_errors(study: Findings) -> list[Panel]:
    """A panel for each observable, with every scheme."""
    if not study.observables:
        raise InputError('the study has no observables. Give it observables={"name": "formula"}.')
    drawn = []
    for name in study.observables:
        rates = [study.weak(name, scheme) for scheme in study.schemes]
        curves = [
            _magnitude(curve(scheme_name(scheme), rate))
            for scheme, rate in zip(study.schemes, rates, strict=True)
        ]
        slopes = _slopes(rates[0], [])
        drawn.append(Panel(literal(name), _axis(study), "|weak error|", curves, slopes))
    return drawn


def costs(study: Findings, norm: Norm) -> list[Panel]:
    """A panel for each p, with every scheme."""

    def against_cost(p: float, scheme: str) -> Curve:
        seconds = np.array(study.seconds_per_path(scheme))
        return replace(curve("", study.rate(p, norm, scheme)), label=scheme_name(scheme), x=seconds)

    return [
        Panel(
            f"$p = {p:g}$",
            "seconds of stepping per path",
            f"${norm.latex}$",
            [against_cost(p, scheme) for scheme in study.schemes],
        )
        for p in study.p
    ]


def _axis(study: Findings) -> str:
    return study.summary["unit"] + ", with the steps refined too" * (study.refine is Refine.BOTH)


def _slopes(rate: Rate, guaranteed: list[float | None]) -> list[float]:
    """The guaranteed orders, and the multiple of ½ that is nearest to the fitted one."""
    nearest = round(2 * rate.order.estimate) / 2 if math.isfinite(rate.order.estimate) else None
    return sorted(slope for slope in {*guaranteed, nearest} if slope and slope > 0)


def _magnitude(signed: Curve) -> Curve:
    ends = np.sort(np.sign(signed.y) * np.array([signed.low, signed.high]), axis=0)
    return replace(signed, y=np.abs(signed.y), low=ends[0], high=ends[1])
