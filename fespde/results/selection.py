"""The part of an ensemble that a picture or an export is about."""

import numpy as np

from fespde.errors import InputError
from fespde.plotting.subject import Quantity
from fespde.run.frames import Ensemble
from fespde.runtime.arrays import Floats
from fespde.runtime.validation import finite_number, whole_number


def all_paths(ensemble: Ensemble) -> range:
    """The numbers of the paths in `observables`."""
    first = ensemble.summary.get("case", {}).get("sampling", {}).get("first_path", 0)
    return range(first, first + ensemble.paths)


def kept_paths(ensemble: Ensemble) -> range:
    """The numbers of the paths in `values`."""
    return all_paths(ensemble)[: len(ensemble.values)]


def formula_of(ensemble: Ensemble, observable: str) -> str:
    output = ensemble.summary.get("case", {}).get("output", {})
    return str(output.get("observables", {}).get(observable, ""))


def equation_fields(ensemble: Ensemble) -> tuple[str, ...]:
    """All fields of the equation, of which `solution["c"]` has one."""
    equation = ensemble.summary.get("case", {}).get("equation", {})
    return tuple(equation.get("fields", ensemble.fields))


def by_field(ensemble: Ensemble) -> dict[str, Ensemble]:
    """Each field alone, by name. An SODE, and an equation in u alone, need none and have ""."""
    if equation_fields(ensemble) in ((), ("u",)):
        return {"": ensemble}
    return {name: ensemble[name] for name in ensemble.fields}


def labelled(field: str, quantity: str) -> str:
    """An array's name in other programs."""
    return f"{field}_{quantity}" if field else quantity


def frame_at(ensemble: Ensemble, time: object) -> int:
    """The place of `time` among the saved times, to the digits shown; for None, the last."""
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
    """The number of the kept path that `path` names; for None, the first."""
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
    """For a view that is about all paths."""
    if path is not None:
        message = f"path = {path!r} does not go with view = '{view}', which is about all paths."
        raise InputError(f"{message} Leave it out, or ask for 'sample'.", "path")


def history(ensemble: Ensemble, quantity: Quantity, path: object = None) -> Floats:
    """Shaped like the mean."""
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
    """All fields at one time, under the names that they have in ParaView and pyvista."""
    return {
        labelled(name, quantity): values
        for name, field in by_field(ensemble).items()
        for quantity, values in _quantities(field, frame).items()
    }


def _quantities(ensemble: Ensemble, frame: int) -> dict[str, Floats]:
    arrays = {"mean": ensemble.mean[frame]}
    if ensemble.paths > 1:
        arrays["deviation"] = np.sqrt(ensemble.variance[frame])
    paths = zip(kept_paths(ensemble), ensemble.values, strict=True)
    return arrays | {f"path_{number}": values[frame] for number, values in paths}


def require_mesh(ensemble: Ensemble, wanted: str) -> None:
    if ensemble.components:
        raise InputError(
            f"an SODE has no mesh, so its solution cannot become {wanted}. "
            "Use its values, or export it to a .csv file."
        )


def require_observables(ensemble: Ensemble) -> None:
    if not ensemble.observables:
        example = f"{(*ensemble.components, *ensemble.fields, 'u')[0]}**2"
        raise InputError(
            "no observable was recorded. "
            f'Solve with one, such as observables = {{"square": "{example}"}}.'
        )
