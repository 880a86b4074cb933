"""Where a picture goes: to a window, a notebook, a picture file or a GIF.

Nothing here is collective. The first rank draws, and the others return at once. Every result
imports this module, so matplotlib, which is slow to import, is imported only to draw.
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
from typing import TYPE_CHECKING

import numpy as np

from fespde.runtime.arrays import Ints
from fespde.runtime.files import FileName, checked_file, is_writer, replacing
from fespde.runtime.foreign import (
    Communicator,
)
from fespde.runtime.messages import in_notebook
from fespde.runtime.ranks import launched_size

if TYPE_CHECKING:
    import PIL.Image
    from matplotlib.figure import Figure

type Draw = Callable[[Figure], None]
"""A function that fills an empty figure and sets its size."""

PICTURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
"""The palette of Okabe and Ito, whose colours colour-blind readers can tell apart."""

_STYLE = {
    "axes.formatter.limits": (-3, 4),
    "axes.formatter.use_mathtext": True,
    "axes.prop_cycle": f"cycler(color={[colour[1:] for colour in COLOURS]})",
    "axes.titlesize": "medium",
    "figure.constrained_layout.use": True,
    "legend.fontsize": "small",
    "legend.frameon": False,
    "pdf.fonttype": 42,  # Journals refuse Type 3 fonts.
    "savefig.dpi": 150,
}
type DrawFrame = Callable[[Figure, int], None]
"""A function that fills an empty figure with the picture at one frame, and sets its size."""

_MILLISECONDS = 4000
_MOST_FRAMES = 101  # This makes 25 frames a second.
_SHIFTS = np.array([0, 8, 16], np.uint32)


def literal(text: str) -> str:
    """Escape a label, so that matplotlib prints it as it is and keeps it in a legend."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def panel_grid(count: int) -> tuple[int, int]:
    """The numbers of rows and columns for `count` panels: rows of three, or two by two."""
    columns = 2 if count == 4 else min(count, 3)
    return -(-count // columns), columns


@contextmanager
def style() -> Iterator[None]:
    """Draw in fespde's style inside this block, and leave the user's style as it was."""
    import matplotlib.style

    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        # matplotlib warns of each missing letter. `fit_fonts` warns once, and names the fix.
        warnings.filterwarnings("ignore", r"Glyph \d+ .* missing from")
        yield


def present(draw: Draw, file: FileName | None, name: str, comm: Communicator = None) -> Path | None:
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
    """Whether a window should be opened. Under mpirun it would hold up every rank."""
    desktop = sys.platform != "linux" or any(map(os.getenv, ("DISPLAY", "WAYLAND_DISPLAY")))
    return desktop and launched_size() == 1 and os.getenv("MPLBACKEND", "").lower() != "agg"


@contextmanager
def _drawn(draw: Draw) -> Iterator[Figure]:
    """Draw a figure that pyplot, and so the user's backend, never sees."""
    from matplotlib.figure import Figure

    from fespde.plotting.fonts import fit_fonts

    with style():
        figure = Figure()
        draw(figure)
        fit_fonts(figure)
        yield figure


def _shown_in_window(draw: Draw) -> bool:
    """Show the figure in a window if pyplot's backend has windows, and return whether it did."""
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
    """A file name that is not taken, so that an unnamed picture never overwrites an earlier one."""
    endings = itertools.chain([""], (f"-{number}" for number in itertools.count(2)))
    files = (Path(f"fespde-{name}{ending}.png") for ending in endings)
    return next(file for file in files if not file.exists())


def write_gif(draw: DrawFrame, times: int, file: Path) -> None:
    """Write a GIF of the first `times` frames, which runs for about four seconds and then pauses.

    The call is rank-local.
    """
    from matplotlib import rc_context

    frames = np.linspace(0, times - 1, min(times, _MOST_FRAMES)).round().astype(int).tolist()
    # Typesetting the ticks as mathematics would take most of the time.
    with replacing(file) as draft, style(), rc_context({"axes.formatter.use_mathtext": False}):
        images = list(_rendered(draw, frames[::-1], file.name))
        first, *rest = _in_one_palette(images[::-1])
        delays = [int(np.clip(_MILLISECONDS / len(frames), 40, 500))] * len(rest) + [1500]
        first.save(draft, save_all=True, append_images=rest, duration=delays, loop=0)


def _rendered(draw: DrawFrame, frames: list[int], label: str) -> Iterator[Ints]:
    """Yield each frame's pixels as packed RGB.

    All frames keep the layout of the first, so that nothing jumps.
    """
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure
    from tqdm import tqdm

    from fespde.plotting.fonts import fit_fonts

    figure = Figure(dpi=80, layout="constrained")
    canvas = FigureCanvasAgg(figure)
    positions: list[object] = []
    for frame in tqdm(frames, label, leave=False, disable=None, delay=2):
        draw(figure, frame)
        fit_fonts(figure)
        for part, position in zip((*figure.axes, *figure.texts), positions, strict=False):
            part.set(position=position)
        canvas.draw()
        yield np.asarray(canvas.buffer_rgba()).view("<u4")[..., 0] & 0xFFFFFF
        positions = [axes.get_position(original=True) for axes in figure.axes]
        positions += [text.get_position() for text in figure.texts]
        figure.set_layout_engine("none")
        for axes in figure.axes:
            figure.delaxes(axes)  # This is quicker than having them cleared.
        figure.clear()


def _in_one_palette(images: list[Ints]) -> list[PIL.Image.Image]:
    """Reduce all images to one palette. With a palette for each, a value's colour would flicker."""
    from PIL import Image
    from scipy.spatial import KDTree

    counts = np.zeros(1 << 24, np.uint32)
    for image in images:
        packed, often = np.unique(image, return_counts=True)
        counts[packed] += often.astype(np.uint32)
    packed = np.flatnonzero(counts)
    colours = (packed[:, None] >> _SHIFTS).astype(np.uint8)
    # Each colour is weighted by the square root of its area. So the fields' colours get most of
    # the palette, and the edges of text still get some of it.
    sample = colours.repeat(np.sqrt(counts[packed]).astype(int), axis=0)
    chosen = Image.fromarray(sample[None]).quantize(254, kmeans=1000).getpalette() or []
    palette = [255, 255, 255, 0, 0, 0, *chosen[: 3 * 254]]
    # Pillow's own search for the nearest colour is coarse, and would turn white into grey.
    nearest = np.zeros(1 << 24, np.uint8)
    nearest[packed] = KDTree(np.reshape(palette, (-1, 3))).query(colours)[1]
    frames = [Image.fromarray(nearest[image]) for image in images]
    for frame in frames:
        frame.putpalette(palette)
    return frames
