"""`Solution.plot`, which chooses the picture that suits an ensemble and hands it to plotting/."""

from contextlib import AbstractContextManager, nullcontext
from functools import partial
from os import PathLike, fspath
from pathlib import Path

import numpy as np

from fespde.errors import InputError
from fespde.plotting import output
from fespde.plotting.subject import (
    FieldHistory,
    Limits,
    ObservableHistory,
    PictureSubject,
    Quantity,
    View,
    drawable,
)
from fespde.results.distribution import histogram, quantiles_of
from fespde.results.ensemble import (
    Ensemble,
    by_field,
    frame_at,
    history,
    kept_path,
    kind_of,
    refuse_path,
    require_observables,
)
from fespde.results.moments import mean_and_error
from fespde.runtime.files import FileName, checked_file, is_writer
from fespde.runtime.foreign import Communicator
from fespde.runtime.messages import in_notebook
from fespde.runtime.validation import choice, finite_number

SUFFIXES = (*output.PICTURE_SUFFIXES, ".gif")


def plot(
    ensemble: Ensemble,
    view: object,
    file: FileName | None,
    path: object,
    time: object,
    limits: object,
    comm: Communicator,
) -> Path | None:
    """Check the arguments on every rank, and draw on the first. The call is not collective."""
    if isinstance(view, str | PathLike) and Path(view).suffix.lower() in SUFFIXES:
        name = fspath(view)
        raise InputError(f"view = {name!r} is a file's name. Write plot(file={name!r}).", "view")
    target = None if file is None else checked_file(file, SUFFIXES)
    animated = target is not None and target.suffix.lower() == ".gif"
    subject = subject_of(ensemble, view, path, time, limits, animated)
    if not is_writer(comm):
        return None
    if target is None and _shown_by_pyvista(subject):
        return None
    with drawing(subject) as draw:
        if target is None or not animated:
            return output.present(
                lambda figure: draw(figure, subject.frame), target, subject.view, comm
            )
        output.write_gif(draw, subject.frame + 1, target)
    if in_notebook():
        output.show_inline(target.read_bytes())
    return target


def drawing(subject: PictureSubject) -> AbstractContextManager[output.DrawFrame]:
    """A function that draws the subject at any frame, for use inside a `with` block."""
    # These modules are imported late, since they import pyvista and matplotlib, which are slow.
    if _needs_pyvista(subject):
        from fespde.plotting.domain import rendering

        return rendering(subject)
    from fespde.plotting.graphs import draw_graphs

    return nullcontext(partial(draw_graphs, subject))


def subject_of(
    ensemble: Ensemble, view: object, path: object, time: object, limits: object, animated: bool
) -> PictureSubject:
    """Check the arguments of `plot`, and gather what the picture shows."""
    chosen = choice(view, "view", View)
    fields, observables = [], []
    if chosen.of_observables:
        require_observables(ensemble)
        refuse_path(path, chosen)
        observables = [_observable_history(ensemble, name) for name in ensemble.observables]
    else:
        if chosen is not View.OVERVIEW:
            history(ensemble, Quantity(chosen), path)  # This refuses what it lacks.
        number = None if path is None else kept_path(ensemble, path)
        fields = [
            _field_history(field, name, quantity, number)
            for name, field in by_field(ensemble).items()
            for quantity in _quantities(ensemble, chosen)
        ]
    return PictureSubject(
        view=chosen,
        times=ensemble.times,
        points=ensemble.points,
        cells=ensemble.cells,
        components=ensemble.components,
        paths=ensemble.paths,
        kept_paths=ensemble.values,
        blown_up=ensemble.blown_up,
        fields=fields,
        observables=observables,
        frame=frame_at(ensemble, time),
        limits=_checked_limits(limits),
        animated=animated,
    )


def _quantities(ensemble: Ensemble, view: View) -> list[Quantity]:
    """The quantities that a view draws. The overview has all that exist and differ."""
    if view is not View.OVERVIEW:
        return [Quantity(view)]
    kept, several = len(ensemble.values) > 0, ensemble.paths > 1
    exists = {
        Quantity.SAMPLE: kept,
        Quantity.MEAN: several or not kept,
        Quantity.DEVIATION: several,
    }
    return [quantity for quantity in Quantity if exists[quantity]]


def _field_history(
    field: Ensemble, name: str, quantity: Quantity, path: int | None
) -> FieldHistory:
    """One quantity of an ensemble that has a single field, with its title."""
    title, number = "mean" if quantity is Quantity.MEAN else "standard deviation", None
    if quantity is Quantity.SAMPLE:
        number = kept_path(field, path)
        title = f"path {number}"
    elif field.paths > 1:
        title += f" of {field.paths:,} paths"
    values = drawable(history(field, quantity, number))
    return FieldHistory(quantity, f"{name}: {title}" if name else title, values, name)


def _observable_history(ensemble: Ensemble, name: str) -> ObservableHistory:
    """One observable, with the statistics that its pictures show."""
    samples, kind = ensemble.observables[name], kind_of(ensemble, name)
    infinite_until_hit = kind.infinite_until_hit
    with np.errstate(all="ignore"):
        mean, error = mean_and_error(np.isfinite(samples) * 1.0 if infinite_until_hit else samples)
    return ObservableHistory(
        name=name,
        samples=samples,
        is_hitting_time=kind.is_time,
        infinite_until_hit=infinite_until_hit,
        mean=drawable(mean),
        standard_error=drawable(error),
        quantiles=partial(quantiles_of, samples),
        histogram=lambda frame, limits: histogram(ensemble, name, frame, limits=limits),
    )


def _checked_limits(limits: object) -> Limits | None:
    """The argument `limits` as a low and a higher number, if it is given."""
    if limits is None:
        return None
    if isinstance(limits, list | tuple | np.ndarray) and np.ndim(limits) and len(limits) == 2:
        low, high = (finite_number(limit, "limits") for limit in limits)
        if low < high:
            return low, high
    message = f"limits = {limits!r} is not a low and a higher number. Give two, such as (-1, 1)."
    raise InputError(message, "limits")


def _needs_pyvista(subject: PictureSubject) -> bool:
    return subject.points.shape[1] > 1 and not subject.view.of_observables


def _shown_by_pyvista(subject: PictureSubject) -> bool:
    """Show a 2D or 3D subject in a live window if one can open, and return whether it did."""
    if not _needs_pyvista(subject) or in_notebook() or not output.has_display():
        return False
    from fespde.plotting.domain import can_open_window, show_in_window

    if possible := can_open_window():
        show_in_window(subject)
    return possible
