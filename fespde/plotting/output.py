"""Where a picture goes: a window, a notebook or a file.

Nothing here is collective. The first rank draws, and the others return at once.
"""

from __future__ import annotations

import io
import itertools
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fespde.runtime.files import FileName, checked_file, is_writer, replacing
from fespde.runtime.messages import in_notebook
from fespde.runtime.ranks import launched_size

if TYPE_CHECKING:
    from matplotlib.figure import Figure

type Draw = Callable[[Figure], None]
"""Fills an empty figure, and sets its size."""

PICTURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
"""Okabe and Ito's, which colour-blind readers can tell apart."""

_STYLE = {
    "axes.formatter.limits": (-3, 4),
    "axes.formatter.use_mathtext": True,
    "axes.prop_cycle": f"cycler(color={[colour[1:] for colour in COLOURS]})",
    "axes.titlesize": "medium",
    "figure.constrained_layout.use": True,
    "legend.fontsize": "small",
    "legend.frameon": False,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "savefig.dpi": 150,
}


def literal(text: str) -> str:
    """A label that matplotlib prints as it is: not as mathtext, and not left out of a legend."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


@contextmanager
def style() -> Iterator[None]:
    """fespde's style, for this block alone."""
    import matplotlib.style

    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        # One for each letter, where `fit_fonts` has given one that names the fix.
        warnings.filterwarnings("ignore", r"Glyph \d+ .* missing from")
        yield


def present(draw: Draw, file: FileName | None, name: str, comm: Any = None) -> Path | None:
    """Save a figure in `file`; with no file, show it where that can be done, or save it anyway.

    `name` goes into the name of a file that the user did not choose. Returns the file that this
    process wrote, if any.
    """
    target = None if file is None else checked_file(file, PICTURE_SUFFIXES)
    if not is_writer(comm):
        return None
    if target is None and in_notebook():
        image = io.BytesIO()
        with _drawn(draw) as figure:
            figure.savefig(image, format="png", dpi=110)
        show_inline(image.getvalue())
        return None
    if target is None and has_display() and _shown_in_window(draw):
        return None
    target = target or _unused_file(name)
    with _drawn(draw) as figure, replacing(target) as draft:
        figure.savefig(draft)
    if file is None:
        print(f"No window can open here, so the picture is in {target}", file=sys.stderr)
    return target


def show_inline(image: bytes) -> None:
    """Show a PNG or a GIF under the notebook's cell."""
    from IPython.display import Image, display

    display(Image(data=image))


def has_display() -> bool:
    """Whether a window is in order. Under mpirun it would hold up every rank."""
    desktop = sys.platform != "linux" or any(map(os.getenv, ("DISPLAY", "WAYLAND_DISPLAY")))
    return desktop and launched_size() == 1 and os.getenv("MPLBACKEND", "").lower() != "agg"


@contextmanager
def _drawn(draw: Draw) -> Iterator[Figure]:
    """A figure that pyplot, and so the user's backend, never sees."""
    from matplotlib.figure import Figure

    from fespde.plotting.fonts import fit_fonts

    with style():
        figure = Figure()
        draw(figure)
        fit_fonts(figure)
        yield figure


def _shown_in_window(draw: Draw) -> bool:
    from matplotlib import pyplot

    from fespde.plotting.fonts import fit_fonts

    with style():
        figure = pyplot.figure()
        if figure.canvas.required_interactive_framework is None:
            pyplot.close(figure)
            return False
        draw(figure)
        fit_fonts(figure)
        pyplot.show()
    return True


def _unused_file(name: str) -> Path:
    """An earlier picture is never overwritten by one whose name the user did not choose."""
    endings = itertools.chain([""], (f"-{number}" for number in itertools.count(2)))
    files = (Path(f"fespde-{name}{ending}.png") for ending in endings)
    return next(file for file in files if not file.exists())
