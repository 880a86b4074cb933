"""Pictures in 2D and 3D, read pixel by pixel against closed forms."""

import numpy as np
import pytest
from PIL import Image, ImageSequence
from support.pictures import box, colour_at, colour_of, figure_of, multiples, red_and_blue

from fespde.mesh.triangulation import Triangulation
from fespde.plotting.domain import panels
from fespde.plotting.stage import Stage, isosurface_levels
from fespde.results.pictures import subject_of

SQUARE, CUBE = box([(0, 1)] * 2, 16), box([(0, 1)] * 3, 12)


def kept_cells(whole, keep):
    kept = whole.cells[keep(*whole.points[whole.cells].mean(axis=1).T)]
    nodes, cells = np.unique(kept, return_inverse=True)
    return Triangulation(whole.points[nodes], cells.reshape(kept.shape))


ANGLE = kept_cells(CUBE, lambda x, y, z: (x < 0.25) | (z < 0.25))


def droplet(t, x, y, z):
    return 0.35**2 - (x - 0.5) ** 2 - (y - 0.5) ** 2 - (z - 0.5) ** 2


def test_each_point_of_a_notched_domain_far_from_the_origin_has_the_colour_of_its_value():
    whole = box([(1e6, 1e6 + 3), (-1, 1)], (12, 8))
    mesh = kept_cells(whole, lambda x, y: (x < 1e6 + 2) | (y < 0))

    def field(t, x, y):
        return t * (x - 1e6 - 1 + y / 2)  # from -1.5 t to 2 t

    figure = figure_of(multiples(field, mesh, times=(0, 0.5, 1)), path=2, time=0.5)
    sample, mean, deviation = figure.axes
    assert figure.get_suptitle() == "t = 0.5"
    assert [axes.get_title() for axes in figure.axes] == [
        "path 2",
        "mean of 3 paths",
        "standard deviation of 3 paths",
    ]
    assert [axes.child_axes[0].get_ylim() for axes in figure.axes] == [(-3, 3), (-3, 3), (0, 1)]
    for x, y in [(1e6 + 0.2, -0.8), (1e6 + 0.2, 0.8), (1e6 + 1.8, 0.7), (1e6 + 2.8, -0.5)]:
        value = field(0.5, x, y)
        assert colour_at(sample, x, y) == pytest.approx(colour_of(3 * value, -3, 3), abs=5)
        assert colour_at(mean, x, y) == pytest.approx(colour_of(2 * value, -3, 3), abs=5)
        expected = colour_of(abs(value), 0, 1, "viridis")
        assert colour_at(deviation, x, y) == pytest.approx(expected, abs=5)
    assert colour_at(deviation, 1e6 + 2.5, 0.5).tolist() == [255] * 3
    assert colour_at(sample, 1e6 + 0.8, 0.4).tolist() == [0] * 3  # on the zero level set


def test_a_path_that_is_not_finite_is_grey_and_said_to_be():
    figure = figure_of(multiples(lambda t, x, y: x + (np.inf if t else 0), SQUARE), "sample")
    assert figure.axes[0].get_title() == "path 0 (not finite)"
    assert "3 of 3 paths blew up" in figure.get_suptitle()
    assert colour_at(figure.axes[0], 0.5, 0.5) == pytest.approx([0x99] * 3, abs=1)


def test_the_zero_level_set_runs_through_nodes_and_leaves_out_a_zero_boundary():
    x, y = SQUARE.points.T
    line = Stage(SQUARE).zero_level_set(np.sin(2 * np.pi * x) * np.sin(np.pi * y))
    # The stage is centred. Where the line meets the boundary, a whole triangle is zero.
    assert line.bounds[:4] == pytest.approx((0, 0, -0.5, 0.5), abs=1 / 16)
    assert line.bounds[2:4] == (-0.5, 0.5)
    assert line.compute_cell_sizes()["Length"].sum() == pytest.approx(1, abs=1 / 16)


def test_a_droplets_zero_level_set_is_its_sphere():
    sphere = Stage(CUBE).zero_level_set(droplet(0, *CUBE.points.T))
    # Interpolation lowers r² by at most a quarter of a cell's squared diameter, 3 / 12².
    squares = (sphere.points**2).sum(axis=1)
    assert np.all((squares < 0.35**2 + 1e-6) & (squares > 0.35**2 - 3 / 12**2 / 4 - 1e-6))
    assert sphere.area == pytest.approx(4 * np.pi * 0.35**2, rel=0.05)


@pytest.mark.slow
def test_a_solid_has_slices_and_isosurfaces_and_a_droplet_has_the_colour_of_its_phase():
    figure = figure_of(multiples(droplet, CUBE, factors=(1, -3)))
    shown = {axes.get_title(): axes.images[0].get_array() for axes in figure.axes if axes.images}
    assert len(shown) == 6
    red, blue = red_and_blue(shown["path 0\nzero level set"])
    assert red.mean() > 0.08 > 100 * blue.mean()
    red, blue = red_and_blue(shown["mean of 2 paths\nzero level set"])
    assert blue.mean() > 0.08 > 100 * red.mean()
    assert red_and_blue(shown["mean of 2 paths\nslices through the centre"])[0].mean() > 0.01
    for pixels in shown.values():
        assert np.all(pixels[[0, -1]] == 255), "the domain is cut off"
        assert np.all(pixels[:, -1] == 255), "the domain is cut off"
    assert "[0, 1] × [0, 1] × [0, 1]" in figure.get_supxlabel()


def test_a_part_that_is_no_box_has_its_outer_surface_coloured():
    axes = figure_of(multiples(lambda t, x, y, z: np.sign(z - 0.6), ANGLE), "sample").axes[0]
    assert axes.get_title() == "path 0\nouter surface"
    pixels = np.asarray(axes.images[0].get_array())
    red, blue = red_and_blue(pixels)
    assert (red | blue).sum() > 0.8 * (pixels[..., :3] < 255).any(axis=2).sum()
    assert np.nonzero(red)[0].mean() < len(pixels) / 2 < np.nonzero(blue)[0].mean()


def test_a_part_has_slices_of_what_its_surface_hides():
    solution = multiples(lambda t, x, y, z: z + t, ANGLE)
    solution.variance[:, ANGLE.boundary_nodes] = 0  # as under a Dirichlet condition
    solution.mean[:, ANGLE.boundary_nodes] = [[2], [4]]
    for animated in (False, True):
        columns = panels(subject_of(solution, "overview", None, None, None, animated))
        assert [column[0].caption.split()[0] for column in columns] == ["outer", "slices", "slices"]


def test_the_zero_lines_on_a_part_go_round_it_and_leave_out_a_zero_boundary():
    stage, values = Stage(ANGLE), ANGLE.points[:, 2] - 0.6
    lines = stage.zero_lines_on_surface(values)
    assert lines.compute_cell_sizes()["Length"].sum() == pytest.approx(2 * (1 + 0.25))
    values[ANGLE.boundary_nodes] = 0
    assert stage.zero_lines_on_surface(values).n_cells == 0


@pytest.mark.parametrize(
    ("values", "levels"),
    [([-1, 2], (0,)), ([-1e-4, 2], (0.8, 1.5)), ([-8, 0], (-3.2, -6)), ([3, 3], ())],
)
def test_isosurfaces_lie_inside_the_range_and_ignore_an_undershoot(values, levels):
    assert isosurface_levels(np.array(values, float), values) == levels


@pytest.mark.slow
def test_an_animation_keeps_its_colour_scale_and_its_layout():
    times = (0, 0.25, 0.75, 1)
    solution = multiples(lambda t, x, y: 1 - 2 * t + 0 * x, SQUARE, times=times)
    with Image.open(solution.plot("sample", file="film.gif", time=0.75)) as film:
        frames = [np.array(frame.convert("RGB"), int) for frame in ImageSequence.Iterator(film)]
    height, width, _ = frames[0].shape
    for frame, value in zip(frames, (1, 0.5, -0.5), strict=True):
        assert frame[height // 2, width // 2] == pytest.approx(colour_of(value, -1, 1), abs=4)
        assert frame[0, 0].tolist() == [255] * 3
        assert np.array_equal(frame[:, -width // 8 :], frames[0][:, -width // 8 :])  # the bar
        assert np.array_equal(frame[-height // 12 :], frames[0][-height // 12 :])  # the x axis
    assert not np.array_equal(frames[0][:20], frames[1][:20])  # the time
