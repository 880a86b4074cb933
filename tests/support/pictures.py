"""Solutions made of closed forms, and ways to read a picture."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

import fespde as fs
from fespde.results.pictures import drawing, subject_of


def solution_of(values, times, points, cells, *, components=(), observables=None, first_path=0):
    """The solution with these paths, of shape (paths, times, nodes)."""
    with np.errstate(all="ignore"):
        mean = values.mean(axis=0)
        variance = values.var(axis=0, ddof=1) if len(values) > 1 else np.full_like(mean, np.nan)
    return fs.Solution(
        times=np.array(times, float),
        values=values,
        points=points,
        cells=cells,
        components=components,
        mean=mean,
        variance=variance,
        observables=observables or {},
        blown_up=(~np.isfinite(values).all(axis=2)).sum(axis=0),
        paths=len(values),
        summary={"case": {"sampling": {"first_path": first_path}}},
    )


def multiples(field, mesh, times=(0, 1), factors=(1, 2, 3), **rest):
    """Each path is a multiple of field(t, x, ...). By default the mean is twice the field, and
    the standard deviation its absolute value."""
    history = np.array([field(time, *mesh.points.T) for time in times])
    return solution_of(np.multiply.outer(factors, history), times, mesh.points, mesh.cells, **rest)


def sode_solution(values, times, components, **rest):
    """From paths of shape (paths, times, components)."""
    nowhere = np.empty((len(components), 0)), np.empty((0, 1), int)
    return solution_of(values, times, *nowhere, components=components, **rest)


def box(bounds, cells):
    return fs.box(bounds, cells=cells).triangulation()


def figure_of(solution, view="overview", path=None, time=None, limits=None):
    """The figure that `plot` would save."""
    subject, figure = subject_of(solution, view, path, time, limits, False), Figure()
    with drawing(subject) as draw:
        draw(figure, subject.frame)
    return figure


def colour_at(axes, x, y):
    """The RGB, from 0 to 255, of the rendering in `axes` at a point in the axes' coordinates."""
    pixels, (left, right, bottom, top) = axes.images[0].get_array(), axes.images[0].get_extent()
    row, column = (top - y) / (top - bottom), (x - left) / (right - left)
    return np.array(pixels[int(row * pixels.shape[0]), int(column * pixels.shape[1]), :3], int)


def colour_of(value, low, high, colour_map="RdBu_r"):
    return np.array(colormaps[colour_map]((value - low) / (high - low), bytes=True)[:3], int)


def red_and_blue(image):
    """The pixels that are clearly red, and those that are clearly blue."""
    pixels = np.asarray(image)[..., :3].astype(int)
    lead = pixels[..., 0] - pixels[..., 2]
    return lead > 50, lead < -50
