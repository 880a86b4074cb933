"""A GIF of the saved times."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image
from tqdm import tqdm

from fespde.io.target import replacing
from fespde.plotting.output import style

type DrawFrame = Callable[[Figure, int], None]
"""Fills an empty figure with the picture at one of the saved times, and sets its size."""

_MILLISECONDS = 4000


def write_gif(draw: DrawFrame, frames: int, file: Path) -> None:
    """About four seconds, and a pause on the last frame. Rank-local."""
    images, positions = [], None
    with replacing(file) as draft, style():
        # From the end, whose layout the others keep so that nothing jumps.
        for frame in tqdm(range(frames)[::-1], file.name, leave=False, disable=None, delay=2):
            figure = Figure(dpi=80, layout="none" if positions else "constrained")
            draw(figure, frame)
            for axes, position in zip(figure.axes, positions or (), strict=False):
                axes.set_position(position)
            canvas = FigureCanvasAgg(figure)
            canvas.draw()
            positions = [axes.get_position(original=True) for axes in figure.axes]
            images.append(Image.fromarray(np.asarray(canvas.buffer_rgba())[..., :3]))
        palette = _palette(images[:: max(1, frames // 4)])
        first, *rest = (
            image.quantize(palette=palette, dither=Image.Dither.NONE) for image in images[::-1]
        )
        delays = [int(np.clip(_MILLISECONDS / frames, 30, 500))] * (frames - 1) + [1500]
        first.save(draft, save_all=True, append_images=rest, duration=delays, loop=0)


def _palette(images: list[Image.Image]) -> Image.Image:
    """One palette for all frames: with one each, a value's colour would flicker."""
    pixels = np.concatenate([np.asarray(image).reshape(-1, 3) for image in images])
    packed = np.unique(pixels.astype(np.int32) @ np.array([1 << 16, 1 << 8, 1], dtype=np.int32))
    distinct = (packed[None, :, None] >> np.array([16, 8, 0])).astype(np.uint8)
    colours = Image.fromarray(distinct).quantize(254).getpalette() or []
    palette = Image.new("P", (1, 1))
    palette.putpalette([255, 255, 255, 0, 0, 0, *colours[: 3 * 254]])
    return palette
