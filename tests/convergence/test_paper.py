"""demos/paper at its small size."""

import re
import shutil
from pathlib import Path

import pytest
from support import mpi

ROOT = Path(__file__).parents[2]
INTERVAL = re.compile(r"(-?[\d.]+) \[(-?[\d.]+), (-?[\d.]+)\]")


@pytest.fixture(scope="module")
def docs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("docs")
    shutil.copy(ROOT / "docs" / "paper.md", folder)
    mpi.run(ROOT / "demos/paper/run.py", "--small", "--out", folder / "out", "--docs", folder)
    return folder


def table(docs, heading):
    section = (docs / "paper.md").read_text().split(f"### {heading}")[1].split("\n\n")[1]
    return [line.strip("| ").split(" | ") for line in section.splitlines()[2:]]


def test_each_study_shows_its_order(docs):
    rows = table(docs, "Orders")
    assert len(rows) == 18
    for title, _, _, paths, second, *_, expected in rows:
        estimate, low, high = map(float, INTERVAL.match(second).groups())
        # Three standard errors, and a quarter of the order for levels as coarse as these.
        assert abs(estimate - float(expected)) < 0.77 * (high - low) + float(expected) / 4, title
        if int(paths) >= 128:
            assert (estimate < 0.75) == (expected == "0.5"), title
    assert [row[0] for row in rows if row[-2] == "none"] == [
        "SODE, drift exp(−x)",
        "SPDE, drift exp(−u)",
    ]


def test_the_moments_are_bounded_and_explicit_eulers_are_not(docs):
    rows = table(docs, "Proposition 2.1")
    for at_grid_times, between, explicit in zip(rows[:3], rows[3:6], rows[6:], strict=True):
        for lower, higher in zip(at_grid_times[2:], between[2:], strict=True):
            assert 1 < float(lower) < float(higher) < 2.5
        assert explicit[2] == "overflow"


def test_the_right_hand_sides_bound_the_errors(docs):
    rows = table(docs, "Theorems 2.1 and 2.2")
    assert len(rows) == 6
    for row in rows:
        for sides in row[2:-2]:
            error, bound = map(float, sides.split(" / "))
            assert 0.02 < error / bound < 0.5


def test_the_page_keeps_its_text_and_gains_the_figures(docs):
    page, before = (docs / "paper.md").read_text(), (ROOT / "docs" / "paper.md").read_text()
    assert page.split("<!-- results -->")[0] == before.split("<!-- results -->")[0]
    pictures = re.findall(r"\]\((figures/.*?)\)", page)
    assert len(pictures) == 4
    assert all((docs / name).read_bytes().startswith(b"\x89PNG") for name in pictures)
