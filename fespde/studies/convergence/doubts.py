"""Reasons not to trust a study's orders, which become its warnings.

All are judged in the theorem's norm. Each check yields a message with the fix, or nothing.
"""

from collections.abc import Callable, Iterator

import numpy as np

from fespde.results.ensemble import ObservableKind
from fespde.runtime.arrays import Ints
from fespde.studies.convergence.design import Refine
from fespde.studies.convergence.errors import MeasuredErrors
from fespde.studies.convergence.rates import FEW_PATHS, MANY_PATHS, Rate

# A slope has not settled when its whole interval is this far from the order, or this share of it.
_UNSETTLED = 0.07
# An order below this, or below this share of the guaranteed one, is no convergence to speak of.
_FLAT, _SHORT = 0.1, 0.7
# The bound on the reference's error may be this share of a level's error.
_INEXACT = 0.75

type _Check = Callable[[MeasuredErrors, str, dict[float, Rate]], Iterator[str]]
"""A check of one scheme, which is given that scheme's rate for each exponent p."""


def diagnose(study: MeasuredErrors, of_orders: bool = True) -> Iterator[str]:
    """Yield all warnings. Without `of_orders`, yield only those about the errors themselves."""
    yield from _close_reference(study)
    yield from _undefined(study)
    for scheme in study.schemes:
        rates = {p: study.rate(p, scheme=scheme) for p in study.p}
        checks: list[_Check] = [_blow_up, _round_off, _growth, _stagnation, _few_paths]
        checks += [_unsettled] * of_orders
        if any(_inexact_reference(study, scheme, rates)):  # That explains any odd slope.
            checks = [_blow_up, _few_paths, _inexact_reference]
        for message in (found for check in checks for found in check(study, scheme, rates)):
            yield f"{scheme}: {message}" if len(study.schemes) > 1 else message


def _close_reference(study: MeasuredErrors) -> Iterator[str]:
    """Warn if the reference is too little finer than the finest level."""
    case = study.summary["case"]
    plan, finest = case["study"], study.levels[-1]
    if plan["exact"] is not None:
        wanted = 8 * plan["steps"][-1]
        if plan["integrals"] and case["time"]["steps"] < wanted:
            yield (
                f"the exact solution's integrals are taken in {case['time']['steps']} steps, too "
                f"close to the finest level to be exact. Give reference = {wanted} or more."
            )
    elif plan["reference"] < (wanted := (8 if study.refine is Refine.TIME else 4) * finest):
        yield (
            f"the reference, {plan['reference']}, is too close to the finest level, {finest}: it "
            f"shares that level's error, which raises the order. Refine it to {wanted} or more, "
            "or drop the finest level."
        )
    elif study.refine is Refine.BOTH and case["time"]["steps"] < 8 * plan["steps"][-1]:
        yield (
            f"the reference's {case['time']['steps']} steps are too close to the finest level's "
            f"{plan['steps'][-1]}, which raises the order. Give it {8 * plan['steps'][-1]} or more."
        )


def _undefined(study: MeasuredErrors) -> Iterator[str]:
    """Warn of an observable that is not finite where the solution is."""
    sound = [scheme for scheme in study.schemes if not any(study.blown_up(scheme))]
    for name, formula in study.summary["case"]["output"]["observables"].items():
        if not all(np.isfinite(study.weak(name, scheme).errors).all() for scheme in sound):
            yield (
                f"the observable {name} = {formula} is not finite on some paths where the "
                f"solution is, so it has no weak error. "
                f"{ObservableKind.of_stored(formula).advice_if_not_finite}"
            )


def _inexact_reference(
    study: MeasuredErrors, scheme: str, rates: dict[float, Rate]
) -> Iterator[str]:
    """Warn if the measured error of the reference comes close to a level's error."""
    rate, error = rates[study.p[0]], study.reference_error()
    if error is None or scheme == study.reference_scheme:
        return
    if (near := rate.fitted & (error > _INEXACT * rate.errors)).any():
        yield (
            f"the reference, by {study.reference_scheme}, may be wrong by {error:.1e}, which is "
            f"too much for the errors at {_named('level', rate.levels[near])}. Give a finer "
            "reference, or a reference_scheme of higher order."
        )


def _blow_up(study: MeasuredErrors, scheme: str, rates: dict[float, Rate]) -> Iterator[str]:
    """Warn if paths blew up."""
    counts = zip(study.blown_up(scheme), study.levels, strict=True)
    if blown := [f"{count} at level {level}" for count, level in counts if count]:
        yield (
            f"of {study.paths} paths some blew up: {', '.join(blown)}. Those errors are infinite, "
            "and the order leaves them out. Use more steps, or backward Euler."
        )


def _round_off(study: MeasuredErrors, scheme: str, rates: dict[float, Rate]) -> Iterator[str]:
    """Warn of errors that are too small to be told from round-off."""
    rate = rates[study.p[0]]
    if (lost := np.isfinite(rate.errors) & ~rate.fitted).any():
        outcome = "the order leaves them out" if rate.fitted.sum() > 1 else "no order is fitted"
        yield (
            f"the errors at {_named('level', rate.levels[lost])} are at round-off or the solver's "
            f"tolerance ({study.floor(study.norms[0]):.1e} or less), so {outcome}. Unless the "
            "scheme is exact for this equation, use coarser levels or a smaller tolerance."
        )


def _growth(study: MeasuredErrors, scheme: str, rates: dict[float, Rate]) -> Iterator[str]:
    """Warn if the errors grow under refinement."""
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


def _stagnation(study: MeasuredErrors, scheme: str, rates: dict[float, Rate]) -> Iterator[str]:
    """Warn if the order is near zero, or far below the guaranteed one."""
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


def _few_paths(study: MeasuredErrors, scheme: str, rates: dict[float, Rate]) -> Iterator[str]:
    """Warn if a few rare paths carry a moment."""
    named = {f"p = {p:g}": rate for p, rate in rates.items()}
    named |= {f"the weak error of {name}": study.weak(name, scheme) for name in study.observables}
    counts = [f"{_carriers(rate):.0f} for {name}" for name, rate in named.items() if rate.marked]
    if counts and study.paths <= FEW_PATHS:  # Even equal shares are then too few.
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


def _unsettled(study: MeasuredErrors, scheme: str, rates: dict[float, Rate]) -> Iterator[str]:
    """Warn if the slopes between neighbouring levels differ clearly from the fitted order."""
    for p, rate in rates.items():
        if rate.marked:
            continue  # Its intervals are too narrow to judge by, and it has been warned of.
        margin = _UNSETTLED * max(1.0, abs(rate.order.estimate))
        gaps = (
            np.fmax(np.fmin(slope.low, slope.estimate), -np.fmax(slope.high, slope.estimate))
            for slope in rate.departures
        )
        if any(gap > margin for gap in gaps):
            slopes = ", ".join(
                f"{slope.estimate:.2f}" for slope in rate.slopes if np.isfinite(slope.estimate)
            )
            yield (
                f"the slopes have not settled ({slopes} for p = {p:g}), so the fitted order is not "
                "the limit's. Drop the coarsest levels, or add finer ones."
            )
            return


def _carriers(rate: Rate) -> float:
    """The fewest paths that in effect carry a level's moment, of the fitted levels if any are."""
    return float((rate.effective_paths[rate.fitted if rate.fitted.any() else ...]).min())


def _named(noun: str, numbers: Ints) -> str:
    """A phrase such as "level 8" or "levels 8, 16"."""
    return f"{noun}{'s' if len(numbers) > 1 else ''} {', '.join(map(str, numbers))}"
