"""A GIF of the saved times."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image
from tqdm import tqdm

from fespde.plotting.fonts import fit_fonts
from fespde.plotting.output import style
from fespde.runtime.files import replacing

type DrawFrame = Callable[[Figure, int], None]
"""Fills an empty figure with the picture at one of the saved times, and sets its size."""

_MILLISECONDS = 4000
_MOST_FRAMES = 101  # 25 a second
_SHIFTS = np.array([0, 8, 16], np.uint32)


def write_gif(draw: DrawFrame, times: int, file: Path) -> None:
    """About four seconds through the first `times` saved times, and a pause. Rank-local."""
    frames = np.linspace(0, times - 1, min(times, _MOST_FRAMES)).round().astype(int).tolist()
    # Typesetting the ticks as mathematics would take most of the time.
    with replacing(file) as draft, style(), rc_context({"axes.formatter.use_mathtext": False}):
        images = list(_rendered(draw, frames[::-1], file.name))
        first, *rest = _in_one_palette(images[::-1])
        delays = [int(np.clip(_MILLISECONDS / len(frames), 40, 500))] * len(rest) + [1500]
        first.save(draft, save_all=True, append_images=rest, duration=delays, loop=0)


def _rendered(draw: DrawFrame, frames: list[int], label: str) -> Iterator[np.ndarray]:
    """Pixels as packed RGB. All frames keep the layout of the first, so that nothing jumps."""
    figure = Figure(dpi=80, layout="constrained")
    canvas = FigureCanvasAgg(figure)
    positions: list[Any] = []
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
            figure.delaxes(axes)  # quicker than having them cleared
        figure.clear()


def _in_one_palette(images: list[np.ndarray]) -> list[Image.Image]:
    """With a palette for each frame, a value's colour would flicker."""
    from scipy.spatial import KDTree

    counts = np.zeros(1 << 24, np.uint32)
    for image in images:
        packed, often = np.unique(image, return_counts=True)
        counts[packed] += often.astype(np.uint32)
    packed = np.flatnonzero(counts)
    colours = (packed[:, None] >> _SHIFTS).astype(np.uint8)
    # Between area and variety: the fields' colours come first, and the edges of text get some.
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
