"""Reasons not to trust a study's orders, judged in the theorem's norm."""

from collections.abc import Callable, Iterator

import numpy as np

from fespde.results.ensemble import ObservableKind
from fespde.studies.findings import Findings
from fespde.studies.plan import Refine
from fespde.studies.rates import Rate
from fespde.studies.tails import FEW_PATHS, MANY_PATHS

# A slope has not settled when its whole interval is this far from the order, or this share of it.
_UNSETTLED = 0.07
# An order below this, or below this share of the guaranteed one, is no convergence to speak of.
_FLAT, _SHORT = 0.1, 0.7
# The bound on the reference's error may be this share of a level's error.
_INEXACT = 0.75

type _Check = Callable[[Findings, str, dict[float, Rate]], Iterator[str]]


def diagnose(study: Findings, of_orders: bool = True) -> Iterator[str]:
    """Without `of_orders`, only what casts doubt on the errors themselves."""
    yield from _close_reference(study)
    yield from _undefined(study)
    for scheme in study.schemes:
        rates = {p: study.rate(p, scheme=scheme) for p in study.p}
        checks: list[_Check] = [_blow_up, _round_off, _growth, _stagnation, _few_paths]
        checks += [_unsettled] * of_orders
        if any(_inexact_reference(study, scheme, rates)):  # which explains any odd slope
            checks = [_blow_up, _few_paths, _inexact_reference]
        for message in (found for check in checks for found in check(study, scheme, rates)):
            yield f"{scheme}: {message}" if len(study.schemes) > 1 else message


def _close_reference(study: Findings) -> Iterator[str]:
    case = study.summary["case"]
    own, finest = case["study"], study.levels[-1]
    if own["exact"] is not None:
        wanted = 8 * own["steps"][-1]
        if own["integrals"] and case["time"]["steps"] < wanted:
            yield (
                f"the exact solution's integrals are taken in {case['time']['steps']} steps, too "
                f"close to the finest level to be exact. Give reference = {wanted} or more."
            )
    elif own["reference"] < (wanted := (8 if study.refine is Refine.TIME else 4) * finest):
        yield (
            f"the reference, {own['reference']}, is too close to the finest level, {finest}: it "
            f"shares that level's error, which raises the order. Refine it to {wanted} or more, "
            "or drop the finest level."
        )
    elif study.refine is Refine.BOTH and case["time"]["steps"] < 8 * own["steps"][-1]:
        yield (
            f"the reference's {case['time']['steps']} steps are too close to the finest level's "
            f"{own['steps'][-1]}, which raises the order. Give it {8 * own['steps'][-1]} or more."
        )


def _undefined(study: Findings) -> Iterator[str]:
    sound = [scheme for scheme in study.schemes if not any(study.blown_up(scheme))]
    for name, formula in study.summary["case"]["output"]["observables"].items():
        if not all(np.isfinite(study.weak(name, scheme).errors).all() for scheme in sound):
            yield (
                f"the observable {name} = {formula} is not finite on some paths where the "
                f"solution is, so it has no weak error. "
                f"{ObservableKind.of_stored(formula).advice_if_not_finite}"
            )


def _inexact_reference(study: Findings, scheme: str, rates: dict[float, Rate]) -> Iterator[str]:
    rate, error = rates[study.p[0]], study.reference_error()
    if error is None or scheme == study.reference_scheme:
        return
    if (near := rate.fitted & (error > _INEXACT * rate.errors)).any():
        yield (
            f"the reference, by {study.reference_scheme}, may be wrong by {error:.1e}, which is "
            f"too much for the errors at {_named('level', rate.levels[near])}. Give a finer "
            "reference, or a reference_scheme of higher order."
        )


def _blow_up(study: Findings, scheme: str, rates: dict[float, Rate]) -> Iterator[str]:
    counts = zip(study.blown_up(scheme), study.levels, strict=True)
    if blown := [f"{count} at level {level}" for count, level in counts if count]:
        yield (
            f"of {study.paths} paths some blew up: {', '.join(blown)}. Those errors are infinite, "
            "and the order leaves them out. Use more steps, or backward Euler."
        )


def _round_off(study: Findings, scheme: str, rates: dict[float, Rate]) -> Iterator[str]:
    rate = rates[study.p[0]]
    if (lost := np.isfinite(rate.errors) & ~rate.fitted).any():
        outcome = "the order leaves them out" if rate.fitted.sum() > 1 else "no order is fitted"
        yield (
            f"the errors at {_named('level', rate.levels[lost])} are at round-off or the solver's "
            f"tolerance ({study.floor(study.norms[0]):.1e} or less), so {outcome}. Unless the "
            "scheme is exact for this equation, use coarser levels or a smaller tolerance."
        )


def _growth(study: Findings, scheme: str, rates: dict[float, Rate]) -> Iterator[str]:
    for p, rate in rates.items():
        # One path has no interval, and then its slope is all that there is to go by.
        rising = [np.fmax(slope.high, slope.estimate) < 0 for slope in rate.slopes]
        if rate.order.estimate < 0 or any(rising):
            where = f" at {_named('level', rate.levels[1:][rising])}" if any(rising) else ""
            yield (
                f"the errors grow under refinement{where} (order {rate.order.estimate:.2f} for "
                f"p = {p:g}). Check the reference, and that the scheme is stable on these levels."
            )
            return


def _stagnation(study: Findings, scheme: str, rates: dict[float, Rate]) -> Iterator[str]:
    order, guaranteed = rates[study.p[0]].order, study.guaranteed(scheme=scheme)
    if order.estimate >= 0 and np.fmax(order.high, order.estimate) < max(
        _FLAT, _SHORT * (guaranteed or 0)
    ):
        aim = (
            f"falls short of the {study.certainty} {guaranteed:g}"
            if guaranteed
            else "is next to none"
        )
        cause = "The levels may be too coarse to resolve the solution"
        if study.summary["case"]["study"]["exact"] is not None:
            cause = "The exact solution may be wrong, or what is not refined may carry the error"
        yield f"the order, {order.estimate:.2f}, {aim}. {cause}."


def _few_paths(study: Findings, scheme: str, rates: dict[float, Rate]) -> Iterator[str]:
    named = {f"p = {p:g}": rate for p, rate in rates.items()}
    named |= {f"the weak error of {name}": study.weak(name, scheme) for name in study.observables}
    counts = [f"{_carriers(rate):.0f} for {name}" for name, rate in named.items() if rate.marked]
    if counts and study.paths <= FEW_PATHS:  # then even equal shares are too few
        paths = "one path is" if study.paths == 1 else f"{study.paths} paths are"
        yield (
            f"{paths} too few to carry the moment, so the errors may be too small "
            f"and their intervals too narrow. Use more paths, such as {MANY_PATHS}."
        )
    elif counts:
        yield (
            f"a few of the {study.paths} paths carry the moment (in effect {', '.join(counts)}), "
            "so those errors may be too small and their intervals too narrow. Use more paths"
            f"{' or a lower p' * any(rate.marked and p > 2 for p, rate in rates.items())}."
        )


def _unsettled(study: Findings, scheme: str, rates: dict[float, Rate]) -> Iterator[str]:
    for p, rate in rates.items():
        if rate.marked:
            continue  # its intervals are too narrow to judge by, and it has a warning of its own
        margin = _UNSETTLED * max(1.0, abs(rate.order.estimate))
        gaps = (
            np.fmax(np.fmin(each.low, each.estimate), -np.fmax(each.high, each.estimate))
            for each in rate.departures
        )
        if any(gap > margin for gap in gaps):
            slopes = ", ".join(
                f"{each.estimate:.2f}" for each in rate.slopes if np.isfinite(each.estimate)
            )
            yield (
                f"the slopes have not settled ({slopes} for p = {p:g}), so the fitted order is not "
                "the limit's. Drop the coarsest levels, or add finer ones."
            )
            return


def _carriers(rate: Rate) -> float:
    """The fewest paths that in effect carry a level's moment, of the fitted levels if any are."""
    return float((rate.effective_paths[rate.fitted if rate.fitted.any() else ...]).min())


def _named(noun: str, numbers: np.ndarray) -> str:
    return f"{noun}{'s' if len(numbers) > 1 else ''} {', '.join(map(str, numbers))}"
