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
    file: str
    family: str
    letters: frozenset[str]
    """Those that it has, of the ones that were asked for."""


def fit_fonts(figure: Figure) -> None:
    """Give the labels of a drawn figure the installed fonts that they need. Call it in `style`."""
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
            if not _is_truetype(font.file):  # as Type 42 it would make a PDF that is not valid
                matplotlib.rcParams["pdf.fonttype"] = 3
    _warn_of_boxes(lacking)
    for label in labels:
        label.set_fontfamily([*label.get_fontfamily(), *families])


def font_file(text: str) -> str:
    """The one font that has most of `text`, for VTK, which cannot fall back on a second."""
    letters = _letters(text)
    font = _font(_DEFAULT, letters)
    if font.letters != letters:
        font = next(iter(_ranked(letters, (_DEFAULT, *_installed()))), font)
        _warn_of_boxes(letters - font.letters)
    return font.file


def _letters(text: str) -> frozenset[str]:
    """Without line ends, joiners and the like, which have no shape."""
    return frozenset(each for each in text if unicodedata.category(each) not in ("Cc", "Cf"))


def _installed() -> tuple[str, ...]:
    """Looked for each time: matplotlib's list lacks whatever was installed after its first run."""
    condas = font_manager.findSystemFonts(str(Path(sys.prefix, "fonts")))
    return tuple(sorted({*font_manager.findSystemFonts(), *condas}))


def _font(file: str, letters: frozenset[str]) -> _Font:
    font = FT2Font(file)
    has = frozenset(each for each in letters if font.get_char_index(ord(each)))
    return _Font(file, font.family_name, has)


def _is_truetype(file: str) -> bool:
    profile = FT2Font(file).get_sfnt_table("maxp")
    return profile is not None and profile["version"] == (1, 0)


@cache
def _ranked(letters: frozenset[str], files: tuple[str, ...]) -> list[_Font]:
    """Those with most of the letters first, and among them upright, regular and sans-serif ones."""
    ranks = {}
    for file in files:
        with suppress(OSError, RuntimeError):  # damaged, or of bitmaps that cannot be scaled
            font = _font(file, letters)
            if font.letters and "lastresort" not in font.family.replace(" ", "").lower():
                look = font_manager.ttfFontProperty(FT2Font(file))
                plain = look.style == "normal", look.weight == 400, "Sans" in font.family
                ranks[font] = (len(font.letters), *plain, "Mono" not in font.family)
    return sorted(ranks, key=ranks.__getitem__, reverse=True)


@cache
def _register(file: str) -> None:
    font_manager.fontManager.addfont(file)


@cache  # once, and not for each frame of a film or each format of a figure
def _warn_of_boxes(letters: frozenset[str]) -> None:
    if letters:
        shown = ", ".join(f"{each} (U+{ord(each):04X})" for each in sorted(letters)[:3])
        warn(
            f"no installed font has {shown}{' and more' * (len(letters) > 3)}, so a label is "
            "incomplete. Install a font for that script, or put one in ~/.local/share/fonts, and "
            "draw again. For Chinese, Japanese and Korean: fonts-noto-cjk (Debian, Ubuntu) or "
            "font-ttf-noto-cjk (conda-forge). For most others: fonts-noto-core."
        )
