"""From a case file's bytes to TOML tables.

A slip that has only one meaning, such as a curly quote, is forgiven. Json other gets an error that
shows the line and its correction.
"""

import codecs
import re
import tomllib
import unicodedata
from pathlib import Path

from fespde.errors import InputError, suggestion
from fespde.runtime.foreign import JsonObject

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
_DECIMAL = re.compile(r"([-+]?)(\d*)\.(\d*)([eE][-+]?\d+)?")
_SIGNS = str.maketrans(dict.fromkeys("−–—‐‑‒", "-") | dict.fromkeys("\u200b\u2060\ufeff\x1a", ""))
# The quantifiers are possessive. Otherwise a list of numbers that fails to match would be tried
# again with every split of its digits.
_ANY_NUMBER = r"[-+]?\d++\.?\d*+(?:[eE][-+]?\d+)?"


def read_text(path: Path) -> str:
    """The file's text, with plain line ends and without its comments. The call is rank-local."""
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
    text = re.sub(r"(?m)^[ \t]*```\w*[ \t]*$", "", text)  # This is a pasted Markdown fence.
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
    """The bytes as text, in the encoding that they appear to have.

    Bytes that are not UTF-8 survive as surrogates, since they are harmless in a comment.
    """
    for marks, encoding in _MARKS:
        if data.startswith(marks):
            return data.decode(encoding, errors="replace")
    even, odd = data[::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) // 4:
        return data.decode("utf-16-be" if even > odd else "utf-16-le", errors="replace")
    return data.decode("utf-8-sig", errors="surrogateescape")


def load_toml(text: str) -> JsonObject:
    """The tables in `text`, or a ValueError. Valid TOML is never reinterpreted."""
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
    """A token as TOML, where a word processor or a habit from another language has changed it."""
    if token["curly"] is not None:
        return f'"{token["curly"]}"'
    if token["space"]:
        return " "
    if not token["word"]:
        return token.group()
    word = unicodedata.normalize("NFC", token["word"]).translate(_SIGNS)
    is_key = token.string[token.end() : token.end() + 80].lstrip().startswith("=")
    if not is_key and (number := _DECIMAL.fullmatch(word)) and (number[2] or number[3]):
        return f"{number[1]}{number[2] or 0}.{number[3] or 0}{number[4] or ''}"
    if not is_key and word.lower().lstrip("+-") in ("true", "false", "nan", "inf"):
        return word.lower()
    if (word.isidentifier() and not word.isascii()) if is_key else "π" in word:
        return f'"{word}"'
    return word


def parse(text: str, path: Path) -> JsonObject:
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
    raise InputError(f"{where} {_diagnosis(line, reason)}")


def _diagnosis(line: str, reason: str) -> str:
    """What is wrong with a line that is not TOML, and how to mend it.

    `reason` is tomllib's message, which is all that tomllib tells of the kind of fault.
    """
    key, equals, value = (part.strip() for part in line.partition("="))
    if re.search("overwrite|twice|Duplicate|redefine", reason):
        return "repeats a key or a table. Keep one of them."
    if not equals and re.match(r"[\w;%/]", line):
        return "has no = sign. Write key = value, or begin a comment with #."
    if equals and not value:
        return f"has no value. Give {key[:70]} one, or remove the line."
    if len(line) < 100 and (mended := _corrected(value)):
        return f"{mended[0]}. Write {key} = {mended[1]}."
    if "\\" in value:
        return "has a backslash. Write a path with / between its folders, and sin(pi*x) for LaTeX."
    if value.count('"') % 2:
        return 'lacks a closing ". Add it.'
    if value and not re.search(r"[\"'\[{=]", value) and len(line) < 100:
        return f'is not a plain number. Put a formula or a word in quotes: {key} = "{value}".'
    return (
        f"is not valid TOML ({reason[:80]}). Check the brackets and commas here and just above, "
        "and put formulas in quotes."
    )


def _corrected(value: str) -> tuple[str, str] | None:
    """The fault in a value and the corrected value, if the fault is a common one."""
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", value):
        small = float(value.replace(",", "."))
        return "has a comma in a number", f"{small:g} or {value.replace(',', '')}"
    if re.fullmatch(r"[-+−]?\d+,\d+([eE][-+]?\d+)?", value):
        return "has a comma in a number", value.replace(",", ".")
    if re.fullmatch(r"\d{1,3}([,.'’\s]\d{3})+", value):
        return "has a separator in a number", re.sub(r"\D", "", value)
    if re.fullmatch(r"0\d+", value):
        return "has a leading zero", str(int(value))
    tail = r"[;,]|(;|//|%)\s*[^\W\d].*"
    if ended := re.fullmatch(rf'({_ANY_NUMBER}|"[^"]*"|\[.*\])\s*({tail})', value):
        return "goes on after its value, and only # begins a comment", ended[1]
    if re.fullmatch(rf"\[?\s*{_ANY_NUMBER}([\s,;]+{_ANY_NUMBER})+\s*\]?", value):
        listed = f"[{', '.join(re.findall(_ANY_NUMBER, value))}]"
        return ("is not written as a list", listed) if listed != value else None
    if re.fullmatch(r"[\[(][-+\d\s.,()\[\]eE]*", value) and "(" in value and "," in value:
        return "has round brackets", value.replace("(", "[").replace(")", "]")
    if re.fullmatch(r"\{.*[\"']\s*:.*\}", value):
        return "has a colon in a table", re.sub(r"([\"'])\s*:\s*", r"\1 = ", value)
    return None
