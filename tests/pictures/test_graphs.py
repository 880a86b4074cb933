"""Pictures in 1D, of SODEs and of observables, read from the figure's own data."""

import numpy as np
import pytest
from PIL import Image
from scipy import stats
from support.pictures import box, figure_of, multiples, sode_solution

from fespde.mesh.triangulation import Triangulation
from fespde.plotting.output import write_gif
from fespde.studies.convergence.report import scheme_name

TIMES = np.linspace(0, 1, 9)


def band(axes):
    """The lower and upper edge of the shaded band at each time."""
    t, y = axes.collections[0].get_paths()[0].vertices.T
    return np.array([(y[t == time].min(), y[t == time].max()) for time in TIMES]).T


def labelled(axes, label):
    return next(line.get_ydata() for line in axes.lines if line.get_label() == label)


def test_an_interval_with_its_nodes_in_any_order_has_profiles_and_space_time_plots():
    ordered, order = box([(2, 4)], 10), np.random.default_rng(1).permutation(11)
    mesh = Triangulation(ordered.points[order], np.argsort(order)[ordered.cells])
    x, solution = np.linspace(2, 4, 11), multiples(lambda t, x: x - 2.5 - t / 2, mesh, TIMES)
    profiles, histories = np.reshape(figure_of(solution, time=0.5).axes, (2, 3))
    field = x - 2.5 - TIMES[:, None] / 2
    for axes, below, exact in zip(profiles, histories, (field, 2 * field, abs(field)), strict=True):
        assert axes.lines[-1].get_xydata() == pytest.approx(np.c_[x, exact[4]])
        assert np.asarray(below.collections[0].get_array()) == pytest.approx(exact)
    assert [axes.collections[0].get_clim() for axes in histories] == [(-3, 3), (-3, 3), (0, 1.5)]
    place, time = histories[0].collections[1].get_paths()[0].vertices.T
    assert place == pytest.approx(2.5 + time / 2)
    assert np.ptp(time) == 1


def test_an_observables_band_is_students_interval_and_its_name_stays_text():
    samples = np.random.default_rng(2).normal(size=(5, 9))
    solution = sode_solution(samples[..., None], TIMES, ("x",), observables={r"$\bad{$": samples})
    axes = figure_of(solution, "observables").axes[0]
    expected = stats.t.interval(0.95, 4, samples.mean(axis=0), stats.sem(samples))
    assert band(axes) == pytest.approx(np.array(expected))
    assert labelled(axes, "mean of 5 paths") == pytest.approx(samples.mean(axis=0))
    assert solution.plot("observables", file="band.svg").read_text().count("<svg") == 1


def test_an_sode_has_its_paths_statistics_histograms_and_phase_plane():
    values = np.random.default_rng(3).normal(size=(40, 9, 2)) + np.array([0, 10])
    solution = sode_solution(values, TIMES, ("q", "p"), first_path=7)
    _, _, momentum, histogram, plane = figure_of(solution, path=9).axes
    mean, deviation = values[..., 1].mean(axis=0), values[..., 1].std(axis=0, ddof=1)
    assert momentum.get_ylabel() == "p"
    assert labelled(momentum, "path 9") == pytest.approx(values[2, :, 1])
    assert band(momentum) == pytest.approx(np.array([mean - deviation, mean + deviation]))
    assert histogram.patches[0].get_data().values.sum() == 40
    assert np.asarray(plane.collections[0].get_offsets()) == pytest.approx(values[:, -1])


def test_a_path_that_blows_up_leaves_the_others_in_view():
    values = np.random.default_rng(4).normal(size=(6, 9, 1))
    values[0, 5:, 0] = [1e30, 1e300, np.inf, np.nan]
    figure = figure_of(sode_solution(values, TIMES, ("x",)))
    assert "1 of 6 paths blew up" in figure.get_suptitle()
    low, high = figure.axes[0].get_ylim()
    assert -20 < low < values[1:].min() < values[1:].max() < high < 20


def test_many_components_are_drawn_as_a_field():
    values = np.random.default_rng(5).normal(size=(1, 9, 12))
    figure = figure_of(sode_solution(values, TIMES, tuple("abcdefghijkl")), limits=(-5, 4))
    profile, history = figure.axes
    assert profile.get_ylim() == history.collections[0].get_clim() == (-5, 4)
    assert np.asarray(history.collections[0].get_array()) == pytest.approx(values[0])


def test_a_long_history_is_thinned_evenly_and_keeps_both_ends(tmp_path):
    drawn = []

    def draw(figure, frame):
        drawn.append(frame)
        figure.set_size_inches(0.5, 0.2)
        figure.text(0, 0, str(frame))

    write_gif(draw, 1001, tmp_path / "long.gif")
    assert sorted(drawn) == list(range(0, 1001, 10))
    with Image.open(tmp_path / "long.gif") as film:
        assert film.n_frames == 101


@pytest.mark.parametrize(
    ("shift", "limits", "colours"), [(2, (4, 6), "viridis"), (-0.25, (-1.5, 1.5), "RdBu_r")]
)
def test_only_a_field_of_both_signs_has_a_scale_centred_on_zero(shift, limits, colours):
    solution = multiples(lambda t, x: x + shift, box([(0, 1)], 4), times=range(4))
    image = figure_of(solution, "mean").axes[1].collections[0]
    assert (image.get_clim(), image.cmap.name) == (limits, colours)


def test_an_interval_has_no_legend_for_a_start_out_of_view_and_a_level_set_up_to_a_free_end():
    solution = multiples(lambda t, x: (t - 0.5) * (1 + x), box([(0, 1)], 4), times=range(4))
    figure = figure_of(solution, "sample")
    assert not figure.legends
    (level_set,) = figure.axes[1].collections[1].get_paths()
    assert level_set.get_extents().bounds == pytest.approx((0, 0.5, 1, 0))
    assert figure_of(solution, "sample", limits=(-2, 6)).legends


@pytest.mark.parametrize(("view", "first"), [("overview", "t = 0"), ("distribution", "5 to 95%")])
def test_a_legend_covers_no_graph(view, first):
    seen = {"mass": np.outer([1, 2, 3], TIMES)}
    figure = figure_of(multiples(lambda t, x: x, box([(0, 1)], 4), TIMES, observables=seen), view)
    figure.set_layout_engine("constrained")
    figure.draw_without_rendering()
    (legend,) = figure.legends
    assert legend.get_texts()[0].get_text() == first
    for axes in figure.axes:
        assert axes.get_legend() is None
        assert not axes.bbox.overlaps(legend.get_window_extent())


def test_the_band_of_a_share_stays_between_zero_and_one():
    hits = np.array([[0.1], [0.5], [0.9]])
    seen = {"hit": np.where(hits <= TIMES, hits, np.inf)}
    solution = sode_solution(np.zeros((3, 9, 1)), TIMES, ("x",), observables=seen)
    solution.summary["case"]["output"] = {"observables": {"hit": "HittingTime(x, above=1.0)"}}
    low, high = band(figure_of(solution, "observables").axes[0])
    assert (low.min(), high.max(), high[0], low[-1]) == (0, 1, 0, 1)


def test_a_legend_spells_a_scheme_as_a_sentence_does():
    names = map(scheme_name, ["tamed_euler", "crank_nicolson", "milstein", "bdf2", "theta(0.6)"])
    assert list(names) == ["tamed Euler", "Crank-Nicolson", "Milstein", "BDF2", "theta(0.6)"]
