"""The arrays that a run has recorded at its saved times, and ways to choose a part of them.

An `Ensemble` is plain data, and is whole on every rank. Pictures and exports are made from it, and
`Solution` adds the methods that a user calls. Nothing here is collective.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Self

import numpy as np

from fespde.errors import InputError, suggestion
from fespde.plotting.subject import Quantity
from fespde.results.moments import mean_and_error
from fespde.runtime.arrays import Floats, Ints
from fespde.runtime.foreign import Json
from fespde.runtime.validation import finite_number, whole_number

NOT_HIT = "Raise t_end, or give censored=True for the time stopped at t_end."
"""The advice for a hitting time that is infinite."""
DEFINE_EVERYWHERE = "Define it for all values, as in where(u > 0, u*log(u), 0)."
"""The advice for any other observable that is not finite."""


class ObservableKind(Enum):
    """What an observable's values are, as far as statistics and pictures must know."""

    VALUE = auto()
    """An ordinary number, which is infinite only if something went wrong."""
    HITTING_TIME = auto()
    """A time that is infinite on the paths that have not hit yet."""
    CENSORED_TIME = auto()
    """A hitting time that equals the present time on the paths that have not hit yet."""

    @staticmethod
    def of_stored(formula: str) -> "ObservableKind":
        """Read the kind from the text that a result's summary holds for an observable.

        A result keeps nothing else of its observables. No other code parses that text.
        """
        if not formula.startswith("HittingTime("):
            return ObservableKind.VALUE
        censored = formula.endswith(", censored=True)")
        return ObservableKind.CENSORED_TIME if censored else ObservableKind.HITTING_TIME

    @property
    def is_time(self) -> bool:
        """Whether it is a hitting time, censored or not."""
        return self is not ObservableKind.VALUE

    @property
    def infinite_until_hit(self) -> bool:
        """Whether an infinite value only means that the path has not hit yet."""
        return self is ObservableKind.HITTING_TIME

    @property
    def advice_if_not_finite(self) -> str:
        """What the user can do if the observable is not finite on some paths."""
        if self.infinite_until_hit:
            return f"Those have not hit by the end. {NOT_HIT}"
        return DEFINE_EVERYWHERE


@dataclass(frozen=True, eq=False)
class Ensemble:
    """The paths of one equation at the saved times."""

    times: Floats
    """The saved times, shape (times,)."""
    values: Floats
    """The kept paths, shape (kept paths, times, nodes or components).

    Here and in `mean` and `variance`, several fields have an axis before the nodes.
    """
    points: Floats
    """Shape (nodes, d); for an SODE (components, 0)."""
    cells: Ints
    """The simplices between the points, shape (cells, vertices)."""
    components: tuple[str, ...]
    """An SODE's variables; empty for an SPDE."""
    mean: Floats
    """Over all paths, kept or not; shape (times, nodes or components)."""
    variance: Floats
    """The unbiased sample variance, shaped like `mean`; NaN from one path."""
    observables: Mapping[str, Floats]
    """Each of shape (paths, times)."""
    blown_up: Ints
    """How many paths are no longer finite at each time. Backward Euler has none."""
    paths: int
    """How many were computed, kept or not."""
    summary: Mapping[str, Json]
    """The case, the solver's statistics and the observables' final values, ready for JSON."""
    fields: tuple[str, ...] = ()
    """The names of an SPDE's fields; empty for an SODE."""
    history: Floats = field(default_factory=lambda: np.empty((0, 0, 0)))
    """What a multistep scheme remembers at the end, shape (kept paths, terms, coefficients)."""
    parameters: Mapping[str, Floats] = field(default_factory=dict)
    """The values that the paths have drawn of each random parameter, of shape (paths,)."""

    @property
    def standard_error(self) -> Floats:
        """The standard error of `mean`, in the same shape."""
        return np.sqrt(self.variance / self.paths)

    def __getitem__(self, name: str) -> Self:
        """One field of a system.

        Args:
            name: One of `fields`.

        Returns:
            A `Solution` with that field alone. It shares the observables and the summary.

        Raises:
            InputError: For an unknown name.
        """
        if name not in self.fields:
            none = "An SODE has components, along the last axis of its values."
            advice = suggestion(str(name), self.fields) if self.fields else none
            raise InputError(f"no field is named {name!r}. {advice}", "name")
        if len(self.fields) == 1:
            return self
        place = self.fields.index(name)
        values, mean, variance = (e[..., place, :] for e in (self.values, self.mean, self.variance))
        return replace(self, fields=(name,), values=values, mean=mean, variance=variance)

    def expectation(self, name: str) -> tuple[Floats, Floats]:
        """An observable's mean over the paths.

        Args:
            name: One of `observables`.

        Returns:
            The mean and its standard error, each of shape (times,).

        Raises:
            InputError: For an unknown name.
        """
        return mean_and_error(samples_of(self, name))


def samples_of(ensemble: Ensemble, name: str) -> Floats:
    """Return one of the observables, or raise an InputError that offers the nearest name."""
    if name not in (known := ensemble.observables):
        none = 'Give solve observables={"mass": "u**2"}, say.'
        advice = suggestion(name, known) if known else none
        raise InputError(f"no observable is named {name!r}. {advice}", "name")
    return known[name]


def all_paths(ensemble: Ensemble) -> range:
    """Return the numbers of the paths in `observables`."""
    first = ensemble.summary.get("case", {}).get("sampling", {}).get("first_path", 0)
    return range(first, first + ensemble.paths)


def kept_paths(ensemble: Ensemble) -> range:
    """Return the numbers of the paths in `values`."""
    return all_paths(ensemble)[: len(ensemble.values)]


def formula_of(ensemble: Ensemble, observable: str) -> str:
    """Return the text that the summary holds for the observable of this name."""
    output = ensemble.summary.get("case", {}).get("output", {})
    return str(output.get("observables", {}).get(observable, ""))


def kind_of(ensemble: Ensemble, observable: str) -> ObservableKind:
    """Return whether the observable of this name is a value or a hitting time."""
    return ObservableKind.of_stored(formula_of(ensemble, observable))


def equation_fields(ensemble: Ensemble) -> tuple[str, ...]:
    """Return all fields of the equation, of which `solution["c"]` has only one."""
    equation = ensemble.summary.get("case", {}).get("equation", {})
    return tuple(equation.get("fields", ensemble.fields))


def by_field(ensemble: Ensemble) -> dict[str, Ensemble]:
    """Return each field alone, by name. An SODE and an equation in u alone have the name ""."""
    if equation_fields(ensemble) in ((), ("u",)):
        return {"": ensemble}
    return {name: ensemble[name] for name in ensemble.fields}


def labelled(field: str, quantity: str) -> str:
    """Return the name that a field's quantity has in other programs."""
    return f"{field}_{quantity}" if field else quantity


def frame_at(ensemble: Ensemble, time: object) -> int:
    """Return the place of `time` among the saved times, to three digits. None is the last."""
    times = ensemble.times
    if time is None:
        return len(times) - 1
    asked = finite_number(time, "time")
    nearest = np.argsort(np.abs(times - asked))[:2]
    if abs(times[nearest[0]] - asked) > 1e-3 * min(abs(asked), times[-1]):
        before, after = times[np.sort(nearest)]
        raise InputError(
            f"time = {time!r} was not saved. The nearest saved times are {before:.6g} and "
            f"{after:.6g}. Give one of them, or solve with more frames.",
            "time",
        )
    return int(nearest[0])


def kept_path(ensemble: Ensemble, path: object) -> int:
    """Return the number of the kept path that `path` names. None names the first."""
    kept = kept_paths(ensemble)
    if not kept:
        message = "no path was kept whole. Ask for the mean, or solve with keep_paths = 1 or more."
        raise InputError(message, "view" if path is None else "path")
    number = kept.start if path is None else whole_number(path, "path", minimum=0)
    if number not in kept:
        which = f"Only path {kept[0]} was" if len(kept) == 1 else f"{kept[0]} to {kept[-1]} were"
        message = f"path = {number} was not kept. {which}: choose among them, or raise keep_paths."
        raise InputError(message, "path")
    return number


def refuse_path(path: object, view: str) -> None:
    """Refuse the argument `path` for a view that is about all paths."""
    if path is not None:
        message = f"path = {path!r} does not go with view = '{view}', which is about all paths."
        raise InputError(f"{message} Leave it out, or ask for 'sample'.", "path")


def history(ensemble: Ensemble, quantity: Quantity, path: object = None) -> Floats:
    """Return one quantity at all saved times, shaped like the mean."""
    if quantity is Quantity.SAMPLE:
        return ensemble.values[kept_paths(ensemble).index(kept_path(ensemble, path))]
    refuse_path(path, quantity)
    if quantity is Quantity.MEAN:
        return ensemble.mean
    if ensemble.paths == 1:
        message = "one path has no standard deviation. Solve with paths = 2 or more."
        raise InputError(message, "view")
    return np.sqrt(ensemble.variance)


def nodal_arrays(ensemble: Ensemble, frame: int) -> dict[str, Floats]:
    """Return all fields at one time, under the names that they have in ParaView and pyvista."""
    return {
        labelled(name, quantity): values
        for name, field in by_field(ensemble).items()
        for quantity, values in _quantities(field, frame).items()
    }


def _quantities(ensemble: Ensemble, frame: int) -> dict[str, Floats]:
    """Return one field's mean, deviation and kept paths at one time, by name."""
    arrays = {"mean": ensemble.mean[frame]}
    if ensemble.paths > 1:
        arrays["deviation"] = np.sqrt(ensemble.variance[frame])
    paths = zip(kept_paths(ensemble), ensemble.values, strict=True)
    return arrays | {f"path_{number}": values[frame] for number, values in paths}


def require_mesh(ensemble: Ensemble, wanted: str) -> None:
    """Refuse an SODE's solution. `wanted` says what it was to become."""
    if ensemble.components:
        raise InputError(
            f"an SODE has no mesh, so its solution cannot become {wanted}. "
            "Use its values, or export it to a .csv file."
        )


def require_observables(ensemble: Ensemble) -> None:
    """Refuse a solution that has no observable."""
    if not ensemble.observables:
        example = f"{(*ensemble.components, *ensemble.fields, 'u')[0]}**2"
        raise InputError(
            "no observable was recorded. "
            f'Solve with one, such as observables = {{"square": "{example}"}}.'
        )
