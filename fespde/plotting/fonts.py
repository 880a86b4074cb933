"""Fonts for labels in the scripts that matplotlib's own font lacks, such as Chinese."""

import sys
import unicodedata
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import matplotlib
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from fespde.runtime.messages import warn

_DEFAULT = str(Path(matplotlib.get_data_path(), "fonts/ttf/DejaVuSans.ttf"))


class _Font(NamedTuple):
    """An installed font, and which of some letters it has."""

    file: str
    family: str
    letters: frozenset[str]
    """The letters that the font has, among those that were asked for."""


def fit_fonts(figure: Figure) -> None:
    """Give the labels of a drawn figure the installed fonts that they need.

    It may change matplotlib's settings, so call it inside `output.style`.
    """
    labels = figure.findobj(Text)
    letters = _letters("".join(label.get_text() for label in labels))
    if not (lacking := letters - _font(_DEFAULT, letters).letters):
        return
    families = []
    for font in _ranked(lacking, _installed()):
        if lacking & font.letters:
            lacking -= font.letters
            families.append(font.family)
            _register(font.file)
            if not _is_truetype(font.file):  # As Type 42 it would make an invalid PDF.
                matplotlib.rcParams["pdf.fonttype"] = 3
    _warn_of_boxes(lacking)
    for label in labels:
        label.set_fontfamily([*label.get_fontfamily(), *families])


def font_file(text: str) -> str:
    """The file of the font that has most of `text`. VTK cannot fall back on a second font."""
    letters = _letters(text)
    font = _font(_DEFAULT, letters)
    if font.letters != letters:
        font = next(iter(_ranked(letters, (_DEFAULT, *_installed()))), font)
        _warn_of_boxes(letters - font.letters)
    return font.file


def _letters(text: str) -> frozenset[str]:
    """The characters of a text that have a shape, which line ends and joiners have not."""
    return frozenset(sign for sign in text if unicodedata.category(sign) not in ("Cc", "Cf"))


def _installed() -> tuple[str, ...]:
    """The files of all installed fonts.

    They are looked for each time, since matplotlib's list lacks those installed after its first
    run.
    """
    of_conda = font_manager.findSystemFonts(str(Path(sys.prefix, "fonts")))
    return tuple(sorted({*font_manager.findSystemFonts(), *of_conda}))


def _font(file: str, letters: frozenset[str]) -> _Font:
    font = FT2Font(file)
    has = frozenset(letter for letter in letters if font.get_char_index(ord(letter)))
    return _Font(file, font.family_name, has)


def _is_truetype(file: str) -> bool:
    profile = FT2Font(file).get_sfnt_table("maxp")
    return profile is not None and profile["version"] == (1, 0)


@cache
def _ranked(letters: frozenset[str], files: tuple[str, ...]) -> list[_Font]:
    """The fonts that have some of the letters, the best first.

    More letters are better. Among equals, upright, regular and sans-serif fonts are preferred.
    """
    ranks = {}
    for file in files:
        with suppress(OSError, RuntimeError):  # The font is damaged, or cannot be scaled.
            font = _font(file, letters)
            if font.letters and "lastresort" not in font.family.replace(" ", "").lower():
                look = font_manager.ttfFontProperty(FT2Font(file))
                plain = look.style == "normal", look.weight == 400, "Sans" in font.family
                ranks[font] = (len(font.letters), *plain, "Mono" not in font.family)
    return sorted(ranks, key=ranks.__getitem__, reverse=True)


@cache
def _register(file: str) -> None:
    font_manager.fontManager.addfont(file)


@cache  # The warning comes once, and not for each frame of a GIF or each format of a figure.
def _warn_of_boxes(letters: frozenset[str]) -> None:
    """Warn that these letters, which no font has, are drawn as boxes."""
    if letters:
        shown = ", ".join(f"{letter} (U+{ord(letter):04X})" for letter in sorted(letters)[:3])
        warn(
            f"no installed font has {shown}{' and more' * (len(letters) > 3)}, so a label is "
            "incomplete. Install a font for that script, or put one in ~/.local/share/fonts, and "
            "draw again. For Chinese, Japanese and Korean: fonts-noto-cjk (Debian, Ubuntu) or "
            "font-ttf-noto-cjk (conda-forge). For most others: fonts-noto-core."
        )
