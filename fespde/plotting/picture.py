"""`Solution.plot`: which picture suits an ensemble, and where it goes."""

from contextlib import AbstractContextManager, nullcontext
from functools import partial
from os import PathLike, fspath
from pathlib import Path
from typing import Any

from fespde.errors import InputError
from fespde.plotting import output
from fespde.plotting.animation import DrawFrame, write_gif
from fespde.plotting.distribution import draw_distribution
from fespde.plotting.interval import draw_interval
from fespde.plotting.series import draw_components, draw_observables
from fespde.plotting.subject import Subject, View
from fespde.run.frames import Ensemble
from fespde.runtime.files import FileName, checked_file, is_writer

SUFFIXES = (*output.PICTURE_SUFFIXES, ".gif")
_MOST_ROWS = 6


def plot(
    ensemble: Ensemble,
    view: object,
    file: FileName | None,
    path: object,
    time: object,
    limits: object,
    comm: Any,
) -> Path | None:
    """Every rank checks the arguments, and the first one draws."""
    if isinstance(view, str | PathLike) and Path(view).suffix.lower() in SUFFIXES:
        name = fspath(view)
        raise InputError(f"view = {name!r} is a file's name. Write plot(file={name!r}).", "view")
    target = None if file is None else checked_file(file, SUFFIXES)
    animated = target is not None and target.suffix.lower() == ".gif"
    subject = Subject.checked(ensemble, view, path, time, limits, animated)
    if not is_writer(comm):
        return None
    if target is None and _shown_by_pyvista(subject):
        return None
    with drawing(subject) as draw:
        if target is None or not animated:
            return output.present(
                lambda figure: draw(figure, subject.frame), target, subject.view, comm
            )
        write_gif(draw, subject.frame + 1, target)
    if output.in_notebook():
        output.show_inline(target.read_bytes())
    return target


def drawing(subject: Subject) -> AbstractContextManager[DrawFrame]:
    """What fills a figure with the subject at any frame."""
    if _needs_pyvista(subject):
        from fespde.plotting.domain import rendering

        return rendering(subject)
    if subject.view is View.OBSERVABLES:
        return nullcontext(partial(draw_observables, subject))
    if subject.view is View.DISTRIBUTION:
        return nullcontext(partial(draw_distribution, subject))
    few_components = 0 < len(subject.ensemble.components) <= _MOST_ROWS
    return nullcontext(partial(draw_components if few_components else draw_interval, subject))


def _needs_pyvista(subject: Subject) -> bool:
    return subject.ensemble.points.shape[1] > 1 and not subject.view.of_observables


def _shown_by_pyvista(subject: Subject) -> bool:
    if not _needs_pyvista(subject) or output.in_notebook() or not output.has_display():
        return False
    from fespde.plotting.domain import show_in_window
    from fespde.plotting.renderer import can_open_window

    if possible := can_open_window():
        show_in_window(subject)
    return possible
