"""Labels in scripts that matplotlib's own font lacks."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.t2CharStringPen import T2CharStringPen
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager
from PIL import Image
from support.pictures import box, figure_of, multiples

import fespde as fs
from fespde.plotting.domain import _add_title, open_plotter


@pytest.fixture
def install(monkeypatch, tmp_path):
    """Puts a font among the user's. Its letters are solid squares, unlike any stand-in."""
    (tmp_path / "fonts").mkdir()
    (tmp_path / "fonts/damaged.ttf").write_text("no font")
    folders = [*font_manager.X11FontDirectories, str(tmp_path / "fonts")]
    monkeypatch.setattr(font_manager, "X11FontDirectories", folders)

    def install(letters, truetype=True):
        def glyph(side):
            pen = TTGlyphPen(None) if truetype else T2CharStringPen(1000, None)
            pen.moveTo((0, 0))
            for corner in [(0, side), (side, side), (side, 0)]:
                pen.lineTo(corner)
            pen.closePath()
            return pen.glyph() if truetype else pen.getCharString()

        name = f"Squares{ord(letters[0])}"
        font = FontBuilder(1000, isTTF=truetype)
        glyphs = {".notdef": glyph(1), "square": glyph(1000)}
        font.setupGlyphOrder(list(glyphs))
        font.setupCharacterMap(dict.fromkeys(map(ord, letters), "square"))
        font.setupGlyf(glyphs) if truetype else font.setupCFF(name, {}, glyphs, {})
        font.setupHorizontalMetrics(dict.fromkeys(glyphs, (1000, 0)))
        font.setupHorizontalHeader(ascent=1000, descent=-200)
        font.setupNameTable({"familyName": name, "styleName": "Regular", "psName": name})
        font.setupOS2()
        font.setupPost()
        font.save(tmp_path / "fonts" / f"{name}.{'ttf' if truetype else 'otf'}")

    return install


def labelled(name):
    return multiples(lambda t, x: x, box([(0, 1)], 2), observables={name: np.eye(3, 2)})


def has_a_square(image, side=6):
    dark = np.asarray(image.convert("L")) < 40
    return np.lib.stride_tricks.sliding_window_view(dark, (side, 2 * side)).all(axis=(2, 3)).any()


# The noncharacters from U+FDD0 on are in no real font, whichever ones this machine has.
@pytest.mark.slow
def test_one_warning_names_the_fix_and_a_font_installed_afterwards_is_used(install):
    solution = labelled("温度 \ufdd1\ufdd1 \ufdd2")
    install("温度")
    with pytest.warns(fs.FespdeWarning, match=r"U\+FDD1.*fonts-noto-cjk") as caught:
        before = [solution.plot("observables", file=name) for name in ("a.gif", "a.png")]
    assert len(caught) == 1
    assert "温" not in str(caught[0].message)
    assert before[1].exists()
    install("\ufdd1")
    install("\ufdd2")
    for name in ("b.gif", "b.png"):
        with Image.open(solution.plot("observables", file=name)) as picture:
            assert has_a_square(picture)
    with Image.open(labelled("mass").plot("observables", file="c.png")) as picture:
        assert not has_a_square(picture)


@pytest.mark.slow
@pytest.mark.parametrize(("letter", "truetype"), [("\ufdd3", True), ("\ufdd4", False)])
def test_a_pdf_has_type_3_fonts_only_for_outlines_that_type_42_cannot_hold(
    install, letter, truetype
):
    install(letter, truetype)
    labelled(letter).plot("observables", file="a.pdf")
    assert (b"/Type3" in Path("a.pdf").read_bytes()) != truetype


def test_a_title_in_a_pyvista_window_gets_the_font(install):
    install("\ufdd5")
    with open_plotter(off_screen=True, window_size=[200, 500]) as plotter:
        _add_title(plotter, "\ufdd5" * 3)
        assert has_a_square(Image.fromarray(plotter.screenshot(return_img=True)))
        with pytest.warns(fs.FespdeWarning, match=r"U\+FDD6"):
            _add_title(plotter, "\ufdd6")


def test_a_solid_with_a_narrow_range_has_its_true_values_on_the_colour_bar():
    solution = multiples(lambda t, x, y, z: 300 + x / 1000, box([(0, 1)] * 3, 1), factors=(1,))
    figure = figure_of(replace(solution, fields=("T",)))
    figure.draw_without_rendering()
    labels = [float(label.get_text()) for label in figure.axes[-1].get_yticklabels()]
    assert labels == pytest.approx(300 + np.linspace(0, 0.001, len(labels)), abs=3e-4)
    assert figure.axes[1].get_title().endswith("isosurfaces at 300.0004 and 300.00075")
