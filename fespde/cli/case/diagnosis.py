"""What was meant by a line that is not TOML."""

import re

# Possessive, since a list of numbers that fails to match would be retried in every split of digits.
_NUMBER = r"[-+]?\d++\.?\d*+(?:[eE][-+]?\d+)?"


def diagnosis(line: str, reason: str) -> str:
    """The fault and the corrected line. `reason` is the TOML parser's."""
    key, equals, value = (part.strip() for part in line.partition("="))
    if re.search("overwrite|twice|Duplicate|redefine", reason):
        return "repeats a key or a table. Keep one of them."
    if not equals and re.match(r"[\w;%/]", line):
        return "has no = sign. Write key = value, or begin a comment with #."
    if equals and not value:
        return f"has no value. Give {key[:70]} one, or remove the line."
    if len(line) < 100 and (mended := _mended(value)):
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


def _mended(value: str) -> tuple[str, str] | None:
    """The fault, and the value without it."""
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
    if ended := re.fullmatch(rf'({_NUMBER}|"[^"]*"|\[.*\])\s*({tail})', value):
        return "goes on after its value, and only # begins a comment", ended[1]
    if re.fullmatch(rf"\[?\s*{_NUMBER}([\s,;]+{_NUMBER})+\s*\]?", value):
        listed = f"[{', '.join(re.findall(_NUMBER, value))}]"
        return ("is not written as a list", listed) if listed != value else None
    if re.fullmatch(r"[\[(][-+\d\s.,()\[\]eE]*", value) and "(" in value and "," in value:
        return "has round brackets", value.replace("(", "[").replace(")", "]")
    if re.fullmatch(r"\{.*[\"']\s*:.*\}", value):
        return "has a colon in a table", re.sub(r"([\"'])\s*:\s*", r"\1 = ", value)
    return None
