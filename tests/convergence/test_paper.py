"""demos/paper: some of its studies with few paths, and the page that the whole run wrote."""

import re
import shutil
from pathlib import Path

import pytest
from support import mpi

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "paper.md").read_text("utf-8")
INTERVAL = re.compile(r"(-?[\d.]+) \[(-?[\d.]+), (-?[\d.]+)\]")
QUICK = ("time_fem", "rough_spectral", "sode", "few_modes", "moments", "representations")
QUICK += ("sode_additive",)


@pytest.fixture(scope="module")
def docs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("docs")
    shutil.copy(ROOT / "docs" / "paper.md", folder)
    options = ("--small", "--out", folder / "out", "--docs", folder)
    mpi.run(ROOT / "demos/paper/run.py", "--only", *QUICK, *options)
    return folder


def table(page, heading):
    section = page.split(f"### {heading}")[1].split("\n\n")[1]
    return [[cell.strip() for cell in line[2:-2].split(" | ")] for line in section.splitlines()[2:]]


def orders(page):
    headings = ("Theorem 4.1 in time", "Theorem 4.1 in space", "Theorem 2.3")
    return [row for heading in headings for row in table(page, heading)]


@pytest.mark.slow
def test_the_studies_show_their_orders(docs):
    page = (docs / "paper.md").read_text("utf-8")
    rows = orders(page) + table(page, "Beyond the guarantee")[:1]
    assert len(rows) == 5
    for title, _, _, _, second, *_, expected in rows:
        estimate, low, high = map(float, INTERVAL.match(second).groups())
        # Twice the 95 % interval, and 0.02 for levels that are not yet asymptotic.
        assert abs(estimate - float(expected)) < high - low + 0.02 < 0.15, title


@pytest.mark.slow
def test_short_correlations_spread_a_high_moment_over_the_paths(docs):
    page = (docs / "paper.md").read_text("utf-8")
    (many,), (few,) = table(page, "Theorem 4.1 in time"), table(page, "With few modes")
    assert int(many[7]) > 3 * int(few[7])


@pytest.mark.slow
def test_the_moments_are_bounded_and_explicit_eulers_are_not(docs):
    rows = table((docs / "paper.md").read_text("utf-8"), "Proposition 2.1")
    for at_grid_times, between, explicit in zip(rows[:3], rows[3:6], rows[6:], strict=True):
        for lower, higher in zip(at_grid_times[2:], between[2:], strict=True):
            assert 1 < float(lower) < float(higher) < 2.5
        assert explicit[2] == "overflow"


@pytest.mark.slow
def test_the_right_hand_sides_bound_the_errors(docs):
    rows = table((docs / "paper.md").read_text("utf-8"), "Theorems 2.1 and 2.2")
    assert len(rows) == 6
    for row in rows:
        for sides in row[2:]:
            error, bound = map(float, sides.split(" / "))
            assert 0.02 < error / bound < 0.5


@pytest.mark.slow
def test_the_page_keeps_its_text_and_gains_the_figures(docs):
    page = (docs / "paper.md").read_text("utf-8")
    assert page.split("<!-- results -->")[0] == PAGE.split("<!-- results -->")[0]
    pictures = re.findall(r"\]\((figures/.*?)\)", page)
    assert len(pictures) == 5
    assert all((docs / name).read_bytes().startswith(b"\x89PNG") for name in pictures)


def test_the_recorded_intervals_are_narrow_and_unmarked():
    cells = [cell for row in orders(PAGE) for cell in row[4:7] if cell]
    assert len(cells) >= 24
    for cell in cells:
        estimate, low, high = map(float, INTERVAL.fullmatch(cell).groups())
        assert max(estimate - low, high - estimate) <= 0.05


def test_it_uses_the_public_interface_alone():
    sources = "".join(file.read_text("utf-8") for file in ROOT.glob("demos/paper/*.py"))
    assert set(re.findall(r"^\s*(?:from|import) (fespde\S*)", sources, re.MULTILINE)) == {"fespde"}
