"""From a file's bytes to TOML tables, forgiving what has only one meaning."""

import codecs
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from fespde.cli.case.diagnosis import diagnosis
from fespde.errors import InputError, suggestion

MAX_BYTES = 4_000_000

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_UNDECODED = re.compile("[\udc80-\udcff]")
_TOKEN = re.compile(
    # A quote after a backslash opens nothing; each would be searched to the end of its line.
    r"(?:(?<!\\)|(?![\"']))"
    r'(?:(?P<string>"""(?:\\.|[^\\])*?"{3,5}|\'\'\'.*?\'{3,5}|"(?:\\[^\n]|[^"\\\n])*"|\'[^\'\n]*\')'
    r"|(?P<comment>#[^\n]*)"
    r"|[“”„‘’«](?P<curly>[^“”‘’»\"\n]*)[“”‘’»\"]"
    r"|(?P<word>[^\s\"'#=,\[\]{}]+)"
    r"|(?P<space>[^\S\n]+))",
    re.DOTALL,
)
# tomllib takes time and memory as the square of the number of dots in a key.
_DEEP_KEY = re.compile(r"(?:\.[\w \t-]*+){32}")
_NUMBER = re.compile(r"([-+]?)(\d*)\.(\d*)([eE][-+]?\d+)?")
_SIGNS = str.maketrans(dict.fromkeys("−–—‐‑‒", "-") | dict.fromkeys("\u200b\u2060\ufeff\x1a", ""))


def read_text(path: Path) -> str:
    """The file's text with plain line ends and without its comments. Rank-local."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        cases = [other.name for other in path.parent.glob("*.toml")]
        advice = suggestion(path.name, cases) if 0 < len(cases) < 20 else "Check the path."
        raise InputError(f"{path}: there is no such file. {advice}") from None
    except OSError as error:
        reason = f"cannot be read: {error.strerror}"
        raise InputError(f"{path}: {reason}. Give a case file, such as case.toml.") from None
    text = re.sub(r"(?<!\r)\r++\n|\r", "\n", _decoded(data))
    if len(data) > MAX_BYTES or "\0" in text:
        raise InputError(
            f"{path}: this is not a case file, which is plain text of at most "
            f"{MAX_BYTES // 10**6} MB. `fespde examples` lists some to start from."
        )
    text = _TOKEN.sub(lambda token: "" if token["comment"] else token.group(), text)
    text = re.sub(r"(?m)^[ \t]*```\w*[ \t]*$", "", text)  # pasted with its Markdown fence
    if not text.strip():
        raise InputError(f"{path}: the file is empty. `fespde examples` lists some to start from.")
    if stray := _UNDECODED.search(text):
        number = text.count("\n", 0, stray.start()) + 1
        line = _UNDECODED.sub("?", text.split("\n")[number - 1]).strip()[:70]
        raise InputError(
            f"{path}:{number}: {line!r} has a character in an unknown encoding. "
            "Save the file as UTF-8."
        )
    return text


def _decoded(data: bytes) -> str:
    """Bytes that are not UTF-8 survive as surrogates: they are harmless in a comment."""
    for marks, encoding in _MARKS:
        if data.startswith(marks):
            return data.decode(encoding, errors="replace")
    even, odd = data[::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) // 4:
        return data.decode("utf-16-be" if even > odd else "utf-16-le", errors="replace")
    return data.decode("utf-8-sig", errors="surrogateescape")


def load_toml(text: str) -> dict[str, Any]:
    """The tables in `text`. Valid TOML is never reinterpreted. Raises ValueError."""
    if _DEEP_KEY.search(_TOKEN.sub(lambda token: "" if token["string"] else token.group(), text)):
        raise ValueError("a key has too many dots")
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            return tomllib.loads(_TOKEN.sub(_mended, text))
    except RecursionError:
        raise ValueError("the brackets are nested too deeply") from None


def _mended(token: re.Match[str]) -> str:
    """TOML for what a word processor, or a habit from another language, made of a token."""
    if token["curly"] is not None:
        return f'"{token["curly"]}"'
    if token["space"]:
        return " "
    if not token["word"]:
        return token.group()
    word = unicodedata.normalize("NFC", token["word"]).translate(_SIGNS)
    is_key = token.string[token.end() : token.end() + 80].lstrip().startswith("=")
    if not is_key and (number := _NUMBER.fullmatch(word)) and (number[2] or number[3]):
        return f"{number[1]}{number[2] or 0}.{number[3] or 0}{number[4] or ''}"
    if not is_key and word.lower().lstrip("+-") in ("true", "false", "nan", "inf"):
        return word.lower()
    if (word.isidentifier() and not word.isascii()) if is_key else "π" in word:
        return f'"{word}"'
    return word


def parse(text: str, path: Path) -> dict[str, Any]:
    """The tables in a case file's text, or an error that shows the line and its fix."""
    try:
        return load_toml(text)
    except ValueError as error:
        reason, _, place = str(error).partition(" (at ")
    lines = text.rstrip().split("\n")
    found = re.match(r"line (\d+)", place)
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line = lines[number - 1].strip()
    where = f"{path}:{number}: {line[:70]!r}" if place else f"{path}: the file"
    raise InputError(f"{where} {diagnosis(line, reason)}")
