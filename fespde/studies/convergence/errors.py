"""The samples that a convergence study has recorded, and the errors and orders read from them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from fespde.errors import InputError, suggestion
from fespde.runtime.arrays import Floats
from fespde.runtime.foreign import (
    Json,
)
from fespde.runtime.validation import choice, finite_number, listed
from fespde.stepping.schemes.catalogue import DEFAULT, NAMED, label_of
from fespde.studies.convergence.design import Refine
from fespde.studies.convergence.rates import (
    Interval,
    Norm,
    Rate,
    RefinedAxis,
    reference_error_bound,
    strong_rate,
    weak_rate,
    with_hidden_error,
    with_reference_error,
)

_ROWS = {Norm.E_MAX: "largest", Norm.H1: "h1", Norm.SUP: "sup"}


def checked_p(p: object) -> list[float]:
    """The exponents in the argument `p`, in rising order."""
    exponents = sorted({finite_number(entry, "p") for entry in listed(p)})
    if not exponents or exponents[0] < 1:
        raise InputError(f"p = {p!r} gives no norm. Give numbers from 1 up, such as [2, 4].", "p")
    return exponents


def p_key(p: float) -> str:
    """An exponent as the summary's keys spell it."""
    return f"{p:.15g}"


@dataclass(frozen=True, eq=False)
class MeasuredErrors:
    """A study's samples, with the methods of `Convergence` that turn them into numbers.

    An argument that is left out stands for the first of `p`, `norms` or `schemes`.
    """

    summary: Mapping[str, Json]
    """The case, every error and order, the warnings and the solvers' statistics, ready for JSON."""
    samples: Mapping[str, Floats]
    """Arrays with a row for each path, named like "backward_euler.16.errors"."""
    _rates: dict[tuple[float | str, ...], Rate] = field(default_factory=dict, init=False)

    @property
    def refine(self) -> Refine:
        """What the levels refine: "time", "space", "noise" or "both"."""
        return Refine(self.summary["case"]["study"]["refine"])

    @property
    def levels(self) -> list[int]:
        """Steps, cells or modes, from coarse to fine."""
        return self.summary["case"]["study"]["levels"]

    @property
    def p(self) -> list[float]:
        """The exponents in its tables, rising."""
        return self.summary["case"]["study"]["p"]

    @property
    def schemes(self) -> list[str]:
        """The labels of its schemes."""
        return self.summary["case"]["study"]["schemes"]

    @property
    def reference_scheme(self) -> str:
        """The reference's scheme, if time is refined and there is no exact solution."""
        return self.summary["case"]["study"].get("reference_scheme", DEFAULT.label)

    @property
    def observables(self) -> list[str]:
        """The names of the observables whose weak errors were measured."""
        return sorted(self.summary["case"]["output"]["observables"])

    @property
    def paths(self) -> int:
        """How many paths each level took."""
        return len(self.samples["size"])

    @property
    def norms(self) -> tuple[Norm, ...]:
        """The norms that it has measured, the theorem's first."""
        if self.samples["size"].shape[1] == 1:
            return (Norm.E_MAX, Norm.MAX_E, Norm.FINAL, Norm.SUP)
        return (Norm.MAX_E, Norm.E_MAX, Norm.FINAL, Norm.H1)

    def rate(
        self, p: float | None = None, norm: str | None = None, scheme: str | None = None
    ) -> Rate:
        """The strong errors and their order.

        Args:
            p: Any exponent from 1 up; by default the study's first.
            norm: One of `norms`; by default the theorem's.
            scheme: One of `schemes`; by default the first.

        Returns:
            A `Rate`.

        Raises:
            InputError: For a p below 1, or a norm or a scheme that the study does not have.
        """
        exponent = self.p[0] if p is None else checked_p([p])[0]
        measure, scheme = key = self.checked_norm(norm), self._checked_scheme(scheme)
        if (exponent, *key) not in self._rates:
            measured = partial(self._strong, exponent, measure)
            self._rates[exponent, *key] = self._completed(measured, scheme, weak=False)
        return self._rates[exponent, *key]

    def order(
        self, p: float | None = None, norm: str | None = None, scheme: str | None = None
    ) -> Interval:
        """The strong order.

        Args:
            p, norm, scheme: As in `rate`.

        Returns:
            An `Interval`, which is NaN if no order is fitted.

        Raises:
            InputError: As `rate` does.
        """
        return self.rate(p, norm, scheme).order

    def weak(self, observable: str, scheme: str | None = None) -> Rate:
        """The mean of an observable at the final time, less that of the reference.

        Args:
            observable: One of `observables`.
            scheme: One of `schemes`; by default the first.

        Returns:
            A `Rate`, whose errors have a sign.

        Raises:
            InputError: For an observable or a scheme that the study does not have.
        """
        if observable not in self.observables:
            advice = 'Give the study observables={"name": "formula"}.'
            advice = suggestion(str(observable), self.observables) if self.observables else advice
            raise InputError(
                f"observable = {observable!r} was not recorded. {advice}", "observable"
            )
        key = observable, self._checked_scheme(scheme)
        if key not in self._rates:
            measured = partial(self._weak, self.observables.index(observable))
            self._rates[key] = self._completed(measured, key[1], weak=True)
        return self._rates[key]

    def guaranteed(self, norm: str | None = None, scheme: str | None = None) -> float | None:
        """The order that the theorems guarantee.

        Args:
            norm, scheme: As in `rate`.

        Returns:
            That order, or None if they do not speak of this equation, norm and scheme.

        Raises:
            InputError: As `rate` does.
        """
        covered = Norm.SUP in self.norms or self.checked_norm(norm) in (Norm.MAX_E, Norm.FINAL)
        named = NAMED.get(self._checked_scheme(scheme))
        return self.summary["theory"]["order"] if covered and named and named.has_theorems else None

    @property
    def certainty(self) -> str:
        """The word for the theorems' order: "likely" if an assumption was only sampled."""
        theory = self.summary["theory"]
        return "guaranteed" if theory["order"] is None or theory.get("proved", True) else "likely"

    def blown_up(self, scheme: str | None = None) -> list[int]:
        """Count the paths that are not finite.

        Args:
            scheme: One of `schemes`; by default the first.

        Returns:
            A count for each level.

        Raises:
            InputError: For a scheme that the study does not have.
        """
        rows = self._rows(self._checked_scheme(scheme), "largest")
        return [int((~np.isfinite(row)).sum()) for row in rows]

    def seconds_per_path(self, scheme: str | None = None) -> list[float]:
        """The time that stepping one path took, without drawing its noise.

        Args:
            scheme: One of `schemes`; by default the first.

        Returns:
            The seconds at each level.

        Raises:
            InputError: For a scheme that the study does not have.
        """
        levels = self.summary["solver"][self._checked_scheme(scheme)]
        return [level["stepping_seconds"] / self.paths for level in levels]

    def floor(self, norm: Norm) -> float:
        """The error that round-off and the solver's tolerance can explain."""
        sizes = np.abs(self.samples["size"][:, -1 if norm is Norm.H1 else 0]).mean(axis=0)
        # The median, so that a huge initial value does not hide the errors after it.
        size = sizes[-1] if norm is Norm.FINAL else np.median(sizes)
        return self._precision * float(size) if math.isfinite(size) else 0.0

    def checked_norm(self, norm: str | None) -> Norm:
        """The norm that the argument `norm` names, if this study has measured it."""
        measure = self.norms[0] if norm is None else choice(norm, "norm", Norm)
        if measure not in self.norms:
            message = f"norm = {norm!r} is for the other kind of equation."
            raise InputError(f"{message} Choose from: {', '.join(self.norms)}.", "norm")
        return measure

    def reference_error(self, p: float | None = None, norm: str | None = None) -> float | None:
        """The strong error of a reference that several schemes share.

        Args:
            p, norm: As in `rate`.

        Returns:
            A likely bound on it, or None if it was not measured.

        Raises:
            InputError: As `rate` does.
        """
        exponent, measure = self.p[0] if p is None else checked_p([p])[0], self.checked_norm(norm)
        return self._reference_error(partial(self._strong, exponent, measure))

    def _reference_error(self, measured: Callable[[str, list[int]], Rate]) -> float | None:
        """A bound on the reference's error, where `measured` gives a scheme's rate on levels."""
        if "reference_scheme" not in self.summary["case"]["study"]:
            return None
        rate = measured(self.reference_scheme, self.levels[-2:])
        return reference_error_bound(rate, _refined_axes(self.summary))

    def _strong(self, p: float, norm: Norm, scheme: str, levels: list[int]) -> Rate:
        """The rate of a strong error, from the samples alone."""
        rows = self._rows(scheme, _ROWS.get(norm, "errors"), levels)
        columns = [row.reshape(self.paths, -1) for row in rows]
        columns = [level[:, -1:] for level in columns] if norm is Norm.FINAL else columns
        return strong_rate(levels, columns, p, self.floor(norm))

    def _weak(self, place: int, scheme: str, levels: list[int]) -> Rate:
        """The rate of the weak error of observable number `place`, from the samples alone."""
        differences = [row[:, place] for row in self._rows(scheme, "weak", levels)]
        size = np.abs(self.samples["observed"][:, place]).mean()
        return weak_rate(levels, differences, self._precision * size)

    def _completed(
        self, measured: Callable[[str, list[int]], Rate], scheme: str, weak: bool
    ) -> Rate:
        """A scheme's rate, with what its samples cannot show.

        That is the error of the reference, and whether the paths differ at all.
        """
        rate = measured(scheme, self.levels)
        other = self.refine in (Refine.TIME, Refine.BOTH) and scheme != self.reference_scheme
        if other and (error := self._reference_error(measured)) is not None:
            rate = with_reference_error(rate, error, weak)
        else:
            rate = with_hidden_error(rate, _refined_axes(self.summary), weak, same_scheme=not other)
        return rate if self.summary["random"] else replace(rate, marked=False)

    @property
    def _precision(self) -> float:
        """The relative error that round-off and the solver's tolerance can explain."""
        case = self.summary["case"]
        round_off = 64 * np.finfo(float).eps * math.sqrt(case["time"]["steps"])
        return float(max(round_off, 10 * case["solver"]["tolerance"]))

    def _checked_scheme(self, scheme: str | None) -> str:
        """The label of the scheme that the argument `scheme` names, if this study has it."""
        name = self.schemes[0] if scheme is None else label_of(scheme)
        if name not in self.schemes:
            message = f"scheme = {scheme!r} is not in this study."
            raise InputError(f"{message} Choose from: {', '.join(self.schemes)}.", "scheme")
        return name

    def _rows(self, scheme: str, row: str, levels: list[int] | None = None) -> list[Floats]:
        """One of a scheme's recorded arrays, at each level."""
        return [self.samples[f"{scheme}.{level}.{row}"] for level in levels or self.levels]


def _refined_axes(summary: Mapping[str, Json]) -> list[RefinedAxis]:
    """The axes along which the reference is finer than all levels, and yet not exact."""
    study = summary["case"]["study"]
    refine = Refine(study["refine"])
    whole_noise = refine is Refine.NOISE and study["reference"] == summary["noise"]["modes"]
    if study["exact"] is not None or whole_noise:
        return []
    axes = [
        RefinedAxis(
            np.array(study["steps"], float),
            summary["case"]["time"]["steps"],
            1,
            refine is Refine.TIME,
        ),
        RefinedAxis(np.array(study["levels"], float), study["reference"], 2),
    ]
    refined = axes[:1] if refine is Refine.TIME else axes
    return [axis for axis in refined if axis.levels.max() < axis.reference]
